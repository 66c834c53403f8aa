"""What each datum of a SimPEG survey is, and how it follows from the field vector."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._numerics.arrays import dot
from .._numerics.sensitivity.geometry import unit_vector

COMPONENTS = ("bx", "by", "bz", "tmi", "modulus")
Field = tuple[float, float, float]


@dataclass(frozen=True, eq=False)
class Layout:
    """The data of a survey, in SimPEG's order: receiver, station, component.

    Attributes
    ----------
    stations : (n, 3) numpy.ndarray
        Every receiver's locations, in order.
    rows, codes : (n_data,) numpy.ndarray
        Each datum's station, and its place in `COMPONENTS`.
    field : tuple of float
        Strength, inclination and declination of the inducing field.
    """

    stations: np.ndarray
    rows: np.ndarray
    codes: np.ndarray
    field: Field

    @cached_property
    def names(self) -> set[str]:
        """The components present."""
        return {COMPONENTS[code] for code in np.unique(self.codes)}

    @property
    def is_modulus(self) -> bool:
        """Whether every datum is a modulus."""
        return self.names == {"modulus"}

    def axes(self, field: np.ndarray, data: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the unit vectors along which `data` measure their (n, 3) `field`.

        A datum is its axis dotted with its field, and so is its derivative. For a modulus (eqn3)
        the axis is the field's own direction, B / d in eqn15, taken as zero where the field is.
        """
        if self.is_modulus:
            length = np.sqrt(dot(field, field))
            return field / np.where(length > 0, length, 1)[:, None]
        return np.vstack([np.eye(3), unit_vector(*self.field[1:])]).take(self.codes[data], axis=0)

    def measure(self, field: np.ndarray) -> np.ndarray:
        """Return the data, given the (n, 3) field at the stations."""
        field = self.spread(field)
        return dot(self.axes(field), field)

    def spread(self, per_station: np.ndarray) -> np.ndarray:
        """Return one row a datum, given one a station."""
        return per_station if len(self.rows) == len(self.stations) else per_station[self.rows]

    def collect(self, per_datum: np.ndarray) -> np.ndarray:
        """Return the transpose of `spread`."""
        if len(self.rows) == len(self.stations):
            return per_datum
        return np.add.reduceat(per_datum, self.starts[:-1])

    @cached_property
    def starts(self) -> np.ndarray:
        """Each station's first datum, and then the number of data."""
        return np.searchsorted(self.rows, np.arange(len(self.stations) + 1))

    def triplets(self) -> np.ndarray:
        """Return the (n, 3) indices of the bx, by and bz data at each three-component station."""
        columns = [np.flatnonzero(self.codes == code) for code in range(3)]
        places = [self.stations[self.rows[column]] for column in columns]
        if self.names != {"bx", "by", "bz"} or not all(
            np.array_equal(places[0], p) for p in places
        ):
            raise ValueError(
                f"A modulus needs bx, by and bz at the same stations in the same order, but the "
                f"survey holds {sorted(self.names)} with {[len(c) for c in columns]} values of "
                "each of the three. For total-field data alone, see to_modulus."
            )
        return np.column_stack(columns)


def plane_columns(layout: Layout) -> np.ndarray:
    """Return (n_data, k) columns that span a regional plane in each component."""
    xy = layout.stations[:, :2] - layout.stations[:, :2].mean(axis=0)
    plane = layout.spread(np.column_stack([np.ones(len(xy)), xy / (np.abs(xy).max() or 1)]))
    return np.hstack([plane * (layout.codes == code)[:, None] for code in np.unique(layout.codes)])

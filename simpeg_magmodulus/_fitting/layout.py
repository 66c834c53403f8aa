"""What each datum of a SimPEG survey is, and how it follows from the field vector."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._numerics.arrays import dot
from .._numerics.boreholes import downhole
from .._numerics.sensitivity.engine import CHANNELS
from .._numerics.sensitivity.geometry import unit_vector

# A datum's code is its place here. Stored digests hold the codes, so new names go last.
MAGNETIC = ("bx", "by", "bz", "tmi", "modulus", "tmi_x", "tmi_y", "tmi_z", *CHANNELS[3:])
# Vertical gravity, and the datum of any other simulation, each take the place of bz in a field.
COMPONENTS = (*MAGNETIC, "gz", "other")
GRADIENTS = MAGNETIC[5:]
TOTAL_FIELDS = ("projected", "exact")
_TMI, _TMI_X = COMPONENTS.index("tmi"), COMPONENTS.index("tmi_x")
_TENSOR = np.array([[3, 4, 5], [4, 6, 7], [5, 7, 8]])  # the channel of each gradient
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
    exact : bool
        Whether the total field is |B₀ + b| - |B₀|, rather than the projection of b on B₀.
    """

    stations: np.ndarray
    rows: np.ndarray
    codes: np.ndarray
    field: Field
    exact: bool = False

    @cached_property
    def names(self) -> set[str]:
        """The components present."""
        return {COMPONENTS[code] for code in np.unique(self.codes)}

    @property
    def kind(self) -> str:
        """What the survey is: "magnetic", "gravity" or "other"."""
        return {"gz": "gravity", "other": "other"}.get(COMPONENTS[self.codes[0]], "magnetic")

    @property
    def has_plane(self) -> bool:
        """Whether a regional adds a plane to the data."""
        return not self.is_modulus and self.kind != "other"

    @property
    def is_modulus(self) -> bool:
        """Whether every datum is a modulus."""
        return self.names == {"modulus"}

    @property
    def has_gradients(self) -> bool:
        """Whether any datum is a gradient, so that the field has nine channels."""
        return not self.names.isdisjoint(GRADIENTS)

    @property
    def n_channels(self) -> int:
        """How many of the engines' channels the data need."""
        return len(CHANNELS) if self.has_gradients else 3

    @property
    def is_linear(self) -> bool:
        """Whether the data are linear in the field, so that `axes` does not depend on it."""
        return not self.is_modulus and not self._is_exact

    @cached_property
    def downhole(self) -> np.ndarray:
        """Which stations are down a hole."""
        return downhole(self.stations)

    def surface_channels(self) -> list[np.ndarray]:
        """Return the data of each component at the stations that are not down a hole."""
        above = ~self.spread(self.downhole) & (self.kind != "other")
        return [
            np.flatnonzero(above & (self.codes == code)) for code in np.unique(self.codes[above])
        ]

    def envelope(self, field: np.ndarray) -> np.ndarray:
        """Return for each datum the length of the field or, for a gradient, of its gradients."""
        lengths = [self.spread(np.linalg.norm(part, axis=1)) for part in np.hsplit(field, [3])]
        return np.where(np.isin(COMPONENTS, GRADIENTS)[self.codes], lengths[1], lengths[0])

    def axes(self, field: np.ndarray, data: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the derivative of each of `data` by its row of the (n, n_channels) `field`.

        For a modulus (Eq. 3) that is the field's own direction, B / d in Eq. 7, taken as zero where
        the field is. For an exact total field it is the direction of B₀ + b.
        """
        if self.is_modulus:
            length = np.sqrt(dot(field, field))
            return field / np.where(length > 0, length, 1)[:, None]
        codes = self.codes[data]
        axes = self._projections.take(codes, axis=0)
        if self._is_exact:
            whole = field[:, :3] + self.field[0] * unit_vector(*self.field[1:])
            length = np.sqrt(dot(whole, whole))[:, None]
            along = whole / length
            axes[codes == _TMI, :3] = along[codes == _TMI]
            for axis, channels in enumerate(_TENSOR if self.has_gradients else []):
                at = np.flatnonzero(codes == _TMI_X + axis)
                slope = field[at][:, channels]
                axes[at[:, None], channels] = along[at]
                axes[at, :3] = (slope - dot(slope, along[at])[:, None] * along[at]) / length[at]
        return axes

    def values(self, field: np.ndarray, data: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return `data`, given a row of the field for each."""
        axes = self.axes(field, data)
        if not self._is_exact:
            return dot(axes, field)
        codes = self.codes[data]
        axes[codes >= _TMI_X, :3] = 0
        # |B₀ + b| - |B₀| is b dotted with the two vectors' sum over their lengths' sum.
        own = self.field[0] * unit_vector(*self.field[1:])
        whole = field[codes == _TMI, :3] + own
        axes[codes == _TMI, :3] = (whole + own) / (np.sqrt(dot(whole, whole)) + self.field[0])[
            :, None
        ]
        return dot(axes, field)

    def measure(self, field: np.ndarray) -> np.ndarray:
        """Return the data, given the (n, n_channels) field at the stations."""
        return self.values(self.spread(field))

    def component(self, name: str) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the direction of a linear component, and that of its derivative if it has one."""
        vectors = dict(zip("xyz", np.eye(3), strict=True))
        if name.startswith("tmi"):
            return unit_vector(*self.field[1:]), vectors.get(name[4:])
        return vectors.get(name[1], vectors["z"]), vectors.get(name[2:])

    @property
    def _is_exact(self) -> bool:
        return self.exact and any(name.startswith("tmi") for name in self.names)

    @cached_property
    def _projections(self) -> np.ndarray:
        """For each of `COMPONENTS`, its weights on the channels when the anomaly is small."""
        table = np.zeros((len(COMPONENTS), len(CHANNELS)))
        for row, name in zip(table, COMPONENTS, strict=True):
            if name != "modulus":
                direction, along = self.component(name)
                row[slice(3) if along is None else _TENSOR[along.argmax()]] = direction
        return table[:, : self.n_channels].copy()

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

    @property
    def has_triplets(self) -> bool:
        """Whether the data are bx, by and bz, at the same stations in the same order."""
        places = [self.stations[self.rows[self.codes == code]] for code in range(3)]
        return self.names == {"bx", "by", "bz"} and all(
            np.array_equal(places[0], p) for p in places
        )

    def triplets(self) -> np.ndarray:
        """Return the (n, 3) indices of the bx, by and bz data at each three-component station."""
        columns = [np.flatnonzero(self.codes == code) for code in range(3)]
        if not self.has_triplets:
            raise ValueError(
                f"A modulus needs bx, by and bz at the same stations in the same order, but the "
                f"survey holds {sorted(self.names)} with {[len(c) for c in columns]} values of "
                "each of the three. For total-field data alone, see to_modulus."
            )
        return np.column_stack(columns)


def scalar_layout(stations: np.ndarray, name: str) -> Layout:
    """Return the layout of one datum a station that is not magnetic: "gz" or "other"."""
    codes = np.full(len(stations), COMPONENTS.index(name), np.int8)
    return Layout(stations, np.arange(len(stations)), codes, (1.0, 90.0, 0.0))


def plane_columns(layout: Layout) -> np.ndarray:
    """Return (n_data, k) columns that span a regional plane in each component."""
    xy = layout.stations[:, :2] - layout.stations[:, :2].mean(axis=0)
    plane = layout.spread(np.column_stack([np.ones(len(xy)), xy / (np.abs(xy).max() or 1)]))
    return np.hstack([plane * (layout.codes == code)[:, None] for code in np.unique(layout.codes)])

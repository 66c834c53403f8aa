"""One survey of an inversion: its forward model, its data and its present field."""

import numpy as np

from .._numerics.sensitivity.engine import ALL, Rows
from .forward import Forward


class Dataset:
    """One survey's forward model, data and current field.

    Attributes
    ----------
    span : slice
        Its data's place among those of all the surveys.
    smooth_errors : bool
        Whether its errors are too smooth to show in a residual, as a converted modulus's are.
    host : numpy.ndarray or None
        The field at the stations when there are no bodies, if a map gives the host a value.
    field, ground : numpy.ndarray
        The bodies' field at the stations, and that of the background's units of host rock.
    """

    def __init__(
        self, forward: Forward, observed: np.ndarray, first: int, smooth_errors: bool
    ) -> None:
        self.forward, self.layout, self.observed = forward, forward.layout, observed
        self.span, self.smooth_errors = slice(first, first + len(observed)), smooth_errors
        self.field, self.ground = np.zeros((2, len(self.layout.stations), self.layout.n_channels))
        self.host: np.ndarray | None = None

    @property
    def rock(self) -> np.ndarray:
        """The field that has a texture: the bodies', and the units' if no regional is in that."""
        return self.field + self.ground * self.layout.has_plane

    @property
    def axes(self) -> np.ndarray:
        """The derivative of each datum by the field."""
        return self.layout.axes(self.layout.spread(self.field + self.ground))

    def field_of(self, cells: np.ndarray, chi: np.ndarray, rows: Rows = ALL) -> np.ndarray:
        """Return the field at the stations `rows` of the host with these bodies in it."""
        field = self.forward.field(cells, chi, rows)
        return field if self.host is None else field + self.host[rows]

    def data_at(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the data of the stations `rows`, and how many each has."""
        starts = self.layout.starts
        counts = starts[rows + 1] - starts[rows]
        if len(self.observed) == len(self.field):
            return rows, counts
        firsts = np.cumsum(counts) - counts
        return np.repeat(starts[rows] - firsts, counts) + np.arange(counts.sum()), counts

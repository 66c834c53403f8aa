"""What a fit needs of every shape."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..levelset.bodies import Body
from ..levelset.grid import Grid
from .block import Block
from .dipoles import Magnet, Sensors
from .layer import Layer

NUDGE = 1e-5  # of a prior standard deviation, for derivatives by differences
_SAMPLES = 4  # along a cell's side, to find its filled fraction
_FULL, _TRACE = (
    0.97,
    1e-3,
)  # sampling errs by 3 %, so a cell this full is full; one this bare, empty

Distance = Callable[[np.ndarray], np.ndarray]
Geometry = Block | Layer


@dataclass(frozen=True, eq=False)
class Shape:
    """A body that a few parameters describe, with a Gaussian prior on each.

    Attributes
    ----------
    parameters : numpy.ndarray
        Their meaning is the subclass's.
    cell : float
        The size of the mesh's cells in metres, which is the unit of lengths in the prior.
    """

    parameters: np.ndarray
    cell: float

    @property
    def name(self) -> str:
        """What its family is called."""
        raise NotImplementedError

    @property
    def geometry(self) -> Geometry:
        """Where it is, without its parameters and prior."""
        raise NotImplementedError

    @property
    def is_thin(self) -> bool:
        """Whether it deserves the name of sheet."""
        return False

    @property
    def is_bent(self) -> bool:
        """Whether its prior is `adapted` to the data."""
        return False

    @property
    def spreads(self) -> np.ndarray:
        """The prior standard deviation of each parameter."""
        raise NotImplementedError

    @property
    def departures(self) -> np.ndarray:
        """Each parameter's distance from its prior mean, in `spreads`; 0 if any value will do."""
        raise NotImplementedError

    @property
    def odds(self) -> float:
        """Twice the logarithm of the prior odds against its family."""
        raise NotImplementedError

    def moved(self, step: np.ndarray) -> Self:
        """Return the shape after a step of its parameters, given in `spreads`."""
        return replace(self, parameters=self.parameters + self.spreads * step)

    def nudged(self) -> np.ndarray:
        """Return the parameters, and below them a row with each one raised by `NUDGE`."""
        n = len(self.parameters)
        return self.parameters + NUDGE * self.spreads * np.eye(n + 1, n, -1)

    def adapted(self, variances: np.ndarray) -> Self:
        """Return it with the prior that the data favour, given the posterior's `variances`."""
        return self

    def rule(self, distance: Distance) -> Any:
        """Return a quadrature for this shape and ones near it, finer where `distance` is less."""
        raise NotImplementedError

    def dipoles(self, rule: Any, magnet: Magnet) -> np.ndarray:
        """Return the dipoles that stand for it."""
        raise NotImplementedError

    def slopes(self, rule: Any, magnet: Magnet, sensors: Sensors) -> np.ndarray:
        """Return the (n_sensors, n_parameters) derivative of its field, per `spreads`."""
        raise NotImplementedError

    def depths(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return about how far inside it points are, in metres, for each row of parameters."""
        raise NotImplementedError

    def overhangs(self, holes: np.ndarray, rows: np.ndarray, inner: np.ndarray) -> np.ndarray:
        """Return, for each row, how far from its edge lines of points go right through it.

        Only crossings just after `inner` points count. A sheet needs this because its `depths` do
        not say which way its edge is.
        """
        return np.zeros((len(rows), 0))

    def outline(self, rows: np.ndarray) -> np.ndarray:
        """Return (n_rows, n, 3) points of it that must stay underground."""
        raise NotImplementedError

    def body(self, grid: Grid) -> Body:
        """Return the cells of a grid that it fills.

        Each sample is spread over a small cube. What falls in air goes to the cell below.
        """
        points, volumes = self.geometry.samples(grid.spacing.min() / _SAMPLES)
        at = (points - [edge[0] for edge in grid.edges]) / grid.spacing - 0.5 / _SAMPLES
        first = np.floor(at).astype(int)
        beyond = np.maximum((at - first - 1) * _SAMPLES + 1, 0)  # the share in the next cell
        index, owners = first, np.arange(len(first))
        for axis, step in enumerate(np.eye(3, dtype=int)):
            shares = beyond[owners, axis]
            cut = np.flatnonzero(shares)
            index, owners = np.vstack([index, index[cut] + step]), np.r_[owners, owners[cut]]
            volumes = np.r_[volumes * (1 - shares), volumes[cut] * shares[cut]]
        index[:, 2] -= index[:, 2] == grid.mask.shape[2]
        kept = np.all((index >= 0) & (index < grid.mask.shape), axis=1)
        i, j, k = index[kept].T
        cells = grid.numbers[i, j, k]
        cells = np.where(cells < 0, grid.numbers[i, j, np.maximum(k - 1, 0)], cells)
        filled = np.bincount(cells + 1, volumes[kept], grid.n_cells + 1)[1:] / grid.size**3
        cells = np.flatnonzero(filled > _TRACE * filled.max())
        total, filled = filled.sum(), np.where(filled[cells] > _FULL, 1, filled[cells])
        if (partial := filled < 1).any():  # keep the volume
            filled[partial] *= np.clip(1 + (total - filled.sum()) / filled[partial].sum(), _FULL, 1)
        return Body(cells, filled)

"""The separate bodies of a level set: their cells, deformations and measures."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .equations import heaviside
from .grid import Grid


@dataclass(frozen=True, eq=False)
class Body:
    """The cells that hold any of one body, their filled fractions, and its label if it has one."""

    cells: np.ndarray
    filled: np.ndarray
    label: int = 0

    @property
    def volume(self) -> float:
        """The volume, in cells."""
        return float(self.filled.sum())

    def moments(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """Return the centroid, and the covariance of the volume about it."""
        points = grid.centres(self.cells)
        centre = self.filled @ points / self.volume
        offsets = points - centre
        return centre, (offsets.T * self.filled) @ offsets / self.volume + np.diag(
            grid.spacing**2
        ) / 12

    @property
    def surface(self) -> np.ndarray:
        """The cells that it fills in part, or else all of them."""
        return self.cells[self.filled < 1] if self.filled.min() < 1 else self.cells

    def deformations(self, grid: Grid, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the surface's cells, and columns of smooth moves of it by about one cell."""
        surface, (centre, covariance) = self.surface, self.moments(grid)
        at = np.linalg.solve(np.linalg.cholesky(3 * covariance), (grid.centres(surface) - centre).T)
        powers = combinations_with_replacement([np.ones(len(surface)), *at], degree)
        return surface, np.column_stack([np.prod(power, axis=0) for power in powers])


def separate(grid: Grid, phi: np.ndarray, width: float) -> list[Body]:
    """Return the face-connected bodies, largest first.

    A partly filled cell goes to the body beside it. Such cells with no body beside them are
    returned as bodies too, none of whose cells is more than half full.
    """
    cells = np.flatnonzero((phi >= -width / 2) & grid.in_core)
    cells = cells[heaviside(phi[cells], width) > 0]
    if not len(cells):
        return []
    # The work is on these cells alone, by their places in the core with a border around it.
    _, ny, nz = shape = np.add(grid.mask.shape, 2)
    strides = np.array([ny * nz, nz, 1])
    places, labels = (grid.indices[cells] + 1) @ strides, np.zeros(shape.prod(), np.int32)
    count = _number(labels, np.sort(places[phi[cells] > 0]), strides, 0)
    around, rest = (np.indices((3, 3, 3)).reshape(3, -1).T - 1) @ strides, places
    for _ in range(int(np.ceil(grid.size / grid.spacing.min() - 1e-6)) + 1):
        rest = rest[labels[rest] == 0]
        labels[rest] = labels[rest[:, None] + around].max(axis=1)
    _number(labels, np.sort(rest[labels[rest] == 0]), strides, count)
    filled, groups = heaviside(phi[cells], width), ndimage.value_indices(labels[places]).values()
    bodies = [Body(cells[group], filled[group]) for (group,) in groups]
    return sorted(bodies, key=lambda body: -body.volume)


def _number(labels: np.ndarray, places: np.ndarray, strides: np.ndarray, last: int) -> int:
    """Label the face-connected groups of ascending places from `last` + 1 on, and count them."""
    if not len(places):
        return 0
    beside = places[:, None] + strides
    found = np.minimum(np.searchsorted(places, beside), len(places) - 1)
    rows, axes = np.nonzero(places[found] == beside)
    links = coo_array((np.ones(len(rows)), (rows, found[rows, axes])), (len(places),) * 2)
    count, groups = connected_components(links, directed=False)
    labels[places] = last + 1 + groups
    return count

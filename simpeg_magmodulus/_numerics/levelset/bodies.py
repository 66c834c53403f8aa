"""The separate bodies of a level set: their cells, deformations and measures."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage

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

    def deformations(self, grid: Grid, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the surface's cells, and columns of smooth moves of it by about one cell."""
        surface = self.cells[self.filled < 1] if self.filled.min() < 1 else self.cells
        centre, covariance = self.moments(grid)
        at = np.linalg.solve(np.linalg.cholesky(3 * covariance), (grid.centres(surface) - centre).T)
        powers = combinations_with_replacement([np.ones(len(surface)), *at], degree)
        return surface, np.column_stack([np.prod(power, axis=0) for power in powers])


def separate(grid: Grid, phi: np.ndarray, width: float) -> list[Body]:
    """Return the face-connected bodies, largest first.

    A partly filled cell goes to the body beside it. Such cells with no body beside them are
    returned as bodies too, none of whose cells is more than half full.
    """
    filled = heaviside(phi, width) * grid.free
    held = grid.to_array(filled > 0, False)
    labels, count = ndimage.label(grid.to_array(phi > 0, False))
    for _ in range(int(np.ceil(grid.size / grid.spacing.min() - 1e-6)) + 1):
        labels = np.where(labels > 0, labels, ndimage.maximum_filter(labels, 3) * held)
    strays = ndimage.label(held & (labels == 0))[0]
    numbers = grid.to_vector(np.where(strays > 0, count + strays, labels), 0)
    cells = np.flatnonzero(numbers)
    groups = ndimage.value_indices(numbers[cells]).values() if len(cells) else []
    bodies = [Body(cells[group], filled[cells[group]]) for (group,) in groups]
    return sorted(bodies, key=lambda body: -body.volume)

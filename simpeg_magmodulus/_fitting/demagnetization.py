"""The moments of cells in and around bodies that demagnetize themselves."""

from functools import cached_property

import numpy as np

from .._numerics.demagnetization.solution import Demagnetized
from .._numerics.levelset.grid import Grid
from .._numerics.levelset.nearest import Nearest

ROUGH = 1e-2  # the tolerance of a solve that only steers a step


class Demagnetization:
    """A solution for some cells, extended to the rest.

    A cell beside them is magnetized like the nearest. One far away would hold a small ball.

    Parameters
    ----------
    grid : Grid
        All the cells.
    cells : numpy.ndarray
        Those of `solution`, ascending.
    solution : Demagnetized
        Their magnetization.
    """

    def __init__(self, grid: Grid, cells: np.ndarray, solution: Demagnetized) -> None:
        self.cells, self.solution, self._nearest = cells, solution, Nearest(grid, cells)

    def moments(self, cells: np.ndarray, alone: np.ndarray) -> np.ndarray:
        """Return the cells' magnetization over their susceptibility; `alone` for those far away."""
        return self._extended(self.solution.moments, cells, alone)

    def marginal(self, cells: np.ndarray, alone: np.ndarray) -> np.ndarray:
        """Return what more susceptibility in each cell adds to all the cells' magnetization.

        Most of it arises in and around that cell, so this is nearly the exact derivative.
        """
        return self._extended(self._marginal, cells, alone)

    @cached_property
    def _marginal(self) -> np.ndarray:
        uniform = (np.tile(axis, (len(self.cells), 1)) for axis in np.eye(3))
        return np.column_stack([self.solution.transposed(vectors, ROUGH) for vectors in uniform])

    def _extended(self, known: np.ndarray, cells: np.ndarray, alone: np.ndarray) -> np.ndarray:
        places, out = self._nearest(cells), np.array(np.broadcast_to(alone, (len(cells), 3)))
        out[places >= 0] = known[places[places >= 0]]
        return out

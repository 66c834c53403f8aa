"""Lending what is known of some cells to the cells around them."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from .grid import Grid

_REACH = 4  # cells, which is more than a surface moves in an epoch
_NONE, _NOT_SOUGHT = -1, -2


class Nearest:
    """Finds, for any cells, the place in `known` of the nearest within a few cells, or -1."""

    def __init__(self, grid: Grid, known: np.ndarray) -> None:
        self._grid, self._known = grid, known

    def __call__(self, cells: np.ndarray) -> np.ndarray:
        """Return the places. Each is sought once."""
        if len(new := cells[self._places[cells] == _NOT_SOUGHT]):
            reach = _REACH * self._grid.spacing.max()
            found = self._tree.query(self._points(new), distance_upper_bound=reach)[1]
            self._places[new] = np.where(found < len(self._known), found, _NONE)
        return self._places[cells]

    @cached_property
    def _places(self) -> np.ndarray:
        places = np.full(self._grid.n_cells, _NOT_SOUGHT, np.int32)
        places[self._known] = np.arange(len(self._known))
        return places

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._points(self._known), balanced_tree=False)

    def _points(self, cells: np.ndarray) -> np.ndarray:
        return self._grid.indices[cells] * self._grid.spacing

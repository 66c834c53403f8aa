"""From the state's bodies to the magnetization of each cell."""

from copy import copy
from functools import partial

import numpy as np

from .._numerics.levelset.grid import Grid
from .._numerics.levelset.nearest import Nearest
from .._numerics.sensitivity.geometry import unit_vector
from .state import BodyState, LevelSetState


class Magnetization:
    """How each cell would be magnetized if it were full: like the body that it is near.

    Parameters
    ----------
    state : LevelSetState
        The bodies. Later edits of it need a new `Magnetization`.
    grid : Grid
        Their cells.
    susceptibility : float
        That of the bodies that have none of their own.
    newcomer : BodyState
        The magnetization far from every body.
    """

    def __init__(
        self, state: LevelSetState, grid: Grid, susceptibility: float, newcomer: BodyState
    ) -> None:
        labelled = np.flatnonzero(state.labels)
        self._labels, self._nearest = np.r_[state.labels[labelled], 0], Nearest(grid, labelled)
        size = max([0, *state.bodies]) + 1
        self._ratios, self._directions = np.ones(size), np.full((size, 3), np.nan)
        self._densities = np.full(size, np.nan)
        for label, body in [(0, newcomer), *state.bodies.items()]:
            if body.density is not None:
                self._densities[label] = body.density
            self._ratios[label] = (body.susceptibility or susceptibility) / susceptibility
            if body.magnetization is not None:
                self._directions[label] = unit_vector(*body.magnetization)

    def ratios(self, cells: np.ndarray) -> np.ndarray | float:
        """Return the cells' susceptibility over the shared one."""
        return 1.0 if np.all(self._ratios == 1) else self._ratios[self._owners(cells)]

    def densities(self, cells: np.ndarray, shared: float) -> np.ndarray | float:
        """Return the cells' density contrast; `shared` for bodies with none of their own."""
        table = np.where(np.isnan(self._densities), shared, self._densities)
        return table[0] if np.all(table == table[0]) else table[self._owners(cells)]

    def on(self, places: np.ndarray) -> "Magnetization":
        """Return the same for other cells, given the place of each among the grid's."""
        moved, nearest = copy(self), self._nearest
        vars(moved)["_nearest"] = partial(_at_places, nearest, places)
        return moved

    def moments(self, cells: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """Return the (3,) or (n, 3) magnetization per unit susceptibility, in nT.

        `shared` is that of the bodies with no direction of their own.
        """
        if np.isnan(self._directions).all():
            return shared
        own = self._directions[self._owners(cells)]
        return np.where(np.isnan(own), shared, np.linalg.norm(shared) * own)

    def _owners(self, cells: np.ndarray) -> np.ndarray:
        """Return the label of the body that each cell is near, or 0."""
        return self._labels[self._nearest(cells)]


def _at_places(nearest: Nearest, places: np.ndarray, cells: np.ndarray) -> np.ndarray:
    return nearest(places[cells])

"""From the state's bodies to the magnetization of each cell."""

from functools import cached_property

import numpy as np
from scipy import ndimage

from .._numerics.levelset.grid import Grid
from .._numerics.sensitivity.geometry import unit_vector
from .state import LevelSetState


class Magnetization:
    """How each cell would be magnetized if it were full: like the nearest body.

    Parameters
    ----------
    state : LevelSetState
        The bodies. Later edits of it need a new `Magnetization`.
    grid : Grid
        Their cells.
    susceptibility : float
        That of the bodies that have none of their own.
    """

    def __init__(self, state: LevelSetState, grid: Grid, susceptibility: float) -> None:
        self._labels, self._grid = state.labels, grid
        size = max([0, *state.bodies]) + 1
        self._ratios, self._directions = np.ones(size), np.full((size, 3), np.nan)
        for label, body in state.bodies.items():
            self._ratios[label] = (body.susceptibility or susceptibility) / susceptibility
            if body.magnetization is not None:
                self._directions[label] = unit_vector(*body.magnetization)

    def ratios(self, cells: np.ndarray) -> np.ndarray | float:
        """Return the cells' susceptibility over the shared one."""
        return 1.0 if np.all(self._ratios == 1) else self._ratios[self._owners[cells]]

    def moments(self, cells: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """Return the (3,) or (n, 3) magnetization per unit susceptibility, in nT.

        `shared` is that of the bodies with no direction of their own.
        """
        if np.isnan(self._directions).all():
            return shared
        own = self._directions[self._owners[cells]]
        return np.where(np.isnan(own), shared, np.linalg.norm(shared) * own)

    @cached_property
    def _owners(self) -> np.ndarray:
        """The label of the body nearest each cell."""
        labels = self._grid.to_array(self._labels, 0)
        nearest = ndimage.distance_transform_edt(
            labels == 0, self._grid.spacing, return_distances=False, return_indices=True
        )
        return self._grid.to_vector(labels[tuple(nearest)], 0)

"""A level set in motion, touched only near its surface."""

import numpy as np

from . import stencils
from .equations import heaviside, within
from .grid import Grid


class Front:
    """A copy of a level set, and the list of cells in or near its bodies.

    Parameters
    ----------
    grid : Grid
        The grid.
    phi : numpy.ndarray
        A signed distance.
    inside, outside : numpy.ndarray of int
        Cells that are held wholly inside and outside a body.
    """

    def __init__(
        self, grid: Grid, phi: np.ndarray, inside: np.ndarray, outside: np.ndarray
    ) -> None:
        self.grid, self.inside, self.outside = grid, inside, outside
        self._sweeps = 0
        self._cells: np.ndarray
        self._take(phi)

    def band(self, half_width: float) -> np.ndarray:
        """Return the cells within `half_width` of the surface: T of Eq. 7."""
        return self._cells[within(self.phi[self._cells], half_width)]

    def filled(self, width: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells that hold any of a body, and their filled fractions."""
        fractions = heaviside(self.phi[self._cells], width)
        held = fractions > 0
        return self._cells[held], fractions[held]

    def differences(self, cells: np.ndarray, speed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the upwind |∇φ| and Δφ at `cells`."""
        return stencils.differences(self.phi, self.grid.neighbours, self.grid.spacing, cells, speed)

    def move(self, cells: np.ndarray, change: np.ndarray, sweeps: int = 1) -> None:
        """Add `change` to `cells`, and restore the signed distance without moving the surface."""
        self.phi[cells] += change
        self.settled(sweeps)

    def march(self, cells: np.ndarray, change: np.ndarray) -> None:
        """Add `change` to `cells`, and restore the signed distance by fast marching."""
        self.phi[cells] += change
        if self.phi.max() > 0:
            self._take(self.grid.signed_distance(self.phi, self.grid.limit))

    def settled(self, sweeps: int = 4) -> np.ndarray:
        """Return the level set, relaxed by sweeping the cells forward and backward in turn."""
        grid = self.grid
        self._hold()
        for _ in range(sweeps):
            level = grid.spacing.min() / 2 - grid.limit
            new = stencils.newly_reached(self.phi, grid.neighbours, self._cells, level, self._seen)
            if len(new):
                self._cells = np.sort(np.concatenate([self._cells, new]), kind="stable")
            order = self._cells[::-1].copy() if self._sweeps % 2 else self._cells
            stencils.redistance(self.phi, grid.neighbours, grid.spacing, order, grid.limit)
            self._sweeps += 1
        self._hold()
        return self.phi

    def _take(self, phi: np.ndarray) -> None:
        limit = self.grid.limit
        self.phi = np.where(self.grid.in_core, np.clip(phi, -limit, limit), -limit)
        self._hold()
        self._seen = (self.phi > -limit).astype(np.int8)
        self._cells = np.flatnonzero(self._seen)

    def _hold(self) -> None:
        margin = self.grid.size / 2
        self.phi[self.inside] = np.maximum(self.phi[self.inside], margin)
        self.phi[self.outside] = np.minimum(self.phi[self.outside], -margin)

"""From the filled cells to the gravity at one survey's stations."""

from typing import Any

import numpy as np

from .._numerics.levelset.grid import Grid
from .._numerics.sensitivity.engine import ALL, Rows
from .._numerics.sensitivity.gravity import GravityEngine
from .forward import Forward
from .layout import Layout


class NonMagnetic(Forward):
    """A forward model that the bodies' magnetization has no part in.

    A fit gives every survey the cells' fill times one susceptibility, which these divide out.
    """

    def __init__(self, layout: Layout, engine: Any) -> None:
        super().__init__(layout, (), np.zeros(0, int), None, engine)
        self.engine = self.direct = engine
        self.buried = self.drilled = np.zeros(0, int)
        self._full = 1.0

    @property
    def moment(self) -> np.ndarray:
        """Zero."""
        return np.zeros(3)

    def settle(self, cells: np.ndarray, filled: np.ndarray, full: float) -> None:
        """Note the susceptibility of a full cell."""
        self._full = full

    def inducing(self, cells: np.ndarray) -> Any:
        """Return the factor that turns the cells' susceptibility into fill, and no moments."""
        return 1 / self._full, None

    def quickest(self, cells: np.ndarray, moments: np.ndarray, rows: Rows = ALL) -> Any:
        """Return the one engine."""
        return self.engine


class GravityForward(NonMagnetic):
    """The vertical gravity of the bodies, in mGal and positive up.

    Attributes
    ----------
    density : float
        The contrast of the bodies that have none of their own, in g/cc.
    """

    def __init__(self, layout: Layout, grid: Grid, density: float) -> None:
        super().__init__(layout, GravityEngine(layout.stations, grid.centres(), grid.spacing))
        self.density = density

    def inducing(self, cells: np.ndarray) -> Any:
        """Return the factor that turns the cells' susceptibility into density, and no moments."""
        own = self.density if self.bodies is None else self.bodies.densities(cells, self.density)
        return own / self._full, None

"""From the susceptibility of cells to the field at one survey's stations."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._numerics.demagnetization.solution import TOLERANCE, Demagnetized
from .._numerics.levelset.grid import Grid
from .._numerics.sensitivity.direct import PAIR_SECONDS, DirectEngine
from .._numerics.sensitivity.engine import ALL, Engine, Rows
from .._numerics.sensitivity.geometry import Geometry, unit_vector
from .demagnetization import Demagnetization
from .layout import Layout
from .magnetization import Magnetization

Sources = tuple[np.ndarray | float, np.ndarray]
_FIT_TOLERANCE = 1e-3  # of the demagnetized field: well under the error of the cells themselves


class Forward:
    """The forward model that a simulation and a fit share.

    Parameters
    ----------
    layout : Layout
        The survey.
    edges, cells
        The mesh and its active cells, as in `Geometry`.
    direction : tuple of float or None
        The inclination and declination that bodies share; None if induced.
    build : callable
        Makes the engine for a geometry, when it is first needed.
    grid : Grid or None
        The mesh's uniform core, if bodies demagnetize themselves.

    Attributes
    ----------
    bodies : Magnetization or None
        Where a fit's bodies differ from the shared susceptibility and direction.
    regional : numpy.ndarray or float
        What a fit found the data to hold besides the bodies, in nT.
    demagnetization : Demagnetization or None
        That of a fit's bodies, as they were at the last `settle`.
    """

    #: Whether a few stations cost less than all of them, so that steps draw batches.
    has_rows = True

    def __init__(
        self,
        layout: Layout,
        edges: tuple[np.ndarray, ...],
        cells: np.ndarray,
        direction: tuple[float, float] | None,
        build: Callable[[Geometry], Engine],
        grid: Grid | None = None,
    ) -> None:
        self.layout, self.direction, self.grid = layout, direction, grid
        self._edges, self._cells, self._build = edges, cells, build
        self.bodies: Magnetization | None = None
        self.demagnetization: Demagnetization | None = None
        self.regional: np.ndarray | float = 0.0

    @property
    def moment(self) -> np.ndarray:
        """The shared magnetization per unit susceptibility, in nT."""
        strength, *induced = self.layout.field
        return strength * unit_vector(*(self.direction or induced))

    @property
    def geometry(self) -> Geometry:
        """The stations and cells, magnetized in the shared direction."""
        layout = self.layout
        return Geometry(
            layout.stations, self._edges, self._cells, self.moment, layout.has_gradients
        )

    @cached_property
    def engine(self) -> Engine:
        """The engine. One made for the same stations and cells may be assigned instead."""
        return self._build(self.geometry)

    @cached_property
    def direct(self) -> DirectEngine:
        """The source of single kernel entries, whatever the engine."""
        built = vars(self).get("engine")
        return built if isinstance(built, DirectEngine) else DirectEngine(self.geometry)

    @property
    def overhead(self) -> float:
        """How many stations cost as much as the part of a call that does not depend on them."""
        return self.engine.overhead

    def at_patches(self, centres: np.ndarray, means: sp.spmatrix) -> Any:
        """Return a `direct` engine for patches, given their centres and their data's shares."""
        return self.direct.moved(centres)

    def follow(self, bodies: Magnetization, direction: tuple[float, float] | None) -> None:
        """Take up what a fit's bodies are made of, and their shared direction if it has one."""
        self.bodies, self.direction = bodies, direction or self.direction

    @cached_property
    def buried(self) -> np.ndarray:
        """The stations that active cells surround."""
        return self.geometry.buried_stations()

    @cached_property
    def drilled(self) -> np.ndarray:
        """The active cells that hold those stations, and so cannot be magnetic."""
        return self.geometry.cells_holding(self.buried)

    def inducing(self, cells: np.ndarray) -> Sources:
        """Return the factor on the cells' susceptibility, and their moments if they were weak."""
        if self.bodies is None:
            return 1.0, self.moment
        return self.bodies.ratios(cells), self.bodies.moments(cells, self.moment)

    def demagnetized(
        self, cells: np.ndarray, chi: np.ndarray, full: float | None, tolerance: float = TOLERANCE
    ) -> Demagnetization:
        """Solve for these susceptibilities, which are shares of `full` or, without it, uniform."""
        assert self.grid is not None
        ratios, moments = self.inducing(cells)
        rock = None if full is None else np.full(len(cells), full) * ratios
        places, spacing = self.grid.indices[cells], self.grid.spacing
        solution = Demagnetized(places, spacing, ratios * chi, moments, rock, tolerance)
        return Demagnetization(self.grid, cells, solution)

    def settle(self, cells: np.ndarray, filled: np.ndarray, full: float) -> None:
        """Demagnetize a fit's bodies, if asked to. Their moments then hold until the next call."""
        if self.grid is not None:
            self._full, core = full, self.grid.in_core[cells]
            self.demagnetization = self.demagnetized(
                cells[core], full * filled[core], full, _FIT_TOLERANCE
            )

    def sources(self, cells: np.ndarray) -> Sources:
        """Return the factor on the cells' susceptibility, and their moments for an engine."""
        return self._weakened(cells, Demagnetization.moments)

    def marginal(self, cells: np.ndarray) -> Sources:
        """Return the `sources` of a small change of the cells' susceptibility."""
        return self._weakened(cells, Demagnetization.marginal)

    def quickest(self, cells: np.ndarray, moments: np.ndarray, rows: Rows = ALL) -> Engine:
        """Return the engine for these cells: a turned moment costs a convolution thrice over."""
        if np.array_equal(moments, self.engine.geometry.magnetization):
            return self.engine
        seconds = len(cells) * len(self.layout.stations[rows]) * PAIR_SECONDS
        return self.direct if seconds < 3 * self.engine.least_seconds else self.engine

    def field(self, cells: np.ndarray, chi: np.ndarray, rows: Rows = ALL) -> np.ndarray:
        """Return the field at stations `rows` of these susceptibilities in `cells`."""
        ratios, moments = self.sources(cells)
        return self.quickest(cells, moments, rows).forward(cells, ratios * chi, rows, moments)

    def transposed(self, vectors: np.ndarray, cells: np.ndarray, rows: Rows = ALL) -> np.ndarray:
        """Return the transpose of `field`."""
        ratios, moments = self.sources(cells)
        return ratios * self.quickest(cells, moments, rows).adjoint(vectors, cells, rows, moments)

    def change(self, cells: np.ndarray, chi: np.ndarray) -> np.ndarray:
        """Return the field's change for a small change of the susceptibilities in `cells`."""
        ratios, moments = self.marginal(cells)
        return self.quickest(cells, moments).forward(cells, ratios * chi, moments=moments)

    def change_transposed(self, vectors: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the transpose of `change`."""
        ratios, moments = self.marginal(cells)
        return ratios * self.quickest(cells, moments).adjoint(vectors, cells, moments=moments)

    def _weakened(self, cells: np.ndarray, kind: Callable[..., np.ndarray]) -> Sources:
        ratios, moments = self.inducing(cells)
        if self.demagnetization is None:
            return ratios, moments
        ball = moments / (1 + np.reshape(ratios, (-1, 1)) * self._full / 3)
        return ratios, kind(self.demagnetization, cells, ball)

    def columns(self, axes: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the (n_data, n_cells) data of unit susceptibility, measured along `axes`."""
        ratios, moments = self.marginal(cells)
        each = np.arange(len(axes))
        return ratios * self.direct.grouped(axes, cells, self.layout.rows, each, moments=moments)

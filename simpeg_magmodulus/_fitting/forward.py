"""From the susceptibility of cells to the field at one survey's stations."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._numerics.sensitivity.direct import DirectEngine
from .._numerics.sensitivity.engine import ALL, Engine, Rows
from .._numerics.sensitivity.geometry import Geometry, unit_vector
from .layout import Layout
from .magnetization import Magnetization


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

    Attributes
    ----------
    bodies : Magnetization or None
        Where a fit's bodies differ from the shared susceptibility and direction.
    regional : numpy.ndarray or float
        What a fit found the data to hold besides the bodies, in nT.
    """

    def __init__(
        self,
        layout: Layout,
        edges: tuple[np.ndarray, ...],
        cells: np.ndarray,
        direction: tuple[float, float] | None,
        build: Callable[[Geometry], Engine],
    ) -> None:
        self.layout, self.direction = layout, direction
        self._edges, self._cells, self._build = edges, cells, build
        self.bodies: Magnetization | None = None
        self.regional: np.ndarray | float = 0.0

    @property
    def moment(self) -> np.ndarray:
        """The shared magnetization per unit susceptibility, in nT."""
        strength, *induced = self.layout.field
        return strength * unit_vector(*(self.direction or induced))

    @property
    def geometry(self) -> Geometry:
        """The stations and cells, magnetized in the shared direction."""
        return Geometry(self.layout.stations, self._edges, self._cells, self.moment)

    @cached_property
    def engine(self) -> Engine:
        """The engine. One made for the same stations and cells may be assigned instead."""
        return self._build(self.geometry)

    @cached_property
    def direct(self) -> DirectEngine:
        """The source of single kernel entries, whatever the engine."""
        built = vars(self).get("engine")
        return built if isinstance(built, DirectEngine) else DirectEngine(self.geometry)

    def sources(self, cells: np.ndarray) -> tuple[np.ndarray | float, np.ndarray]:
        """Return the factor on the cells' susceptibility, and their moments for an engine."""
        if self.bodies is None:
            return 1.0, self.moment
        return self.bodies.ratios(cells), self.bodies.moments(cells, self.moment)

    def field(self, cells: np.ndarray, chi: np.ndarray, rows: Rows = ALL) -> np.ndarray:
        """Return the field at stations `rows` of these susceptibilities in `cells`."""
        ratios, moments = self.sources(cells)
        return self.engine.forward(cells, ratios * chi, rows, moments)

    def transposed(self, vectors: np.ndarray, cells: np.ndarray, rows: Rows = ALL) -> np.ndarray:
        """Return the transpose of `field`."""
        ratios, moments = self.sources(cells)
        return ratios * self.engine.adjoint(vectors, cells, rows, moments)

    def squares(self, axes: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the squared length of the columns `cells`, for data measured along `axes`."""
        ratios, moments = self.sources(cells)
        return ratios**2 * self.direct.squares(axes, cells, self.layout.rows, moments)

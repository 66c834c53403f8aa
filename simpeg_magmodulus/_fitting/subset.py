"""A forward model for some of another's cells."""

from typing import Any

import numpy as np

from .._numerics.levelset.grid import Grid
from .._numerics.sensitivity.engine import Engine
from .forward import Forward
from .magnetization import Magnetization


class SubsetForward(Forward):
    """The cells of a level set, on the engine of a simulation that has more of them.

    What a fit finds besides the shape is passed on, so that the simulation predicts the same.

    Parameters
    ----------
    whole : Forward
        The simulation's.
    places : numpy.ndarray
        The place of each of the level set's cells among the simulation's.
    grid : Grid
        The level set's.
    """

    def __init__(self, whole: Forward, places: np.ndarray, grid: Grid) -> None:
        self._whole, self._places, geometry = whole, places, whole.geometry
        self._back = np.minimum(
            np.searchsorted(places, range(len(geometry.cells))), len(places) - 1
        )
        cells, own = geometry.cells[places], None if whole.grid is None else grid
        regional = whole.regional
        super().__init__(whole.layout, geometry.edges, cells, whole.direction, self._engine, own)
        self.regional = regional

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "regional":
            self._whole.regional = value
        super().__setattr__(name, value)

    def follow(self, bodies: Magnetization, direction: tuple[float, float] | None) -> None:
        """Take up what a fit's bodies are made of, and their shared direction if it has one."""
        super().follow(bodies, direction)
        self._whole.follow(bodies.on(self._back), direction)

    def _engine(self, _: Any) -> Any:
        return _Subset(self._whole.engine, self._places)


class _Subset:
    """An engine whose cells are numbered among some of them."""

    def __init__(self, engine: Engine, places: np.ndarray) -> None:
        self._engine, self._places, self.geometry = engine, places, engine.geometry
        self.overhead, self.least_seconds = engine.overhead, engine.least_seconds

    def forward(self, cells: np.ndarray, *args: Any, **options: Any) -> np.ndarray:
        return self._engine.forward(self._places[cells], *args, **options)

    def adjoint(self, vectors: Any, cells: np.ndarray, *args: Any, **options: Any) -> np.ndarray:
        return self._engine.adjoint(vectors, self._places[cells], *args, **options)

    def adjoint_by_moment(self, vectors: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return self._engine.adjoint_by_moment(vectors, self._places[cells])

"""The forward model of a simulation on an octree."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._numerics.sensitivity.direct import DirectEngine
from .._numerics.sensitivity.engine import Engine
from .._numerics.sensitivity.geometry import Geometry
from .._numerics.sensitivity.levels import Level, Octree, OctreeEngine
from .forward import Forward
from .layout import Layout


class OctreeForward(Forward):
    """A `Forward` whose cells are of several sizes. It serves a simulation, but not a fit."""

    def __init__(
        self,
        layout: Layout,
        levels: list[Level],
        direction: tuple[float, float] | None,
        build: Callable[[Geometry], Engine],
    ) -> None:
        super().__init__(layout, (), np.zeros(0, int), direction, build)
        self._levels = levels

    @property
    def geometry(self) -> Any:
        """The stations, and the cells of each size."""
        stations, gradients = self.layout.stations, self.layout.has_gradients
        parts = [Geometry(stations, *level[:2], self.moment, gradients) for level in self._levels]
        return Octree(parts, [level[2] for level in self._levels])

    @cached_property
    def engine(self) -> Any:
        """An engine for each size of cell."""
        return OctreeEngine(self.geometry, self._build)

    @cached_property
    def direct(self) -> Any:
        """The source of single kernel entries."""
        return OctreeEngine(self.geometry, DirectEngine)

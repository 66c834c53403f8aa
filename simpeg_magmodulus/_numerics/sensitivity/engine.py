"""The contract that every engine meets."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from .geometry import Geometry

Rows = np.ndarray | slice
ALL = slice(None)


@dataclass(frozen=True)
class Cost:
    """Rough costs on one core: set-up and one forward plus adjoint in seconds, memory in bytes."""

    setup: float
    sweep: float
    memory: float


class Engine(ABC):
    """The linear map from susceptibility (SI) to the field's three components (nT)."""

    name: ClassVar[str]
    #: How many stations cost as much as the part of a call that does not depend on them.
    overhead: float = 0.0

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry

    @abstractmethod
    def forward(self, cells: np.ndarray, values: np.ndarray, rows: Rows = ALL) -> np.ndarray:
        """Return the (n, 3) field at stations `rows` of distinct, ascending `cells` (eqn33)."""

    @abstractmethod
    def adjoint(self, vectors: np.ndarray, cells: np.ndarray, rows: Rows = ALL) -> np.ndarray:
        """Return at `cells` the transpose applied to (n, 3) `vectors` at `rows` (eqn34)."""

    def info(self) -> dict[str, Any]:
        """Return the engine's name, and what else it knows about itself."""
        return {"engine": self.name}

    def steered(self, magnetization: np.ndarray) -> "Engine":
        """Return an engine for another magnetization, reusing what has been built."""
        return _Steered(self, magnetization)

    def _rebuilt(self, geometry: Geometry) -> "Engine":
        """Return an engine of this kind and these settings for another geometry."""
        return type(self)(geometry)

    @cached_property
    def _perpendicular(self) -> list["Engine"]:
        """Two engines magnetized at right angles to this one and to each other."""
        own = self.geometry.magnetization
        others = np.linalg.svd(own[None])[2][1:] * np.linalg.norm(own)
        return [self._rebuilt(replace(self.geometry, magnetization=other)) for other in others]


class _Steered(Engine):
    """A combination of three engines with orthogonal magnetizations."""

    def __init__(self, base: Engine, magnetization: np.ndarray) -> None:
        super().__init__(replace(base.geometry, magnetization=magnetization))
        self._base, self.overhead = base, base.overhead
        self._parts = []
        for engine in (base, *base._perpendicular):
            own = engine.geometry.magnetization
            self._parts.append((magnetization @ own / (own @ own), engine))

    def forward(self, cells: np.ndarray, values: np.ndarray, rows: Rows = ALL) -> np.ndarray:
        return np.sum([w * part.forward(cells, values, rows) for w, part in self._parts], axis=0)

    def adjoint(self, vectors: np.ndarray, cells: np.ndarray, rows: Rows = ALL) -> np.ndarray:
        return np.sum([w * part.adjoint(vectors, cells, rows) for w, part in self._parts], axis=0)

    def info(self) -> dict[str, Any]:
        return self._base.info()

    def steered(self, magnetization: np.ndarray) -> Engine:
        return _Steered(self._base, magnetization)

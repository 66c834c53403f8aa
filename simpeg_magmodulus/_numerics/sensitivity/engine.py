"""The contract that every engine meets."""

import threading
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from .geometry import Geometry

Rows = np.ndarray | slice
Moments = np.ndarray | None
ALL = slice(None)
CHANNELS = ("bx", "by", "bz", "bxx", "bxy", "bxz", "byy", "byz", "bzz")

# The gradient tensor is symmetric and has no trace, so the field's derivatives along x and along z
# hold all of it. These rows turn the field and those two derivatives into `CHANNELS`.
_SLOPE_AXES = (0, 2)
_TO_CHANNELS = np.eye(9)[[0, 1, 2, 3, 4, 5, 3, 7, 8]]
_TO_CHANNELS[6, [3, 8]] = -1
_PARALLEL = 1e-9  # a moment's part across the geometry's own is rounding below this share
_building = threading.RLock()


@dataclass(frozen=True)
class Cost:
    """Rough costs on one core: set-up and one forward plus adjoint in seconds, memory in bytes."""

    setup: float
    sweep: float
    memory: float


class Engine(ABC):
    """The linear map from the cells' magnetization to the field (nT) and its gradients (nT/m).

    A cell's magnetization is its value, a susceptibility, times its moment. `moments` are in the
    units of `Geometry.magnetization`: None for that very one, (3,) for another that all cells
    share, or one row for each of `cells`.
    """

    name: ClassVar[str]
    #: How many stations cost as much as the part of a call that does not depend on them.
    overhead: float = 0.0
    #: About how long a call takes however few its cells are, in seconds, if that is worth avoiding.
    least_seconds: float = 0.0

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self._relatives: dict[str, list[Engine]] = {}

    @property
    def n_channels(self) -> int:
        """How many of `CHANNELS` the engine gives: 3, or 9 with gradients."""
        return len(CHANNELS) if self.geometry.gradients else 3

    def forward(
        self, cells: np.ndarray, values: np.ndarray, rows: Rows = ALL, moments: Moments = None
    ) -> np.ndarray:
        """Return the (n, n_channels) field at `rows` of distinct, ascending `cells` (Eq. 1)."""
        field = self._forward(cells, values, rows, moments)
        slopes = [engine.forward(cells, values, rows, moments) for engine in self._slopes()]
        return self._joined(field, slopes)

    def adjoint(
        self, vectors: np.ndarray, cells: np.ndarray, rows: Rows = ALL, moments: Moments = None
    ) -> np.ndarray:
        """Return at `cells` the transpose applied to (n, n_channels) `vectors` (Eq. 7)."""
        field, slopes = self._parted(vectors)
        out = self._adjoint(field, cells, rows, moments) if field.any() else np.zeros(len(cells))
        for engine, part in slopes:
            out += engine.adjoint(part, cells, rows, moments)
        return out

    def adjoint_by_moment(
        self, vectors: np.ndarray, cells: np.ndarray, rows: Rows = ALL
    ) -> np.ndarray:
        """Return the (len(cells), 3) vectors whose dot products with any moments are `adjoint`."""
        basis = self._basis()
        parts = [self.adjoint(vectors, cells, rows, moment) for moment in basis]
        return np.column_stack(parts) @ basis / (basis[0] @ basis[0])

    def prepare(self, turning: bool = False) -> None:
        """Build now what the first call would, also for other moments if they are `turning`."""
        for engine in self._slopes():
            engine.prepare(turning)

    def info(self) -> dict[str, Any]:
        """Return the engine's name, the bytes it holds, and what else it knows about itself."""
        others = [engine for group in self._relatives.values() for engine in group]
        memory = self._nbytes() + sum(engine.info()["memory"] for engine in others)
        return {"engine": self.name, "memory": memory}

    @abstractmethod
    def _forward(
        self, cells: np.ndarray, values: np.ndarray, rows: Rows, moments: Moments
    ) -> np.ndarray:
        """Return the first three channels."""

    @abstractmethod
    def _adjoint(
        self, vectors: np.ndarray, cells: np.ndarray, rows: Rows, moments: Moments
    ) -> np.ndarray:
        """Return the transpose of `_forward`."""

    @abstractmethod
    def _nbytes(self) -> int:
        """Return the memory that this engine holds, without its relatives'."""

    def _rebuilt(self, geometry: Geometry) -> "Engine":
        """Return an engine of this kind and these settings for another geometry."""
        return type(self)(geometry)

    def _varied(self, name: str, values: np.ndarray) -> list["Engine"]:
        """Return three-channel engines with other values of a geometry's attribute, built once."""
        if name not in self._relatives:
            with _building:
                if name not in self._relatives:
                    plain = replace(self.geometry, gradients=False)
                    self._relatives[name] = [
                        self._rebuilt(replace(plain, **{name: value})) for value in values
                    ]
        return self._relatives[name]

    def _slopes(self) -> list["Engine"]:
        """Return the engines of the field's derivatives, if there are gradients."""
        return self._varied("along", np.eye(3)[_SLOPE_AXES,]) if self.geometry.gradients else []

    def _joined(self, field: np.ndarray, slopes: list[np.ndarray]) -> np.ndarray:
        """Return the channels, along the second axis, of the field and the `_slopes`' results."""
        if not slopes:
            return field
        parts = np.concatenate([field, *slopes], axis=1)
        return np.einsum("ab,ib...->ia...", _TO_CHANNELS.astype(parts.dtype), parts)

    def _parted(self, vectors: np.ndarray) -> tuple[np.ndarray, list[tuple[Any, np.ndarray]]]:
        """Return the transpose of `_joined`: the field's part, and the slopes that have one."""
        if not self.geometry.gradients:
            return vectors, []
        field, *parts = np.hsplit(vectors @ _TO_CHANNELS, 3)
        return field, [pair for pair in zip(self._slopes(), parts, strict=True) if pair[1].any()]

    def _basis(self) -> np.ndarray:
        """Return the geometry's moment, and two as long at right angles to it and each other."""
        own = self.geometry.magnetization
        return np.vstack([own, np.linalg.svd(own[None])[2][1:] * np.linalg.norm(own)])


class StoredEngine(Engine):
    """An engine that is built for one moment. Two more like it serve the moments across that."""

    def prepare(self, turning: bool = False) -> None:
        """Build now what the first call would, also for other moments if they are `turning`."""
        super().prepare(turning)
        if turning:
            self._varied("magnetization", self._basis()[1:])

    @abstractmethod
    def _own_forward(self, cells: np.ndarray, values: np.ndarray, rows: Rows) -> np.ndarray:
        """Return the first three channels for the geometry's moment."""

    @abstractmethod
    def _own_adjoint(self, vectors: np.ndarray, cells: np.ndarray, rows: Rows) -> np.ndarray:
        """Return the transpose of `_own_forward`."""

    def _forward(
        self, cells: np.ndarray, values: np.ndarray, rows: Rows, moments: Moments
    ) -> np.ndarray:
        if moments is None:
            return self._own_forward(cells, values, rows)
        (_, used, share), *across = self._shares(cells, moments)
        out = self._own_forward(cells[used], values[used] * share, rows)
        for engine, used, share in across:
            out += engine.forward(cells[used], values[used] * share, rows)
        return out

    def _adjoint(
        self, vectors: np.ndarray, cells: np.ndarray, rows: Rows, moments: Moments
    ) -> np.ndarray:
        if moments is None:
            return self._own_adjoint(vectors, cells, rows)
        (_, used, share), *across = self._shares(cells, moments)
        out = np.zeros(len(cells))
        out[used] = share * self._own_adjoint(vectors, cells[used], rows)
        for engine, used, share in across:
            out[used] += share * engine.adjoint(vectors, cells[used], rows)
        return out

    def _shares(
        self, cells: np.ndarray, moments: np.ndarray
    ) -> list[tuple[Engine, np.ndarray, np.ndarray]]:
        """Return this engine and the others needed, with the cells each serves and their shares."""
        basis = self._basis()
        shares = np.broadcast_to(moments @ basis.T / (basis[0] @ basis[0]), (len(cells), 3)).T
        used = np.abs(shares) > _PARALLEL * np.abs(shares).max(initial=0)
        across = self._varied("magnetization", basis[1:]) if used[1:].any() else []
        return [
            (engine, used[k], shares[k, used[k]])
            for k, engine in enumerate([self, *across])
            if k == 0 or used[k].any()
        ]

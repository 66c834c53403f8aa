"""The matrix-free engine: kernels are evaluated when they are needed."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ..._basics.threads import split
from . import kernels
from .engine import ALL, Cost, Engine, Rows
from .geometry import Geometry

PAIR_SECONDS = 6e-10


class DirectEngine(Engine):
    """Sums the kernel over the cells asked for. Other engines take their entries from it."""

    name = "direct"

    def __init__(self, geometry: Geometry, normalize: bool = True) -> None:
        super().__init__(geometry)
        local = geometry.normalized() if normalize else geometry
        self._stations = local.stations
        self.boxes = np.empty((len(geometry.cells), 6))
        for axis, (edge, index) in enumerate(zip(local.edges, geometry.indices, strict=True)):
            self.boxes[:, 2 * axis], self.boxes[:, 2 * axis + 1] = edge[index], edge[index + 1]
        low, high = self.boxes[:, 0::2].T, self.boxes[:, 1::2].T
        size = (high - low).astype(np.float32)
        table = [*(low + high) / 2, size.prod(axis=0), (kernels.FAR * size.max(axis=0)) ** 2]
        if not np.allclose(size, size[0], rtol=1e-4):
            table += list((size**2 - (size**2).mean(axis=0)) / 24)
        self._table = np.array(table, dtype=np.float32)

    @staticmethod
    def cost(geometry: Geometry, filled: float) -> Cost:
        """Estimate the cost when the share `filled` of the cells takes part."""
        n, m = len(geometry.stations), len(geometry.cells)
        return Cost(2e-7 * m, 2 * PAIR_SECONDS * n * m * filled, 200 * m + 100 * n)

    def forward(self, cells: np.ndarray, values: np.ndarray, rows: Rows = ALL) -> np.ndarray:
        """Return the field at stations `rows`."""
        stations, sources = self._stations[rows], self._sources(cells)
        values32, scale = _single(values)
        out = np.zeros((len(stations), 3))
        split(
            lambda a, b: kernels.forward(stations[a:b], *sources, values32, out[a:b]),
            len(stations),
            len(stations) * len(cells),
        )
        return out * scale

    def adjoint(self, vectors: np.ndarray, cells: np.ndarray, rows: Rows = ALL) -> np.ndarray:
        """Return the transpose at `cells`."""
        return self._summed(vectors, cells, rows, squared=False)

    def squares(self, vectors: np.ndarray, cells: np.ndarray, rows: Rows = ALL) -> np.ndarray:
        """Return for each cell the sum over stations of (vector · kernel)²."""
        return self._summed(vectors, cells, rows, squared=True)

    def grouped(
        self,
        vectors: np.ndarray,
        cells: np.ndarray,
        rows: Rows,
        groups: np.ndarray,
        squared: bool = False,
    ) -> np.ndarray:
        """Return (n_groups, n_cells) float32 sums of vector · kernel over each group's stations."""
        stations, sources = self._stations[rows], self._sources(cells)
        vectors = np.ascontiguousarray(vectors, dtype=np.float32)
        groups = np.ascontiguousarray(groups, dtype=np.int64)
        out = np.zeros((groups.max(initial=0) + 1, len(cells)), np.float32)
        split(
            lambda a, b: kernels.project(stations, *sources, vectors, groups, squared, (a, b), out),
            len(cells),
            len(stations) * len(cells),
            unit=kernels.CHUNK,
        )
        return out

    def matrix(self, cells: np.ndarray, rows: Rows = ALL) -> np.ndarray:
        """Return the kernel as an (n, 3, n_cells) float32 array."""
        stations, sources = self._stations[rows], self._sources(cells)
        out = np.empty((len(stations), 3, len(cells)), np.float32)
        split(lambda a, b: kernels.matrix(stations[a:b], *sources, out[a:b]), len(out), out.size)
        return out

    def info(self) -> dict[str, Any]:
        """Return the name and the memory held, in bytes."""
        return {**super().info(), "memory": self._table.nbytes + self.boxes.nbytes}

    def steered(self, magnetization: np.ndarray) -> "DirectEngine":
        """Return an engine for another magnetization, at no cost."""
        other = copy(self)
        other.geometry = replace(self.geometry, magnetization=magnetization)
        return other

    def moved(self, stations: np.ndarray) -> "DirectEngine":
        """Return an engine for other stations, at no cost."""
        other = copy(self)
        other.geometry = replace(self.geometry, stations=stations)
        other._stations = other.geometry.normalized().stations
        return other

    def _sources(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        cells = np.ascontiguousarray(cells, dtype=np.int64)
        moment = self.geometry.magnetization / (4 * np.pi)
        return moment, self._table.take(cells, axis=1), self.boxes, cells

    def _summed(
        self, vectors: np.ndarray, cells: np.ndarray, rows: Rows, squared: bool
    ) -> np.ndarray:
        """Sum over all stations, in a few partial sums that limit single-precision rounding."""
        vectors32, scale = _single(vectors)
        groups = np.arange(len(vectors)) // max(1024, len(vectors) // 16)
        sums = self.grouped(vectors32, cells, rows, groups, squared).sum(axis=0, dtype=float)
        return sums * (scale**2 if squared else scale)


def _single(values: np.ndarray) -> tuple[np.ndarray, float]:
    """Return values scaled into single precision's range, and the scale."""
    scale = float(np.abs(values).max(initial=0)) or 1.0
    return np.ascontiguousarray(values / scale, dtype=np.float32), scale

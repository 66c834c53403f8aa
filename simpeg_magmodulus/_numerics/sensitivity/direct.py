"""The matrix-free engine: kernels are evaluated when they are needed."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._basics.threads import split
from . import kernels
from .cell import FAR, FAR_SLOPE
from .engine import ALL, Cost, Engine, Moments, Rows
from .geometry import Geometry

PAIR_SECONDS = 6e-10
_BLOCK = 1_000_000  # entries held at a time where channels are added before they are squared


class DirectEngine(Engine):
    """Sums the kernel over the cells asked for. Other engines take their entries from it.

    Parameters
    ----------
    geometry : Geometry
        Stations and cells.
    normalize : bool
        False if the geometry is normalized already.
    sources : tuple of numpy.ndarray or None
        The boxes and table of another engine with the same cells.
    """

    name = "direct"

    def __init__(
        self,
        geometry: Geometry,
        normalize: bool = True,
        sources: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        super().__init__(geometry)
        local = geometry.normalized() if normalize else geometry
        self._stations, self._slope = local.stations, local.slope
        self.boxes, self._table = sources or _describe(local)

    @staticmethod
    def cost(geometry: Geometry, filled: float) -> Cost:
        """Estimate the cost when the share `filled` of the cells takes part."""
        n, m = len(geometry.stations), len(geometry.cells)
        return Cost(2e-7 * m, 2 * PAIR_SECONDS * n * m * filled, 200 * m + 100 * n)

    def adjoint_by_moment(
        self, vectors: np.ndarray, cells: np.ndarray, rows: Rows = ALL
    ) -> np.ndarray:
        """Return `Engine.adjoint_by_moment`, in one pass instead of three."""
        (field, slopes), out = self._parted(vectors), np.zeros((3, len(cells)))
        stations, sources = self._stations[rows], self.sources(cells, None)
        field, scale = _single(field / (4 * np.pi))
        split(
            lambda a, b: kernels.by_moment(stations, *sources, field, (a, b), out),
            len(cells),
            len(stations) * len(cells),
            unit=kernels.CHUNK,
        )
        return sum((e.adjoint_by_moment(part, cells, rows) for e, part in slopes), scale * out.T)

    def squares(
        self, vectors: np.ndarray, cells: np.ndarray, rows: Rows = ALL, moments: Moments = None
    ) -> np.ndarray:
        """Return for each cell the sum over stations of (vector · kernel)²."""
        if not self.geometry.gradients:
            return self._summed(vectors, cells, rows, moments, squared=True)
        stations, out = np.arange(len(self._stations))[rows], np.zeros(len(cells))
        step = 1 + _BLOCK // max(1, len(cells))
        for start in range(0, len(stations), step):
            part = slice(start, start + step)
            each = np.arange(len(stations[part]))
            block = self.grouped(vectors[part], cells, stations[part], each, moments)
            out += np.einsum("ij,ij->j", block, block, dtype=float)
        return out

    def grouped(
        self,
        vectors: np.ndarray,
        cells: np.ndarray,
        rows: Rows,
        groups: np.ndarray,
        moments: Moments = None,
    ) -> np.ndarray:
        """Return (n_groups, n_cells) float32 sums of vector · kernel over each group's stations."""
        field, slopes = self._parted(vectors)
        parts = [engine.grouped(part, cells, rows, groups, moments) for engine, part in slopes]
        if field.any() or not parts:
            parts.append(self._project(field, cells, rows, groups, moments, squared=False))
        return sum(parts[1:], parts[0])

    def matrix(self, cells: np.ndarray, rows: Rows = ALL, moments: Moments = None) -> np.ndarray:
        """Return the kernel as an (n, n_channels, n_cells) float32 array."""
        stations, sources = self._stations[rows], self.sources(cells, moments)
        out = np.empty((len(stations), 3, len(cells)), np.float32)
        split(lambda a, b: kernels.matrix(stations[a:b], *sources, out[a:b]), len(out), out.size)
        slopes: list[Any] = self._slopes()
        return self._joined(out, [engine.matrix(cells, rows, moments) for engine in slopes])

    def moved(self, stations: np.ndarray) -> "DirectEngine":
        """Return an engine for other stations, at no cost."""
        return self._rebuilt(replace(self.geometry, stations=stations))

    def _forward(
        self, cells: np.ndarray, values: np.ndarray, rows: Rows, moments: Moments
    ) -> np.ndarray:
        stations, sources = self._stations[rows], self.sources(cells, moments)
        values32, scale = _single(values)
        out = np.zeros((len(stations), 3))
        split(
            lambda a, b: kernels.forward(stations[a:b], *sources, values32, out[a:b]),
            len(stations),
            len(stations) * len(cells),
        )
        return out * scale

    def _adjoint(
        self, vectors: np.ndarray, cells: np.ndarray, rows: Rows, moments: Moments
    ) -> np.ndarray:
        return self._summed(vectors, cells, rows, moments, squared=False)

    def _nbytes(self) -> int:
        return self._table.nbytes + self.boxes.nbytes

    def _rebuilt(self, geometry: Geometry) -> "DirectEngine":
        return DirectEngine(geometry, sources=(self.boxes, self._table))

    def sources(self, cells: np.ndarray, moments: Moments) -> tuple[Any, Any, Any, Any]:
        """Return the kernels' arguments that describe these cells."""
        cells = np.ascontiguousarray(cells, dtype=np.int64)
        table = np.empty((3 + len(self._table), len(cells)), np.float32)
        table[:3].T[:] = (self.geometry.magnetization if moments is None else moments) / (4 * np.pi)
        table[3:] = self._table.take(cells, axis=1)
        if self._slope is not None:
            table[7] *= (FAR_SLOPE / FAR) ** 2
        return table, self.boxes, cells, self._slope

    def _project(
        self,
        vectors: np.ndarray,
        cells: np.ndarray,
        rows: Rows,
        groups: np.ndarray,
        moments: Moments,
        squared: bool,
    ) -> np.ndarray:
        stations, sources = self._stations[rows], self.sources(cells, moments)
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

    def _summed(
        self, vectors: np.ndarray, cells: np.ndarray, rows: Rows, moments: Moments, squared: bool
    ) -> np.ndarray:
        """Sum over all stations, in a few partial sums that limit single-precision rounding."""
        vectors32, scale = _single(vectors)
        groups = np.arange(len(vectors)) // max(1024, len(vectors) // 16)
        sums = self._project(vectors32, cells, rows, groups, moments, squared)
        return sums.sum(axis=0, dtype=float) * (scale**2 if squared else scale)


def _describe(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Return the active cells' boxes, and their table without its moments."""
    boxes, (centre, size) = (
        np.empty((len(geometry.cells), 6)),
        np.empty((2, 3, len(geometry.cells)), np.float32),
    )
    for axis, (edge, index) in enumerate(zip(geometry.edges, geometry.indices, strict=True)):
        boxes[:, 2 * axis : 2 * axis + 2] = np.column_stack([edge[:-1], edge[1:]]).take(index, 0)
        centre[axis] = ((edge[:-1] + edge[1:]) / 2).astype(np.float32).take(index)
        size[axis] = np.diff(edge).astype(np.float32).take(index)
    table = [*centre, size.prod(axis=0), (FAR * size.max(axis=0)) ** 2]
    if np.any(np.abs(size[1:] - size[0]) > 1e-4 * size[0]):
        table += list((size**2 - (size**2).mean(axis=0)) / 24)
    return boxes, np.array(table, dtype=np.float32)


def _single(values: np.ndarray) -> tuple[np.ndarray, float]:
    """Return values scaled into single precision's range, and the scale."""
    scale = float(np.abs(values).max(initial=0)) or 1.0
    return np.ascontiguousarray(values / scale, dtype=np.float32), scale

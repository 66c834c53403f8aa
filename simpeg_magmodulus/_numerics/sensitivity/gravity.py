"""The vertical gravity of a grid's cells, evaluated when it is needed.

Gravity is in mGal and positive up, as in SimPEG, and density in g/cc. It takes the place of bz in
a field of three channels, so that a fit treats it like any other survey.
"""

import numpy as np

from ..._basics.threads import split
from .cell import f32, fast, inner
from .engine import ALL, Moments, Rows
from .kernels import CHUNK

#: The gravitational constant, in mGal for each g/cc and metre.
CONSTANT = 6.6743e-3
_FAR = 3.0  # a cell's longest sides: beyond this, a point mass and its quadrupole are good to 5e-4


class GravityEngine:
    """Sums the attraction of equal cells, with the calls of a `DirectEngine`.

    A cell's value is its density, and `moments` is None. Given moments, the values are those of a
    magnetization, which weighs nothing.

    Parameters
    ----------
    stations, centres : (n, 3) numpy.ndarray
        Where gravity is measured, and the cells' centres, in metres.
    spacing : (3,) numpy.ndarray
        The cells' size.
    """

    overhead = 0.0

    def __init__(self, stations: np.ndarray, centres: np.ndarray, spacing: np.ndarray) -> None:
        self._centres, self._spacing = centres, spacing
        self._origin, self._unit = centres[len(centres) // 2], spacing.max()
        self._stations = np.ascontiguousarray((stations - self._origin) / self._unit)

    def moved(self, stations: np.ndarray) -> "GravityEngine":
        """Return an engine for other stations, at no cost."""
        return GravityEngine(stations, self._centres, self._spacing)

    def forward(
        self, cells: np.ndarray, values: np.ndarray, rows: Rows = ALL, moments: Moments = None
    ) -> np.ndarray:
        """Return the (n, 3) field at `rows` of these densities."""
        stations, sources, single = self._stations[rows], self._sources(cells), values.astype(f32)
        out = np.zeros(len(stations))
        if moments is None:
            split(
                lambda a, b: _forward(stations[a:b], *sources, single, out[a:b]),
                len(stations),
                len(stations) * len(cells),
            )
        return np.outer(out, [0, 0, CONSTANT * self._unit])

    def adjoint(
        self, vectors: np.ndarray, cells: np.ndarray, rows: Rows = ALL, moments: Moments = None
    ) -> np.ndarray:
        """Return the transpose of `forward`."""
        return self._project(vectors, cells, rows, None, moments, False)[0].astype(float)

    def adjoint_by_moment(self, vectors: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the transpose by the cells' magnetization, which is zero."""
        return np.zeros((len(cells), 3))

    def squares(
        self, vectors: np.ndarray, cells: np.ndarray, rows: Rows = ALL, moments: Moments = None
    ) -> np.ndarray:
        """Return for each cell the sum over stations of (vector · kernel)²."""
        return self._project(vectors, cells, rows, None, moments, True)[0].astype(float)

    def grouped(
        self,
        vectors: np.ndarray,
        cells: np.ndarray,
        rows: Rows,
        groups: np.ndarray,
        moments: Moments = None,
    ) -> np.ndarray:
        """Return (n_groups, n_cells) float32 sums of vector · kernel over each group's stations."""
        return self._project(vectors, cells, rows, groups, moments, False)

    def _sources(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centres = (self._centres[cells] - self._origin) / self._unit
        return np.ascontiguousarray(centres.T, f32), self._spacing / self._unit

    def _project(
        self,
        vectors: np.ndarray,
        cells: np.ndarray,
        rows: Rows,
        groups: np.ndarray | None,
        moments: Moments,
        squared: bool,
    ) -> np.ndarray:
        stations, sources = self._stations[rows], self._sources(cells)
        factors = (CONSTANT * self._unit * vectors[:, 2]).astype(f32)
        at = np.zeros(len(stations), np.int64) if groups is None else groups.astype(np.int64)
        out = np.zeros((at.max(initial=0) + 1, len(cells)), f32)
        if moments is None:
            split(
                lambda a, b: _project(stations, *sources, factors, at, squared, (a, b), out),
                len(cells),
                len(stations) * len(cells),
                unit=CHUNK,
            )
        return out


@inner
def _prism(x: float, y: float, z: float, size: np.ndarray) -> float:
    """Return the upward derivative of ∫ dV / r at (x, y, z) from a prism's centre."""
    total = 0.0
    for corner in range(8):
        a, b, c = 0.5 - (corner & 1), 0.5 - (corner & 2) / 2, 0.5 - (corner & 4) / 4
        u, v, w = abs(x) + a * size[0], abs(y) + b * size[1], z + c * size[2]
        r = np.sqrt(u * u + v * v + w * w) + 1e-12
        term = u * np.log(v + r) + v * np.log(u + r) - abs(w) * np.arctan2(u * v, abs(w) * r)
        total += 8 * a * b * c * term
    return total


@inner
def _fill_row(
    station: np.ndarray, centres: np.ndarray, size: np.ndarray, start: int, row: np.ndarray
) -> np.uint64:
    """Put one station's kernel for a chunk of cells into `row`, and return how many there are."""
    sx, sy, sz = f32(station[0]), f32(station[1]), f32(station[2])
    first, count = np.uint64(start), np.uint64(min(CHUNK, centres.shape[1] - start))
    a, b, c = size[0] * size[0], size[1] * size[1], size[2] * size[2]
    qx, qy, qz = f32((2 * a - b - c) / 72), f32((2 * b - a - c) / 72), f32((2 * c - a - b) / 72)
    volume, far, n_close = f32(size[0] * size[1] * size[2]), f32(_FAR * _FAR), f32(0)
    for j in range(count):
        x, y, z = sx - centres[0, first + j], sy - centres[1, first + j], sz - centres[2, first + j]
        distance = x * x + y * y + z * z
        inverse = f32(1) / np.sqrt(distance + f32(1e-6))
        square = inverse * inverse
        form = f32(6) * qz - f32(15) * (qx * x * x + qy * y * y + qz * z * z) * square
        row[j] = volume * z * square * inverse * (form * square - f32(1))
        n_close += f32(1) if distance < far else f32(0)
    if n_close:
        for j in range(count):
            k = first + j
            x, y, z = sx - centres[0, k], sy - centres[1, k], sz - centres[2, k]
            if x * x + y * y + z * z < far:
                row[j] = _prism(np.float64(x), np.float64(y), np.float64(z), size)
    return count


@fast
def _forward(
    stations: np.ndarray, centres: np.ndarray, size: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    row = np.empty(CHUNK, f32)
    for start in range(0, len(values), CHUNK):
        chunk = values[start : start + CHUNK]
        for i in range(len(stations)):
            total = f32(0)
            for j in range(_fill_row(stations[i], centres, size, start, row)):
                total += chunk[j] * row[j]
            out[i] += total


@fast
def _project(
    stations: np.ndarray,
    centres: np.ndarray,
    size: np.ndarray,
    factors: np.ndarray,
    groups: np.ndarray,
    squared: bool,
    span: tuple[int, int],
    out: np.ndarray,
) -> None:
    row = np.empty(CHUNK, f32)
    for start in range(span[0], span[1], CHUNK):
        for i in range(len(stations)):
            total, factor = out[groups[i], start:], factors[i]
            for j in range(_fill_row(stations[i], centres, size, start, row)):
                value = factor * row[j]
                total[j] += value * value if squared else value

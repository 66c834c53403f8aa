"""Corrections for the cells so near a station that interpolating their field fails."""

from typing import Any

import numpy as np

from ..._basics.threads import split
from .cell import Single, close_cell, f32, fast, inner
from .geometry import Geometry
from .lattice import ORDER, Lattice

BYTES_PER_PAIR = 10


class NearField:
    """A sparse matrix of the exact kernel minus the interpolated one.

    Its entries are 16-bit integers with one scale a station.

    Parameters
    ----------
    geometry, lattice
        Normalized stations and cells, and their lattice.
    stencils : tuple of numpy.ndarray
        The stations' first nodes and weights.
    patches : numpy.ndarray
        The (offset, 3, y, x) lattice kernel within `reach` nodes of a cell.
    index : numpy.ndarray
        The offset of each layer and plane.
    boxes : numpy.ndarray
        The bounds of the active cells.
    """

    def __init__(
        self,
        geometry: Geometry,
        lattice: Lattice,
        stencils: tuple[np.ndarray, np.ndarray],
        patches: np.ndarray,
        index: np.ndarray,
        boxes: np.ndarray,
    ) -> None:
        stations, grid = geometry.stations, _grid(geometry, lattice)
        self._starts = np.r_[0, np.cumsum(_count(stations, *grid))]
        self._cells = np.empty(self._starts[-1], np.int32)
        self._entries = np.empty((self._starts[-1], 3), np.int16)
        self._scales = np.zeros(len(stations), f32)
        self._matrix = self._starts, self._cells, self._entries, self._scales
        self.n_pairs = int(self._starts[-1])
        self.nbytes = sum(array.nbytes for array in self._matrix)
        corners = stencils[0] + np.r_[lattice.first, 0].astype(np.int32)
        moment = tuple((geometry.magnetization / (4 * np.pi)).astype(f32))
        kernel = moment, boxes, patches, index, np.diff(self._starts).max()
        if self.n_pairs:
            split(
                lambda a, b: _fill(
                    a, b, stations, grid, corners, stencils[1], kernel, geometry.slope, self._matrix
                ),
                len(stations),
                300 * self.n_pairs,
            )

    def add_forward(self, values: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
        """Add the correction for one value an active cell to the field at `rows`."""
        _forward(*self._matrix, rows, values, out)

    def add_adjoint(self, vectors: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
        """Add the transpose to one value an active cell."""
        _adjoint(*self._matrix, rows, vectors, out)


def reach(lattice: Lattice) -> np.ndarray:
    """Return how many nodes from a cell the stencil of a near station can lie, along x and y."""
    return np.ceil(lattice.radius / lattice.spacing).astype(int) + ORDER // 2 + 1


def estimate_pairs(geometry: Geometry, lattice: Lattice) -> float:
    """Return about how many corrections there will be, from a sample of the stations."""
    sample = np.ascontiguousarray(geometry.stations[:: 1 + len(geometry.stations) // 400])
    return float(_count(sample, *_grid(geometry, lattice)).mean() * len(geometry.stations))


def _grid(geometry: Geometry, lattice: Lattice) -> tuple[Any, ...]:
    """Return the (z, y, x) active numbers of the uniform columns (-1 if none), and their place."""
    numbers = np.full(np.prod(geometry.shape), -1, np.int32)
    numbers[geometry.cells] = np.arange(len(geometry.cells))
    numbers = numbers.reshape(geometry.shape[::-1])[:, lattice.core[1], lattice.core[0]]
    return (
        np.ascontiguousarray(numbers),
        lattice.origin,
        lattice.spacing,
        lattice.layers,
        lattice.radius,
    )


@inner
def _neighbours(
    station: np.ndarray,
    numbers: np.ndarray,
    origin: np.ndarray,
    spacing: np.ndarray,
    layers: np.ndarray,
    radius: float,
    k: int,
    out: np.ndarray,
) -> int:
    """List in `out` the x and y indices of layer `k`'s near active cells; return how many."""
    width = max(spacing[0], spacing[1])
    height = max(layers[k, 0] - station[2], station[2] - layers[k, 1], 0.0) + width / 2
    room = radius * radius - height * height
    if room <= 0:
        return 0
    x, y, count = station[0] - origin[0], station[1] - origin[1], 0
    south = max(0, int(np.ceil((y - np.sqrt(room)) / spacing[1])))
    north = min(numbers.shape[1], int(np.floor((y + np.sqrt(room)) / spacing[1])) + 1)
    for j in range(south, north):
        half = np.sqrt(max(room - (y - j * spacing[1]) ** 2, 0.0))
        west = max(0, int(np.ceil((x - half) / spacing[0])))
        for i in range(west, min(numbers.shape[2], int(np.floor((x + half) / spacing[0])) + 1)):
            if numbers[k, j, i] >= 0:
                out[count, 0], out[count, 1] = i, j
                count += 1
    return count


@fast
def _count(
    stations: np.ndarray,
    numbers: np.ndarray,
    origin: np.ndarray,
    spacing: np.ndarray,
    layers: np.ndarray,
    radius: float,
) -> np.ndarray:
    counts = np.zeros(len(stations), np.int64)
    found = np.empty((numbers[0].size, 2), np.int64)
    for n in range(len(stations)):
        for k in range(len(layers)):
            counts[n] += _neighbours(
                stations[n], numbers, origin, spacing, layers, radius, k, found
            )
    return counts


@fast
def _fill(
    start: int,
    stop: int,
    stations: np.ndarray,
    grid: tuple[Any, ...],
    corners: np.ndarray,
    weights: np.ndarray,
    kernel: tuple[Any, ...],
    along: Single | None,
    matrix: tuple[np.ndarray, ...],
) -> None:
    numbers, origin, spacing, layers, radius = grid
    moment, boxes, patches, index, longest = kernel
    starts, cells, entries, scales = matrix
    _, _, ny, nx = patches.shape
    found = np.empty((numbers[0].size, 2), np.int64)
    row = np.empty((longest, 3))
    flat, patch = patches.reshape(len(patches), -1), np.empty(3 * ny * nx, f32)
    for n in range(start, stop):
        size, w = 0, weights[n]
        for k in range(len(layers)):
            count = _neighbours(stations[n], numbers, origin, spacing, layers, radius, k, found)
            if count == 0:
                continue
            for at in range(len(patch)):
                patch[at] = 0
            for c in range(min(ORDER, index.shape[1])):
                plane, weight = flat[index[k, corners[n, 2] + c]], w[2, c]
                for at in range(len(patch)):
                    patch[at] += weight * plane[at]
            for pair in range(min(count, starts[n + 1] - starts[n] - size)):
                i, j = found[pair, 0], found[pair, 1]
                cells[starts[n] + size] = numbers[k, j, i]
                exact = close_cell(stations[n], boxes[numbers[k, j, i]], moment, along)
                first = (corners[n, 1] - j + ny // 2) * nx + corners[n, 0] - i + nx // 2
                for axis in range(3):
                    smooth = f32(0)
                    for b in range(ORDER):
                        line = np.uint64(first + (axis * ny + b) * nx)
                        for a in range(ORDER):
                            smooth += w[1, b] * w[0, a] * patch[line + np.uint64(a)]
                    row[size, axis] = exact[axis] - smooth
                size += 1
        largest = 1e-20
        for pair in range(size):
            largest = max(largest, abs(row[pair, 0]), abs(row[pair, 1]), abs(row[pair, 2]))
        scales[n] = largest / 32000
        for pair in range(size):
            for axis in range(3):
                entries[starts[n] + pair, axis] = np.rint(row[pair, axis] / scales[n])


@fast
def _forward(
    starts: np.ndarray,
    cells: np.ndarray,
    entries: np.ndarray,
    scales: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    for n, row in enumerate(rows):
        x = y = z = f32(0)
        for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            value = values[np.uint32(cells[at])]
            x += value * f32(entries[at, 0])
            y += value * f32(entries[at, 1])
            z += value * f32(entries[at, 2])
        out[n, 0] += scales[row] * x
        out[n, 1] += scales[row] * y
        out[n, 2] += scales[row] * z


@fast
def _adjoint(
    starts: np.ndarray,
    cells: np.ndarray,
    entries: np.ndarray,
    scales: np.ndarray,
    rows: np.ndarray,
    vectors: np.ndarray,
    out: np.ndarray,
) -> None:
    for n, row in enumerate(rows):
        x, y, z = vectors[n, 0], vectors[n, 1], vectors[n, 2]
        for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            value = x * f32(entries[at, 0]) + y * f32(entries[at, 1]) + z * f32(entries[at, 2])
            out[np.uint32(cells[at])] += scales[row] * value

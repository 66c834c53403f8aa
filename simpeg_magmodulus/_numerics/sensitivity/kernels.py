"""Compiled loops over many cells and stations.

A *table* is a float32 array with a column for each cell: its moment's x, y and z, its centre's x, y
and z, its volume, the squared distance at which the dipole takes over and, unless all cells are
cubes, the three traceless second moments. *Boxes* are the cells as (m, 6) float64 bounds.
"""

import numpy as np

from .cell import (
    Single,
    close_cell,
    dipole,
    dipole_slope,
    f32,
    fast,
    inner,
    quadrupole,
    quadrupole_slope,
)

CHUNK = 512  # cells at a time: their table and results stay in the first-level cache
# Offsets within a row buffer. Unsigned indices spare the loops a test for negative ones.
_Y, _Z, _CLOSE = np.uint64(CHUNK), np.uint64(2 * CHUNK), np.uint64(3 * CHUNK)


@inner
def _fill_row(
    station: np.ndarray,
    table: np.ndarray,
    boxes: np.ndarray,
    cells: np.ndarray,
    along: Single | None,
    start: int,
    row: np.ndarray,
) -> np.uint64:
    """Put one station's kernel for a chunk of cells into `row`, and return how many there are."""
    sx, sy, sz = f32(station[0]), f32(station[1]), f32(station[2])
    first, count = np.uint64(start), np.uint64(min(CHUNK, table.shape[1] - start))
    n_close = f32(0)
    for j in range(count):
        c = first + j
        mx, my, mz = table[0, c], table[1, c], table[2, c]
        x, y, z = sx - table[3, c], sy - table[4, c], sz - table[5, c]
        if along is None:
            kx, ky, kz = dipole(x, y, z, mx, my, mz, table[6, c])
        else:
            kx, ky, kz = dipole_slope(x, y, z, (mx, my, mz), table[6, c], along)
        close = f32(1) if x * x + y * y + z * z < table[7, c] else f32(0)
        row[j], row[j + _Y], row[j + _Z], row[j + _CLOSE] = kx, ky, kz, close
        n_close += close
    if table.shape[0] > 8:
        for j in range(count):
            c = first + j
            m, q = (table[0, c], table[1, c], table[2, c]), (table[8, c], table[9, c], table[10, c])
            x, y, z = sx - table[3, c], sy - table[4, c], sz - table[5, c]
            if along is None:
                kx, ky, kz = quadrupole(x, y, z, m, table[6, c], q)
            else:
                kx, ky, kz = quadrupole_slope(x, y, z, m, table[6, c], q, along)
            row[j] += kx
            row[j + _Y] += ky
            row[j + _Z] += kz
    if n_close:
        for j in range(count):
            if row[j + _CLOSE]:
                c = first + j
                m = table[0, c], table[1, c], table[2, c]
                row[j], row[j + _Y], row[j + _Z] = close_cell(station, boxes[cells[c]], m, along)
    return count


@fast
def forward(
    stations: np.ndarray,
    table: np.ndarray,
    boxes: np.ndarray,
    cells: np.ndarray,
    along: Single | None,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the field of the cells, each times its value, to the (n, 3) array `out`."""
    row = np.empty(4 * CHUNK, f32)
    for start in range(0, len(cells), CHUNK):
        chunk = values[start : start + CHUNK]
        for i in range(len(stations)):
            bx = by = bz = f32(0)
            for j in range(_fill_row(stations[i], table, boxes, cells, along, start, row)):
                bx += chunk[j] * row[j]
                by += chunk[j] * row[j + _Y]
                bz += chunk[j] * row[j + _Z]
            out[i, 0] += bx
            out[i, 1] += by
            out[i, 2] += bz


@fast
def project(
    stations: np.ndarray,
    table: np.ndarray,
    boxes: np.ndarray,
    cells: np.ndarray,
    along: Single | None,
    vectors: np.ndarray,
    groups: np.ndarray,
    squared: bool,
    span: tuple[int, int],
    out: np.ndarray,
) -> None:
    """Add each station's vector dotted with the kernel, or its square, to its group's row."""
    row = np.empty(4 * CHUNK, f32)
    for start in range(span[0], span[1], CHUNK):
        for i in range(len(stations)):
            count = _fill_row(stations[i], table, boxes, cells, along, start, row)
            vx, vy, vz = vectors[i, 0], vectors[i, 1], vectors[i, 2]
            total = out[groups[i], start:]
            for j in range(count):
                value = vx * row[j] + vy * row[j + _Y] + vz * row[j + _Z]
                total[j] += value * value if squared else value


@fast
def by_moment(
    stations: np.ndarray,
    table: np.ndarray,
    boxes: np.ndarray,
    cells: np.ndarray,
    along: Single | None,
    vectors: np.ndarray,
    span: tuple[int, int],
    out: np.ndarray,
) -> None:
    """Add to the (3, m) array `out` what `project` would for a moment along each axis.

    A cell's tensor is symmetric, so that is its field with the station's vector as its moment.
    The table's moments are overwritten.
    """
    row = np.empty(4 * CHUNK, f32)
    for start in range(span[0], span[1], CHUNK):
        for i in range(len(stations)):
            for axis in range(3):
                table[axis, start : start + CHUNK] = vectors[i, axis]
            count = _fill_row(stations[i], table, boxes, cells, along, start, row)
            for axis in range(3):
                source, total = row[axis * CHUNK :], out[axis, start:]
                for j in range(count):
                    total[j] += source[j]


@fast
def matrix(
    stations: np.ndarray,
    table: np.ndarray,
    boxes: np.ndarray,
    cells: np.ndarray,
    along: Single | None,
    out: np.ndarray,
) -> None:
    """Fill the (n, 3, m) array `out` with the kernel."""
    row = np.empty(4 * CHUNK, f32)
    for i in range(len(stations)):
        for start in range(0, len(cells), CHUNK):
            count = _fill_row(stations[i], table, boxes, cells, along, start, row)
            for axis in range(3):
                source, target = row[axis * CHUNK :], out[i, axis, start:]
                for j in range(count):
                    target[j] = source[j]

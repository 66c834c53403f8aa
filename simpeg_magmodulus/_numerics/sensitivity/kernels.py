"""The field of one cell at one station, and compiled loops over many.

Every kernel returns the integral of the paper's eqn30 over a cell. Beyond `FAR` times the cell's
longest side that is a dipole, plus a quadrupole if the cell is not a cube. Nearer, it is a Gauss
rule, and within `NEAR` the closed form for a prism. Each is good to about 5e-4 at its limit.

A *table* is an (8, m) float32 array of cells: centre x, y, z, volume, the squared distance at
which the dipole takes over, and the three traceless second moments. *Boxes* are the same cells as
(m, 6) float64 bounds.
"""

import numpy as np
from choclo.prism import magnetic_field
from numba import njit
from scipy.constants import mu_0

FAR = 4.5
NEAR = 1.8
CHUNK = 512  # cells at a time: their table and results stay in the first-level cache

f32 = np.float32
fast = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
inline = njit(fastmath=True, error_model="numpy", inline="always")


def _gauss_rule() -> np.ndarray:
    """Return 27 points and weights for a unit cube, padded to 32 for the vector units."""
    points, weights = np.polynomial.legendre.leggauss(3)
    rule = np.zeros((4, 32), f32)
    rule[:3, :27] = np.reshape(np.meshgrid(*[points / 2] * 3), (3, 27))
    rule[3, :27] = np.prod(np.meshgrid(*[weights / 2] * 3), axis=0).ravel()
    return rule


_GAUSS = _gauss_rule()
Vector = tuple[float, float, float]


@inline
def dipole(x: f32, y: f32, z: f32, mx: f32, my: f32, mz: f32, volume: f32) -> tuple[f32, f32, f32]:
    """Return eqn30 times a volume, at the offset (x, y, z) from the source."""
    inverse = f32(1) / np.sqrt(x * x + y * y + z * z + f32(1e-6))
    square = inverse * inverse
    along = f32(3) * (mx * x + my * y + mz * z) * square
    scale = volume * square * inverse
    return scale * (along * x - mx), scale * (along * y - my), scale * (along * z - mz)


@njit(cache=True, nogil=True)
def prism(station: np.ndarray, box: np.ndarray, m: np.ndarray) -> Vector:
    """Return the closed-form field of a prism, or zero inside it.

    The field is singular on the prism's edges, so a station on its surface is moved just off it:
    upward if that is enough, else outward.
    """
    x, y, z = station[0], station[1], station[2]
    w, e, s, n, b, t = box[0], box[1], box[2], box[3], box[4], box[5]
    gap = 2e-6  # in units of the finest cell, so that neighbouring cells see the same point
    if w - gap < x < e + gap and s - gap < y < n + gap and b - gap < z < t + gap:
        if z > t - gap:
            z = t + 500 * gap
        elif z < b + gap:
            z = b - 500 * gap
        elif min(x - w, e - x) < gap:
            x += np.sign(2 * x - w - e) * 500 * gap
        elif min(y - s, n - y) < gap:
            y += np.sign(2 * y - s - n) * 500 * gap
        else:
            return 0.0, 0.0, 0.0
    bx, by, bz = magnetic_field(x, y, z, w, e, s, n, b, t, m[0], m[1], m[2])
    scale = 4 * np.pi / mu_0
    return scale * bx, scale * by, scale * bz


@fast
def close_cell(station: np.ndarray, box: np.ndarray, m: np.ndarray) -> Vector:
    """Return the field of a cell at any distance."""
    x = f32(station[0] - (box[0] + box[1]) / 2)
    y = f32(station[1] - (box[2] + box[3]) / 2)
    z = f32(station[2] - (box[4] + box[5]) / 2)
    hx, hy, hz = f32(box[1] - box[0]), f32(box[3] - box[2]), f32(box[5] - box[4])
    if x * x + y * y + z * z < (NEAR * max(hx, hy, hz)) ** 2:
        return prism(station, box, m)
    mx, my, mz = f32(m[0]), f32(m[1]), f32(m[2])
    bx = by = bz = f32(0)
    for k in range(32):
        u, v, w = x - hx * _GAUSS[0, k], y - hy * _GAUSS[1, k], z - hz * _GAUSS[2, k]
        kx, ky, kz = dipole(u, v, w, mx, my, mz, _GAUSS[3, k])
        bx, by, bz = bx + kx, by + ky, bz + kz
    volume = float(hx * hy * hz)
    return volume * float(bx), volume * float(by), volume * float(bz)


@fast
def _add_quadrupoles(
    sx: f32, sy: f32, sz: f32, m: np.ndarray, table: np.ndarray, start: int, row: np.ndarray
) -> None:
    """Add the second-order term of cells that are not cubes."""
    mx, my, mz = f32(m[0]), f32(m[1]), f32(m[2])
    first = np.uint64(start)
    for j in range(np.uint64(min(CHUNK, table.shape[1] - start))):
        c = first + j
        x, y, z = sx - table[0, c], sy - table[1, c], sz - table[2, c]
        inverse = f32(1) / np.sqrt(x * x + y * y + z * z + f32(1e-6))
        x, y, z = x * inverse, y * inverse, z * inverse
        square = inverse * inverse
        scale = table[3, c] * square * inverse * square
        qx, qy, qz = table[5, c], table[6, c], table[7, c]
        form = f32(15) * (qx * x * x + qy * y * y + qz * z * z)
        along = mx * x + my * y + mz * z
        radial = f32(7) * form * along - f32(30) * (qx * mx * x + qy * my * y + qz * mz * z)
        along *= f32(30)
        row[j] += scale * ((f32(6) * qx - form) * mx + (radial - along * qx) * x)
        row[j + _Y] += scale * ((f32(6) * qy - form) * my + (radial - along * qy) * y)
        row[j + _Z] += scale * ((f32(6) * qz - form) * mz + (radial - along * qz) * z)


# Offsets within a row buffer. Unsigned indices spare the loops a test for negative ones.
_Y, _Z, _CLOSE = np.uint64(CHUNK), np.uint64(2 * CHUNK), np.uint64(3 * CHUNK)


@inline
def _fill_row(
    station: np.ndarray,
    m: np.ndarray,
    table: np.ndarray,
    boxes: np.ndarray,
    cells: np.ndarray,
    start: int,
    row: np.ndarray,
) -> np.uint64:
    """Put one station's kernel for a chunk of cells into `row`, and return how many there are."""
    sx, sy, sz = f32(station[0]), f32(station[1]), f32(station[2])
    mx, my, mz = f32(m[0]), f32(m[1]), f32(m[2])
    first, count = np.uint64(start), np.uint64(min(CHUNK, table.shape[1] - start))
    n_close = f32(0)
    for j in range(count):
        c = first + j
        x, y, z = sx - table[0, c], sy - table[1, c], sz - table[2, c]
        row[j], row[j + _Y], row[j + _Z] = dipole(x, y, z, mx, my, mz, table[3, c])
        close = f32(1) if x * x + y * y + z * z < table[4, c] else f32(0)
        row[j + _CLOSE] = close
        n_close += close
    if table.shape[0] > 5:
        _add_quadrupoles(sx, sy, sz, m, table, start, row)
    if n_close:
        for j in range(count):
            if row[j + _CLOSE]:
                row[j], row[j + _Y], row[j + _Z] = close_cell(station, boxes[cells[first + j]], m)
    return count


@fast
def forward(
    stations: np.ndarray,
    m: np.ndarray,
    table: np.ndarray,
    boxes: np.ndarray,
    cells: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the field of the cells, each times its value, to the (n, 3) array `out`."""
    row = np.empty(4 * CHUNK, f32)
    for start in range(0, len(cells), CHUNK):
        chunk = values[start : start + CHUNK]
        for i in range(len(stations)):
            bx = by = bz = f32(0)
            for j in range(_fill_row(stations[i], m, table, boxes, cells, start, row)):
                bx += chunk[j] * row[j]
                by += chunk[j] * row[j + _Y]
                bz += chunk[j] * row[j + _Z]
            out[i, 0] += bx
            out[i, 1] += by
            out[i, 2] += bz


@fast
def project(
    stations: np.ndarray,
    m: np.ndarray,
    table: np.ndarray,
    boxes: np.ndarray,
    cells: np.ndarray,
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
            count = _fill_row(stations[i], m, table, boxes, cells, start, row)
            vx, vy, vz = vectors[i, 0], vectors[i, 1], vectors[i, 2]
            total = out[groups[i], start:]
            for j in range(count):
                value = vx * row[j] + vy * row[j + _Y] + vz * row[j + _Z]
                total[j] += value * value if squared else value


@fast
def matrix(
    stations: np.ndarray,
    m: np.ndarray,
    table: np.ndarray,
    boxes: np.ndarray,
    cells: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill the (n, 3, m) array `out` with the kernel."""
    row = np.empty(4 * CHUNK, f32)
    for i in range(len(stations)):
        for start in range(0, len(cells), CHUNK):
            count = _fill_row(stations[i], m, table, boxes, cells, start, row)
            for axis in range(3):
                source, target = row[axis * CHUNK :], out[i, axis, start:]
                for j in range(count):
                    target[j] = source[j]

"""The field of one cell at one station, or that field's derivative along a direction.

Every kernel returns the integral of the kernel (Eq. 2) over a cell. Beyond `FAR` times the cell's
longest side that is a dipole, plus a quadrupole if the cell is not a cube. Nearer, it is a Gauss
rule, and within `NEAR` the closed form for a prism. Each is good to about 5e-4 at its limit.

`along` is None for the field. Numba then drops the derivative's branches before it compiles.
"""

from typing import Any

import numpy as np
from numba import njit

FAR = 4.5
FAR_SLOPE = 6.0  # a derivative's error falls off as fast as the field's, from higher up
NEAR = 1.8
# In units of the finest cell. A station within the gap of a cell's surface is on it, and is moved
# off by the lift: the same for every cell, so that the singularities of shared edges cancel.
_GAP, _LIFT = 2e-6, 1e-3
_STEP = 1e-6  # of the prism's central difference: under the gap, so that it stays outside

f32 = np.float32
# Each function is merged into the machine code of those that call it. A call would be bound to
# whichever copy was loaded first, and copies round differently: a first run would not repeat.
_MERGED: dict[str, Any] = {"fastmath": True, "forceinline": True, "no_cfunc_wrapper": True}
fast = njit(cache=True, nogil=True, error_model="numpy", **_MERGED)
# For what only compiled code calls: without the wrapper for Python it compiles sooner.
_UNWRAPPED: dict[str, Any] = _MERGED | {"no_cpython_wrapper": True}
inner = njit(error_model="numpy", **_UNWRAPPED)
inline = njit(fastmath=True, error_model="numpy", inline="always")

Vector = tuple[float, float, float]
Single = tuple[f32, f32, f32]


def _gauss_rule() -> np.ndarray:
    """Return 27 points and weights for a unit cube, padded to 32 for the vector units."""
    points, weights = np.polynomial.legendre.leggauss(3)
    rule = np.zeros((4, 32), f32)
    rule[:3, :27] = np.reshape(np.meshgrid(*[points / 2] * 3), (3, 27))
    rule[3, :27] = np.prod(np.meshgrid(*[weights / 2] * 3), axis=0).ravel()
    return rule


_GAUSS = _gauss_rule()


@inline
def dipole(x: f32, y: f32, z: f32, mx: f32, my: f32, mz: f32, volume: f32) -> Single:
    """Return Eq. 2 times a volume, at the offset (x, y, z) from the source."""
    inverse = f32(1) / np.sqrt(x * x + y * y + z * z + f32(1e-6))
    square = inverse * inverse
    along = f32(3) * (mx * x + my * y + mz * z) * square
    scale = volume * square * inverse
    return scale * (along * x - mx), scale * (along * y - my), scale * (along * z - mz)


@inline
def dipole_slope(x: f32, y: f32, z: f32, m: Single, volume: f32, e: Single) -> Single:
    """Return the derivative of `dipole` along `e`."""
    inverse = f32(1) / np.sqrt(x * x + y * y + z * z + f32(1e-6))
    x, y, z, square = x * inverse, y * inverse, z * inverse, inverse * inverse
    mr, er = m[0] * x + m[1] * y + m[2] * z, e[0] * x + e[1] * y + e[2] * z
    radial = m[0] * e[0] + m[1] * e[1] + m[2] * e[2] - f32(5) * mr * er
    scale = f32(3) * volume * square * square
    return (
        scale * (er * m[0] + mr * e[0] + radial * x),
        scale * (er * m[1] + mr * e[1] + radial * y),
        scale * (er * m[2] + mr * e[2] + radial * z),
    )


@inline
def quadrupole(x: f32, y: f32, z: f32, m: Single, volume: f32, q: Single) -> Single:
    """Return the second-order term of a cell with the traceless second moments `q`."""
    inverse = f32(1) / np.sqrt(x * x + y * y + z * z + f32(1e-6))
    x, y, z, square = x * inverse, y * inverse, z * inverse, inverse * inverse
    (mx, my, mz), (qx, qy, qz) = m, q
    scale = volume * square * inverse * square
    form = f32(15) * (qx * x * x + qy * y * y + qz * z * z)
    mr = mx * x + my * y + mz * z
    radial = f32(7) * form * mr - f32(30) * (qx * mx * x + qy * my * y + qz * mz * z)
    mr *= f32(30)
    return (
        scale * ((f32(6) * qx - form) * mx + (radial - mr * qx) * x),
        scale * ((f32(6) * qy - form) * my + (radial - mr * qy) * y),
        scale * ((f32(6) * qz - form) * mz + (radial - mr * qz) * z),
    )


@inline
def quadrupole_slope(
    x: f32, y: f32, z: f32, m: Single, volume: f32, q: Single, e: Single
) -> Single:
    """Return the derivative of `quadrupole` along `e`."""
    inverse = f32(1) / np.sqrt(x * x + y * y + z * z + f32(1e-6))
    x, y, z, square = x * inverse, y * inverse, z * inverse, inverse * inverse
    (mx, my, mz), (qx, qy, qz), (ex, ey, ez) = m, q, e
    mr, er, me = mx * x + my * y + mz * z, ex * x + ey * y + ez * z, mx * ex + my * ey + mz * ez
    rqr, mqr = qx * x * x + qy * y * y + qz * z * z, qx * mx * x + qy * my * y + qz * mz * z
    eqr, mqe = qx * ex * x + qy * ey * y + qz * ez * z, qx * mx * ex + qy * my * ey + qz * mz * ez
    half, seven = f32(3.5) * rqr, f32(7)
    of_m, of_e = half * er - eqr, half * mr - mqr
    of_r = half * (me - f32(9) * mr * er) + seven * (mqr * er + eqr * mr) - mqe
    of_qr, scale = seven * mr * er - me, f32(30) * volume * square * square * square
    return (
        scale * (of_m * mx + of_e * ex + of_r * x + qx * (of_qr * x - er * mx - mr * ex)),
        scale * (of_m * my + of_e * ey + of_r * y + qy * (of_qr * y - er * my - mr * ey)),
        scale * (of_m * mz + of_e * ez + of_r * z + qz * (of_qr * z - er * mz - mr * ez)),
    )


@inner
def _prism(x: float, y: float, z: float, half: Vector, m: Vector) -> Vector:
    """Return the closed-form field at (x, y, z) outside a prism that is centred on the origin.

    The station is mirrored into the positive octant, where no logarithm's argument vanishes.
    """
    xx = yy = 0.0
    xy = xz = yz = 1.0
    for corner in range(8):
        a, b, c = 1.0 - 2 * (corner & 1), 1.0 - (corner & 2), 1.0 - (corner & 4) / 2
        u, v, w = abs(x) + a * half[0], abs(y) + b * half[1], abs(z) + c * half[2]
        r, sign = np.sqrt(u * u + v * v + w * w), a * b * c
        xx -= sign * np.arctan(v * w / (u * r if u else 1e-100))
        yy -= sign * np.arctan(u * w / (v * r if v else 1e-100))
        if sign > 0:
            xy, xz, yz = xy * (r + w), xz * (r + v), yz * (r + u)
        else:
            xy, xz, yz = xy / (r + w), xz / (r + v), yz / (r + u)
    xy = np.log(xy) * (1.0 if x * y > 0 else -1.0)
    xz = np.log(xz) * (1.0 if x * z > 0 else -1.0)
    yz = np.log(yz) * (1.0 if y * z > 0 else -1.0)
    return (
        xx * m[0] + xy * m[1] + xz * m[2],
        xy * m[0] + yy * m[1] + yz * m[2],
        xz * m[0] + yz * m[1] - (xx + yy) * m[2],
    )


@inner
def close_cell(station: np.ndarray, box: np.ndarray, m: Single, along: Single | None) -> Vector:
    """Return the kernel of a cell at any distance, or zero inside it.

    The field is singular on a prism's edges, so a station on its surface is moved just off it:
    upward if that is enough, else outward.
    """
    a, b, c = (box[1] - box[0]) / 2, (box[3] - box[2]) / 2, (box[5] - box[4]) / 2
    x, y, z = station[0] - box[0] - a, station[1] - box[2] - b, station[2] - box[4] - c
    if x * x + y * y + z * z >= 4 * NEAR * NEAR * max(a * a, b * b, c * c):
        bx = by = bz = f32(0)
        for k in range(32):
            u = f32(x) - f32(2 * a) * _GAUSS[0, k]
            v = f32(y) - f32(2 * b) * _GAUSS[1, k]
            w = f32(z) - f32(2 * c) * _GAUSS[2, k]
            if along is None:
                kx, ky, kz = dipole(u, v, w, m[0], m[1], m[2], _GAUSS[3, k])
            else:
                kx, ky, kz = dipole_slope(u, v, w, m, _GAUSS[3, k], along)
            bx, by, bz = bx + kx, by + ky, bz + kz
        volume = 8 * a * b * c
        return volume * bx, volume * by, volume * bz  # type: ignore[return-value]
    if abs(x) < a + _GAP and abs(y) < b + _GAP and abs(z) < c + _GAP:
        if abs(z) > c - _GAP:
            z += _LIFT * z / c
        elif abs(x) > a - _GAP:
            x += _LIFT * x / a
        elif abs(y) > b - _GAP:
            y += _LIFT * y / b
        else:
            return 0.0, 0.0, 0.0
    half, moment = (a, b, c), (np.float64(m[0]), np.float64(m[1]), np.float64(m[2]))
    if along is None:
        return _prism(x, y, z, half, moment)
    step = _STEP / np.sqrt(along[0] * along[0] + along[1] * along[1] + along[2] * along[2])
    dx, dy, dz = step * along[0], step * along[1], step * along[2]
    ahead = _prism(x + dx, y + dy, z + dz, half, moment)
    behind = _prism(x - dx, y - dy, z - dz, half, moment)
    step *= 2
    return (
        (ahead[0] - behind[0]) / step,
        (ahead[1] - behind[1]) / step,
        (ahead[2] - behind[2]) / step,
    )

"""The geometry of a piece: a rounded horizontal section, drawn down along a curve.

A piece is the image of the cube of (u, v, w) from -1 to 1. At the height w, its section is scaled
by s = (1 - w²)^profile exp(taper w). Along the strike it reaches to length s u, and across it to
width s (1 - u²)^plan v. Exponents of 1/2 make an ellipsoid, and of 0 a box. The section is bent
in plan, and its middle drifts with depth. All of that is shear, which keeps the volume.
"""

import math
from typing import NamedTuple

import numpy as np

from ..sensitivity.cell import Vector, fast, inner

# A piece is an array with these entries, in this order, which is that of the stored format.
# Lengths are halves, in metres. Drift, curve, bend and twist are offsets at its ends, in metres.
X, Y, Z, LENGTH, WIDTH, HEIGHT, COS, SIN = range(8)
DRIFT_X, DRIFT_Y, CURVE_X, CURVE_Y, BEND, TWIST, TAPER, PLAN, PROFILE, VOLUME = range(8, 18)
# What it is made of: its magnetization times μ₀ in nT, SI, g/cc, and 1 unless it is host rock.
M_X, M_Y, M_Z, SUSCEPTIBILITY, DENSITY, IS_TARGET = range(18, 24)
N_ENTRIES = 24


class Ground(NamedTuple):
    """Where rock may be: below a surface, in some cells. The outermost stand for all beyond."""

    corner: np.ndarray
    spacing: np.ndarray
    mask: np.ndarray
    #: The elevation of the ground over each column of `mask`.
    surface: np.ndarray


def make_ground(edges: list[np.ndarray], surface: np.ndarray, mask: np.ndarray | None) -> Ground:
    """Return the ground of even cells. With no `mask`, it goes on beside and below them."""
    spacing = np.array([edge[1] - edge[0] for edge in edges], float)
    corner = np.array([edge[0] for edge in edges]) - spacing
    cells = np.ones((1, 1, 1), bool) if mask is None else np.ascontiguousarray(np.pad(mask, 1))
    return Ground(corner, spacing, cells, np.ascontiguousarray(np.pad(surface, 1, "edge"), float))


@inner
def _index(at: float, count: int) -> int:
    return int(min(max(at, 0.0), count - 1.0))


@fast
def elevation(ground: Ground, x: float, y: float) -> float:
    """Return the elevation of the ground, interpolated between the columns."""
    tops = ground.surface
    a = (x - ground.corner[0]) / ground.spacing[0] - 0.5
    b = (y - ground.corner[1]) / ground.spacing[1] - 0.5
    i, j = _index(a, tops.shape[0] - 1), _index(b, tops.shape[1] - 1)
    a, b = min(max(a - i, 0.0), 1.0), min(max(b - j, 0.0), 1.0)
    south = (1 - a) * tops[i, j] + a * tops[i + 1, j]
    return (1 - b) * south + b * ((1 - a) * tops[i, j + 1] + a * tops[i + 1, j + 1])


@inner
def is_allowed(ground: Ground, x: float, y: float, z: float) -> bool:
    """Return whether a point is in one of the cells, be it above the surface or below."""
    corner, spacing, mask = ground.corner, ground.spacing, ground.mask
    i = _index((x - corner[0]) / spacing[0], mask.shape[0])
    j = _index((y - corner[1]) / spacing[1], mask.shape[1])
    k = _index((z - corner[2]) / spacing[2], mask.shape[2])
    return mask[i, j, k]


@inner
def is_rock(ground: Ground, x: float, y: float, z: float) -> bool:
    """Return whether a point is where a body may be."""
    return is_allowed(ground, x, y, z) & (z <= elevation(ground, x, y))


@inner
def _integral(exponent: float, rate: float) -> float:
    """Return the integral of (1 - t²)^exponent exp(rate t) from -1 to 1, by its series."""
    total = term = 1.0
    for k in range(1, 9):
        term *= rate * rate / (2 * k * (2 * exponent + 2 * k + 1))
        total += term
    return total * math.sqrt(math.pi) * math.gamma(exponent + 1) / math.gamma(exponent + 1.5)


@inner
def unit_volume(piece: np.ndarray) -> float:
    """Return a piece's volume over the product of its length, width and height."""
    return 2 * _integral(piece[PLAN], 0.0) * _integral(2 * piece[PROFILE], 2 * piece[TAPER])


@inner
def section_scale(piece: np.ndarray, w: float) -> float:
    """Return the scale of the section at a height from -1 to 1."""
    return math.exp(piece[PROFILE] * math.log(1 - w * w + 1e-12) + piece[TAPER] * w)


@inner
def _middle(piece: np.ndarray, w: float) -> tuple[float, float]:
    bow = w * w - 0.25
    return (
        piece[X] + piece[DRIFT_X] * w + piece[CURVE_X] * bow,
        piece[Y] + piece[DRIFT_Y] * w + piece[CURVE_Y] * bow,
    )


@inner
def _bending(piece: np.ndarray, along: float) -> float:
    t = along / piece[LENGTH]
    return piece[BEND] * (t * t - 0.25) + piece[TWIST] * t * (t * t - 0.5)


@inner
def place(piece: np.ndarray, along: float, across: float, w: float) -> Vector:
    """Return the point that lies so many metres from the middle of the section at `w`."""
    x, y = _middle(piece, w)
    across += _bending(piece, along)
    return (
        x + along * piece[COS] - across * piece[SIN],
        y + along * piece[SIN] + across * piece[COS],
        piece[Z] + piece[HEIGHT] * w,
    )


@inner
def depth_inside(piece: np.ndarray, x: float, y: float, z: float) -> float:
    """Return the level-set function: about how many metres inside the piece a point is."""
    w = min(max((z - piece[Z]) / piece[HEIGHT], -1.0), 1.0)
    east, north = _middle(piece, w)
    along = (x - east) * piece[COS] + (y - north) * piece[SIN]
    across = (y - north) * piece[COS] - (x - east) * piece[SIN]
    scale = section_scale(piece, w)
    u = min(max(along / (scale * piece[LENGTH]), -1.0), 1.0)
    across -= _bending(piece, u * scale * piece[LENGTH])
    a = scale * piece[LENGTH] - abs(along)
    b = scale * piece[WIDTH] * (1 - u * u + 1e-12) ** piece[PLAN] - abs(across)
    lean = (piece[DRIFT_Y] * piece[COS] - piece[DRIFT_X] * piece[SIN]) / piece[HEIGHT]
    b, c = b / math.sqrt(1 + lean * lean), piece[HEIGHT] - abs(z - piece[Z])
    if min(a, b, c) > 0:
        return min(a, b, c)
    return -math.sqrt(min(a, 0.0) ** 2 + min(b, 0.0) ** 2 + min(c, 0.0) ** 2)


@fast
def reach(piece: np.ndarray) -> tuple[float, float]:
    """Return how far a piece reaches from its centre, along its strike and across it, at most."""
    cos, sin, scale = piece[COS], piece[SIN], 0.0
    for k in range(9):
        scale = max(scale, 1.05 * section_scale(piece, math.copysign(k / 8.2, piece[TAPER])))
    along = abs(piece[DRIFT_X] * cos + piece[DRIFT_Y] * sin) + scale * piece[LENGTH]
    across = abs(piece[DRIFT_Y] * cos - piece[DRIFT_X] * sin) + scale * piece[WIDTH]
    along += 0.75 * abs(piece[CURVE_X] * cos + piece[CURVE_Y] * sin)
    across += 0.75 * abs(piece[CURVE_Y] * cos - piece[CURVE_X] * sin)
    across += abs(piece[BEND]) * max(scale * scale - 0.25, 0.25)
    return along, across + abs(piece[TWIST]) * scale * max(scale * scale - 0.5, 0.5)


@inner
def shared_part(piece: np.ndarray, other: np.ndarray) -> float:
    """Return the share of a piece's volume that is in another, from 40 evenly spread points.

    Each point has a width, so that the share changes smoothly and a polish can follow it.
    """
    shared = total = 0.0
    blur = min(piece[WIDTH], piece[HEIGHT], other[WIDTH], other[HEIGHT]) / 2
    for k in range(40):
        w, u, v = (k + 0.5) / 20 - 1, 2 * (0.7549 * k % 1) - 1, 2 * ((0.5698 * k + 0.3) % 1) - 1
        scale, half = section_scale(piece, w), (1 - u * u + 1e-3) ** piece[PLAN]
        x, y, z = place(piece, scale * piece[LENGTH] * u, scale * piece[WIDTH] * half * v, w)
        inside = min(max(0.5 + depth_inside(other, x, y, z) / blur, 0.0), 1.0)
        total += scale * scale * half
        shared += scale * scale * half * inside
    return shared / total


@inner
def may_touch(piece: np.ndarray, other: np.ndarray) -> bool:
    """Return False if two pieces are plainly apart."""
    if abs(piece[Z] - other[Z]) > piece[HEIGHT] + other[HEIGHT]:
        return False
    (a, b), (c, d) = reach(piece), reach(other)
    apart = math.hypot(piece[X] - other[X], piece[Y] - other[Y])
    return apart < math.hypot(a, b) + math.hypot(c, d)


def axes(piece: np.ndarray) -> np.ndarray:
    """Return rows that lead from a piece's centre to its end, its side and its top."""
    cos, sin = piece[COS], piece[SIN]
    return np.array(
        [
            [piece[LENGTH] * cos, piece[LENGTH] * sin, 0],
            [-piece[WIDTH] * sin, piece[WIDTH] * cos, 0],
            piece[[DRIFT_X, DRIFT_Y, HEIGHT]],
        ]
    )

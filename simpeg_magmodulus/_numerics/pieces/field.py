"""The field of a piece: Gauss's rule of dipoles, finer for the sensors that are near it."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from ..sensitivity.cell import f32, fast, inner
from .geometry import (
    BEND,
    COS,
    CURVE_X,
    CURVE_Y,
    DENSITY,
    DRIFT_X,
    DRIFT_Y,
    HEIGHT,
    LENGTH,
    M_X,
    M_Y,
    M_Z,
    PLAN,
    PROFILE,
    SIN,
    TAPER,
    TWIST,
    VOLUME,
    WIDTH,
    Ground,
    X,
    Y,
    Z,
    elevation,
    is_allowed,
    place,
    reach,
    section_scale,
)

BLOCK = 32  # sensors that share a rule, and the vector units
_MOST_POINTS, _MOST_DIPOLES = 48, 3000  # along one axis, and in a piece
_EXPONENTS = np.linspace(0, 1.4, 8)
_DIGITS = 2.9, 3.8  # for fields and for gradients: a rule's error falls as exp(-2 × this)
_SMOOTH_DIGITS = 4.2  # at least, in plan, if the fields must be smooth
_RUNG = math.log(1.7)  # one rule serves distances within this ratio
_GRAVITY = 6.6743e-3  # mGal m² for each m³ of 1 g/cc


@cache
def _gauss_tables() -> np.ndarray:
    """Return nodes and weights for the weight (1 - t²)^exponent, by kind, count and exponent.

    A piece's sections shrink abruptly at its top, where the sensors see most. So the second kind
    is Gauss's rule in the root of the depth below that top.
    """
    tables = np.zeros((2, _MOST_POINTS + 1, len(_EXPONENTS), 2, _MOST_POINTS))
    for n in range(1, _MOST_POINTS + 1):
        for k, exponent in enumerate(_EXPONENTS):
            nodes, weights = special.roots_jacobi(n, exponent, exponent)
            tables[0, n, k, :, :n] = nodes, weights / weights.sum()
            nodes, weights = special.roots_jacobi(n, 2 * exponent + 1, exponent)
            weights *= (3 - nodes) ** exponent
            tables[1, n, k, :, :n] = 1 - (1 - nodes) ** 2 / 2, weights / weights.sum()
    return tables


class Sensors(NamedTuple):
    """Points in compact blocks, at which fields are computed.

    Attributes
    ----------
    places : (n_blocks, 3, BLOCK) numpy.ndarray of float32
        Their coordinates, from an origin nearby.
    boxes : (n_blocks, 4) numpy.ndarray
        The middle of each block in plan, its radius, and its lowest elevation.
    gravity : (n_blocks,) numpy.ndarray of bool
        Whether a block measures the upward attraction in mGal, as its third component.
    nearest : float
        No rule is made for a distance under this.
    digits : float
        How fine the rules are.
    smooth : bool
        Whether pieces have more layers, closer near their tops, and finer rules in plan, at three
        times the cost. A chain steps over a rule's ripples, but a polish would follow them.
    """

    places: np.ndarray
    boxes: np.ndarray
    gravity: np.ndarray
    nearest: float
    digits: float
    smooth: bool
    tables: np.ndarray


def make_sensors(
    points: np.ndarray, gravity: np.ndarray, nearest: float, gradients: bool, smooth: bool = False
) -> tuple[Sensors, np.ndarray]:
    """Return sensors at (n, k, 3) points, and the (n, k) place of each among them.

    The k points of a row stay in one block, so that their differences are smooth. k is 1 or 2.
    """
    size = BLOCK // points.shape[1]

    def halves(rows: np.ndarray) -> list[np.ndarray]:
        if len(rows) <= size:
            return [rows] if len(rows) else []
        at = points[rows, 0]
        rows = rows[np.argsort(at[:, np.ptp(at, axis=0).argmax()], kind="stable")]
        cut = size * -(-len(rows) // (2 * size))
        return halves(rows[:cut]) + halves(rows[cut:])

    blocks = halves(np.flatnonzero(~gravity)) + halves(np.flatnonzero(gravity))
    slots = np.zeros(points.shape[:2], int)
    for number, rows in enumerate(blocks):
        slots[rows] = BLOCK * number + np.arange(slots[rows].size).reshape(len(rows), -1)
    places = np.reshape([points[np.resize(rows, size)] for rows in blocks], (-1, BLOCK, 3))
    middles = (places.min(axis=1) + places.max(axis=1))[:, :2] / 2
    radii = np.linalg.norm(places[:, :, :2] - middles[:, None], axis=2).max(axis=1)
    sensors = Sensors(
        np.ascontiguousarray(places.transpose(0, 2, 1), f32),
        np.column_stack([middles, radii, places[:, :, 2].min(axis=1)]),
        np.array([gravity[rows[0]] for rows in blocks], bool),
        float(nearest),
        _DIGITS[gradients],
        smooth,
        _gauss_tables(),
    )
    return sensors, slots


@inner
def _count(digits: float, convergence: float) -> int:
    return int(min(digits / convergence + 1.3, _MOST_POINTS))


@inner
def _node(tables: np.ndarray, n: int, exponent: float, i: int) -> tuple[float, float]:
    at = exponent / _EXPONENTS[1]
    k = min(int(at), len(_EXPONENTS) - 2)
    t = at - k
    return (
        (1 - t) * tables[n, k, 0, i] + t * tables[n, k + 1, 0, i],
        (1 - t) * tables[n, k, 1, i] + t * tables[n, k + 1, 1, i],
    )


@inner
def _dipoles(
    piece: np.ndarray,
    like: np.ndarray,
    ground: Ground,
    sensors: Sensors,
    distance: float,
    above: float,
    out: np.ndarray,
) -> int:
    """Fill rows of x, y, z and volume, and return how many; or -1 if they are too many.

    The sensors are `distance` from the piece, and at least `above` its top if that is positive.
    """
    run = math.hypot(like[DRIFT_X], like[DRIFT_Y]) + math.hypot(like[CURVE_X], like[CURVE_Y])
    run += (sensors.smooth + abs(like[TAPER]) / 2) * like[LENGTH]  # its ends draw in too
    layers = _count(sensors.digits, math.acosh(1 + distance / math.hypot(like[HEIGHT], run)))
    layers = min(layers + sensors.smooth, _MOST_POINTS)
    length = math.hypot(like[LENGTH], 1.5 * (abs(like[BEND]) + abs(like[TWIST])))
    digits = max(sensors.digits, _SMOOTH_DIGITS * sensors.smooth)
    n, total, tables, heights = 0, 0.0, sensors.tables[0], sensors.tables[int(sensors.smooth)]
    for k in range(layers):
        w = _node(heights, layers, 2 * like[PROFILE], k)[0]
        down = like[HEIGHT] * (1 - w) * (above > 0)
        away = math.sqrt(distance**2 + down * (down + 2 * above)) / section_scale(like, w)
        n_u, n_v = (
            _count(digits, math.asinh(away / length)),
            _count(digits, math.asinh(away / like[WIDTH])),
        )
        if n + n_u * n_v > len(out):
            return -1
        w, layer = _node(heights, layers, 2 * piece[PROFILE], k)
        layer, scale = layer * math.exp(2 * piece[TAPER] * w), section_scale(piece, w)
        total += layer
        thickness = 2 * piece[HEIGHT] * min(1 - abs(w), math.sqrt(1 - w * w) * 1.5 / layers)
        for i in range(n_u):
            u, row = _node(tables, n_u, piece[PLAN], i)
            half = scale * piece[WIDTH] * (1 - u * u) ** piece[PLAN]
            for j in range(n_v):
                x, y, z = place(piece, scale * piece[LENGTH] * u, half * tables[n_v, 0, 0, j], w)
                buried = min(0.5 + (elevation(ground, x, y) - z) / thickness, 1.0)
                z -= (1 - buried) * thickness / 2
                if buried > 0 and is_allowed(ground, x, y, z):
                    out[n, 0], out[n, 1], out[n, 2] = x, y, z
                    out[n, 3] = buried * layer * row * tables[n_v, 0, 1, j]
                    n += 1
    for i in range(n):
        out[i, 3] *= piece[VOLUME] / total
    return n


@inner
def _magnetic(
    dipoles: np.ndarray, n: int, piece: np.ndarray, places: np.ndarray, b: int, out: np.ndarray
) -> None:
    """Put the field of dipoles (Eq. 2) into one block."""
    unit = 1 / (4 * math.pi)
    mx, my, mz = f32(unit * piece[M_X]), f32(unit * piece[M_Y]), f32(unit * piece[M_Z])
    for i in range(n):
        px, py, pz, volume = dipoles[i, 0], dipoles[i, 1], dipoles[i, 2], dipoles[i, 3]
        for j in range(places.shape[2]):
            x, y, z = places[b, 0, j] - px, places[b, 1, j] - py, places[b, 2, j] - pz
            square = f32(1) / (x * x + y * y + z * z + f32(1e-6))
            scale = volume * square * np.sqrt(square)
            along = f32(3) * (mx * x + my * y + mz * z) * square
            out[b, 0, j] += scale * (along * x - mx)
            out[b, 1, j] += scale * (along * y - my)
            out[b, 2, j] += scale * (along * z - mz)


@inner
def _attraction(
    dipoles: np.ndarray, n: int, piece: np.ndarray, places: np.ndarray, b: int, out: np.ndarray
) -> None:
    """Put the upward attraction of point masses into one block."""
    for i in range(n):
        px, py, pz = dipoles[i, 0], dipoles[i, 1], dipoles[i, 2]
        mass = f32(_GRAVITY * piece[DENSITY] * dipoles[i, 3])
        for j in range(places.shape[2]):
            x, y, z = places[b, 0, j] - px, places[b, 1, j] - py, places[b, 2, j] - pz
            square = f32(1) / (x * x + y * y + z * z + f32(1e-6))
            out[b, 2, j] -= mass * z * square * np.sqrt(square)


@fast
def piece_field(
    piece: np.ndarray, like: np.ndarray, ground: Ground, sensors: Sensors, out: np.ndarray
) -> None:
    """Put a piece's field into `out`, which is laid out as the sensors' places are.

    The rules are those that suit the piece `like`, so that nearby pieces have smooth differences.
    """
    boxes, top = sensors.boxes, like[Z] + like[HEIGHT]
    along, across = reach(like)
    rungs, above = np.empty(len(boxes), np.int64), 1e30
    for b in range(len(boxes)):
        x, y, gap = boxes[b, 0] - like[X], boxes[b, 1] - like[Y], boxes[b, 3] - top
        u = max(abs(x * like[COS] + y * like[SIN]) - along, 0.0)
        v = max(abs(y * like[COS] - x * like[SIN]) - across, 0.0)
        square = max(math.sqrt(u * u + v * v) - boxes[b, 2], 0.0) ** 2 + max(gap, 0.0) ** 2
        rung = int(math.log(max(square / sensors.nearest**2, 1.0)) / (2 * _RUNG))
        rungs[b] = 2 * min(rung, 20) + (gap > 0)
        above = min(above, gap) if gap > 0 else above
    out.ravel()[:] = 0
    dipoles = np.empty((_MOST_DIPOLES, 4), f32)
    for rung in range(42):
        n, distance = -1, sensors.nearest * math.exp(_RUNG * (rung // 2 + 0.3))
        for b in range(len(boxes)):
            if rungs[b] != rung:
                continue
            while n < 0:
                gap = min(above, distance) * (rung % 2)
                n = _dipoles(piece, like, ground, sensors, distance, gap, dipoles)
                distance *= 1.3
            if sensors.gravity[b]:
                _attraction(dipoles, n, piece, sensors.places, b, out)
            else:
                _magnetic(dipoles, n, piece, sensors.places, b, out)


def field_at(
    pieces: np.ndarray, ground: Ground, points: np.ndarray, step: float, gradients: bool
) -> np.ndarray:
    """Return the pieces' bx, by and bz at points; and bxx, bxy, bxz, byy, byz and bzz if asked."""

    def field(offsets: np.ndarray) -> np.ndarray:
        at, magnetic = points[:, None] + offsets, np.zeros(len(points), bool)
        sensors, slots = make_sensors(at, magnetic, 5 * step, gradients, smooth=True)
        total, part = np.zeros(sensors.places.shape), np.zeros_like(sensors.places)
        for piece in pieces:
            piece_field(piece, piece, ground, sensors, part)
            total += part
        return total.transpose(0, 2, 1).reshape(-1, 3)[slots]

    parts = [field(np.zeros((1, 3)))[:, 0]]
    for k in range(3 * gradients):
        ends = field(np.outer([step, -step], np.eye(3)[k]))
        parts.append((ends[:, 0, k:] - ends[:, 1, k:]) / (2 * step))
    return np.hstack(parts)

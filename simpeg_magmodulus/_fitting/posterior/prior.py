"""The prior: how many pieces there are, and what each is like. It knows nothing of the data.

Each piece has coordinates that are independent and standard normal, which `make_piece` turns into
a shape and a rock. Only the sign of one depends on the others: long pieces are more often host.
Their number is Poisson, up to `MOST_PIECES`. Targets pay for shared volume.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._numerics.pieces import geometry as g
from ..._numerics.pieces.geometry import Ground, elevation, may_touch, shared_part, unit_volume
from ..._numerics.sensitivity.cell import Vector, fast, inner

# A piece's coordinates. Those in pairs are vectors in plan, so that no direction is favoured.
EAST, NORTH, DEPTH, SIZE, LONG, _, TALL, DRIFT, _, CURVE, _, BEND, _ = range(13)
TWIST, TAPER, PLAN, PROFILE, STRENGTH, HOST, REMANENCE = range(13, 20)  # which takes four
N_COORDINATES = 23
# The coordinates that all the pieces share: one remanence, and the regional field under a modulus.
REGIONAL, N_SHARED = 4, 39
# A row of `Prior.rocks`: SI, g/cc, a direction, and 1 if a remanence is added to that.
ROCK_ENTRIES = 6

MOST_PIECES, MEAN_COUNT = 40, 4.0
# Medians as shares of the survey's width, and standard deviations of their logarithms. Above its
# median the radius has a lighter tail: rock that fills much of a survey is basement, not a target.
TOP, RADIUS = (1 / 25, 0.9), (1 / 18, 0.7)
_TALLNESS = 0.6  # standard deviation of the logarithm of height over width
_LONG = 0.3, 0.3  # log(length / width) has these factors of its pair's length, and of its square
_LEAN = 0.55  # the drift for each metre of depth is this times the sinh of its coordinate
_CURVE, _BEND, _TWIST, _TAPER = 0.25, 0.3, 0.12, 0.3  # standard deviations, over a half length
_BOXIEST = 0.7  # the sections' exponents lie between 0 and this
_WEAKEST_TARGET, _HOST_RANGE = 8.0, 1.0  # host rock is this much weaker, times exp(this × |normal|)
# Beds and basement run far, and targets seldom do. The log odds of host rock are the square of the
# half length over this share of the survey's width, less the second number. But dykes run far too,
# so beyond the third that square grows only as its logarithm.
_HOST_LENGTH, _HOST_TAIL = (0.125, 0.8), 3.0
_KOENIGSBERGER = 1.3  # standard deviation of the logarithm of remanence over induction
_CROWDING = 12.0  # the logarithm of the odds against a target that lies wholly in another


class Prior(NamedTuple):
    """The scales of the prior, and the rocks.

    Attributes
    ----------
    box : (2, 2) numpy.ndarray
        The corners of the area in which the pieces' centres lie.
    width : float
        The survey's width in metres, which scales their depth and size.
    rate : float
        The mean of their Poisson number.
    spread : float
        The standard deviation of the logarithm of a target's susceptibility.
    strength : float
        That of the Earth's field, in nT.
    marks : (n, 4) numpy.ndarray
        Easting, northing, elevation (infinite if there is none) and rock of each mark.
    unmarked : int
        The rock of the pieces that no mark claims, or -1 if each goes to the nearest mark.
    one_direction : bool
        Whether the remanence is the shared one, not each piece's own.
    hosts : float
        A factor on the odds of host rock, which is under 1 in quiet ground.
    """

    ground: Ground
    box: np.ndarray
    width: float
    rate: float
    spread: float
    strength: float
    rocks: np.ndarray
    marks: np.ndarray
    unmarked: int
    one_direction: bool
    demagnetization: bool
    hosts: float = 1.0


@inner
def log_density(at: np.ndarray) -> float:
    """Return the log density of independent standard normal coordinates."""
    total = 0.0
    for value in at:
        total -= (value * value + math.log(2 * math.pi)) / 2
    return total


@inner
def _radius(at: np.ndarray) -> float:
    """Return the radius of a ball of the rock given with a piece's moment, over the width."""
    return RADIUS[0] * math.exp(RADIUS[1] * min(at[SIZE], math.asinh(abs(at[SIZE]))))


@fast
def log_class(prior: Prior, at: np.ndarray) -> float:
    """Return the logarithm of twice the chance that a piece of this shape has its class."""
    long = math.hypot(at[LONG], at[LONG + 1])
    length = _radius(at) * math.exp(
        long * (_LONG[0] + _LONG[1] * long) / 2 - _TALLNESS / 3 * at[TALL]
    )
    odds = _HOST_TAIL * math.log1p((length / _HOST_LENGTH[0]) ** 2 / _HOST_TAIL)
    odds += math.log(prior.hosts) - _HOST_LENGTH[1]
    odds = odds if at[HOST] >= 0 else -odds
    return math.log(2) + min(odds, 0.0) - math.log1p(math.exp(-abs(odds)))


@fast
def crowding(piece: np.ndarray, other: np.ndarray) -> float:
    """Return the log odds against two targets sharing as much volume as they do."""
    if not (piece[g.IS_TARGET] and other[g.IS_TARGET] and may_touch(piece, other)):
        return 0.0
    return _CROWDING * max(shared_part(piece, other), shared_part(other, piece))


@fast
def make_piece(prior: Prior, at: np.ndarray, shared: np.ndarray, piece: np.ndarray) -> None:
    """Turn coordinates into a piece."""
    piece[g.X] = prior.box[0, 0] + (prior.box[1, 0] - prior.box[0, 0]) * _uniform(at[EAST])
    piece[g.Y] = prior.box[0, 1] + (prior.box[1, 1] - prior.box[0, 1]) * _uniform(at[NORTH])
    depth = prior.width * TOP[0] * math.exp(TOP[1] * at[DEPTH])
    radius = prior.width * _radius(at)
    height = radius * math.exp(2 / 3 * _TALLNESS * at[TALL])
    surface = elevation(prior.ground, piece[g.X], piece[g.Y])
    ratio = math.exp(prior.spread * at[STRENGTH])
    piece[g.IS_TARGET] = at[HOST] < 0
    if at[HOST] >= 0:
        ratio *= math.exp(-_HOST_RANGE * at[HOST]) / _WEAKEST_TARGET
    _size(at, radius, height, ratio, piece)
    # A piece swells about its centre as far as there is room, and never through the ground.
    rise = (piece[g.HEIGHT] - height) / depth
    top = depth * (1 - rise if rise < 0 else 0.1 + 0.9 * math.exp(-rise / 0.9))
    piece[g.Z] = surface - top - piece[g.HEIGHT]
    rock = prior.rocks[_rock_of(prior, piece, surface - depth, depth + radius)]
    piece[g.SUSCEPTIBILITY], piece[g.DENSITY] = ratio * rock[0], rock[1] * piece[g.IS_TARGET]
    _magnetize(prior, rock, shared if prior.one_direction else at[REMANENCE:], piece)


@inner
def _uniform(normal: float) -> float:
    return (1 + math.erf(normal / math.sqrt(2))) / 2


@inner
def _size(at: np.ndarray, radius: float, height: float, ratio: float, piece: np.ndarray) -> None:
    """Shape a piece whose rock is `ratio` times as magnetic as one of this radius and height.

    It is confocal with that one, and has its moment. Two such ellipsoids have the very same field
    (Maclaurin's theorem), so the data see little of a change of susceptibility or of class.
    """
    length = math.hypot(at[LONG], at[LONG + 1]) + 1e-12
    stretch, area = length * (_LONG[0] + _LONG[1] * length), radius**3 / height
    mean, half = area * math.cosh(stretch), area * math.sinh(stretch) / length
    lean = math.hypot(at[DRIFT], at[DRIFT + 1]) + 1e-12
    lean = _LEAN * math.sinh(lean) / lean
    sx, sy, zz = lean * at[DRIFT], lean * at[DRIFT + 1], height**2
    xx, yy, xy = mean + half * at[LONG], mean - half * at[LONG], half * at[LONG + 1]
    # The ellipsoid's matrix is [[section + zz s sᵀ, zz s], [zz sᵀ, zz]]. Add λ to its diagonal.
    trace = 2 * mean + zz * (1 + sx * sx + sy * sy)
    minors = area**2 + zz * (2 * mean + sx * sx * yy + sy * sy * xx - 2 * sx * sy * xy)
    excess = radius**6 * (1 / ratio**2 - 1)
    added = max(min(excess / minors, abs(excess) ** (1 / 3)), 0.0)
    for _ in range(30):
        step = (((added + trace) * added + minors) * added - excess) / (
            (3 * added + 2 * trace) * added + minors
        )
        added -= step
        if abs(step) <= 1e-10 * abs(added):
            break
    kept = zz / (zz + added)
    xx, yy, xy = (
        xx + kept * added * sx * sx,
        yy + kept * added * sy * sy,
        xy + kept * added * sx * sy,
    )
    height, strike = math.sqrt(zz + added), math.atan2(2 * xy, xx - yy) / 2
    length = math.sqrt((xx + yy) / 2 + added + math.hypot((xx - yy) / 2, xy))
    cos, sin = math.cos(strike), math.sin(strike)
    piece[g.PLAN], piece[g.PROFILE] = (
        _BOXIEST * _uniform(at[PLAN]),
        _BOXIEST * _uniform(at[PROFILE]),
    )
    piece[g.TAPER], piece[g.VOLUME] = _TAPER * at[TAPER], 4 * math.pi / 3 * radius**3 / ratio
    piece[g.LENGTH] = length * math.sqrt(4 * math.pi / 3 / unit_volume(piece))
    piece[g.WIDTH] = piece[g.LENGTH] * radius**3 / (ratio * height * length**2)
    piece[g.HEIGHT], piece[g.COS], piece[g.SIN] = height, cos, sin
    piece[g.DRIFT_X], piece[g.DRIFT_Y] = kept * sx * height, kept * sy * height
    curve = _CURVE * kept * height
    piece[g.CURVE_X], piece[g.CURVE_Y] = curve * at[CURVE], curve * at[CURVE + 1]
    slender = piece[g.LENGTH] - piece[g.WIDTH]  # a round section has no strike to bend
    piece[g.BEND] = _BEND * slender * (at[BEND + 1] * cos - at[BEND] * sin)
    piece[g.TWIST] = _TWIST * slender * at[TWIST]


@inner
def _rock_of(prior: Prior, piece: np.ndarray, top: float, reach: float) -> int:
    """Return the rock of the nearest mark within `reach` of a piece, or else the unmarked one."""
    marks, rock = prior.marks, float(prior.unmarked)
    least = reach + piece[g.LENGTH] + 1e300 * (prior.unmarked < 0)
    for k in range(len(marks)):
        x, y, z = marks[k, 0] - piece[g.X], marks[k, 1] - piece[g.Y], marks[k, 2]
        z = max(z - top, top - 2 * piece[g.HEIGHT] - z, 0.0) * (z < 1e300)
        distance = math.sqrt(x * x + y * y + z * z)
        if distance < least:
            rock, least = marks[k, 3], distance
    return int(rock)


@inner
def _magnetize(prior: Prior, rock: np.ndarray, remanence: np.ndarray, piece: np.ndarray) -> None:
    ratio = rock[5] * math.exp(_KOENIGSBERGER * remanence[3]) / math.sqrt(3)
    x, y = rock[2] + ratio * remanence[0], rock[3] + ratio * remanence[1]
    z = rock[4] + ratio * remanence[2]
    size = piece[g.SUSCEPTIBILITY] * prior.strength / math.sqrt(x * x + y * y + z * z)
    if prior.demagnetization:
        x, y, z = _demagnetized(piece, x, y, z)
    piece[g.M_X], piece[g.M_Y], piece[g.M_Z] = size * x, size * y, size * z


@inner
def _cofactors(m: np.ndarray, added: float, out: np.ndarray) -> float:
    """Fill in the cofactors of a symmetric 3 × 3 matrix plus a diagonal; return its determinant."""
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        out[i, i] = (m[j, j] + added) * (m[k, k] + added) - m[j, k] ** 2
        out[j, k] = out[k, j] = m[i, j] * m[i, k] - (m[i, i] + added) * m[j, k]
    return (m[0, 0] + added) * out[0, 0] + m[0, 1] * out[0, 1] + m[0, 2] * out[0, 2]


@inner
def _demagnetized(piece: np.ndarray, x: float, y: float, z: float) -> Vector:
    """Return (1 + χN)⁻¹ times a vector, where N is the tensor of the piece's own ellipsoid."""
    work = np.zeros((3, 3, 3))
    shape, tensor, cofactors = work[0], work[1], work[2]
    size = math.sqrt(unit_volume(piece) * 3 / (4 * math.pi))
    for axis in (
        (size * piece[g.LENGTH] * piece[g.COS], size * piece[g.LENGTH] * piece[g.SIN], 0.0),
        (-size * piece[g.WIDTH] * piece[g.SIN], size * piece[g.WIDTH] * piece[g.COS], 0.0),
        (piece[g.DRIFT_X], piece[g.DRIFT_Y], piece[g.HEIGHT]),
    ):
        for i in range(9):
            shape[i // 3, i % 3] += axis[i // 3] * axis[i % 3]
    # N is in proportion to the integral of (shape + s)⁻¹ / √det(shape + s), and its trace is 1.
    for k in range(-14, 8):
        s = piece[g.VOLUME] ** (2 / 3) * math.exp(k)
        share = s * _cofactors(shape, s, cofactors) ** -1.5
        for i in range(9):
            tensor[i // 3, i % 3] += share * cofactors[i // 3, i % 3]
    one = (tensor[0, 0] + tensor[1, 1] + tensor[2, 2]) / piece[g.SUSCEPTIBILITY]
    scale = one / _cofactors(tensor, one, cofactors)
    return (
        scale * (cofactors[0, 0] * x + cofactors[0, 1] * y + cofactors[0, 2] * z),
        scale * (cofactors[1, 0] * x + cofactors[1, 1] * y + cofactors[1, 2] * z),
        scale * (cofactors[2, 0] * x + cofactors[2, 1] * y + cofactors[2, 2] * z),
    )


def make_pieces(prior: Prior, rows: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """Return the piece of each row of coordinates."""
    pieces = np.zeros((len(rows), g.N_ENTRIES))
    for row, piece in zip(rows, pieces, strict=True):
        make_piece(prior, row, shared, piece)
    return pieces


def draw(prior: Prior, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and the shared coordinates of one draw from the prior, by rejection."""
    while True:
        rows = rng.standard_normal((rng.poisson(prior.rate), N_COORDINATES))
        shared = rng.standard_normal(N_SHARED)
        for row in rows:
            row[HOST] *= 1 if 2 * rng.random() < math.exp(log_class(prior, row)) else -1
        price = sum(crowding(*pair) for pair in combinations(make_pieces(prior, rows, shared), 2))
        if len(rows) <= MOST_PIECES and price <= rng.exponential():
            return rows, shared


def place_balls(
    prior: Prior, rows: np.ndarray, plan: np.ndarray, depths: np.ndarray, radii: np.ndarray
) -> None:
    """Set the place and size in rows of coordinates, given the depths of balls' centres."""
    shares = (plan - prior.box[0]) / (prior.box[1] - prior.box[0])
    rows[:, :DEPTH] = special.ndtri(np.clip(shares, 0.003, 0.997))
    tops = np.maximum(depths - radii, depths / 20)
    rows[:, DEPTH] = np.log(tops / (prior.width * TOP[0])) / TOP[1]
    sizes = np.log(radii / (prior.width * RADIUS[0])) / RADIUS[1]
    rows[:, SIZE] = np.maximum(sizes, np.sinh(sizes))


def coordinates_of(prior: Prior, centre: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Return the coordinates of the target that is an ellipsoid of these second moments."""
    matrix, at = 5 * moments, np.zeros(N_COORDINATES)
    height, lean = math.sqrt(matrix[2, 2]), matrix[:2, 2] / matrix[2, 2]
    section = matrix[:2, :2] - height**2 * np.outer(lean, lean)
    radius, (narrow, wide) = np.linalg.det(matrix) ** (1 / 6), np.linalg.eigvalsh(section)
    depth = max(elevation(prior.ground, *centre[:2]) - centre[2] - height, 0) + radius
    place_balls(prior, at[None], centre[None, :2], np.array([depth]), np.array([radius]))
    at[TALL] = 1.5 * math.log(height / radius) / _TALLNESS
    lengths = np.linspace(0, 5, 100)
    length = np.interp(
        math.log(wide / narrow) / 2, lengths * (_LONG[0] + _LONG[1] * lengths), lengths
    )
    towards = np.array([section[0, 0] - section[1, 1], 2 * section[0, 1]])
    at[LONG : LONG + 2] = length * towards / (np.linalg.norm(towards) or 1)
    slope = float(np.linalg.norm(lean))
    at[DRIFT : DRIFT + 2] = math.asinh(slope / _LEAN) * lean / (slope or 1)
    at[[PLAN, PROFILE, HOST]] = *[special.ndtri(0.5 / _BOXIEST)] * 2, -0.5
    return at

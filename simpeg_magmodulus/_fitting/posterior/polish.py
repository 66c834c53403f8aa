"""The nearest peak of the log posterior, by Levenberg and Marquardt, and Laplace's evidence."""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics.sensitivity.cell import fast
from .likelihood import precisions
from .prior import DEPTH, HOST, N_COORDINATES, N_SHARED, REGIONAL, REMANENCE, STRENGTH
from .state import Model, Point, Slots, build, filled, log_posterior, log_shape, residual_of

# Of a prior standard deviation, for derivatives by differences: in plan, and otherwise. Fields have
# single precision, so smaller nudges would let rounding steer what the data hardly see.
_NUDGES = 4e-3, 4e-2
_LONGEST = 1.0  # step in any coordinate
#: Gains in the log posterior that are not worth another step: of a trial, and of an answer.
ROUGH, FINE = 0.3, 0.02


class Peak(NamedTuple):
    """A state, its log posterior, and the curvature of that in the coordinates that were free."""

    point: Point
    score: float
    curvature: np.ndarray

    @property
    def evidence(self) -> float:
        """The logarithm of the posterior's integral over those coordinates."""
        width = len(self.curvature) * math.log(2 * math.pi) - np.linalg.slogdet(self.curvature)[1]
        return self.score + float(width) / 2


def polish(model: Model, point: Point, free: list[int], steps: int, least: float = ROUGH) -> Peak:
    """Climb in the coordinates of the pieces `free`. The number -1 stands for the shared ones."""
    (slots, used), count = filled(model, point, len(point.rows) + 1), len(point.rows)
    shared, damping = point.shared, 1.0
    pairs = np.array([(k, i) for k in free for i in range(N_SHARED if k < 0 else N_COORDINATES)])
    pairs = pairs.reshape(-1, 2).astype(np.int64)
    score, gain, moving = (
        log_posterior(model, slots, used, shared),
        np.inf,
        _moving(model, point, pairs),
    )
    while True:
        values = np.r_[slots.rows[:count].ravel(), shared]
        places = np.where(pairs[:, 0] < 0, count, pairs[:, 0]) * N_COORDINATES + pairs[:, 1]
        residual, slopes, pulls = _differences(model, slots, count, shared, pairs[moving])
        weighted, curvature = slopes * precisions(residual), np.eye(len(pairs))
        curvature[np.ix_(moving, moving)] += weighted @ slopes.T
        if steps == 0 or gain < least:
            return Peak(Point(slots.rows[:count].copy(), shared), score, curvature)
        places, hessian = places[moving], curvature[np.ix_(moving, moving)]
        slope, steps, gain = weighted @ residual + values[places] - pulls, steps - 1, 0.0
        for _ in range(6):
            step, trial = (
                np.linalg.solve(hessian + damping * np.eye(len(slope)), slope),
                values.copy(),
            )
            trial[places] -= step / max(np.abs(step).max(initial=0) / _LONGEST, 1)
            hosts = np.s_[HOST : count * N_COORDINATES : N_COORDINATES]
            trial[hosts] = np.copysign(trial[hosts], values[hosts])
            found = _try(model, slots, count, trial, np.array(free, np.int64))
            if found > score:
                score, gain, shared = found, found - score, trial[-N_SHARED:]
                damping /= 4
                break
            damping *= 6
        else:
            _try(model, slots, count, values, np.array(free, np.int64))


def _moving(model: Model, point: Point, pairs: np.ndarray) -> np.ndarray:
    """Return which coordinates the data can depend on."""
    prior, (piece, i) = model.prior, pairs.T
    turning, hosts = prior.rocks[:, 5].any(), np.r_[point.rows[:, HOST] >= 0, False]
    own = (i != STRENGTH) | (prior.spread > 0)
    own &= ((i != HOST) | hosts[piece]) & ((i < REMANENCE) | (turning and not prior.one_direction))
    shared = np.where(i < REGIONAL, prior.one_direction, len(model.likelihood.regional) > 0)
    return np.where(piece < 0, shared, own)


@fast
def _try(model: Model, slots: Slots, count: int, values: np.ndarray, free: np.ndarray) -> float:
    """Put all the coordinates into the slots, and return the log posterior."""
    shared = values[-N_SHARED:]
    for k in range(count):
        changed = False
        for j in free:
            changed |= j == k or (j < 0 and model.prior.one_direction)
        if changed:
            for i in range(N_COORDINATES):
                slots.rows[k, i] = values[k * N_COORDINATES + i]
            build(model, slots, k, shared, k)
    return log_posterior(model, slots, np.arange(count), shared)


@fast
def _differences(
    model: Model, slots: Slots, count: int, shared: np.ndarray, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the whitened residual, its derivatives, and those of `log_shape`.

    There is one for each pair of a piece and a coordinate.
    """
    pulls, level = np.empty(len(pairs)), log_shape(model, slots, np.arange(count))
    residual = residual_of(model, slots, np.arange(count), shared)
    slopes = np.empty((len(pairs), len(residual)))
    for n in range(len(pairs)):
        piece, coordinate, used, nudged = pairs[n, 0], pairs[n, 1], np.arange(count), shared.copy()
        size = _NUDGES[0] if piece >= 0 and coordinate < DEPTH else _NUDGES[1]
        if piece < 0:
            nudged[coordinate] += size
        for k in range(count):
            if k == piece or (piece < 0 and coordinate < REGIONAL):
                used[k] = count + k
                for i in range(N_COORDINATES):
                    nudge = size * (k == piece and i == coordinate)
                    slots.rows[count + k, i] = slots.rows[k, i] + nudge
                build(model, slots, count + k, nudged, k)
        pulls[n] = (log_shape(model, slots, used) - level) / size
        moved = residual_of(model, slots, used, nudged)
        for i in range(len(moved)):
            slopes[n, i] = (moved[i] - residual[i]) / size
    return residual, slopes, pulls

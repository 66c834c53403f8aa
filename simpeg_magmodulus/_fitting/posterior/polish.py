"""The nearest peak of the log posterior, by Levenberg and Marquardt, and Laplace's evidence."""

import math
from typing import NamedTuple

import numpy as np

from .likelihood import precisions
from .prior import DEPTH, HOST, N_COORDINATES, N_SHARED, REGIONAL, REMANENCE, STRENGTH
from .state import Model, Point, Slots, build, filled, log_posterior, residual_of
from .trials import Trials

# Of a prior standard deviation, for derivatives by differences: in plan, and otherwise. Fields have
# single precision, so smaller nudges would let rounding steer what the data hardly see.
_NUDGES = 4e-3, 4e-2
_LONGEST = 1.0  # step in any coordinate
_FARTHEST = 8.0  # a hopeless piece would stretch itself away beyond this, until its field overflows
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
    """Climb in the coordinates of the pieces `free`. The number -1 stands for the shared ones.

    It must come last.
    """
    (slots, used), count = filled(model, point), len(point.rows)
    trials = Trials(model)
    shared, damping = point.shared, 1.0
    pairs = np.array([(k, i) for k in free for i in range(N_SHARED if k < 0 else N_COORDINATES)])
    pairs = pairs.reshape(-1, 2).astype(np.int64)
    score, gain, moving = (
        log_posterior(model, slots, used, shared),
        np.inf,
        _moving(model, point, pairs),
    )
    while True:
        values = np.r_[slots.rows.ravel(), shared]
        places = np.where(pairs[:, 0] < 0, count, pairs[:, 0]) * N_COORDINATES + pairs[:, 1]
        residual = residual_of(model, slots, used, shared)
        slopes, pulls = _differences(trials, slots, shared, pairs[moving])
        roots, curvature = np.sqrt(precisions(residual)), np.eye(len(pairs))
        slopes *= roots
        curvature[np.ix_(moving, moving)] += slopes @ slopes.T
        if steps == 0 or gain < least:
            return Peak(Point(slots.rows.copy(), shared), score, curvature)
        places, hessian = places[moving], curvature[np.ix_(moving, moving)]
        slope, steps, gain = slopes @ (roots * residual) + values[places] - pulls, steps - 1, 0.0
        for _ in range(6):
            step, trial = (
                np.linalg.solve(hessian + damping * np.eye(len(slope)), slope),
                values.copy(),
            )
            trial[places] -= step / max(np.abs(step).max(initial=0) / _LONGEST, 1)
            trial = np.clip(trial, np.minimum(values, -_FARTHEST), np.maximum(values, _FARTHEST))
            hosts = np.s_[HOST : count * N_COORDINATES : N_COORDINATES]
            trial[hosts] = np.copysign(trial[hosts], values[hosts])
            found = _try(model, slots, trial, free)
            if found > score:
                score, gain, shared = found, found - score, trial[-N_SHARED:]
                damping /= 4
                break
            damping *= 6
        else:
            _try(model, slots, values, free)


def _moving(model: Model, point: Point, pairs: np.ndarray) -> np.ndarray:
    """Return which coordinates the data can depend on."""
    prior, (piece, i) = model.prior, pairs.T
    turning, hosts = prior.rocks[:, 5].any(), np.r_[point.rows[:, HOST] >= 0, False]
    own = (i != STRENGTH) | (prior.spread > 0)
    own &= ((i != HOST) | hosts[piece]) & ((i < REMANENCE) | (turning and not prior.one_direction))
    shared = np.where(i < REGIONAL, prior.one_direction, len(model.likelihood.regional) > 0)
    return np.where(piece < 0, shared, own)


def _try(model: Model, slots: Slots, values: np.ndarray, free: list[int]) -> float:
    """Put all the coordinates into the slots, and return the log posterior."""
    shared, used = values[-N_SHARED:], np.arange(len(slots.rows))
    slots.rows[:] = values[:-N_SHARED].reshape(slots.rows.shape)
    for k in used.tolist():
        if k in free or (-1 in free and model.prior.one_direction):
            build(model, slots, k, shared, k)
    return log_posterior(model, slots, used, shared)


def _differences(
    trials: Trials, slots: Slots, shared: np.ndarray, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the slopes of the whitened residual, and of the prior's part that is not Gaussian.

    There is one for each pair of a piece and a coordinate. Those of the shared ones come last.
    """
    (pieces, own), common = pairs[pairs[:, 0] >= 0].T, pairs[pairs[:, 0] < 0, 1]
    sizes = np.r_[np.where(own < DEPTH, *_NUDGES), np.full(len(common), _NUDGES[1])]
    rows = slots.rows[pieces] + sizes[: len(own), None] * np.eye(N_COORDINATES)[own]
    residuals, priors = trials.of_pieces(slots, shared, pieces.copy(), rows)
    if len(common):
        more = trials.of_shared(slots, shared, shared + _NUDGES[1] * np.eye(N_SHARED)[common])
        residuals, priors = np.vstack([residuals, more.residuals]), np.r_[priors, more.priors]
    residuals /= sizes[:, None]
    return residuals, priors / sizes

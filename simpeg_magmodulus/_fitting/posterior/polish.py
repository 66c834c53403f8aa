"""The nearest peak of the log posterior, by Levenberg and Marquardt, and Laplace's evidence."""

import math
from typing import NamedTuple

import numpy as np

from .likelihood import log_likelihood, precisions
from .prior import DEPTH, HOST, N_COORDINATES, N_SHARED, REGIONAL, REMANENCE, STRENGTH
from .state import Model, Point, Slots, build, filled, log_prior, residual_of
from .trials import Trials

# Of a prior standard deviation, for derivatives by differences: in plan, and otherwise. Fields have
# single precision, so smaller nudges would let rounding steer what the data hardly see.
_NUDGES = 4e-3, 4e-2
_LONGEST = 1.0  # step in any coordinate
_FARTHEST = 8.0  # a hopeless piece would stretch itself away beyond this, until its field overflows
_BEND = 0.5  # of a step's length, at most
_DAMPING = 10.0, 1.0  # at first and at least, in the prior's curvature
_STIFFENING = (0, 0.25, 0.75), (6, 1, 0.4)  # its factor, by the share of the hoped gain that came
_LOOKS = 4  # along a step, at most
_HOPE = 3.0  # a climb may yet gain this many times its last step's gain, or the next one's promise
#: Gains in the log posterior that are not worth another step: of a trial, and of an answer.
ROUGH, FINE = 0.2, 0.02


class Peak(NamedTuple):
    """A state, its log posterior, and minus the derivatives of that in the free coordinates."""

    point: Point
    score: float
    slope: np.ndarray
    curvature: np.ndarray

    @property
    def evidence(self) -> float:
        """The logarithm of the posterior's integral over those coordinates."""
        width = len(self.curvature) * math.log(2 * math.pi) - np.linalg.slogdet(self.curvature)[1]
        return self.score + float(width) / 2


def polish(
    model: Model,
    point: Point,
    free: list[int],
    steps: int,
    least: float = ROUGH,
    floor: float = -np.inf,
) -> Peak:
    """Climb in the coordinates of the pieces `free`. The number -1 stands for the shared ones.

    It must come last. The climb is given up once its evidence has no hope of reaching `floor`.
    Each step is a continuous function of the last, so that nearly the same data give nearly the
    same peak: a poor step is shortened, not refused, and the last ones fade out.
    """
    at, trials = _Position(model, point, free), Trials(model)
    damping, before, moving = _DAMPING[0], -np.inf, np.ix_(at.moving, at.moving)
    while True:
        residual, curvature = at.residual, np.eye(len(at.pairs))
        slopes, pulls = _differences(trials, at.slots, at.shared, at.pairs[at.moving])
        slopes *= (roots := np.sqrt(precisions(residual)))
        curvature[moving] += slopes @ slopes.T
        slope, hessian = slopes @ (roots * residual) + at.values - pulls, curvature[moving]
        every = np.zeros(len(at.pairs))
        every[at.moving] = slope
        peak = Peak(Point(at.slots.rows.copy(), at.shared), at.score, every, curvature)
        if steps == 0 or not len(slopes):
            return peak
        inverse = np.linalg.inv(hessian + damping * np.eye(len(slope)))
        step = -inverse @ slope
        pace = min(-step @ slope / least - 1, 1)
        hope = _HOPE * max(slope @ np.linalg.solve(hessian, slope), peak.score - before, 1)
        if pace <= 0 or peak.evidence + hope < floor:
            return peak
        step *= pace / max(np.abs(step).max() / _LONGEST, 1)
        hoped = 1e-12 - step @ (slope + hessian @ step / 2)
        # The valleys are narrow and curved, so the path bends by what a straight one misses.
        at.look(step)
        bend = -inverse @ (slopes @ (roots * (at.residual - residual) - step @ slopes))
        bend /= max(np.linalg.norm(bend) / (_BEND * np.linalg.norm(step) + 1e-12), 1)
        share, success = _shortened(at, step, bend, peak.score, hoped)
        at.move(share * step + share**2 * bend)
        damping *= np.interp(share * min(success, 1), *_STIFFENING)
        damping = max(damping, _DAMPING[1])
        steps, before = steps - 1, peak.score


def _shortened(
    at: "_Position", step: np.ndarray, bend: np.ndarray, score: float, hoped: float
) -> tuple[float, float]:
    """Return the share of a step to take, and the share of its hoped gain that came.

    A further look counts the more, the worse the last one was, so neither has a cliff.
    """
    share, success, weight = 1.0, 0.0, 1.0
    for _ in range(_LOOKS):
        found = (at.look(share * step + share**2 * bend) - score) / (share * hoped)
        share /= np.clip(1.5 - found, 1, 4) ** weight
        success += weight * (max(found, 0) - success)
        weight *= np.clip(-found, 0, 1)
        if not weight > 0:
            break
    return share, success


class _Position:
    """A state, some of whose coordinates move. Its residual and score are those last looked at."""

    def __init__(self, model: Model, point: Point, free: list[int]) -> None:
        self._model, (self.slots, self._used) = model, filled(model, point)
        sizes = [N_SHARED if k < 0 else N_COORDINATES for k in free]
        pairs = [(k, i) for k, size in zip(free, sizes, strict=True) for i in range(size)]
        self.pairs = np.array(pairs, np.int64).reshape(-1, 2)
        self.moving = _moving(model, point, self.pairs)
        pieces, own = self.pairs[self.moving].T
        self._places = np.where(pieces < 0, len(point.rows), pieces) * N_COORDINATES + own
        self._classes = (pieces >= 0) & (own == HOST)
        turned = -1 in free and model.prior.one_direction
        self._changed = [k for k in range(len(point.rows)) if turned or k in free]
        self._all, self._likes = np.r_[point.rows.ravel(), point.shared], self.slots.pieces.copy()
        self.shared = point.shared
        self._score()

    @property
    def values(self) -> np.ndarray:
        """The coordinates that move."""
        return self._all[self._places]

    def look(self, step: np.ndarray) -> float:
        """Return the log posterior a step away, by the present quadrature, which has no cliffs."""
        self._put(step, self._likes)
        return self.score

    def move(self, step: np.ndarray) -> None:
        """Take a step, and the quadrature that suits its end."""
        self._all, self._likes = self._put(step, self.slots.pieces), self.slots.pieces.copy()

    def _put(self, step: np.ndarray, likes: np.ndarray) -> np.ndarray:
        old, values = self.values, self._all.copy()
        new = np.clip(old + step, np.minimum(old, -_FARTHEST), np.maximum(old, _FARTHEST))
        values[self._places] = np.where(self._classes, np.abs(new), new)
        self.slots.rows[:] = values[:-N_SHARED].reshape(self.slots.rows.shape)
        self.shared = values[-N_SHARED:]
        for k in self._changed:
            build(self._model, self.slots, k, self.shared, likes[k])
        self._score()
        return values

    def _score(self) -> None:
        state = self._model, self.slots, self._used, self.shared
        self.residual = residual_of(*state)
        self.score = log_prior(*state) + log_likelihood(self._model.likelihood, self.residual)


def _moving(model: Model, point: Point, pairs: np.ndarray) -> np.ndarray:
    """Return which coordinates the data can depend on."""
    prior, (piece, i) = model.prior, pairs.T
    turning, hosts = prior.rocks[:, 5].any(), np.r_[point.rows[:, HOST] >= 0, False]
    own = (i != STRENGTH) | (prior.spread > 0)
    own &= ((i != HOST) | hosts[piece]) & ((i < REMANENCE) | (turning and not prior.one_direction))
    shared = np.where(i < REGIONAL, prior.one_direction, len(model.likelihood.regional) > 0)
    return np.where(piece < 0, shared, own)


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

"""Long jumps: births, splits, joins, recastings, flips and deaths, each polished first.

They are judged by Laplace's evidence, which is not exact. So no state of theirs is ever a draw.
A chain's warm-up takes them at random, and `invert` takes those that gain.
"""

import math

import numpy as np
from scipy import special

from ..._numerics.pieces import geometry as g
from . import prior as p
from .newborn import best_ball, best_dyke
from .observations import Observations
from .polish import ROUGH, Peak, polish
from .state import Model, Point, filled, total_field

_STEPS = 12  # of each polish
_SKETCHED = -6.0  # the least gain of a jump whose pieces are worth proposing again
_NEAR = 0.7  # of their depths and widths: pieces that are nearer share one anomaly


def learn(
    model: Model,
    observations: Observations,
    point: Point,
    before: list[np.ndarray] | None,
    draws: bool = False,
) -> tuple[Model, list[np.ndarray]]:
    """Return the model under the background that suits a state, and that one's variances."""
    slots, used = filled(model, point)
    field = total_field(model, slots, used, point.shared)
    likelihood, hosts, variances = observations.learn(
        field, slots.fields.sum(axis=0), before, draws
    )
    return Model(model.prior._replace(hosts=hosts), likelihood), variances


class Climb:
    """A state that jumps between the peaks of one model.

    Attributes
    ----------
    needed : float or None
        The gain in the log evidence that a jump needs. None takes each with the evidence's odds.
    sketches : list
        The coordinates and the curvature of every piece that was polished, kept or not.
    """

    def __init__(
        self, model: Model, point: Point, places: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.model, self.point, self._places, self.rng = model, point, places, rng
        self.needed: float | None = None
        self.sketches: list[tuple[np.ndarray, np.ndarray]] = []

    def settle(self, steps: int, least: float = ROUGH) -> None:
        """Polish each piece in turn, and the shared coordinates."""
        for k in range(-1, len(self.point.rows)):
            self.point = polish(self.model, self.point, [k], steps, least).point

    def birth(self) -> bool:
        """Try a piece where a ball would explain most, and return whether it stayed."""
        row = best_ball(self.model, self.point, self._places, self.rng)
        row[p.HOST] = self.rng.standard_normal() - 0.7
        return self.add(row)

    def intrude(self) -> bool:
        """Try a dyke where one would explain most. A ball on a dyke explains too little."""
        return self.add(best_dyke(self.model, self.point, self._places, self.rng))

    def add(self, row: np.ndarray) -> bool:
        """Try one more piece."""
        near = self._touching(row)
        return self._jump(near, [*self.point.rows[near], row])

    def death(self, k: int) -> bool:
        """Try without a piece."""
        near = self._touching(self.point.rows[k], k)
        return self._jump([k, *near], list(self.point.rows[near]))

    def recast(self, k: int) -> bool:
        """Try another shape and class in a piece's place."""
        row = 0.6 * self.rng.standard_normal(p.N_COORDINATES)
        kept = [p.EAST, p.NORTH, p.DEPTH, p.SIZE, *range(p.REMANENCE, p.N_COORDINATES)]
        row[kept], row[p.HOST] = self.point.rows[k, kept], row[p.HOST] - 0.3
        return self._jump([k], [row])

    def flip(self, k: int) -> bool:
        """Try a piece in the other class, and there near its own rock."""
        row = self.point.rows[k].copy()
        row[p.HOST] = -math.copysign(0.2 * self.rng.standard_normal(), row[p.HOST])
        return self._jump([k], [row])

    def split(self, k: int) -> bool:
        """Try a piece as two halves, parted mostly along its greatest extent."""
        row, piece = self.point.rows[k], self._pieces()[k]
        axes, halves = g.axes(piece), []
        cut = self.rng.standard_normal(3) @ axes @ axes.T
        shift = cut / np.linalg.norm(cut) @ axes
        moments = axes.T @ axes / 5 - 0.16 * np.outer(shift, shift)
        moments *= (piece[g.VOLUME] * 3 / (8 * math.pi) / np.linalg.det(5 * moments) ** 0.5) ** (
            2 / 3
        )
        for side in -0.45, 0.45:
            half = p.coordinates_of(self.model.prior, piece[: g.Z + 1] + side * shift, moments)
            half[p.REMANENCE :] = row[p.REMANENCE :]
            size = min(row[p.SIZE], math.asinh(abs(row[p.SIZE]))) - math.log(2) / 3 / p.RADIUS[1]
            half[p.SIZE] = max(size, math.sinh(size))
            halves.append(half)
        return self._jump([k], halves)

    def lengthen(self, k: int) -> bool:
        """Try a long piece with twice its length. Polishing moves an end only a little way."""
        row, piece = self.point.rows[k].copy(), self._pieces()[k]
        if piece[g.LENGTH] < 3 * piece[g.WIDTH]:
            return False
        axes = g.axes(piece) * [[2], [piece[g.SUSCEPTIBILITY] / self.model.prior.rocks[0, 0]], [1]]
        longer = p.coordinates_of(self.model.prior, piece[: g.Z + 1], axes.T @ axes / 5)
        longer[p.REMANENCE :] = row[p.REMANENCE :]
        return self._jump([k], [longer])

    def join(self, k: int) -> bool:
        """Try one piece with the moments of this one and the one that it touches."""
        pair = [k, *self._touching(self.point.rows[k], k)]
        if len(pair) < 2:
            return False
        pieces, rows = self._pieces()[pair], self.point.rows[pair]
        volumes = pieces[:, g.VOLUME] * pieces[:, g.SUSCEPTIBILITY] / self.model.prior.rocks[0, 0]
        shares, centres = volumes / volumes.sum(), pieces[:, : g.Z + 1]
        moments = np.cov(centres.T, aweights=shares, bias=True)
        for share, piece in zip(shares, pieces, strict=True):
            moments += share * g.axes(piece).T @ g.axes(piece) / 5
        row = p.coordinates_of(self.model.prior, shares @ centres, holding(moments, volumes.sum()))
        row[p.STRENGTH :] = rows[shares.argmax(), p.STRENGTH :]
        return self._jump(pair, [row])

    def _jump(self, old: list[int], new: list[np.ndarray]) -> bool:
        """Put new pieces in the place of old ones, with the odds that their evidence gives."""
        kept = np.delete(self.point.rows, old, axis=0)
        if len(kept) + len(new) > p.MOST_PIECES:
            return False
        shared = [-1] if len(self.model.likelihood.regional) else []  # which stands in for pieces
        before = polish(self.model, self.point, old + shared, 2)
        trial = self.point._replace(rows=np.vstack([kept, *new]))
        free = [*range(len(kept), len(trial.rows)), *shared]
        needed = special.logit(self.rng.random()) if self.needed is None else self.needed
        floor = before.evidence + (_SKETCHED if self.needed is None else needed)
        after = polish(self.model, trial, free, _STEPS, floor=floor)
        gain = after.evidence - before.evidence
        if gain > _SKETCHED:
            self._sketch(after, len(new))
        accepted = bool(gain > needed)
        self.point = (after if accepted else before).point
        return accepted

    def _sketch(self, peak: Peak, count: int) -> None:
        for k in range(count):
            own = slice(k * p.N_COORDINATES, (k + 1) * p.N_COORDINATES)
            self.sketches.append((peak.point.rows[k - count], peak.curvature[own, own]))

    def _pieces(self, *more: np.ndarray) -> np.ndarray:
        return p.make_pieces(
            self.model.prior, np.vstack([self.point.rows, *more]), self.point.shared
        )

    def _touching(self, row: np.ndarray, own: int = -1) -> list[int]:
        """Return the piece, if any, that is nearer to this one than they lie deep and wide."""
        gaps = _gaps(self._pieces(row), self._places)[-1, :-1]
        return [int(k) for k in np.argsort(gaps) if k != own and 0 <= gaps[k] < _NEAR][:1]


def _gaps(pieces: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the distances in plan between pieces' middles or their ends, whichever count less.

    The middles' are over the pieces' depths and lengths, and the ends' over half their depths.
    """
    half = pieces[:, [g.LENGTH]] * pieces[:, [g.COS, g.SIN]]
    ends, depths = pieces[:, :2] + [half, -half], np.median(places[:, 2]) - pieces[:, g.Z]
    apart = np.linalg.norm(ends[:, None, :, None] - ends[:, None], axis=-1).min(axis=(0, 1))
    sizes = pieces[:, g.LENGTH] / 2 + depths
    middles = np.linalg.norm(pieces[:, None, :2] - pieces[:, :2], axis=2) / (sizes[:, None] + sizes)
    return np.minimum(middles, 2 * apart / np.abs(depths[:, None] + depths))


def holding(moments: np.ndarray, volume: float) -> np.ndarray:
    """Return second moments with their least changed, so that their ellipsoid has this volume."""
    sizes, axes = np.linalg.eigh(moments)
    sizes[0] *= np.clip((volume * 3 / (4 * math.pi)) ** 2 / np.prod(5 * sizes), 0.02, 1)
    return axes * sizes @ axes.T

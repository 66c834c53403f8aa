"""A Markov chain: the choice of a move, and Metropolis and Hastings's rule for accepting it."""

import math

import numpy as np

from ..._numerics.sensitivity.cell import fast
from . import moves
from .moves import Atlas
from .prior import MOST_PIECES
from .state import Model, Point, Slots, build, filled, log_posterior

WALK, RECAST, EXCHANGE, BIRTH, DEATH, DRIFT = range(6)
_SHARES = np.array([0.76, 0.06, 0.06, 0.05, 0.05, 0.02])  # births and deaths must have the same


def advance(
    model: Model, atlas: Atlas, point: Point, rng: np.random.Generator, steps: int, draws: int
) -> list[Point]:
    """Return `draws` states that are `steps` apart."""
    slots, used = filled(model, point, 2 * MOST_PIECES + 1 - len(point.rows))
    order, count, shared = np.arange(len(slots.rows)), len(used), point.shared.copy()
    points = []
    for _ in range(draws):
        score = log_posterior(model, slots, order[:count], shared)
        count = _run(model, atlas, slots, order, count, shared, score, rng, steps)
        points.append(Point(slots.rows[order[:count]], shared.copy()))
    return points


@fast
def _run(
    model: Model,
    atlas: Atlas,
    slots: Slots,
    order: np.ndarray,
    count: int,
    shared: np.ndarray,
    score: float,
    rng: np.random.Generator,
    steps: int,
) -> int:
    """Change `order` and `shared` in place, and return the number of pieces."""
    rows = slots.rows
    for _ in range(steps):
        trial, trial_shared, move = order.copy(), shared.copy(), moves.choose(rng, _SHARES)
        turned = 0  # pieces whose magnetization a shared coordinate has changed
        if move == BIRTH:
            ratio, n, new = moves.birth(atlas, rng, rows, trial, count)
        elif move == DRIFT:
            ratio, n, new = moves.drift(atlas, rng, shared, trial_shared), count, -1
            turned = count if model.prior.one_direction else 0
            for i in range(turned):
                trial[i], trial[count + i] = trial[count + i], trial[i]
                for k in range(rows.shape[1]):
                    rows[trial[i], k] = rows[order[i], k]
        elif not count:
            continue
        elif move == WALK:
            ratio, n, new = moves.walk(atlas, rng, rows, trial, count)
        elif move == RECAST:
            ratio, n, new = moves.recast(rng, rows, trial, count)
        elif move == EXCHANGE:
            ratio, n, new = moves.exchange(atlas, rng, rows, trial, count)
        else:
            ratio, n, new = moves.death(atlas, rng, rows, trial, count)
        for i in range(1 if new >= 0 else turned):
            slot = new if new >= 0 else trial[i]
            build(model, slots, slot, trial_shared, slots.pieces[slot])
        trial_score = log_posterior(model, slots, trial[:n], trial_shared)
        if math.log(1 - rng.random()) < trial_score - score + ratio:
            count, score = n, trial_score
            for i in range(len(order)):
                order[i] = trial[i]
            for i in range(len(shared)):
                shared[i] = trial_shared[i]
    return count

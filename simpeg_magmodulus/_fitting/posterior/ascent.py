"""The most probable ground: the climb's jumps, each taken only if it raises the evidence."""

import math
from collections.abc import Sequence

import numpy as np

from ..._numerics.pieces.geometry import IS_TARGET, VOLUME
from .climb import Climb, learn
from .polish import FINE
from .prior import HOST, RADIUS, make_pieces
from .setting import Setting
from .state import Model, Point, point_of

# Background and jumps take turns, at least and at most so often. The first background hides much of
# a large body, so the turns go on while the targets grow by this factor.
_ROUNDS, _GROWTH = (3, 6), 1.15
_REFUSALS = 2  # of births, which end a round's search
_LAST_TURNS = 2  # of background and polish, which bring paths that differ a little to one peak
#: A piece's new form must be this much more probable, or close calls would steer the climb. So must
#: a target, against nothing in its place.
ODDS = 50.0


def ascend(
    setting: Setting, bodies: Sequence[np.ndarray], seed: int, births: bool, significance: float
) -> Point:
    """Return the pieces that the evidence favours, given the coordinates of some first `bodies`.

    With `births` it starts from barren ground, and those bodies are only proposed. Each jump has
    its own random numbers, so that one close call does not change the others. In the end a
    target must be worth a hole, and also pays `significance`, in twice the log evidence.
    """
    climb = _explore(setting, bodies, seed, births)
    for k in reversed(np.flatnonzero(climb.point.rows[:, HOST] >= 0).tolist()):
        climb.needed = _price(climb, k)
        climb.flip(k)
    while any(_fails(climb, k, significance) for k in reversed(range(len(climb.point.rows)))):
        pass
    return climb.point


def _explore(setting: Setting, bodies: Sequence[np.ndarray], seed: int, births: bool) -> Climb:
    """Return the climb once its pieces and their background have settled."""
    observations, point = setting.observations, point_of(() if births else bodies)
    model, variances = Model(setting.prior, observations.plain), None
    volume = 0.0
    for number in range(_ROUNDS[1]):
        model, variances = learn(model, observations, point, variances)
        climb = Climb(model, point, observations.places, np.random.default_rng(seed))
        climb.needed, refusals, tries = 0.0, 0, 0
        climb.settle(4)
        while births and refusals < _REFUSALS:
            climb.rng, tries = np.random.default_rng([seed, number, tries]), tries + 1
            refusals += not climb.birth()
        if births and number:
            climb.rng = np.random.default_rng([seed, number, 0])
            climb.intrude()
        for row in bodies if births and number == 1 else ():
            climb.add(row)
        jumps = climb.split, climb.join, climb.lengthen, climb.recast, climb.flip, climb.death
        for kind, jump in enumerate(jumps[not births :] if number else ()):
            climb.needed = 0.0 if jump in (climb.join, climb.death) else math.log(ODDS)
            for k in reversed(range(len(climb.point.rows))):
                climb.rng = np.random.default_rng([seed, number, kind, 1])
                jump(min(k, len(climb.point.rows) - 1))
        point, pieces = climb.point, make_pieces(model.prior, *climb.point)
        before, volume = volume, pieces[:, VOLUME] @ pieces[:, IS_TARGET]
        grown = number + 1 >= _ROUNDS[0] and volume <= _GROWTH * before
        if grown or (number and not len(pieces)):
            break
    for _ in range(_LAST_TURNS if len(pieces) else 0):
        climb.model, variances = learn(climb.model, observations, climb.point, variances)
        climb.settle(12, FINE)
    return climb


def _price(climb: Climb, k: int) -> float:
    """Return the log odds over host rock at which a piece is worth a hole, whatever its class now.

    A false body costs the hole, and a true one pays by its volume: the prior's median pays as much.
    """
    prior, row = climb.model.prior, climb.point.rows[k].copy()
    row[HOST] = -1
    volume = make_pieces(prior, row[None], climb.point.shared)[0, VOLUME]
    return max(math.log(4 / 3 * math.pi * (RADIUS[0] * prior.width) ** 3 / volume), 0)


def _fails(climb: Climb, k: int, significance: float) -> bool:
    """Make a target host rock unless a hole would pay; return whether it goes altogether."""
    climb.needed = -_price(climb, k)
    if climb.point.rows[k, HOST] >= 0 or climb.flip(k):
        return False
    climb.needed = -math.log(ODDS) - significance / 2
    return climb.death(k)

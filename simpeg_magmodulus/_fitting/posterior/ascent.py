"""The most probable ground: the climb's jumps, each taken only if it raises the evidence."""

import math
from collections.abc import Sequence

import numpy as np

from ..._numerics.pieces.geometry import IS_TARGET, VOLUME
from .climb import Climb, learn
from .polish import FINE
from .prior import HOST, make_pieces
from .setting import Setting
from .state import Model, Point, point_of

# Background and jumps take turns, at least and at most so often. The first background hides much of
# a large body, so the turns go on while the targets grow by this factor.
_ROUNDS, _GROWTH = (3, 6), 1.15
_REFUSALS = 2  # of births, which end a round's search
_LAST_TURNS = 2  # of background and polish, which bring paths that differ a little to one peak
#: A false body costs a drill hole, so a target must be this much more probable than host rock in
#: its place, and than nothing. So must a piece's new form, or close calls would steer the climb.
ODDS = 50.0


def ascend(
    setting: Setting, bodies: Sequence[np.ndarray], seed: int, births: bool, significance: float
) -> Point:
    """Return the pieces that the evidence favours, given the coordinates of some first `bodies`.

    With `births` it starts from barren ground, and those bodies are only proposed. Each jump has
    its own random numbers, so that one close call does not change the others. In the end a
    target also pays `significance`, in twice the log evidence.
    """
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
        if (number and not volume) or (number + 1 >= _ROUNDS[0] and volume < _GROWTH * before):
            break
    for _ in range(_LAST_TURNS if volume else 0):
        climb.model, variances = learn(climb.model, observations, climb.point, variances)
        climb.settle(12, FINE)
    while any(_fails(climb, k, significance) for k in reversed(range(len(climb.point.rows)))):
        pass
    return climb.point


def _fails(climb: Climb, k: int, significance: float) -> bool:
    """Make a target host rock if that is nearly as probable; return whether it goes altogether."""
    climb.needed = -math.log(ODDS)
    if climb.point.rows[k, HOST] >= 0 or climb.flip(k):
        return False
    climb.needed -= significance / 2
    return climb.death(k)

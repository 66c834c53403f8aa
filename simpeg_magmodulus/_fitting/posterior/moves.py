"""The moves of a chain. Each proposes a state, and returns log q(back) / q(forth).

A move edits `order`, whose first `count` entries are the slots in use. It writes new coordinates
only into a free slot, so a refusal has nothing to undo. It returns that ratio, the new count, and
the slot that it wrote, or -1. Births and deaths are Green's (1995) reversible jumps.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics.sensitivity.cell import inner
from .prior import EAST, HOST, MOST_PIECES, N_COORDINATES, NORTH, STRENGTH, log_density

Proposal = tuple[float, int, int]
_FROM_PRIOR = 0.3  # the share of new pieces that come from the prior, not the atlas
_STEPS = 0.05, 0.8  # the range of a step's scale, in the posterior's local standard deviations


class Atlas(NamedTuple):
    """Gaussian sketches of the posterior of one piece, made in the warm-up. The first is the prior.

    They shape the proposals only. A poor atlas slows a chain, but does not bias it.

    Attributes
    ----------
    means : (n, N_COORDINATES) numpy.ndarray
    roots, inverses : (n, N_COORDINATES, N_COORDINATES) numpy.ndarray
        The lower Cholesky factors of the covariances, and their inverses.
    rulers : (n, N_COORDINATES) numpy.ndarray
        The inverse of the change in each coordinate over which a sketch holds.
    shared : (N_SHARED, N_SHARED) numpy.ndarray
        The factor of the covariance of the shared coordinates.
    """

    means: np.ndarray
    roots: np.ndarray
    inverses: np.ndarray
    log_determinants: np.ndarray
    rulers: np.ndarray
    shared: np.ndarray


@inner
def _pick(rng: np.random.Generator, count: int) -> int:
    return int(rng.random() * count)


@inner
def choose(rng: np.random.Generator, shares: np.ndarray) -> int:
    """Return a number with these chances."""
    left = rng.random()
    for k in range(len(shares)):
        left -= shares[k]
        if left < 0:
            return k
    return 0


@inner
def _step(
    rng: np.random.Generator, start: np.ndarray, scale: float, root: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(out)):
        out[i] = start[i]
    for j in range(len(out)):
        normal = scale * rng.standard_normal()
        for i in range(j, len(out)):
            out[i] += root[i, j] * normal


@inner
def _scale(rng: np.random.Generator) -> float:
    return _STEPS[0] * (_STEPS[1] / _STEPS[0]) ** rng.random()


@inner
def _nearness(atlas: Atlas, at: np.ndarray) -> np.ndarray:
    """Return the chance with which a piece here chooses each sketch for its step."""
    shares, total = np.empty(len(atlas.means)), 0.0
    for k in range(len(shares)):
        square = 1.0 + ((at[HOST] < 0) != (atlas.means[k, HOST] < 0))
        for i in range(len(at)):
            square += ((at[i] - atlas.means[k, i]) * atlas.rulers[k, i]) ** 2
        shares[k] = 1 / square**4 if k else 1e-3
        total += shares[k]
    for k in range(len(shares)):
        shares[k] /= total
    return shares


@inner
def _newborn(atlas: Atlas, rng: np.random.Generator, out: np.ndarray) -> None:
    k = 0 if rng.random() < _FROM_PRIOR else _pick(rng, len(atlas.means))
    _step(rng, atlas.means[k], 1.0, atlas.roots[k], out)


@inner
def _log_newborn(atlas: Atlas, at: np.ndarray) -> float:
    """Return the log density of `_newborn`."""
    ratio, plain = 0.0, log_density(at)
    for k in range(len(atlas.means)):
        own = -atlas.log_determinants[k] - len(at) * math.log(2 * math.pi) / 2
        for i in range(len(at)):
            normal = 0.0
            for j in range(i + 1):
                normal += atlas.inverses[k, i, j] * (at[j] - atlas.means[k, j])
            own -= normal * normal / 2
        ratio += math.exp(min(max(own - plain, -500.0), 500.0))
    return plain + math.log(_FROM_PRIOR + (1 - _FROM_PRIOR) * ratio / len(atlas.means))


@inner
def _replace(rng: np.random.Generator, order: np.ndarray, count: int) -> tuple[int, int]:
    """Put a free slot in the place of one in use, and return the old and the new."""
    i = _pick(rng, count)
    order[i], order[count] = order[count], order[i]
    return order[count], order[i]


@inner
def walk(
    atlas: Atlas, rng: np.random.Generator, rows: np.ndarray, order: np.ndarray, count: int
) -> Proposal:
    """Change all of one piece's coordinates, as a sketch near it suggests."""
    old, new = _replace(rng, order, count)
    shares = _nearness(atlas, rows[old])
    k = choose(rng, shares)
    _step(rng, rows[old], _scale(rng), atlas.roots[k], rows[new])
    return math.log(_nearness(atlas, rows[new])[k] / shares[k]), count, new


@inner
def recast(rng: np.random.Generator, rows: np.ndarray, order: np.ndarray, count: int) -> Proposal:
    """Draw one piece's class or susceptibility, or any one coordinate, again from the prior."""
    old, new = _replace(rng, order, count)
    for i in range(N_COORDINATES):
        rows[new, i] = rows[old, i]
    i = (HOST, HOST, STRENGTH, _pick(rng, N_COORDINATES))[_pick(rng, 4)]
    rows[new, i] = rng.standard_normal()
    return (rows[new, i] ** 2 - rows[old, i] ** 2) / 2, count, new


@inner
def exchange(
    atlas: Atlas, rng: np.random.Generator, rows: np.ndarray, order: np.ndarray, count: int
) -> Proposal:
    """Put a new piece in the place of the nearest old one. The way back must do the same."""
    new = order[count]
    _newborn(atlas, rng, rows[new])
    i = _nearest(rows, order, count, new)
    old, order[i], order[count] = order[i], new, order[i]
    if _nearest(rows, order, count, old) != i:
        return -1e300, count, -1
    return _log_newborn(atlas, rows[old]) - _log_newborn(atlas, rows[new]), count, new


@inner
def _nearest(rows: np.ndarray, order: np.ndarray, count: int, slot: int) -> int:
    best, least = 0, 1e300
    for i in range(count):
        at = rows[order[i]]
        gap = math.hypot(at[EAST] - rows[slot, EAST], at[NORTH] - rows[slot, NORTH])
        if gap < least:
            best, least = i, gap
    return best


@inner
def birth(
    atlas: Atlas, rng: np.random.Generator, rows: np.ndarray, order: np.ndarray, count: int
) -> Proposal:
    """Add a piece."""
    if count == MOST_PIECES:
        return -1e300, count, -1
    _newborn(atlas, rng, rows[order[count]])
    return -math.log(count + 1) - _log_newborn(atlas, rows[order[count]]), count + 1, order[count]


@inner
def death(
    atlas: Atlas, rng: np.random.Generator, rows: np.ndarray, order: np.ndarray, count: int
) -> Proposal:
    """Take a piece away."""
    i = _pick(rng, count)
    order[i], order[count - 1] = order[count - 1], order[i]
    return math.log(count) + _log_newborn(atlas, rows[order[count - 1]]), count - 1, -1


@inner
def drift(atlas: Atlas, rng: np.random.Generator, shared: np.ndarray, out: np.ndarray) -> float:
    """Change the coordinates that all the pieces share."""
    _step(rng, shared, _scale(rng), atlas.shared, out)
    return 0.0

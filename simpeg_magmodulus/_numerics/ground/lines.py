"""Flight lines, from the order of the stations."""

import numpy as np

_GAP = 8  # times the usual step: the instrument was off, or moved to another line
_TURN = np.cos(np.radians(50))
_LOOK = 4  # stations over which a heading is taken, so that jitter is no turn
_SHORTEST = 6  # stations
_UNORDERED = 0.5  # share of the steps that turn, above which the order means nothing


def find_lines(points: np.ndarray) -> np.ndarray:
    """Label each run of stations that follow one another in about one direction, or give -1.

    Stations in no such order are on no line.
    """
    if len(points) < 2 * _SHORTEST:
        return np.full(len(points), -1)
    steps = np.diff(points[:, :2] @ [1, 1j])
    usual = np.median(np.abs(steps[steps != 0])) if steps.any() else 1.0
    headings = steps / np.maximum(np.abs(steps), 1e-6 * usual)
    sums, at = np.r_[0, np.cumsum(headings)], np.arange(len(steps))
    before = sums[at] - sums[np.maximum(at - _LOOK, 0)]
    after = sums[np.minimum(at + 1 + _LOOK, len(steps))] - sums[at + 1]
    turns = [(headings * np.conj(side)).real < _TURN * np.abs(side) for side in (before, after)]
    if np.mean(turns[0]) > _UNORDERED:
        return np.full(len(points), -1)
    leaves = (np.abs(steps) > 2 * usual) | ((before * np.conj(after)).real < 0)
    labels = np.r_[0, np.cumsum((np.abs(steps) > _GAP * usual) | (turns[0] & turns[1] & leaves))]
    return np.where(np.bincount(labels)[labels] >= _SHORTEST, labels, -1)

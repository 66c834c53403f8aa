"""Telling the stations down a hole from those on or above the ground."""

import numpy as np
from scipy.spatial import KDTree

_LEAST_PLUNGE = 35.0  # degrees: drill holes are steeper, and hardly any ground or flight line is
_IN_LINE = 0.3  # of the step between two readings: how near its place the next one must be


def downhole(stations: np.ndarray) -> np.ndarray:
    """Return which stations lie in a steep string of at least three.

    A station's two nearest neighbours must lie steeply above or below it. Near the collar those may
    be on the ground, so each string is then followed at its own step.
    """
    points, inverse = np.unique(stations, axis=0, return_inverse=True)
    if len(points) < 3 or np.ptp(points[:, 2]) == 0:
        return np.zeros(len(stations), bool)
    tree = KDTree(points)
    distances, others = tree.query(points, k=[2, 3])
    rises = np.abs(points[others, 2] - points[:, 2:])
    found = np.all(rises > np.sin(np.radians(_LEAST_PLUNGE)) * distances, axis=1)
    ends, behind = np.repeat(np.flatnonzero(found), 2), others[found].ravel()
    found[behind] = True
    ends, behind = np.r_[ends, behind], np.r_[behind, ends]
    while len(ends):
        steps = points[ends] - points[behind]
        misses, ahead = tree.query(points[ends] + steps)
        new = (misses < _IN_LINE * np.linalg.norm(steps, axis=1)) & ~found[ahead]
        ends, behind = ahead[new], ends[new]
        found[ends] = True
    return found[inverse]

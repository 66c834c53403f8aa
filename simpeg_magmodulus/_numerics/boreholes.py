"""Telling the stations down a hole from those on or above the ground."""

import numpy as np
from scipy.spatial import KDTree

from .._basics.threads import thread_count

_LEAST_PLUNGE = 35.0  # degrees: drill holes are steeper, and hardly any ground or flight line is
_MOST_BEND = 8.0  # degrees over four readings; scattered stations line up so once in 30,000
_STRUNG_OUT = 1.4  # along a string the third neighbour is about twice as far as the first
_IN_LINE = 0.3  # of the step between two readings: how near its place the next one must be


def downhole(stations: np.ndarray) -> np.ndarray:
    """Return which stations lie in a steep string of at least four, below the other stations.

    A station's three nearest neighbours must be in line with it. Near the collar those may be on
    the ground, so each string is then followed at its own step.
    """
    points, inverse = np.unique(stations, axis=0, return_inverse=True)
    if len(points) < 4 or np.ptp(points[:, 2]) == 0:
        return np.zeros(len(stations), bool)
    tree = KDTree(points, balanced_tree=False)
    distances, others = tree.query(points, k=[2, 3, 4], workers=thread_count())
    towards = (points[others] - points[:, None]) / distances[:, :, None]
    cosines = np.abs(np.einsum("ija,ia->ij", towards, towards[:, 0])).min(axis=1)
    found = np.abs(towards[:, 0, 2]) > np.sin(np.radians(_LEAST_PLUNGE))
    found &= cosines > np.cos(np.radians(_MOST_BEND))
    found &= distances[:, 2] > _STRUNG_OUT * distances[:, 0]
    ends, behind = np.flatnonzero(found), others[found, 0]
    found[behind] = True
    ends, behind = np.r_[ends, behind], np.r_[behind, ends]
    while len(ends):
        steps = points[ends] - points[behind]
        misses, ahead = tree.query(points[ends] + steps)
        new = (misses < _IN_LINE * np.linalg.norm(steps, axis=1)) & ~found[ahead]
        ends, behind = ahead[new], ends[new]
        found[ends] = True
    if found.any() and not found.all():
        rest = points[~found]
        found[found] = points[found, 2] < rest[KDTree(rest[:, :2]).query(points[found, :2])[1], 2]
    return found[inverse]

"""Telling the stations down a hole from those on or above the ground."""

from functools import lru_cache

import numpy as np
import scipy.sparse as sp
from scipy import ndimage
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .._basics.threads import thread_count

_LEAST_PLUNGE = 35.0  # degrees: drill holes are steeper, and hardly any ground or flight line is
_MOST_BEND = 8.0  # degrees over four readings; scattered stations line up so once in 30,000
_STRUNG_OUT = 1.4  # along a string the third neighbour is about twice as far as the first
_IN_LINE = 0.3  # of the step between two readings: how near its place the next one must be
_CROWDED = 4  # more strings than this many times the readings in each are a map at several heights


def downhole(stations: np.ndarray) -> np.ndarray:
    """Return which stations lie in a steep string of at least four, below the other stations.

    A station's three nearest neighbours must be in line with it. Near the collar those may be on
    the ground, so each string is then followed at its own step. Holes are few and long: a sensor
    that hovers, or is read at several heights, makes strings that are short or many.
    """
    return _downhole(np.ascontiguousarray(stations, float).tobytes()).copy()


@lru_cache(maxsize=1)  # a run, and then each of its maps, asks about the same stations
def _downhole(coordinates: bytes) -> np.ndarray:
    stations = np.frombuffer(coordinates).reshape(-1, 3)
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
    links = [np.c_[ends, others[ends, k]] for k in range(3)]
    ends, behind = np.r_[ends, behind], np.r_[behind, ends]
    while len(ends):
        steps = points[ends] - points[behind]
        misses, ahead = tree.query(points[ends] + steps)
        new = (misses < _IN_LINE * np.linalg.norm(steps, axis=1)) & ~found[ahead]
        ends, behind = ahead[new], ends[new]
        found[ends] = True
        links.append(np.c_[ends, behind])
    if not found.any():
        return found[inverse]
    pairs = np.vstack(links).T
    graph = sp.coo_matrix((np.ones(pairs.shape[1]), tuple(pairs)), (len(points),) * 2)
    strings = np.unique(connected_components(graph, False)[1][found], return_inverse=True)[1]
    numbers, heights = np.arange(strings.max() + 1), points[found, 2]
    if len(numbers) > _CROWDED * np.median(np.bincount(strings)):
        return np.zeros(len(stations), bool)
    if not found.all():
        rest, spacing = points[~found], np.median(distances[~found, 0])
        spans = ndimage.maximum(heights, strings, numbers) - ndimage.minimum(
            heights, strings, numbers
        )
        found[found] = spans[strings] > spacing / 2
        found[found] = points[found, 2] < rest[KDTree(rest[:, :2]).query(points[found, :2])[1], 2]
    return found[inverse]

"""Readings and positions that cannot be right.

One rule finds them: an error stands far out from the roughness of the data around it. A real
anomaly, however sharp, also bends its neighbours, because its source lies below them too.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from scipy.spatial import KDTree

from ..._basics.threads import each

STANDS_OUT = 10.0  # times the roughness nearby
_SUSPECT = 5.0  # times the usual roughness
_NEIGHBOURS = 10
_ROUNDS = 3  # a spike hides a smaller one beside it
_PAIR_CAUTION = 5  # a real peak midway between two stations is flat, and may end abruptly
_AROUND = 4  # steps each side of a jump along a line
_LONGEST_DROPOUT = 60  # stations
_FAR = 0.5  # of the survey's size, beyond its edge
_EDGE = 0.01  # share of the stations at each edge that may be strays
_NUGGET = 1e-3  # the spline's smoothing
_CHUNK = 1000  # stations at a time, whose matrices stay in the cache


def misplaced(points: np.ndarray) -> np.ndarray:
    """Return the stations that lie far from the survey, or jump out of their line and back."""
    skipped = min(max(2, int(_EDGE * len(points))), (len(points) - 1) // 4)
    low, high = np.sort(points, axis=0)[[skipped, -1 - skipped]]
    room = _FAR * (high - low).max()
    bad = np.any((points < low - room) | (points > high + room), axis=1)
    step = np.median(np.linalg.norm(np.diff(points[:, :2], axis=0), axis=1))
    for coordinate in points.T:
        bad |= _excursions(coordinate, step / 3, longest=3 if step else 0)
    return bad | _excursions(points[:, 2], step / 3, _LONGEST_DROPOUT, _is_steady(points))


def spikes(
    points: np.ndarray, values: np.ndarray, clearance: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Return the spikes and dropouts, and the values with those replaced by their neighbours'.

    `clearance` is the least distance from a station to any source, if that is known; else it is
    taken as their spacing. Stations farther apart than that can miss all but the peak of a real
    anomaly.
    """
    if len(values) < 3 * _NEIGHBOURS:
        return np.zeros(len(values), bool), values
    everyone, rounding = np.arange(len(values)), _resolution(values)
    usual = max(_deviation(np.diff(values, 2)), rounding)
    bad = _dropouts(points, values, usual, clearance)
    errors, near, gaps, spreads = _misses(points, values, ~bad, everyone)
    usual = max(_deviation(errors), rounding)
    needed = _contrast(gaps, clearance)
    needed *= np.maximum(1, spreads / np.median(spreads))  # a lone station is hard to predict
    suspect = np.zeros(len(values), bool)
    for _ in range(_ROUNDS):
        size = np.where(bad | suspect, 0, np.abs(errors))
        new = (size > _SUSPECT * usual) & (size >= size[near].max(axis=1))
        new &= ~suspect[near].any(axis=1) | (
            size > np.abs(errors * suspect)[near].max(axis=1) / needed
        )
        suspect |= new
        touched = np.flatnonzero(new[near].any(axis=1))
        errors[touched] = _misses(points, values, ~(bad | suspect), touched)[0]
    while True:  # those that are cleared count as neighbours again, and may clear others
        trusted = ~(bad | suspect)[near]
        shoulders = (np.arange(near.shape[1]) < 2) & (errors[near] * errors[:, None] > 0)
        counted = trusted | (shoulders & ~bad[near])
        around = np.where(counted, np.abs(errors[near]), 0).max(axis=1)
        # The neighbours of a real peak rise toward it, so that even its prediction bulges.
        level = np.sum(values[near] * trusted, axis=1) / np.maximum(trusted.sum(axis=1), 1)
        around = np.maximum(around, np.abs(values - errors - level) / 4)
        cleared = suspect & (np.abs(errors) <= needed * np.maximum(around / 2, usual))
        if not cleared.any():
            break
        suspect &= ~cleared
        touched = np.flatnonzero(cleared[near].any(axis=1))
        errors[touched] = _misses(points, values, ~(bad | suspect), touched)[0]
    bad |= suspect
    return bad, mended(points, values, bad)


def mended(points: np.ndarray, values: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """Return the values, with the `bad` ones replaced by what their neighbours predict."""
    values = values.copy()
    if bad.any() and np.sum(~bad) > 2:
        values[bad] -= _misses(points, values, ~bad, np.flatnonzero(bad))[0]
    return values


def _contrast(gaps: np.ndarray, clearance: float) -> np.ndarray:
    """Return by how much an error must outdo its neighbours, who are `gaps` away."""
    height = clearance if np.isfinite(clearance) else np.median(gaps) or 1
    fall = (1 + (gaps / height) ** 2) ** 1.5  # of a source's field, from above it to that neighbour
    return STANDS_OUT * fall**1.5


def _dropouts(points: np.ndarray, values: np.ndarray, usual: float, clearance: float) -> np.ndarray:
    """Return the runs of two or more stations that have square shoulders and no peak."""
    runs = ndimage.median_filter(values, 3, mode="mirror")  # single spikes have a finer test
    bad = _excursions(runs, usual, _LONGEST_DROPOUT, _is_steady(points))
    gaps, padded = np.linalg.norm(np.diff(points, axis=0), axis=1), np.pad(values, 2, "edge")
    for (run,) in ndimage.find_objects(ndimage.label(bad)[0]):
        steps = np.abs(np.diff(padded[run.start : run.stop + 4]))
        jump, foot = steps[[1, -2]].min(), steps[[0, -1]].max()
        contrast = _contrast(gaps[run.start - 1 : run.start], clearance)[0]
        if run.stop - run.start == 2 and contrast > 2 * STANDS_OUT:  # stations are far apart
            contrast *= _PAIR_CAUTION
        square = jump > contrast * foot
        bad[run] = square and (len(steps) == 5 or steps[2:-2].max(initial=0) < jump / 2)
    return bad


def _misses(
    points: np.ndarray, values: np.ndarray, trusted: np.ndarray, at: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Predict the data `at` from their trusted neighbours, by a smoothed cubic spline.

    Returns
    -------
    errors, neighbours, gaps, spreads : numpy.ndarray
        Each value less its prediction; those neighbours; the distance to the second nearest; and
        how uncertain the prediction is, in no particular unit.
    """
    known = np.flatnonzero(trusted)
    count = min(_NEIGHBOURS, len(known) - 1)
    near = known[KDTree(points[known]).query(points[at], count + 1)[1]]
    last = np.argsort(near == at[:, None], axis=1, kind="stable")[:, :count]
    near, errors, gaps, spreads = np.take_along_axis(near, last, 1), *np.zeros((3, len(at)))

    def chunk(start: int) -> None:
        part = slice(start, start + _CHUNK)
        offsets = points[near[part]] - points[at[part], None]
        squares = np.einsum("ijk,ijk->ij", offsets, offsets)
        gaps[part], unit = np.sqrt(squares[:, :2].max(axis=1)), np.maximum(squares[:, -1:], 1e-20)
        between = squares[:, :, None] + squares[:, None] - 2 * offsets @ offsets.mT
        matrix = _matern(between / unit[:, :, None]) + _NUGGET * np.identity(count)
        toward = _matern(squares / unit)
        shares = np.linalg.solve(matrix, toward[:, :, None])[:, :, 0]
        spreads[part] = np.sqrt(1 + 2 * _NUGGET - np.sum(shares * toward, axis=1))
        around = values[near[part]]
        level = np.median(around, axis=1)
        errors[part] = values[at[part]] - level - np.sum(shares * (around - level[:, None]), axis=1)

    each(chunk, range(0, len(at), _CHUNK))
    return errors, near, gaps, spreads


def _matern(squares: np.ndarray) -> np.ndarray:
    distance = np.sqrt(np.maximum(squares, 0))
    return (1 + distance) * np.exp(-distance)


def _is_steady(points: np.ndarray) -> np.ndarray:
    """Return which steps from one station to the next stay on a line."""
    steps = np.linalg.norm(np.diff(points[:, :2], axis=0), axis=1)
    usual = ndimage.median_filter(steps, 2 * _AROUND + 1)
    return (steps <= 2 * usual) & (usual < np.ptp(points[:, :2], axis=0).max() / 10)


def _excursions(
    series: np.ndarray,
    least: float,
    longest: int,
    steady: np.ndarray | None = None,
) -> np.ndarray:
    """Return the runs of a series that begin with a jump and end with the opposite one."""
    bad = np.zeros(len(series), bool)
    if len(series) < 4 * _AROUND:
        return bad
    steps = np.diff(series)
    steps -= ndimage.median_filter(steps, 2 * _AROUND + 1, mode="mirror")
    windows = sliding_window_view(np.pad(np.abs(steps), _AROUND), 2 * _AROUND + 1)
    rough = np.maximum(np.partition(windows, -4, axis=1)[:, -4], least)  # past three jumps
    jumps = np.abs(steps) > STANDS_OUT * rough
    at = np.flatnonzero(jumps if steady is None else jumps & steady)
    done = -1
    for k, first in enumerate(at):
        later = at[k + 1 : np.searchsorted(at, first + longest, "right") * (first > done)]
        offsets = steps[first] + np.cumsum(steps[later])
        for done in later[np.abs(offsets) < abs(steps[first]) / 2][:1]:
            if steady is None or steady[first:done].all():
                bad[first + 1 : done + 1] = True
    return bad


def _deviation(values: np.ndarray) -> float:
    """Return a standard deviation that outliers do not change."""
    return float(1.48 * np.median(np.abs(values)))


def _resolution(values: np.ndarray) -> float:
    """Return the step to which the values were rounded, or a ten-thousandth of their spread."""
    distinct = np.unique(values)
    spread = np.ptp(np.quantile(values, [0.02, 0.98]))
    return float(max(np.diff(distinct).min() if len(distinct) > 2 else 0, 1e-4 * spread))

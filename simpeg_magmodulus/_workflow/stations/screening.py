"""Setting bad stations aside, before they can size the mesh or bend the start."""

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from simpeg import Data

from ..._fitting.channel import Channel
from ..._numerics.ground.bad_stations import misplaced
from ..._parts.data import SurveyData, as_survey_data, replaced
from ..._parts.survey import layout_of, make_survey

_MOST_NAMED = 12


class Screening(NamedTuple):
    """Data with their bad stations mended, a mask of those data, and a sentence on each kind.

    A mended datum takes its neighbours' value, or the place of a good station. It must get no
    weight; it is kept so that every array stays in the order of the file.
    """

    data: SurveyData
    outliers: np.ndarray
    warnings: list[str]


def screen(data: Data, ground: np.ndarray | float | None) -> Screening:
    """Find the bad stations. `ground` is points on it or its elevation, if that is known."""
    data, layout = as_survey_data(data), layout_of(data.survey)
    receivers, strays = [], list[np.ndarray]()
    for receiver in data.survey.source_field.receiver_list:
        points, first = receiver.locations.copy(), sum(len(mask) for mask in strays)
        strays.append(stray := ~layout.downhole[first : first + len(points)])
        if stray.any():
            stray[stray] = misplaced(points[stray])
        if stray.any():
            good = np.flatnonzero(~stray)
            points[stray] = points[
                good[np.minimum(np.searchsorted(good, np.flatnonzero(stray)), len(good) - 1)]
            ]
            receiver = copy(receiver)
            receiver.locations = points
        receivers.append(receiver)
    moved, places = (
        np.concatenate(strays)[layout.rows],
        layout.spread(np.vstack([r.locations for r in receivers])),
    )
    clearance = _clearance(places, ground)
    spiked, values = np.zeros(len(moved), bool), data.dobs.copy()
    for channel in layout.surface_channels():
        own, stray = channel[~moved[channel]], channel[moved[channel]]
        height = clearance if np.isfinite(clearance) else _spacing(places[own])
        lines = None if data.lines is None else data.lines[own]
        sound = Channel(layout, own, own, lines, height, smooth_errors=False)
        spiked[own], values[own] = sound.find_spikes(values[own], clearance)
        if len(stray):
            values[stray] = values[own[KDTree(places[own]).query(places[stray])[1]]]
    warnings = [
        f"Set aside {count} {what}{'s' * (count > 1)}{why}: {_name(data, mask)}."
        for mask, what, why in (
            (spiked, "reading", " that the neighbouring ones contradict (a spike or dropout)"),
            (moved, "station", " with a position or height out of line with the rest"),
        )
        if (count := len(np.unique(layout.rows[mask])))
    ]
    if warnings:
        values = np.maximum(values, 0) if layout.is_modulus else values
        data = replaced(data, survey=make_survey(receivers, layout.field), dobs=values)
    return Screening(data, spiked | moved, warnings)


def _clearance(places: np.ndarray, ground: np.ndarray | float | None) -> float:
    """Return the stations' usual height above the ground, or infinity if that is unknown."""
    if ground is None:
        return np.inf
    sample = places[:: 1 + len(places) // 2000]
    if isinstance(ground, np.ndarray):
        ground = ground[KDTree(ground[:, :2]).query(sample[:, :2])[1], 2]
    return float(max(np.median(sample[:, 2] - ground), 1e-6 * np.ptp(places, axis=0).max()))


def _spacing(places: np.ndarray) -> float:
    """Return the side of the square that each station has, if they cover their bounding box."""
    return float(np.sqrt(np.ptp(places[:, :2], axis=0).prod() / len(places)))


def _name(data: SurveyData, mask: np.ndarray) -> str:
    """Name data by their lines in the file, or else by their indices."""
    from_file = data.file_lines is not None
    numbers = (
        np.unique(data.file_lines[mask]) if data.file_lines is not None else np.flatnonzero(mask)
    )
    listed = ", ".join(map(str, numbers[:_MOST_NAMED]))
    if len(numbers) > _MOST_NAMED:
        listed += f" and {len(numbers) - _MOST_NAMED} more"
    if from_file:
        return f"line{'s' * (len(numbers) > 1)} {listed} of the file"
    return f"{'indices' if len(numbers) > 1 else 'index'} {listed} of the data"

"""Cutting a district into tiles, and giving each its part of the inputs."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._basics.checks import check_finite
from ..._fitting.layout import Layout
from ..._fitting.rocks import Rock
from ..._parts.data import SurveyData, replaced
from ..._parts.survey import make_survey
from ..inputs.material import Material

# A tile takes the data this far beyond its core: the flanks of an anomaly from a few hundred metres
# down. It is kept between two shares of the tiles' size, for ground surveys and for deep sources.
_MARGIN, _MARGIN_SHARES = 750.0, (0.15, 1 / 3)
_STRETCH = 0.25  # of a tile: a survey that is so much longer than its tiles gets no further row
_GROUND_POINTS = 16  # a tile gets at least so many, however coarse the topography


@dataclass(frozen=True, eq=False)
class Tile:
    """A core, which adjoins its neighbours' cores, and a margin of their data around it."""

    name: str
    #: The south-west and north-east corners, in metres.
    core: np.ndarray
    margin: float

    def distance(self, points: np.ndarray) -> np.ndarray:
        """Return how far east, west, north or south of the core some points lie, or 0."""
        plan = points[..., :2]
        return np.maximum(self.core[0] - plan, plan - self.core[1]).max(axis=-1).clip(0)

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Return which points lie in the core or the margin."""
        return self.distance(points) <= self.margin


def cut(stations: np.ndarray, size: float) -> list[Tile]:
    """Return equal tiles of about this size, without those whose cores hold no station."""
    low, span = stations[:, :2].min(axis=0), np.ptp(stations[:, :2], axis=0)
    counts = np.maximum(np.ceil(span / size - _STRETCH), 1)
    sides = span / counts
    index = np.minimum((stations[:, :2] - low) // np.where(sides > 0, sides, 1), counts - 1)
    margin = float(np.clip(_MARGIN / size, *_MARGIN_SHARES) * size)
    return [
        Tile(
            f"E{at.real + 1:.0f}N{at.imag + 1:.0f}",
            low + sides * (np.add.outer([0, 1], [at.real, at.imag])),
            margin,
        )
        for at in np.unique(index @ [1, 1j])
    ]


def data_of(tile: Tile, data: SurveyData, layout: Layout, weighted: bool) -> SurveyData:
    """Return the data in a tile, with no ground, and with their uncertainties if `weighted`."""
    receivers = []
    for receiver in data.survey.source_field.receiver_list:
        if (held := tile.holds(receiver.locations)).any():
            receivers.append(copy(receiver))
            receivers[-1].locations = receiver.locations[held]
    kept = layout.spread(tile.holds(layout.stations))
    return replaced(
        data,
        survey=make_survey(receivers, layout.field),
        dobs=data.dobs[kept],
        standard_deviation=data.standard_deviation[kept] if weighted else None,
        topography=None,
        lines=None if data.lines is None else data.lines[kept],
        file_lines=None if data.file_lines is None else data.file_lines[kept],
    )


def ground_of(tile: Tile, topography: np.ndarray | None) -> np.ndarray | None:
    """Return the points on the ground in and around a tile, whose mesh is wider than its data."""
    if topography is None or len(topography) <= _GROUND_POINTS:
        return topography
    distances = tile.distance(topography)
    reach = max(2 * tile.margin, np.partition(distances, _GROUND_POINTS)[_GROUND_POINTS])
    return topography[distances <= reach]


def check_holes(name: str, known: Any, tiles: list[Tile]) -> np.ndarray | None:
    """Return drilled points or intervals as (n, 1 or 2, 3) ends, if each is in some tile."""
    if known is None or not np.size(known):
        return None
    given = np.asarray(known)
    if given.dtype == bool or given.shape not in [(3,), (len(given), 3), (len(given), 2, 3)]:
        raise ValueError(
            f"For tiles, {name} must be (n, 3) points or (n, 2, 3) ends of intervals; got "
            f"{given.dtype} of shape {given.shape}."
        )
    ends = check_finite(name, given).reshape(-1, 2 if given.ndim == 3 else 1, 3)
    _require_held(f"The {name} point", ends.reshape(-1, 3), tiles)
    return ends


def holes_of(ends: np.ndarray | None, stations: np.ndarray) -> np.ndarray | None:
    """Return the drilled points or intervals that lie under a tile's stations."""
    if ends is None or not (held := _under(ends, stations).all(axis=1)).any():
        return None
    return ends[held] if ends.shape[1] == 2 else ends[held, 0]


def check_marks(material: Material, tiles: list[Tile]) -> None:
    """Refuse a rock's mark that is in no tile."""
    for rock in material if isinstance(material, tuple) else ():
        if rock.near:
            _require_held(f"The mark of {rock.name!r} at", _plan(rock), tiles)


def material_of(tile: Tile, material: Material, stations: np.ndarray) -> Material:
    """Return the rocks that have marks under a tile's stations, and the one that has no marks.

    If that leaves none, the tile's bodies are of the rock with the nearest mark.
    """
    if not isinstance(material, tuple):
        return material
    rocks = []
    for rock in material:
        marks = [mark for mark in rock.near or () if _under(np.array(mark), stations)]
        if marks or rock.near is None:
            rocks.append(replace(rock, near=marks or None))
    if rocks:
        return tuple(rocks)
    return (replace(min(material, key=lambda rock: tile.distance(_plan(rock)).min()), near=None),)


def _plan(rock: Rock) -> np.ndarray:
    return np.array([mark[:2] for mark in rock.near])


def _under(points: np.ndarray, stations: np.ndarray) -> np.ndarray:
    plan, low, high = points[..., :2], stations.min(axis=0)[:2], stations.max(axis=0)[:2]
    return np.all((plan >= low) & (plan <= high), axis=-1)


def _require_held(what: str, points: np.ndarray, tiles: list[Tile]) -> None:
    held = np.any([tile.holds(points) for tile in tiles], axis=0)
    if not held.all():
        raise ValueError(
            f"{what} {points[held.argmin()].tolist()} lies outside the survey. Give easting then "
            "northing, in the survey's metres."
        )

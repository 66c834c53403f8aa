"""Collars, surveys and intervals by depth, joined into intervals in space."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from .drill_paths import HolePath, tangents
from .drill_tables import NAMES, PLACE, DrillTable
from .names import is_named
from .notes import Notes, counted, quoted
from .units import length_unit

_SAME = 0.011  # metres: depths and places are rounded to a centimetre or so
_SHARPEST = 90  # degrees between two survey stations; more is a wrong sign or a wrong column
_LONGEST = 15_000  # metres: no hole is longer


class Interval(NamedTuple):
    """A stretch of a hole in metres from its collar, whether it is in a body, and its source."""

    top: float
    bottom: float
    inside: bool
    where: str


class Drilling:
    """The holes of some tables, each known by its name in upper case."""

    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self._collars: dict[str, np.ndarray] = {}
        self._lengths: dict[str, float] = {}
        self._aims: dict[str, np.ndarray] = {}  # at the collar
        self._surveys: dict[str, dict[float, np.ndarray]] = defaultdict(dict)
        self._intervals: dict[str, list[Interval]] = defaultdict(list)
        self._units: dict[str, str] = {}

    def add_collars(self, one: DrillTable) -> None:
        """Take each hole's place and, if they are there, its direction and length."""
        places, holes = one.complete(*PLACE), _holes(one)
        aims = self._directions(one) if one.has("dip") else np.full(places.shape, np.nan)
        for hole, line, place, aim in zip(holes, one.table.lines, places, aims, strict=True):
            if np.abs(self._collars.setdefault(hole, place) - place).max() > _SAME:
                raise ValueError(
                    f"Line {line} gives hole {hole} a second collar. Keep one. If these are places "
                    "along the hole, remove the columns of depths and directions."
                )
            if not np.isnan(aim).any() and not np.allclose(self._aims.setdefault(hole, aim), aim):
                raise ValueError(
                    f"Line {line} gives hole {hole} a second direction. For a hole that curves, "
                    "give a survey table of hole, depth, azimuth and dip."
                )
        if one.has("length") and not one.has("from"):
            self._lengths |= dict(zip(holes, one.numbers("length")[:, 0], strict=True))

    def add_survey(self, one: DrillTable) -> None:
        """Take each hole's direction at some depths."""
        depths, aims = self._depths(one, "depth")[:, 0], self._directions(one)
        for hole, line, depth, aim in zip(_holes(one), one.table.lines, depths, aims, strict=True):
            if np.isnan(aim).any():
                raise ValueError(f"Line {line} has no dip. Complete or remove it.")
            if not np.allclose(self._surveys[hole].setdefault(depth, aim), aim):
                raise ValueError(
                    f"Line {line} gives hole {hole} a second direction at {depth:g} m. Keep one."
                )

    def add_intervals(self, one: DrillTable, answers: list[bool | None]) -> None:
        """Take the intervals that are known to be inside or outside."""
        rows = zip(_holes(one), one.table.lines, self._depths(one, "from", "to"), strict=True)
        for (hole, line, (top, bottom)), inside in zip(rows, answers, strict=True):
            if bottom < top:
                raise ValueError(
                    f"Line {line} runs from {top:g} to {bottom:g} m. Both are distances from the "
                    "collar, so 'to' is the larger."
                )
            if hole not in self._collars:
                raise ValueError(
                    f"Hole {hole} on line {line} has no collar. Give the tables of collars, "
                    "surveys and intervals together, and spell each hole's name alike in all."
                )
            if inside is not None:
                where = f"line {line} of {one.name}"
                self._intervals[hole].append(Interval(top, bottom, inside, where))

    def in_space(self) -> list[tuple[np.ndarray, bool]]:
        """Give the (n, 2, 3) straight pieces of each interval, and whether it is inside."""
        if not self._intervals:
            return []
        self._check()
        self._notes.add(
            f"{counted(len(self._intervals), 'hole')} placed by minimum curvature, with azimuths "
            "clockwise from the y axis (grid north)."
        )
        found = []
        for hole, intervals in self._intervals.items():
            path = self._path(hole)
            found += [(path.pieces(one.top, one.bottom), one.inside) for one in _joined(intervals)]
        return found

    def _check(self) -> None:
        """Refuse or report what is doubtful in the tables as a whole."""
        if "" in self._units and (units := self._units.keys() - {"", "m"}):
            raise ValueError(
                f"{self._units[min(units)]} is in {min(units)}, but {self._units['']} states no "
                "unit. State it in every column of depths, as in depth_ft or depth_m."
            )
        if not self._aims and not self._surveys:
            raise ValueError(
                "No table gives the holes' directions. Add a survey table of hole, depth, azimuth "
                "and dip, or an azimuth and a dip beside each collar: -90 is straight down."
            )
        logged = self._intervals.keys()
        unsurveyed = [hole for hole in logged if hole not in self._surveys]
        for holes, what in (
            (
                [h for h in unsurveyed if h not in self._aims],
                "no survey row, and taken as vertical",
            ),
            (
                [h for h in unsurveyed if h in self._aims and self._surveys],
                "no survey row, and taken as straight from the collar",
            ),
            (
                [
                    hole
                    for hole, intervals in self._intervals.items()
                    if max(i.bottom for i in intervals) > self._lengths.get(hole, np.inf) + _SAME
                ],
                "an interval beyond the length in the table of collars, which was kept",
            ),
        ):
            if holes:
                listed = ", ".join(holes[:8]) + " and more" * (len(holes) > 8)
                self._notes.warn(f"{counted(len(holes), 'hole')} with {what}: {listed}.")

    def _path(self, hole: str) -> HolePath:
        survey = self._surveys.get(hole, {})
        first = survey[min(survey)] if survey else np.array([0, 0, -1.0])
        survey = {0.0: self._aims.get(hole, first)} | survey
        depths = np.array(sorted(survey))
        directions = np.array([survey[depth] for depth in depths])
        turns = np.degrees(np.arccos(np.clip(np.sum(directions[1:] * directions[:-1], 1), -1, 1)))
        for k in np.flatnonzero(turns > _SHARPEST)[:1]:
            raise ValueError(
                f"Hole {hole} turns by {turns[k]:.0f}° between {depths[k]:g} and "
                f"{depths[k + 1]:g} m. Check its azimuths, and the signs of its dips."
            )
        return HolePath(self._collars[hole], depths, directions)

    def _depths(self, one: DrillTable, *roles: str) -> np.ndarray:
        depths = one.complete(*roles)
        for row, column in np.argwhere((depths < 0) | (depths > _LONGEST))[:1]:
            raise ValueError(
                f"Line {one.table.lines[row]} has {depths[row, column]:g} m as its "
                f"{roles[column]!r}. It must be a distance along the hole from its collar."
            )
        for at in map(one.position, roles):
            unit = length_unit(one.table.names[at], one.table.units[at])
            name = "" if unit is None else "m" if unit.scale == 1 else unit.name
            self._units[name] = f"column {one.table.label(at)} of {one.name}"
        return depths

    def _directions(self, one: DrillTable) -> np.ndarray:
        """Give each row's unit vector, or NaN where it has no dip."""
        (dips,), lines = one.numbers("dip").T, one.table.lines
        azimuths = one.numbers("azimuth")[:, 0] if one.has("azimuth") else dips * np.nan
        azimuths[np.isnan(azimuths) & (np.abs(dips) == 90)] = 0
        for wrong, what in (
            (np.abs(dips) > 90, "a dip that is not from -90 to 90 degrees"),
            (np.abs(azimuths) > 360, "an azimuth of over 360 degrees"),
            (np.isnan(azimuths) & ~np.isnan(dips), "a dip and no azimuth"),
        ):
            if wrong.any():
                raise ValueError(f"Line {lines[wrong][0]} has {what}. Correct it.")
        name = one.table.names[one.position("dip")]
        if is_named(name, NAMES["dip"][1]) and not (dips < 0).any():
            raise ValueError(
                f"{quoted(name)} may be measured from the vertical or from the level. Give a "
                "column 'dip' instead, in which -90 is straight down."
            )
        if (up := dips > 0).any() and (dips < 0).any():
            self._notes.warn(
                f"In {one.name} a negative dip points down, so {counted(up.sum(), 'row')} with a "
                f"positive dip, the first on line {lines[up][0]}, was read as pointing up."
            )
        elif up.any():
            self._notes.warn(
                f"No dip in {one.name} is negative, so positive dips were read as pointing down. "
                "Write them as negative to settle it."
            )
            dips = -dips
        return tangents(azimuths, dips)


def _holes(one: DrillTable) -> list[str]:
    """Give each row's hole. A table that has its own collars need not name them."""
    if not one.has("hole") and one.has(*PLACE, "from"):
        return [f"of line {line} in {one.name}" for line in one.table.lines]
    names = one.words("hole")
    if "" in names:
        raise ValueError(f"Line {one.table.lines[names.index('')]} names no hole. Complete it.")
    return [name.upper() for name in names]


def _joined(intervals: list[Interval]) -> list[Interval]:
    """Join a hole's intervals that meet or overlap and agree. Refuse those that disagree."""
    joined: list[Interval] = []
    for one in sorted(intervals):
        last = joined[-1] if joined else None
        if last and last.inside == one.inside and one.top <= last.bottom + _SAME:
            joined[-1] = max(last, one, key=lambda i: i.bottom)._replace(top=last.top)
        elif last and one.top < last.bottom - _SAME:
            raise ValueError(
                f"The intervals on {last.where} and {one.where} overlap from {one.top:g} to "
                f"{min(last.bottom, one.bottom):g} m, and only one is inside. Correct them."
            )
        else:
            joined.append(one)
    return joined

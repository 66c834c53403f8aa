"""Drill-hole intervals known to be inside or outside the magnetic bodies."""

import os
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from .._basics.checks import check_positive
from .drill_logs import Drilling
from .drill_tables import ENDS, PLACE, DrillTable, read_tables
from .notes import Notes, counted, quoted
from .source import FilePath, naming

_ANSWERS = {
    **dict.fromkeys(("1", "1.0", "1,0", "yes", "y", "true", "inside", "in"), True),
    **dict.fromkeys(("0", "0.0", "0,0", "no", "n", "false", "outside", "out"), False),
}
_MOST_LISTED = 20


def read_drill_holes(
    path: FilePath | Sequence[FilePath],
    *,
    rock_codes: str | Collection[str] | None = None,
    min_susceptibility: float | None = None,
    columns: Mapping[str, str] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Read the points and intervals of drill holes that lie inside or outside the bodies.

    Parameters
    ----------
    path : str or os.PathLike, or a list of them
        Tables, as files, the members of a zip or the sheets of a workbook. Each is known by its
        columns. They are one of these:

        - collars (``hole``, ``easting``, ``northing``, ``elevation``), surveys (``hole``,
          ``depth``, ``azimuth``, ``dip``) and intervals (``hole``, ``from``, ``to``);
        - one table of straight holes: the collar, ``azimuth``, ``dip``, ``from`` and ``to``;
        - one table of places: ``easting``, ``northing`` and ``elevation``. A row is an interval if
          it also has ``easting_to``, ``northing_to`` and ``elevation_to``, and otherwise a point.

        Lengths are in metres unless a column's name says otherwise. Azimuth is in degrees
        clockwise from grid north, and a negative dip points down. The column ``inside`` (1/0,
        yes/no, true/false or inside/outside) says which intervals are in a body.
    rock_codes : str or list of str, optional
        In place of ``inside``: the codes in the column ``rock`` that are in a body, in any case.
        All others are outside. A row with no code is neither.
    min_susceptibility : float, optional
        In place of ``inside``: the least value in the column ``susceptibility`` that is in a
        body, in that column's own unit. A row with no value is neither.
    columns : dict, optional
        The name of any column above that is not a usual one, as in ``{"rock": "Lith2"}``.

    Returns
    -------
    inside, outside : (n, 2, 3) numpy.ndarray
        The easting, northing and elevation of the two ends of each interval, in metres. Both ends
        of a point are the same. Intervals by depth that meet and agree are joined, and one that
        curves comes as straight pieces within 0.5 m of its path.

    Raises
    ------
    ValueError
        If a file is damaged, a row is incomplete, or the tables contradict each other.

    Notes
    -----
    Holes are desurveyed by minimum curvature: a circular arc joins each survey station to the
    next, and the hole runs straight beyond the last.

    Examples
    --------
    >>> with open("holes.csv", "w") as file:
    ...     print("hole,x,y,z,azimuth,dip,from,to,rock", file=file)
    ...     print("DH1,0,0,0,90,-30,0,200,shale", file=file)
    ...     print("DH1,0,0,0,90,-30,200,240,BIF", file=file)
    >>> inside, outside = mm.read_drill_holes("holes.csv", rock_codes="BIF")
    >>> inside.round().tolist()
    [[[173.0, 0.0, -100.0], [208.0, 0.0, -120.0]]]
    """
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    if not paths:
        raise ValueError("path is an empty list. Give the files of the drill holes.")
    notes = Notes()
    rule = _Rule(rock_codes, min_susceptibility, notes)
    tables = read_tables(paths, columns, notes)
    drilling, found = Drilling(notes), list[tuple[np.ndarray, bool]]()
    source = ", ".join(os.fspath(one) for one in paths)
    if not tables:
        raise ValueError(f"{source}: Found no table of collars, surveys, intervals or places.")
    logs = _logs(tables, rule.role)
    placed = [one for one in logs if _holds_places(one)]
    for one in tables if len(placed) < len(logs) else []:
        with naming(one.name):
            if one in placed:
                continue
            if one.has("easting") and (one in logs or not one.has("from")):
                drilling.add_collars(one)
            elif one.has("dip", "depth") and one not in logs:
                drilling.add_survey(one)
            elif one not in logs:
                notes.add(f"{one.name} has no column for the {rule.role}, and was not used.")
    for one in logs:
        with naming(one.name):
            answers = rule.answers(one)
            if one in placed:
                rows = zip(_places(one), answers, strict=True)
                found += [(ends[None], inside) for ends, inside in rows if inside is not None]
            else:
                drilling.add_intervals(one, answers)
    with naming(source):
        rule.check()
        found += drilling.in_space()
    inside, outside = ([ends for ends, own in found if own == side] for side in (True, False))
    notes.add(
        f"The drill holes have {counted(len(inside), 'interval')} inside and {len(outside):,} "
        "outside."
    )
    empty = np.zeros((0, 2, 3))
    return np.vstack([empty, *inside]), np.vstack([empty, *outside])


def _logs(tables: list[DrillTable], role: str) -> list[DrillTable]:
    """Give the tables that say what is inside."""
    logs = [one for one in tables if one.has(role)]
    if logs:  # a table of collars may name the rock at the surface
        return [one for one in logs if one.has("from") or one.has(ENDS[0])] or logs
    best = max(tables, key=lambda one: one.has("from"))
    remedy = (
        "Give the tables of collars, surveys and intervals together: a list, a zip or a workbook."
        if not best.has("from") and (best.has("dip") or best.has("hole", "length"))
        else "Or say which rock_codes or which min_susceptibility count as inside."
        if role == "inside"
        else f"Or give its name in columns, as {role!r}."
    )
    raise ValueError(f"{best.name}: {best.chooser.missing(best.table, role)} {remedy}")


def _holds_places(one: DrillTable) -> bool:
    """Tell whether a table's rows give their own places, rather than depths along a hole."""
    if any(map(one.has, ENDS)) or not (one.has("from") or one.has("to")):
        return True
    if one.has("dip") or not one.has("hole", *PLACE):
        return False
    with naming(one.name):  # samples that were desurveyed have many places to a hole
        holes, places = one.words("hole"), zip(*map(one.words, PLACE), strict=True)
        return len(set(places)) == len(holes) > len(set(holes))


def _places(one: DrillTable) -> np.ndarray:
    """Give the (n, 2, 3) ends of each row of a table of points and intervals in space."""
    roles = PLACE + ENDS * any(map(one.has, ENDS))
    values = one.numbers(*roles)
    start, end = values[:, :3], values[:, -3:]
    end = np.where(np.isnan(end).all(axis=1, keepdims=True), start, end)
    intervals = np.stack([start, end], axis=1)
    for row, column in np.argwhere(np.isnan(intervals.reshape(-1, 6)))[:1]:
        raise ValueError(
            f"Line {one.table.lines[row]} has no {roles[column]}. Complete or remove the row; for "
            f"a point, leave all of {', '.join(ENDS)} empty."
        )
    if roles == PLACE and not one.has("from") and (one.has("dip") or one.has("length")):
        one.notes.warn(
            f"{one.name} has no 'from' and 'to', so each row was read as a point at its easting, "
            "northing and elevation. If those are collars, add the two columns."
        )
    return intervals


class _Rule:
    """What counts as inside: a column that says so, some rock codes, or a susceptibility."""

    def __init__(
        self, codes: str | Collection[str] | None, least: float | None, notes: Notes
    ) -> None:
        if codes is not None and least is not None:
            raise ValueError("Give rock_codes or min_susceptibility, not both.")
        self._least = None if least is None else check_positive("min_susceptibility", least)
        given = [] if codes is None else [codes] if np.isscalar(codes) else codes
        self._codes, self._seen, self._notes = set(map(_code, given)), set[str](), notes
        self.role = "rock" if codes is not None else "inside" if least is None else "susceptibility"

    def answers(self, one: DrillTable) -> list[bool | None]:
        """Give whether each row is inside, or None where that is not known."""
        label = one.table.label(position := one.position(self.role))
        answers: list[bool | None]
        if self._least is not None:
            values = one.table.numbers([position], self._notes)[:, 0]
            answers = [None if np.isnan(value) else bool(value >= self._least) for value in values]
            if len(known := values[~np.isnan(values)]):
                split = known.min() < self._least <= known.max()
                (self._notes.add if split else self._notes.warn)(
                    f"Column {label} runs from {known.min():g} to {known.max():g}, and in that "
                    f"unit {self._least:g} or more was taken as inside."
                )
        elif self.role == "rock":
            codes = list(map(_code, one.words("rock")))
            answers = [code in self._codes if code else None for code in codes]
            self._seen.update(filter(None, codes))
        else:
            cells = one.words("inside")
            answers = [_ANSWERS.get(cell.lower()) for cell in cells]
            if None in answers:
                row = answers.index(None)
                raise ValueError(
                    f"Line {one.table.lines[row]} has {quoted(cells[row])} in column {label}. "
                    "Write 1 or 0, yes or no, true or false, or inside or outside."
                )
        if gaps := answers.count(None):
            self._notes.add(f"Left out {counted(gaps, 'row')} with nothing in column {label}.")
        return answers

    def check(self) -> None:
        """Refuse codes of which none was logged, and report any that was not."""
        if self.role != "rock" or (self._codes and self._codes <= self._seen):
            return
        text = (
            f"No interval has the rock code {', '.join(sorted(self._codes - self._seen))}. The "
            f"codes logged are {', '.join(sorted(self._seen)[:_MOST_LISTED])}"
            f"{' and more' * (len(self._seen) > _MOST_LISTED)}."
        )
        if self._codes.isdisjoint(self._seen):
            raise ValueError(text)
        self._notes.warn(text)


def _code(value: object) -> str:
    """Give a rock code in one spelling. A spreadsheet may write the number 3 as 3.0."""
    return str(value).strip().upper().removesuffix(".0")

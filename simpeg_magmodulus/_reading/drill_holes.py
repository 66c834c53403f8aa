"""Drill-hole intervals known to be inside or outside the magnetic bodies."""

from contextlib import ExitStack

import numpy as np

from .columns import ColumnChooser, read_columns
from .delimited import parse_table
from .formats import read_content
from .grid import Grid
from .notes import Notes, counted, quoted
from .source import FilePath, naming
from .table import Table

_AXES = {
    "easting": "easting|east|x",
    "northing": "northing|north|y",
    "elevation": "elevation|elev|z|rl",
}
_ENDS = [f"{axis}_to" for axis in _AXES]
_NAMES = {
    **{axis: [f"(from)?({names})(from)?"] for axis, names in _AXES.items()},
    **{f"{axis}_to": [f"to({names})|({names})to"] for axis, names in _AXES.items()},
    "inside": ["inside"],
}
_ANSWERS = {
    **dict.fromkeys(("1", "1.0", "1,0", "yes", "y", "true", "inside", "in"), True),
    **dict.fromkeys(("0", "0.0", "0,0", "no", "n", "false", "outside", "out"), False),
}


def read_drill_holes(path: FilePath) -> tuple[np.ndarray, np.ndarray]:
    """Read a table of points and intervals that lie inside or outside the bodies.

    Parameters
    ----------
    path : str or os.PathLike
        A table or Excel sheet with the columns ``easting``, ``northing``, ``elevation`` (m, up)
        and ``inside`` (1/0, yes/no, true/false or inside/outside). A row is an interval if it also
        has ``easting_to``, ``northing_to`` and ``elevation_to``, and otherwise a point.

    Returns
    -------
    inside, outside : (n, 2, 3) numpy.ndarray
        The easting, northing and elevation of the two ends of each interval, in metres and in
        file order. Both ends of a point are the same.

    Raises
    ------
    ValueError
        If the file is damaged or a row is incomplete.

    Examples
    --------
    >>> with open("holes.csv", "w") as file:
    ...     for line in "easting,northing,elevation,inside", "0,0,-120,yes", "0,0,-20,no":
    ...         print(line, file=file)
    >>> inside, outside = mm.read_drill_holes("holes.csv")
    >>> inside[0, 0].tolist()
    [0.0, 0.0, -120.0]
    """
    notes, chooser = Notes(), ColumnChooser(_NAMES)
    with naming(path), ExitStack() as stack:
        content = read_content(path, stack, notes)
        if isinstance(content, Grid):
            raise ValueError("This is a grid. Drill holes come as a table or a spreadsheet.")
        table = (
            parse_table(content, notes, chooser.is_known) if isinstance(content, str) else content
        )
        if table.commented:
            notes.warn(
                f"Line {table.commented[0]} of the drill holes is marked as a comment, and was not "
                f"read ({counted(len(table.commented), 'such row')} in all). If the mark is part "
                "of the hole's name, take it out."
            )
        roles = list(_AXES)
        if any(chooser.find(table, role) is not None for role in _ENDS):
            roles += _ENDS
        values = read_columns(table, {role: chooser.require(table, role) for role in roles}, notes)
        inside = _read_answers(table, chooser.require(table, "inside"))
        start = np.column_stack([values[axis] for axis in _AXES])
        end = np.column_stack([values[role] for role in roles[-3:]])
        end = np.where(np.isnan(end).all(axis=1, keepdims=True), start, end)
        intervals = np.stack([start, end], axis=1)
        if (gaps := np.argwhere(np.isnan(intervals.reshape(-1, 6)))).size:
            row, column = gaps[0]
            raise ValueError(
                f"Line {table.lines[row]} has no {roles[column]}. Complete or remove the row; for "
                f"a point, leave all of {', '.join(_ENDS)} empty."
            )
    notes.add(
        f"The drill holes have {counted(inside.sum(), 'interval')} inside and "
        f"{(~inside).sum():,} outside."
    )
    return intervals[inside], intervals[~inside]


def _read_answers(table: Table, position: int) -> np.ndarray:
    answers = []
    for line, cell in zip(table.lines, table.text([position])[:, 0], strict=True):
        answer = _ANSWERS.get(cell.strip().lower())
        if answer is None:
            raise ValueError(
                f"Line {line} has {quoted(cell)} in column {table.label(position)}. Write 1 or 0, "
                "yes or no, true or false, or inside or outside."
            )
        answers.append(answer)
    return np.array(answers)

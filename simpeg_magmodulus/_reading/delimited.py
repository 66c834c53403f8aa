"""Find the separator, the header and the rows of a delimited table or a Geosoft XYZ file."""

import csv
import io
import re
from array import array
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .notes import Notes, counted, quoted
from .numerals import (
    DUMMIES,
    SPREADSHEET_ERRORS,
    find_dummy_numbers,
    is_dummy,
    is_number,
    parse_cells,
)
from .text import numbered_lines

# In order of preference: a comma comes last because it may be a decimal mark.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces", ",": "commas"}
_COMMENT = re.compile(
    rf"""\s*"?(?!{"|".join(map(re.escape, SPREADSHEET_ERRORS))})(?:[#/!%>]+|```)""", re.IGNORECASE
)
# Geosoft starts each flight line with its type and number, such as "Line 1010" or "T90".
_LINE_MARKER = re.compile(
    r"\s*(?:(line|tie|base|test|trend|special|random)\s*([\w.:-]*)|([ltbsrpd])(\d[\w.:]*))\s*$",
    re.IGNORECASE,
)
_NOT_A_ROW = re.compile(
    rf"""{_COMMENT.pattern}
    | [\s,;|"=_-]*$  # empty, or a rule under the header
    | {_LINE_MARKER.pattern}""",
    re.IGNORECASE | re.VERBOSE,
)
_SURE_DECIMAL_POINT = re.compile(rb"\.(?:\d{1,2}|\d{4,})(?![\d.])|(?:\d{4}|\b0)\.")
_SAMPLE_ROWS = 300


class _Line(NamedTuple):
    number: int
    text: str


@dataclass
class Table:
    """The rows of a table, still as text, so that only the columns in use are converted.

    Attributes
    ----------
    names, units : list of str
        What the header and any row of units say of each column; empty where they say nothing.
    lines : numpy.ndarray
        The line of the file that each row came from.
    markers : list of (int, str, str)
        The line of the file, the type and the name of each Geosoft line marker.
    """

    names: list[str]
    units: list[str]
    lines: np.ndarray
    separator: str
    body: bytes
    markers: list[tuple[int, str, str]] = field(default_factory=list)

    def label(self, position: int) -> str:
        """Name a column in a message."""
        return quoted(self.names[position]) if self.names[position] else str(position + 1)

    def text(self, positions: Sequence[int]) -> np.ndarray:
        """Give the cells of some columns as a (rows, columns) array of text."""
        return self._parse(positions, dtype=object, na_filter=False)

    def numbers(self, positions: Sequence[int], notes: Notes) -> np.ndarray:
        """Give some columns as a (rows, columns) array of floats, with NaN for every dummy."""
        try:
            values = self._parse(positions, dtype=float, na_values=DUMMIES)
        except ValueError:
            labels = [self.label(position) for position in positions]
            values = parse_cells(self.text(positions), self.lines, labels, notes)
        else:
            # Where semicolons separate the values, 1.234 may well be a thousand and more.
            fractions = self.separator == ";" and (np.abs(np.modf(values)[0]) > 0).any()
            if fractions and not _SURE_DECIMAL_POINT.search(self.body):
                notes.warn(
                    "Every point in a number has three digits after it, and was read as a decimal "
                    "point. If they separate thousands, save the file without them."
                )
        for position, column in zip(positions, values.T, strict=True):
            dummies = find_dummy_numbers(column)
            if dummies.any():
                found = ", ".join(f"{value:.12g}" for value in np.unique(column[dummies])[:5])
                notes.add(f"In column {self.label(position)}, {found} was read as a missing value.")
                column[dummies] = np.nan
        return values

    def _parse(self, positions: Sequence[int], **options: Any) -> np.ndarray:
        frame = pd.read_csv(
            io.BytesIO(self.body),
            sep=r"\s+" if self.separator == " " else self.separator,
            header=None,
            index_col=False,
            usecols=sorted(set(positions)),
            skipinitialspace=True,
            **options,
        )
        return frame[list(positions)].to_numpy(copy=True)


def parse_table(
    text: str, notes: Notes, is_known: Callable[[str], bool] = lambda name: False, after: int = 0
) -> Table:
    """Split text into a header and rows, passing over titles, comments and line markers.

    Parameters
    ----------
    text : str
        The whole file.
    notes : Notes
        Receives the layout found.
    is_known : callable
        Tells whether a name is one the caller looks for, which tells the header from titles.
    after : int
        The number of leading lines that are not part of the table.
    """
    rows, comments = _sample(text, after)
    separator = _find_separator(rows)
    data = [row for row in rows if _is_data(_split(row, separator))]
    comments = [comment for comment in comments if comment.number < data[0].number]
    header, names = _find_header(rows, comments, data, separator, is_known)
    units = [""] * len(names)
    start = data[0].number
    if header is not None:
        below = [row for row in rows if row.number > header.number]
        for row in below:
            start, cells = row.number, _split(row, separator)
            if any(map(is_number, cells)) or all(map(is_dummy, cells)):
                break
            if len(_trim(cells)) <= len(names) <= len(cells) and not any(units):
                units = cells[: len(names)]
    lines, body, markers = _collect_rows(text, start, separator, len(names), header, notes)
    if header is not None and data[0].number < header.number:
        notes.warn(
            f"Line {data[0].number} holds numbers but lies above the header on line "
            f"{header.number}. Nothing above the header was read."
        )
    passed = sum(row.number < start and row != header for row in rows)
    notes.add(
        f"Read {counted(len(lines), 'row')} of {len(names)} columns separated by "
        f"{_SEPARATORS[separator]}"
        + (f", named on line {header.number}" if header else "")
        + (f", after passing over {counted(passed, 'line')} of titles or units." if passed else ".")
    )
    return Table(names, units, lines, separator, body, markers)


def _sample(text: str, after: int) -> tuple[list[_Line], list[_Line]]:
    """Take the first lines that may be rows, and the comments among them without their marks."""
    rows: list[_Line] = []
    comments = []
    for number, line in numbered_lines(text):
        if number <= after:
            continue
        if mark := _COMMENT.match(line):
            comments.append(_Line(number, line[mark.end() :]))
        elif not _NOT_A_ROW.match(line):
            rows.append(_Line(number, line))
            if len(rows) == _SAMPLE_ROWS:
                break
    return rows, comments


def _split(line: _Line, separator: str, strict: bool = False) -> list[str]:
    text = line.text.replace("\t", " ").strip() if separator == " " else line.text
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True, strict=strict))
    except csv.Error:
        if strict:
            raise ValueError(
                f"Line {line.number} has a misplaced or unclosed quote: {quoted(text)}. Correct "
                "it, and keep each row on one line."
            ) from None
        return []
    return [cell.strip() for cell in cells]


def _trim(cells: list[str]) -> list[str]:
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]


def _is_data(cells: list[str]) -> bool:
    numbers = sum(map(is_number, cells))
    return numbers >= 1 and numbers + sum(is_dummy(cell) for cell in cells if cell) >= 3


def _find_separator(rows: list[_Line]) -> str:
    def fits(row: _Line, separator: str) -> bool:
        cells = _split(row, separator)
        if separator == " " and any(cell != cell.strip(",") for cell in cells):
            return False
        if separator == "\t" and any(map(_is_several_numbers, cells)):
            return False
        return _is_data(cells)

    counts = {separator: sum(fits(row, separator) for row in rows) for separator in _SEPARATORS}
    best = max(counts.values())
    if best == 0:
        found = f" Line {rows[-1].number} reads {quoted(rows[-1].text)}." if rows else ""
        raise ValueError(
            f"Found no rows of three or more numbers.{found} Check that this is the right file "
            "and that it is complete; columns may be separated by commas, semicolons, tabs or "
            "spaces."
        )
    return next(separator for separator, count in counts.items() if 2 * count > best)


def _is_several_numbers(cell: str) -> bool:
    return " " in cell and not is_number(cell) and all(map(is_number, cell.split()))


def _find_header(
    rows: list[_Line],
    comments: list[_Line],
    data: list[_Line],
    separator: str,
    is_known: Callable[[str], bool],
) -> tuple[_Line | None, list[str]]:
    """Pick the line with the most known names, and of equals the last one above the data."""
    cells = [_split(row, separator) for row in data]
    filled = Counter(len(_trim(row)) for row in cells).most_common(1)[0][0]
    width = Counter(len(row) for row in cells).most_common(1)[0][0]
    candidates = []
    for line in (*comments, *(row for row in rows if row not in data)):
        # Units in brackets belong to the name before them, also where spaces separate the names.
        joined = _Line(line.number, re.sub(r"(?<=\w) (?=[(\[])", "", line.text))
        for names in (_split(line, separator), _split(joined, " ")):
            known = sum(map(is_known, names))
            named = len(_trim(names))
            fits = named <= width and len(names) >= filled and 2 * named > filled
            above = line.number < data[0].number
            if line.number > data[-1].number or (known < 3 and any(map(is_number, names))):
                continue
            if fits and (known >= 2 or (above and re.search(r"[^\W\d_]", line.text))):
                rank = (known, above, line.number if above else -line.number)
                candidates.append((rank, line, names[: max(named, filled)]))
    if candidates:
        _, header, names = max(candidates, key=lambda candidate: candidate[0])
        return header, names
    for line in rows:
        names = _trim(_split(line, separator))
        if line.number < data[0].number and sum(map(is_known, names)) >= 3:
            raise ValueError(
                f"Line {line.number} names {len(names)} columns but the rows have {width} values "
                f"separated by {_SEPARATORS[separator]}, as in {quoted(data[0].text)}. Give each "
                "column one name, and keep the separator out of names and numbers."
            )
    return None, [""] * filled


def _collect_rows(
    text: str, start: int, separator: str, width: int, header: _Line | None, notes: Notes
) -> tuple[np.ndarray, bytes, list[tuple[int, str, str]]]:
    """Gather the rows, refusing any whose values could land in the wrong columns."""
    numbers, body = array("q"), io.BytesIO()
    commented, markers = [], []
    repeated_header = header.text if header else None
    for number, line in numbered_lines(text):
        if not line[:1].isdigit() and (marker := _LINE_MARKER.match(line)):
            markers.append((number, (marker[1] or marker[3]).lower(), marker[2] or marker[4] or ""))
            continue
        if number < start or line == repeated_header:
            continue
        if not line[:1].isdigit() and _NOT_A_ROW.match(line):
            cells = _split(_Line(number, line), separator)
            if len(cells) >= width and _is_data(cells):
                commented.append(number)
            continue
        count = len(line.split()) if separator == " " else line.count(separator) + 1
        if count != width or '"' in line:
            cells = _split(_Line(number, line), separator, strict=True)
            if len(cells) < width or any(cells[width:]):
                raise ValueError(
                    f"Line {number} has {counted(len(cells), 'value')} where the table has {width} "
                    f"columns: {quoted(line)}. The file may be cut short; complete or remove the "
                    "line, and write * for a missing value."
                )
        numbers.append(number)
        body.write(f"{line}\n".encode())
    if commented:
        notes.add(
            f"Passed over {counted(len(commented), 'row')} marked as a comment, the first on line "
            f"{commented[0]}."
        )
    return np.array(numbers), body.getvalue(), markers

"""Find the separator, the header and the rows of a delimited table or a Geosoft XYZ file."""

import csv
import io
import re
from array import array
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._basics import limits
from .._basics.limits import check_limit
from .dummies import declared_dummies
from .notes import Notes, counted, quoted
from .numerals import SPREADSHEET_ERRORS, is_angle, is_dummy, is_number
from .table import Table
from .text import numbered_lines

# In order of preference: a comma comes last because it may be a decimal mark.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces", ",": "commas"}
_COMMENT = re.compile(
    rf"""\s*+"?(?!{"|".join(map(re.escape, SPREADSHEET_ERRORS))})(?:[#/!%>]+|```)""", re.IGNORECASE
)
# Geosoft starts each flight line with its type and number, such as "Line 1010" or "T90".
_LINE_MARKER = re.compile(
    r"\s*+(?:(line|tie|base|test|trend|special|random)\s*+([\w.:-]*+)|([ltbsrpd])(\d[\w.:]*+))"
    r"[\s,;]*+$",
    re.IGNORECASE,
)
_NOT_A_ROW = re.compile(
    rf"""{_COMMENT.pattern}
    | [\s,;|"=_-]*+$  # empty, or a rule under the header
    | {_LINE_MARKER.pattern}""",
    re.IGNORECASE | re.VERBOSE,
)
_PHRASE = re.compile(r"[^\W\d_]{2}:? [^\W\d_]")
_NO_LABEL = re.compile("(?!)")
# The layout is found from this many leading rows and nearby comments, or fewer if they are long.
_SAMPLE_ROWS, _SAMPLE_CHARACTERS = 300, 300_000
_FOOTER_CHARACTERS = 5000


class _Line(NamedTuple):
    number: int
    text: str


RowTest = Callable[[list[str]], bool]


def parse_table(
    text: str,
    notes: Notes,
    is_known: Callable[[str], bool] = lambda name: False,
    after: int = 0,
    is_data: RowTest | None = None,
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
    is_data : callable, optional
        Tells a row's cells from a title's. By default a row has three numbers or more.
    """
    is_data = is_data or _is_data
    label = _NO_LABEL
    rows, comments = _sample(text, after, label)
    if any(comment.text[:1].isalnum() for comment in comments):
        label = _hash_label(rows, _sample(text, after, re.compile(r'"?#\w'))[0])
        rows, comments = _sample(text, after, label)
    separator = _find_separator(rows, is_data)
    data = [row for row in rows if is_data(_split(row, separator))]
    comments = [comment for comment in comments if comment.number < data[0].number]
    header, names = _find_header(rows, comments, data, separator, is_known)
    units = [""] * len(names)
    start = data[0].number
    if header is not None:
        below = [row for row in rows if row.number > header.number]
        for row in below:
            start, cells = row.number, _split(row, separator)
            if any(map(is_number, cells)) or all(map(is_dummy, cells)) or is_data(cells):
                break
            if len(_trim(cells)) <= len(names) <= len(cells) and not any(units):
                units = cells[: len(names)]
    table = Table(names, units, np.empty(0, int), separator, b"")
    last = [cell for row in data for cell in _split(row, separator)[len(names) - 1 :][:1]]
    ends_in_number = 2 * sum(map(is_number, last)) > len(last)
    noted, remarks = _collect_rows(text, start, header, label, ends_in_number, table)
    if remarks:
        (notes.add if (table.lines < remarks[0].number).all() else notes.warn)(
            f"Passed over {counted(len(remarks), 'line')} of words, the first on line "
            f"{remarks[0].number}: {quoted(remarks[0].text)}."
        )
    if noted:
        notes.add(
            f"Passed over {counted(len(noted), 'note')} beyond the last column, the first on line "
            f"{noted[0]}."
        )
    below_header = (line for line in comments if header and header.number < line.number < start)
    table.commented[:0] = [line.number for line in below_header if _is_row(line, table)]
    if table.commented:
        notes.add(
            f"Passed over {counted(len(table.commented), 'row')} marked as a comment, the first on "
            f"line {table.commented[0]}."
        )
    above = sorted(line for line in (*comments, *rows) if line.number < start and line != header)
    after_rows = text[-_FOOTER_CHARACTERS:].split("\n")
    footer = [line[mark.end() :] for line in after_rows if (mark := _COMMENT.match(line))]
    footer += [line.text for line in remarks]
    table.dummies = [declared_dummies([*(line.text for line in above), ".", *footer])] * len(names)
    if header is not None and data[0].number < header.number:
        notes.warn(
            f"Line {data[0].number} holds numbers but lies above the header on line "
            f"{header.number}. Nothing above the header was read."
        )
    passed = sum(row.number < start and row != header for row in rows)
    notes.add(
        f"Read {counted(len(table.lines), 'row')} of {len(names)} columns separated by "
        f"{_SEPARATORS[separator]}"
        + (f", named on line {header.number}" if header else "")
        + (f", after passing over {counted(passed, 'line')} of titles or units." if passed else ".")
    )
    return table


def _sample(text: str, after: int, label: re.Pattern[str]) -> tuple[list[_Line], list[_Line]]:
    """Take the first lines that may be rows, and the comments among them without their marks."""
    rows: list[_Line] = []
    comments: list[_Line] = []
    size = comments_size = 0
    for number, line in numbered_lines(text):
        if number <= after:
            continue
        if label.match(line) or not _NOT_A_ROW.match(line):
            if len(line) > limits.COLUMNS:
                columns = max(len(line.split()), *(line.count(mark) + 1 for mark in "\t;|,"))
                check_limit(columns, limits.COLUMNS, "columns", "Export only those needed.")
            rows.append(_Line(number, line))
            size += len(line)
            if len(rows) == _SAMPLE_ROWS or (size > _SAMPLE_CHARACTERS and len(rows) > 2):
                break
        elif mark := _COMMENT.match(line):
            comments.append(_Line(number, line[mark.end() :]))
            comments_size += len(comments[-1].text)
            while len(comments) > 2 * _SAMPLE_ROWS or comments_size > _SAMPLE_CHARACTERS:
                comments_size -= len(comments.pop(len(comments) // 2).text)  # keep both ends
    return rows, comments


def _hash_label(rows: list[_Line], with_hashes: list[_Line]) -> re.Pattern[str]:
    """Tell which rows start with a name such as "#1", rather than with a comment's mark.

    They do if the other rows start with names too, not numbers, or if there are no others.
    """

    def data_of(lines: list[_Line]) -> list[str]:
        return [row.text for row in lines if any(_is_data(_split(row, s)) for s in _SEPARATORS)]

    others = data_of(rows)
    if any(re.match(r'\s*"?[-+.\d]++"?(?:[,;|\t]| +[-+.\d])', row) for row in others):
        return _NO_LABEL
    label = re.compile(r'"?#\d' if others else r'"?#\w')
    return label if any(map(label.match, data_of(with_hashes))) else _NO_LABEL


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
    if numbers < 3 and sum(map(is_angle, cells)) >= 2:
        numbers += 2
    return numbers >= 1 and numbers + sum(is_dummy(cell) for cell in cells if cell) >= 3


def _is_row(line: _Line, table: Table) -> bool:
    cells = _split(line, table.separator)
    return len(cells) >= len(table.names) and _is_data(cells)


def _find_separator(rows: list[_Line], is_data: RowTest) -> str:
    def fits(row: _Line, separator: str) -> bool:
        cells = _split(row, separator)
        if separator == " " and any(cell != cell.strip(",") for cell in cells):
            return False
        if separator == "\t" and any(map(_is_several_numbers, cells)):
            return False
        return is_data(cells)

    counts = {separator: sum(fits(row, separator) for row in rows) for separator in _SEPARATORS}
    best = max(counts.values())
    if best == 0:
        found = f" Line {rows[-1].number} reads {quoted(rows[-1].text)}." if rows else ""
        wanted = "three or more numbers" if is_data is _is_data else "the values needed"
        raise ValueError(
            f"Found no rows of {wanted}.{found} Check that this is the right file "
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
            if len(names) > width and "" in names[filled:]:  # a note to one side of the header
                names = names[: names.index("", filled)]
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
    text: str,
    start: int,
    header: _Line | None,
    label: re.Pattern[str],
    ends_in_number: bool,
    table: Table,
) -> tuple[list[int], list[_Line]]:
    """Gather the rows, refusing any whose values could land in the wrong columns.

    Give the lines that have a note beyond the last column, and those that are only a remark.
    """
    numbers, body = array("q"), io.BytesIO()
    separator, width = table.separator, len(table.names)
    repeated_header, noted, remarks = header.text if header else None, [], []
    for number, line in numbered_lines(text):
        if not line[:1].isdigit() and (marker := _LINE_MARKER.match(line)):
            kind, name = (marker[1] or marker[3]).lower(), marker[2] or marker[4] or ""
            table.markers.append((number, kind, name))
            continue
        if number < start or line == repeated_header:
            continue
        if not line[:1].isdigit() and _NOT_A_ROW.match(line) and not label.match(line):
            if _is_row(_Line(number, line), table):
                table.commented.append(number)
            continue
        if not line[:1].isdigit() and _is_remark(_Line(number, line), separator):
            remarks.append(_Line(number, line))
            continue
        count = len(line.split()) if separator == " " else line.count(separator) + 1
        if count != width or '"' in line:
            cells = _split(_Line(number, line), separator, strict=True)
            if any(cells[width:]) and _has_side_note(cells, width, ends_in_number, separator):
                line = separator.join(
                    '"{}"'.format(cell.replace('"', '""')) for cell in cells[:width]
                )
                noted.append(number)
            elif len(cells) < width or any(cells[width:]):
                check_limit(count, limits.COLUMNS, "columns", f"Check line {number}.")
                remedy = (
                    "The file may be cut short; complete or remove the line, and write * for a "
                    "missing value."
                    if len(cells) < width
                    else "Take out what does not belong, or name its column in the header."
                )
                raise ValueError(
                    f"Line {number} has {counted(len(cells), 'value')} where the table has {width} "
                    f"columns: {quoted(line)}. {remedy}"
                )
        numbers.append(number)
        body.write(f"{line}\n".encode())
    table.lines, table.body = np.array(numbers), body.getvalue()
    return noted, remarks


def _is_remark(line: _Line, separator: str) -> bool:
    """Tell a phrase that stands alone on its line, such as "Surveyed by J. Brown"."""
    if separator == " " or not _PHRASE.search(line.text):
        return False
    cells = [cell for cell in _split(line, separator) if cell]
    return 0 < len(cells) <= 2 and not any(is_number(cell) or is_angle(cell) for cell in cells)


def _has_side_note(cells: list[str], width: int, ends_in_number: bool, separator: str) -> bool:
    """Tell a note beyond the last column from a value that a stray separator pushed there."""
    last, beyond = cells[width - 1], cells[width]
    if separator == "\t" and all(cells[:width]) and not is_number(beyond):
        return is_number(last) == ends_in_number  # no one types a tab into a cell
    is_text = not is_dummy(beyond) and re.search(r"[^\W\d_]{2}", beyond) is not None
    return not beyond or (ends_in_number and is_text and (is_number(last) or is_dummy(last)))

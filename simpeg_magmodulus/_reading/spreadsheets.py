"""Excel workbooks, turned into the text of a table with one line for each row of the sheet."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any, NamedTuple

from .._basics import limits
from .._basics.extras import import_extra
from .._basics.limits import check_limit
from .grid import library_errors
from .names import SURVEY_NAMES, is_named
from .notes import Notes, quoted
from .source import Source
from .text import plain
from .units import field_unit, length_unit, without_units

Sheet = tuple[str, Iterable[Iterable[Any]]]

_NAME = "Excel"
_PLACE = "|".join(
    pattern
    for role in ("easting", "northing", "longitude", "latitude")
    for pattern in SURVEY_NAMES[role]
)
_USUAL = "|".join(pattern for patterns in SURVEY_NAMES.values() for pattern in patterns)


class _Parts(NamedTuple):
    """A sheet's titles, each named column's place, name and unit by its `_key`, and its rows."""

    titles: list[list[str]]
    columns: dict[tuple[str, float], tuple[int, str, str]]
    rows: list[list[str]]


def spreadsheet_text(source: Source, notes: Notes) -> str:
    """Give the visible sheet with the most rows of numbers, its cells separated by tabs.

    Sheets with its columns, and other stations, are joined to it as lines.
    """
    if source.head.startswith(b"PK"):
        with zipfile.ZipFile(source.path) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise ValueError(
                    "This is an office document, but not an .xlsx or .xls workbook. Save the table "
                    "as CSV or as .xlsx."
                )
        sheets = _xlsx_sheets(import_extra("openpyxl", "Reading an Excel workbook"), source)
    else:
        sheets = _xls_sheets(import_extra("xlrd", "Reading an Excel workbook"), source)
    with library_errors(_NAME), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and other things that hold no values
        tables = {name: _as_text(rows) for name, rows in sheets}
    if not any(text.strip() for _, text in tables.values()):
        raise ValueError("The workbook has no values. Check that it is the right file.")
    best = max(tables, key=lambda name: (tables[name][0], len(tables[name][1])))
    alike = _like_sheets({name: text for name, (count, text) in tables.items() if count}, best)
    read = f"sheet {quoted(best)} was"
    if alike:
        read = f"{len(alike)} sheets from {quoted(next(iter(alike)))} on, joined as lines, were"
    unread = [name for name in tables if name not in (alike or [best]) and tables[name][0] > 1]
    if unread:
        notes.warn(
            f"Only the {read} read, though there are also numbers in "
            f"{', '.join(map(quoted, unread[:8]))}. To read another, save it alone."
        )
    else:
        notes.add(f"The file is an Excel workbook, of which the {read} read.")
    return plain(_joined(alike) if alike else tables[best][1])


def _has_numbers(cells: list[str]) -> bool:
    return sum(cell[-1:].isdigit() for cell in cells) >= 3


def _parts(text: str, like: _Parts | None = None) -> _Parts | None:
    """Split a sheet. One with no header takes that of `like`, if it is as wide."""
    lines = [line.split("\t") for line in text.split("\n") if line]
    first = next(at for at, cells in enumerate(lines) if _has_numbers(cells))
    known = [sum(is_named(cell, _USUAL) for cell in cells if cell) for cells in lines[:first]]
    if max(known, default=0) >= 2:
        at = known.index(max(known))
        units = lines[at + 1] if at + 1 < first else [""] * len(lines[at])
        columns = {
            _key(*one): (place, *one)
            for place, one in enumerate(zip(lines[at], units, strict=True))
            if one[0]
        }
        if len(columns) == sum(map(bool, lines[at])):
            return _Parts(lines[:at], columns, lines[first:])
    elif like is not None and first == 0:
        filled = {place for cells in lines for place, cell in enumerate(cells) if cell}
        if filled == {place for place, _, _ in like.columns.values()}:
            return _Parts([], like.columns, lines)
    return None


def _key(name: str, unit: str) -> tuple[str, float]:
    """Give what two sheets' columns must share to be one: a name, and the size of its unit."""
    stated = field_unit(name, unit) or length_unit(name, unit)
    return " ".join(without_units(name)) or name, 1.0 if stated is None else stated.scale


def _like_sheets(texts: dict[str, str], best: str) -> dict[str, _Parts]:
    """Give the sheets with the best one's columns, but for those that repeat earlier stations.

    They may differ by extra columns, such as remarks, whose names are not a survey's.
    """
    if len(texts) < 2 or best not in texts:
        return {}
    sheets, last = {}, None
    for name, text in texts.items():
        if parts := _parts(text, last):
            sheets[name] = last = parts
    if (model := sheets.get(best)) is None:
        return {}
    places = [key for key in model.columns if is_named(key[0], _PLACE)] or list(model.columns)
    seen, alike = set[tuple[str, ...]](), {}
    for name, parts in sheets.items():
        own, common = parts.columns, parts.columns.keys() & model.columns.keys()
        extra = [one for key, (_, one, _) in (own | model.columns).items() if key not in common]
        if len(common) < min(len(own), len(model.columns)) or any(
            is_named(one, _USUAL) for one in extra
        ):
            continue
        stations = {tuple(row[own[key][0]] for key in places if key in own) for row in parts.rows}
        if 2 * len(stations & seen) <= min(len(stations), len(seen)):
            seen |= stations
            alike[name] = parts
    return alike if len(alike) > 1 and best in alike else {}


def _joined(sheets: dict[str, _Parts]) -> str:
    """Write sheets as one table, each after a Geosoft line marker with the number in its name."""
    numbers = [re.findall(r"\d+", name, re.ASCII) for name in sheets]
    labels = [found[-1].lstrip("0") or "0" for found in numbers if found]
    if len(set(labels)) < len(sheets):
        labels = [str(number + 1) for number in range(len(sheets))]
    columns: dict[tuple[str, float], tuple[int, str, str]] = {}
    for parts in sheets.values():
        columns |= {key: one for key, one in parts.columns.items() if key not in columns}
    lines = [[" ".join(["/", *cells])] for parts in sheets.values() for cells in parts.titles]
    lines += [[name for _, name, _ in columns.values()], [unit for *_, unit in columns.values()]]
    for label, parts in zip(labels, sheets.values(), strict=True):
        places = [parts.columns[key][0] if key in parts.columns else None for key in columns]
        lines.append([f"Line {label}"])
        lines += [["*" if at is None else row[at] for at in places] for row in parts.rows]
    return "".join("\t".join(cells) + "\n" for cells in lines)


def _xlsx_sheets(openpyxl: Any, source: Source) -> Iterator[Sheet]:
    with (
        source.path.open("rb") as file,
        closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book,
    ):
        for sheet in book.worksheets:
            if sheet.sheet_state == "visible":
                sheet.reset_dimensions()  # some programs state them wrongly
                yield sheet.title, sheet.iter_rows(values_only=True)


def _xls_sheets(xlrd: Any, source: Source) -> Iterator[Sheet]:
    with xlrd.open_workbook(source.path, logfile=io.StringIO(), ragged_rows=True) as book:
        for sheet in book.sheets():
            if sheet.visibility == 0:
                rows = (  # an error's value is its code, which would pass for a number
                    ["#N/A" if cell.ctype == xlrd.XL_CELL_ERROR else cell.value for cell in row]
                    for row in sheet.get_rows()
                )
                yield sheet.name, rows


def _as_text(rows: Iterable[Iterable[Any]]) -> tuple[int, str]:
    """Give the count of rows with three or more numbers, and the rows as lines of equal width."""
    lines: list[str] = []
    numeric, width, size = 0, 0, 0
    for row in rows:
        cells = [
            "" if cell is None else " ".join(str(cell).replace('"', "''").split()) for cell in row
        ]
        line = "\t".join(cells).rstrip("\t")
        numeric += _has_numbers(cells)
        width, size = max(width, line.count("\t")), size + len(line)
        lines.append(line)
        check_limit(len(cells), limits.COLUMNS, "columns", "Delete those that are not needed.")
        check_limit(len(lines), limits.ROWS, "rows", "Split it.")
        check_limit(len(line), limits.LINE_CHARACTERS, "characters in a row", "Shorten it.")
        check_limit(size, limits.FILE_BYTES, "bytes of text", "Split it.")
    padded = (line and line + "\t" * (width - line.count("\t")) for line in lines)
    return numeric, "\n".join(padded) + "\n"

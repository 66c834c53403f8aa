"""Excel workbooks, turned into the text of a table with one line for each row of the sheet."""

import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any

from .._basics import limits
from .._basics.extras import import_extra
from .._basics.limits import check_limit
from .grid import library_errors
from .notes import Notes, quoted
from .source import Source
from .text import plain

Sheet = tuple[str, Iterable[Iterable[Any]]]

_NAME = "Excel"


def spreadsheet_text(source: Source, notes: Notes) -> str:
    """Give the visible sheet with the most rows of numbers, its cells separated by tabs."""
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
    if others := [quoted(name) for name in tables if name != best and tables[name][0] > 1]:
        notes.warn(
            f"Only the sheet {quoted(best)} was read, though there are also numbers in "
            f"{', '.join(others[:8])}. To read another, save it alone."
        )
    else:
        notes.add(f"The file is an Excel workbook, of which the sheet {quoted(best)} was read.")
    return plain(tables[best][1])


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
        numeric += sum(cell[-1:].isdigit() for cell in cells) >= 3
        width, size = max(width, line.count("\t")), size + len(line)
        lines.append(line)
        check_limit(len(cells), limits.COLUMNS, "columns", "Delete those that are not needed.")
        check_limit(len(lines), limits.ROWS, "rows", "Split it.")
        check_limit(len(line), limits.LINE_CHARACTERS, "characters in a row", "Shorten it.")
        check_limit(size, limits.FILE_BYTES, "bytes of text", "Split it.")
    padded = (line and line + "\t" * (width - line.count("\t")) for line in lines)
    return numeric, "\n".join(padded) + "\n"

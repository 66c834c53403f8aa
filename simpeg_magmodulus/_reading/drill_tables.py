"""The tables of a drilling database, from files, a zip or the sheets of a workbook."""

import csv
import os
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

import numpy as np
import pandas as pd

from .._basics import limits
from .._basics.extras import import_extra
from .._basics.limits import check_limit
from .columns import ColumnChooser, read_columns
from .delimited import parse_table
from .formats import read_content
from .grid import Grid, library_errors
from .names import is_named
from .notes import Notes, counted, quoted
from .source import FilePath, Source, naming, open_source
from .table import Table
from .text import numbered_lines, plain

_AXES = {
    "easting": "easting|east|x",
    "northing": "northing|north|y",
    "elevation": "elevation|elev|z|rl",
}
PLACE, ENDS = list(_AXES), [f"{axis}_to" for axis in _AXES]
NAMES = {
    **{axis: [f"(from|collar)?({names})(from|collar)?"] for axis, names in _AXES.items()},
    **{f"{axis}_to": [f"to({names})|({names})to"] for axis, names in _AXES.items()},
    "hole": ["((drill|bore)?hole|bh|dh|ddh|well)(id|name|no|number)?|hid", "id|name|collar(id)?"],
    "depth": ["(measured|survey|downhole)?depth|at|md|distance|dist"],
    "length": ["(max|total|final|end|hole)(depth|length)|eoh(depth)?|td", "depth"],
    "azimuth": ["(grid)?(azimuth|azim|azi|az|bearing|brg)(grid)?"],
    "dip": ["dip|plunge", "inclination|incl|inc"],
    "from": ["(depth|m|geol|samp|sample)?from(depth)?"],
    "to": ["(depth|m|geol|samp|sample)?to(depth)?"],
    "inside": ["inside"],
    "rock": ["(rock|lith|litho|lithology|geol|geology)1?(code|type|unit)?1?", "code|unit"],
    "susceptibility": [r"(mag|magnetic)?sus(c|cept|ceptibility)?(x|e|\d|si|cgs)*", "ms|kappa|chi"],
}
_TABLE_FILES = ".csv", ".txt", ".tsv", ".dat", ".xyz", ".xlsx", ".xls"
_HEADER_LINES = 50  # within which a table's header lies


@dataclass(eq=False)
class DrillTable:
    """A table, where it came from, and the means to find its columns."""

    name: str
    table: Table
    chooser: ColumnChooser
    notes: Notes

    def has(self, *roles: str) -> bool:
        """Tell whether it has a column for each of these quantities."""
        return all(self.chooser.candidates(self.table, role) for role in roles)

    def position(self, role: str) -> int:
        """Give the position of a column that must exist."""
        return self.chooser.require(self.table, role)

    def numbers(self, *roles: str) -> np.ndarray:
        """Give some columns side by side, with lengths in metres and NaN for gaps."""
        values = read_columns(self.table, {role: self.position(role) for role in roles}, self.notes)
        return np.column_stack([values[role] for role in roles])

    def complete(self, *roles: str) -> np.ndarray:
        """Give `numbers` that must have no gap."""
        values = self.numbers(*roles)
        for row, column in np.argwhere(np.isnan(values))[:1]:
            raise ValueError(
                f"Line {self.table.lines[row]} has no {roles[column]!r}. Complete or remove it."
            )
        return values

    def words(self, role: str) -> list[str]:
        """Give a column of text."""
        return [cell.strip() for cell in self.table.text([self.position(role)])[:, 0]]


def read_tables(
    paths: list[FilePath], given: Mapping[str, str] | None, notes: Notes
) -> list[DrillTable]:
    """Read every table in some files. `given` names the columns whose names are not usual ones."""
    columns = {role: str(name) for role, name in ColumnChooser(NAMES, given).given.items()}
    tables = []
    for path in paths:
        with naming(path), ExitStack() as stack:
            contents = list(_contents(path, stack, notes))
            for part, content in contents:
                name = ", ".join(filter(None, [os.fspath(path), part]))
                if len(contents) == 1:
                    tables.append(_table(name, content, columns, notes))
                elif isinstance(content, Table) or _mentions_holes(content, columns):
                    with naming(part):
                        tables.append(_table(name, content, columns, notes))
                else:
                    notes.add(f"{name} is not a table of drill holes, and was not read.")
    for role, name in columns.items():
        if not any(role in one.chooser.given for one in tables):
            raise ValueError(
                f"columns gives {name!r} for the {role}, but no table has that column."
            )
    return tables


def _contents(path: FilePath, stack: ExitStack, notes: Notes) -> Iterator[tuple[str, Table | str]]:
    """Yield each table of a file, and its name within the file."""
    if members := _unzipped(path, stack):
        for name, member in members.items():
            with naming(name):
                parts = list(_sheets(member, stack, notes))
            yield from ((", ".join(filter(None, [name, part])), one) for part, one in parts)
    else:
        yield from _sheets(path, stack, notes)


def _sheets(path: FilePath, stack: ExitStack, notes: Notes) -> Iterator[tuple[str, Table | str]]:
    source = open_source(path, stack)
    if source.head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        yield from _workbook(source)
        return
    content = read_content(source.path, stack, notes)
    if isinstance(content, Grid):
        raise ValueError("This is a grid. Drill holes come as a table or a spreadsheet.")
    yield "", content


def _workbook(source: Source) -> list[tuple[str, str]]:
    """Give each visible sheet as text, its cells separated by tabs."""
    engine = "openpyxl" if source.head.startswith(b"PK") else "xlrd"
    import_extra(engine, "Reading an Excel workbook")
    with library_errors("Excel"), warnings.catch_warnings(), source.path.open("rb") as file:
        warnings.simplefilter("ignore")  # of styles and other things that hold no values
        with pd.ExcelFile(file, engine) as book:
            names = (
                [sheet.name for sheet in book.book.sheets() if sheet.visibility == 0]
                if engine == "xlrd"
                else [own.title for own in book.book.worksheets if own.sheet_state == "visible"]
            )
            sheets = book.parse(names, header=None, dtype=str, na_filter=False)
    texts = {
        name: sheet.replace(r"\s+", " ", regex=True).to_csv(sep="\t", header=False, index=False)
        for name, sheet in sheets.items()
    }
    return [
        (f"sheet {quoted(name)}", plain(text.replace("\r", ""))) for name, text in texts.items()
    ]


def _unzipped(path: FilePath, stack: ExitStack) -> dict[str, Path]:
    """Unpack the tables of a zip that holds several; give nothing for any other file."""
    path = Path(path).expanduser()
    if not (path.is_file() and zipfile.is_zipfile(path)):
        return {}
    try:
        with zipfile.ZipFile(path) as archive:
            tables = [
                member
                for member in archive.infolist()
                if member.filename.lower().endswith(_TABLE_FILES)
                and not PureWindowsPath(member.filename).name.startswith(".")  # macOS adds these
            ]
            if len(tables) < 2:
                return {}
            size = sum(member.file_size for member in tables)
            check_limit(size, limits.EXPANSION_FREE_BYTES, "bytes of tables", "Unpack it first.")
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="magmodulus-"))
            return {member.filename: Path(archive.extract(member, folder)) for member in tables}
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(f"The zip is damaged or locked ({error}). Unpack it first.") from None


def _table(name: str, content: Table | str, columns: dict[str, str], notes: Notes) -> DrillTable:
    if isinstance(content, str):
        is_known = ColumnChooser(NAMES, columns).is_known
        content = _log(content, columns) or parse_table(content, notes, is_known)
    if content.commented:
        notes.warn(
            f"Line {content.commented[0]} of the drill holes is marked as a comment, and was not "
            f"read ({counted(len(content.commented), 'such row')} in {name}). If the mark is part "
            "of the hole's name, take it out."
        )
    names = [own.casefold() for own in content.names]
    given = {
        role: names.index(own.casefold()) + 1
        for role, own in columns.items()
        if own.casefold() in names
    }
    return DrillTable(name, content, ColumnChooser(NAMES, given), notes)


def _headers(text: str, columns: dict[str, str]) -> Iterator[tuple[int, str, list[str], set[str]]]:
    """Yield each way to split each leading line: its number, separator, cells and quantities."""
    for number, line in numbered_lines(text):
        if number > _HEADER_LINES:
            return
        for separator in "\t;|, ":
            names = _cells(line.lstrip("#/ "), separator)[: limits.COLUMNS]
            roles = {
                role
                for role, patterns in NAMES.items()
                for name in names
                if is_named(name, "|".join(patterns))
                or name.casefold() == columns.get(role, "\n").casefold()
            }
            yield number, separator, names, roles


def _mentions_holes(text: str, columns: dict[str, str]) -> bool:
    wanted = {"easting", "northing"}, {"hole", "dip"}, {"from", "to"}
    return any(some <= roles for *_, roles in _headers(text, columns) for some in wanted)


def _log(text: str, columns: dict[str, str]) -> Table | None:
    """Split a table by hole and depth. Its rows may have too few numbers for `parse_table`."""
    for number, separator, names, roles in _headers(text, columns):
        if (
            "hole" in roles
            and "easting" not in roles
            and ({"from", "to"} <= roles or "dip" in roles)
        ):
            return _rows(text, number, separator, names)
    return None


def _rows(text: str, header: int, separator: str, names: list[str]) -> Table:
    table = Table(names, [""] * len(names), np.empty(0), "\t", b"")
    rows, numbers = list[str](), list[int]()
    for number, line in numbered_lines(text):
        cells = _cells(line, separator) if number > header else []
        if not any(cells) or line.startswith("```"):
            continue
        if cells[0].startswith(("#", "//")) and not cells[0][1:2].isdigit():
            table.commented += [number] * (len(cells) == len(names))
        elif len(cells) < len(names) or any(cells[len(names) :]):
            raise ValueError(
                f"Line {number} has {counted(len(cells), 'value')} where the table has "
                f"{len(names)} columns: {quoted(line)}. Complete or remove the line."
            )
        elif not rows and not any(map(str.isdigit, "".join(cells))):
            table.units = cells
        else:
            numbers.append(number)
            rows.append("\t".join(" ".join(cell.replace('"', "'").split()) for cell in cells))
    if not rows:
        raise ValueError("The table has a header and no rows. Export it again.")
    table.lines, table.body = np.array(numbers), "\n".join(rows).encode()
    return table


def _cells(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]

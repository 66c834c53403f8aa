"""ASEG-GDF2: records in a ``.dat`` file, whose fields a ``.dfn`` file defines."""

import io
import re
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, islice, pairwise
from typing import NamedTuple

import numpy as np
from pyproj import CRS

from .._basics import limits
from .._basics.limits import check_limit
from .geography import crs_named
from .notes import Notes, counted, quoted
from .source import Source
from .table import Table
from .text import numbered_lines, text_of
from .ubc_lines import to_float

_RECORD_TYPE = re.compile(r"\bRT\s*=\s*(\w*)", re.IGNORECASE)
# A name, then a Fortran format with an optional count of repeats, then attributes.
_FIELD = re.compile(
    r"([^:]++):\s*+(\d{0,9})([AIFEDGL])(\d{1,6})(?:\.\d+)?\s*+(?:[:,](.*))?",
    re.IGNORECASE | re.ASCII,
)
_ATTRIBUTE = re.compile(r"\b(NULL|UNIT|NAME)S?\s*=\s*([^,:]*)", re.IGNORECASE)
_OTHER_RECORDS = ("COMM", "PROJ", "TRNS")
_SAMPLE_ROWS = 100


class _Field(NamedTuple):
    name: str
    width: int
    attributes: dict[str, str]


@dataclass
class _FixedTable(Table):
    """A table whose fields are told by their places in the line, as they may touch or be blank."""

    edges: list[int] = field(default_factory=list)

    def delimited(self, positions: Sequence[int]) -> tuple[bytes, Sequence[int]]:
        spans = [slice(self.edges[at], self.edges[at + 1]) for at in positions]
        cut = io.BytesIO()
        for line in io.BytesIO(self.body):
            cut.write(b"\t".join([line[span].strip() for span in spans]) + b"\t0\n")
        return cut.getvalue(), range(len(spans))


def find_package(source: Source) -> tuple[Source, Source] | None:
    """Give the records and their definition, if the file is either of the two."""
    if source.head.lstrip(b"\xef\xbb\xbf \r\n").startswith(b"DEFN"):
        records = source.companion(".dat")
        if records is None or records.path == source.path:
            raise ValueError(
                "This is an ASEG-GDF2 definition. Put the .dat file of the same name beside it."
            )
        return records, source
    definition = source.companion(".dfn") if source.path.suffix.lower() == ".dat" else None
    return None if definition is None else (source, definition)


def read_aseg(records: Source, definition: Source, notes: Notes) -> Table:
    """Read the data records, by their widths or, if they do not fit those, by their separators."""
    fields = _read_definition(definition)
    text = text_of(records, notes)
    sample = [line for _, line in islice(_data_lines(text), _SAMPLE_ROWS)]
    if not sample:
        raise ValueError("The file has no data records. Export or copy it again.")
    # Writers differ on whether a record starts with its type, whatever they define.
    fields = [one for one in fields if one.name.upper() != "RT"]
    if sample[0].startswith("DATA"):
        fields.insert(0, _Field("RT", 4, {}))
    edges = [0, *accumulate(one.width for one in fields)]
    fixed = 2 * sum(_fits(line, edges) for line in sample) >= len(sample)
    lines, body = _collect(text, edges, fixed, definition.path.name, notes)
    notes.add(
        f"Read {counted(len(lines), 'ASEG-GDF2 record')} of {len(fields)} fields, as "
        f"{definition.path.name} defines them."
    )
    nulls = [to_float(one.attributes.get("NULL", "")) for one in fields]
    names, units = [one.name for one in fields], [one.attributes.get("UNIT", "") for one in fields]
    table = (_FixedTable if fixed else Table)(names, units, lines, "\t", body)
    if isinstance(table, _FixedTable):
        table.edges = edges
    table.dummies = [[] if null is None else [null] for null in nulls]
    table.long_names = [one.attributes.get("NAME", "") for one in fields]
    table.crs = _crs(records)
    return table


def _read_definition(definition: Source) -> list[_Field]:
    fields: list[_Field] = []
    for number, line in numbered_lines(text_of(definition, Notes())):
        record, *entries = line.split(";")
        kind = _RECORD_TYPE.search(record)
        if not record.lstrip().upper().startswith("DEFN") or (
            kind and kind[1].upper() in _OTHER_RECORDS
        ):
            continue
        for entry in filter(None, map(str.strip, entries)):
            if entry.upper().startswith("END DEFN"):
                break
            found = _FIELD.fullmatch(entry)
            if found is None:
                if (
                    re.match(r"[^:]*:\s*\d*[A-Z]\d", entry, re.IGNORECASE)
                    or entry == entries[0].strip()
                ):
                    raise ValueError(
                        f"Line {number} of {definition.path.name} has {quoted(entry)}, which is "
                        "not a name and a format such as TMI:F10.2. Correct it."
                    )
                continue  # a description with a semicolon in it
            name, repeats = found[1].strip(), int(found[2] or 1)
            check_limit(len(fields) + repeats, limits.COLUMNS, "columns", "Export fewer.")
            attributes = {
                key.upper(): text.strip() for key, text in _ATTRIBUTE.findall(found[5] or "")
            }
            names = [name] if repeats == 1 else [f"{name}[{at}]" for at in range(repeats)]
            fields += [_Field(name, int(found[4]), attributes) for name in names]
    if len(fields) < 3:
        raise ValueError(
            f"The definition {definition.path.name} has fewer than three fields. Copy it again."
        )
    return fields


def _data_lines(text: str) -> Iterator[tuple[int, str]]:
    for number, line in numbered_lines(text):
        if line.strip() and not line.startswith(_OTHER_RECORDS):
            yield number, line


def _fits(line: str, edges: list[int]) -> bool:
    """Tell whether a line has the defined length, and no field holds parts of two numbers."""
    if not len(line.rstrip()) <= edges[-1] <= len(line) or "\t" in line:
        return False
    return not any(
        re.fullmatch(r"[-\d.]+[ ,]+[-\d.]+", line[a:b].strip()) for a, b in pairwise(edges)
    )


def _collect(
    text: str, edges: list[int], fixed: bool, definition: str, notes: Notes
) -> tuple[np.ndarray, bytes]:
    numbers, body, cut = array("q"), io.BytesIO(), None
    for number, line in _data_lines(text):
        if cut is not None:
            break
        if fixed:
            excess = len(line.rstrip()) > edges[-1]
            whole = not excess and len(line) >= edges[-1]
        else:
            cells = re.split("[,\t]", line) if "," in line or "\t" in line else line.split()
            excess = len(cells) >= len(edges)
            whole, line = len(cells) == len(edges) - 1, "\t".join(cells)
        if not whole:
            cut = number, line
            if excess:
                break
            continue
        numbers.append(number)
        body.write(line.replace('"', " ").encode("ascii", "replace") + b"\n")
    else:
        if cut is None:
            return np.array(numbers), body.getvalue()
        if numbers:
            notes.warn(f"The last record, on line {cut[0]}, is cut short and was dropped.")
            return np.array(numbers), body.getvalue()
    raise ValueError(
        f"Line {cut[0]} does not have the {len(edges) - 1} fields, {edges[-1]} characters in all, "
        f"that {definition} defines: {quoted(cut[1])}. Check that the two files belong together."
    )


def _crs(records: Source) -> CRS | None:
    """Find the coordinate system by its name, the first 40 characters of a PROJ record."""
    for source in records.companion(".met"), records.companion(".prj"), records:
        if source is not None and (found := re.search(rb"(?m)^PROJ(?!CS)(.{1,40})", source.head)):
            name = found[1].decode("latin-1").strip().replace("Map Grid of Australia", "MGA")
            return crs_named(name.replace("Australian Map Grid", "AMG"))
    return None

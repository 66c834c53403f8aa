"""ASEG-GDF2: records in a ``.dat`` file, whose fields a ``.dfn`` file defines."""

import io
import re
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, islice
from typing import NamedTuple

import numpy as np
from pyproj import CRS

from .._basics import limits
from .._basics.limits import check_limit
from .notes import Notes, counted, quoted
from .projections import stated_projection
from .source import Source
from .table import Table
from .text import check_last_value, decoded, numbered_lines, text_of
from .ubc_lines import to_float
from .units import field_unit, length_unit

_RECORD_TYPE = re.compile(r"\bRT\s*=\s*(\w*)", re.IGNORECASE)
# A name, then a Fortran format with an optional count of repeats, then attributes.
_FIELD = re.compile(
    r"([^:]++):\s*+(\d{0,9})([AIFEDGL])(\d{1,6})(?:\.(\d\d?)(?:E\d)?)?\s*+(?:[:,](.*))?",
    re.IGNORECASE | re.ASCII,
)
_GAP = re.compile(r"(?:[^:]*+:)?\s*+(\d{1,6})X\s*+(?:[:,].*)?", re.IGNORECASE | re.ASCII)
_ATTRIBUTE = re.compile(
    r"\b(NULL|UNIT|NAME|SCALE|OFFSET)(?:S|_?VALUE|_?FACTOR)?\s*[=:]\s*([^,:]*)", re.IGNORECASE
)
# After its name: a datum, the ellipsoid's three numbers, a method and the method's numbers.
_PROJECTION = re.compile(
    r"(.*?)\s*(6\d{6}\.?\d*)\s*([\d.]+)\s+([-\d.]+)\s*([^-\d]+(?:\dSP\))?)([-+\d.\sDE]*)"
)
_BARE = re.compile(rb"\s*[-+]?\d+([EeDd][-+]?\d+)?\s*")  # a number with no point
_OTHER_RECORDS = ("COMM", "PROJ", "TRNS")
_SAMPLE_ROWS = 100


class _Field(NamedTuple):
    """A field of a record. One without a name is a gap, which holds no value."""

    name: str
    width: int
    attributes: dict[str, str]
    #: The digits that are decimals if a number has no point.
    decimals: int = 0
    is_number: bool = False


@dataclass
class _Records(Table):
    """A table whose fields, if it has `spans`, are told by their places, as they may touch."""

    fields: list[_Field] = field(default_factory=list)
    spans: list[slice] = field(default_factory=list)

    def delimited(self, positions: Sequence[int]) -> tuple[bytes, Sequence[int]]:
        if not self.spans:
            return self.body, positions
        spans, cut = [self.spans[at] for at in positions], io.BytesIO()
        for line in io.BytesIO(self.body):
            cut.write(b"\t".join([line[span].strip() for span in spans]) + b"\t0\n")
        return cut.getvalue(), range(len(spans))

    def numbers(
        self, positions: Sequence[int], notes: Notes, angles: Sequence[int] = ()
    ) -> np.ndarray:
        values = super().numbers(positions, notes, angles)
        for at, column in zip(positions, values.T, strict=True):
            for key, neutral in ("SCALE", 1), ("OFFSET", 0):
                if to_float(self.fields[at].attributes.get(key, "")) not in (None, neutral):
                    raise ValueError(
                        f"The definition gives {self.label(at)} a {key}, which ASEG-GDF2 does not "
                        "have. Apply it to the values, and take it out."
                    )
            if self.spans and self.fields[at].decimals and (column % 1 == 0).any():
                self._imply_points(at, column, notes)
        return values

    def _imply_points(self, at: int, column: np.ndarray, notes: Notes) -> None:
        """Read numbers without a point as Fortran does, unless their neighbours say otherwise."""
        span, decimals = self.spans[at], self.fields[at].decimals
        bare = np.array([bool(_BARE.fullmatch(line[span])) for line in io.BytesIO(self.body)])
        pointed = np.flatnonzero(~bare & ~np.isnan(column))
        if not (bare := np.flatnonzero(bare & (np.abs(column) > 0))).size:
            return
        implied = column[bare] / 10**decimals
        found = f"{self.label(at)} has no decimal point in {counted(len(bare), 'record')}"
        if pointed.size:
            near = np.interp(bare, pointed, column[pointed])
            if np.median(np.abs(column[bare] - near)) <= np.median(np.abs(implied - near)):
                notes.add(f"{found}. Those agree with the others as whole numbers, and stay so.")
                return
        column[bare] = np.where(np.isin(implied, self.dummies[at]), np.nan, implied)
        notes.warn(
            f"{found}, so, as in Fortran, its last {counted(decimals, 'digit')} became decimals. "
            f"If they are whole numbers, define it as F{self.fields[at].width}.0."
        )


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
    text = decoded(records, notes)
    sample = [line for _, line in islice(_data_lines(text), _SAMPLE_ROWS)]
    if not sample:
        raise ValueError("The file has no data records. Export or copy it again.")
    # Writers differ on whether a record starts with its type, whatever they define.
    fields = [one for one in fields if one.name.upper() != "RT"]
    if sample[0].startswith("DATA"):
        fields.insert(0, _Field("RT", 4, {}))
    width = sum(one.width for one in fields)
    ends = accumulate(one.width for one in fields)
    spans = [slice(end - one.width, end) for one, end in zip(fields, ends, strict=True) if one.name]
    fields = [one for one in fields if one.name]
    # Editors trim the blanks of a last field of text.
    least = max(
        (at.stop for one, at in zip(fields, spans, strict=True) if one.is_number), default=0
    )
    # Some writers close every record with a star.
    if all(_is_starred(line, width, len(fields)) for line in sample[:-1] or sample):
        text = re.sub(r"(?m)[,\t]?\*[ \t]*$", "", text)
        sample = [line for _, line in islice(_data_lines(text), _SAMPLE_ROWS)]
    fixed = 2 * sum(_fits(line, spans, least, width) for line in sample) >= len(sample)
    lines, body = _collect(text, len(fields), least, width, fixed, definition.path.name, notes)
    if not fixed and lines[-1] > text.count("\n"):
        check_last_value(text, records, notes)
    notes.add(
        f"Read {counted(len(lines), 'ASEG-GDF2 record')} of {len(fields)} fields, as "
        f"{definition.path.name} defines them."
    )
    nulls = [to_float(one.attributes.get("NULL", "")) for one in fields]
    return _Records(
        [one.name for one in fields],
        [one.attributes.get("UNIT", "") for one in fields],
        lines,
        "\t",
        body,
        dummies=[[] if null is None else [null] for null in nulls],
        long_names=[one.attributes.get("NAME", "") for one in fields],
        crs=_crs(records, notes),
        strict_units=True,
        fields=fields,
        spans=spans if fixed else [],
    )


def _is_starred(line: str, width: int, count: int) -> bool:
    """Tell whether a record ends in a star that is not its last field's missing value."""
    line = line.rstrip()
    past = line[width:].strip() == "*" or len(_cells(line)) == count + 1
    return line.endswith("*") and (past or line[-2:-1].isdigit())


def _cells(line: str) -> list[str]:
    return re.split("[,\t]", line) if "," in line or "\t" in line else line.split()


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
            if gap := _GAP.fullmatch(entry):
                fields.append(_Field("", int(gap[1]), {}))
                continue
            found = _FIELD.fullmatch(entry)
            if found is None:
                if (
                    re.match(r"[^:]*:\s*-?\d*[A-Z]{1,2}\d", entry, re.IGNORECASE)
                    or entry == entries[0].strip()
                ):
                    raise ValueError(
                        f"Line {number} of {definition.path.name} has {quoted(entry)}, which is "
                        "not a name and a format such as TMI:F10.2. Correct it."
                    )
                continue  # a description with a semicolon in it
            name, repeats = found[1].strip(), int(found[2] or 1)
            check_limit(len(fields) + repeats, limits.COLUMNS, "columns", "Export fewer.")
            attributes = _attributes(found[6] or "")
            decimals = int(found[5] or 0) * (found[3].upper() in "FEDG")
            is_number = found[3].upper() not in "AL"
            names = [name] if repeats == 1 else [f"{name}[{at}]" for at in range(repeats)]
            fields += [
                _Field(name, int(found[4]), attributes, decimals, is_number) for name in names
            ]
    if len(fields) < 3:
        raise ValueError(
            f"The definition {definition.path.name} has fewer than three fields. Copy it again."
        )
    return fields


def _attributes(text: str) -> dict[str, str]:
    attributes = {key.upper(): value.strip() for key, value in _ATTRIBUTE.findall(text)}
    for part in re.split("[,:]", _ATTRIBUTE.sub("", text)):  # a unit may stand alone
        unit = field_unit("", part) or length_unit("", part)
        if unit is not None and unit.name == part.strip().lower():
            attributes.setdefault("UNIT", part.strip())
    # Or it may close a description, as in "Height (ft)" or "Height in feet".
    if found := re.search(r"(?i)(?:[(\[]|\bin )([\w /]{1,20})[)\]]?\s*$", text):
        unit = field_unit("", found[1]) or length_unit("", found[1])
        if unit is not None and unit.name == found[1].lower():
            attributes.setdefault("UNIT", found[1])
    return attributes


def _data_lines(text: str) -> Iterator[tuple[int, str]]:
    for number, line in numbered_lines(text):
        if line.strip() and not line.startswith(_OTHER_RECORDS):
            yield number, line


def _fits(line: str, spans: list[slice], least: int, width: int) -> bool:
    """Tell whether a line has the defined length, and no field holds parts of two numbers."""
    if len(line.rstrip()) > width or len(line) < least or "\t" in line:
        return False
    return not any(re.fullmatch(r"[-\d.]+[ ,]+[-\d.]+", line[span].strip()) for span in spans)


def _collect(
    text: str, count: int, least: int, width: int, fixed: bool, definition: str, notes: Notes
) -> tuple[np.ndarray, bytes]:
    numbers, body, cut = array("q"), io.BytesIO(), None
    for number, line in _data_lines(text):
        if cut is not None:
            break
        if fixed:
            excess = len(line.rstrip()) > width
            whole = not excess and len(line) >= least
        else:
            cells = _cells(line)
            excess = len(cells) > count
            whole, line = len(cells) == count, "\t".join(cells)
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
        f"Line {cut[0]} does not have the {count} fields, {width} characters in all, "
        f"that {definition} defines: {quoted(cut[1])}. Check that the two files belong together."
    )


def _crs(records: Source, notes: Notes) -> CRS | None:
    """Find the coordinate system in a PROJ record, whose first 40 characters are its name."""
    for source in *map(records.companion, (".met", ".prj", ".des")), records:
        text = "" if source is None else next(source.blocks(), b"").decode("latin-1")
        if found := re.search(r"(?m)^PROJ(?!CS|CRS|ECT)(.{1,40})(.*)", text):
            name, parts = found[1].strip(), _PROJECTION.fullmatch(found[2].strip())
            datum, *ellipsoid, method, numbers = parts.groups() if parts else ("", "", "")
            shift = re.search(r"(?m)^TRNS(.*)", text)
            crs = stated_projection(
                name,
                datum,
                _floats(ellipsoid),
                method.strip(),
                _floats(numbers.split()),
                _floats(shift[1].split()[-7:]) if shift else (),
            )
            if crs is None:
                notes.warn(
                    f"The PROJ record, {quoted(name)}, is not known and was not used. Give crs."
                )
            return crs
    return records.crs_beside()


def _floats(words: list[str]) -> list[float]:
    return [number for number in map(to_float, words) if number is not None]

"""Geosoft's Grid eXchange File (GXF), revision 3.

GDAL reads it too, but it ignores ``#ROTATION``, ``#UNIT_LENGTH`` and, for plain numbers,
``#TRANSFORM``. It reads no grid stored by columns, and drops values that begin as the dummy does.
"""

import re

import numpy as np
from pyproj import CRS

from .._basics import limits
from .._basics.limits import check_limit
from .._basics.memory import require_memory
from .grid import Grid, check_shape, turned_axes
from .notes import Notes, quoted
from .projections import stated_projection
from .source import BLOCK_BYTES, Source
from .ubc_lines import to_float
from .units import length_unit

_LABELS = (
    *("POINTS", "ROWS", "PTSEPARATION", "RWSEPARATION", "XORIGIN", "YORIGIN", "ROTATION", "SENSE"),
    "TITLE",
    *("TRANSFORM", "DUMMY", "GTYPE", "UNIT_LENGTH", "MAP_PROJECTION", "MAP_DATUM_TRANSFORM"),
)
# By #SENSE: the way that the points of a stored row run, and the way that the rows follow on.
_SENSES = {1: "EN", -1: "NE", 2: "SE", -2: "ES", 3: "WS", -3: "SW", 4: "NW", -4: "WN"}
_ZERO, _DUMMY, _REPEAT = ord("%"), ord("!"), ord('"')  # in base 90


class _Header:
    """The lines under each label, split into their parameters."""

    def __init__(self, text: str) -> None:
        self.lines: dict[str, list[list[str]]] = {}
        for entry in re.split(r"(?m)^#", re.sub(r"\\[ \t]*\n", "", text))[1:]:
            label, rest = re.split(r"\s", entry + "\n", maxsplit=1)
            # Revision 1 needed only a label's first four letters.
            full = [one for one in _LABELS if len(label) > 3 and one.startswith(label.upper())]
            lines = [re.findall(r'"[^"]*"|[^\s,]+', line) for line in rest.split("\n")]
            if len(full) == 1:
                self.lines[full[0]] = [[word.strip('"') for word in one] for one in lines if one]

    def words(self, label: str, line: int = 0) -> list[str]:
        lines = self.lines.get(label, [])
        return lines[line] if line < len(lines) else []

    def number(self, label: str, default: float | None = None, place: int = 0) -> float:
        if label not in self.lines and default is not None:
            return default
        words = self.words(label)
        value = to_float(words[place]) if place < len(words) else None
        if value is None or not np.isfinite(value) or len(words) > (3 if label[0] in "TU" else 1):
            raise self.refusal(label)
        return value

    def refusal(self, label: str) -> ValueError:
        return ValueError(
            f"The GXF header's #{label} is {quoted(' '.join(self.words(label)))}, which the format "
            "does not allow. Correct it, or export the grid again."
        )


def is_gxf(text: str) -> bool:
    """Tell the format by the two labels that it must have."""
    head = text[:BLOCK_BYTES]
    return all(re.search(rf"(?im)^#{label}\s+\d+\s*$", head) for label in ("POIN(TS)?", "ROWS"))


def open_gxf(text: str, source: Source, notes: Notes) -> Grid:
    """Read a text that `is_gxf`."""
    start = re.search(r"(?im)^#GRID\b", text)
    if start is None:
        raise ValueError("The GXF file has no #GRID, so it is cut short. Copy it again.")
    header = _Header(text[: start.start()])
    points, rows = int(header.number("POINTS")), int(header.number("ROWS"))
    check_shape(points, rows)
    check_limit(points * rows, limits.ROWS, "nodes", "Crop the grid, or export it as GeoTIFF.")
    require_memory(24 * points * rows, "Reading it", "Crop the grid, or export it as GeoTIFF.")
    values = _values(header, text[start.end() :], points * rows).reshape(rows, points)
    notes.add("The file is a grid in Geosoft GXF format.")

    sense = header.number("SENSE", 1)
    if sense not in _SENSES:
        raise header.refusal("SENSE")
    if abs(sense) != 1:
        notes.warn(
            f"With #SENSE {sense:g}, #XORIGIN and #YORIGIN were taken to be the grid's bottom left "
            "corner, as the standard says. Some programs write the first stored point there: "
            "check where the grid lies, and correct them if so."
        )
    steps, ways = [], _SENSES[int(sense)]
    for way, count, label in zip(ways, (points, rows), _LABELS[2:4], strict=True):
        step = header.number(label, 1.0)
        if step == 0 or (step < 0 and way in "WS"):
            raise header.refusal(label)
        if label not in header.lines:
            notes.warn(f"The header has no #{label}, so it is 1, as the standard says.")
        steps.append(step * np.arange(count)[:: -1 if way in "WS" else 1])
    if absent := [f"#{label}" for label in _LABELS[4:6] if label not in header.lines]:
        notes.warn(
            f"The header has no {' or '.join(absent)}, so 0 was taken, as the standard says."
        )
    axes = turned_axes(header.number("ROTATION", 0.0))[:, :: 1 if ways[0] in "EW" else -1]
    grid = Grid(
        steps[0],
        steps[1],
        np.array([header.number("XORIGIN", 0.0), header.number("YORIGIN", 0.0)]),
        axes,
        lambda across, along: values[across, along].copy(),
        name=" ".join(header.words("TITLE")),
        unit=" ".join(header.words("TRANSFORM")[2:]),
        crs=_crs(header, notes) if "MAP_PROJECTION" in header.lines else source.crs_beside(),
    )
    if (metres := _unit_length(header)) is not None:
        grid.state_unit(metres)
    return grid


def _unit_length(header: _Header) -> float | None:
    words = header.words("UNIT_LENGTH")
    if not words or words[0].lower().startswith("deg"):
        return None
    if len(words) == 1 and (unit := length_unit("", words[0])):
        return unit.scale
    if (metres := header.number("UNIT_LENGTH", place=1)) <= 0:
        raise header.refusal("UNIT_LENGTH")
    return metres


def _crs(header: _Header, notes: Notes) -> CRS | None:
    def named_numbers(words: list[str]) -> tuple[str, list[float]]:
        numbers = [number for number in map(to_float, words[1:]) if number is not None]
        return " ".join(words[: len(words) - len(numbers)]), numbers

    name = " ".join(header.words("MAP_PROJECTION"))
    datum, ellipsoid = named_numbers(header.words("MAP_PROJECTION", 1))
    method, numbers = named_numbers(header.words("MAP_PROJECTION", 2))
    if _unit_length(header) not in (None, 1) and any(numbers[-2:]):
        numbers = []  # writers differ on the unit of the false easting and northing
    shift = named_numbers(header.words("MAP_DATUM_TRANSFORM"))[1]
    crs = stated_projection(name, datum, ellipsoid, method, numbers, shift)
    if crs is None and name.lower().strip("*") not in ("", "unknown"):
        notes.warn(f"#MAP_PROJECTION, {quoted(name)}, is not known and was not used. Give crs.")
    return crs


def _values(header: _Header, body: str, count: int) -> np.ndarray:
    digits = header.number("GTYPE", 0)
    if digits not in range(9):
        raise header.refusal("GTYPE")
    if digits:
        stored, repeats = _from_base_90(body, int(digits))
    else:
        stored = _from_decimals(body)
        repeats = np.ones(len(stored), int)
        if header.words("DUMMY")[:1] not in ([], ["*"]):
            # A dummy is often written with fewer digits in one place than in the other.
            stored[np.isclose(stored, header.number("DUMMY"), rtol=1e-7, atol=0)] = np.nan
    if (found := repeats.sum(dtype=float)) != count:
        raise ValueError(
            f"The header's #POINTS and #ROWS promise {count:,} values but the file has "
            f"{found:,.0f}. It may be cut short; if it is whole, correct the header."
        )
    scale, offset = header.number("TRANSFORM", 1.0), header.number("TRANSFORM", 0.0, 1)
    if scale == 0:
        raise header.refusal("TRANSFORM")
    with np.errstate(all="ignore"):
        return np.repeat(stored * scale + offset, repeats)


def _from_decimals(body: str) -> np.ndarray:
    parts, start = [np.empty(0)], 0
    while start < len(body):
        end = body.find("\n", start + BLOCK_BYTES) + 1 or len(body)
        words = body[start:end].replace(",", " ").replace("*", "nan").lower().replace("d", "e")
        try:
            parts.append(np.array(words.split(), float))
        except ValueError:
            word = next(word for word in words.split() if word != "nan" and to_float(word) is None)
            raise ValueError(
                f"The grid's values hold {quoted(word)}, which is not a number. Write the header's "
                "#DUMMY for a missing one."
            ) from None
        start = end
    return np.concatenate(parts)


def _from_base_90(body: str, digits: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the values and how often each is repeated. A run is a mark, a count and a value."""
    codes = np.frombuffer("".join(re.sub(r"(?m)^\$.*", "", body).split()).encode(), np.uint8)
    if len(codes) % digits == 0:
        groups = codes.reshape(-1, digits)
        marks = np.flatnonzero(groups[:, 0] == _REPEAT)
        plain = np.asarray(((groups >= _ZERO) & (groups < _ZERO + 90)).all(axis=1))
        if (
            (plain | np.isin(groups[:, 0], (_DUMMY, _REPEAT))).all()
            and (np.diff(marks, append=len(groups)) >= 3).all()
            and plain[marks + 1].all()
        ):
            values = np.where(plain, (groups - _ZERO) @ 90.0 ** np.arange(digits)[::-1], np.nan)
            repeats = np.ones(len(groups), int)
            repeats[marks + 2], repeats[marks], repeats[marks + 1] = values[marks + 1], 0, 0
            return values, repeats
    raise ValueError(
        f"The grid's values are not numbers of {digits} letters each, as #GTYPE says. The file may "
        "be cut short; copy it again."
    )

"""ER Mapper grids. GDAL reads the values; the header fields that it ignores are applied here."""

import re
from contextlib import ExitStack
from pathlib import PureWindowsPath

import numpy as np

from .grid import Grid, Layer, turned_axes
from .notes import Notes, quoted
from .rasters import open_raster
from .source import Source
from .ubc_lines import to_float
from .units import length_unit

SIGNATURE = rb"\s*DatasetHeader\s+Begin"
_CELL_BYTES = {
    **{f"{sign}signed{8 * n}bitinteger": n for sign in ("", "un") for n in (1, 2, 4)},
    **{f"ieee{n}bytereal": n for n in (4, 8)},
}
# GDAL takes any other value of these for a default.
_CHOICES = {
    "DataType": ("raster",),
    "DataSetType": ("erstorage", "translated"),
    "ByteOrder": ("lsbfirst", "msbfirst"),
    "RasterInfo.CellType": tuple(_CELL_BYTES),
    "CoordinateSpace.CoordinateType": ("en", "ll", "latlong", "raw", "none"),
}
# Fields that some writers add, and GDAL ignores; and the values at which they change nothing.
_FOREIGN = (
    r"rasterinfo\.(?:bandid\.|cellinfo\.)?(?:cell|data|value|z)?"
    r"(?:(?P<scale>scale(?:factor)?|gain)|(?P<offset>offset|bias)|(?P<order>interleave))"
)
_NEUTRAL = {"scale": r"1\.?0*", "offset": r"0\.?0*", "order": "bil"}


class _Header:
    """The fields, each named by the blocks that hold it, as in ``RasterInfo.CellType``."""

    def __init__(self, source: Source) -> None:
        self.fields: dict[str, str] = {}
        self.names: dict[str, str] = {}  # as they are spelled
        blocks: list[str] = []
        for line in next(source.blocks()).decode("latin-1").splitlines():
            key, equals, value = (part.strip() for part in line.partition("="))
            if equals:
                value = value.split('"')[1] if value[:1] == '"' else value.partition("#")[0].strip()
                name = ".".join([*blocks[1:], key])
                self.fields.setdefault(name.lower(), value)
                self.names[name.lower()] = name
            elif edge := re.match(r"(?i)(\w+)\s+(begin|end)\b", key):
                blocks = [*blocks, edge[1]] if edge[2].lower() == "begin" else blocks[:-1]

    def text(self, field: str) -> str:
        return self.fields.get(field.lower(), "")

    def number(self, field: str, default: float | None = None) -> float:
        """Give a number, which may be written as degrees:minutes:seconds."""
        if not (text := self.text(field)) and default is not None:
            return default
        parts = [part for part in map(to_float, text.split(":")) if part is not None]
        if len(parts) != text.count(":") + 1 or not np.isfinite(parts).all():
            raise self.refusal(field)
        size = sum(abs(part) / 60**place for place, part in enumerate(parts))
        return -size if text.startswith("-") else size

    def refusal(self, field: str, why: str = "which cannot be used") -> ValueError:
        found = quoted(self.text(field)) if self.text(field) else "missing"
        return ValueError(
            f"The ER Mapper header's {field.rpartition('.')[2]} is {found}, {why}. Correct it, or "
            "export the grid as GeoTIFF."
        )


def header_of(source: Source) -> Source | None:
    """Give the header that describes a file of values, if there is one beside it."""
    header = source.companion(".ers")
    if header is None or not re.match(SIGNATURE, header.head):
        return None
    return header if _values_name(header, _Header(header)) == source.path.name else None


def open_er_mapper(source: Source, layer: Layer, stack: ExitStack, notes: Notes) -> Grid:
    """Open a grid by its header."""
    header = _Header(source)
    for field, choices in _CHOICES.items():
        if header.text(field).lower() not in ("", *choices):
            raise header.refusal(field)
    for field, value in header.fields.items():
        if (found := re.fullmatch(_FOREIGN, field)) and not re.fullmatch(
            _NEUTRAL[found.lastgroup or ""], value.lower()
        ):
            raise header.refusal(header.names[field], "which the format does not have")
    if not header.text("ByteOrder") and header.text("DataSetType").lower() != "translated":
        notes.warn("The header has no ByteOrder, so LSBFirst was taken. If that is wrong, add it.")
    corner = "RasterInfo.RegistrationCoord"
    in_degrees = bool(header.text(f"{corner}.Latitude"))
    for field in ("Longitude", "Latitude") if in_degrees else ("Eastings", "Northings"):
        if header.text(f"{corner}.MetersX"):
            raise header.refusal(f"{corner}.MetersX", "which places an image but not on a map")
        header.number(f"{corner}.{field}")
    for field in "Xdimension", "Ydimension":
        header.number(f"RasterInfo.CellInfo.{field}")
    if header.text("DataSetType").lower() != "translated":
        _check_length(source, header)
    grid = open_raster("ERS", "ER Mapper", source, layer, stack, notes)

    projection = header.text("CoordinateSpace.Projection")
    if grid.crs is None and projection.upper() not in ("", "RAW", "LOCAL"):
        notes.warn(
            f"The Projection, {quoted(projection)}, is not known and was not used. Give crs."
        )
    if (rotation := header.number("CoordinateSpace.Rotation", 0.0)) % 360:
        if in_degrees:
            raise header.refusal("CoordinateSpace.Rotation", "and a grid in degrees cannot turn")
        cell = np.array([header.number(f"RasterInfo.RegistrationCell{axis}", 0.0) for axis in "XY"])
        pivot, grid.axes = grid.origin + grid.axes @ cell, turned_axes(rotation) @ grid.axes
        grid.origin = pivot - grid.axes @ cell
        notes.warn(
            f"The header's Rotation of {rotation:g}° was applied anticlockwise about the "
            "registration point. Many programs ignore it, so check where the grid lies."
        )
    units = header.text("CoordinateSpace.Units")
    if unit := length_unit("", units):
        if not in_degrees:
            grid.state_unit(unit.scale)
    elif units.lower() not in ("", "natural", "degrees"):
        raise header.refusal("CoordinateSpace.Units")
    return grid


def _values_name(source: Source, header: _Header) -> str:
    return PureWindowsPath(header.text("DataFile")).name or source.path.stem


def _check_length(source: Source, header: _Header) -> None:
    """Refuse values that are cut short, which GDAL would read as zeros."""
    if not (cell_type := header.text("RasterInfo.CellType").lower()):
        raise header.refusal("RasterInfo.CellType")
    values = source.path.parent / (header.text("DataFile") or source.path.stem)
    if not values.is_file() or values == source.path:
        raise ValueError(
            f"The ER Mapper header's values are in {quoted(_values_name(source, header))}, which "
            "is not there. Put it beside the header, unpacked."
        )
    counts = [header.number(f"RasterInfo.NrOf{n}") for n in ("Lines", "CellsPerLine", "Bands")]
    needed = _CELL_BYTES[cell_type] * np.prod(counts)
    found = values.stat().st_size - header.number("HeaderOffset", 0.0)
    if found < needed:
        raise ValueError(f"The values in {values.name} are cut short. Copy them again.")
    if found in (2 * needed, 4 * needed, 8 * needed) and needed:
        raise header.refusal("RasterInfo.CellType", f"but {values.name} is too large for that")

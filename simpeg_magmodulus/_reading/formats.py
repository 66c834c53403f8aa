"""The table of formats. Each is known by its content, since an extension can be wrong."""

import re
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from .aseg import find_package, read_aseg
from .er_mapper import SIGNATURE, header_of, open_er_mapper
from .geoh5_points import is_geoh5, read_geoh5
from .geosoft_grid import is_geosoft_grid, open_geosoft_grid
from .grid import Grid, Layer
from .gxf import is_gxf, open_gxf
from .netcdf import open_netcdf
from .notes import Notes
from .rasters import open_raster
from .source import HEAD_BYTES, FilePath, open_source
from .spreadsheets import spreadsheet_text
from .table import Table
from .text import text_of

_GRIDS: dict[bytes, Callable[..., Grid | Table]] = {
    rb"II[*+]\0|MM\0[*+]": partial(open_raster, "GTiff", "GeoTIFF"),
    SIGNATURE: open_er_mapper,
    rb"DSAA[\r\n]": partial(open_raster, "GSAG", "Surfer ASCII"),
    rb"DSBB": partial(open_raster, "GSBG", "Surfer 6"),
    rb"DSRB": partial(open_raster, "GS7BG", "Surfer 7"),
    rb"(?i)\s*n(cols|rows)\s+\d": partial(open_raster, "AAIGrid", "ESRI ASCII"),
    rb"CDF[\x01\x02\x05]|\x89HDF\r\n": open_netcdf,
}
_SPREADSHEET = rb"PK\x03\x04|\xd0\xcf\x11\xe0"

_AS_TABLE = "Export the stations as CSV"
_UNREAD = {
    rb"!CBD": ("a Geosoft database", "In Oasis montaj or its free Viewer, export it as XYZ or CSV"),
    rb"SQLite format 3\0": ("a GeoPackage or an SQLite database", _AS_TABLE),
    rb"\0\0\x27\x0a\0{4}": ("a shapefile", _AS_TABLE),
    rb"PAR1": ("a Parquet table", _AS_TABLE),
    rb"MATLAB \d": ("a MATLAB file", _AS_TABLE),
    rb"\x93NUMPY": ("a NumPy array", _AS_TABLE),
    rb"LASF": ("a LAS point cloud", "Export its ground points as CSV, or a GeoTIFF of them"),
    rb"EHFA_HEADER": ("an ERDAS image", "Export it as GeoTIFF"),
    rb"%PDF-": ("a PDF document", "Ask its authors for the data"),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|\0\0\0\x0cjP": (
        "a picture, which holds colours and not values",
        "Export the grid behind it as GeoTIFF",
    ),
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": ("a 7z, RAR or Zstandard archive", "Unpack it first"),
}
_TIME_AND_DATE = r"\d\d:\d\d:\d\d\.\d+ +\d\d/\d\d/\d\d"
GEM = r"(?i)gem systems|\bgs[m]p?-(?:19|35|90)"
_DUMPS = {
    rf"^ *(?:3|33|99) .*\n(?:.*\n)? *0(?: +[\d.]+){{1,4}} +{_TIME_AND_DATE}": "Geometrics",
    r"^\$ ?\d{5}\.\d+,\d+|^\* +\d+ +\d+ +\d{6} +\d+ +\d{6} *$": "Geometrics",
    GEM: "GEM",
    r"(?i)s ?c ?i ?n ?t ?r ?e ?x": "Scintrex",
    r"^\*\d\d\.\d{3}/[\d:.]+ F:\d": "SeaSPY",
    r"^\$G[PN](?:GGA|RMC),": "NMEA",
}


def read_content(
    path: FilePath, stack: ExitStack, notes: Notes, layer: Layer = None
) -> Grid | Table | str:
    """Open a file as a grid, as a table whose format names its columns, or else as text.

    It can be read for as long as `stack` lasts. `layer` chooses among bands or variables.
    """
    source = open_source(path, stack)
    if is_geoh5(source):
        return read_geoh5(source, layer, stack, notes)
    if open_grid := _grid_opener(source.head):
        return open_grid(source, layer, stack, notes)
    if is_geosoft_grid(source.head):
        return open_geosoft_grid(source, notes)
    if header := header_of(source):
        return open_er_mapper(header, layer, stack, notes)
    if re.match(_SPREADSHEET, source.head):
        return spreadsheet_text(source, notes)
    for signature, (name, remedy) in _UNREAD.items():
        if re.match(signature, source.head):
            raise ValueError(f"This is {name}, and is not read. {remedy}.")
    if package := find_package(source):
        return read_aseg(*package, notes)
    text = text_of(source, notes)
    if is_gxf(text):
        return open_gxf(text, source, notes)
    # GDAL needs a text grid in plain ASCII, which is not how an editor always leaves it.
    first, _, rest = text[:HEAD_BYTES].lstrip().partition("\n")
    start = f"{first.strip()}\n{rest}"
    if open_grid := _grid_opener(start.encode()):
        content = (start + text[HEAD_BYTES:]).encode()
        return open_grid(source.rewritten(content, stack), layer, stack, notes)
    return text


def _grid_opener(head: bytes) -> Callable[..., Grid | Table] | None:
    return next((one for signature, one in _GRIDS.items() if re.match(signature, head)), None)


def name_dump(text: str) -> str | None:
    """Give advice on a text that could not be read, if it is an instrument's own record."""
    for pattern, maker in _DUMPS.items():
        if re.search(pattern, text[:HEAD_BYTES], re.MULTILINE):
            return (
                f"This looks like an instrument's dump ({maker}), not a table of located readings. "
                "In the instrument's software, correct it for diurnal variation and export XYZ or "
                "CSV, with a position on every row."
            )
    return None

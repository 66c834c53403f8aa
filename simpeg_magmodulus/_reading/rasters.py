"""GeoTIFF, ER Mapper, Surfer and ESRI ASCII grids, through rasterio."""

import re
import warnings
from contextlib import ExitStack
from typing import Any

import numpy as np
from pyproj import CRS

from .._basics import limits
from .._basics.extras import import_extra
from .._basics.limits import check_limit
from .grid import Grid, Layer, check_shape, choose_layer, library_errors
from .notes import Notes
from .source import Source
from .text import check_last_value
from .units import field_unit

_SETTINGS = {
    "GTIFF_REPORT_COMPD_CS": "YES",  # keep the vertical unit
    "AAIGRID_DATATYPE": "Float64",
    "RAW_CHECK_FILE_SIZE": "YES",
}
_TEXT_HEADERS = {
    "AAIGrid": rb"(?:\s*[A-Za-z_]{2,}(?<!nan)[ \t]+\S+)+",
    "GSAG": rb"DSAA(?:\s+\S+){8}",
}
_SIDE_CARS = ".tfw", ".tifw", ".tiffw", ".wld", ".aux.xml", ".msk"  # that GDAL looks for
_NUMBER_BYTES = b"0123456789+-.,eEnNaA \t\r\n\x1a"


def open_raster(
    driver: str, name: str, source: Source, layer: Layer, stack: ExitStack, notes: Notes
) -> Grid:
    """Open a grid with one GDAL driver, so that no other format can pass for it."""
    rasterio = import_extra("rasterio", f"Reading a grid in {name} format")
    source.gather(_SIDE_CARS)
    stack.enter_context(rasterio.Env(**_SETTINGS))
    with library_errors(name), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        raster = stack.enter_context(rasterio.open(source.path.absolute(), driver=driver))
        crs = CRS(raster.crs.to_wkt()) if raster.crs else source.crs_beside()
        descriptions, units = [text or "" for text in raster.descriptions], raster.units
    _check_values(raster, source, driver, notes)
    band = choose_layer(descriptions, layer)
    notes.add(f"The file is a grid in {name} format.")

    def read(rows: slice, columns: slice) -> np.ndarray:
        window = (rows.start, rows.stop), (columns.start, columns.stop)
        with library_errors(name), np.errstate(all="ignore"):
            values = raster.read(band + 1, window=window, masked=True).astype(float).filled(np.nan)
            return values * raster.scales[band] + raster.offsets[band]

    # A length in the whole file's metadata may be the map's unit, and not that of the values.
    whole_unit = _tagged_unit(raster.tags())
    whole_unit *= field_unit("", whole_unit) is not None
    # GDAL's transform is to a cell's corner, whichever registration the file has.
    a, b, west, d, e, north = raster.transform[:6]
    return Grid(
        np.arange(raster.width) + 0.5,
        np.arange(raster.height) + 0.5,
        np.array([west, north]),
        np.array([[a, b], [d, e]]),
        read,
        descriptions[band],
        units[band] or _tagged_unit(raster.tags(band + 1)) or whole_unit,
        crs,
        eight_bit=(raster.dtypes[band], raster.scales[band], raster.offsets[band])
        == ("uint8", 1, 0),
    )


def _tagged_unit(tags: dict[str, str]) -> str:
    found = (
        text for key, text in tags.items() if re.fullmatch(r"(?i)(data_?|z_?)?unit(s|_?type)?", key)
    )
    return next(found, "")


def _check_values(raster: Any, source: Source, driver: str, notes: Notes) -> None:
    """Refuse what GDAL would read as values though it is not."""
    check_shape(raster.width, raster.height, raster.count)
    block = np.prod(raster.block_shapes[0], dtype=float) * raster.count
    check_limit(block, limits.ROWS, "nodes stored as one block", "Export it with tiles.")
    colours = {colour.name for colour in raster.colorinterp} & {"red", "palette"}
    if colours and raster.dtypes[0] in ("uint8", "uint16"):
        raise ValueError(
            "This is a picture of a grid, which holds colours and not values. Export the grid "
            "itself, with one band of floating-point numbers."
        )
    if raster.transform.is_identity:
        raise ValueError(
            "The grid does not say where it lies. Export it with its coordinates, or put its world "
            "file beside it."
        )
    if driver in _TEXT_HEADERS:
        _check_text(source, _TEXT_HEADERS[driver], raster.width * raster.height, notes)


def _check_text(source: Source, header: bytes, nodes: int, notes: Notes) -> None:
    """Count the values of a text grid, as GDAL takes a word for 0 and passes over extra values."""
    size = source.path.stat().st_size
    check_limit(size, limits.FILE_BYTES, "bytes", "Export it as GeoTIFF.")
    found = re.match(header, source.head, re.IGNORECASE)
    if found is None:
        return
    skip, count, after_space = found.end(), 0, True
    for block in source.blocks():
        block, skip = block[skip:], 0
        if stray := block.translate(None, _NUMBER_BYTES):
            raise ValueError(
                f"The grid's values hold {stray[:1].decode('latin-1')!r}, which is not part of a "
                "number. Write the header's no-data value for a missing one."
            )
        space = np.append(after_space, np.frombuffer(block, np.uint8) <= ord(" "))
        count, after_space = count + int((space[:-1] & ~space[1:]).sum()), space[-1]
    if count != nodes:
        raise ValueError(
            f"The header promises {nodes:,} values but the file has {count:,}. It may be cut "
            "short; if it is whole, correct the header."
        )
    check_last_value(block.decode("latin-1"), source, notes)

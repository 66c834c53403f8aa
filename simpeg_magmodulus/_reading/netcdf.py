"""netCDF grids, as GMT, GDAL, xarray and national surveys write them.

GDAL reads them too, but it loses the coordinates of a file without CF attributes.
"""

import warnings
from contextlib import ExitStack
from typing import Any

import numpy as np
from pyproj import CRS
from pyproj.exceptions import ProjError

from .._basics import limits
from .._basics.extras import import_extra
from .._basics.limits import check_limit
from .geography import WGS84, horizontal_unit
from .grid import Grid, Layer, check_shape, choose_layer, library_errors
from .names import SURVEY_NAMES, is_named
from .notes import Notes
from .source import Source
from .units import length_unit

_NAME = "netCDF"


def open_netcdf(source: Source, layer: Layer, stack: ExitStack, notes: Notes) -> Grid:
    """Open the variable that lies on two coordinate variables."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "numpy.ndarray size changed")
        netcdf = import_extra("netCDF4", "Reading a netCDF grid")
    with library_errors(_NAME):
        file = stack.enter_context(netcdf.Dataset(source.path.absolute()))
        grids = {name: one for name, one in file.variables.items() if _axes(file, one)}
        stored = sum(one.size * np.dtype(one.dtype).itemsize for one in file.variables.values())
    if file.disk_format == "NETCDF3" and source.path.stat().st_size < stored:
        raise ValueError("The netCDF file is cut short. Copy it again.")  # it would read as zeros
    if not grids:
        raise ValueError(
            "This netCDF or HDF5 file holds no grid with a coordinate variable along each side. "
            "Export a grid as GeoTIFF, or line data as CSV."
        )
    variable = list(grids.values())[choose_layer(list(grids), layer)]
    first, second = (file[name] for name in _axes(file, variable))
    transposed = _is(first, "easting", "longitude") or _is(second, "northing", "latitude")
    x, y = (first, second) if transposed else (second, first)
    check_shape(x.size, y.size)
    if isinstance(chunk := variable.chunking(), list):
        size = np.prod(chunk, dtype=float)
        check_limit(size, limits.ROWS, "nodes stored as one block", "Export it with chunks.")
    notes.add(f"The file is a netCDF grid, of which {variable.name!r} was read.")

    def read(rows: slice, columns: slice) -> np.ndarray:
        spans = {x.name: columns, y.name: rows}
        values = _floats(variable, tuple(spans.get(name, 0) for name in variable.dimensions))
        return values.T if transposed else values

    crs = _crs(file, variable)
    if crs is None and _is(x, "longitude"):
        crs = CRS(WGS84)
    scale = 1.0
    if unit := length_unit("", _text(x, "units")):
        scale = unit.scale / (1.0 if crs is None else horizontal_unit(crs))
    name = f"{variable.name} {_text(variable, 'long_name')}".strip()
    along, across = _floats(x, slice(None)), _floats(y, slice(None))
    return Grid(
        along, across, np.zeros(2), scale * np.eye(2), read, name, _text(variable, "units"), crs
    )


def _axes(file: Any, variable: Any) -> list[str]:
    """Give a variable's two dimensions with coordinates, if any others have one step only."""
    names = [name for name, n in zip(variable.dimensions, variable.shape, strict=True) if n > 1]
    located = all(name in file.variables and file[name].dimensions == (name,) for name in names)
    return names if len(set(names)) == len(names) == 2 and located else []


def _text(variable: Any, attribute: str) -> str:
    return str(getattr(variable, attribute, ""))


def _is(coordinate: Any, *roles: str) -> bool:
    units = {"longitude": "degrees_east", "latitude": "degrees_north"}
    names = coordinate.name, _text(coordinate, "standard_name"), _text(coordinate, "long_name")
    return any(
        _text(coordinate, "units") == units.get(role)
        or any(is_named(name, SURVEY_NAMES[role][0]) for name in names)
        for role in roles
    )


def _floats(variable: Any, index: Any) -> np.ndarray:
    with library_errors(_NAME), np.errstate(all="ignore"):
        return np.ma.filled(np.ma.asarray(variable[index]).astype(float), np.nan)


def _crs(file: Any, variable: Any) -> CRS | None:
    """Read the CF grid mapping, which may hold the system's WKT or only its parameters."""
    for name in _text(variable, "grid_mapping"), "spatial_ref", "crs":
        if name in file.variables:
            try:
                return CRS.from_cf({key: getattr(file[name], key) for key in file[name].ncattrs()})
            except (ProjError, KeyError, ValueError):
                continue
    return None

"""netCDF grids, as GMT, GDAL, xarray and national surveys write them.

GDAL reads them too, but it loses the coordinates of a file without CF attributes.
"""

import warnings
from contextlib import ExitStack
from typing import Any

import numpy as np
from pyproj import CRS

from .._basics import limits
from .._basics.extras import import_extra
from .._basics.limits import check_limit
from . import cf
from .geography import WGS84
from .grid import Grid, Layer, check_shape, choose_layer, library_errors
from .netcdf_classic import promised_bytes
from .netcdf_lines import read_netcdf_lines
from .notes import Notes
from .source import Source
from .table import Table
from .ubc_lines import to_float
from .units import is_stated, length_unit

_NAME = "netCDF"
_PLANAR, _DEGREES = ("easting", "northing"), ("longitude", "latitude")


def open_netcdf(source: Source, layer: Layer, stack: ExitStack, notes: Notes) -> Grid | Table:
    """Open the variable that lies on two coordinate variables, or else the file's line data."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "numpy.ndarray size changed")
        netcdf = import_extra("netCDF4", "Reading a netCDF file")
    with library_errors(_NAME):
        file = stack.enter_context(netcdf.Dataset(source.path.absolute()))
        needed = promised_bytes(source.path) if file.disk_format == "NETCDF3" else 0
        while len(file.groups) == 1 and not any(one.ndim for one in file.variables.values()):
            (file,) = file.groups.values()
        grids = {name: one for name, one in file.variables.items() if _is_grid(file, one)}
        if layer is None:  # flags and errors are not the data
            about = " ".join(cf.text(one, "ancillary_variables") for one in grids.values()).split()
            grids = {name: one for name, one in grids.items() if name not in about} or grids
    if source.path.stat().st_size < needed:
        raise ValueError("The netCDF file is cut short. Copy it again.")
    if grids:
        return _open_grid(file, list(grids.values())[choose_layer(list(grids), layer)], notes)
    if (table := read_netcdf_lines(file, notes)) is None:
        if stacked := [one for one in file.variables.values() if len(_sides(one)) > 2]:
            raise ValueError(
                f"{stacked[0].name!r} lies along {', '.join(_sides(stacked[0]))}, so it is several "
                "grids. Export one."
            )
        raise ValueError(
            "This netCDF or HDF5 file holds no grid with a coordinate variable along each side, "
            "and no points with two coordinates. Export a grid as GeoTIFF, or line data as CSV."
        )
    return table


def _sides(variable: Any) -> list[str]:
    return [name for name, n in zip(variable.dimensions, variable.shape, strict=True) if n > 1]


def _along(file: Any, side: str) -> Any:
    """Give the variable that holds the positions along a dimension, or None."""
    on_it = [one for one in file.variables.values() if one.dimensions == (side,)]
    roles = {cf.role_of(one) for one in on_it}
    if roles.issuperset(_PLANAR) or roles.issuperset(_DEGREES):
        return None  # scattered points
    found = [one for one in on_it if one.name == side] or [one for one in on_it if cf.role_of(one)]
    return found[0] if len(found) == 1 and np.dtype(found[0].dtype).kind in "fiu" else None


def _over(file: Any, variable: Any, roles: tuple[str, str]) -> list[Any]:
    """Give a pair of coordinates that have a value at every node of a variable, if there is one."""
    same = [one for one in file.variables.values() if _sides(one) == _sides(variable)]
    pair = [[one for one in same if cf.role_of(one) == role] for role in roles]
    return [found[0] for found in pair] if all(pair) else []


def _is_grid(file: Any, variable: Any) -> bool:
    sides = _sides(variable)
    if len(set(sides)) != 2 or len(sides) != 2 or np.dtype(variable.dtype).kind not in "fiu":
        return False
    placed = _over(file, variable, _PLANAR) + _over(file, variable, _DEGREES)
    if placed:
        return variable.name not in [one.name for one in placed]
    return all(_along(file, side) is not None for side in sides)


def _open_grid(file: Any, variable: Any, notes: Notes) -> Grid:
    sides = _sides(variable)
    check_shape(*variable.shape)
    if isinstance(chunk := variable.chunking(), list):
        size = np.prod(chunk, dtype=float)
        check_limit(size, limits.ROWS, "nodes stored as one block", "Export it with chunks.")
    notes.add(f"The file is a netCDF grid, of which {variable.name!r} was read.")
    mapping, (first, second) = cf.grid_mapping(file, variable), (_along(file, s) for s in sides)
    if mapping is None and (named := cf.text(variable, "grid_mapping")):
        notes.warn(f"The grid_mapping, {named!r}, is not in the file. Give crs.")

    def block(of: Any, spans: dict[str, Any]) -> np.ndarray:
        return cf.floats(of, tuple(spans.get(name, 0) for name in of.dimensions))

    pair, transposed = _over(file, variable, _PLANAR), False
    if not pair and (first is None or second is None or _is_index(second)):
        pair = _over(file, variable, _DEGREES)
    if pair:
        along, across = (np.arange(len(file.dimensions[side]), dtype=float) for side in sides[::-1])
        rows, columns = (np.unique([0, len(one) // 2, len(one) - 1]) for one in (across, along))
        places = [block(one, dict(zip(sides, (rows, columns), strict=True))) for one in pair]
        origin, axes = _regular(variable, np.array(places), rows, columns)
    else:
        transposed = _is_x_first(first, second)
        if not (cf.role_of(first) or cf.role_of(second)):
            notes.warn(
                f"Nothing says which way {first.name!r} and {second.name!r} run, so they were "
                "taken to run north and east. To settle it, give each an axis, X or Y."
            )
        pair, sides = ([first, second], sides[::-1]) if transposed else ([second, first], sides)
        along, across = map(cf.floats, pair)
        origin, axes = np.zeros(2), np.eye(2)
        _check_not_turned(mapping, pair)

    def read(rows: slice, columns: slice) -> np.ndarray:
        values = block(variable, dict(zip(sides, (rows, columns), strict=True)))
        return values.T if transposed else values

    metres = [_metres(one) for one in pair]
    unit = metres[0] or metres[1]
    crs = cf.crs_of(mapping, unit or 1.0)
    if cf.role_of(pair[0]) == "longitude" and not unit:
        crs = CRS(WGS84) if crs is None else crs.geodetic_crs if crs.is_projected else crs
    scales = np.array([(own or unit) / unit if unit else 1.0 for own in metres])
    name = f"{variable.name} {cf.text(variable, 'long_name')}".strip()
    origin, axes = scales * origin, scales[:, None] * axes
    grid = Grid(along, across, origin, axes, read, name, cf.text(variable, "units"), crs)
    grid.downward = cf.is_downward(variable)
    if unit:
        grid.state_unit(unit)
    return grid


def _is_index(coordinate: Any) -> bool:
    stated = is_stated(cf.text(coordinate, "units"))
    return not stated and bool((np.diff(cf.floats(coordinate, slice(3))) == 1).all())


def _metres(coordinate: Any) -> float:
    """Give the metres in a coordinate's unit, or 0 if it states none or is in degrees."""
    units = cf.text(coordinate, "units")
    if unit := length_unit("", units):
        return unit.scale
    if is_stated(units) and not units.lower().startswith("deg"):
        raise cf.refusal(coordinate, "units", "which is neither a length nor degrees. Correct it")
    return 0.0


def _is_x_first(first: Any, second: Any) -> bool:
    """Tell the order of the dimensions. If nothing says, it is CF's usual one: y, then x."""
    eastward = {"easting": 1, "longitude": 1, "northing": -1, "latitude": -1, "": 0}
    one, other = eastward[cf.role_of(first)], eastward[cf.role_of(second)]
    if one and one == other:
        raise ValueError(
            f"The coordinates {first.name!r} and {second.name!r} run the same way, by their axis, "
            "standard_name or name. Correct one."
        )
    for coordinate in first, second:
        if cf.text(coordinate, "axis").upper() in ("Z", "T"):
            raise cf.refusal(coordinate, "axis", "so this is not a map. Export a level grid")
    return one > other


def _check_not_turned(mapping: Any, pair: list[Any]) -> None:
    for one in pair:
        if cf.text(one, "standard_name") in ("grid_longitude", "grid_latitude"):
            raise cf.refusal(one, "standard_name", "about a moved pole. Project the grid first")
    terms = [] if mapping is None else cf.text(mapping, "GeoTransform").split()
    if len(terms) == 6 and (to_float(terms[2]) or to_float(terms[4])):
        why = "a rotation that the coordinates do not have. Export the grid as GeoTIFF"
        raise cf.refusal(mapping, "GeoTransform", why)


def _regular(
    variable: Any, places: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the origin and the axes of a grid, from the (2, rows, columns) places of some nodes."""
    origin = places[:, 0, 0]
    axes = np.column_stack(
        [(places[:, 0, -1] - origin) / columns[-1], (places[:, -1, 0] - origin) / rows[-1]]
    )
    steps = np.array(np.meshgrid(columns, rows)).reshape(2, -1)
    misses = origin[:, None] + axes @ steps - places.reshape(2, -1)
    if not np.abs(misses).max() <= 0.05 * np.linalg.norm(axes, axis=0).min():
        raise ValueError(
            f"The two-dimensional coordinates of {variable.name!r} are not evenly spaced. Export "
            "the grid as GeoTIFF, or its nodes as CSV."
        )
    return origin, axes

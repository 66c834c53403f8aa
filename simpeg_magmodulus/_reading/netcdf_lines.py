"""Line data in netCDF: variables along one dimension, as in CF and at Geoscience Australia."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._basics import limits
from .._basics.limits import check_limit
from . import cf
from .grid import library_errors
from .names import UPWARD, is_depth, is_named
from .notes import Notes, counted
from .table import ArrayTable, Table

_SECONDS = {"ms": 1e-3, "millisecond": 1e-3, "s": 1, "second": 1, "minute": 60, "hour": 3600}
_SECONDS |= {"day": 86_400, "microsecond": 1e-6, "nanosecond": 1e-9}


def read_netcdf_lines(file: Any, notes: Notes) -> Table | None:
    """Give the variables along the longest dimension that has two coordinates, if one has."""
    along: dict[str, list[Any]] = {}
    for one in file.variables.values():
        if len(one.dimensions) == 1 + (one.dtype == "S1"):
            along.setdefault(one.dimensions[0], []).append(one)
    placed = [
        name
        for name, variables in along.items()
        for roles in [{cf.role_of(one) for one in variables}]
        if {"easting", "northing"} <= roles or {"longitude", "latitude"} <= roles
    ]
    if not placed:
        return None
    points = max(placed, key=lambda name: len(file.dimensions[name]))
    count = len(file.dimensions[points])
    check_limit(count, limits.ROWS, "points", "Export a smaller area.")
    table = ArrayTable.of(count)
    for one in along[points]:
        if lookup := cf.text(one, "lookup"):
            if lookup not in file.variables:
                raise cf.refusal(one, "lookup", "which is not in the file. Correct it")
            _add(table, file[lookup], partial(cf.floats, one))
        elif instances := cf.text(one, "instance_dimension"):
            for label in _labels(along.get(instances, [])):
                _add(table, label, partial(cf.floats, one))
        else:
            _add(table, one)
    for variables in along.values():
        for counts in (one for one in variables if cf.text(one, "sample_dimension") == points):
            sizes = np.nan_to_num(cf.floats(counts)).astype(int)
            if sizes.sum() != count or sizes.min() < 0:
                raise cf.refusal(counts, "sample_dimension", "which its counts do not fill")
            for label in _labels(variables):
                _add(table, label, partial(np.repeat, np.arange(len(sizes)), sizes))
    mappings = (cf.grid_mapping(file, one) for one in along[points])
    table.crs = cf.crs_of(next((one for one in mappings if one is not None), None))
    notes.add(f"Read {counted(count, 'point')} of netCDF line data; line numbers count the points.")
    return table


def _labels(variables: list[Any]) -> list[Any]:
    """Give the variables that name each line."""
    return [one for one in variables if cf.text(one, "cf_role") or one.name == one.dimensions[0]]


def _add(table: ArrayTable, variable: Any, index: Any = None) -> None:
    """Add a column. `index` gives each point's place in a variable that has a value a line."""
    name, units = variable.name, cf.text(variable, "units")
    long_name = "line" if cf.text(variable, "cf_role") else cf.role_of(variable)
    down = cf.is_downward(variable) and not is_depth(name) and "down" not in name.lower()
    name += "_up" * (down and is_named(name, UPWARD))
    scale, offset = -1.0 if down else 1.0, 0.0
    step, since, start = units.partition(" since ")
    if since and (seconds := _SECONDS.get(step.lower()) or _SECONDS.get(step.lower()[:-1])):
        epoch = pd.to_datetime(start, errors="coerce", utc=True)
        if not pd.isna(epoch):
            scale, offset, units = seconds, epoch.timestamp(), "s"

    def load() -> np.ndarray:
        if np.dtype(variable.dtype).kind in "fiu":
            values = cf.floats(variable) * scale + offset
        else:
            with library_errors("netCDF"):
                rows = np.ma.filled(variable[:], b"")
                values = np.array([b"".join(row) for row in rows] if rows.ndim > 1 else rows, str)
        if index is None:
            return values
        places = index()
        if not ((places >= 0) & (places < len(values))).all():
            raise ValueError(f"An index into {name!r} is missing or out of range. Correct it.")
        return values[places.astype(int)]

    table.add(name, load, units, long_name or cf.text(variable, "long_name"))

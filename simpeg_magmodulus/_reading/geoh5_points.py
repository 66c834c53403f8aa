"""Points and curves in a geoh5 workspace, with the data at their vertices."""

import re
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from .._basics import limits
from .._basics.extras import import_extra
from .._basics.limits import check_limit
from .geography import crs_named
from .grid import Layer, library_errors
from .names import SURVEY_NAMES, is_named
from .notes import Notes, counted, quoted
from .source import Source
from .table import ArrayTable, Table

_NAME = "geoh5"
_NO_DATA = np.float32(1.17549435e-38)


def is_geoh5(source: Source) -> bool:
    """Tell a workspace from other HDF5 files, by the name of its root."""
    return source.head.startswith(b"\x89HDF") and b"GEOSCIENCE\0" in next(source.blocks())


def read_geoh5(source: Source, layer: Layer, stack: ExitStack, notes: Notes) -> Table:
    """Read the objects that hold the data. Several with the same data are lines of one survey."""
    h5py = import_extra("h5py", "Reading a geoh5 workspace")
    with library_errors(_NAME):
        project = stack.enter_context(h5py.File(source.path, "r"))["GEOSCIENCE"]
        unit = _text(project, "Distance unit")
        objects = [(one, _data_of(one)) for one in project["Objects"].values() if "Vertices" in one]
        objects.sort(key=lambda entry: _text(entry[0], "Name"))
        titles = {one.name: _text(one, "Name") for one, _ in objects}
    if not objects:
        raise ValueError(
            "This geoh5 workspace holds no points or curves. Export a grid as GeoTIFF, or the "
            "stations as CSV."
        )
    wanted = "|".join(SURVEY_NAMES["data"])
    asked = [entry for entry in objects if str(layer).lower() in map(str.lower, entry[1])]
    usual = [entry for entry in objects if any(is_named(name, wanted) for name in entry[1])]
    objects = asked or usual or [entry for entry in objects if entry[1]] or objects
    listed = ", ".join(quoted(titles[one.name]) for one, _ in objects[:8])
    count = sum(len(one["Vertices"]) for one, _ in objects)
    check_limit(count, limits.ROWS, "points", "Export a smaller area.")
    with library_errors(_NAME):
        vertices = [one["Vertices"][:] for one, _ in objects]
        points = np.concatenate(vertices)
        parts = [_parts(one) for one, _ in objects]
        described = [one["Metadata"][()] for one, _ in objects if "Metadata" in one]
    if len(objects) > 1 and (
        len({frozenset(data) for _, data in objects}) > 1
        or len(np.unique(points[["x", "y"]])) < count - min(map(len, vertices)) / 2
    ):
        raise ValueError(
            f"The workspace has objects that are not lines of one survey: {listed}. "
            "Name data that only one has with columns, as in data=NAME, or export it alone."
        )

    table, names = ArrayTable.of(count), objects[0][1]
    for axis, name in zip("xyz", ("easting", "northing", "z"), strict=True):
        table.add(name, partial(np.asarray, points[axis], float), unit)
    for name, entity in names.items():
        if not is_named(name, "eastings?|northings?|east|north|[xyz]"):
            load = partial(_values, name, objects)
            table.add(name, load, _text(entity["Type"], "Units"))
    starts = np.cumsum([0, *(part.max(initial=0) for part in parts)])
    if starts[-1] > 1:
        lines = np.concatenate([part + at for part, at in zip(parts, starts, strict=False)])
        table.add("part", lambda: lines, long_name="line")
    code = re.search(r"Coordinate Reference System.*?(EPSG:\d+)", str(described))
    table.crs = crs_named(code[1]) if code else None
    notes.add(f"Read {counted(count, 'point')} of {listed}; line numbers count the points.")
    return table


def _text(entity: Any, attribute: str) -> str:
    value = entity.attrs.get(attribute, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _data_of(entity: Any) -> dict[str, Any]:
    children = entity["Data"].values() if "Data" in entity else []
    return {
        _text(one, "Name"): one
        for one in children
        if _text(one, "Association").lower() == "vertex" and "Data" in one
    }


def _parts(entity: Any) -> np.ndarray:
    """Give each vertex the number, from 1, of its unbroken piece of a curve."""
    fresh = np.zeros(len(entity["Vertices"]), bool)
    if "Cells" in entity and entity["Cells"].shape[1:] == (2,):
        fresh[:] = True
        fresh[entity["Cells"][:].max(axis=1)] = False
    fresh[:1] = True
    return np.cumsum(fresh)


def _values(name: str, objects: list[tuple[Any, dict[str, Any]]]) -> np.ndarray:
    if any(data[name]["Data"].shape != one["Vertices"].shape for one, data in objects):
        raise ValueError(f"The data {quoted(name)} do not have a value at each vertex.")
    with library_errors(_NAME), np.errstate(all="ignore"):
        values = np.concatenate([data[name]["Data"][:] for _, data in objects])
        if values.dtype.kind not in "fiu":
            return values.astype(str)
        return np.where(values.astype(np.float32) == _NO_DATA, np.nan, values)

"""Bodies' outlines and planned holes in plan as GeoJSON (RFC 7946), for a GIS."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pyproj import Transformer

from .._basics.archive import PathLike, atomic
from .._basics.extras import import_extra
from .._results.drilling import COLUMNS, NO_HOLES, ODDS, named_ends
from .surfaces import Surface

_PRECISION = 0.01  # metres, to which outlines are drawn
# Without this, a GIS would take metres for the degrees that GeoJSON otherwise has.
_LOCAL = (
    'LOCAL_CS["Survey coordinates",UNIT["metre",1],AXIS["Easting",EAST],AXIS["Northing",NORTH]]'
)


def write_geojson(
    path: PathLike,
    surfaces: Mapping[int, Surface],
    bodies: pd.DataFrame,
    crs: str | None,
    holes: pd.DataFrame = NO_HOLES,
) -> None:
    """Write a feature for each body and hole, with its row, in degrees if `crs` is known."""
    shapely = import_extra("shapely", "Writing GeoJSON")
    collection: dict[str, Any] = {"type": "FeatureCollection", "features": []}
    if crs is None:
        collection["crs"] = {"type": "name", "properties": {"name": _LOCAL}}
    to_degrees = crs and Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    for row in _rows(bodies):
        outline = _outline(shapely, surfaces[row["body"]])
        if to_degrees:
            outline = _in_degrees(shapely, outline, to_degrees)
        parts = [part for part in shapely.get_parts(outline) if part.geom_type == "Polygon"]
        geometry = shapely.orient_polygons(shapely.MultiPolygon(parts)).__geo_interface__
        collection["features"].append(
            {"type": "Feature", "id": row["body"], "properties": row, "geometry": geometry}
        )
    for row, (name, ends) in zip(_rows(holes[[*COLUMNS, *ODDS]]), named_ends(holes), strict=True):
        plan = np.array(ends)[:, :2]
        trace = shapely.Point(plan[0]) if row["dip"] == -90 else shapely.LineString(plan)
        geometry = (
            _in_degrees(shapely, trace, to_degrees) if to_degrees else trace
        ).__geo_interface__
        collection["features"].append(
            {"type": "Feature", "properties": {"hole": name, **row}, "geometry": geometry}
        )
    with atomic(path) as temporary:
        temporary.write_text(json.dumps(collection, allow_nan=False), encoding="ascii")


def _rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Return a table's rows, with None for what is not finite."""
    known = table.notna() & ~table.isin([np.inf, -np.inf])
    return table.astype(object).where(known, None).to_dict("records")


def _outline(shapely: Any, surface: Surface) -> Any:
    """Return a closed surface's shadow, which its upward faces cover."""
    triangles = surface.vertices[surface.faces][:, :, :2]
    first, second = (triangles[:, k] - triangles[:, 0] for k in (1, 2))
    upward = first[:, 0] * second[:, 1] > first[:, 1] * second[:, 0]
    shadow = shapely.union_all(shapely.polygons(triangles[upward]))
    # Growing and shrinking closes the slivers that rounding leaves between triangles.
    closed = shadow.buffer(_PRECISION, join_style="mitre").buffer(-_PRECISION, join_style="mitre")
    return closed.simplify(_PRECISION)


def _in_degrees(shapely: Any, outline: Any, to_degrees: Any) -> Any:
    """Convert an outline, keeping one across the antimeridian in one piece."""

    def convert(points: np.ndarray) -> np.ndarray:
        longitude, latitude = to_degrees.transform(*points.T)
        return np.column_stack([np.unwrap(longitude, period=360), latitude])

    return shapely.transform(outline, convert)

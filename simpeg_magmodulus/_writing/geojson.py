"""Bodies' outlines in plan as GeoJSON (RFC 7946), for a GIS."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pyproj import Transformer

from .._basics.archive import PathLike, atomic
from .._basics.extras import import_extra
from .surfaces import Surface

_PRECISION = 0.01  # metres, to which outlines are drawn
# Without this, a GIS would take metres for the degrees that GeoJSON otherwise has.
_LOCAL = (
    'LOCAL_CS["Survey coordinates",UNIT["metre",1],AXIS["Easting",EAST],AXIS["Northing",NORTH]]'
)


def write_geojson(
    path: PathLike, surfaces: Mapping[int, Surface], bodies: pd.DataFrame, crs: str | None
) -> None:
    """Write one feature a body, with its row of `bodies`, in degrees if `crs` is known."""
    shapely = import_extra("shapely", "Writing GeoJSON")
    collection: dict[str, Any] = {"type": "FeatureCollection", "features": []}
    if crs is None:
        collection["crs"] = {"type": "name", "properties": {"name": _LOCAL}}
    to_degrees = crs and Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    for row in bodies.astype(object).where(bodies.notna(), None).to_dict("records"):
        outline = _outline(shapely, surfaces[row["body"]])
        if to_degrees:
            outline = _in_degrees(shapely, outline, to_degrees)
        parts = [part for part in shapely.get_parts(outline) if part.geom_type == "Polygon"]
        geometry = shapely.orient_polygons(shapely.MultiPolygon(parts)).__geo_interface__
        properties = {
            key: None if value in (np.inf, -np.inf) else value for key, value in row.items()
        }
        collection["features"].append(
            {"type": "Feature", "id": row["body"], "properties": properties, "geometry": geometry}
        )
    with atomic(path) as temporary:
        temporary.write_text(json.dumps(collection, allow_nan=False), encoding="ascii")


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

"""A projection as GXF and ASEG-GDF2 state it: a name, an ellipsoid, a method and its numbers."""

from collections.abc import Sequence

from pyproj import CRS
from pyproj.crs import ProjectedCRS
from pyproj.exceptions import ProjError

from .geography import crs_named

_AT_ORIGIN, _CONIC = "lat_0 lon_0 k_0 x_0 y_0", "lat_1 lat_2 lat_0 lon_0 x_0 y_0"
# PROJ's name for each method, and for its numbers in the order that both standards give them.
_METHODS = {
    "geographic": ("longlat", ""),
    "transverse mercator": ("tmerc", _AT_ORIGIN),
    "lambert conic conformal (1sp)": ("lcc", "lat_1 lon_0 k_0 x_0 y_0"),
    "lambert conic conformal (2sp)": ("lcc", _CONIC),
    "mercator (1sp)": ("merc", _AT_ORIGIN),
    "mercator (2sp)": ("merc", "lat_ts lon_0 x_0 y_0"),
    "oblique stereographic": ("sterea", _AT_ORIGIN),
    "new zealand map grid": ("nzmg", "lat_0 lon_0 x_0 y_0"),
    "albers conic": ("aea", _CONIC),
    "equidistant conic": ("eqdc", _CONIC),
}


def stated_projection(
    name: str,
    datum: str,
    ellipsoid: Sequence[float],
    method: str,
    numbers: Sequence[float],
    shift: Sequence[float] = (),
) -> CRS | None:
    """Give the system of that name, or else the one defined, or None if neither is known.

    `ellipsoid` is the major axis (m), the eccentricity or inverse flattening, and the prime
    meridian. `shift` holds the seven numbers that take an unknown datum to WGS 84.
    """
    name = name.replace("Map Grid of Australia", "MGA").replace("Australian Map Grid", "AMG")
    named = crs_named(name) if name else None
    code, keys = _METHODS.get(method.lower().strip("* "), ("", ""))
    if named is not None and (named.is_projected or code == "longlat" or not method):
        return named
    count = len(keys.split())
    if not code or len(numbers) < count or len(ellipsoid) < 2 or any(ellipsoid[2:]):
        return None
    terms = dict(zip(keys.split(), numbers[:count], strict=True))
    terms |= {"a": ellipsoid[0], "e" if ellipsoid[1] < 1 else "rf": ellipsoid[1]}
    if code == "lcc":
        terms.setdefault("lat_0", terms["lat_1"])
    text = " ".join([f"+proj={code}", *(f"+{key}={value!r}" for key, value in terms.items())])
    known = crs_named(datum) if datum else None
    try:
        if known is None or not known.is_geographic:
            if len(shift) == 7:  # the scale is in parts per million, unless it is all but 1
                scale = 1e6 * (shift[6] - 1) if abs(shift[6] - 1) < 1e-4 else shift[6]
                text += f" +towgs84={','.join(map(repr, [*shift[:6], scale]))}"
            return CRS(text)
        if code == "longlat":
            return known
        conversion = CRS(text).coordinate_operation
        return CRS(ProjectedCRS(conversion, name or method, geodetic_crs=known).to_wkt())
    except ProjError:
        return None

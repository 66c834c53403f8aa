"""What the attributes of a netCDF variable mean, by the Climate and Forecast (CF) conventions."""

import re
from typing import Any

import numpy as np
from pyproj import CRS
from pyproj.exceptions import ProjError

from .geography import WGS84
from .grid import library_errors
from .names import SURVEY_NAMES, is_named
from .notes import quoted

_STANDARD_NAMES = {
    "projection_x_coordinate": "easting",
    "projection_y_coordinate": "northing",
    "longitude": "longitude",
    "latitude": "latitude",
}
_DEGREES = {"longitude": r"degrees?[_ ]?(east|E)", "latitude": r"degrees?[_ ]?(north|N)"}
_WGS84_ELLIPSOID = 6378137.0, 298.257223563


def text(variable: Any, attribute: str) -> str:
    """Give an attribute as text, which is empty if there is none."""
    spellings = ("units", "Units", "UNITS", "unit", "Unit") if attribute == "units" else [attribute]
    found = (str(variable.getncattr(one)) for one in spellings if one in variable.ncattrs())
    return next(found, "").strip()


def refusal(variable: Any, attribute: str, why: str) -> ValueError:
    """Make the error for an attribute that cannot be honoured."""
    return ValueError(
        f"The {attribute} of {quoted(variable.name)} is {quoted(text(variable, attribute))}, {why}."
    )


def role_of(variable: Any) -> str:
    """Say whether a variable is an easting, a northing, a longitude or a latitude, if any."""
    for role, pattern in _DEGREES.items():
        if re.fullmatch(pattern, text(variable, "units"), re.IGNORECASE):
            return role
    if role := _STANDARD_NAMES.get(text(variable, "standard_name"), ""):
        return role
    axis = text(variable, "axis").upper()
    for name in variable.name, text(variable, "long_name"):
        for role, along in zip(_STANDARD_NAMES.values(), "XYXY", strict=True):
            if axis in ("", along) and is_named(name, SURVEY_NAMES[role][0]):
                return role
    if not axis and re.fullmatch(r"[xy]_?(c|t|dim|axis|\d)", variable.name, re.IGNORECASE):
        axis = variable.name[0].upper()
    return {"X": "easting", "Y": "northing"}.get(axis, "")


def is_downward(variable: Any) -> bool:
    """Tell whether a variable says that it grows downward."""
    return text(variable, "positive").lower() == "down"


def floats(variable: Any, index: Any = ...) -> np.ndarray:
    """Give values unpacked, with NaN for those that are marked as missing or are not valid.

    The library passes over any attribute whose type is not the variable's own.
    """
    with library_errors("netCDF"):
        variable.set_auto_maskandscale(False)
        stored = np.asarray(variable[index])
        fill = variable.get_fill_value()
    scale, offset = (_numbers(variable, key, 1) for key in ("scale_factor", "add_offset"))
    marks = [*_numbers(variable, "missing_value"), *_numbers(variable, "_FillValue")]
    marks += [fill] if fill is not None and stored.dtype.itemsize > 1 else []
    unsigned = text(variable, "_Unsigned").lower() == "true" and stored.dtype.kind == "i"

    def comparable(numbers: Any) -> np.ndarray:
        numbers = np.asarray(numbers, stored.dtype if stored.dtype.kind == "f" else None)
        wrap = 256.0**stored.dtype.itemsize * unsigned
        return numbers.astype(float) + wrap * (numbers < 0)

    with np.errstate(all="ignore"):
        packed = comparable(stored)
        values = packed * (scale[0] if scale.size else 1) + (offset[0] if offset.size else 0)
        missing = np.isin(packed, comparable(marks))
        for key, sides in ("valid_range", (-1, 1)), ("valid_min", (-1,)), ("valid_max", (1,)):
            ends = _numbers(variable, key, len(sides))
            # Limits of whole numbers are packed like them, unless they are written as floats.
            unpacked = stored.dtype.kind != "f" and ends.dtype.kind == "f"
            for side, end in zip(sides, ends if unpacked else comparable(ends), strict=False):
                missing |= side * ((values if unpacked else packed) - end) > 0
    return np.where(missing, np.nan, values)


def _numbers(variable: Any, attribute: str, count: int | None = None) -> np.ndarray:
    if attribute not in variable.ncattrs():
        return np.empty(0)
    numbers = np.ravel(variable.getncattr(attribute))
    try:
        if numbers.dtype.kind not in "fiu":
            numbers = np.array(" ".join(map(str, numbers)).replace(",", " ").split(), float)
    except ValueError:
        count = -1
    if count not in (None, numbers.size):
        raise refusal(variable, attribute, "which is not the number that it should be. Correct it")
    return numbers


def grid_mapping(file: Any, variable: Any) -> Any:
    """Give the variable that describes another's coordinate system, or None."""
    # The long form lists several, each with a colon and its coordinates.
    listed = re.findall(r"(\S+):([^:]*?)(?=\s+\S+:|$)", text(variable, "grid_mapping"))
    own = [name for name, axes in listed if set(axes.split()) <= set(variable.dimensions)]
    names = (
        *own,
        *(name for name, _ in listed),
        text(variable, "grid_mapping"),
        "spatial_ref",
        "crs",
    )
    return next((file.variables[name] for name in names if name in file.variables), None)


def crs_of(mapping: Any, metres: float = 1.0) -> CRS | None:
    """Read a grid mapping: a code, WKT, or parameters whose lengths are in units of `metres`."""
    if mapping is None:
        return None
    given = {key: mapping.getncattr(key) for key in mapping.ncattrs()}
    method = text(mapping, "grid_mapping_name")
    if method in ("rotated_latitude_longitude", "geostationary"):
        raise refusal(mapping, "grid_mapping_name", "which is not read. Project the grid first")
    for key in "crs_wkt", "spatial_ref", "epsg_code", "esri_pe_string", "proj4", "proj4text":
        try:
            return CRS.from_user_input(text(mapping, key))
        except ProjError:
            continue
    if not method:
        return None
    try:
        for key in {"false_easting", "false_northing"} & set(given):
            given[key] = float(given[key]) * metres
        ellipsoid = [float(given.get(key, 0)) for key in ("semi_major_axis", "inverse_flattening")]
        if np.allclose(ellipsoid, _WGS84_ELLIPSOID, rtol=1e-10) and not (
            {"horizontal_datum_name", "towgs84"} & set(given)
            or given.get("longitude_of_prime_meridian")
        ):
            given["horizontal_datum_name"] = "World Geodetic System 1984"
        crs = CRS(CRS.from_cf(given).to_wkt())
    except (ProjError, KeyError, ValueError, TypeError):
        why = "which is not known or lacks a parameter. Correct it, or add the system as crs_wkt"
        raise refusal(mapping, "grid_mapping_name", why) from None
    return CRS(WGS84) if crs.is_geographic and crs.name == "undefined" and not ellipsoid[0] else crs

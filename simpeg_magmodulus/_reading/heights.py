"""The stations' elevations and the ground under them, from whichever heights are known."""

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree, QhullError

from .._basics.threads import serial_blas
from .notes import Notes, counted
from .stations import Stations

# Metres by which a station may lie under the ground before it counts: terrain models are rough.
_GROUND_TOLERANCE = 1.0


def place_stations(
    stations: Stations, topography: np.ndarray | None, sensor_height: float | None, notes: Notes
) -> tuple[np.ndarray, np.ndarray | None]:
    """Give the (n, 3) stations and the ground points."""
    values = stations.values
    plan = np.column_stack([values["easting"], values["northing"]])
    elevation, ground, clearance = (values.get(k) for k in ("elevation", "ground", "clearance"))
    if "depth" in values:
        elevation = -values["depth"]
        notes.add("The stations' elevations are their depths below 0 m.")
    stated = elevation is not None
    if sensor_height is not None:
        if clearance is not None or (stated and (ground is not None or topography is not None)):
            notes.warn("The file gives the stations' heights, so sensor_height was not used.")
        else:
            clearance = np.full(len(plan), sensor_height)
            notes.add(f"The clearance is the sensor_height given, {sensor_height:g} m.")
    if topography is not None:
        _check_cover(plan, topography, notes)
    if elevation is None:
        if ground is None and topography is not None:
            ground = _interpolate(topography, plan)
        elif ground is None:
            ground = np.zeros(len(plan))
            (notes.warn if "clearance" in values else notes.add)(
                "The file has no elevations, so the ground was taken to be flat at 0 m. Give "
                "topography for true elevations."
            )
        elevation = ground + np.asarray(clearance)
        notes.add("The stations' elevations are the ground plus the clearance.")
    elif ground is None and clearance is not None:
        ground = elevation - clearance

    if topography is not None:
        if stated:
            ground = topography[KDTree(topography[:, :2]).query(plan)[1], 2]
    elif ground is not None and not np.isnan(ground).all():
        topography = np.column_stack([plan, ground])[~np.isnan(ground)]
        if "ground" in values or stated:
            source = "ground column" if "ground" in values else "elevation less the clearance"
            notes.add(f"The ground is the {source} at {counted(len(topography), 'station')}.")
    if topography is not None and ground is not None:
        _check_clearance(elevation - ground, stations, notes)
    else:
        notes.add("The file says nothing of the ground, and no topography was given.")
    if "elevation" in values and elevation.max() < 0:
        notes.warn(
            f"Every elevation is negative ({elevation.min():g} to {elevation.max():g} m). If "
            "these are depths, or z points down, change their sign in the file."
        )
    return np.column_stack([plan, elevation]), topography


@serial_blas()
def _interpolate(topography: np.ndarray, plan: np.ndarray) -> np.ndarray:
    """Interpolate the ground linearly, and take the nearest point's elevation beyond its edge."""
    neighbours = KDTree(topography[:, :2]).query(plan, k=min(8, len(topography)))[1]
    neighbours = neighbours.reshape(len(plan), -1)
    nearest = topography[neighbours[:, 0], 2]
    near, origin = topography[np.unique(neighbours)], plan.mean(axis=0)
    try:
        linear = LinearNDInterpolator(near[:, :2] - origin, near[:, 2])(plan - origin)
    except QhullError:  # the points lie on one line
        return nearest
    return np.where(np.isnan(linear), nearest, linear)


def _check_cover(plan: np.ndarray, topography: np.ndarray, notes: Notes) -> None:
    low, high = topography[:, :2].min(axis=0), topography[:, :2].max(axis=0)
    margin = 0.05 * np.ptp(plan, axis=0).max()
    outside = ((plan < low - margin) | (plan > high + margin)).any(axis=1)
    extents = f"The topography covers {extent(topography)}, and the stations {extent(plan)}"
    if outside.all():
        raise ValueError(f"{extents}. Give both in the same coordinates.")
    if outside.any():
        notes.warn(
            f"{extents}, so the ground is a guess under {counted(outside.sum(), 'station')}."
        )


def extent(points: np.ndarray) -> str:
    """Describe the area that some points cover."""
    low, high = points.min(axis=0), points.max(axis=0)
    return f"easting {low[0]:.0f} to {high[0]:.0f} m, northing {low[1]:.0f} to {high[1]:.0f} m"


def _check_clearance(clearance: np.ndarray, stations: Stations, notes: Notes) -> None:
    deepest = stations.where(clearance == np.nanmin(clearance))
    clearance = clearance[~np.isnan(clearance)]
    below = clearance < -_GROUND_TOLERANCE
    found = (
        f"The ground is above {counted(below.sum(), 'station')} of {len(below):,}, by "
        f"{-clearance.min():.1f} m {deepest}."
    )
    # A ground survey on a coarse terrain model is under it about half the time, but not by much.
    if below.mean() > 0.9:
        raise ValueError(
            f"{found} The heights may be depths, which need their sign changed, or heights above "
            "the ground, which go in columns as clearance; or the two are on different datums."
        )
    if below.any():
        notes.warn(f"{found} Check the heights and the ground there.")
    notes.add(
        f"The median height of the stations above the ground is {np.median(clearance):.1f} m."
    )

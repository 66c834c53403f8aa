"""Faults of a satellite receiver carried along a track: held positions and drifting heights."""

import numpy as np

from .notes import Notes, counted
from .stations import Stations

_HELD_SHARE = 0.2  # of rows that repeat the position before them, for a receiver to be slow
_JUMP = 5.0  # usual steps, beyond which two positions are not on one stretch of track
# Heights drift if neighbouring passes differ by this many metres, by this slope, and by this many
# times what the track itself climbs in that distance.
_DRIFT, _DRIFT_SLOPE, _DRIFT_RATIO = 0.1, 0.15, 2.5
_MOST_POINTS, _SAMPLED_POINTS = 20_000, 300


def spread_held_positions(stations: Stations, notes: Notes) -> None:
    """Move along the track the readings that repeat the last position until the next is logged."""
    values = stations.values
    plan, rows = values["easting"] + 1j * values["northing"], values["row"].astype(float)
    lines = values.get("line", np.zeros(len(plan)))
    fresh = np.append(True, (np.diff(plan) != 0) | (np.diff(lines) != 0))
    first, run = np.flatnonzero(fresh), np.cumsum(fresh) - 1
    last = np.append(first[1:], len(plan)) - 1
    if len(first) < 4 or (~fresh).mean() < _HELD_SHARE or _is_stacked(values, plan, first, last):
        return
    if not _is_moving(values["data"], rows, first, last):
        notes.add(
            f"{counted((~fresh).sum(), 'row')} repeat the position before them. The readings do "
            "not change as if the sensor moved, so it was taken to stand still."
        )
        return
    steps = np.abs(np.diff(plan[first]))
    joined = (np.diff(lines[first]) == 0) & (steps <= _JUMP * np.median(steps))
    # The sensor stood through the start of a run that is much longer than the others.
    usual = max(float(np.median(np.diff(rows[first]))), 2.0)
    start = np.where(last - first > 2 * usual, rows[last] + 1 - usual, rows[first])
    elapsed = np.maximum(rows - start[run], 0)
    for role in ("easting", "northing", "elevation", "ground", "clearance", "depth"):
        if role in values and np.mean(values[role] == values[role][first][run]) > 0.9:
            rate = np.where(
                joined, np.diff(values[role][first]) / (rows[first[1:]] - start[:-1]), 0
            )
            # At the end of a stretch there is no next position, so the sensor keeps its pace.
            rate = np.where(np.append(joined, False), np.append(rate, 0), np.append(0, rate))
            values[role] = values[role] + np.nan_to_num(rate)[run] * elapsed
    notes.add(
        f"A position is logged about every {usual:g} rows while the readings go on changing, so "
        f"{counted((~fresh).sum(), 'row')} that repeat one were moved along the track. If the "
        "sensor stood still for them, average them in the file."
    )


def _is_stacked(
    values: dict[str, np.ndarray], plan: np.ndarray, first: np.ndarray, last: np.ndarray
) -> bool:
    """Tell whether rows at one position lie above each other, as in a hole or on a mast."""
    height = next((values[k] for k in ("elevation", "depth", "clearance") if k in values), None)
    if height is None:
        return False
    several = (last > first)[:-1]
    within = (height[last] - height[first])[:-1][several]
    back = (height[first[1:]] - height[last[:-1]])[several]
    steps = np.abs(np.diff(plan[first]))[several]
    return not several.any() or np.mean((within * back < 0) | (np.abs(within) > steps)) > 0.8


def _is_moving(data: np.ndarray, rows: np.ndarray, first: np.ndarray, last: np.ndarray) -> bool:
    """Tell whether readings at one position follow the trend from the position before to the next.

    Those of a sensor that stands differ by noise, which is smaller and has either sign.
    """
    inner = 1 + np.flatnonzero((last > first)[1:-1])
    if not inner.size:
        return False
    within, trend = (
        (data[end] - data[start]) / (rows[end] - rows[start])
        for start, end in [(first[inner], last[inner]), (last[inner - 1], first[inner + 1])]
    )
    weights = np.sqrt(np.abs(trend))
    agrees = weights @ np.sign(within * trend) > 2 * np.linalg.norm(weights)
    return bool(agrees and np.abs(within).sum() > 0.5 * np.abs(trend).sum())


def check_height_drift(stations: Stations, sensor_height: float | None, notes: Notes) -> None:
    """Warn if neighbouring passes differ in height far more than the track ever climbs."""
    values = stations.values
    if "elevation" not in values:
        return
    height = values["elevation"] - values.get("clearance", 0.0)
    rows = np.flatnonzero(~np.isnan(height))[:: len(height) // _MOST_POINTS + 1]
    if len(rows) < 30:
        return
    plan, height = (values["easting"] + 1j * values["northing"])[rows], height[rows]
    steps = np.abs(np.diff(plan))
    if (step := np.median(steps)) == 0:
        return
    plan, path = plan - plan.mean(), np.append(0, np.cumsum(steps))
    x, y = np.array([plan.real, plan.imag]) / np.abs(plan).max()
    hill = np.column_stack([np.ones(len(x)), x, y, x * x, x * y, y * y])
    rough = height - hill @ np.linalg.lstsq(hill, height)[0]
    pairs = []
    for at in np.linspace(0, len(plan) - 1, min(_SAMPLED_POINTS, len(plan))).astype(int):
        apart = np.abs(plan - plan[at])
        apart[np.abs(path - path[at]) <= 3 * apart] = np.inf  # on the same pass
        if np.isfinite(gap := apart.min()):
            ahead = np.interp(path[at] + max(gap, step), path, rough)
            pairs.append((gap, abs(rough[apart.argmin()] - rough[at]), abs(ahead - rough[at])))
    gap, across, along = np.median(pairs, axis=0) if pairs else np.zeros(3)
    if across > max(_DRIFT, _DRIFT_SLOPE * gap, _DRIFT_RATIO * along):
        given = "" if "clearance" in values else f" --sensor-height {sensor_height or 1:g}"
        notes.warn(
            f"The heights seem to drift by {np.ptp(height):.2g} m between lines, as GPS heights "
            f"do: passes {gap:.2g} m apart typically differ by {across:.2g} m. Unless those steps "
            "are real, leave the heights out and use the sensor's height above the ground, as in "
            f"--columns elevation={given}. Add --topography if the ground is not flat."
        )

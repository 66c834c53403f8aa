"""Evidence from the strongest anomaly that the magnetization or the field is not as given."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ..._numerics.arrays import orthonormal
from ..._numerics.sensitivity.geometry import angles, unit_vector

_MOST_STATIONS = 600
_WINDOW = 2.5  # times the radius of the anomaly's core
_GOOD = 0.7  # share of the window's variance that a dipole must explain to be evidence
_BETTER = 0.35  # of the assumed direction's misfit, which the other must stay below
_AS_GOOD = 1.5  # times a free direction's misfit
TURNED = 40.0  # degrees; less may be a body's dip


class Diagnosis(NamedTuple):
    """What one dipole says of the strongest anomaly.

    Attributes
    ----------
    share : float
        The share of all the data's variance that it explains.
    advice : str
        What seems wrong and how to mend it; empty if there is no evidence of anything.
    peak : tuple of float
        The easting and northing of the anomaly that the advice is about.
    radius : float
        The distance from there within which it was fitted, in metres.
    """

    share: float
    advice: str
    peak: tuple[float, float] = 0.0, 0.0
    radius: float = 0.0


def diagnose(
    stations: np.ndarray,
    values: np.ndarray,
    field: tuple[float, float],
    direction: tuple[float, float] | None,
) -> Diagnosis:
    """Fit a total-field anomaly by a dipole: as assumed, in the mirrored field, and free."""
    anomaly = _beyond_plane(stations, values)
    peak = stations[np.abs(anomaly).argmax()]
    distances = np.linalg.norm(stations[:, :2] - peak[:2], axis=1)
    order = np.argsort(distances)
    strong = np.cumsum(np.abs(anomaly[order]) > np.abs(anomaly).max() / 3)
    core = max(int(np.argmax(strong < np.arange(len(order)) / 3)), 8) if len(order) > 8 else -1
    radius = distances[order[core]] or 1.0
    near = order[distances[order] < _WINDOW * radius]
    near = near[:: 1 + len(near) // _MOST_STATIONS]
    points, local = (stations[near] - peak) / radius, _beyond_plane(stations[near], values[near])

    def fit(axis: np.ndarray, moment: np.ndarray | None) -> tuple[float, np.ndarray, np.ndarray]:
        def solved(place: np.ndarray) -> tuple[float, np.ndarray]:
            offsets = points - [*place[:2], points[:, 2].min() - np.exp(place[2].clip(-3, 3))]
            square = np.sum(offsets**2, axis=1)[:, None]
            columns = (3 * offsets * (offsets @ axis)[:, None] / square - axis) / square**1.5
            columns = _beyond_plane(
                points, columns if moment is None else columns @ moment[:, None]
            )
            found = np.linalg.lstsq(columns, local)[0]
            found = found if moment is None else np.maximum(found, 0)
            return float(np.sum((columns @ found - local) ** 2) / (local @ local or 1)), found

        best = minimize(lambda place: solved(place)[0], np.zeros(3), method="SLSQP")
        return *solved(best.x), peak[:2] + radius * best.x[:2]

    along, mirrored = unit_vector(*field), unit_vector(-field[0], field[1])
    assumed = unit_vector(*direction or field)
    (free, moment, source), given = fit(along, None), fit(along, assumed)[0]
    if np.any((source < stations[:, :2].min(axis=0)) | (source > stations[:, :2].max(axis=0))):
        return Diagnosis(0.0, "")  # the flank of an anomaly beyond the survey has no direction
    share = (1 - free) * np.sum(anomaly[distances < _WINDOW * radius] ** 2) / (anomaly @ anomaly)
    turn = np.degrees(np.arccos(np.clip(moment @ assumed / (np.linalg.norm(moment) or 1), -1, 1)))
    if free > min(1 - _GOOD, _BETTER * given) or turn < TURNED:
        return Diagnosis(share, "")
    inclination, declination = angles(moment)
    advice = (
        f"The strongest anomaly looks remanent: a compact source near {place_of(peak[:2], radius)} "
        f"is magnetized {turn:.0f}° from the direction assumed, at about inclination "
        f"{inclination:.0f}° and declination {declination:.0f}°. Estimate its direction with "
        "magnetization='estimate' or 'per_body' (--magnetization estimate)."
    )
    if direction is None and fit(mirrored, mirrored)[0] < _AS_GOOD * free:
        advice = (
            f"The inclination's sign may be wrong: the strongest anomaly fits an induced source "
            f"at {-field[0]:g}°, not at {field[0]:g}°. Inclination is positive down, so negative "
            "south of the magnetic equator. If the field is right, the anomaly looks remanent: "
            "estimate its direction with magnetization='estimate' (--magnetization estimate)."
        )
    return Diagnosis(share, advice, (peak[0], peak[1]), _WINDOW * radius)


def place_of(point: np.ndarray, size: float) -> str:
    """Return the coordinates of a source of this size in metres, with the digits that matter."""
    digits = max(0, 1 - int(np.floor(np.log10(size))))
    return f"({', '.join(f'{at:.{digits}f}' for at in point)})"


def _beyond_plane(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    plane = orthonormal(np.column_stack([np.ones(len(points)), points[:, :2] - points[0, :2]]))
    return values - plane @ (plane.T @ values)

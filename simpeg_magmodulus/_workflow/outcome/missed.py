"""Pointing out the compact anomalies that stand out, and that no body explains."""

import numpy as np
from scipy.spatial import KDTree

from ..._fitting.directions import degrees_between
from ..._fitting.misfit import Misfit
from ..._fitting.objects import LEAST_IN_GROUND, Residual
from ..._numerics.sensitivity.geometry import angles
from .diagnosis import TURNED, Diagnosis, place_of

_MOST_TRIED, _MOST_NAMED = 12, 5
_STANDS_OUT = LEAST_IN_GROUND / 2  # because the background was learned with the anomaly in it


def about_missed(misfit: Misfit, told: Diagnosis) -> list[str]:
    """Return a warning with the place of each dipole of another direction in the residual.

    Those that only mend a body's own field are left out, as is the one that was `told` already.
    """
    (dataset,) = misfit.datasets
    if dataset.layout.is_modulus or not misfit.has_background(dataset):
        return []
    residual, places = Residual(misfit, dataset.field + dataset.ground, misfit.linear), []
    bodies = KDTree(misfit.grid.centres(np.flatnonzero(misfit.filled)))
    for peak in residual.peaks(_MOST_TRIED):
        dipoles, gain, _ = residual.new_dipole(peak)
        if gain < _STANDS_OUT:
            continue
        residual.replace(dipoles[:0], dipoles)
        place, moment, distance = dipoles[0, :3], dipoles[0, 3:], residual.distance(dipoles)[0]
        if (
            degrees_between(moment, dataset.forward.moment) > TURNED
            and bodies.query(place)[0] > distance
            and np.linalg.norm(place[:2] - told.peak) >= told.radius
        ):
            inclination, declination = angles(moment)
            places.append(
                f"{place_of(place, distance)}, at about inclination {inclination:.0f}° and "
                f"declination {declination:.0f}°"
            )
    if not places:
        return []
    return [
        f"{'An anomaly stands' if len(places) == 1 else 'Anomalies stand'} out that no body of "
        "this magnetization fits. A remanent object would, at (easting, northing, elevation) "
        f"{'; '.join(places[:_MOST_NAMED])}{'; and more' * (len(places) > _MOST_NAMED)}. Give each "
        "body its own direction with magnetization='per_body' (--magnetization per_body)."
    ]

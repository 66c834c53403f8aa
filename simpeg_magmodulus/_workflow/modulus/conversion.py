"""Modulus data from the data that surveys really measure."""

from dataclasses import replace
from typing import Any

import numpy as np
from simpeg import Data

from ..._basics.checks import check_choice, check_deviations, check_observed
from ..._basics.threads import serial_blas
from ..._fitting.layout import TOTAL_FIELDS, Layout, plane_columns
from ..._fitting.levelling import line_levels
from ..._numerics.arrays import orthonormal
from ..._parts.data import SurveyData, as_survey_data, replaced
from ..._parts.receivers import ModulusReceiver
from ..._parts.survey import layout_of, make_survey
from ..stations.screening import screen
from .dipoles import broad_field
from .equivalent_layer import Trial, layer_field

# An exact total field is converted again, less what it adds to the projection, until that changes
# by less than this share of the anomaly: the conversion's own error is several times more.
_SETTLED, _MOST_ROUNDS = 0.02, 4
_STEPS, _ROUGH_STEPS = 60, 30  # of a layer's fit: for data to be inverted, and for a start


def unpack(data: Any) -> tuple[Layout, np.ndarray, np.ndarray | None]:
    """Return checked data: their layout, values, and standard deviations if they have any."""
    if not isinstance(data, Data):
        raise TypeError(
            f"data must be a simpeg.Data, as from read_survey; got {type(data).__name__}."
        )
    layout = layout_of(data.survey)
    if len(data.dobs) != len(layout.rows):
        raise ValueError(f"There are {len(data.dobs)} data for a survey of {len(layout.rows)}.")
    if "modulus" in layout.names and not layout.is_modulus:
        raise ValueError(
            "A survey cannot hold both moduli and other data. Sum two misfits by hand."
        )
    observed = check_observed(data.dobs, layout.is_modulus).copy()
    if np.ptp(observed) == 0:
        raise ValueError(f"The data are {observed[0]:g} nT everywhere: there is no anomaly.")
    if not layout.is_modulus and abs(np.median(observed) / layout.field[0] - 1) < 0.1:
        raise ValueError(
            f"The data are near the field's strength (median {np.median(observed):,.0f} nT), so "
            "they are raw readings. Subtract the main field to get the anomaly."
        )
    unset = data.relative_error is None and data.noise_floor is None
    if unset or not data.standard_deviation.any():
        return layout, observed, None
    return layout, observed, check_deviations(data.standard_deviation)


def total_field_of(data: Data, given: str | None) -> str:
    """Return how the total field is modelled: as given, or exactly if the data are measured."""
    if given is None:
        return "exact" if getattr(data, "measured", False) else "projected"
    return check_choice("total_field", given, TOTAL_FIELDS)


def remove_plane(layout: Layout, observed: np.ndarray) -> np.ndarray:
    """Return a modulus as it is, and other data less their best plane."""
    if layout.is_modulus:
        return observed
    plane = orthonormal(plane_columns(layout))
    anomaly = observed - plane @ (observed @ plane)
    if np.ptp(anomaly) < 1e-9 * np.abs(observed).max():
        raise ValueError("The data are a plane: there is no anomaly.")
    return anomaly


@serial_blas()
def to_modulus(data: Data, *, total_field: str | None = None) -> Data:
    """Convert total-field or three-component data to the modulus of the anomalous field.

    Three components convert directly. A single component goes through equivalent sources: a few
    deep dipoles, and a layer whose depth and damping are chosen by predicting left-out lines. A
    regional plane is fitted with them and left out. No direction of magnetization is assumed.
    Spikes and stray stations are left out first, and each line's level is removed.

    Parameters
    ----------
    data : simpeg.Data
        Anomalies in nT: tmi; or bx, by and bz; or one of those three. Or one gradient, in nT/m,
        which gives a poorer modulus because it holds little of the long wavelengths.
    total_field : {"projected", "exact"}, optional
        Whether tmi is the anomaly projected on the inducing field, or the change in the field's
        length. By default exact for data from `read_survey`, and projected for others.

    Returns
    -------
    simpeg.Data
        One modulus a station in nT, in input order. From a single component, the standard
        deviations cover the conversion's own error, which is smooth and so does not average out.

    Notes
    -----
    The modulus is ‖b‖, the length of the anomalous field. One component of b on a surface fixes the
    other two, because b is the gradient of a harmonic potential, so any sources that fit that
    component give all three.

    References
    ----------
    Dampney, C. N. G. (1969). The equivalent source technique. Geophysics, 34, 39-53.

    Examples
    --------
    >>> modulus = mm.to_modulus(data)
    >>> peak = stations[modulus.dobs.argmax()]
    >>> bool(np.hypot(*peak[:2]) < 50)  # it peaks over the body, which the total field does not
    True
    """
    unpack(data)
    screening = screen(data, getattr(data, "topography", None))
    modulus = convert(screening.data, total_field, level=True)
    layout, notes = layout_of(data.survey), modulus.notes + screening.warnings
    bad, stations = per_modulus(layout, screening.outliers), layout.spread(layout.stations)
    if layout.is_modulus or not bad.any():
        return (
            replaced(modulus, survey=data.survey, dobs=data.dobs) if layout.is_modulus else modulus
        )
    stations = stations if len(stations) == len(bad) else stations[layout.triplets()[:, 0]]
    survey = make_survey([ModulusReceiver(stations)], layout.field)
    if unpack(modulus)[2] is None:
        return replaced(modulus, survey=survey, notes=notes)
    deviations = np.where(bad, modulus.dobs.max(), modulus.standard_deviation)
    return replaced(modulus, survey=survey, notes=notes, standard_deviation=deviations)


def per_modulus(layout: Layout, values: np.ndarray) -> np.ndarray:
    """Return one value a modulus, given one a datum: the largest of a station's three."""
    return values if len(layout.names) == 1 else values[layout.triplets()].max(axis=1)


@serial_blas()
def convert(data: Data, total_field: str | None, level: bool, rough: bool = False) -> SurveyData:
    """Return the modulus of data with no bad stations, without their line levels if asked."""
    data = as_survey_data(data)
    layout, observed, deviations = unpack(data)
    layout, notes = (
        replace(layout, exact=total_field_of(data, total_field) == "exact"),
        data.notes[:],
    )
    if layout.is_modulus:
        stations, modulus = layout.stations, observed
    elif len(layout.names) > 1:
        triplets = layout.triplets()
        stations = layout.stations[layout.rows[triplets[:, 0]]]
        modulus = np.linalg.norm(observed[triplets], axis=1)
        if deviations is not None:
            # Where the field is below its noise, all three components' errors count alike.
            shares = observed[triplets] ** 2 + deviations[triplets] ** 2
            deviations = np.sqrt(np.average(deviations[triplets] ** 2, axis=1, weights=shares))
    else:
        stations, weights = (
            layout.stations,
            np.ones(len(observed)) if deviations is None else 1 / deviations,
        )
        if layout.downhole.any():
            raise ValueError("One component down a hole has no modulus. Convert the surface data.")
        anomaly = remove_plane(layout, observed)
        if level and (levels := line_levels(layout, anomaly, data.lines)).any():
            observed = observed - levels
            notes.append(f"Line levels of {levels.std():.2g} nT (rms) were taken out.")
        broad, detail, depth, error = _equivalent_field(
            layout, observed, weights, _ROUGH_STEPS if rough else _STEPS
        )
        modulus = np.linalg.norm(broad + detail, axis=1)
        # The layer's own share of the field is good to about a fifth.
        floor = np.hypot(error, 0.2 * np.sqrt(np.mean(np.sum(detail**2, axis=1))))
        deviations = 0.05 * modulus + floor + 2e-3 * modulus.max()
        notes.append(
            f"The modulus comes from equivalent sources, the shallowest {depth:.4g} m below the "
            f"stations, with a regional plane removed. The layer misses left-out lines by "
            f"{error:.3g} nT."
        )
    return SurveyData(
        make_survey([ModulusReceiver(stations)], layout.field),
        dobs=modulus,
        standard_deviation=deviations,
        topography=data.topography,
        crs=data.crs,
        notes=notes,
        lines=None if data.lines is None else per_modulus(layout, data.lines),
        file_lines=None if data.file_lines is None else per_modulus(layout, data.file_lines),
        grid_north=data.grid_north,
        gridded=data.gridded,
        converted=data.converted if layout.is_modulus else len(layout.names) == 1,
    )


def _equivalent_field(
    layout: Layout, observed: np.ndarray, weights: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Return the field of the deep dipoles and of the layer, and the layer's depth and error."""
    stations, (axis, along) = layout.stations, layout.component(*layout.names)
    if along is not None:
        detail, depth, error = layer_field(stations, observed, weights, axis, steps, along)
        return np.zeros_like(detail), detail, depth, error * depth  # a gradient times its scale
    excess, trials = np.zeros(len(observed)), list[Trial]()
    for _ in range(_MOST_ROUNDS):
        projected = observed - excess
        broad = broad_field(stations, projected, weights, axis)
        detail, depth, error = layer_field(
            stations, projected - broad @ axis, weights, axis, steps, trials=trials
        )
        before, excess = excess, layout.measure(broad + detail) - (broad + detail) @ axis
        if np.abs(excess - before).max() < _SETTLED * np.ptp(observed):
            break
    return broad, detail, depth, error

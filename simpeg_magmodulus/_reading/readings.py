"""Checks that a survey's data and uncertainties are what they are said to be."""

import re

import numpy as np

from .fluxgate import WEAKEST_FIELD
from .names import COMPONENTS, GRADIENTS, stem
from .notes import Notes, counted
from .stations import Stations

_FAINTEST_SURVEY = 1e-3  # nT; a survey's largest value is less only if it is in tesla
# Noise or a filter leaves small moduli negative: up to this share of them, or any number that are
# within this share of the peak or this many standard deviations of zero.
_FEW, _SLIGHT, _DEVIATIONS = 0.25, 0.01, 5
_NOT_ANOMALIES = (
    "not anomalies. Subtract the main field in the file or, for the total field from three axes, "
    "give bx, by and bz in columns in place of data"
)
_FLAT_FIELD = 15.0  # degrees of inclination, within which bz has lobes of both signs alike


def check_readings(stations: Stations, strength: float, notes: Notes) -> np.ndarray:
    """Give the data as anomalies in nT, taking the field's `strength` off raw readings."""
    _check_tesla(stations, notes)
    data = stations.values["data"]
    if stations.kind == "components":
        component = stations.values["component"]
        level = max(abs(np.median(data[component == name])) for name in np.unique(component))
    elif stations.kind in GRADIENTS:
        level = 0.0
    else:
        level = abs(np.median(data)) if stations.kind in COMPONENTS else np.median(data)
    near_field = abs(level - strength) < 0.1 * strength
    found = f"The data lie around {level:,.0f} nT and look like raw readings of the whole field"
    if near_field and stations.kind == "tmi":
        if "base" not in stations.values:
            notes.warn(
                f"{found}, so its strength of {strength:,.0f} nT was subtracted. Check that "
                "diurnal variation has been removed, or give base_station (--base-station)."
            )
        if (lost := np.abs(data - strength) > 0.75 * strength).any():
            notes.warn(
                f"The reading is far from the field's strength in {counted(lost.sum(), 'row')}, "
                f"the first {stations.where(lost)}. Remove any that are dropouts."
            )
        return data - _base_level(stations, strength, notes)
    if near_field or level > WEAKEST_FIELD:
        remedy = {
            "tmi": f"but the field's strength is {strength:,.0f} nT. Correct field or date, or "
            "subtract the main field in the file",
            "modulus": "not the modulus of the anomalous field. For magnetometer readings give "
            "kind tmi",
        }.get(stations.kind, _NOT_ANOMALIES)
        raise ValueError(f"{found}, {remedy}.")
    if not data.any():
        raise ValueError("Every datum is zero. Check that the file and column hold measurements.")
    if "base" in stations.values:
        return data - _base_level(stations, 0.0, notes)
    return _without_negatives(stations, notes) if stations.kind == "modulus" else data


def _base_level(stations: Stations, level: float, notes: Notes) -> np.ndarray | float:
    """Give what to take off data that lie around `level`: the field's strength, or 0."""
    if (base := stations.values.get("base")) is None:
        return level
    middle, drift = float(np.median(base)), f"It drifts by {np.ptp(base):.3g} nT in the survey."
    if level and abs(middle - level) < 0.1 * level:
        notes.add(f"The base station's reading at the same time was subtracted. {drift}")
        return base
    # The base or the survey has had the main field taken off already.
    middle *= abs(middle) > WEAKEST_FIELD
    about = f" about {middle:,.1f} nT" * bool(middle)
    also = f", and so was the field's strength of {level:,.0f} nT" * bool(level)
    notes.add(f"The base station's variation{about} was subtracted{also}. {drift}")
    return base - middle + level


def check_vertical_sign(stations: Stations, inclination: float, notes: Notes) -> None:
    """Doubt a vertical component whose name does not say which way is positive.

    Over an induced body, the strongest lobe points the way that the Earth's field does.
    """
    if stations.kind != "bz" or re.search("up|down|^bd$", stem(stations.name)):
        return
    values, option = stations.values, "give kind bz_down (--kind bz_down)"
    plane = np.column_stack(
        [values[axis] - values[axis].mean() for axis in ("easting", "northing")]
    )
    anomaly = values["data"] - values["data"].mean()
    anomaly = anomaly - plane @ np.linalg.lstsq(plane, anomaly)[0]
    chance = max(0.3, 3 * np.sqrt(6 / len(anomaly)))  # a skewness that noise seldom reaches
    lopsided = np.sign(inclination) * np.mean(anomaly**3) > chance * anomaly.std() ** 3
    if lopsided and abs(inclination) > _FLAT_FIELD:
        notes.warn(
            "The vertical component was taken to be positive up, but looks positive down: its "
            f"strongest anomalies have the wrong sign for induced bodies. If it is, {option}. If "
            "the bodies are reversely magnetized, give kind bz."
        )
    else:
        notes.add(f"The vertical component was taken to be positive up. If it is down, {option}.")


def _check_tesla(stations: Stations, notes: Notes) -> None:
    values = stations.values
    if stations.kind in GRADIENTS or not 0 < np.abs(values["data"]).max() < _FAINTEST_SURVEY:
        return
    if not re.search(r"[_ ]T$", stations.name):
        notes.warn(
            f"No datum is above {np.abs(values['data']).max():.2g} nT. If they are in tesla, say "
            "so in the header, as in TMI (T)."
        )
        return
    for role in {"data", "uncertainty"} & set(values):
        values[role] = values[role] * 1e9
    notes.add("The data were converted from tesla to nT.")


def _without_negatives(stations: Stations, notes: Notes) -> np.ndarray:
    data = stations.values["data"]
    if not (negative := data < 0).any():
        return data
    found = (
        f"A modulus cannot be negative, but it is in {counted(negative.sum(), 'row')} of "
        f"{len(data):,}, first {stations.where(negative)} ({data[negative][0]:g})."
    )
    noise = _DEVIATIONS * np.nan_to_num(stations.values.get("uncertainty", 0.0))
    if negative.mean() > _FEW and (data < -np.maximum(noise, _SLIGHT * data.max())).any():
        raise ValueError(
            f"{found} For total-field anomalies give kind tmi. If these are moduli and that is "
            "noise, give its standard deviation in an uncertainty column."
        )
    notes.warn(
        f"{found} Those were taken to be noise and set to 0. If the data are total-field "
        "anomalies, give kind tmi."
    )
    return np.maximum(data, 0.0)


def standard_deviations(stations: Stations, notes: Notes, unit: str = "nT") -> np.ndarray | None:
    """Give the file's standard deviations, or None if it has none or only zeros."""
    values = stations.values.get("uncertainty")
    if values is None or not np.nan_to_num(values).any():
        notes.add("The file gives no uncertainties.")
        return None
    if (unusable := ~(values > 0)).any():
        raise ValueError(
            f"The uncertainty is zero, negative or missing in {counted(unusable.sum(), 'row')} of "
            f"{len(values):,}, first {stations.where(unusable)}. Give "
            "every row a positive one, or remove the column."
        )
    span = " to ".join(dict.fromkeys(f"{value:.4g}" for value in (values.min(), values.max())))
    notes.add(f"The file's uncertainties, {span} {unit}, were taken as standard deviations.")
    return values

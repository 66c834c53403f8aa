"""Checks that a survey's data and uncertainties are what they are said to be."""

import numpy as np

from .names import COMPONENTS, GRADIENTS
from .notes import Notes, counted
from .stations import Stations

# The Earth's field is nowhere weaker than about 22,000 nT, and no survey's median anomaly is near.
_WEAKEST_READING = 20_000.0


def check_readings(stations: Stations, strength: float, notes: Notes) -> np.ndarray:
    """Give the data as anomalies in nT, taking the field's `strength` off raw readings."""
    data, lines = stations.values["data"], stations.values["file_line"]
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
        notes.warn(
            f"{found}, so its strength of {strength:,.0f} nT was subtracted. Check that diurnal "
            "variation has been removed."
        )
        if (lost := np.abs(data - strength) > 0.75 * strength).any():
            notes.warn(
                f"The reading is far from the field's strength in {counted(lost.sum(), 'row')}, "
                f"the first on line {lines[lost][0]}. Remove any that are dropouts."
            )
        return data - strength
    if near_field or level > _WEAKEST_READING:
        remedy = {
            "tmi": f"but the field's strength is {strength:,.0f} nT. Correct field or date, or "
            "subtract the main field in the file",
            "modulus": "not the modulus of the anomalous field. For magnetometer readings give "
            "kind tmi",
        }.get(stations.kind, "not anomalies. Subtract the main field in the file")
        raise ValueError(f"{found}, {remedy}.")
    if not data.any():
        raise ValueError("Every datum is zero. Check that the file and column hold measurements.")
    if stations.kind == "modulus" and (negative := data < 0).any():
        found = (
            f"A modulus cannot be negative, but it is in {counted(negative.sum(), 'row')} of "
            f"{len(data):,}, first on line {lines[negative][0]} ({data[negative][0]:g})."
        )
        # Noise added to a small modulus makes a few values slightly negative.
        if negative.mean() > 0.25:
            raise ValueError(f"{found} For total-field anomalies give kind tmi.")
        notes.warn(f"{found} Unless that is noise, these are total-field anomalies: give kind tmi.")
    return data


def standard_deviations(stations: Stations, notes: Notes) -> np.ndarray | None:
    """Give the file's standard deviations in nT, or None if it has none or only zeros."""
    values = stations.values.get("uncertainty")
    if values is None or not np.nan_to_num(values).any():
        notes.add("The file gives no uncertainties.")
        return None
    if (unusable := ~(values > 0)).any():
        raise ValueError(
            f"The uncertainty is zero, negative or missing in {counted(unusable.sum(), 'row')} of "
            f"{len(values):,}, first on line {stations.values['file_line'][unusable][0]}. Give "
            "every row a positive one, or remove the column."
        )
    span = " to ".join(dict.fromkeys(f"{value:.4g}" for value in (values.min(), values.max())))
    notes.add(f"The file's uncertainties, {span} nT, were taken as standard deviations.")
    return values

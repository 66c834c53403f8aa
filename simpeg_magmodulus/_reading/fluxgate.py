"""The total field from a fluxgate's three axes, which may turn as the sensor moves."""

import numpy as np

from .columns import ColumnChooser
from .names import COMPONENTS
from .notes import Notes
from .table import Table

#: The Earth's field is nowhere weaker than about 22,000 nT, and no survey's median anomaly is near.
WEAKEST_FIELD = 20_000.0


def find_axes(table: Table, chooser: ColumnChooser) -> dict[str, int]:
    """Give the columns of three axes, if they are asked for or the table has no other data."""
    if any(chooser.given.get(axis) for axis in COMPONENTS):
        if chooser.given.get("data"):
            raise ValueError("columns must give either data or bx, by and bz, not both.")
        return {axis: chooser.require(table, axis) for axis in COMPONENTS}
    axes = [chooser.candidates(table, axis) for axis in COMPONENTS]
    others = set(chooser.candidates(table, "data")).difference(*axes)
    if chooser.given.get("data") or others or not all(axes):
        return {}
    return {axis: chooser.require(table, axis) for axis in COMPONENTS}


def total_field(values: dict[str, np.ndarray], notes: Notes) -> np.ndarray:
    """Take the three axes out of `values`, and give the vector's length in nT."""
    length = np.linalg.norm([values.pop(axis) for axis in COMPONENTS], axis=0)
    known = length[~np.isnan(length)]
    if known.size and (level := np.median(known)) < WEAKEST_FIELD:
        raise ValueError(
            f"The three axes make a field of {level:.4g} nT, which is not the Earth's. If they are "
            "in another unit, state it in the header, as in Bx (uT). If they are anomalies, choose "
            "one with columns, as in data=Bz."
        )
    notes.add(
        "The total field is the length of the vector of the three axes, which were taken to be "
        "calibrated: an offset or a gain in one shows as stripes along the lines."
    )
    return length

"""The report's figures, put into words and tables."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._results.result import Ensemble, Result, by_survey
from .axes import DATA_NAMES, metres, unit_of
from .curves import member_status
from .maps import components_of
from .region import Region, cell_size, reference_of

# Columns of text by heading.
Table = dict[str, list[str]]


def summary(result: Result | Ensemble, truth: np.ndarray) -> dict[str, str]:
    """Return the run in a few lines, by heading."""
    single = reference_of(result)
    names = ", ".join(DATA_NAMES[component] for component in components_of(single))
    strength, inclination, declination = single.field
    sizes = " × ".join(f"{np.diff(nodes).min():.4g}" for nodes in Region(single).nodes)
    aside = f"; {single.outliers.sum():,} set aside" if single.outliers.any() else ""
    lines = {
        "Bodies": f"{len(single.bodies)}, with susceptibility × volume of "
        f"{amount(single.bodies['susceptibility_volume'].sum())} SI m³ in all",
        "Bodies alone explain": f"{max(single.explained, 0):.0%} of the anomaly's variance",
        "Fit, with the background": f"R² {single.r_squared:.4f}; residual {_residual(single)} RMS; "
        f"misfit {amount(single.misfit)}, where 1 is the stated noise",
        "Data": f"{len(single.observed):,} values: {names}{aside}",
        "Susceptibility": _susceptibility(result),
        "Inducing field": f"{strength:,.0f} nT, {_direction(inclination, declination)}",
        "Magnetization": _magnetization(single),
        "Mesh": f"{' × '.join(map(str, single.mesh.shape_cells))} cells, {sizes} m in the core",
    }
    if single.settings.get("crs"):
        lines["Coordinates"] = str(single.settings["crs"])
    if turn := single.settings.get("grid_north"):
        lines["North"] = (
            f"Declinations and strikes are from true north, {turn:+.2f}° from the maps'"
        )
    if truth.any():
        found = single.level_set > 0
        overlap = (found & truth).sum() / (found | truth).sum()
        lines["Overlap with the true bodies"] = f"{overlap:.2f} (intersection over union)"
    return lines


def body_table(result: Result) -> Table:
    """Return the table of bodies."""
    bodies, length = result.bodies, partial(metres, cell_size=cell_size(result.mesh))
    extents = ["extent_east", "extent_north", "extent_vertical"]
    return {
        "Body": column(bodies, "body", str),
        "Easting (m)": column(bodies, "easting", length),
        "Northing (m)": column(bodies, "northing", length),
        "Elevation (m)": column(bodies, "elevation", length),
        "Top (m)": column(bodies, "top", length),
        "Bottom (m)": [
            length(row.bottom) + (" (not fixed)" if getattr(row, "open_below", False) else "")
            for row in bodies.itertuples()
        ],
        "Extent E × N × Z (m)": [" × ".join(map(length, row)) for row in bodies[extents].values],
        "Strike (°)": column(bodies, "strike", _degrees),
        "Dip (°)": column(bodies, "dip", _degrees),
        "Shape": column(bodies, "shape", str),
        "Thickness (m)": column(bodies, "thickness", "{:.3g}".format),
        "Significance": column(bodies, "significance", _degrees),
        **_rock_columns(result),
        "Volume (m³)": column(bodies, "volume", amount),
        "Susceptibility × volume (SI m³)": column(bodies, "susceptibility_volume", amount),
    }


def survey_table(result: Result) -> Table:
    """Return the table of each survey's fit."""
    fits, parts = result.surveys, by_survey(result).values()
    return {
        "Survey": column(fits, "survey", str),
        "Data": [", ".join(DATA_NAMES[name] for name in components_of(part)) for part in parts],
        "Values": column(fits, "n_data", "{:,}".format),
        "Set aside": column(fits, "set_aside", "{:,}".format),
        "Bodies alone explain": column(fits, "explained", lambda share: f"{max(share, 0):.0%}"),
        "R², with the background": column(fits, "r_squared", "{:.4f}".format),
        "Residual (RMS)": [_residual(part) for part in parts],
        "Misfit": column(fits, "misfit", amount),
    }


def hole_table(result: Result) -> Table:
    """Return how many cells the drill holes held, and in how many the bodies agree."""
    found = result.level_set > 0
    return {
        "Known to be": ["inside a body", "outside every body"],
        "Cells": [f"{result.inside.sum():,}", f"{result.outside.sum():,}"],
        "Honoured": [f"{found[result.inside].sum():,}", f"{(~found[result.outside]).sum():,}"],
    }


def spread(ensemble: Ensemble) -> dict[str, Any]:
    """Return the count of an ensemble's members, and its two tables."""
    bodies, members, status = ensemble.bodies, ensemble.members, member_status(ensemble)
    length = partial(metres, cell_size=cell_size(ensemble.reference.mesh))

    def ranges(name: str, style: Callable[[Any], str]) -> list[str]:
        parts = (column(bodies, f"{name}_{end}", style) for end in ("median", "min", "max"))
        return [f"{median} ({low} to {high})" for median, low, high in zip(*parts, strict=True)]

    return {
        "count": ", ".join(
            f"{(status == name).sum()} {name}" for name in ("accepted", "ruled out", "failed")
        ),
        "bodies": {
            "Body": column(bodies, "body", str),
            "Easting (m)": column(bodies, "easting", length),
            "Northing (m)": column(bodies, "northing", length),
            "Found in": column(bodies, "found", "{:.0%}".format),
            "Top (m)": ranges("top", length),
            "Bottom (m)": ranges("bottom", length),
            "Susceptibility × volume (SI m³)": ranges("susceptibility_volume", amount),
        },
        "members": {
            "Susceptibility (SI)": column(members, "susceptibility", "{:.3g}".format),
            "Seed": column(members, "seed", str),
            "Start": column(members, "start", str),
            "Misfit": column(members, "misfit", amount),
            "R²": column(members, "r_squared", "{:.4f}".format),
            "Bodies": column(members, "n_bodies", "{:.0f}".format),
            "Susceptibility × volume (SI m³)": column(members, "susceptibility_volume", amount),
            "Inclination (°)": column(members, "inclination", _degrees),
            "Declination (°)": column(members, "declination", _degrees),
            "Status": [
                f"failed: {error}" if name == "failed" else str(name)
                for name, error in zip(status, members["error"], strict=True)
            ],
        },
    }


def _residual(result: Result) -> str:
    """Return the root mean square of the residual, in each unit that the data have."""
    squares, parts = (result.observed - result.predicted) ** 2, []
    for unit in "nT", "nT/m", "mGal":
        names = [name for name in components_of(result) if unit_of(name) == unit]
        if (kept := np.isin(result.components, names) & ~result.outliers).any():
            parts.append(f"{amount(np.sqrt(squares[kept].mean()))} {unit}")
    return " and ".join(parts)


def _rock_columns(result: Result) -> Table:
    """Return the columns of what the bodies are made of, where that can differ between them."""
    bodies, rocks, columns = result.bodies, result.settings.get("rocks", []), {}
    if rocks:
        columns["Rock"] = column(bodies, "rock", str)
        columns["Susceptibility (SI)"] = column(bodies, "susceptibility", "{:.3g}".format)
    if "density" in bodies:
        columns["Density contrast (g/cc)"] = column(bodies, "density", "{:+.3g}".format)
    estimated = isinstance(result.settings.get("magnetization"), str)
    if estimated or any(rock["magnetization"] for rock in rocks):
        columns["Inclination (°)"] = column(bodies, "inclination", _degrees)
        columns["Declination (°)"] = column(bodies, "declination", _degrees)
    if estimated:
        columns["Direction ± (°)"] = column(bodies, "direction_error", _degrees)
    return columns


def _susceptibility(result: Result | Ensemble) -> str:
    single = reference_of(result)
    value = single.settings.get("susceptibility", single.susceptibility.max())
    assumed = " to ".join(f"{end:.3g}" for end in np.unique([np.min(value), np.max(value)]))
    assumed, rocks = f"{assumed} SI", single.settings.get("rocks", [])
    if rocks:
        assumed = ", ".join(f"{rock['name']} {rock['susceptibility']:.3g} SI" for rock in rocks)
    if isinstance(result, Result):
        return f"{assumed}, assumed. The data fix its product with volume, not its value."
    tried = result.members["susceptibility"]
    first = " for the first rock" if rocks else ""
    accepted = tried[member_status(result) == "accepted"]
    return (
        f"Not known. Of {tried.min():.3g} to {tried.max():.3g} SI tried{first}, members from "
        f"{accepted.min():.3g} to {accepted.max():.3g} SI are accepted. The reference member, "
        f"which the other lines here describe, assumes {assumed}."
    )


def _magnetization(result: Result) -> str:
    text = _shared_direction(result)
    if result.settings.get("magnetization") == "per_body":
        text = (
            "Estimated for each body; one whose data ask for no other keeps the field's direction"
        )
    if any(rock["magnetization"] for rock in result.settings.get("rocks", [])):
        text += ". Rocks that were given a direction keep it"
    return text + (". Self-demagnetized" if result.settings.get("demagnetization") else "")


def _shared_direction(result: Result) -> str:
    direction = _direction(*result.magnetization)
    setting = result.settings.get("magnetization")
    if setting is None:
        return f"Assumed induced, along the field: {direction}"
    dips, azimuths = np.radians([result.magnetization, result.field[1:]]).T
    cosine = np.sin(dips).prod() + np.cos(dips).prod() * np.cos(azimuths[0] - azimuths[1])
    angle = np.degrees(np.arccos(np.clip(cosine, -1, 1)))
    origin = "Estimated from the data" if setting == "estimate" else "Given"
    return f"{origin}: {direction}, which is {angle:.0f}° from the inducing field"


def _direction(inclination: float, declination: float) -> str:
    return f"inclination {inclination:z.1f}°, declination {declination:z.1f}°"


def column(table: pd.DataFrame, name: str, style: Callable[[Any], str]) -> list[str]:
    values = table.get(name, [np.nan] * len(table))
    return ["–" if pd.isna(value) else style(value) for value in values]


def _degrees(value: float) -> str:
    return f"{value:z.0f}"


def amount(value: float) -> str:
    """Format to three figures, with thousands marked in place of an exponent."""
    return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 100 else f"{value:.3g}"

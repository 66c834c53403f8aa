"""A posterior's figures, put into words and tables for the report."""

from collections.abc import Callable
from functools import partial

import pandas as pd

from ..._results.drilling import hole_names
from ..._results.posterior import Posterior
from .axes import metres
from .facts import Table, amount, column
from .region import cell_size


def percent(chance: float) -> str:
    """Format a chance, which a few hundred draws can never make certain."""
    return "over 99%" if chance > 0.99 else "under 1%" if chance < 0.01 else f"{chance:.0%}"


def summary(posterior: Posterior) -> dict[str, str]:
    """Return the lines that lead the report."""
    chances, (chains, draws) = posterior.targets["chance"], posterior.traces["pieces"].shape
    likely = int((chances > 0.5).sum())
    return {
        "Targets": f"{likely} more likely than not, and {len(chances) - likely} possible",
        "Chains": f"{chains}, of {draws} draws each. Their chances agree "
        f"{posterior.agreement:.2f}, where 1 is wholly",
    }


def target_table(posterior: Posterior) -> Table:
    """Return the table of targets."""
    targets, length = posterior.targets, _length(posterior)
    return {
        "Target": column(targets, "target", "T{}".format),
        "Chance": column(targets, "chance", percent),
        "Easting (m)": column(targets, "easting", length),
        "Northing (m)": column(targets, "northing", length),
        "Top (m)": _ranges(targets, "top", length),
        "Bottom (m)": _ranges(targets, "bottom", length),
        "Volume (m³)": _ranges(targets, "volume", _rough),
        "Susceptibility (SI)": _ranges(targets, "susceptibility", _rough),
        "Susceptibility × volume (SI m³)": _ranges(targets, "susceptibility_volume", _rough),
    }


def hole_table(posterior: Posterior, holes: pd.DataFrame) -> Table:
    """Return the table of holes with their odds."""
    length = _length(posterior)
    return {
        "Hole": hole_names(holes),
        "Chance of a hit": column(holes, "chance", percent),
        "Easting (m)": column(holes, "easting", length),
        "Northing (m)": column(holes, "northing", length),
        "Elevation (m)": column(holes, "elevation", length),
        "Azimuth (°)": column(holes, "azimuth", "{:03.0f}".format),
        "Dip (°)": column(holes, "dip", "{:z.0f}".format),
        "Length (m)": column(holes, "length", length),
        "Entry, down the hole (m)": _ranges(holes, "entry", length),
        "Expected in target (m)": column(holes, "metres", length),
    }


def convergence_table(posterior: Posterior) -> Table:
    """Return the R-hat and effective sample size of each trace."""
    names = {"pieces": "Number of pieces", "volume": "Volume of all targets"}
    table = posterior.convergence
    return {
        "Quantity": [names.get(n, n.replace("volume_", "Volume of T")) for n in table["trace"]],
        "R-hat": column(table, "r_hat", "{:.2f}".format),
        "Effective draws": column(table, "ess", "{:.0f}".format),
    }


def _length(posterior: Posterior) -> Callable[[float], str]:
    return partial(metres, cell_size=cell_size(posterior.result.mesh))


def _rough(value: float) -> str:
    value = float(f"{value:.2g}")
    return f"{value / 1e6:,g} million" if value >= 1e6 else amount(value)


def _ranges(table: pd.DataFrame, name: str, style: Callable[[float], str]) -> list[str]:
    parts = (column(table, name + end, style) for end in ("", "_low", "_high"))
    return [
        median
        if low == high
        else f"{median} ({low.removesuffix(unit)} to {high.removesuffix(unit)})"
        for median, low, high in zip(*parts, strict=True)
        for unit in [" million" * all(text.endswith("million") for text in (median, low))]
    ]

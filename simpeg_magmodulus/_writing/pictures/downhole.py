"""Readings down holes, which a map cannot show."""

import numpy as np
from matplotlib.axes import Axes

from ..._numerics.boreholes import downhole
from ..._results.result import Result
from .axes import BODY, DATA_NAMES, unit_of

_NEW_HOLE = 4  # a step this many times the usual one leads to another hole


def downhole_components(result: Result) -> list[str]:
    """Return the components that were measured down holes."""
    below = result.components[downhole(result.locations)]
    return [name for name in DATA_NAMES if name in below]


def plot_downhole(result: Result, component: str, *, ax: Axes) -> Axes:
    """Plot one component's observed and predicted values against elevation, for all holes."""
    chosen = downhole(result.locations) & (result.components == component)
    places = result.locations[chosen]
    steps = np.linalg.norm(np.diff(places, axis=0), axis=1)
    breaks = np.flatnonzero(steps > _NEW_HOLE * (np.median(steps) if len(steps) else 0)) + 1
    line = (
        np.insert(values, breaks, np.nan) for values in (result.predicted[chosen], places[:, 2])
    )
    ax.plot(result.observed[chosen], places[:, 2], "k.", markersize=4, label="Observed")
    ax.plot(*line, color=BODY, label="Predicted")
    ax.set(xlabel=unit_of(component), ylabel="Elevation (m)")
    ax.set_title(f"{DATA_NAMES[component].capitalize()} down holes", fontsize="medium")
    ax.legend(fontsize="small")
    return ax

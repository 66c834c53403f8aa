"""What the plots share: colours, axes in metres and colour bars."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.ticker import MaxNLocator

BODY = "#d9772b"
ROCK = "#ececec"
GROUND = "#6b4f2a"
INSIDE = "#009e73"
OUTSIDE = "#0072b2"

AXIS_NAMES = ("Easting", "Northing", "Elevation")
DATA_NAMES = {
    "modulus": "modulus",
    "tmi": "total-field anomaly",
    "components": "components",
    "bx": "east component",
    "by": "north component",
    "bz": "upward component",
    "gradients": "gradients",
    "tmi_x": "eastward gradient of the total field",
    "tmi_y": "northward gradient of the total field",
    "tmi_z": "upward gradient of the total field",
    **{name: f"gradient {name}" for name in ("bxx", "bxy", "bxz", "byy", "byz", "bzz")},
    "gz": "upward gravity",
}


def unit_of(component: str) -> str:
    """Return a component's unit."""
    if component == "gz":
        return "mGal"
    return "nT/m" if "gradient" in DATA_NAMES[component] else "nT"


def axes_or_new(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def label_in_metres(ax: Axes, across: int, up: int) -> None:
    """Give both axes one scale, their names, and ticks that show UTM coordinates whole."""
    width, height = np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim())
    ax.set(aspect="equal", xlabel=f"{AXIS_NAMES[across]} (m)", ylabel=f"{AXIS_NAMES[up]} (m)")
    ax.ticklabel_format(style="plain", useOffset=False)
    bins = int(np.clip(4 * width / height + 0.5, 1, 4))
    ax.xaxis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 2.5, 5, 10], min_n_ticks=1))
    ax.tick_params(labelsize="small")


def add_colorbar(
    ax: Axes,
    image: ScalarMappable,
    label: str,
    extend: Literal["neither", "both"] = "neither",
) -> None:
    """Add a colour bar that keeps to the height of the axes."""
    width = 0.035 * max(1, np.ptp(ax.get_ylim()) / np.ptp(ax.get_xlim()))
    cax = ax.inset_axes((1 + width, 0, width, 1))
    ax.figure.colorbar(image, cax=cax, label=label, extend=extend)
    cax.tick_params(labelsize="small")


def metres(value: float, cell_size: float) -> str:
    """Format a length or a coordinate to about a tenth of a cell."""
    decimals = max(0, 1 - int(np.floor(np.log10(cell_size) + 1e-9)))
    return f"{value:z.{decimals}f}"

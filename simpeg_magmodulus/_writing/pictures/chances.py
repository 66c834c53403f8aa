"""Pictures of a posterior: the chance below each place, slices of chance, and planned holes."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from ..._results.drilling import COLUMNS, ground_at, hole_ends, hole_names, points_along
from ..._results.posterior import Posterior, sample_of
from ..surfaces import on_grid
from .axes import BODY, GROUND, INSIDE, OUTSIDE, ROCK, add_colorbar, label_in_metres
from .region import Region

CHANCE = LinearSegmentedColormap.from_list("chance", [ROCK, "#f6d27a", BODY, "#8c2d04"])
HOLE = "#12355b"
MOST_NAMED = 12
_PIXELS = 170  # along the longer side of a slice
_HALO = [patheffects.withStroke(linewidth=3, foreground="white")]


def draw_chances(
    ax: Axes, posterior: Posterior, x: np.ndarray, y: np.ndarray, place: np.ndarray
) -> Any:
    """Colour a plane by chance, from ``x[0]`` to ``x[-1]`` and ``y[0]`` to ``y[-1]``.

    Its point (a, b) is at ``[a, b, 1] @ place``. A section also gets the ground.
    """
    step = max(np.ptp(x), np.ptp(y)) / _PIXELS
    x, y = (np.linspace(v[0], v[-1], max(round(np.ptp(v) / step), 30)) for v in (x, y))
    points = np.stack([*np.meshgrid(x, y), np.ones((len(y), len(x)))], axis=-1) @ place
    chances = posterior.probability_at(points.reshape(-1, 3)).reshape(len(y), len(x))
    draws, levels = sample_of(posterior).draws, np.linspace(0, 1, 11)
    if place[1, 2]:
        ground = ground_at(draws, points[0])
        ax.fill_between(x, ground, max(y[-1], ground.max()) + step, color="white", zorder=1.5)
        ax.plot(x, ground, color=GROUND, linewidth=1.2)
    else:
        air = points[:, :, 2].ravel() > ground_at(draws, points.reshape(-1, 3))
        chances = np.ma.array(chances, mask=air.reshape(chances.shape))
    return ax.contourf(x, y, chances.clip(1e-6, 1 - 1e-6), levels, cmap=CHANCE)


def plot_chance_below(posterior: Posterior, holes: pd.DataFrame, ax: Axes) -> Axes:
    """Map the chance of a target at any depth, with the targets' numbers and the holes."""
    mesh, (low, high) = posterior.result.mesh, Region(posterior.result).bounds
    below, levels = sample_of(posterior).below.T.clip(1e-6, 1 - 1e-6), np.linspace(0, 1, 11)
    image = ax.contourf(mesh.cell_centers_x, mesh.cell_centers_y, below, levels, cmap=CHANCE)
    for row in posterior.targets.head(MOST_NAMED).itertuples():
        _label(ax, f"T{row.target}", (row.easting, row.northing), (-5, 5), "black")
    draw_logs(ax, posterior, np.eye(3)[:, :2])
    draw_holes(ax, holes, np.eye(3)[:, :2])
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), facecolor=ROCK)
    ax.set_title("Chance of a target below", fontsize="medium")
    label_in_metres(ax, 0, 1)
    add_colorbar(ax, image, "Chance")
    return ax


def likeliest_point(posterior: Posterior, target: int) -> np.ndarray:
    """Return the middle of a target's likeliest cells, or of the mesh without that target."""
    region, table = Region(posterior.result), posterior.targets
    if target > len(table):
        return region.bounds.mean(axis=0)
    row, mesh = table.iloc[target - 1], posterior.result.mesh
    centre = np.array([row["easting"], row["northing"], (row["top"] + row["bottom"]) / 2])
    scale = np.cbrt(row["volume"]) + min(h.min() for h in mesh.h)
    nearness = [
        np.exp(-(((at - middle) / scale) ** 2) / 2)
        for at, middle in zip(region.centres, centre, strict=True)
    ]
    weighted = np.einsum("ijk,i,j,k->ijk", region.crop(posterior.probability), *nearness)
    best = np.unravel_index(weighted.argmax(), weighted.shape)
    return np.array([at[k] for at, k in zip(region.centres, best, strict=True)])


def draw_holes(ax: Axes, holes: pd.DataFrame, view: np.ndarray, origin: Any = 0) -> None:
    """Draw holes with their names. A point appears at ``(point - origin) @ view``."""
    ends = (hole_ends(holes) - origin) @ view
    for name, line in zip(hole_names(holes), ends, strict=True):
        ax.plot(*line.T, "-o", color=HOLE, markevery=[0], ms=4, lw=1.5, path_effects=_HALO)
        _label(ax, name, line[0], (5, 3), HOLE)


def draw_logs(
    ax: Axes, posterior: Posterior, view: np.ndarray, origin: Any = 0, within: float = np.inf
) -> None:
    """Draw the drilled intervals that come `within` so many metres of the plane of `view`."""
    draws = sample_of(posterior).draws
    ends = draws.logs[:, :6].reshape(-1, 2, 3) + draws.origin - origin
    offsets = ends @ np.cross(*view.T)
    near = (offsets.min(axis=1) < within) & (offsets.max(axis=1) > -within)
    for inside, colour in (0, OUTSIDE), (1, INSIDE):
        lines = ends[near & (draws.logs[:, 6] == inside)] @ view
        joined = np.pad(lines, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
        ax.plot(*joined.T, ".-", color=colour, linewidth=1.2 + inside, markersize=2 + 2 * inside)


def plot_hole_section(posterior: Posterior, hole: pd.DataFrame, turn: float, ax: Axes) -> Axes:
    """Draw the chance on the vertical plane along one hole, or `turn` degrees from that."""
    (collar, end), row = hole_ends(hole)[0], hole.iloc[0]
    azimuth = (row["azimuth"] + turn) % 180
    view = np.array([[np.sin(np.radians(azimuth)), 0], [np.cos(np.radians(azimuth)), 0], [0, 1]])
    entry = np.nan_to_num(row["entry"], nan=row["length"] / 2) / row["length"]
    origin = (collar + entry * (end - collar)) * [1, 1, 0]
    sizes = np.cbrt(posterior.targets["volume"][:3]).to_numpy()
    half = max(row["length"], 1.5 * sizes.max(initial=0))
    x, y = np.array([-half, half]), collar[2] + half * np.array([-1.5, 0.15])
    image = draw_chances(ax, posterior, x, y, np.vstack([view.T, origin]))
    draw_logs(ax, posterior, view, origin, half / 5)
    draw_holes(ax, hole, view, origin)
    ax.set(xlim=x, ylim=y)
    label_in_metres(ax, 0, 2)
    ax.set_xlabel(f"Metres towards azimuth {azimuth:03.0f}°")
    ax.set_title("Across it, at its entry" if turn else "Along the hole", fontsize="medium")
    if turn:
        add_colorbar(ax, image, "Chance")
    return ax


def plot_hole_strip(posterior: Posterior, hole: pd.DataFrame, ax: Axes) -> Axes:
    """Draw the chance of a target down one hole, and of having met one by each depth."""
    shares, row = np.linspace(0, 1, 200), hole.iloc[0]
    inside = posterior.draws_at(points_along(hole[list(COLUMNS)].to_numpy(float), shares)[0])
    depths, met = shares * row["length"], np.maximum.accumulate(inside, axis=1).mean(axis=0)
    ax.fill_betweenx(depths, inside.mean(axis=0), color=BODY, linewidth=0, label="In a target")
    ax.plot(met, depths, color=HOLE, label="Has hit one")
    if row["chance"] > 0:
        ax.axhspan(row["entry_low"], row["entry_high"], color=HOLE, alpha=0.12, label="Entry")
    ax.set(xlim=(0, 1.02), ylim=(row["length"], 0), xlabel="Chance", ylabel="Down the hole (m)")
    ax.legend(loc="upper right", fontsize="x-small", frameon=False)
    ax.tick_params(labelsize="small")
    return ax


def likely_bounds(posterior: Posterior) -> np.ndarray:
    """Return the corners of the mesh's core, without the depths at which nothing is likely."""
    result, bounds = posterior.result, Region(posterior.result).bounds.copy()
    likely = on_grid(result.mesh, posterior.probability).max(axis=(0, 1)) > 0.1
    if likely.any():
        lowest = result.mesh.nodes_z[likely.argmax()]
        bounds[0, 2] = max(bounds[0, 2], lowest - (bounds[1, 2] - lowest) / 5)
    return bounds


def _label(ax: Axes, text: str, at: Any, offset: tuple[int, int], colour: str) -> None:
    style: dict[str, Any] = {"fontsize": "small", "path_effects": _HALO, "parse_math": False}
    align = "right" if offset[0] < 0 else "left"
    ax.annotate(text, at, offset, textcoords="offset points", color=colour, ha=align, **style)

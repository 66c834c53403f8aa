"""Plans and sections through the bodies."""

from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy import ndimage

from ..._results.drilling import hole_ends, hole_names
from ..._results.posterior import Posterior, holes_for
from ..._results.result import Ensemble, Result
from ..surfaces import Surface
from .axes import (
    AXIS_NAMES,
    BODY,
    GROUND,
    INSIDE,
    OUTSIDE,
    ROCK,
    add_colorbar,
    axes_or_new,
    label_in_metres,
    metres,
)
from .chances import CHANCE, draw_chances, draw_holes, draw_logs, likeliest_point, likely_bounds
from .region import Region, cell_size, reference_of, true_cells

MOST_NUMBERED = 12
EDGE = "#7a3b0a"
FILLED = LinearSegmentedColormap.from_list("filled", [ROCK, BODY])
OPEN: dict[str, Any] = {"marker": "$?$", "color": "black", "markersize": 9, "linestyle": "none"}
TRUE_LINE: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1.2}


def plot_plan(
    result: Result | Ensemble | Posterior,
    elevation: float | None = None,
    *,
    true_model: np.ndarray | None = None,
    ax: Axes | None = None,
    holes: Any = None,
) -> Axes:
    """Draw a horizontal slice through the bodies.

    Parameters
    ----------
    result : Result, Ensemble or Posterior
        A result shows its bodies, numbered as in its table. An ensemble shows the share of
        members that put each cell inside a body, and a posterior the chance of a target.
    elevation : float, optional
        Where to cut, in metres. By default through the middle of the largest body or first target.
    true_model : (n_cells,) numpy.ndarray, optional
        Known bodies, positive inside, to outline with dashes.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    holes : pandas.DataFrame, optional
        With a posterior, holes as for `Posterior.holes`. Those near the slice are drawn.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> mm.plot_plan(result, elevation=-125, true_model=true).figure.savefig("plan.png")
    """
    return _plot_slice(result, 2, elevation, true_model, ax, holes)


def plot_section(
    result: Result | Ensemble | Posterior,
    *,
    easting: float | None = None,
    northing: float | None = None,
    true_model: np.ndarray | None = None,
    ax: Axes | None = None,
    holes: Any = None,
) -> Axes:
    """Draw a vertical slice through the bodies, with the ground and any drill holes in it.

    Parameters
    ----------
    result : Result, Ensemble or Posterior
        A result shows its bodies, numbered as in its table. An ensemble shows the share of
        members that put each cell inside a body, and a posterior the chance of a target.
    easting, northing : float, optional
        Where to cut, in metres; give at most one. By default the section runs west to east
        through the middle of the largest body or first target.
    true_model : (n_cells,) numpy.ndarray, optional
        Known bodies, positive inside, to outline with dashes.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    holes : pandas.DataFrame, optional
        With a posterior, holes as for `Posterior.holes`. Those near the slice are drawn.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> mm.plot_section(result, northing=0, true_model=true).figure.savefig("section.png")
    """
    if easting is None:
        return _plot_slice(result, 1, northing, true_model, ax, holes)
    if northing is not None:
        raise ValueError("Give a section's easting or its northing, not both.")
    return _plot_slice(result, 0, easting, true_model, ax, holes)


def _plot_slice(
    result: Result | Ensemble | Posterior,
    axis: int,
    position: float | None,
    true_model: np.ndarray | None,
    ax: Axes | None,
    holes: Any,
) -> Axes:
    """Draw the layer of cells that holds `position` along `axis`."""
    single, holes = reference_of(result), holes_for(result, holes)
    if isinstance(result, Posterior):
        return _plot_chances(result, axis, position, true_cells(single.mesh, true_model), ax, holes)
    region = Region(single)
    index = _layer(region, axis, region.middle_of(1)[axis] if position is None else position)
    truth = true_cells(single.mesh, true_model)
    across, up = (other for other in range(3) if other != axis)
    x, y = region.nodes[across], region.nodes[up]
    layer = (slice(None),) * axis + (index,)

    def cut(values: np.ndarray) -> np.ndarray:
        return region.crop(values)[layer].T

    ax = axes_or_new(ax)
    air = ~region.rock[layer].T
    key: list[Any] = []
    if isinstance(result, Ensemble):
        shares = np.ma.array(cut(result.frequency), mask=air)
        image = ax.pcolormesh(x, y, shares, cmap=CHANCE, vmin=0, vmax=1, rasterized=True)
    else:
        key += _draw_bodies(ax, single, region, axis, index)
    key += _draw_truth(ax, x, y, cut(truth))
    if axis != 2:
        ground = region.ground()[layer]
        key += ax.plot(np.repeat(x, 2)[1:-1], np.repeat(ground, 2), color=GROUND, label="Ground")
    centres = region.centres[across], region.centres[up]
    key += _mark_holes(ax, *centres, cut(single.inside), cut(single.outside))
    _number_bodies(ax, *centres, cut(single.body_labels))

    sky = 0.0 if axis == 2 else 0.06 * (y[-1] - y[0])
    ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1] + sky))
    _label_slice(ax, axis, metres(region.centres[axis][index], cell_size(single.mesh)))
    if isinstance(result, Ensemble):
        add_colorbar(ax, image, "Share of members")
    _add_legend(ax, key)
    return ax


def _plot_chances(
    posterior: Posterior, axis: int, position: float | None, truth: np.ndarray, ax: Any, holes: Any
) -> Axes:
    """Draw the chance on the very plane at `position` along `axis`."""
    region, size = Region(posterior.result), cell_size(posterior.result.mesh)
    position = likeliest_point(posterior, 1)[axis] if position is None else position
    layer = (slice(None),) * axis + (_layer(region, axis, position),)
    view, origin = np.delete(np.eye(3), axis, axis=1), position * np.eye(3)[axis]
    ax, (x, y) = axes_or_new(ax), (likely_bounds(posterior) @ view).T
    image = draw_chances(ax, posterior, x, y, np.vstack([view.T, origin]))
    nodes = [nodes for other, nodes in enumerate(region.nodes) if other != axis]
    key = _draw_truth(ax, nodes[0], nodes[1], region.crop(truth)[layer].T)
    draw_logs(ax, posterior, view, origin, 2 * size)
    if holes is not None:
        offsets = hole_ends(holes)[:, :, axis] - position
        near = (offsets.min(axis=1) < 2 * size) & (offsets.max(axis=1) > -2 * size)
        draw_holes(ax, holes.assign(hole=hole_names(holes))[near], view)
    ax.set(xlim=x, ylim=(y[0], y[1] + 0.06 * (axis != 2) * (y[1] - y[0])))
    _label_slice(ax, axis, metres(position, size))
    add_colorbar(ax, image, "Chance")
    _add_legend(ax, key)
    return ax


def _draw_truth(ax: Axes, x: np.ndarray, y: np.ndarray, cells: np.ndarray) -> list[Any]:
    _outline(ax, x, y, cells - 0.5, **{f"{name}s": value for name, value in TRUE_LINE.items()})
    return [Line2D([], [], label="True", **TRUE_LINE)] if cells.any() else []


def _label_slice(ax: Axes, axis: int, where: str) -> None:
    kind = "Plan" if axis == 2 else "Section"
    ax.set_title(f"{kind} at {AXIS_NAMES[axis].lower()} {where} m", fontsize="medium")
    label_in_metres(ax, *(other for other in range(3) if other != axis))


def _draw_bodies(ax: Axes, result: Result, region: Region, axis: int, index: int) -> list[Any]:
    """Draw free forms by their cells and shapes exactly, and return the legend's entries."""
    across, up = (other for other in range(3) if other != axis)
    x, y, layer = region.nodes[across], region.nodes[up], (slice(None),) * axis + (index,)
    labels, chi, distance = (
        region.crop(values)
        for values in (result.body_labels, result.susceptibility, result.level_set)
    )
    shaped = np.isin(labels, list(result.shapes))
    if shaped.any():  # with the partly filled cells around them
        shaped |= ndimage.maximum_filter(shaped, 5) & ~ndimage.maximum_filter(
            (labels > 0) & ~shaped, 3
        )
    shaped, air = shaped[layer].T, ~region.rock[layer].T
    shares, full = np.ma.array(chi[layer].T * ~shaped, mask=air), chi.max() or 1.0
    ax.pcolormesh(x, y, shares, cmap=FILLED, vmin=0, vmax=full, rasterized=True)
    # Air holds no true distance. Equal limits either side close an outcrop at the ground.
    reach = max(np.diff(x).min(), np.diff(y).min())
    distance = np.where(air | shaped, -reach, np.minimum(distance[layer].T, reach))
    _outline(ax, x, y, distance, colors=EDGE, linewidths=0.8)
    for number, shape in result.shapes.items():
        surface = Surface(*shape.surface(region.bounds, cell_size(result.mesh)))
        for loop in surface.cut(axis, region.centres[axis][index]):
            ax.fill(
                *loop[:, [across, up]].T,
                facecolor=BODY,
                edgecolor=EDGE,
                lw=0.8,
                gid=f"body_{number}",
            )
    key: list[Any] = [Patch(facecolor=BODY, edgecolor=EDGE, label="Recovered")]
    if axis != 2 and "open_below" in result.bodies:
        marks = []
        for number in result.bodies["body"][result.bodies["open_below"]][:MOST_NUMBERED]:
            rows, columns = np.nonzero(number == labels[layer].T)
            if len(rows):
                marks.append([region.centres[across][columns[rows == rows[0]]].mean(), y[rows[0]]])
        if marks:
            key += ax.plot(*np.transpose(marks), label="Bottom not fixed", clip_on=False, **OPEN)
    return key


def _layer(region: Region, axis: int, position: float) -> int:
    """Return the index of the layer that holds `position`."""
    nodes = region.nodes[axis]
    if not nodes[0] <= position <= nodes[-1]:
        raise ValueError(
            f"{AXIS_NAMES[axis].lower()} is {position} m, but the active cells run from "
            f"{nodes[0]:.10g} to {nodes[-1]:.10g} m."
        )
    return int(np.searchsorted(nodes[1:-1], position))


def _outline(ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, **style: Any) -> None:
    """Draw the zero contour of cell values, carried out to the edges `x` and `y`."""
    if values.min() < 0 < values.max():
        x, y = (np.r_[nodes[0], (nodes[1:] + nodes[:-1]) / 2, nodes[-1]] for nodes in (x, y))
        ax.contour(x, y, np.pad(values, 1, mode="edge"), levels=[0], **style)


def _mark_holes(
    ax: Axes, x: np.ndarray, y: np.ndarray, inside: np.ndarray, outside: np.ndarray
) -> list[Line2D]:
    """Mark the cells that drill holes held, and return the marks for the legend."""
    marks = []
    for cells, marker, colour, label in (
        (inside, "s", INSIDE, "Drilled: inside"),
        (outside, "x", OUTSIDE, "Drilled: outside"),
    ):
        rows, columns = np.nonzero(cells)
        if len(rows):
            size = float(np.clip(150 / max(cells.shape), 1.5, 4))
            marks += ax.plot(x[columns], y[rows], marker, color=colour, ms=size, label=label)
    return marks


def _number_bodies(ax: Axes, x: np.ndarray, y: np.ndarray, labels: np.ndarray) -> None:
    """Write the numbers of the largest bodies in the slice beside their middles."""
    halo = [patheffects.withStroke(linewidth=2, foreground="white")]
    for body in np.unique(labels[labels > 0])[:MOST_NUMBERED]:
        rows, columns = np.nonzero(labels == body)
        middle = np.hypot(rows - rows.mean(), columns - columns.mean()).argmin()
        ax.annotate(
            str(body),
            (x[columns[middle]], y[rows[middle]]),
            xytext=(3, 0),
            textcoords="offset points",
            va="center",
            fontsize="small",
            path_effects=halo,
        )


def _add_legend(ax: Axes, handles: list[Any]) -> None:
    """Put the legend under the axis label, where it hides no body."""
    if handles:
        ax.legend(
            handles=handles,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            borderaxespad=4.2,
            ncols=3,
            fontsize="small",
            frameon=False,
            columnspacing=1,
            handlelength=1.6,
        )

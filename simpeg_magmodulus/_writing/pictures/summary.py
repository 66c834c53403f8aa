"""One figure of a whole run: the data, the fit and the bodies."""

import numpy as np
from matplotlib.colors import LightSource
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from ..._results.result import Result
from ..surfaces import Surface, body_surfaces, cell_surface
from .axes import AXIS_NAMES, BODY
from .maps import MAPS, plot_data
from .region import Region, cell_size, true_cells
from .scene import simplify
from .slices import plot_plan, plot_section

MOST_TRIANGLES = 30_000


def plot_summary(result: Result, *, true_model: np.ndarray | None = None) -> Figure:
    """Draw the data, fit and residual above the bodies in 3D and in section.

    Parameters
    ----------
    result : Result
        What to draw.
    true_model : (n_cells,) numpy.ndarray, optional
        Known bodies, positive inside, to stand beside the recovered ones in place of a plan.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure that pyplot does not know of: show it in a notebook, or call ``savefig``.

    Examples
    --------
    >>> mm.plot_summary(result).savefig("summary.png")
    """
    truth = true_cells(result.mesh, true_model)
    figure = Figure(figsize=(13, 7.6), layout="constrained")
    above, below = figure.subfigures(2, 1, squeeze=False)[:, 0]
    for which, ax in zip(MAPS[:3], above.subplots(1, 3, squeeze=False)[0], strict=True):
        plot_data(result, which, ax=ax)
    # The empty column makes room for the 3D axis's label, which the layout does not see.
    columns = below.add_gridspec(1, 4, width_ratios=[1, 1, 0.05, 1])
    left, middle, right = columns[0], columns[1], columns[3]
    if truth.any():
        true = {0: cell_surface(result.mesh, truth)}
        _draw_3d(below.add_subplot(left, projection="3d"), result, true, "#9aa7b4", "True bodies")
    else:
        plot_plan(result, ax=below.add_subplot(left))
    found = body_surfaces(result)
    _draw_3d(below.add_subplot(middle, projection="3d"), result, found, BODY, "Recovered bodies")
    easting = Region(result).middle_of(1)[0]
    plot_section(result, easting=easting, true_model=true_model, ax=below.add_subplot(right))
    return figure


def _draw_3d(
    ax: Axes3D, result: Result, surfaces: dict[int, Surface], colour: str, title: str
) -> None:
    """Draw shaded surfaces at true scale in the box of the active cells."""
    surfaces = simplify(surfaces, cell_size(result.mesh), MOST_TRIANGLES, result.shapes)
    if surfaces:
        triangles = np.concatenate([vertices[faces] for vertices, faces in surfaces.values()])
        ax.add_collection3d(
            Poly3DCollection(
                triangles,
                facecolors=colour,
                linewidths=0,
                antialiased=False,
                shade=True,
                lightsource=LightSource(170, 50),
            )
        )
    low, high = Region(result).bounds
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    ax.set_box_aspect(high - low, zoom=0.88)
    ax.view_init(elev=22, azim=-35)
    for axis, name in zip((ax.xaxis, ax.yaxis, ax.zaxis), AXIS_NAMES, strict=True):
        axis.set_label_text(f"{name} (m)", fontsize="small")
        axis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
    ax.ticklabel_format(style="plain", useOffset=False)
    ax.tick_params(labelsize="x-small", pad=0)
    ax.set_title(title, fontsize="medium")

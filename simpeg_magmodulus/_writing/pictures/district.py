"""The district's page: a map that leads to each tile's report, and the ranked bodies."""

import base64
import io
from pathlib import Path

import jinja2
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from scipy import ndimage

from ..._basics.archive import atomic
from ..._fitting.layout import COMPONENTS
from ..._version import __version__
from .axes import DATA_NAMES, add_colorbar, label_in_metres, unit_of
from .odds import percent

_PIXELS = 700  # along the district's longer side
_MOST_NUMBERED = 30
_SQUARE = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])


def write_district(
    path: Path,
    places: np.ndarray,
    values: np.ndarray,
    code: int,
    tiles: pd.DataFrame,
    bodies: pd.DataFrame,
    cells: list[np.ndarray],
    source: str | None,
) -> None:
    """Write the page, given one component's readings, the two tables, and each body's cells."""
    width, height = np.ptp(places[:, :2], axis=0)
    figure = Figure(figsize=(10, 1 + 8 * np.clip(height / (width or 1), 0.2, 1.4)), dpi=120)
    ax = figure.add_axes((0.11, 0.6 / figure.get_figheight(), 0.73, 1 - 1 / figure.get_figheight()))
    _draw_data(ax, places[:, :2], values, COMPONENTS[code])
    _draw_seams(ax, tiles)
    _draw_bodies(ax, bodies, cells, dict(zip(tiles["tile"], tiles["cell_size"], strict=True)))
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=figure.dpi)
    rows, view = tiles.to_dict("records"), np.array([ax.get_xlim(), ax.get_ylim()]).T
    for row in rows:
        core = np.clip([[row["west"], row["south"]], [row["east"], row["north"]]], *view)
        low, high = 100 * ax.transData.transform(core) / figure.bbox.size
        row["box"] = dict(
            zip(("left", "bottom", "width", "height"), [*low, *high - low], strict=True)
        )
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["percent"] = percent
    environment.filters["number"] = lambda x, style="z.0f": "–" if pd.isna(x) else format(x, style)
    page = environment.get_template("district.html").render(
        version=__version__,
        source=source,
        picture=f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}",
        tiles=rows,
        bodies=bodies.to_dict("records"),
        numbered=min(len(bodies), _MOST_NUMBERED),
    )
    with atomic(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="backslashreplace")


def _draw_data(ax: Axes, plan: np.ndarray, values: np.ndarray, component: str) -> None:
    """Map the readings, on a scale that shows weak anomalies beside strong ones."""
    size = np.ptp(plan, axis=0).max() / _PIXELS or 1.0
    shape = np.maximum(np.ptp(plan, axis=0) // size + 1, _PIXELS // 10).astype(int)
    corner = plan.min(axis=0) + (np.ptp(plan, axis=0) - shape * size) / 2
    flat = np.ravel_multi_index(tuple(((plan - corner) // size).astype(int).T), shape, mode="clip")
    anomaly = values - np.median(values)
    counts, sums = (np.bincount(flat, w, shape.prod()).reshape(shape) for w in (None, anomaly))
    distance, nearest = ndimage.distance_transform_edt(counts == 0, return_indices=True)
    # Local maxima of the distance lie midway between neighbouring lines.
    half_gap = max(np.median(distance[distance == ndimage.maximum_filter(distance, 3)]), 0.5)
    pixels = ndimage.gaussian_filter((sums / np.maximum(counts, 1))[tuple(nearest)], half_gap / 2)
    pixels[distance > 4 * half_gap] = np.nan
    usual, most = np.percentile(np.abs(anomaly), [75, 99.9]) + 1e-9
    (west, south), (east, north) = corner, corner + shape * size
    image = ax.imshow(
        pixels.T,
        origin="lower",
        extent=(west, east, south, north),
        cmap="Spectral_r",
        norm=AsinhNorm(usual, -most, most),
    )
    ax.set(xlim=(west, east), ylim=(south, north))
    ax.set_title(f"Observed {DATA_NAMES[component]}, less its median", fontsize="medium")
    label_in_metres(ax, 0, 1)
    add_colorbar(ax, image, unit_of(component), extend="both")
    if image.colorbar is not None:
        ticks = [float(f"{tick:.1g}") for tick in (usual, np.sqrt(usual * most), 0.7 * most)]
        ticks = sorted({0.0, *ticks, *np.negative(ticks)})
        image.colorbar.set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks])
        image.colorbar.minorticks_off()


def _draw_seams(ax: Axes, tiles: pd.DataFrame) -> None:
    corners = ["west", "south", "east", "south", "east", "north", "west", "north"]
    cores = list(tiles[corners].to_numpy().reshape(-1, 4, 2))
    ax.add_collection(PolyCollection(cores, fc="none", ec="0.3", lw=0.6), autolim=False)


def _draw_bodies(
    ax: Axes, bodies: pd.DataFrame, cells: list[np.ndarray], sizes: dict[str, float]
) -> None:
    """Shade each body's plan, and number the largest."""
    halo = [withStroke(linewidth=2.5, foreground="white")]
    for body, points in zip(bodies.itertuples(), cells, strict=True):
        size = max(sizes[name] for name in body.tiles.split())
        squares = np.unique(points[:, :2], axis=0)[:, None] + size * _SQUARE
        shade = PolyCollection(list(squares), color="0.15", linewidth=0.2, antialiased=False)
        ax.add_collection(shade, autolim=False)
        if body.body <= _MOST_NUMBERED:
            at = body.easting, body.northing
            ax.annotate(str(body.body), at, (4, 4), textcoords="offset points", path_effects=halo)

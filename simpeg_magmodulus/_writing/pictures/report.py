"""The report: one HTML file that needs no network."""

import base64
import io
import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.transforms import Bbox

from ..._basics.archive import PathLike, atomic, refuse_existing
from ..._numerics.boreholes import downhole
from ..._results.drilling import NO_HOLES, hole_names
from ..._results.posterior import Posterior, holes_for
from ..._results.result import Ensemble, Result, by_survey
from ..._version import __version__
from . import facts, odds
from .chances import (
    MOST_NAMED,
    likeliest_point,
    likely_bounds,
    plot_chance_below,
    plot_hole_section,
    plot_hole_strip,
)
from .curves import plot_convergence, plot_misfit
from .downhole import downhole_components, plot_downhole
from .maps import MAPS, components_of, plot_data
from .region import Region, reference_of, true_cells
from .scene import describe_scene, describe_shells
from .slices import plot_plan, plot_section

MOST_SLICED = 4
PANEL_WIDTH = 4.3  # inches
_DPI = 130


def write_report(
    result: Result | Ensemble | Posterior,
    path: PathLike,
    *,
    overwrite: bool = False,
    true_model: np.ndarray | None = None,
    holes: Any = None,
) -> Path:
    """Write the warnings, maps, sections, 3D view, tables and settings as one offline page.

    Parameters
    ----------
    result : Result, Ensemble or Posterior
        What to report. An ensemble adds its spread to the report of its reference member. A
        posterior leads with its chances.
    path : str or os.PathLike
        The HTML file.
    overwrite : bool, optional
        Replace the file if it exists.
    true_model : (n_cells,) numpy.ndarray, optional
        Known bodies, positive inside, to show beside the recovered ones.
    holes : pandas.DataFrame, optional
        With a posterior, holes as for `Posterior.holes`, to show with their odds.

    Returns
    -------
    pathlib.Path
        The file written.

    Examples
    --------
    >>> mm.write_report(result, "report.html").name
    'report.html'
    """
    refuse_existing(path, overwrite)
    return write_page(result, Path(path), true_model, MOST_SLICED, holes_for(result, holes))


def write_page(
    result: Result | Ensemble | Posterior,
    path: Path,
    true_model: np.ndarray | None,
    sliced: int,
    holes: pd.DataFrame | None = None,
) -> Path:
    """Write a report that slices so many of the largest bodies."""
    single = reference_of(result)
    truth = true_cells(single.mesh, true_model)
    warnings, assumptions, settings = single.warnings, single.assumptions, single.settings
    spread = chances = None
    scene, lead = describe_scene(single, truth), {}
    if isinstance(result, Posterior):
        chances, lead = _chances(result, truth, sliced, holes), odds.summary(result)
        scene |= describe_shells(result, holes)
        warnings, settings = result.warnings, settings | result.settings
        result, assumptions, sliced = single, result.assumptions, 1
    elif isinstance(result, Ensemble):
        warnings = list(dict.fromkeys([*result.warnings, *warnings]))
        spread = {**facts.spread(result), "misfit": _picture([partial(plot_misfit, result)])}
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("report.html").render(
        version=__version__,
        source=single.settings.get("source"),
        lead=lead,
        summary=facts.summary(result, truth),
        odds=chances,
        single=single,
        warnings=warnings,
        assumptions=assumptions,
        scene=scene,
        bodies=facts.body_table(single),
        spread=spread,
        fits=facts.survey_table(single),
        maps={number: _maps(part) for number, part in by_survey(single).items()},
        slices=_slices(result, truth, sliced),
        holes=_holes(result, truth),
        convergence=_picture([partial(plot_convergence, single)]),
        settings={name: _as_text(value) for name, value in settings.items()},
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="backslashreplace")
    return path


def _chances(
    posterior: Posterior, truth: np.ndarray, count: int, holes: pd.DataFrame | None
) -> dict[str, Any]:
    """Return the pictures and tables that lead a posterior's report."""
    region, targets = Region(posterior.result), posterior.targets
    drawn = NO_HOLES if holes is None else holes
    first = next(iter(by_survey(posterior.result).values()))
    plots: list[Callable[..., Axes]] = [partial(plot_chance_below, posterior, drawn)]
    if not downhole(first.locations).all():
        plots.append(partial(plot_data, first, "observed"))
    width, height = np.ptp(region.bounds[:, :2], axis=0)
    hole_pictures = []
    for k, name in enumerate(hole_names(drawn)[:MOST_NAMED]):
        hole = drawn.iloc[[k]].assign(hole=name)
        row: list[Callable[..., Axes]] = [
            partial(plot_hole_section, posterior, hole, turn) for turn in (0, 90)
        ]
        picture = _picture([*row, partial(plot_hole_strip, posterior, hole)], 4.4, "AABBC")
        hole_pictures.append((f"{name}: {odds.percent(hole['chance'].iloc[0])} to hit", picture))
    return {
        "map": _picture(plots, 1 + 4.2 * min(height / width, 1.5), "AB"[: len(plots)], 1.4),
        "targets": odds.target_table(posterior),
        "slices": {
            f"Through target T{k}": _slices_through(
                posterior, region, likeliest_point(posterior, k), truth, holes
            )
            for k in targets["target"][: min(max(np.sum(targets["chance"] > 0.5), 1), count)]
        },
        "holes": None if holes is None else odds.hole_table(posterior, holes),
        "hole_pictures": hole_pictures,
        "convergence": odds.convergence_table(posterior),
    }


def _maps(result: Result) -> list[str]:
    """Return a row of maps for each component, and then rows of the readings down holes."""
    above = result.components[~downhole(result.locations)]
    logs = [partial(plot_downhole, result, name) for name in downhole_components(result)]
    rows = [logs[start : start + 3] for start in range(0, len(logs), 3)]
    width, height = np.ptp(result.locations[~result.outliers, :2], axis=0)
    both = result.regional.any() and np.any(result.predicted != result.regional)
    parted = [MAPS[:3], MAPS[3:]] if both else [MAPS[:3]]
    return [
        _picture(
            [partial(plot_data, result, which, component=component) for which in row],
            height=1 + 2.7 * min(height / width if width else np.inf, 1.5),
            layout="ABC"[: len(row)],
        )
        for component in components_of(result)
        if component in above
        for row in parted
    ] + [_picture(row, height=4.5, layout="ABC"[: len(row)]) for row in rows]


def _slices(result: Result | Ensemble, truth: np.ndarray, count: int) -> dict[str, str]:
    """Return a row of slices through each of the largest bodies, by caption."""
    single = reference_of(result)
    region = Region(single)
    captions = {body: f"Through body {body}" for body in single.bodies["body"][:count]}
    if not captions and (truth.any() or result is not single):
        captions = {1: "Through the middle of the mesh"}
    return {
        caption: _slices_through(result, region, region.middle_of(body), truth)
        for body, caption in captions.items()
    }


def _holes(result: Result | Ensemble, truth: np.ndarray) -> dict[str, Any] | None:
    """Return the count of drilled cells, and slices through the column with the most."""
    single = reference_of(result)
    region = Region(single)
    points = region.points(single.inside | single.outside)
    if not len(points):
        return None
    counts = region.crop(single.inside | single.outside).sum(axis=2)
    east, north = np.unravel_index(counts.argmax(), counts.shape)
    column = points[(points[:, :2] == (region.centres[0][east], region.centres[1][north])).all(1)]
    picture = _slices_through(result, region, column[len(column) // 2], truth)
    return {"table": facts.hole_table(single), "picture": picture}


def _slices_through(
    result: Result | Ensemble | Posterior,
    region: Region,
    point: np.ndarray,
    truth: np.ndarray,
    holes: pd.DataFrame | None = None,
) -> str:
    """Return the plan and both sections through a point."""
    bounds = likely_bounds(result) if isinstance(result, Posterior) else region.bounds
    east, north, up = bounds[1] - bounds[0]
    plots = [
        partial(plot_plan, result, point[2], true_model=truth, holes=holes),
        partial(plot_section, result, northing=point[1], true_model=truth, holes=holes),
        partial(plot_section, result, easting=point[0], true_model=truth, holes=holes),
    ]
    if up < 0.4 * min(east, north):  # Flat sections go one above the other, beside the plan.
        return _picture(plots, height=5.4, layout="AABBB;AACCC")
    tallest = max(north / east, up / east, up / north)
    return _picture(plots, height=1.4 + 2.8 * min(tallest, 1.3), layout="ABC")


def _picture(
    plots: Sequence[Callable[..., Axes]], height: float = 3.6, layout: str = "A", wider: float = 1
) -> str:
    """Draw plots in the lettered panels of `layout`, and return the PNG image as a data address."""
    figure = Figure(figsize=(wider * PANEL_WIDTH * max(len(plots), 1.7), height), dpi=_DPI)
    FigureCanvasAgg(figure)
    panels = figure.subplot_mosaic(layout)
    for plot, letter in zip(plots, sorted(panels), strict=True):
        plot(ax=panels[letter])
    # Matplotlib's own trimming draws everything twice. So draw once with room to spare, and crop.
    ConstrainedLayoutEngine().execute(figure)
    raw, buffer = io.BytesIO(), io.BytesIO()
    size = np.round(figure.get_size_inches() * _DPI).astype(int) + 2 * _DPI
    box = Bbox.from_bounds(-1, -1, *(size + 0.5) / _DPI)
    figure.savefig(raw, format="rgba", dpi=_DPI, bbox_inches=box, transparent=False)
    pixels = np.frombuffer(raw.getbuffer(), np.uint32).reshape(size[::-1])
    rows, columns = (np.flatnonzero((pixels != pixels[0, 0]).any(axis=k)) for k in (1, 0))
    kept = pixels[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    kept = np.pad(kept, _DPI // 10, constant_values=pixels[0, 0])
    imsave(buffer, kept[..., None].view(np.uint8), format="png", origin="upper")
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)

"""What the 3D views draw, kept small enough to stay quick."""

import base64
from collections.abc import Container
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import to_hex

from ..._results.drilling import NO_HOLES, named_ends
from ..._results.posterior import Posterior
from ..._results.result import Result
from ..surfaces import Surface, body_surfaces, cell_surface, level_surface
from .axes import BODY, INSIDE, OUTSIDE, metres
from .chances import CHANCE
from .region import Region, cell_size

MOST_TRIANGLES = 150_000
MOST_HOLE_CELLS = 3000
FEWEST_TO_SIMPLIFY = 100
GROUND_LINES = 13
SHELLS = 80, 50, 20  # chances, per cent
BODY_COLOURS = (BODY, "#c1443c", "#e0b030", "#9467bd", "#d87fb0", "#4fb0c6", "#8c9a3a", "#a5715a")


def body_colour(body: int) -> str:
    """Return the colour of a body in 3D."""
    return BODY_COLOURS[(body - 1) % len(BODY_COLOURS)]


def simplify(
    surfaces: dict[int, Surface], size: float, budget: int, exact: Container[int] = ()
) -> dict[int, Surface]:
    """Merge vertices on ever coarser grids, from `size` metres, until the triangles fit `budget`.

    Small surfaces are kept as they are, so that no body disappears. So are the `exact` ones,
    because merging the two faces of a thin sheet would tear holes in it.
    """
    simple = dict(surfaces)
    large = [body for body in simple if len(simple[body].faces) > FEWEST_TO_SIMPLIFY]
    large = [body for body in large if body not in exact]
    while large and sum(len(surface.faces) for surface in simple.values()) > budget:
        size *= 1.5
        merged = {body: _merge_vertices(surfaces[body], size) for body in large}
        simple |= {body: surface for body, surface in merged.items() if len(surface.faces)}
        large = [body for body in large if len(merged[body].faces) > FEWEST_TO_SIMPLIFY]
    return simple


def ground_lines(region: Region) -> list[np.ndarray]:
    """Return a net over the ground as (n, 3) lines, with NaN elevations where there is none."""
    points = np.dstack([*np.meshgrid(*region.centres[:2], indexing="ij"), region.ground()])
    return [
        rows[index]
        for rows in (points, points.swapaxes(0, 1))
        for index in np.unique(np.linspace(0, len(rows) - 1, GROUND_LINES).round().astype(int))
    ]


def describe_scene(result: Result, truth: np.ndarray) -> dict[str, Any]:
    """Return the JSON that ``viewer.js`` draws.

    Coordinates are measured from the middle of the box, in units of its diagonal, so that
    single precision loses nothing that shows.
    """
    region, size = Region(result), cell_size(result.mesh)
    place, pack, sides = partial(_place, region), partial(_pack, region), np.ptp(region.bounds, 0)

    def thin(points: np.ndarray) -> np.ndarray:
        return points[:: len(points) // MOST_HOLE_CELLS + 1]

    bodies = simplify(body_surfaces(result), size, MOST_TRIANGLES, result.shapes)
    true = {0: cell_surface(result.mesh, truth)} if truth.any() else {}
    return {
        "half": (sides / np.linalg.norm(sides) / 2).tolist(),
        "limits": [[metres(value, size) for value in pair] for pair in region.bounds.T],
        "bodies": [
            {
                "label": f"Body {row.body}: top {metres(row.top, size)} m, "
                f"bottom {metres(row.bottom, size)} m"
                + (" (not fixed by the data)" if getattr(row, "open_below", False) else ""),
                "colour": body_colour(row.body),
                **pack(bodies[row.body]),
            }
            for row in result.bodies.itertuples()
        ],
        "truth": [pack(surface) for surface in simplify(true, size, MOST_TRIANGLES // 3).values()],
        "ground": [place(line) for line in ground_lines(region)],
        "holes": [
            {"colour": colour, "points": place(thin(region.points(cells)))}
            for colour, cells in ((OUTSIDE, result.outside), (INSIDE, result.inside))
        ],
        "shells": [],
        "planned": [],
    }


def describe_shells(posterior: Posterior, holes: pd.DataFrame | None) -> dict[str, Any]:
    """Return what a posterior adds to the scene: shells of chance, inner first, and holes."""
    mesh, region = posterior.result.mesh, Region(posterior.result)
    found = {
        level: level_surface(mesh, posterior.probability, level / 100)
        for level in SHELLS
        if posterior.probability.max() > level / 100
    }
    planned = named_ends(NO_HOLES if holes is None else holes)
    return {
        "shells": [
            {"level": level, "colour": to_hex(CHANCE(0.15 + level / 100)), **_pack(region, surface)}
            for level, surface in simplify(found, cell_size(mesh), MOST_TRIANGLES).items()
        ],
        "planned": [
            {"label": name, "points": _place(region, np.array(ends))} for name, ends in planned
        ],
    }


def _place(region: Region, points: np.ndarray) -> str:
    diagonal = np.linalg.norm(region.bounds[1] - region.bounds[0])
    return _encode((points - region.bounds.mean(axis=0)) / diagonal, "<f4")


def _pack(region: Region, surface: Surface) -> dict[str, str]:
    return {"vertices": _place(region, surface.vertices), "faces": _encode(surface.faces, "<u4")}


def _merge_vertices(surface: Surface, size: float) -> Surface:
    """Replace the vertices in each cube of `size` metres by their mean."""
    cubes = ((surface.vertices - surface.vertices.min(axis=0)) // size).astype(int)
    keys = np.ravel_multi_index(tuple(cubes.T), tuple(cubes.max(axis=0) + 1))
    _, group, counts = np.unique(keys, return_inverse=True, return_counts=True)
    vertices = np.column_stack([np.bincount(group, along) / counts for along in surface.vertices.T])
    faces = group[surface.faces]
    return Surface(vertices, faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)])


def _encode(values: np.ndarray, dtype: str) -> str:
    return base64.b64encode(values.astype(dtype).tobytes()).decode()

"""The table of bodies."""

import numpy as np
import pandas as pd

from ..._fitting.misfit import Misfit
from ..._fitting.patches import SHAPELESS
from ..._fitting.shapes.adoption import cells_hold
from ..._fitting.shapes.bottoms import open_below
from ..._fitting.shapes.limits import Limits
from ..._numerics.levelset.bodies import Body
from ..._numerics.levelset.grid import Grid
from ..._numerics.shapes.base import Geometry
from ..._numerics.shapes.block import Block
from ..._numerics.shapes.layer import Layer

_COLUMNS = [
    *("volume", "susceptibility_volume", "easting", "northing", "elevation", "top", "bottom"),
    *("extent_east", "extent_north", "extent_vertical", "strike", "dip", "thickness"),
]
_FLAT = 0.6  # a body has a plane if its shortest axis is under this share of the next


def _bounds(grid: Grid, phi: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and highest coordinates that the surface around `cells` reaches."""
    cells = cells[phi[cells] > 0]
    walls = grid.neighbours[cells] < 0
    reach = np.minimum(phi[cells, None], np.repeat(grid.spacing, 2) * np.where(walls, 0.5, 1))
    centres = grid.centres(cells)
    return (centres - reach[:, 0::2]).min(axis=0), (centres + reach[:, 1::2]).max(axis=0)


def _holding(
    low: np.ndarray, high: np.ndarray, volume: float, ground: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return a box with its shortest sides lengthened until it has this volume, but not into air.

    Much of a small body lies in cells that are under half full, beyond its level set's zero.
    """
    sides = np.sort(high - low)
    least = min((volume / sides[k:].prod()) ** (1 / k) for k in (1, 2, 3))
    more = np.maximum(least - (high - low), 0) / 2
    shift = [0, 0, max(high[2] + more[2] - max(ground, high[2]), 0)]
    return low - more - shift, high + more - shift


def tabulate(misfit: Misfit, bodies: list[Body]) -> pd.DataFrame:
    """Return the table of `Result.bodies`."""
    grid, phi, rows = misfit.grid, misfit.state.level_set, []
    box = np.array([edge[[0, -1]] for edge in grid.edges]).T
    limits, depths = Limits(grid, misfit.state), []
    records = [misfit.state.bodies[body.label] for body in bodies]
    values = [record.susceptibility or misfit.map.susceptibility for record in records]
    for body, record, susceptibility in zip(bodies, records, values, strict=True):
        centre, covariance = body.moments(grid)
        volume, geometry = body.volume * grid.size**3, record.shape and record.shape.geometry
        if geometry is None:
            low, high = _bounds(grid, phi, body.cells)
        else:
            vertices = geometry.surface(box, grid.size)[0]
            low, high = vertices.min(axis=0), vertices.max(axis=0)
        is_ball = isinstance(geometry, Block) and record.shape.name == "sphere"
        if is_ball and not cells_hold(record.shape, body, misfit):
            centre, volume = geometry.centre, geometry.volume
        ground = float(limits.ground(centre[None])[0])
        rounded = is_ball or (geometry is None and body.volume < SHAPELESS)
        low, high = _holding(low, high, volume * (6 / np.pi if rounded else 1), ground)
        depths.append(ground - centre[2])
        plane = _plane(geometry, covariance, volume, misfit.places)
        rows.append(
            [volume, susceptibility * volume, *centre, high[2], low[2], *high - low, *plane]
        )
    table = pd.DataFrame(np.reshape(rows, (-1, len(_COLUMNS))), columns=_COLUMNS)
    table.insert(0, "body", np.arange(1, len(bodies) + 1))
    table["shape"] = ["free" if record.shape is None else record.shape.name for record in records]
    table["open_below"] = open_below(misfit, bodies)
    table["significance"] = np.array([record.significance for record in records], float)
    table["rock"] = [record.rock for record in records]
    table["susceptibility"] = np.array(values, float)
    forward = misfit.datasets[0].forward
    shared = forward.direction or forward.layout.field[1:]
    directions = np.reshape([record.magnetization or shared for record in records], (-1, 2))
    table["inclination"], table["declination"] = directions.T
    table["direction_error"] = np.array([record.direction_error for record in records], float)
    table["depth"] = np.array(depths, float)
    return table


def _plane(
    geometry: Geometry | None, covariance: np.ndarray, volume: float, stations: np.ndarray
) -> tuple[float, float, float]:
    """Return a body's strike and dip, NaN if it has no plane, and its thickness.

    Those of a sheet are means over the part that the data see best. The thickness of any other
    body is the shortest side of a box with its volume and proportions.
    """
    if isinstance(geometry, Layer):
        normal, thickness = geometry.mean_plane(stations)
        flat = thickness < _FLAT * geometry.size[:2].min()
    else:
        variances, axes = np.linalg.eigh(
            covariance if geometry is None else geometry.matrix @ geometry.matrix.T
        )
        sides = np.sqrt(variances) * np.cbrt(volume / np.sqrt(variances.prod()))
        normal, thickness, flat = axes[:, 0], sides[0], sides[0] < _FLAT * sides[1]
    if not flat:
        return np.nan, np.nan, thickness
    east, north, up = normal if normal[2] >= 0 else -normal
    strike = (np.degrees(np.arctan2(east, north)) - 90) % 360  # by the right-hand rule
    return strike, np.degrees(np.arccos(min(up, 1))), thickness

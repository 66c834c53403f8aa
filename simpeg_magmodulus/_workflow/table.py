"""The table of bodies."""

import numpy as np
import pandas as pd

from .._fitting.misfit import Misfit
from .._numerics.levelset.bodies import Body
from .._numerics.levelset.grid import Grid

_COLUMNS = [
    *("volume", "susceptibility_volume", "easting", "northing", "elevation", "top", "bottom"),
    *("extent_east", "extent_north", "extent_vertical", "strike", "dip"),
]


def bounds(grid: Grid, phi: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and highest coordinates that the surface around `cells` reaches."""
    cells = cells[phi[cells] > 0]
    walls = grid.neighbours[cells] < 0
    reach = np.minimum(phi[cells, None], np.repeat(grid.spacing, 2) * np.where(walls, 0.5, 1))
    centres = grid.centres(cells)
    return (centres - reach[:, 0::2]).min(axis=0), (centres + reach[:, 1::2]).max(axis=0)


def tabulate(misfit: Misfit, bodies: list[Body]) -> pd.DataFrame:
    """Return the table of `Result.bodies`."""
    grid, phi, rows = misfit.grid, misfit.state.level_set, []
    records = [misfit.state.bodies[body.label] for body in bodies]
    values = [record.susceptibility or misfit.map.susceptibility for record in records]
    for body, susceptibility in zip(bodies, values, strict=True):
        centre, covariance = body.moments(grid)
        low, high = bounds(grid, phi, body.cells)
        volume = body.volume * grid.size**3
        attitude = _attitude(np.linalg.eigh(covariance)[1][:, 0])
        rows.append(
            [volume, susceptibility * volume, *centre, high[2], low[2], *high - low, *attitude]
        )
    table = pd.DataFrame(np.reshape(rows, (-1, len(_COLUMNS))), columns=_COLUMNS)
    table.insert(0, "body", np.arange(1, len(bodies) + 1))
    table["shape"] = ["free" if record.shape is None else record.shape.name for record in records]
    table["significance"] = np.array([record.significance for record in records], float)
    table["rock"] = [record.rock for record in records]
    table["susceptibility"] = np.array(values, float)
    forward = misfit.datasets[0].forward
    shared = forward.direction or forward.layout.field[1:]
    directions = np.reshape([record.magnetization or shared for record in records], (-1, 2))
    table["inclination"], table["declination"] = directions.T
    return table


def _attitude(normal: np.ndarray) -> tuple[float, float]:
    """Return the strike and dip of a plane, by the right-hand rule."""
    east, north, up = normal if normal[2] >= 0 else -normal
    return (np.degrees(np.arctan2(east, north)) - 90) % 360, np.degrees(np.arccos(min(up, 1)))

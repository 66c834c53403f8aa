"""A mesh, and its cells below ground, from the survey."""

import numpy as np
from discretize import TensorMesh
from scipy import ndimage

from .._numerics.arrays import block_means
from .coverage import extent, line_spacing, surface

_LAYERS = 32
_MARGIN = 4  # cells beyond the outermost stations


def design_mesh(
    stations: np.ndarray, anomaly: np.ndarray, topography: np.ndarray | None
) -> tuple[TensorMesh, np.ndarray, list[str]]:
    """Return a mesh of cubes, the (x, y) elevation of the ground, and what was assumed.

    Cells are an eighth of the main anomaly's half-width, but no finer than a fifth of the line
    spacing and, if that allows, no coarser than 1/40 of the survey. Their number grows as the
    root of the number of stations.
    """
    side, spacing = extent(stations), line_spacing(stations)
    strength = np.abs(block_means(stations * [1, 1, 0], anomaly, np.ones(len(anomaly)), spacing)[1])
    half_width = side * np.sqrt(np.mean(strength > strength.max() / 2) / np.pi)
    budget = max(200_000, 3800 * np.sqrt(len(stations)))
    size = max(min(half_width / 8, side / 40), spacing / 5, side * np.sqrt(_LAYERS / budget))

    low, span = stations.min(axis=0), np.ptp(stations, axis=0)
    n_layers = int(np.clip(0.65 * side / size + 0.501, 12, _LAYERS))
    margins = np.maximum(_MARGIN, (n_layers - span[:2] / size) / 2)
    counts = np.ceil(span[:2] / size + 2 * margins - 1e-6).astype(int)
    corner = low[:2] + (span[:2] - counts * size) / 2
    x, y = (corner[axis] + size * (np.arange(n) + 0.5) for axis, n in enumerate(counts))
    notes = []
    if topography is None:
        ground = surface(stations, x, y, max(spacing, size)) - size
        notes.append(
            f"No topography was given, so the ground is assumed to lie one cell ({size:.3g} m) "
            "below the stations. Bodies may then reach into what is really air, or be cut off."
        )
    else:
        ground = surface(topography, x, y, size / 2)
    usual = np.median(ground)
    above, below = (
        int(np.ceil(gap / size - 0.5)) for gap in (ground.max() - usual, usual - ground.min())
    )
    below = max(n_layers, below + n_layers // 2)
    mesh = TensorMesh(
        [[(size, n)] for n in (*counts, above + below)], (*corner, usual - below * size)
    )
    shape = " × ".join(map(str, mesh.shape_cells))
    notes.append(f"The mesh was designed from the survey: {shape} cubes of {size:.4g} m.")
    return mesh, ground, notes


def below_ground(mesh: TensorMesh, ground: np.ndarray, stations: np.ndarray) -> np.ndarray:
    """Return the cells whose centres are below `ground` and that are wholly below the stations.

    Stations that are more than a cell underground are refused.
    """
    edges = mesh.nodes_x, mesh.nodes_y
    over = np.all(
        [(e[0] <= at) & (at <= e[-1]) for e, at in zip(edges, stations.T, strict=False)], axis=0
    )
    columns = tuple(
        np.searchsorted(e[1:-1], at) for e, at in zip(edges, stations[over].T, strict=False)
    )
    depth = ndimage.minimum_filter(ground, 3)[columns] - stations[over, 2]
    if np.any(buried := depth > mesh.h[2].min()):
        raise ValueError(
            f"{buried.sum()} stations are below the topography, by up to {depth.max():.4g} m. "
            "Both must be elevations on one datum, not heights above ground or depths."
        )
    lowest = np.full(ground.shape, np.inf)
    np.minimum.at(lowest, columns, stations[over, 2])
    # A station just above a cell's edge sees the staircase of cells, not the ground.
    ceiling = ndimage.minimum_filter(lowest, 3)[:, :, None] + 1e-6 * mesh.h[2].min()
    active = (mesh.cell_centers_z < ground[:, :, None]) & (mesh.nodes_z[1:] <= ceiling)
    if not active.any():
        raise ValueError("The whole mesh lies above the topography. Check their elevations.")
    return active.ravel("F")

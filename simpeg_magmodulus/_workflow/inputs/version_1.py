"""What a checkpoint of format 1 leaves out, and so must be worked out again to resume it.

Such a checkpoint holds no mesh, only a digest of it and of the other inputs. This file keeps the
rules that made them. It must never follow a change in today's rules.
"""

from typing import Any

import numpy as np
from discretize import TensorMesh
from scipy import ndimage
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree, QhullError

from ..._basics.archive import fingerprint
from ..._fitting.layout import Layout, plane_columns
from ..._numerics.arrays import block_means, orthonormal
from ..._parts.meshes import check_active, make_grid

#: The arguments of `invert` that make it work as it did then.
OPTIONS: dict[str, Any] = {"total_field": "projected", "background": "plane"}
_LAYERS, _MARGIN = 32, 4


def cells(
    layout: Layout,
    observed: np.ndarray,
    mesh: TensorMesh | None,
    active_cells: Any,
    topography: np.ndarray | None,
) -> tuple[TensorMesh, np.ndarray, list[str]]:
    """Return the mesh, the cells that bodies may occupy, and what was assumed."""
    stations, ground, notes = layout.stations, None, list[str]()
    if mesh is None:
        anomaly = _anomaly(layout, observed)
        mesh, ground, notes = _design_mesh(layout.spread(stations), anomaly, topography)
    elif topography is not None:
        ground = _surface(topography, mesh.cell_centers_x, mesh.cell_centers_y, mesh.h[0].min() / 2)
    active = check_active(mesh, active_cells)
    if ground is not None:
        active &= _below_ground(mesh, ground, stations)
    active[active] = make_grid(mesh, active).in_core
    return mesh, active, notes


def digests(
    layout: Layout,
    observed: np.ndarray,
    deviations: np.ndarray | None,
    cells: tuple[Any, ...],
    options: dict[str, Any],
    job: tuple[Any, ...],
) -> list[str]:
    """Return the digest of a run's inputs, for each engine that ``"auto"`` may have chosen.

    `cells` are the mesh's widths and origin, and the masks of active, inside and outside cells.
    """
    if deviations is None:
        anomaly = _anomaly(layout, observed)
        share, floor = (
            (0.04, 0.005 * observed.max()) if layout.is_modulus else (0.02, 0.05 * anomaly.std())
        )
        deviations = share * np.abs(anomaly) + floor
    data = layout.stations, layout.codes, layout.field, observed, deviations
    estimate = isinstance(direction := options["magnetization"], str)
    model = None if estimate else direction, estimate, options["fit"]
    engines = ("direct", "svd", "fft") if options["engine"] == "auto" else (options["engine"],)
    return [fingerprint(*data, *cells, *model, name, options["simplify"], *job) for name in engines]


def _anomaly(layout: Layout, observed: np.ndarray) -> np.ndarray:
    if layout.is_modulus:
        return observed
    plane = orthonormal(plane_columns(layout))
    return observed - plane @ (observed @ plane)


def _extent(stations: np.ndarray) -> float:
    sides = np.ptp(stations[:, :2], axis=0)
    return float(max(np.sqrt(sides.prod()), sides.max() / 4))


def _design_mesh(
    stations: np.ndarray, anomaly: np.ndarray, topography: np.ndarray | None
) -> tuple[TensorMesh, np.ndarray, list[str]]:
    """Return the designed mesh, the (x, y) elevation of the ground, and what was assumed."""
    side, spacing = _extent(stations), _line_spacing(stations)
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
        ground = _surface(stations, x, y, max(spacing, size)) - size
        notes.append(
            f"No topography was given, so the ground is assumed to lie one cell ({size:.3g} m) "
            "below the stations. Bodies may then reach into what is really air, or be cut off."
        )
    else:
        ground = _surface(topography, x, y, size / 2)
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


def _line_spacing(stations: np.ndarray) -> float:
    """Return the distance between lines, or the width of the usual gap between stations."""
    xy, rng = stations[:, :2], np.random.default_rng(0)
    tree, least = KDTree(xy), _extent(stations) / len(xy) ** 0.5
    spacing = 4 * least
    for _ in range(3):  # probe around the stations, so that unsurveyed corners do not count
        probes = xy[rng.integers(len(xy), size=3000)] + rng.uniform(-spacing, spacing, (3000, 2))
        within = np.all((probes >= xy.min(axis=0)) & (probes <= xy.max(axis=0)), axis=1)
        distances = tree.query(probes[within])[0] if within.sum() > 30 else [0]
        spacing = min(max(least, 4 * np.median(distances)), _extent(stations) / 4)
    return float(spacing)


def _surface(points: np.ndarray, x: np.ndarray, y: np.ndarray, size: float) -> np.ndarray:
    """Return the (x, y) grid of the elevation of scattered points, smoothed over `size`."""
    flat = np.column_stack([points[:, :2] - points[0, :2], np.zeros(len(points))]) / size
    known, heights, _ = block_means(flat, points[:, 2], np.ones(len(points)), 1.0)
    wanted = (np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1) - points[0, :2]) / size
    nearest = heights[KDTree(known[:, :2]).query(wanted)[1]]
    try:
        linear = LinearNDInterpolator(known[:, :2], heights)(wanted)
    except QhullError:  # too few points, or all on one line
        return nearest
    return np.where(np.isnan(linear), nearest, linear)


def _below_ground(mesh: TensorMesh, ground: np.ndarray, stations: np.ndarray) -> np.ndarray:
    (x, y), (east, north, _) = (mesh.nodes_x, mesh.nodes_y), stations.T
    over = (x[0] <= east) & (east <= x[-1]) & (y[0] <= north) & (north <= y[-1])
    columns = np.searchsorted(x[1:-1], east[over]), np.searchsorted(y[1:-1], north[over])
    lowest = np.full(ground.shape, np.inf)
    np.minimum.at(lowest, columns, stations[over, 2])
    ceiling = ndimage.minimum_filter(lowest, 3)[:, :, None] + 1e-6 * mesh.h[2].min()
    return ((mesh.cell_centers_z < ground[:, :, None]) & (mesh.nodes_z[1:] <= ceiling)).ravel("F")

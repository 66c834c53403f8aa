"""How the stations cover the map."""

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree, QhullError

from ..._basics.threads import serial_blas
from ..._numerics.arrays import block_labels, block_means


def extent(stations: np.ndarray) -> float:
    """Return the side of a square as large as the survey, or a quarter of a profile's length."""
    sides = np.ptp(stations[:, :2], axis=0)
    if len(stations) < 10 or not sides.any():
        raise ValueError(
            f"At least 10 stations at different places are needed, got {len(stations)} within "
            f"{sides.max():g} m."
        )
    return float(max(np.sqrt(sides.prod()), sides.max() / 4))


def is_profile(stations: np.ndarray) -> bool:
    """Return whether the stations lie along one line: 30 times as long as it is wide, or more."""
    across, along = np.linalg.eigvalsh(np.cov(stations[:, :2].T))
    return bool(across < 1e-3 * along)


def line_spacing(stations: np.ndarray) -> float:
    """Return the distance between lines, or the width of the usual gap between stations."""
    xy, rng = stations[:, :2], np.random.default_rng(0)
    tree, least = KDTree(xy), extent(stations) / len(xy) ** 0.5
    spacing = 4 * least
    for _ in range(3):  # probe around the stations, so that unsurveyed corners do not count
        probes = xy[rng.integers(len(xy), size=3000)] + rng.uniform(-spacing, spacing, (3000, 2))
        within = np.all((probes >= xy.min(axis=0)) & (probes <= xy.max(axis=0)), axis=1)
        distances = tree.query(probes[within])[0] if within.sum() > 30 else [0]
        spacing = min(max(least, 4 * np.median(distances)), extent(stations) / 4)
    return float(spacing)


def left_out(stations: np.ndarray, spacing: float) -> np.ndarray:
    """Return a mask of a fifth of the stations, in whole stretches of line."""
    xy, rng = stations[:, :2], np.random.default_rng(0)
    sample = xy[rng.integers(len(xy), size=1000)]
    steps = xy[KDTree(xy).query(sample, k=4)[1][:, 1:]] - sample[:, None]
    heading = np.angle(np.sum(np.exp(2j * np.angle(steps @ [1, 1j])))) / 2
    along, across = np.cos(heading), np.sin(heading)
    turned = (xy - xy.mean(axis=0)) @ [[along / 3, -across], [across / 3, along]]
    labels = block_labels(turned, spacing)
    return (rng.permutation(labels.max() + 1) % 5 == 0)[labels]


@serial_blas()
def surface(points: np.ndarray, x: np.ndarray, y: np.ndarray, size: float) -> np.ndarray:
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

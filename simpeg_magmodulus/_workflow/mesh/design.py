"""A mesh, and its cells below ground, from the survey."""

import numpy as np
from discretize import TensorMesh
from scipy import ndimage
from scipy.linalg import toeplitz

from ..stations.coverage import extent, is_profile, line_spacing, surface

# Cell sizes, times a power of ten. Two windows on one anomaly then get the very same cells.
_LADDER = np.array([1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10])
_RISE = 0.7  # an anomaly's flank is the finest scale that holds this share of its amplitude
_CELL = 0.75  # of the flank: about a quarter of the depth to a shallow source
_LEAST_ACROSS = 40  # cells across a small survey
_FINEST = 1 / 8  # of the line spacing: the data say nothing of finer detail between lines
_DEPTH = 12  # times the anomaly's width, which is about a third of its source's depth
_DEEPEST = 0.8  # of the survey's side: deeper sources look like a regional
_PROFILE = (
    0.7  # a narrow survey sees as deep as a square one whose side is this share of its length
)
_LAYERS = 32, 48  # the fewest (unless the survey is too small for them) and the most
_SHALLOWEST = 24  # layers, where there would be too many cells
_MARGIN = 6  # cells beyond the outermost stations, for a body that runs out of the survey
# The most cells are this times the root of the stations, within limits. The upper one keeps a run
# within a laptop's memory: a district that needs finer cells goes in tiles.
_CELLS_PER_ROOT, _CELLS = 5700, (330_000, 3_000_000)


def design_mesh(
    stations: np.ndarray, anomaly: np.ndarray, topography: np.ndarray | None
) -> tuple[TensorMesh, np.ndarray, list[str]]:
    """Return a mesh of cubes, the (x, y) elevation of the ground, and what was assumed.

    The cells follow the flank of the sharpest strong anomaly, and the depth follows its width.
    Neither depends on the window, unless that is very small or holds too many cells. The cells'
    size is a round number, and their sides lie on whole multiples of it.
    """
    longest, spacing = np.hypot(*np.ptp(stations[:, :2], axis=0)), line_spacing(stations)
    side = max(extent(stations), _PROFILE * longest)
    flank, width = anomaly_scales(stations, anomaly, spacing, side)
    wanted = max(min(_CELL * flank, side / _LEAST_ACROSS), _FINEST * spacing)
    sizes = np.outer(10 ** (np.floor(np.log10(wanted)) + np.arange(4)), _LADDER[:-1]).ravel()
    for size in sizes[np.argmin(np.abs(np.log(sizes / wanted))) :]:
        n_layers = round(min(np.clip(_DEPTH * width / size, *_LAYERS), _DEEPEST * side / size))
        first, counts = _columns(stations[:, :2] / size, n_layers)
        room = int(np.clip(_CELLS_PER_ROOT * np.sqrt(len(stations)), *_CELLS) / counts.prod())
        if room >= min(n_layers, _SHALLOWEST):  # give up depth before changing the cells
            n_layers = min(n_layers, room)
            break

    x, y = (size * (start + np.arange(n) + 0.5) for start, n in zip(first, counts, strict=True))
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
    if np.ptp(ground) > size / 2:  # only level ground gains from a cell face of its own
        usual = size * np.round(usual / size)
    above, below = (
        int(np.ceil(gap / size - 0.5)) for gap in (ground.max() - usual, usual - ground.min())
    )
    below = max(n_layers, below + n_layers // 2)
    mesh = TensorMesh(
        [[(size, n)] for n in (*counts, above + below)], (*size * first, usual - below * size)
    )
    shape = " × ".join(map(str, mesh.shape_cells))
    notes.append(f"The mesh was designed from the survey: {shape} cubes of {size:.4g} m.")
    if is_profile(stations):
        notes.append(
            "The mesh was sized from the length of the one profile. The bodies' extent across the "
            "line is unknown."
        )
    return mesh, ground, notes


def anomaly_scales(
    stations: np.ndarray, anomaly: np.ndarray, spacing: float, side: float
) -> tuple[float, float]:
    """Return the flank and the width of the sharpest strong anomaly, in metres.

    The map is smoothed by ever wider Gaussians, and the largest difference between one and the
    next is the amplitude at that scale. The width is the scale with the most. Amplitudes are first
    divided by the root of the scale to pick the anomaly, so that a broad regional is passed over.
    """
    pixel = 2 ** np.floor(np.log2(max(_FINEST * spacing, side / 400)))
    index = np.floor(stations[:, :2] / pixel).astype(int)
    index -= index.min(axis=0)
    counts, sums = np.zeros((2, *index.max(axis=0) + 1))
    np.add.at(counts, tuple(index.T), 1)
    np.add.at(sums, tuple(index.T), anomaly)
    octaves = np.arange(0, np.clip(np.log2(side / 3 / pixel), 1, 6.5), 0.5)
    smooth = [np.divide(*(_blurred(a, 2**k)[counts > 0] for a in (sums, counts))) for k in octaves]
    amplitudes = np.abs(np.diff(smooth, axis=0)).max(axis=1)
    sharpest = np.argmax(amplitudes / np.sqrt(2 ** octaves[:-1]))
    peak = np.argmax(amplitudes[: sharpest + 4])
    rising = np.maximum.accumulate(amplitudes[: peak + 1])
    flank = np.interp(_RISE * rising[-1], rising, octaves[: peak + 1])
    return pixel * 2**flank, pixel * 2 ** octaves[peak]


def _blurred(image: np.ndarray, width: float) -> np.ndarray:
    """Return a Gaussian blur with zeros outside. Products are far quicker than wide filters."""
    line = np.zeros(2 * max(*image.shape, int(4 * width + 1)) + 1)
    line[len(line) // 2] = 1
    line = ndimage.gaussian_filter1d(line, width, mode="constant")[len(line) // 2 :]
    return toeplitz(line[: image.shape[0]]) @ image @ toeplitz(line[: image.shape[1]])


def _columns(plan: np.ndarray, n_layers: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the first column and their count along each axis, for stations given in cells.

    The mesh is at least as wide as it is deep, also across a single profile.
    """
    margins = np.maximum(_MARGIN, (n_layers - np.ptp(plan, axis=0)) / 2)
    first, last = np.round(plan.min(axis=0) - margins), np.round(plan.max(axis=0) + margins)
    return first, (last - first).astype(int)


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

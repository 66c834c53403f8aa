"""The lattice on which the FFT engine computes the field, and interpolation from it."""

import numpy as np
from scipy.fft import next_fast_len

from .cell import f32, fast
from .geometry import Geometry, uniform_run

ORDER = 6  # points of the Lagrange stencil along each axis
# Nearer than this many spacings, a cell's field or its derivative is too rough to interpolate.
_RADIUS, _RADIUS_SLOPE = 4.5, 5.5


class Lattice:
    """Nodes over the centres of the mesh's uniform columns, on planes through the stations.

    Attributes
    ----------
    core : tuple of slice
        The uniform columns of the mesh, along x and y.
    spacing, origin : numpy.ndarray
        Their width, and the centre of the first, along x and y.
    first, size : numpy.ndarray
        The first node, counted from `origin`, and the number of nodes, along x and y.
    period : tuple of int
        The FFT's length along y and x.
    layers : numpy.ndarray
        The (n, 2) bottom and top of the mesh's layers.
    planes : numpy.ndarray
        The planes' heights.
    order : int
        The stencil's points along z.
    radius : float
        The distance from a station within which cells need a correction.
    """

    def __init__(self, geometry: Geometry) -> None:
        x, y, z = geometry.edges
        self.core = tuple(uniform_run(np.diff(edge)) for edge in (x, y))
        ends = np.array(
            [e[[run.start, run.stop]] for e, run in zip((x, y), self.core, strict=True)]
        )
        self.counts = np.array([run.stop - run.start for run in self.core])
        self.spacing = (ends[:, 1] - ends[:, 0]) / self.counts
        self.origin = ends[:, 0] + self.spacing / 2
        self.radius = self.spacing.max() * (_RADIUS if geometry.along is None else _RADIUS_SLOPE)
        self.layers = np.column_stack([z[:-1], z[1:]])

        at = (geometry.stations[:, :2] - self.origin) / self.spacing
        self.first = np.floor(at.min(axis=0)).astype(int) - (ORDER // 2 - 1)
        self.size = np.floor(at.max(axis=0)).astype(int) + ORDER // 2 + 1 - self.first
        self.period = tuple(
            next_fast_len(int(n), True) for n in (self.size + self.counts - 1)[::-1]
        )
        self.planes, self.order = self._planes(geometry)

    def _planes(self, geometry: Geometry) -> tuple[np.ndarray, int]:
        """Return as few planes as interpolate the field over the stations' heights."""
        heights, width = geometry.stations[:, 2], self.spacing.max()
        low, span = heights.min(), np.ptp(heights)
        # Cells nearer than this are corrected one by one, so only the rest must be smooth.
        distance = max(low - self.layers[geometry.indices[2].max(), 1], 4 * width)
        if span < 2e-5 * distance:
            return np.array([low + span / 2]), 1
        for order in range(2, ORDER - 1):
            if (order + 1) * (order + 2) * (span / distance / 3.3) ** order < 1e-3:
                return np.linspace(low, low + span, order), order
        # A step in tune with the layers makes many layer-to-plane distances equal.
        thickness = np.diff(self.layers[uniform_run(np.diff(geometry.edges[2]))][0])[0]
        ratio = distance / 7.5 / thickness
        step = thickness * (np.floor(ratio) if ratio >= 1 else 1 / np.ceil(1 / ratio - 1e-6))
        return low + step * np.arange(max(ORDER, np.ceil(span / step) + 1)), ORDER

    def offsets(self, layers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct (bottom, top) of `layers` seen from a plane, and an index."""
        pairs = (self.layers[layers, None] - self.planes[:, None]).reshape(-1, 2)
        _, first, inverse = np.unique(
            pairs.round(6), axis=0, return_index=True, return_inverse=True
        )
        index = np.zeros((len(self.layers), len(self.planes)), np.int64)
        index[layers] = inverse.reshape(len(layers), -1)
        return pairs[first], index

    def stencils(self, stations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each station's first node (n, 3) and Lagrange weights (n, 3, ORDER)."""
        corners = np.zeros((len(stations), 3), np.int32)
        weights = np.zeros((len(stations), 3, ORDER), f32)
        for axis in range(2):
            at = (stations[:, axis] - self.origin[axis]) / self.spacing[axis]
            corner = np.floor(at) - (ORDER // 2 - 1)
            corners[:, axis] = corner - self.first[axis]
            weights[:, axis] = _lagrange(at - corner, ORDER)
        at = np.interp(stations[:, 2], self.planes, np.arange(len(self.planes)))
        corners[:, 2] = np.clip(np.floor(at) - (ORDER // 2 - 1), 0, len(self.planes) - self.order)
        weights[:, 2, : self.order] = _lagrange(at - corners[:, 2], self.order)
        return corners, weights


def _lagrange(at: np.ndarray, order: int) -> np.ndarray:
    weights = np.ones((order, len(at)))
    for node in range(order):
        for other in set(range(order)) - {node}:
            weights[node] *= (at - other) / (node - other)
    return weights.T


@fast
def gather(
    grid: np.ndarray, corners: np.ndarray, weights: np.ndarray, rows: np.ndarray, out: np.ndarray
) -> None:
    """Interpolate a (plane, 3, y, x) grid to the stations `rows`."""
    for n, row in enumerate(rows):
        i, w = np.uint64(corners[row, 0]), weights[row]
        x = y = z = f32(0)
        for c in range(min(ORDER, len(grid))):
            k = np.uint64(corners[row, 2] + c)
            for b in range(ORDER):
                j, outer = np.uint64(corners[row, 1] + b), w[2, c] * w[1, b]
                for a in range(ORDER):
                    weight, at = outer * w[0, a], i + np.uint64(a)
                    x += weight * grid[k, 0, j, at]
                    y += weight * grid[k, 1, j, at]
                    z += weight * grid[k, 2, j, at]
        out[n, 0], out[n, 1], out[n, 2] = x, y, z


@fast
def scatter(
    grid: np.ndarray,
    corners: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    vectors: np.ndarray,
    axes: tuple[int, int],
) -> None:
    """Add the transpose of `gather` to a range of the grid's components."""
    for n, row in enumerate(rows):
        i, w = np.uint64(corners[row, 0]), weights[row]
        for axis in range(axes[0], axes[1]):
            if vectors[n, axis] == 0:
                continue
            for c in range(min(ORDER, len(grid))):
                k = np.uint64(corners[row, 2] + c)
                for b in range(ORDER):
                    j = np.uint64(corners[row, 1] + b)
                    value = vectors[n, axis] * w[2, c] * w[1, b]
                    for a in range(ORDER):
                        grid[k, np.uint64(axis), j, i + np.uint64(a)] += value * w[0, a]

"""An equivalent layer: sources that turn one measured component into the whole field vector."""

import numpy as np
from scipy import ndimage

from ..._numerics.arrays import block_means, orthonormal
from ..._numerics.sensitivity.choice import working_engine
from ..._numerics.sensitivity.engine import Engine
from ..._numerics.sensitivity.geometry import Geometry
from ..stations.coverage import extent, left_out, line_spacing, surface

_DAMPINGS = np.logspace(-4, 0.5, 19)  # as shares of the largest singular value
_UP = np.array([0.0, 0.0, 1.0])
Along = np.ndarray | None


class _Layer:
    """One vertically magnetized cell in each column, a given depth below the stations."""

    def __init__(self, stations: np.ndarray, depth: float) -> None:
        self.depth, self.size = depth, depth / 3
        low, span = stations.min(axis=0), np.ptp(stations, axis=0)
        counts = np.ceil(span[:2] / self.size - 1e-6).astype(int) + 8
        x, y = (
            low[a] + span[a] / 2 + self.size * (np.arange(n + 1) - n / 2)
            for a, n in enumerate(counts)
        )
        heights = surface(stations, (x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2, depth)
        heights = ndimage.uniform_filter(ndimage.minimum_filter(heights, 3), 3) - depth
        layers = np.rint((heights - heights.min()) / self.size).astype(int).ravel("F")
        self.edges = x, y, heights.min() + self.size * (np.arange(layers.max() + 2) - 0.5)
        self.cells = np.sort(layers * len(layers) + np.arange(len(layers)))

    def engine(self, stations: np.ndarray, sweeps: int, along: Along = None) -> Engine:
        """Return the layer's engine for these stations, or that of its derivative."""
        return working_engine(Geometry(stations, self.edges, self.cells, _UP, along=along), sweeps)


class _Fit:
    """Damped least squares for a layer and a plane, on block means of the stations."""

    def __init__(
        self,
        layer: _Layer,
        axis: np.ndarray,
        along: Along,
        table: np.ndarray,
        tests: np.ndarray,
        steps: int,
    ) -> None:
        """Take rows of x, y, z, value and weight: those to fit, and those to predict."""
        self.layer, self.axis, self.tests, self.steps = layer, axis, tests, steps
        stations, self.values, self.weights = block_means(
            table[:, :3], table[:, 3], table[:, 4], layer.depth / 4
        )
        everywhere = np.vstack([stations, tests[:, :3]])
        self.engine = layer.engine(everywhere, steps, along)
        offsets = (everywhere[:, :2] - stations[:, :2].mean(axis=0)) / layer.depth
        self.plane = np.column_stack([np.ones(len(offsets)), offsets])

    def solve(self, dampings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sources, and the error at the tests, for each damping.

        One Golub-Kahan bidiagonalization serves all dampings.
        """
        n, cells = len(self.values), np.arange(len(self.layer.cells))
        weighted_plane = self.plane[:n] * self.weights[:, None]
        plane, to_plane = orthonormal(weighted_plane), np.linalg.pinv(weighted_plane, 1e-7)

        def detrend(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            weighted = self.weights * values[:n]
            return weighted - plane @ (weighted @ plane), values[n:] - self.plane[n:] @ (
                to_plane @ weighted
            )

        u, wanted = detrend(np.r_[self.values, self.tests[:, 3]])
        steps = max(1, min(self.steps, n - 4, len(cells)))
        basis, predictions = np.zeros((steps, len(cells))), np.zeros((steps, len(wanted)))
        bidiagonal, length = np.zeros((steps + 1, steps)), np.linalg.norm(u)
        u = u / (length or 1)
        for k in range(steps):
            v = self.engine.adjoint(np.outer(self.weights * u, self.axis), cells, slice(n))
            v -= (basis[:k] @ v) @ basis[:k]
            bidiagonal[k, k] = np.linalg.norm(v)
            basis[k] = v / (bidiagonal[k, k] or 1)
            image, predictions[k] = detrend(self.engine.forward(cells, basis[k]) @ self.axis)
            u = image - bidiagonal[k, k] * u
            bidiagonal[k + 1, k] = np.linalg.norm(u)
            u /= bidiagonal[k + 1, k] or 1
        left, singular, right = np.linalg.svd(bidiagonal, full_matrices=False)
        filters = singular / (singular**2 + (dampings[:, None] * singular[0]) ** 2 + 1e-300)
        coefficients = (filters * left[0] * length) @ right
        weights = self.tests[:, 4] ** 2
        errors = (coefficients @ predictions - wanted) ** 2 @ weights / (weights.sum() or 1)
        return coefficients @ basis, np.sqrt(errors)


Trial = tuple[float, float, _Layer]  # the error on left-out lines, the damping, and the layer


def _search(table: np.ndarray, axis: np.ndarray, along: Along, steps: int) -> list[Trial]:
    """Try ever deeper layers, while they predict left-out lines better."""
    stations = table[:, :3]
    spacing = line_spacing(stations)
    out = left_out(stations, spacing)
    tests = table[out][:: 1 + out.sum() // 5000]
    trials: list[Trial] = []
    depth = max(spacing, min(extent(stations) / 25, 2 * spacing))
    while not trials or depth < extent(stations) / 3:
        layer = _Layer(stations, depth)
        errors = _Fit(layer, axis, along, table[~out], tests, steps).solve(_DAMPINGS)[1]
        trials.append((float(errors.min()), _DAMPINGS[errors.argmin()], layer))
        if len(trials) > 1 and trials[-1][0] > 0.995 * trials[-2][0]:
            break
        depth *= 1.5
    return trials


def layer_field(
    stations: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    axis: np.ndarray,
    steps: int,
    along: Along = None,
    trials: list[Trial] | None = None,
) -> tuple[np.ndarray, float, float]:
    """Return the field, given its component along `axis` plus an unknown plane.

    With `along`, the values are that component's derivative in that direction. Each fit takes
    `steps` passes over the stations.

    The layer's depth and damping are those that best predict left-out stretches of line: a layer
    that is too shallow fits the lines as well, but invents field between them. A list given as
    `trials` keeps that search, for another call with the same stations and nearly the same values.

    Returns
    -------
    field : (n, 3) numpy.ndarray
        The field without the plane.
    depth, error : float
        The layer's depth below the stations, and its error on the left-out lines.
    """
    table, trials = np.column_stack([stations, values, weights]), [] if trials is None else trials
    trials[:] = trials or _search(table, axis, along, steps)
    error, damping, layer = min(trials, key=lambda trial: trial[0])
    sources = _Fit(layer, axis, along, table, table[:0], steps).solve(np.array([damping]))[0][0]
    return (
        layer.engine(stations, sweeps=1).forward(np.arange(len(sources)), sources),
        layer.depth,
        error,
    )

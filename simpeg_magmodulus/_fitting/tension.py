"""The H1 term as the steps feel it: a tension in the bodies' surfaces."""

from typing import NamedTuple

import numpy as np

from .._numerics.levelset.equations import within
from .._numerics.levelset.front import Front


class Tension(NamedTuple):
    """β, and the regularization's weight in each cell if it has any.

    Given the bodies' `labels`, the tension rounds each body but keeps its volume. The data hold
    a body's size only loosely against a background, and a deep root's anywhere. A plain tension
    would trade it for a smaller one nearer the surface.
    """

    beta: float
    weights: np.ndarray | None = None
    labels: np.ndarray | None = None

    def at(self, cells: np.ndarray) -> np.ndarray:
        """Return β times the weight at `cells`."""
        return self.beta * (np.ones(len(cells)) if self.weights is None else self.weights[cells])

    def force(self, front: Front, band: np.ndarray, laplacian: np.ndarray) -> np.ndarray:
        """Return β ∇·(w ∇φ) on the band, given Δφ there."""
        force = self._divergence(front, band, laplacian)
        if self.labels is None:
            return force
        labels, ramp = self.labels[band], within(front.phi[band], front.grid.size / 2)
        means = np.bincount(labels, force * ramp) / np.maximum(np.bincount(labels, ramp), 1)
        return force - means[labels]

    def _divergence(self, front: Front, band: np.ndarray, laplacian: np.ndarray) -> np.ndarray:
        if self.weights is None:
            return self.beta * laplacian
        others = front.grid.neighbours[band]
        others = np.where(others >= 0, others, band[:, None])
        rises = [values[others] - values[band, None] for values in (self.weights, front.phi)]
        across = (rises[0] * rises[1]) @ np.repeat(front.grid.spacing**-2.0, 2) / 2
        return self.at(band) * laplacian + self.beta * across

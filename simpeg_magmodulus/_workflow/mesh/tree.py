"""A uniform mesh in place of a TreeMesh, on which a level set cannot move."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from discretize import TensorMesh, TreeMesh


@dataclass(frozen=True, eq=False)
class Resampling:
    """A tree and its active cells, and the uniform mesh that stands in for it."""

    tree: TreeMesh
    active: np.ndarray
    mesh: TensorMesh

    @cached_property
    def _holders(self) -> np.ndarray:
        return self.tree.get_containing_cells(self.mesh.cell_centers)

    @property
    def note(self) -> str:
        """What was done, in words."""
        shape = " × ".join(map(str, self.mesh.shape_cells))
        size = " × ".join(f"{h[0]:.4g}" for h in self.mesh.h)
        return (
            f"The TreeMesh was replaced, under the survey, by a uniform mesh of its finest cell: "
            f"{shape} cells of {size} m. The result is on that mesh, and result.on_mesh(tree) "
            "moves it back."
        )

    def mask(self, known: Any) -> Any:
        """Return a mask of the tree's cells as one of the mesh's, and anything else as it is."""
        given = np.asarray(known)
        fits = given.dtype == bool and given.shape == self.active.shape
        return given[self._holders] if fits else known

    def model(self, values: np.ndarray) -> np.ndarray:
        """Return values on the tree's cells, or on its active cells, as values on the mesh's."""
        if values.shape == (self.active.sum(),):
            return values[np.maximum(np.cumsum(self.active) - 1, 0)[self._holders]]
        return values[self._holders] if values.shape == self.active.shape else values


def uniform_mesh(tree: TreeMesh, active: np.ndarray, designed: TensorMesh) -> TensorMesh:
    """Return the tree's finest cells, as wide and as deep as a designed mesh if the tree is."""
    bounds, size = tree.cell_bounds[active].reshape(-1, 3, 2), tree.h_gridded[active].min(axis=0)
    low, high = designed.origin.copy(), designed.origin + [h.sum() for h in designed.h]
    under = bounds[np.all((bounds[:, :2, 1] > low[:2]) & (bounds[:, :2, 0] < high[:2]), axis=1)]
    if not len(under):
        raise ValueError(
            "No active cell of the TreeMesh lies under the stations. They must share one "
            "coordinate system."
        )
    low[2], high[2] = low[2] - max(high[2] - under[:, 2, 1].max(), 0), under[:, 2, 1].max()
    low, high = (
        np.maximum(low, under[..., 0].min(axis=0)),
        np.minimum(high, under[..., 1].max(axis=0)),
    )
    first, last = (np.round((at - tree.origin) / size).astype(int) for at in (low, high))
    widths = [np.full(max(n, 1), h) for n, h in zip(last - first, size, strict=True)]
    return TensorMesh(widths, tree.origin + first * size)

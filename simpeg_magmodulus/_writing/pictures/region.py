"""The part of the mesh that pictures show, and where to cut it."""

import numpy as np
from discretize import TensorMesh

from ..._results.posterior import Posterior
from ..._results.result import Ensemble, Result
from ..surfaces import on_grid


def reference_of(result: Result | Ensemble | Posterior) -> Result:
    """Return the result itself, the ensemble's reference member, or the posterior's result."""
    if isinstance(result, Posterior):
        return result.result
    return result.reference if isinstance(result, Ensemble) else result


def true_cells(mesh: TensorMesh, true_model: np.ndarray | None) -> np.ndarray:
    """Return the cells inside the true bodies: none if there is no true model."""
    if true_model is None:
        return np.zeros(mesh.n_cells, bool)
    if np.shape(true_model) != (mesh.n_cells,):
        raise ValueError(
            f"true_model has shape {np.shape(true_model)}; it needs one value for each of the "
            f"mesh's {mesh.n_cells} cells."
        )
    return np.asarray(true_model) > 0


def cell_size(mesh: TensorMesh) -> float:
    """Return the shortest side of any cell, in metres."""
    return float(min(widths.min() for widths in mesh.h))


class Region:
    """The box around the cells that bodies could occupy, which leaves out padding.

    Attributes
    ----------
    nodes, centres : list of numpy.ndarray
        Coordinates along each axis, in metres.
    bounds : (2, 3) numpy.ndarray
        The lowest and the highest corner.
    rock : numpy.ndarray of bool
        The box's cells that are below ground.
    """

    def __init__(self, result: Result) -> None:
        self._result = result
        mesh = result.mesh
        rock = on_grid(mesh, result.active_cells | result.inside | result.outside)
        used = [np.flatnonzero(rock.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
        self._box = tuple(slice(index[0], index[-1] + 1) for index in used)
        self.nodes = [
            nodes[part.start : part.stop + 1]
            for nodes, part in zip(
                (mesh.nodes_x, mesh.nodes_y, mesh.nodes_z), self._box, strict=True
            )
        ]
        self.centres = [(nodes[1:] + nodes[:-1]) / 2 for nodes in self.nodes]
        self.bounds = np.array([nodes[[0, -1]] for nodes in self.nodes]).T
        self.rock = rock[self._box]

    def crop(self, values: np.ndarray) -> np.ndarray:
        """Return the box's share of one value a cell, indexed by east, north and up."""
        return on_grid(self._result.mesh, values)[self._box]

    def ground(self) -> np.ndarray:
        """Return the elevation of the top of each column of rock, or NaN where there is none."""
        top = self.nodes[2][self.rock.shape[2] - self.rock[:, :, ::-1].argmax(axis=2)]
        return np.where(self.rock.any(axis=2), top, np.nan)

    def points(self, cells: np.ndarray) -> np.ndarray:
        """Return the (n, 3) centres of the chosen cells."""
        index = np.nonzero(self.crop(cells))
        return np.column_stack([self.centres[axis][index[axis]] for axis in range(3)])

    def middle_of(self, body: int) -> np.ndarray:
        """Return the body's cell nearest its centroid, or the box's middle without that body."""
        points = self.points(self._result.body_labels == body)
        if not len(points):
            return self.bounds.mean(axis=0)
        return points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]

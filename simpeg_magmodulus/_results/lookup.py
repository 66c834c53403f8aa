"""Which body a point is in."""

from typing import Protocol

import numpy as np
from discretize import TensorMesh
from scipy import ndimage

from .._numerics.shapes.base import Geometry


class Bodies(Protocol):
    """The parts of a result that say where its bodies are."""

    mesh: TensorMesh
    level_set: np.ndarray
    active_cells: np.ndarray
    body_labels: np.ndarray
    shapes: dict[int, Geometry]


def core_box(result: Bodies) -> np.ndarray:
    """Return the lowest and the highest corner of the cells that bodies could occupy."""
    mesh = result.mesh
    active = result.active_cells.reshape(mesh.shape_cells, order="F")
    used = [np.flatnonzero(active.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    nodes = mesh.nodes_x, mesh.nodes_y, mesh.nodes_z
    return np.array([e[[at[0], at[-1] + 1]] for e, at in zip(nodes, used, strict=True)]).T


def numbers_at(result: Bodies, points: np.ndarray) -> np.ndarray:
    """Return the number of the body at each of (n, 3) points, or 0."""
    low, high = core_box(result)
    within = np.flatnonzero(np.all((points >= low) & (points <= high), axis=1))
    numbers = np.zeros(len(points), int)
    numbers[within] = _free_forms_at(result, points[within])
    for number, shape in sorted(result.shapes.items(), reverse=True):
        numbers[within[shape.contains(points[within])]] = number
    return numbers


def _free_forms_at(result: Bodies, points: np.ndarray) -> np.ndarray:
    """Return the body of the nearest labelled cell, where the level set interpolates above zero."""
    mesh = result.mesh
    labels, phi, active = (
        np.reshape(values, mesh.shape_cells, order="F")
        for values in (result.body_labels, result.level_set, result.active_cells)
    )
    nodes = mesh.nodes_x, mesh.nodes_y, mesh.nodes_z
    at = np.array(
        [np.interp(x, e, np.arange(len(e)) - 0.5) for x, e in zip(points.T, nodes, strict=True)]
    )
    at = np.clip(at, 0, np.array(labels.shape)[:, None] - 1)
    inside = active[tuple(np.round(at).astype(int))]
    # The level set says nothing about distance in air: a body that crops out ends at the ground.
    inside &= ndimage.map_coordinates(np.where(active, phi, 0), at, order=1) > 0
    at, found = at[:, inside], np.zeros(inside.sum(), int)
    nearest = np.full(len(found), np.inf)
    for corner in np.ndindex(2, 2, 2):
        index = np.where(np.array(corner)[:, None], np.ceil(at), np.floor(at)).astype(int)
        label, distance = labels[tuple(index)], np.linalg.norm(index - at, axis=0)
        better = (label > 0) & (distance < nearest) & ~np.isin(label, list(result.shapes))
        found[better], nearest[better] = label[better], distance[better]
    numbers = np.zeros(len(points), int)
    numbers[inside] = found
    return numbers

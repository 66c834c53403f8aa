"""Closed triangle surfaces around bodies, and the Wavefront OBJ file that holds them."""

from typing import NamedTuple

import numpy as np
from discretize import TensorMesh
from scipy import ndimage, optimize
from skimage.measure import marching_cubes

from .._basics.archive import PathLike, atomic
from .._numerics.shapes.block import enclosed
from .._results.lookup import core_box
from .._results.result import Result

# How far a surface may leave the zero level to enclose its tabled volume, in cells.
LARGEST_OFFSET = 0.25

Box = tuple[slice, ...]


class Surface(NamedTuple):
    """Vertices in metres, and triangles that run anticlockwise seen from outside."""

    vertices: np.ndarray
    faces: np.ndarray

    @property
    def volume(self) -> float:
        """The enclosed volume in m³."""
        return enclosed(self.vertices, self.faces)

    def cut(self, axis: int, position: float) -> list[np.ndarray]:
        """Return the (n, 3) closed loops in which a plane across `axis` cuts the surface."""
        height = self.vertices[:, axis] - position
        above, leads_to = height > 0, {}
        for face in self.faces[np.ptp(above[self.faces].astype(int), axis=1) > 0].tolist():
            edges = list(zip(face, face[1:] + face[:1], strict=True))
            rising = next((a, b) for a, b in edges if above[b] > above[a])
            leads_to[rising] = next((b, a) for a, b in edges if above[a] > above[b])
        loops = []
        while leads_to:
            chain = [next(iter(leads_to))]
            while chain[-1] in leads_to:
                chain.append(leads_to.pop(chain[-1]))
            low, high = np.transpose(chain)
            share = (height[low] / (height[low] - height[high]))[:, None]
            loops.append((1 - share) * self.vertices[low] + share * self.vertices[high])
        return loops


def on_grid(mesh: TensorMesh, values: np.ndarray) -> np.ndarray:
    """Return one value a cell as an array indexed by east, north and up."""
    return np.reshape(values, mesh.shape_cells, order="F")


def body_surfaces(result: Result) -> dict[int, Surface]:
    """Return each body's closed surface, by body number."""
    labels, core = on_grid(result.mesh, result.body_labels), core_box(result)
    boxes, surfaces = ndimage.find_objects(labels) if labels.any() else [], {}
    size = min(widths.min() for widths in result.mesh.h)
    for body, volume in zip(result.bodies["body"].tolist(), result.bodies["volume"], strict=True):
        if body in result.shapes:
            surfaces[body] = Surface(*result.shapes[body].surface(core, size))
        else:
            box = boxes[body - 1]
            surfaces[body] = _body_surface(result, labels[box] == body, box, volume)
    return surfaces


def cell_surface(mesh: TensorMesh, cells: np.ndarray) -> Surface:
    """Return the surface through the outer faces of the chosen cells, of which there are some."""
    inner, outer, faces = _triangulate(on_grid(mesh, cells))
    return Surface(_to_metres(mesh, (inner + outer) / 2), faces)


def level_surface(mesh: TensorMesh, values: np.ndarray, level: float) -> Surface:
    """Return the closed surface around the cells whose values, never negative, exceed `level`."""
    inner, outer, faces = _triangulate(on_grid(mesh, values) > level)
    high, low = (np.pad(on_grid(mesh, values), 1)[tuple(at.T + 1)] for at in (inner, outer))
    share = ((high - level) / (high - low))[:, None]
    return Surface(_to_metres(mesh, inner + share * (outer - inner)), faces)


def write_obj(path: PathLike, surfaces: dict[int, Surface]) -> None:
    """Write one object a body, with every digit of its coordinates."""
    with atomic(path) as temporary, temporary.open("w", encoding="ascii") as file:
        file.write("# Magnetic bodies: easting, northing and elevation in metres\n")
        first = 1
        for body, (vertices, faces) in surfaces.items():
            file.write(f"o body_{body}\n")
            file.writelines(f"v {x!r} {y!r} {z!r}\n" for x, y, z in vertices.tolist())
            file.writelines(f"f {a} {b} {c}\n" for a, b, c in (faces + first).tolist())
            first += len(vertices)


def _body_surface(result: Result, cells: np.ndarray, box: Box, volume: float) -> Surface:
    """Return the zero level around one body, closed along the ground and the mesh's sides.

    Flat triangles cut inside a curved surface: a ball five cells across would lose a tenth of
    its volume. So the level is offset by the small distance that restores `volume`.
    """
    mesh = result.mesh
    corner = np.array([part.start for part in box])
    inner, outer, faces = _triangulate(cells)
    inner, outer = inner + corner, outer + corner
    beside = np.clip(outer, 0, np.array(mesh.shape_cells) - 1)
    level_set = on_grid(mesh, result.level_set)
    depth = level_set[tuple(inner.T)]
    size = np.array([widths[index] for widths, index in zip(mesh.h, inner[0], strict=True)])
    # The level set says nothing about distance beyond a wall, and a body stops there.
    wall = (beside != outer).any(axis=1) | ~on_grid(mesh, result.active_cells)[tuple(beside.T)]
    drop = np.where(wall, size.min(), depth - level_set[tuple(beside.T)])
    farthest = np.where(wall, 0.5, 0.99)

    def surface(offset: float) -> Surface:
        share = np.clip((depth + offset) / drop, 0.01, farthest)
        return Surface(_to_metres(mesh, inner + share[:, None] * (outer - inner)), faces)

    def excess(offset: float) -> float:
        return surface(offset).volume - volume

    limit = LARGEST_OFFSET * size.mean()
    if excess(limit) <= 0:
        return surface(limit)
    if excess(-limit) >= 0:
        return surface(-limit)
    return surface(optimize.brentq(excess, -limit, limit, xtol=limit / 100))


def _triangulate(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the cell inside and the cell outside each vertex, and the triangles.

    The classic marching-cubes table puts every vertex between two cell centres and, given only
    inside and outside, resolves each ambiguous face the same way from both sides.
    """
    padded = np.pad(cells, 1)
    middle, faces, _, _ = marching_cubes(
        padded.astype(np.float32), 0.5, method="lorensen", gradient_direction="ascent"
    )
    low, high = np.floor(middle).astype(int), np.ceil(middle).astype(int)
    low_inside = padded[tuple(low.T)][:, None]
    return np.where(low_inside, low, high) - 1, np.where(low_inside, high, low) - 1, faces


def _to_metres(mesh: TensorMesh, index: np.ndarray) -> np.ndarray:
    """Turn fractional cell indices, whole at the centres, into coordinates."""
    nodes = (mesh.nodes_x, mesh.nodes_y, mesh.nodes_z)
    return np.column_stack(
        [np.interp(index[:, k], np.arange(len(nodes[k])) - 0.5, nodes[k]) for k in range(3)]
    )

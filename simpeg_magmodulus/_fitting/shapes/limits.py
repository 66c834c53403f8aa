"""What a shape must honour besides the data: the ground and the drill holes."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.spatial import KDTree

from ..._numerics.arrays import block_labels
from ..._numerics.levelset.bodies import Body
from ..._numerics.levelset.grid import Grid
from ..._numerics.shapes.base import Shape
from ..state import LevelSetState

# In cells: a drilled point should be this far on its side of a surface, give or take the slack.
_MARGIN, _SLACK = 0.03, 0.01
_GROUND_SLACK = 0.1  # the cells know the ground no better
_IN_ROCK, _SHEET_IN_MESH = 0.8, 0.1  # least shares of a volume: in active cells, and in the mesh
_OVERLAP, _OVERFULL = 0.04, 1.3  # share of the volume that may exceed this fill, which sampling can
_THROUGH = 8  # a barren hole that goes on for so many points beyond a sheet pushes back its edge
_FITTED, _CHECKED = 0.25, 0.05  # the spacing of points down a hole, to fit and to check a shape


class Limits:
    """The ground, and the points that are known to be inside and outside a body.

    Attributes
    ----------
    inside : (n, 3) numpy.ndarray
        Points that some body must hold.
    """

    def __init__(self, grid: Grid, state: LevelSetState) -> None:
        self._grid = grid
        layers = np.where(grid.mask, np.arange(grid.mask.shape[2]) + 1, 0).max(axis=2)
        self._ground = ndimage.gaussian_filter(grid.edges[2][layers], 0.7)
        self._lowest = self._ground.min()
        inside, outside = state.drill_holes
        self.inside = self._points(inside, state.inside, _FITTED)
        self._outside = self._points(outside, state.outside, _FITTED)
        gaps = np.linalg.norm(np.diff(self._outside, axis=0), axis=1) > 2 * _FITTED * grid.size
        holes = np.r_[0, np.cumsum(gaps)][: len(self._outside)]
        padded = np.pad(holes, _THROUGH, constant_values=-1)
        self._inner = (padded[: -2 * _THROUGH] == holes) & (padded[2 * _THROUGH :] == holes)
        self._barren = self._points(outside, state.outside, _CHECKED)

    def ground(self, points: np.ndarray) -> np.ndarray:
        """Return the elevation of the ground above or below (..., 3) points."""
        grid = self._grid
        at = [(points[..., k] - grid.edges[k][0]) / grid.spacing[k] - 0.5 for k in range(2)]
        return ndimage.map_coordinates(self._ground, at, order=1, mode="nearest")

    def drilled(self, bodies: list[Body]) -> dict[int, np.ndarray]:
        """Return the points of `inside` that are nearest to each body, by its label."""
        if not bodies:
            return {}
        labels = np.concatenate([np.full(len(body.cells), body.label) for body in bodies])
        tree = KDTree(self._grid.centres(np.concatenate([body.cells for body in bodies])))
        owners = labels[tree.query(self.inside)[1]]
        return {body.label: self.inside[owners == body.label] for body in bodies}

    def breaches(self, shape: Shape, rows: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """Return how far a shape breaks each limit, in standard deviations, for rows of parameters.

        The first row is the shape's own, and only the limits that it breaks are returned.
        """
        cell, own = self._grid.size, rows[:1]
        outline = shape.outline(own)
        found = [np.zeros((len(rows), 0))]
        if (high := outline[0, :, 2] > self._lowest).any():
            high = outline[0, :, 2] > self.ground(outline[0])
        if high.any():
            outline = shape.outline(rows)[:, high]
            found.append((outline[..., 2] - self.ground(outline)) / (_GROUND_SLACK * cell))
        for sign, points in (1, inside), (-1, self._outside):
            if len(points):
                depths = sign * shape.depths(points, own) / cell
                wrong = depths[0] < _MARGIN
                depths = depths[:, wrong]
                if len(rows) > 1 and wrong.any():
                    depths = sign * shape.depths(points[wrong], rows) / cell
                if wrong.any():
                    found.append((_MARGIN - depths) / _SLACK)
        if self._inner.any():
            overhangs = _FITTED + shape.overhangs(self._outside, rows, self._inner) / cell
            found.append(overhangs[:, overhangs[0] > 0] / _SLACK)
        return np.hstack(found)

    def allow(self, shapes: list[Shape], inside: np.ndarray) -> bool:
        """Return whether shapes hold these points, miss barren holes, and lie apart in rock."""
        if not all(map(self._in_rock, shapes)) or self._overlap(shapes) > _OVERLAP:
            return False
        held = np.zeros(len(inside), bool)
        for shape in shapes:
            held |= shape.geometry.contains(inside)
        cut = any(shape.geometry.contains(self._barren).any() for shape in shapes)
        return bool(held.all()) and not cut

    def _overlap(self, shapes: list[Shape]) -> float:
        """Return the share of the shapes' volume that is counted twice."""
        if not shapes:
            return 0.0
        size = self._grid.size
        points, volumes = map(
            np.concatenate, zip(*(s.geometry.samples(size / 2) for s in shapes), strict=True)
        )
        filled = np.bincount(block_labels(points, size), volumes) / size**3
        return float(np.maximum(filled - _OVERFULL, 0).sum() / filled.sum())

    def _in_rock(self, shape: Shape) -> bool:
        """Return whether a shape is underground, to a cell, and mostly in active cells.

        A sheet may run out of the mesh.
        """
        grid = self._grid
        outline = shape.outline(shape.parameters[None])[0]
        if np.any(outline[:, 2] > self.ground(outline) + grid.spacing[2]):
            return False  # strong data can pay for any breach, and a weak rock would swell into air
        points, volumes = shape.geometry.samples(grid.size)
        index = np.floor((points - [edge[0] for edge in grid.edges]) / grid.spacing).astype(int)
        within = np.all((index >= 0) & (index < grid.mask.shape), axis=1)
        i, j, k = index[within].T
        active = volumes[within] @ (grid.mask[i, j, k] | grid.mask[i, j, np.maximum(k - 1, 0)])
        share = _SHEET_IN_MESH if shape.is_thin else _IN_ROCK
        return bool(active > max(_IN_ROCK * volumes[within].sum(), share * volumes.sum()))

    def _points(self, known: ArrayLike | None, cells: np.ndarray, spacing: float) -> np.ndarray:
        """Return the points given, points along the intervals, or else the cells' centres."""
        given = np.asarray([] if known is None else known)
        if given.dtype == bool or not given.size:
            return self._grid.centres(cells)
        if given.ndim < 3:
            return given.reshape(-1, 3).astype(float)
        points = []
        for start, stop in given.astype(float):
            length = np.linalg.norm(stop - start) / self._grid.size
            trim = 2 * _MARGIN / max(length, 4 * _MARGIN)  # a contact belongs to neither side
            shares = np.linspace(trim, 1 - trim, int(length / spacing) + 2)
            points.append(start + np.outer(shares, stop - start))
        return np.vstack(points)

"""The geometry of a layer: a B-spline mid-surface with a thickness.

A point of it has the coordinates u (0 to 1 along the top edge), v (0 at the top edge to 1 at the
bottom edge) and w (−½ to ½ across). *Locals* are (..., 3, 4) arrays: the position and the
logarithm of the thickness on the mid-surface, and their derivatives by u and by v.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.interpolate import BSpline
from scipy.spatial import KDTree

from .block import cube_surface, enclosed, unit

# The top and bottom edges are cut level, as by erosion. Below a dip whose sine squared is about
# this (8°), that would draw them out into long wedges, so the cut turns square to the layer.
_LEVEL_CUT = 0.02
# A panel of 2 × 2 Gauss points is at most this long and wide, in distances from the nearest
# station. The field is then good to about 0.3 %.
_PANEL = np.array([1.0, 0.7])
_MOST_PANELS = 1500
_SLIVER = 1e-3  # of their size: what is left of facets beyond the mesh, so the surface stays closed
_MOST_FACETS = 64, 32  # of its surface along and down: a few to each control point
# One more Gauss point across the layer beyond each of these thicknesses, in the same distances.
_ACROSS = np.array([0.1, 0.7, 1.4, 2.2, 3.2, 4.5])
_GAUSS = [np.array(np.polynomial.legendre.leggauss(n + 1)) / 2 for n in range(len(_ACROSS) + 1)]
_CORNERS = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])


@cache
def splines(n: int) -> tuple[BSpline, np.ndarray]:
    """Return n B-splines on 0 to 1, cubic if there are enough, and where each is centred."""
    degree = min(3, n - 1)
    knots = np.r_[np.zeros(degree), np.linspace(0, 1, n - degree + 1), np.ones(degree)]
    centres = np.convolve(knots[1:-1], np.ones(degree) / degree, "valid")
    return BSpline(knots, np.eye(n), degree), centres


def lattice(n_along: int, n_down: int) -> np.ndarray:
    """Return the (u, v) of an even lattice that includes the edges, v fastest."""
    return np.indices((n_along, n_down)).reshape(2, -1).T / [n_along - 1, n_down - 1]


@dataclass(frozen=True, eq=False)
class Layer:
    """A layer.

    Attributes
    ----------
    net : (n_along, n_down, 4) numpy.ndarray
        Control points: easting, northing and elevation in metres, and ln(thickness).
    """

    net: np.ndarray

    def basis(self, uv: np.ndarray) -> np.ndarray:
        """Return the (n, 3, n_controls) weights that turn the net into locals."""
        a, da, b, db = self._splines_at(uv)
        products = np.stack([a, da, a], 1)[..., None] * np.stack([b, b, db], 1)[:, :, None]
        return products.reshape(len(uv), 3, self.net[..., 0].size)

    def locals(self, uv: np.ndarray) -> np.ndarray:
        """Return the locals at these (u, v)."""
        a, da, b, db = self._splines_at(uv)
        net, shape = self.net.reshape(len(self.net), -1), (len(uv), *self.net.shape[1:])
        out, rows = np.empty((len(uv), 3, 4)), (a @ net).reshape(shape)
        out[:, ::2] = np.stack([b, db], axis=1) @ rows
        out[:, 1:2] = b[:, None] @ (da @ net).reshape(shape)
        return out

    def _splines_at(self, uv: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the splines along and their slopes, and then those down."""
        along, down = (splines(n)[0] for n in self.net.shape[:2])
        return along(uv[:, 0]), along(uv[:, 0], 1), down(uv[:, 1]), down(uv[:, 1], 1)

    def across(self, local: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the vector from one face to the other, and the normal times the area per u v."""
        area = np.cross(local[..., 1, :3], local[..., 2, :3])
        normal, down = unit(area), unit(local[..., 2, :3])
        shear = -normal[..., 2] * down[..., 2] / (down[..., 2] ** 2 + _LEVEL_CUT)
        if self.net.shape[1] > 2:  # in a hinge the shear would turn the layer inside out
            shear = shear * (2 * v - 1) ** 2
        return np.exp(local[..., 0, 3:]) * (normal + shear[..., None] * down), area

    def points(self, uvw: np.ndarray) -> np.ndarray:
        """Return the positions at these (u, v, w)."""
        local = self.locals(uvw)
        return local[:, 0, :3] + uvw[:, 2:] * self.across(local, uvw[:, 1])[0]

    @cached_property
    def size(self) -> np.ndarray:
        """The mean length, width and thickness, in metres."""
        local = self.locals(lattice(*2 * np.array(self.net.shape[:2])))
        length = np.linalg.norm(local[:, 1, :3], axis=1).mean()
        area = np.linalg.norm(np.cross(local[:, 1, :3], local[:, 2, :3]), axis=1)
        thickness = np.average(np.exp(local[:, 0, 3]), weights=area + 1e-30)
        return np.array([length, area.mean() / length, thickness])

    @property
    def volume(self) -> float:
        """Its volume, in m³."""
        return float(self.size.prod())

    def quadrature(
        self, distance: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the (u, v, w) and weights of a rule that is finer where `distance` is less."""
        spans = np.maximum(np.array(self.net.shape[:2]) // 2, 1)
        centres = (np.indices(spans).reshape(2, -1).T + 0.5) / spans
        panels, done = np.hstack([centres, np.ones_like(centres) / spans]), []
        while len(panels):
            local = self.locals(panels)
            far = distance(local[:, 0, :3])
            excess = (
                np.linalg.norm(local[:, 1:, :3], axis=2) * panels[:, 2:] / _PANEL / far[:, None]
            )
            split = (excess.max(axis=1) > 1) & (len(panels) < _MOST_PANELS)
            thick = np.linalg.norm(self.across(local, panels[:, 1])[0], axis=1) / far
            done.append(np.column_stack([panels, np.searchsorted(_ACROSS, thick)])[~split])
            halved = (excess > np.maximum(1, excess.max(axis=1, keepdims=True) / 2))[split]
            panels = panels[split]
            for axis in range(2):
                chosen = halved[:, axis]
                panels[chosen, 2 + axis] /= 2
                panels[chosen, axis] -= panels[chosen, 2 + axis] / 2
                others = panels[chosen]
                others[:, axis] += others[:, 2 + axis]
                panels, halved = np.vstack([panels, others]), np.vstack([halved, halved[chosen]])
        panels, rows = np.vstack(done), []
        for order in np.unique(panels[:, 4]).astype(int):
            own = panels[panels[:, 4] == order]
            uv = (own[:, None, :2] + own[:, None, 2:4] * _CORNERS / np.sqrt(12)).reshape(-1, 2)
            share = np.repeat(own[:, 2] * own[:, 3] / 4, 4)
            rows += [np.c_[uv, np.full(len(uv), w), share * part] for w, part in _GAUSS[order].T]
        rule = np.vstack(rows)
        return rule[:, :3], rule[:, 3]

    def samples(self, spacing: float) -> tuple[np.ndarray, np.ndarray]:
        """Return points about `spacing` apart throughout it, and the volume of each."""
        counts = np.clip(np.ceil(self.size / spacing), [4, 4, 2], [600, 300, 40]).astype(int)
        uv = (np.indices(counts[:2]).reshape(2, -1).T + 0.5) / counts[:2]
        local = np.vstack([self.locals(part) for part in np.array_split(uv, len(uv) // 5000 + 1)])
        across, area = self.across(local, uv[:, 1])
        w = (np.arange(counts[2]) + 0.5) / counts[2] - 0.5
        points = (local[:, 0, :3] + w[:, None, None] * across).reshape(-1, 3)
        volumes = np.linalg.norm(area, axis=1) * np.exp(local[:, 0, 3]) / counts.prod()
        return points, np.tile(volumes, len(w))

    def middle(self, spacing: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the (u, v) and locals of a lattice about `spacing` apart over the mid-surface."""
        uv = lattice(*np.clip(np.ceil(self.size[:2] / spacing) + 1, 4, [600, 300]).astype(int))
        return uv, np.vstack(
            [self.locals(part) for part in np.array_split(uv, len(uv) // 5000 + 1)]
        )

    def mean_plane(self, stations: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the mean normal and thickness, weighted by area over distance cubed."""
        local = self.locals(lattice(40, 20))
        area = np.cross(local[:, 1, :3], local[:, 2, :3])
        far = KDTree(stations).query(local[:, 0, :3])[0] + self.size[1] / 20
        weights, normals = np.linalg.norm(area, axis=1) / far**3, unit(area)
        normal = np.linalg.eigh(normals.T * weights @ normals)[1][:, 2]
        return normal, float(np.average(np.exp(local[:, 0, 3]), weights=weights))

    def surface(self, box: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
        """Return vertices and outward triangles of its part within the (2, 3) corners of a box.

        A vertex beyond the box's sides or floor is drawn back along the layer.
        """
        counts = np.clip(np.ceil(self.size[:2] / spacing), 4, _MOST_FACETS).astype(int)
        uvw, faces = cube_surface((*counts, 1))
        uvw[:, 2] -= 0.5

        def within(local: np.ndarray) -> np.ndarray:
            at = local[:, 0, :3]
            return np.all(at >= box[0], axis=1) & np.all(at[:, :2] <= box[1, :2], axis=1)

        if (beyond := ~within(self.locals(uvw))).any():
            uv, local = self.middle(spacing / 4)
            if len(uv := uv[within(local)]):
                nearest = KDTree(uv * self.size[:2]).query(uvw[beyond, :2] * self.size[:2])[1]
                uvw[beyond, :2] = uv[nearest] + _SLIVER * (uvw[beyond, :2] - uv[nearest])
        vertices = np.clip(self.points(uvw), *box)
        return vertices, faces if enclosed(vertices, faces) > 0 else faces[:, ::-1]

    def coordinates(self, local: np.ndarray, uv: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the (u, v, w) of points, by one Newton step from the mid-surface at `uv`."""
        frame = np.stack(
            [local[..., 1, :3], local[..., 2, :3], self.across(local, uv[:, 1])[0]], axis=-2
        )
        duals = np.cross(np.roll(frame, -1, axis=-2), np.roll(frame, -2, axis=-2))
        volume = np.sum(duals[..., 0, :] * frame[..., 0, :], axis=-1, keepdims=True) + 1e-30
        steps = np.einsum("...ab,...b->...a", duals, points - local[..., 0, :3]) / volume
        return steps + np.c_[uv, np.zeros(len(uv))]

    @cached_property
    def _landmarks(self) -> tuple[KDTree, np.ndarray, float]:
        """Points of the mid-surface, their (u, v), and how far from them the layer reaches."""
        uv = lattice(*np.clip(self.size[:2] / self.size[2], 20, 60).astype(int))
        local = self.locals(uv)
        gaps = np.linalg.norm(local[:, 1:, :3], axis=2) * uv[uv.all(axis=1)][0]
        across = np.linalg.norm(self.across(local, uv[:, 1])[0], axis=1)
        return KDTree(local[:, 0, :3]), uv, gaps.max() + across.max() / 2

    def nearest(self, points: np.ndarray, reach: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """Return which points may be within `reach` of the layer, and the (u, v) beside those."""
        tree, uv, slack = self._landmarks
        distance, index = tree.query(points, distance_upper_bound=reach + slack)
        near = np.flatnonzero(np.isfinite(distance))
        uv = uv[index[near]]
        for _ in range(
            1 if self.net.size == 16 or reach else 4
        ):  # only `contains` needs every digit
            uv = np.clip(self.coordinates(self.locals(uv), uv, points[near])[:, :2], 0, 1)
        return near, uv

    def depths(self, local: np.ndarray, uv: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return about how far inside the layer points are, given the `nearest` (u, v)."""
        offsets = np.abs(self.coordinates(local, uv, points) - [0.5, 0.5, 0])
        sides = np.linalg.norm(local[..., 1:, :3], axis=-1), np.exp(local[..., 0, 3:])
        return np.min((0.5 - offsets) * np.concatenate(sides, axis=-1), axis=-1)

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Return whether each point is inside."""
        inside = np.zeros(len(points), bool)
        for start in range(0, len(points), 100_000):
            near, uv = self.nearest(part := points[start : start + 100_000], 0)
            inside[start + near] = self.depths(self.locals(uv), uv, part[near]) >= 0
        return inside

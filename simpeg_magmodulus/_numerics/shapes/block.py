"""The geometry of a solid: an affine image of a ball or a cube."""

from dataclasses import dataclass

import numpy as np

_FACETS = 12  # along each side of the cube whose surface is blown up into a ball


def unit(vectors: np.ndarray) -> np.ndarray:
    """Return vectors of length 1."""
    return vectors / (np.sqrt(np.einsum("...i,...i", vectors, vectors))[..., None] + 1e-30)


def cube_surface(counts: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices and outward triangles of the cube from 0 to 1, cut into so many parts."""
    shape = np.array(counts) + 1
    numbers, faces = np.arange(shape.prod()).reshape(shape), []
    for axis in range(3):
        turned = numbers.transpose(np.roll(range(3), -axis))
        for side in turned[0].T, turned[-1]:
            a, b, c, d = side[:-1, :-1], side[1:, :-1], side[1:, 1:], side[:-1, 1:]
            faces += [np.stack(three, axis=-1).reshape(-1, 3) for three in ((a, b, c), (a, c, d))]
    used, triangles = np.unique(np.vstack(faces), return_inverse=True)
    return np.column_stack(np.unravel_index(used, shape)) / counts, triangles.reshape(-1, 3)


def enclosed(vertices: np.ndarray, faces: np.ndarray) -> float:
    """Return the volume inside a closed surface; negative if its triangles face inward."""
    a, b, c = (vertices - vertices[0])[faces.T]
    return float(np.sum(a * np.cross(b, c)) / 6)


@dataclass(frozen=True, eq=False)
class Block:
    """An ellipsoid or a parallelepiped.

    Attributes
    ----------
    centre : (3,) numpy.ndarray
        Its centre, in metres.
    matrix : (3, 3) numpy.ndarray
        The map from the unit ball, or the cube from −1 to 1, to offsets from the centre.
    round : bool
        Whether it is made from the ball.
    """

    centre: np.ndarray
    matrix: np.ndarray
    round: bool

    @property
    def volume(self) -> float:
        """Its volume, in m³."""
        return float(np.linalg.det(self.matrix) * (4 * np.pi / 3 if self.round else 8))

    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return rows of directions in the unit solid along its own axes, and their lengths."""
        axes = np.linalg.svd(self.matrix)[2] if self.round else np.eye(3)
        return axes, 2 * np.linalg.norm(axes @ self.matrix.T, axis=1)

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Return whether each point is inside."""
        at = (points - self.centre) @ np.linalg.inv(self.matrix).T
        return np.linalg.norm(at, 2 if self.round else np.inf, axis=1) <= 1

    def samples(self, spacing: float) -> tuple[np.ndarray, np.ndarray]:
        """Return points about `spacing` apart throughout it, and the volume of each."""
        axes, lengths = self.axes()
        counts = np.clip(np.ceil(lengths / spacing), 8, 150).astype(int)
        at = (2 * np.indices(counts).reshape(3, -1).T + 1) / counts - 1
        shares = np.ones(len(at))
        if self.round:
            step = np.linalg.norm(unit(at + 1e-9) * 2 / counts, axis=1)
            shares = np.clip(0.5 + (1 - np.linalg.norm(at, axis=1)) / step, 0, 1)
            at, shares = at[shares > 0], shares[shares > 0]
        return self.centre + at @ axes @ self.matrix.T, shares * self.volume / shares.sum()

    def surface(self, box: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
        """Return vertices and outward triangles, kept within the (2, 3) corners of a box."""
        at, faces = cube_surface((_FACETS,) * 3)
        at = 2 * at - 1
        if self.round:  # flat triangles cut inside the ball, so their corners lie a little outside
            at = unit(np.tan(at * np.pi / 4))
            at *= np.cbrt(4 * np.pi / 3 / enclosed(at, faces))
        return np.clip(self.centre + at @ self.matrix.T, *box), faces

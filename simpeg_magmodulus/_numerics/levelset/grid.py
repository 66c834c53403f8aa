"""The regular grid on which a level set lives."""

from functools import cached_property

import numpy as np
import skfmm
from scipy import ndimage

from ..sensitivity.geometry import uniform_run
from . import stencils


class Grid:
    """The active cells of a mesh's uniform core.

    Vectors hold one value an active cell. Active cells outside the core are outside every body.

    Parameters
    ----------
    edges : tuple of numpy.ndarray
        Cell boundaries along x, y and z.
    active : numpy.ndarray of bool
        The active cells, x fastest.

    Attributes
    ----------
    spacing : (3,) numpy.ndarray
        The core's cell size.
    size : float
        The side of a cube of one cell's volume.
    limit : float
        The distance beyond which an evolving level set is flat.
    numbers : numpy.ndarray
        The core as an (x, y, z) array of places in a vector, or -1 for inactive cells.
    """

    def __init__(self, edges: tuple[np.ndarray, ...], active: np.ndarray) -> None:
        self.core = tuple(uniform_run(np.diff(edge)) for edge in edges)
        self.edges = [e[run.start : run.stop + 1] for e, run in zip(edges, self.core, strict=True)]
        self.spacing = np.array([np.ptp(edge) / (len(edge) - 1) for edge in self.edges])
        self.size = float(np.cbrt(self.spacing.prod()))
        self.limit = 2.6 * float(self.spacing.max())
        self.n_cells = int(active.sum())
        numbers = np.where(active, np.cumsum(active, dtype=np.int32) - 1, -1)
        numbers = numbers.reshape([len(edge) - 1 for edge in edges], order="F")
        self.numbers = np.asfortranarray(numbers[self.core])
        self.mask = self.numbers >= 0
        self.in_core = self.to_vector(self.mask, False)

    @cached_property
    def neighbours(self) -> np.ndarray:
        """The (n, 6) neighbours of each cell, as `stencils` takes them."""
        padded = np.pad(self.numbers, 1, constant_values=-1)
        shifted = [np.roll(padded, -side, axis) for axis in range(3) for side in (-1, 1)]
        return np.column_stack([self.to_vector(s[1:-1, 1:-1, 1:-1], -1) for s in shifted])

    @cached_property
    def indices(self) -> np.ndarray:
        """The (n, 3) place of each cell in the core."""
        places: np.ndarray = np.indices(self.mask.shape, np.int32)
        return np.column_stack([self.to_vector(index, 0) for index in places])

    def centres(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the (n, 3) coordinates of cells of the core."""
        return [edge[0] for edge in self.edges] + (self.indices[cells] + 0.5) * self.spacing

    def to_array(self, vector: np.ndarray, fill: float) -> np.ndarray:
        """Return a vector as an (x, y, z) array of the core, with `fill` in inactive cells."""
        return np.where(self.mask, vector[self.numbers], fill)

    def to_vector(self, array: np.ndarray, fill: float) -> np.ndarray:
        """Return an array of the core as a vector, with `fill` outside the core."""
        vector = np.full(self.n_cells, fill, array.dtype)
        vector[self.numbers.T[self.mask.T]] = array.T[self.mask.T]
        return vector

    def label(self, phi: np.ndarray) -> tuple[np.ndarray, int]:
        """Return the number of the face-connected body that holds each cell (or 0), and a count."""
        labels, count = ndimage.label(self.to_array(phi > 0, False))
        return self.to_vector(labels, 0), count

    def from_fill(self, filled: np.ndarray, width: float) -> np.ndarray:
        """Return a signed distance whose Heaviside of this width is exactly `filled`."""
        return self.extended((np.clip(filled, 0, 1) - 0.5) * width, width, self.limit)

    def extended(self, phi: np.ndarray, width: float, limit: float = np.inf) -> np.ndarray:
        """Return `phi` within the Heaviside's ramp, and a signed distance up to `limit` beyond."""
        beyond = np.copysign(np.maximum(np.abs(self.signed_distance(phi, limit)), width / 2), phi)
        return np.where(np.abs(phi) < width / 2, phi, beyond)

    def signed_distance(self, phi: np.ndarray, limit: float = np.inf) -> np.ndarray:
        """Return the distance to the zero level of `phi` (Eq. 5), cut off at `limit`.

        If `phi` is already a distance beside its surface, it keeps its values there, because
        marching from that surface again would shave the bodies.
        """
        if phi.max() <= 0:
            return np.full(self.n_cells, -min(limit, self.limit))
        # Marching is done in cells, so that its absolute tolerances have no units.
        numbers = self.numbers[self._around(phi, limit)]
        array = np.pad(np.where(numbers >= 0, phi[numbers], -np.inf), 1, constant_values=-np.inf)
        inside = array > 0
        beside = ndimage.binary_dilation(inside) & ~ndimage.binary_erosion(inside)
        beside &= np.isfinite(array)
        cells = numbers[beside[1:-1, 1:-1, 1:-1]]
        is_distance = 0.6 < np.median(self._slope(phi, cells)) < 1.25 and (
            np.abs(phi[cells]).max() <= 1.001 * self.spacing.max()
        )
        scale = np.median(np.abs(phi[cells])) or np.abs(phi).max()
        # scikit-fmm silently misreads an array in Fortran order.
        values = np.ascontiguousarray(np.where(np.isfinite(array), array / scale, -1.0))
        values[values == 0] = -1e-6
        # Marching is not quite in order of distance, so it goes a little beyond the limit.
        narrow = 0.0 if np.isinf(limit) else limit / self.size + 0.1
        distance = skfmm.distance(values, self.spacing / self.size, narrow=narrow) * self.size
        distance = np.minimum(np.ma.filled(np.abs(distance), limit), limit)
        if is_distance:
            distance[beside] = np.abs(phi[cells])
        else:
            # scikit-fmm seeks the surface along the axes only, and overshoots an oblique one.
            scaled = phi * (self.size / 2 / scale)
            along_normal = np.abs(scaled[cells]) / np.maximum(self._slope(scaled, cells), 1e-6)
            distance[beside] = np.minimum(distance[beside], along_normal)
        distance = np.where(inside, distance, -distance)
        whole = numbers.size == self.numbers.size
        vector = np.full(
            self.n_cells, max(-limit, min(distance.min(), -self.limit)) if whole else -limit
        )
        vector[numbers[numbers >= 0]] = distance[1:-1, 1:-1, 1:-1][numbers >= 0]
        return vector

    def _around(self, phi: np.ndarray, limit: float) -> tuple[slice, ...]:
        """Return a box of the core that holds every cell within `limit` of a body."""
        inside = self.indices[(phi > 0) & self.in_core]
        if np.isinf(limit) or not len(inside):
            return (slice(None),) * 3
        reach = np.ceil(limit / self.spacing).astype(int) + 2
        return tuple(
            map(slice, np.maximum(inside.min(axis=0) - reach, 0), inside.max(axis=0) + reach + 1)
        )

    def _slope(self, phi: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return np.linalg.norm(stencils.gradients(phi, self.neighbours, self.spacing, cells), axis=1)

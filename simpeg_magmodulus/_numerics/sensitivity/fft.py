"""The convolution engine: memory grows with cells plus stations, not their product."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from ..._basics.threads import each, split, thread_count
from . import nearfield
from .cell import f32, fast
from .direct import PAIR_SECONDS, DirectEngine
from .engine import Cost, Moments, Rows, StoredEngine
from .geometry import Geometry
from .lattice import Lattice, gather, scatter

_FREQUENCIES = 512  # at a time, so that their sums stay in the cache
_CALLS = 100  # over which the set-up is spread, when a convolution is weighed against a direct sum


class _Tables(NamedTuple):
    stencils: tuple[np.ndarray, np.ndarray]
    spectra: np.ndarray
    near: nearfield.NearField


class FFTEngine(StoredEngine):
    """Convolves each layer onto a few planes, and interpolates those to the stations.

    Cells near a station are corrected to their exact field. Cells outside the uniform columns of
    the mesh are summed directly, and so are all the cells of a call that has too few to repay a
    convolution.
    """

    name = "fft"
    #: Whether few cells are summed directly. Tests and benchmarks of the convolution turn it off.
    shortcut = True

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        self._local = local = geometry.normalized()
        self._direct = DirectEngine(replace(geometry, gradients=False))
        self._lattice = lattice = Lattice(local)
        self._uniform = _uniform(geometry, lattice)
        i, j, k = geometry.indices
        self._place = k, j - lattice.core[1].start, i - lattice.core[0].start
        self._offsets, self._index = lattice.offsets(np.flatnonzero(np.bincount(k)))
        pairs = nearfield.estimate_pairs(local, lattice)
        grids, stations = _sweep_seconds(local, lattice, pairs)
        self.overhead = len(local.stations) * grids / stations
        self.least_seconds = grids / 2 + _setup_seconds(lattice, len(self._offsets), pairs) / _CALLS
        self._station_seconds = stations / 2 / len(local.stations)

    @cached_property
    def _tables(self) -> _Tables:
        """What a convolution needs, built when there first is one."""
        local, lattice, offsets = self._local, self._lattice, self._offsets
        stencils = lattice.stencils(local.stations)
        (nx, ny), (py, px) = lattice.counts, lattice.period
        spectra = np.empty((len(offsets), 3, py * (px // 2 + 1)), np.complex64)
        reach = nearfield.reach(lattice)
        patches = np.empty((len(offsets), 3, *(2 * reach[::-1] + 1)), f32)
        first = lattice.first - lattice.counts + 1

        def transform(n: int) -> None:
            kernel = self._kernel(local, offsets[n], first, np.array([px, py]))
            kernel = np.roll(kernel, (1 - ny, 1 - nx), axis=(1, 2))
            spectra[n] = scipy.fft.rfft2(kernel).reshape(3, -1)
            patches[n] = self._kernel(local, offsets[n], -reach, 2 * reach + 1)

        each(transform, range(len(offsets)))
        boxes = self._direct.boxes
        near = nearfield.NearField(local, lattice, stencils, patches, self._index, boxes)
        return _Tables(stencils, spectra, near)

    @staticmethod
    def cost(geometry: Geometry, filled: float) -> Cost:
        """Estimate the cost when the share `filled` of the cells takes part."""
        local = geometry.normalized()
        lattice = Lattice(local)
        layers = np.unique(geometry.indices[2])
        nodes, planes = float(np.prod(lattice.period, dtype=float)), len(lattice.planes)
        n_offsets = len(lattice.offsets(layers)[0]) if planes < 1000 else planes * len(layers)
        pairs = nearfield.estimate_pairs(local, lattice)
        direct = DirectEngine.cost(geometry, filled * np.mean(~_uniform(geometry, lattice)))
        return Cost(
            setup=direct.setup + _setup_seconds(lattice, n_offsets, pairs),
            sweep=direct.sweep + sum(_sweep_seconds(local, lattice, pairs)),
            memory=direct.memory
            + nodes * (12 * n_offsets + 12 * len(layers) + 36 * planes + 200)
            + nearfield.BYTES_PER_PAIR * pairs
            + 120 * len(local.stations),
        )

    def _forward(
        self, cells: np.ndarray, values: np.ndarray, rows: Rows, moments: Moments
    ) -> np.ndarray:
        if self._is_few(cells, rows):
            return self._direct.forward(cells, values, rows, moments)
        return super()._forward(cells, values, rows, moments)

    def _adjoint(
        self, vectors: np.ndarray, cells: np.ndarray, rows: Rows, moments: Moments
    ) -> np.ndarray:
        if self._is_few(cells, rows):
            return self._direct.adjoint(vectors, cells, rows, moments)
        return super()._adjoint(vectors, cells, rows, moments)

    def _is_few(self, cells: np.ndarray, rows: Rows) -> bool:
        """Return whether a direct sum is quicker. It depends on sizes alone, so runs repeat."""
        n = len(self.geometry.stations[rows, 0])
        convolution = self.least_seconds + n * self._station_seconds
        return self.shortcut and n * len(cells) * PAIR_SECONDS < convolution

    def _own_forward(self, cells: np.ndarray, values: np.ndarray, rows: Rows) -> np.ndarray:
        stations = np.arange(len(self.geometry.stations))[rows] if isinstance(rows, slice) else rows
        out, uniform = np.zeros((len(stations), 3)), self._uniform[cells]
        if uniform.any():
            layers, place = self._locate(cells[uniform])
            model = np.zeros((len(layers), *self._lattice.counts[::-1]), f32)
            dense = np.zeros(len(self._uniform), f32)
            model[place] = dense[cells[uniform]] = values[uniform]
            sources = self._transform(model)
            fields = np.zeros((len(self._lattice.planes), 3, sources.shape[1]), np.complex64)
            self._multiply(layers, sources, fields, transpose=False)
            grid = self._restore(fields, self._lattice.size)
            stencils, _, near = self._tables

            def task(start: int, stop: int) -> None:
                gather(grid, *stencils, stations[start:stop], out[start:stop])
                near.add_forward(dense, stations[start:stop], out[start:stop])

            split(task, len(out), 100 * self._lattice.order * len(out))
        if not uniform.all():
            out += self._direct.forward(cells[~uniform], values[~uniform], rows)
        return out

    def _own_adjoint(self, vectors: np.ndarray, cells: np.ndarray, rows: Rows) -> np.ndarray:
        stations = np.arange(len(self.geometry.stations))[rows] if isinstance(rows, slice) else rows
        out, uniform = np.zeros(len(cells)), self._uniform[cells]
        if uniform.any():
            single = np.ascontiguousarray(vectors, dtype=f32)
            grid = np.zeros((len(self._lattice.planes), 3, *self._lattice.size[::-1]), f32)
            dense, (stencils, _, near) = np.zeros(len(self._uniform), f32), self._tables

            def task(start: int, stop: int) -> None:
                """Do some of four jobs that write to different places."""
                scatter(grid, *stencils, stations, single, (start, min(stop, 3)))
                if stop == 4:
                    near.add_adjoint(single, stations, dense)

            split(task, 4, 100 * self._lattice.order * len(stations))
            fields = self._transform(grid)
            layers, place = self._locate(cells[uniform])
            sources = np.zeros((len(layers), fields.shape[2]), np.complex64)
            self._multiply(layers, sources, fields, transpose=True)
            out[uniform] = self._restore(sources, self._lattice.counts)[place]
            out[uniform] += dense[cells[uniform]]
        if not uniform.all():
            out[~uniform] = self._direct.adjoint(vectors, cells[~uniform], rows)
        return out

    def info(self) -> dict[str, Any]:
        """Return the number of planes and of near-field corrections, and the bytes held."""
        return {
            **super().info(),
            "planes": len(self._lattice.planes),
            "corrections": self._tables.near.n_pairs,
        }

    def _nbytes(self) -> int:
        arrays = self._tables.spectra, *self._tables.stencils, self._tables.near
        return sum(array.nbytes for array in arrays) + self._direct.info()["memory"]

    def _kernel(
        self, local: Geometry, layer: np.ndarray, first: np.ndarray, size: np.ndarray
    ) -> np.ndarray:
        """Return the (3, y, x) field of one cell at `size` nodes from node `first` on."""
        # The field at an offset from the cell is that, at the origin, of the opposite cell.
        edges = [
            (np.arange(n + 1) - (start + n - 0.5)) * width
            for start, n, width in zip(first, size, self._lattice.spacing, strict=True)
        ]
        cells = np.arange(size.prod())
        mirror = Geometry(
            np.zeros((1, 3)), (*edges, layer), cells, local.magnetization, along=local.along
        )
        kernel = DirectEngine(mirror, normalize=False).matrix(cells)
        return kernel.reshape(3, *size[::-1])[:, ::-1, ::-1]

    def _locate(self, cells: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """Return the layers that hold `cells`, and the cells' indices in a stack of those."""
        k, j, i = (index[cells] for index in self._place)
        used = np.bincount(k) > 0
        return np.flatnonzero(used), ((np.cumsum(used) - 1)[k], j, i)

    def _transform(self, grids: np.ndarray) -> np.ndarray:
        """Return flat spectra of zero-padded grids, skipping the rows that are all padding."""
        (py, px), workers = self._lattice.period, _workers(grids)
        rows = scipy.fft.rfft(grids, px, workers=workers)
        return scipy.fft.fft(rows, py, axis=-2, workers=workers).reshape(*grids.shape[:-2], -1)

    def _restore(self, spectra: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Return the first `size` nodes along x and y of the grids with these flat spectra."""
        (py, px), workers = self._lattice.period, _workers(spectra)
        spectra = spectra.reshape(*spectra.shape[:-1], py, -1)
        rows = scipy.fft.ifft(spectra, axis=-2, workers=workers, overwrite_x=True)
        return scipy.fft.irfft(rows[..., : size[1], :], px, workers=workers)

    def _multiply(
        self, layers: np.ndarray, sources: np.ndarray, fields: np.ndarray, transpose: bool
    ) -> None:
        index, spectra = self._index[layers], self._tables.spectra
        split(
            lambda a, b: _multiply(spectra, index, sources, fields, transpose, a, b),
            sources.shape[1],
            len(layers) * fields.size,
            unit=_FREQUENCIES,
        )


def _workers(array: np.ndarray) -> int:
    return thread_count() if array.size > 300_000 else 1


def _uniform(geometry: Geometry, lattice: Lattice) -> np.ndarray:
    """Return which active cells lie in the uniform columns."""
    (i, j, _), (x, y) = geometry.indices, lattice.core
    return (x.start <= i) & (i < x.stop) & (y.start <= j) & (j < y.stop)


def _setup_seconds(lattice: Lattice, n_offsets: int, pairs: float) -> float:
    return n_offsets * (1e-3 + 1e-7 * float(np.prod(lattice.period, dtype=float))) + 2e-7 * pairs


def _sweep_seconds(geometry: Geometry, lattice: Lattice, pairs: float) -> tuple[float, float]:
    """Return the time of a forward plus adjoint spent on the grids, and on the stations."""
    nodes, planes = float(np.prod(lattice.period, dtype=float)), len(lattice.planes)
    layers = np.ptp(geometry.indices[2]) + 1
    grids = 4e-4 + nodes * (5e-9 * (layers + 3 * planes) + 2e-9 * layers * planes)
    return grids, 1e-7 * lattice.order * len(geometry.stations) + 2e-9 * pairs


@fast
def _multiply(
    spectra: np.ndarray,
    index: np.ndarray,
    sources: np.ndarray,
    fields: np.ndarray,
    transpose: bool,
    first: int,
    last: int,
) -> None:
    """Add each layer's spectrum times its kernels to the planes' spectra, or the transpose."""
    for start in range(first, last, _FREQUENCIES):
        stop = min(start + _FREQUENCIES, last)
        for layer in range(len(sources)):
            source = sources[layer, start:stop]
            for plane in range(len(fields)):
                for axis in range(3):
                    kernel = spectra[index[layer, plane], axis, start:stop]
                    field = fields[plane, axis, start:stop]
                    if transpose:
                        for k in range(len(source)):
                            source[k] += np.conj(kernel[k]) * field[k]
                    else:
                        for k in range(len(source)):
                            field[k] += kernel[k] * source[k]

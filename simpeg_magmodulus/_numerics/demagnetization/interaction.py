"""The field that magnetized cells of a uniform grid make in each other."""

from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np
import scipy.fft
from scipy import ndimage

from ..sensitivity import kernels
from ..sensitivity.cell import f32
from .factors import cell_factors

_MOST_DIPOLES = 1000  # about how many stand for all cells, where a cluster acts on another
_BOX_STEP = 4  # boxes grow in steps of so many cells, so that moving bodies reuse their spectra


class Interaction:
    """The symmetric map from the cells' magnetization to the field of the others at each.

    Within a cluster of cells it is a convolution on the cluster's bounding box. Between clusters,
    which are at least two blocks apart, each small block of cells acts as one dipole.

    Parameters
    ----------
    indices : (n, 3) numpy.ndarray
        The cells' places in the grid.
    spacing : (3,) numpy.ndarray
        The cell size.
    """

    def __init__(self, indices: np.ndarray, spacing: np.ndarray) -> None:
        spacing = spacing / np.cbrt(spacing.prod())
        side = max(2.0, np.cbrt(len(indices) / _MOST_DIPOLES))
        block = np.maximum(np.rint(side / spacing), 1).astype(int)
        coarse = tuple((indices // (2 * block)).T)
        occupied = np.zeros([index.max(initial=0) + 1 for index in coarse], bool)
        occupied[coarse] = True
        labels, count = ndimage.label(occupied, np.ones((3, 3, 3)))
        cluster = labels[coarse]
        members = [np.flatnonzero(cluster == label) for label in range(1, count + 1)]
        self._boxes = [(cells, _Box(indices[cells], spacing)) for cells in members]

        places = indices // block
        flat = np.ravel_multi_index(tuple(places.T), places.max(axis=0, initial=0) + 1)
        _, first, self._block = np.unique(flat, return_index=True, return_inverse=True)
        self._centres = (places[first] + 0.5) * block * spacing
        self._groups = [cluster[first] == label for label in range(1, count + 1)]

    def __call__(self, magnetization: np.ndarray) -> np.ndarray:
        """Return the (n, 3) field, in the units of the (n, 3) magnetization."""
        scale = np.abs(magnetization).max(initial=0) or 1.0  # into single precision's range
        scaled = magnetization / scale
        field = self._between(scaled) if len(self._boxes) > 1 else np.zeros_like(scaled)
        for cells, box in self._boxes:
            field[cells] += box(scaled[cells])
        return scale * field

    def _between(self, magnetization: np.ndarray) -> np.ndarray:
        table = np.zeros((8, len(self._centres)), f32)
        table[:3] = [np.bincount(self._block, part) for part in magnetization.T]
        table[3:6], table[6] = self._centres.T, 1 / (4 * np.pi)
        field = np.empty_like(self._centres)
        for group in self._groups:
            others = np.ascontiguousarray(table[:, ~group])
            count, out = others.shape[1], np.zeros((np.count_nonzero(group), 3))
            sources = others, np.empty((0, 6)), np.zeros(count, np.int64), None
            kernels.forward(self._centres[group], *sources, np.ones(count, f32), out)
            field[group] = out
        return field[self._block]


class _Box:
    """The convolution on one cluster's bounding box."""

    def __init__(self, indices: np.ndarray, spacing: np.ndarray) -> None:
        indices = indices - indices.min(axis=0)
        self._shape = tuple(int(n) for n in indices.max(axis=0) + 1)
        self._flat = np.ravel_multi_index(tuple(indices.T), self._shape)
        rounded = (-(-n // _BOX_STEP) * _BOX_STEP for n in self._shape)
        self._period = tuple(2 * scipy.fft.next_fast_len(n, True) for n in rounded)
        self._spacing = tuple(spacing.round(9))

    def __call__(self, magnetization: np.ndarray) -> np.ndarray:
        (nx, ny, nz), (px, py, pz) = self._shape, self._period
        box = np.zeros((3, nx * ny * nz), f32)
        box[:, self._flat] = magnetization.T
        # One axis at a time, to skip the lines that are all padding.
        waves = scipy.fft.rfft(box.reshape(3, nx, ny, nz), pz)
        waves = scipy.fft.fft(scipy.fft.fft(waves, py, axis=2), px, axis=1).view(f32)
        waves = np.einsum("abxyz,bxyz->axyz", _spectra(self._period, self._spacing), waves)
        waves = scipy.fft.ifft(waves.view(np.complex64), axis=1, overwrite_x=True)[:, :nx]
        field = scipy.fft.irfft(scipy.fft.ifft(waves, axis=2)[:, :, :ny], pz)[..., :nz]
        return field.reshape(3, -1)[:, self._flat].T


@lru_cache(maxsize=24)
def _spectra(period: tuple[int, ...], spacing: tuple[float, ...]) -> np.ndarray:
    """Return the tensor's (3, 3, ...) real spectra, each value twice, to scale complex numbers."""
    counts = [n // 2 + 1 for n in period]
    offsets = [np.rint(np.fft.fftfreq(n) * n).astype(int) for n in period]
    signs = np.meshgrid(*map(np.sign, offsets), indexing="ij", sparse=True)
    spectra = np.empty((3, 3, period[0], period[1], 2 * counts[2]), f32)
    for a, b in combinations_with_replacement(range(3), 2):
        whole = -cell_factors(counts, np.array(spacing), a, b)[np.ix_(*map(np.abs, offsets))]
        whole[0, 0, 0] = 0
        if a != b:
            whole *= signs[a] * signs[b]
        spectrum = scipy.fft.rfftn(whole.astype(f32)).real
        spectra[a, b] = spectra[b, a] = np.repeat(spectrum, 2, axis=-1)
    return spectra

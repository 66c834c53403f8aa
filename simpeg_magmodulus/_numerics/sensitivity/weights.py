"""A quick estimate of how strongly the data see each cell."""

import numpy as np
from scipy import fft, ndimage

from ..._basics.threads import each


def sensitivity(stations: np.ndarray, weights: np.ndarray, edges: list[np.ndarray]) -> np.ndarray:
    """Return, up to one factor, the length of each weighted kernel column of a uniform grid.

    The kernel is taken as 1 / r³ whatever its direction. The sum over stations is then a
    convolution at each of a few distances below them, between which the cells are interpolated.

    Returns
    -------
    numpy.ndarray
        An (x, y, z) array whose largest value is 1.
    """
    spacing = np.array([edge[1] - edge[0] for edge in edges])
    shape = np.array([len(edge) - 1 for edge in edges])
    margin = shape[:2] // 2 + 2
    index = np.floor((stations[:, :2] - [edges[0][0], edges[1][0]]) / spacing[:2] + 1e-6) + margin
    size = shape[:2] + 2 * margin
    within = np.all((index >= 0) & (index < size), axis=1)
    if not within.any():
        within[:] = True
    flat = np.ravel_multi_index(tuple(index[within].astype(int).T), size, mode="clip")
    density, count, height = (
        np.bincount(flat, values, size.prod()).reshape(size)
        for values in (weights[within] ** 2, None, stations[within, 2])
    )
    core = tuple(slice(m, -m) for m in margin)
    nearest = ndimage.distance_transform_edt(
        count == 0, return_distances=False, return_indices=True
    )
    level = ndimage.uniform_filter((height / np.maximum(count, 1))[tuple(nearest)], 3)[core]
    depth = np.abs(level[:, :, None] - (edges[2][1:] + edges[2][:-1]) / 2) / spacing[:2].max()
    depth = np.log(np.maximum(depth, 0.75))

    x, y = (
        np.arange(1 - n, n) * h / spacing[:2].max()
        for n, h in zip(size - margin, spacing, strict=False)
    )
    squares = np.add.outer(x**2, y**2)
    samples = np.arange(depth.min(), depth.max() + 0.7, 0.35)
    period = [fft.next_fast_len(n, real=True) for n in squares.shape]
    spectrum = fft.rfft2(density, period)
    under = tuple(map(slice, size - 1, squares.shape))  # the sums that do not wrap around

    def summed(k: int) -> np.ndarray:
        inverse = 1 / (squares + np.exp(2 * samples[k]))
        return fft.irfft2(spectrum * fft.rfft2(inverse * inverse * inverse, period), period)[under]

    maps = np.array(each(summed, range(len(samples))))
    maps = np.log(np.maximum(maps, 1e-12 * maps.max(axis=(1, 2), keepdims=True)))
    lower, share = np.divmod((depth - samples[0]) / 0.35, 1)
    i, j, _ = np.ogrid[: shape[0], : shape[1], :1]
    below, above = maps[lower.astype(int), i, j], maps[lower.astype(int) + 1, i, j]
    logarithm = (below + share * (above - below)) / 2
    return np.exp(logarithm - logarithm.max())

"""The truncated SVD of one layer's kernel, without holding that kernel."""

import numpy as np
from scipy.linalg import lapack, lu, solve_triangular

from .cell import f32
from .direct import DirectEngine
from .engine import ALL

_BLOCK = 2_000_000  # kernel entries held at a time
_N_PROBES, _PROBED = 8, 2000  # random models, and the least stations at which they are measured
_LEVELS = 32767
_ROUNDING = 1e-13  # of a column's energy: less is the rounding of single precision


def factor_layer(
    direct: DirectEngine,
    cells: np.ndarray,
    tolerance: float,
    threshold: float | None,
    guess: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return U, Qᵀ and the error of one layer (Eq. 11), seeing it in blocks of rows.

    Random sums of the rows have nearly the same right singular vectors as the rows, and U is the
    kernel times those. The sums also show a skeleton of columns of which the others are blends,
    so that product needs only those. Random probes measure what they missed. A cut at a singular
    value needs the values themselves, so that product is then decomposed again.
    Under a relative tolerance the columns are first scaled to one length, so that cells under a
    hill are kept as well as the exposed cells of the same layer.
    """
    n = len(direct.geometry.stations)
    probes = rng.standard_normal((len(cells), _N_PROBES), dtype=f32)
    aim = tolerance if threshold is None else 1e-5
    n_sums, probed = 4 * guess + 32, np.sort(rng.permutation(n)[: max(_PROBED, n // 8)])
    entries = (3 * probed[:, None] + np.arange(3)).ravel()
    while True:
        complete = n_sums >= min(n, 8 * len(cells))
        if complete:
            rows = direct.matrix(cells).reshape(3 * n, -1)
        else:
            groups = rng.permutation(n) % n_sums
            rows = direct.grouped(rng.standard_normal((n, 3)), cells, ALL, groups)
        lengths = np.linalg.norm(rows, axis=0) if threshold is None else np.ones(len(cells), f32)
        basis, skeleton, blend = _row_space(np.divide(rows, lengths, out=rows), aim / 2.5, complete)
        del rows
        reduced = _times(direct, cells[skeleton], np.arange(n), blend / lengths[skeleton, None])
        exact = _times(direct, cells, probed, probes / lengths[:, None])
        missed = _relative_error(reduced[entries] @ (basis.T @ probes), exact)
        if complete or missed < 0.75 * aim:
            break
        n_sums *= 2
    if threshold is None:
        energy = np.einsum("ij,ij->j", reduced, reduced).astype(float)
        rank = _rank(energy, np.sqrt(max(tolerance**2 - missed**2, tolerance**2 / 4)))
        basis = basis[:, :rank]
    else:
        energy, rotation = _spectrum(reduced)
        rank = max(1, int(np.sum(energy >= threshold**2)))
        rotation = rotation[:, :rank].astype(f32)
        for start in range(0, 3 * n, 4096):  # in place, to hold one tall matrix only
            reduced[start : start + 4096, :rank] = reduced[start : start + 4096] @ rotation
        basis = basis @ rotation
    left = reduced[:, :rank]
    scale = np.maximum(left.max(axis=0), -left.min(axis=0)) / f32(_LEVELS) + f32(1e-30)
    np.rint(np.divide(left, scale, out=left), out=left)
    right = basis * scale
    error = _relative_error(left[entries] @ (right.T @ probes), exact)
    return left.astype(np.int16).reshape(n, 3, rank), right * lengths[:, None], error


def _relative_error(approximate: np.ndarray, exact: np.ndarray) -> float:
    return float(np.linalg.norm(approximate - exact) / np.linalg.norm(exact))


def _row_space(
    rows: np.ndarray, tolerance: float, complete: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a basis V of the rows, and columns J and a B for which rows V is about rows[:, J] B.

    Pivoting LU picks candidates (Dong and Martinsson, 2023), and pivoting Cholesky orders them.
    Of a sketch only half the rank is used, which leaves rows enough to judge the blends by.
    """
    m, most = rows.shape[1], len(rows) if complete else len(rows) // 2
    candidates = np.arange(m)
    if 1.5 * most < m:
        candidates = np.argsort(lu(rows[:most].T, p_indices=True, check_finite=False)[0])[:most]
    gram, total = np.zeros((len(candidates), m)), 0.0
    for start in range(0, len(rows), 2048):
        block = rows[start : start + 2048].astype(float)
        gram += (block if len(candidates) == m else block[:, candidates]).T @ block
        total += float(np.vdot(block, block))
    allowed = tolerance**2 * total
    least = max(allowed / m / 10, _ROUNDING * total / m)
    factor, order, rank, _ = lapack.dpstrf(gram[:, candidates], tol=least, lower=True)
    order, factor = order[:rank] - 1, factor[:rank, :rank]
    root = solve_triangular(factor, gram[order], lower=True, check_finite=False)
    del gram
    left = total - np.cumsum(np.einsum("ij,ij->i", root, root))
    rank = min(rank, 1 + int(np.sum(left > allowed / 2)))
    energy, turn = _spectrum(root[:rank].T)
    kept = _rank(energy, tolerance / 2**0.5)
    sizes, turn = np.sqrt(energy[:kept]), turn[:, :kept]
    blend = solve_triangular(factor[:rank, :rank], turn * sizes, lower=True, trans="T")
    return (root[:rank].T @ (turn / sizes)).astype(f32), candidates[order[:rank]], blend.astype(f32)


def _spectrum(tall: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a matrix's squared singular values, descending, and its right singular vectors."""
    gram = np.zeros((tall.shape[1],) * 2)
    for start in range(0, len(tall), 2048):
        block = tall[start : start + 2048].astype(float)
        gram += block.T @ block
    energy, vectors = np.linalg.eigh(gram)
    return np.maximum(energy[::-1], 0), vectors[:, ::-1]


def _rank(energy: np.ndarray, tolerance: float) -> int:
    """Return how many values leave a tail of at most this relative Frobenius norm."""
    tail = np.cumsum(energy[::-1])
    return max(1, int(np.sum(tail > max(tolerance, 3e-7) ** 2 * tail[-1])))


def _times(
    direct: DirectEngine, cells: np.ndarray, stations: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """Return the (3 n, n_cells) kernel at some stations times a matrix."""
    out, step = (
        np.empty((3 * len(stations), right.shape[1]), f32),
        max(1, _BLOCK // (3 * len(cells))),
    )
    for start in range(0, len(stations), step):
        block = direct.matrix(cells, stations[start : start + step]).reshape(-1, len(cells))
        np.matmul(block, right, out=out[3 * start : 3 * (start + step)])
    return out

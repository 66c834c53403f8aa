"""The paper's engine: a truncated SVD of each depth layer's kernel (Eqs. 11 and 12)."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from threading import Semaphore
from typing import Any

import numpy as np

from ..._basics.archive import PathLike, fingerprint, read_archive, write_archive
from ..._basics.threads import each, serial_blas, split
from .cell import f32, fast
from .direct import PAIR_SECONDS, DirectEngine
from .engine import Cost, Engine, Rows, StoredEngine
from .factorization import factor_layer
from .geometry import Geometry

FORMAT_VERSION = 1
TOLERANCE = 1e-3
_MOST_BUILT = 4  # layers at a time, so that the memory does not depend on the machine


class SVDEngine(StoredEngine):
    """Holds each layer's kernel as U Q, with one Q for the three components.

    The columns of U are stored as 16-bit integers, their scales moved into Q. That halves the
    memory and the time of a product, and adds an error of about 1e-4.

    Parameters
    ----------
    geometry : Geometry
        Stations and cells.
    tolerance : float
        Largest relative error of a layer, in the Frobenius norm.
    threshold : float or None
        If given, cut at this singular value instead, for the kernel of Eq. 2 in km⁻³ (its
        derivatives in km⁻⁴). Eqn39 cuts each component's matrix; this cuts the three stacked. What
        is dropped from any one component then still has no singular value above the threshold,
        and the shared rank is at least that component's own.
    factors : tuple or None
        U, Q and the errors of an earlier build.
    """

    name = "svd"
    overhead = 150.0

    def __init__(
        self,
        geometry: Geometry,
        tolerance: float = TOLERANCE,
        threshold: float | None = None,
        factors: tuple[list[np.ndarray], list[np.ndarray], list[float]] | None = None,
    ) -> None:
        super().__init__(geometry)
        self._tolerance, self._threshold = tolerance, threshold
        layers = geometry.indices[2]
        self._bounds = np.r_[0, np.flatnonzero(np.diff(layers)) + 1, len(layers)]
        self._u, self._qt, self._errors = factors or self._build()

    @staticmethod
    def cost(geometry: Geometry, filled: float) -> Cost:
        """Estimate the cost, which does not depend on the share `filled` of the cells."""
        n, (ranks, counts) = len(geometry.stations), _expected_ranks(geometry)
        side = np.minimum(np.minimum(3 * ranks, counts), 3 * n)
        flops = (6 * n * (counts + 2 * ranks) * ranks + 40 * side**3).sum()
        workspace = np.sort(18 * n * ranks + 24 * ranks * counts + 40 * side**2)[
            -_MOST_BUILT:
        ].sum()
        return Cost(
            setup=flops / 1e11 + 3 * PAIR_SECONDS * n * counts.sum(),
            sweep=2 * 3 * n * ranks.sum() * 1.5e-10,
            memory=(ranks * (6 * n + 4 * counts)).sum() + workspace,
        )

    def _own_forward(self, cells: np.ndarray, values: np.ndarray, rows: Rows) -> np.ndarray:
        """Return the field at stations `rows`: batch rows of U times Q κ (Eq. 12)."""
        stations = np.arange(len(self.geometry.stations))[rows] if isinstance(rows, slice) else rows
        layers = [
            (u, _combine_rows(qt, columns, values[part].astype(float)))
            for u, qt, columns, part in self._layers(cells)
        ]
        out = np.zeros((len(stations), 3))

        def task(start: int, stop: int) -> None:
            for u, coefficients in layers:
                _expand(u, stations[start:stop], coefficients, out[start:stop])

        split(task, len(out), len(out) * sum(len(c) for _, c in layers) / 2)
        return out

    def _own_adjoint(self, vectors: np.ndarray, cells: np.ndarray, rows: Rows) -> np.ndarray:
        """Return the transpose: vectors times batch rows of U, times band columns of Q (Eq. 12)."""
        stations = np.arange(len(self.geometry.stations))[rows] if isinstance(rows, slice) else rows
        vectors = np.ascontiguousarray(vectors, dtype=f32)
        layers = self._layers(cells)
        layers = layers[0::2] + layers[1::2]  # ranks grow upward: deal them out evenly
        out = np.zeros(len(cells))

        def task(start: int, stop: int) -> None:
            for u, qt, columns, part in layers[start:stop]:
                _contract(u, stations, vectors, qt, columns, out[part])

        split(task, len(layers), len(stations) * sum(layer[0].shape[2] for layer in layers) / 2)
        return out

    def info(self) -> dict[str, Any]:
        """Return the ranks and measured errors of the layers, top first, and the bytes held."""
        return {
            **super().info(),
            "ranks": [u.shape[2] for u in reversed(self._u)],
            "errors": self._errors[::-1],
            "error": max(self._errors),
        }

    def save(self, path: PathLike) -> None:
        """Write the factors, with a digest of everything they depend on."""
        header = {
            "geometry": _digest(self.geometry),
            "truncation": [self._tolerance, self._threshold],
            "errors": self._errors,
        }
        arrays = {f"u{k}": u for k, u in enumerate(self._u)}
        arrays |= {f"qt{k}": qt for k, qt in enumerate(self._qt)}
        write_archive(path, "factors", FORMAT_VERSION, header, arrays)

    @classmethod
    def load(
        cls, path: PathLike, geometry: Geometry, tolerance: float, threshold: float | None
    ) -> "SVDEngine":
        """Read factors that were made for exactly this geometry and truncation."""
        header, arrays = read_archive(path, "factors", FORMAT_VERSION)
        remedy = "Give another file name, or delete the file to rebuild it."
        if header["geometry"] != _digest(geometry):
            raise ValueError(
                f"The SVD factors in {path} were made for other geometry: the stations, mesh, "
                f"active cells, field or magnetization differ. {remedy}"
            )
        if header["truncation"] != [tolerance, threshold]:
            raise ValueError(
                f"The SVD factors in {path} were made with tolerance and threshold "
                f"{header['truncation']}, not {[tolerance, threshold]}. {remedy}"
            )
        errors = header["errors"]
        u, qt = ([arrays[f"{name}{k}"] for k in range(len(errors))] for name in ("u", "qt"))
        return cls(geometry, tolerance, threshold, (u, qt, errors))

    @classmethod
    def kept(
        cls,
        path: PathLike,
        geometry: Geometry,
        tolerance: float = TOLERANCE,
        threshold: float | None = None,
    ) -> "SVDEngine":
        """Read the factors if their file exists; else build them, and write it."""
        if Path(path).exists():
            return cls.load(path, geometry, tolerance, threshold)
        engine = cls(geometry, tolerance, threshold)
        engine.save(path)
        return engine

    def _nbytes(self) -> int:
        return sum(factor.nbytes for factor in self._u + self._qt)

    def _rebuilt(self, geometry: Geometry) -> Engine:
        return SVDEngine(geometry, self._tolerance, self._threshold)

    def _layers(self, cells: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray, slice]]:
        """Return U, Qᵀ, the columns and the place in `cells` of each layer touched (Eq. 12)."""
        cuts = np.asarray(np.searchsorted(cells, self._bounds)).tolist()
        return [
            (self._u[k], self._qt[k], cells[a:b] - self._bounds[k], slice(a, b))
            for k, (a, b) in enumerate(pairwise(cuts))
            if b > a
        ]

    @serial_blas()
    def _build(self) -> tuple[list[np.ndarray], list[np.ndarray], list[float]]:
        """Factor the layers, each on one thread, the largest first."""
        direct = DirectEngine(replace(self.geometry, gradients=False))
        guesses, room = _expected_ranks(self.geometry)[0], Semaphore(_MOST_BUILT)

        def factor(layer: int) -> tuple[np.ndarray, np.ndarray, float]:
            cells, threshold = np.arange(*self._bounds[layer : layer + 2]), None
            if self._threshold is not None:
                threshold = self._threshold * self._kernel_unit(cells)
            rng = np.random.default_rng(layer)
            with room:
                guess = int(guesses[layer])
                return factor_layer(direct, cells, self._tolerance, threshold, guess, rng)

        layers = each(factor, range(len(guesses))[::-1])[::-1]
        return [f[0] for f in layers], [f[1] for f in layers], [f[2] for f in layers]

    def _kernel_unit(self, cells: np.ndarray) -> float:
        """Return our kernel's value, in nT, where that of Eq. 2 is 1 km⁻³."""
        indices = self.geometry.indices[:, cells]
        sizes = [np.diff(e)[i] / 1000 for e, i in zip(self.geometry.edges, indices, strict=True)]
        strength = np.linalg.norm(self.geometry.magnetization)
        if self.geometry.along is not None:
            strength /= 1000
        return float(strength / (4 * np.pi) * np.median(np.prod(sizes, axis=0)))


def _expected_ranks(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Return each layer's number of wavelengths that reach the stations, and of cells."""
    x, y, z = geometry.edges
    layers, counts = np.unique(geometry.indices[2], return_counts=True)
    distance = np.abs(np.quantile(geometry.stations[:, 2], 0.2) - (z[1:] + z[:-1])[layers] / 2)
    east, north = (1 + 3 * np.ptp(edge) / np.maximum(distance, 1e-9 * np.ptp(z)) for edge in (x, y))
    return np.minimum(np.minimum(east * north + 15, counts), 3 * len(geometry.stations)), counts


def _digest(geometry: Geometry) -> str:
    magnetization = geometry.magnetization.round(5) + 0.0  # the same on any machine's sine
    return fingerprint(geometry.stations, *geometry.edges, geometry.cells, magnetization)


@fast
def _combine_rows(qt: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    out = np.zeros(qt.shape[1])
    for j, column in enumerate(columns):
        for k in range(len(out)):
            out[k] += values[j] * qt[column, k]
    return out.astype(f32)


@fast
def _expand(u: np.ndarray, rows: np.ndarray, coefficients: np.ndarray, out: np.ndarray) -> None:
    for i, row in enumerate(rows):
        x = y = z = f32(0)
        for k in range(len(coefficients)):
            x += coefficients[k] * f32(u[row, 0, k])
            y += coefficients[k] * f32(u[row, 1, k])
            z += coefficients[k] * f32(u[row, 2, k])
        out[i, 0] += x
        out[i, 1] += y
        out[i, 2] += z


@fast
def _contract(
    u: np.ndarray,
    rows: np.ndarray,
    vectors: np.ndarray,
    qt: np.ndarray,
    columns: np.ndarray,
    out: np.ndarray,
) -> None:
    sums = np.zeros(u.shape[2], f32)
    for i, row in enumerate(rows):
        x, y, z = vectors[i, 0], vectors[i, 1], vectors[i, 2]
        for k in range(len(sums)):
            sums[k] += x * f32(u[row, 0, k]) + y * f32(u[row, 1, k]) + z * f32(u[row, 2, k])
    for j, column in enumerate(columns):
        total = f32(0)
        for k in range(len(sums)):
            total += sums[k] * qt[column, k]
        out[j] = total

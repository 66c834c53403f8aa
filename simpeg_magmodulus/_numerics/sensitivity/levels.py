"""An engine for the cells of an octree: each size of cell is part of a tensor mesh."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .engine import ALL, Engine, Moments, Rows
from .geometry import Geometry

#: The edges and active cells of one level, as in `Geometry`, and those cells' places among all.
Level = tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]


def levels_of(nodes: list[np.ndarray], bounds: np.ndarray) -> list[Level]:
    """Group cells by size, given the finest nodes along each axis and (n, 3, 2) cell bounds."""
    corners = np.stack(
        [np.searchsorted((e[1:] + e[:-1]) / 2, bounds[:, axis]) for axis, e in enumerate(nodes)], 1
    )
    sizes, found = corners[:, 0, 1] - corners[:, 0, 0], []
    for size in np.unique(sizes):
        places = np.flatnonzero(sizes == size)
        first, last = corners[places, :, 0].min(axis=0), corners[places, :, 1].max(axis=0)
        edges = tuple(e[a : b + 1 : size] for e, a, b in zip(nodes, first, last, strict=True))
        index = (corners[places, :, 0] - first) // size
        cells = np.ravel_multi_index(index.T, (last - first) // size, order="F")
        found.append((edges, np.sort(cells), places[np.argsort(cells)]))
    return found


@dataclass(frozen=True, eq=False)
class Octree:
    """The `Geometry` of each level, and the places of its cells among all the active cells."""

    parts: list[Geometry]
    places: list[np.ndarray]

    def buried_stations(self) -> np.ndarray:
        """Return the stations that active cells surround."""
        filled = np.any([part.cells_around() >= 0 for part in self.parts], axis=0)
        return np.flatnonzero(filled.all(axis=0))

    def cells_holding(self, rows: np.ndarray) -> np.ndarray:
        """Return the active cells that the stations `rows` are in or on."""
        pairs = zip(self.parts, self.places, strict=True)
        return np.sort(np.concatenate([places[part.cells_holding(rows)] for part, places in pairs]))


class OctreeEngine:
    """Sums an engine for each level, and has the calls that a simulation makes of those."""

    def __init__(self, octree: Octree, build: Callable[[Geometry], Engine]) -> None:
        self._engines: list[Any] = [build(part) for part in octree.parts]
        self._level, self._within = np.zeros((2, sum(map(len, octree.places))), int)
        for level, places in enumerate(octree.places):
            self._level[places], self._within[places] = level, np.arange(len(places))

    def forward(
        self, cells: np.ndarray, values: np.ndarray, rows: Rows = ALL, moments: Moments = None
    ) -> np.ndarray:
        """Return the field at `rows` of these cells."""
        parts = self._parts(cells, moments)
        return np.sum([e.forward(own, values[at], rows, m) for e, own, at, m in parts], axis=0)

    def adjoint(
        self, vectors: np.ndarray, cells: np.ndarray, rows: Rows = ALL, moments: Moments = None
    ) -> np.ndarray:
        """Return the transpose of `forward`."""
        return self._joined(cells, moments, lambda e, own, m: e.adjoint(vectors, own, rows, m))

    def adjoint_by_moment(self, vectors: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the (len(cells), 3) vectors whose dot products with any moments are `adjoint`."""
        return self._joined(cells, None, lambda e, own, _: e.adjoint_by_moment(vectors, own).T).T

    def squares(
        self, vectors: np.ndarray, cells: np.ndarray, rows: Rows = ALL, moments: Moments = None
    ) -> np.ndarray:
        """Return the levels' `DirectEngine.squares`."""
        return self._joined(cells, moments, lambda e, own, m: e.squares(vectors, own, rows, m))

    def grouped(
        self, vectors: np.ndarray, cells: np.ndarray, rows: Rows, groups: Any, moments: Moments
    ) -> np.ndarray:
        """Return the levels' `DirectEngine.grouped`."""
        return self._joined(
            cells, moments, lambda e, own, m: e.grouped(vectors, own, rows, groups, m)
        )

    def info(self) -> dict[str, Any]:
        """Return the finest level's engine, the bytes that all hold, and each one's own."""
        levels = [engine.info() for engine in self._engines]
        memory = sum(level["memory"] for level in levels)
        return {"engine": levels[0]["engine"], "memory": memory, "levels": levels}

    def _parts(self, cells: np.ndarray, moments: Moments) -> Iterator[tuple[Any, ...]]:
        """Yield each engine, its own ascending cells, their places in `cells` and their moments."""
        levels = self._level[cells]
        for level, engine in enumerate(self._engines):
            at = np.flatnonzero(levels == level)
            at = at[np.argsort(self._within[cells[at]])]
            own = moments[at] if moments is not None and moments.ndim == 2 else moments
            yield engine, self._within[cells[at]], at, own

    def _joined(self, cells: np.ndarray, moments: Moments, call: Callable[..., Any]) -> np.ndarray:
        """Return the levels' results, whose last axis is cells, in the order of `cells`."""
        parts = [(at, call(engine, own, m)) for engine, own, at, m in self._parts(cells, moments)]
        out = np.empty((*parts[0][1].shape[:-1], len(cells)), parts[0][1].dtype)
        for at, values in parts:
            out[..., at] = values
        return out

"""Where the level set sits in a composed map, and how it follows from SimPEG's model."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from simpeg.maps import ComboMap, IdentityMap, SumMap
from simpeg.meta import MetaSimulation

from .maps import LevelSetMap


class Chain(NamedTuple):
    """A `LevelSetMap`, and the maps that act after it and before it, in written order."""

    outer: tuple[Any, ...]
    map: LevelSetMap
    inner: tuple[Any, ...]


def chains(*links: Any) -> Iterator[Chain]:
    """Yield each `LevelSetMap` in a product of maps. A sum counts among the maps after it."""
    for k, link in enumerate(links := tuple(_flat(links))):
        before, after = links[:k], links[k + 1 :]
        if isinstance(link, LevelSetMap):
            yield Chain(before, link, after)
        for part in link.maps if isinstance(link, SumMap) else []:
            for outer, found, inner in chains(part):
                yield Chain((*before, link, *outer), found, (*inner, *after))


def _flat(links: Sequence[Any]) -> Iterator[Any]:
    for link in links:
        if type(link) is ComboMap:
            yield from _flat(link.maps)
        elif type(link) is not IdentityMap and link is not None:
            yield link


def maps_of(simulation: Any) -> list[Any]:
    """Return the maps from the model to each of a simulation's properties."""
    if isinstance(simulation, MetaSimulation):
        pairs = zip(simulation.simulations, simulation.mappings, strict=True)
        return [ComboMap([own, mapping]) for part, mapping in pairs for own in maps_of(part)]
    found = {id(v): v for v in vars(simulation).values() if isinstance(v, IdentityMap)}
    return list(found.values())


def applied(links: Sequence[Any], values: np.ndarray) -> np.ndarray:
    """Return the product of some maps times a vector."""
    for link in reversed(links):
        values = link * values
    return values


def derivative(links: Sequence[Any], values: np.ndarray) -> sp.csr_matrix:
    """Return the derivative of `applied`, with no stored zeros."""
    matrix = sp.identity(len(values), format="csr")
    for link in reversed(links):
        matrix, values = sp.csr_matrix(link.deriv(values) * matrix), link * values
    matrix.eliminate_zeros()
    return matrix


class Wiring:
    """Reads the level set from a model, and writes it back.

    Parameters
    ----------
    chain : Chain
        Its inner maps must give each cell one parameter of its own, or a fixed value.
    start : numpy.ndarray or None
        A model, whose other parameters are kept. It may be None if there are no inner maps.

    Attributes
    ----------
    tangent : scipy.sparse.csr_matrix
        The derivative of `model` by the level set.
    fixed : numpy.ndarray
        The cells that no parameter moves.
    """

    def __init__(self, chain: Chain, start: np.ndarray | None) -> None:
        self._links, self._start, n = chain.inner, start, chain.map.nP
        size = self._links[-1].shape[1] if self._links else n
        if start is not None and size != "*" and start.shape != (size,):
            wanted = f"the maps take {size} values" if self._links else f"{n} cells are active"
            raise ValueError(f"The starting model has shape {start.shape}, but {wanted}.")
        if start is None or not self._links:
            self.tangent, self.fixed = sp.identity(n, format="csr"), np.zeros(0, int)
            return
        slopes = derivative(self._links, start)
        self._first, self.tangent = applied(self._links, start), slopes.power(-1.0).T.tocsr()
        self.fixed = np.flatnonzero(np.diff(slopes.indptr) == 0)
        probe = self._first + (np.diff(slopes.indptr) > 0) * np.linspace(1, 2, n)
        if not np.allclose(self.level_set(self.model(probe)), probe):
            raise ValueError(
                "StochasticLevelSet moves each cell's level set by itself, so the maps to the "
                "right of LevelSetMap must give each cell one parameter or a fixed value, as Wires "
                f"and InjectActiveCells do. {[type(m).__name__ for m in self._links]} do not: use "
                "one of SimPEG's optimizers."
            )

    @property
    def others(self) -> np.ndarray:
        """The parameters that are not the level set's."""
        return np.flatnonzero(np.diff(self.tangent.indptr) == 0)

    def level_set(self, model: np.ndarray) -> np.ndarray:
        """Return the level set of a model."""
        return applied(self._links, model)

    def model(self, phi: np.ndarray) -> np.ndarray:
        """Return the model of a level set: that very array, if there are no inner maps."""
        return self._start + self.tangent @ (phi - self._first) if self._links else phi

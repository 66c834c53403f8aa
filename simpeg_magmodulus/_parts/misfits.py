"""SimPEG's data misfits, read as the surveys and weights of a level-set fit."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from simpeg.objective_function import ComboObjectiveFunction

from .._basics.checks import check_observed
from .._fitting.dataset import Dataset
from .._fitting.misfit import Misfit
from .._fitting.state import LevelSetState
from .maps import same_cells
from .terms import chains_of, datasets_of
from .wiring import Chain, Wiring

_NO_CELLS = np.zeros(0, int)


class Surveys:
    """The terms of a SimPEG misfit, whose maps share one level set.

    Directives may change the terms' weights, multipliers and data during a run, and the state's
    weights and outliers. `exchange` keeps the two sides the same. `start` is the model, which is
    needed if maps act before the level set's.

    Attributes
    ----------
    map, maps : LevelSetMap and list of LevelSetMap
        The first survey's, which is magnetic if any is; and all of them.
    listed : numpy.ndarray
        The places of the data, as the misfit lists them, among those of the `datasets`.
    """

    def __init__(self, function: Any, start: np.ndarray | None = None) -> None:
        self._function = function
        given = [term for _, term in summands(function)]
        if not given:
            raise ValueError("The data misfit is empty, or its multipliers are all zero.")
        found = [chain for term in given for chain in chains_of(term)]
        self.maps, self.wiring = [chain.map for chain in found], _shared_wiring(found, start)
        parts = [datasets_of(term, self.wiring) for term in given]
        ranked = sorted(range(len(given)), key=lambda k: _order(parts[k][0][0]))
        self._terms, self._spans, first = [given[k] for k in ranked], [], 0
        self.datasets: list[Dataset] = []
        for k in ranked:
            self._spans.append(slice(first, first + given[k].data.nD))
            for dataset, _ in parts[k]:
                dataset.span = slice(first, first := first + len(dataset.observed))
                self.datasets.append(dataset)
        self.listed = np.r_[tuple(self._spans[place] for place in np.argsort(ranked))]
        self.map = parts[ranked[0]][0][1]
        magnetic = [own for part in parts for d, own in part if d.layout.kind == "magnetic"]
        if any(own.susceptibility != self.map.susceptibility for own in magnetic):
            raise ValueError("The magnetic simulations must share one LevelSetMap.")
        self._agreed = self._weights()

    def misfit(
        self, phi: np.ndarray, inside: np.ndarray = _NO_CELLS, outside: np.ndarray = _NO_CELLS
    ) -> Misfit:
        """Return the misfit of a new state with this level set, its field not yet computed."""
        n = len(self._agreed)
        state = LevelSetState(
            level_set=phi,
            labels=np.zeros(len(phi), np.int32),
            weights=self._agreed.copy(),
            outliers=np.zeros(n, bool),
            plane=np.concatenate([0 * d.observed + d.forward.regional for d in self.datasets]),
            background=np.zeros(n),
            inside=inside,
            outside=outside,
        )
        return Misfit(self.datasets, self.map, state)

    def exchange(self, state: LevelSetState) -> None:
        """Give the state what changed in SimPEG's misfits, and them what changed in the state."""
        given = self._weights()
        state.weights = np.where(given != self._agreed, given, state.weights)
        wanted = state.weights * ~state.outliers
        if not np.isfinite(wanted).all() or not wanted.any():
            raise ValueError("The state's weights must be finite, and leave some data to fit.")
        for factor, term, span in self._each():
            if not np.array_equal(wanted[span], given[span]):
                term.W = wanted[span] / np.sqrt(factor)
                given[span] = np.sqrt(factor) * np.abs(term.W.diagonal())
        self._agreed = given
        observed = np.concatenate([term.data.dobs for term in self._terms])
        for dataset in self.datasets:
            dataset.observed = check_observed(observed[dataset.span], dataset.layout.is_modulus)

    def _each(self) -> Iterator[tuple[float, Any, slice]]:
        """Yield each term's multiplier, the term, and the place of its data."""
        now = list(summands(self._function))
        for term, span in zip(self._terms, self._spans, strict=True):
            same = [factor for factor, other in now if other is term]
            yield float(np.mean(same)) if same else 0.0, term, span
        if any(other not in self._terms for _, other in now):
            raise ValueError("A term cannot join the data misfit during a run.")

    def _weights(self) -> np.ndarray:
        parts = []
        for factor, term, _ in self._each():
            weights = np.abs(term.W.diagonal())
            matrix = term.W if sp.issparse(term.W) else sp.csr_matrix(term.W)
            if matrix.count_nonzero() > np.count_nonzero(weights):
                raise ValueError("StochasticLevelSet needs diagonal data weights W.")
            if not np.isfinite(weights).all() or not weights.any() or factor < 0:
                raise ValueError(
                    "The data weights W must be finite and the misfit's multiplier positive."
                )
            parts.append(np.sqrt(factor) * weights)
        return np.concatenate(parts)


def summands(function: Any, factor: float = 1.0) -> Iterator[tuple[float, Any]]:
    """Yield the multiplier and function of each non-zero term in a nested sum."""
    if type(function) is not ComboObjectiveFunction:
        yield factor, function
        return
    for multiplier, part in zip(function.multipliers, function.objfcts, strict=True):
        if multiplier != 0:
            yield from summands(part, factor * multiplier)


def _order(dataset: Dataset) -> tuple[int, bool]:
    """Return a survey's rank in the order that a `Misfit` needs."""
    return ("magnetic", "gravity", "other").index(dataset.layout.kind), not dataset.forward.has_rows


def _shared_wiring(found: list[Chain], start: np.ndarray | None) -> Wiring:
    """Return the wiring of the level set, refusing maps that are not all on one."""
    first, wiring = found[0].map, Wiring(found[0], start)
    for chain in found[1:]:
        if chain.map.width != first.width or not same_cells(
            chain.map, first.mesh, first.active_cells
        ):
            raise ValueError(
                "The surveys' simulations must share one LevelSetMap, or have one each with the "
                "same mesh, active_cells and width."
            )
        if (Wiring(chain, start).tangent != wiring.tangent).sum():
            raise ValueError("Every LevelSetMap must take its level set from the same parameters.")
    return wiring

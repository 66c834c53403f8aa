"""SimPEG's data misfits, read as the surveys and weights of a level-set fit."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from simpeg.data_misfit import L2DataMisfit
from simpeg.maps import IdentityMap
from simpeg.meta import MetaSimulation
from simpeg.objective_function import ComboObjectiveFunction

from .._basics.checks import check_deviations, check_observed
from .._fitting.misfit import Dataset, Misfit
from .._fitting.state import LevelSetState
from .maps import LevelSetMap, same_cells
from .simulation import BaseSimulation3D

_NO_CELLS = np.zeros(0, int)


class Surveys:
    """The terms of a SimPEG misfit, which share one `LevelSetMap`.

    Directives may change the terms' weights, multipliers and data during a run, and the state's
    weights and outliers. `exchange` keeps the two sides the same.
    """

    def __init__(self, function: Any) -> None:
        self._function = function
        self._terms = [term for _, term in summands(function)]
        if not self._terms:
            raise ValueError("The data misfit is empty, or its multipliers are all zero.")
        self.datasets: list[Dataset] = []
        self._spans, maps, first = [], [], 0
        for term in self._terms:
            simulations = _simulations(term)
            self._spans.append(slice(first, first + term.data.nD))
            smooth = any(getattr(term.data, name, False) for name in ("converted", "gridded"))
            for simulation in simulations:
                layout, start = simulation.forward.layout, first - self._spans[-1].start
                observed = term.data.dobs[start : start + len(layout.rows)]
                observed = check_observed(observed, layout.is_modulus)
                self.datasets.append(Dataset(simulation.forward, observed, first, smooth))
                maps.append(simulation.chiMap)
                first += len(observed)
        self.map, self._agreed = _shared_map(maps), self._weights()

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
            if sp.csr_matrix(term.W).count_nonzero() > np.count_nonzero(weights):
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


def _simulations(term: Any) -> list[BaseSimulation3D]:
    """Return the simulations of one misfit: several if it holds a MetaSimulation over stations."""
    if not isinstance(term, L2DataMisfit):
        raise TypeError(f"StochasticLevelSet needs L2DataMisfit terms, got {type(term).__name__}.")
    simulations = [term.simulation]
    if type(meta := term.simulation) is MetaSimulation and all(
        type(mapping) is IdentityMap for mapping in meta.mappings
    ):
        simulations = meta.simulations
    for simulation in simulations:
        if not isinstance(simulation, BaseSimulation3D):
            raise TypeError(
                "StochasticLevelSet needs a Simulation3DModulus or Simulation3DComponents, or a "
                f"MetaSimulation of them with identity maps; got {type(simulation).__name__}."
            )
    count = sum(len(simulation.forward.layout.rows) for simulation in simulations)
    if count != term.data.nD:
        raise ValueError(f"There are {term.data.nD} data, but the simulation gives {count}.")
    if getattr(term, "_W", None) is None:
        check_observed(term.data.dobs, modulus=False)
        check_deviations(term.data.standard_deviation)
    return simulations


def _shared_map(maps: list[Any]) -> LevelSetMap:
    first = maps[0]
    for chi_map in maps:
        if not isinstance(chi_map, LevelSetMap):
            raise TypeError(
                "StochasticLevelSet needs a LevelSetMap as each simulation's chiMap, got "
                f"{type(chi_map).__name__}."
            )
        alike = (chi_map.susceptibility, chi_map.width) == (first.susceptibility, first.width)
        if not alike or not same_cells(chi_map, first.mesh, first.active_cells):
            raise ValueError("The surveys' simulations must share one LevelSetMap.")
    return first

"""The data misfit of a level-set inversion, by batches and by cells."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from simpeg.data_misfit import L2DataMisfit
from simpeg.maps import IdentityMap
from simpeg.meta import MetaSimulation
from simpeg.objective_function import ComboObjectiveFunction

from .._basics.checks import check_deviations, check_observed
from .._numerics.arrays import block_labels, dot
from .._numerics.sensitivity.weights import sensitivity
from .._parts.maps import LevelSetMap
from .._parts.simulation import BaseSimulation3D
from .noise import Noise, NoiseMeter


class Term:
    """One survey's data, weights, and current field."""

    def __init__(self, simulation: BaseSimulation3D, observed: np.ndarray, weights: np.ndarray):
        self.simulation, self.layout = simulation, simulation._layout
        self.observed, self.weights = check_observed(observed, self.layout.is_modulus), weights
        self.field = np.zeros_like(self.layout.stations)

    @property
    def predicted(self) -> np.ndarray:
        """The data of the current field, with any regional."""
        return self.simulation.dpred(f=self.field)

    def batch_gradient(
        self, rows: np.ndarray, cells: np.ndarray, chi: np.ndarray, band: np.ndarray, weighted: bool
    ) -> tuple[np.ndarray, float]:
        """Return ∂f/∂κ on the band, and f = ½ Σ w² r² over the stations `rows`."""
        layout, engine = self.layout, self.simulation._engine
        field, data = engine.forward(cells, chi, rows), rows
        if several := len(layout.rows) > len(layout.stations):
            counts = layout.starts[rows + 1] - layout.starts[rows]
            firsts = np.cumsum(counts) - counts
            data = np.repeat(layout.starts[rows] - firsts, counts) + np.arange(counts.sum())
            field = np.repeat(field, counts, axis=0)
        axes = layout.axes(field, data)
        regional = np.broadcast_to(self.simulation._regional, self.observed.shape)[data]
        residual = dot(axes, field) + regional - self.observed[data]
        pull = residual * (self.weights[data] if weighted else self._even) ** 2
        vectors = np.add.reduceat(axes * pull[:, None], firsts) if several else axes * pull[:, None]
        return engine.adjoint(vectors, band, rows), float(pull @ residual) / 2

    @cached_property
    def _even(self) -> float:
        """The weight of every datum in an unweighted misfit."""
        return float(np.sqrt(len(self.weights) / np.sum(self.weights[self.weights > 0] ** -2.0)))


class Objective:
    """The surveys of a SimPEG misfit, which share one `LevelSetMap`.

    Residuals are weighted, and run over all the surveys' data in order.
    """

    def __init__(self, misfit: Any) -> None:
        self.terms = [term for factor, part in summands(misfit) for term in _terms(part, factor)]
        if not self.terms:
            raise ValueError("The data misfit is empty, or its multipliers are all zero.")
        first, *others = (term.simulation.chiMap for term in self.terms)
        for chi_map in (first, *others):
            if not isinstance(chi_map, LevelSetMap):
                raise TypeError(
                    "StochasticLevelSet needs a LevelSetMap as each simulation's chiMap, got "
                    f"{type(chi_map).__name__}."
                )
            alike = (chi_map.susceptibility, chi_map.width) == (first.susceptibility, first.width)
            if not alike or not chi_map._matches(first.mesh, first.active_cells):
                raise ValueError("The surveys' simulations must share one LevelSetMap.")
        self._least_variance = float(
            all(getattr(part.data, "converted", False) for _, part in summands(misfit))
        )
        self.map: LevelSetMap = first
        self.grid = first._grid
        self.n_stations = sum(len(term.layout.stations) for term in self.terms)
        self.observed = np.concatenate([term.observed for term in self.terms])
        self.weights = np.concatenate([term.weights for term in self.terms])
        #: Each datum's survey and component, as one number that rises with the survey.
        self.kinds = np.concatenate(
            [8 * k + t.layout.codes.astype(int) for k, t in enumerate(self.terms)]
        )
        self.cuts = np.cumsum([len(term.observed) for term in self.terms])[:-1]

    def update(self, phi: np.ndarray) -> None:
        """Compute the field of a level set at all stations."""
        chi = self.map * phi
        for term in self.terms:
            term.field = term.simulation._field_of(chi)

    @property
    def predicted(self) -> np.ndarray:
        """The current prediction, in nT."""
        return np.concatenate([term.predicted for term in self.terms])

    @property
    def anomaly(self) -> np.ndarray:
        """The bodies' weighted part of the prediction."""
        return np.concatenate([t.weights * t.layout.measure(t.field) for t in self.terms])

    @property
    def residual(self) -> np.ndarray:
        """The current weighted residual."""
        return self.weights * (self.predicted - self.observed)

    def velocity(
        self,
        batch: np.ndarray,
        cells: np.ndarray,
        filled: np.ndarray,
        band: np.ndarray,
        weighted: bool,
    ) -> tuple[np.ndarray, float]:
        """Return a batch's Vₙ on the band (eqn26) times a cell's volume, and its misfit (eqn20)."""
        total, misfit, first, kappa = np.zeros(len(band)), 0.0, 0, self.map.susceptibility
        for term in self.terms:
            last = first + len(term.layout.stations)
            rows = batch[(first <= batch) & (batch < last)] - first
            if len(rows):
                gradient, part = term.batch_gradient(rows, cells, kappa * filled, band, weighted)
                total, misfit = total + gradient, misfit + part
            first = last
        return kappa * total / len(batch), misfit / len(batch)

    @cached_property
    def sensitivity(self) -> np.ndarray:
        """How strongly the data see each cell, roughly, from 0 to 1."""
        return self.grid.to_vector(sensitivity(self.places, self.weights, self.grid.edges), 1.0)

    @cached_property
    def places(self) -> np.ndarray:
        """Each datum's station."""
        return np.concatenate([term.layout.spread(term.layout.stations) for term in self.terms])

    @cached_property
    def fine_blocks(self) -> np.ndarray:
        """The data numbered by survey, component and cube of one cell's width."""
        return self.blocks(self.places, 1)

    def blocks(self, points: np.ndarray, cells_across: float) -> np.ndarray:
        """Label the data by survey, component and the square or cube that their point is in."""
        squares = block_labels(points, cells_across * self.grid.spacing[:2].max())
        return np.unique(self.kinds * (squares.max() + 1) + squares, return_inverse=True)[1]

    def block_sums(self, labels: np.ndarray) -> sp.csc_matrix:
        """Return orthonormal rows that sum weighted data within each block."""
        lengths = np.sqrt(np.bincount(labels, self.weights**2))
        entries = self.weights / np.where(lengths > 0, lengths, 1)[labels]
        return sp.csc_matrix((entries, labels, np.arange(len(labels) + 1)))

    def noise(self, residual: np.ndarray) -> Noise:
        """Measure the noise in a weighted residual.

        Cells do not match even exact data to better than about 0.5 %, and the errors of a
        converted modulus are too smooth to show in the residual: both set a least variance.
        """
        least = max(float(np.mean((0.005 * self.anomaly) ** 2)), self._least_variance)
        return self._meter.measure(residual, least)

    @cached_property
    def _meter(self) -> NoiseMeter:
        return NoiseMeter(
            self.places, self.kinds, self.block_sums(self.blocks(self.places[:, :2], 4))
        )


def summands(function: Any, factor: float = 1.0) -> Iterator[tuple[float, Any]]:
    """Yield the multiplier and function of each non-zero term in a nested sum."""
    if type(function) is not ComboObjectiveFunction:
        yield factor, function
        return
    for multiplier, part in zip(function.multipliers, function.objfcts, strict=True):
        if multiplier != 0:
            yield from summands(part, factor * multiplier)


def _terms(misfit: Any, factor: float) -> Iterator[Term]:
    """Yield the surveys of one misfit: several if it holds a MetaSimulation over stations."""
    if not isinstance(misfit, L2DataMisfit):
        raise TypeError(
            f"StochasticLevelSet needs L2DataMisfit terms, got {type(misfit).__name__}."
        )
    simulations = [misfit.simulation]
    if type(meta := misfit.simulation) is MetaSimulation and all(
        type(mapping) is IdentityMap for mapping in meta.mappings
    ):
        simulations = meta.simulations
    for simulation in simulations:
        if not isinstance(simulation, BaseSimulation3D):
            raise TypeError(
                "StochasticLevelSet needs a Simulation3DModulus or Simulation3DComponents, or a "
                f"MetaSimulation of them with identity maps; got {type(simulation).__name__}."
            )
    ends = np.cumsum([0, *(len(simulation._layout.rows) for simulation in simulations)])
    if ends[-1] != misfit.data.nD:
        raise ValueError(f"There are {misfit.data.nD} data, but the simulation gives {ends[-1]}.")
    if getattr(misfit, "_W", None) is None:
        check_observed(misfit.data.dobs, modulus=False)
        check_deviations(misfit.data.standard_deviation)
    weights = np.abs(misfit.W.diagonal())
    if sp.csr_matrix(misfit.W).count_nonzero() > np.count_nonzero(weights):
        raise ValueError("StochasticLevelSet needs diagonal data weights W.")
    if not np.isfinite(weights).all() or not weights.any() or factor < 0:
        raise ValueError("The data weights W must be finite and the misfit's multiplier positive.")
    for simulation, start, stop in zip(simulations, ends, ends[1:], strict=False):
        yield Term(simulation, misfit.data.dobs[start:stop], np.sqrt(factor) * weights[start:stop])

"""The data misfit of a state: magnetization, field, data, and weighted residual."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from scipy import ndimage
from scipy.spatial import KDTree

from .._numerics.arrays import block_labels
from .._numerics.levelset.bodies import Body
from .._numerics.levelset.equations import heaviside
from .._numerics.levelset.front import Front
from .._numerics.levelset.grid import Grid
from .._numerics.sensitivity.weights import sensitivity
from .dataset import Dataset
from .labels import relabel
from .linear import LinearTerms
from .magnetization import Magnetization
from .noise import Noise, NoiseMeter
from .state import BodyState, LevelSetState

_CELL_ERROR = 0.005  # cells match even exact data to no better than this share of the anomaly
_NOISE_BLOCK = 4  # cells across the blocks over which errors are summed: about a small body
_SETTLED = 4  # epochs against a background, after which a rough place is not just a body to come
_KINDS_PER_SURVEY = 32  # more than there are components


class Filling(Protocol):
    """How a level set fills cells, as a `LevelSetMap` says."""

    grid: Grid

    @property
    def susceptibility(self) -> float:
        """The SI susceptibility of a full cell."""

    @property
    def width(self) -> float:
        """The width of the Heaviside's ramp, in metres."""


class Misfit:
    """The surveys of one inversion, and how well its state explains them.

    Arrays of data run over all the surveys in order: magnetic ones, gravity, and then any others,
    of which those without rows come last. Call `update` after editing the state.

    Attributes
    ----------
    weights : numpy.ndarray
        The state's weights, and zero for its outliers.
    anomaly, units : numpy.ndarray
        The bodies' part of the prediction, and what units of host rock add to it, in nT.
    rocks : tuple of Rock
        Those that `AssignRocks` deals out, if any.
    kinds : numpy.ndarray
        Each datum's survey and component, as one number that rises with the survey.
    newcomer : BodyState
        What a body far from all others would be made of.
    n_stations : int
        How many stations the batches are drawn from.
    """

    def __init__(self, datasets: list[Dataset], filling: Filling, state: LevelSetState) -> None:
        self.datasets, self.map, self.grid, self.state = datasets, filling, filling.grid, state
        self.n_stations = sum(len(d.layout.stations) for d in datasets if d.forward.has_rows) or 1
        self.places = np.concatenate([d.layout.spread(d.layout.stations) for d in datasets])
        self.linear, self.newcomer = LinearTerms(len(self.places)), BodyState()
        self.kinds = np.concatenate(
            [_KINDS_PER_SURVEY * k + d.layout.codes.astype(int) for k, d in enumerate(datasets)]
        )
        self.rocks: tuple[Any, ...] = ()
        self.weights, self.anomaly, self.units = np.zeros((3, len(self.places)))
        self.reweigh()

    def update(self) -> None:
        """Label the state's bodies, and compute their field at all stations."""
        state = self.state
        relabel(state, self.grid, self.map.width)
        bodies = Magnetization(state, self.grid, self.map.susceptibility, self.newcomer)
        cells, filled = self._filled_cells()
        for dataset in self.datasets:
            forward = dataset.forward
            forward.follow(bodies, state.magnetization)
            forward.settle(cells, filled, self.map.susceptibility)
            dataset.field = dataset.field_of(cells, self.map.susceptibility * filled)
        for dataset, correction in zip(self.datasets, state.corrections, strict=False):
            if dataset.layout.kind == "magnetic":  # gravity is smooth, and cells give it well
                dataset.field = dataset.field + correction
        self.anomaly = np.concatenate([d.layout.measure(d.field) for d in self.datasets])
        grounds = state.memory.get("background", {}).get("units")
        if grounds is None and self.units.any():
            grounds = [np.zeros_like(dataset.field) for dataset in self.datasets]
        for dataset, ground in zip(self.datasets, grounds or (), strict=False):
            dataset.ground, whole = ground, dataset.layout.measure(dataset.field + ground)
            self.units[dataset.span] = whole - self.anomaly[dataset.span]
        self.reweigh()

    def reweigh(self) -> None:
        """Follow edits of the state that leave the bodies alone."""
        state = self.state
        weights, regional = state.weights * ~state.outliers, state.regional
        self.observed = np.concatenate([dataset.observed for dataset in self.datasets])
        for dataset in self.datasets:
            dataset.forward.regional = regional[dataset.span]
        if not np.array_equal(weights, self.weights):
            self.weights = weights
            for name in "sensitivity", "even_weights", "_meter", "_meters":
                vars(self).pop(name, None)
        if self.linear.background is not None:
            self.linear.background.follow(state.memory.setdefault("background", {}), self.weights)

    def learn_background(self, residual: np.ndarray | None = None) -> None:
        """Learn the background's covariance from a weighted residual: by default, the bodies'."""
        background = self.linear.background
        if background is None or not self.may_have_background():
            return
        learned, before = self.state.memory["background"], self.value
        envelope = np.concatenate([d.layout.envelope(d.rock) for d in self.datasets])
        residual = self.weighted_residual if residual is None else residual
        background.learn(learned, self.weights, residual, envelope)
        if self.background_age >= _SETTLED:
            background.localize(learned, self.weights, residual)
        self.reweigh()
        self.fit_regional()
        if background.is_learned:
            learned.setdefault("since", self.state.epoch)
        else:
            learned.pop("since", None)
        learned["rescaled"] = learned.get("rescaled", 1.0) * before / (self.value or 1)

    @property
    def awaits_background(self) -> bool:
        """Whether a background is still to be sought, and the residual may well hold one."""
        awaited = self.state.memory.get("background", {}).get("awaited", False)
        return awaited and self.may_have_background()

    def may_have_background(self) -> bool:
        """Return whether learning a background is worth its time."""
        return self.background_age >= 0 or any(n.coherent for n in self.noises(self.residual))

    @property
    def background_age(self) -> int:
        """For how many epochs there has been a background, or -1 while there is none."""
        if not self.linear.errors.is_learned:
            return -1
        return self.state.epoch - self.state.memory["background"]["since"]

    @property
    def is_decided(self) -> bool:
        """Whether there is a background, and `decide` has said which bodies stand out from it."""
        return self.background_age >= 0 and "targets" in self.state.memory["background"]

    @property
    def keeps_volumes(self) -> bool:
        """Whether the bodies are in place: by the posterior, or against a background."""
        return "targets" in self.state.memory.get("background", {}) or self.background_age >= 0

    @property
    def has_host_rock(self) -> bool:
        """Whether `decide` found more in the ground than the targets."""
        return "units" in self.state.memory.get("background", {})

    @property
    def own_share(self) -> float:
        """How much of the bodies' first shape was the level set's own, and not the pieces'."""
        return self.state.memory.get("background", {}).get("own", 0.0)

    @property
    def beds(self) -> float:
        """The share of the posterior's climbs that found pieces of host rock."""
        return self.state.memory.get("background", {}).get("beds", 0.0)

    @property
    def progress(self) -> float:
        """`value`, in a unit that learning a background and `rescale` do not change."""
        memory = self.state.memory
        units = (memory.get(name, {}).get("rescaled", 1.0) for name in ("background", "weights"))
        return self.value * math.prod(units)

    def rescale(self, factors: np.ndarray) -> None:
        """Multiply each survey's weights by a factor."""
        before, memory = self.value, self.state.memory.setdefault("weights", {"rescaled": 1.0})
        sizes = [len(dataset.observed) for dataset in self.datasets]
        self.state.weights = self.state.weights * np.repeat(factors, sizes)
        self.reweigh()
        memory["rescaled"] *= before / (self.value or 1)

    def has_background(self, dataset: Dataset) -> bool:
        """Return whether a background has been learned for a survey."""
        return bool(np.diff(self.linear.factor.indptr)[dataset.span].max() > 1)

    @cached_property
    def _leading(self) -> list[Dataset]:
        """The surveys of the first one's kind. They set the scales that all share."""
        return [d for d in self.datasets if d.layout.kind == self.datasets[0].layout.kind]

    @cached_property
    def clearance(self) -> float:
        """The usual distance from a station to the nearest cell that a body may fill.

        It is that of the lowest survey.
        """
        grid = self.grid
        tops = grid.numbers[grid.mask & ~np.pad(grid.mask, [(0, 0), (0, 0), (0, 1)])[:, :, 1:]]
        tree, surveys = KDTree(grid.centres(tops)), [self.places[d.span] for d in self._leading]
        distance = min(np.median(tree.query(at[:: 1 + len(at) // 2000])[0]) for at in surveys)
        return float(max(distance - grid.spacing[2] / 2, grid.spacing[2] / 2))

    def fit_regional(self) -> None:
        """Fit the plane, if it is free, to what the bodies leave."""
        if (plane := self.linear.columns.get("plane")) is None:
            return
        left = self.observed - self.anomaly - self.units - self.state.plane
        self.state.plane = self.state.plane + plane @ self.linear.solve(plane, left, self.weights)
        if self.linear.background is not None:
            part = self.linear.background.correlated_part(-self.weighted_residual)
            self.state.background = self.units + part / np.where(self.weights > 0, self.weights, 1)
        self.reweigh()

    @property
    def filled(self) -> np.ndarray:
        """The filled fraction of each cell."""
        return heaviside(self.state.level_set, self.map.width)

    def bodies(self) -> list[Body]:
        """Return the cells of each labelled body, largest first."""
        cells, filled = self._filled_cells()
        cells, filled = cells[core := self.grid.in_core[cells]], filled[core]
        groups = ndimage.value_indices(self.state.labels[cells]) if len(cells) else {}
        found = [Body(cells[at], filled[at], int(label)) for label, (at,) in groups.items()]
        return sorted(found, key=lambda body: -body.volume)

    def _filled_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells that are not empty, and their filled fractions."""
        phi, width = self.state.level_set, self.map.width
        near = np.flatnonzero(phi >= -width / 2)
        filled = heaviside(phi[near], width)
        return near[filled > 0], filled[filled > 0]

    def front(self) -> Front:
        """Return a copy of the level set that can move, with the drilled cells held."""
        return Front(self.grid, self.state.level_set, self.state.inside, self.state.outside)

    @property
    def predicted(self) -> np.ndarray:
        """The current prediction, in nT."""
        return self.anomaly + self.state.regional

    @property
    def weighted_residual(self) -> np.ndarray:
        """What the bodies, the units and the plane leave, in standard deviations."""
        return self.weights * (self.anomaly + self.units + self.state.plane - self.observed)

    @property
    def residual(self) -> np.ndarray:
        """That residual, whitened: the vector whose length the steps reduce."""
        return self.linear.whiten(self.weighted_residual)

    @property
    def value(self) -> float:
        """The squared length of `residual`."""
        return float(np.sum(self.residual**2))

    @property
    def signal(self) -> float:
        """The squared length of the bodies' whitened anomaly."""
        return float(np.sum(self.linear.whiten(self.weights * self.anomaly) ** 2))

    def velocity(
        self, batch: np.ndarray, front: Front, band: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Return a batch's Vₙ on the band (Eq. 7) times a cell's volume, and its misfit (Eq. 6)."""
        cells, filled = front.filled(self.map.width)
        gradient, kappa = np.zeros(len(band)), self.map.susceptibility
        own = [d.span.start + d.data_at(at)[0] for d, at in self._batches(batch)]
        # A batch is some rows of the background's factor, and needs the stations that they name.
        mix = self.linear.factor[np.concatenate([batch[:0], *own])]
        parts = list(self._batches(np.unique(self._stations[mix.indices])))
        residual, linearized = np.zeros(len(weights)), []
        for dataset, rows in parts:
            data, counts = dataset.data_at(rows)
            field = dataset.field_of(cells, kappa * filled, rows) + dataset.ground[rows]
            field = np.repeat(field, counts, axis=0)
            axes, at = dataset.layout.axes(field, data), dataset.span.start + data
            residual[at] = weights[at] * (
                dataset.layout.values(field, data) + self.state.plane[at] - self.observed[at]
            )
            linearized.append((axes, at, counts))
        residual = mix.T @ (whitened := mix @ residual)
        for (dataset, rows), (axes, at, counts) in zip(parts, linearized, strict=True):
            vectors = axes * (weights[at] * residual[at])[:, None]
            if len(at) > len(rows):
                vectors = np.add.reduceat(vectors, np.cumsum(counts) - counts)
            gradient += dataset.forward.transposed(vectors, band, rows)
        value, share = float(whitened @ whitened), len(batch) / self.n_stations
        for dataset in (d for d in self.datasets if not d.forward.has_rows):
            field, scale = dataset.field_of(cells, kappa * filled), weights[dataset.span]
            whole = scale * (dataset.layout.measure(field) - dataset.observed)
            vectors = dataset.layout.axes(field) * (scale * whole)[:, None]
            gradient += share * dataset.forward.transposed(vectors, band)
            value += share * float(whole @ whole)
        return kappa * gradient / len(batch), value / 2 / len(batch)

    @cached_property
    def _stations(self) -> np.ndarray:
        """Each datum's station, counted over all the surveys."""
        firsts = np.cumsum([0, *(len(d.layout.stations) for d in self.datasets)])
        return np.concatenate(
            [n + d.layout.rows for n, d in zip(firsts, self.datasets, strict=False)]
        )

    def _batches(self, batch: np.ndarray) -> Iterator[tuple[Dataset, np.ndarray]]:
        """Yield each survey that has stations in a batch, and those stations."""
        first = 0
        for dataset in (d for d in self.datasets if d.forward.has_rows):
            last = first + len(dataset.layout.stations)
            if len(rows := batch[(first <= batch) & (batch < last)] - first):
                yield dataset, rows
            first = last

    @cached_property
    def even_weights(self) -> np.ndarray:
        """One weight for all the data of a survey, as in the paper's unweighted misfit."""
        even = np.zeros(len(self.weights))
        for dataset in self.datasets:
            used = (own := self.weights[dataset.span]) > 0
            even[dataset.span][used] = np.mean(own[used] ** -2.0) ** -0.5 if used.any() else 0
        return even

    @cached_property
    def sensitivity(self) -> np.ndarray:
        """How strongly the data see each cell, roughly, from 0 to 1."""
        used = np.flatnonzero(self.weights[: self._leading[-1].span.stop] > 0)
        seen = sensitivity(self.places[used], self.weights[used], self.grid.edges)
        return self.grid.to_vector(seen, 1.0)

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
        """Measure the noise in a whitened residual, as no less than the cells' own error."""
        least = _CELL_ERROR**2 * self.signal / len(residual)
        # Whitened data have unit variance, or less where the texture is a cautious guess.
        smooth = self.linear.errors.is_learned or all(d.smooth_errors for d in self.datasets)
        return self._meter.measure(residual, max(least, float(smooth)))

    def noises(self, residual: np.ndarray) -> list[Noise]:
        """Measure the noise in each survey's part of a whitened residual."""
        if len(self.datasets) == 1:
            return [self.noise(residual)]
        signal, found = self.linear.whiten(self.weights * self.anomaly), []
        for dataset, meter in zip(self.datasets, self._meters, strict=True):
            least = _CELL_ERROR**2 * np.mean(signal[dataset.span] ** 2)
            found.append(meter.measure(residual[dataset.span], least))
        return found

    @cached_property
    def _meter(self) -> NoiseMeter:
        return NoiseMeter(self.places, self.kinds, self._noise_blocks())

    @cached_property
    def _meters(self) -> list[NoiseMeter]:
        blocks, meters = self._noise_blocks(), []
        for span in (dataset.span for dataset in self.datasets):
            own = blocks[:, span]
            meters.append(
                NoiseMeter(self.places[span], self.kinds[span], own[np.unique(own.indices)])
            )
        return meters

    def _noise_blocks(self) -> sp.csc_matrix:
        return self.block_sums(self.blocks(self.places[:, :2], _NOISE_BLOCK))

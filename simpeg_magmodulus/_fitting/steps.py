"""Mini-batch steps of the level set: the paper's Algorithm 1, and our variant of it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._numerics.levelset.equations import cfl_step
from .._numerics.levelset.front import Front
from .._numerics.levelset.grid import Grid
from .._numerics.levelset.operators import implicit_change
from .misfit import Misfit
from .tension import Tension

_LEAST_BATCH = 200  # the paper's
_MOST_BATCHES, _FEWEST_BATCHES = 50, 8  # an epoch: more only add overhead, fewer hardly move


class Step(Protocol):
    """A way to move the bodies' surfaces."""

    def epoch(self, misfit: Misfit, front: Front, tension: Tension) -> None:
        """Move `front`, using all the data once."""


class Motion(NamedTuple):
    """The right-hand side of Eq. 8 on the band, and what limits a time step along it."""

    grid: Grid
    band: np.ndarray
    rate: np.ndarray
    speed: np.ndarray
    alpha: np.ndarray
    mobility: np.ndarray | float = 1.0
    longest: float = np.inf

    def time_step(self, cfl: float, alpha: float) -> np.ndarray | float:
        """Return each cell's Δt."""
        fastest = np.abs(self.speed * self.mobility).max()
        return self.mobility * min(cfl_step(cfl, fastest, self.grid.spacing, alpha), self.longest)


def full_change(motion: Motion, cfl: float) -> np.ndarray:
    """Return the change of φ in the time step of Eq. 9."""
    return motion.time_step(cfl, motion.alpha.max()) * motion.rate


def advective_change(motion: Motion, cfl: float) -> np.ndarray:
    """Return the change of φ in the time step of Eq. 10."""
    return motion.time_step(cfl, 0.0) * motion.rate


def stable_change(motion: Motion, cfl: float) -> np.ndarray:
    """Return the change of φ in the time step of Eq. 10, with the H1 term taken implicitly."""
    dt = motion.time_step(cfl, 0.0)
    return implicit_change(motion.grid, motion.band, dt * motion.rate, dt * motion.alpha)


STEP_RULES = {"full": full_change, "advective": advective_change, "implicit": stable_change}


@dataclass(kw_only=True)
class PublishedStep:
    """Algorithm 1 of Li, Wang and Fan (2021).

    `change` is one of `STEP_RULES`, and `move` adds a change and restores the signed distance.
    """

    rng: np.random.Generator
    batch_size: int
    cfl: float
    band: float
    change: Callable[[Motion, float], np.ndarray]
    move: Callable[[Front, np.ndarray, np.ndarray], None]

    def epoch(self, misfit: Misfit, front: Front, tension: Tension) -> None:
        """Take a step on each batch of a new shuffle."""
        grid = front.grid
        per_station = grid.size / misfit.n_stations  # turns β into the paper's α
        for batch in self.batches(misfit, front):
            band = front.band(self.band * grid.spacing.max())  # Eq. 7
            speed, _ = misfit.velocity(batch, front, band, misfit.even_weights)  # Eq. 7
            slope, laplacian = front.differences(band, speed)
            rate = -speed * slope + per_station * tension.force(front, band, laplacian)  # Eq. 8
            motion = Motion(grid, band, rate, speed, per_station * tension.at(band))
            self.move(front, band, self.change(motion, self.cfl))  # Eq. 9, then Eq. 5

    def batches(self, misfit: Misfit, front: Front) -> Iterator[np.ndarray]:
        """Yield the stations in a new random order, a batch at a time, while a body is left."""
        order = self.rng.permutation(misfit.n_stations)
        for start in range(0, len(order), self.batch_size):
            if len(front.filled(misfit.map.width)[0]):
                yield np.sort(order[start : start + self.batch_size])


@dataclass(kw_only=True)
class StochasticStep(PublishedStep):
    """Algorithm 1 with weights, momentum, and deep surfaces as mobile as shallow ones.

    Each change has a setting that undoes it: even `weights`, no `momentum`, and exponents of 0 on
    the sensitivity (`balance`) and of 1 on the upwind ‖∇φ‖ (`upwind`).
    """

    weights: np.ndarray
    momentum: float
    balance: int
    upwind: int

    def epoch(self, misfit: Misfit, front: Front, tension: Tension) -> None:
        """Take a step on each batch of a new shuffle."""
        for batch in self.batches(misfit, front):
            self.step(misfit, front, tension, batch)

    def step(self, misfit: Misfit, front: Front, tension: Tension, batch: np.ndarray) -> None:
        """Advance the level set on one batch."""
        grid, half_width = front.grid, self.band * front.grid.spacing.max()
        per_station, band = grid.size / misfit.n_stations, front.band(half_width)
        speed, value = misfit.velocity(batch, front, band, self.weights)
        speed = self._carried(misfit, band, speed, np.sqrt(value) or 1.0)
        slope, laplacian = front.differences(band, speed)
        rate = -speed * slope**self.upwind + per_station * tension.force(front, band, laplacian)
        mobility = (misfit.sensitivity[band].min() / misfit.sensitivity[band]) ** self.balance
        # Momentum carries on for many steps, so none may ask for much of the misfit: else a
        # small body swings through its right size and vanishes.
        descent = np.sum(mobility * speed**2) / (2 * half_width)
        longest = 2 * (1 - self.momentum) * value / (descent or 1) if self.momentum else np.inf
        motion = Motion(grid, band, rate, speed, per_station * tension.at(band), mobility, longest)
        self.move(front, band, self.change(motion, self.cfl))

    def _carried(
        self, misfit: Misfit, band: np.ndarray, speed: np.ndarray, residual: float
    ) -> np.ndarray:
        """Blend a batch's speed with the past's.

        The past is kept in units of the residual, lest the first huge gradients outlast it. Cells
        new to the band have none.
        """
        memory = misfit.state.memory
        if "StochasticStep" not in memory:
            memory["StochasticStep"] = {"velocity": np.zeros(misfit.grid.n_cells)}
        past = memory["StochasticStep"]["velocity"]
        last = residual * past[band]
        speed = speed + self.momentum * (last - speed) * (last != 0)
        past[band] = speed / residual
        return speed


def default_batch_size(misfit: Misfit) -> int:
    """Return a small share of the stations, or more if the engine has a high cost for each call."""
    overhead = sum(dataset.forward.overhead for dataset in misfit.datasets)
    # A whitened datum needs the field at all its neighbours.
    n, neighbours = misfit.n_stations, misfit.linear.factor.nnz / len(misfit.places)
    size = neighbours * max(n / _MOST_BATCHES, _LEAST_BATCH, overhead)
    return int(np.ceil(min(size, n / _FEWEST_BATCHES)))

"""Mini-batch stochastic descent on a level set: the paper's Algorithm 1."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from simpeg.optimization import IterationPrinters, Minimize, Remember, StoppingCriteria

from .._basics.checks import check_choice, check_count, check_finite, check_positive
from .._basics.errors import BodiesVanishedError
from .._basics.threads import serial_blas
from .._fitting.newton import newton_step
from .._fitting.objective import Objective, summands
from .._numerics.levelset.equations import cfl_step
from .._numerics.levelset.front import Front
from .._numerics.levelset.operators import implicit_change
from .constraints import held_cells
from .regularization import H1Regularization


class StochasticLevelSet(Minimize, Remember):
    """Moves the surfaces of bodies by mini-batch stochastic descent with reshuffling.

    One SimPEG iteration is one epoch: a pass over all stations in a new random order. The
    misfit is one ``L2DataMisfit`` or a sum of them, whose simulations share a `LevelSetMap`; the
    regularization is `H1Regularization`. Bodies stay in the mesh's uniform core. `published`
    gives Algorithm 1 of Li, Wang and Fan (2021) without this package's changes.

    Parameters
    ----------
    batch_size : int, optional
        Stations in a batch. By default it follows the survey's size and the engine.
    random_seed : int, optional
        The seed of the shuffling. None takes a new one for each run.
    maxIter : int, optional
        The most epochs to run.
    cfl : float, optional
        How many cells the fastest part of the surface moves in a step: C of eqn29, below 1.
        A Gauss-Newton step moves up to twice as far.
    step_rule : {"full", "advective", "implicit"}, optional
        The time step of eqn29; that of eqn29_1, which is stable only for a small H1 weight; or
        that of eqn29_1 with the H1 term taken implicitly, which is stable for any.
    momentum : float, optional
        The share of the velocity that is carried to the next step, from 0 to below 1.
    weighted : bool, optional
        Weight each residual by its standard deviation.
    balanced : bool, optional
        Divide the velocity by the cells' sensitivity, so that deep surfaces move as fast as
        shallow ones.
    upwind : bool, optional
        Multiply the velocity by an upwind ‖∇φ‖, as in eqn27. Otherwise ‖∇φ‖ is taken as 1.
    band : float, optional
        Half the width of the narrow band, ε of eqn24, in cells; from 1 to 1.5.
    redistance : {"band", "fmm"}, optional
        After each step restore the signed distance within the band, or by fast marching over
        the whole mesh, which is much slower.
    newton : bool, optional
        Make each epoch one Gauss-Newton step on all the data. `NewtonFinish` turns this on.
    inside, outside : array_like, optional
        What is known to be inside and outside a body, such as drill holes: (n, 3) points or
        (n, 2, 3) ends of intervals in metres, or an (n_cells,) mask.
    verbose : bool, optional
        Print a line for each epoch.
    """

    name = "Stochastic level set"
    iter: int
    xc: np.ndarray
    _damping: float
    _entropy: Any

    def __init__(
        self,
        *,
        batch_size: int | None = None,
        random_seed: int | None = None,
        maxIter: int = 100,
        cfl: float = 0.3,
        step_rule: str = "full",
        momentum: float = 0.9,
        weighted: bool = True,
        balanced: bool = True,
        upwind: bool = False,
        band: float = 1.5,
        redistance: str = "band",
        newton: bool = False,
        inside: ArrayLike | None = None,
        outside: ArrayLike | None = None,
        verbose: bool = True,
    ) -> None:
        super().__init__(maxIter=check_count("maxIter", maxIter))
        self.batch_size = None if batch_size is None else check_count("batch_size", batch_size)
        self.random_seed = (
            None if random_seed is None else check_count("random_seed", random_seed, 0)
        )
        if not 0 < cfl < 1:
            raise ValueError(f"cfl must lie between 0 and 1, got {cfl}.")
        if not 0 <= momentum < 1:
            raise ValueError(f"momentum must be at least 0 and below 1, got {momentum}.")
        if not 1 <= check_positive("band", band) <= 1.5:
            raise ValueError(f"band must be from 1 to 1.5 cells, got {band}.")
        self.cfl, self.momentum, self.band = cfl, momentum, band
        self.step_rule = check_choice("step_rule", step_rule, ("full", "advective", "implicit"))
        self.redistance = check_choice("redistance", redistance, ("band", "fmm"))
        self.weighted, self.balanced, self.upwind, self.newton = weighted, balanced, upwind, newton
        self.inside, self.outside, self.verbose = inside, outside, verbose
        self.stoppers = [StoppingCriteria.iteration]
        self.printers = [IterationPrinters.iteration, IterationPrinters.f]
        #: Called once the start is evaluated, so that directives can adjust or replace it.
        self._openers: list[Callable[[], None]] = []

    @classmethod
    def published(cls, **options: Any) -> "StochasticLevelSet":
        """Make the optimizer of Algorithm 1 as published.

        It has batches of 200, no weights, momentum or balancing, and the ‖∇φ‖ of eqn27. Use it
        without directives, so that C stays constant, and with ``LevelSetMap(..., width=0)``.

        Parameters
        ----------
        **options
            Other arguments of the class.

        Returns
        -------
        StochasticLevelSet
            The optimizer.
        """
        paper = {"momentum": 0.0, "weighted": False, "balanced": False, "upwind": True}
        return cls(**{"batch_size": 200, **paper, **options})

    @serial_blas()
    def minimize(self, evalFunction: Any, x0: np.ndarray) -> np.ndarray:
        """Run the epochs. ``simpeg.inversion.BaseInversion.run`` calls this.

        Parameters
        ----------
        evalFunction : callable
            Not used: batches are taken from the inverse problem's misfits.
        x0 : (n_active,) numpy.ndarray
            Any function that is positive inside the starting bodies and negative outside.

        Returns
        -------
        (n_active,) numpy.ndarray
            The level set in metres: a signed distance, flat beyond 2.6 cells from the surface.
        """
        self._open(x0)
        while self.iter < self.maxIter and not self.stopNextIteration:
            self.doStartIteration()
            front = Front(self._objective.grid, self.xc, *self._held)
            if self.newton:
                self._newton_epoch(front)
            else:
                rng = np.random.default_rng([self._entropy, self.iter])
                order = rng.permutation(self._objective.n_stations)
                for start in range(0, len(order), self._batch):
                    self._step(front, np.sort(order[start : start + self._batch]))
            self._require_bodies(front.phi)
            self._evaluate(front.phi)
            self.doEndIteration(front.phi)
        self.finish()
        return self.xc

    def printIter(self, inLS: bool = False) -> None:
        """Print the epoch's line, if `verbose`."""
        if self.verbose:
            super().printIter(inLS)

    def _step(self, front: Front, batch: np.ndarray) -> None:
        """Advance the level set on one batch: lines 6 and 7 of Algorithm 1."""
        objective, grid = self._objective, front.grid
        band = front.band(self.band * grid.spacing.max())
        cells, filled = front.filled(objective.map.width)
        if not len(cells):
            self._require_bodies(front.phi)
        speed, misfit = objective.velocity(batch, cells, filled, band, self.weighted)  # eqn26
        # The past is kept in units of the residual, lest the first huge gradients outlast it.
        residual = np.sqrt(misfit) or 1.0
        last = residual * self._velocity[band]
        speed += self.momentum * (last - speed) * (last != 0)  # cells new to the band have no past
        self._velocity[band] = speed / residual
        alpha = self._beta * grid.size / objective.n_stations
        slope, laplacian = front.differences(band, speed)
        rate = -speed * (slope if self.upwind else 1) + alpha * laplacian  # eqn27
        mobility = np.ones(1)
        if self.balanced:
            mobility = objective.sensitivity[band].min() / objective.sensitivity[band]
        fastest = np.abs(speed * mobility).max()
        dt = cfl_step(self.cfl, fastest, grid.spacing, alpha if self.step_rule == "full" else 0)
        if self.momentum:
            # Momentum carries on for many steps, so none may ask for much of the misfit: else a
            # small body swings through its right size and vanishes.
            descent = np.sum(mobility * speed**2) / (2 * self.band * grid.spacing.max())
            dt = min(dt, 2 * (1 - self.momentum) * misfit / (descent or 1))
        if self.step_rule == "implicit":
            change = implicit_change(grid, band, dt * mobility * rate, dt * mobility * alpha)
        else:
            change = dt * mobility * rate
        if self.redistance == "fmm":
            front.march(band, change)
        else:
            front.move(band, change)

    def _newton_epoch(self, front: Front) -> None:
        """Take a Gauss-Newton step, and adapt its damping to the distance that it may move."""
        objective = self._objective
        if objective.map.width == 0:
            raise ValueError("Newton steps need a derivative: give LevelSetMap a width above 0.")
        variance = objective.noise(objective.residual).variance
        reach = 2 * self.cfl  # an implicit step may go further
        asked = newton_step(objective, front, self._beta, self._damping * variance, reach)
        self._damping = float(np.clip(self._damping * np.clip(asked / reach, 0.3, 3), 3e-3, 1e6))

    @property
    def _beta(self) -> float:
        return self.parent.beta * sum(factor for factor, _ in summands(self.parent.reg))

    def _open(self, x0: np.ndarray) -> None:
        """Check the problem, and make a signed distance of the start."""
        openers, self._openers = self._openers, []
        if self.parent is None:
            raise RuntimeError("StochasticLevelSet runs inside a simpeg BaseInvProblem.")
        self._objective = objective = Objective(self.parent.dmisfit)
        grid, chi_map = objective.grid, objective.map
        x0 = check_finite("The starting model", x0)
        if x0.shape != (grid.n_cells,):
            raise ValueError(
                f"The starting model has shape {x0.shape}, but {grid.n_cells} cells are active."
            )
        for _, regularization in summands(self.parent.reg):
            if not isinstance(regularization, H1Regularization):
                raise TypeError(
                    "StochasticLevelSet needs H1Regularization, got "
                    f"{type(regularization).__name__}."
                )
            regularization._check(x0)
        self._held = held_cells(chi_map, self.inside, self.outside)
        check_surface(x0[grid.free])
        phi = Front(grid, grid.signed_distance(x0, grid.limit), *self._held).settled()
        self._entropy = np.random.SeedSequence(self.random_seed).entropy
        self._velocity, self._damping = np.zeros(len(phi)), 30.0
        self._edited = 0  # the last epoch in which a directive added or removed a body
        self.startup(phi)
        self._evaluate(phi)
        self._batch = self.batch_size or default_batch_size(objective)
        for opener in openers:
            opener()
        if self.verbose:
            self.printInit()
        self.printIter()

    def _evaluate(self, phi: np.ndarray) -> None:
        """Compute the field of a level set at all stations, and publish its misfit."""
        self._objective.update(phi)
        self.parent.model, self.parent.phi_m = phi, self.parent.reg(phi)
        self._publish()

    def _publish(self) -> None:
        """Set what SimPEG's directives read, for the whole data set."""
        problem, residual = self.parent, self._objective.residual
        problem.dpred, problem.phi_d = self._objective.predicted, float(residual @ residual)
        self.f = problem.phi_d + problem.beta * problem.phi_m

    def _replace(self, phi: np.ndarray) -> None:
        """Go on from a level set that a directive has edited."""
        self.xc = phi
        self._evaluate(phi)

    def _require_bodies(self, phi: np.ndarray) -> None:
        if phi.max() <= -self._objective.map.width / 2:
            raise BodiesVanishedError(
                f"All bodies vanished in epoch {self.iter + 1}. The anomalies may be too weak for "
                "cells of this size at this susceptibility: lower the susceptibility, use smaller "
                "cells or a smaller H1 weight, and check the field's direction."
            )


def check_surface(phi: np.ndarray) -> None:
    """Refuse a start that has no surface to move."""
    if not np.any(phi > 0) or np.all(phi > 0):
        raise ValueError(
            "The starting model has no surface: in the active cells of the mesh's uniform core it "
            "must be positive inside the starting bodies and negative (or zero) outside, but it "
            f"is {'positive everywhere' if np.any(phi > 0) else 'nowhere positive'}."
        )


def default_batch_size(objective: Objective) -> int:
    """Return 1/50 of the stations, or up to 1/8 if the engine has a high cost for each call."""
    overhead = sum(term.simulation._engine.overhead for term in objective.terms)
    n = objective.n_stations
    return int(np.ceil(max(n / 50, min(max(200, overhead), n / 8))))

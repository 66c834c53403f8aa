"""Mini-batch stochastic descent on a level set: the paper's Algorithm 1."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from simpeg.inversion import BaseInversion
from simpeg.optimization import IterationPrinters, Minimize, Remember, StoppingCriteria

from .._basics.checks import check_choice, check_count, check_finite, check_positive
from .._basics.errors import BodiesVanishedError, MagModulusWarning
from .._basics.threads import serial_blas
from .._fitting.misfit import Misfit
from .._fitting.newton import NewtonStep
from .._fitting.state import LevelSetState
from .._fitting.steps import STEP_RULES, PublishedStep, Step, StochasticStep, default_batch_size
from .._fitting.tension import Tension
from .._numerics.levelset.front import Front
from .constraints import held_cells
from .maps import LevelSetMap
from .misfits import Surveys, summands
from .regularization import H1Regularization, cell_weights, level_set_of
from .stock_directives import check_directives

_NEWTON_REACH = 2  # times the CFL number: an implicit step may go further
_PUBLISHED = {"momentum": 0.0, "weighted": False, "balanced": False, "upwind": True}


class StochasticLevelSet(Minimize, Remember):
    """Moves the surfaces of bodies by mini-batch stochastic descent with reshuffling.

    One SimPEG iteration is one epoch: a pass over all stations in a new random order. The
    misfit is one ``L2DataMisfit`` or a sum of them, of any SimPEG simulations whose maps hold a
    `LevelSetMap` of the same level set. Batches are drawn from magnetic and gravity stations and
    from the rows of a stored matrix; any other simulation gives its whole gradient at each step.
    The regularization is `H1Regularization`. Bodies stay in the mesh's uniform core. Parameters
    other than the level set keep their starting values. `published` gives Algorithm 1 of Li, Wang
    and Fan (2021) without this package's changes.

    Parameters
    ----------
    batch_size : int, optional
        Stations in a batch. By default it follows the survey's size and the engine.
    random_seed : int, optional
        The seed of the shuffling. None takes a new one for each run.
    maxIter : int, optional
        The most epochs to run.
    cfl : float, optional
        How many cells the fastest part of the surface moves in a step: C of Eq. 9, below 1.
        A Gauss-Newton step moves up to twice as far.
    step_rule : {"full", "advective", "implicit"}, optional
        The time step of Eq. 9; that of Eq. 10, which is stable only for a small H1 weight; or
        that of Eq. 10 with the H1 term taken implicitly, which is stable for any.
    momentum : float, optional
        The share of the velocity that is carried to the next step, from 0 to below 1.
    weighted : bool, optional
        Weight each residual by its standard deviation.
    balanced : bool, optional
        Divide the velocity by the cells' sensitivity, so that deep surfaces move as fast as
        shallow ones.
    upwind : bool, optional
        Multiply the velocity by an upwind ‖∇φ‖, as in Eq. 8. Otherwise ‖∇φ‖ is taken as 1.
    band : float, optional
        Half the width of the narrow band, ε of Eq. 7, in cells; from 1 to 1.5.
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

    Notes
    -----
    For each batch, the level set φ takes one step of ∂φ/∂t = −Vₙ ‖∇φ‖ + α Δφ, where Vₙ is the
    gradient of the batch's misfit in a band around the surface. The step is as long as the CFL
    condition allows, and φ is then made a distance again. These are Eqs. 5 to 10 of the manual.

    References
    ----------
    Li, W., Wang, K. and Fan, T. (2021). A stochastic gradient descent approach with
    partitioned-truncated singular value decomposition for large-scale inverse problems of magnetic
    modulus data.

    Examples
    --------
    >>> simulation = mm.Simulation3DComponents(mesh, data.survey, chiMap=mm.LevelSetMap(mesh, 0.1))
    >>> misfit = L2DataMisfit(data, simulation)
    >>> optimizer = mm.StochasticLevelSet(random_seed=0, maxIter=40, verbose=False)
    >>> problem = BaseInvProblem(misfit, mm.H1Regularization(mesh), optimizer, print_version=False)
    >>> start = 60 - np.linalg.norm(mesh.cell_centers - (50, 0, -100), axis=1)
    >>> level_set = BaseInversion(problem, mm.default_directives()).run(start)
    >>> mm.synthetic.overlap(level_set, true) > 0.8
    True
    """

    name = "Stochastic level set"
    iter: int
    _entropy: Any
    xc: np.ndarray
    misfit: Misfit  # these and `listeners` serve the package's directives, and are not for users
    surveys: Surveys
    _needs_surface = True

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
        self.step_rule = check_choice("step_rule", step_rule, tuple(STEP_RULES))
        self.redistance = check_choice("redistance", redistance, ("band", "fmm"))
        self.weighted, self.balanced, self.upwind, self.newton = weighted, balanced, upwind, newton
        self.inside, self.outside, self.verbose = inside, outside, verbose
        self.stoppers = [StoppingCriteria.iteration]
        self.printers = [IterationPrinters.iteration, IterationPrinters.f]
        self.listeners: list[Any] = []

    def __setattr__(self, name: str, value: Any) -> None:
        # SimPEG's directives look at the start before it reaches `minimize`, and SimPEG has no
        # hook between the two. So the problem's own start-up is given the signed distance.
        if name == "parent" and hasattr(value, "dmisfit"):
            value.startup = partial(self._begin, value)
        super().__setattr__(name, value)

    @property
    def state(self) -> LevelSetState:
        """What the present run, or the last, has found. After editing it, call `update`."""
        if "misfit" not in vars(self):
            raise AttributeError("The optimizer has no state until its run begins.")
        return self.misfit.state

    def update(self, *, field: bool = True) -> None:
        """Bring the inverse problem's model, prediction and misfit into line with `state`.

        Parameters
        ----------
        field : bool, optional
            Label the bodies and compute their field again. False saves that time if only the
            weights, the outliers or the regional were edited.
        """
        problem, misfit = self.parent, self.misfit
        self.surveys.exchange(misfit.state)
        if field:
            misfit.update()
            self.xc = self._published = misfit.state.level_set
            problem.model = self._model = self.surveys.wiring.model(self.xc)
            problem.phi_m = problem.reg(problem.model)
        else:
            misfit.reweigh()
        problem.dpred = (predicted := misfit.predicted)[self.surveys.listed]
        problem.phi_d = float(np.sum((misfit.weights * (predicted - misfit.observed)) ** 2))
        self.f = problem.phi_d + problem.beta * problem.phi_m

    @classmethod
    def published(cls, **options: Any) -> "StochasticLevelSet":
        """Make the optimizer of Algorithm 1 as published.

        It has batches of 200, no weights, momentum or balancing, and the ‖∇φ‖ of Eq. 8. Use it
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
        return cls(**{"batch_size": 200, **_PUBLISHED, **options})

    @serial_blas()
    def minimize(self, evalFunction: Any, x0: np.ndarray) -> np.ndarray:
        """Run the epochs. ``simpeg.inversion.BaseInversion.run`` calls this.

        Parameters
        ----------
        evalFunction : callable
            Not used: batches are taken from the inverse problem's misfits.
        x0 : (n_parameters,) numpy.ndarray
            A model whose level set is any function that is positive inside the starting bodies
            and negative outside.

        Returns
        -------
        (n_parameters,) numpy.ndarray
            The model. Its level set is a signed distance in metres, flat beyond 2.6 cells from the
            surface.
        """
        listeners, self.listeners = self.listeners, []
        self._open(x0, listeners)
        if count := len(self.surveys.wiring.others):
            warnings.warn(
                f"StochasticLevelSet moves only the level set. The model's other {count} "
                "parameters keep their starting values; SimPEG's optimizers can fit them.",
                MagModulusWarning,
                stacklevel=4,
            )
        state = self.state
        while self.iter < self.maxIter and not self.stopNextIteration:
            self.doStartIteration()
            front = self.misfit.front()
            self._step().epoch(self.misfit, front, self._tension())
            self._require_bodies(front.phi)
            state.level_set, state.epoch = front.phi, self.iter + 1
            state.corrections = []
            for body in state.bodies.values():
                body.shape = None
            self.update()
            self.doEndIteration(front.phi)
            self._follow_directives()
        for listener in listeners:
            listener.close()
        self.finish()
        return self.surveys.wiring.model(self.xc)

    def printIter(self, inLS: bool = False) -> None:
        """Print the epoch's line, if `verbose`."""
        if self.verbose:
            super().printIter(inLS)

    def _step(self) -> Step:
        """Return the step that the settings now ask for."""
        if self.newton:
            return NewtonStep(_NEWTON_REACH * self.cfl)
        misfit = self.misfit
        settings: dict[str, Any] = {
            "rng": np.random.default_rng([self._entropy, self.iter]),
            "batch_size": self.batch_size or default_batch_size(misfit),
            "cfl": self.cfl,
            "band": self.band,
            "change": STEP_RULES[self.step_rule],
            "move": Front.march if self.redistance == "fmm" else Front.move,
        }
        if all(getattr(self, name) == value for name, value in _PUBLISHED.items()):
            return PublishedStep(**settings)
        return StochasticStep(
            weights=misfit.weights if self.weighted else misfit.even_weights,
            momentum=self.momentum,
            balance=int(self.balanced),
            upwind=int(self.upwind),
            **settings,
        )

    def _tension(self) -> Tension:
        terms = [
            pair for pair in summands(self.parent.reg) if isinstance(pair[1], H1Regularization)
        ]
        labels = self.state.labels if self.misfit.keeps_volumes else None
        if not any(term.weights_keys for _, term in terms):
            return Tension(self.parent.beta * sum(factor for factor, _ in terms), None, labels)
        weights = np.sum(
            [
                factor * _on_cells(term, cell_weights(term), self.surveys.map, 1.0)
                for factor, term in terms
            ],
            axis=0,
        )
        return Tension(self.parent.beta, weights, labels)

    def _begin(self, problem: Any, m0: np.ndarray) -> None:
        """Start up an inverse problem at the signed distance of its start."""
        if problem.opt is self:
            # SimPEG shows an optimizer its inversion only as the owner of the callback.
            inversion = getattr(self.callback, "__self__", None)
            check_directives(
                inversion.directiveList.dList if isinstance(inversion, BaseInversion) else []
            )
            vars(self).pop("_prepared", None)
            m0 = self._prepare(m0)[0]
            for each in self.surveys.maps:
                each.derivative_width = each.width or each.grid.size
        type(problem).startup(problem, m0)

    def _prepare(self, x0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Check the problem; return a start with a signed distance as its level set, and that."""
        if self.parent is None:
            raise RuntimeError("StochasticLevelSet runs inside a simpeg BaseInvProblem.")
        x0, earlier = check_finite("The starting model", x0), vars(self).get("_prepared")
        self.surveys = Surveys(self.parent.dmisfit, x0)
        grid, wiring = self.surveys.map.grid, self.surveys.wiring
        _check_regularization(self.parent.reg, self.surveys)
        drilled = np.concatenate([dataset.forward.drilled for dataset in self.surveys.datasets])
        inside, outside = held_cells(self.surveys.map, self.inside, self.outside, drilled)
        phi = wiring.level_set(x0)
        within = phi[wiring.fixed] > 0
        if np.isin(inside, wiring.fixed[~within]).any():
            raise ValueError("inside holds cells that the maps fix outside every body.")
        self._held = (
            np.union1d(inside, wiring.fixed[within]),
            np.union1d(outside, wiring.fixed[~within]),
        )
        if earlier is None or not np.array_equal(x0, earlier[0]):
            if self._needs_surface:
                check_surface(phi[grid.in_core])
            phi = Front(grid, grid.signed_distance(phi, grid.limit), *self._held).settled()
            self._prepared = wiring.model(phi), phi
        return self._prepared

    def _open(self, x0: np.ndarray, listeners: list[Any]) -> None:
        """Make the state, and let the directives act on it."""
        phi = self._prepare(x0)[1]
        del self._prepared
        for each in self.surveys.maps:
            each.derivative_width = each.width
        self.misfit = self.surveys.misfit(phi, *self._held)
        self.state.drill_holes = self.inside, self.outside
        self._entropy = np.random.SeedSequence(self.random_seed).entropy
        self.startup(phi)
        self.update()
        for listener in listeners:
            listener.open()
        if self.verbose:
            self.printInit()
        self.printIter()

    def _follow_directives(self) -> None:
        """Take up what directives changed without calling `update`, in the state or in SimPEG."""
        state, published = self.state, self._published
        if state.level_set is published and self.xc is not published:
            state.level_set = self.xc
        self.update(field=state.level_set is not published or self.parent.model is not self._model)

    def _require_bodies(self, phi: np.ndarray) -> None:
        may_be_empty = self.misfit.linear.background is not None
        if phi.max() <= -self.misfit.map.width / 2 and not may_be_empty:
            raise BodiesVanishedError(
                f"All bodies vanished in epoch {self.iter + 1}. The anomalies may be too weak for "
                "cells of this size at this susceptibility: lower the susceptibility, use smaller "
                "cells or a smaller H1 weight, and check the field's direction."
            )


def _on_cells(
    term: H1Regularization, values: np.ndarray, chi_map: LevelSetMap, fill: float
) -> np.ndarray:
    """Return values on a regularization's active cells as values on a map's."""
    whole = np.full(len(term.active_cells), fill)
    whole[term.active_cells] = values
    return whole[chi_map.active_cells]


def _check_regularization(function: Any, surveys: Surveys) -> None:
    """Refuse any term but H1 that acts on the level set, and an H1 term that acts on another."""
    wiring, chi_map = surveys.wiring, surveys.map
    model = wiring.model(np.linspace(1, 2, chi_map.nP))
    for _, term in summands(function):
        if not isinstance(term, H1Regularization):
            if (wiring.tangent.T @ term.deriv(model)).any():
                raise TypeError(
                    f"StochasticLevelSet needs H1Regularization, got {type(term).__name__}."
                )
            continue
        phi, same = level_set_of(term, model), len(term.active_cells) == len(chi_map.active_cells)
        apart = _on_cells(term, phi, chi_map, np.nan) - wiring.level_set(model) if same else np.nan
        if not same or not np.allclose(np.delete(apart, wiring.fixed), 0):
            raise ValueError(
                "H1Regularization must act on the simulations' level set. Give it the same mesh "
                "and active_cells as the LevelSetMap, and the same mapping from the model."
            )


def check_surface(phi: np.ndarray) -> None:
    """Refuse a start that has no surface to move."""
    if not np.any(phi > 0) or np.all(phi > 0):
        raise ValueError(
            "The starting model has no surface: in the active cells of the mesh's uniform core it "
            "must be positive inside the starting bodies and negative (or zero) outside, but it "
            f"is {'positive everywhere' if np.any(phi > 0) else 'nowhere positive'}."
        )

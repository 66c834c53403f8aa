"""Step size, H1 weight, the change to Newton steps, and stopping."""

import numpy as np

from ..._basics.checks import check_count, check_positive
from ..._numerics.levelset.equations import heaviside, within
from .base import LevelSetDirective


class StepDecay(LevelSetDirective):
    """Shrinks the CFL number, because at a constant one the surface never settles.

    Parameters
    ----------
    final : float, optional
        The CFL number after the optimizer's ``maxIter`` epochs. It falls slowly at first, while
        the bodies may have far to go.
    """

    def __init__(self, final: float = 0.03) -> None:
        super().__init__()
        self.final = check_positive("final", final)

    def _open(self) -> None:
        self._state["first"] = self.opt.cfl

    def endIter(self) -> None:
        """Set the next epoch's CFL number."""
        first = self._state["first"]
        self.opt.cfl = first * min(1, self.final / first) ** (self.opt.iter / self.opt.maxIter) ** 2

    def finish(self) -> None:
        """Put the CFL number back, for another run."""
        self.opt.cfl = self._state["first"]


class AdaptH1Weight(LevelSetDirective):
    """Sets β from the noise that the residual shows, whatever the stated uncertainties.

    β is a tension times the residual's variance at the scale of bodies. It is large while the
    fit is poor or the errors are correlated, which keeps the surfaces simple. The tension starts
    50 times higher, falls whenever the misfit stalls, and is capped so that it shrinks the bodies
    by a few per cent at most.

    Parameters
    ----------
    tension : float, optional
        The final β for residuals of unit variance. Larger values give rounder bodies.
    """

    def __init__(self, tension: float = 0.3) -> None:
        super().__init__()
        self.tension = check_positive("tension", tension)

    def _open(self) -> None:
        self._state = {"excess": 50.0, "misfit": np.inf}
        self._set()

    def endIter(self) -> None:
        """Set the next epoch's β."""
        state = self._state
        stalled = self.invProb.phi_d > 0.95 * state["misfit"]
        if stalled and (self.opt.newton or self.opt.iter > 10):
            state["excess"] = max(1.0, 0.7 * state["excess"])
        state["misfit"] = self.invProb.phi_d
        self._set()

    def _set(self) -> None:
        objective, residual = self._objective, self._objective.residual
        white, variance, n_blocks, _ = objective.noise(residual)
        area = max(1, int(within(self.opt.xc, objective.grid.size / 2).sum()))
        signal = float(np.sum(objective.anomaly**2))
        tension = self.tension * self._state["excess"]
        # A coherent residual is mostly signal while it is large, so the surfaces may cost only a
        # little of it. Once it is about 1 % of the anomaly's energy, it is mostly error.
        share = np.clip(0.004 * signal / (residual @ residual or 1), 0.06, 0.6)
        beta = np.clip(share * variance * n_blocks / area, tension * white, tension * variance)
        self.invProb.beta = float(min(beta, 0.05 * signal / area))


class NewtonFinish(LevelSetDirective):
    """Changes to Gauss-Newton steps once stochastic epochs stop paying.

    Parameters
    ----------
    gain : float, optional
        Change when an epoch lowers the misfit by less than this share.
    """

    def __init__(self, gain: float = 0.1) -> None:
        super().__init__()
        self.gain = check_positive("gain", gain)

    def _open(self) -> None:
        self._state = {"misfit": np.inf, "newton": self.opt.newton}

    def endIter(self) -> None:
        """Compare the misfit with the last epoch's."""
        if self.invProb.phi_d > (1 - self.gain) * self._state["misfit"]:
            self.opt.newton = True
        self._state["misfit"] = self.invProb.phi_d

    def finish(self) -> None:
        """Put the optimizer back, for another run."""
        self.opt.newton = self._state["newton"]


class StopWhenSteady(LevelSetDirective):
    """Stops when shape and misfit no longer change. The stated uncertainties play no part.

    It waits while β more than halves between looks, because a lower β may free the shape again.

    Parameters
    ----------
    change : float, optional
        Stop when less than this share of the bodies' volume moved between two looks.
    every : int, optional
        Epochs between looks.
    """

    def __init__(self, change: float = 0.04, every: int = 4) -> None:
        super().__init__()
        self.change, self.every = check_positive("change", change), check_count("every", every)

    def endIter(self) -> None:
        """Compare the shape with the last one seen."""
        opt = self.opt
        if opt.iter % self.every:
            return
        filled = heaviside(opt.xc, self._objective.map.width).astype(np.float32)
        last, self._state["filled"] = self._state.get("filled"), filled
        undisturbed = opt._edited <= opt.iter - self.every
        before, self._state["misfit"] = self._state.get("misfit", np.inf), self.invProb.phi_d
        beta, self._state["beta"] = self._state.get("beta", np.inf), self.invProb.beta
        level = self.invProb.phi_d > 0.97 * before and self.invProb.beta >= 0.5 * beta
        if last is not None and undisturbed and level and moved_share(last, filled) < self.change:
            opt.stopNextIteration = True


def moved_share(before: np.ndarray, after: np.ndarray) -> float:
    """Return the share of the volume that changed place between two sets of filled fractions."""
    return float(np.abs(after - before).sum() / (after.sum() + before.sum()))

"""Step size, H1 weight, the change to Newton steps, and stopping."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..._basics.checks import check_count, check_positive
from ..._fitting.misfit import Misfit
from ..._fitting.newton import OVERSHOT
from ..._fitting.noise import Noise
from ..._numerics.levelset.equations import within
from .base import LevelSetDirective, Turn, acts_at

# The tension starts this many times its final value, so that the bodies find their places before
# their details. It cools when an epoch keeps more than a share of the misfit; stochastic epochs
# do that by chance, so their first few do not count.
_FIRST_FACTOR, _COOLING, _STALLED, _SETTLING_EPOCHS = 50.0, 0.7, 0.95, 10
# A coherent residual is mostly signal while it is large, so the surfaces may cost only a little
# of it. Once it is down to about 1 % of the anomaly's energy it is mostly error, and they may
# cost over half.
_ERROR_ENERGY, _RESIDUAL_SHARES = 0.004, (0.06, 0.6)
_SIGNAL_SHARE = 0.05  # of the anomaly's energy at most, or the tension would shrink the bodies
# Bodies that are in place need no allowance for a coherent residual, and keep their volumes. Their
# tension is this share of the plain one, which makes axes of 2 to 1 cost a body of 500 cells about
# 8 variances, and it starts only this power of the factor higher.
_ROUNDING_TENSION, _ROUNDING_COOLING = 0.8, 0.3
_LARGE_BODY = 1000  # cells: beyond this it falls as the area grows, or a shape would cost too much
# A run is level if between looks the misfit keeps this share of itself, and β this share.
_LEVEL_MISFIT, _LEVEL_BETA = 0.97, 0.5
# Against a background the bodies start from the posterior's peak. Later epochs fit the background.
# The level set's own shapes have their whole way to go, and a blend of the two a part of it.
_BACKGROUND_EPOCHS = 8, 32

#: The β last given to each inverse problem, which a second run must not take for the user's.
_ADAPTED: WeakKeyDictionary[Any, float] = WeakKeyDictionary()


@acts_at(Turn.STEP)
class StepDecay(LevelSetDirective):
    """Shrinks the CFL number, because at a constant one the surface never settles.

    Parameters
    ----------
    final : float, optional
        The CFL number after the optimizer's ``maxIter`` epochs. It falls slowly at first, while
        the bodies may have far to go.

    Examples
    --------
    >>> record = mm.RecordHistory()
    >>> level_set = BaseInversion(problem, [mm.StepDecay(0.05), record]).run(start)
    >>> record.history["cfl"].round(2).iloc[[0, -1]].tolist()
    [0.3, 0.05]
    """

    def __init__(self, final: float = 0.03) -> None:
        super().__init__()
        self.final = check_positive("final", final)

    def open(self) -> None:
        """Note how the run starts."""
        self.memory["first"] = self.opt.cfl

    def endIter(self) -> None:
        """Set the next epoch's CFL number."""
        first = self.memory["first"]
        self.opt.cfl = first * min(1, self.final / first) ** (self.opt.iter / self.opt.maxIter) ** 2

    def finish(self) -> None:
        """Put the CFL number back, for another run."""
        self.opt.cfl = self.memory["first"]


@acts_at(Turn.WEIGHT)
class AdaptH1Weight(LevelSetDirective):
    """Sets β from the noise that the residual shows, whatever the stated uncertainties.

    β is a tension times the residual's variance at the scale of bodies. It is large while the
    fit is poor or the errors are correlated, which keeps the surfaces simple. The tension starts
    50 times higher, falls whenever the misfit stalls, and is capped so that it shrinks the bodies
    by a few per cent at most. Against a learned background, or once the posterior has placed the
    bodies, it rounds them without shrinking them, and starts 3 times higher.

    Parameters
    ----------
    tension : float, optional
        The final β for residuals of unit variance. Larger values give rounder bodies.
    keep_beta : bool, optional
        Leave β alone if it was set to anything but SimPEG's default of 1, and from the moment
        that another directive changes it.

    Examples
    --------
    >>> record = mm.RecordHistory()
    >>> level_set = BaseInversion(problem, [mm.AdaptH1Weight(), record]).run(start)
    >>> first, last = record.history["beta"].iloc[[0, -1]]
    >>> last < first / 10
    True
    """

    def __init__(self, tension: float = 0.3, *, keep_beta: bool = False) -> None:
        super().__init__()
        self.tension, self.keep_beta = check_positive("tension", tension), bool(keep_beta)

    def open(self) -> None:
        """Set the first epoch's β."""
        beta = _ADAPTED.get(self.invProb, 1.0)
        self.memory.update(factor=_FIRST_FACTOR, misfit=np.inf, beta=beta)
        self._set()

    def endIter(self) -> None:
        """Set the next epoch's β."""
        memory, value = self.memory, self._misfit.progress
        stalled = value > _STALLED * memory["misfit"]
        if stalled and (self.opt.newton or self.opt.iter > _SETTLING_EPOCHS):
            memory["factor"] = max(1.0, _COOLING * memory["factor"])
        memory["misfit"] = value
        self._set()

    def _set(self) -> None:
        if self.keep_beta and self.invProb.beta != self.memory["beta"]:
            return
        misfit = self._misfit
        noise = misfit.noise(misfit.residual)
        rule = self._to_round if misfit.keeps_volumes else self._to_gather
        self.invProb.beta = float(rule(misfit, noise))
        self.memory["beta"] = _ADAPTED[self.invProb] = self.invProb.beta

    def _to_gather(self, misfit: Misfit, noise: Noise) -> float:
        area = max(1, int(within(self.state.level_set, misfit.grid.size / 2).sum()))
        signal, tension = misfit.signal, self.tension * self.memory["factor"]
        share = np.clip(_ERROR_ENERGY * signal / (misfit.value or 1), *_RESIDUAL_SHARES)
        beta = share * noise.variance * noise.n_blocks / area
        beta = np.clip(beta, tension * noise.white, tension * noise.variance)
        return min(beta, _SIGNAL_SHARE * signal / area)

    def _to_round(self, misfit: Misfit, noise: Noise) -> float:
        factor = self.memory["factor"] ** _ROUNDING_COOLING
        easing = 2 / 3 * (1 - misfit.own_share)  # or it would follow a texture that no piece could
        factor *= (_LARGE_BODY / max(_LARGE_BODY, _largest(misfit))) ** easing
        return _ROUNDING_TENSION * self.tension * factor * noise.variance


@acts_at(Turn.STEP)
class NewtonFinish(LevelSetDirective):
    """Changes to Gauss-Newton steps once stochastic epochs stop paying.

    Parameters
    ----------
    gain : float, optional
        Change when an epoch lowers the misfit by less than this share.

    Examples
    --------
    >>> record = mm.RecordHistory()
    >>> level_set = BaseInversion(problem, [mm.NewtonFinish(), record]).run(start)
    >>> record.history["method"].unique().tolist()
    ['stochastic', 'newton']
    """

    def __init__(self, gain: float = 0.1) -> None:
        super().__init__()
        self.gain = check_positive("gain", gain)

    def open(self) -> None:
        """Note how the run starts."""
        self.memory.update({"misfit": np.inf, "newton": self.opt.newton})

    def endIter(self) -> None:
        """Compare the misfit with the last epoch's."""
        value = self._misfit.progress
        if value > (1 - self.gain) * self.memory["misfit"]:
            self.opt.newton = True
        self.memory["misfit"] = value

    def finish(self) -> None:
        """Put the optimizer back, for another run."""
        self.opt.newton = self.memory["newton"]


@acts_at(Turn.STOP)
class StopWhenSteady(LevelSetDirective):
    """Stops when shape and misfit no longer change. The stated uncertainties play no part.

    It waits while β more than halves between looks, because a lower β may free the shape again.
    Against a learned background it stops 8 epochs after that was first learned, or up to 32 the
    more poorly the posterior's pieces fitted.

    Parameters
    ----------
    change : float, optional
        Stop when less than this share of the bodies' volume moved between two looks.
    every : int, optional
        Epochs between looks.

    Examples
    --------
    >>> steps = [mm.NewtonFinish(), mm.StepDecay(), mm.StopWhenSteady(change=0.1)]
    >>> level_set = BaseInversion(problem, steps).run(start)
    >>> optimizer.iter < optimizer.maxIter
    True
    """

    def __init__(self, change: float = 0.04, every: int = 4) -> None:
        super().__init__()
        self.change, self.every = check_positive("change", change), check_count("every", every)

    def endIter(self) -> None:
        """Compare the shape with the last one seen."""
        opt = self.opt
        if opt.iter % self.every:
            return
        value, filled = self._misfit.progress, opt.misfit.filled.astype(np.float32)
        last, self.memory["filled"] = self.memory.get("filled"), filled
        undisturbed = self.state.last_edit <= opt.iter - self.every
        before, self.memory["misfit"] = self.memory.get("misfit", np.inf), value
        beta, self.memory["beta"] = self.memory.get("beta", np.inf), self.invProb.beta
        level = _LEVEL_MISFIT * before < value <= OVERSHOT * before
        level &= self.invProb.beta >= _LEVEL_BETA * beta
        steady = (
            last is not None and undisturbed and level and moved_share(last, filled) < self.change
        )
        age = opt.misfit.background_age
        most = np.interp(opt.misfit.own_share, (0, 1), _BACKGROUND_EPOCHS)
        if (steady and not opt.misfit.awaits_background) if age < 0 else age >= most:
            opt.stopNextIteration = True


def _largest(misfit: Misfit) -> float:
    """Return the volume of the largest body, in cells."""
    return max([0.0, *(body.volume for body in misfit.bodies())])


def moved_share(before: np.ndarray, after: np.ndarray) -> float:
    """Return the share of the volume that changed place between two sets of filled fractions."""
    return float(np.abs(after - before).sum() / (after.sum() + before.sum() or 1))

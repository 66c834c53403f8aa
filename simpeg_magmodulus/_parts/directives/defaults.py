"""The directives that `invert` uses, in the order they must act."""

from simpeg.directives import InversionDirective

from .background import FitBackground
from .history import RecordHistory
from .magnetization import EstimateMagnetization
from .regional import FitRegional
from .schedules import AdaptH1Weight, NewtonFinish, StepDecay, StopWhenSteady
from .simplify import SimplifyBodies
from .topology import RemoveSpecks, SeedBodies

_FINAL_CFL = 0.1  # Newton steps settle by themselves, so the step need not shrink far


def default_directives(
    *,
    estimate_magnetization: bool = False,
    simplify: bool = True,
    background: FitBackground | None = None,
) -> list[InversionDirective]:
    """Make the directives that `invert` gives to `StochasticLevelSet`.

    They set β from the residual, unless the inverse problem's β is anything but SimPEG's default
    of 1, or another directive sets it.

    Parameters
    ----------
    estimate_magnetization : bool, optional
        Include `EstimateMagnetization`.
    simplify : bool, optional
        Include `SimplifyBodies`.
    background : FitBackground, optional
        Use this in place of `FitRegional`, as `invert` does by default.

    Returns
    -------
    list of simpeg.directives.InversionDirective
        New directives, ending with a `RecordHistory`.

    Examples
    --------
    >>> steps = mm.default_directives(background=mm.FitBackground())
    >>> level_set = BaseInversion(problem, steps).run(start)
    >>> int(steps[-1].history["n_bodies"].iloc[-1])
    1
    """
    return [
        RemoveSpecks(),
        SeedBodies(),
        StopWhenSteady(),
        *([SimplifyBodies()] if simplify else []),
        *([EstimateMagnetization()] if estimate_magnetization else []),
        background or FitRegional(),
        NewtonFinish(),
        StepDecay(_FINAL_CFL),
        AdaptH1Weight(keep_beta=True),
        RecordHistory(),
    ]

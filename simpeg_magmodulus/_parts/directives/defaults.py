"""The directives that `invert` uses, in the order they must act."""

from simpeg.directives import InversionDirective

from .history import RecordHistory
from .nuisance import EstimateMagnetization, FitRegional
from .schedules import AdaptH1Weight, NewtonFinish, StepDecay, StopWhenSteady
from .simplify import SimplifyBodies
from .topology import RemoveSpecks, SeedBodies


def default_directives(
    *, estimate_magnetization: bool = False, simplify: bool = True
) -> list[InversionDirective]:
    """Make the directives that `invert` gives to `StochasticLevelSet`.

    Parameters
    ----------
    estimate_magnetization : bool, optional
        Include `EstimateMagnetization`.
    simplify : bool, optional
        Include `SimplifyBodies`.

    Returns
    -------
    list of simpeg.directives.InversionDirective
        New directives, ending with a `RecordHistory`.
    """
    return [
        RemoveSpecks(),
        SeedBodies(),
        StopWhenSteady(),
        *([SimplifyBodies()] if simplify else []),
        *([EstimateMagnetization()] if estimate_magnetization else []),
        FitRegional(),
        NewtonFinish(),
        StepDecay(0.1),
        AdaptH1Weight(),
        RecordHistory(),
    ]

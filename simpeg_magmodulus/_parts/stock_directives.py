"""Which of SimPEG's directives cannot serve `StochasticLevelSet`, and why."""

from collections.abc import Iterable
from typing import Any

SENSITIVITY_WEIGHTS = (
    "The data are sensitive to a level set only at its surface, so such weights would be zero "
    "nearly everywhere and switch H1Regularization off. Leave it out: StochasticLevelSet evens "
    "out the fall of sensitivity with depth by itself."
)
_SPARSE = (
    "It reweighs a Sparse regularization, and a level set is compact already. Leave it out, and "
    "let default_directives set β and stop the run."
)
_ANGLES = "It is for a model of vectors. To find directions, use EstimateMagnetization."
_MIXTURE = "It is for a PGI regularization. For several rocks, use AssignRocks."
_COUPLED = (
    "It is for two models coupled by a similarity measure. Here the surveys share one level set: "
    "add their misfits, and weigh them with BalanceSurveys."
)
# By name, because the releases of SimPEG differ in which they have.
_REFUSED = {
    "UpdateSensitivityWeights": SENSITIVITY_WEIGHTS,
    "Update_Wj": SENSITIVITY_WEIGHTS,
    "UpdateIRLS": _SPARSE,
    "AlphasSmoothEstimate_ByEig": "It weighs smoothness against smallness, and H1Regularization "
    "has one term. Leave it out.",
    "ProjectSphericalBounds": _ANGLES,
    "SphericalUnitsWeights": _ANGLES,
    "PGI_UpdateParameters": _MIXTURE,
    "PGI_BetaAlphaSchedule": _MIXTURE,
    "PGI_AddMrefInSmooth": _MIXTURE,
    "SimilarityMeasureInversionDirective": _COUPLED,
    "SimilarityMeasureSaveOutputEveryIteration": _COUPLED,
    "PairedBetaEstimate_ByEig": _COUPLED,
    "PairedBetaSchedule": _COUPLED,
    "MovingAndMultiTargetStopping": _COUPLED,
}


def check_directives(directives: Iterable[Any]) -> None:
    """Refuse the stock directives that would fail, or spoil the run, all in one message."""
    found = [
        f"{type(directive).__name__} cannot be used with StochasticLevelSet. "
        + _REFUSED[kind.__name__]
        for directive in directives
        for kind in type(directive).__mro__
        if kind.__module__.startswith("simpeg.") and kind.__name__ in _REFUSED
    ]
    if found:
        raise ValueError("\n".join(found))

"""Saying what the bodies explain, what was left to the background, and what was set aside."""

import numpy as np

from ..._basics.errors import UnexplainedAnomalyError
from ..._fitting.channel import OVER
from ..._fitting.layout import plane_columns
from ..._fitting.misfit import Misfit
from ..._numerics.arrays import orthonormal, r_squared
from ..._parts.survey import layout_of
from ..._results.result import Result
from ..inputs.problem import Problem
from .diagnosis import Diagnosis, diagnose
from .missed import about_missed

# The data over the bodies are not fitted if what is left there is this share of the bodies' field,
# and this many times what is left elsewhere.
_UNFITTED, _CONTRAST = 0.25, 2.0
_MOSTLY = 0.5  # share of the variance below which the bodies are the lesser part of the data
_NOTHING = 0.1  # share of the variance below which the bodies are none of the main anomaly
_DOMINANT = 0.7  # share of the variance above which one anomaly cannot be background
_WELL, _FEW = 0.95, 2  # so few bodies that explain this much need no second opinion
_LOOSE, _TIGHT = 1.4, 0.85  # residuals, in standard deviations, that contradict the stated ones
_MANY = 5  # bodies


def describe_background(misfit: Misfit) -> list[str]:
    """Return what was assumed of the data besides the bodies."""
    (dataset,), used = misfit.datasets, misfit.weights > 0
    notes = (
        []
        if dataset.layout.is_modulus
        else ["A regional plane was fitted together with the bodies."]
    )
    if misfit.has_background(dataset):
        notes.append(
            f"A background of {misfit.state.background[used].std():.3g} (rms, in the data's unit) "
            "was learned and is not shown as bodies: host rock, cover, a curved regional, line "
            "levels and the bodies' own texture. A body must be 50 times as probable as host rock."
        )
    if misfit.own_share:
        notes.append(
            f"Simple pieces fit these bodies poorly, so {misfit.own_share:.0%} of their first "
            "shape was the level set's own. Their depth may repeat without being known."
        )
    if error := _position_error(misfit):
        notes.append(
            f"The readings disagree as if their positions were out by about {error:.2g} m each "
            "way. Each was given an error in proportion to the field's gradient there."
        )
    return notes


def _position_error(misfit: Misfit) -> float:
    """Return the standard deviation of the stations' eastings and northings, or 0."""
    channels = [] if misfit.linear.background is None else misfit.linear.background.channels
    return max((own.position_errors.size for own in channels if own.position_errors), default=0.0)


def _slipped(misfit: Misfit) -> np.ndarray:
    """Return the standard deviation of each weighted datum from errors in its position."""
    slipped = np.zeros(len(misfit.weights))
    for own in [] if misfit.linear.background is None else misfit.linear.background.channels:
        if errors := own.position_errors:
            slipped[own.data] = errors.size * errors.slips.sizes
    return slipped * misfit.weights


def restore_outliers(problem: Problem, result: Result) -> None:
    """Put back into a result the readings and positions that were mended for the fit."""
    if problem.target is problem.data and problem.outliers.any():
        layout = layout_of(problem.given_data.survey)
        result.observed = np.array(problem.given_data.dobs)
        result.locations = layout.spread(layout.stations)


def warnings_about_fit(problem: Problem, misfit: Misfit, result: Result) -> list[str]:
    """Return what is wrong with the fit, with a remedy only where there is evidence of the cause.

    Raises
    ------
    BodiesVanishedError
        If one anomaly makes most of the data, and no body of this magnetization explains it.
    """
    explained, count = result.explained, len(result.bodies)
    settled = 0 < count <= _FEW and explained > _WELL
    told = Diagnosis(0.0, "") if settled else _second_opinion(problem)
    share, advice = told.share, told.advice
    if max(explained, _formerly(misfit)) < _NOTHING and share > _DOMINANT and advice:
        text = f"No body of this magnetization explains the data. {advice}"
        error = UnexplainedAnomalyError(text)
        error.result = result
        raise error
    missed = [] if settled or problem.estimate == "per_body" else about_missed(misfit, told)
    if count:
        found = _about_residual(misfit, result)
    elif advice or missed:
        found = ["The data are not fitted: there is no significant body of this magnetization."]
    else:
        found = [_about_nothing(misfit, share)]
    if advice and count and not found:
        found = [f"The data are not fitted: the bodies explain {explained:.0%} of the variance."]
    return found + [advice] * bool(advice) + missed


def _formerly(misfit: Misfit) -> float:
    """Return the share of the variance that the level set explained before the posterior ruled."""
    if (former := misfit.state.memory.get("background", {}).get("former")) is None:
        return 0.0
    anomaly = misfit.observed - misfit.state.plane
    return r_squared(anomaly - anomaly.mean(), former - former.mean())


def _second_opinion(problem: Problem) -> Diagnosis:
    layout = layout_of(problem.guide.survey)
    if layout.names != {"tmi"} or problem.estimate:
        return Diagnosis(0.0, "")
    return diagnose(layout.stations, problem.guide.dobs, layout.field[1:], problem.magnetization)


def _about_nothing(misfit: Misfit, share: float) -> str:
    if share > _DOMINANT or misfit.filled.any():
        cause = (
            "much weaker rock explains it nearly as well, so it is in the background. Lower the "
            "susceptibility if your targets may be that weak, or ask for the chances."
            if misfit.units.any() and not misfit.filled.any()
            else "its source would not fill half a cell at this susceptibility. Lower the "
            "susceptibility, or use smaller cells."
        )
        return f"There is no significant body, but there is an anomaly: {cause}"
    rest = "background" if misfit.has_background(misfit.datasets[0]) else "noise"
    return f"There is no significant body: nothing in these data stands out from their {rest}."


def _about_residual(misfit: Misfit, result: Result) -> list[str]:
    explained, size, used = max(result.explained, 0), np.sqrt(result.misfit), misfit.weights > 0
    (dataset,) = misfit.datasets
    envelope = (misfit.weights * dataset.layout.envelope(dataset.field))[used]
    over, left = envelope > OVER * envelope.max(), misfit.weighted_residual[used]
    white = not misfit.has_background(dataset)
    if not white:  # its deep layers hold whatever share of the plane they like
        plane = orthonormal((misfit.weights[:, None] * plane_columns(dataset.layout))[used])
        left = left - plane @ (plane.T @ left)
    unfitted = np.sqrt(np.mean(left[over] ** 2))
    elsewhere = np.sqrt(np.mean(left[~over] ** 2)) if over.mean() < _MOSTLY else 0.0
    elsewhere = np.hypot(elsewhere, np.sqrt(np.mean(_slipped(misfit)[used][over] ** 2)))
    own = np.sqrt(np.mean((misfit.weights * misfit.anomaly)[used][over] ** 2))
    share = f"the bodies alone explain {explained:.0%} of the anomaly's variance"
    coherent = white and misfit.noise(misfit.residual).coherent
    if (coherent and size > _LOOSE) or (
        (coherent or not white) and unfitted > max(_UNFITTED * own, _CONTRAST * elsewhere)
    ):
        return [
            f"The data over the bodies are not fitted: {unfitted / own:.0%} of the anomaly there "
            f"is left over, and it is not random. In all, {share}."
        ]
    if explained < _MOSTLY:
        rest = "looks like noise" if white else "is background, in which a weaker target could hide"
        return [f"Only part of the data is bodies: {share}. The rest {rest}."]
    if white and size > _LOOSE:
        return [
            f"The data are not fitted to their uncertainties: the residual is {size:.2g} standard "
            "deviations. It looks random, so the uncertainties are probably too tight: raise them. "
            "If they are right, there are sources finer than the cells."
        ]
    if (
        coherent
        and size < _TIGHT
        and len(result.bodies) > _MANY
        and misfit.linear.background is None
    ):
        return [
            f"The fit is closer than the uncertainties ask ({size:.2g} standard deviations), and "
            f"takes {len(result.bodies)} bodies. The small and the deep ones may only stand in for "
            "weakly magnetic rock, levelling errors or a curved regional: try background='auto'."
        ]
    return []

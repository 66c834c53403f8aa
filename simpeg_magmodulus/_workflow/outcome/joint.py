"""The result of several surveys: the leading one's, with the others' data and fit added."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._fitting.background import Background
from ..._fitting.dataset import Dataset
from ..._fitting.layout import COMPONENTS
from ..._fitting.misfit import Misfit
from ..._fitting.rocks import Rock
from ..._results.result import PER_DATUM, Result
from ..inputs.material import shared_density
from ..inputs.problem import Problem
from ..inputs.surveys import Survey, read

# A survey disagrees with the bodies if it asks for their field times a factor that is this far
# from 1, and by this many standard deviations.
_FACTOR, _SURE = 1.5, 4.0
_WEIGHED = (
    "Each survey has a regional of its own, and is weighed by the noise that its residual shows, "
    "not by the size of its stated uncertainties."
)


def leading(misfit: Misfit) -> Misfit:
    """Return a finished misfit as its first survey sees it."""
    first, *others = misfit.datasets
    if not others:
        return misfit
    n, state, background = first.span.stop, misfit.state, misfit.linear.background

    def own(values: Any) -> Any:
        whole = isinstance(values, np.ndarray) and len(values) == len(misfit.observed)
        return values[:n] if whole else values

    channels = [c for c in background.channels if c.data[0] < n] if background else []
    learned = {name: own(value) for name, value in state.memory.get("background", {}).items()}
    learned["variances"] = learned.get("variances", [])[: len(channels)]
    cut = {
        name: getattr(state, name)[:n] for name in ("weights", "outliers", "plane", "background")
    }
    memory = state.memory | {"background": learned}
    view = Misfit([first], misfit.map, replace(state, **cut, memory=memory))
    view.anomaly, view.units, view.newcomer = misfit.anomaly[:n], misfit.units[:n], misfit.newcomer
    view.linear.columns = {k: v[:n, v[:n].any(axis=0)] for k, v in misfit.linear.columns.items()}
    view.linear.background = background and Background(channels, n)
    view.reweigh()
    return view


def with_others(problem: Problem, rocks: Sequence[Rock], result: Result, misfit: Misfit) -> Result:
    """Return the leading survey's result with the data of all, in the order given."""
    if not problem.others:
        return result
    parts = {problem.number: {name: getattr(result, name) for name in PER_DATUM}}
    notes, warnings = [_WEIGHED], []
    for survey, dataset in zip(problem.others, misfit.datasets[1:], strict=True):
        (layout, observed, _), span = read(survey.given), dataset.span
        parts[survey.number] = {
            "observed": observed,
            "predicted": misfit.predicted[span],
            "regional": misfit.state.regional[span],
            "standard_deviation": survey.data.standard_deviation,
            "locations": layout.spread(layout.stations),
            "components": np.array(COMPONENTS)[layout.codes],
            "outliers": survey.outliers,
        }
        own = [*getattr(survey.data, "notes", []), *survey.notes]
        if misfit.has_background(dataset):
            size = misfit.state.background[span].std()
            own.append(f"A background of {size:.3g} (rms, in the data's unit) was learned.")
        notes += [f"In {survey.name}: {text}" for text in own]
        warnings += [f"In {survey.name}: {text}" for text in survey.set_aside]
        warnings += _disagreement(survey, dataset, misfit)
    for number, part in parts.items():
        part["survey_labels"] = np.full(len(part["observed"]), number)
    joined: dict[str, Any] = {
        name: np.concatenate([parts[k][name] for k in sorted(parts)]) for name in PER_DATUM
    }
    bodies = result.bodies
    if problem.has_gravity:
        densities = {rock.name: rock.density for rock in rocks}
        unnamed = shared_density(rocks) if (new := misfit.newcomer.density) is None else new
        bodies = bodies.assign(
            density=np.array([densities.get(r, unnamed) for r in bodies["rock"]], float)
        )
    return replace(
        result,
        **joined,
        bodies=bodies,
        assumptions=[*result.assumptions, *notes],
        warnings=[*result.warnings, *warnings],
    )


def _disagreement(survey: Survey, dataset: Dataset, misfit: Misfit) -> list[str]:
    """Return a warning if a survey asks for a much stronger or weaker field than the bodies'."""
    linear, span = misfit.linear, dataset.span
    basis, field = linear.basis(misfit.weights), np.zeros(len(misfit.anomaly))
    # If the surveys could agree on no body, those that the level set had found will show why.
    held = misfit.anomaly.any()
    former = misfit.state.memory.get("background", {}).get("former", field)
    field[span] = (misfit.weights * (misfit.anomaly if held else former))[span]
    field = linear.whiten(field)
    field -= basis @ (field @ basis)
    if not (energy := field @ field):
        return []
    factor = held - field @ misfit.residual / energy
    noises = misfit.noises(misfit.residual + (factor - held) * field)
    error = np.sqrt(noises[misfit.datasets.index(dataset)].variance / energy)
    if 1 / _FACTOR < factor < _FACTOR or abs(factor - 1) < _SURE * error:
        return []
    advice = "Check its unit, its inducing field and its heights."
    if survey.kind == "gravity":
        advice = (
            "Check the sign: gz is positive up, as in SimPEG, so a dense body gives a low. "
            "The command takes a file's sign from --gravity-positive."
            if factor < 0
            else "The rock's density is off by about that factor, or its susceptibility by the "
            "inverse; or not all the magnetic bodies are of that density."
        )
    return [
        f"The bodies do not suit {survey.name}, which asks for {factor:.2g} times their field. "
        + advice
    ]

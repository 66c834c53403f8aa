"""One inversion of a prepared problem, assembled from the SimPEG parts."""

import platform
from contextlib import suppress
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
from simpeg.inverse_problem import BaseInvProblem
from simpeg.inversion import BaseInversion

from ..._basics.errors import BodiesVanishedError, UnexplainedAnomalyError
from ..._basics.threads import serial_blas
from ..._fitting.rocks import Rock, shared_susceptibility
from ..._parts.directives.background import FitBackground
from ..._parts.directives.balance import BalanceSurveys
from ..._parts.directives.defaults import default_directives
from ..._parts.directives.history import RecordHistory
from ..._parts.directives.magnetization import EstimateMagnetization
from ..._parts.directives.rocks import AssignRocks
from ..._parts.directives.schedules import AdaptH1Weight
from ..._parts.maps import LevelSetMap
from ..._parts.optimization import StochasticLevelSet
from ..._parts.regularization import H1Regularization
from ..._parts.survey import layout_of
from ..._results.result import Result
from ..._version import __version__
from ..inputs.material import (
    Material,
    assumptions,
    nominal,
    rocks_of,
    settings_of,
    shared_density,
    warnings_about_rocks,
)
from ..inputs.north import to_users_north
from ..inputs.problem import Direction, Problem
from ..outcome.fit_quality import describe_background, restore_outliers, warnings_about_fit
from ..outcome.joint import leading, with_others
from ..outcome.result import make_result
from ..progress import ShowProgress
from .barren import BlendStart, NoStartError, may_start_barren
from .checkpoint import Checkpoint
from .lead_in import first_model

_MOST_EPOCHS = 56
# Over so many cells, late epochs take long and change little.
_LARGE, _MOST_EPOCHS_IF_LARGE = 1e6, 32
_MODULUS_EPOCHS = 2  # a converted modulus has smooth errors, and bodies would bend to fit them
_CFL = 0.5  # a start from the data is near enough for long steps
_LIBRARIES = (
    "simpeg",
    "discretize",
    "numpy",
    "scipy",
    "numba",
    "choclo",
    "scikit-fmm",
    "pymatsolver",
)


class _Optimizer(StochasticLevelSet):
    """The user's start has been checked, and a run may begin or resume with no body."""

    _needs_surface = False


@serial_blas()
def solve(
    problem: Problem,
    material: Material,
    seed: int,
    start: np.ndarray | str,
    progress: bool = False,
    checkpoint: Checkpoint | None = None,
) -> Result:
    """Invert from a level set on the active cells, or from a named kind of start."""
    run = partial(_solve, problem, material, seed, start, progress, checkpoint)
    barren = may_start_barren(problem, start)
    if checkpoint is not None and checkpoint.saved is not None:
        barren = checkpoint.extra.get("barren", False)
    if barren:
        with suppress(NoStartError, UnexplainedAnomalyError):  # the modulus may yet fit a part
            return run(barren=True)
        if checkpoint is not None:
            checkpoint.restart()
    return run(barren=False)


def _solve(
    problem: Problem,
    material: Material,
    seed: int,
    start: np.ndarray | str,
    progress: bool,
    checkpoint: Checkpoint | None,
    barren: bool,
) -> Result:
    rocks = rocks_of(problem, material)
    susceptibility = shared_susceptibility(rocks) if rocks else nominal(material)
    chi_map = LevelSetMap(problem.mesh, susceptibility, problem.active)
    direction, extra = problem.magnetization, {} if checkpoint is None else checkpoint.extra
    extra["barren"], given = barren, (problem, chi_map, rocks, seed, start)
    if checkpoint is not None and checkpoint.saved is not None:
        phi = checkpoint.saved["state"]["level_set"]
    elif barren:
        phi = np.full(chi_map.nP, -chi_map.grid.limit)
        extra.update(history=[], notes=list(getattr(problem.data, "notes", [])))
    else:
        phi, direction, extra["history"] = _lead_in(*given)
        converted = not isinstance(start, np.ndarray) or problem.fit == "modulus"
        extra["notes"] = list(getattr(problem.modulus if converted else problem.data, "notes", []))

    background = None
    if problem.background == "auto":
        background = FitBackground(lines=problem.joint_lines, outliers=problem.joint_outliers)
    dealers = [AssignRocks(rocks)] if rocks else []
    turners = (
        [EstimateMagnetization(per_body=problem.estimate == "per_body")] if problem.estimate else []
    )
    directives = [
        *([BlendStart(lambda: _lead_in(*given)[0])] if barren else []),
        *dealers,
        *turners,
        *([BalanceSurveys()] if problem.others else []),
        *default_directives(simplify=problem.simplify, background=background),
    ]
    misfit = problem.joint_misfit(chi_map, direction, shared_density(rocks))
    display = ShowProgress(progress)
    try:
        helpers = [display] if checkpoint is None else [checkpoint, display]
        epochs = _MOST_EPOCHS if len(phi) < _LARGE else _MOST_EPOCHS_IF_LARGE
        optimizer = _run(problem, misfit, phi, seed, epochs, directives + helpers)
    finally:
        display.end()

    history = pd.DataFrame(extra["history"] + directives[-1].history.to_dict("records"))
    history["epoch"] = np.arange(1, len(history) + 1)
    if extra["history"]:
        history.loc[len(extra["history"]) :, "seconds"] += extra["history"][-1]["seconds"]
    fitted = leading(optimizer.misfit)
    field = fitted.datasets[0].layout.field
    settings = {
        **settings_of(problem, material),
        "fit": problem.fit,
        "background": problem.background,
        "engine": problem.engine_name,
        "simplify": problem.simplify,
        "random_seed": seed,
        "starting_model": start if isinstance(start, str) else "given",
        "field": [*field[:2], field[2] - problem.grid_north],
        "crs": getattr(problem.data, "crs", None),
        "versions": {"simpeg_magmodulus": __version__, "python": platform.python_version()}
        | {name: version(name) for name in _LIBRARIES},
    }
    notes = [
        *extra["notes"],
        *problem.notes,
        *problem.mesh_notes,
        *assumptions(problem, material),
    ]
    notes += describe_background(fitted)
    result = make_result(problem, fitted, history, notes, settings)
    if problem.others:  # the surveys were weighed against each other
        result.standard_deviation = np.array(problem.target.standard_deviation)
    if problem.merging is not None:
        result = problem.merging.at_every_station(result, fitted)
    restore_outliers(problem, result)
    result.warnings[:0] = [
        *problem.set_aside,
        *warnings_about_fit(problem, fitted, result),
    ]
    result.warnings.extend(text for dealer in dealers for text in dealer.warnings)
    result.warnings.extend(warnings_about_rocks(problem, result))
    result = with_others(problem, rocks, result, optimizer.misfit)
    return to_users_north(result, problem.grid_north)


def _lead_in(
    problem: Problem,
    chi_map: LevelSetMap,
    rocks: tuple[Rock, ...],
    seed: int,
    start: np.ndarray | str,
) -> tuple[np.ndarray, Direction, list[dict[str, Any]]]:
    """Return the start, direction and history with which to fit the final data.

    The modulus hardly depends on the direction of magnetization, so it puts the bodies in about
    the right place whatever that is. A start that the user gave needs no such help.
    """
    if not isinstance(start, str):
        return start, problem.magnetization, []
    phi, direction = first_model(problem, chi_map, rocks, start)
    if layout_of(problem.target.survey).is_modulus or problem.estimate == "per_body":
        return phi, direction, []
    record = RecordHistory()
    misfit = problem.misfit(problem.modulus, chi_map, direction)
    directives = [*([AssignRocks(rocks)] if rocks else []), AdaptH1Weight(), record]
    try:
        optimizer = _run(problem, misfit, phi, seed, _MODULUS_EPOCHS, directives)
    except BodiesVanishedError:  # whether there is any body is for the measured data to say
        return phi, direction, []
    return (
        optimizer.xc if optimizer.xc.max() > 0 else phi,
        direction,
        record.history.to_dict("records"),
    )


def _run(
    problem: Problem,
    misfit: Any,
    phi: np.ndarray,
    seed: int,
    epochs: int,
    directives: list[Any],
) -> StochasticLevelSet:
    optimizer = _Optimizer(
        random_seed=seed,
        maxIter=epochs,
        cfl=_CFL,
        inside=problem.drill_holes[0],
        outside=problem.drill_holes[1],
        verbose=False,
    )
    regularization = H1Regularization(problem.mesh, problem.active)
    regularization.reference_model = phi  # unused, but SimPEG logs a message if it is unset
    inverse = BaseInvProblem(misfit, regularization, optimizer, print_version=False)
    BaseInversion(inverse, directives).run(phi)
    return optimizer

"""One inversion of a prepared problem, assembled from the SimPEG parts."""

import platform
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
from simpeg.data_misfit import L2DataMisfit
from simpeg.inverse_problem import BaseInvProblem
from simpeg.inversion import BaseInversion

from .._basics.threads import serial_blas
from .._numerics.sensitivity.geometry import unit_vector
from .._parts.directives.defaults import default_directives
from .._parts.directives.history import RecordHistory
from .._parts.directives.magnetization import fit_direction
from .._parts.directives.regional import free_planes
from .._parts.directives.schedules import AdaptH1Weight
from .._parts.maps import LevelSetMap
from .._parts.misfits import Surveys
from .._parts.optimization import StochasticLevelSet
from .._parts.regularization import H1Regularization
from .._parts.survey import layout_of
from .._results.result import Result
from .._version import __version__
from .checkpoint import Checkpoint
from .outcome import make_result
from .problem import Problem
from .progress import ShowProgress
from .start import voxel_start

_MOST_EPOCHS = 56
_LARGE, _MOST_EPOCHS_IF_LARGE = (
    1e6,
    32,
)  # over so many cells, late epochs take long and change little
_MODULUS_EPOCHS = 2  # a converted modulus has smooth errors, and bodies would bend to fit them
_DIRECTION_ROUNDS = 2  # of direction and start in turn: the modulus hardly depends on direction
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
Direction = tuple[float, float] | None


@serial_blas()
def solve(
    problem: Problem,
    susceptibility: float,
    seed: int,
    start: np.ndarray | str,
    progress: bool = False,
    checkpoint: Checkpoint | None = None,
) -> Result:
    """Invert from a level set on the active cells, or from a named kind of start."""
    chi_map = LevelSetMap(problem.mesh, susceptibility, problem.active)
    direction, extra = problem.magnetization, {} if checkpoint is None else checkpoint.extra
    if checkpoint is not None and checkpoint.saved is not None:
        phi = checkpoint.saved["state"]["level_set"]
    else:
        phi, direction, extra["history"] = _lead_in(problem, chi_map, seed, start)
        converted = not isinstance(start, np.ndarray) or problem.fit == "modulus"
        extra["notes"] = list(getattr(problem.modulus if converted else problem.data, "notes", []))

    directives = default_directives(
        estimate_magnetization=problem.estimate, simplify=problem.simplify
    )
    misfit, display = problem.misfit(problem.target, chi_map, direction), ShowProgress(progress)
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
    settings = {
        "susceptibility": susceptibility,
        "magnetization": "estimate"
        if problem.estimate
        else problem.magnetization and list(problem.magnetization),
        "fit": problem.fit,
        "engine": problem.engine_name,
        "simplify": problem.simplify,
        "random_seed": seed,
        "starting_model": start if isinstance(start, str) else "given",
        "field": list(misfit.simulation.forward.layout.field),
        "crs": getattr(problem.data, "crs", None),
        "versions": {"simpeg_magmodulus": __version__, "python": platform.python_version()}
        | {name: version(name) for name in _LIBRARIES},
    }
    notes = [
        *extra["notes"],
        *problem.notes,
        *problem.mesh_notes,
        f"Every body is assumed to have {susceptibility:g} SI susceptibility. The data "
        "fix susceptibility × volume, not the two apart: a higher value gives smaller bodies.",
    ]
    if not misfit.simulation.forward.layout.is_modulus:
        notes.append("A regional plane was fitted together with the bodies.")
    return make_result(problem, optimizer.misfit, history, notes, settings)


def _lead_in(
    problem: Problem, chi_map: LevelSetMap, seed: int, start: np.ndarray | str
) -> tuple[np.ndarray, Direction, list[dict[str, Any]]]:
    """Return the start, direction and history with which to fit the final data.

    The modulus hardly depends on the direction of magnetization, so it puts the bodies in about
    the right place whatever that is. A start that the user gave needs no such help.
    """
    direction = problem.magnetization
    if not isinstance(start, str):
        return start, direction, []
    modulus, grid = problem.modulus, chi_map.grid
    layout = layout_of(modulus.survey)

    def from_modulus(direction: Direction) -> np.ndarray:
        moment = (
            chi_map.susceptibility * layout.field[0] * unit_vector(*direction or layout.field[1:])
        )
        return voxel_start(
            grid, layout.stations, modulus.dobs, 1 / modulus.standard_deviation, moment, start
        )

    phi = from_modulus(direction)
    if problem.fit == "modulus" or layout_of(problem.data.survey).is_modulus:
        return phi, direction, []
    if problem.estimate:
        measured = Surveys(problem.misfit(problem.data, chi_map, None)).misfit(phi)
        free_planes(measured)
        for _ in range(_DIRECTION_ROUNDS):
            direction = fit_direction(measured, 1.0 * (phi > 0))[0]
            phi = from_modulus(direction)
    record = RecordHistory()
    misfit = problem.misfit(modulus, chi_map, direction)
    optimizer = _run(problem, misfit, phi, seed, _MODULUS_EPOCHS, [AdaptH1Weight(), record])
    return (
        optimizer.xc if optimizer.xc.max() > 0 else phi,
        direction,
        record.history.to_dict("records"),
    )


def _run(
    problem: Problem,
    misfit: L2DataMisfit,
    phi: np.ndarray,
    seed: int,
    epochs: int,
    directives: list[Any],
) -> StochasticLevelSet:
    optimizer = StochasticLevelSet(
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

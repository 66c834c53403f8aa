"""One inversion of a prepared problem, assembled from the SimPEG parts."""

import platform
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage
from simpeg.data_misfit import L2DataMisfit
from simpeg.inverse_problem import BaseInvProblem
from simpeg.inversion import BaseInversion

from .._basics.threads import serial_blas
from .._fitting.layout import COMPONENTS, plane_columns
from .._fitting.objective import Objective
from .._numerics.levelset.bodies import separate
from .._numerics.sensitivity.geometry import unit_vector
from .._parts.directives.defaults import default_directives
from .._parts.directives.history import RecordHistory
from .._parts.directives.nuisance import fit_direction
from .._parts.directives.schedules import AdaptH1Weight
from .._parts.directives.simplify import SimplifyBodies
from .._parts.maps import LevelSetMap
from .._parts.optimization import StochasticLevelSet
from .._parts.regularization import H1Regularization
from .._parts.survey import layout_of
from .._results.result import Result
from .._version import __version__
from .appraisal import tabulate, warnings_about
from .checkpoint import Checkpoint
from .problem import Problem
from .progress import ShowProgress
from .start import voxel_start

_MOST_EPOCHS = 56
_MOST_EPOCHS_IF_LARGE = 32  # over a million cells, late epochs take long and change little
_MODULUS_EPOCHS = 2  # a converted modulus has smooth errors, and bodies would bend to fit them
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
        phi = checkpoint.saved["optimizer"]["xc"]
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
        epochs = _MOST_EPOCHS if len(phi) < 1e6 else _MOST_EPOCHS_IF_LARGE
        optimizer = _run(problem, misfit, phi, seed, epochs, directives + helpers)
    finally:
        display.close()

    history = pd.DataFrame(extra["history"] + directives[-1].history.to_dict("records"))
    history["epoch"] = np.arange(1, len(history) + 1)
    if extra["history"]:
        history.loc[len(extra["history"]) :, "seconds"] += extra["history"][-1]["seconds"]
    state = next((d._state for d in directives if isinstance(d, SimplifyBodies)), {})
    solids = dict(zip(state.get("cells", []), state.get("names", []), strict=True))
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
        "field": list(misfit.simulation._layout.field),
        "crs": getattr(problem.data, "crs", None),
        "versions": {"simpeg_magmodulus": __version__, "python": platform.python_version()}
        | {name: version(name) for name in _LIBRARIES},
    }
    return _result(problem, optimizer, history, solids, extra["notes"], settings)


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
    modulus, grid = problem.modulus, chi_map._grid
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
        (term,) = Objective(problem.misfit(problem.data, chi_map, None)).terms
        term.simulation._free["regional"] = plane_columns(term.layout)
        for _ in range(2):
            direction = fit_direction([term], (phi > 0) * chi_map.susceptibility)[0]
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
        cfl=0.5,
        inside=problem.inside,
        outside=problem.outside,
        verbose=False,
    )
    regularization = H1Regularization(problem.mesh, problem.active)
    regularization.reference_model = phi  # unused, but SimPEG logs a message if it is unset
    inverse = BaseInvProblem(misfit, regularization, optimizer, print_version=False)
    BaseInversion(inverse, directives).run(phi)
    return optimizer


def _result(
    problem: Problem,
    optimizer: StochasticLevelSet,
    history: pd.DataFrame,
    solids: dict[int, str],
    data_notes: list[str],
    settings: dict[str, Any],
) -> Result:
    objective, phi, active = optimizer._objective, optimizer.xc, problem.active
    grid, chi_map, (term,) = objective.grid, objective.map, objective.terms
    bodies = [body for body in separate(grid, phi, chi_map.width) if phi[body.cells].max() > 0]
    distance = grid.extended(phi, chi_map.width) if bodies else phi
    # Inactive cells continue the field of the nearest active one, but are outside.
    shape = problem.mesh.shape_cells
    nearest = ndimage.distance_transform_edt(
        ~active.reshape(shape, order="F"), return_distances=False, return_indices=True
    )
    level_set, susceptibility = np.zeros((2, len(active)))
    level_set[active], susceptibility[active] = distance, chi_map * phi
    beside = level_set.reshape(shape, order="F")[tuple(nearest)].ravel("F")
    level_set[~active] = np.minimum(beside[~active] - grid.size, -grid.size / 2)
    numbers, labels = np.zeros(len(phi), int), np.zeros(len(active), int)
    for number, body in enumerate(bodies, 1):
        numbers[body.cells] = number
    labels[active] = numbers * (phi > 0)

    notes = [
        *data_notes,
        *problem.notes,
        f"Every body is assumed to have {chi_map.susceptibility:g} SI susceptibility. The data "
        "fix susceptibility × volume, not the two apart: a higher value gives smaller bodies.",
    ]
    if not term.layout.is_modulus:
        notes.append("A regional plane was fitted together with the bodies.")
    if solids:
        notes.append(
            "Bodies whose shape is not 'free' are shown as the most probable simple solid that "
            "fits the data as well as a free form. Their corners and flat faces are that "
            "assumption's, not the data's."
        )
    layout = term.layout
    return Result(
        mesh=problem.mesh,
        level_set=level_set,
        susceptibility=susceptibility,
        active_cells=active,
        inside=problem.inside,
        outside=problem.outside,
        observed=term.observed.copy(),
        predicted=term.predicted,
        regional=np.zeros(len(term.observed)) + term.simulation._regional,
        standard_deviation=1 / term.weights,
        locations=layout.spread(layout.stations),
        components=np.array(COMPONENTS)[layout.codes],
        field=layout.field,
        magnetization=term.simulation.magnetization or layout.field[1:],
        bodies=tabulate(grid, phi, bodies, chi_map.susceptibility, solids),
        body_labels=labels,
        history=history,
        warnings=warnings_about(objective, phi, bodies),
        assumptions=notes,
        settings=settings,
    )

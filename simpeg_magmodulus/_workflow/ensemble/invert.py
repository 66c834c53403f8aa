"""Inverting over a range of susceptibilities, seeds and starts."""

import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from simpeg import Data

from ..._basics.archive import PathLike
from ..._basics.checks import check_count
from ..._basics.compiling import announcing_compilation
from ..._basics.errors import MagModulusWarning
from ..._fitting.rocks import Rock
from ..._results.result import Ensemble, Result, load_bodies
from ..inputs import version_1
from ..inputs.material import Material, check_against_survey, check_material, nominal
from ..inputs.problem import Earlier, prepare
from ..level_set.checkpoint import is_same_member, require_same
from ..level_set.invert import check_start
from ..progress import Progress
from .members import connect, run_members
from .spread import summarize


def invert_ensemble(
    data: Data,
    susceptibilities: ArrayLike | Sequence[Rock] | Sequence[Sequence[Rock]],
    *,
    random_seeds: Sequence[int] = (0,),
    starting_models: Sequence[ArrayLike | str] = ("shallow", "deep"),
    client: Any = None,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    **options: Any,
) -> Ensemble:
    """Invert with every combination of susceptibility, seed and start, and gather the spread.

    The members share the mesh, the modulus conversion and the engine. A member that fails is
    reported, and loses no other.

    Parameters
    ----------
    data : simpeg.Data
        As for `invert`.
    susceptibilities : array_like or list
        The SI susceptibilities to try, such as ``numpy.geomspace(0.02, 0.2, 7)``. Or one list of
        `Rock`, or several such lists; a member is then known by its first rock's susceptibility.
    random_seeds : sequence of int, optional
        The seeds to try.
    starting_models : sequence, optional
        The starts to try, each as `invert` takes it.
    client : dask.distributed.Client or str, optional
        A cluster, or its scheduler's address. By default the members run here, one by one.
    progress : bool, optional
        Show the members done and the time left on standard error.
    checkpoint : str or os.PathLike, optional
        A folder in which each finished member is saved as a result.
    resume : bool, optional
        Take the members already in `checkpoint` from there.
    **options
        The other options of `invert`, from `mesh` to `total_field`.

    Returns
    -------
    Ensemble
        The spread over the members that the data do not rule out. It is not a posterior.

    Warns
    -----
    MagModulusWarning
        For each of the ensemble's ``warnings``.

    Examples
    --------
    >>> ensemble = mm.invert_ensemble(data, [0.01, 0.1, 0.2], mesh=mesh, progress=False)
    >>> ensemble.members.groupby("susceptibility")["ruled_out"].all().to_dict()
    {0.01: True, 0.1: False, 0.2: False}
    """
    if isinstance(data, list | tuple) and len(data) > 1:
        raise ValueError("An ensemble takes one survey. For a list of surveys, use invert.")
    materials = _materials(susceptibilities)
    values = [nominal(material) for material in materials]
    seeds = [check_count("Each random seed", seed, 0) for seed in random_seeds]
    if isinstance(starting_models, str) or not (values and seeds and len(starting_models)):
        raise ValueError(
            "susceptibilities, random_seeds and starting_models must each list at least one."
        )
    if resume and checkpoint is None:
        raise ValueError("resume needs the checkpoint to resume from.")
    saved = {} if checkpoint is None else _saved(Path(checkpoint), resume)
    problem = prepare(data, _earlier(saved), **options)
    check_against_survey(problem, materials)
    names = [
        model if isinstance(model, str) else f"given {k}" for k, model in enumerate(starting_models)
    ]
    members = pd.DataFrame(
        product(values, seeds, names), columns=["susceptibility", "seed", "start"]
    )
    jobs = [
        (value, seed, check_start(problem, value, model))
        for value, seed, model in product(materials, seeds, starting_models)
    ]
    outcomes: dict[int, Result | str] = {}
    for number in saved.keys() & range(len(jobs)):
        outcomes[number] = saved[number]
        require_same(is_same_member(problem, saved[number], jobs[number]), checkpoint or "")
    if checkpoint is not None:
        Path(checkpoint).mkdir(exist_ok=True)

    with ExitStack() as stack:
        cluster, display = (
            connect(client, stack),
            Progress(progress, len(jobs), "Member", len(outcomes)),
        )
        stack.callback(display.close)
        stack.enter_context(announcing_compilation(progress))
        waiting = {number: job for number, job in enumerate(jobs) if number not in outcomes}
        for number, outcome in run_members(problem, waiting, cluster):
            outcomes[number], status = outcome, "failed"
            if isinstance(outcome, Result):
                status = f"misfit {outcome.misfit:.3g}"
                if checkpoint is not None:
                    outcome.settings["inputs"] = problem.digest(*jobs[number])
                    outcome.save(Path(checkpoint) / f"member{number}.npz")
            display.update(len(outcomes), f"{nominal(jobs[number][0]):.3g} SI, {status}")

    ensemble = summarize(problem, members, [outcomes[number] for number in range(len(jobs))])
    ensemble.reference.settings |= {
        "susceptibilities": values,
        "random_seeds": seeds,
        "starting_models": names,
    }
    for message in ensemble.warnings:
        warnings.warn(message, MagModulusWarning, stacklevel=2)
    return ensemble


def _materials(given: Any) -> list[Material]:
    """Return the susceptibility or the rocks of each set of members."""
    entries = list(given) if isinstance(given, list | tuple) else list(np.ravel(given))
    if any(isinstance(entry, Rock) for entry in entries):
        entries = [entries]
    return [check_material(entry, "Each susceptibility") for entry in entries]


def _saved(folder: Path, resume: bool) -> dict[int, Result]:
    """Return the members that an earlier run finished."""
    paths = {p.stem.removeprefix("member"): p for p in folder.glob("member*.npz")}
    if paths and not resume:
        raise FileExistsError(f"The checkpoint {folder} exists. Resume from it, or delete it.")
    members = {int(number): load_bodies(p) for number, p in paths.items() if number.isdecimal()}
    return {number: member for number, member in members.items() if isinstance(member, Result)}


def _earlier(members: dict[int, Result]) -> Earlier | None:
    """Return the mesh of the members that are done, and the options of an old release's."""
    if not members:
        return None
    first = members[min(members)]
    notes = [note for note in first.assumptions if "mesh" in note or "topography" in note]
    old = any("total_field" not in member.settings for member in members.values())
    return Earlier(
        version_1.OPTIONS if old else {}, lambda *_: (first.mesh, first.active_cells, notes)
    )

"""From data to chances in one call."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from simpeg import Data

from ..._basics.archive import PathLike
from ..._basics.checks import check_count, check_positive
from ..._basics.compiling import announcing_compilation
from ..._basics.errors import MagModulusWarning, UnexplainedAnomalyError
from ..._basics.threads import serial_blas
from ..._fitting.posterior.setting import Setting
from ..._fitting.posterior.state import Point
from ..._fitting.rocks import Rock
from ..._parts.survey import layout_of
from ..._results.posterior import Posterior
from ..._results.result import Result
from ..ensemble.members import connect
from ..inputs.material import check_against_survey, check_material
from ..inputs.north import to_users_north
from ..inputs.problem import Problem, prepare
from ..inputs.surveys import listed
from ..level_set.checkpoint import Checkpoint
from ..level_set.invert import check_seed, check_start
from ..level_set.solve import solve
from .chains import Store, run_chains
from .model import make_setting, start_from
from .summary import summarize

SPREAD, CHAINS = 2, 4
_WIDEST = 10.0  # spread: beyond it a target could not be told from host rock


def invert_posterior(
    data: Data | Sequence[Data],
    susceptibility: float | Rock | Sequence[Rock],
    *,
    spread: float = SPREAD,
    chains: int = CHAINS,
    client: Any = None,
    starting_model: ArrayLike | str | None = None,
    random_seed: int | None = 0,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    **options: Any,
) -> Posterior:
    """Sample the bodies that could have made the data, and say how likely each place is to be one.

    The number of bodies is unknown, and so is whether each is a target or weaker host rock.
    `invert` runs first. Each chain has two independent legs, which start from its bodies and from
    barren ground.

    Parameters
    ----------
    data : simpeg.Data or list of simpeg.Data
        As for `invert`.
    susceptibility : float, Rock or list of Rock
        The targets' SI susceptibility, or their rocks, as for `invert`.
    spread : float, optional
        A target's true susceptibility lies within this factor of the given one, four times in
        five. 1 means that it is known.
    chains : int, optional
        How many independent chains to run, at least 2. More give steadier chances.
    client : dask.distributed.Client or str, optional
        A cluster, or its scheduler's address, to run the chains on. By default every core here.
    starting_model : array_like or str, optional
        The level set's start, as for `invert`.
    random_seed : int, optional
        One seed gives the same draws on any number of cores or workers. None takes a new one.
    progress : bool, optional
        Show the time left on standard error.
    checkpoint : str or os.PathLike, optional
        A folder that keeps the level set's run, and each chain as it ends.
    resume : bool, optional
        Go on from `checkpoint`, if it exists, to the posterior of an unbroken run.
    **options
        The other options of `invert`. ``engine``, ``svd_file`` and ``simplify`` shape the level
        set, and so the chains' starts. With modulus data each body's direction of magnetization
        is unknown, unless ``magnetization`` or a rock gives it.

    Returns
    -------
    Posterior
        The chances, the targets with their ranges, and the odds of drill holes.

    Warns
    -----
    MagModulusWarning
        For each of the posterior's ``warnings``, as when the chains have not converged.

    Notes
    -----
    The manual's page on chances states the prior, and says where the sampler is approximate.

    Examples
    --------
    >>> posterior = mm.invert_posterior(data, 0.1, spread=1, chains=2, mesh=mesh, progress=False)
    >>> posterior.probability_at([(0, 0, -125)]).round().tolist()
    [1.0]
    """
    material, spread = check_material(susceptibility), check_spread(spread)
    chains, seed = check_count("chains", chains, 2), check_seed(random_seed, checkpoint, resume)
    if unknown := sorted(set(options) - set(list(inspect.signature(prepare).parameters)[2:])):
        raise TypeError(f"invert_posterior has no option {unknown[0]!r}.")
    problem, estimate = prepare_posterior(data, options)
    if options.get("mesh") is None and not isinstance(starting_model, str | None):
        raise ValueError("starting_model needs the mesh that it refers to.")
    check_against_survey(problem, [material])
    start = check_start(problem, material, starting_model)
    setting = make_setting(problem, material, spread, estimate)

    def level_set(keeper: Checkpoint | None) -> Result:
        if keeper is not None:
            keeper.attach(problem, material, seed, start)
        try:
            return solve(problem, material, seed, start, progress, keeper)
        except UnexplainedAnomalyError as error:  # the chains may yet explain it
            assert isinstance(error.result, Result)
            error.result.warnings.insert(0, str(error))
            return to_users_north(error.result, problem.grid_north)

    with ExitStack() as stack:
        client, store = connect(client, stack), None
        if checkpoint is not None:
            store = Store(
                checkpoint, resume, problem.digest(material, seed, start, spread, estimate)
            )
        stack.enter_context(announcing_compilation(progress))
        find = cache(partial(store.result, level_set) if store else partial(level_set, None))
        posterior = posterior_of(problem, setting, find, chains, seed, client, store, progress)
    for message in posterior.warnings:
        warnings.warn(message, MagModulusWarning, stacklevel=2)
    return posterior


def check_spread(spread: Any) -> float:
    """Return `spread` if it is a factor by which a susceptibility can be uncertain."""
    if not 1 <= check_positive("spread", spread) <= _WIDEST:
        raise ValueError(
            f"spread is a factor, from 1 (the susceptibility is known) to {_WIDEST:g}; "
            f"got {spread!r}."
        )
    return float(spread)


def prepare_posterior(data: Data | Sequence[Data], options: dict[str, Any]) -> tuple[Problem, str]:
    """Return the level set's problem, and how the posterior's directions are unknown, if they are.

    A modulus cannot give a direction. The level set then takes it as induced, and the chains
    average over it.
    """
    surveys, lead = listed(data)
    given = options.get("magnetization")
    unknown = given is None or (isinstance(given, str) and given in ("estimate", "per_body"))
    if unknown and (options.get("fit") == "modulus" or layout_of(surveys[lead].survey).is_modulus):
        induced: dict[str, Any] = options | {"magnetization": None}
        return prepare(data, **induced), given or "per_body"
    problem = prepare(data, **options)
    return problem, problem.estimate


@serial_blas()
def posterior_of(
    problem: Problem,
    setting: Setting,
    find: Callable[[], Result],
    chains: int,
    seed: int,
    client: Any = None,
    store: Store | None = None,
    progress: bool = False,
) -> Posterior:
    """Run chains with one leg from barren ground and one from the result that `find` keeps."""

    def start() -> Point:
        return start_from(setting, find(), problem.grid_north)

    draws, result = run_chains(setting, start, chains, seed, client, store, progress), find()
    parts = summarize(setting, result, draws, np.random.default_rng(seed))
    parts["warnings"] += [f"From the level set: {text}" for text in result.warnings]
    settings = {"chains": chains, "spread": setting.spread}
    return Posterior(result=result, assumptions=_assumptions(setting), settings=settings, **parts)


def _assumptions(setting: Setting) -> list[str]:
    rocks, spread = setting.prior.rocks, setting.spread
    values = " or ".join(f"{susceptibility:g}" for susceptibility in rocks[:, 0])
    doubt = f", to within a factor of {spread:g} four times in five" if spread > 1 else ""
    notes = [
        f"A chance is that of a target: rock of {values} SI{doubt}. Much weaker rock is host, and "
        "is not counted. The data cannot say whether a target is ore.",
        f"Before the data, targets are taken to be a few lumps, pipes or sheets in the "
        f"{setting.prior.width:,.0f} m of the model's width. So a place that the survey cannot see "
        "keeps a small chance.",
    ]
    if rocks[:, 5].any():
        whose = "The bodies' one" if setting.prior.one_direction else "Each body's"
        notes.append(f"{whose} direction of magnetization is unknown, and is averaged over.")
    if setting.prior.demagnetization:
        notes.append(
            "Each piece of a target demagnetizes itself as an ellipsoid would, but no other."
        )
    if len(setting.logs):
        notes.append("Every draw holds to the drill holes' logs along the holes.")
    return notes

"""What the command does: from files, through the public calls, to a folder of outputs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import synthetic
from .._basics.archive import atomic, refuse_existing
from .._basics.checks import check_count, check_susceptibility
from .._basics.compiling import announcing_compilation
from .._basics.lock import holding
from .._basics.threads import set_threads
from .._fitting.rocks import Rock, check_rocks
from .._reading.drill_holes import read_drill_holes
from .._reading.gravity import read_gravity
from .._reading.survey import read_survey
from .._reading.ubc_mesh import read_mesh, read_model
from .._results.posterior import MAX_LENGTH, MIN_DIP, Posterior, check_plan
from .._results.result import Ensemble, Result
from .._writing.export import (
    OUTPUTS,
    check_directory,
    posterior_outputs,
    write_files,
    write_outputs,
)
from .._writing.pictures.odds import percent
from .._writing.pictures.report import write_report
from .._writing.pictures.summary import plot_summary
from .district.tiles import run_district
from .ensemble.invert import invert_ensemble
from .inputs.problem import prepare
from .level_set.invert import invert
from .posterior.chains import CHECKPOINT_FILES
from .posterior.invert import invert_posterior, posterior_of
from .posterior.model import make_setting
from .progress import bodies_found

_READING = "field", "date", "kind", "crs", "window", "topography", "sensor_height", "base_station"
_GRAVITY = "positive", "unit", "columns"


def run(command: str, *, out: str, **options: Any) -> str:
    """Run a subcommand with its folder to itself, and return a summary."""
    check_directory(out, overwrite=True)
    with holding(out):
        others: dict[str, Callable[..., str]] = {"demo": run_demo, "tiles": run_tiles}
        return others.get(command, run_survey)(out=out, **options)


def run_demo(
    *, out: str, overwrite: bool, threads: int | None, progress: bool, command_line: str
) -> str:
    """Invert case 1, write its outputs and a picture, then its chances; and return a summary."""
    picture, page = Path(out) / "demo.png", Path(out) / "chances.html"
    check_directory(out, overwrite)
    refuse_existing(picture, overwrite)
    refuse_existing(page, overwrite)
    if threads is not None:
        set_threads(threads)
    case = synthetic.case(1)
    result = invert(case.data, case.susceptibility, mesh=case.mesh, progress=progress)
    result.settings |= {"source": "synthetic case 1", "command": command_line}
    report = write_files(result, Path(out), overwrite, case.true_model)[0]
    with atomic(picture) as temporary:
        plot_summary(result, true_model=case.true_model).savefig(temporary, dpi=100)
    overlap = synthetic.overlap(result.level_set, case.true_model)
    problem = prepare(case.data, mesh=case.mesh)
    setting = make_setting(problem, case.susceptibility, 1.0, "")  # known, and induced
    with announcing_compilation(progress):
        posterior = posterior_of(problem, setting, lambda: result, 2, 0, progress=progress)
    holes = posterior.plan_holes(3)
    write_report(posterior, page, overwrite=overwrite, true_model=case.true_model, holes=holes)
    return (
        f"{_summary(result, report)}\nOverlap with the truth {overlap:.2f}. Picture: {picture}\n"
        + _odds(posterior, holes, page)
    )


def run_survey(
    *,
    survey: str,
    susceptibility: Any,
    rocks: list[dict[str, Any]],
    mesh: str | None,
    start: str | None,
    out: str,
    overwrite: bool,
    resume: bool,
    threads: int | None,
    command_line: str,
    steps: int | None = None,
    **options: Any,
) -> str:
    """Invert a file, write the outputs, and return a summary.

    With `steps` the run is an ensemble, and with ``chains`` among the options a posterior.
    """
    folder, sampled, plan = Path(out), "chains" in options, _plan(options)
    more = posterior_outputs(bool(plan)) if sampled else ()
    checkpoint = folder / ("checkpoint" if sampled or steps is not None else "checkpoint.npz")
    overwrite = overwrite or (resume and checkpoint.exists())  # it may have broken while writing
    _protect(folder, options, survey, mesh, start, more=more)
    check_directory(folder, overwrite, more)
    if checkpoint.exists() and not overwrite:
        raise FileExistsError(
            f"{folder} holds an unfinished run. Add --resume to go on, or --overwrite to restart."
        )
    if start is not None and mesh is None:
        raise ValueError("--start needs the --mesh that it refers to.")
    given = [Rock(**rock) for rock in rocks]
    density = _density(susceptibility, given, options)
    materials = _materials(susceptibility, given, steps, density)
    if threads is not None:
        set_threads(threads)

    data, settings = _read(survey, command_line, options)
    options["mesh"] = None if mesh is None else read_mesh(mesh)
    model = None if start is None else read_model(start, options["mesh"])

    result: Result | Ensemble
    with _checkpointing(checkpoint, resume):
        options |= {"checkpoint": checkpoint, "resume": resume}
        if sampled:
            posterior = invert_posterior(data, materials[0], starting_model=model, **options)
            posterior.result.settings |= settings
            holes = posterior.plan_holes(**plan) if plan else None
            report = write_outputs(posterior, folder, overwrite=overwrite, holes=holes)
            return _odds(posterior, holes, report)
        if steps is None:
            result = single = invert(data, materials[0], starting_model=model, **options)
        else:
            if model is not None:
                options["starting_models"] = [model]
            result = invert_ensemble(data, materials, **options)
            single = result.reference
        single.settings |= settings
        return _summary(single, write_outputs(result, folder, overwrite=overwrite))


def run_tiles(
    *,
    survey: str,
    susceptibility: float | None,
    rocks: list[dict[str, Any]],
    size: float,
    client: str | None,
    out: str,
    overwrite: bool,
    threads: int | None,
    progress: bool,
    command_line: str,
    **options: Any,
) -> str:
    """Invert a file in tiles, and return a summary."""
    _protect(Path(out), options, survey)
    (material,) = _materials(susceptibility, [Rock(**rock) for rock in rocks], None)
    if threads is not None:
        set_threads(threads)
    data, settings = _read(survey, command_line, options)
    overwrite = overwrite and not options["resume"]
    bodies = run_district(data, material, out, size, client, progress, overwrite, options, settings)
    return f"{bodies_found(len(bodies))}. Map: {Path(out) / 'report.html'}"


def _plan(options: dict[str, Any]) -> dict[str, Any]:
    """Take the checked arguments of `plan_holes` from the options."""
    count, length, dip = (options.pop(name, None) for name in ("holes", "max_length", "min_dip"))
    if count is None:
        if (length, dip) != (None, None):
            raise ValueError("--max-length and --min-dip need the --holes that they refer to.")
        return {}
    check_count("--holes", count)
    length, dip = MAX_LENGTH if length is None else length, MIN_DIP if dip is None else dip
    return dict(
        zip(("count", "max_length", "min_dip"), check_plan(count, length, dip), strict=True)
    )


def _protect(
    folder: Path, options: dict[str, Any], *inputs: str | None, more: Sequence[str] = ()
) -> None:
    inputs += options["topography"], options["base_station"], *(options["drill_holes"] or ())
    inputs += (options.get("gravity"),)
    outputs = [(folder / name).resolve() for name in (*OUTPUTS, *more, "tiles.csv")]
    for name in filter(None, inputs):
        if Path(name).resolve() in outputs:
            raise ValueError(f"The input {name} would be overwritten. Choose another --out.")


def _read(survey: str, command_line: str, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Return the data and the settings that record them. `options` become those of `invert`.

    With gravity, the data are a list.
    """
    reading = {name: options.pop(name) for name in _READING}
    reading["columns"] = dict(options.pop("columns") or ()) or None
    data = read_survey(survey, **reading)
    drill_holes, rule = options.pop("drill_holes"), options.pop("inside") or {}
    if drill_holes is not None:
        options["inside"], options["outside"] = read_drill_holes(drill_holes, **rule)
    elif rule:
        raise ValueError("--inside needs the --drill-holes that it refers to.")
    given = {name: value for name, value in reading.items() if value is not None}
    settings = {"source": Path(survey).name, "command": command_line, "reading": given}
    path = options.pop("gravity", None)
    how = {key: value for key in _GRAVITY if (value := options.pop(f"gravity_{key}", None))}
    if path is None:
        if how:
            raise ValueError(f"--gravity-{next(iter(how))} needs the --gravity that it refers to.")
        return data, settings
    if "columns" in how:
        how["columns"] = dict(how["columns"])
    given["gravity"] = {"source": Path(path).name} | how
    return [data, read_gravity(path, data, crs=reading["crs"], **how)], settings


def _density(susceptibility: Any, rocks: list[Rock], options: dict[str, Any]) -> float | None:
    """Take --density from the options, if it suits the others."""
    density, has_gravity = options.pop("density", None), options.get("gravity") is not None
    if density is not None and not has_gravity:
        raise ValueError("--density needs --gravity, as magnetic data do not see it.")
    if density is not None and susceptibility is None:
        raise ValueError("--density goes with --susceptibility. Give a --rock density=G/CC.")
    densities = [rock.density for rock in rocks] + [density] * (susceptibility is not None)
    if has_gravity and None in densities:
        raise ValueError(
            "--gravity needs the bodies' density less the host's, in g/cc: --density with "
            "--susceptibility, and density=G/CC with each --rock."
        )
    return density


def _materials(
    susceptibility: Any, rocks: list[Rock], steps: int | None, density: float | None = None
) -> list[Any]:
    """Return the susceptibility, or the list of rocks, of each inversion to run."""
    given = [] if susceptibility is None else np.ravel(susceptibility).tolist()
    values = [check_susceptibility(value, "--susceptibility") for value in given]
    if steps is None:
        others = [Rock(value, density=density) for value in values]
        return [check_rocks([*rocks, *others])] if rocks or density is not None else values
    tried = np.geomspace(values[0], values[1], check_count("--steps", steps, 2)).tolist()
    if not rocks:
        return tried
    ratios = [rock.susceptibility / rocks[0].susceptibility for rock in rocks]
    return [
        check_rocks(
            [
                replace(rock, susceptibility=value * ratio)
                for rock, ratio in zip(rocks, ratios, strict=True)
            ]
        )
        for value in tried
    ]


@contextmanager
def _checkpointing(checkpoint: Path, resume: bool) -> Iterator[None]:
    """Make room for a run's checkpoint, and remove it once the outputs are safe.

    An earlier checkpoint that is not resumed comes back if the run fails before it has its own.
    """
    earlier = checkpoint.with_name(f".earlier.{checkpoint.name}")
    if checkpoint.exists() and not resume:
        _remove(earlier)
        checkpoint.rename(earlier)
    try:
        yield
    except BaseException:
        with suppress(OSError):
            checkpoint.rmdir()
        if earlier.exists() and not checkpoint.exists():
            earlier.rename(checkpoint)
        raise
    with suppress(PermissionError):  # a checkpoint that is held open is no reason to fail now
        _remove(earlier)
        _remove(checkpoint)


def _remove(path: Path) -> None:
    """Remove a checkpoint: a file, or a folder's members."""
    if not path.is_dir():
        path.unlink(missing_ok=True)
        return
    for pattern in "*member*.npz", *CHECKPOINT_FILES:
        for member in path.glob(pattern):
            member.unlink()
    with suppress(OSError):
        path.rmdir()


def _odds(posterior: Posterior, holes: Any, report: Path) -> str:
    chances = posterior.targets["chance"]
    likely = ", ".join(map(percent, chances[chances > 0.5]))
    lines = [f"Chances of the likely targets: {likely}." if likely else "No target is likely."]
    if holes is not None and len(holes):
        lines.append(f"Chances that the holes hit: {', '.join(map(percent, holes['chance']))}.")
    return f"{' '.join(lines)} Report: {report}"


def _summary(result: Result, report: Path) -> str:
    count = len(result.bodies)
    share = f" The bodies alone explain {max(result.explained, 0):.0%} of the variance."
    return (
        f"{bodies_found(count)}, R2 {result.r_squared:.4f}.{share * bool(count)} Report: {report}"
    )

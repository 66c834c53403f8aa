"""The directory of files that a run leaves behind."""

import json
import logging
import os
import tempfile
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from discretize import TensorMesh

from .._basics.archive import PathLike, atomic
from .._basics.errors import MagModulusWarning
from .._basics.extras import MissingExtraError
from .._basics.lock import holding
from .._results.drilling import NO_HOLES, hole_names
from .._results.posterior import Posterior, holes_for
from .._results.result import Ensemble, Result
from .dxf import write_dxf
from .geoh5 import write_geoh5
from .geojson import write_geojson
from .pictures.region import reference_of
from .pictures.report import write_report
from .surfaces import body_surfaces, on_grid, write_obj
from .tables import data_table, write_csv
from .vtk import write_vtr

OUTPUTS = (
    "result.npz",
    "settings.json",
    "mesh.msh",
    "model.sus",
    "model.vtr",
    "bodies.obj",
    "bodies.csv",
    "data.csv",
    "history.csv",
    "frequency.mod",
    "members.csv",
    "spread.csv",
    "report.html",
    "model.geoh5",
    "bodies.dxf",
    "bodies.geojson",
)
# A user's own files may well have these names, so they count only where a posterior writes them.
POSTERIOR_OUTPUTS = "chance.mod", "targets.csv", "holes.csv"

Writer = Callable[[Path], object]
_LOGGER = logging.getLogger("simpeg_magmodulus")


def posterior_outputs(with_holes: bool) -> tuple[str, ...]:
    """Return the files that a posterior adds."""
    return POSTERIOR_OUTPUTS if with_holes else POSTERIOR_OUTPUTS[:-1]


def check_directory(directory: PathLike, overwrite: bool = False, more: Sequence[str] = ()) -> None:
    """Raise now if `write_outputs` would refuse this directory. Nothing is created."""
    directory = Path(directory)
    nearest = next(path for path in (directory, *directory.parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise NotADirectoryError(f"Cannot write to {directory}: {nearest} is not a directory.")
    found = [name for name in (*OUTPUTS, *more) if os.path.lexists(directory / name)]
    for name in found:
        if (directory / name).is_dir():
            raise IsADirectoryError(f"Cannot write {directory / name}: it is a directory.")
    if found and not overwrite:
        raise FileExistsError(
            f"{directory} already holds {', '.join(found)}. Choose another directory, or pass "
            "overwrite=True (--overwrite on the command line)."
        )
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise PermissionError(f"Cannot write to {directory}: {error.strerror}.") from error


def write_outputs(
    result: Result | Ensemble | Posterior,
    directory: PathLike,
    *,
    overwrite: bool = False,
    true_model: np.ndarray | None = None,
    holes: Any = None,
) -> Path:
    """Write the models, surfaces, tables, settings and report of a run.

    ``result.npz`` is written first, and every other file can be made again from it. Each file
    appears whole or not at all. One that another program holds open gets another name, with a
    warning. The geoh5, DXF and GeoJSON files need the ``formats`` extra.

    Parameters
    ----------
    result : Result, Ensemble or Posterior
        What to write. An ensemble gives the files of its reference member, and also
        ``frequency.mod``, ``members.csv`` and ``spread.csv``. A posterior gives those of its
        result, and also ``chance.mod`` and ``targets.csv``.
    directory : str or os.PathLike
        Where to write. It is created if need be.
    overwrite : bool, optional
        Replace an earlier run's outputs. Files with other names are left alone.
    true_model : (n_cells,) numpy.ndarray, optional
        Known bodies to outline in the report, positive inside.
    holes : pandas.DataFrame, optional
        With a posterior, holes as for `Posterior.holes`. They go into ``holes.csv``, the report,
        and the geoh5, DXF and GeoJSON files.

    Returns
    -------
    pathlib.Path
        The report, ``report.html`` in `directory`.

    Examples
    --------
    >>> report = mm.write_outputs(result, "run")
    >>> os.path.exists("run/bodies.csv")
    True
    """
    report, missing = write_files(result, Path(directory), overwrite, true_model, holes)
    if missing:
        _LOGGER.warning("Not written: %s. %s", ", ".join(missing), next(iter(missing.values())))
    return report


def write_files(
    result: Result | Ensemble | Posterior,
    directory: Path,
    overwrite: bool,
    true_model: np.ndarray | None,
    holes: Any = None,
) -> tuple[Path, dict[str, MissingExtraError]]:
    """Do as `write_outputs`. Return the report, and the files that need an extra."""
    holes = holes_for(result, holes)
    more = posterior_outputs(holes is not None) if isinstance(result, Posterior) else ()
    check_directory(directory, overwrite, more)
    with holding(directory):
        _write(directory / "result.npz", lambda path: result.save(path, overwrite=overwrite))
        writers = _writers(result, true_model, holes)
        _remove_earlier_run(directory, writers)
        written, missing = {}, {}
        for name, write in writers.items():
            try:
                written[name] = _write(directory / name, write)
            except MissingExtraError as error:
                missing[name] = error
    return written["report.html"], missing


def _writers(
    result: Result | Ensemble | Posterior, true_model: np.ndarray | None, holes: pd.DataFrame | None
) -> dict[str, Writer]:
    """Return what writes each file but ``result.npz``, in the order to write them."""
    single, drawn = reference_of(result), NO_HOLES if holes is None else holes
    settings = dict(single.settings)
    mesh, data, surfaces = single.mesh, data_table(single), cache(lambda: body_surfaces(single))
    models = {
        "susceptibility": single.susceptibility,
        "level_set": single.level_set,
        "body": single.body_labels,
        "active": single.active_cells,
        "drill_hole": single.inside.astype(int) - single.outside,
    }
    writers: dict[str, Writer] = {
        "settings.json": lambda path: _write_lines(path, [json.dumps(settings, indent=2)]),
        "mesh.msh": lambda path: _write_ubc_mesh(path, mesh),
        "model.sus": lambda path: _write_ubc_model(path, mesh, single.susceptibility),
        "bodies.csv": lambda path: write_csv(path, single.bodies),
        "data.csv": lambda path: write_csv(path, data),
        "history.csv": lambda path: write_csv(path, single.history),
    }
    if isinstance(result, Ensemble):
        models = {"frequency": result.frequency, **models}
        writers |= {
            "frequency.mod": lambda path: _write_ubc_model(path, mesh, result.frequency),
            "members.csv": lambda path: write_csv(path, result.members),
            "spread.csv": lambda path: write_csv(path, result.bodies),
        }
    if isinstance(result, Posterior):
        models = {"chance": result.probability, **models}
        settings |= result.settings | {"posterior_files": posterior_outputs(holes is not None)}
        writers |= {
            "chance.mod": lambda path: _write_ubc_model(path, mesh, result.probability.round(4)),
            "targets.csv": lambda path: write_csv(path, result.targets),
        }
    if holes is not None:
        named = pd.DataFrame({"hole": hole_names(holes)}, holes.index)
        writers["holes.csv"] = lambda path: write_csv(
            path, named.assign(**holes.rename(columns=str))
        )
    crs = single.settings.get("crs")
    return writers | {
        "model.vtr": lambda path: write_vtr(path, mesh, models),
        "bodies.obj": lambda path: write_obj(path, surfaces()),
        "report.html": lambda path: write_report(result, path, true_model=true_model, holes=holes),
        "model.geoh5": lambda path: write_geoh5(path, mesh, models, surfaces(), data, drawn),
        "bodies.dxf": lambda path: write_dxf(path, surfaces(), drawn),
        "bodies.geojson": lambda path: write_geojson(path, surfaces(), single.bodies, crs, drawn),
    }


def _write(path: Path, write: Writer) -> Path:
    """Write a file, under a free name if Windows will not replace one that is open."""
    try:
        write(path)
    except PermissionError:
        if not path.exists():
            raise
    else:
        return path
    names = (path.with_stem(f"{path.stem}-{number}") for number in count(2))
    other = next(name for name in names if not os.path.lexists(name))
    write(other)
    _warn(
        f"{path} is open in another program and is still the earlier run's. This run's is {other}."
    )
    return other


def _remove_earlier_run(directory: Path, writers: dict[str, Writer]) -> None:
    """Remove what does not belong to the new ``result.npz``, so that two runs never mix."""
    listed = []
    with suppress(OSError, ValueError, KeyError, TypeError):
        listed = list(json.loads((directory / "settings.json").read_bytes())["posterior_files"])
    for name in (*OUTPUTS, *(n for n in POSTERIOR_OUTPUTS if n in listed or n in writers)):
        try:
            if name != "result.npz":
                (directory / name).unlink(missing_ok=True)
        except PermissionError:
            if name not in writers:
                _warn(f"{directory / name} is open in another program, and is the earlier run's.")
        for unfinished in directory.glob(f".{'[0-9a-f]' * 8}.{name}"):
            with suppress(PermissionError):
                unfinished.unlink()


def _warn(message: str) -> None:
    warnings.warn(message, MagModulusWarning, stacklevel=5)


def _write_ubc_mesh(path: Path, mesh: TensorMesh) -> None:
    """Write a UBC mesh with every digit; discretize's own writer keeps six decimals."""
    corner = (mesh.nodes_x[0], mesh.nodes_y[0], mesh.nodes_z[-1])
    rows = (mesh.shape_cells, corner, mesh.h[0], mesh.h[1], mesh.h[2][::-1])
    _write_lines(path, [" ".join(map(repr, np.asarray(row).tolist())) for row in rows])


def _write_ubc_model(path: Path, mesh: TensorMesh, model: np.ndarray) -> None:
    """Write a UBC model, which runs downward fastest, then east, then north."""
    values = on_grid(mesh, model)[:, :, ::-1].transpose(1, 0, 2).ravel()
    _write_lines(path, [repr(value) if value else "0" for value in values.tolist()])


def _write_lines(path: Path, lines: list[str]) -> None:
    with atomic(path) as temporary:
        temporary.write_text("\n".join(lines) + "\n", encoding="ascii")

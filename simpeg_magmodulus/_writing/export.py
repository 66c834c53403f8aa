"""The directory of files that a run leaves behind."""

import json
import os
import tempfile
from pathlib import Path

import numpy as np
from discretize import TensorMesh

from .._basics.archive import PathLike, atomic
from .._results.result import Ensemble, Result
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
)


def check_directory(directory: PathLike, overwrite: bool = False) -> None:
    """Raise now if `write_outputs` would refuse this directory. Nothing is created."""
    directory = Path(directory)
    nearest = next(path for path in (directory, *directory.parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise NotADirectoryError(f"Cannot write to {directory}: {nearest} is not a directory.")
    found = [name for name in OUTPUTS if os.path.lexists(directory / name)]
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
    result: Result | Ensemble,
    directory: PathLike,
    *,
    overwrite: bool = False,
    true_model: np.ndarray | None = None,
) -> Path:
    """Write the models, surfaces, tables, settings and report of a run.

    ``result.npz`` is written first, and every other file can be made again from it. Each file
    appears whole or not at all.

    Parameters
    ----------
    result : Result or Ensemble
        What to write. An ensemble gives the files of its reference member, and also
        ``frequency.mod``, ``members.csv`` and ``spread.csv``.
    directory : str or os.PathLike
        Where to write. It is created if need be.
    overwrite : bool, optional
        Replace an earlier run's outputs. Files with other names are left alone.
    true_model : (n_cells,) numpy.ndarray, optional
        Known bodies to outline in the report, positive inside.

    Returns
    -------
    pathlib.Path
        The report, ``report.html`` in `directory`.
    """
    directory = Path(directory)
    check_directory(directory, overwrite)
    directory.mkdir(parents=True, exist_ok=True)
    result.save(directory / "result.npz", overwrite=overwrite)
    _remove_earlier_run(directory)

    single = result.reference if isinstance(result, Ensemble) else result
    models = {
        "susceptibility": single.susceptibility,
        "level_set": single.level_set,
        "body": single.body_labels,
        "active": single.active_cells,
        "drill_hole": single.inside.astype(int) - single.outside,
    }
    _write_lines(directory / "settings.json", [json.dumps(single.settings, indent=2)])
    _write_ubc_mesh(directory / "mesh.msh", single.mesh)
    _write_ubc_model(directory / "model.sus", single.mesh, single.susceptibility)
    write_csv(directory / "bodies.csv", single.bodies)
    write_csv(directory / "data.csv", data_table(single))
    write_csv(directory / "history.csv", single.history)
    if isinstance(result, Ensemble):
        models = {"frequency": result.frequency, **models}
        _write_ubc_model(directory / "frequency.mod", single.mesh, result.frequency)
        write_csv(directory / "members.csv", result.members)
        write_csv(directory / "spread.csv", result.bodies)
    write_vtr(directory / "model.vtr", single.mesh, models)
    write_obj(directory / "bodies.obj", body_surfaces(single))
    return write_report(result, directory / "report.html", true_model=true_model)


def _remove_earlier_run(directory: Path) -> None:
    """Remove what does not belong to the new ``result.npz``, so that two runs never mix."""
    for name in OUTPUTS:
        if name != "result.npz":
            (directory / name).unlink(missing_ok=True)
        for unfinished in directory.glob(f".{'[0-9a-f]' * 8}.{name}"):
            unfinished.unlink()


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

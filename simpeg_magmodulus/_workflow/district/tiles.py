"""From a district's data to one ranked table and one map."""

import inspect
import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from simpeg import Data

from ..._basics.archive import PathLike, atomic, fingerprint
from ..._basics.checks import check_choice, check_count, check_points, check_positive
from ..._basics.errors import MagModulusWarning
from ..._basics.lock import holding
from ..._fitting.rocks import Rock
from ..._parts.data import as_survey_data
from ..._writing.export import check_directory
from ..._writing.pictures.district import write_district
from ..._writing.tables import write_csv
from ..inputs.material import Material, check_against_survey, check_material
from ..inputs.problem import prepare
from ..level_set.start import STYLES
from ..modulus.conversion import unpack
from ..posterior.invert import SPREAD, check_spread, prepare_posterior
from ..progress import Progress, bodies_found
from . import tiling
from .record import Record, is_whole, load_record
from .seams import merge
from .workers import FILES, RECORD, REPORT, Job, run_tiles, summon

_FEWEST_STATIONS = 50  # fewer cannot tell a body from a background
_FOR_ONE_MESH = "mesh", "active_cells", "checkpoint", "svd_file"
_TRIED = 3  # tiles that must be refused in the same words before the options are blamed
_LOGGER = logging.getLogger("simpeg_magmodulus")


def invert_tiles(
    data: Data,
    susceptibility: float | Sequence[Rock],
    folder: PathLike,
    size: float = 5000,
    client: Any = None,
    progress: bool = True,
    *,
    overwrite: bool = False,
    chances: bool = False,
    spread: float = SPREAD,
    **options: Any,
) -> pd.DataFrame:
    """Invert a district in overlapping tiles, each with its own mesh and background.

    Each tile is saved as it ends, and the same call again does only those that are missing or
    damaged. A tile that fails is reported, and loses no other.

    Parameters
    ----------
    data : simpeg.Data
        As for `invert`.
    susceptibility : float or list of Rock
        As for `invert`. Each mark goes to the tiles that hold it.
    folder : str or os.PathLike
        For the map, ``report.html``; the tables ``bodies.csv`` and ``tiles.csv``; and each tile's
        ``report.html`` and ``result.npz``, under ``tiles``.
    size : float, optional
        About the side of a tile without its overlap, in metres. Make it ten times the depth of
        the deepest body sought, or more.
    client : dask.distributed.Client or str, optional
        A cluster, or its scheduler's address. By default the tiles run here, one on each core.
    progress : bool, optional
        Show the tiles done and the time left on standard error.
    overwrite : bool, optional
        Start afresh, in place of the run that `folder` holds. That stays until a new tile is done.
    chances : bool, optional
        Sample a posterior in each tile that has a body. The table gains each body's ``chance`` of
        meeting a target somewhere, and is ranked by it. It takes several times as long.
    spread : float, optional
        With `chances`, as for `invert_posterior`.
    **options
        Those of `invert`, except the ones that refer to one mesh. Drill holes go to the tiles that
        hold them.

    Returns
    -------
    pandas.DataFrame
        The columns of `Result.bodies`, one row a body, by falling susceptibility × volume. ``tile``
        names the tile whose report shows it, and ``tile_body`` is its number there. ``tiles`` lists
        those that the row was made from: several for a body that none of them sees whole.

    Warns
    -----
    MagModulusWarning
        If some tiles failed. If all did, a ``RuntimeError`` is raised.

    Examples
    --------
    >>> table = mm.invert_tiles(data, 0.1, "district", size=1000, progress=False)
    >>> table["tile"].tolist()
    ['E1N1']
    """
    options |= {"chances": chances, "spread": spread}
    return run_district(
        data, susceptibility, folder, size, client, progress, overwrite, options, {}
    )


def run_district(
    data: Data,
    susceptibility: float | Sequence[Rock],
    folder: PathLike,
    size: float,
    client: Any,
    progress: bool,
    overwrite: bool,
    options: dict[str, Any],
    settings: dict[str, Any],
) -> pd.DataFrame:
    """Do as `invert_tiles`, and add `settings` to each tile's."""
    district, folder = _District(data, check_material(susceptibility), size, options), Path(folder)
    check_directory(folder, overwrite or (folder / "tiles").is_dir())
    with holding(folder), ExitStack() as stack:
        records, errors = {} if overwrite else _finished(folder, district.inputs), dict[str, str]()
        if not records:
            district.try_options()
        cluster = summon(client, stack)
        waiting = [tile for tile in district.surveyed if tile.name not in records]
        display = Progress(progress, len(district.surveyed), "Tile", len(records))
        stack.callback(display.close)
        jobs = (
            district.job(tile, settings)._replace(announces=progress and tile is waiting[0])
            for tile in waiting
        )
        outcomes: Any = run_tiles(jobs, len(waiting), cluster)
        for name, outcome in stack.enter_context(closing(outcomes)):
            if isinstance(outcome, str):
                errors[name] = outcome
            else:
                if overwrite and not records:
                    _remove_run(folder)
                records[name] = _keep(folder / "tiles" / name, outcome)
            status = "failed" if name in errors else bodies_found(len(records[name].bodies))
            display.update(len(records) + len(errors), f"{name}, {status}")
        if not records:
            raise RuntimeError(f"Every tile failed. {min(errors)}: {errors[min(errors)]}")

        bodies, cells = merge(district.surveyed, records)
        tiles = district.table(records, errors)
        write_csv(folder / "bodies.csv", bodies)
        write_csv(folder / "tiles.csv", tiles)
        source = settings.get("source")
        write_district(folder / REPORT, *district.readings(), tiles, bodies, cells, source)
    if errors:
        causes = " ".join(f"{name}: {errors[name]}" for name in sorted(errors)[:3])
        warnings.warn(
            f"{len(errors)} of {len(district.surveyed)} tiles failed, so their bodies are missing. "
            f"tiles.csv lists them, and the same call tries them again. {causes}",
            MagModulusWarning,
            stacklevel=3,
        )
    return bodies


class _District:
    """The checked inputs, and their tiles."""

    def __init__(self, data: Data, material: Material, size: float, given: dict[str, Any]) -> None:
        self._layout, observed, deviations = unpack(data)
        self._data, self._material = as_survey_data(data), material
        self._weighted, layout = deviations is not None, self._layout
        given = dict(given)
        spread, chances = check_spread(given.pop("spread", SPREAD)), given.pop("chances", False)
        if spread != SPREAD and not chances:
            raise ValueError("spread is that of the chances. Ask for them too (--chances).")
        self._spread = spread if chances else None
        self._seed, self._start, self._options = _check_options(given)
        ground = self._options.pop("topography")
        ground = self._data.topography if ground is None else ground
        self._ground = None if ground is None else check_points("topography", ground)
        self._tiles = tiling.cut(layout.stations, check_positive("size", size))
        if len(self._tiles) > max(1, len(layout.stations) / _FEWEST_STATIONS):
            raise ValueError(
                f"size={size:g} m makes {len(self._tiles):,} tiles for {len(layout.stations):,} "
                "stations. Give a larger size, in metres."
            )
        tiling.check_marks(material, self._tiles)
        self._holes = {
            name: tiling.check_holes(name, self._options.pop(name), self._tiles)
            for name in ("inside", "outside")
        }
        self._counts, self.surveyed = {}, []
        for tile in self._tiles:
            held = tile.holds(layout.stations)
            self._counts[tile.name] = int(held.sum())
            if held.sum() >= _FEWEST_STATIONS and np.ptp(observed[layout.spread(held)]) > 0:
                self.surveyed.append(tile)
        if not self.surveyed:
            raise ValueError(f"No tile has {_FEWEST_STATIONS} stations. Use invert instead.")
        # Defaults are left out, so that a later release with more options still knows the run.
        defaults = inspect.signature(prepare).parameters
        chosen = {k: v for k, v in self._options.items() if repr(v) != repr(defaults[k].default)}
        chosen |= {"spread": spread} if chances else {}
        self.inputs = fingerprint(
            *(layout.stations, layout.codes, layout.field, observed, deviations, self._data.lines),
            *(self._ground, *self._holes.values(), size, self._seed, self._start),
            repr((material, sorted(chosen.items()), self._data.measured)),
        )

    def job(self, tile: tiling.Tile, settings: dict[str, Any]) -> Job:
        """Return a tile's part of the inputs."""
        data = tiling.data_of(tile, self._data, self._layout, self._weighted)
        stations = np.vstack([r.locations for r in data.survey.source_field.receiver_list])
        options = {name: tiling.holes_of(ends, stations) for name, ends in self._holes.items()}
        options |= self._options | {"topography": tiling.ground_of(tile, self._ground)}
        material = tiling.material_of(tile, self._material, stations)
        source = ", ".join(filter(None, [settings.get("source"), f"tile {tile.name}"]))
        settings = settings | {"source": source}
        return Job(
            tile.name,
            data,
            material,
            self._seed,
            self._start,
            options,
            settings,
            self.inputs,
            self._spread,
        )

    def try_options(self) -> None:
        """Raise if the fullest tiles are all refused for one cause, which is then not their own."""
        errors = []
        for tile in sorted(self.surveyed, key=lambda tile: -self._counts[tile.name])[:_TRIED]:
            job = self.job(tile, {})
            try:
                if job.spread is None:
                    check_against_survey(prepare(job.data, **job.options), [job.material])
                else:
                    check_against_survey(
                        prepare_posterior(job.data, job.options)[0], [job.material]
                    )
            except (ValueError, TypeError) as error:
                errors.append(error)
            except MemoryError:  # the tiles may run on larger machines
                return
            else:
                return
        if len(set(map(str, errors))) == 1:
            raise errors[0]

    def table(self, records: dict[str, Record], errors: dict[str, str]) -> pd.DataFrame:
        """Return one row a tile."""
        rows = []
        for tile in self._tiles:
            record, error = records.get(tile.name), errors.get(tile.name)
            rows.append(
                {
                    "tile": tile.name,
                    **dict(zip(("west", "east", "south", "north"), tile.core.T.flat, strict=True)),
                    "stations": self._counts[tile.name],
                    "status": "done" if record else "failed" if error else "empty",
                    "n_bodies": len(record.bodies) if record else 0,
                    "explained": record.explained if record else np.nan,
                    "cell_size": record.cell_size if record else np.nan,
                    "message": " ".join(record.warnings) if record else error or "",
                }
            )
        return pd.DataFrame(rows)

    def readings(self) -> tuple[np.ndarray, np.ndarray, int]:
        """Return the places, values and code of the commonest component, for the map."""
        layout = self._layout
        places, code = layout.spread(layout.stations), int(np.bincount(layout.codes).argmax())
        corners = np.vstack([tile.core for tile in self.surveyed])
        box = tiling.Tile("", np.array([corners.min(axis=0), corners.max(axis=0)]), 0)
        kept = (layout.codes == code) & box.holds(places)
        return places[kept], self._data.dobs[kept], code


def _check_options(given: dict[str, Any]) -> tuple[int, str, dict[str, Any]]:
    """Return the seed, the kind of start, and the options of `prepare` that suit tiles."""
    given = {name: value for name, value in given.items() if name != "resume"}  # tiles always do
    start = given.pop("starting_model", None)
    barred = [name for name in _FOR_ONE_MESH if given.pop(name, None) is not None]
    if barred or not isinstance(start, str | None):
        raise ValueError(
            f"Each tile has its own mesh and is saved in the folder, so tiles take no "
            f"{barred[0] if barred else 'array as starting_model'}."
        )
    seed = check_count("random_seed", given.pop("random_seed", 0), 0)
    parameters = inspect.signature(prepare).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    if unknown := sorted(given.keys() - defaults.keys()):
        raise TypeError(f"invert_tiles() got an unexpected keyword argument {unknown[0]!r}")
    return seed, check_choice("starting_model", start or "data", tuple(STYLES)), defaults | given


def _remove_run(folder: Path) -> None:
    for name in "bodies.csv", "tiles.csv", REPORT:
        (folder / name).unlink(missing_ok=True)
    for tile in _tile_folders(folder):
        for name in reversed(FILES):
            (tile / name).unlink(missing_ok=True)
        with suppress(OSError):
            tile.rmdir()


def _finished(folder: Path, inputs: str) -> dict[str, Record]:
    """Return the tiles that an earlier run finished, and whose files are all whole."""
    broken = {
        tile: [name for name in FILES if not is_whole(tile / name)]
        for tile in _tile_folders(folder)
    }
    records = {tile: load_record(tile / RECORD) for tile in broken if RECORD not in broken[tile]}
    if any(record.inputs != inputs for record in records.values()):
        raise FileExistsError(
            f"{folder} holds the tiles of a run with other data or settings. Choose another "
            "folder, or pass overwrite=True (--overwrite on the command line)."
        )
    for tile, names in broken.items():
        if names and (tile / RECORD).exists():
            _LOGGER.warning("%s is damaged or missing, so its tile is done again.", tile / names[0])
    return {tile.name: record for tile, record in records.items() if not broken[tile]}


def _tile_folders(folder: Path) -> Iterator[Path]:
    return (path for path in sorted(folder.glob("tiles/E*N*")) if path.is_dir())


def _keep(folder: Path, files: dict[str, bytes]) -> Record:
    folder.mkdir(parents=True, exist_ok=True)
    for name in FILES:
        with atomic(folder / name) as temporary:
            temporary.write_bytes(files[name])
    return load_record(folder / RECORD)

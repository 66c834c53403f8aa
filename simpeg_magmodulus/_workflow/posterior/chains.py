"""Running a posterior's chains: on every core or a Dask cluster, keeping each as it ends."""

import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._basics.archive import PathLike, read_archive, write_archive
from ..._basics.threads import each, serial, serial_blas
from ..._fitting.posterior.sampling import TICKS, sample
from ..._fitting.posterior.setting import Setting
from ..._fitting.posterior.state import Point
from ..._results.result import Result, load_bodies
from ..ensemble.members import as_finished
from ..level_set.checkpoint import Checkpoint, require_same
from ..progress import Progress

FORMAT_VERSION = 1
#: The files that a checkpoint's folder may hold.
CHECKPOINT_FILES = "chain-*.npz", "level-set*.npz"


class Store:
    """The folder of a checkpoint: the level set's own, then its result, and each finished chain."""

    def __init__(self, folder: PathLike, resume: bool, digest: str) -> None:
        self._folder, self._digest = Path(folder), digest
        if not self._folder.parent.is_dir():
            raise FileNotFoundError(f"The folder of the checkpoint {folder} does not exist.")
        if self._folder.is_file():
            raise FileExistsError(f"A posterior's checkpoint is a folder, but {folder} is a file.")
        if not resume and any(any(self._folder.glob(pattern)) for pattern in CHECKPOINT_FILES):
            raise FileExistsError(f"The checkpoint {folder} exists. Resume from it, or delete it.")
        self._folder.mkdir(exist_ok=True)

    def result(self, solve: Callable[[Checkpoint], Result]) -> Result:
        """Return the level set's result, which is found if it is not yet kept."""
        path = self._folder / "level-set-result.npz"
        if not path.exists():
            result = solve(Checkpoint(self._folder / "level-set.npz", resume=True))
            result.settings["inputs"] = self._digest
            result.save(path)
        kept = load_bodies(path)
        require_same(isinstance(kept, Result) and kept.settings.pop("inputs") == self._digest, path)
        assert isinstance(kept, Result)
        return kept

    def chain(self, number: int) -> list[Point] | None:
        """Return a chain's draws, if it has finished."""
        if not (path := self._folder / f"chain-{number}.npz").exists():
            return None
        header, arrays = read_archive(path, "chain", FORMAT_VERSION)
        require_same(header["inputs"] == self._digest, path)
        rows = np.split(arrays["rows"], np.cumsum(arrays["counts"])[:-1])
        return list(map(Point, rows, arrays["shared"]))

    def keep(self, number: int, points: list[Point]) -> None:
        """Write a chain's draws."""
        rows, shared = zip(*points, strict=True)
        arrays = {"rows": np.vstack(rows), "counts": list(map(len, rows)), "shared": shared}
        path = self._folder / f"chain-{number}.npz"
        write_archive(path, "chain", FORMAT_VERSION, {"inputs": self._digest}, arrays)


class _Job:
    """One chain: a leg from each start. As a class, Dask does not search it for tasks."""

    def __init__(self, setting: Setting, starts: Sequence[Point], seed: int, number: int) -> None:
        self._setting, self._starts, self._seed = setting, starts, [seed, number]

    def __call__(self, tick: Callable[[], None] = lambda: None) -> list[Point]:
        setting, rng = self._setting, np.random.default_rng(self._seed)
        with serial_blas(), serial():
            legs = [
                sample(setting.prior, setting.observations, at, rng, tick) for at in self._starts
            ]
        return [point for leg in legs for point in leg]


def run_chains(
    setting: Setting,
    starts: list[Sequence[Point]],
    seed: int,
    client: Any,
    store: Store | None,
    shown: bool,
) -> list[list[Point]]:
    """Return the draws of a chain for each set of starts. Where it runs makes no difference."""
    done = {k: kept for k in range(len(starts)) if store and (kept := store.chain(k))}
    jobs = {k: _Job(setting, start, seed, k) for k, start in enumerate(starts) if k not in done}
    length = TICKS * len(starts[0])
    lock, stopped, ticks = threading.Lock(), threading.Event(), length * len(done)
    progress = Progress(shown, length * len(starts), "Round", ticks)

    def tick(count: int = 1) -> None:
        nonlocal ticks
        if stopped.is_set():
            raise InterruptedError("Another chain failed, or the run was stopped.")
        with lock:
            ticks += count
            progress.update(ticks, f"{len(done)} of {len(starts)} chains done")

    def finish(number: int, points: list[Point]) -> None:
        if store is not None:
            store.keep(number, points)
        done[number] = points
        tick(0 if client is None else length)

    futures = {client.submit(job, pure=False): k for k, job in jobs.items()} if client else {}
    try:
        if client is None:
            each(lambda k: finish(k, jobs[k](tick)), jobs)
        for future in as_finished(futures, client):
            finish(futures[future], future.result())
    finally:
        stopped.set()
        progress.close()
        for future in futures:
            future.cancel()
    return [done[k] for k in range(len(starts))]

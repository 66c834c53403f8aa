"""Running a posterior's chains: on every core or a Dask cluster, keeping each as it ends."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..._basics.archive import PathLike, read_archive, write_archive
from ..._basics.threads import each, serial, serial_blas, thread_count
from ..._fitting.posterior.sampling import TICKS, sample
from ..._fitting.posterior.setting import Setting
from ..._fitting.posterior.state import Point, point_of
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
    """One chain: a leg from barren ground and one from a start, each with its own random numbers.

    As a class, Dask does not search it for tasks.
    """

    def __init__(self, setting: Setting, seed: int, number: int) -> None:
        self._setting, self._seed = setting, [seed, number]
        self.start: Point | None = None

    def leg(self, start: Point | None, tick: Callable[[], None]) -> list[Point]:
        """Return the draws from a start, or from barren ground."""
        setting, rng = self._setting, np.random.default_rng([*self._seed, start is None])
        with serial_blas(), serial():
            return sample(setting.prior, setting.observations, start or point_of(), rng, tick)

    def __call__(
        self, tick: Callable[..., None] = lambda: None, early: Future[list[Point]] | None = None
    ) -> list[Point]:
        """Return its draws. The leg from barren ground may have begun `early`."""
        legs = [self.leg(self.start, tick)]
        if early is None or early.cancelled():
            legs.append(self.leg(None, tick))
        else:
            legs.append(early.result())
            tick(TICKS)
        return [point for leg in legs[:: (-1) ** self._seed[1]] for point in leg]


def run_chains(
    setting: Setting,
    find_start: Callable[[], Point],
    count: int,
    seed: int,
    client: Any,
    store: Store | None,
    shown: bool,
) -> list[list[Point]]:
    """Return the draws of so many chains. Where they run makes no difference.

    The start is found on about one core, so the others begin the legs that need none.
    """
    done = {k: kept for k in range(count) if store and (kept := store.chain(k))}
    jobs = {k: _Job(setting, seed, k) for k in range(count) if k not in done}
    lock, stopped, ticks = threading.Lock(), threading.Event(), 2 * TICKS * len(done)

    def go_on() -> None:
        if stopped.is_set():
            raise InterruptedError("Another chain failed, or the run was stopped.")

    def tick(rounds: int = 1) -> None:
        nonlocal ticks
        go_on()
        with lock:
            ticks += rounds
            progress.update(ticks, f"{len(done)} of {count} chains done")

    def finish(number: int, points: list[Point]) -> None:
        if store is not None:
            store.keep(number, points)
        done[number] = points
        tick(0 if client is None else 2 * TICKS)

    with ExitStack() as stack:
        early, spare = {}, 0 if client else thread_count() - 1
        if spare:
            pool = ThreadPoolExecutor(spare)
            stack.callback(pool.shutdown, cancel_futures=True)
            early = {k: pool.submit(job.leg, None, go_on) for k, job in jobs.items()}
        stack.callback(stopped.set)
        start = find_start()
        for k, job in jobs.items():
            job.start = start
            if k in early:
                early[k].cancel()
        progress = Progress(shown, 2 * TICKS * count, "Round", ticks)
        stack.callback(progress.close)
        futures = {client.submit(job, pure=False): k for k, job in jobs.items()} if client else {}
        for future in futures:
            stack.callback(future.cancel)
        if client is None:
            each(lambda k: finish(k, jobs[k](tick, early.get(k))), jobs)
        for future in as_finished(futures, client):
            finish(futures[future], future.result())
    return [done[k] for k in range(count)]

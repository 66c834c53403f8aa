"""Running tiles: in this process, in one process a core, or on a Dask cluster."""

import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple, cast

from loky import ProcessPoolExecutor

from ..._basics.compiling import announcing_compilation
from ..._basics.errors import UnexplainedAnomalyError
from ..._basics.memory import available_memory
from ..._basics.threads import serial_blas, thread_count
from ..._parts.data import SurveyData
from ..._results.posterior import Posterior
from ..._results.result import Result
from ..._writing.pictures.region import reference_of
from ..._writing.pictures.report import write_page
from ..ensemble.members import as_finished, connect
from ..inputs.material import Material, check_against_survey
from ..inputs.north import to_users_north
from ..inputs.problem import Problem, prepare
from ..level_set.invert import check_start
from ..level_set.solve import solve
from ..posterior.invert import CHAINS, posterior_of, prepare_posterior
from ..posterior.model import make_setting
from ..posterior.summary import body_chances
from .record import record_of

#: A tile's files, in the order to write them: it is finished once its record is there.
FILES = RESULT, REPORT, RECORD = "result.npz", "report.html", "tile.npz"
_SLICED = 2  # bodies in a tile's report: drawing more would take as long as a quiet tile's fit
_WORKER_BYTES = 1.2e9  # a process with a tile of the largest mesh that is designed
_IDLE_SECONDS = 20  # after which a process ends, so that none outlives a run that was killed
_ONE_THREAD = dict.fromkeys(("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_FLANK = "It may only be the flank of an anomaly in the next tile."
_drawing = threading.Lock()  # a Dask worker has threads, and Matplotlib is not safe in them

#: The contents of a tile's files by name, or why it failed.
Outcome = dict[str, bytes] | str


class Job(NamedTuple):
    """All that a worker needs for one tile."""

    name: str
    data: SurveyData
    material: Material
    seed: int
    start: str | None
    options: dict[str, Any]
    settings: dict[str, Any]
    inputs: str
    #: That of a posterior, or None to sample none.
    spread: float | None = None
    #: Whether its process is to say so if it has to compile.
    announces: bool = False


def run_tile(job: Job) -> Outcome:
    """Invert a tile and draw its report."""
    try:
        with announcing_compilation(job.announces):
            found = _invert(job)
        result = reference_of(found)
        result.settings |= job.settings
        with tempfile.TemporaryDirectory() as folder:
            found.save(Path(folder, RESULT))
            with _drawing:
                write_page(found, Path(folder, REPORT), None, _SLICED)
            record_of(result, job.inputs).save(Path(folder, RECORD))
            return {name: Path(folder, name).read_bytes() for name in FILES}
    except Exception as error:  # one tile's failure must lose no other
        return _cause(error)


@serial_blas()
def _invert(job: Job) -> Result | Posterior:
    if job.spread is None:
        return _level_set(job, prepare(job.data, **job.options))
    problem, estimate = prepare_posterior(job.data, job.options)
    result = _level_set(job, problem)
    if not len(result.bodies):
        result.bodies["chance"] = 0.0
        return result
    setting = make_setting(problem, job.material, job.spread, estimate)
    posterior = posterior_of(problem, setting, lambda: result, CHAINS, job.seed)
    result.bodies["chance"] = body_chances(posterior)
    return posterior


def _level_set(job: Job, problem: Problem) -> Result:
    check_against_survey(problem, [job.material])
    start = check_start(problem, job.material, job.start)
    try:
        return solve(problem, job.material, job.seed, start)
    except UnexplainedAnomalyError as error:
        result = to_users_north(cast(Result, error.result), problem.grid_north)
        result.warnings.insert(0, f"{error} {_FLANK}")
        return result


def summon(client: Any, stack: ExitStack) -> Any:
    """Do as `connect`, with a task waiting: an adaptive cluster starts no worker without one."""
    if client is not None:
        with suppress(ImportError):  # which `connect` explains
            from distributed import Client

            if isinstance(client, str):
                client = stack.enter_context(Client(client, set_as_default=False))
            if isinstance(client, Client):
                stack.callback(client.submit(int, pure=False).release)
    return connect(client, stack)


def run_tiles(jobs: Iterator[Job], count: int, client: Any) -> Iterator[tuple[str, Outcome]]:
    """Yield the name and outcome of each of `count` jobs as it ends."""
    processes = int(min(thread_count(), count, available_memory() // _WORKER_BYTES))
    if client is not None:
        return _on_cluster(jobs, client)
    if processes > 1:
        return _in_processes(jobs, processes)
    return ((job.name, run_tile(job)) for job in jobs)


def _on_cluster(jobs: Iterator[Job], client: Any) -> Iterator[tuple[str, Outcome]]:
    """Leave each job with the scheduler, which gives it to another worker if one dies."""
    futures = {client.submit(_run_boxed, _Box(job), pure=False): job.name for job in jobs}
    try:
        for future in as_finished(futures, client):
            yield futures[future], _outcome(future)
            future.release()
    finally:
        client.cancel(list(futures))


class _Box:
    """Keeps Dask from searching a job's tuples and dictionaries for tasks."""

    def __init__(self, job: Job) -> None:
        self.job = job


def _run_boxed(box: _Box) -> Outcome:
    return run_tile(box.job)


def _in_processes(jobs: Iterator[Job], count: int) -> Iterator[tuple[str, Outcome]]:
    """Give each process a pool of its own, so that its death loses only the tile that it had."""

    def new_pool() -> ProcessPoolExecutor:
        return ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, env=_ONE_THREAD)

    pools, running = [new_pool() for _ in range(count)], dict[Future[Outcome], tuple[str, int]]()

    def feed(slot: int) -> None:
        if (job := next(jobs, None)) is not None:
            running[pools[slot].submit(run_tile, job)] = job.name, slot

    try:
        for slot in range(count):
            feed(slot)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                name, slot = running.pop(future)
                if future.exception() is not None:
                    pools[slot].shutdown(kill_workers=True)
                    pools[slot] = new_pool()
                feed(slot)
                yield name, _outcome(future)
    finally:
        for pool in pools:
            pool.shutdown(kill_workers=bool(running))


def _outcome(future: Any) -> Outcome:
    try:
        return future.result()
    except Exception as error:
        return _cause(error)


def _cause(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())}"

"""Running the members of an ensemble, here or on a Dask cluster."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np

from ..._results.result import Result
from ..inputs.material import Material
from ..inputs.problem import Problem
from ..level_set.solve import solve

Job = tuple[Material, int, np.ndarray | str]  # susceptibility, seed, start
_ATTEMPTS = 3
_WORKER_SECONDS = 30.0  # to wait for a first worker, or for one to come back
_LOGGER = logging.getLogger("simpeg_magmodulus")


def run_member(problem: Problem, job: Job) -> Result | str:
    """Return a member's result, or why it failed."""
    try:
        return solve(problem, *job)
    except Exception as error:  # one member's failure must lose no other
        return f"{type(error).__name__}: {error}"


def connect(client: Any, stack: ExitStack) -> Any:
    """Return None, or a client. One made from an address is closed with `stack`."""
    if client is None:
        return None
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError(
            "Running on a cluster needs Dask: install this package with its 'dask' extra, or "
            "pip install 'dask[distributed]'."
        ) from error
    if isinstance(client, str):
        client = stack.enter_context(Client(client, set_as_default=False))
    if not isinstance(client, Client):
        raise TypeError(f"client must be a dask.distributed.Client or an address, got {client!r}.")
    require_workers(client)
    return client


def require_workers(client: Any) -> None:
    """Say so if a cluster has no workers, and give up if none joins soon."""
    if client.nthreads():
        return
    found = f"The Dask scheduler at {client.scheduler.address} has no workers"
    _LOGGER.warning("%s. Waiting up to %.0f s for one.", found, _WORKER_SECONDS)
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError:
        raise RuntimeError(
            f"{found}. Start some, as with 'dask worker {client.scheduler.address}', and run "
            "again. If they are in a batch queue, call client.wait_for_workers first."
        ) from None


def as_finished(futures: Iterable[Any], client: Any) -> Iterator[Any]:
    """Yield futures as they end, without waiting for ever if every worker is lost."""
    pending, ended = set(futures), SimpleQueue[Any]()
    for future in pending:
        future.add_done_callback(ended.put)
    for _ in pending:
        while True:
            try:
                future = ended.get(timeout=_WORKER_SECONDS)
                break
            except Empty:
                require_workers(client)
        yield future


def run_members(
    problem: Problem, jobs: dict[int, Job], client: Any
) -> Iterator[tuple[int, Result | str]]:
    """Yield the number and outcome of each job as it ends."""
    if client is None:
        yield from ((number, run_member(problem, job)) for number, job in jobs.items())
        return
    _ = problem.modulus, problem.engine  # set up once, before the problem is sent
    waiting, errors = dict(jobs), {}
    for _attempt in range(_ATTEMPTS):  # a worker that dies can take the shared problem with it
        if not waiting:
            break
        require_workers(client)
        shared = client.scatter(problem, hash=False)
        futures = {
            client.submit(run_member, shared, job, pure=False): n for n, job in waiting.items()
        }
        for future in as_finished(futures, client):
            number = futures[future]
            try:
                outcome = future.result()
            except Exception as error:
                errors[number] = f"{type(error).__name__}: {error}"
            else:
                del waiting[number]
                yield number, outcome
    yield from ((number, errors[number]) for number in waiting)

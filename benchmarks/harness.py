"""Running jobs in processes of their own, and printing Markdown tables."""

import io
import json
import multiprocessing
import os
import platform
import re
import resource
import subprocess
import sys
import tarfile
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from importlib.metadata import version
from itertools import chain
from pathlib import Path

RELEASE = "1656a57"
FIGURES = Path(__file__).with_name("figures.json")


def peak_memory():
    """Return the most bytes that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # ru_maxrss would include the parent's peak
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _quietly(job, *arguments):
    import simpeg

    warnings.simplefilter("ignore")
    simpeg.utils.get_logger().setLevel("ERROR")
    sys.stdout = sys.stderr
    return job(*arguments)


def _pool(workers):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))


def alone(job, *arguments):
    """Return the result of a job run in a new process, with nothing beside it."""
    with _pool(1) as pool:
        return pool.submit(_quietly, job, *arguments).result()


def _noting_compilation(job, *arguments):
    from numba.core import event

    with event.install_recorder("numba:compile") as recorder:
        return job(*arguments), bool(recorder.buffer)


def compiled(job, *arguments):
    """Run a job `alone`, and once more if it had to compile."""
    result, was_cold = alone(_noting_compilation, job, *arguments)
    return alone(job, *arguments) if was_cold else result


@cache
def _unpacked():
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=Path(__file__).parents[1])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    return folder


def _from_folder(folder, job, *arguments):
    import simpeg_magmodulus as mm

    assert Path(mm.__file__).is_relative_to(folder), f"{mm.__file__} is not the release"
    return job(*arguments)


def at_release(run, job, *arguments):
    """Return ``run(job, *arguments)`` with the package as it was at `RELEASE`.

    RELEASE_FOLDER may name an unpacked copy, whose kernels then stay compiled between runs.
    """
    folder = os.path.abspath(os.environ.get("RELEASE_FOLDER") or _unpacked().name)
    sys.path.insert(0, folder)  # a new process takes over this path
    try:
        return run(_from_folder, folder, job, *arguments)
    finally:
        sys.path.remove(folder)


def _on_one_thread(job, arguments):
    import simpeg_magmodulus as mm

    mm.set_threads(1)
    return _quietly(job, *arguments)


@cache
def _every_core():
    return _pool(os.cpu_count())  # kept, as each new process compiles SimPEG's prisms again


def together(job, arguments):
    """Return the results of untimed jobs, run on every core."""
    return list(_every_core().map(_on_one_thread, [job] * len(arguments), arguments))


def record(name, figures):
    """Put a benchmark's figures into figures.json, one line for each name."""
    known = (json.loads(FIGURES.read_text("utf-8")) if FIGURES.exists() else {}) | {name: figures}
    lines = [
        f" {json.dumps(key, ensure_ascii=False)}: {json.dumps(value, ensure_ascii=False)}"
        for key, value in sorted(known.items())
    ]
    FIGURES.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


def table(title, header, rows, kept=True):
    """Print a Markdown table, and `record` it under its title."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in chain([header], rows)]
    print(f"\n{title}\n", lines[0], "|" + "---|" * len(header), *lines[1:], sep="\n", flush=True)
    if kept:
        record(title, lines)


def main(parts):
    """Run the parts named on the command line, or all of them."""
    chosen = sys.argv[1:] or list(parts)
    if unknown := set(chosen) - set(parts):
        sys.exit(f"Unknown parts {sorted(unknown)}. Choose from {list(parts)}.")
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, SimPEG {version('simpeg')}"
    )
    for name in chosen:
        parts[name]()

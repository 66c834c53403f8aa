"""How much memory a job may take."""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# By the controller that names a control group: its folder, its limit, its use, and the line of
# memory.stat that counts the cached files in that use. Version 2 has no name.
_CONTROLLERS = {
    "": ("", "memory.max", "memory.current", "file"),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_cache"),
}


def available_memory() -> float:
    """Return the bytes that this process may still take, heeding ulimit and control groups."""
    return max(0, min([psutil.virtual_memory().available, *_left_by_ulimit(), *_left_by_groups()]))


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse a job that cannot fit."""
    available = available_memory()
    if needed > available:
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.1f} GB, and {available / 1e9:,.1f} GB are "
            f"available. {remedy}"
        )


def _left_by_ulimit() -> Iterator[int]:
    """Yield what is left under ``ulimit -v`` and ``ulimit -d``, on systems that enforce them."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return
    process = psutil.Process()
    used = process.memory_info()
    for resource, taken in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data):
        if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
            yield limit - taken


def _left_by_groups() -> Iterator[int]:
    """Yield what is left in this process's control group and in each one above it."""
    paths = dict.fromkeys(_CONTROLLERS, "/")
    for line in _read(_MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        paths |= {name: path for name in controllers.split(",") if name in paths}
    for name, (mount, limit_file, use_file, cached) in _CONTROLLERS.items():
        group = PurePosixPath(paths[name].lstrip("/"))
        for folder in (_GROUPS / mount / part for part in (group, *group.parents)):
            limit, use = _read(folder / limit_file), _read(folder / use_file)
            if limit.isdecimal():
                words = _read(folder / "memory.stat").split()
                cache = int(dict(zip(words[::2], words[1::2], strict=False)).get(cached, 0))
                taken = int(use) - cache if use.isdecimal() else psutil.Process().memory_info().rss
                yield int(limit) - taken


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""

"""How much memory a job may take."""

from pathlib import Path

import psutil


def available_memory() -> float:
    """Return the bytes that this process may still take, heeding a container's limit."""
    available = psutil.virtual_memory().available
    try:
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):
        return available
    return min(available, limit - psutil.Process().memory_info().rss)


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse a job that cannot fit."""
    available = available_memory()
    if needed > available:
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.1f} GB, and {available / 1e9:,.1f} GB are "
            f"available. {remedy}"
        )

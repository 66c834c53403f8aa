"""Choosing an engine by its estimated time and memory."""

import logging
from dataclasses import astuple

import numpy as np

from ..._basics.memory import require_memory
from ..._basics.threads import thread_count
from .direct import DirectEngine
from .engine import Cost, Engine
from .fft import FFTEngine
from .geometry import Geometry
from .svd import SVDEngine

ENGINES: dict[str, type[DirectEngine | SVDEngine | FFTEngine]] = {
    "direct": DirectEngine,
    "svd": SVDEngine,
    "fft": FFTEngine,
}
_SWEEPS = 150  # forward and adjoint passes over all stations in a typical inversion
# An engine that is chosen may hold so many bytes, and so many more for each station and cell. The
# machine's free memory has no say, or one input could give two answers.
_BYTES, _BYTES_EACH = 1e9, 500

logger = logging.getLogger("simpeg_magmodulus")


def check_engine(name: str) -> str:
    """Return `name` if it is an engine's, or "auto"."""
    if name not in (*ENGINES, "auto"):
        raise ValueError(f"Unknown engine {name!r}. Choose from {[*ENGINES, 'auto']}.")
    return name


def choose_engine(name: str, geometry: Geometry, filled: float, turning: bool = False) -> str:
    """Return the engine that suits a problem, or refuse if that cannot fit in memory.

    `filled` is the share of the cells that a call is expected to touch. If the magnetization is
    `turning`, a stored engine is needed three times over, and so is any engine for gradients.
    """
    names = list(ENGINES) if name == "auto" else [name]
    costs = {}
    for key in names:
        copies = (3 if turning and key != "direct" else 1) * (3 if geometry.gradients else 1)
        costs[key] = Cost(*copies * np.array(astuple(ENGINES[key].cost(geometry, filled))))
    fitting = [key for key in names if costs[key].memory <= _budget(geometry)]
    best = min(fitting, key=lambda key: _seconds(costs[key])) if fitting else names[0]
    require_memory(
        costs[best].memory,
        f"The {best!r} engine, for {len(geometry.stations):,} stations and "
        f"{len(geometry.cells):,} cells,",
        f"Use engine={'direct' if name == 'auto' else 'auto'!r}, larger cells or a smaller window.",
    )
    if name == "auto":
        estimates = "; ".join(
            f"{key} {_seconds(cost) / thread_count():,.1f} s and {cost.memory / 1e6:,.0f} MB"
            for key, cost in costs.items()
        )
        logger.info(
            "Engine %r is the fastest within its budget of memory (estimates: %s).", best, estimates
        )
    return best


def working_engine(geometry: Geometry, sweeps: int, filled: float = 1.0) -> Engine:
    """Return the quicker of the engines that need little set-up, for a side problem."""
    direct, fft = DirectEngine.cost(geometry, filled), FFTEngine.cost(geometry, filled)
    if _seconds(fft, sweeps) < _seconds(direct, sweeps) and fft.memory <= _budget(geometry):
        return FFTEngine(geometry)
    return DirectEngine(geometry)


def _budget(geometry: Geometry) -> float:
    return _BYTES + _BYTES_EACH * (len(geometry.stations) + len(geometry.cells))


def _seconds(cost: Cost, sweeps: int = _SWEEPS) -> float:
    return cost.setup + sweeps * cost.sweep

"""The prior and the observations of some surveys over a grid; and pieces like given bodies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._numerics.pieces.geometry import Ground, elevation
from ..._numerics.sensitivity.geometry import unit_vector
from ..rocks import Rock
from . import prior as p
from .climb import holding
from .observations import Observations, Survey

_TOLERANCE = 0.25  # of a cell: how nearly a piece must meet a log, and how often that is tested
_MOST_LOGGED = 600  # points


@dataclass(frozen=True, eq=False)
class Setting:
    """All that a chain or a climb needs but its start. Coordinates are measured from `origin`."""

    origin: np.ndarray
    cell: float
    spread: float
    prior: p.Prior
    observations: Observations
    #: The logged intervals, as `Draws` keeps them.
    logs: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Known:
    """What is known of the ground before the data.

    Attributes
    ----------
    edges : tuple of numpy.ndarray
        Those of the cells. `ground` is measured from their first corner.
    direction : tuple of float
        The magnetization of the rocks that have none of their own.
    estimate : str
        "estimate" or "per_body" if that direction is unknown, else "".
    holes : tuple of numpy.ndarray
        The points, or the ends of the intervals, that are inside and outside a body.
    """

    edges: Sequence[np.ndarray]
    cell: float
    ground: Ground
    rocks: Sequence[Rock]
    direction: tuple[float, float]
    estimate: str
    demagnetization: bool
    holes: Sequence[np.ndarray]
    spread: float = 1.0


def setting_of(
    known: Known, surveys: Sequence[Survey], layers: bool = True, climbed: bool = False
) -> Setting:
    """Return the model of the ground. `layers` and `climbed` are those of `Observations`."""
    origin, moved = np.array([edge[0] for edge in known.edges]), []
    for survey in surveys:
        layout = replace(survey.layout, stations=survey.layout.stations - origin)
        clearance = _clearance(known.ground, layout.stations[~layout.downhole], known.cell)
        moved.append(survey._replace(layout=layout, clearance=clearance))
    logs = np.vstack([_intervals(ends, origin, 1 - k) for k, ends in enumerate(known.holes)])
    sensors = np.vstack([s.layout.stations[s.layout.downhole] for s in moved])
    logged = _logged(np.r_[logs, np.c_[sensors, sensors, np.zeros(len(sensors))]], known.cell)
    prior = _prior(known, origin, surveys[0].layout.field[0])
    observations = Observations(moved, logged, known.cell, layers, climbed)
    return Setting(origin, known.cell, known.spread, prior, observations, logs)


def _prior(known: Known, origin: np.ndarray, strength: float) -> p.Prior:
    table = [
        (
            rock.susceptibility,
            rock.density or 0,
            *unit_vector(*(rock.magnetization or known.direction)),
            bool(known.estimate and not rock.magnetization),
        )
        for rock in known.rocks
    ]
    marks = [
        (*(np.r_[mark, np.inf][:3] - origin).clip(max=1e301), number)
        for number, rock in enumerate(known.rocks)
        for mark in rock.near or ()
    ]
    box = np.array([[0, 0], [np.ptp(edge) for edge in known.edges[:2]]], float)
    return p.Prior(
        known.ground,
        box,
        float(np.sqrt(box[1].prod())),
        p.MEAN_COUNT,
        float(np.log(known.spread) / special.ndtri(0.9)),
        float(strength),
        np.array(table, float),
        np.array(marks, float).reshape(-1, 4),
        next((number for number, rock in enumerate(known.rocks) if rock.near is None), -1),
        known.estimate == "estimate",
        bool(known.demagnetization),
    )


def _clearance(ground: Ground, stations: np.ndarray, cell: float) -> float:
    sample = stations[:: 1 + len(stations) // 200]
    heights = [z - elevation(ground, x, y) for x, y, z in sample]
    return float(max(np.median(heights or [0]), cell / 2))


def _intervals(ends: np.ndarray, origin: np.ndarray, inside: int) -> np.ndarray:
    """Return rows of the two ends of what is known, and `inside`. A point is both of its ends."""
    ends = ends if ends.ndim == 3 else np.repeat(ends.reshape(-1, 1, 3), 2, axis=1)
    return np.column_stack([(ends - origin).reshape(-1, 6), np.full(len(ends), inside)])


def _logged(logs: np.ndarray, cell: float) -> np.ndarray:
    """Return points along the logs, each with its inverse tolerance, which is negative outside."""
    lengths = np.linalg.norm(logs[:, 3:6] - logs[:, :3], axis=1)
    step = max(_TOLERANCE * cell, lengths.sum() / _MOST_LOGGED)
    counts = np.maximum(np.round(lengths / step), 1).astype(int)
    rows = np.repeat(logs, counts, axis=0)
    shares = np.concatenate([[], *((np.arange(n) + 0.5) / n for n in counts)])[:, None]
    points = rows[:, :3] + shares * (rows[:, 3:6] - rows[:, :3])
    logged = np.column_stack([points, (2 * rows[:, 6] - 1) / (_TOLERANCE * cell)])
    return logged[:: 1 + len(logged) // (2 * _MOST_LOGGED)]


def row_like(
    setting: Setting, points: np.ndarray, shares: np.ndarray, volume: float, along: np.ndarray
) -> np.ndarray:
    """Return the coordinates of the ellipsoid with the moments of a body's cells, and its volume.

    It is magnetized about `along` a unit vector, if directions are unknown.
    """
    points, prior = points - setting.origin, setting.prior
    moments = np.cov(points.T, aweights=shares, bias=True) + np.eye(3) * setting.cell**2 / 50
    row = p.coordinates_of(prior, shares @ points / shares.sum(), holding(moments, volume))
    row[p.REMANENCE :] = *(1.5 * (along - prior.rocks[0, 2:5] / 2)), 0.6
    return row

"""The path of a drill hole from its survey, by minimum curvature."""

from dataclasses import dataclass

import numpy as np

_SAG = 0.5  # metres by which a straight piece may miss the path


def tangents(azimuths: np.ndarray, dips: np.ndarray) -> np.ndarray:
    """Give unit vectors east, north and up for degrees from north, and up from the level."""
    azimuths, dips = np.radians(azimuths), np.radians(dips)
    return np.column_stack(
        [np.cos(dips) * np.sin(azimuths), np.cos(dips) * np.cos(azimuths), np.sin(dips)]
    )


@dataclass(frozen=True, eq=False)
class HolePath:
    """A circular arc from each survey station to the next, and a straight line beyond them.

    Attributes
    ----------
    collar : (3,) numpy.ndarray
        Easting, northing and elevation, in metres.
    depths : (n,) numpy.ndarray
        The stations' distances along the hole in metres, rising from 0.
    directions : (n, 3) numpy.ndarray
        The hole's unit tangent at each.
    """

    collar: np.ndarray
    depths: np.ndarray
    directions: np.ndarray

    def at(self, depths: np.ndarray) -> np.ndarray:
        """Give the (n, 3) places at these distances along the hole."""
        first, last = self.directions, np.vstack([self.directions[1:], self.directions[-1:]])
        spans = np.append(np.diff(self.depths), 1.0)
        stations = self.collar + np.cumsum(
            np.vstack([np.zeros(3), _along_arc(first, last, spans, spans)[:-1]]), axis=0
        )
        arc = np.searchsorted(self.depths, depths, "right") - 1
        gone = depths - self.depths[arc]
        return stations[arc] + _along_arc(first[arc], last[arc], spans[arc], gone)

    def pieces(self, top: float, bottom: float) -> np.ndarray:
        """Give the (n, 2, 3) ends of the fewest equal, straight pieces that follow an interval."""
        shares, count = np.linspace(0, 1, 9), 0
        while True:
            count += 1
            depths = top + (bottom - top) * (np.arange(count)[:, None] + shares) / count
            path = self.at(depths.ravel()).reshape(count, -1, 3)
            chords = path[:, :1] + shares[:, None] * (path[:, -1:] - path[:, :1])
            if np.linalg.norm(path - chords, axis=2).max() <= _SAG:
                return path[:, [0, -1]]


def _along_arc(
    first: np.ndarray, last: np.ndarray, spans: np.ndarray, gone: np.ndarray
) -> np.ndarray:
    """Give the offsets after going so far along arcs whose tangents turn from `first` to `last`."""
    cosines = np.sum(first * last, axis=1)
    inward = last - cosines[:, None] * first
    sines = np.linalg.norm(inward, axis=1)
    turns = np.arctan2(sines, cosines) * gone / spans
    # These are R sin(turn) and R (1 - cos(turn)), in a form that holds for a straight hole.
    ahead = gone * np.sinc(turns / np.pi)
    aside = gone * np.sin(turns / 2) * np.sinc(turns / (2 * np.pi))
    return ahead[:, None] * first + (aside / np.where(sines > 0, sines, 1))[:, None] * inward

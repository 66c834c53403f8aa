"""What `invert_posterior` returns, and its stored format."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._basics.archive import PathLike, read_archive, refuse_existing, write_archive
from .._basics.checks import check_count, check_positive
from .._basics.errors import MagModulusWarning
from .._numerics.pieces.draws import Draws, holders, shares, subset
from .._numerics.pieces.geometry import Ground
from . import drilling
from .result import Result, check_queries, pack, unpack

FORMAT_VERSION = 1
MAX_LENGTH, MIN_DIP = 500, 60
_POINTS = 20_000  # at a time


class Sample(NamedTuple):
    """The private part of a posterior."""

    draws: Draws
    #: The number in the table of targets of each piece of the draws, or 0.
    labels: np.ndarray
    #: The chance of a target in each (east, north) column of the mesh.
    below: np.ndarray


class Posterior:
    """Draws of the ground that fit the data, and the chances that follow from them.

    A chance is that of a target: rock about as magnetic as was given, under the stated prior.
    It does not say whether such rock is ore. In every table, ``_low`` and ``_high`` are the 10th
    and 90th percentiles.

    Parameters
    ----------
    **parts
        Not public. Get a posterior from `invert_posterior` or `load_result`.

    Attributes
    ----------
    result : Result
        What `invert` gives for the same data.
    probability : (n_cells,) numpy.ndarray
        The chance of a target in each cell of ``result.mesh``, as a mean over the cell.
    targets : pandas.DataFrame
        One row a target, likeliest first: ``target`` (its number, from 1), the ``chance`` that
        there is one under its part of the map, and its centre's ``easting`` and ``northing`` (m).
        Given that there is: the elevations of its ``top`` and ``bottom`` (m), its ``volume``
        (m³), ``susceptibility`` (SI) and ``susceptibility_volume`` (SI m³), each as a median,
        and with ``_low`` and ``_high``.
    traces : dict of (n_chains, n_draws) numpy.ndarray
        For ArviZ: the number of ``pieces``, the ``volume`` (m³) of all the targets, and the
        ``volume_1``, ``volume_2`` and so on of those that are more likely than not.
    convergence : pandas.DataFrame
        The ``r_hat`` and effective sample size (``ess``) of each ``trace``, from ArviZ.
    agreement : float
        Between two chains' chances, Σ min / Σ max over the cells: the mean of all pairs.
    warnings, assumptions : list of str
        What to distrust, with the remedy; and what the chances rest on.
    settings : dict
        The arguments that repeat the run, beside those in ``result.settings``.

    Examples
    --------
    >>> bool(posterior.targets["chance"][0] > 0.9)
    True
    """

    def __init__(self, **parts: Any) -> None:
        self.result: Result = parts["result"]
        self.probability: np.ndarray = parts["probability"]
        self.targets: pd.DataFrame = parts["targets"]
        self.traces: dict[str, np.ndarray] = parts["traces"]
        self.convergence: pd.DataFrame = parts["convergence"]
        self.agreement: float = parts["agreement"]
        self.warnings: list[str] = parts["warnings"]
        self.assumptions: list[str] = parts["assumptions"]
        self.settings: dict[str, Any] = parts["settings"]
        self._sample: Sample = parts["_sample"]

    def probability_at(self, points: ArrayLike) -> np.ndarray:
        """Find the chance that each of some points is in a target.

        Parameters
        ----------
        points : (n, 3) array_like
            Easting, northing and elevation, in metres.

        Returns
        -------
        (n,) numpy.ndarray
            Chances from 0 to 1.

        Examples
        --------
        >>> posterior.probability_at([(0, 0, -125), (150, 150, -50)]).round().tolist()
        [1.0, 0.0]
        """
        return shares(self._sample.draws, check_queries(points))

    def draws_at(self, points: ArrayLike) -> np.ndarray:
        """Find whether each draw has a target at each of some points.

        Parameters
        ----------
        points : (n, 3) array_like
            Easting, northing and elevation, in metres.

        Returns
        -------
        (n_draws, n) numpy.ndarray of bool
            The draws of the first chain, then those of the second, and so on.

        Examples
        --------
        >>> both = posterior.draws_at([(0, 0, -100), (0, 0, -150)]).all(axis=1)
        >>> bool(both.mean() > 0.5)
        True
        """
        at = check_queries(points)
        parts = np.array_split(at, 1 + len(at) // _POINTS)
        return np.hstack([holders(self._sample.draws, part) != 0 for part in parts])

    def holes(self, table: Any) -> pd.DataFrame:
        """Find the odds of straight drill holes.

        Parameters
        ----------
        table : pandas.DataFrame or dict
            A row for each hole: its collar's ``easting``, ``northing`` and ``elevation`` (m; by
            default the ground's), ``azimuth`` (degrees clockwise from the map's north), ``dip``
            (degrees, negative down) and ``length`` (m). A collar may be underground.

        Returns
        -------
        pandas.DataFrame
            The table, with the ``chance`` of a hit; ``entry_low``, ``entry`` and ``entry_high``,
            the metres along the hole at which it first enters a target, if it does; and the
            ``metres`` that it is expected to run in targets, a miss counting as none.

        Examples
        --------
        >>> hole = dict(easting=0, northing=0, azimuth=0, dip=-90, length=200)
        >>> bool(posterior.holes(hole)["chance"][0] > 0.9)
        True
        """
        draws = self._sample.draws
        return drilling.with_odds(draws, drilling.check_holes(draws, table))

    def plan_holes(
        self,
        count: int = 3,
        *,
        max_length: float = MAX_LENGTH,
        min_dip: float = MIN_DIP,
        collars: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """Choose straight holes that together are expected to hit the most targets.

        So a second hole tests another target, or covers the first one's miss. A target that a
        hole in ``inside`` has hit is not sought again. The holes are chosen on the first leg of
        each chain, and their odds come from the second, so that choosing does not flatter them.

        Parameters
        ----------
        count : int, optional
            The most holes.
        max_length : float, optional
            The longest hole, in metres.
        min_dip : float, optional
            The flattest hole, in degrees below the horizontal. 90 allows only vertical ones.
        collars : (n, 2) or (n, 3) array_like, optional
            The only places to drill from, in metres. By default, anywhere on the ground.

        Returns
        -------
        pandas.DataFrame
            A table as from `holes`, the most useful hole first.

        Warns
        -----
        MagModulusWarning
            If fewer holes are worth drilling.

        Examples
        --------
        >>> bool(posterior.plan_holes(1, max_length=250)["chance"][0] > 0.9)
        True
        """
        count, length, min_dip = check_plan(count, max_length, min_dip)
        draws, labels, _ = self._sample
        starts = None if collars is None else drilling.check_collars(draws, collars, "collars")
        choosing, kept = _legs(self, 0)
        holes = drilling.best_holes(choosing, labels[kept], count, length, min_dip, starts)
        if len(holes) < count:
            warnings.warn(fewer_holes(len(holes), count), MagModulusWarning, stacklevel=2)
        return drilling.with_odds(_legs(self, 1)[0], holes)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the posterior to one file, which `load_result` reads.

        Parameters
        ----------
        path : str or os.PathLike
            The file, by convention ``*.npz``.
        overwrite : bool, optional
            Replace the file if it exists.
        """
        refuse_existing(path, overwrite)
        draws, labels, below = self._sample
        parts = vars(self) | draws._asdict() | draws.ground._asdict()
        parts |= {"labels": labels, "below": below}
        parts |= {f"trace {name}": values for name, values in self.traces.items()}
        arrays: dict[str, np.ndarray] = {}
        content = {
            name: pack(part, name, arrays)
            for name, part in parts.items()
            if name not in ("_sample", "ground", "traces")
        }
        write_archive(path, "posterior", FORMAT_VERSION, {"content": content}, arrays, True)

    def __repr__(self) -> str:
        likely = int(np.sum(self.targets["chance"] > 0.5))
        return (
            f"<Posterior: {len(self.targets)} targets, {likely} more likely than not, "
            f"agreement {self.agreement:.2f}, {len(self.warnings)} warnings>"
        )


def sample_of(posterior: Posterior) -> Sample:
    """Return the part of a posterior that only this package reads."""
    return vars(posterior)["_sample"]


def holes_for(result: Any, holes: Any) -> pd.DataFrame | None:
    """Return a table of holes with its odds, which only a posterior can give.

    Holes that are still as they were planned keep the odds of the draws that did not choose them.
    """
    if holes is None:
        return None
    if not isinstance(result, Posterior):
        raise TypeError(f"holes need a Posterior for their odds, got a {type(result).__name__}.")
    draws = sample_of(result).draws
    table = drilling.check_holes(draws, holes)
    planned, odds = drilling.with_odds(_legs(result, 1)[0], table), list(drilling.ODDS)
    if set(odds) <= set(table) and np.allclose(table[odds], planned[odds], equal_nan=True):
        return planned
    return drilling.with_odds(draws, table)


def _legs(posterior: Posterior, leg: int) -> tuple[Draws, np.ndarray]:
    """Return the draws of every chain's first leg (0) or second (1), and their pieces' numbers."""
    draws, each = sample_of(posterior).draws, posterior.traces["pieces"].shape[1]
    return subset(draws, np.flatnonzero(np.arange(draws.n_draws) % each // (each // 2) == leg))


def check_plan(count: Any, max_length: Any, min_dip: Any) -> tuple[int, float, float]:
    """Return the checked limits of a plan of holes."""
    if check_positive("min_dip, in degrees below the horizontal,", min_dip) > 90:
        raise ValueError(f"min_dip must be at most 90, which is vertical; got {min_dip!r}.")
    return check_count("count", count), check_positive("max_length", max_length), float(min_dip)


def fewer_holes(found: int, count: int) -> str:
    """Return why a plan is short."""
    return (
        f"{f'Only {found}' if found else 'None'} of the {count} holes asked for "
        f"{'is' if found < 2 else 'are'} worth drilling: no other within the limits has a chance "
        f"of {drilling.WORTHWHILE:.0%} to hit a target that is not hit already."
    )


def load_posterior(path: PathLike) -> Posterior:
    """Read what `Posterior.save` wrote."""
    header, arrays = read_archive(path, "posterior", FORMAT_VERSION)
    parts = {name: unpack(node, name, arrays) for name, node in header["content"].items()}
    parts["ground"] = Ground(*(parts[name] for name in Ground._fields))
    sample = Sample(
        Draws(*(parts[name] for name in Draws._fields)), parts["labels"], parts["below"]
    )
    traces = {k.removeprefix("trace "): v for k, v in parts.items() if k.startswith("trace ")}
    return Posterior(**parts, traces=traces, _sample=sample)

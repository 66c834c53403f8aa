"""Fitting fewer stations where a line is read far more often than its field can change."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree
from simpeg import Data
from simpeg.potential_fields import magnetics

from ..._fitting.misfit import Misfit
from ..._numerics.levelset.grid import Grid
from ..._numerics.sensitivity.choice import working_engine
from ..._parts.data import SurveyData, as_survey_data, replaced
from ..._parts.survey import layout_of, make_survey
from ..._results.result import Result

# A stretch is this share of the distance from the stations to the nearest cells' centres. The
# parabola then misses the peak of the sharpest anomaly that a cell can make by about 1 %.
_STRETCH = 0.75
_LARGE = 10_000  # stations: with fewer, the time goes elsewhere
_FEWEST = 4  # stations in a stretch: a parabola through fewer averages nothing
_SMOOTH = 2.0  # standard deviations (rms) within which a stretch's readings must follow a parabola
_WORTHWHILE = 0.5  # share of the stations that may be left, for merging to be worth its while
_SAMPLE = 2000  # stations, for their distance from the cells
_APART = 1000  # stretches between one line and the next, so that no spline joins them


@dataclass(frozen=True, eq=False)
class Merging:
    """Each stretch of line as one datum: the middle of a parabola through its readings.

    Unlike their mean, that does not flatten a peak. A stretch that holds a bad station, or is not
    smooth, keeps all its stations.

    Attributes
    ----------
    full : SurveyData
        The data at every station.
    matrix : scipy.sparse.csr_matrix
        Turns values at every station into those at the merged ones.
    first : numpy.ndarray
        The first station of each merged one.
    along : numpy.ndarray
        Each station's distance along the lines, in stretches.
    """

    full: SurveyData
    matrix: sp.csr_matrix
    first: np.ndarray
    along: np.ndarray

    @cached_property
    def data(self) -> SurveyData:
        """The merged data."""
        full, layout = self.full, layout_of(self.full.survey)
        origin = layout.stations[0]
        stations = origin + self.matrix @ (layout.stations - origin)
        return replaced(
            full,
            survey=make_survey([magnetics.Point(stations, list(layout.names))], layout.field),
            dobs=self.matrix @ full.dobs,
            standard_deviation=np.sqrt(self.matrix.power(2) @ full.standard_deviation**2),
            lines=None if full.lines is None else full.lines[self.first],
            notes=[
                *full.notes,
                f"The lines are read more often than their field can change, so the "
                f"{len(full.dobs):,} stations were fitted as {len(stations):,}. The result "
                "predicts every one.",
            ],
        )

    def as_fitted(self, result: Result) -> Result:
        """Return the reverse of `at_every_station`."""
        data = self.data
        return replace(
            result,
            observed=data.dobs,
            predicted=self.matrix @ result.predicted,
            regional=self.matrix @ result.regional,
            outliers=result.outliers[self.first],
            standard_deviation=data.standard_deviation,
            locations=data.survey.receiver_locations,
            components=result.components[self.first],
        )

    def at_every_station(self, result: Result, misfit: Misfit) -> Result:
        """Return a result of the merged data, with the bodies' field computed at every station.

        The regional, and what exact shapes add to their cells' field, are interpolated.
        """
        (dataset,), full = misfit.datasets, self.full
        forward, layout = dataset.forward, layout_of(full.survey, dataset.layout.exact)
        cells = np.flatnonzero(filled := misfit.filled)
        ratios, moments = forward.sources(cells)
        chi = misfit.map.susceptibility * filled[cells]
        used = cells if len(cells) else [0]  # an engine for all the cells would take gigabytes
        geometry = replace(
            forward.geometry, stations=layout.stations, cells=forward.geometry.cells[used]
        )
        field = working_engine(geometry, 1).forward(
            np.arange(len(cells)), ratios * chi, moments=moments
        )
        added = misfit.anomaly - dataset.layout.measure(forward.field(cells, chi))
        smooth = CubicSpline(self.matrix @ self.along, np.column_stack([added, result.regional]))
        added, regional = smooth(self.along).T.copy()
        counts = np.diff(self.matrix.indptr)
        return replace(
            result,
            observed=full.dobs.copy(),
            predicted=layout.measure(field) + added + regional,
            regional=regional,
            outliers=result.outliers.repeat(counts),
            standard_deviation=np.array(full.standard_deviation),
            locations=layout.stations,
            components=result.components.repeat(counts),
        )


def merging_of(data: Data, outliers: np.ndarray, grid: Grid) -> Merging | None:
    """Return how to merge stations above ground that lie on lines, or None if it gains little."""
    full, layout = as_survey_data(data), layout_of(data.survey)
    if len(full.dobs) < _LARGE or full.gridded or full.converted:  # whose errors do not average
        return None
    if len(layout.names) > 1 or layout.is_modulus:
        return None
    steps = np.linalg.norm(np.diff(layout.stations, axis=0), axis=1)
    steps /= _STRETCH * _distance(layout.stations, grid)
    ends = steps > 2 / _FEWEST
    if full.lines is not None:
        ends |= np.diff(full.lines) != 0
    # Repeated stations are moved slightly apart.
    along = np.r_[0, np.cumsum(np.where(ends, _APART, np.maximum(steps, 1e-3)))]
    lines = np.r_[0, np.cumsum(ends)]
    starts = np.r_[0, np.flatnonzero(ends) + 1]
    lengths = along[np.r_[starts[1:], len(along)] - 1] - along[starts] + 1e-6
    places = (along - along[starts][lines]) * (np.ceil(lengths) / lengths)[lines]
    opens = np.r_[True, ends | (np.diff(np.floor(places)) != 0)]
    labels = np.cumsum(opens) - 1
    counts = np.bincount(labels)

    offsets = along - (np.bincount(labels, along) / counts)[labels]
    powers = offsets[:, None] ** np.arange(3)
    first = np.flatnonzero(opens)
    normal = np.add.reduceat(powers[:, :, None] * powers[:, None], first)
    shares = np.einsum("iab,ib->ia", np.linalg.pinv(normal, hermitian=True)[labels], powers)
    parabolas = np.add.reduceat(shares * full.dobs[:, None], first)
    misses = (np.sum(parabolas[labels] * powers, axis=1) - full.dobs) / full.standard_deviation
    smooth = np.bincount(labels, misses**2) <= _SMOOTH**2 * (counts - 3)
    merged = (smooth & (counts >= _FEWEST) & (np.bincount(labels, outliers) == 0))[labels]
    first = np.flatnonzero(opens | ~merged)
    if len(first) > _WORTHWHILE * len(along):
        return None
    entries = np.where(merged, shares[:, 0], 1), np.arange(len(along)), np.r_[first, len(along)]
    return Merging(full, sp.csr_matrix(entries), first, along)


def _distance(stations: np.ndarray, grid: Grid) -> float:
    """Return the distance to the nearest cell's centre that nine stations in ten exceed."""
    tops = grid.numbers[grid.mask & ~np.pad(grid.mask, [(0, 0), (0, 0), (0, 1)])[:, :, 1:]]
    sample = stations[:: 1 + len(stations) // _SAMPLE]
    return float(np.quantile(KDTree(grid.centres(tops)).query(sample)[0], 0.1))

"""The regional plane."""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ..._fitting.layout import COMPONENTS, plane_columns
from ..._fitting.misfit import Misfit
from .base import LevelSetDirective, Turn, acts_at

_PLANE = ["survey", "component", "easting", "northing", "level", "slope_east", "slope_north"]


@acts_at(Turn.REGIONAL)
class FitRegional(LevelSetDirective):
    """Fits a plane to the residual of each magnetic or gravity survey, every epoch.

    This package's simulations include the plane in ``dpred`` from then on. Moduli, and the data of
    other kinds of survey, are left alone.

    Examples
    --------
    >>> data.dobs += 300
    >>> regional = mm.FitRegional()
    >>> level_set = BaseInversion(problem, [regional]).run(start)
    >>> round(regional.regional.mean() / 10) * 10
    300
    """

    @property
    def regional(self) -> np.ndarray:
        """What was fitted besides the bodies, one value in nT for each datum."""
        return self.state.regional

    @property
    def planes(self) -> pd.DataFrame:
        """The planes, one row for each survey (from 0) and component.

        Each has its ``level`` in nT at the stations' mean ``easting`` and ``northing`` (m), and
        its ``slope_east`` and ``slope_north`` in nT/m.
        """
        rows, misfit = [], self.opt.misfit
        for number, dataset in enumerate(misfit.datasets):
            for code in np.unique(dataset.layout.codes) if dataset.layout.has_plane else []:
                data = dataset.span.start + np.flatnonzero(dataset.layout.codes == code)
                middle = misfit.places[data, :2].mean(axis=0)
                columns = np.column_stack([np.ones(len(data)), misfit.places[data, :2] - middle])
                plane = np.linalg.lstsq(columns, self.state.plane[data])[0]
                rows.append([number, COMPONENTS[code], *middle, *plane])
        return pd.DataFrame(rows, columns=_PLANE)

    def open(self) -> None:
        """Free the planes, and fit them to the start."""
        free_planes(self.opt.misfit)
        # Twice, as `FitBackground` does: on clean data the two then agree to the last bit.
        self._fit()
        self._fit()

    def endIter(self) -> None:
        """Fit the planes."""
        self._fit()

    def close(self) -> None:
        """Fit the planes to the last bodies."""
        self._fit()

    def finish(self) -> None:
        """Hold the planes as they are."""
        self.opt.misfit.linear.columns.pop("plane", None)

    def _fit(self) -> None:
        self._misfit.fit_regional()
        self.opt.update(field=False)


def free_planes(misfit: Misfit) -> None:
    """Make a plane in each component of each survey that can have one, one of the linear terms."""
    planes = [
        plane_columns(d.layout) if d.layout.has_plane else np.zeros((len(d.observed), 0))
        for d in misfit.datasets
    ]
    misfit.linear.columns["plane"] = block_diag(*planes)

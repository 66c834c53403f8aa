"""Survey data that remember what their file said."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from simpeg import Data


class SurveyData(Data):
    """A ``simpeg.Data`` with the ground, the projection and notes on how it was made.

    Attributes
    ----------
    topography : (n, 3) numpy.ndarray or None
        Easting, northing and elevation of points on the ground, in metres.
    crs : str or None
        The projected coordinate system of the stations, such as ``"EPSG:32754"``.
    notes : list of str
        What was chosen, dropped or assumed.
    """

    def __init__(
        self,
        survey: Any,
        *,
        topography: np.ndarray | None = None,
        crs: str | None = None,
        notes: Sequence[str] = (),
        converted: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(survey, **kwargs)
        self.topography = topography
        self.crs = crs
        self.notes = list(notes)
        # Values from equivalent sources have no noise, only smooth errors, so they must not be
        # fitted more closely than their standard deviations.
        self._converted = converted

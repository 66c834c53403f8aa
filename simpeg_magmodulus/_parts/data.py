"""Survey data that remember what their file said."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from simpeg import Data

_ATTRIBUTES = (
    *("topography", "crs", "notes", "lines", "file_lines"),
    *("measured", "gridded", "converted", "grid_north"),
)


class SurveyData(Data):
    """A ``simpeg.Data`` with the ground, the projection and notes on how it was made.

    Each parameter is also an attribute.

    Parameters
    ----------
    survey : simpeg.potential_fields.magnetics.Survey
        The stations and the inducing field.
    topography : (n, 3) numpy.ndarray, optional
        Easting, northing and elevation of points on the ground, in metres.
    crs : str, optional
        The projected coordinate system of the stations, such as ``"EPSG:32754"``.
    notes : sequence of str, optional
        What was chosen, dropped or assumed.
    lines : (n_data,) numpy.ndarray of int, optional
        A label for the flight line of each datum: its number, if the file's are whole numbers.
    file_lines : (n_data,) numpy.ndarray of int, optional
        The line of the file, counted from 1, that each datum came from.
    measured : bool, optional
        Whether the data are measurements, so that a total-field anomaly is the change in the
        field's length rather than its projection on the inducing field.
    gridded : bool, optional
        Whether the data are a grid's nodes, interpolated from measurements.
    converted : bool, optional
        Whether the values come from equivalent sources. Like gridded ones they have smooth errors
        and no noise, so they must not be fitted more closely than their standard deviations.
    grid_north : float, optional
        Degrees to add to a declination from true north to get one from grid north.
    **kwargs
        Passed to ``simpeg.Data``, such as ``dobs`` and ``standard_deviation``.

    Examples
    --------
    >>> flown = mm.SurveyData(data.survey, dobs=data.dobs, measured=True, crs="EPSG:32754")
    >>> mm.invert(flown, 0.1, mesh=mesh, progress=False).settings["total_field"]
    'exact'
    """

    def __init__(
        self,
        survey: Any,
        *,
        topography: np.ndarray | None = None,
        crs: str | None = None,
        notes: Sequence[str] = (),
        lines: np.ndarray | None = None,
        file_lines: np.ndarray | None = None,
        measured: bool = False,
        gridded: bool = False,
        converted: bool = False,
        grid_north: float = 0.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(survey, **kwargs)
        self.topography = topography
        self.crs = crs
        self.notes = list(notes)
        self.lines = self._one_a_datum("lines", lines)
        self.file_lines = self._one_a_datum("file_lines", file_lines)
        self.measured = measured
        self.gridded = gridded
        self.converted = converted
        self.grid_north = grid_north

    def _one_a_datum(self, name: str, labels: np.ndarray | None) -> np.ndarray | None:
        if labels is None:
            return None
        labels = np.asarray(labels)
        if labels.shape != (self.survey.nD,) or labels.dtype.kind not in "iu":
            raise ValueError(
                f"{name} must be one whole number for each of the {self.survey.nD} data, got "
                f"{labels.dtype} values of shape {labels.shape}."
            )
        return labels


def replaced(data: SurveyData, **changes: Any) -> SurveyData:
    """Return a copy with some of the constructor's arguments changed.

    With another number of data, give ``dobs``. The uncertainties, ``lines`` and ``file_lines`` are
    then dropped unless they are given too.
    """
    kept = {name: getattr(data, name) for name in ("survey", *_ATTRIBUTES)}
    if (kept | changes)["survey"].nD != data.survey.nD:
        kept |= {"lines": None, "file_lines": None}
    else:
        kept["dobs"] = data.dobs
        if "standard_deviation" not in changes:
            kept |= {"relative_error": data.relative_error, "noise_floor": data.noise_floor}
    return SurveyData(**(kept | changes))


def as_survey_data(data: Data) -> SurveyData:
    """Return any SimPEG data as `SurveyData`."""
    if isinstance(data, SurveyData):
        return data
    errors = {"relative_error": data.relative_error, "noise_floor": data.noise_floor}
    known: dict[str, Any] = {name: getattr(data, name, None) for name in ("topography", "crs")}
    return SurveyData(data.survey, dobs=data.dobs, **errors, **known)

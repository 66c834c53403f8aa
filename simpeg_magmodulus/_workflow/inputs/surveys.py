"""The surveys of a list: which one leads, and the checked data of the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from simpeg import Data
from simpeg.potential_fields import gravity

from ..._basics.checks import check_deviations, check_observed
from ..._fitting.layout import COMPONENTS, GRADIENTS, Layout
from ..._numerics.ground.lines import find_lines
from ..._parts.data import as_survey_data, replaced
from ..._parts.survey import gravity_layout, layout_of
from ..modulus.conversion import remove_plane, total_field_of, unpack
from ..stations.screening import screen

# Uncertainties for data that have none: a share of each anomaly, and a floor as a share of the
# largest modulus or of the anomalies' standard deviation. Only their proportions matter to the fit.
_MODULUS_ERRORS, _FIELD_ERRORS = (0.04, 0.005), (0.02, 0.05)
_FEWEST = 10  # stations: a plane takes up three


@dataclass(frozen=True, kw_only=True, eq=False)
class Survey:
    """One survey of an inversion, ready to fit."""

    #: Its place in the list that was given, from 1.
    number: int
    #: The data as they were given; and with bad stations mended and uncertainties chosen.
    given: Data
    data: Data
    #: The data that are set aside.
    outliers: np.ndarray
    total_field: str
    notes: Sequence[str] = ()
    set_aside: Sequence[str] = ()

    @cached_property
    def layout(self) -> Layout:
        """The stations, and what each datum is."""
        if is_gravity(self.data):
            return gravity_layout(self.data.survey)
        return layout_of(self.data.survey, self.total_field == "exact")

    @property
    def kind(self) -> str:
        """Either "magnetic" or "gravity"."""
        return self.layout.kind

    @property
    def name(self) -> str:
        """What messages call it."""
        return f"survey {self.number} ({', '.join(sorted(self.layout.names))})"

    @property
    def weights(self) -> np.ndarray:
        """The inverse of the stated uncertainties, and zero for the outliers."""
        return ~self.outliers / self.data.standard_deviation

    @property
    def lines(self) -> np.ndarray:
        """The line of each datum, as its file says or as the stations' order shows; or -1."""
        if (lines := getattr(self.data, "lines", None)) is not None:
            return lines
        lines = np.full(len(self.outliers), -1)
        for channel in self.layout.surface_channels():
            points = self.layout.stations[self.layout.rows[channel]]
            lines[channel] = find_lines(points - points.mean(axis=0))
        return lines

    @property
    def surface(self) -> np.ndarray:
        """The stations that are not down a hole."""
        return self.layout.stations[~self.layout.downhole]


def is_gravity(data: Any) -> bool:
    """Return whether these are SimPEG's gravity data."""
    return isinstance(data, Data) and isinstance(data.survey, gravity.Survey)


def read(data: Any) -> tuple[Layout, np.ndarray, np.ndarray | None]:
    """Return checked magnetic or gravity data: layout, values and any standard deviations."""
    if not is_gravity(data):
        return unpack(data)
    layout, observed = gravity_layout(data.survey), check_observed(data.dobs, False)
    if len(observed) < _FEWEST or np.ptp(observed) == 0:
        raise ValueError(
            f"Gravity needs at least {_FEWEST} stations and an anomaly, but has {len(observed)} "
            f"values from {observed.min():g} to {observed.max():g} mGal."
        )
    unset = data.relative_error is None and data.noise_floor is None
    stated = not unset and data.standard_deviation.any()
    return layout, observed, check_deviations(data.standard_deviation) if stated else None


def listed(data: Any) -> tuple[list[Data], int]:
    """Return one survey or several as a list, and the place of the one that leads.

    The mesh and the start are made from that one. It is the widest magnetic survey above ground,
    and a modulus only if there is no other.
    """
    given = list(data) if isinstance(data, list | tuple) else [data]
    ranks = []
    for number, each in enumerate(given, 1):
        try:
            layout = read(each)[0]
        except (TypeError, ValueError) as error:
            if len(given) == 1:
                raise
            raise type(error)(f"Survey {number}: {error}") from None
        above = layout.stations[~layout.downhole, :2]
        width = np.hypot(*np.ptp(above, axis=0)) if len(above) else 0.0
        ranks.append((layout.kind == "magnetic", width > 0, not layout.is_modulus, width))
    if not any(rank[0] for rank in ranks):
        raise ValueError(
            "The data must include a magnetic survey. Gravity goes in a list with one, as in "
            "invert([magnetic, gravity], Rock(0.1, density=0.6))."
        )
    if len(systems := {str(crs) for each in given if (crs := getattr(each, "crs", None))}) > 1:
        raise ValueError(
            f"The surveys must share one coordinate system, but have {sorted(systems)}."
        )
    return given, ranks.index(max(ranks))


def checked_survey(
    data: Data, number: int, ground: Any, screened: bool, total_field: str | None
) -> Survey:
    """Return a survey with uncertainties, and with bad magnetic stations mended if `screened`."""
    mended, outliers, set_aside = data, np.zeros(len(data.dobs), bool), list[str]()
    if screened and not is_gravity(data):
        mended, outliers, set_aside = screen(data, ground)
    mended, notes = with_deviations(mended)
    return Survey(
        number=number,
        given=data,
        data=mended,
        outliers=outliers,
        total_field=total_field_of(data, total_field),
        notes=notes,
        set_aside=set_aside,
    )


def with_deviations(data: Data) -> tuple[Data, list[str]]:
    """Return the data with standard deviations, chosen if they have none, and a note if so."""
    layout, observed, deviations = read(data)
    if deviations is not None:
        return data, []
    anomaly, floors = remove_plane(layout, observed), np.zeros(len(observed))
    share, floor = _MODULUS_ERRORS if layout.is_modulus else _FIELD_ERRORS
    gradient = np.isin(layout.codes, [COMPONENTS.index(name) for name in GRADIENTS])
    hole, rules = layout.spread(layout.downhole), []
    for unit, kind in ("mGal" if is_gravity(data) else "nT", ~gradient), ("nT/m", gradient):
        for place, kept in ("", kind & ~hole), (" down a hole", kind & hole):
            if kept.any():
                size = anomaly[kept].max() if layout.is_modulus else anomaly[kept].std()
                floors[kept] = floor * (size or np.abs(anomaly).max())
                rules.append(f"{floors[kept][0]:.3g} {unit}{place}")
    chosen = replaced(as_survey_data(data), standard_deviation=share * np.abs(anomaly) + floors)
    rule = f"{share:.0%} of its anomaly plus {' or '.join(rules)}"
    return chosen, [f"The data have no uncertainties, so each is given {rule}."]


def footprint(
    stations: np.ndarray, anomaly: np.ndarray, others: Sequence[Survey]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the stations and anomaly to design a mesh from, given those of the leading survey.

    Magnetic stations beyond it are added, so that the mesh lies under them all. Its own are
    lowered to the height of any survey beneath them, so that an assumed ground lies below both.
    """
    for other in others:
        low, high, layout = stations.min(axis=0)[:2], stations.max(axis=0)[:2], other.layout
        points, above = layout.spread(layout.stations), ~layout.spread(layout.downhole)
        within = np.all((points[:, :2] >= low) & (points[:, :2] <= high), axis=1)
        if len(under := points[within & above]):
            gaps = stations[KDTree(stations[:, :2]).query(under[:, :2])[1], 2] - under[:, 2]
            drops = np.maximum(gaps, 0)[KDTree(under[:, :2]).query(stations[:, :2])[1]]
            stations = stations - np.outer(drops, [0, 0, 1])
        if other.kind == "magnetic":
            own, beyond = remove_plane(layout, other.data.dobs), above & ~within
            stations, anomaly = np.vstack([stations, points[beyond]]), np.r_[anomaly, own[beyond]]
    return stations, anomaly

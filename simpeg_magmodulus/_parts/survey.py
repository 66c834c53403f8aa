"""SimPEG's surveys, to and from the arrays that the fit works on."""

from typing import Any

import numpy as np
from simpeg.potential_fields import magnetics

from .._basics.checks import check_finite, check_points, check_positive
from .._fitting.layout import COMPONENTS, Field, Layout
from .receivers import ModulusReceiver


def layout_of(survey: Any, exact: bool = False) -> Layout:
    """Read a magnetics survey, whose total field may be `exact`."""
    if not isinstance(survey, magnetics.Survey):
        raise TypeError(f"Expected a SimPEG magnetics.Survey, got {type(survey).__name__}.")
    source = survey.source_field
    if not source.receiver_list:
        raise ValueError("The survey has no receivers.")
    stations, counts, codes = [], [], []
    for receiver in source.receiver_list:
        names = ["modulus"] if isinstance(receiver, ModulusReceiver) else receiver.components
        if unknown := set(names) - set(COMPONENTS):
            raise ValueError(
                f"Components {sorted(unknown)} are not supported. Use "
                f"{[name for name in COMPONENTS if name != 'modulus']} or a ModulusReceiver."
            )
        stations.append(check_points("Station locations", receiver.locations))
        counts.append(np.full(len(stations[-1]), len(names)))
        codes.append(np.tile([COMPONENTS.index(name) for name in names], len(stations[-1])))
    per_station = np.concatenate(counts)
    inclination, declination = check_finite(
        "The field's direction", [source.inclination, source.declination]
    )
    strength = check_positive("The field's strength", source.amplitude)
    return Layout(
        np.concatenate(stations),
        np.repeat(np.arange(len(per_station)), per_station),
        np.concatenate(codes).astype(np.int8),
        (strength, float(inclination), float(declination)),
        exact,
    )


def make_survey(receivers: list[Any], field: Field) -> magnetics.Survey:
    """Return a survey of these receivers in a field of (strength, inclination, declination)."""
    return magnetics.Survey(magnetics.UniformBackgroundField(receivers, *field))

"""SimPEG's surveys, to and from the arrays that the fit works on."""

from typing import Any

import numpy as np
from simpeg.potential_fields import gravity, magnetics

from .._basics.checks import check_finite, check_points, check_positive
from .._fitting.layout import COMPONENTS, MAGNETIC, Field, Layout, scalar_layout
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
        if unknown := set(names) - set(MAGNETIC):
            raise ValueError(
                f"Components {sorted(unknown)} are not supported. Use "
                f"{[name for name in MAGNETIC if name != 'modulus']} or a ModulusReceiver."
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


def is_vertical_gravity(survey: Any) -> bool:
    """Return whether this is a gravity survey of gz alone."""
    return isinstance(survey, gravity.Survey) and all(
        list(receiver.components) == ["gz"] for receiver in survey.source_field.receiver_list
    )


def gravity_layout(survey: gravity.Survey) -> Layout:
    """Read a gravity survey of gz."""
    if not is_vertical_gravity(survey):
        names = {name for rx in survey.source_field.receiver_list for name in rx.components}
        raise ValueError(
            f"A gravity survey must hold gz alone, but this holds {sorted(names)}. For the other "
            "components, build the inversion from the SimPEG parts."
        )
    return scalar_layout(check_points("Station locations", survey.receiver_locations), "gz")


def make_survey(receivers: list[Any], field: Field) -> magnetics.Survey:
    """Return a survey of these receivers in a field of (strength, inclination, declination)."""
    return magnetics.Survey(magnetics.UniformBackgroundField(receivers, *field))

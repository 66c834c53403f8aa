"""What a survey's data are: a total field, a modulus, a component or a gradient."""

import re

import numpy as np

from . import names
from .fluxgate import WEAKEST_FIELD
from .notes import Notes, quoted
from .units import field_unit, words

# "1vd" is the vertical gradient as contractors and gradiometers give it, positive downward.
KINDS = ("tmi", "modulus", "1vd", *names.COMPONENTS, "bz_down", *names.GRADIENTS)


def check_kind(kind: str | None) -> str | None:
    """Give `kind` in lower case, if it is None or one that can be modelled."""
    if kind is None or (isinstance(kind, str) and kind.lower() in KINDS):
        return kind and kind.lower()
    raise ValueError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}.")


def describe(kind: str) -> str:
    """Name a kind of data in the plural."""
    if kind in names.GRADIENTS:
        return f"gradients ({kind}, nT/m)"
    return {"tmi": "total-field anomalies", "modulus": "moduli of the anomalous field"}.get(
        kind, "components of the anomalous field"
    )


def settle_kind(
    name: str,
    declared_unit: str,
    given: str | None,
    data: np.ndarray,
    notes: Notes,
    file_name: str = "",
) -> tuple[str, np.ndarray]:
    """Give the kind, as SimPEG names it, and the data with SimPEG's sign.

    `name` is that of the column or the grid. The kind that is `given` decides, unless the name or
    the unit rules it out. A grid's `file_name` decides nothing.
    """
    unit = field_unit(name, declared_unit, title=bool(file_name))
    label = quoted(f"{name} ({declared_unit})" if declared_unit else name)
    # A grid's title may hold a place, such as Tilt Cove.
    filtered = names.mentions(name, names.TRANSFORMED) and not (file_name and given == "tmi")
    if filtered or (unit is not None and unit.per_length > 1):
        raise ValueError(
            f"The data, {label}, are named as an analytic signal or another filtered product, "
            "which is neither a total field, a modulus nor one gradient, and cannot be modelled. "
            "Use the total-field anomaly that it was made from, or correct the name."
            + " If only the name is wrong, give kind tmi."
            * bool(file_name)
        )
    named = _kind_named(name)
    gradient = unit is not None and unit.per_length == 1
    gradient |= named in ("1vd", *names.GRADIENTS) or names.mentions(name, names.ANY_GRADIENT)
    if given is not None and (declared := field_unit("", declared_unit)):
        gradient = declared.per_length == 1  # the user and the unit outweigh a name
    if gradient and given not in (None, "1vd", *names.GRADIENTS):
        raise ValueError(
            f"kind is {given}, but the data, {label}, are a gradient. Leave kind out, or give 1vd "
            "(vertical, positive downward), tmi_x, tmi_y or tmi_z (east, north, upward)."
        )
    if gradient and given is None and named not in ("1vd", *names.GRADIENTS):
        if names.mentions(
            name, "(d[tb])?d?[xy]|h|east|north|horiz(ontal)?|long(itudinal)?|trans(verse)?"
        ):
            raise ValueError(
                f"The data, {label}, are a horizontal gradient. Give kind tmi_x if it is taken "
                "toward the east, or tmi_y toward the north."
            )
        notes.warn(
            f"The data, {label}, are a gradient whose direction is not stated, and were taken to "
            "be the vertical one. Give kind (1vd, tmi_x, tmi_y or tmi_z) to settle it."
        )
        named = "1vd"
    kind = given or named
    if given is None and file_name and _doubt_by_file_name(file_name, kind or "tmi", notes):
        kind = kind or "tmi"
    if kind == "1vd":
        notes.add(
            "The vertical gradient was taken to be positive downward (the lower sensor less the "
            "upper), and its sign was changed for tmi_z, which is upward. If it is upward already, "
            "give kind tmi_z."
        )
        return "tmi_z", -data
    if kind == "bz_down":
        notes.add(
            "The vertical component is positive downward, and its sign was changed for bz, which "
            "is upward."
        )
        return "bz", -data
    if kind is None and data.min() >= 0 and np.median(data) < WEAKEST_FIELD:
        notes.warn(
            "The data were taken to be total-field anomalies, but none is negative and their "
            "name does not say. Give kind, tmi or modulus, to settle it."
        )
    return kind or "tmi", data


def _doubt_by_file_name(file_name: str, kind: str, notes: Notes) -> bool:
    """Warn if a file's name suggests another kind, and tell whether it suggests any."""
    hint = _kind_named(file_name)
    if names.mentions(file_name, f"{names.TRANSFORMED}|rte"):
        other = "a filtered product, such as an analytic signal, which cannot be modelled"
    elif hint in (None, "tmi") and names.mentions(file_name, names.ANY_GRADIENT) and kind == "tmi":
        other = "a gradient (kind 1vd, tmi_x, tmi_y or tmi_z)"
    elif hint not in (None, "tmi", kind):
        other = f"{'a vertical gradient' if hint == '1vd' else 'another quantity'} (kind {hint})"
    else:
        return hint is not None
    notes.warn(
        f"The data were taken to be {kind}. Only the file's name, {quoted(file_name)}, suggests "
        f"{other}. Give kind (--kind) to settle it."
    )
    return True


def is_reduced(name: str) -> bool:
    """Tell whether a name says that the data are reduced to the pole or the equator."""
    return names.mentions(name, names.REDUCED)


def check_not_reduced(name: str, file_name: str, inclination: float) -> None:
    """Refuse data reduced to the pole or the equator, unless the field given is the one there."""
    otherwise = ""
    if not is_reduced(name) and names.mentions(file_name, "[vd]?rtp|reduc(ed|tion)to(the)?pole"):
        name, otherwise = file_name, " If only the file's name is wrong, give kind."
    if is_reduced(name):
        at_equator = names.mentions(name, "rte|equator")
        if abs(inclination) != (0 if at_equator else 90):
            raise ValueError(
                f"The data, {quoted(name)}, are named as reduced to the "
                f"{'equator' if at_equator else 'pole'}, so they are not the total field at an "
                f"inclination of {inclination:.4g}°. Use the total-field anomaly before reduction. "
                "If you have only these, and no remanence, give field with an inclination of "
                f"{0 if at_equator else 90}.{otherwise}"
            )


def _kind_named(name: str) -> str | None:
    stem = names.stem(name)
    for kind in (*names.COMPONENTS, *names.GRADIENTS):
        if stem == kind.replace("_", ""):
            return kind
    if names.is_named(name, names.DOWNWARD):
        return "bz_down"
    if names.is_named(name, names.UPWARD):
        return "bz"
    if names.mentions(name, names.VERTICAL_GRADIENT):
        return "1vd"
    if re.fullmatch(names.MODULUS, stem) or {"modulus", "amplitude"} & set(words(name)):
        return "modulus"
    return (
        "tmi" if re.search("tmi|total", stem) or names.mentions(name, names.TOTAL_FIELD) else None
    )

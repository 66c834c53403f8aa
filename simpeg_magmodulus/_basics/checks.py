"""Checks of user input that several parts share."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_STRONGEST_ROCK = 20.0  # SI: about that of pure magnetite


def check_positive(name: str, value: Any, zero: bool = False) -> float:
    """Return `value` if it is one finite, positive number (or zero, if allowed)."""
    kind = "zero or a positive number" if zero else "a positive number"
    try:
        number = float(value) if np.ndim(value) == 0 else np.nan
    except (TypeError, ValueError):
        number = np.nan
    if not np.isfinite(number) or number < 0 or (number == 0 and not zero):
        raise ValueError(f"{name} must be {kind}, got {value!r}.")
    return number


def check_susceptibility(value: Any, name: str = "susceptibility") -> float:
    """Return `value` if a rock can have that SI susceptibility."""
    number = check_positive(name, value)
    if number > _STRONGEST_ROCK:
        raise ValueError(
            f"{name} is {number:g}, but no rock exceeds {_STRONGEST_ROCK:g} SI. Give plain SI, not "
            f"units of 1e-3 or 1e-5 SI: those would make it {number / 1e3:g} or {number / 1e5:g}."
        )
    return number


def check_flag(name: str, value: Any) -> bool:
    """Return `value` if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` if it is a whole number of at least `least`."""
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    return int(value)


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    """Return `value` if it is one of `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}, got {value!r}.")
    return value


def check_finite(name: str, values: ArrayLike) -> np.ndarray:
    """Return `values` as floats if none is NaN or infinite."""
    array = np.asarray(values, dtype=float)
    bad = np.argwhere(~np.isfinite(np.atleast_1d(array)))
    if len(bad):
        raise ValueError(
            f"{name} must be finite, but {len(bad)} of the values are NaN or infinite "
            f"(the first at index {bad[0, 0]})."
        )
    return array


def check_points(name: str, points: ArrayLike) -> np.ndarray:
    """Return `points` if they are finite rows of easting, northing and elevation."""
    array = check_finite(name, points)
    if array.ndim != 2 or array.shape[1] != 3 or not len(array):
        raise ValueError(
            f"{name} must be an (n, 3) array of easting, northing and elevation, "
            f"got shape {array.shape}."
        )
    return array


def check_direction(direction: Any) -> tuple[float, float] | None:
    """Return None, or an inclination and a declination in degrees."""
    if direction is None:
        return None
    if isinstance(direction, str) or np.shape(direction) != (2,):
        raise ValueError(
            f"magnetization must be None or (inclination, declination), got {direction!r}. "
            "To estimate it, pass 'estimate' or 'per_body' to invert, or use the "
            "EstimateMagnetization directive."
        )
    inclination, declination = check_finite("magnetization", direction)
    if abs(inclination) > 90:
        raise ValueError(f"The magnetization's inclination must be -90 to 90, got {inclination}.")
    return float(inclination), float(declination)


def check_observed(values: ArrayLike, modulus: bool) -> np.ndarray:
    """Return data that are finite and, if they are moduli, not negative."""
    values = check_finite("The observed data", values)
    if modulus and values.min() < 0:
        raise ValueError(
            f"A modulus cannot be negative, but {np.sum(values < 0)} values are (the first at "
            f"index {np.argmax(values < 0)}). If these are total-field data, give them tmi "
            "receivers and see to_modulus."
        )
    return values


def check_deviations(values: ArrayLike) -> np.ndarray:
    """Return standard deviations that are finite and positive."""
    values = check_finite("The data's standard deviations", values)
    if values.min() <= 0:
        raise ValueError(
            f"The uncertainties must be positive, but {np.sum(values <= 0)} standard deviations "
            f"are zero or less (the first at index {np.argmax(values <= 0)}). Add a noise_floor."
        )
    return values

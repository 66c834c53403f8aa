"""The paper's Heaviside, band and step-size rules."""

import numpy as np


def heaviside(phi: np.ndarray, width: float) -> np.ndarray:
    """Return H of Eq. 4, ramped over `width` so that it is a cell's filled fraction."""
    if width == 0:
        return (phi >= 0).astype(float)
    return np.clip(phi / width + 0.5, 0, 1)


def heaviside_derivative(phi: np.ndarray, width: float) -> np.ndarray:
    """Return the derivative of `heaviside`, which is zero if it has no ramp."""
    return (np.abs(phi) < width / 2) / (width or 1.0)


def within(phi: np.ndarray, distance: float) -> np.ndarray:
    """Return the cells nearer the surface than `distance`: Eq. 7.

    A body made of whole cells leaves many exactly that far away. Rounding must not decide them,
    or the result would depend on units.
    """
    return np.abs(phi) < (1 - 1e-6) * distance


def cfl_step(cfl: float, speed: float, spacing: np.ndarray, alpha: float = 0.0) -> float:
    """Return the time step of Eq. 9, or of Eq. 10 if `alpha` is left out."""
    rate = speed / spacing.min() + 2 * alpha * np.sum(spacing**-2.0)
    return cfl / rate if rate > 0 else 0.0

"""The likelihood: how probable the data are, given a field. It knows nothing of shapes.

The residual is whitened by the background's covariance, and a plane is taken out of it. Each
whitened value then follows Student's t, so that a rough patch of host rock is not a catastrophe.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics.pieces.field import Sensors
from ..._numerics.sensitivity.cell import fast, inner

TAILS = 8.0  # Student's degrees of freedom


class Likelihood(NamedTuple):
    """The data, as functions of the field at the sensors.

    Attributes
    ----------
    axes, lengths : numpy.ndarray
        A sensor reads its (n_blocks, 3, BLOCK) axis dotted with the field b. Where `lengths` is 1
        it reads |axis + b| - |axis| instead: an exact total field, or with no axis a modulus.
    regional : (n, n_blocks, 3, BLOCK) numpy.ndarray
        The regional fields that the shared coordinates multiply.
    starts, columns, entries : numpy.ndarray
        The sparse rows that turn readings into whitened data.
    observed : numpy.ndarray
        The whitened data.
    plane : (k, n_data) numpy.ndarray
        Orthonormal rows that span a whitened plane in each channel.
    log_determinant : float
        That of the whitener: minus half that of the covariance.
    logged : (n, 4) numpy.ndarray
        Points down holes, and for each the inverse of its tolerance in metres, negative outside.
    """

    sensors: Sensors
    axes: np.ndarray
    lengths: np.ndarray
    regional: np.ndarray
    starts: np.ndarray
    columns: np.ndarray
    entries: np.ndarray
    observed: np.ndarray
    plane: np.ndarray
    log_determinant: float
    logged: np.ndarray


@fast
def readings(likelihood: Likelihood, field: np.ndarray) -> np.ndarray:
    """Return what each sensor reads in a field."""
    axes, lengths = likelihood.axes, likelihood.lengths
    out = np.empty(lengths.shape)
    for b in range(len(out)):
        for j in range(lengths.shape[1]):
            ax, ay, az = axes[b, 0, j], axes[b, 1, j], axes[b, 2, j]
            x, y, z = field[b, 0, j], field[b, 1, j], field[b, 2, j]
            out[b, j] = ax * x + ay * y + az * z
            if lengths[b, j]:
                own = ax * ax + ay * ay + az * az
                whole = own + 2 * out[b, j] + x * x + y * y + z * z
                out[b, j] = math.sqrt(whole) - math.sqrt(own)
    return out.ravel()


@fast
def whitened(
    likelihood: Likelihood, field: np.ndarray, depths: np.ndarray, out: np.ndarray
) -> None:
    """Fill in the whitened residuals, and then how far each logged point is on the wrong side.

    `depths` say how many metres inside a target each logged point is.
    """
    values, n = readings(likelihood, field), len(likelihood.observed)
    starts, columns, entries = likelihood.starts, likelihood.columns, likelihood.entries
    for i in range(n):
        total = -likelihood.observed[i]
        for k in range(starts[i], starts[i + 1]):
            total += entries[k] * values[columns[k]]
        out[i] = total
    plane = likelihood.plane
    for k in range(len(plane)):
        total = 0.0
        for i in range(n):
            total += plane[k, i] * out[i]
        for i in range(n):
            out[i] -= total * plane[k, i]
    for i in range(len(depths)):
        out[n + i] = max(-depths[i] * likelihood.logged[i, 3], 0.0)


@inner
def _log_student(values: np.ndarray) -> float:
    total, product = 0.0, 1.0
    for value in values:
        product *= 1 + value * value / TAILS
        if product > 1e100:  # one logarithm serves many values
            total, product = total + math.log(product), 1.0
    constant = math.lgamma((TAILS + 1) / 2) - math.lgamma(TAILS / 2) - math.log(TAILS * math.pi) / 2
    return len(values) * constant - (TAILS + 1) / 2 * (total + math.log(product))


@fast
def log_likelihood(likelihood: Likelihood, residual: np.ndarray) -> float:
    """Return the log density of the data and the holes, given what `whitened` made."""
    return _log_student(residual) + likelihood.log_determinant


def precisions(residual: np.ndarray) -> np.ndarray:
    """Return the weight of each residual in the least squares that has the likelihood's slope."""
    return (TAILS + 1) / (TAILS + residual**2)

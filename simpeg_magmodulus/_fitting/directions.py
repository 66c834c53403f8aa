"""Directions of magnetization, in which total-field and component data are linear."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._numerics.arrays import dot
from .._numerics.levelset.bodies import Body
from .._numerics.sensitivity.engine import Engine
from .._numerics.sensitivity.geometry import angles, unit_vector
from .demagnetization import ROUGH
from .forward import Forward
from .jacobian import Jacobian
from .misfit import Misfit
from .patches import Discount, PatchModel
from .shapes.fit import Member, ShapeFit

UNKNOWN = 180.0  # the error of a direction that is being estimated, until it is measured
# How far a body's unit vector may be expected to move in one fit. Without this, small and deep
# bodies take huge, opposed vectors that stand in for a regional.
_EXPECTED_CHANGE = 1.0
# Smoothing a body's corners turns its best direction by about this much however exact the data.
_SHAPE_ERROR = np.radians(2.0)
_SHAPE_DEGREE, _SHAPE_CELLS = 3, 3.0  # of the deformations that a turn must be told from


class Turnable:
    """Groups of bodies that each share a direction, and the data's response to turning them.

    Attributes
    ----------
    vectors : (n_groups, 3) numpy.ndarray
        The groups' present directions.
    """

    def __init__(self, misfit: Misfit, groups: list[list[Body]]) -> None:
        self._misfit, self._filled = misfit, misfit.filled
        self._cells = [np.sort(np.concatenate([b.cells for b in group])) for group in groups]
        forward = misfit.datasets[0].forward
        moments = [np.ravel(forward.inducing(group[0].cells[:1])[1]) for group in groups]
        self.vectors = np.reshape(moments, (-1, 3)) / forward.layout.field[0]
        self._moments = [self._unit_moments(dataset.forward) for dataset in misfit.datasets]

    def fit(self) -> tuple[list[tuple[float, float]], np.ndarray]:
        """Return the best directions, and the (n_data, 2 n_groups) data for turns away from them.

        The strengths are free too, lest a body of the wrong size turn to make up for it.
        """
        misfit = self._misfit
        responses = np.zeros((len(misfit.observed), 3 * len(self._cells)))
        for number, dataset in enumerate(misfit.datasets):
            layout, forward, axes = dataset.layout, dataset.forward, dataset.axes
            for group, cells in enumerate([] if layout.is_modulus else self._cells):
                fields = self._fields(number, group, forward.quickest(cells, np.zeros(3)))
                for axis, field in enumerate(fields):
                    responses[dataset.span, 3 * group + axis] = dot(axes, layout.spread(field))
        others = misfit.linear.basis(misfit.weights)
        seen = misfit.linear.whiten(responses * misfit.weights[:, None])
        seen, residual = (part - others @ (others.T @ part) for part in (seen, misfit.residual))
        damping = misfit.noise(residual).variance / _EXPECTED_CHANGE**2
        normal = seen.T @ seen + damping * np.identity(seen.shape[1])
        vectors = self.vectors - np.linalg.lstsq(normal, residual @ seen)[0].reshape(-1, 3)
        parts = np.hsplit(responses, len(vectors))
        turns = [part @ _across(vector) for part, vector in zip(parts, vectors, strict=True)]
        return [angles(vector) for vector in vectors], np.hstack(turns)

    def evidence(self, bodies: list[Body]) -> list["Evidence"]:
        """Return what the data say of each group's direction, if all `bodies` may also deform."""
        misfit = self._misfit
        model = patch_model(misfit, bodies)
        columns = np.zeros((len(model.residual), len(self._cells), 2))
        for number, (dataset, span) in enumerate(zip(misfit.datasets, model.spans, strict=True)):
            engine = dataset.forward.direct.moved(model.centres[span])
            for group, vector in enumerate([] if dataset.layout.is_modulus else self.vectors):
                parts = [dot(model.axes[span], f) for f in self._fields(number, group, engine)]
                columns[span, group] = np.column_stack(parts) @ _across(vector)
        allow = Discount(
            [_modes(model, body) for body in bodies], len(model.residual), model.variance
        )
        seen = allow(model.project(columns.reshape(len(columns), -1)))
        covariance = np.linalg.inv(seen.T @ seen + np.identity(seen.shape[1]))  # a radian at most
        steps = (-covariance @ seen.T @ allow(model.residual)).reshape(-1, 2)
        return [
            Evidence(
                vector + _across(vector) @ steps[k],
                _across(vector),
                covariance[2 * k : 2 * k + 2, 2 * k : 2 * k + 2] + _SHAPE_ERROR**2 * np.eye(2),
            )
            for k, vector in enumerate(self.vectors)
        ]

    def _fields(self, dataset: int, group: int, engine: Engine) -> list[np.ndarray]:
        """Return a group's field when it is magnetized along x, along y and along z."""
        cells, forward = self._cells[group], self._misfit.datasets[dataset].forward
        chi = forward.inducing(cells)[0] * self._misfit.map.susceptibility * self._filled[cells]
        solved = forward.demagnetization
        at = slice(None) if solved is None else np.searchsorted(solved.cells, cells)
        return [engine.forward(cells, chi, moments=unit[at]) for unit in self._moments[dataset]]

    def _unit_moments(self, forward: Forward) -> list[np.ndarray]:
        units, solved = list(forward.layout.field[0] * np.eye(3)), forward.demagnetization
        if solved is None or forward.layout.is_modulus:
            return units
        shape = len(solved.cells), 3
        return [solved.solution.response(np.broadcast_to(unit, shape), ROUGH) for unit in units]


def patch_model(misfit: Misfit, bodies: list[Body]) -> PatchModel:
    """Return the patches around these bodies, with their directions held."""
    columns = misfit.linear.columns
    misfit.linear.columns = columns | {"direction": np.zeros((len(misfit.observed), 0))}
    model = PatchModel(Jacobian(misfit), np.concatenate([body.cells for body in bodies]))
    misfit.linear.columns = columns
    return model


def _modes(model: PatchModel, body: Body) -> np.ndarray:
    """Return the residual's changes as a body deforms. Cells cannot tilt a sheet; its shape can."""
    shape = model.misfit.state.bodies[body.label].shape
    if shape and shape.is_thin:
        return ShapeFit(model).ready(Member(shape, body.label)).modes
    return _SHAPE_CELLS * model.deformations(body, _SHAPE_DEGREE)


class Evidence(NamedTuple):
    """A best direction, two axes across it, and the covariance of turns along those, in radians."""

    vector: np.ndarray
    across: np.ndarray
    covariance: np.ndarray

    @property
    def error(self) -> float:
        """The standard deviation of the least certain turn, in degrees."""
        return float(np.degrees(np.sqrt(np.linalg.eigvalsh(self.covariance)[-1])))

    def distance(self, other: np.ndarray) -> float:
        """Return how many standard deviations away another direction is."""
        own, other = self.vector / np.linalg.norm(self.vector), other / np.linalg.norm(other)
        towards = (other - own * (own @ other)) @ self.across + 1e-12
        turn = np.radians(degrees_between(own, other)) * towards / np.linalg.norm(towards)
        return float(np.sqrt(turn @ np.linalg.solve(self.covariance, turn)))


def degrees_between(a: np.ndarray, b: np.ndarray) -> float:
    """Return the angle between two vectors."""
    return float(np.degrees(np.arctan2(np.linalg.norm(np.cross(a, b)), a @ b)))


def _across(vector: np.ndarray) -> np.ndarray:
    """Return two unit columns at right angles to a vector and to each other."""
    return np.linalg.svd(vector[None])[2][1:].T


def is_given(misfit: Misfit, body: Body) -> bool:
    """Return whether a body's direction is its rock's, and so is not to be estimated."""
    record = misfit.state.bodies[body.label]
    return record.magnetization is not None and bool(np.isnan(record.direction_error))


def fit_shared(misfit: Misfit) -> None:
    """Fit the direction of all the bodies that have none of their own."""
    sharing = [body for body in misfit.bodies() if not is_given(misfit, body)]
    misfit.linear.columns["direction"] = np.zeros((len(misfit.observed), 0))
    if sharing:
        (misfit.state.magnetization,), turns = Turnable(misfit, [sharing]).fit()
        misfit.linear.columns["direction"] = turns


def fit_each(misfit: Misfit, bodies: list[Body]) -> None:
    """Give each of these bodies the direction that fits best."""
    misfit.linear.columns["direction"] = np.zeros((len(misfit.observed), 0))
    if not bodies:
        return
    directions, misfit.linear.columns["direction"] = Turnable(misfit, [[b] for b in bodies]).fit()
    for body, direction in zip(bodies, directions, strict=True):
        record = misfit.state.bodies[body.label]
        error = UNKNOWN if np.isnan(record.direction_error) else record.direction_error
        misfit.state.bodies[body.label] = replace(
            record, magnetization=direction, direction_error=error
        )


def vector_of(misfit: Misfit, body: Body) -> np.ndarray:
    """Return the unit vector of a body's direction."""
    own, forward = misfit.state.bodies[body.label].magnetization, misfit.datasets[0].forward
    return unit_vector(*own or forward.direction or forward.layout.field[1:])

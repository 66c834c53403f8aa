"""Fitting shapes of any family to the data, and weighing them by their evidence."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..._numerics.sensitivity.geometry import unit_vector
from ..._numerics.sensitivity.masses import Gravimeters
from ..._numerics.shapes.base import NUDGE, Shape
from ..._numerics.shapes.dipoles import Magnet, Sensors
from ..._numerics.shapes.sheets import THIN, Sheet
from ..forward import Forward
from ..gravity import GravityForward
from ..misfit import Misfit
from ..patches import Discount, PatchModel
from ..state import BodyState
from .limits import Limits

PRESENCE = 25.0  # twice the logarithm of the prior odds against one more body, wherever it is
_BED = 30.0  # the same against a sheet where there is host rock, whose beds it follows as readily
# Those odds grow as the square of the `stoutness` from this, which is a dyke's, to the thickest
# sheet's. A sheet that fits better than a stouter target has more likely left it for the beds.
_SLENDER = 0.1
GRADIENT_STEP = 0.05  # cells between the two sensors that stand for a gradient
NEAREST = 0.5  # cells: quadratures get no finer for stations nearer than this
_LEAST_MISFIT = 0.05  # of the free forms': however well a shape fits, its quadrature errs
_STALE = 0.1  # a derivative is kept until dipoles move by this share of their distance, or size
_LONGEST_STEP = 1.0  # prior standard deviations
_CONVERGED = 0.3  # a fall in the score that is too small to pursue
_ADAPT_EVERY = 4  # iterations between updates of a shape's prior


class Linear(NamedTuple):
    """A shape's quadrature and derivative, and the dipoles for which they were made."""

    rule: Any
    dipoles: np.ndarray
    reach: np.ndarray
    slopes: np.ndarray  # per unit of each parameter


@dataclass(frozen=True, eq=False)
class Member:
    """A shape in a fit.

    Attributes
    ----------
    label : int
        The body whose rock and magnetization it has.
    effect : numpy.ndarray
        Its part of the residual, once `ShapeFit.ready` has seen it.
    """

    shape: Shape
    label: int
    effect: Any = None
    linear: Any = None

    @property
    def modes(self) -> np.ndarray:
        """The residual's change for one prior standard deviation of each parameter."""
        return self.linear.slopes * self.shape.spreads


class Setting(NamedTuple):
    """The residual without some shapes, what others could do about it, and the points to hold."""

    rest: np.ndarray
    allow: Discount
    inside: np.ndarray


class Fit(NamedTuple):
    """Fitted shapes, their misfit, and minus twice the logarithm of their evidence."""

    members: list[Member]
    misfit: float
    score: float


def record_of(misfit: Misfit, label: int) -> BodyState:
    """Return what is known of a body. Label 0 is one that the level set does not have."""
    return misfit.state.bodies[label] if label else misfit.newcomer


def magnet_of(misfit: Misfit, forward: Forward, label: int) -> Magnet:
    """Return what magnetizes a body, in one survey's field."""
    chi = record_of(misfit, label).susceptibility or misfit.map.susceptibility
    direction, moment = record_of(misfit, label).magnetization, forward.moment
    if direction is not None:
        moment = np.linalg.norm(moment) * unit_vector(*direction)
    return Magnet(chi * moment, chi * (forward.grid is not None))


def _source_of(misfit: Misfit, forward: Forward, label: int) -> Magnet:
    """Return `magnet_of`; or for gravity the body's density, as `Gravimeters` take it."""
    if not isinstance(forward, GravityForward):
        return magnet_of(misfit, forward, label)
    own = record_of(misfit, label).density
    return Magnet(np.r_[0, 0, forward.density if own is None else own])


class ShapeFit:
    """Fits shapes to patches of the data, in place of some of the present bodies.

    The noise is known only roughly, so the misfit of a residual r of n patches is taken as
    n ln(‖r‖²/σ² + s). That is χ², up to a constant, for a fit like the present one. It discounts
    differences between poor fits, where most of r is other bodies' signal. The slack s makes up
    for a present residual that is smaller than its noise. `stoutness` is the thickness, over the
    lesser extent, of the posterior's targets in this place.
    """

    def __init__(self, model: PatchModel, stoutness: float = 0.0) -> None:
        self.model, misfit = model, model.misfit
        self.grid, self.limits = misfit.grid, Limits(misfit.grid, misfit.state)
        step = GRADIENT_STEP * self.grid.size
        self._sensors: list[Any] = [
            Gravimeters(model.centres[span], model.axes[span, 2])
            if dataset.layout.kind == "gravity"
            else Sensors(model.centres[span], model.axes[span], step)
            for dataset, span in zip(misfit.datasets, model.spans, strict=True)
        ]
        self._magnets = {
            label: [_source_of(misfit, dataset.forward, label) for dataset in misfit.datasets]
            for label in (0, *misfit.state.bodies)
        }
        self._count, now = len(model.residual), model.residual @ model.residual / model.variance
        self._bed = _BED * (np.clip(stoutness, _SLENDER, THIN) / _SLENDER) ** 2 * misfit.beds
        self._slack = max(self._count - now, _LEAST_MISFIT * now)

    def distance(self, points: np.ndarray) -> np.ndarray:
        """Return how far points are from the data."""
        nearest = np.min([sensors.distance(points) for sensors in self._sensors], axis=0)
        return np.maximum(nearest, NEAREST * self.grid.size)

    def setting(self, rest: np.ndarray, modes: list[np.ndarray], inside: np.ndarray) -> Setting:
        """Return the setting in which others may change by these modes."""
        return Setting(rest, Discount(modes, len(rest), self.model.variance), inside)

    def misfit(self, setting: Setting, effect: np.ndarray | float = 0.0) -> float:
        """Return the misfit once `effect` is added to a setting."""
        return self._tempered(setting.allow(setting.rest + effect))

    def ready(self, member: Member) -> Member:
        """Return a member with its effect, and a derivative that is good enough where it is."""
        shape, magnets, linear = member.shape, self._magnets[member.label], member.linear
        if linear is not None:
            change = shape.dipoles(linear.rule, magnets[0]) - linear.dipoles
            moved = np.max(np.linalg.norm(change[:, :3], axis=1) / linear.reach)
            grown = np.abs(change[:, 3:]).sum() / np.abs(linear.dipoles[:, 3:]).sum()
            if max(moved, grown) < _STALE:
                return member
        rule = shape.rule(self.distance)
        dipoles = shape.dipoles(rule, magnets[0])
        slopes = [shape.slopes(rule, *pair) for pair in zip(magnets, self._sensors, strict=True)]
        slopes = self.model.project(np.vstack(slopes)) / shape.spreads
        linear = Linear(rule, dipoles, self.distance(dipoles[:, :3]), slopes)
        return self._at(replace(member, linear=linear), shape)

    def run(self, setting: Setting, members: list[Member], iterations: int = 40) -> Fit:
        """Fit members together by Levenberg-Marquardt steps.

        The evidence is Laplace's approximation, which charges for every parameter that the data
        had to pin down: the score is the misfit, plus the squared departures from the prior, plus
        ln det(1 + JᵀJ) with J in prior standard deviations.
        """
        if not members:
            return Fit([], *[self.misfit(setting)] * 2)
        damping, settled = None, False
        cuts = np.cumsum([len(member.shape.parameters) for member in members])[:-1]
        adaptive = any(member.shape.is_bent for member in members)
        for iteration in range(iterations + 1):
            members = [self.ready(member) for member in members]
            held = self.share(setting.inside, members)
            if (
                adaptive
                and iteration < iterations
                and (settled or (iteration + 1) % _ADAPT_EVERY == 0)
            ):
                hessian = self._normal_equations(setting, members, held)[0]
                variances = np.split(np.diag(np.linalg.inv(hessian)), cuts)
                before = np.concatenate([member.shape.spreads for member in members])
                members = [
                    replace(member, shape=member.shape.adapted(own))
                    for member, own in zip(members, variances, strict=True)
                ]
                after = np.concatenate([member.shape.spreads for member in members])
                settled = settled and np.abs(np.log(after / before)).max() < 0.3
            cost = self._cost(setting, members, held)
            if settled or iteration == iterations:
                break
            hessian, gradient = self._normal_equations(setting, members, held)
            damping = damping or 1e-5 * hessian.diagonal().max()
            settled = True
            for _ in range(8):
                factor = cho_factor(hessian + damping * np.eye(len(hessian)), check_finite=False)
                step = -cho_solve(factor, gradient, check_finite=False)
                steps = np.split(step, cuts)
                steps = [s / max(1, np.abs(s).max() / _LONGEST_STEP) for s in steps]
                tried = [self._at(m, m.shape.moved(s)) for m, s in zip(members, steps, strict=True)]
                if (gain := cost - self._cost(setting, tried, held)) > 0:
                    members, damping = tried, damping / 5
                    settled = gain < _CONVERGED and damping < 1
                    break
                damping = max(6 * damping, 1.0)
        price = sum(PRESENCE + member.shape.odds for member in members)
        price += self._bed * sum(isinstance(member.shape, Sheet) for member in members)
        misfit = self.misfit(setting, sum(member.effect for member in members))
        pinned = self._normal_equations(setting, members, None)[0]  # every form meets the limits
        return Fit(members, misfit, cost + np.linalg.slogdet(pinned)[1] + price)

    def _field(self, shape: Shape, rule: Any, label: int) -> np.ndarray:
        pairs = zip(self._magnets[label], self._sensors, strict=True)
        return np.concatenate([sensors.field(shape.dipoles(rule, m)) for m, sensors in pairs])

    def _at(self, member: Member, shape: Shape) -> Member:
        """Return a member as a shape close to its own."""
        field = self._field(shape, member.linear.rule, member.label)
        return replace(member, shape=shape, effect=self.model.project(field))

    def _tempered(self, residual: np.ndarray) -> float:
        return float(self._count * np.log((residual @ residual + self._slack) / self._count))

    def share(self, inside: np.ndarray, members: list[Member]) -> list[np.ndarray]:
        """Give each drilled point to the member that comes nearest to holding it."""
        if not len(inside) or len(members) == 1:
            return [inside] * len(members)
        depths = [m.shape.depths(inside, m.shape.parameters[None])[0] for m in members]
        return [inside[np.argmax(depths, axis=0) == k] for k in range(len(members))]

    def _cost(self, setting: Setting, members: list[Member], held: list[np.ndarray]) -> float:
        cost = self.misfit(setting, sum(member.effect for member in members))
        for member, inside in zip(members, held, strict=True):
            shape = member.shape
            breaches = self.limits.breaches(shape, shape.parameters[None], inside)
            cost += np.sum(shape.departures**2) + np.sum(breaches**2)
        return cost

    def _normal_equations(
        self, setting: Setting, members: list[Member], held: list[np.ndarray] | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return half the Hessian and gradient of `_cost`: without `held`, free of limits."""
        residual = setting.allow(setting.rest + sum(member.effect for member in members))
        weight = self._count / (residual @ residual + self._slack)
        jacobian = setting.allow(np.hstack([member.modes for member in members]))
        hessian, gradient, stop = weight * (jacobian.T @ jacobian), weight * residual @ jacobian, 0
        for k, member in enumerate(members):
            rows = member.shape.nudged()
            breaches = (
                rows[:, :0] if held is None else self.limits.breaches(member.shape, rows, held[k])
            )
            slopes = (breaches[1:] - breaches[0]) / NUDGE
            own = slice(stop, stop := stop + len(slopes))
            hessian[own, own] += np.eye(len(slopes)) + slopes @ slopes.T
            gradient[own] += member.shape.departures + slopes @ breaches[0]
        return hessian, gradient

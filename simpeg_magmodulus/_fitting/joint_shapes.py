"""Fitting shapes to gravity as well as to magnetic data."""

from typing import Any

import numpy as np

from .._numerics.levelset.bodies import Body
from .._numerics.sensitivity.masses import Gravimeters
from .._numerics.shapes.dipoles import Magnet
from .gravity import GravityForward
from .patches import PatchModel
from .shapes.choice import Choice
from .shapes.fit import Member, ShapeFit, record_of


class JointShapeFit(ShapeFit):
    """A `ShapeFit` in which gravity surveys see each shape's mass."""

    def __init__(self, model: PatchModel) -> None:
        super().__init__(model)
        for k, (dataset, span) in enumerate(zip(model.misfit.datasets, model.spans, strict=True)):
            if isinstance(dataset.forward, GravityForward):
                meters: Any = Gravimeters(model.centres[span], model.axes[span, 2])
                self._sensors[k] = meters
                for label, magnets in self._magnets.items():
                    own = record_of(model.misfit, label).density
                    magnets[k] = Magnet(
                        np.r_[0, 0, dataset.forward.density if own is None else own]
                    )


class JointChoice(Choice):
    """A `Choice` that judges shapes by a `JointShapeFit`."""

    def __init__(self, model: PatchModel, bodies: list[Body], tolerance: float) -> None:
        super().__init__(model, bodies, tolerance)
        self.fitter, magnetic = JointShapeFit(model), self.members
        self.members = [self.fitter.ready(Member(m.shape, m.label)) for m in magnetic]
        for before, after in zip(magnetic, self.members, strict=True):
            self._cleared = self._cleared + before.effect - after.effect

"""Simple shapes that gravity has a say in."""

from typing import Any

from ..._fitting.joint_shapes import JointChoice
from ..._fitting.shapes.choice import Choice
from . import simplify


class SimplifyBodies(simplify.SimplifyBodies):
    __doc__ = simplify.SimplifyBodies.__doc__

    def _choice(self, *args: Any, **options: Any) -> Choice:
        choice = super()._choice(*args, **options)
        if all(dataset.layout.kind == "magnetic" for dataset in self.opt.misfit.datasets):
            return choice
        return JointChoice(choice.model, self.opt.misfit.bodies(), self.tolerance)

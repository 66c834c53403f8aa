"""Bodies of several rocks."""

from collections.abc import Sequence
from dataclasses import replace

from ..._fitting.rocks import Claims, Rock, assign_rocks, body_of, check_marks, check_rocks
from .base import LevelSetDirective, Turn, acts_at


@acts_at(Turn.ROCKS)
class AssignRocks(LevelSetDirective):
    """Gives each body the susceptibility, direction and density of its rock.

    A mark claims the body nearest it, if that is no farther than the body lies below the stations.
    A body that several rocks claim is divided among their marks. The rest go to the rock without
    marks or, if there is none, to the nearest mark. A body keeps its rock as it moves, splits or
    touches another. New bodies are sought with the `LevelSetMap`'s susceptibility, so give that
    the unmarked rock's, or the lowest. A rock with no density has that of the gravity's map.

    Parameters
    ----------
    rocks : list of Rock
        The rocks. All but one need marks.

    Examples
    --------
    >>> rocks = mm.AssignRocks([mm.Rock(0.2, near=[(0, 0)], name="skarn"), mm.Rock(0.1)])
    >>> level_set = BaseInversion(problem, [rocks, *mm.default_directives()]).run(start)
    >>> [body.rock for body in optimizer.state.bodies.values()]
    ['skarn']
    """

    def __init__(self, rocks: Sequence[Rock]) -> None:
        super().__init__()
        self.rocks = check_rocks(rocks)

    @property
    def warnings(self) -> list[str]:
        """A sentence for each rock that has no body near one of its marks, or none at all."""
        unmet = Claims(self.opt.misfit, self.rocks).unmet()
        found = [
            f"No body of {rock.name!r} was found near its mark at "
            f"({', '.join(f'{at:z.0f}' for at in mark)}). Check that the mark is on an anomaly, "
            "and the rock's susceptibility and direction."
            for rock, mark in unmet
        ]
        present = {body.rock for body in self.state.bodies.values()}
        return found + [
            f"No body is made of {rock.name!r}: the other rocks' marks claim them all."
            for rock in self.rocks
            if rock.near is None and present and rock.name not in present
        ]

    def open(self) -> None:
        """Deal out the starting bodies."""
        misfit = self._misfit
        check_marks(self.rocks, misfit.places, misfit.grid.edges)
        misfit.rocks = self.rocks
        for rock in self.rocks:
            if rock.near is None:
                misfit.newcomer = replace(body_of(rock), rock="", susceptibility=None)
        assign_rocks(misfit, self.rocks, resize=False)
        self.opt.update()
        misfit.fit_regional()
        self.opt.update(field=False)

    def endIter(self) -> None:
        """Deal out the new bodies."""
        if assign_rocks(self._misfit, self.rocks, resize=True):
            self._go_on_from(self.state.level_set)

"""Rocks, and which bodies are made of which."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._basics.checks import check_direction, check_finite, check_susceptibility
from .._numerics.levelset.bodies import Body
from .labels import new_label
from .misfit import Misfit
from .state import BodyState

# A mark is put on an anomaly, which is about as wide as its source lies below the stations. So
# distances from a mark are in units of that depth. It claims no body farther than the first; of
# those, the nearest and any within the second of that, which are pieces of the same source; and it
# yields a body to another rock's mark that is nearer by the third.
_REACH, _SAME_SOURCE, _YIELD = 1.0, 0.2, 0.4
_DENSEST = 10.0  # g/cc: more than any ore
_LEAST_DEPTH = 4  # cells: a body cannot be placed better than this


@dataclass(frozen=True)
class Rock:
    """A kind of rock that some of the bodies are made of.

    Parameters
    ----------
    susceptibility : float
        Its SI susceptibility; with remanence, its magnetization over the field's.
    near : array_like, optional
        Points close to its bodies, in metres: each an easting and a northing, or those and an
        elevation. A rock without any takes all the bodies that no mark claims.
    magnetization : tuple of float, optional
        Its inclination (positive down) and declination in degrees. By default the run's
        ``magnetization`` applies.
    name : str, optional
        What tables and the report call it. By default "rock 1", "rock 2" and so on.
    density : float, optional
        Its density less that of the host rock, in g/cc: negative for a light rock. Gravity data
        need it.

    Examples
    --------
    >>> rocks = [mm.Rock(0.2, near=[(0, 0)], name="ironstone"), mm.Rock(0.05)]
    >>> mm.invert(data, rocks, mesh=mesh, progress=False).bodies["rock"].tolist()
    ['ironstone']
    """

    susceptibility: float
    near: Any = None
    magnetization: tuple[float, float] | None = None
    name: str = ""
    density: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str | None):
            raise TypeError(f"A rock's name must be text, got {self.name!r}.")
        vars(self).update(
            susceptibility=check_susceptibility(self.susceptibility, "A rock's susceptibility"),
            near=_marks(self.near),
            magnetization=check_direction(self.magnetization),
            name=(self.name or "").strip(),
            density=_contrast(self.density),
        )

    def __repr__(self) -> str:
        # Checkpoints know a rock by this text, so a rock with no density does not mention one.
        given = {k: v for k, v in vars(self).items() if k != "density" or v is not None}
        return f"Rock({', '.join(f'{name}={value!r}' for name, value in given.items())})"


def _contrast(density: Any) -> float | None:
    if density is None:
        return None
    if (
        not isinstance(density, Real)
        or isinstance(density, bool)
        or not np.isfinite(float(density))
    ):
        raise ValueError(f"A rock's density must be a contrast in g/cc, got {density!r}.")
    if abs(float(density)) > _DENSEST:
        raise ValueError(
            f"A rock's density is {density:g}, but no contrast exceeds {_DENSEST:g} g/cc. Give "
            f"g/cc, not kg/m³: that would make it {float(density) / 1e3:g}."
        )
    return float(density)


def _marks(near: Any) -> tuple[tuple[float, ...], ...] | None:
    if near is None:
        return None
    try:
        points = [np.asarray(point, float) for point in near]
    except (TypeError, ValueError):
        points = []
    if points and all(point.ndim == 0 for point in points):
        points = [np.array(points)]
    if not points or any(point.shape not in ((2,), (3,)) for point in points):
        raise ValueError(
            "near must list points of easting and northing, with or without an elevation; "
            f"got {near!r}."
        )
    return tuple(tuple(check_finite("near", point).tolist()) for point in points)


def check_rocks(rocks: Any) -> tuple[Rock, ...]:
    """Return the rocks, each with a name of its own, if bodies can be dealt out among them."""
    rocks = [rocks] if isinstance(rocks, Rock) else rocks
    if not isinstance(rocks, Sequence) or not rocks or not all(isinstance(r, Rock) for r in rocks):
        raise TypeError(f"Expected a list of Rock, got {rocks!r}.")
    named = tuple(replace(rock, name=rock.name or f"rock {k}") for k, rock in enumerate(rocks, 1))
    names = [rock.name for rock in named]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"Two rocks are called {twice[0]!r}. Give one rock several marks instead.")
    if len(unmarked := [rock.name for rock in named if rock.near is None]) > 1:
        raise ValueError(
            f"The rocks {unmarked} have no marks, and the data cannot tell which a body is made "
            "of. Give all but one of them points `near` their bodies."
        )
    return named


def check_marks(rocks: Sequence[Rock], stations: np.ndarray, edges: list[np.ndarray]) -> None:
    """Refuse marks outside the survey or the mesh's core, and two rocks' marks in one cell."""
    cell = np.array([edge[1] - edge[0] for edge in edges])
    low, high = stations[:, :2].min(axis=0), stations[:, :2].max(axis=0)
    margin = np.maximum(cell[:2], (np.max(high - low) / 4 - (high - low)) / 2)  # beside a profile
    marks = [(rock, np.array(mark)) for rock in rocks for mark in rock.near or ()]
    for number, (rock, mark) in enumerate(marks):
        where = f"The mark {mark.tolist()} of {rock.name!r} lies outside the"
        if np.any((mark[:2] < low - margin) | (mark[:2] > high + margin)):
            raise ValueError(
                f"{where} survey, which spans {low.round().tolist()} to {high.round().tolist()}. "
                "Give easting then northing, in the survey's metres."
            )
        if any(
            not e[0] - h <= at <= e[-1] + h for e, h, at in zip(edges, cell, mark, strict=False)
        ):
            raise ValueError(
                f"{where} mesh's uniform core, which spans {[e[[0, -1]].tolist() for e in edges]}. "
                "A third coordinate is an elevation, not a depth."
            )
        for other, place in marks[:number]:
            n = min(len(mark), len(place))
            if other is not rock and np.all(np.abs(mark[:n] - place[:n]) < cell[:n]):
                raise ValueError(
                    f"{other.name!r} and {rock.name!r} are marked at one place, {mark.tolist()}, "
                    "to within a cell. If one lies above the other, give both marks an elevation."
                )


def shared_susceptibility(rocks: Sequence[Rock]) -> float:
    """Return the susceptibility to seek new bodies with: the unmarked rock's, or the lowest."""
    return min(rocks, key=lambda rock: (rock.near is not None, rock.susceptibility)).susceptibility


def body_of(rock: Rock, found: BodyState | None = None) -> BodyState:
    """Return the record of a new body of a rock, which may have been `found` with a direction."""
    if found is None or rock.magnetization:
        found = BodyState(magnetization=rock.magnetization)
    return replace(found, susceptibility=rock.susceptibility, density=rock.density, rock=rock.name)


class Claims:
    """How far each mark is from each of a misfit's bodies, and so which bodies it claims."""

    def __init__(self, misfit: Misfit, rocks: Sequence[Rock]) -> None:
        self._misfit, self._rocks, self.bodies = misfit, rocks, misfit.bodies()
        self.marks = [(k, np.array(at)) for k, rock in enumerate(rocks) for at in rock.near or ()]
        grid, plan = misfit.grid, KDTree(misfit.places[:, :2], balanced_tree=False)
        self._gaps = np.zeros((len(self.marks), len(self.bodies)))
        self._depths = np.zeros(len(self.bodies))
        for number, body in enumerate(self.bodies):
            centre = body.moments(grid)[0]
            above = misfit.places[plan.query(centre[:2])[1], 2]
            self._depths[number] = max(above - centre[2], _LEAST_DEPTH * grid.size)
            self._gaps[:, number] = self._distances(body).min(axis=1)

    def rocks_of(self, number: int) -> np.ndarray:
        """Return the rock of each cell of a body. Rocks that all claim it share it out."""
        body, gaps, depth = self.bodies[number], self._gaps[:, number], self._depths[number]
        claims = gaps <= np.minimum(_REACH * depth, self._gaps.min(axis=1) + _SAME_SOURCE * depth)
        claims &= gaps <= gaps[claims].min(initial=np.inf) + _YIELD * depth
        owners = np.array([k for k, _ in self.marks], int)
        if claims.any():
            return owners[claims][self._distances(body)[claims].argmin(axis=0)]
        unmarked = [k for k, rock in enumerate(self._rocks) if rock.near is None]
        return np.full(len(body.cells), unmarked[0] if unmarked else owners[gaps.argmin()])

    def unmet(self) -> list[tuple[Rock, np.ndarray]]:
        """Return the marks that have no body of their rock in reach, each with that rock."""
        state = self._misfit.state
        names = [
            state.bodies[body.label].rock if state.level_set[body.cells].max() > 0 else None
            for body in self.bodies
        ]
        return [
            (self._rocks[k], mark)
            for (k, mark), near in zip(self.marks, self._gaps <= _REACH * self._depths, strict=True)
            if self._rocks[k].name not in np.array(names, object)[near]
        ]

    def _distances(self, body: Body) -> np.ndarray:
        """Return the distance from each mark to each cell: on the map, if it has no elevation."""
        points = self._misfit.grid.centres(body.cells)
        rows = [np.linalg.norm(points[:, : len(at)] - at, axis=1) for _, at in self.marks]
        return np.reshape(rows, (-1, len(points)))


def assign_rocks(misfit: Misfit, rocks: Sequence[Rock], resize: bool) -> bool:
    """Give a rock to each body that has none, and return whether there was any.

    With `resize`, such a body keeps the susceptibility × volume that it was found with.
    """
    state = misfit.state
    if all(body.rock for body in state.bodies.values()):
        return False
    claims, labels = Claims(misfit, rocks), state.labels.copy()
    for number, body in enumerate(claims.bodies):
        if (record := state.bodies[body.label]).rock:
            continue
        kinds = claims.rocks_of(number)
        labels[labels == body.label] = 0
        main = int(np.bincount(kinds).argmax())
        for kind in np.unique(kinds).tolist():
            label = body.label if kind == main else new_label(state)
            labels[body.cells[kinds == kind]], state.bodies[label] = (
                label,
                body_of(rocks[kind], record),
            )
        before = record.susceptibility or misfit.map.susceptibility
        if resize and (ratio := before / rocks[main].susceptibility) != 1:
            _resize(misfit, body, ratio)
    state.labels = labels
    return True


def _resize(misfit: Misfit, body: Body, ratio: float) -> None:
    """Move a small body's surface as a ball's would move to change its volume by this ratio."""
    grid, state = misfit.grid, misfit.state
    radius = grid.size * np.cbrt(3 * body.volume / (4 * np.pi))
    own, phi = state.labels == body.label, state.level_set.copy()
    phi[own] += min(radius * (np.cbrt(ratio) - 1), grid.limit - grid.size)
    state.level_set = phi

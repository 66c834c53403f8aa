"""Everything that a level-set inversion has found so far."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(kw_only=True)
class BodyState:
    """What is known of one body, besides where it is.

    Attributes
    ----------
    susceptibility : float or None
        Its SI susceptibility, or None for that of the `LevelSetMap`.
    magnetization : tuple of float or None
        Its inclination and declination in degrees, or None for the direction that bodies share.
    density : float or None
        Its density contrast in g/cc, or None for that of the gravity simulation's map.
    direction_error : float
        The standard deviation of its direction, in degrees, if that is estimated. Else NaN.
    rock : str
        The name of its rock, if there are several.
    shape : object or None
        The solid or sheet that stands for it, which has a ``name``. None for a free form.
    significance : float
        The root of the fall in misfit that it brings, in standard deviations. NaN until measured.

    Examples
    --------
    >>> (body,) = optimizer.state.bodies.values()
    >>> body.significance > 10
    True
    """

    susceptibility: float | None = None
    magnetization: tuple[float, float] | None = None
    density: float | None = None
    direction_error: float = np.nan
    rock: str = ""
    shape: Any = None
    significance: float = np.nan


@dataclass(kw_only=True, eq=False, repr=False)
class LevelSetState:
    """The state of a run of `StochasticLevelSet`, which steps and directives read and edit.

    It is the optimizer's ``state``, and what a checkpoint holds. After editing it, call the
    optimizer's ``update``. Cells are the map's active cells. Data run over the surveys in order,
    the magnetic ones first, then gravity, then any other.

    Attributes
    ----------
    level_set : (n_active,) numpy.ndarray
        Signed distance in metres, positive inside the bodies.
    labels : (n_active,) numpy.ndarray of int
        The body that each cell is in or beside, or 0. A body keeps its label as it moves. When it
        splits, the larger part keeps it; when bodies of one kind join, the larger one's lasts.
    bodies : dict of int to BodyState
        The body of each label.
    magnetization : tuple of float or None
        The inclination and declination that bodies share, in degrees, if they are being estimated.
        None leaves each simulation its own.
    weights : (n_data,) numpy.ndarray
        The inverse of each datum's standard deviation, in 1/nT. It follows the misfit's ``W``, and
        ``W`` follows it.
    outliers : (n_data,) numpy.ndarray of bool
        The data that are set aside. Their entries of ``W`` are zero.
    plane : (n_data,) numpy.ndarray
        The regional plane, in nT.
    background : (n_data,) numpy.ndarray
        The rest of what is not a body, in nT: host rock, cover, a curved regional, line levels.
    inside, outside : numpy.ndarray of int
        The cells that drill holes hold inside and outside a body.
    drill_holes : tuple
        The optimizer's ``inside`` and ``outside`` as they were given.
    corrections : list of numpy.ndarray
        For each survey, what the bodies' shapes add to the field of their cells at each station,
        in nT. Empty while all bodies are free forms.
    epoch : int
        How many epochs are done.
    last_edit : int
        The last epoch in which a directive added or removed a body.
    memory : dict of str to dict
        What each step and directive remembers between epochs, as numbers, text and arrays.

    Examples
    --------
    >>> state = optimizer.state
    >>> state.level_set = state.level_set - 10  # shrink the bodies by 10 m
    >>> before = problem.phi_d
    >>> optimizer.update()
    >>> problem.phi_d > before
    True
    """

    level_set: np.ndarray
    labels: np.ndarray
    bodies: dict[int, BodyState] = field(default_factory=dict)
    magnetization: tuple[float, float] | None = None
    weights: np.ndarray
    outliers: np.ndarray
    plane: np.ndarray
    background: np.ndarray
    inside: np.ndarray
    outside: np.ndarray
    drill_holes: tuple[Any, Any] = (None, None)
    corrections: list[np.ndarray] = field(default_factory=list)
    epoch: int = 0
    last_edit: int = 0
    memory: dict[str, dict[str, Any]] = field(default_factory=dict)

    @property
    def regional(self) -> np.ndarray:
        """All of the prediction that is not bodies, in nT: `plane` plus `background`."""
        return self.plane + self.background

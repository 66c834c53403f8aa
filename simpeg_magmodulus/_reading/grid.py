"""What every grid format is opened as: nodes that are read only where they are wanted."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from pyproj import CRS

from .._basics import limits
from .._basics.limits import LimitError, check_limit
from .._basics.memory import require_memory
from .dummies import find_dummy_numbers
from .geography import horizontal_unit, registered
from .notes import Notes, counted, quoted

Layer = str | int | None
Bounds = Sequence[float]  # west, east, south, north

# A node's value and coordinates, in the copies that projecting and selecting them make.
_MEMORY_A_NODE = 160


@dataclass
class Grid:
    """A grid whose node in row j and column i is at ``origin + axes @ (along[i], across[j])``.

    Attributes
    ----------
    read : callable
        Takes slices of rows and of columns, and gives their values with NaN for no data.
    name, unit : str
        What the file says that the values are.
    crs : pyproj.CRS or None
        The file's own coordinate system.
    in_metres : bool
        Whether the file, though it has no system, says that the coordinates are now in metres.
    downward, eight_bit : bool
        Whether the file says that the values grow downward, and whether they are bare bytes.
    """

    along: np.ndarray
    across: np.ndarray
    origin: np.ndarray
    axes: np.ndarray
    read: Callable[[slice, slice], np.ndarray]
    name: str = ""
    unit: str = ""
    crs: CRS | None = None
    in_metres: bool = False
    downward: bool = False
    eight_bit: bool = False

    def __post_init__(self) -> None:
        if self.crs is not None and not (self.crs.is_projected or self.crs.is_geographic):
            self.crs = None  # a local grid, which cannot be placed on the globe
        self.crs = self.crs and registered(self.crs)
        with np.errstate(all="ignore"):
            placed = np.abs(self.corners()).max() < 1e12 and abs(np.linalg.det(self.axes)) > 1e-30
        if not (placed and np.isfinite(self.along).all() and np.isfinite(self.across).all()):
            raise ValueError("The grid's origin or cell size is not usable. Export it again.")

    def state_unit(self, metres: float) -> None:
        """Take the coordinates from the unit that the file states to its system's, or to metres."""
        if self.crs is not None and self.crs.is_geographic:
            if np.abs(self.corners()).max() <= 360:
                return  # writers state metres by default
            self.crs = None  # it is only the datum
        scale = metres / (1.0 if self.crs is None else horizontal_unit(self.crs))
        if abs(scale - 1) > 1e-5:  # or else it is the system's own kind of foot
            self.origin, self.axes = scale * self.origin, scale * self.axes
        self.in_metres = self.crs is None

    def express_in(self, system: CRS | None) -> None:
        """Give coordinates that are known to be in metres the unit of the user's system."""
        if self.in_metres and system is not None:
            unit, self.in_metres = horizontal_unit(system), False
            self.origin, self.axes = self.origin / unit, self.axes / unit

    def corners(self) -> np.ndarray:
        """Give the (2, 4) coordinates of the corner nodes."""
        local = [self.along[[0, -1, 0, -1]], self.across[[0, 0, -1, -1]]]
        return self.origin[:, None] + self.axes @ local

    def nodes(self, bounds: Bounds | None, notes: Notes) -> np.ndarray:
        """Give x, y and the value, as (3, rows, columns), of a block that covers `bounds`."""
        rows, columns = self._block(bounds)
        along, across = self.along[columns], self.across[rows, None]
        size = along.size * across.size
        check_limit(size, limits.ROWS, "nodes to read", "Give a smaller window, or crop the grid.")
        require_memory(_MEMORY_A_NODE * size, "Reading it", "Give a smaller window.")
        values = self.read(rows, columns)
        values[~np.isfinite(values) | find_dummy_numbers(values)] = np.nan
        if (empty := int(np.isnan(values).sum())) == size:
            raise ValueError("No node has a value. Check the grid, and the window if there is one.")
        notes.add(
            f"Read {along.size:,} by {across.size:,} nodes, and dropped {counted(empty, 'node')} "
            "without data."
        )
        x, y = (
            o + a * along + b * across for o, (a, b) in zip(self.origin, self.axes, strict=True)
        )
        return np.stack([x, y, values])

    def _block(self, bounds: Bounds | None) -> tuple[slice, slice]:
        if bounds is None:
            return slice(0, len(self.across)), slice(0, len(self.along))
        west, east, south, north = np.clip(bounds, -1e12, 1e12)
        box = np.array([[west, east, west, east], [south, south, north, north]])
        local = np.linalg.solve(self.axes, box - self.origin[:, None])
        spans = []
        for steps, reach in zip((self.along, self.across), local, strict=True):
            margin = np.abs(np.diff(steps)).max(initial=0.0)  # so that nodes surround the bounds
            near = np.flatnonzero((steps >= reach.min() - margin) & (steps <= reach.max() + margin))
            if not near.size:
                low, high = self.corners().min(axis=1), self.corners().max(axis=1)
                raise ValueError(
                    f"The grid covers {low[0]:.10g} to {high[0]:.10g} east and {low[1]:.10g} to "
                    f"{high[1]:.10g} north, and none of the area wanted, {west:.10g} to "
                    f"{east:.10g} and {south:.10g} to {north:.10g}. Give both in the same "
                    "coordinates."
                )
            spans.append(slice(int(near[0]), int(near[-1]) + 1))
        return spans[1], spans[0]


def turned_axes(degrees: float) -> np.ndarray:
    """Give, as columns, the east and north axes turned anticlockwise."""
    turn = np.radians(degrees)
    return np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])


def check_shape(*counts: int) -> None:
    """Refuse a grid that is empty, or too long to hold even its rows' and columns' positions."""
    if min(counts) < 1:
        raise ValueError("The grid has no nodes. Export it again.")
    check_limit(max(counts), limits.ROWS, "nodes along a side", "Crop the grid.")


def choose_layer(names: Sequence[str], layer: Layer) -> int:
    """Give the place, from 0, of the only band or variable, or of the one that is asked for."""
    if layer is None and len(names) == 1:
        return 0
    lower = [name.lower() for name in names]
    if str(layer).lower() in lower and layer is not None:
        return lower.index(str(layer).lower())
    if str(layer).isdecimal() and 1 <= int(str(layer)) <= len(names):
        return int(str(layer)) - 1
    listed = ", ".join(f"{at}: {quoted(name)}" for at, name in enumerate(names[:20], 1))
    raise ValueError(
        f"The file holds {counted(len(names), 'grid')} ({listed}). Choose one by name or number "
        "with columns, as in data=1; as topography, export it alone."
    )


@contextmanager
def library_errors(name: str) -> Iterator[None]:
    """Turn whatever a format's library raises into one clear error."""
    try:
        yield
    except (MemoryError, LimitError):
        raise
    except Exception as error:
        cause = " ".join(str(error.__cause__ or error).split())[:200]
        raise ValueError(
            f"The {name} file is damaged, cut short or lacks a companion file ({cause}). Copy or "
            "export it again."
        ) from None

"""Saving a run between epochs, and going on from there to the same result."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from .._basics.archive import PathLike, read_archive, write_archive
from .._parts.directives.base import LevelSetDirective

FORMAT_VERSION = 1
_OPTIMIZER = "iter", "cfl", "newton", "xc", "_velocity", "_damping", "_edited"
_SIMULATION = "_regional", "_free"


class Checkpoint(LevelSetDirective):
    """Writes the run's state after the first epoch and every few seconds; restores it on opening.

    List it after every directive whose state it should hold.

    Attributes
    ----------
    saved : dict or None
        The state found in the file.
    extra : dict
        What the caller wants kept with the state.
    """

    def __init__(self, path: PathLike, digest: str, resume: bool) -> None:
        super().__init__()
        self._path, self._digest, self._due = Path(path), digest, 0.0
        self.saved: dict[str, Any] | None = None
        self.extra: dict[str, Any] = {}
        if not self._path.parent.is_dir():
            raise FileNotFoundError(f"The folder of the checkpoint {path} does not exist.")
        if self._path.exists():
            if not resume:
                raise FileExistsError(
                    f"The checkpoint {path} exists. Resume from it, or delete it."
                )
            header, arrays = read_archive(path, "checkpoint", FORMAT_VERSION)
            require_same(header["inputs"], digest, path)
            self.saved = _join(header["state"], arrays)
            self.extra = self.saved["extra"]

    def _open(self) -> None:
        if self.saved is None:
            return
        simulation = self._objective.terms[0].simulation
        for key, target in ("optimizer", self.opt), ("simulation", simulation):
            for name, value in self.saved[key].items():
                setattr(target, name, value)
        if (direction := self.saved["direction"]) is not None:
            simulation.magnetization = tuple(direction)
        for name, directive in self._others().items():
            directive._state = self.saved["directives"].get(name, directive._state)
        self.invProb.beta = self.saved["beta"]
        self.opt._evaluate(self.opt.xc)

    def endIter(self) -> None:
        """Write the state, if it is time."""
        began = time.monotonic()
        if self._is_last or began < self._due:
            return
        simulation = self._objective.terms[0].simulation
        turned = "direction" in simulation._free
        state = {
            "optimizer": {name: getattr(self.opt, name) for name in _OPTIMIZER},
            "simulation": {name: getattr(simulation, name) for name in _SIMULATION},
            "direction": simulation.magnetization if turned else None,
            "directives": {name: directive._state for name, directive in self._others().items()},
            "beta": self.invProb.beta,
            "extra": self.extra,
        }
        arrays: dict[str, np.ndarray] = {}
        header = {"inputs": self._digest, "state": _part(state, arrays)}
        write_archive(self._path, "checkpoint", FORMAT_VERSION, header, arrays)
        now = time.monotonic()
        self._due = now + _wait(now - began)

    def _others(self) -> dict[str, LevelSetDirective]:
        ours = [d for d in self.inversion.directiveList if isinstance(d, LevelSetDirective)]
        return {type(directive).__name__: directive for directive in ours}


def _wait(writing: float) -> float:
    """Return the seconds between checkpoints, given those that writing one takes."""
    return max(5.0, 20 * writing)


def require_same(found: str, digest: str, path: PathLike) -> None:
    """Refuse to resume a run that had other inputs."""
    if found != digest:
        raise ValueError(
            f"{path} belongs to a run with other data or settings. Repeat that run's arguments, "
            "or start afresh elsewhere."
        )


def _part(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Return `value` fit for JSON, moving its arrays into `arrays`."""
    if isinstance(value, np.ndarray):
        arrays[name := f"array{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, dict):
        return {"items": {key: _part(item, arrays) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [_part(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _join(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Undo `_part`."""
    if isinstance(value, list):
        return [_join(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    return {key: _join(item, arrays) for key, item in value["items"].items()}

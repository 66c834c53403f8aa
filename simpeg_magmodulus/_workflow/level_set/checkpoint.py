"""Saving a run's state between epochs, and going on from there to the same result."""

import time
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from discretize import TensorMesh

from ..._basics.archive import PathLike, read_archive, write_archive
from ..._fitting.state import BodyState
from ..._parts.directives.base import LevelSetDirective, Turn, acts_at
from ..._parts.maps import LevelSetMap
from ..._results.result import Result
from ..inputs import version_1
from ..inputs.problem import Earlier, Problem
from ..modulus.conversion import unpack

FORMAT_VERSION = 3  # which added the bodies' density, units of host rock, and the engine
_LEAST_WAIT, _WAIT_PER_WRITE = 5.0, 20  # seconds; writing then takes at most 5 % of a run
_SAME_MISFIT = 0.01  # relative; engines differ by less
_GIVEN = "inside", "outside", "drill_holes"  # the parts of a state that come from the arguments


@acts_at(Turn.SAVE)
class Checkpoint(LevelSetDirective):
    """Writes the run's state after the first epoch and every few seconds; restores it on opening.

    Attributes
    ----------
    saved : dict or None
        What the file holds: the ``state``, the optimizer's ``settings`` and ``beta``.
    earlier : Earlier or None
        The mesh and options of the run that wrote it.
    extra : dict
        What the caller wants kept with the state.
    """

    def __init__(self, path: PathLike, resume: bool) -> None:
        super().__init__()
        self._path, self._due = Path(path), 0.0
        self.saved: dict[str, Any] | None = None
        self.earlier: Earlier | None = None
        self.extra: dict[str, Any] = {}
        if not self._path.parent.is_dir():
            raise FileNotFoundError(f"The folder of the checkpoint {path} does not exist.")
        if not self._path.exists():
            return
        if not resume:
            raise FileExistsError(f"The checkpoint {path} exists. Resume from it, or delete it.")
        header, arrays = read_archive(path, "checkpoint", FORMAT_VERSION)
        self._digest, saved = header["inputs"], _join(header["state"], arrays)
        if header["version"] == 1:
            saved, self.earlier = (
                _from_version_1(saved),
                Earlier(version_1.OPTIONS, version_1.cells),
            )
        else:
            *widths, origin, active, notes = saved["cells"]
            cells = TensorMesh(widths, origin), active, notes
            self.earlier = Earlier(saved["options"], lambda *_: cells)
        self.saved, self.extra = saved, saved["extra"]

    def attach(self, problem: Problem, *job: Any) -> None:
        """Take the run to keep, and refuse it if the file is of another."""
        if self.saved is not None:
            same = problem.matches(self._digest, *job)
            if not same and "fit" in self.saved:
                same = _fits_as_then(problem, job[0], *self.saved["fit"])
            require_same(same, self._path)
            problem.engine_name = self.saved.get("engine", problem.engine_name)
        self._digest, mesh = problem.digest(*job), problem.mesh
        self._engine = problem.engine_name
        self._cells = [*mesh.h, mesh.origin, problem.active, problem.mesh_notes]

    def restart(self) -> None:
        """Give up the run so far, for another of the same problem."""
        self.saved, self._inversion = None, None

    def open(self) -> None:
        """Put the saved state in place of the start."""
        if self.saved is None:
            return
        state, saved = self.state, dict(self.saved["state"])
        state.memory |= saved.pop("memory")
        state.bodies = {label: BodyState(**_tupled(body)) for label, body in saved.pop("bodies")}
        state.__dict__.update(_tupled(saved))
        self.opt.__dict__.update(self.saved["settings"], iter=state.epoch)
        self.opt.misfit.linear.columns |= self.saved["linear"]
        self.invProb.beta = self.saved["beta"]
        self.opt.update()

    def endIter(self) -> None:
        """Write the state, if it is time."""
        began = time.monotonic()
        if self._is_last or began < self._due:
            return
        state = {f.name: getattr(self.state, f.name) for f in fields(self.state)}
        state["bodies"] = [[label, vars(body)] for label, body in self.state.bodies.items()]
        content = {
            "state": {name: value for name, value in state.items() if name not in _GIVEN},
            "settings": {"cfl": self.opt.cfl, "newton": self.opt.newton},
            "beta": self.invProb.beta,
            "linear": self.opt.misfit.linear.columns,
            "cells": self._cells,
            "options": {} if self.earlier is None else self.earlier.options,
            "engine": self._engine,
            "extra": self.extra,
        }
        arrays: dict[str, np.ndarray] = {}
        header = {"inputs": self._digest, "state": _part(content, arrays)}
        write_archive(self._path, "checkpoint", FORMAT_VERSION, header, arrays)
        now = time.monotonic()
        self._due = now + _wait(now - began)


def _from_version_1(saved: dict[str, Any]) -> dict[str, Any]:
    """Return the content of a version 1 checkpoint as that of today's."""
    optimizer, memory = saved["optimizer"], saved["directives"]
    weight = memory["AdaptH1Weight"]
    weight |= {"factor": weight.pop("excess"), "beta": saved["beta"]}
    memory["StochasticStep"] = {"velocity": optimizer["_velocity"]}
    memory["NewtonStep"] = {"damping": optimizer["_damping"]}
    state = {
        "level_set": optimizer["xc"],
        "bodies": [],
        "labels": np.zeros(len(optimizer["xc"]), np.int32),
        "magnetization": saved["direction"],
        "epoch": optimizer["iter"],
        "last_edit": optimizer["_edited"],
        "memory": memory,
    }
    settings = {name: optimizer[name] for name in ("cfl", "newton")}
    regional, rows = saved["simulation"].get("_regional"), memory["RecordHistory"]["rows"]
    fit = optimizer["xc"], regional, saved["direction"], rows[-1][2]
    return saved | {"state": state, "settings": settings, "linear": {}, "fit": fit}


def is_same_member(problem: Problem, member: Result, job: tuple[Any, ...]) -> bool:
    """Return whether a saved member of an ensemble is the outcome of this job."""
    settings, (material, seed, start) = member.settings, job
    if problem.matches(settings.get("inputs", ""), *job):
        return True
    own = seed, start if isinstance(start, str) else "given"
    if "background" in settings or own != (settings["random_seed"], settings["starting_model"]):
        return False  # only version 1 lacks that setting
    if len(member.level_set) != len(problem.active):
        return False
    direction = member.magnetization if problem.estimate else None
    phi = member.level_set[problem.active]
    return _fits_as_then(problem, material, phi, member.regional, direction, member.misfit)


def _fits_as_then(
    problem: Problem, material: Any, phi: np.ndarray, regional: Any, direction: Any, misfit: float
) -> bool:
    """Return whether bodies that version 1 saved give the misfit that it recorded.

    Its digest holds the last bits of default uncertainties, which another machine cannot repeat.
    """
    if unpack(problem.given_data)[2] is not None or isinstance(material, tuple):
        return False
    data = problem.target
    if len(phi) != problem.active.sum() or np.shape(regional) != data.dobs.shape:
        return False
    chi_map = LevelSetMap(problem.mesh, material, problem.active)
    simulation = problem.misfit(data, chi_map, direction or problem.magnetization).simulation
    left = (simulation.dpred(phi) + regional - data.dobs) / data.standard_deviation
    return bool(np.isclose(np.mean(left**2), misfit, _SAME_MISFIT, 0))


def _tupled(values: dict[str, Any]) -> dict[str, Any]:
    """Return the values with a direction, which JSON made a list, as a tuple again."""
    return values | {"magnetization": values["magnetization"] and tuple(values["magnetization"])}


def _wait(writing: float) -> float:
    """Return the seconds between checkpoints, given those that writing one takes."""
    return max(_LEAST_WAIT, _WAIT_PER_WRITE * writing)


def require_same(same: bool, path: PathLike) -> None:
    """Refuse to resume a run that had other inputs."""
    if not same:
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

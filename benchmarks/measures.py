"""Measures of recovered bodies against true ones, and the models that other people built.

Every measure is taken under the survey's bounding box, from points sampled inside the cells.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from discretize import TensorMesh
from scipy.spatial import KDTree
from simpeg import Data
from simpeg.potential_fields import magnetics

FOLDER = Path(os.environ.get("SURVEYS", "."))
REACH = 0.15  # of a point's depth below the nearest station
SAMPLES = 200_000  # points in each of the two volumes' cells
LEAST = 8  # points a cell, however many cells there are


@dataclass
class Volume:
    """Bodies: cells of a mesh that cover them, and the body's number (or 0) at any points."""

    mesh: TensorMesh
    cells: np.ndarray
    body_at: Callable[[np.ndarray], np.ndarray]

    def sample(self, stations):
        """Return points in the bodies, the volume that each stands for, and its body's number."""
        cells = np.flatnonzero(self.cells)
        each = max(LEAST, SAMPLES // max(len(cells), 1))
        index = np.unravel_index(np.repeat(cells, each), self.mesh.shape_cells, order="F")
        nodes = self.mesh.nodes_x, self.mesh.nodes_y, self.mesh.nodes_z
        corners = np.column_stack([edge[i] for edge, i in zip(nodes, index, strict=True)])
        widths = np.column_stack([h[i] for h, i in zip(self.mesh.h, index, strict=True)])
        points = corners + widths * np.random.default_rng(0).random(corners.shape)
        numbers = np.asarray(self.body_at(points), int)
        plan, box = points[:, :2], stations[:, :2]
        kept = (numbers > 0) & np.all((plan >= box.min(axis=0)) & (plan <= box.max(axis=0)), axis=1)
        return points[kept], widths[kept].prod(axis=1) / each, numbers[kept]


def voxels(mesh, numbers):
    """Return the volume of whole cells, from a mask or from each cell's body number."""
    numbers = np.asarray(numbers, int)
    array = np.pad(numbers.reshape(mesh.shape_cells, order="F"), 1)
    nodes = mesh.nodes_x, mesh.nodes_y, mesh.nodes_z

    def body_at(points):
        return array[tuple(np.searchsorted(e, at) for e, at in zip(nodes, points.T, strict=True))]

    return Volume(mesh, numbers > 0, body_at)


def recovered(result):
    """Return the volume of a result. Those of releases without `body_at` are whole cells."""
    if not hasattr(result, "body_at"):
        return voxels(result.mesh, result.body_labels)
    near = result.level_set > -max(h.min() for h in result.mesh.h)
    return Volume(result.mesh, near | (result.susceptibility > 0), result.body_at)


class Score(NamedTuple):
    overlap: float  # intersection over union, by volume
    closeness: float  # harmonic mean of each volume's share that is within reach of the other
    bodies: int  # under the survey
    false_bodies: int  # of those, the ones that hold none of the true volume

    def __str__(self):
        return (
            f"overlap {self.overlap:.2f}, closeness {self.closeness:.2f}, "
            f"{self.bodies} bodies, {self.false_bodies} false"
        )


def score(found, true, stations=None):
    """Measure a result, or any `Volume` with the survey's stations, against the true `Volume`."""
    if not isinstance(found, Volume):
        found, stations = recovered(found), found.locations if stations is None else stations
    ours, our_volumes, numbers = found.sample(stations)
    theirs, their_volumes, _ = true.sample(stations)
    if not len(ours) or not len(theirs):
        return Score(0.0, 0.0, *[len(np.unique(numbers))] * 2)
    hits, holders = true.body_at(ours) > 0, found.body_at(theirs)
    shared = (our_volumes[hits].sum() + their_volumes[holders > 0].sum()) / 2
    precision = np.average(_within_reach(ours, theirs, stations) | hits, weights=our_volumes)
    recall = np.average(
        _within_reach(theirs, ours, stations) | (holders > 0), weights=their_volumes
    )
    return Score(
        float(shared / (our_volumes.sum() + their_volumes.sum() - shared)),
        float(2 * precision * recall / (precision + recall or 1)),
        len(np.unique(numbers)),
        len(np.setdiff1d(numbers, np.r_[numbers[hits], holders])),
    )


def touched(result, true):
    """Return how many of the true bodies a result's bodies meet."""
    points, _, numbers = true.sample(result.locations)
    return len(np.unique(numbers[result.body_at(points) > 0])) if len(points) else 0


def overlap(found, true, stations=None):
    return score(found, true, stations).overlap


def closeness(found, true, stations=None):
    return score(found, true, stations).closeness


def _within_reach(points, others, stations):
    above = stations[KDTree(stations[:, :2]).query(points[:, :2])[1], 2]
    reach = REACH * (above - points[:, 2])
    tree = KDTree(others, balanced_tree=False)
    return tree.query(points, distance_upper_bound=max(reach.max(), 0))[0] <= reach


def total_field_data(stations, tmi, field, std=None):
    """Return SimPEG data of the total field, in a field of (nT, inclination, declination)."""
    receiver = magnetics.receivers.Point(stations, components="tmi")
    source = magnetics.sources.UniformBackgroundField([receiver], *map(float, field))
    return Data(magnetics.Survey(source), dobs=tmi, standard_deviation=std)


@dataclass
class Scene:
    """Data with a known truth: ``mm.invert(scene.data, scene.susceptibility, **scene.options)``."""

    data: Data
    susceptibility: float
    options: dict
    true: Volume
    arrays: dict

    @property
    def stations(self):
        return self.data.survey.receiver_locations


def load_model(name, parts=None):
    """Return the scene of SURVEYS/models/name.npz. `parts` sums only those ``part_*`` arrays."""
    arrays = dict(np.load(FOLDER / "models" / f"{name}.npz"))
    tmi = arrays["tmi"] if parts is None else sum(arrays[f"part_{part}"] for part in parts)
    options = {"topography": arrays["topography"]}
    if "magnetization" in arrays:
        options["magnetization"] = tuple(map(float, arrays["magnetization"]))
    mesh = TensorMesh([arrays[h] for h in ("hx", "hy", "hz")], arrays["origin"])
    data = total_field_data(arrays["stations"], tmi, arrays["field"], arrays.get("std"))
    true = voxels(mesh, arrays["target"])
    return Scene(data, float(arrays["susceptibility"]), options, true, arrays)

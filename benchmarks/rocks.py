"""Recovery of real rocks: several kinds, own directions, strong bodies, gradients and boreholes.

    SURVEYS=folder python benchmarks/rocks.py

The bodies are those of `scenes.rough_bodies` on cells of 15 m, with the fields of choclo's prisms.
Every inversion designs its own mesh. "warrego" needs SURVEYS to name the folder of the public data.
"""

import time
import warnings

import numpy as np
import pandas as pd
from choclo.prism import magnetic_field
from numba import njit
from scipy.constants import mu_0
from simpeg import Data
from simpeg.potential_fields import magnetics

import harness
import measures
import simpeg_magmodulus as mm
from scenes import MESH, TROUBLES, flight_lines, ground_scene, rough_bodies
from simpeg_magmodulus._numerics.demagnetization.solution import Demagnetized
from simpeg_magmodulus._numerics.sensitivity.geometry import angles, unit_vector

CELL, MARKS_OFF, FIRST_SEED = 15.0, 70.0, 500


@njit(cache=True)
def prisms(stations, boxes, moments):
    out = np.zeros((len(stations), 3))
    for i, (x, y, z) in enumerate(stations):
        for j in range(len(boxes)):
            (w, e, s, n, b, t), (mx, my, mz) = boxes[j], moments[j]
            out[i] += np.array(magnetic_field(x, y, z, w, e, s, n, b, t, mx, my, mz))
    return out / mu_0


class World:
    """Three rough bodies under flight lines, in a field that the seed chooses."""

    def __init__(self, seed, ground=False):
        self.rng = rng = np.random.default_rng([13, seed])
        self.ground = ground
        if ground:
            scene = ground_scene(seed)
            self.field, self.stations, self.true = scene.field, scene.stations, scene.true
            self.rest = sum(scene.parts[name] for name in ("noise", *TROUBLES))
        else:
            inclination = rng.choice([-1, 1]) * rng.uniform(20, 85)
            self.field = rng.uniform(35_000, 58_000), inclination, rng.uniform(-25, 25)
            self.stations = flight_lines(rng, rng.choice([75, 100, 150]), rng.uniform(40, 70))[0]
            self.true = rough_bodies(rng)
            plane = self.stations[:, :2] @ rng.normal(0, 0.01, 2)
            self.rest = rng.normal(100, 1, len(self.stations)) + plane
        self.along, self.topography = unit_vector(*self.field[1:]), self.stations * [1, 1, 0]
        self.centres = [MESH.cell_centers[self.true == k].mean(axis=0) for k in (1, 2, 3)]

    def anomaly(self, chi, vectors=None, stations=None, demagnetized=False):
        """Return the field vector of the bodies, given a susceptibility and direction for each."""
        cube = self.true.reshape(MESH.shape_cells, order="F")
        index, vectors = np.argwhere(cube), np.array(vectors or [self.along] * 3)
        body = cube[tuple(index.T)] - 1
        values, moments = np.broadcast_to(chi, 3)[body], self.field[0] * vectors[body]
        first = last = np.arange(len(index))
        if demagnetized:
            moments = Demagnetized(index, np.full(3, CELL), values, moments).moments
        else:  # a column of cells is one prism
            first = np.flatnonzero(np.r_[True, np.any(np.diff(index, axis=0) != [0, 0, 1], axis=1)])
            last = np.r_[first[1:], len(index)] - 1
        boxes = MESH.origin[:, None] + CELL * np.stack([index[first], index[last] + 1], axis=-1)
        at = self.stations if stations is None else stations
        return prisms(at, boxes.reshape(-1, 6), (values[:, None] * moments)[first])

    def data(self, anomaly):
        return measures.total_field_data(
            self.stations, anomaly @ self.along + self.rest, self.field
        )

    def survey(self, *receivers):
        return magnetics.Survey(magnetics.UniformBackgroundField(list(receivers), *self.field))

    def directions(self):
        """Return an induced, a reversed and an oblique direction, in a random order."""
        side = np.cross(self.along, self.rng.standard_normal(3))
        angle = np.radians(self.rng.uniform(45, 110))
        oblique = np.cos(angle) * self.along + np.sin(angle) * side / np.linalg.norm(side)
        return list(self.rng.permutation([self.along, -self.along, oblique]))

    def rocks(self, chi):
        turns = self.rng.uniform(0, 2 * np.pi, 3)
        marks = np.array(self.centres)[:, :2] + MARKS_OFF * np.c_[np.cos(turns), np.sin(turns)]
        return [mm.Rock(value, near=[mark]) for value, mark in zip(chi, marks, strict=True)]


def three_rocks(world):
    chi = world.rng.permutation([0.02, 0.063, 0.2]) * (
        4 if world.ground else 1
    )  # clear of the host
    return world.data(world.anomaly(chi)), world.rocks(chi), {}, None


def three_directions(world):
    vectors = world.directions()
    return world.data(world.anomaly(0.2, vectors)), 0.2, {"magnetization": "per_body"}, vectors


def induced(world):
    return world.data(world.anomaly(0.2)), 0.2, {"magnetization": "per_body"}, [world.along] * 3


def strong(world):
    data = world.data(world.anomaly(2.0, demagnetized=True))
    return data, 2.0, {"demagnetization": True}, None


def gradient(world):
    above, below = (
        world.anomaly(0.2, stations=np.add(world.stations, [0, 0, h])) for h in (0.5, -0.5)
    )
    values = (above - below) @ world.along + world.rng.normal(0, 0.02, len(above))
    return Data(world.survey(magnetics.Point(world.stations, "tmi_z")), values), 0.2, {}, None


def boreholes(world):
    """Surface data, and three components every 20 m down a hole 60 m clear of each body."""
    holes = []
    for number, centre in enumerate(world.centres, 1):
        east = MESH.cell_centers[world.true == number, 0].max() + 60
        holes += [(east, centre[1], z) for z in np.arange(-10, -600, -20.0)]
    holes = np.array(holes)
    down = world.anomaly(0.2, stations=holes) + world.rng.normal(0, 5, holes.shape)
    receivers = magnetics.Point(world.stations), magnetics.Point(holes, ["bx", "by", "bz"])
    values = np.r_[world.data(world.anomaly(0.2)).dobs, down.ravel()]
    return Data(world.survey(*receivers), values), 0.2, {}, None


def everything(world):
    """Three strong rocks with three directions, read by a magnetometer."""
    chi, vectors = world.rng.permutation([0.4, 1.0, 2.0]), world.directions()
    whole = world.anomaly(chi, vectors, demagnetized=True) + world.field[0] * world.along
    values = np.linalg.norm(whole, axis=1) - world.field[0] + world.rest
    options = {"magnetization": "per_body", "demagnetization": True, "total_field": "exact"}
    data = measures.total_field_data(world.stations, values, world.field)
    return data, world.rocks(chi), options, vectors


CASES = {
    case.__name__: case
    for case in (three_rocks, three_directions, induced, strong, gradient, boreholes, everything)
}
IN_GROUND = "_in_ground"


def make(name, seed):
    """Return the data, the rocks, the options, the true volume, and any true directions."""
    if name == "warrego":
        scene = measures.load_model(name)
        options = scene.options | {"demagnetization": True}
        return scene.data, scene.susceptibility, options, scene.true, None
    world = World(seed, ground=name.endswith(IN_GROUND))
    data, material, options, vectors = CASES[name.removesuffix(IN_GROUND)](world)
    truth = vectors and [(c, angles(v)) for c, v in zip(world.centres, vectors, strict=True)]
    return data, material, options | {"topography": world.topography}, world.true, truth


def run(data, material, options, true, directions):
    """Return a result and its figures."""
    true = true if isinstance(true, measures.Volume) else measures.voxels(MESH, true)
    began = time.process_time()
    with warnings.catch_warnings(action="ignore", category=mm.MagModulusWarning):
        result = mm.invert(data, material, progress=False, **options)
    row = {"seconds": time.process_time() - began} | measures.score(result, true)._asdict()
    if directions:
        row["worst angle"] = max(_angle(result.bodies, *pair) for pair in directions)
    return result, row


def _angle(bodies, centre, direction):
    """Return the error in direction of the largest body at a true one, or 180 if there is none."""
    there = bodies[np.hypot(bodies["easting"] - centre[0], bodies["northing"] - centre[1]) < 300]
    if there.empty:
        return 180.0
    found = unit_vector(*there.loc[there["volume"].idxmax(), ["inclination", "declination"]])
    return np.degrees(np.arccos(min(1, found @ unit_vector(*direction))))


def one(name, seed, changes):
    data, material, options, *truth = make(name, seed)
    return run(data, material, options | changes, *truth)[1]


def rocks():
    counts = dict.fromkeys(CASES, 2) | {"three_rocks": 4, "three_directions": 4, "warrego": 1}
    counts |= {"three_rocks" + IN_GROUND: 2, "three_directions" + IN_GROUND: 3}
    jobs = [(name, FIRST_SEED + k, {}) for name, count in counts.items() for k in range(count)]
    jobs.append(("warrego", FIRST_SEED, {"demagnetization": False}))
    found = pd.DataFrame(harness.together(one, jobs))
    names = [f"`{name}`" + ", not demagnetized" * bool(changes) for name, _, changes in jobs]
    rows = [
        [
            name,
            len(runs),
            f"{runs['overlap'].mean():.2f} ({runs['overlap'].min():.2f})",
            runs["false_bodies"].sum(),
            f"{runs['worst angle'].max():.1f}°".replace("nan°", ""),
        ]
        for name, runs in found.groupby(np.array(names), sort=False)
    ]
    header = ["Case", "Scenes", "Mean overlap (least)", "False bodies in all", "Worst direction"]
    harness.table("Rocks", header, rows)


if __name__ == "__main__":
    harness.main({"rocks": rocks})

"""Seeded scenes of real ground: rough targets in host rock, under cover, with a survey's errors.

Every field comes from SimPEG's prisms. The host and the cover are rock with a log-normal, fractal
susceptibility, not draws from the covariance that the product fits.
"""

from dataclasses import dataclass

import numpy as np
from discretize import TensorMesh
from scipy import ndimage, signal
from scipy.spatial.transform import Rotation
from simpeg import maps
from simpeg.potential_fields import magnetics

from measures import total_field_data

SIDE, SUSCEPTIBILITY = 3000, 0.2
MESH = TensorMesh([[(15, 200)], [(15, 200)], [(15, 50)]], "00N")  # of the true bodies
TROUBLES = "host", "cover", "regional", "spikes", "levels"
_ROCK_CELL, _ROCK_MARGIN = 30, 450


@dataclass
class Scene:
    stations: np.ndarray
    field: tuple
    parts: dict  # "targets", "noise" and each of TROUBLES, in nT
    true: np.ndarray  # the number of the body in each cell of MESH

    def data(self, *names):
        return total_field_data(self.stations, sum(self.parts[n] for n in names), self.field)

    @property
    def topography(self):
        return self.stations * [1, 1, 0]


def fractal(rng, shape, exponent, stretch=(1, 1, 1)):
    """Return a field of unit variance whose power falls as the wavenumber to this exponent."""
    waves = np.meshgrid(
        *[s * np.fft.fftfreq(n) for s, n in zip(stretch, shape, strict=True)], indexing="ij"
    )
    k = np.hypot(np.linalg.norm(waves, axis=0), 1 / max(shape))
    values = np.fft.ifftn(np.fft.fftn(rng.standard_normal(shape)) * k ** (-exponent / 2)).real
    return (values - values.mean()) / values.std()


def rough_bodies(rng, mesh=MESH, count=3):
    """Return each cell's body number: a plunging pipe, a thick slab and a lens, all lumpy."""
    points, numbers, centres = mesh.cell_centers, np.zeros(mesh.n_cells, np.int8), []
    while len(centres) < count:
        centre = rng.uniform(0.2 * SIDE, 0.8 * SIDE, 2)
        if all(np.linalg.norm(centre - other) > 900 for other in centres):
            centres.append(centre)
    kinds = ((110, 130, 230), 25), ((280, 170, 65), 75), ((200, 140, 110), 30)
    for number, centre in enumerate(centres, 1):
        radii, most_tilt = kinds[(number - 1) % 3]
        radii = radii * rng.uniform(0.85, 1.15, 3)
        angles = rng.uniform(0.5, 1) * most_tilt, rng.uniform(0, 360)
        turn = Rotation.from_euler("xz", angles, degrees=True).as_matrix()
        middle = np.r_[centre, -rng.uniform(40, 130) - np.linalg.norm(turn[2] * radii)]
        near = np.flatnonzero(np.all(np.abs(points - middle) < 400, axis=1))
        offsets = points[near] - middle
        lumps = ndimage.map_coordinates(
            fractal(rng, (40,) * 3, 4.5), offsets.T / 20 + 19.5, order=1
        )
        radius = np.linalg.norm(offsets @ turn / radii, rng.uniform(2, 3), axis=1)
        numbers[near[(radius < 0.95 + 0.14 * lumps) & (points[near, 2] < -30)]] = number
    return numbers


def _simulation(mesh, stations, field, active, **options):
    source = magnetics.UniformBackgroundField([magnetics.Point(stations)], *field)
    return magnetics.Simulation3DIntegral(
        mesh,
        survey=magnetics.Survey(source),
        active_cells=active,
        chiMap=maps.IdentityMap(nP=int(active.sum())),
        engine="choclo",
        **options,
    )


def prism_field(mesh, chi, stations, field):
    """Return the total-field anomaly of cells."""
    simulation = _simulation(mesh, stations, field, chi != 0, store_sensitivities="forward_only")
    return simulation.dpred(chi[chi != 0])


def rock_field(chi, levels, stations, field):
    """Return the anomaly of whole layers between `levels`, by convolving SimPEG's prism kernel."""
    n, heights = len(chi), np.array([stations[:, 2].min(), stations[:, 2].max() + 1e-3])
    offsets = TensorMesh([[(_ROCK_CELL, 2 * n - 1)]] * 2 + [np.diff(levels)], ("C", "C", levels[0]))
    above = np.c_[np.zeros((2, 2)), heights]
    kernels = _simulation(offsets, above, field, np.ones(offsets.n_cells, bool)).G
    index = (stations[:, :2].T + _ROCK_MARGIN) / _ROCK_CELL - 0.5
    low, high = (
        ndimage.map_coordinates(
            signal.fftconvolve(
                kernel.reshape(offsets.shape_cells, order="F")[::-1, ::-1], chi, "valid", (0, 1)
            ).sum(axis=2),
            index,
        )
        for kernel in kernels
    )
    return low + (high - low) * (stations[:, 2] - heights[0]) / np.ptp(heights)


def flight_lines(rng, spacing, height):
    """Return wandering lines flown back and forth, and each station's line."""
    along, across = np.meshgrid(np.arange(0, SIDE + 1, 20.0), np.arange(0, SIDE + 1, spacing))
    along[1::2] = along[1::2, ::-1]
    phases = rng.uniform(0, 6.3, (2, len(along), 1))
    plan = [along, across + 5 * np.sin(along / 300 + phases[0])][:: rng.choice([1, -1])]
    up = height + 6 * np.sin(along / 400 + phases[1])
    return np.reshape([*plan, up], (3, -1)).T, np.indices(along.shape)[0].ravel()


def ground_scene(seed, field=None, height=None):
    """Return a scene. The field, line spacing, height, and host's strength and texture all vary."""
    rng = np.random.default_rng([11, seed])
    drawn = (
        rng.uniform(35_000, 58_000),
        rng.choice([-1, 1]) * rng.uniform(20, 85),
        rng.uniform(-25, 25),
    )
    field, spacing, flown = field or drawn, rng.choice([75, 100, 150]), rng.uniform(40, 70)
    stations, lines = flight_lines(rng, spacing, height or flown)
    true, n = rough_bodies(rng), (SIDE + 2 * _ROCK_MARGIN) // _ROCK_CELL

    # Host rock with a grain, crossed by a unit three times as magnetic.
    levels = np.r_[-np.geomspace(900, 25, 11)]
    texture = fractal(rng, (n, n, 30), rng.uniform(3, 4), (1, rng.uniform(0.5, 2), 1)).clip(-2, 2)
    host = rng.uniform(0.003, 0.007) * np.exp(
        0.7 * texture[:, :, (-levels[1:] // 30).astype(int)] - 0.25
    )
    x, y = np.indices((n, n)) * _ROCK_CELL - n * _ROCK_CELL / 2
    strike = rng.uniform(0, np.pi)
    off_axis = x * np.cos(strike) + y * np.sin(strike) + 150 * np.sin(x / 600 + y / 700)
    host[np.abs(off_axis - rng.uniform(-700, 700)) < rng.uniform(80, 180)] *= 3
    patches = ndimage.gaussian_filter(rng.standard_normal((n, n, 1)), rng.uniform(0.8, 1.6))
    cover = rng.uniform(0.012, 0.025) * np.maximum(patches / patches.std(), 0)

    beside = TensorMesh([[(1500, 6)], [(1500, 6)], [(1500, 1)]], (-3000, -3000, -3000))
    ring = np.flatnonzero(
        np.abs(np.abs(beside.cell_centers[:, :2] - SIDE / 2).max(axis=1) - 2250) < 1
    )
    deep = np.bincount(
        rng.choice(ring, 3, replace=False), rng.uniform(0.08, 0.2, 3), beside.n_cells
    )
    spiked = rng.random(len(stations)) < 0.004
    parts = {
        "targets": prism_field(MESH, SUSCEPTIBILITY * (true > 0), stations, field),
        "noise": rng.normal(100, 1, len(stations)) + stations[:, :2] @ rng.normal(0, 0.01, 2),
        "host": rock_field(host - host.mean(), levels, stations, field),
        "cover": rock_field(cover - cover.mean(), np.array([-15, 0]), stations, field),
        "regional": prism_field(beside, deep, stations, field),
        "spikes": spiked * rng.choice([-1, 1], len(spiked)) * rng.uniform(100, 3000, len(spiked)),
        "levels": rng.normal(0, 4, lines.max() + 1)[lines],
    }
    return Scene(stations, tuple(map(float, field)), parts, true)

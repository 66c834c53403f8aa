"""Seeded scenes for the chances: uneven targets in folded strata, and in real Osborne lines.

No target is a member of the prior's family. Their fields are those of small cubes, by Choclo, and
the strata's is a sum of layers in the wavenumber domain (Blakely 1995, chapter 11).
"""

from functools import cache
from itertools import pairwise

import numba
import numpy as np
import pandas as pd
from choclo.dipole import magnetic_field
from discretize import TensorMesh
from pyproj import Transformer
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from simpeg import Data
from simpeg.potential_fields import magnetics
from simpeg.utils.mat_utils import dip_azimuth2cartesian

import simpeg_magmodulus as mm
from measures import FOLDER, Scene, total_field_data, voxels
from scenes import fractal

SIDE, CELL, SUSCEPTIBILITY = 2500, 12.5, 0.15
KINDS = "lump", "pipe", "slab", "fold", "lenses"
OSBORNE_FIELD = 52080, -53.35, 6.66
_BOX = 64  # cells along each side of the box in which a target is made
_MU_0 = 4e-7 * np.pi


def target_cells(rng, kind):
    """Return a box of cells that holds one uneven target of about 12 million m³."""
    at = (np.indices((_BOX,) * 3).reshape(3, -1).T - (_BOX - 1) / 2) * CELL
    at = at + 14 * np.column_stack([fractal(rng, (_BOX,) * 3, 5.5).ravel() for _ in range(3)])
    x, y, z = Rotation.from_euler("z", rng.uniform(0, 2 * np.pi)).apply(at).T
    u = rng.uniform
    if kind == "lump":
        lobes = zip(rng.normal(0, 55, (4, 3)), u(70, 105, 4), strict=True)
        inside = sum(np.exp(-np.sum((at - c) ** 2, axis=1) / r**2) for c, r in lobes) > 0.27
    elif kind == "pipe":
        height = u(300, 500)
        down = np.clip(0.5 - z / height, 0, 1)
        radius = u(30, 60) + u(90, 130) * (1 - down) ** u(1, 2)
        inside = np.hypot(x - u(0, 0.35) * z, y * u(1, 1.3)) < radius
        inside &= np.abs(z) < height / 2
    elif kind == "slab":
        dip, throw = np.radians(u(35, 90)), u(30, 90) * (x > u(-80, 80))
        across, down = y * np.sin(dip) + z * np.cos(dip), y * np.cos(dip) - z * np.sin(dip)
        inside = (np.abs(across - throw) < u(30, 52)) & (np.abs(x) < u(170, 260))
        inside &= np.abs(down) < u(140, 210)
    elif kind == "fold":
        y, radius = y - u(-0.6, 0.6) * z, u(170, 260)
        inside = np.abs(np.hypot(x, y + 0.6 * radius) - radius) < u(22, 36)
        inside &= np.abs(np.arctan2(x, y + 0.6 * radius)) < u(1, 1.6)
        inside &= np.abs(z) < u(130, 190)
    else:
        dip, step, gap = np.radians(u(10, 50)), u(-60, 60), u(80, 105)
        across, down = y * np.sin(dip) + z * np.cos(dip), y * np.cos(dip) - z * np.sin(dip)
        lenses = [
            (x / u(150, 230)) ** 2
            + ((down - k * step) / u(120, 170)) ** 2
            + ((across - k * gap) / u(28, 40)) ** 2
            for k in (-1, 0, 1)
        ]
        inside = np.min(lenses, axis=0) < 1
    return inside.reshape((_BOX,) * 3)


def buried_targets(rng, ground, count=3):
    """Return a mesh, and the number of the target in each of its cells. Tops are 45-170 m down."""
    mesh = TensorMesh([[(CELL, 200)], [(CELL, 200)], [(CELL, 64)]], (0, 0, -775))
    numbers, centres = np.zeros(mesh.shape_cells, np.int8), []
    while len(centres) < count:
        centres.append(rng.uniform(0.2 * SIDE, 0.8 * SIDE, 2))
        if any(np.linalg.norm(centres[-1] - other) < 750 for other in centres[:-1]):
            centres = []
    for number, (centre, kind) in enumerate(
        zip(centres, rng.choice(KINDS, count, replace=False), strict=True), 1
    ):
        cells = np.argwhere(target_cells(rng, kind))
        top = (ground(centre[None])[0] - rng.uniform(45, 170) - mesh.origin[2]) / CELL
        cells += np.r_[centre / CELL - _BOX / 2, top - cells[:, 2].max() - 1].round().astype(int)
        numbers[tuple(cells[cells[:, 2] >= 0].T)] = number
    return mesh, numbers


@numba.njit(cache=True)
def _sum_of_dipoles(stations, centres, m):
    out = np.zeros(stations.shape)
    for i in range(len(stations)):
        x, y, z = stations[i]
        for c in centres:
            for axis, b in enumerate(magnetic_field(x, y, z, c[0], c[1], c[2], m[0], m[1], m[2])):
                out[i, axis] += b
    return out


def cells_field(mesh, cells, stations, magnetization):
    """Return the (n, 3) field in nT of cubes, given susceptibility times the field as a vector.

    Six widths away a cube is a dipole to within 0.1 %.
    """
    centres = mesh.origin + (np.argwhere(cells) + 0.5) * mesh.h[0][0]
    return _sum_of_dipoles(stations, centres, magnetization * mesh.h[0][0] ** 3 / _MU_0)


def strata_field(rng, ground, stations, inducing):
    """Return the (n, 3) field of patchy, folded beds of about 0.003 SI, cut by two faults."""
    n, cell = 256, 25.0
    along = SIDE / 2 + (np.arange(n) - n / 2) * cell
    x, y = np.meshgrid(along, along, indexing="ij")
    surface = ground(np.c_[x.ravel(), y.ravel()]).reshape(n, n)
    edges = np.cumsum(rng.uniform(40, 220, 200)) - 13_000
    beds = 0.003 * np.exp(rng.normal(0, 1, 201))
    strike, tilt, fold = rng.uniform(0, np.pi), rng.uniform(0.1, 0.9), rng.uniform(100, 300)
    across = x * np.cos(strike) + y * np.sin(strike)
    lift = tilt * across + fold * np.sin(across / rng.uniform(180, 400) + rng.uniform(0, 6.3))
    lift += 70 * fractal(rng, (n, n), 5, (1, 1))
    faults = [
        (rng.uniform(500, 2000, 2), rng.uniform(0, 6.3), rng.uniform(60, 200)) for _ in range(2)
    ]
    east, north = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(n, cell)] * 2, indexing="ij")
    k = np.hypot(east, north) + 1e-12
    slopes = np.array([1j * east, 1j * north, -k])
    levels = np.r_[
        np.arange(25, -100, -12.5), np.arange(-100, -400, -25), np.arange(-400, -901, -50)
    ]
    spectrum, patches = np.zeros((n, n), complex), np.exp(0.45 * fractal(rng, (n, n, 38), 3.5))
    for top, bottom in pairwise(levels):
        z = (top + bottom) / 2
        level = z + lift
        for (e, north_of), angle, throw in faults:
            level += throw * ((x - e) * np.cos(angle) + (y - north_of) * np.sin(angle) > 0.4 * z)
        chi = (
            beds[np.searchsorted(edges, level)]
            * patches[:, :, int(1 - z / cell)]
            * (z < surface - 10)
        )
        spectrum += np.fft.fft2(chi) * (np.exp(k * (top - 25)) - np.exp(k * (bottom - 25)))
    spectrum *= np.tensordot(inducing, slopes, 1) / (2 * k**2)
    heights = np.linspace(stations[:, 2].min(), stations[:, 2].max(), 8)
    maps = np.fft.ifft2(
        slopes[:, None] * spectrum * np.exp(-k * (heights[:, None, None] - 25))
    ).real
    index = [
        (stations[:, 2] - heights[0]) / np.ptp(heights) * 7,
        *(stations[:, :2].T - along[0]) / cell,
    ]
    return np.column_stack([ndimage.map_coordinates(m, index, mode="nearest") for m in maps])


def modulus_data(stations, values, field):
    source = magnetics.UniformBackgroundField([mm.ModulusReceiver(stations)], *field)
    return Data(magnetics.Survey(source), dobs=values)


def strata_scene(seed, *, count=3, remanent=False, modulus=False, quiet=False):
    """Return targets under hills, with strata, a regional, line levels and 1.5 nT of noise.

    `quiet` ground has only the noise.
    """
    rng = np.random.default_rng([23, seed])
    dip = rng.choice([-1, 1]) * rng.uniform(20, 85)
    field = tuple(map(float, (rng.uniform(30_000, 60_000), dip, rng.uniform(-25, 25))))
    inducing = field[0] * dip_azimuth2cartesian(*field[1:]).ravel()
    phases, lengths = rng.uniform(0, 6.3, 2), rng.uniform(250, 500, 2)

    def ground(plan):
        return 22 * np.sin(plan[:, :2] / lengths + phases).prod(axis=1)

    north, east = np.meshgrid(np.arange(0, SIDE + 1, 20.0), np.arange(0, SIDE + 1, 100.0))
    east = east + 7 * np.sin(north / 300 + rng.uniform(0, 6.3, (len(east), 1)))
    plan, lines = np.c_[east.ravel(), north.ravel()], np.indices(east.shape)[0].ravel()
    stations = np.c_[plan, ground(plan) + 55]
    b = strata_field(rng, ground, stations, inducing)
    corner = SIDE / 2 - 1000 + 2800 * np.sin(rng.uniform(0, 6.3) + np.array([0, np.pi / 2]))
    deep = TensorMesh([[(200, 10)]] * 3, (*corner, -3500))
    b += cells_field(deep, np.ones((10,) * 3, bool), stations, rng.uniform(0.1, 0.3) * inducing)
    b *= not quiet
    errors = (not quiet) * rng.normal(0, 3, lines.max() + 1)[lines] + rng.normal(0, 1.5, len(lines))
    mesh, numbers = buried_targets(rng, ground, count)
    for number, direction in enumerate(rng.standard_normal((count, 3)), 1):
        along = field[0] * direction / np.linalg.norm(direction) if remanent else inducing
        b += cells_field(mesh, numbers == number, stations, SUSCEPTIBILITY * along)
    if modulus:
        data = modulus_data(stations, np.abs(np.linalg.norm(b, axis=1) + errors), field)
    else:
        data = total_field_data(stations, b @ inducing / field[0] + errors, field)
    grid = np.indices((55, 55)).reshape(2, -1).T * 50.0 - 100
    options = {"topography": np.c_[grid, ground(grid)]}
    return Scene(data, SUSCEPTIBILITY, options, voxels(mesh, numbers.ravel("F")), {})


@cache
def _osborne():
    table = pd.read_csv(FOLDER / "osborne" / "osborne-magnetic-with-topography.csv.xz")
    project = Transformer.from_crs(4326, 32754, always_xy=True).transform
    plan = np.column_stack(project(table["longitude"], table["latitude"]))
    ground, clearance, tmi = (
        table.filter(regex=name).iloc[:, 0].to_numpy(float)
        for name in ("topo|ground", "clearance", "anomaly")
    )
    return plan, ground, clearance, tmi


def implant_scene(seed):
    """Return targets of twice the size, added to a quiet 5 km window of the Osborne survey."""
    rng = np.random.default_rng([29, seed])
    plan, ground, clearance, tmi = _osborne()
    while True:
        corner = rng.uniform(plan.min(axis=0), plan.max(axis=0) - 2 * SIDE)
        kept = np.flatnonzero(np.all((plan > corner) & (plan < corner + 2 * SIDE), axis=1))[::3]
        if len(kept) < 3000 or np.ptp(plan[kept], axis=0).min() < 1.9 * SIDE:
            continue
        plane = np.c_[np.ones(len(kept)), plan[kept] - corner]
        if np.abs(tmi[kept] - plane @ np.linalg.lstsq(plane, tmi[kept])[0]).max() < 200:
            break
    level, tree = ground[kept].mean(), KDTree(plan[kept] - corner)
    small, numbers = buried_targets(
        rng, lambda at: (ground[kept][tree.query(2 * at)[1]] - level) / 2
    )
    mesh = TensorMesh([2 * h for h in small.h], 2 * small.origin + np.r_[corner, level])
    stations = np.c_[plan[kept], ground[kept] + clearance[kept]]
    along = dip_azimuth2cartesian(*OSBORNE_FIELD[1:]).ravel()
    b = cells_field(mesh, numbers > 0, stations, SUSCEPTIBILITY * OSBORNE_FIELD[0] * along)
    data = total_field_data(stations, tmi[kept] + b @ along, OSBORNE_FIELD)
    options = {"topography": np.c_[plan[kept], ground[kept]]}
    return Scene(data, SUSCEPTIBILITY, options, voxels(mesh, numbers.ravel("F")), {})

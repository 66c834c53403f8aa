"""Seeded random dykes, folds and faulted bodies, with data from SimPEG's prisms.

Each body is a rule that says which points are inside it, cut off by erosion and at a depth. None
is a spline. Its field is that of small cells, each magnetized by its filled fraction.
"""

import numpy as np
from discretize import TensorMesh
from scipy import ndimage
from simpeg import maps
from simpeg.potential_fields import magnetics

from measures import Scene, Volume, total_field_data

SUSCEPTIBILITY = 0.1
SIDE, LINES, ALONG, HEIGHT = 2000.0, 100.0, 25.0, 50.0  # of the survey, in metres
BEYOND = 800.0  # how far the rock goes on outside the survey
# Cells are small near the stations, where the field of each is seen: (depth from, to, size).
LAYERS = (0, 100, 10), (100, 300, 20), (300, 900, 40)


def _frame(rng, points_to=0.0):
    """Return a random strike, and a map to (along strike, to its right, depth)."""
    strike, centre = rng.uniform(0, 360), rng.uniform(-points_to, points_to, 2)
    sin, cos = np.sin(np.radians(strike)), np.cos(np.radians(strike))
    return strike, lambda p: (*((p[:, :2] - centre) @ [[sin, cos], [cos, -sin]]).T, -p[:, 2])


def _layer(level, thickness, limits):
    """Return the rule for an even layer about the zero of a function, and its normal."""

    def gradient(p):
        return np.column_stack([level(p + step) - level(p - step) for step in np.eye(3) / 2])

    def inside(p):
        found = limits(p)
        found[found] = np.abs(level(p[found])) < 4 * thickness
        q = p[found]
        found[found] = np.abs(level(q)) < thickness / 2 * np.linalg.norm(gradient(q), axis=1)
        return found

    return inside, gradient


def dyke(rng, offsets=(0.0,), throw=0.0):
    """Straight dykes, `offsets` top depths apart, perhaps faulted. Half run out of the survey."""
    strike, frame = _frame(rng, 150)
    dip, thickness, top = rng.uniform(30, 90), rng.uniform(10, 40), 10.0 * rng.integers(2, 9)
    if len(offsets) > 1:
        dip, top = rng.uniform(60, 90), 10.0 * rng.integers(5, 9)
    half, bottom = rng.choice([rng.uniform(450, 750), 5000]), rng.uniform(400, 900)

    def level(p):
        along, across, depth = frame(p)
        across = across - (depth - top) / np.tan(np.radians(dip)) - throw * (along > 0)
        each = across[:, None] - top * np.array(offsets)
        return each[np.arange(len(p)), np.abs(each).argmin(axis=1)] * np.sin(np.radians(dip))

    def inside(p):
        along, _, depth = frame(p)
        within = (np.abs(along) < half) & (depth > top) & (depth < bottom)
        return within & (np.abs(level(p)) < thickness / 2)

    facts = {"strike": strike, "dip": dip, "thickness": thickness, "top": -top, "bottom": -bottom}
    return inside, _layer(level, thickness, None)[1], facts


def pair(rng):
    """Two parallel dykes, three times as far apart as their tops are deep."""
    return dyke(rng, offsets=(-1.5, 1.5))


def faulted(rng):
    """A dyke whose two halves a fault has moved apart."""
    return dyke(rng, throw=rng.uniform(150, 300))


def fold(rng, kind):
    """A folded layer: "sinuous" in plan, a plunging "syncline" or "anticline", or "listric"."""
    frame = _frame(rng, 100)[1]
    thickness, top, bottom = rng.uniform(20, 45), 10.0 * rng.integers(2, 7), rng.uniform(400, 600)
    half, phase = rng.uniform(600, 800), rng.uniform(0, 2 * np.pi)
    height, wavelength = rng.uniform(100, 220), rng.uniform(900, 1600)
    lean, plunge = 1 / np.tan(np.radians(rng.uniform(50, 90))), np.radians(rng.uniform(10, 45))
    width, tightness = rng.uniform(250, 400), rng.uniform(0.8, 1.8)

    def level(p):
        along, across, depth = frame(p)
        if kind == "sinuous":
            return across - height * np.sin(2 * np.pi * along / wavelength + phase) - lean * depth
        if kind == "listric":
            return (
                across - lean * depth - depth**2 / (3 * width) + along**2 / (2 * wavelength) + 200
            )
        limbs = tightness * (np.hypot(across, width / 2) - width / 2)
        if kind == "syncline":
            return depth - (width + along * np.tan(plunge) * 0.7 - limbs)
        return depth - (top + along * np.tan(plunge) * 0.7 + limbs)

    def limits(p):
        along, _, depth = frame(p)
        return (np.abs(along) < half) & (depth > top) & (depth < bottom)

    return *_layer(level, thickness, limits), {"thickness": thickness, "top": -top}


FOLDS = "sinuous", "syncline", "anticline", "listric"
KINDS = {"dyke": dyke, "pair": pair, "faulted": faulted} | {
    kind: lambda rng, kind=kind: fold(rng, kind) for kind in FOLDS
}


def _mesh(start, stop, size, half=SIDE / 2 + BEYOND):
    across, down = round(2 * half / size), round((stop - start) / size)
    return TensorMesh([[(size, across)]] * 2 + [[(size, down)]], (-half, -half, -stop))


def _fill(mesh, inside, rng):
    """Return each cell's filled fraction, from 125 points in each cell near the body."""
    size, centres = mesh.h[0][0], mesh.cell_centers
    touched = np.any([inside(centres + size * (rng.random(3) - 0.5)) for _ in range(4)], axis=0)
    near = ndimage.maximum_filter(touched.reshape(mesh.shape_cells, order="F"), 3).ravel("F")
    lattice = (np.indices((5, 5, 5)).reshape(3, -1).T + rng.random((125, 3))) / 5 - 0.5
    filled, centres = np.zeros(mesh.n_cells), centres[near]
    filled[near] = np.mean([inside(centres + size * offset) for offset in lattice], axis=0)
    return filled


def _prisms(mesh, susceptibility, survey):
    active = susceptibility != 0
    if not active.any():
        return 0.0
    simulation = magnetics.Simulation3DIntegral(
        mesh,
        survey=survey,
        chiMap=maps.IdentityMap(nP=int(active.sum())),
        active_cells=active,
        store_sensitivities="forward_only",
        engine="choclo",
    )
    return simulation.dpred(susceptibility[active])


def _host(rng, survey):
    """Return the field of patchy host rock of about 0.003 SI."""
    mesh = _mesh(20, 420, 80, SIDE / 2 + 200)
    white = rng.normal(size=mesh.shape_cells)
    texture = sum(cells * ndimage.gaussian_filter(white, cells) for cells in (0.7, 1.5, 3))
    rock = 0.003 * np.exp(0.6 * texture / texture.std()).ravel("F")
    return _prisms(mesh, rock - rock.mean(), survey)


def make(kind, seed, host=False, field_of=None):
    """Return a scene under lines 100 m apart, in any field, with 1 nT of noise.

    `host` adds magnetic host rock and levelling errors of 3 nT. ``arrays`` holds the body's
    dimensions, and ``normal``, a function that gives a vector across it at any points.
    `field_of` may wrap the slow sum over prisms, to cache it.
    """
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    inside, normal, facts = KINDS[kind](rng)
    field = rng.uniform(35e3, 60e3), rng.choice([-1, 1]) * rng.uniform(30, 85), rng.uniform(-20, 20)
    x, y = np.meshgrid(*(np.arange(-SIDE / 2, SIDE / 2 + 1, step) for step in (ALONG, LINES)))
    stations = np.c_[x.ravel(), y.ravel(), np.full(x.size, HEIGHT)]
    survey = total_field_data(stations, np.zeros(x.size), field).survey

    def fields():
        own, meshes = np.random.default_rng(seed), [_mesh(*layer) for layer in LAYERS]
        body = sum(_prisms(m, SUSCEPTIBILITY * _fill(m, inside, own), survey) for m in meshes)
        return np.array([body, _host(own, survey)])

    body, rock = fields() if field_of is None else field_of(fields)
    tmi = body + rng.normal(0, 1, x.size)
    if host:
        tmi += rock + np.repeat(rng.normal(0, 3, len(x)), x.shape[1])
    cover = _mesh(0, 900, 20, SIDE / 2)
    cells = np.any([inside(cover.cell_centers + rng.uniform(-10, 10, 3)) for _ in range(3)], axis=0)
    cells = ndimage.binary_dilation(cells.reshape(cover.shape_cells, order="F")).ravel("F")
    return Scene(
        total_field_data(stations, tmi, field),
        SUSCEPTIBILITY,
        {"topography": stations * [1, 1, 0]},
        Volume(cover, cells, inside),
        facts | {"normal": normal},
    )

"""Results and ensembles built from analytic shapes, with no inversion."""

import numpy as np
import pandas as pd
from discretize import TensorMesh
from scipy import ndimage

from simpeg_magmodulus._results.result import Ensemble, Result

# The south-west top corner of the core, with digits that single precision would lose.
CORNER = np.array([455_123.456789012, 7_556_321.987654321, 310.25])
BODY_COLUMNS = [
    "body", "volume", "susceptibility_volume", "easting", "northing", "elevation", "top",
    "bottom", "extent_east", "extent_north", "extent_vertical", "strike", "dip",
]  # fmt: skip


def ball(centre, radius):
    """Signed distance to a sphere; positions are measured from CORNER."""
    return lambda points: radius - np.linalg.norm(points - centre, axis=1)


def block(centre, sides):
    """Signed distance to a cuboid."""

    def distance(points):
        beyond = np.abs(points - centre) - np.divide(sides, 2)
        return -np.linalg.norm(np.maximum(beyond, 0), axis=1) - np.minimum(beyond.max(axis=1), 0)

    return distance


TWO_BODIES = (block((170, 150, -180), (150, 170, 140)), ball((440, 330, -160), 70))


def make_result(
    shapes=TWO_BODIES,
    *,
    cell=(25.0, 25.0, 25.0),
    shape=(24, 20, 14),
    padding=0,
    ground=None,
    stations=None,
    components=("tmi",),
    **changes,
):
    """Return a Result with these bodies. `ground` gives elevation from easting and northing."""
    pads = [size * 1.4 ** np.arange(1, padding + 1) for size in cell]
    widths = [np.r_[p[::-1], [s] * n, p] for p, s, n in zip(pads, cell, shape, strict=True)]
    widths[2] = widths[2][: padding + shape[2]]
    span = np.multiply(cell, shape)
    mesh = TensorMesh(widths, CORNER - (pads[0].sum(), pads[1].sum(), widths[2].sum()))
    points = mesh.cell_centers - CORNER
    active = block(span * (0.5, 0.5, -0.5), span)(points) > 0
    if ground is not None:
        active &= points[:, 2] < ground(points[:, 0], points[:, 1])
    level_set = np.full(mesh.n_cells, -span.max())
    for distance in shapes:
        level_set = np.maximum(level_set, distance(points))
    level_set[~active] = -span.max()
    filled = np.clip(level_set / min(cell) + 0.5, 0, 1)
    labels, bodies = _tabulate(mesh, level_set, filled * np.prod(cell), cell)

    random = np.random.default_rng(0)
    if stations is None:
        stations = random.uniform(0, span[:2], (400, 2))
    locations = CORNER + np.column_stack([stations, np.full(len(stations), 2 * cell[2])])
    fields = _dipole_fields(locations, bodies[:5])
    predicted = np.column_stack([fields[name] for name in components]).ravel()
    deviation = np.full(predicted.size, 0.01 * np.abs(predicted).max() + 0.1)
    epochs = np.arange(1, 31)
    parts = {
        "mesh": mesh,
        "level_set": level_set,
        "susceptibility": 0.05 * filled,
        "active_cells": active,
        "inside": np.zeros(mesh.n_cells, bool),
        "outside": np.zeros(mesh.n_cells, bool),
        "observed": predicted + random.normal(0, deviation),
        "predicted": predicted,
        "regional": np.zeros(predicted.size),
        "standard_deviation": deviation,
        "locations": np.repeat(locations, len(components), axis=0),
        "components": np.tile(components, len(locations)),
        "field": (52_000.0, 60.0, 0.0),
        "magnetization": (60.0, 0.0),
        "bodies": bodies,
        "body_labels": labels,
        "history": pd.DataFrame(
            {
                "epoch": epochs,
                "stage": np.where(epochs <= 8, "modulus", "tmi"),
                "method": np.where(epochs <= 24, "stochastic", "newton"),
                "misfit": 1 + 400 * 0.75**epochs,
                "r_squared": 1 - 0.75**epochs,
                "volume": bodies["volume"].sum(),
                "n_bodies": len(bodies),
                "change": 0.8**epochs,
                "cfl": np.where(epochs <= 24, 0.3, np.nan),
                "beta": 1.0,
                "seconds": 0.1 * epochs,
            }
        ),
        "warnings": ["Body 1 reaches the floor of the mesh. Deepen the mesh."],
        "assumptions": ["The ground is 50 m below the stations."],
        "settings": {
            "susceptibility": 0.05,
            "engine": "direct",
            "random_seed": 0,
            "magnetization": None,
            "crs": "EPSG:32754",
            "source": "survey.csv",
            "versions": {"simpeg": "0.25.2"},
        },
    }
    return Result(**parts | changes)


def drill(result, easting, northing):
    """Hold the column of cells at this place, measured from CORNER, as it is."""
    distance = np.linalg.norm(
        (result.mesh.cell_centers - CORNER)[:, :2] - (easting, northing), axis=1
    )
    hole = (distance == distance.min()) & result.active_cells
    result.inside |= hole & (result.level_set > 0)
    result.outside |= hole & (result.level_set <= 0)
    return result


def make_ensemble(reference=None, error="The worker ran out of memory."):
    """Return an Ensemble of one ruled-out member, three accepted ones and a failed one."""
    reference = reference or make_result()
    members = pd.DataFrame(
        {
            "susceptibility": [0.0125, 0.025, 0.05, 0.1, 0.2],
            "seed": range(5),
            "start": "default",
            "misfit": [9.0, 1.1, 1.0, 1.05, np.nan],
            "r_squared": [0.9, 0.99, 0.99, 0.99, np.nan],
            "n_bodies": [1, 2, 2, 2, np.nan],
            "susceptibility_volume": [2e5, 2.4e5, 2.5e5, 2.6e5, np.nan],
            "inclination": [60, 60, 60, 60, np.nan],
            "declination": [0, 0, 0, 0, np.nan],
            "ruled_out": [True, False, False, False, False],
            "error": ["", "", "", "", error],
        }
    )
    bodies = reference.bodies[["body", "easting", "northing"]].assign(found=1.0)
    for name in ("top", "bottom", "susceptibility_volume"):
        for end, shift in (("min", -20), ("median", 0), ("max", 30)):
            bodies[f"{name}_{end}"] = reference.bodies[name] + shift
    return Ensemble(
        reference=reference,
        frequency=np.mean([reference.level_set > level for level in (-25, 0, 20)], axis=0),
        members=members,
        bodies=bodies,
        warnings=["1 of 5 members failed."],
    )


def _tabulate(mesh, level_set, volumes, cell):
    """Return the body of each cell and the table of bodies, largest first."""
    labels, count = ndimage.label(level_set.reshape(mesh.shape_cells, order="F") > 0)
    owners = np.where(labels, labels, ndimage.maximum_filter(labels, 3)).ravel("F")
    volumes = np.bincount(owners, volumes, count + 1)
    labels = labels.ravel("F")
    held = np.flatnonzero(labels)
    numbers, rows = np.zeros(count + 1, int), []
    for body, label in enumerate(1 + np.argsort(-volumes[1:]), 1):
        numbers[label] = body
        points = mesh.cell_centers[held[labels[held] == label]]
        top, bottom = points[:, 2].max() + cell[2] / 2, points[:, 2].min() - cell[2] / 2
        volume, extents = volumes[label], np.ptp(points, axis=0) + cell
        rows.append([body, volume, 0.05 * volume, *points.mean(0), top, bottom, *extents, 40, 70])
    table = pd.DataFrame(rows, columns=BODY_COLUMNS, dtype=float)
    return numbers[labels], table.astype({"body": int}).assign(shape="free")


def _dipole_fields(locations, bodies):
    """Return every component of the field of a dipole at each body's centroid."""
    direction = np.array([0, 0.5, -np.sqrt(0.75)])
    field = np.zeros(locations.shape)
    for body in bodies.itertuples():
        offset = locations - (body.easting, body.northing, body.elevation)
        distance = np.linalg.norm(offset, axis=1, keepdims=True)
        shape = 3 * offset * (offset @ direction)[:, None] / distance**2 - direction
        field += 52_000 * body.susceptibility_volume / (4 * np.pi) * shape / distance**3
    fields = dict(zip(("bx", "by", "bz"), field.T, strict=True))
    return fields | {"tmi": field @ direction, "modulus": np.linalg.norm(field, axis=1)}

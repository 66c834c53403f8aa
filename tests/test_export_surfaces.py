from collections import Counter

import numpy as np
import pytest

from made_results import CORNER, ball, block, make_result
from simpeg_magmodulus._writing.surfaces import body_surfaces, cell_surface, write_obj


def read_obj(path):
    """Return each object's (n, 3, 3) triangles."""
    vertices, objects = [], {}
    for line in path.read_text().splitlines():
        kind, *words = line.split()
        if kind == "o":
            faces = objects[words[0]] = []
        elif kind == "v":
            vertices.append([float(word) for word in words])
        elif kind == "f":
            faces.append([int(word) - 1 for word in words])
    return {name: np.array(vertices)[faces] for name, faces in objects.items()}


def written(result, tmp_path):
    write_obj(tmp_path / "bodies.obj", body_surfaces(result))
    return read_obj(tmp_path / "bodies.obj")


def enclosed_volume(triangles):
    return np.linalg.det(triangles - CORNER).sum() / 6


def assert_closed(triangles):
    """Each edge is run once in each direction, also after equal vertices are merged."""
    edges = Counter(
        (tuple(corners[k - 1]), tuple(corners[k]))
        for corners in triangles.tolist()
        for k in range(3)
    )
    assert set(edges.values()) == {1}
    assert all((end, start) in edges for start, end in edges)


def hill(easting, northing):
    return -60 + 40 * np.sin(easting / 90)


CASES = {
    "two bodies": {},
    "five cells across": {"shapes": [ball((301, 243, -170), 63)]},
    "on a side": {"shapes": [ball((20, 250, -170), 120)]},
    "in a corner": {"shapes": [block((0, 0, 0), (260, 260, 260))]},
    "against padding": {"shapes": [block((0, 0, -350), (260, 260, 260))], "padding": 3},
    "outcrop": {"shapes": [ball((300, 250, -80), 130)], "ground": hill},
    "whole mesh": {"shapes": [ball((300, 250, -80), 3000)]},
    "hollow": {"shapes": [lambda p: 40 - np.abs(ball((300, 250, -175), 110)(p))]},
    "flat cells": {"cell": (25.0, 20.0, 8.0), "shape": (24, 25, 44)},
    "10 cm cells": {"shapes": [ball((1.2, 1, -0.7), 0.3)], "cell": (0.1, 0.1, 0.1)},
}


@pytest.mark.parametrize("case", CASES)
def test_surfaces_are_closed_and_enclose_the_tabled_volumes(case, tmp_path):
    result = make_result(**CASES[case])
    objects = written(result, tmp_path)
    assert list(objects) == [f"body_{body}" for body in result.bodies["body"]] != []
    half = np.array([widths.min() for widths in result.mesh.h]) / 2 + 1e-6
    active = result.mesh.cell_centers[result.active_cells]
    for triangles, volume in zip(objects.values(), result.bodies["volume"], strict=True):
        assert_closed(triangles)
        assert enclosed_volume(triangles) == pytest.approx(volume, rel=0.07)
        assert (triangles >= active.min(axis=0) - half).all()
        assert (triangles <= active.max(axis=0) + half).all()


def test_vertices_lie_on_a_small_sphere_at_utm_coordinates(tmp_path):
    sphere = ball((1.21, 1.03, -0.72), 0.5)
    triangles = written(make_result([sphere], cell=(0.1, 0.1, 0.1)), tmp_path)["body_1"]
    assert np.abs(sphere(triangles.reshape(-1, 3) - CORNER)).max() < 0.01
    assert enclosed_volume(triangles) == pytest.approx(4 / 3 * np.pi * 0.5**3, rel=0.02)


@pytest.mark.parametrize("share", [0.2, 0.5, 0.8])
def test_ragged_bodies_that_touch_at_edges_and_corners_are_closed(share, tmp_path):
    random = np.random.default_rng(1)

    def speckle(points):
        return random.choice([12.5, 0, -12.5], len(points), p=[share, 0.1, 0.9 - share])

    result = make_result([speckle], shape=(10, 10, 10))
    objects = written(result, tmp_path)
    assert len(objects) == len(result.bodies)
    for triangles in objects.values():
        assert_closed(triangles)
        assert enclosed_volume(triangles) > 0


def test_surface_of_cells_follows_their_faces():
    result = make_result([block((200, 200, -150), (200, 150, 100))], padding=2)
    vertices, _ = cell_surface(result.mesh, result.level_set > 0)
    np.testing.assert_allclose(vertices.min(axis=0) - CORNER, (100, 125, -200))
    np.testing.assert_allclose(vertices.max(axis=0) - CORNER, (300, 275, -100))

"""Shapes against independent fields, and dykes and folds from data that cells made."""

from collections import Counter

import numpy as np
import pytest
from choclo.prism import magnetic_field
from discretize import TensorMesh
from scipy import ndimage
from scipy.constants import mu_0
from simpeg import Data
from simpeg.potential_fields import magnetics

import simpeg_magmodulus as mm
from simpeg_magmodulus._numerics.levelset.grid import Grid
from simpeg_magmodulus._numerics.shapes.dipoles import Magnet, Sensors
from simpeg_magmodulus._numerics.shapes.sheets import Sheet
from simpeg_magmodulus._numerics.shapes.solids import Solid, solids_like
from simpeg_magmodulus._writing.surfaces import Surface, body_surfaces
from small import error, survey_of

pytestmark = pytest.mark.filterwarnings("ignore::simpeg_magmodulus.MagModulusWarning")

FIELD, CHI, CELL = (50_000, 60, 10), 0.1, 30.0
MOMENT = np.array([300.0, -900.0, 2000.0])
PLACES = np.random.default_rng(0).uniform((-500, -500, 40), (500, 500, 60), (200, 3))
X, Y = np.meshgrid(np.arange(-500, 501, 25.0), np.arange(-500, 501, 100.0))
STATIONS = np.c_[X.ravel(), Y.ravel(), np.full(X.size, 40.0)]


def prism(places, box):
    return np.array([magnetic_field(*place, *box, *MOMENT) for place in places]) / mu_0


def measured(shape, sensors, magnet):
    return sensors.field(shape.dipoles(shape.rule(sensors.distance), magnet))


def random_shapes(seed):
    rng = np.random.default_rng(seed)
    along, down = rng.normal((500, 0, 0), (99, 200, 9)), rng.normal((0, 0, -350), (50, 200, 30))
    plate = Sheet.plate(np.array([0, 0, -90]), along, down, rng.uniform(8, 25), CELL)
    bent = Sheet.through(plate.lattice(9, 9), CELL)
    step = rng.normal(0, 0.5, len(bent.parameters)) * (np.arange(len(bent.parameters)) >= 10)
    root = rng.normal(0, 15, (3, 3)) + 40 * np.eye(3)
    solids = solids_like(np.array([0, 0, -280]), root @ root.T, 4e6, CELL)
    return [plate, bent.moved(step), *solids[-2:]]


@pytest.mark.parametrize("thickness", [2, 30, 150])
def test_an_upright_plate_has_the_field_and_gradient_of_a_prism(thickness):
    plate = Sheet.plate(*np.array([[0, 0, -20], [0, 600, 0], [0, 0, -400]]), thickness, CELL)
    box = -thickness / 2, thickness / 2, -300, 300, -420, -20
    axes = np.random.default_rng(1).normal(size=(len(PLACES), 3))
    found = measured(plate, Sensors(PLACES, axes, 1), Magnet(MOMENT))
    assert error(found, np.sum(axes * prism(PLACES, box), axis=1)) < 5e-3
    bxz = (prism(PLACES + np.eye(3)[2] / 20, box) - prism(PLACES - np.eye(3)[2] / 20, box))[
        :, 0
    ] * 10
    sensors = Sensors(PLACES, np.tile(np.eye(9)[5], (len(PLACES), 1)), 1)
    assert error(measured(plate, sensors, Magnet(MOMENT)), bxz) < 0.02


def test_a_strong_sphere_is_a_demagnetized_dipole():
    sphere = Solid(np.array([0, 0, -150, np.log(100 / CELL)]), CELL, "sphere")
    offsets, moment = PLACES - (0, 0, -150), MOMENT / (1 + 3 / 3) * 100**3 / 3
    r = np.linalg.norm(offsets, axis=1)
    bz = (3 * (offsets @ moment) * offsets[:, 2] / r**2 - moment[2]) / r**3
    sensors = Sensors(PLACES, np.tile([0.0, 0, 1], (len(PLACES), 1)), 1)
    assert error(measured(sphere, sensors, Magnet(MOMENT, 3.0)), bz) < 5e-3


def test_a_strong_sheet_loses_only_the_magnetization_across_it():
    plate = Sheet.plate(*np.array([[0, 0, -20], [0, 9000, 0], [0, 0, -9000]]), 1, CELL)
    moments = plate.dipoles(plate.rule(lambda at: 1e4 + at[:, 0]), Magnet(MOMENT, 4.0))[:, 3:]
    np.testing.assert_allclose(moments.sum(axis=0) / 9000**2, MOMENT / [5, 1, 1], rtol=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_derivatives_match_differences(seed):
    rng = np.random.default_rng(seed)
    sensors, magnet = Sensors(PLACES, rng.normal(size=(len(PLACES), 3)), 1), Magnet(MOMENT)
    for shape in random_shapes(seed):
        rule, step = shape.rule(sensors.distance), rng.normal(0, 2e-3, len(shape.parameters))
        ahead, behind = (sensors.field(shape.moved(s).dipoles(rule, magnet)) for s in (step, -step))
        assert error(shape.slopes(rule, magnet, sensors) @ step, (ahead - behind) / 2) < 5e-3


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("east", [750, 90])
def test_cells_points_and_a_closed_surface_hold_the_same_volume(seed, east):
    box = np.array([[-750, -750, -750], [east, 750, 0]])
    edges = tuple(np.arange(low, high + 1, CELL) for low, high in box.T)
    grid = Grid(edges, np.ones(np.prod([len(edge) - 1 for edge in edges]), bool))
    for shape in random_shapes(seed):
        surface = Surface(*shape.geometry.surface(box, CELL))
        sides = Counter(map(tuple, surface.faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2).tolist()))
        assert all(count == sides[b, a] == 1 for (a, b), count in sides.items())
        low, high = surface.vertices.min(axis=0), surface.vertices.max(axis=0)
        points = np.random.default_rng(seed).uniform(low, high, (80_000, 3))
        counted = shape.geometry.contains(points).mean() * np.prod(high - low)
        assert counted == pytest.approx(surface.volume, rel=0.06)
        assert shape.body(grid).volume * CELL**3 == pytest.approx(surface.volume, rel=0.04)


def data_of(inside, kind="tmi"):
    """Data from 10 m cells, each filled by the share of 16 points in it that are inside."""
    mesh = TensorMesh([[(10, 80)], [(10, 80)], [(10, 30)]], "CCN")
    offsets = (np.arange(16)[:, None] * [1, 7, 5] % 16 + 0.5) / 1.6 - 5
    filled = np.mean([inside(*(mesh.cell_centers + offset).T) for offset in offsets], axis=0)
    return mm.synthetic.make_data(mesh, CHI * filled, STATIONS, FIELD, kind=kind, noise=0.01)


def across(x, y, z):
    """The distance from a plane that strikes 30° and dips 60°."""
    return (x * np.cos(np.pi / 6) - y / 2) * np.sin(np.pi / 3) + (z + 30) / 2


def dyke(x, y, z):
    along = x / 2 + y * np.cos(np.pi / 6)
    return (np.abs(across(x, y, z)) < 6) & (np.abs(along) < 330) & (z < -30) & (z > -250)


def overlap(result, inside):
    points = np.random.default_rng(0).uniform((-500, -500, -400), (500, 500, 0), (400_000, 3))
    found, true = result.body_at(points) > 0, inside(*points.T)
    return np.sum(found & true) / np.sum(found | true)


@pytest.fixture(scope="module")
def mesh():
    return TensorMesh([[(CELL, 36)], [(CELL, 36)], [(CELL, 14)]], "CCN")


@pytest.fixture(scope="module")
def dyke_data():
    return data_of(dyke)


@pytest.fixture(scope="module")
def found(dyke_data, mesh):
    return mm.invert(dyke_data, CHI, mesh=mesh)


def assert_is_the_dyke(result):
    (body,) = result.bodies.itertuples()
    assert body.shape == "sheet"
    assert (body.strike, body.dip) == pytest.approx((30, 60), abs=3)
    assert body.top == pytest.approx(-30, abs=8)
    assert body.thickness == pytest.approx(12, rel=0.15)


def test_a_dyke_thinner_than_a_cell_comes_back_whole(found):
    assert_is_the_dyke(found)
    assert overlap(found, dyke) > 0.6
    assert found.misfit < 1.3
    assert not found.bodies["open_below"].any()
    assert found.susceptibility.max() < 0.8 * CHI
    total = found.susceptibility.sum() * CELL**3
    assert total == pytest.approx(found.bodies["susceptibility_volume"].sum())
    assert body_surfaces(found)[1].volume == pytest.approx(total / CHI, rel=0.02)
    assert ndimage.label(found.body_labels.reshape(36, 36, 14, order="F"))[1] == 1


@pytest.fixture(scope="module")
def sliver_data():
    return data_of(lambda x, y, z: dyke(x, y, z) & (np.abs(across(x, y, z)) < 3))


def test_a_piece_that_fills_no_cell_by_half_is_still_a_start_for_free_forms(sliver_data, mesh):
    result = mm.invert(sliver_data, CHI, mesh=mesh, simplify=False)
    assert result.explained > 0.8
    assert set(result.history["stage"]) == {"tmi"}


def test_a_target_that_the_cells_lost_comes_back_as_a_sheet(sliver_data, mesh, monkeypatch):
    """Unless it is gathered into its fullest cells, the first step erases it."""
    monkeypatch.setattr("simpeg_magmodulus._fitting.blending.with_surface", lambda body: body)
    result = mm.invert(sliver_data, CHI, mesh=mesh)
    assert result.history["n_bodies"].iloc[-2:].tolist() == [0, 1]
    assert result.bodies.loc[0, ["strike", "dip"]].tolist() == pytest.approx([30, 60], abs=5)
    assert result.bodies["thickness"][0] == pytest.approx(6, rel=0.2)


def test_modulus_data_give_the_dyke_too(mesh):
    assert_is_the_dyke(mm.invert(data_of(dyke, "modulus"), CHI, mesh=mesh))


@pytest.mark.parametrize("seed", [0, 2])  # on which the dykes first pass for host rock
def test_two_parallel_dykes_come_back_as_two(mesh, seed):
    def pair(x, y, z):
        return dyke(x - 130, y + 75, z) | dyke(x + 130, y - 75, z)

    result = mm.invert(data_of(pair), CHI, mesh=mesh, random_seed=seed)
    np.testing.assert_allclose(result.bodies[["strike", "dip"]], [[30, 60]] * 2, atol=3)
    assert result.bodies["thickness"].tolist() == pytest.approx([12, 12], rel=0.2)
    offsets = across(*result.bodies[["easting", "northing", "elevation"]].to_numpy().T)
    assert sorted(offsets) == pytest.approx([-130, 130], abs=10)


def test_a_sheet_is_saved_loaded_and_drawn(found, tmp_path):
    found.save(tmp_path / "dyke.npz")
    loaded = mm.load_result(tmp_path / "dyke.npz")
    assert overlap(loaded, dyke) == overlap(found, dyke)
    (outline,) = mm.plot_section(loaded, northing=15).patches
    x, z = outline.get_xy().T
    assert np.abs(across(x, 15, z)).max() < 15
    assert np.ptp(z) > 180


def test_drill_holes_hold_for_a_sheet(dyke_data, mesh):
    # The log puts the dyke 10 m deeper than it is, which the data alone would not.
    collar, contact, base, end = ([60, 0, z] for z in (0, -132, -156, -300))
    result = mm.invert(
        dyke_data, CHI, mesh=mesh, inside=[[contact, base]], outside=[[collar, contact]]
    )
    assert result.bodies["shape"][0] in ("sheet", "bent sheet")
    assert result.body_at(np.linspace(contact, base, 9)[1:-1]).all()
    assert not result.body_at(np.linspace(collar, contact, 60)[:-1]).any()
    assert not result.body_at(end).any()


def test_a_barren_hole_through_a_sheet_pushes_back_its_edge():
    plate = Sheet.plate(*np.array([[0, 0, -20], [0, 600, 0], [0, 0, -400]]), 5, CELL)
    hole = np.linspace((-100, 0, -350), (100, 0, -350), 30)
    shorter = plate.parameters - np.log(2) * np.eye(10)[7]
    overhangs = plate.overhangs(hole, np.array([plate.parameters, shorter]), np.ones(30, bool))
    np.testing.assert_allclose(overhangs, [[70], [-130]], atol=1e-6)
    assert plate.overhangs(hole, plate.parameters[None], np.arange(30) < 10).size == 0


def test_an_ensemble_covers_a_sheet(dyke_data, mesh):
    ensemble = mm.invert_ensemble(dyke_data, [CHI, 2 * CHI], mesh=mesh, progress=False)
    (body,) = ensemble.bodies.itertuples()
    assert body.found == 1
    assert body.top_min < -30 < body.top_max
    assert body.susceptibility_volume_median == pytest.approx(CHI * 12 * 660 * 254, rel=0.1)
    assert np.sum(ensemble.frequency == 1) > 150


def test_a_curved_sheet_is_bent(mesh):
    def arc(x, y, z):
        radius = np.hypot(x, y + 200) - z / 4
        return (np.abs(radius - 330) < 10) & (y > -100) & (z < -30) & (z > -250)

    result = mm.invert(data_of(arc), CHI, mesh=mesh)
    assert list(result.bodies["shape"]) == ["bent sheet"]
    assert overlap(result, arc) > 0.5


def test_compact_bodies_are_no_sheets_and_a_round_one_has_no_plane(small, inverted):
    assert not inverted.bodies["shape"].str.contains("sheet").any()
    assert inverted.bodies.loc[1, ["strike", "dip"]].isna().all()
    assert inverted.bodies.loc[1, "thickness"] == pytest.approx(113, rel=0.15)  # the equal cube's
    assert inverted.body_at([[412, 412, -187], [150, 160, -110], [300, 50, -300]]).tolist() == [
        1,
        2,
        0,
    ]


@pytest.mark.parametrize(("width", "bottom"), [(4, -2000), (10, -200)], ids=["pipe", "block"])
def test_a_pipe_is_open_below_and_a_block_is_not(width, bottom):
    deep = TensorMesh([[(25, width)], [(25, width)], [(25, 80)]], "CCN")
    chi = CHI * ((deep.cell_centers[:, 2] > bottom) & (deep.cell_centers[:, 2] < -75))
    data = mm.synthetic.make_data(deep, chi, PLACES, FIELD, kind="tmi", noise=0.02)
    result = mm.invert(data, CHI, topography=PLACES * [1, 1, 0])
    assert result.bodies["bottom"][0] > result.mesh.nodes_z[2]
    assert result.bodies["open_below"][0] == (bottom < -1000)


@pytest.mark.parametrize("easting", [12, 312], ids=["through it", "beside it"])
def test_a_hole_closes_a_bottom_only_if_it_passes_below_the_body(easting):
    mesh = TensorMesh([[(25, 32)], [(25, 32)], [(25, 24)]], "CCN")
    true = mm.synthetic.voxelize(mesh, [mm.synthetic.prism((-175, 175), (-100, 100), (-425, -350))])
    places = np.random.default_rng(0).uniform((-400, -400, 150), (400, 400, 150), (400, 3))
    data = mm.synthetic.make_data(mesh, 0.05 * true, places, FIELD, noise=0.1)
    collar, top, bottom, end = ([easting, 12, z] for z in (0, -350, -425, -550))
    holes = {"outside": [[collar, top], [bottom, end]]}
    if through := easting < 175:
        holes["inside"] = [[top, bottom]]
    result = mm.invert(data, 0.05, mesh=mesh, **holes)
    assert result.bodies["open_below"][0] != through


def test_a_speck_does_not_become_a_vast_sheet_that_fits_sources_beyond_the_survey():
    """Two balls of 0.2 SI and 150 m radius lie under the lines, and 38 more around them."""
    rng, field, down = np.random.default_rng(0), (52_000, 60, 0), [0, 0.5, -np.sqrt(0.75)]
    x, y = np.mgrid[0:25_001:200, 0:20_001:50].reshape(2, -1)
    held = (x <= 5750) & (y >= 14_250)
    stations, tmi = np.c_[x, y, np.full(x.size, 80.0)][held], rng.standard_normal(x.size)[held]
    for corner in list(np.ndindex(5, 4)) * 2:
        offsets = stations - np.r_[5000 * (corner + rng.uniform(0.05, 0.95, 2)), -300]
        r = np.linalg.norm(offsets, axis=1)
        tmi += 0.2 * field[0] / 3 * (150 / r) ** 3 * (3 * (offsets @ down / r) ** 2 - 1)
    bodies = mm.invert(Data(survey_of([magnetics.Point(stations)], field), tmi), 0.2).bodies
    assert bodies["volume"].sum() == pytest.approx(2 * 4 / 3 * np.pi * 150**3, rel=0.15)

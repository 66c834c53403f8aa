"""Several rocks, a direction for each body, mixed data, and one north, from data to report."""

import numpy as np
import pandas as pd
import pytest
from discretize import TensorMesh
from hypothesis import given, settings
from hypothesis import strategies as st
from simpeg import Data, data_misfit, inverse_problem, inversion, maps
from simpeg.potential_fields import magnetics

import simpeg_magmodulus as mm
from simpeg_magmodulus._numerics.boreholes import downhole
from small import FIELD, XYZ, degrees_between, direction, error, survey_of

pytestmark = pytest.mark.filterwarnings("ignore::simpeg_magmodulus.MagModulusWarning")

MESH = TensorMesh([[(30, 28)], [(30, 16)], [(30, 10)]], "CCN")
STATIONS = np.random.default_rng(0).uniform((-520, -330, 40), (520, 330, 45), (700, 3))
WEST = mm.synthetic.voxelize(MESH, [mm.synthetic.ellipsoid((-210, 0, -135), (90, 100, 75))])
EAST = mm.synthetic.voxelize(MESH, [mm.synthetic.prism((150, 300), (-90, 90), (-180, -60))])
INDUCED, REVERSED = FIELD[1:], (-FIELD[1], FIELD[2] + 180)
QUICK = {"mesh": MESH, "progress": False, "simplify": False}
MARKS = [(-260, 40)], [(190, -50)]


def prisms(receivers, *bodies, field=FIELD):
    """SimPEG's data for bodies of (cells, susceptibility, direction)."""
    active = np.any([cells for cells, *_ in bodies], axis=0)
    vectors = sum(np.outer(direction(*way), chi * cells[active]) for cells, chi, way in bodies)
    return magnetics.Simulation3DIntegral(
        MESH,
        survey=survey_of(receivers, field),
        active_cells=active,
        chiMap=maps.IdentityMap(nP=vectors.size),
        model_type="vector",
        store_sensitivities="forward_only",
        engine="choclo",
    ).dpred(vectors.ravel())


def surveyed(*bodies, receivers=None):
    receivers = receivers or [magnetics.Point(STATIONS)]
    parts = [prisms([receiver], *bodies) for receiver in receivers]
    noise = np.concatenate([np.full(len(part), 0.003 * np.abs(part).max()) for part in parts])
    values = np.concatenate(parts) + np.random.default_rng(1).normal(0, noise)
    return Data(survey_of(receivers), dobs=values, standard_deviation=noise)


@pytest.fixture(scope="module")
def unlike():
    return surveyed((WEST, 0.2, INDUCED), (EAST, 0.03, REVERSED))


def rocks(scale=1.0):
    return [
        mm.Rock(0.2 * scale, near=MARKS[0], name="<b>ore</b>"),
        mm.Rock(0.03 * scale, magnetization=REVERSED),
    ]


def west_to_east(result):
    return result.bodies.sort_values("easting").reset_index(drop=True)


def test_each_rock_gets_its_body_and_the_report_says_so(unlike, tmp_path):
    absent = mm.Rock(0.1, near=[(0, 235, -20)], name="gabbro")
    result = mm.invert(unlike, [*rocks(), absent], mesh=MESH, progress=False)
    bodies = west_to_east(result)
    assert list(bodies["rock"]) == ["<b>ore</b>", "rock 2"]
    assert list(bodies["susceptibility"]) == [0.2, 0.03]
    assert degrees_between(bodies.loc[1, ["inclination", "declination"]], REVERSED) < 1e-3
    np.testing.assert_allclose(bodies["volume"], [WEST.sum() * 27e3, EAST.sum() * 27e3], rtol=0.1)
    assert mm.synthetic.overlap(result.level_set, WEST | EAST) > 0.8
    assert result.susceptibility[EAST].max() == pytest.approx(0.03)
    assert [text for text in result.warnings if "No body of" in text and "gabbro" in text]
    mm.write_outputs(result, tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "<td>&lt;b&gt;ore&lt;/b&gt;</td>" in page
    assert mm.load_result(tmp_path / "result.npz").settings == result.settings


def test_rocks_that_touch_stay_apart_in_a_hand_built_inversion():
    left, right = (
        mm.synthetic.voxelize(MESH, [mm.synthetic.prism(x, (-90, 90), (-180, -60))])
        for x in ((-150, 0), (0, 150))
    )
    data = surveyed((left, 0.2, INDUCED), (right, 0.06, INDUCED))
    simulation = mm.Simulation3DComponents(MESH, data.survey, chiMap=mm.LevelSetMap(MESH, 0.06))
    optimizer = mm.StochasticLevelSet(random_seed=0, maxIter=24, verbose=False)
    problem = inverse_problem.BaseInvProblem(
        data_misfit.L2DataMisfit(data, simulation), mm.H1Regularization(MESH), optimizer
    )
    dealer = mm.AssignRocks([mm.Rock(0.2, near=(-75, 30)), mm.Rock(0.06, near=(75, 30))])
    start = 100 - np.linalg.norm(MESH.cell_centers - (0, 0, -130), axis=1)
    steps = [*mm.default_directives(simplify=False), dealer]
    phi, state = inversion.BaseInversion(problem, steps).run(start), optimizer.state
    for cells, chi in (left, 0.2), (right, 0.06):
        labels = [k for k, body in state.bodies.items() if body.susceptibility == chi]
        assert mm.synthetic.overlap(np.isin(state.labels, labels) & (phi > 0), cells) > 0.65
    assert error(simulation.dpred(phi), data.dobs) < 0.05
    assert dealer.warnings == []


def test_an_ensemble_scales_the_rocks(unlike):
    options = QUICK | {"starting_models": ["data"], "simplify": True}
    ensemble = mm.invert_ensemble(unlike, [rocks(), rocks(1.5)], **options)
    assert list(ensemble.members["susceptibility"]) == pytest.approx([0.2, 0.3])
    assert list(ensemble.members["n_bodies"]) == [2, 2]
    true = 27e3 * (0.2 * WEST.sum() + 0.03 * EAST.sum())
    np.testing.assert_allclose(ensemble.members["susceptibility_volume"], true, rtol=0.05)


def test_a_reversed_body_turns_and_an_induced_one_keeps_the_field():
    data = surveyed((WEST, 0.1, INDUCED), (EAST, 0.1, (-40, 230)))
    result = mm.invert(data, 0.1, magnetization="per_body", **QUICK)
    west, east = west_to_east(result).itertuples()
    assert (west.inclination, west.declination) == INDUCED
    assert degrees_between((east.inclination, east.declination), (-40, 230)) < east.direction_error
    assert 2 <= east.direction_error < 5
    assert mm.synthetic.overlap(result.level_set, WEST | EAST) > 0.75


def test_a_reversed_body_that_the_start_lacks_is_found():
    data = surveyed((WEST, 0.1, INDUCED), (EAST, 0.1, REVERSED))
    result = mm.invert(data, 0.1, magnetization="per_body", starting_model=WEST, **QUICK)
    assert mm.synthetic.overlap(result.level_set, WEST | EAST) > 0.75
    found = west_to_east(result)[["inclination", "declination"]].to_numpy()
    assert max(map(degrees_between, found, (INDUCED, REVERSED))) < 3


@pytest.mark.parametrize("seed", [0, 1])
def test_a_remanent_dyke_turns_with_its_magnetization_and_is_warned_of(seed):
    fine = TensorMesh([[(5, 60)], [(600.0, 1)], [(5, 44)]], (-60, -300, -260))
    x, z = fine.cell_centers[:, ::2].T
    dyke = np.abs(x + (z + 40) / np.tan(np.radians(60))) < 10
    options = {"kind": "tmi", "magnetization": (-50, 160), "noise": 0.003, "random_seed": seed}
    data = mm.synthetic.make_data(fine, 0.2 * dyke, STATIONS * [1, 1.5, 1], FIELD, **options)
    mesh = TensorMesh([[(30, 22)], [(30, 28)], [(30, 11)]], "CCN")
    result = mm.invert(data, 0.2, mesh=mesh, magnetization="per_body", progress=False)
    (sheet,) = result.bodies.itertuples()
    assert "sheet" in sheet.shape  # as a prism it could be traded for a row of balls
    assert sheet.dip == pytest.approx(60, abs=5)
    assert degrees_between((sheet.inclination, sheet.declination), (-50, 160)) < 5
    assert any("trades against dip" in text for text in result.warnings)


def test_rocks_are_told_apart_in_modulus_data():
    both = (WEST, 0.2, INDUCED), (EAST, 0.03, REVERSED)
    modulus = mm.to_modulus(surveyed(*both, receivers=[magnetics.Point(STATIONS, XYZ)]))
    result = mm.invert(modulus, rocks(), **QUICK)
    assert list(west_to_east(result)["susceptibility"]) == [0.2, 0.03]
    assert mm.synthetic.overlap(result.level_set, WEST | EAST) > 0.7


def test_a_broken_run_of_everything_resumes_to_the_same_bodies(unlike, tmp_path, monkeypatch):
    options = QUICK | {"magnetization": "per_body", "demagnetization": True, "total_field": "exact"}
    monkeypatch.setattr("simpeg_magmodulus._workflow.level_set.solve._MOST_EPOCHS", 10)
    monkeypatch.setattr("simpeg_magmodulus._workflow.level_set.checkpoint._wait", lambda _: 0.0)
    options["checkpoint"] = tmp_path / "state.npz"
    whole = mm.invert(unlike, rocks(), **options)
    pd.testing.assert_frame_equal(
        mm.invert(unlike, rocks(), **options, resume=True).bodies, whole.bodies
    )
    with pytest.raises(ValueError, match="other data or settings"):
        mm.invert(unlike, rocks(1.01), **options, resume=True)


def test_a_gradient_alone_finds_the_bodies():
    receivers = [magnetics.Point(STATIONS, "tmi_z")]
    result = mm.invert(surveyed((WEST | EAST, 0.1, INDUCED), receivers=receivers), 0.1, **QUICK)
    assert mm.synthetic.overlap(result.level_set, WEST | EAST) > 0.75


def test_a_hole_and_a_gradient_work_beside_surface_data(tmp_path):
    hole = np.linspace((-70, 10, -5), (-40, 10, -280), 20)
    receivers = [
        magnetics.Point(hole, XYZ),
        magnetics.Point(STATIONS[:400]),
        magnetics.Point(STATIONS[400:], "bxz"),
    ]
    data = surveyed((WEST, 0.1, INDUCED), receivers=receivers)
    result = mm.invert(Data(data.survey, dobs=data.dobs), 0.1, **QUICK)
    assert mm.synthetic.overlap(result.level_set, WEST) > 0.8
    for part in slice(60), slice(60, 460), slice(460, None):
        assert error(result.predicted[part], data.dobs[part]) < 0.1
    assert not result.body_at(hole).any()
    mm.write_outputs(result, tmp_path)
    assert " nT and " in (tmp_path / "report.html").read_text()


@settings(max_examples=20, deadline=None, derandomize=True)
@given(seed=st.integers(0, 999), plunge=st.floats(40, 90), step=st.floats(1, 40))
def test_holes_are_told_from_ground_and_air(seed, plunge, step):
    rng = np.random.default_rng(seed)
    ground = np.c_[np.indices((40, 40)).reshape(2, -1).T * 10.0, np.zeros(1600)]
    cloud = rng.uniform((0, 0, 30), (400, 400, 200), (300, 3))
    hole = [203, 207, -1] + step * np.outer(np.arange(25), direction(plunge, rng.uniform(0, 360)))
    found = downhole(np.vstack([hole, ground, cloud]))
    assert found[:25].all()
    assert not found[25:].any()


def test_the_exact_total_field_is_the_default_for_a_file_and_converts(tmp_path):
    weak = (24_000, -20, -18)
    vectors = prisms([magnetics.Point(STATIONS, XYZ)], (EAST, 12, weak[1:]), field=weak)
    vectors = vectors.reshape(-1, 3)
    readings = np.linalg.norm(vectors + weak[0] * direction(*weak[1:]), axis=1) - weak[0]
    table = pd.DataFrame(STATIONS, columns=["easting", "northing", "elevation"])
    table.assign(tmi=readings).to_csv(tmp_path / "survey.csv", index=False)
    data = mm.read_survey(tmp_path / "survey.csv", weak)
    exact, projected = (
        error(mm.to_modulus(data, total_field=kind).dobs, np.linalg.norm(vectors, axis=1))
        for kind in (None, "projected")
    )
    assert exact < min(0.08, projected / 2)
    result = mm.invert(data, 12, mesh=MESH, progress=False)
    assert mm.synthetic.overlap(result.level_set, EAST) > 0.9
    assert any("demagnetization=True" in text for text in result.warnings)


def test_directions_go_in_and_come_out_from_true_north(tmp_path):
    """At 70° N and 2.8° from the zone's middle, grid north is 2.6° from true north."""
    from pyproj import Geod, Transformer

    to_grid = Transformer.from_crs(4326, 32633, always_xy=True)
    origin = np.array(to_grid.transform(17.8, 70))
    step = to_grid.transform(*Geod(ellps="WGS84").fwd(17.8, 70, 0, 100)[:2]) - origin
    turn = np.degrees(np.arctan2(*step))
    on_grid = (FIELD[0], FIELD[1], FIELD[2] + turn)
    values = prisms([magnetics.Point(STATIONS)], (EAST, 0.02, (20, 100 + turn)), field=on_grid)
    lon, lat = to_grid.transform(*(STATIONS[:, :2] + origin).T, direction="INVERSE")
    table = {"longitude": lon, "latitude": lat, "elevation": STATIONS[:, 2], "tmi": values}
    pd.DataFrame(table).to_csv(tmp_path / "survey.csv", index=False)
    data = mm.read_survey(tmp_path / "survey.csv", FIELD)
    options = {"mesh": TensorMesh(MESH.h, MESH.origin + np.r_[origin, 0]), "progress": False}
    options["starting_model"] = EAST
    for result in (
        mm.invert(data, 0.02, magnetization=(20, 100), **options),
        mm.invert(data, [mm.Rock(0.02, magnetization=(20, 100))], **options),
        mm.invert(data, 0.02, magnetization="estimate", **options),
    ):
        assert (
            degrees_between(result.bodies.loc[0, ["inclination", "declination"]], (20, 100)) < 0.5
        )
        assert error(result.predicted, values) < 0.015
        assert result.field == pytest.approx(FIELD)
        assert any("true north" in text for text in result.assumptions)


@pytest.mark.parametrize(
    ("material", "options", "message"),
    [
        (lambda: 500, {}, "not units of 1e-3"),
        (lambda: 1e-5, {}, "No body of 1e-05 SI"),
        (lambda: [mm.Rock(300)], {}, "not units of 1e-3"),
        (lambda: [mm.Rock(0.1), mm.Rock(0.2)], {}, "have no marks"),
        (lambda: [mm.Rock(0.1), 0.2], {}, "list of Rock"),
        (lambda: [mm.Rock(0.1, (0, 0)), mm.Rock(0.2, (5, 5, -90))], {}, "marked at one place"),
        (lambda: [mm.Rock(0.1, (0, 0), name="a"), mm.Rock(0.2, name="a")], {}, "Two rocks are"),
        (lambda: [mm.Rock(0.1, (140.5, -2200))], {}, "outside the survey"),
        (lambda: [mm.Rock(0.1, (0, 0, 150))], {}, "elevation, not a depth"),
        (lambda: [mm.Rock(0.1, [(0, np.nan)])], {}, "NaN"),
        (lambda: [mm.Rock(0.1, "north")], {}, "near must list points"),
        (lambda: [mm.Rock(0.1, magnetization=(100, 0))], {}, "inclination"),
        (lambda: 0.1, {"magnetization": "per_body", "fit": "modulus"}, "modulus data alone"),
        (lambda: 0.1, {"magnetization": "each"}, "per_body"),
        (lambda: 0.1, {"demagnetization": "no"}, "True or False"),
        (lambda: 0.1, {"total_field": "true"}, "projected"),
    ],
)
def test_absurd_input_is_refused_before_the_work(unlike, monkeypatch, material, options, message):
    monkeypatch.delattr("simpeg_magmodulus._workflow.inputs.problem.Problem.modulus")
    with pytest.raises((ValueError, TypeError), match=message):
        mm.invert(unlike, material(), **QUICK, **options)

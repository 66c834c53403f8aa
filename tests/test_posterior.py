"""`invert_posterior` on a body that is no member of its prior, and the holes that it plans."""

import json
import warnings
from importlib.util import find_spec
from pathlib import Path

import ezdxf
import numpy as np
import pandas as pd
import pyogrio.raw
import pytest
from discretize import TensorMesh
from distributed import Client, LocalCluster
from simpeg import maps
from simpeg.potential_fields import gravity

import simpeg_magmodulus as mm
from simpeg_magmodulus._command.cli import main
from simpeg_magmodulus._results.posterior import holes_for
from simpeg_magmodulus._workflow.posterior import chains, summary
from small import FIELD

MESH = TensorMesh([[(25, 32)], [(25, 32)], [(25, 14)]], (1000, 5000, -350))
# An L, and a second body that leans. Their tops are 50 and 75 m down.
SHAPES = [
    mm.synthetic.prism((1150, 1325), (5150, 5225), (-175, -50)),
    mm.synthetic.prism((1150, 1225), (5150, 5300), (-175, -50)),
    mm.synthetic.prism((1525, 1650), (5500, 5600), (-200, -75), 0.5),
]
TRUE = mm.synthetic.voxelize(MESH, SHAPES) > 0
STATIONS = np.c_[np.indices((17, 17)).reshape(2, -1).T * 50.0 + (1000, 5000), np.full(289, 40)]
IN_EACH, BARREN = [(1200, 5200, -110), (1587, 5560, -135)], (1650, 5150, -110)
OPTIONS = {"spread": 1, "chains": 2, "mesh": MESH, "progress": False}
VERTICAL = {"easting": 1200, "northing": 5200, "azimuth": 0, "dip": -90, "length": 300}

pytestmark = pytest.mark.filterwarnings("ignore::simpeg_magmodulus.MagModulusWarning")


def make_data(kind="tmi", true=TRUE, **options):
    return mm.synthetic.make_data(MESH, 0.1 * true, STATIONS, FIELD, kind=kind, **options)


def in_truth(points):
    return np.any([shape(np.asarray(points)) for shape in SHAPES], axis=0)


def down(hole, count=300):
    azimuth, dip = np.radians([hole.azimuth, hole.dip])
    along = np.cos(dip) * np.sin(azimuth), np.cos(dip) * np.cos(azimuth), np.sin(dip)
    depths = np.linspace(0, hole.length, count)
    return depths, np.r_[hole.easting, hole.northing, hole.elevation] + np.outer(depths, along)


@pytest.fixture(scope="module")
def kept(tmp_path_factory):
    return tmp_path_factory.mktemp("posterior") / "checkpoint"


@pytest.fixture(scope="module")
def posterior(kept):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mm.MagModulusWarning)
        return mm.invert_posterior(make_data(noise=0.01), 0.1, checkpoint=kept, **OPTIONS)


def test_the_chances_find_the_bodies_and_their_size(posterior):
    assert posterior.probability_at(IN_EACH).min() > 0.85
    assert posterior.probability_at(BARREN) < 0.05
    chances = np.sort(posterior.probability)[::-1]
    expected = chances.cumsum() / (
        np.arange(1, len(chances) + 1) + chances.sum() - chances.cumsum()
    )
    assert mm.synthetic.overlap(posterior.probability >= chances[expected.argmax()], TRUE) > 0.55
    likely = posterior.targets.query("chance > 0.5").sort_values("easting")
    assert len(likely) == 2
    assert likely["chance"].min() >= 0.98
    assert likely["top"].tolist() == pytest.approx([-50, -75], abs=25)
    assert likely["volume"].sum() == pytest.approx(TRUE.sum() * 25**3, rel=0.15)
    assert likely["susceptibility"].tolist() == pytest.approx([0.1, 0.1])
    assert (likely["top_low"] < likely["top"]).all() and (likely["top"] < likely["top_high"]).all()


def test_cells_points_draws_and_traces_tell_one_story(posterior):
    rng = np.random.default_rng(0)
    points = MESH.cell_centers + rng.uniform(-12.5, 12.5, (MESH.n_cells, 3))
    draws, chances = posterior.draws_at(points), posterior.probability_at(points)
    assert draws.shape == (posterior.traces["volume"].size, MESH.n_cells)
    np.testing.assert_allclose(draws.mean(axis=0), chances)
    assert chances.sum() == pytest.approx(posterior.probability.sum(), rel=0.06)
    assert np.corrcoef(chances, posterior.probability)[0, 1] > 0.95
    first, second = draws.reshape(2, -1, MESH.n_cells).mean(axis=1)
    agreement = np.minimum(first, second).sum() / np.maximum(first, second).sum()
    assert posterior.agreement == pytest.approx(agreement, abs=0.05)
    assert posterior.probability_at([(1200, 5200, 5)]) == 0
    assert posterior.probability_at(np.zeros((0, 3))).shape == (0,)


def test_a_broken_run_resumes_on_dask_to_the_same_draws(posterior, kept, monkeypatch):
    (kept / "chain-1.npz").unlink()
    monkeypatch.setattr("simpeg_magmodulus._workflow.posterior.invert.solve", None)
    ran, sample = [], chains.sample
    monkeypatch.setattr(chains, "sample", lambda *given: ran.append(1) or sample(*given))
    options, before = OPTIONS | {"checkpoint": kept, "resume": True}, mm.set_threads(1)
    try:
        with (
            LocalCluster(1, 1, processes=False, dashboard_address=None) as cluster,
            Client(cluster) as client,
        ):
            again = mm.invert_posterior(make_data(noise=0.01), 0.1, client=client, **options)
    finally:
        mm.set_threads(before)
    assert len(ran) == 2  # the legs of one chain
    np.testing.assert_array_equal(again.probability, posterior.probability)
    with pytest.raises(ValueError, match="other data"):
        mm.invert_posterior(make_data(noise=0.01), 0.1, **options | {"spread": 2})
    with pytest.raises(FileExistsError):
        mm.invert_posterior(make_data(noise=0.01), 0.1, **options | {"resume": False})


def test_a_posterior_saves_whole(posterior, tmp_path):
    posterior.save(tmp_path / "a.npz")
    loaded = mm.load_result(tmp_path / "a.npz")
    np.testing.assert_array_equal(*(x.draws_at(MESH.cell_centers) for x in (loaded, posterior)))
    np.testing.assert_equal(loaded.traces, posterior.traces)
    pd.testing.assert_frame_equal(loaded.targets, posterior.targets)
    pd.testing.assert_frame_equal(loaded.plan_holes(2), posterior.plan_holes(2))
    assert loaded.result.bodies.equals(posterior.result.bodies)
    assert (loaded.agreement, loaded.settings) == (posterior.agreement, posterior.settings)


def test_a_stored_posterior_of_version_1_opens():
    posterior = mm.load_result(Path(__file__).parent / "stored/posterior-1.npz")
    assert posterior.probability_at([*IN_EACH, BARREN]).round().tolist() == [1, 1, 0]
    assert posterior.holes(VERTICAL)["entry"][0] == pytest.approx(50, abs=25)


def test_chains_that_part_are_named_with_the_remedy():
    noise = np.random.default_rng(0).standard_normal((4, 100))
    assert summary._doubts(0.8, summary._convergence({"volume": noise}), 4) == []
    apart = summary._convergence({"volume": noise + 3 * np.arange(4)[:, None]})
    (message,) = summary._doubts(0.8, apart, 4)
    assert "volume has an R-hat" in message and "chains=16" in message


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"spread": 0.5}, ValueError, "spread is a factor"),
        ({"spread": np.nan}, ValueError, "spread"),
        ({"chains": 1}, ValueError, "chains"),
        ({"chians": 8}, TypeError, "chians"),
        ({"resume": True}, ValueError, "checkpoint"),
    ],
)
def test_bad_options_are_refused_by_name(options, kind, words):
    with pytest.raises(kind, match=words):
        mm.invert_posterior(make_data(), 0.1, **OPTIONS | options)


def test_a_modulus_finds_remanent_bodies_without_their_direction():
    data = make_data("modulus", noise=0.02, magnetization=(-20, 120))
    posterior = mm.invert_posterior(data, 0.1, **OPTIONS)
    assert mm.synthetic.overlap(posterior.probability - 0.4, TRUE) > 0.4
    assert any("averaged over" in note for note in posterior.assumptions)


def test_each_rock_keeps_its_susceptibility_and_density_with_gravity(short_chains):
    east = TRUE * (MESH.cell_centers[:, 0] > 1400)
    survey = gravity.Survey(gravity.SourceField([gravity.Point(STATIONS[::3], "gz")]))
    simulation = gravity.Simulation3DIntegral(
        MESH, survey=survey, rhoMap=maps.IdentityMap(nP=TRUE.sum()), active_cells=TRUE
    )
    gz = simulation.make_synthetic_data((0.5 - east)[TRUE], 0, 0.003, add_noise=True, random_seed=0)
    rocks = [mm.Rock(0.1, density=0.5), mm.Rock(0.3, near=[IN_EACH[1][:2]], density=-0.5)]
    posterior = mm.invert_posterior([make_data(true=TRUE + 2 * east), gz], rocks, **OPTIONS)
    likely = posterior.targets.query("chance > 0.9").sort_values("easting")
    assert likely["susceptibility"].tolist() == pytest.approx([0.1, 0.3])
    assert likely["volume"].sum() == pytest.approx(TRUE.sum() * 25**3, rel=0.15)


def test_the_odds_of_a_hole_are_those_of_its_draws(posterior):
    slanted = VERTICAL | {"easting": 1100, "azimuth": 90, "dip": -50, "name": "B"}
    holes = posterior.holes(pd.DataFrame([VERTICAL, slanted, VERTICAL | {"easting": 1700}]))
    assert holes["name"][1] == "B" and holes["elevation"].tolist() == [0, 0, 0]
    assert holes["chance"][2] < 0.1
    for hole in holes[:2].itertuples():
        depths, points = down(hole)
        inside = posterior.draws_at(points)
        entries = depths[inside.argmax(axis=1)][inside.any(axis=1)]
        assert hole.chance == pytest.approx(inside.any(axis=1).mean(), abs=0.02)
        assert hole.metres == pytest.approx(inside.mean() * hole.length, abs=2)
        expected = np.percentile(entries, [10, 50, 90])
        assert [hole.entry_low, hole.entry, hole.entry_high] == pytest.approx(expected, abs=2)
        assert hole.entry == pytest.approx(depths[in_truth(points).argmax()], abs=25)


def test_a_plan_tests_each_target_once_and_says_why_it_stops(posterior):
    with pytest.warns(mm.MagModulusWarning, match="of the 6 holes"):
        holes = posterior.plan_holes(6, max_length=250, min_dip=70)
    assert (holes["dip"] <= -70).all() and (holes["length"] <= 250).all()
    assert sorted(holes["easting"][:2] > 1400) == [False, True]
    assert all(in_truth(down(hole)[1]).any() for hole in holes[:2].itertuples())
    assert not len(posterior.plan_holes(max_length=10))


def test_a_plan_keeps_to_the_collars_given(posterior):
    (hole,) = posterior.plan_holes(1, min_dip=40, collars=[(1080, 5200), (1790, 5010)]).itertuples()
    assert (hole.easting, hole.northing) == (1080, 5200)
    assert 45 < hole.azimuth < 135 and in_truth(down(hole)[1]).any()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"dip": 60}, "negative dip points down"),
        ({"elevation": 200}, "in the air"),
        ({"easting": 5200, "northing": 1200}, "outside the model"),
        ({"length": 0}, "length must be positive"),
        ({"azimuth": "north"}, "azimuth"),
    ],
)
def test_a_bad_hole_is_refused(posterior, change, words):
    with pytest.raises(ValueError, match=words):
        posterior.holes(VERTICAL | change)


def test_every_draw_honours_a_hole_and_the_plan_moves_on(short_chains):
    ends = [(1200, 5200, z) for z in (0, -50, -175, -300)]
    inside, outside = np.array([ends[1:3]]), np.array([ends[:2], ends[2:]])
    posterior = mm.invert_posterior(make_data(), 0.1, inside=inside, outside=outside, **OPTIONS)
    points = np.linspace((1200, 5200, -1), (1200, 5200, -299), 100)
    assert (posterior.draws_at(points) == in_truth(points)).all()
    beside = posterior.probability_at(points + np.array([3, 0, 0]))
    assert np.abs(beside - in_truth(points)).mean() < 0.1
    assert posterior.plan_holes(1)["easting"][0] > 1400


def test_the_files_carry_the_chances_and_the_holes(posterior, tmp_path):
    holes = posterior.plan_holes(2).assign(hole=["=A1", "<b>$\\x$"])
    pd.testing.assert_frame_equal(holes_for(posterior, holes), holes)
    holes = holes.assign(dip=[-90, -70], length=150)  # whose odds are now out of date
    page = mm.write_outputs(posterior, tmp_path, holes=holes).read_text("utf-8")
    assert page.index('id="chances"') < page.index('id="plan"') < page.index('id="data"')
    assert "<b>" not in page and "&lt;b&gt;" in page
    mesh = TensorMesh.read_UBC(tmp_path / "mesh.msh")
    chance = mesh.read_model_UBC(tmp_path / "chance.mod")
    np.testing.assert_allclose(chance, posterior.probability, atol=1e-4)
    assert pd.read_csv(tmp_path / "targets.csv")["top"][0] == pytest.approx(
        posterior.targets.top[0]
    )
    table = pd.read_csv(tmp_path / "holes.csv")
    assert table["hole"][0] == "'=A1" and table["metres"].tolist() == pytest.approx(
        posterior.holes(holes)["metres"].tolist()
    )
    ends = np.array([down(hole, 2)[1] for hole in holes.itertuples()])
    lines = ezdxf.readfile(tmp_path / "bodies.dxf").modelspace().query("LINE")
    np.testing.assert_allclose([[x.dxf.start.xyz, x.dxf.end.xyz] for x in lines], ends, atol=1e-4)
    if find_spec("geoh5py"):  # see the test extra
        from geoh5py import Workspace

        with Workspace(tmp_path / "model.geoh5", mode="r") as workspace:
            np.testing.assert_allclose(workspace.get_entity("=A1")[0].vertices, ends[0])
            values = workspace.get_entity("model")[0].get_data("chance")[0].values
            assert values.sum() == pytest.approx(posterior.probability.sum())
    features = json.loads((tmp_path / "bodies.geojson").read_text())["features"]
    assert [f["geometry"]["type"] for f in features[-2:]] == ["Point", "LineString"]
    assert len(pyogrio.raw.read(tmp_path / "bodies.geojson")[2]) == len(features)
    assert b'Name="chance"' in (tmp_path / "model.vtr").read_bytes()

    mm.write_outputs(posterior.result, tmp_path, overwrite=True)
    assert not {"holes.csv", "chance.mod"} & {path.name for path in tmp_path.iterdir()}


def test_a_users_own_holes_csv_is_left_alone(posterior, tmp_path, monkeypatch):
    monkeypatch.setattr("simpeg_magmodulus._writing.export.write_report", lambda *_, **__: None)
    (tmp_path / "holes.csv").write_text("mine")
    with pytest.raises(FileExistsError, match=r"holes\.csv"):
        mm.write_outputs(posterior, tmp_path, holes=VERTICAL)
    mm.write_outputs(posterior, tmp_path)
    mm.write_outputs(posterior.result, tmp_path, overwrite=True)
    assert (tmp_path / "holes.csv").read_text() == "mine"
    with pytest.raises(TypeError, match="Posterior"):
        mm.plot_section(posterior.result, holes=VERTICAL)


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(STATIONS, columns=["easting", "northing", "elevation"])
    table.assign(ground=0, tmi=make_data(noise=0.01).dobs).to_csv("survey.csv", index=False)
    return ["survey.csv", "--susceptibility", "0.1", "--quiet", "--field", *map(str, FIELD)]


def test_the_command_checks_its_plan_before_it_starts(command, capsys):
    for words in ["--holes", "0"], ["--holes", "2", "--min-dip", "-60"], ["--max-length", "90"]:
        assert main(["posterior", *command, *words]) == 1
        assert words[-2].strip("-").split("-")[-1] in capsys.readouterr().err
    assert not list(Path().glob("run/*.npz"))


def test_tiles_rank_their_bodies_by_chance(command, short_chains):
    assert main(["tiles", *command, "--chances", "--spread", "1"]) == 0
    bodies = pd.read_csv("run/bodies.csv")
    assert bodies["chance"][:2].min() > 0.9
    assert "<th>Chance</th>" in Path("run/report.html").read_text("utf-8")
    assert isinstance(mm.load_result("run/tiles/E1N1/result.npz"), mm.Posterior)
    assert main(["tiles", *command, "--resume"]) == 1  # other settings

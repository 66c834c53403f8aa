"""Real ground: bodies found in the presence of a background."""

import itertools

import numpy as np
import pytest
from discretize import TensorMesh
from scipy import ndimage
from scipy.spatial import KDTree
from simpeg import Data
from simpeg.potential_fields import magnetics

import simpeg_magmodulus as mm
from simpeg_magmodulus._fitting import decision
from simpeg_magmodulus._fitting.posterior import prior
from simpeg_magmodulus._fitting.posterior.observations import Observations, Survey
from simpeg_magmodulus._parts.survey import layout_of
from simpeg_magmodulus._workflow.level_set import solve
from small import ENGINES, FIELD, Small, error, survey_of

pytestmark = pytest.mark.filterwarnings("ignore::simpeg_magmodulus.MagModulusWarning")
CHI = 0.2


@pytest.fixture(scope="module")
def ground():
    """A lumpy body in patchy host rock, flown on lines that have levels; and the data's parts."""
    rng, mesh = np.random.default_rng(4), TensorMesh([[(40, 36)], [(40, 36)], [(40, 12)]], "00N")
    lumps = ((660, 700, -150), (130, 90, 90)), ((780, 760, -190), (90, 120, 100))
    true = mm.synthetic.voxelize(mesh, [mm.synthetic.ellipsoid(*lump) for lump in lumps])
    x, y = np.meshgrid(np.arange(0, 1441, 30.0), np.arange(0, 1441, 80.0))
    stations = np.c_[x.ravel(), y.ravel(), np.full(x.size, 50)]
    rock = TensorMesh([[(80, 24)], [(80, 24)], [(80, 3)]], (-240, -240, "N"))
    host = 0.005 * np.exp(ndimage.gaussian_filter(rng.normal(0, 2.5, (3, 24, 24)), 0.8)).ravel()

    def field_of(cells, chi):
        return mm.synthetic.make_data(cells, chi, stations, FIELD, kind="tmi").dclean

    parts = {
        "body": field_of(mesh, CHI * true),
        "host": field_of(rock, host) + 60 * ((stations[:, 0] - 500) / 900) ** 2,
        "levels": rng.normal(0, 5, len(x)).repeat(x.shape[1]),
        "noise": rng.normal(50, 1, x.size),
    }
    return Small(mesh, true, stations, None, None, None), parts


def data_of(scene, values):
    return Data(survey_of([magnetics.Point(scene.stations)]), values, noise_floor=2.0)


def test_the_target_is_found_and_the_rest_is_background(ground, tmp_path):
    scene, parts = ground
    values = sum(parts.values())
    values[[100, 500]] += 900, -2000
    result = mm.invert(data_of(scene, values), CHI, mesh=scene.mesh)
    assert len(result.bodies) == 1
    assert result.bodies["significance"][0] > 20
    assert scene.overlap(result.level_set) > 0.6
    assert list(np.flatnonzero(result.outliers)) == [100, 500]
    assert "indices 100, 500" in result.warnings[0]
    np.testing.assert_array_equal(result.observed, values)
    assert error(result.predicted - result.regional, parts["body"]) < 0.15
    assert result.r_squared > 0.999 > 0.99 > result.explained > 0.8
    # With a plane alone, false bodies come and go at every epoch, so one run's count is luck.
    options = {"mesh": scene.mesh, "background": "plane", "simplify": False}
    plain = [mm.invert(data_of(scene, values), CHI, random_seed=k, **options) for k in range(3)]
    counts = [len(run.bodies) for run in plain]
    assert min(counts) > 1
    assert max(counts) > 5
    assert not plain[0].outliers.any()
    page = mm.write_outputs(result, tmp_path).read_text("utf-8")
    assert "2 set aside" in page
    assert f"{result.explained:.0%} of the anomaly" in page


def test_the_bodies_repeat_whatever_the_threads_and_a_trace_of_noise(ground):
    scene, parts = ground
    values, found = sum(parts.values()), []
    for threads, size in (1, 0), (2, 0), (2, 0.01):
        before, trace = (
            mm.set_threads(threads),
            np.random.default_rng(0).normal(0, size, len(values)),
        )
        try:
            found.append(mm.invert(data_of(scene, values + trace), CHI, mesh=scene.mesh).level_set)
        finally:
            mm.set_threads(before)
    np.testing.assert_allclose(found[1], found[0], atol=0.01)
    assert mm.synthetic.overlap(found[2], found[0]) > 0.85


def test_one_climb_that_goes_astray_is_outvoted(ground, monkeypatch):
    scene, parts = ground
    ascend, calls = decision.ascend, itertools.count()

    def astray(*arguments):
        point = ascend(*arguments)
        if next(calls):
            return point
        rows = point.rows.copy()
        rows[rows[:, prior.HOST] < 0, : prior.DEPTH] = -1  # its targets go to the south-west
        return point._replace(rows=rows)

    monkeypatch.setattr(decision, "ascend", astray)
    result = mm.invert(data_of(scene, sum(parts.values())), CHI, mesh=scene.mesh)
    assert len(result.bodies) == 1
    assert scene.overlap(result.level_set) > 0.5


def horseshoe(ground, *others, patchy=False):
    """Return a body that no one piece resembles, and its data. A patchy one crops out."""
    scene, parts = ground
    limbs = ((440, 1000), (440, 600)), ((440, 600), (440, 1000)), ((840, 1000), (440, 1000))
    shapes = [*(mm.synthetic.prism(*at, (-320, 0 if patchy else -80)) for at in limbs), *others]
    true, spread = mm.synthetic.voxelize(scene.mesh, shapes), 0.5 * patchy
    chi = CHI * true * np.random.default_rng(0).lognormal(-(spread**2) / 2, spread, true.size)
    body = mm.synthetic.make_data(scene.mesh, chi, scene.stations, FIELD, kind="tmi").dclean
    host = (1 + 2 * patchy) * parts["host"]
    return true, data_of(scene, body + host + parts["levels"] + parts["noise"])


@pytest.mark.parametrize(("patchy", "start"), [(False, None), (False, "deep"), (True, None)])
def test_a_horseshoe_is_left_to_the_level_set_if_pieces_fit_it_poorly(ground, patchy, start):
    true, data = horseshoe(ground, patchy=patchy)
    result = mm.invert(data, CHI, mesh=ground[0].mesh, starting_model=start)
    assert ("the level set's own" in " ".join(result.assumptions)) == patchy
    assert result.bodies["shape"].tolist() == ["free"]
    assert mm.synthetic.overlap(result.level_set, true) > 0.6


def test_a_target_that_the_start_from_the_modulus_lacks_is_not_lost(ground, monkeypatch):
    mesh, small = ground[0].mesh, mm.synthetic.prism((40, 280), (1160, 1400), (-240, -40))
    start = np.where(horseshoe(ground, patchy=True)[0], 20.0, -20.0)
    monkeypatch.setattr(solve, "first_model", lambda *_: (start, None))
    result = mm.invert(horseshoe(ground, small, patchy=True)[1], CHI, mesh=mesh)
    assert "the level set's own" in " ".join(result.assumptions)
    assert len(result.bodies) == 2
    assert mm.synthetic.overlap(result.body_labels == 2, mm.synthetic.voxelize(mesh, [small])) > 0.4


def test_the_bodies_do_not_jump_with_the_share_of_the_level_sets_own_shape(ground, monkeypatch):
    true, data = horseshoe(ground, patchy=True)
    monkeypatch.setattr(decision, "_CLIMBS", 1)

    def found(share):
        monkeypatch.setattr(decision, "own_share", lambda _: share)
        return mm.invert(data, CHI, mesh=ground[0].mesh, simplify=False).level_set

    none, little, half, whole = map(found, (0.0, 0.01, 0.5, 1.0))
    assert mm.synthetic.overlap(little, none > 0) > 0.85 > mm.synthetic.overlap(whole, none > 0)
    ends = min(mm.synthetic.overlap(end, true) for end in (none, whole))
    assert mm.synthetic.overlap(half, true) > 0.9 * ends


def test_a_broad_weak_unit_is_background_though_its_anomaly_is_strong(ground):
    scene, parts = ground
    bed = mm.synthetic.voxelize(scene.mesh, [mm.synthetic.prism((0, 1440), (120, 440), (-320, 0))])
    unit = mm.synthetic.make_data(scene.mesh, 0.02 * bed, scene.stations, FIELD, kind="tmi").dclean
    assert np.ptp(unit) > np.ptp(parts["body"]) / 3
    result = mm.invert(data_of(scene, sum(parts.values()) + unit), CHI, mesh=scene.mesh)
    assert not result.body_labels[bed].any()
    assert error(result.predicted - result.regional, parts["body"]) < 0.25


def test_a_modulus_over_a_strong_regional_gives_the_body_alone(ground):
    scene, _ = ground
    own = mm.synthetic.make_data(
        scene.mesh, CHI * scene.true, scene.stations, FIELD, kind="components"
    ).dclean.reshape(-1, 3)
    regional = (60, -90, 150) + (scene.stations - (700, 700, 50)) * (0.05, 0.03, -0.08)
    values = np.linalg.norm(own + regional, axis=1) + np.random.default_rng(0).normal(
        0, 1, len(own)
    )
    data = Data(survey_of([mm.ModulusReceiver(scene.stations)]), values, noise_floor=2.0)
    result = mm.invert(data, CHI, mesh=scene.mesh)
    assert len(result.bodies) == 1
    assert scene.overlap(result.level_set) > 0.5
    assert result.r_squared > 0.99


def test_a_weak_rock_that_fits_the_host_does_not_rule_out_the_true_one(ground):
    scene, parts = ground
    cells = mm.synthetic.voxelize(
        scene.mesh, [mm.synthetic.prism((160, 560), (120, 440), (-320, 0))]
    )
    unit = mm.synthetic.make_data(
        scene.mesh, 0.025 * cells, scene.stations, FIELD, kind="tmi"
    ).dclean
    data = data_of(scene, sum(parts.values()) + unit)
    ensemble = mm.invert_ensemble(
        data, [CHI / 4, CHI, 2 * CHI], starting_models=["data"], mesh=scene.mesh, simplify=False
    )
    assert ensemble.members["misfit"][1] > 1.1 * ensemble.members["misfit"][0]
    assert not ensemble.members["ruled_out"][1:].any()


@pytest.mark.parametrize("names", [("host", "levels", "noise"), ("noise",)])
def test_no_target_gives_no_body(ground, names, tmp_path):
    scene, parts = ground
    result = mm.invert(data_of(scene, sum(parts[name] for name in names)), CHI, mesh=scene.mesh)
    assert result.bodies.empty
    assert not result.susceptibility.any()
    assert any("no significant body" in text for text in result.warnings)
    assert "No significant body" in mm.write_outputs(result, tmp_path).read_text("utf-8")


def test_a_run_that_has_no_body_resumes(ground, tmp_path, monkeypatch):
    scene, parts = ground
    data = data_of(scene, parts["host"] + parts["levels"] + parts["noise"])
    options = {"mesh": scene.mesh, "checkpoint": tmp_path / "state.npz"}
    monkeypatch.setattr("simpeg_magmodulus._workflow.level_set.checkpoint._wait", lambda _: 0)
    whole = mm.invert(data, CHI, **options)  # which leaves the state before its last epoch
    assert whole.bodies.empty
    resumed = mm.invert(data, CHI, resume=True, **options)
    np.testing.assert_array_equal(resumed.predicted, whole.predicted)


@pytest.mark.parametrize(
    ("engine", "newton"), [*((name, True) for name in ENGINES), ("direct", False)]
)
def test_the_directive_in_a_hand_built_inversion(ground, engine, newton):
    scene, parts = ground
    data = data_of(scene, sum(parts.values()))
    misfit = scene.misfit(data, mm.LevelSetMap(scene.mesh, CHI), engine)
    background = mm.FitBackground()
    steps = mm.default_directives(background=background, simplify=False)
    steps = [step for step in steps if newton or not isinstance(step, mm.NewtonFinish)]
    phi, problem = scene.run(scene.ball((700, 700, -200), 120), steps, misfit, maxIter=40)
    assert set(steps[-1].history["method"]) == {"stochastic", *["newton"] * newton}
    assert len(problem.opt.state.bodies) <= 2
    assert scene.overlap(phi) > 0.5
    assert error(data.dobs - background.regional, parts["body"]) < 0.2
    assert problem.phi_d == pytest.approx(misfit(phi))


def test_resuming_with_a_background_gives_the_unbroken_result(ground, tmp_path, monkeypatch):
    scene, parts = ground

    def run(**more):
        data = data_of(scene, sum(parts.values()))
        return mm.invert(data, CHI, mesh=scene.mesh, simplify=False, **more)

    def interrupt(self):
        if self.opt.misfit.background_age == 5:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("simpeg_magmodulus._workflow.level_set.checkpoint._wait", lambda seconds: 0)
        patch.setattr("simpeg_magmodulus._workflow.progress.ShowProgress.endIter", interrupt)
        with pytest.raises(KeyboardInterrupt):
            run(checkpoint=tmp_path / "state.npz")
    resumed = run(checkpoint=tmp_path / "state.npz", resume=True)
    np.testing.assert_array_equal(resumed.predicted, run().predicted)


def test_an_ensemble_rules_out_what_its_background_would_hide(ground):
    scene, parts = ground
    ensemble = mm.invert_ensemble(
        data_of(scene, sum(parts.values())),
        [0.02, CHI],
        mesh=scene.mesh,
        starting_models=["data"],
        simplify=False,
    )
    assert list(ensemble.members["ruled_out"]) == [True, False]


def test_clean_data_teach_nothing(small):
    result = mm.invert(small.tmi, 0.05, mesh=small.mesh)
    alike, plain = (
        mm.invert(small.tmi, 0.05, mesh=small.mesh, starting_model="deep", background=background)
        for background in ("auto", "plane")
    )
    np.testing.assert_allclose(alike.level_set, plain.level_set, atol=0.01)
    assert not any("background" in note for note in result.assumptions)


def test_to_modulus_spreads_neither_spikes_nor_levels(ground):
    scene, parts = ground
    clean = parts["body"] + parts["noise"]
    dirty = clean + 3 * parts["levels"]
    dirty[[100, 500]] += 900, -2000
    expected, found = (mm.to_modulus(data_of(scene, values)) for values in (clean, dirty))
    assert error(found.dobs, expected.dobs) < 0.04
    assert any("Line levels" in note for note in found.notes)
    assert not any("Line levels" in note or "aside" in note for note in expected.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"lines": [1, 2]}, "whole number"), ({"outliers": np.ones(1200)}, "boolean")],
)
def test_bad_arguments_of_the_directive(small, options, message):
    with pytest.raises(ValueError, match=message):
        small.run(small.ball(), [mm.FitBackground(**options)])


@pytest.mark.parametrize("side", [1000, 3000, 6000])
def test_no_anomaly_can_hide_between_the_data_of_a_climb(side):
    stations = np.c_[np.random.default_rng(side).uniform(0, side, (40_000, 2)), np.zeros(40_000)]
    layout, ones = layout_of(survey_of([magnetics.Point(stations)])), np.ones(len(stations))
    survey = Survey(layout, ones, ones, -ones.astype(int), False, False, 40.0)
    read = Observations([survey], np.zeros((0, 4)), 20.0, layers=True, climbed=True).places
    assert np.median(KDTree(read).query(stations)[0]) < 2 * 20
    assert len(read) <= max(1200, (side / 80 + 1) ** 2)


def test_a_district_in_one_piece_keeps_its_mine(real_data):
    path = real_data / "osborne/osborne-magnetic.csv.xz"
    bodies = mm.invert(mm.read_survey(path, (52_080, -53.35, 6.66)), 0.5).bodies
    assert np.hypot(bodies["easting"] - 456_200, bodies["northing"] - 7_556_500).min() < 600


def test_a_deep_root_in_quiet_ground_keeps_its_volume():
    mesh = TensorMesh([[(50, 40)], [(50, 40)], [(50, 24)]], "CCN")
    x, y, z = mesh.cell_centers.T
    pipe = (np.hypot(x - z / 10, 1.3 * y) < 170 + 30 * np.sin(z / 130)) & (z < -60) & (z > -1000)
    stations = np.c_[np.indices((25, 25)).reshape(2, -1).T * 75.0 - 900, np.full(625, 50.0)]
    data = mm.synthetic.make_data(mesh, CHI * pipe, stations, FIELD, kind="tmi", noise=0.002)
    result = mm.invert(data, CHI, mesh=mesh, simplify=False)
    assert result.bodies["volume"][0] == pytest.approx(pipe.sum() * 50**3, rel=0.1)
    # The data are so exact that steps of a whole cell would overshoot, to five times the misfit.
    newton = result.history.query("method == 'newton'")["misfit"]
    assert (newton / newton.cummin()).max() < 1.5


def test_an_anomaly_is_a_body_or_is_said_to_be_left_to_host_rock(real_data):
    """The DO-27 kimberlite's magnetic facies is of about 0.1 SI, and most of it far weaker."""
    saved = np.load(real_data / "models/do27_real.npz")
    survey = survey_of([magnetics.Point(saved["stations"])], tuple(map(float, saved["field"])))
    data, ground = Data(survey, saved["tmi"]), saved["topography"]
    mesh = TensorMesh([saved["hx"], saved["hy"], saved["hz"]], saved["origin"])
    drilled = mesh.cell_centers[saved["target"]]
    found = mm.invert(data, 0.1, topography=ground).bodies
    centre = found[["easting", "northing", "elevation"]].to_numpy()[0]
    assert np.all((drilled.min(axis=0) < centre) & (centre < drilled.max(axis=0)))
    result = mm.invert(data, 1.0, topography=ground)
    assert result.bodies.empty
    assert "weaker rock" in " ".join(result.warnings)


def warrego(real_data, **options):
    saved = np.load(real_data / "models/warrego.npz")
    survey = survey_of([magnetics.Point(saved["stations"])], tuple(map(float, saved["field"])))
    data = Data(survey, saved["tmi"], standard_deviation=saved["std"])
    return mm.invert(data, 1.69, topography=saved["topography"], **options)


def test_pieces_that_were_set_aside_do_not_remove_the_level_sets_bodies(real_data):
    """Warrego's own field turns its magnetization. Left out, no piece of its rock fits it."""
    assert warrego(real_data).explained > 0.9


def test_one_shape_can_replace_several_whose_fields_have_drifted(real_data):
    """The thin ellipsoid breaks into beads, and solids for those once gave twice its field."""
    volumes = warrego(real_data, demagnetization=True).bodies["volume"].tolist()
    assert volumes == pytest.approx([4 / 3 * np.pi * 490.7 * 69.7 * 30], rel=0.05)


def test_choosing_forms_does_not_remove_what_the_posterior_found(real_data):
    """Raglan's main body is a dozen touching forms, which a speck of a sheet once replaced."""
    assert mm.invert(mm.read_survey(real_data / "raglan/obs.mag"), 0.3).explained > 0.7

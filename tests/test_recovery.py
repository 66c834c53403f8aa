"""Each part of the method earns its place: recovery fails without it."""

import numpy as np
import pytest
from discretize import TensorMesh
from simpeg import Data
from simpeg.directives import BetaSchedule

import simpeg_magmodulus as mm
from small import FIELD, SUSCEPTIBILITY, Small, degrees_between


@pytest.fixture(scope="module")
def deep():
    """A weak deep sphere beside a strong shallow one."""
    mesh = TensorMesh([[(25, 24)], [(25, 24)], [(25, 20)]], "00N")
    shapes = [
        mm.synthetic.ellipsoid((140, 140, -90), 75),
        mm.synthetic.ellipsoid((430, 430, -370), 70),
    ]
    true = mm.synthetic.voxelize(mesh, shapes)
    stations = np.random.default_rng(0).uniform((-400, -400, 40), (1000, 1000, 40), (2500, 3))
    data = mm.synthetic.make_data(mesh, SUSCEPTIBILITY * true, stations, FIELD)
    return Small(mesh, true, stations, data, None, None)


def test_weighting_and_momentum_bring_the_deep_body_back(deep):
    def overlap(**options):
        start = np.maximum(deep.ball((170, 170, -120), 80), deep.ball((380, 380, -280), 60))
        return deep.overlap(
            deep.run(start, [mm.StepDecay()], maxIter=30, batch_size=50, **options)[0]
        )

    found = overlap()
    assert found > 0.7
    assert overlap(weighted=False) < found - 0.1
    assert overlap(momentum=0) < found - 0.05


def test_seeding_finds_a_body_that_the_start_misses(small):
    start = small.ball((410, 410, -190), 70)
    directives = mm.default_directives()
    assert small.overlap(small.run(start, directives)[0]) > 0.75
    assert directives[-1].history["n_bodies"].iloc[-1] == 2
    early, missed = {"maxIter": 6, "batch_size": 1200}, small.ball((150, 160, -110), 70) > 0
    assert np.sum(small.run(start, [mm.SeedBodies(every=1)], **early)[0][missed] > 0) > 20
    assert small.run(start, **early)[0][missed].max() < 0


def test_specks_go_and_needed_bodies_stay(small, inverted):
    speck = small.ball((60, 540, -310), 22)
    start, options = np.maximum(inverted.level_set, speck), {"maxIter": 2, "cfl": 0.001}
    assert small.run(start, **options)[0][speck > 0].max() > 0
    phi, _ = small.run(start, [mm.RemoveSpecks(every=1)], **options)
    assert phi[speck > 0].max() < 0
    assert mm.synthetic.overlap(phi, inverted.level_set) > 0.95


def test_defaults_recover_the_bodies(small, inverted):
    # A prism (0.81) and an ellipsoid (0.78) fit the dipping body alike at this noise.
    assert small.overlap(inverted.level_set) > 0.77
    assert len(inverted.bodies) == 2
    assert inverted.bodies["volume"].sum() == pytest.approx(small.true.sum() * 25**3, rel=0.03)
    assert inverted.warnings == []
    assert len(inverted.history) < 50
    free = mm.invert(small.modulus, SUSCEPTIBILITY, mesh=small.mesh, simplify=False)
    assert set(free.bodies["shape"]) == {"free"}
    assert small.overlap(free.level_set) > 0.7


def test_cleaner_data_give_closer_shapes(small):
    true = SUSCEPTIBILITY * small.true
    data = mm.synthetic.make_data(small.mesh, true, small.stations, FIELD, noise=0.003)
    solid, free = (
        mm.invert(data, SUSCEPTIBILITY, mesh=small.mesh, simplify=s) for s in (True, False)
    )
    assert small.overlap(solid.level_set) > 0.83
    # At ten times this noise, the batches' seed decides which of the two is the closer.
    assert small.overlap(solid.level_set) > small.overlap(free.level_set) > 0.7


def test_a_steady_shape_does_not_stop_the_run_while_beta_falls(small, inverted):
    def epochs(*more):
        directives = [mm.StopWhenSteady(every=2), *more]
        return small.run(inverted.level_set, directives, maxIter=8, cfl=1e-4)[1].opt.iter

    assert epochs() == 4
    assert epochs(BetaSchedule(coolingFactor=2, coolingRate=1)) == 8


def test_a_bent_body_keeps_its_free_form(small):
    arms = [
        mm.synthetic.prism((100, 500), (100, 200), (-150, -50)),
        mm.synthetic.prism((100, 200), (100, 500), (-150, -50)),
    ]
    true = mm.synthetic.voxelize(small.mesh, arms)
    data = mm.synthetic.make_data(small.mesh, SUSCEPTIBILITY * true, small.stations, FIELD)
    result = mm.invert(data, SUSCEPTIBILITY, mesh=small.mesh)
    assert list(result.bodies["shape"]) == ["free"]
    assert mm.synthetic.overlap(result.level_set, true) > 0.7


@pytest.mark.filterwarnings("ignore::simpeg_magmodulus.MagModulusWarning")
@pytest.mark.parametrize("factor", [0.05, 20])
def test_the_size_of_the_uncertainties_does_not_matter(small, inverted, factor):
    data = Data(
        small.modulus.survey,
        small.modulus.dobs,
        standard_deviation=factor * small.modulus.standard_deviation,
    )
    result = mm.invert(data, SUSCEPTIBILITY, mesh=small.mesh)
    assert mm.synthetic.overlap(result.level_set, inverted.level_set) > 0.97
    assert any("too tight" in text for text in result.warnings) == (factor < 1)


@pytest.mark.parametrize("scale", [0.004, 3.3, 20])
def test_nothing_depends_on_units(small, inverted, scale):
    mesh = TensorMesh([scale * h for h in small.mesh.h], scale * small.mesh.origin)
    data = mm.synthetic.make_data(
        mesh, SUSCEPTIBILITY * small.true, scale * small.stations, FIELD, noise=0.03
    )
    result = mm.invert(data, SUSCEPTIBILITY, mesh=mesh)
    assert mm.synthetic.overlap(result.level_set, inverted.level_set) > 0.97
    np.testing.assert_allclose(result.history["misfit"][:5], inverted.history["misfit"][:5], 1e-4)
    np.testing.assert_allclose(result.bodies["top"], scale * inverted.bodies["top"], rtol=0.02)


@pytest.mark.parametrize(
    ("kind", "start", "before"),
    [("tmi", None, []), ("components", None, []), ("tmi", "deep", ["modulus"])],
)
def test_measured_data_with_a_regional_plane(small, kind, start, before):
    clean = getattr(small, kind)
    plane = np.repeat(20 + small.stations @ [0.02, -0.01, 0], clean.nD // 1200)
    data = Data(clean.survey, clean.dobs + plane, standard_deviation=clean.standard_deviation)
    result = mm.invert(data, SUSCEPTIBILITY, mesh=small.mesh, starting_model=start)
    assert small.overlap(result.level_set) > 0.75
    np.testing.assert_array_equal(result.observed, data.dobs)
    np.testing.assert_allclose(result.regional, plane, atol=0.3)
    assert result.misfit < 1.2
    assert list(result.history["stage"].unique()) == [*before, kind]


@pytest.mark.parametrize(
    ("kind", "true"), [("tmi", (-30, 130)), ("tmi", FIELD[1:]), ("components", (-60, -150))]
)
def test_the_direction_is_estimated(small, kind, true):
    data = mm.synthetic.make_data(
        small.mesh,
        SUSCEPTIBILITY * small.true,
        small.stations,
        FIELD,
        kind=kind,
        magnetization=true,
    )
    result = mm.invert(data, SUSCEPTIBILITY, mesh=small.mesh, magnetization="estimate")
    assert degrees_between(result.magnetization, true) < 3
    assert small.overlap(result.level_set) > 0.65


def test_the_direction_directive_in_a_hand_built_inversion(small):
    data = mm.synthetic.make_data(
        small.mesh,
        SUSCEPTIBILITY * small.true,
        small.stations,
        FIELD,
        kind="tmi",
        magnetization=(20, 60),
    )
    misfit = small.misfit(data, engine="fft")
    small.run(small.ball(), mm.default_directives(estimate_magnetization=True), misfit=misfit)
    assert degrees_between(misfit.simulation.magnetization, (20, 60)) < 3
    with pytest.raises(ValueError, match="modulus data alone"):
        small.run(small.ball(), [mm.EstimateMagnetization()])


@pytest.mark.parametrize("seed", [2, 11])
def test_two_prisms_come_back_though_neither_free_form_gives_way_alone(seed):
    case, rng = mm.synthetic.case(2, n_stations=10), np.random.default_rng(seed)
    stations = rng.uniform((-500, -500, 100), (1500, 1500, 100), (10_000, 3))
    data = mm.synthetic.make_data(
        case.mesh, case.true_model, stations, case.field, kind="tmi", random_seed=rng
    )
    result = mm.invert(data, case.susceptibility, mesh=case.mesh)
    assert result.bodies["shape"].tolist() == ["dipping prism"] * 2
    assert mm.synthetic.overlap(result.level_set, case.true_model) > 0.95

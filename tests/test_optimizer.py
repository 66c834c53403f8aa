"""Algorithm 1 against dense arithmetic, and inside SimPEG's machinery."""

import numpy as np
import pytest
from discretize import TensorMesh
from hypothesis import example, given, settings
from hypothesis import strategies as st
from simpeg import Data, directives, maps
from simpeg.data_misfit import L2DataMisfit
from simpeg.meta import MetaSimulation
from simpeg.potential_fields import magnetics

import simpeg_magmodulus as mm
from simpeg_magmodulus._fitting.misfit import Misfit
from simpeg_magmodulus._numerics.levelset.front import Front
from simpeg_magmodulus._parts.meshes import make_grid
from small import ENGINES, SUSCEPTIBILITY, XYZ, error, prism_matrix, survey_of

NONE = np.zeros(0, int)


def subset(data, part):
    survey = survey_of([mm.ModulusReceiver(data.survey.receiver_locations[part])])
    return Data(survey, data.dobs[part], standard_deviation=data.standard_deviation[part])


@pytest.mark.parametrize("rule", ["full", "advective", "implicit"])
def test_one_step_is_equations_7_to_9(small, rule, monkeypatch):
    mesh, data, h, cfl, beta = small.mesh, subset(small.modulus, slice(80)), 25, 0.4, 400
    moves = []
    monkeypatch.setattr(Front, "move", lambda front, *move: moves.append((front.phi.copy(), *move)))
    optimizer = mm.StochasticLevelSet.published(maxIter=1, cfl=cfl, step_rule=rule)
    misfit = small.misfit(data, mm.LevelSetMap(mesh, SUSCEPTIBILITY, width=0))
    small.run(small.ball(radius=100), misfit=misfit, optimizer=optimizer, beta=beta)
    ((phi, cells, change),) = moves

    # SimPEG's matrix holds B0 / (4 pi) times the kernel times a cell's volume.
    kernel = (
        prism_matrix(mesh, survey_of([magnetics.Point(small.stations[:80], XYZ)])).reshape(
            80, 3, -1
        )
        / h**3
    )
    field = kernel @ (SUSCEPTIBILITY * (phi >= 0)) * h**3
    modulus, band = np.linalg.norm(field, axis=1), np.abs(phi) < 1.5 * h
    speed = (
        SUSCEPTIBILITY
        / 80
        * band
        * np.einsum("is,i,isj->j", field, 1 - data.dobs / modulus, kernel)
    )
    alpha = beta * np.mean(data.standard_deviation**2) / (80 * h**2)
    array = phi.reshape(mesh.shape_cells, order="F")
    drops = np.array(
        [
            [(array - np.roll(array, side, axis)).ravel("F") / h for side in (1, -1)]
            for axis in range(3)
        ]
    )
    slope = np.linalg.norm(np.maximum(np.sign(speed) * drops, 0).max(axis=1), axis=0)
    rate = -speed * slope - alpha * drops.sum(axis=(0, 1)) / h
    dt = cfl / (np.abs(speed).max() / h + (6 * alpha / h**2 if rule == "full" else 0))
    expected = dt * rate[band]
    if rule == "implicit":
        laplacian = (mesh.face_divergence @ mesh.cell_gradient)[band][:, band].toarray()
        expected = np.linalg.solve(np.eye(band.sum()) - dt * alpha * laplacian, expected)
    assert 0.2 < 6 * alpha / h / np.abs(speed).max() < 5  # both terms count
    np.testing.assert_array_equal(cells, np.flatnonzero(band))
    assert error(change, expected) < 1e-3


def test_every_epoch_reshuffles_and_uses_each_station_once(small, monkeypatch):
    batches, velocity = [], Misfit.velocity
    monkeypatch.setattr(
        Misfit,
        "velocity",
        lambda self, batch, *rest: batches.append(batch) or velocity(self, batch, *rest),
    )
    small.run(small.ball(), maxIter=2, batch_size=500)
    assert [len(batch) for batch in batches] == [500, 500, 200] * 2
    for epoch in batches[:3], batches[3:]:
        np.testing.assert_array_equal(np.sort(np.concatenate(epoch)), np.arange(1200))
    assert not np.array_equal(batches[0], batches[3])


def test_one_seed_gives_one_result_and_global_state_is_untouched(small):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first, again, other = (
        small.run(small.ball(), maxIter=3, random_seed=seed)[0] for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@pytest.mark.parametrize("engine", ENGINES)
def test_the_bare_optimizer_recovers_the_bodies(small, engine):
    phi, problem = small.run(small.ball(), misfit=small.misfit(engine=engine), maxIter=60)
    assert small.overlap(phi) > 0.6
    assert error(problem.dpred, small.modulus.dclean) < 0.05


@pytest.mark.parametrize("redistance", ["band", "fmm"])
def test_algorithm_1_as_published_fits_the_data(small, redistance):
    misfit = small.misfit(chi_map=mm.LevelSetMap(small.mesh, SUSCEPTIBILITY, width=0), engine="svd")
    optimizer = mm.StochasticLevelSet.published(
        maxIter=80, batch_size=100, cfl=0.2, random_seed=0, verbose=False, redistance=redistance
    )
    phi, problem = small.run(small.ball(radius=150), misfit=misfit, optimizer=optimizer)
    # At a constant C the surface keeps jumping, so the fit is only rough.
    start = error(misfit.simulation.dpred(small.ball(radius=150)), small.modulus.dclean)
    assert error(problem.dpred, small.modulus.dclean) < min(0.2, start / 5)
    assert small.overlap(phi) > 0.35


def test_the_implicit_step_is_stable_where_the_explicit_is_not(small):
    def roughness(rule):
        phi, _ = small.run(
            small.ball(),
            maxIter=1,
            batch_size=400,
            beta=3e5,
            step_rule=rule,
            balanced=False,
            momentum=0,
        )
        return make_grid(small.mesh, np.ones(len(phi), bool)).label(phi)[1]

    assert roughness("implicit") == 1
    assert roughness("advective") > 1


def test_stock_directives_see_the_whole_data_set(small, tmp_path):
    saved, table = (
        directives.SaveOutputDictEveryIteration(),
        directives.SaveOutputEveryIteration(directory=tmp_path),
    )
    steps = [
        directives.TargetMisfit(chifact=8),
        saved,
        table,
        directives.SaveModelEveryIteration(directory=tmp_path),
    ]
    phi, problem = small.run(small.ball(), steps, verbose=True)
    assert 1 < problem.opt.iter < 100
    assert table.phi_d[-1] == pytest.approx(small.misfit()(phi))
    assert table.phi_d[-1] < 8 * 1200 < table.phi_d[-2]
    assert table.phi[-1] == pytest.approx(table.phi_d[-1] + mm.H1Regularization(small.mesh)(phi))
    np.testing.assert_array_equal(saved.outDict[problem.opt.iter]["m"], phi)
    np.testing.assert_array_equal(np.load(max(tmp_path.glob("*.npy"))), phi)


@pytest.mark.filterwarnings("ignore:The MetaSimulation class")
def test_a_survey_in_parts_moves_the_surface_like_the_whole(small):
    halves = [small.misfit(subset(small.modulus, part)) for part in (slice(500), slice(500, None))]
    meta = MetaSimulation([half.simulation for half in halves], [maps.IdentityMap(small.mesh)] * 2)
    whole = small.run(small.ball(), maxIter=1)[0]
    for misfit, beta in (
        (halves[0] + halves[1], 1),
        (4 * (halves[0] + halves[1]), 4),
        (L2DataMisfit(small.modulus, meta), 1),
    ):
        np.testing.assert_allclose(
            small.run(small.ball(), misfit=misfit, beta=beta, maxIter=1)[0], whole, atol=0.01
        )


def test_modulus_and_components_together(small):
    misfit = small.misfit() + small.misfit(small.components)
    phi, problem = small.run(small.ball(), mm.default_directives(), misfit=misfit)
    assert small.overlap(phi) > 0.75
    assert problem.phi_d == pytest.approx(misfit(phi))


def test_vanishing_bodies_are_reported(small):
    faint = Data(small.modulus.survey, 0 * small.modulus.dobs, noise_floor=1)
    with pytest.raises(mm.BodiesVanishedError, match="vanished in epoch"):
        small.run(small.ball(radius=50), misfit=small.misfit(faint), beta=1e4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": -1}, "no surface"),
        ({"start": 1}, "no surface"),
        ({"start": np.nan}, "NaN"),
        ({"datum": np.nan}, "NaN"),
        ({"datum": -1}, "cannot be negative"),
        ({"deviation": 0}, "must be positive"),
    ],
)
def test_bad_problems_are_refused_before_the_engine_is_built(small, change, message):
    values, deviations = small.modulus.dobs.copy(), np.ones(1200)
    values[7], deviations[7] = change.get("datum", 1), change.get("deviation", 1)
    misfit = small.misfit(Data(small.modulus.survey, values, standard_deviation=deviations))
    start = np.full(small.mesh.n_cells, change["start"]) if "start" in change else small.ball()
    with pytest.raises(ValueError, match=message):
        small.run(start, misfit=misfit)
    assert "engine" not in vars(misfit.simulation.forward)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    radius=st.floats(2.5, 5),
    scale=st.sampled_from([1e-3, 1, 1e3]),
    flat=st.sampled_from([0.5, 1]),
    shift=st.floats(0, 1),
)
@example(radius=2.5, scale=1, flat=0.5, shift=0.75)
def test_redistancing_gives_distances_and_keeps_the_volume(radius, scale, flat, shift):
    mesh = TensorMesh([[(scale, 20)], [(scale, 18)], [(flat * scale, int(16 / flat))]], "CCC")
    grid = make_grid(mesh, np.ones(mesh.n_cells, bool))
    exact = scale * radius - np.linalg.norm(mesh.cell_centers - scale * shift, axis=1)
    phi, near = grid.signed_distance(40 * exact / scale), np.abs(exact) < 1.5 * scale
    assert np.abs(phi - exact)[near].max() < 0.5 * scale
    front = Front(grid, phi, NONE, NONE)
    assert np.abs(front.settled(100) - exact)[near].max() < 0.3 * scale
    np.testing.assert_array_equal(front.phi > 0, exact > 0)
    assert front.filled(grid.size)[1].sum() * grid.size**3 == pytest.approx(
        4 / 3 * np.pi * (scale * radius) ** 3, rel=0.06
    )


@pytest.mark.parametrize("scale", [0.1, 25, 500])
def test_a_mask_against_the_wall_has_its_surface_on_cell_faces(scale):
    mesh = TensorMesh([[(scale, 10)]] * 3)
    grid = make_grid(mesh, np.ones(mesh.n_cells, bool))
    phi = grid.signed_distance(np.where(mesh.cell_centers[:, 0] < 5 * scale, 1.0, -1.0))
    row = phi.reshape(mesh.shape_cells, order="F")[:, 5, 5]
    np.testing.assert_allclose(row[[0, 4, 5]] / scale, [0.5, 0.5, -0.5], atol=1e-6)


def test_a_contact_within_a_cell_is_no_contradiction(small):
    collar, top, base, end = ([312, 312, z] for z in (0, -107, -116, -300))
    holes = {"inside": [[top, base]], "outside": [[collar, top], [base, end]]}
    holes["outside"].append([[320, 320, 0], [320, 320, -300]])  # a barren hole in the same cells
    phi, _ = small.run(small.ball(), maxIter=1, **holes)
    held = small.mesh.closest_points_index([(312, 312, -112), (312, 312, -160)])
    assert list(phi[held] > 0) == [True, False]
    with pytest.raises(ValueError, match="contradict"):
        small.run(small.ball(), maxIter=1, inside=[[top, base]], outside=[[collar, end]])


class Spoil(mm.LevelSetDirective):
    """Makes the misfit leap after the second epoch, by a factor on the weights."""

    def __init__(self, factor):
        super().__init__()
        self.factor, self.seen = factor, []

    def endIter(self):
        self.seen.append(self.state.level_set.copy())
        if len(self.seen) == 2:
            self.state.weights = self.factor * self.state.weights
            self.opt.update()


@pytest.mark.parametrize("cfl", [0.3, 0.99], ids=["at its limit", "far short of it"])
def test_newton_steps_shorten_after_one_that_overshot(small, cfl):
    moves = []
    for spoil in Spoil(1), Spoil(3):
        small.run(small.ball(), [spoil], newton=True, maxIter=3, cfl=cfl)
        near = np.abs(spoil.seen[1]) < 12
        moves.append(np.quantile(np.abs(spoil.seen[2] - spoil.seen[1])[near], 0.9))
    assert moves[1] < 0.8 * moves[0]


def test_a_run_does_not_stop_as_steady_on_a_misfit_that_has_leapt(small, inverted):
    def epochs(factor):
        directives = [mm.StopWhenSteady(every=2), Spoil(factor)]
        return small.run(inverted.level_set, directives, maxIter=8, cfl=1e-4)[1].opt.iter

    assert (epochs(1), epochs(3)) == (4, 6)

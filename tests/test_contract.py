"""Our parts among SimPEG's own, and the state that directives share."""

import numpy as np
import pytest
from discretize import TensorMesh
from simpeg import Data, directives, inverse_problem, inversion, maps
from simpeg.potential_fields import magnetics

import simpeg_magmodulus as mm
from small import FIELD, SUSCEPTIBILITY, error, survey_of

TINY = TensorMesh([[(25, 3)]] * 3, "CCN")
STATIONS = np.c_[np.arange(6.0), np.zeros(6), np.full(6, 30)]


class After(directives.InversionDirective):
    """A directive of SimPEG's kind that calls a function with itself after each epoch."""

    def __init__(self, action):
        super().__init__()
        self.endIter = lambda: action(self)


@pytest.mark.parametrize("engine", ["choclo", "geoana"])
@pytest.mark.parametrize("store", ["ram", "forward_only"])
@pytest.mark.parametrize("amplitude", [True, False])
def test_simpegs_simulation_refuses_modulus_receivers(engine, store, amplitude):
    simulation = magnetics.Simulation3DIntegral(
        TINY,
        survey=survey_of([mm.ModulusReceiver(STATIONS)]),
        chiMap=maps.IdentityMap(TINY),
        engine=engine,
        store_sensitivities=store,
        is_amplitude_data=amplitude,
    )
    with pytest.raises(NotImplementedError if engine == "choclo" else UnboundLocalError):
        simulation.dpred(np.ones(27))


def test_options_of_simpegs_simulation_are_accepted_or_explained():
    def simulate(kind, **options):
        survey = survey_of([magnetics.Point(STATIONS, ["bx", "by", "bz"])])
        return kind(TINY, survey=survey, chi=np.ones(27), **options)

    harmless = {"engine": "choclo", "store_sensitivities": "forward_only", "model_type": "scalar"}
    for kind, amplitude in (mm.Simulation3DModulus, True), (mm.Simulation3DComponents, False):
        moved = simulate(kind, is_amplitude_data=amplitude, numba_parallel=False, **harmless)
        np.testing.assert_array_equal(moved.dpred(), simulate(kind).dpred())
        for options, advice in [
            ({"is_amplitude_data": not amplitude}, "write Simulation3D"),
            ({"model_type": "vector", "magnetization": (0, 0)}, "cannot take magnetization"),
            ({"store_sensitivities": "disk"}, "svd_file"),
            ({"ind_active": np.ones(27, bool)}, "active_cells"),
        ]:
            with pytest.raises(ValueError, match=advice):
                simulate(kind, **options)
        with pytest.raises(ValueError, match="magnetization="):
            moved.M = np.ones((27, 3))


@pytest.mark.parametrize("newton", [False, True])
def test_weights_changed_during_the_run_are_followed(small, newton):
    spoilt = small.modulus.dobs * np.where(np.arange(1200) % 2, 1, 3)
    data = Data(small.modulus.survey, spoilt, standard_deviation=small.modulus.standard_deviation)
    misfit = small.misfit(data)

    def drop_the_spoilt(_):
        misfit.W = np.arange(1200) % 2 / data.standard_deviation

    phi, problem = small.run(
        small.ball(), [After(drop_the_spoilt)], misfit, maxIter=30, newton=newton
    )
    assert problem.phi_d == pytest.approx(misfit(phi))
    assert error(problem.dpred, small.modulus.dclean) < 0.1


def test_outliers_and_multipliers_reach_both_sides(small):
    misfit = small.misfit() + small.misfit(small.tmi)

    def edit(self):
        self.opt.state.outliers[1200:1210] = True
        self.invProb.dmisfit.multipliers = [2.0, 5.0]

    phi, problem = small.run(small.ball(), [After(edit)], misfit, maxIter=2)
    assert problem.phi_d == pytest.approx(problem.dmisfit(phi))
    assert list(np.flatnonzero(misfit.objfcts[1].W.diagonal() == 0)) == list(range(10))
    assert problem.opt.state.weights[0] == pytest.approx(
        2**0.5 / small.modulus.standard_deviation[0]
    )


def test_directives_in_any_order_give_one_result(small):
    ordered = small.run(small.ball(), mm.default_directives())
    backward = small.run(small.ball(), mm.default_directives()[::-1])
    np.testing.assert_array_equal(backward[0], ordered[0])
    assert any(body.shape for body in backward[1].opt.state.bodies.values())


def test_a_stop_by_a_later_directive_still_simplifies(small, inverted):
    steps = mm.default_directives()
    stop = After(lambda self: setattr(self.opt, "stopNextIteration", self.opt.iter == 18))
    phi, problem = small.run(inverted.level_set, [*steps, stop])
    assert any(body.shape for body in problem.opt.state.bodies.values())
    assert steps[-1].history["misfit"].iloc[-1] == pytest.approx(small.misfit()(phi) / 1200)


def test_the_default_directives_keep_a_users_beta(small):
    def betas(*more, beta=1.0):
        steps = mm.default_directives(simplify=False)
        small.run(small.ball(), [*steps, *more], beta=beta, maxIter=3)
        return list(steps[-1].history["beta"])

    assert betas(beta=7.0) == [7, 7, 7]
    assert len(set(betas(directives.BetaEstimate_ByEig(random_seed=0)))) == 1
    assert len(set(betas())) == 3


def test_a_second_run_adapts_beta_again(small):
    _, problem = small.run(small.ball(), mm.default_directives(simplify=False), maxIter=2)
    steps = mm.default_directives(simplify=False)
    inversion.BaseInversion(problem, steps).run(small.ball())
    assert steps[-1].history["beta"].nunique() == 2


def test_beta_is_estimated_at_the_signed_distance(small):
    def beta(start, width=None):
        chi_map = mm.LevelSetMap(small.mesh, SUSCEPTIBILITY, width=width)
        steps = [directives.BetaEstimate_ByEig(random_seed=0)]
        found = small.run(start, steps, small.misfit(chi_map=chi_map), maxIter=1)[1].beta
        assert (chi_map.deriv(small.ball()).count_nonzero() == 0) == (width == 0)
        return found

    assert beta(1e-3 * small.ball()) == pytest.approx(beta(50 * small.ball()), rel=0.01)
    assert 0.5 < beta(small.ball(), width=0) / beta(small.ball()) < 2


def test_h1_weights_are_simpegs(small):
    rng = np.random.default_rng(0)
    h1, weights, phi = mm.H1Regularization(TINY), rng.uniform(1, 3, 27), rng.normal(size=27)
    h1.set_weights(depth=weights)
    slopes = TINY.stencil_cell_gradient @ phi / 25
    assert h1(phi) == pytest.approx(slopes**2 @ (TINY.average_cell_to_face @ weights))
    assert h1.deriv(phi) @ phi == pytest.approx(2 * h1(phi))


@pytest.mark.parametrize("newton", [False, True])
def test_h1_weights_act_on_the_steps(small, newton):
    def run(beta, weights=None):
        h1 = mm.H1Regularization(small.mesh)
        if weights is not None:
            h1.set_weights(given=weights)
        optimizer = mm.StochasticLevelSet(random_seed=0, maxIter=3, newton=newton, verbose=False)
        problem = inverse_problem.BaseInvProblem(small.misfit(), h1, optimizer, beta=beta)
        return inversion.BaseInversion(problem).run(small.ball())

    weighted = run(1.0, np.full(small.mesh.n_cells, 500.0))
    np.testing.assert_allclose(weighted, run(500.0), atol=0.05)
    assert np.abs(weighted - run(1.0)).max() > 1


def test_the_fitted_plane_can_be_read(small):
    plane = 20 + small.stations @ [0.02, -0.01, 0]
    data = Data(
        small.tmi.survey, small.tmi.dobs + plane, standard_deviation=small.tmi.standard_deviation
    )
    steps = mm.default_directives()
    small.run(small.ball(), steps, small.misfit(data))
    (regional,) = (step for step in steps if isinstance(step, mm.FitRegional))
    np.testing.assert_allclose(regional.regional, plane, atol=0.3)
    (row,) = regional.planes.itertuples()
    assert (row.slope_east, row.slope_north) == pytest.approx((0.02, -0.01), abs=5e-4)
    assert row.level == pytest.approx(plane.mean(), abs=0.2)


def test_labels_last_as_bodies_move_split_and_touch(small):
    centres = (170, 180, -120), (390, 390, -180)
    seen = []

    class Look(mm.LevelSetDirective):
        def open(self):
            self.endIter()

        def endIter(self):
            seen.append(self.state.labels[small.mesh.closest_points_index(centres)].tolist())

    start = np.maximum(small.ball(centres[0], 80), small.ball(centres[1], 50))
    optimizer = small.run(start, [Look()], maxIter=8)[1].opt
    state, (first, second) = optimizer.state, seen[0]
    assert seen == [[first, second]] * 9  # although the smaller has become the larger
    assert np.sum(state.labels == second) > np.sum(state.labels == first)

    def edit(phi):
        state.level_set = np.clip(phi, -65, 65)
        optimizer.update()
        return set(state.labels[phi > 0])

    state.bodies[first].rock = "ironstone"
    touching = np.maximum(small.ball(centres[0], 160), small.ball(centres[1], 170))
    assert edit(touching) == {first, second}
    cut = np.minimum(touching, np.abs(small.mesh.cell_centers[:, 0] - 90) - 30)
    (new,) = edit(cut) - {first, second}
    assert state.bodies[new].rock == "ironstone"
    state.bodies[first].rock = ""
    assert edit(touching) == {new, second}


def test_each_body_has_its_own_magnetization(small):
    balls = small.ball((150, 150, -120), 70), small.ball((420, 420, -180), 80)
    misfit = small.misfit(small.tmi)
    optimizer = small.run(np.maximum(*balls), [], misfit, maxIter=1, cfl=1e-6)[1].opt
    state, second = optimizer.state, optimizer.state.labels[balls[1].argmax()]
    state.bodies[second] = mm.BodyState(susceptibility=0.2, magnetization=(-20, 100))
    optimizer.update()
    filled = mm.LevelSetMap(small.mesh, 1.0) * state.level_set
    expected = sum(
        mm.synthetic.make_data(
            small.mesh, chi * filled * own, small.stations, FIELD, kind="tmi", magnetization=to
        ).dclean
        for chi, own, to in [
            (SUSCEPTIBILITY, state.labels != second, None),
            (0.2, state.labels == second, (-20, 100)),
        ]
    )
    assert error(optimizer.parent.dpred, expected) < 2e-3
    assert error(misfit.simulation.dpred(state.level_set), expected) < 2e-3

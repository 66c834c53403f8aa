"""Octrees, vector models and double precision, against SimPEG's own simulation."""

import numpy as np
import pytest
from discretize import TensorMesh, TreeMesh
from discretize.tests import assert_isadjoint
from simpeg import Data, data_misfit, directives, inverse_problem, inversion, maps
from simpeg import optimization as optimizers
from simpeg import regularization as penalties
from simpeg.potential_fields import magnetics

import simpeg_magmodulus as mm
from small import FIELD, XYZ, error, survey_of

TREE = TreeMesh([[(20, 16)], [(25, 16)], [(15, 32)]], "CCC", diagonal_balance=True)
TREE.refine_box([-70, -70, -70], [70, 70, 0], -1)
ACTIVE = TREE.cell_centers[:, 2] < 0
N = int(ACTIVE.sum())
STATIONS = np.random.default_rng(0).uniform((-150, -150, 5), (150, 150, 40), (40, 3))
KINDS = {"scalar": 1, "vector": 3}


def simulations(model_type, components=XYZ, modulus=False, **options):
    shared = {
        "survey": survey_of([magnetics.Point(STATIONS, components)]),
        "chiMap": maps.IdentityMap(nP=N * KINDS[model_type]),
        "active_cells": ACTIVE,
        "model_type": model_type,
        "is_amplitude_data": modulus,
    }
    kind = mm.Simulation3DModulus if modulus else mm.Simulation3DComponents
    theirs = magnetics.Simulation3DIntegral(TREE, sensitivity_dtype=np.float64, **shared)
    return kind(TREE, **shared, **options), theirs


@pytest.mark.parametrize("model_type", KINDS)
@pytest.mark.parametrize(
    ("components", "options"),
    [
        (XYZ, {"engine": "svd", "svd_tolerance": 1e-4}),
        (["tmi", "bz"], {"engine": "fft"}),
        (["bxx", "byz"], {}),
        (XYZ, {"modulus": True}),
        (XYZ, {"modulus": True, "sensitivity_dtype": np.float64}),
    ],
)
def test_fields_and_derivatives_on_a_tree_are_simpegs(model_type, components, options):
    ours, theirs = simulations(model_type, components, **options)
    rng = np.random.default_rng(1)
    m, v = rng.uniform(-0.02, 0.1, (2, N * KINDS[model_type]))
    w = rng.normal(size=len(theirs.dpred(m)))
    assert len(ours.engine_info()["levels"]) > 1
    assert error(ours.dpred(m), theirs.dpred(m)) < 2e-3
    assert error(ours.Jvec(m, v), theirs.Jvec(m, v)) < 2e-3
    assert error(ours.Jtvec(m, w), theirs.Jtvec(m, w)) < 2e-3
    J = np.array([theirs.Jtvec(m, row) for row in np.eye(len(w))])
    assert error(ours.getJtJdiag(m), np.sum(J**2, axis=0)) < 2e-3


@pytest.mark.parametrize("model_type", KINDS)
@pytest.mark.parametrize("modulus", [False, True])
def test_double_precision_passes_simpegs_derivative_and_adjoint_tests(model_type, modulus):
    simulation = simulations(model_type, modulus=modulus)[0]
    m = np.random.default_rng(1).uniform(0.5, 1, N * KINDS[model_type])
    # SimPEG forgives rounding only below 1e-10, so its test needs a misfit that is not large.
    data = Data(simulation.survey, simulation.dpred(m / 2), standard_deviation=2000.0)
    simulation.sensitivity_dtype = np.float64
    assert data_misfit.L2DataMisfit(data, simulation).test(m, random_seed=0)
    J = simulation.getJ(m)
    assert_isadjoint(J.matvec, J.rmatvec, *J.shape[::-1], rtol=1e-11, random_seed=0)


def test_the_diagonal_follows_a_map_that_mixes_a_vectors_parts():
    ours, theirs = simulations("vector", ["tmi"])
    ours.chiMap = theirs.chiMap = maps.SphericalSystem(nP=3 * N)
    m = np.random.default_rng(1).uniform(0.1, 1, 3 * N)
    assert error(ours.getJtJdiag(m), np.sum(np.asarray(theirs.getJ(m)) ** 2, axis=0)) < 2e-3


def test_a_sparse_vector_inversion_needs_only_the_class_changed():
    true = np.outer([0.03, 0, 0.04], np.linalg.norm(TREE.cell_centers - (0, 0, -40), axis=1) < 35)

    def run(simulation):
        data = Data(simulation.survey, observed, standard_deviation=0.02 * observed.std())
        penalty = penalties.VectorAmplitude(
            TREE, mapping=maps.IdentityMap(nP=3 * N), active_cells=ACTIVE, norms=[0, 2, 2, 2]
        )
        penalty.reference_model = np.zeros(3 * N)
        optimizer = optimizers.ProjectedGNCG(maxIter=5, cg_maxiter=10, cg_rtol=1e-3)
        misfit = data_misfit.L2DataMisfit(data, simulation)
        steps = [
            directives.UpdateSensitivityWeights(),
            directives.BetaEstimate_ByEig(beta0_ratio=0.1, random_seed=0),
            directives.UpdateIRLS(),
            directives.UpdatePreconditioner(),
        ]
        problem = inverse_problem.BaseInvProblem(misfit, penalty, optimizer)
        return inversion.BaseInversion(problem, steps).run(np.full(3 * N, 1e-4))

    ours, theirs = simulations("vector", ["tmi"])
    observed = theirs.dpred(true[:, ACTIVE].ravel())
    assert error(run(ours), run(theirs)) < 0.02


def test_sensitivity_weights_at_a_zero_model_are_finite_and_warn():
    ours, tmi = simulations("scalar", modulus=True)[0], simulations("scalar", ["tmi"])[1]
    with pytest.warns(mm.MagModulusWarning, match="small susceptibility"):
        assert error(ours.getJtJdiag(np.zeros(N)), tmi.getJtJdiag(np.zeros(N))) < 2e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"demagnetization": True}, "demagnetization needs a TensorMesh"),
        ({"engine": "svd", "svd_file": "factors.npz"}, "svd_file needs a TensorMesh"),
        ({"engine": "fft", "sensitivity_dtype": np.float64}, "single precision"),
        ({"sensitivity_dtype": int}, "sensitivity_dtype"),
        ({"model_type": "vector", "chiMap": maps.IdentityMap(nP=N)}, "three values each"),
        ({"active_cells": None}, "inside active cells"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, message):
    survey = survey_of([magnetics.Point(STATIONS)])
    with pytest.raises(ValueError, match=message):
        mm.Simulation3DComponents(TREE, survey, **{"active_cells": ACTIVE} | options)


def test_invert_takes_a_tree_and_the_result_goes_back_onto_any_mesh(tmp_path):
    tree = TreeMesh([[(25, 32)]] * 3, "CCC", diagonal_balance=True)
    tree.refine_box([-200, -200, -200], [200, 200, 0], -1)
    active, ball = tree.cell_centers[:, 2] < 0, mm.synthetic.ellipsoid((0, 0, -100), 70)
    fine = TensorMesh([[(25, 8)]] * 3, "CCN")
    true = 0.1 * mm.synthetic.voxelize(fine, [ball])
    stations = np.random.default_rng(0).uniform((-200, -200, 30), (200, 200, 30), (300, 3))
    data = mm.synthetic.make_data(fine, true, stations, FIELD, kind="tmi")
    start = 50 - np.linalg.norm(tree.cell_centers[active] - (20, 0, -90), axis=1)
    barren = tree.cell_centers[:, 0] > 150
    options = {"mesh": tree, "active_cells": active, "progress": False, "simplify": False}
    options |= {"starting_model": start, "outside": barren, "checkpoint": tmp_path / "run.npz"}
    result = mm.invert(data, 0.1, **options)
    assert {h[0] for h in result.mesh.h} == {25}
    assert any("TreeMesh was replaced" in note for note in result.assumptions)
    assert (result.outside == (result.mesh.cell_centers[:, 0] > 150)).mean() > 0.95
    again = mm.invert(data, 0.1, resume=True, **options)
    np.testing.assert_array_equal(again.level_set, result.level_set)

    moment = true @ fine.cell_volumes
    held = result.mesh.point2index(fine.cell_centers)
    np.testing.assert_allclose(result.on_mesh(fine), result.susceptibility[held], atol=1e-12)
    assert mm.synthetic.overlap(result.on_mesh(fine) - 0.05, true > 0) > 0.7
    result.susceptibility[0] = 0.1  # at the mesh's corner, which must not spread beyond it
    for mesh in tree, TensorMesh([[(70, 20)], [(33, 40)], [(41, 30)]], "CCC"):
        moved = result.on_mesh(mesh) @ mesh.cell_volumes
        assert moved == pytest.approx(result.susceptibility.sum() * 25**3)
        assert moved == pytest.approx(moment, rel=0.05)

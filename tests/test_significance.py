"""How much each body is needed, against the fields of SimPEG's prisms."""

import numpy as np
import pytest
from discretize import TensorMesh
from simpeg import Data, data_misfit
from simpeg.potential_fields import magnetics

import simpeg_magmodulus as mm
from simpeg_magmodulus._fitting.significance import weigh
from simpeg_magmodulus._parts.misfits import Surveys
from small import prism_matrix, survey_of

CHI, NOISE, CELL, APART = 0.05, 2.0, 20.0, 240.0


@pytest.mark.parametrize("side", [2, 6])
def test_a_lone_body_counts_by_its_field_and_one_in_a_shadow_far_less(side):
    """Each has the volume that the data want. The last lies just under the largest."""
    rng = np.random.default_rng(side)
    mesh = TensorMesh([[(CELL, 12 * side)]] * 2 + [[(CELL, 11)]], "00N")
    plan = APART * (np.indices((side, side)).reshape(2, -1).T + 0.5)
    centres = np.r_[np.c_[plan, np.full(len(plan), -70)], [[*plan[0], -180]]]
    radii = np.r_[60, rng.uniform(25, 40, len(plan) - 1), 25]
    each = radii - np.linalg.norm(mesh.cell_centers[:, None] - centres, axis=2)
    chi_map = mm.LevelSetMap(mesh, CHI)
    rock = chi_map * each.max(axis=1)
    x, y = np.meshgrid(*[np.arange(0, side * APART + 1, 30)] * 2)
    survey = survey_of([magnetics.Point(np.c_[x.ravel(), y.ravel(), np.full(x.size, 30)])])
    parts = rock[:, None] * (each.argmax(axis=1)[:, None] == np.arange(len(radii)))
    fields = prism_matrix(mesh, survey, rock > 0) @ parts[rock > 0]
    data = Data(survey, fields.sum(axis=1) + rng.normal(0, NOISE, x.size), noise_floor=NOISE)
    simulation = mm.Simulation3DComponents(mesh, survey, chiMap=chi_map, engine="direct")
    misfit = Surveys(data_misfit.L2DataMisfit(data, simulation)).misfit(each.max(axis=1))
    misfit.update()

    gains = weigh(misfit, 0.0)
    found = np.sqrt([gains[label] for label in misfit.state.labels[each.argmax(axis=0)]])
    shares = found / np.linalg.norm(fields / NOISE, axis=0)
    assert shares[:-1] == pytest.approx(1, abs=0.3)
    assert shares[-1] < 0.4

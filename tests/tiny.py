"""A tiny survey, and the model of the ground for it."""

import numpy as np
from discretize import TensorMesh
from simpeg import Data
from simpeg.potential_fields import magnetics

from simpeg_magmodulus._numerics.pieces import geometry as g
from simpeg_magmodulus._workflow.inputs.material import check_material
from simpeg_magmodulus._workflow.posterior.invert import prepare_posterior
from simpeg_magmodulus._workflow.posterior.model import make_setting
from small import FIELD, direction, survey_of

MESH = TensorMesh([[(25, 40)], [(25, 40)], [(25, 20)]], (0, 0, -500))
STATIONS = np.c_[np.indices((8, 8)).reshape(2, -1).T * 130.0 + 45, np.full(64, 40.0)]


def setting_of(data, material=0.1, spread=2, **options):
    problem, estimate = prepare_posterior(data, {"background": "plane"} | options | {"mesh": MESH})
    return make_setting(problem, check_material(material), spread, estimate)


def blank(survey):
    values = np.random.default_rng(0).uniform(1, 2, survey.nD)
    return Data(survey, values, standard_deviation=np.ones(survey.nD))


def magnetic(kind):
    return blank(survey_of([magnetics.Point(STATIONS, components=kind)]))


def box():
    """Return a piece that is a box, and the one cell that is the same box."""
    piece = np.zeros(g.N_ENTRIES)
    piece[: g.SIN + 1] = 480, 520, 350, 200, 60, 100, 1, 0
    piece[g.VOLUME], piece[g.DENSITY] = 400 * 120 * 200, 0.5
    piece[g.M_X : g.M_Z + 1] = 0.1 * FIELD[0] * direction(*FIELD[1:])
    return piece, TensorMesh([[400], [120], [200]], (280, 460, -250))

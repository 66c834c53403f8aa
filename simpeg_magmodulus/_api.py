"""Every public name."""

from . import synthetic
from ._basics.errors import BodiesVanishedError, MagModulusWarning
from ._basics.threads import set_threads
from ._fitting.rocks import Rock
from ._fitting.state import BodyState, LevelSetState
from ._parts.data import SurveyData
from ._parts.directives.background import FitBackground
from ._parts.directives.balance import BalanceSurveys
from ._parts.directives.base import LevelSetDirective
from ._parts.directives.defaults import default_directives
from ._parts.directives.history import RecordHistory
from ._parts.directives.magnetization import EstimateMagnetization
from ._parts.directives.regional import FitRegional
from ._parts.directives.rocks import AssignRocks
from ._parts.directives.schedules import AdaptH1Weight, NewtonFinish, StepDecay, StopWhenSteady
from ._parts.directives.simplify import SimplifyBodies
from ._parts.directives.topology import RemoveSpecks, SeedBodies
from ._parts.maps import LevelSetMap
from ._parts.optimization import StochasticLevelSet
from ._parts.receivers import ModulusReceiver
from ._parts.regularization import H1Regularization
from ._parts.simulation import Simulation3DComponents, Simulation3DModulus
from ._reading.drill_holes import read_drill_holes
from ._reading.survey import read_survey
from ._reading.topography import read_topography
from ._reading.ubc_mesh import read_mesh, read_model
from ._results.loading import load_result
from ._results.posterior import Posterior
from ._results.result import Ensemble, Result
from ._workflow.district.tiles import invert_tiles
from ._workflow.ensemble.invert import invert_ensemble
from ._workflow.level_set.invert import invert
from ._workflow.modulus.conversion import to_modulus
from ._workflow.posterior.invert import invert_posterior
from ._writing.export import write_outputs
from ._writing.pictures.curves import plot_convergence, plot_misfit
from ._writing.pictures.maps import plot_data
from ._writing.pictures.report import write_report
from ._writing.pictures.slices import plot_plan, plot_section
from ._writing.pictures.summary import plot_summary

__all__ = [
    "AdaptH1Weight",
    "AssignRocks",
    "BalanceSurveys",
    "BodiesVanishedError",
    "BodyState",
    "Ensemble",
    "EstimateMagnetization",
    "FitBackground",
    "FitRegional",
    "H1Regularization",
    "LevelSetDirective",
    "LevelSetMap",
    "LevelSetState",
    "MagModulusWarning",
    "ModulusReceiver",
    "NewtonFinish",
    "Posterior",
    "RecordHistory",
    "RemoveSpecks",
    "Result",
    "Rock",
    "SeedBodies",
    "SimplifyBodies",
    "Simulation3DComponents",
    "Simulation3DModulus",
    "StepDecay",
    "StochasticLevelSet",
    "StopWhenSteady",
    "SurveyData",
    "default_directives",
    "invert",
    "invert_ensemble",
    "invert_posterior",
    "invert_tiles",
    "load_result",
    "plot_convergence",
    "plot_data",
    "plot_misfit",
    "plot_plan",
    "plot_section",
    "plot_summary",
    "read_drill_holes",
    "read_mesh",
    "read_model",
    "read_survey",
    "read_topography",
    "set_threads",
    "synthetic",
    "to_modulus",
    "write_outputs",
    "write_report",
]

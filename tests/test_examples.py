"""The examples in the docstrings of public names run, and print what they say."""

import doctest
import inspect
import os
from copy import deepcopy

import matplotlib.pyplot as plt
import numpy as np
import pytest
from discretize import TensorMesh
from simpeg.data_misfit import L2DataMisfit
from simpeg.inverse_problem import BaseInvProblem
from simpeg.inversion import BaseInversion
from simpeg.potential_fields import magnetics

import simpeg_magmodulus as mm
from test_design import public_objects

# What docs/api.md says that the examples take for granted.
IMPORTED = {"os": os, "np": np, "mm": mm, "magnetics": magnetics} | {
    kind.__name__: kind for kind in (TensorMesh, L2DataMisfit, BaseInvProblem, BaseInversion)
}
PLAIN = "BodiesVanishedError", "MagModulusWarning", "synthetic.Case"
NAMES = {name: item for name, item in public_objects() if name not in PLAIN}

pytestmark = pytest.mark.filterwarnings("ignore::simpeg_magmodulus.MagModulusWarning")


def run(item, names):
    """Run an item's examples, and return the names that they leave."""
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(item), names, item.__name__, None, 0)
    report = []
    failed, tried = doctest.DocTestRunner().run(test, out=report.append, clear_globs=False)
    assert tried and not failed, "".join(report)
    return test.globs


@pytest.fixture(scope="module")
def inverted():
    return run(mm.invert, IMPORTED)


@pytest.fixture(scope="module")
def sampled(inverted):
    return run(mm.invert_posterior, inverted)["posterior"]


@pytest.mark.parametrize("name", NAMES)
def test_the_examples_of(name, inverted, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    names, item = inverted | {"data": deepcopy(inverted["data"])}, NAMES[name]
    if "posterior" in item.__doc__.partition("Examples")[2]:
        names["posterior"] = request.getfixturevalue("sampled")
    if "problem" in item.__doc__ or "optimizer" in item.__doc__:
        names = run(mm.StochasticLevelSet, names)
        names["optimizer"]._callback = None  # or SimPEG prints that a second run has replaced it
    run(item, names)
    plt.close("all")

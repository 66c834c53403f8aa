from pathlib import Path

import matplotlib
import numpy as np
import pytest
from discretize import TensorMesh

import simpeg_magmodulus as mm
from small import FIELD, SUSCEPTIBILITY, Small

matplotlib.use("Agg")

# The files that run whole inversions or chains.
SLOW = {
    *("background", "bad_stations", "command", "demagnetization", "docs", "drone", "ensemble"),
    *("examples", "invert", "joint", "mesh_design", "posterior", "recovery", "rocks", "sampler"),
    *("sheet_scenes", "sheets", "stored", "tiles", "tree_and_vector"),
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.stem.removeprefix("test_") in SLOW:
            item.add_marker("slow")


@pytest.fixture(scope="session")
def small():
    """A shallow sphere and a deeper dipping prism, with data of each kind."""
    mesh = TensorMesh([[(25, 24)], [(25, 24)], [(25, 14)]], (0, 0, -350))
    shapes = [
        mm.synthetic.ellipsoid((150, 160, -110), 70),
        mm.synthetic.prism((350, 475), (325, 425), (-250, -125), 0.6),
    ]
    true = mm.synthetic.voxelize(mesh, shapes)
    stations = np.random.default_rng(0).uniform((-150, -150, 50), (750, 750, 60), (1200, 3))
    data = {
        kind: mm.synthetic.make_data(
            mesh, SUSCEPTIBILITY * true, stations, FIELD, kind=kind, noise=noise
        )
        for kind, noise in [("modulus", 0.03), ("tmi", 0.003), ("components", 0.003)]
    }
    return Small(mesh, true, stations, **data)


@pytest.fixture(scope="session")
def inverted(small):
    return mm.invert(small.modulus, SUSCEPTIBILITY, mesh=small.mesh, progress=False)


@pytest.fixture
def short_chains(monkeypatch):
    """Chains of a quarter of the usual length, which is enough for one or two plain bodies."""
    for name, value in {"DRAWS": 25, "STEPS": 120, "ROUND_STEPS": 400}.items():
        monkeypatch.setattr(f"simpeg_magmodulus._fitting.posterior.sampling.{name}", value)


@pytest.fixture(scope="session")
def real_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real surveys are not part of the project, and ../shared/data is absent")
    return folder

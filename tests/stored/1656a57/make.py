"""How the files beside this one were written. Run it with release 1656a57 installed."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
from discretize import TensorMesh

import simpeg_magmodulus as mm
from simpeg_magmodulus._command.cli import main
from simpeg_magmodulus._parts.directives.history import RecordHistory

FIELD, CORNER = (52_000, 60, 10), np.array([500_000, 7_000_000, 0])
OPTIONS = "--field 52000 60 10 --susceptibility 0.05"


def write_survey(name, shapes, x, y, ground):
    """Write the field of some shapes along lines, with `ground` nT of smooth geology."""
    fine = TensorMesh([[(10, 100)], [(10, 60)], [(10, 24)]], "00N")
    x, y = np.meshgrid(x, y)
    stations = np.c_[x.ravel(), y.ravel(), np.full(x.size, 40.0)]
    true = mm.synthetic.voxelize(fine, shapes)
    tmi = mm.synthetic.make_data(fine, 0.05 * true, stations, FIELD, kind="tmi", noise=0.003).dobs
    rng = np.random.default_rng(0)
    waves = stations[:, :2] @ rng.normal(0, 1 / 120, (2, 50)) + rng.uniform(0, 7, 50)
    table = pd.DataFrame(stations + CORNER, columns=["easting", "northing", "elevation"])
    table.assign(tmi=(tmi + 30 + ground * np.cos(waves).sum(axis=1) / 5).round(2)).to_csv(
        name, index=False
    )


ball = mm.synthetic.ellipsoid((250, 300, -130), 70)
dyke = mm.synthetic.prism((700, 720), (100, 500), (-220, -40))
write_survey("survey.csv", [ball, dyke], np.arange(0, 1001, 25.0), np.arange(0, 601, 75.0), 3)
write_survey("district.csv", [ball], np.arange(0, 1001, 50.0), np.arange(0, 601, 75.0), 0)

mesh = TensorMesh([[(40, 25)], [(40, 15)], [(40, 7)]], CORNER - (0, 0, 280))
data = mm.read_survey("survey.csv", FIELD)
mm.invert(data, 0.05, mesh=mesh).save("result.npz")
mm.invert_ensemble(data, [0.04, 0.08], mesh=mesh, starting_models=["data"]).save("ensemble.npz")

# A district of two tiles that broke off after the first.
assert main(f"tiles district.csv {OPTIONS} --size 600 --out run".split()) == 0
Path("E1N1").mkdir()
for name in "tile.npz", "result.npz":
    Path("run/tiles/E1N1", name).rename(Path("E1N1", name))
shutil.rmtree("run")

# A run in which Ctrl-C was pressed six epochs after it had learned a background.
record = RecordHistory.endIter


def interrupted(self):
    if self.opt.misfit.background_age > 6:
        raise KeyboardInterrupt
    record(self)


RecordHistory.endIter = interrupted
mm._workflow.checkpoint._wait = lambda writing: 0.0
assert main(f"invert survey.csv {OPTIONS} --out run".split()) == 130
with np.load("run/checkpoint.npz") as arrays:  # the same members, in a fortieth of the space
    np.savez_compressed("checkpoint.npz", **arrays)
shutil.rmtree("run")

"""How the files beside this one were written. Run it with release 652c85d installed."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
from discretize import TensorMesh
from simpeg_magmodulus._cli import main
from simpeg_magmodulus._directives.history import RecordHistory

import simpeg_magmodulus as mm

FIELD = (52_000, 60, 10)
mesh = TensorMesh([[(40, 12)], [(40, 12)], [(40, 7)]], (500_000, 7_000_000, -280))
true = mm.synthetic.voxelize(mesh, [mm.synthetic.ellipsoid((500_240, 7_000_240, -140), 105)])
x, y = np.meshgrid(np.arange(-120, 601, 30.0), np.arange(-120, 601, 180.0))
stations = np.c_[500_000 + x.ravel(), 7_000_000 + y.ravel(), np.full(x.size, 40.0)]
data = mm.synthetic.make_data(mesh, 0.05 * true, stations, FIELD, kind="tmi")
table = pd.DataFrame(stations, columns=["easting", "northing", "elevation"])
table.assign(tmi=(data.dobs + 30).round(2)).to_csv("survey.csv", index=False)

data = mm.read_survey("survey.csv", FIELD)
mm.invert(data, 0.05, mesh=mesh).save("result.npz")
mm.invert_ensemble(data, [0.04, 0.08], mesh=mesh, starting_models=["data"]).save("ensemble.npz")
small = TensorMesh([[(80, 4)], [(80, 4)], [(80, 2)]], (500_080, 7_000_080, -280))
mm.Simulation3DComponents(small, data.survey, engine="svd", svd_file="factors.npz").engine_info()


def interrupted(command, epochs):
    """Run the command, and press Ctrl-C after so many epochs."""
    record, left = RecordHistory.endIter, iter(range(epochs))

    def counted(self):
        if next(left, None) is None:
            raise KeyboardInterrupt
        record(self)

    RecordHistory.endIter = counted
    assert main(f"{command} --field 52000 60 10 --out run".split()) == 130
    RecordHistory.endIter = record


mm._workflow.checkpoint._wait = lambda writing: 0.0
interrupted("invert survey.csv --susceptibility 0.05", 8)
Path("run/checkpoint.npz").rename("checkpoint.npz")
interrupted("ensemble survey.csv --susceptibility 0.04 0.08 --steps 2", 50)
Path("run/checkpoint/member0.npz").rename("member0.npz")
shutil.rmtree("run")

"""What gravity adds to magnetic data, and a vector inversion beside SimPEG's.

SURVEYS=folder python benchmarks/joint.py [gravity] [vector]
"""

from itertools import product

import numpy as np
from simpeg import Data
from simpeg.potential_fields import gravity

import harness
import measures
import simpeg_magmodulus as mm

MODELS = ["camp_serpentinite", "flinflon_joint", "do27_joint", "strata_a", "strata_b"]
MISJUDGED = 2.0  # times the right susceptibility


def gravity_data(arrays):
    survey = gravity.Survey(gravity.SourceField([gravity.Point(arrays["gravity_stations"], "gz")]))
    return Data(survey, dobs=arrays["gz"], standard_deviation=arrays["gravity_std"])


def overlap(name, factor, joint):
    scene = measures.load_model(name)
    rock = mm.Rock(factor * scene.susceptibility, density=float(scene.arrays["density"]))
    given = ([scene.data, gravity_data(scene.arrays)], rock)
    given = given if joint else (scene.data, rock.susceptibility)
    result = mm.invert(*given, progress=False, **scene.options)
    return measures.overlap(result, scene.true, scene.stations)


def with_gravity():
    jobs = list(product(MODELS, (1.0, MISJUDGED), (False, True)))
    scores = np.reshape(harness.together(overlap, jobs), (len(MODELS), -1))
    rows = zip([*MODELS, "Mean"], [*scores, scores.mean(axis=0)], strict=True)
    harness.table(
        "Overlap with the true bodies",
        ["Model", "Magnetic", "With gravity", f"Magnetic, χ × {MISJUDGED:g}", "With gravity"],
        [[name, *(f"{value:.2f}" for value in row)] for name, row in rows],
    )


if __name__ == "__main__":
    harness.main({"gravity": with_gravity})

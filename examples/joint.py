"""A light, magnetic body from an airborne magnetic survey and ground gravity.

The magnetic data alone fix the body's place and size. Gravity, measured closer, adds its corners.
"""

import matplotlib.pyplot as plt
import numpy as np
from discretize import TensorMesh
from simpeg import maps
from simpeg.potential_fields import gravity

import simpeg_magmodulus as mm

mesh = TensorMesh([[(25, 16)], [(25, 16)], [(25, 10)]], "CCN")
true = mm.synthetic.voxelize(mesh, [mm.synthetic.prism((-100, 100), (-100, 0), (-175, -50), 0.6)])
rng = np.random.default_rng(0)
air = rng.uniform((-250, -250, 60), (250, 250, 60), (300, 3))
ground = rng.uniform((-250, -250, 1), (250, 250, 1), (150, 3))

magnetic = mm.synthetic.make_data(mesh, 0.1 * true, air, (52_000, 65, 15), kind="tmi", noise=0.02)
# As in SimPEG, gz is in mGal and positive up, so this light body gives a high.
survey = gravity.Survey(gravity.SourceField([gravity.Point(ground, "gz")]))
simulation = gravity.Simulation3DIntegral(
    mesh, survey=survey, rhoMap=maps.IdentityMap(mesh), engine="choclo"
)
gz = simulation.make_synthetic_data(
    -0.4 * true, relative_error=0, noise_floor=0.005, add_noise=True, random_seed=0
)

runs = {
    "Magnetic": mm.invert(magnetic, 0.1, mesh=mesh, progress=False),
    "Joint": mm.invert([magnetic, gz], mm.Rock(0.1, density=-0.4), mesh=mesh, progress=False),
}
print(runs["Joint"].surveys.round(2).to_string(index=False))

figure, axes = plt.subplots(2, 2, figsize=(9, 7.5), layout="constrained")
for number, ax in enumerate(axes[0], 1):
    mm.plot_data(runs["Joint"], survey=number, ax=ax)
for ax, (name, result) in zip(axes[1], runs.items(), strict=True):
    title = f"{name}: overlap {mm.synthetic.overlap(result.level_set, true):.2f}"
    print(title)
    mm.plot_section(result, easting=10, true_model=true, ax=ax).set_title(title)
figure.savefig("joint.png", dpi=90, bbox_inches="tight")

"""A TreeMesh under a hill, as in SimPEG's tutorials: find the body, and move it onto the tree."""

import matplotlib.pyplot as plt
import numpy as np
from discretize import TreeMesh
from discretize.utils import active_from_xyz
from simpeg import maps
from simpeg.potential_fields import magnetics

import simpeg_magmodulus as mm

x, y = (grid.ravel() for grid in np.meshgrid(*[np.linspace(-200, 200, 17)] * 2))
topography = np.column_stack([x, y, 40 * np.exp(-(x**2 + y**2) / 150**2)])
tree = TreeMesh([[(20, 64)]] * 3, "CCC", diagonal_balance=True)
tree.refine_points(topography, padding_cells_by_level=[1, 2], finalize=False)
tree.refine_box([-120, -120, -180], [120, 120, 0], -1)
active = active_from_xyz(tree, topography, method="nearest")
true = 0.1 * mm.synthetic.ellipsoid((0, 0, -80), (90, 60, 60))(tree.cell_centers)

receivers = magnetics.Point(topography + np.array([0, 0, 40]), "tmi")
survey = magnetics.Survey(magnetics.UniformBackgroundField([receivers], 52_000, 65, 15))
simulation = mm.Simulation3DComponents(
    tree, survey, chiMap=maps.IdentityMap(nP=active.sum()), active_cells=active
)
data = simulation.make_synthetic_data(
    true[active], relative_error=0, noise_floor=1, add_noise=True, random_seed=0
)

result = mm.invert(data, 0.1, mesh=tree, active_cells=active, progress=False)
print(*(note for note in result.assumptions if "TreeMesh" in note))

# This is a starting or reference model for any inversion on the tree.
found = result.on_mesh(tree)
print(f"Overlap on the tree: {mm.synthetic.overlap(found - 0.05, true):.2f}")
print(f"Susceptibility × volume: {found @ tree.cell_volumes / (true @ tree.cell_volumes):.0%}")

figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
for ax, (title, model) in zip(axes, {"True": true, "Recovered": found}.items(), strict=True):
    colours = {"cmap": "Oranges", "vmin": 0, "vmax": 0.1, "edgecolor": "0.7", "linewidth": 0.3}
    image = tree.plot_slice(np.where(active, model, np.nan), normal="Y", ax=ax, pcolor_opts=colours)
    ax.set(title=title, aspect="equal", xlim=(-320, 320), ylim=(-320, 80))
    ax.set(xlabel="Easting (m)", ylabel="Elevation (m)")
figure.colorbar(image[0], ax=axes, label="Susceptibility (SI)")
figure.savefig("tree_mesh.png", dpi=90)

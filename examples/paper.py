"""The five examples of Li, Wang and Fan (2021), by Algorithm 1 as published, on the SVD engine.

The paper shows its dipping prisms, and all of example 5, only in figures, so their dimensions are
this project's. docs/benchmarks.md compares the outcome with the paper's claims and with `invert`.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from simpeg import data_misfit, inverse_problem, inversion
from skimage.measure import marching_cubes

import simpeg_magmodulus as mm

parser = argparse.ArgumentParser(description="Run the paper's examples.")
parser.add_argument("--cases", type=int, nargs="+", choices=range(1, 6), default=range(1, 6))
parser.add_argument("--stations", type=int, default=10_000)
parser.add_argument("--epochs", type=int, default=200)
options = parser.parse_args()


def algorithm_1(case):
    """Return the level set that Algorithm 1 finds from the paper's start."""
    chi_map = mm.LevelSetMap(case.mesh, case.susceptibility, width=0)
    simulation = mm.Simulation3DModulus(case.mesh, case.data.survey, chiMap=chi_map, engine="svd")
    problem = inverse_problem.BaseInvProblem(
        data_misfit.L2DataMisfit(case.data, simulation),
        mm.H1Regularization(case.mesh),
        mm.StochasticLevelSet.published(random_seed=0, maxIter=options.epochs, verbose=False),
        print_version=False,
    )
    return inversion.BaseInversion(problem).run(case.starting_model)


def draw(ax, mesh, values, title):
    """Draw the surface of the cells with positive values."""
    inside = np.pad(values.reshape(mesh.shape_cells, order="F") > 0, 1)
    corners, faces, *_ = marching_cubes(inside, 0.5)
    x, y, z = (mesh.origin + 25 * (corners - 0.5)).T / 1000
    ax.plot_trisurf(x, y, z, triangles=faces, color="C1", antialiased=False)
    (west, south, bottom), (east, north, top) = mesh.nodes[[0, -1]] / 1000
    ax.set(xlim=(west, east), ylim=(south, north), zlim=(bottom, top), title=title)
    ax.set(xlabel="East (km)", ylabel="North (km)", aspect="equal")
    ax.locator_params(nbins=3)


def cut(ax, mesh, true, found, easting):
    """Draw a section through the true and the recovered bodies."""
    true, found = (v.reshape(mesh.shape_cells, order="F")[easting // 25].T for v in (true, found))
    ax.pcolormesh(mesh.nodes_y, mesh.nodes_z, true > 0, cmap="Greys", vmin=0, vmax=3)
    ax.contour(mesh.cell_centers_y, mesh.cell_centers_z, found, [0], colors="C1")
    ax.set(aspect="equal", title=f"At easting {easting} m")
    ax.set(xlabel="Northing (m)", ylabel="Elevation (m)")


rows = len(options.cases)
figure = plt.figure(figsize=(14, 3.3 * rows), layout="constrained")
figure.suptitle("In the sections the true bodies are grey, and the recovered ones outlined")
for row, number in enumerate(options.cases):
    case = mm.synthetic.case(number, n_stations=options.stations)
    level_set = algorithm_1(case)
    overlap = mm.synthetic.overlap(level_set, case.true_model)
    print(f"Example {number}: overlap {overlap:.2f}", flush=True)
    models = {f"Example {number}": case.true_model, f"Recovered: overlap {overlap:.2f}": level_set}
    for place, (title, values) in enumerate(models.items(), 4 * row + 1):
        draw(figure.add_subplot(rows, 4, place, projection="3d"), case.mesh, values, title)
    for place, easting in enumerate((200, 650) if number == 5 else (250, 750), 4 * row + 3):
        cut(figure.add_subplot(rows, 4, place), case.mesh, case.true_model, level_set, easting)
figure.savefig("paper.png", dpi=80)

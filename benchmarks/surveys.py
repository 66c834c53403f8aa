"""Real and published surveys: SURVEYS=folder python benchmarks/surveys.py [part ...]

The folder holds osborne/osborne-magnetic.csv.xz, raglan/{obs.mag,mesh.msh,maginv3d.sus} and
formats/ubc_amplitude{.mag,_mesh.txt}. docs/benchmarks.md credits their sources.
"""

import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from discretize import TensorMesh

import simpeg_magmodulus as mm
from harness import main, table, together

FOLDER = Path(os.environ.get("SURVEYS", "."))
MINE_WINDOW = 453_000, 459_000, 7_553_500, 7_559_500


def in_window(edges, susceptibility=0.5, demagnetization=False):
    path = FOLDER / "osborne/osborne-magnetic.csv.xz"
    data = mm.read_survey(path, (52_080, -53.35, 6.66), window=edges)
    return mm.invert(data, susceptibility, demagnetization=demagnetization, progress=False)


def windows():
    """Move the mine window's edges outward, and compare the bodies inside it."""
    mine = np.array(MINE_WINDOW)
    moves = [
        (0, 0, 0, 0),
        (1000, 0, 0, 0),
        (0, 600, 0, 1000),
        (0, 0, 500, 0),
        (700, 1000, 800, 500),
    ]
    found = together(in_window, [(mine + np.multiply(move, (-1, 1, -1, 1)),) for move in moves])
    points = np.random.default_rng(0).uniform(
        (*mine[::2], -2000), (*mine[1::2], 400), (3_000_000, 3)
    )
    inside = [result.body_at(points) > 0 for result in found]
    overlaps = [[np.sum(a & b) / np.sum(a | b) for b in inside] for a in inside]
    rows = [
        [
            ", ".join(map(str, move)),
            len(result.bodies),
            f"{result.explained:.0%}",
            f"{own[0]:.2f}",
            f"{np.median(np.delete(own, k)):.2f}",
        ]
        for k, (move, result, own) in enumerate(zip(moves, found, overlaps, strict=True))
    ]
    header = ["Edges moved out (m): W, E, S, N", "Bodies", "They explain", "Overlap with the first"]
    table("Osborne at 0.5 SI", [*header, "With the others (median)"], rows)


def mine():
    """The tutorial's two runs, and its picture."""
    edges = MINE_WINDOW
    weak, strong = together(in_window, [(edges,), (edges, 4.0, True)])
    figure, axes = plt.subplot_mosaic("AABBCC;DDDEEE", figsize=(14, 7.6), layout="constrained")
    for letter, which in zip("ABC", ("observed", "background", "bodies"), strict=True):
        mm.plot_data(weak, which, ax=axes[letter])
    for letter in "BC":
        axes[letter].set(ylabel="", yticks=[])
    for letter, result, title in ("D", weak, "0.5 SI"), ("E", strong, "4 SI, demagnetized"):
        mm.plot_section(result, northing=7_556_600, ax=axes[letter])
        axes[letter].set(title=f"{title}: northing 7,556,600 m", xlim=(454_000, 457_500))
        columns = ["susceptibility_volume", "easting", "northing", "top", "bottom", "strike", "dip"]
        print(f"\n{title}: the bodies explain {result.explained:.1%}", *result.warnings, sep="\n")
        print(result.bodies[[*columns, "thickness", "significance", "shape"]].round().to_string())
    figure.savefig("osborne.png", dpi=75, bbox_inches="tight")


def raglan():
    data, mesh = mm.read_survey(FOLDER / "raglan/obs.mag"), mm.read_mesh(FOLDER / "raglan/mesh.msh")
    smooth, rows = mm.read_model(FOLDER / "raglan/maginv3d.sus", mesh), []
    # Halved cells: the stations are only 40 m above the 100 m cells of 1997.
    smooth = (
        smooth.reshape(mesh.shape_cells, order="F")
        .repeat(2, 0)
        .repeat(2, 1)
        .repeat(2, 2)
        .ravel("F")
    )
    mesh = TensorMesh([h.repeat(2) / 2 for h in mesh.h], mesh.origin)
    results = {value: mm.invert(data, value, mesh=mesh) for value in (0.1, 0.2, 0.3, 0.5)}
    for value, result in results.items():
        inside = result.level_set > 0
        highest = smooth >= np.sort(smooth)[-inside.sum()]
        rows.append(
            [
                value,
                f"{result.explained:.0%}",
                len(result.bodies),
                f"{result.susceptibility.sum() / smooth.sum():.2f}",
                f"{smooth[inside].mean() / smooth.mean():.1f}",
                f"{np.mean(highest[inside]):.0%}",
            ]
        )
    header = [
        "SI",
        "Bodies explain",
        "Bodies",
        "Susceptibility × volume, of 1997's",
        "1997 model inside, of its mean",
        "Cells among its highest",
    ]
    table("Raglan against the 1997 model", header, rows)
    old, new = (v.reshape(mesh.shape_cells, order="F") for v in (smooth, results[0.3].level_set))
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.9), layout="constrained", sharey=True)
    for ax, layer in zip(axes, (18, 14, 9), strict=True):
        image = ax.pcolormesh(
            mesh.nodes_x, mesh.nodes_y, old[:, :, layer].T, cmap="Blues", vmin=0, vmax=0.15
        )
        ax.contour(mesh.cell_centers_x, mesh.cell_centers_y, new[:, :, layer].T, [0], colors="C1")
        ax.set(
            aspect="equal",
            xlabel="Easting (m)",
            title=f"Elevation {mesh.cell_centers_z[layer]:.0f} m",
        )
    axes[0].set_ylabel("Northing (m)")
    figure.colorbar(image, label="1997 model (SI)", extend="max")
    figure.savefig("raglan.png", dpi=80)


def ubc():
    data, mesh = (
        mm.read_survey(FOLDER / "formats/ubc_amplitude.mag"),
        mm.read_mesh(FOLDER / "formats/ubc_amplitude_mesh.txt"),
    )
    true = mm.synthetic.voxelize(mesh, [mm.synthetic.cube((0, 0, -300), 200)])
    result = mm.invert(data, 0.025, mesh=mesh)
    body = result.bodies.iloc[0]
    rows = [
        ["True", 1, "0, 0, -300", -200, -400, "200,000", ""],
        [
            "Recovered",
            len(result.bodies),
            f"{body.easting:.0f}, {body.northing:.0f}, {body.elevation:.0f}",
            f"{body.top:.0f}",
            f"{body.bottom:.0f}",
            f"{body.susceptibility_volume:,.0f}",
            f"{mm.synthetic.overlap(result.level_set, true):.2f}",
        ],
    ]
    table(
        "UBC amplitude example",
        ["", "Bodies", "Centroid (m)", "Top", "Bottom", "Susceptibility × volume", "Overlap"],
        rows,
    )
    print(result.bodies.round(), *result.warnings, sep="\n")


if __name__ == "__main__":
    main({part.__name__: part for part in (mine, windows, raglan, ubc)})

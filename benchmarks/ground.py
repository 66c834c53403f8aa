"""Bodies in real ground: SURVEYS=folder python benchmarks/ground.py [part ...]

The folder is needed only for models/ground_a.npz and ground_b.npz, which are left out without it.
"""

import re
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.interpolate import griddata

import simpeg_magmodulus as mm
from harness import main, table, together
from measures import FOLDER, overlap, recovered, score, voxels
from odds import drill
from scenes import MESH, SIDE, SUSCEPTIBILITY, TROUBLES, Scene, ground_scene
from simpeg_magmodulus._writing.pictures.chances import plot_hole_section, plot_hole_strip
from strata import strata_scene

SEEDS = range(10)  # the defaults were chosen on seeds from 100
GIVEN = [name for name in "ab" if (FOLDER / f"models/ground_{name}.npz").exists()]
ONE_TROUBLE = {
    "None": (),
    "A curved regional": ("regional",),
    "Spikes and line levels": ("spikes", "levels"),
    "Cover": ("cover",),
}


def scene_of(name):
    if not isinstance(name, str):
        return ground_scene(name)
    saved = np.load(FOLDER / f"models/ground_{name}.npz")
    parts = {key.removeprefix("part_"): saved[key] for key in saved if key.startswith("part_")}
    return Scene(saved["stations"], tuple(saved["field"]), parts, saved["target"])


def inverted(scene, parts, **options):
    data = scene.data("noise", *parts)
    return mm.invert(data, SUSCEPTIBILITY, topography=scene.topography, progress=False, **options)


def scored(scene, troubles, **options):
    found = score(inverted(scene, ("targets", *troubles), **options), voxels(MESH, scene.true > 0))
    return found.overlap, found.false_bodies, found.bodies - found.false_bodies


def one_scene(name, alone):
    scene = scene_of(name)
    found = {
        "All at once": scored(scene, TROUBLES),
        "no target": len(inverted(scene, TROUBLES).bodies),
    }
    found |= {label: scored(scene, ONE_TROUBLE[label]) for label in ONE_TROUBLE if alone}
    print(name, {label: np.round(value, 2).tolist() for label, value in found.items()}, flush=True)
    return found


def summary(runs):
    overlaps, false, _ = np.transpose(runs)
    return [len(runs), f"{overlaps.mean():.2f} ({overlaps.min():.2f})", f"{false.sum():.0f}"]


def troubles():
    jobs = [(name, False) for name in GIVEN] + [(seed, seed < 4) for seed in SEEDS]
    found = together(one_scene, jobs)
    given, own = found[: len(GIVEN)], found[len(GIVEN) :]
    rows = [
        [
            label,
            *summary([run[label] for run in own if label in run]),
            *(f"{run[label][0]:.2f}, {run[label][1]}" if label in run else "" for run in given),
        ]
        for label in (*ONE_TROUBLE, "All at once")
    ]
    rows.append(
        [
            "All, with no target",
            len(own),
            "",
            sum(run["no target"] for run in own),
            *(run["no target"] for run in given),
        ]
    )
    header = ["Added to the data", "Scenes", "Overlap (least)", "False bodies in all"]
    table("Real ground", header + [f"`ground_{name}`: overlap, false" for name in GIVEN], rows)


def one_modulus(name):
    scene, seconds = scene_of(name), []
    for options in {}, {}, {"fit": "modulus"}:  # the first loads the kernels
        began = time.process_time()
        result = inverted(scene, ("targets", *TROUBLES), **options)
        seconds.append(time.process_time() - began)
    found = score(result, voxels(MESH, scene.true > 0))
    return [f"{found.overlap:.2f}", found.false_bodies, f"{seconds[2] / seconds[1]:.1f}"]


def modulus():
    names = GIVEN or SEEDS[:2]
    found = together(one_modulus, [(name,) for name in names])
    rows = [[f"`ground_{name}`", *row] for name, row in zip(names, found, strict=True)]
    header = ["Scene", "Overlap", "False bodies", "Time, of the total field's"]
    table('`fit="modulus"`', header, rows)


def _moved(seed):
    scene, runs = strata_scene(seed), []
    for size in 0, 0.01:
        scene.data.dobs += np.random.default_rng(seed).normal(0, size, scene.data.nD)
        runs.append(mm.invert(scene.data, scene.susceptibility, progress=False, **scene.options))
    return overlap(runs[1], recovered(runs[0]))


def steadiness():
    """Invert scenes of strata again, with 0.01 nT of noise added."""
    found = together(_moved, [(seed,) for seed in range(200, 230)])
    rows = [
        [len(own), *(f"{f(own):.2f}" for f in (np.mean, np.median, np.min))]
        for own in (found[:10], found)
    ]
    table("Overlap with the former bodies", ["Scenes", "Mean", "Median", "Least"], rows)


def picture():
    scene = ground_scene(SEEDS[3])  # its overlap is about the mean
    result = inverted(scene, ("targets", *TROUBLES))
    figure, axes = plt.subplots(1, 4, figsize=(17, 3.9), layout="constrained")
    for ax, which in zip(axes, ("observed", "background", "bodies"), strict=False):
        mm.plot_data(result, which, ax=ax)
    true = (scene.true > 0).reshape(MESH.shape_cells, order="F").any(axis=2)
    found = (result.level_set > 0).reshape(result.mesh.shape_cells, order="F").any(axis=2)
    axes[3].pcolormesh(MESH.nodes_x, MESH.nodes_y, true.T, cmap="Greys", vmin=0, vmax=3)
    axes[3].contour(
        result.mesh.cell_centers_x, result.mesh.cell_centers_y, found.T, [0.5], colors="C3"
    )
    axes[3].set(aspect="equal", xlim=(0, 3000), ylim=(0, 3000), xlabel="Easting (m)")
    axes[3].set_title("True bodies (grey) and those found, in plan", fontsize="medium")
    figure.savefig("ground.png", dpi=70)


def grid():
    """Follow docs/target.md on a scene's gridded lines, and compare its holes with the truth."""
    import rasterio

    scene, corner = ground_scene(20, (52_080, -53.35, 6.66), 60), np.array([454_000, 7_555_000, 0])
    values = scene.data("targets", "noise", "host", "cover", "regional").dobs
    nodes = tuple(np.meshgrid(np.arange(25, SIDE, 25), np.arange(25, SIDE, 25)[::-1]))
    image = griddata(scene.stations[:, :2], values, nodes, "cubic")
    place = rasterio.Affine(25, 0, corner[0] + 12.5, 0, -25, corner[1] + SIDE - 12.5)
    with rasterio.open(
        "tmi.tif", "w", "GTiff", *image.shape, 1, "EPSG:32754", place, "float32"
    ) as file:
        file.write(image, 1)
    page, names = (Path(__file__).parents[1] / "docs/target.md").read_text("utf-8"), {}
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.S)), names)

    posterior, holes = names["posterior"], names["holes"]
    moved = holes.assign(
        easting=holes["easting"] - corner[0], northing=holes["northing"] - corner[1]
    )
    print(drill(moved, voxels(MESH, scene.true))[0].round(2).to_string())
    figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained", width_ratios=[2, 2, 1])
    plot_hole_section(posterior, holes.head(1), 0, axes[0])
    plot_hole_section(posterior, holes.head(1), 90, axes[1])
    plot_hole_strip(posterior, holes.head(1), axes[2])
    figure.savefig("target.png", dpi=75)


if __name__ == "__main__":
    main({part.__name__: part for part in (troubles, modulus, steadiness, picture, grid)})

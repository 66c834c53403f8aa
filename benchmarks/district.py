"""Whole districts: SURVEYS=folder python benchmarks/district.py [part ...]

Jobs are run and timed as in speed.py. The folder is needed for the Osborne parts alone.
"""

import base64
import os
import re
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import psutil
from discretize import TensorMesh

import simpeg_magmodulus as mm
from harness import RELEASE, alone, at_release, compiled, main, table
from measures import total_field_data
from scenes import prism_field
from speed import (
    AT_THE_MINE,
    at_the_mine,
    compare,
    in_one_piece,
    now,
    read_osborne,
    strata_run,
    timed,
)
from surveys import MINE_WINDOW


def in_tiles(data, susceptibility):
    """Return the table, the time, and the peak memory of all the processes and of one worker."""
    samples, done, own = [[0, 0]], threading.Event(), psutil.Process()

    def watch():
        while not done.wait(0.5):
            try:
                sizes = [p.memory_info().rss for p in (own, *own.children(recursive=True))]
            except psutil.Error:  # a process has just ended
                continue
            samples.append([sum(sizes), max(sizes[1:] or sizes)])

    threading.Thread(target=watch, daemon=True).start()
    with tempfile.TemporaryDirectory() as folder:
        seconds, bodies = timed(lambda: mm.invert_tiles(data, susceptibility, folder))
        finished = len(os.listdir(f"{folder}/tiles"))
    done.set()
    total, worker = np.max(samples, axis=0)
    return bodies, {
        "seconds": seconds,
        "memory": total,
        "MB_a_worker": worker / 1e6,
        "tiles": finished,
    }


def osborne_in_tiles():
    bodies, figures = in_tiles(read_osborne(None), 0.5)
    return figures | at_the_mine(bodies)


def osborne():
    runs = {"Whole survey, in one piece": now(in_one_piece, None)}  # which also compiles
    runs["Whole survey, in tiles"] = alone(osborne_in_tiles)
    runs["The mine window"] = now(in_one_piece, MINE_WINDOW)
    compare("Osborne at 0.5 SI, whole", runs, tiles="d", MB_a_worker=",.0f", **AT_THE_MINE)


def release():
    """Compare the whole survey in tiles with the last release. This is not kept."""
    at_release(compiled, in_one_piece, MINE_WINDOW)  # compiles
    now(in_one_piece, MINE_WINDOW)
    runs = {RELEASE: at_release(alone, osborne_in_tiles)}
    runs["Now"] = alone(osborne_in_tiles)
    compare("Osborne in tiles", runs, False, tiles="d", MB_a_worker=",.0f", **AT_THE_MINE)


def balls_in_tiles(east, north):
    """Invert so many tiles of 5 km, each with two buried balls of 0.2 SI and 150 m radius."""
    rng, field = np.random.default_rng(0), (52_000, 60, 0)
    x, y = np.meshgrid(
        np.arange(0, 5000 * east + 1, 200), np.arange(0, 5000 * north + 1, 50), indexing="ij"
    )
    stations = np.column_stack([x.ravel(), y.ravel(), np.full(x.size, 80.0)])
    tmi, along = rng.standard_normal(x.size), np.array([0, 0.5, -np.sqrt(0.75)])
    for corner in list(np.ndindex(east, north)) * 2:
        offsets = stations - np.r_[5000 * (corner + rng.uniform(0.05, 0.95, 2)), -300]
        r = np.linalg.norm(offsets, axis=1)
        tmi += 0.2 * field[0] / 3 * (150 / r) ** 3 * (3 * (offsets @ along / r) ** 2 - 1)
    bodies, figures = in_tiles(total_field_data(stations, tmi, field), 0.2)
    share = bodies["susceptibility_volume"].sum() / (
        2 * east * north * 0.2 * 4 / 3 * np.pi * 150**3
    )
    return figures | {"bodies": len(bodies), "share_of_true_SI_volume": share}


def area():
    now(strata_run, 200)  # compiles
    runs = {
        "500 km², 40 balls": alone(balls_in_tiles, 5, 4),
        "50 km², 4 balls": alone(balls_in_tiles, 2, 1),
    }
    compare(
        "Ten times the area", runs, MB_a_worker=",.0f", bodies="d", share_of_true_SI_volume=".2f"
    )


def across_seams():
    """Return rows for three bodies that lie across the seams of six tiles, here and on Dask.

    The report's map is saved as district.png.
    """
    from distributed import Client, LocalCluster

    mesh, field = TensorMesh([[(20, 225)], [(20, 150)], [(20, 20)]], "00N"), (48_000, -55, 8)
    bodies = {
        "A long dyke, through two seams": mm.synthetic.prism(
            (900, 3700), (2300, 2360), (-300, -100), 0.3
        ),
        "A lens, on a corner": mm.synthetic.ellipsoid((3020, 1480, -200), (110, 170, 90)),
        "A dipping block, on a seam": mm.synthetic.prism(
            (1400, 1620), (600, 740), (-260, -100), -0.5
        ),
    }
    cells = {name: mm.synthetic.voxelize(mesh, [shape]) > 0 for name, shape in bodies.items()}
    x, y = np.meshgrid(np.arange(0, 4501, 100.0), np.arange(0, 3001, 50.0), indexing="ij")
    stations = np.column_stack([x.ravel(), y.ravel(), np.full(x.size, 60.0)])
    tmi = prism_field(mesh, 0.1 * sum(cells.values()), stations, field)
    data = total_field_data(stations, np.random.default_rng(0).normal(tmi, 1), field)

    def run(folder, **options):
        return mm.invert_tiles(data, 0.1, folder, 1500, topography=stations * [1, 1, 0], **options)

    def kill_midway(folder, victim):
        while not list(Path(folder).glob("tiles/*/tile.npz")):
            time.sleep(0.02)
        victim.kill()

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with tempfile.TemporaryDirectory() as folder:
        found = {"Local": run(f"{folder}/local")}
        page = Path(folder, "local/report.html").read_text("utf-8")
        Path("district.png").write_bytes(base64.b64decode(re.search('base64,([^"]+)', page)[1]))
        with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
            found["Two Dask workers"] = run(f"{folder}/dask", client=client)
            job = f"{folder}/killed", psutil.Process(min(client.run(os.getpid).values()))
            threading.Thread(target=kill_midway, args=job, daemon=True).start()
            found["One killed midway"] = run(job[0], client=client)

    centres = np.array([mesh.cell_centers[inside, :2].mean(axis=0) for inside in cells.values()])
    true = [0.1 * mesh.cell_volumes[inside].sum() for inside in cells.values()]
    rows = []
    for name, ranked in found.items():
        places, amounts = (
            ranked[["easting", "northing"]].to_numpy(),
            ranked["susceptibility_volume"],
        )
        nearest = np.linalg.norm(places[:, None] - centres, axis=2).argmin(axis=1)
        counts, sums = (np.bincount(nearest, weights, len(true)) for weights in (None, amounts))
        change = np.abs(amounts / found["Local"]["susceptibility_volume"] - 1).max(skipna=False)
        rows.append(
            [
                name,
                *(f"{n}, {s:.2f}" for n, s in zip(counts, sums / true, strict=True)),
                f"{change:.0e}",
            ]
        )
    return ["", *bodies, "Change from local"], rows


def seams():
    table(
        "Rows for each body, and their share of its susceptibility × volume", *alone(across_seams)
    )


if __name__ == "__main__":
    main({part.__name__: part for part in (seams, area, osborne, release)})

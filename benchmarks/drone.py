"""Small objects under a drone's crossing tracks: python benchmarks/drone.py [part ...]"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import simpeg_magmodulus as mm
from harness import main, table, together

SEEDS = range(10, 20)  # the defaults were chosen on seeds from 100
FIELD, SUSCEPTIBILITY = (50_000, 65, 5), 1.0
SIDE, HEIGHT, SPACING, STEP = 30.0, 1.0, 1.5, 0.25  # metres
COUNT, APART, DEPTHS, MOMENTS = 20, 3.0, (0.3, 1.0), (1.0, 10.0)  # the last in A m²
POSITION_ERROR, SOIL, DRIFT, NOISE = 0.2, 2.0, 15.0, 0.5  # metres each way, and nT rms
WITHIN = 0.5  # metres, in three dimensions


def unit(inclination, declination):
    down, round_ = np.radians([inclination, declination])
    return np.array([np.cos(down) * np.sin(round_), np.cos(down) * np.cos(round_), -np.sin(down)])


def field_of(stations, places, moments):
    """Return the field of dipoles in nT, from their moments in A m²."""
    field = np.zeros_like(stations)
    for place, moment in zip(places, moments, strict=True):
        offsets = stations - place
        square = np.sum(offsets**2, axis=1, keepdims=True)
        field += 100 * (3 * offsets * (offsets @ moment)[:, None] / square - moment) / square**1.5
    return field


def wandering(rng, shape, readings):
    """Return noise of unit variance that is smooth over so many readings."""
    noise = gaussian_filter1d(rng.normal(size=shape), readings, axis=0, mode="wrap")
    return noise / noise.std(axis=0)


def tracks(rng, side):
    """Return a flight to and fro, and then across, that strays from its lines and its height."""
    along, across = np.meshgrid(np.arange(0, side + 0.01, STEP), np.arange(0, side + 0.01, SPACING))
    along[1::2] = along[1::2, ::-1]
    one = np.c_[along.ravel(), across.ravel(), np.full(along.size, HEIGHT)]
    both = np.vstack([one, one[::-1, [1, 0, 2]]])
    return both + wandering(rng, both.shape, 15) * (0.3, 0.3, 0.05)


def scene(seed, count=COUNT, side=SIDE):
    """Return the drone's table, the base station's, and the objects' places and moments."""
    rng, places = np.random.default_rng(seed), np.zeros((0, 3))
    while len(places) < count:
        place = np.r_[rng.uniform(2, side - 2, 2), -rng.uniform(*DEPTHS)]
        if np.all(np.linalg.norm(places[:, :2] - place[:2], axis=1) > APART):
            places = np.vstack([places, place])
    moments = rng.normal(size=(count, 3))
    moments *= (np.exp(rng.uniform(*np.log(MOMENTS), count)) / np.linalg.norm(moments, axis=1))[
        :, None
    ]
    stations, along = tracks(rng, side), unit(*FIELD[1:])
    grains = rng.uniform((-3, -3, -0.3), (side + 3, side + 3, 0), (round(2 * side**2), 3))
    soil = field_of(stations, grains, np.outer(rng.normal(size=len(grains)), along))
    soil *= SOIL / np.std(soil @ along)
    seconds = np.arange(len(stations)) / 5
    daily = DRIFT * wandering(rng, len(seconds), len(seconds) / 10)
    whole = FIELD[0] * along + field_of(stations, places, moments) + soil
    readings = np.linalg.norm(whole, axis=1) + daily + rng.normal(0, NOISE, len(seconds))
    # A fix wanders over some seconds, and a tenth of its variance is new at each reading.
    errors = 0.95 * wandering(rng, (len(seconds), 2), 10) + 0.31 * rng.normal(
        size=(len(seconds), 2)
    )
    x, y = (stations[:, :2] + POSITION_ERROR * errors).T
    clock = (pd.Timestamp("2024-06-03 10:00") + pd.to_timedelta(seconds, "s")).strftime("%X.%f")
    drone = {"time": clock, "x": x, "y": y, "z": stations[:, 2], "ground": 0.0, "tmi": readings}
    base = pd.DataFrame({"time": clock, "tmi": FIELD[0] + daily})
    return pd.DataFrame(drone), pd.concat([base[:-1:25], base[-1:]]), places, moments


def inverted(drone, base, **options):
    with tempfile.TemporaryDirectory() as folder:
        drone.to_csv(flown := Path(folder, "drone.csv"), index=False)
        base.to_csv(still := Path(folder, "base.csv"), index=False)
        data = mm.read_survey(flown, FIELD, base_station=still)
    return mm.invert(data, SUSCEPTIBILITY, magnetization="per_body", progress=False, **options)


def scored(bodies, places):
    """Return how far each object that was found is from its body, and how many bodies are false."""
    gaps = cdist(places, bodies[["easting", "northing", "elevation"]])
    matched = gaps[linear_sum_assignment(gaps + 1e3 * (gaps > WITHIN))]
    return matched[matched <= WITHIN], len(bodies) - np.sum(matched <= WITHIN)


def one_scene(seed):
    drone, base, places, _ = scene(seed)
    began = time.process_time()
    result = inverted(drone, base)
    gaps, false = scored(result.bodies, places)
    seconds = time.process_time() - began
    return len(gaps), false, np.median(gaps), seconds


def objects():
    found, false, miss, seconds = np.transpose(together(one_scene, [(seed,) for seed in SEEDS]))
    header = ["Scenes", f"Found of {COUNT} (least)", "False (most)", "Usual miss", "CPU time"]
    counts = f"{found.mean():.1f} ({found.min():.0f})", f"{false.mean():.1f} ({false.max():.0f})"
    row = [len(found), *counts, f"{np.median(miss):.2f} m", f"{np.median(seconds):.0f} s"]
    table("Dipoles of any direction", header, [row])


if __name__ == "__main__":
    main({"objects": objects})

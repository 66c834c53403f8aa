"""A drone's crossing tracks over dipoles, and the files that it and a base station write."""

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

FIELD = (50_000, 65, 5)


def unit(inclination, declination):
    down, round_ = np.radians([inclination, declination])
    return np.array([np.cos(down) * np.sin(round_), np.cos(down) * np.cos(round_), -np.sin(down)])


def anomaly(stations, dipoles):
    """Return the total-field anomaly in nT of rows of a place and a moment in A m²."""
    along, (places, moments) = unit(*FIELD[1:]), np.hsplit(np.asarray(dipoles, float), 2)
    offsets = stations[:, None] - places
    square = np.sum(offsets**2, axis=2)
    shape = 3 * np.sum(offsets * moments, axis=2) * (offsets @ along) / square - moments @ along
    return 100 * np.sum(shape / square**1.5, axis=1)


def flight(dipoles, side=10, error=0.2, soil=2.0, seed=0):
    """Return the logged positions, which are out by `error` m, and the anomaly, a metre up."""
    rng = np.random.default_rng(seed)

    def wandering(columns):
        noise = gaussian_filter1d(rng.normal(size=(len(stations), columns)), 10, 0, mode="wrap")
        return noise / noise.std(axis=0)

    along, across = np.meshgrid(np.arange(0, side + 0.1, 0.25), np.arange(0, side + 0.1, 1.0))
    along[1::2] = along[1::2, ::-1]
    stations = np.c_[along.ravel(), across.ravel(), np.ones(along.size)]
    stations = np.vstack([stations, stations[::-1, [1, 0, 2]]])
    stations[:, :2] += 0.2 * wandering(2)
    grains = rng.uniform((-2, -2, -0.3), (side + 2, side + 2, 0), (400, 3))
    ground = anomaly(stations, np.c_[grains, np.outer(rng.normal(size=400), unit(*FIELD[1:]))])
    values = anomaly(stations, dipoles) + soil * ground / ground.std()
    errors = error * (0.95 * wandering(2) + 0.3 * rng.normal(size=(len(stations), 2)))
    x, y = (stations[:, :2] + errors).T
    return pd.DataFrame({"x": x, "y": y, "tmi": values + rng.normal(0, 0.3, len(x))})


def write_flight(folder, table):
    """Write raw readings that drift as flight.csv, and the base station's as base.csv."""
    seconds = np.arange(len(table))
    time = (pd.Timestamp("2024-06-03 10:00") + pd.to_timedelta(seconds, "s")).strftime("%X")
    base = pd.DataFrame({"time": time, "tmi": FIELD[0] + 20 * np.sin(seconds / 100)})
    table.assign(time=time, tmi=table.tmi + base.tmi).to_csv(folder / "flight.csv", index=False)
    base.to_csv(folder / "base.csv", index=False)

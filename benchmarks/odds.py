"""Measures of chances against a known truth, on points under the survey's bounding box."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from measures import voxels

BINS = 0.05, 0.3, 0.7, 1.0
_POINTS = 60_000  # outside the truth; half evenly spread, and half where the chances are
_LEVELS = 200


class Tally(NamedTuple):
    """For each level of chance, as shares of the box: volume, and its sums of p, p² and truth."""

    volume: np.ndarray
    said: np.ndarray
    squares: np.ndarray
    true: np.ndarray
    both: np.ndarray  # of p times truth

    @property
    def overlap(self):
        """That of the volume p > t whose expected overlap is greatest, whatever the truth."""
        volume, said, true = (np.cumsum(v[::-1]) for v in (self.volume, self.said, self.true))
        k = np.argmax(said / (volume + said[-1] - said + 1e-300))
        return float(true[k] / (volume[k] + true[-1] - true[k] + 1e-300))

    @property
    def skill(self):
        share = self.true.sum() / self.volume.sum()
        error = (self.squares - 2 * self.both + self.true).sum() / self.volume.sum()
        return float(1 - error / (share * (1 - share)))

    def calibration(self, edges=BINS):
        """Return the mean chance in each bin, and the share of its volume that is target."""
        starts = np.round(np.multiply(edges[:-1], _LEVELS)).astype(int)
        volume, said, true = (
            np.add.reduceat(v, starts) for v in (self.volume, self.said, self.true)
        )
        return np.array([said, true]) / np.where(volume > 0, volume, np.nan)


def pooled(tallies):
    return Tally(*np.sum(tallies, axis=0))


def tally(posterior, true, stations):
    """Return the `Tally` of a posterior, down to the bottom of its mesh or of the truth."""
    mesh, rng = posterior.result.mesh, np.random.default_rng(0)
    inside, volumes, _ = true.sample(stations)
    step = 1 + len(inside) // (_POINTS // 4)
    inside, volumes = inside[::step], volumes[::step] * step
    low = np.r_[stations[:, :2].min(axis=0), np.min(inside[:, 2], initial=mesh.nodes_z[0])]
    high = stations.max(axis=0)
    box, mass = np.prod(high - low), posterior.probability * mesh.cell_volumes + 1e-300
    cells = rng.choice(mesh.n_cells, _POINTS // 2, p=mass / mass.sum())
    near = mesh.cell_centers[cells] + mesh.h_gridded[cells] * (rng.random((len(cells), 3)) - 0.5)
    points = np.r_[near, rng.uniform(low, high, near.shape)]
    points = points[
        np.all((points >= low) & (points <= high), axis=1) & (true.body_at(points) == 0)
    ]
    density = np.r_[0, mass / mass.sum() / mesh.cell_volumes]
    density = density[voxels(mesh, 1 + np.arange(mesh.n_cells)).body_at(points)] + 1 / box
    weights = np.r_[1 / (density * len(near)), volumes] / box
    p, truth = (
        posterior.probability_at(np.r_[points, inside]),
        np.arange(len(weights)) >= len(points),
    )
    levels = np.minimum((p * _LEVELS + 1e-9).astype(int), _LEVELS - 1)
    return Tally(
        *(np.bincount(levels, weights * v, _LEVELS) for v in (1, p, p * p, truth, p * truth))
    )


def ranges_held(posterior, true, stations):
    """Return, for each true target that a row of the table stands for, whether its ranges hold."""
    (points, volumes, numbers), rows = true.sample(stations), []
    table = posterior.targets[posterior.targets["chance"] > 0.5]
    for number in np.unique(numbers) if len(table) else ():
        own, volume = points[numbers == number], volumes[numbers == number].sum()
        gaps = np.hypot(*(table[["easting", "northing"]].to_numpy() - own[:, :2].mean(axis=0)).T)
        if gaps.min() < volume ** (1 / 3):
            row, truth = table.iloc[gaps.argmin()], {"top": own[:, 2].max(), "volume": volume}
            rows.append({k: row[f"{k}_low"] <= v <= row[f"{k}_high"] for k, v in truth.items()})
            rows[-1] |= {"top_error": row["top"] - truth["top"], "times": row["volume"] / volume}
    return pd.DataFrame(rows)


def drill(holes, true, step=1.0):
    """Return holes with what they find in the truth, and their intervals inside and outside."""
    found, intervals = [], {True: [], False: []}
    for hole in holes.itertuples():
        azimuth, dip = np.radians([hole.azimuth, hole.dip])
        along = np.cos(dip) * np.sin(azimuth), np.cos(dip) * np.cos(azimuth), np.sin(dip)
        depths = np.arange(step / 2, hole.length, step)
        points = np.array([hole.easting, hole.northing, hole.elevation]) + np.outer(depths, along)
        numbers = true.body_at(points)
        entry = depths[np.argmax(numbers > 0)] if numbers.any() else np.nan
        found.append((set(numbers) - {0}, entry))
        for run in np.split(np.arange(len(depths)), 1 + np.flatnonzero(np.diff(numbers > 0))):
            intervals[bool(numbers[run[0]])].append(points[run[[0, -1]]])
    holes = holes.assign(hit=[hit for hit, _ in found], true_entry=[entry for _, entry in found])
    return holes, *(np.reshape(intervals[k], (-1, 2, 3)) for k in (True, False))

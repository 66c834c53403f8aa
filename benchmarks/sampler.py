"""The sampler's rates on one core: python benchmarks/sampler.py"""

import time

import numpy as np

import simpeg_magmodulus as mm
from harness import compiled, main, table
from simpeg_magmodulus._basics.threads import serial_blas
from simpeg_magmodulus._fitting.posterior.sampling import DRAWS, STEPS
from simpeg_magmodulus._numerics.pieces.field import _magnetic
from simpeg_magmodulus._numerics.sensitivity.cell import fast
from strata import strata_scene

FLOPS = 30  # for a dipole at a sensor, with its division and root as one each
DIPOLES, BLOCKS, REPEATS = 64, 42, 2000  # about a piece's, under a survey of strata


@fast
def fields(dipoles, piece, places, out):
    for _ in range(REPEATS):
        for block in range(len(places)):
            _magnetic(dipoles, len(dipoles), piece, places, block, out)


def best_of(work):
    times = []
    for _ in range(4):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


@serial_blas()
def measure():
    rng, scene = np.random.default_rng(0), strata_scene(200)
    places, matrix = (rng.random(shape, np.float32) for shape in ((BLOCKS, 3, 32), (2000, 2000)))
    given = -rng.random((DIPOLES, 4), np.float32) - 1, np.ones(24), places, np.zeros_like(places)
    ours = FLOPS * REPEATS * DIPOLES * places[:, 0].size / best_of(lambda: fields(*given))
    most = 2 * len(matrix) ** 3 / best_of(lambda: matrix @ matrix)
    mm.set_threads(1)
    began = time.perf_counter()
    posterior = mm.invert_posterior(scene.data, 0.15, progress=False, **scene.options)
    seconds = time.perf_counter() - began
    effective = posterior.convergence["ess"].median()
    return [
        f"{ours / 1e9:.0f} GFLOP/s",
        f"{ours / most:.0%}",
        f"{effective:.0f} of {8 * DRAWS}, {STEPS} steps apart",
        f"{effective / seconds:.1f}",
    ]


def rates():
    header = ["A piece's field", "Of a matrix product's rate", "Effective draws", "A second"]
    table("The sampler", header, [compiled(measure)])


if __name__ == "__main__":
    main({"rates": rates})

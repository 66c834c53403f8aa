"""Looking for sheets in what the bodies leave.

Against a background each bead of a dyke may be too weak to keep, though the dyke is plain. The
level set then ends with no body there, and only a filter as long as a sheet finds it again.
"""

from itertools import product

import numpy as np
from scipy import fft

from ..._numerics.levelset.bodies import Body
from ..._numerics.shapes.sheets import Sheet
from ..jacobian import Jacobian
from .fit import ShapeFit

_STRIKES = np.radians(np.arange(0, 180, 12))
_DIPS = np.radians([40, 65, 90, 115, 140])
_TOPS = 0, 1, 3  # cells below the ground
_LENGTH, _HEIGHT = 24, 10  # cells: the filter's ends are then within 2.5 cells of any strike's
_LEAST_GAIN = 25.0  # noise variances; the best of all the filters gains about 15 by chance
_MOST = 3


def find_traces(fitter: ShapeFit) -> list[Body]:
    """Return the cells of the few plates that best match the residual, as bodies of label 0.

    The residual is carried back to the cells below the ground. Summing that image down each dip
    and along each strike shows where such a plate matches best, and there its gain is computed.
    """
    misfit, grid, model = fitter.model.misfit, fitter.grid, fitter.model
    nx, ny, nz = grid.mask.shape
    depths = np.arange(max(_TOPS) + _HEIGHT)
    layers = nz - 1 - grid.mask[:, :, ::-1].argmax(axis=2)[:, :, None] - depths
    cells = np.where(layers >= 0, np.take_along_axis(grid.numbers, np.maximum(layers, 0), 2), -1)
    pull, used = np.zeros(grid.n_cells + 1), np.sort(cells[cells >= 0])
    pull[used] = -Jacobian(misfit).transposed(misfit.residual, used)
    shape = [fft.next_fast_len(n + _LENGTH) for n in (nx, ny)]
    spectra = fft.rfft2(pull[cells], shape, axes=(0, 1))
    east = fft.fftfreq(shape[0], grid.spacing[0])[:, None]
    north = fft.rfftfreq(shape[1], grid.spacing[1])

    plates, length, step = [], _LENGTH * grid.size, grid.spacing[2]
    for strike, dip in product(_STRIKES, _DIPS):
        sin, cos, lean = np.sin(strike), np.cos(strike), step / np.tan(dip)
        shift = np.exp(2j * np.pi * lean * (east * cos - north * sin))[:, :, None] ** depths
        lined = spectra * shift * np.sinc(length * (east * sin + north * cos))[:, :, None]
        for top in _TOPS:
            image = fft.irfft2(lined[:, :, top : top + _HEIGHT].sum(axis=2), shape)[:nx, :ny]
            i, j = np.unravel_index(
                np.argmax(np.where(cells[:, :, top] >= 0, image, -np.inf)), (nx, ny)
            )
            down = np.array([lean * cos, -lean * sin, -step])
            place = grid.centres(cells[i, j, :1])[0] + (top - 0.5) * down
            along = length * np.array([sin, cos, 0])
            plates.append(Sheet.plate(place, along, _HEIGHT * down, grid.size, grid.size))

    effects = fitter.effects(plates, 0)
    residual, traces = model.residual, []
    for _ in range(_MOST):
        sizes = np.maximum(-residual @ effects, 0) / np.sum(effects**2, axis=0)
        gains = sizes * (-residual @ effects) / model.variance
        if gains[best := np.argmax(gains)] < _LEAST_GAIN:
            break
        residual = residual + sizes[best] * effects[:, best]
        body = plates[best].body(grid)
        if len(body.cells):
            traces.append(Body(body.cells, np.minimum(sizes[best] * body.filled, 1), 0))
    return traces

"""Maps of the observed, predicted and residual data."""

from functools import lru_cache

import numpy as np
from matplotlib.axes import Axes
from matplotlib.tri import LinearTriInterpolator, Triangulation
from scipy import ndimage

from ..._numerics.boreholes import downhole
from ..._results.result import Result, by_survey
from .axes import DATA_NAMES, add_colorbar, axes_or_new, label_in_metres, unit_of

MAPS = ("observed", "predicted", "residual", "bodies", "background")
_TITLES = {"bodies": "Bodies' part of the", "background": "Background's part of the"}
PIXELS = 300
MOST_INTERPOLATED = 20_000
MOST_MARKED = 0.08  # share of the pixels


def plot_data(
    result: Result,
    which: str = "observed",
    *,
    component: str | None = None,
    survey: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Map the data, the fit or the residual, in nT, nT/m or mGal.

    Stations that share a pixel are averaged, the gaps between them are filled, and ground far
    from any station is left blank. Observed and predicted maps have the same colour scale.
    Stations down holes are left out, unless there are no others. Stations that were set aside
    are left out too, and crossed on the residual's map.

    Parameters
    ----------
    result : Result
        The inversion. For an ensemble, pass its ``reference``.
    which : {"observed", "predicted", "residual", "bodies", "background"}, optional
        What to map. The residual is observed minus predicted. The last two sum to the prediction.
    component : str, optional
        Which of the data's components to map, such as "tmi" or "bz". By default the first.
    survey : int, optional
        Which of several surveys to map, from 1. By default the first that has the component.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> mm.plot_data(result, "residual").figure.savefig("residual.png")
    """
    if not isinstance(result, Result):
        raise TypeError("plot_data takes a Result. For an ensemble, pass ensemble.reference.")
    if which not in MAPS:
        raise ValueError(f"which is {which!r}; choose from {', '.join(MAPS)}.")
    parts = by_survey(result)
    if survey is None:
        result = next((p for p in parts.values() if component in (None, *components_of(p))), result)
    elif survey in parts:
        result = parts[survey]
    else:
        raise ValueError(f"survey is {survey!r}; the result has surveys {list(parts)}.")
    above = ~downhole(result.locations)
    component = str(result.components[above.argmax()]) if component is None else component
    chosen = result.components == component
    chosen = chosen & above if (chosen & above).any() else chosen
    if not chosen.any():
        raise ValueError(
            f"component is {component!r}; the data hold {', '.join(components_of(result))}."
        )
    set_aside, chosen = result.locations[chosen & result.outliers, :2], chosen & ~result.outliers
    points, regional = result.locations[chosen, :2], result.regional[chosen]
    observed, predicted = result.observed[chosen], result.predicted[chosen]
    values = {"observed": observed, "predicted": predicted, "residual": observed - predicted}
    values |= {"bodies": predicted - regional, "background": regional}
    pixels, extent, stations = _rasterize(points, values[which])
    if which == "residual":
        high = np.nanpercentile(np.abs(pixels), 99.8) or 1.0
        low, colours = -high, "RdBu_r"
    else:
        low, high = np.percentile(values[which] if which in _TITLES else observed, [0.1, 99.9])
        low, high = (low, high) if high > low else (low - 1, high + 1)
        colours = "viridis" if component == "modulus" else "Spectral_r"

    ax = axes_or_new(ax)
    image = ax.imshow(pixels.T, origin="lower", extent=extent, cmap=colours, vmin=low, vmax=high)
    if len(stations) <= MOST_MARKED * np.isfinite(pixels).sum():
        size = float(np.clip(50 / np.sqrt(len(stations)), 1, 4))
        ax.plot(*stations.T, ".", color="black", alpha=0.5, markersize=size, markeredgewidth=0)
    if which == "residual" and len(set_aside):
        ax.plot(*set_aside.T, "x", color="darkgreen", markersize=5, scalex=False, scaley=False)
    ax.set_title(
        f"{_TITLES.get(which, which.capitalize())} {DATA_NAMES[component]}", fontsize="medium"
    )
    label_in_metres(ax, 0, 1)
    add_colorbar(ax, image, unit_of(component), extend="both")
    return ax


def components_of(result: Result) -> list[str]:
    """Return the components that the data hold."""
    return [name for name in DATA_NAMES if (result.components == name).any()]


def _rasterize(
    points: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, tuple[float, float, float, float], np.ndarray]:
    """Return square pixels, their extent, and the mean station of each pixel that has any.

    Pixels are indexed east then north, and the extent is west, east, south and north.
    """
    spans = np.ptp(points, axis=0)
    size = (spans.max() or 1.0) / PIXELS
    # A single line still gets a strip wide enough to see.
    shape = np.maximum(np.rint(spans / size).astype(int) + 1, PIXELS // 10 + 1)
    corner = points.min(axis=0) + (spans - shape * size) / 2
    position = (points - corner) / size
    flat = np.ravel_multi_index(tuple(position.astype(int).T), tuple(shape), mode="clip")
    counts = np.bincount(flat, minlength=shape.prod()).reshape(shape)

    def mean(weights: np.ndarray) -> np.ndarray:
        return np.bincount(flat, weights, counts.size).reshape(shape) / np.maximum(counts, 1)

    occupied, means = counts > 0, mean(values)
    distance, nearest = ndimage.distance_transform_edt(~occupied, return_indices=True)
    pixels = means[tuple(nearest)]
    known = np.column_stack([mean(along)[occupied] for along in position.T])
    # Local maxima of the distance lie midway between neighbouring lines or stations.
    half_gap = np.median(distance[distance == ndimage.maximum_filter(distance, 3)])
    surveyed = distance <= np.clip(3 * half_gap, 2, PIXELS / 6)
    pixels[~surveyed] = np.nan
    if 3 <= len(known) <= MOST_INTERPOLATED:
        gaps = surveyed & ~occupied
        interpolate = LinearTriInterpolator(_triangles(known.tobytes()), means[occupied])
        between = interpolate(*np.argwhere(gaps).T + 0.5)
        pixels[gaps] = np.where(np.ma.getmaskarray(between), pixels[gaps], between)
    (west, south), (east, north) = corner, corner + shape * size
    return pixels, (west, east, south, north), corner + size * known


@lru_cache(maxsize=1)  # every map of a survey has the same
def _triangles(coordinates: bytes) -> Triangulation:
    """Triangulate points, shaken: straight lines give flat triangles, which cannot be searched."""
    known = np.frombuffer(coordinates).reshape(-1, 2)
    return Triangulation(*(known + np.random.default_rng(0).uniform(-0.01, 0.01, known.shape)).T)

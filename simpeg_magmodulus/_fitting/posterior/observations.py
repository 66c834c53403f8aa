"""The surveys as the likelihood takes them: averaged in cells, under a learned background."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._numerics.arrays import block_labels, orthonormal
from ..._numerics.ground.covariance import LEVEL, STATED, WHITE
from ..._numerics.ground.vecchia import Likelihood as Variances
from ..._numerics.ground.vecchia import whitener
from ..._numerics.pieces.field import BLOCK, make_sensors
from ..._numerics.sensitivity.geometry import unit_vector
from ..channel import TEXTURE_SPECTRUM, Channel
from ..layout import COMPONENTS, Layout, plane_columns
from .likelihood import Likelihood, readings

# Layers below this share of the survey's width are the basement. Few data tell of each, so none is
# taken to be quieter than one above it.
_BASEMENT = 0.2
_COVER = 0.04  # and those above this share, a piece's usual top, are no sign of host rock
TEXTURE = 0.03, 0.15  # the least and the most of a body's field that no piece can match
# The pieces were fitted to the same data, and hide most of their mismatch. So for the spread of
# draws, the texture that is learned beyond the least counts this many times.
_HIDDEN = 4.0
CLIMB_TEXTURE = 0.06  # the most for a climb: more would excuse poor pieces, and drown small ones
_NUGGET = 0.03  # of the host rock's field: the least white noise, however smooth the readings are
# Pieces of host rock are the strong end of the background. Where its field is under this share of
# the pieces', their odds fall in proportion; and below the second number they vanish. Only its
# part above the learned white noise counts, as shallow layers always fit some of that.
_HOST_FIELD, _FEW_HOSTS = 0.15, 0.02
_BELOW = 0.45  # of the survey's width: the depth of the sources of a modulus's regional
# A climb reads so many data of each survey, and the level set then takes all. But it reads more if
# that would leave over so many cells between them, as a whole anomaly could hide there.
_CLIMBED, _APART = 1200, 4
_FEWEST = 30  # data in a channel, below which their stated errors stand
_BASELINE = 0.1  # of a cell: the distance over which a gradient is a difference


class Survey(NamedTuple):
    """One survey. A datum that is set aside has no weight."""

    layout: Layout
    observed: np.ndarray
    weights: np.ndarray
    lines: np.ndarray
    smooth_errors: bool
    #: False if its positions are known to be sound.
    may_slip: bool = True
    clearance: float = 0.0


def averaged(survey: Survey, cell: float) -> Survey:
    """Return a survey with a station for each datum, and a datum for each line in each cell.

    That blurs the bodies by less than the cell, and makes the time depend on area, not sampling.
    """
    layout, used = survey.layout, survey.weights > 0
    places, hole = layout.spread(layout.stations), layout.spread(layout.downhole)
    cubes = np.where(hole, -1 - np.arange(len(hole)), block_labels(places, cell))
    keys = np.column_stack([layout.codes, survey.lines, cubes])[used]
    first, labels = np.unique(keys, axis=0, return_index=True, return_inverse=True)[1:]
    labels, first = np.argsort(np.argsort(first))[labels], np.flatnonzero(used)[np.sort(first)]
    counts = np.bincount(labels)
    *centres, observed, variances = (
        np.bincount(labels, values[used]) / counts
        for values in (*places.T, survey.observed, np.where(used, survey.weights, 1) ** -2.0)
    )
    weights = np.sqrt((1 if survey.smooth_errors else counts) / variances)
    return _some(survey, first, np.column_stack(centres), observed, weights)


def thinned(survey: Survey, most: float) -> Survey:
    """Return at most so many of an `averaged` survey's data, evenly spread; and those in holes."""
    layout, size = survey.layout, np.ptp(survey.layout.stations, axis=0).max() / most**0.5 / 4
    kept = np.arange(len(layout.codes))
    while np.count_nonzero(~layout.downhole[kept]) > most:
        keys = len(COMPONENTS) * block_labels(layout.stations[:, :2], size) + layout.codes
        kept = np.union1d(np.unique(keys, return_index=True)[1], np.flatnonzero(layout.downhole))
        size *= 1.1
    return _some(survey, kept, layout.stations[kept], survey.observed[kept], survey.weights[kept])


def _some(
    survey: Survey, kept: np.ndarray, stations: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> Survey:
    """Return a survey with new stations and data, in the place of those `kept`."""
    old = survey.layout
    layout = replace(old, stations=stations, rows=np.arange(len(kept)), codes=old.codes[kept])
    vars(layout)["downhole"] = old.spread(old.downhole)[kept]
    return survey._replace(
        layout=layout, observed=values, weights=weights, lines=survey.lines[kept]
    )


class Observations:
    """All the surveys and holes of a posterior. Without `layers`, the background is only noise.

    Each survey is `averaged`. If the posterior is only to be `climbed` it is also `thinned`, and
    the pieces' fields are smoother.

    Attributes
    ----------
    places : (n, 3) numpy.ndarray
        Where each datum is, and then each logged point.
    plain : Likelihood
        The likelihood under the stated errors alone.
    """

    def __init__(
        self, surveys: list[Survey], logged: np.ndarray, cell: float, layers: bool, climbed: bool
    ) -> None:
        plan = np.vstack([survey.layout.stations[:, :2] for survey in surveys])
        squares = len(np.unique(block_labels(plan, _APART * cell)))
        self._layers, most = layers, max(_CLIMBED, squares) if climbed else np.inf
        surveys = [thinned(averaged(survey, cell), most) for survey in surveys]
        starts = np.cumsum([0, *(len(survey.observed) for survey in surveys)])
        self._observed = np.concatenate([survey.observed for survey in surveys])
        self._weights = np.concatenate([survey.weights for survey in surveys])
        self._planes = sp.block_diag([plane_columns(s.layout) for s in surveys]).toarray()
        self._channels = [
            Channel(s.layout, own, start + own, s.lines[own], s.clearance, s.smooth_errors)
            for s, start in zip(surveys, starts, strict=False)
            for own in s.layout.surface_channels()
            if len(own) >= _FEWEST
        ]
        for channel in self._channels if layers and any(s.may_slip for s in surveys) else ():
            channel.find_position_errors(self._observed[channel.data])
        stations = np.vstack([survey.layout.stations for survey in surveys])
        self.places = np.vstack([stations, logged[:, :3]])
        axes, along, lengths, gravity = map(np.concatenate, zip(*map(_kinds, surveys), strict=True))
        sloped, step = np.count_nonzero(along, axis=1) > 0, _BASELINE * cell
        sides = np.array([0.5, -0.5] if sloped.any() else [0.0])
        points = stations[:, None] + step * sides[:, None] * along[:, None]
        sensors, slots = make_sensors(points, gravity, cell / 4, bool(sloped.any()), climbed)
        shares = np.where(sloped[:, None], 2 * sides / step, 1 / len(sides))
        size = len(sensors.boxes) * BLOCK
        self._data = sp.csr_matrix(
            (shares.ravel(), slots.ravel(), len(sides) * np.arange(len(slots) + 1)),
            (len(slots), size),
        )

        def at_sensors(values: np.ndarray) -> np.ndarray:
            out = np.zeros((size, values.shape[1]))
            out[slots] = values[:, None]
            return np.ascontiguousarray(out.reshape(-1, BLOCK, values.shape[1]).transpose(0, 2, 1))

        modulus = lengths & ~axes.any(axis=1)
        self._moduli = stations[modulus], self._observed[modulus]
        regional = (field * modulus[:, None] for field in self.regional(stations))
        self.plain = self._whitened(
            Likelihood(
                sensors,
                at_sensors(axes),
                np.ascontiguousarray(at_sensors(lengths[:, None])[:, 0] > 0),
                np.array(list(map(at_sensors, regional)), np.float32).reshape(
                    -1, *sensors.places.shape
                ),
                *(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0)),
                0.0,
                np.ascontiguousarray(logged, float),
            ),
            sp.identity(len(stations), format="csr"),
        )

    def regional(self, stations: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the regional fields: three even ones, five even gradients, and deep dipoles'.

        A modulus is the length of a sum, so its regional is a vector. Each field has the moduli's
        usual size. Without moduli there are none.
        """
        places, moduli = self._moduli
        if len(moduli):
            offsets = (stations - places.mean(axis=0)) / np.ptp(places, axis=0).max()
            yield from (np.median(moduli) * np.transpose(field) for field in _regional(*offsets.T))

    def learn(
        self, field: np.ndarray, bodies: np.ndarray, before: list[np.ndarray] | None, draws: bool
    ) -> tuple[Likelihood, float, list[np.ndarray]]:
        """Return the likelihood under the background that is most probable.

        With it come the prior's factor on the odds of host rock, and the background's variances.
        `field` is at the sensors, and `bodies` is the pieces' part. The background is for a
        climb, or else for `draws`.
        """
        residual = self._weights * (self._data @ readings(self.plain, field) - self._observed)
        plane = orthonormal(self._weights[:, None] * self._planes)
        residual -= plane @ (plane.T @ residual)
        envelope = np.linalg.norm(self._data @ bodies.transpose(0, 2, 1).reshape(-1, 3), axis=1)
        white, parts, learned = np.ones(len(residual)), [], []
        hosts = _FEW_HOSTS**2 if self._channels else 1.0
        hidden, texture_limit = (_HIDDEN, TEXTURE[1]) if draws else (1.0, CLIMB_TEXTURE)
        for k, channel in enumerate(self._channels):
            terms, own = channel.covariance(self._weights, envelope), residual[channel.data]
            least, allowed = np.zeros(terms.n_terms), np.ones(terms.n_terms, bool)
            least[STATED], allowed[LEVEL : terms.layers.stop] = channel.smooth_errors, self._layers
            if channel.position_errors is not None:
                least[terms.positions] = channel.position_errors.variances
            most = np.full(terms.n_terms, np.inf)
            most[terms.textures] = texture_limit**2  # more would hide layers, and then be cut
            variances = Variances(terms, channel.sets, own).maximize(
                before[k] if before else None, least, allowed, most
            )[0]
            learned.append(variances.copy())
            layers, deep = variances[terms.layers], terms.depths > _BASEMENT * terms.depths[-1]
            layers[deep] = np.maximum.accumulate(layers)[deep]
            usual = _HOST_FIELD**2 * np.mean(terms.envelope**2) + 1e-300
            if channel.layout.kind == "magnetic":  # host rock has no density
                usual_weight = np.median(terms.weights[terms.weights > 0])
                noise = variances[WHITE] + (variances - least)[STATED] / usual_weight**2
                above = layers[~deep & (terms.depths > _COVER * terms.depths[-1])].sum() - noise
                hosts = max(hosts, float(np.sqrt(np.clip(above / usual, 0, 1))))
            beyond = np.sqrt(variances[terms.textures].sum()) - TEXTURE[0]
            texture = np.clip(TEXTURE[0] + hidden * beyond, TEXTURE[0], texture_limit)
            variances[WHITE] = max(variances[WHITE], _NUGGET**2 * layers[~deep].sum())
            variances[terms.textures] = (texture * np.array(TEXTURE_SPECTRUM)) ** 2
            part, white[channel.data] = whitener(terms, variances, channel.sets).tocoo(), 0
            at = channel.data[part.row], channel.data[part.col]
            parts.append(sp.csr_matrix((part.data, at), (len(white),) * 2))
        hosts *= np.exp(-(min(_FEW_HOSTS / hosts, 15) ** 2))
        white /= np.hypot(1, TEXTURE[0] * envelope * self._weights)
        return self._whitened(self.plain, sum(parts, sp.diags(white, format="csr"))), hosts, learned

    def _whitened(self, likelihood: Likelihood, factor: sp.csr_matrix) -> Likelihood:
        factor = sp.csr_matrix(factor @ sp.diags(self._weights))
        rows = sp.csr_matrix(factor @ self._data)
        return likelihood._replace(
            starts=rows.indptr.astype(np.uint32),
            columns=rows.indices.astype(np.uint32),
            entries=rows.data,
            observed=factor @ self._observed,
            plane=np.ascontiguousarray(orthonormal(factor @ self._planes).T),
            log_determinant=float(np.log(factor.diagonal()).sum()),
        )


def _kinds(survey: Survey) -> tuple[np.ndarray, ...]:
    """Return each datum's axis, that of its derivative, and whether it is a length, or gravity."""
    layout, n = survey.layout, len(survey.observed)
    (axes, along), (lengths, gravity) = np.zeros((2, n, 3)), np.zeros((2, n), bool)
    for code in np.unique(layout.codes):
        name, at = COMPONENTS[code], layout.codes == code
        if name == "modulus":
            lengths[at] = True
        elif name == "gz":
            axes[at, 2], gravity[at] = 1, True
        else:
            axes[at], slope = layout.component(name)
            along[at] = 0 if slope is None else slope
            if layout.exact and name.startswith("tmi"):
                axes[at], lengths[at] = layout.field[0] * unit_vector(*layout.field[1:]), True
    return axes, along, lengths, gravity


def _regional(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    one, zero = np.ones(len(x)), np.zeros(len(x))
    yield from [(one, zero, zero), (zero, one, zero), (zero, zero, one)]
    yield from [(x, zero, -z), (zero, y, -z), (y, x, zero), (z, zero, x), (zero, z, y)]
    for east, north in product(np.linspace(-0.5, 0.5, 3), repeat=2):
        apart = np.array([x - east, y - north, z + _BELOW]) / _BELOW
        square = np.sum(apart**2, axis=0)
        for k in range(3):
            yield tuple((3 * apart[k] * apart - np.eye(3)[:, [k]] * square) / (4 * square**2.5))

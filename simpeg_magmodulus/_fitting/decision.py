"""Deciding what is a body, what is a unit of host rock and what is background, by the posterior."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._basics.threads import each
from .._numerics.levelset.bodies import Body
from .._numerics.pieces import geometry as g
from .._numerics.pieces.field import field_at
from .._numerics.pieces.filling import filling
from .._numerics.sensitivity.geometry import angles
from .bending import finds_background
from .blending import blend, gather, own_share
from .directions import UNKNOWN, vector_of
from .gravity import GravityForward
from .labels import new_label
from .layout import Layout
from .misfit import Misfit
from .posterior.ascent import ascend
from .posterior.observations import Survey
from .posterior.prior import REGIONAL, make_pieces
from .posterior.setting import Known, Setting, row_like, setting_of
from .posterior.state import Point
from .rocks import Rock
from .shapes.adoption import adopt
from .state import BodyState
from .vote import confirmed

_CLIMBS = 5  # an odd number, so that no vote is tied
_PROPOSED = 4  # of the level set's bodies, the largest
_STEP = 0.05  # cells between the points whose difference is a gradient


def has_pieces(misfit: Misfit) -> bool:
    """Return whether pieces can stand for the bodies in every survey."""
    kinds = [dataset.layout.kind for dataset in misfit.datasets]
    plain = all(dataset.host is None for dataset in misfit.datasets)
    return plain and kinds[0] == "magnetic" and kinds[-1] != "other" and misfit.map.width > 0


def decide(misfit: Misfit, seed: int | None, births: bool, significance: float) -> None:
    """Make the most probable targets the state's bodies, and the host rock part of its background.

    Both are means over several climbs, and a target that most of them lack counts as host rock.
    Without `births`, the bodies that there are can only change, join or go. The worse the pieces
    fit, the more those bodies keep their own shapes.
    """
    grid, state, setting, own = misfit.grid, misfit.state, _setting(misfit), misfit.bodies()
    proposed = own[: _PROPOSED if births else None]
    rows = [
        row_like(setting, grid.centres(b.cells), b.filled, b.volume * grid.size**3, vector)
        for b, vector in ((body, vector_of(misfit, body)) for body in proposed)
    ]
    learned = state.memory["background"]
    learned["former"], seeds = misfit.anomaly, np.random.SeedSequence(seed).generate_state(_CLIMBS)
    points = each(lambda one: ascend(setting, rows, one, births, significance), seeds)
    owners = np.repeat(np.arange(len(points)), [len(point.rows) for point in points])
    kept = _adopt_targets(misfit, setting, points, owners)
    if finds_background(misfit):
        hosts, regionals = _units(misfit, setting, points, owners, kept)
        learned["beds"] = len(set(np.delete(owners, kept))) / len(points)
        _take_units(misfit, hosts, regionals, 1.0)
        misfit.learn_background()
        learned["own"] = own_share(misfit)
        _take_units(misfit, hosts, regionals, 1 - misfit.own_share)
    # Among beds a thin target may be one, and must earn its place as a sheet.
    leaders = zip(learned["whole"], learned["targets"], strict=True)
    gather(misfit, [k for k, (_, filled) in leaders if filled.max() > 0.5 or not misfit.beds])
    blend(misfit, own)


def _take_units(
    misfit: Misfit, hosts: list[np.ndarray], regionals: list[np.ndarray], share: float
) -> None:
    """Make each survey's regional, and a share of its host rock, part of the background."""
    units = [share * host + regional for host, regional in zip(hosts, regionals, strict=True)]
    misfit.state.memory["background"]["units"] = units
    misfit.update()
    misfit.fit_regional()


def _units(
    misfit: Misfit, setting: Setting, points: list[Point], owners: np.ndarray, kept: list[int]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return each survey's mean field of the pieces that were not `kept`, and its regional."""
    layouts = [dataset.layout for dataset in misfit.datasets]
    # Unlike vectors can give one modulus, and their mean does not. So there the leader's stand.
    is_modulus = any(layout.is_modulus for layout in layouts)
    used = (owners[kept[:1]].tolist() or [0]) if is_modulus else list(range(len(points)))
    pieces = np.vstack([make_pieces(setting.prior, *point) for point in points])
    rest = pieces[np.setdiff1d(np.flatnonzero(np.isin(owners, used)), kept).astype(int)]
    shared = np.mean([points[k].shared for k in used], axis=0)
    hosts = [_field(setting, rest, layout) / len(used) for layout in layouts]
    return hosts, [_regional(setting, shared, layout) for layout in layouts]


def _adopt_targets(
    misfit: Misfit, setting: Setting, points: list[Point], owners: np.ndarray
) -> list[int]:
    """Make the mean of the climbs' confirmed targets the bodies; return those pieces' numbers."""
    grid, state, prior = misfit.grid, misfit.state, setting.prior._replace(demagnetization=False)
    pieces = np.vstack([make_pieces(prior, *point) for point in points])
    targets = {k: Body(*filling(one, grid)) for k, one in enumerate(pieces) if one[g.IS_TARGET]}
    leads, first = confirmed(targets, owners, len(points), grid.n_cells), new_label(state)
    labels = {k: label for label, k in enumerate(dict.fromkeys(leads.values()), first)}
    state.bodies.update({label: _record(misfit, setting, pieces[k]) for k, label in labels.items()})
    state.memory["background"]["targets"] = [[targets[k].cells, targets[k].filled] for k in labels]
    state.memory["background"]["whole"] = list(labels.values())
    if setting.prior.one_direction and labels:
        state.magnetization = angles(pieces[next(iter(labels)), g.M_X : g.M_Z + 1])
    parts = [(targets[k], labels[other]) for k, other in leads.items()]
    adopt(misfit, [Body(b.cells, b.filled / len(points), label) for b, label in parts], [])
    return list(leads)


def _setting(misfit: Misfit) -> Setting:
    """Return the model of the ground for a level set's surveys, cells and rocks."""
    grid, state, forward = misfit.grid, misfit.state, misfit.datasets[0].forward
    lines, slip = np.full(len(misfit.places), -1), False
    for channel in misfit.linear.background.channels if misfit.linear.background else ():
        lines[channel.data], slip = channel.found_lines, slip or bool(channel.position_errors)
    surveys = [
        Survey(d.layout, d.observed, misfit.weights[d.span], lines[d.span], d.smooth_errors, slip)
        for d in misfit.datasets
    ]
    edges = [edge - edge[0] for edge in grid.edges]
    below = np.logical_or.accumulate(grid.mask[:, :, ::-1], axis=2)[:, :, ::-1]
    tops = ndimage.gaussian_filter(edges[2][below.sum(axis=2)], 0.7)
    gravity = [d.forward.density for d in misfit.datasets if isinstance(d.forward, GravityForward)]
    rocks = [
        replace(rock, density=gravity[0]) if gravity and rock.density is None else rock
        for rock in misfit.rocks or [Rock(misfit.map.susceptibility)]
    ]
    turning = state.memory.get("EstimateMagnetization")
    given = [np.asarray([] if ends is None else ends) for ends in state.drill_holes]
    known = Known(
        edges=grid.edges,
        cell=grid.size,
        ground=g.make_ground(edges, tops, grid.mask | ~below & below[:, :, :1]),
        rocks=rocks,
        direction=forward.direction or forward.layout.field[1:],
        estimate="" if turning is None else ("estimate", "per_body")[turning.get("per_body", 0)],
        demagnetization=forward.grid is not None,
        holes=[
            grid.centres(cells) if ends.dtype == bool else ends
            for ends, cells in zip(given, (state.inside, state.outside), strict=True)
        ],
    )
    return setting_of(known, surveys, climbed=True)


def _record(misfit: Misfit, setting: Setting, piece: np.ndarray) -> BodyState:
    """Return what a target is made of. `AssignRocks` names its rock."""
    record, rocks, moment = BodyState(), setting.prior.rocks, piece[g.M_X : g.M_Z + 1]
    if misfit.rocks:
        record.susceptibility, record.density = piece[[g.SUSCEPTIBILITY, g.DENSITY]].tolist()
    alike = np.flatnonzero(np.isclose(rocks[:, 0], piece[g.SUSCEPTIBILITY]))
    rock = alike[np.argmax(rocks[alike, 2:5] @ moment)]
    if misfit.rocks and misfit.rocks[rock].magnetization:
        record.magnetization = misfit.rocks[rock].magnetization
    elif rocks[rock, 5] and not setting.prior.one_direction:
        record.magnetization, record.direction_error = angles(moment), UNKNOWN
    return record


def _field(setting: Setting, pieces: np.ndarray, layout: Layout) -> np.ndarray:
    """Return the field of pieces of host rock at a survey's stations."""
    if layout.kind != "magnetic" or not len(pieces):
        return np.zeros((len(layout.stations), layout.n_channels))
    stations, step = layout.stations - setting.origin, _STEP * setting.cell
    return field_at(pieces, setting.prior.ground, stations, step, layout.has_gradients)


def _regional(setting: Setting, shared: np.ndarray, layout: Layout) -> np.ndarray:
    """Return the regional field under a modulus."""
    parts = setting.observations.regional(layout.stations - setting.origin)
    shares = shared[REGIONAL:] if layout.is_modulus else ()
    none = np.zeros((len(layout.stations), layout.n_channels))
    return sum((share * part for share, part in zip(shares, parts, strict=False)), none)

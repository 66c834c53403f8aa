"""The rocks of a run: checking them, and saying what was assumed of them and what to distrust."""

import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ..._basics.checks import check_susceptibility
from ..._fitting.rocks import Rock, check_marks, check_rocks
from ..._parts.meshes import make_grid
from ..._parts.survey import layout_of
from ..._results.result import Result
from ..modulus.conversion import remove_plane
from .north import turned
from .problem import Problem

#: One susceptibility for all the bodies, or several rocks.
Material = float | tuple[Rock, ...]

# No body makes an anomaly of this many times its magnetization, let alone at this share of the
# stations: the field beside a corner is about one.
_MOST_ANOMALY, _MANY_STATIONS = 2.0, 0.02
_STRONG = (
    0.3  # SI: demagnetization then weakens a ball by 9 %, and the field across a sheet by 23 %
)
_ELONGATED = 4.0  # times longer than thick: such a body's direction trades against its dip
_VAGUE = 10.0  # degrees of error, beyond which a direction says little


def check_material(value: Any, name: str = "susceptibility") -> Material:
    """Return a susceptibility, or named rocks."""
    listed = isinstance(value, Sequence) and any(isinstance(item, Rock) for item in value)
    return (
        check_rocks(value)
        if listed or isinstance(value, Rock)
        else check_susceptibility(value, name)
    )


def rocks_of(problem: Problem, material: Material) -> tuple[Rock, ...]:
    """Return a material's rocks, if it has any, with their directions from the y axis."""
    if not isinstance(material, tuple):
        return ()
    return tuple(
        replace(rock, magnetization=turned(rock.magnetization, problem.grid_north))
        for rock in material
    )


def nominal(material: Material) -> float:
    """Return the susceptibility by which a run is known: its first rock's."""
    return material[0].susceptibility if isinstance(material, tuple) else material


def strongest(material: Material) -> float:
    """Return the highest susceptibility."""
    return max(r.susceptibility for r in material) if isinstance(material, tuple) else material


def check_against_survey(problem: Problem, materials: list[Material]) -> None:
    """Refuse marks that do not suit the survey, and rocks too weak to make its anomalies."""
    layout, guide = layout_of(problem.data.survey), layout_of(problem.guide.survey)
    stations = np.vstack([layout.stations, *(other.layout.stations for other in problem.others)])
    for material in materials:
        if problem.has_gravity:
            _check_densities(material)
        if isinstance(material, tuple):
            check_marks(material, stations, make_grid(problem.mesh, problem.active).edges)
    anomaly = np.quantile(np.abs(remove_plane(guide, problem.guide.dobs)), 1 - _MANY_STATIONS)
    chi, strength = max(map(strongest, materials)), layout.field[0]
    if not guide.has_gradients and anomaly > _MOST_ANOMALY * chi * strength:
        raise ValueError(
            f"No body of {chi:g} SI can make anomalies of {anomaly:,.0f} nT in a field of "
            f"{strength:,.0f} nT: they need well over {anomaly / strength:.2g} SI. Give the "
            "susceptibility in SI (4π times its value in cgs), and the data in nT."
        )


def _check_densities(material: Material) -> None:
    """Refuse a material that does not say what gravity its bodies make."""
    if not isinstance(material, tuple):
        raise ValueError(
            f"Gravity needs the bodies' density. In place of {material:g}, give "
            f"Rock({material:g}, density=...), with the contrast to the host in g/cc."
        )
    if lacking := [rock.name for rock in material if rock.density is None]:
        raise ValueError(
            f"Gravity needs a density contrast for each rock, but {lacking} have none."
        )
    if not any(rock.density for rock in material):
        raise ValueError("No rock's density differs from the host's, so gravity cannot see them.")


def shared_density(rocks: Sequence[Rock]) -> float:
    """Return the density contrast to seek new bodies with: the unmarked rock's, if it has one."""
    ranked = sorted(rocks, key=lambda rock: (rock.near is not None, rock.susceptibility))
    return next((rock.density for rock in ranked if rock.density), 1.0)


def settings_of(problem: Problem, material: Material) -> dict[str, Any]:
    """Return the result's settings about the rocks, with directions as the user gave them."""
    given = turned(problem.magnetization, -problem.grid_north)
    settings: dict[str, Any] = {
        "susceptibility": nominal(material),
        "magnetization": problem.estimate or (given and list(given)),
        "demagnetization": problem.demagnetization,
        "total_field": problem.total_field,
    }
    if isinstance(material, tuple):
        settings["rocks"] = json.loads(json.dumps([asdict(rock) for rock in material]))
        for rock in settings["rocks"]:
            if rock["density"] is None:
                del rock["density"]
    return settings


def assumptions(problem: Problem, material: Material) -> list[str]:
    """Return what was assumed of the rocks and the sensor, in plain words."""
    rocks = rocks_of(problem, material)
    values = ", ".join(f"{rock.name} {rock.susceptibility:g} SI" for rock in rocks)
    notes = [
        (
            f"Each body is assumed to have its rock's susceptibility: {values}."
            if rocks
            else f"Every body is assumed to have {material:g} SI susceptibility."
        )
        + " The data fix susceptibility × volume, not the two apart: a higher value gives smaller "
        "bodies."
    ]
    if problem.has_gravity:
        densities = ", ".join(f"{rock.name} {rock.density:+g} g/cc" for rock in rocks)
        notes.append(
            f"Each body is assumed to differ from the host by its rock's density: {densities}. "
            "Gravity is positive up, as in SimPEG, so a dense body gives a low."
        )
    others = [rock.name for rock in rocks if rock.magnetization]
    if not (problem.estimate or problem.magnetization) and len(others) < max(len(rocks), 1):
        but = f", except in {', '.join(others)}" if others else ""
        notes.append(f"The magnetization is assumed to be induced, along the Earth's field{but}.")
    if problem.demagnetization:
        notes.append(
            "The bodies demagnetize themselves and each other. Susceptibilities and directions are "
            "the rock's own; within a body the magnetization is weaker, and turned lengthwise."
        )
    if problem.total_field == "exact" and "tmi" in layout_of(problem.data.survey).names:
        notes.append("The total field is the change in the field's length, not its projection.")
    return notes


def warnings_about_rocks(problem: Problem, result: Result) -> list[str]:
    """Return where the assumed physics, or an estimated direction, is not to be trusted."""
    bodies, found = result.bodies, []
    if not problem.demagnetization and (chi := bodies["susceptibility"].max()) > _STRONG:
        found.append(
            f"At {chi:g} SI a body's own field weakens its magnetization, by {chi / (3 + chi):.0%} "
            f"in a ball and {chi / (1 + chi):.0%} across a sheet, and turns it along its length. "
            "That is not modelled, so volumes are too small and dips may be wrong. Use "
            "demagnetization=True (--demagnetization), unless the value stands for remanence."
        )
    if problem.estimate:
        errors = bodies["direction_error"]
        long = [
            body.body
            for body in bodies[errors.notna()].itertuples()
            if "sheet" in body.shape or _elongation(result, body.body) > _ELONGATED
        ]
        if long:
            found.append(
                f"In {_listed(long)} the direction of magnetization trades against dip: a long, "
                "thin body and its magnetization can turn by the same angle and give nearly the "
                "same anomaly. Fix one of them from core or a drill hole before trusting the other."
            )
        if vague := list(bodies["body"][errors > _VAGUE]):
            found.append(
                f"The data fix the direction of magnetization of {_listed(vague)} to no better "
                f"than {_VAGUE:.0f}°."
            )
    return found


def _elongation(result: Result, number: int) -> float:
    """Return a body's longest extent over its shortest."""
    mesh, cells = result.mesh, np.flatnonzero(result.body_labels == number)
    if len(cells) < 2:
        return 1.0
    index = np.unravel_index(cells, mesh.shape_cells, order="F")
    centres = mesh.cell_centers_x, mesh.cell_centers_y, mesh.cell_centers_z
    points = [along[i] for along, i in zip(centres, index, strict=True)]
    own = np.diag([h[i[0]] ** 2 / 12 for h, i in zip(mesh.h, index, strict=True)])
    spreads = np.linalg.eigvalsh(np.cov(points) + own)
    return float(np.sqrt(spreads[-1] / spreads[0]))


def _listed(numbers: list[int]) -> str:
    return f"{'body' if len(numbers) == 1 else 'bodies'} {', '.join(map(str, numbers))}"

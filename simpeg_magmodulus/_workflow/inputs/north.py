"""The one north from which a run's declinations and strikes are measured.

That is the north of the inducing field as the user gave it: true north if `read_survey` projected
the stations, else the y axis. Only inside the fit is it always the y axis.
"""

from dataclasses import replace

from ..._results.result import Result


def turned(direction: tuple[float, float] | None, degrees: float) -> tuple[float, float] | None:
    """Return a direction with so many degrees added to its declination."""
    return direction and (direction[0], direction[1] + degrees)


def to_users_north(result: Result, grid_north: float) -> Result:
    """Return a result with its directions turned back from grid north."""
    bodies = result.bodies.assign(
        declination=result.bodies["declination"] - grid_north,
        strike=(result.bodies["strike"] - grid_north) % 360,
    )
    note = "Declinations and strikes are clockwise from the y axis (grid north)."
    if grid_north:
        note = (
            f"Declinations and strikes are clockwise from true north. Add {grid_north:+.2f}° to "
            "measure them from the maps' grid north."
        )
    return replace(
        result,
        field=(*result.field[:2], result.field[2] - grid_north),
        magnetization=(result.magnetization[0], result.magnetization[1] - grid_north),
        bodies=bodies,
        assumptions=[*result.assumptions, note],
        settings=result.settings | {"grid_north": grid_north},
    )

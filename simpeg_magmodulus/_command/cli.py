"""The ``magmodulus`` command: its arguments, messages and exit codes."""

import argparse
import io
import logging
import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .._version import __version__

_NO_MEMORY = "The run is out of memory. Give a smaller --window or a coarser --mesh, or free some."


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    for stream in sys.stdout, sys.stderr:  # a console's code page may lack a file name's letters
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    words = list(sys.argv[1:] if argv is None else argv)
    parser = make_parser()
    options = vars(parser.parse_args(words))
    command, quiet = options.pop("command"), options.pop("quiet")
    if (
        command in ("invert", "posterior", "tiles")
        and options["susceptibility"] is None
        and not options["rocks"]
    ):
        parser.error(f"{command} needs --susceptibility or --rock")
    logger, handler = logging.getLogger("simpeg_magmodulus"), logging.StreamHandler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
            from .._workflow import runs  # only now, so that --help answers at once

            line = shlex.join(["magmodulus", *words])
            print(runs.run(command, command_line=line, progress=not quiet, **options))
    except KeyboardInterrupt:
        hint = "" if command == "demo" else " Repeat the command with --resume to go on."
        print(f"magmodulus: interrupted.{hint}", file=sys.stderr)
        return 130
    except (ValueError, OSError, MemoryError, ImportError, RuntimeError) as error:
        cause = str(error) or (_NO_MEMORY if isinstance(error, MemoryError) else repr(error))
        print(f"magmodulus: error: {cause}", file=sys.stderr)
        return 1
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
    return 0


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of every subcommand."""
    parser = argparse.ArgumentParser(
        prog="magmodulus",
        description="Find the shapes of buried magnetic bodies. Units: m, nT, degrees, SI.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def add_command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, allow_abbrev=False)

    invert = add_command("invert", "invert a survey file, and write a report")
    posterior = add_command("posterior", "give the chance of a target at each place; plan holes")
    tiles = add_command("tiles", "invert a district in overlapping tiles, and rank its bodies")
    for command in invert, posterior, tiles:
        command.add_argument(
            "--susceptibility",
            type=float,
            metavar="SI",
            help="of the bodies, or of those that no --rock claims",
        )
        command.add_argument(
            "--seed",
            type=int,
            default=0,
            dest="random_seed",
            metavar="N",
            help="of the shuffling (default: 0)",
        )
    tiles.add_argument(
        "--size", type=float, default=5000, metavar="M", help="of a tile's side (default: 5000)"
    )
    tiles.add_argument("--chances", action="store_true", help="give each body its chance")
    for command in posterior, tiles:
        command.add_argument(
            "--spread",
            type=float,
            default=2,
            metavar="FACTOR",
            help="within which the susceptibility is right, four times in five (default: 2)",
        )
    add = posterior.add_argument
    add("--chains", type=int, default=4, metavar="N", help="more steady the chances (default: 4)")
    add("--holes", type=int, metavar="N", help="plan so many drill holes")
    add("--max-length", type=float, metavar="M", help="of a planned hole (default: 500)")
    add("--min-dip", type=float, metavar="DEG", help="below the horizontal (default: 60)")

    ensemble = add_command("ensemble", "invert over a range of susceptibilities, seeds and starts")
    add = ensemble.add_argument
    add(
        "--susceptibility",
        type=float,
        nargs=2,
        required=True,
        metavar=("LOW", "HIGH"),
        help="the range to try; with --rock, that of the first rock, the others in proportion",
    )
    add(
        "--steps",
        type=int,
        default=7,
        metavar="N",
        help="susceptibilities, evenly spaced in ratio (default: 7)",
    )
    add(
        "--seeds",
        type=int,
        nargs="+",
        default=[0],
        dest="random_seeds",
        metavar="N",
        help="of the shuffling (default: 0)",
    )
    for command in posterior, ensemble, tiles:
        command.add_argument(
            "--scheduler", dest="client", metavar="ADDRESS", help="of a Dask cluster to run on"
        )

    for command in invert, posterior, ensemble, tiles:
        _add_survey_arguments(command)
        _add_model_arguments(command, one_mesh=command is not tiles)
        _add_run_arguments(command, "run").add_argument(
            "--resume", action="store_true", help="go on from the checkpoint of a broken run"
        )
    for command in invert, posterior:
        _add_gravity_arguments(command)
    _add_run_arguments(add_command("demo", "invert a synthetic case; needs no data"), "demo")
    return parser


def _add_survey_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "survey", help="a table, a grid, ASEG-GDF2, Excel or UBC observations; may be compressed"
    )
    add = parser.add_argument_group("reading the survey").add_argument
    add(
        "--field",
        type=float,
        nargs=3,
        metavar=("NT", "INC", "DEC"),
        help="the Earth's field: strength, inclination (down), declination",
    )
    add("--date", help="take the field from the IGRF, such as 1990-07-01")
    add(
        "--columns",
        type=_pair,
        nargs="+",
        metavar="ROLE=NAME",
        help="such as easting=X data=MAG; roles: easting, northing, longitude, latitude, "
        "elevation, depth, ground, clearance, data, uncertainty, line, date, time, bx, by, bz",
    )
    add(
        "--kind",
        help="what the data are: tmi, modulus, 1vd (vertical gradient, positive down), "
        "bz_down, or SimPEG's name for a component or gradient, such as bz or tmi_x",
    )
    add(
        "--sensor-height",
        type=float,
        metavar="M",
        help="above the ground, for a grid or a table without heights",
    )
    add(
        "--base-station",
        metavar="FILE",
        help="a base station's times and readings, to take off the daily drift",
    )
    add("--crs", help="the projection, such as EPSG:32754")
    add(
        "--window",
        type=float,
        nargs=4,
        metavar=("W", "E", "S", "N"),
        help="keep only these stations",
    )
    add("--topography", metavar="FILE", help="a terrain grid, or points on the ground")


def _add_model_arguments(parser: argparse.ArgumentParser, one_mesh: bool) -> None:
    add = parser.add_argument_group("the model").add_argument
    if one_mesh:
        add("--mesh", metavar="FILE", help="a UBC mesh (default: designed from the survey)")
        add("--start", metavar="FILE", help="a UBC model on that mesh to start from")
    add(
        "--magnetization",
        nargs="+",
        action=_Direction,
        metavar="X",
        help="'estimate' one direction, or one 'per_body', or INC DEC (default: induced)",
    )
    add(
        "--rock",
        nargs="+",
        action=_Rock,
        dest="rocks",
        default=[],
        metavar=("SI", "KEY=VALUE"),
        help="a kind of rock, such as 0.6 name=ironstone near=456200,7556500 magnetization=7,238; "
        "repeat it for each rock, and near for each mark",
    )
    add(
        "--background",
        choices=["auto", "plane"],
        default=argparse.SUPPRESS,
        help="what is not bodies: learned from the data, or only a plane (default: auto)",
    )
    add("--demagnetization", action="store_true", help="let strong bodies demagnetize themselves")
    add(
        "--total-field",
        choices=["projected", "exact"],
        help="the anomaly along the Earth's field, or the change in its length (default: exact)",
    )
    add(
        "--drill-holes",
        action="append",
        metavar="FILE",
        help="intervals known to be inside or outside a body: a table, a workbook or a zip; repeat "
        "it for separate collars, surveys and intervals",
    )
    add(
        "--inside",
        nargs="+",
        action=_Inside,
        metavar="KEY=VALUE",
        help="which of those are in a body: rock=CODE,CODE or susceptibility=LEAST, then "
        "column=NAME if its name is unusual (default: the column 'inside' says)",
    )
    add(
        "--fit",
        choices=["measured", "modulus"],
        default="measured",
        help="the data to finish on (default: measured)",
    )
    add("--no-simplify", dest="simplify", action="store_false", help="keep every body's free form")
    if one_mesh:
        add(
            "--svd-file",
            default=argparse.SUPPRESS,
            metavar="FILE",
            help="keep the svd engine's factors here: read if it exists, else written",
        )
    add("--engine", choices=["auto", "svd", "direct", "fft"], default="auto", help="default: auto")


def _add_gravity_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("gravity, to fit with the magnetic data").add_argument
    add("--gravity", metavar="FILE", help="Bouguer anomalies: a table, a grid or UBC observations")
    add(
        "--density",
        type=float,
        metavar="G/CC",
        help="of the bodies of --susceptibility, less the host's; a --rock takes density=G/CC",
    )
    add(
        "--gravity-positive",
        choices=["down", "up"],
        help="down if a dense body gives a high; SimPEG's gz is up (default: down)",
    )
    add("--gravity-unit", metavar="UNIT", help="such as uGal or gu (default: the file's, or mGal)")
    add("--gravity-columns", type=_pair, nargs="+", metavar="ROLE=NAME", help="as --columns")


def _add_run_arguments(parser: argparse.ArgumentParser, out: str) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("the run")
    group.add_argument(
        "--out", default=out, metavar="FOLDER", help=f"for the outputs (default: {out})"
    )
    group.add_argument("--overwrite", action="store_true", help="replace an earlier run there")
    group.add_argument("--threads", type=int, metavar="N", help="default: every core")
    group.add_argument(
        "--quiet", action="store_true", help="show only warnings, errors and the summary"
    )
    return group


def _pair(text: str) -> tuple[str, str | None]:
    role, equals, name = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected ROLE=NAME, such as data=MAG; got {text!r}")
    return role, name or None


class _Direction(argparse.Action):
    def __call__(
        self, parser: argparse.ArgumentParser, namespace: argparse.Namespace, values: Any, *_: Any
    ) -> None:  # type: ignore[override]
        if values in (["estimate"], ["per_body"], ["per-body"]):
            namespace.magnetization = values[0].replace("-", "_")
            return
        try:
            inclination, declination = map(float, values)
        except ValueError:
            parser.error(
                f"--magnetization takes estimate, per_body or INC DEC, got {' '.join(values)!r}"
            )
        namespace.magnetization = inclination, declination


class _Inside(argparse.Action):
    """Collects the keywords of ``read_drill_holes``."""

    def __call__(
        self, parser: argparse.ArgumentParser, namespace: argparse.Namespace, values: Any, *_: Any
    ) -> None:  # type: ignore[override]
        try:
            given = dict(word.split("=", 1) for word in values)
            column = given.pop("column", None)
            ((role, text),) = given.items()
            if role == "rock":
                namespace.inside = {"rock_codes": text.split(",")}
            else:
                namespace.inside = {"min_susceptibility": float(given["susceptibility"])}
        except (ValueError, KeyError):
            parser.error(
                "--inside takes rock=CODE,CODE or susceptibility=LEAST, and perhaps column=NAME; "
                f"got {' '.join(values)!r}"
            )
        namespace.inside["columns"] = {role: column} if column else None


class _Rock(argparse.Action):
    """Collects the arguments of each ``Rock``, which is not imported until the run starts."""

    def __call__(
        self, parser: argparse.ArgumentParser, namespace: argparse.Namespace, values: Any, *_: Any
    ) -> None:  # type: ignore[override]
        rock: dict[str, Any] = {}
        for word in [f"susceptibility={values[0]}", *values[1:]]:
            key, _equals, text = word.partition("=")
            try:
                numbers = [] if key == "name" else [float(part) for part in text.split(",")]
            except ValueError:
                numbers = []
            if key == "near" and len(numbers) in (2, 3):
                rock.setdefault(key, []).append(numbers)
            elif key not in rock and key in ("susceptibility", "density") and len(numbers) == 1:
                rock[key] = numbers[0]
            elif key not in rock and (key, len(numbers)) in (("magnetization", 2), ("name", 0)):
                rock[key] = numbers or text
            else:
                parser.error(
                    "--rock takes a susceptibility, then any of name=TEXT, near=E,N or E,N,Z, "
                    f"density=G/CC and magnetization=INC,DEC; got {word!r}"
                )
        namespace.rocks = [*namespace.rocks, rock]

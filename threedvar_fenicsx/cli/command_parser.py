"""The commands and their options."""

import re
from argparse import (
    SUPPRESS,
    ArgumentParser,
    ArgumentTypeError,
    BooleanOptionalAction,
    Namespace,
    RawDescriptionHelpFormatter,
)
from collections.abc import Callable, Sequence
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, NoReturn

from . import help_texts

_NAMED_NUMBER = re.compile(r"[^-=][^=]*=[-+]?[0-9.][-+0-9.eE]*")
# For each option that may have several values, what a further one looks like.
_FURTHER_VALUES = {
    "--mu": _NAMED_NUMBER,
    "--noise": _NAMED_NUMBER,
    "--column": re.compile(r"[^-=][^=]*=.+"),
    "--missing": re.compile(r"[-+]?[0-9][-+0-9.eE]*"),
}


class _Parser(ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=RawDescriptionHelpFormatter, allow_abbrev=False, **options)
        # Before Python 3.14, argparse takes -1e-3 for an option.
        self._negative_number_matcher = re.compile(r"-\.?[0-9]")
        self.add_argument("--debug", action="store_true", default=SUPPRESS, help="show tracebacks")

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message[:1].upper()}{message[1:]}. See '{self.prog} --help'.")


def parse(words: Sequence[str]) -> Namespace | None:
    """The options, or None if the help or the version was all that was asked for."""
    parser = _Parser(
        prog="threedvar",
        description="Assimilate sensor readings with a certified reduced model (3D-VAR).",
        epilog=help_texts.MAIN,
    )
    parser.add_argument("--version", action="version", version=f"threedvar {_version()}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary, epilog, add_options in (
        ("build", "reduce a model, and save it to one file", help_texts.BUILD, _build),
        ("info", "describe a saved model", help_texts.INFO, _info),
        ("simulate", "write synthetic readings", help_texts.SIMULATE, _simulate),
        ("assimilate", "fit a saved model to readings", help_texts.ASSIMILATE, _assimilate),
    ):
        description = f"{summary.capitalize()}."
        add_options(commands.add_parser(name, help=summary, description=description, epilog=epilog))
    try:
        return parser.parse_args(_one_value_per_option(words), Namespace(debug=False))
    except SystemExit:
        return None


def _version() -> str:
    try:
        return version("threedvar-fenicsx")
    except PackageNotFoundError:
        return "(run from its source, not installed)"


def _one_value_per_option(words: Sequence[str]) -> list[str]:
    """``--mu a=1 b=2`` as two options. With nargs, --mu would swallow a file's name too."""
    result: list[str] = []
    for word in words:
        further = _FURTHER_VALUES.get(result[-2]) if len(result) > 1 else None
        if further and further.fullmatch(word):
            result.append(result[-2])
        result.append(word)
    return result


def _whole_number(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise ArgumentTypeError(f"give a whole number from {least} up, not {text!r}")
        return int(text)

    return convert


def _build(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="thermal-block, rod, or a Python file")
    add("-o", "--output", type=Path, metavar="FILE", help="where to save (default: <name>.npz)")
    add(
        "--tol",
        type=float,
        help="the relative error bound to reach (default: 1e-5 or less)",
    )
    add(
        "--timescales",
        type=float,
        nargs=2,
        metavar=("SHORTEST", "LONGEST"),
        help="of a model with a mass: the shortest time step and the longest duration",
    )
    add(
        "--cells",
        type=_whole_number(4),
        metavar="N",
        help="of thermal-block: the cells per side, a multiple of 4 (default: 64)",
    )
    add(
        "--fields",
        action=BooleanOptionalAction,
        help="save the mesh and basis, for --vtu and --plot (default: up to 256 MB)",
    )


def _saved_model(parser: ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a saved model")


def _info(parser: ArgumentParser) -> None:
    _saved_model(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _parameters(parser: ArgumentParser, purpose: str) -> None:
    parser.add_argument("--mu", action="append", default=[], metavar="NAME=VALUE", help=purpose)


def _noise(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("noise").add_mutually_exclusive_group().add_argument
    add(
        "--noise",
        action="append",
        default=[],
        metavar="STD",
        help="standard deviations: one number; NAME=VALUE for a sensor, with a number for the "
        "rest; a table file with rows 'sensor,std'; or an npy file",
    )
    add(
        "--covariance",
        type=Path,
        metavar="FILE",
        help="a table file with the covariance matrix, under a header of the sensors' names",
    )


def _tables(parser: ArgumentParser, has_readings: bool) -> None:
    add = parser.add_argument_group("reading tables").add_argument
    if has_readings:
        add("--follow", action="store_true", help="wait for more rows, until Ctrl-C")
        for option, metavar, purpose in (
            (
                "--column",
                "SENSOR=COLUMN",
                "a sensor's heading, or its column's number from 1; or a range such as 2-16 for "
                "all in order; or a file with rows 'sensor,column'",
            ),
            ("--missing", "CODE", "what the logger writes for a dead channel, such as -9999"),
            ("--ignore", "SENSOR", "count this sensor as failed"),
        ):
            add(option, action="append", default=[], metavar=metavar, help=purpose)
        add("--file-unit", metavar="UNIT", help="the readings' unit (default: as the table says)")
        add("--time", metavar="COLUMN", help="the time's heading or number (default: sought)")
        add("--date-order", metavar="ORDER", help="dmy, mdy or ymd (default: as the dates show)")
        add("--sheet", help="the sheet of READINGS, by name or by number from 1")
    add("--decimal", metavar="MARK", help="'.' or ',' (default: as the numbers show)")
    add("--encoding", metavar="NAME", help="such as cp1250 (default: UTF-8, else Windows-1252)")


def _series(parser: ArgumentParser, has_readings: bool) -> None:
    add = parser.add_argument_group("time series, for a model with timescales").add_argument
    if has_readings:
        add("--steady", action="store_true", help="take each row as a steady state of its own")
        add(
            "--signal",
            action="append",
            default=[],
            metavar="NAME[=COLUMN]",
            help="a parameter with a value in each row (default: without --estimate, all that "
            "--mu leaves out, by their names)",
        )
        add(
            "--memory",
            metavar="TIME",
            help="over which the correction changes: a time, 0, evidence, or inf for a constant "
            "one (default)",
        )
        add(
            "--time-unit",
            choices=("ms", "s", "min", "h", "d", "a"),
            help="the model's, to which the table's times are converted (default: s)",
        )
        add(
            "--uncertain",
            action="append",
            default=[],
            metavar="STATE",
            help="a standard deviation of the initial state: a number, or a state's name",
        )
    else:
        add("--interval", type=float, metavar="TIME", help="between the rows of one history")
    add("--initial", metavar="STATE", help="a number, a state's name, or steady (default)")
    add("--substeps", type=_whole_number(1), metavar="N", help="time steps per row (default: 1)")


def _simulate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    _saved_model(parser)
    _parameters(parser, "a parameter's value; give one for each")
    add(
        "--correction",
        type=float,
        nargs="+",
        metavar="C",
        help="the coefficient of each of the correction's expressions (default: zero)",
    )
    add("--sets", type=_whole_number(1), default=1, metavar="N", help="how many rows (default: 1)")
    add("--seed", type=_whole_number(0), metavar="N", help="makes the noise repeatable")
    add("-o", "--output", type=Path, metavar="FILE", help="a CSV or npy file (default: print)")
    _series(parser, has_readings=False)
    _noise(parser)
    _tables(parser, has_readings=False)


def _assimilate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    _saved_model(parser)
    add("readings", metavar="READINGS", help="a CSV, TSV, xlsx or npy file; - for standard input")
    _parameters(parser, "a known parameter; give one for each, or --estimate")
    add(
        "--lam",
        help="the trust in the readings against the model: a positive number, inf, evidence "
        "(the most likely, with the noise if none is given), or auto (discrepancy principle "
        "where the noise is given, else cross-validation)",
    )
    add = parser.add_argument_group("the Bayesian answer").add_argument
    add("--posterior", action="store_true", help="give intervals; needs no --lam and no --noise")
    add("--seed", type=_whole_number(0), default=0, metavar="N", help="of its sampler (default: 0)")
    add = parser.add_argument_group("estimating parameters").add_argument
    add("--estimate", action="store_true", help="estimate those that --mu does not give")
    add(
        "--cost",
        choices=("objective", "readings", "misfit", "evidence"),
        help="what to minimise: the 3D-VAR cost, the distance of the readings, the norm of "
        "the misfit (default), or the evidence against the parameters",
    )
    add(
        "--starts",
        type=_whole_number(1),
        metavar="N",
        help="the least number of descents; 1 is a local search (default: screen the whole box)",
    )
    _series(parser, has_readings=True)
    _noise(parser)
    _tables(parser, has_readings=True)
    results = parser.add_argument_group("results")
    add = results.add_mutually_exclusive_group().add_argument
    add("--json", action="store_true", help="print a JSON list, with an object per set of readings")
    add("-q", "--quiet", action="store_true", help="print no table")
    add = results.add_argument
    add("--csv", type=Path, metavar="FILE", help="write a row per set")
    add(
        "--vtu",
        type=Path,
        metavar="FILE",
        help="write the fields for ParaView: a file per set, or one .pvd for a time series",
    )
    add("--plot", type=Path, metavar="FILE", help="draw the fit, or a time series (png, pdf, svg)")

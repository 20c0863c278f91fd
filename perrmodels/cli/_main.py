"""Parse a command, run it, and report its errors in its own terms."""

import argparse
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NoReturn

from perrmodels._errors import DataError, DataWarning, EstimationError
from perrmodels._version import __version__
from perrmodels.cli._cohort_command import run_cohort
from perrmodels.cli._commands import run_counts, run_demo, run_fit, run_pool
from perrmodels.cli._flags import COMMANDS, EXAMPLES, as_flag
from perrmodels.cli._protocol_commands import run_init, run_study
from perrmodels.cli._wording import in_flags
from perrmodels.models._registry import MODELS
from perrmodels.render._table import wrapped


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _say("error", f"{message}. See {self.prog} --help.")
        raise SystemExit(2)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments; by default those of the process.

    Returns
    -------
    int
        The exit status: 0, or 1 if the data, an option or the fit was at fault.
    """
    try:
        try:
            return _run(vars(_parser().parse_args(argv)))
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as head, has had enough. Python would try to flush again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0


def _run(options: dict[str, Any]) -> int:
    def warn(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        _say("warning", in_flags(str(message), options))

    if hasattr(sys.stdout, "reconfigure"):
        # A column's name must not crash a console that cannot show it.
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = warn
        try:
            options["run"](options)
        except BrokenPipeError:
            raise
        except (DataError, EstimationError, OSError, ImportError, MemoryError) as error:
            _say("error", in_flags(str(error), options) or "There is not enough memory.")
            return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    def common(*examples: str) -> dict[str, Any]:
        epilog = "examples:\n  " + "\n  ".join(examples)
        return {
            "epilog": epilog,
            "formatter_class": argparse.RawDescriptionHelpFormatter,
            "allow_abbrev": False,
        }

    def command(name: str, run: Callable[..., None]) -> Any:
        summary = (run.__doc__ or "").lower().rstrip(".")
        sub = commands.add_parser(
            name,
            help=summary,
            description=run.__doc__,
            argument_default=argparse.SUPPRESS,
            **common(EXAMPLES[name]),
        )
        sub.set_defaults(run=run, command=name)
        for title, flags in COMMANDS[name].items():
            group = sub.add_argument_group(title)
            for flag, settings in flags.items():
                group.add_argument(as_flag(flag), **settings)
        return sub

    parser = _Parser(
        prog="perrmodels",
        description="Prior event rate ratio methods for health records.",
        **common(*EXAMPLES.values()),
    )
    parser.add_argument("--version", action="version", version=f"perrmodels {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    command("init", run_init).add_argument("folder", help="a new or empty folder")
    command("run", run_study).add_argument("protocol", help="a TOML file, as init writes")
    cohort = command("cohort", run_cohort)
    cohort.add_argument("people", help="a file with a row for each person")
    cohort.add_argument(
        "events",
        help=(
            "a file with a row for each event. If DuckDB is installed, only the needed rows of a "
            "Parquet file are read"
        ),
    )
    fit = command("fit", run_fit)
    fit.add_argument("file", help="a CSV, TSV, Excel, Parquet, Feather, Stata, SAS or SPSS file")
    fit.add_argument("--model", required=True, choices=list(MODELS))
    fit.add_argument("--formula", required=True, help="such as 'events ~ treated * post + age'")
    counts = command("counts", run_counts)
    counts.add_argument("--model", default="PERR", choices=["PERR", "PERD", "PERR_RR"])
    pool = command("pool", run_pool)
    pool.add_argument(
        "sites", nargs="+", help="the folders that run wrote, or the files that --json wrote"
    )
    command("demo", run_demo)
    return parser


def _say(kind: str, message: str) -> None:
    """Print a message in paragraphs. If nobody reads it, the work goes on."""
    first, *others = f"perrmodels: {kind}: {message}".split("\n")
    lines = wrapped(first) + [line for each in others for line in wrapped(each, "  ")]
    with suppress(BrokenPipeError):
        print("\n".join(lines), file=sys.stderr)

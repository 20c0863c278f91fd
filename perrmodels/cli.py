"""The command line: a thin layer over the library."""

import argparse
import inspect
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from perrmodels import datasets
from perrmodels._errors import DataError, DataWarning, EstimationError
from perrmodels._version import __version__
from perrmodels.files._read_table import read_table
from perrmodels.models._conventional_cox import ConventionalCox
from perrmodels.models._drim import DRIM
from perrmodels.models._pehr import PEHR
from perrmodels.models._perd import PERD
from perrmodels.models._perr import PERR
from perrmodels.models._perr_ag import PERR_AG
from perrmodels.models._perr_cf import PERR_CF
from perrmodels.models._perr_jf import PERR_JF
from perrmodels.models._perr_rr import PERR_RR
from perrmodels.models._perr_sc import PERR_SC
from perrmodels.paper._describe import sensitivity_table
from perrmodels.render._table import as_text, wrapped

__all__ = ["main"]

_MODELS: dict[str, Any] = {
    model.__name__: model
    for model in (
        PERR,
        PERD,
        PERR_RR,
        PERR_AG,
        PERR_SC,
        PEHR,
        PERR_CF,
        PERR_JF,
        ConventionalCox,
        DRIM,
    )
}
_EXAMPLES = {
    "demo": "perrmodels demo",
    "fit": """perrmodels fit counts.csv --model PERR --formula "events ~ treated * post" \\
      --id id --exposure years --per 1000
  perrmodels fit intervals.dta --model PERR_AG --id id --report out.html \\
      --formula "Surv(start, stop, event) ~ treated * post + age" --json out.json""",
    "counts": """perrmodels counts --model PERD --per 1000 --unit person-years \\
      --treated-prior 9642 155341 --treated-post 8727 142110 \\
      --control-prior 4298 157783 --control-post 4516 148504""",
}

_SWITCH: dict[str, Any] = {"action": "store_true"}
_READING: dict[str, dict[str, Any]] = {
    "sep": {
        "help": "the separator of a text file; 'tab' for a tab",
        "type": lambda s: "\t" if s in ("tab", "\\t") else s,
    },
    "decimal": {"help": "the decimal mark, '.' or ','"},
    "encoding": {"help": "the encoding of a text file, such as cp1250"},
    "header": {"help": "the line with the column names, counted from 1", "type": int},
    "sheet": {"help": "the sheet of a workbook"},
    "columns": {"help": "read only these columns", "nargs": "+"},
    "date_format": {"help": "the strptime format of dates, such as %%Y%%m%%d"},
}
_BUILDING: dict[str, dict[str, Any]] = {
    "id": {"help": "the column that identifies the person"},
    "cluster": {"help": "the unit of the robust variance (default: id)"},
    "weights": {"help": "a column of sampling or propensity weights"},
    "treatment": {"help": "the column of the group (default: treated)"},
    "period": {"help": "the column of the period (default: post)"},
    "treated_value": {"help": "the level that means treated, if the labels do not say"},
    "post_value": {"help": "the level that means post, if the labels do not say"},
    "missing": {"help": "drop (default) or raise"},
    "exposure": {"help": "counts: the column of person-time"},
    "per": {"help": "counts: report rates per this much person-time", "type": float},
    "cov_struct": {"help": "PERR, PERD: independence (default) or exchangeable"},
    "sample": {"help": "PERR_RR: completers (default) or all"},
    "ties": {"help": "Cox models: efron (default) or breslow"},
    "strata": {"help": "Cox models: a column of strata; repeat it for several", "action": "append"},
    "clock": {"help": "PEHR: study (default) or period"},
    "max_order": {"help": "frailty models: the event order from which to pool", "type": int},
    "time": {"help": "DRIM: the column that numbers the slices (default: slice)"},
    "death": {"help": "PERR_JF: the 0/1 column that marks a row that ends in death"},
    "death_terms": {"help": "PERR_JF: the right side of a formula for death"},
    "initial": {"help": "DRIM: joint (default) or condition"},
    "dayfirst": {
        "help": "dates in text put the day first, or not",
        "action": argparse.BooleanOptionalAction,
    },
}
_FITTING: dict[str, dict[str, Any]] = {
    "method": {"help": "PERD: poisson or ls; PEHR: ratio or pairwise; PERR_CF: penalized or ml"},
    "theta": {"help": "frailty models: a fixed frailty variance", "type": float},
    "power": {"help": "PERR_JF: a fixed power of the frailty in death", "type": float},
    "n_points": {"help": "DRIM: the number of quadrature points", "type": int},
    "cov_type": {"help": "cluster, jackknife or nonrobust"},
    "use_correction": {"help": "multiply the sandwich by G/(G-1), as Stata does", **_SWITCH},
}
_CELL: dict[str, Any] = {"nargs": 2, "type": float, "required": True, "metavar": ("EVENTS", "TIME")}
_TABLE: dict[str, dict[str, Any]] = {
    **dict.fromkeys(("treated_prior", "treated_post", "control_prior", "control_post"), _CELL),
    "per": _BUILDING["per"],
    "unit": {"help": "PERR, PERD: what to call the person-time, such as person-years"},
}
_OUTPUT: dict[str, dict[str, Any]] = {
    "u": {"help": "print a ratio's sensitivity to these values", "nargs": "+", "type": float},
    "d": {"help": "print a difference's sensitivity to these values", "nargs": "+", "type": float},
    "check": {"help": "print the checks of the assumptions", **_SWITCH},
    "report": {"help": "write a self-contained HTML page", "metavar": "PATH"},
    "json": {"help": "write the results, with no person-level data", "metavar": "PATH"},
}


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
    options = vars(_parser().parse_args(argv))
    if hasattr(sys.stdout, "reconfigure"):
        # A column's name must not crash a console that cannot show it.
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = lambda message, *args, **kwargs: _say("warning", str(message))
        try:
            options["run"](options)
        except (DataError, EstimationError, OSError, ImportError, MemoryError) as error:
            _say("error", str(error) or "There is not enough memory.")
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

    def command(name: str, run: Callable[..., None], groups: dict[str, dict[str, Any]]) -> Any:
        summary = (run.__doc__ or "").lower().rstrip(".")
        sub = commands.add_parser(
            name,
            help=summary,
            description=run.__doc__,
            argument_default=argparse.SUPPRESS,
            **common(_EXAMPLES[name]),
        )
        sub.set_defaults(run=run)
        for title, flags in groups.items():
            group = sub.add_argument_group(title)
            for flag, settings in flags.items():
                group.add_argument(_flag(flag), **settings)
        return sub

    parser = _Parser(
        prog="perrmodels",
        description="Prior event rate ratio methods for health records.",
        **common(*_EXAMPLES.values()),
    )
    parser.add_argument("--version", action="version", version=f"perrmodels {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    fit = command(
        "fit", _fit, {"model": _BUILDING, "fit": _FITTING, "file": _READING, "output": _OUTPUT}
    )
    fit.add_argument("file", help="a CSV, TSV, Excel, Parquet, Feather, Stata, SAS or SPSS file")
    fit.add_argument("--model", required=True, choices=list(_MODELS))
    fit.add_argument("--formula", required=True, help="such as 'events ~ treated * post + age'")
    counts = command(
        "counts", _counts, {"table (for PERR_RR: cases and people)": _TABLE, "output": _OUTPUT}
    )
    counts.add_argument("--model", default="PERR", choices=["PERR", "PERD", "PERR_RR"])
    command("demo", _demo, {})
    return parser


def _fit(options: dict[str, Any]) -> None:
    """Fit a model to a file."""
    model = _MODELS[options["model"]]
    building, fitting = (
        _accepted(options, _BUILDING, model.from_formula),
        _accepted(options, _FITTING, model.fit),
    )
    if model is PERR_JF:
        # Left out, it gets the library's own message.
        building.setdefault("death", None)
    _check_outputs(options)
    data = read_table(options["file"], **_accepted(options, _READING, read_table))
    _show(model.from_formula(options["formula"], data, **building).fit(**fitting), options)


def _counts(options: dict[str, Any]) -> None:
    """Analyse a published 2x2 table."""
    build = _MODELS[options["model"]].from_counts
    _check_outputs(options)
    _show(build(**_accepted(options, _TABLE, build)).fit(), options)


def _demo(options: dict[str, Any]) -> None:
    """Analyse two published studies."""
    formula, trial, table = (
        "events ~ treated * post",
        datasets.progabide(),
        datasets.proton_pump_inhibitors(),
    )
    perr, perd = PERR.from_formula, PERD.from_formula
    print(f"1. Progabide and seizures\n   {trial.attrs['source']}\n")
    _show(perr(formula, trial, exposure="exposure", id="id").fit(), {})
    print(f"\n\n2. Proton pump inhibitors and pneumonia\n   {table.attrs['source']}\n")
    _show(perr(formula, table, exposure="exposure", per=1000).fit(), {"u": [0.8, 0.9, 1, 1.1, 1.2]})
    print("\n")
    _show(perd(formula, table, exposure="exposure", per=1000).fit(), {"d": [-5, -2.5, 0, 2.5, 5]})


def _accepted(
    options: dict[str, Any], flags: dict[str, Any], function: Callable[..., Any]
) -> dict[str, Any]:
    """Pick the flags that were given, and refuse one that this model does not have."""
    given = {name: options[name] for name in flags if name in options}
    for name in given.keys() - inspect.signature(function).parameters.keys():
        raise DataError(f"{_flag(name)} does not apply to {options['model']}.")
    return given


def _check_outputs(options: dict[str, Any]) -> None:
    """Refuse, before any long fit, outputs that cannot be had or would overwrite the data."""
    if options["model"] == "DRIM" and options.keys() & {"u", "d", "check"}:
        raise DataError("--u, --d and --check do not apply to DRIM.")
    paths = [
        Path(os.path.expanduser(options[name])).resolve()
        for name in ("file", "report", "json")
        if name in options
    ]
    if len(set(paths)) < len(paths):
        raise DataError("The data, --report and --json must be different files.")
    for path in paths:
        if not path.parent.is_dir():
            raise DataError(f"There is no folder {path.parent}.")


def _show(results: Any, options: dict[str, Any]) -> None:
    parts = [str(results.summary())]
    if bias := {name: options[name] for name in ("u", "d") if name in options}:
        table = as_text(sensitivity_table(results.sensitivity(**bias)))
        parts.append(f"Sensitivity to a failure of the main assumption\n{table}")
    if "check" in options:
        parts.append(repr(results.check()))
    print("\n\n".join(parts))
    if "report" in options:
        results.report(options["report"])
    if "json" in options:
        results.to_json(options["json"])


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _as_flag(option: re.Match[str]) -> str:
    name, value = option.groups()
    if value == "False":
        return _flag(f"no_{name}")
    return _flag(name) if value in ("", "True") else f"{_flag(name)} {value}"


def _say(kind: str, message: str) -> None:
    """Print a library's message as one paragraph, with its options spelt as flags."""
    names = "|".join([*_READING, *_BUILDING, *_FITTING, *_OUTPUT])
    message = re.sub(rf"\b({names})=(True|False|'[^']*'|\d+|)", _as_flag, message)
    print("\n".join(wrapped(f"perrmodels: {kind}: {message}")), file=sys.stderr)

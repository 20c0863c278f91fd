"""The commands that estimate an effect, and how they show and write it."""

import inspect
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from perrmodels import datasets
from perrmodels._errors import DataError
from perrmodels.cli._flags import (
    ANALYSES,
    BUILDING,
    FITTING,
    READING,
    TABLE,
    as_flag,
)
from perrmodels.cli._paths import check_paths
from perrmodels.cli._wording import in_flags
from perrmodels.files._read_table import read_table
from perrmodels.models._perd import PERD
from perrmodels.models._perr import PERR
from perrmodels.models._registry import MODELS
from perrmodels.paper._describe import sensitivity_table
from perrmodels.protocol._pool_folders import pool_folders
from perrmodels.render._table import as_text
from perrmodels.render._write_whole import write_whole
from perrmodels.results._compare import compare
from perrmodels.results._comparison import Comparison
from perrmodels.results._pooled import pool
from perrmodels.results._results import read_json
from perrmodels.results._site_folder import read_site
from perrmodels.results._whole_study import gather

_TABLES = {
    ".docx": "to_docx",
    ".xlsx": "to_excel",
    ".md": "to_markdown",
    ".tex": "to_latex",
    ".html": "to_html",
}


def run_pool(options: dict[str, Any]) -> None:
    """Pool the stored results of several sites."""
    _check_outputs(options)
    paths = [Path(os.path.abspath(os.path.expanduser(path))) for path in options["sites"]]
    if len(set(paths)) < len(paths):
        raise DataError("A site is given twice.")
    # If the sites gave their files the same name, the folders above may tell them apart.
    own = [path.name if path.is_dir() else path.stem for path in paths]
    choices = own, [path.parent.name for path in paths], options["sites"]
    labels = next(names for names in choices if len(set(names)) == len(names))
    sites, floor = dict(zip(labels, options["sites"], strict=True)), "floor" in options
    if not all(path.is_dir() for path in paths):
        _show(pool(sites, floor=floor), options)
        return
    (name, main), *rest = pool_folders(sites, floor=floor).items()
    options = options | {"labels": [("outcome", name), *options.get("labels", ())]}
    if all(read_site(path).protocol.get("report", {}).get("effectiveness") for path in paths):
        options["effectiveness"] = True
    print(f"The main outcome, {name}:\n")
    _show(main, options, dict(rest))


def run_fit(options: dict[str, Any]) -> None:
    """Fit a model to a file."""
    model = MODELS[options["model"]]
    building, fitting = (
        _accepted(options, BUILDING, model.from_formula),
        _accepted(options, FITTING, model.fit),
    )
    if model._traits.deaths == "modelled":
        # Left out, it gets the library's own message.
        building.setdefault("death", None)
    _check_outputs(options)
    data = read_table(options["file"], **_accepted(options, READING, read_table))
    try:
        built = model.from_formula(options["formula"], data, **building)
    except DataError as error:
        if (
            str(error).startswith("There is no column")
            and building.get("period", "post") not in data
        ):
            raise DataError(
                f"{error} If the file has a row for each person, first build its rows from the "
                "events with 'perrmodels cohort PEOPLE EVENTS'."
            ) from error
        raise
    _show(built.fit(**fitting), options)


def run_counts(options: dict[str, Any]) -> None:
    """Analyse a published 2x2 table."""
    build = MODELS[options["model"]].from_counts
    _check_outputs(options)
    _show(build(**_accepted(options, TABLE, build)).fit(), options)


def run_demo(options: dict[str, Any]) -> None:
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
        raise DataError(f"{as_flag(name)} does not apply to {options['model']}.")
    return given


def _check_outputs(options: dict[str, Any]) -> None:
    """Refuse, before any long fit, outputs that cannot be had or would overwrite the data."""
    name = options.get("model")
    causal = [
        as_flag(each) for each in ("u", "d", "check", "calibrate", *ANALYSES) if each in options
    ]
    if name and causal and not MODELS[name]._traits.is_causal:
        raise DataError(f"These flags do not apply to {name}: {', '.join(causal)}.")
    check_paths(
        options, ("file", "sites", "calibrate"), {"report": (), "json": (), "table": _TABLES}
    )


def _show(results: Any, options: dict[str, Any], beside: dict[str, Any] | None = None) -> None:
    least, labels = options.get("min_cell"), dict(options.get("labels", ()))
    if "check" in options:
        results.check()
    unit = {key: word for key, word in labels.items() if key == "time"}
    others = (beside or {}) | {by: results.subgroups(by) for by in options.get("by", ())}
    if "over_time" in options:
        others["Time since the index"] = results.over_time(options["over_time"], labels=unit)
    if "drift" in options:
        others["Drift"] = results.drift(labels=unit)
    if "absolute" in options:
        others["Absolute effects"] = results.absolute(options["absolute"], labels=unit)
    if controls := [read_json(path) for path in options.get("calibrate", ())]:
        others["Calibrated"] = results.calibrate(controls if len(controls) > 1 else controls[0])
    # The summary, the table and the files are masked as one, as the report is.
    study = gather(results._counted(), others or None, min_cell=least)
    shown, table = results._masked(study.masks), results
    summary = shown.summary(labels=labels)
    summary.extra_txt = "\n".join(in_flags(line, options) for line in summary.extra_txt.split("\n"))
    parts = [str(summary)]
    percent = "effectiveness" in options
    if others or percent or (least and "table" in options):
        every = {labels.get("outcome", "All"): results} | others if others else results
        table = compare(
            every, layout="rows" if others else "columns", labels=labels, effectiveness=percent
        )
        table = Comparison(table._entries, study.masks, replace(table._style, min_cell=least))
    if others or percent:
        parts.append(repr(table))
    if bias := {name: options[name] for name in ("u", "d") if name in options}:
        text = as_text(sensitivity_table(shown.sensitivity(**bias)))
        parts.append(f"Sensitivity to a failure of the main assumption\n{text}")
    if "check" in options:
        checks = shown.check()
        for name in ("reading", "next"):
            checks[name] = [in_flags(text, options) for text in checks[name]]
        parts.append(repr(checks))
    try:
        print("\n\n".join(parts))
    finally:
        # The files are written even if nobody reads the output to its end.
        _write(results, shown, table, others, options)


def _write(
    results: Any, shown: Any, table: Any, others: dict[str, Any], options: dict[str, Any]
) -> None:
    least, labels = options.get("min_cell"), dict(options.get("labels", ()))
    for path in options.get("table", ()):
        write = getattr(table, _TABLES[Path(path).suffix.lower()])
        if path.lower().endswith((".docx", ".xlsx")):
            write(path, labels=labels)
        else:
            write_whole(path, write(labels=labels).encode())
    if "report" in options:
        results.report(
            options["report"],
            labels=labels,
            min_cell=least,
            others=others or None,
            effectiveness="effectiveness" in options,
        )
    if "json" in options:
        shown.to_json(options["json"])

"""The command `cohort`: from files of people and records to the rows for a model."""

import inspect
from pathlib import Path
from typing import Any

import pandas as pd

from perrmodels._errors import DataError
from perrmodels.cli._flags import COHORT, COHORT_FILES, MATCHING, as_flag
from perrmodels.cli._paths import check_paths
from perrmodels.cohorts.choosing._match import match
from perrmodels.cohorts.engines._engines import is_for_duckdb
from perrmodels.cohorts.periods._cohort import Cohort
from perrmodels.files._read_table import is_table_name, read_table, reading_options
from perrmodels.render._write_whole import write_whole
from perrmodels.results._people_tables import flow

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".parquet": None}


def run_cohort(options: dict[str, Any]) -> None:
    """Build the rows for a model from people and their events."""
    matching, building = (
        {k: options[k] for k in flags if k in options} for flags in (MATCHING, COHORT)
    )
    if matching and "treated_at" not in matching:
        raise DataError(
            f"{as_flag(next(iter(matching)))} is for matching, which needs --treated-at."
        )
    if matching and building.keys() & {"treatment", "treated_value", "index"}:
        raise DataError("Matching makes the group and the index time. Leave out their flags.")
    if "origin" in options and "intervals" not in options:
        raise DataError("--origin applies to --intervals only.")
    if "code" in options and "codes" not in options:
        raise DataError("--code names the column in which to look for --codes. Give those too.")
    paths = {name: options[name] for name in ("people", "events")}
    if (path := _code_list(options.get("codes", ()))) is not None:
        paths["codes"] = path
    check_paths(options, list(paths), dict.fromkeys(("counts", "intervals"), _SEPARATORS))
    tables = _read(paths, options)
    if "codes" in tables:
        building["codes"] = tables["codes"]

    people, events = tables["people"], tables["events"]
    steps = {"Given": people}
    if matching:
        # Any column of that name in the file is not the group that matching makes.
        steps["Given"] = people.drop(columns="treated", errors="ignore")
        people = steps["Matched"] = _matched(people, events, matching, building)
    cohort = Cohort.from_events(people, events, **building)
    roles = {k: building[k] for k in ("id", "treatment", "treated_value") if k in building}
    parts = [
        flow(steps | {"Kept": cohort}, **roles),
        cohort.flow[cohort.flow.any(axis=1)].to_string(),
    ]
    if cohort.time_out.drop(columns="at risk").to_numpy().any():
        times = cohort.time_out.to_string(float_format="{:,.1f}".format)
        parts.append(f"Time taken out, and time left at risk; in days for dates\n{times}")
    if matching:
        parts.append(people.matching)
    try:
        print(*parts, sep="\n\n")
    finally:
        # The files are written even if nobody reads the output to its end.
        if "counts" in options:
            _write_rows(cohort.counts(), options["counts"])
        if "intervals" in options:
            origin = options.get("origin", "prior_start")
            _write_rows(cohort.intervals(origin), options["intervals"])


def _code_list(codes: list[str]) -> str | None:
    """Return the path of the file that --codes names, or None if it gives the codes themselves."""
    files = [each for each in codes if is_table_name(each)]
    if files and len(codes) > 1:
        raise DataError(f"--codes takes codes or one file, but {files[0]} has others beside it.")
    return files[0] if files else None


def _read(paths: dict[str, str], options: dict[str, Any]) -> dict[str, Any]:
    """Read each file with those of the flags that suit its format. DuckDB reads Parquet events."""
    own: dict[str, dict[str, Any]] = {role: {} for role in paths}
    for name in (name for name in COHORT_FILES if name in options):
        roles = [role for role, path in paths.items() if name in reading_options(path)]
        values = options[name] if isinstance(options[name], list) else [options[name]]
        if not roles:
            raise DataError(f"{as_flag(name)} does not apply to the format of any of the files.")
        if len(values) not in (1, len(roles)):
            raise DataError(
                f"{as_flag(name)} takes one value, or one for each of: {', '.join(roles)}."
            )
        for place, role in enumerate(roles):
            own[role][name] = values[place if len(values) > 1 else 0]
    is_cut = is_for_duckdb(paths["events"])
    return {
        role: path if role == "events" and is_cut else read_table(path, **own[role])
        for role, path in paths.items()
    }


def _matched(people: Any, events: Any, matching: dict[str, Any], building: dict[str, Any]) -> Any:
    """Match, with the cohort's flags that matching has too."""
    shared = building.keys() & inspect.signature(match).parameters.keys()
    given: dict[str, Any] = matching | {"calipers": dict(matching.get("calipers", ()))}
    if "prompt_window" in matching:
        given["events"] = events
    else:
        # Matching reads the events only to correct for those that prompt treatment.
        shared -= {"codes", "code", "repeat_within"}
    return match(people, **given, **{name: building[name] for name in shared})


def _write_rows(rows: pd.DataFrame, path: str) -> None:
    sep = _SEPARATORS[Path(path).suffix.lower()]
    write_whole(
        path, rows.to_csv(sep=sep, index=False).encode() if sep else rows.to_parquet(index=False)
    )

"""The flags of each command. They are the library's options, with hyphens."""

import argparse
import re
from typing import Any

EXAMPLES = {
    "init": "perrmodels init example",
    "run": "perrmodels run example/study.toml --out example/results",
    "demo": "perrmodels demo",
    "cohort": """perrmodels cohort people.csv events.parquet --treated-at first_rx --on sex \\
      --calipers age=2 --seed 1 --prior 365 --post 365 --intervals intervals.csv""",
    "pool": "perrmodels pool north.json south.json --table pooled.docx",
    "fit": """perrmodels fit counts.csv --model PERR --formula "events ~ treated * post" \\
      --id id --exposure years --per 1000
  perrmodels fit intervals.dta --model PERR_AG --id id --report out.html \\
      --formula "Surv(start, stop, event) ~ treated * post + age" --json out.json""",
    "counts": """perrmodels counts --model PERD --per 1000 --unit person-years \\
      --treated-prior 9642 155341 --treated-post 8727 142110 \\
      --control-prior 4298 157783 --control-post 4516 148504""",
}

_SWITCH: dict[str, Any] = {"action": "store_true"}
READING: dict[str, dict[str, Any]] = {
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
BUILDING: dict[str, dict[str, Any]] = {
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
FITTING: dict[str, dict[str, Any]] = {
    "method": {
        "help": "PERR_SC: conditional or forward; PERD: poisson or ls; PEHR: ratio or pairwise; "
        "PERR_CF: penalized or ml"
    },
    "theta": {"help": "frailty models: a fixed frailty variance", "type": float},
    "power": {"help": "PERR_JF: a fixed power of the frailty in death", "type": float},
    "n_points": {"help": "DRIM: the number of quadrature points", "type": int},
    "cov_type": {"help": "cluster, jackknife or nonrobust"},
    "use_correction": {"help": "multiply the robust variance by G/(G-1), as Stata does", **_SWITCH},
}
_CELL: dict[str, Any] = {"nargs": 2, "type": float, "required": True, "metavar": ("EVENTS", "TIME")}
TABLE: dict[str, dict[str, Any]] = {
    **dict.fromkeys(("treated_prior", "treated_post", "control_prior", "control_post"), _CELL),
    "per": BUILDING["per"],
    "unit": {"help": "PERR, PERD: what to call the person-time, such as person-years"},
}
OUTPUT: dict[str, dict[str, Any]] = {
    "u": {"help": "print a ratio's sensitivity to these values", "nargs": "+", "type": float},
    "d": {"help": "print a difference's sensitivity to these values", "nargs": "+", "type": float},
    "check": {"help": "print the checks of the assumptions", **_SWITCH},
    "report": {"help": "write the report: an HTML page, or a .docx", "metavar": "PATH"},
    "json": {"help": "write the results, with no person-level data", "metavar": "PATH"},
}


def _window(text: str) -> float | None:
    return None if text == "all" else float(text)


def _age(text: str) -> int | None:
    return None if text == "all" else int(text)


def _time(text: str) -> float | str:
    return float(text) if re.fullmatch(r"-?\d{1,6}(\.\d*)?", text) else text


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, not {text!r}")
    return name, value


def _caliper(text: str) -> tuple[str, float]:
    name, width = _pair(text)
    return name, float(width)


_MANY: dict[str, Any] = {"nargs": "+", "action": "extend"}
_LENGTH: dict[str, Any] = {"type": _window, "required": True}
PAPER: dict[str, dict[str, Any]] = {
    "table": {
        "help": "write the table: .docx, .xlsx, .md, .tex or .html",
        "metavar": "PATH",
        **_MANY,
    },
    "min_cell": {"help": "mask counts below this, everywhere but in the warnings", "type": int},
    "effectiveness": {"help": "add 100 x (1 - ratio) to the table and the report", **_SWITCH},
    "labels": {
        "help": "words to print in place of the usual ones, such as treated=Vaccinated",
        "type": _pair,
        **_MANY,
    },
}
OUTPUT |= PAPER | {
    "calibrate": {"help": "the stored results of negative controls", "metavar": "JSON", **_MANY},
}
ANALYSES: dict[str, dict[str, Any]] = {
    "by": {"help": "columns to give subgroups for", **_MANY},
    "over_time": {
        "help": "give the effect in windows, cut at these times since the index",
        "metavar": "CUT",
        "type": float,
        **_MANY,
    },
    "drift": {
        "help": "give the effect if the groups were drifting apart before the index",
        **_SWITCH,
    },
    "absolute": {
        "help": "give the number needed to treat, and the rate difference per 1000 or per PER",
        "metavar": "PER",
        "type": float,
        "nargs": "?",
        "const": 1000.0,
    },
}
MATCHING: dict[str, dict[str, Any]] = {
    "treated_at": {"help": "the column with the start of treatment; giving it turns matching on"},
    "on": {"help": "columns to match exactly", **_MANY},
    "calipers": {"help": "largest differences, such as age=2", "type": _caliper, **_MANY},
    "ratio": {"help": "the most controls for one treated person", "type": int},
    "replace": {"help": "let a control serve in several sets", **_SWITCH},
    "controls": {"help": "never_treated (default) or not_yet_treated"},
    "washout": {"help": "the time that both groups need before the index", "type": float},
    "born": {"help": "the column with the date or year of birth; it adds the age"},
    "ages": {
        "help": "the youngest and the oldest age at the index; 'all' for no limit",
        "nargs": 2,
        "type": _age,
    },
    "prompt_window": {"help": "for how long an event prompts treatment", "type": float},
    "prompt_factor": {"help": "by what factor (default: estimated)", "type": float},
    "prompt_method": {"help": "weights (default) or shift"},
    "balance": {"help": "the columns whose balance to print", **_MANY},
    "seed": {"help": "the same seed gives the same sets", "type": int},
}
COHORT: dict[str, dict[str, Any]] = {
    "prior": {"help": "the prior window's length, in days for dates; or 'all'", **_LENGTH},
    "post": {"help": "the post window's length; or 'all'", **_LENGTH},
    "gap": {"help": "time to leave out before the index", "type": float},
    "lag": {"help": "time to leave out after the index", "type": float},
    "full_windows": {"help": "prior or both: keep only people with whole windows"},
    "prior_end": {"help": "the column with the time at which the prior period ends"},
    "study_end": {"help": "a date or time that ends all follow-up", "type": _time},
    "study_start": {"help": "a date or time before which nobody is followed", "type": _time},
    "death": {"help": "the column with the time of death"},
    "after_death": {"help": "records dated after death: raise (default) or drop"},
    "codes": {"help": "the codes of the outcome, or one file that lists them", **_MANY},
    "code": {"help": "the events' column of codes (default: code)"},
    "repeat_within": {"help": "the time not at risk after each record", "type": float},
    "until": {"help": "the events' column with their ends, such as discharge"},
    "ongoing": {"help": "people in an event at the index: keep (default) or drop"},
    "before_death": {"help": "the time not at risk before death", "type": float},
    "season": {"help": "the first and last day at risk, such as 12-01 03-31", "nargs": 2},
    "post_end": {
        "help": "the column with the time at which the post period ends, such as treatment_end"
    },
    **{name: BUILDING[name] for name in ("id", "treatment", "treated_value", "dayfirst")},
    "entry": {"help": "the column with the start of follow-up (default: entry)"},
    "index": {"help": "the column with the index time (default: index_time)"},
    "exit": {"help": "the column with the end of follow-up (default: exit)"},
    "time": {"help": "the events' column of times (default: time)"},
    "index_day": {"help": "for an event at the index: prior (default), drop or post"},
    "duplicates": {"help": "merge (default) or keep"},
    "date_format": READING["date_format"],
}
ROWS: dict[str, dict[str, Any]] = {
    "counts": {
        "help": "write a row for each person and period: .csv, .tsv or .parquet",
        "metavar": "PATH",
    },
    "intervals": {
        "help": "write (start, stop] rows, split at each event: .csv, .tsv or .parquet",
        "metavar": "PATH",
    },
    "origin": {"help": "the time scale of the intervals: prior_start (default), index or calendar"},
}
COHORT_FILES: dict[str, dict[str, Any]] = {
    **{name: READING[name] for name in ("sep", "decimal", "encoding")},
    "header": {
        "help": "the line with the column names, for all files or each",
        "type": int,
        **_MANY,
    },
    "sheet": {"help": "the sheet, for all workbooks or each", **_MANY},
}
POOLING: dict[str, dict[str, Any]] = {
    "floor": {"help": "never let the variance be less than the usual one", **_SWITCH},
}
RUNNING: dict[str, dict[str, Any]] = {
    "out": {
        "help": "the folder to write; it must be new or empty",
        "metavar": "FOLDER",
        "required": True,
    },
    "overwrite": {"help": "replace the results of an earlier run in that folder", **_SWITCH},
    "no_progress": {"help": "show no progress bar", **_SWITCH},
}
# Each command's flags, under their headings in its help.
COMMANDS: dict[str, dict[str, dict[str, Any]]] = {
    "init": {},
    "run": {"output": RUNNING},
    "cohort": {"cohort": COHORT, "matching": MATCHING, "files": COHORT_FILES, "output": ROWS},
    "fit": {
        "model": BUILDING,
        "fit": FITTING,
        "file": READING,
        "further analyses": ANALYSES,
        "output": OUTPUT,
    },
    "counts": {"table (for PERR_RR: cases and people)": TABLE, "output": OUTPUT},
    "pool": {
        "pooling": POOLING,
        "output": {
            name: OUTPUT[name]
            for name in ("u", "d", "report", "json", "table", "labels", "effectiveness")
        },
    },
    "demo": {},
}


def as_flag(name: str) -> str:
    """Spell an option as its flag."""
    return "--" + name.replace("_", "-")

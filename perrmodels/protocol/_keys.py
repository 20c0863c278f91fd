"""The keys of each section, and what values they take.

They come from the signatures of the functions that they go to, so a new option is a key at once.
"""

import datetime
import inspect
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from numbers import Real
from typing import Any, Literal, get_args, get_origin

from perrmodels._errors import DataError
from perrmodels._options import choice, finite, flag, positive, whole
from perrmodels.cohorts.choosing._ages import age_range
from perrmodels.cohorts.choosing._candidates import caliper_widths
from perrmodels.cohorts.choosing._match import match
from perrmodels.cohorts.choosing._new_users import new_users
from perrmodels.cohorts.choosing._propensity import propensity
from perrmodels.cohorts.periods._cohort import Cohort
from perrmodels.cohorts.periods._time_out import read_season
from perrmodels.columns._date_formats import checked_format
from perrmodels.files._read_table import read_table
from perrmodels.models._registry import MODELS
from perrmodels.protocol._formulas import checked_formula
from perrmodels.results._results import Results
from perrmodels.study._steps import Origin

FORMAT_VERSION = 1
# The default of a key that has none.
REQUIRED = inspect.Parameter.empty
Check = Callable[[str, Any], Any]


@dataclass(frozen=True)
class Key:
    """How to `check` a value and put it in the function's own form, and the `default`."""

    check: Check
    default: Any = None

    def read(self, name: str, value: Any) -> Any:
        """Check a value. TOML has no None, so false switches an option off."""
        is_optional = self.default is None or name == "max_order"
        if is_optional and (value is None or (value is False and name not in _MAY_BE_FALSE)):
            return None
        return self.check(name, value)


def _as_given(name: str, value: Any) -> Any:
    return value


def _text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise DataError(f"{name} must be text in quotes, not {value!r}.")
    if not value and name not in ("title", "notes", "labels"):
        raise DataError(f"{name} must not be empty.")
    return value


def _texts(name: str, value: Any) -> list[str]:
    given = list(value) if isinstance(value, list | tuple) else [value]
    return [_text(name, each) for each in given]


def _one_of(*allowed: str) -> Check:
    def check(name: str, value: Any) -> Any:
        choice(name, value, allowed)
        return value

    return check


def _length(name: str, value: Any, *, or_zero: bool = False) -> Any:
    number = positive(name, value, or_zero=or_zero)
    return int(number) if number.is_integer() else number


def _is_unlimited(value: Any) -> bool:
    return value is None or (isinstance(value, str | float) and value in ("all", math.inf))


def _window(name: str, value: Any) -> Any:
    return None if _is_unlimited(value) else _length(name, value)


def _ages(name: str, value: Any) -> Any:
    if isinstance(value, list | tuple):
        value = [None if _is_unlimited(age) else age for age in value]
    return age_range(value, "born")


def _moment(name: str, value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, datetime.date | str | Real):
        raise DataError(f"{name} must be a date such as 2010-01-31, or a number, not {value!r}.")
    return value


def _cuts(name: str, value: Any) -> list[float]:
    given = list(value) if isinstance(value, list | tuple) else [value]
    cuts = [_length(name, each) for each in given]
    if cuts != sorted(set(cuts)):
        raise DataError(f"{name} must be increasing times since the index, such as [56, 182].")
    return cuts


def _table_of_texts(name: str, value: Any) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise DataError(f'{name} must be a table, such as {{ name = "text" }}, not {value!r}.')
    return {str(key): _text(name, each) for key, each in value.items()}


def _version(name: str, value: Any) -> int:
    if whole(name, value) > FORMAT_VERSION:
        raise DataError(
            f"This protocol is of format version {value}, and this perrmodels reads those up to "
            f"{FORMAT_VERSION}. Upgrade perrmodels."
        )
    return int(value)


_MAY_BE_FALSE = ("dayfirst", "treated_value", "min_cell")
_ZERO_OR_MORE = partial(_length, or_zero=True)
# The keys whose annotations do not say enough. Code lists are checked when they are read.
_BY_NAME: dict[str, Check] = {
    **dict.fromkeys(("treated", "comparator", "treated_value"), _as_given),
    **dict.fromkeys(("on", "balance", "strata", "columns", "notes"), _texts),
    **dict.fromkeys(("washout", "index_within", "theta"), _ZERO_OR_MORE),
    **dict.fromkeys(("study_start", "study_end"), _moment),
    **dict.fromkeys(("prior", "post"), _window),
    "ages": _ages,
    "season": lambda name, value: read_season(value),
    "calipers": lambda name, value: caliper_widths(value),
    "supply": lambda name, value: value if isinstance(value, str) else _length(name, value),
    "sep": lambda name, value: "\t" if value in ("tab", "\\t") else _text(name, value),
    "seed": partial(whole, least=0),
    "power": finite,
    "date_format": lambda name, value: checked_format(value),
    "cov_struct": _one_of("independence", "exchangeable"),
    "death_terms": checked_formula,
    "labels": _table_of_texts,
}


def _check_of(parameter: inspect.Parameter) -> Check:
    if parameter.name in _BY_NAME:
        return _BY_NAME[parameter.name]
    kind = parameter.annotation
    if get_origin(kind) is not Literal:
        kind = next(iter(get_args(kind)), kind)
    if get_origin(kind) is Literal:
        return _one_of(*get_args(kind))
    if kind is float:
        return _ZERO_OR_MORE if parameter.default == 0 else _length
    checks: dict[Any, Check] = {str: _text, bool: flag, int: whole}
    return checks[kind]


def keys_of(function: Callable[..., Any], but: Collection[str] = ()) -> dict[str, Key]:
    """Return a key for each of a function's options."""
    return {
        name: Key(_check_of(parameter), parameter.default)
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY and name not in but
    }


@cache
def model_keys(model: str) -> tuple[dict[str, Key], dict[str, Key]]:
    """Return the keys of a model's `from_cohort`, and those of its `fit`."""
    kind = MODELS[model]
    # A cohort's rows have fixed names for these.
    settled = {"id", "treatment", "period", "treated_value", "post_value", "exposure", "time"}
    settled |= {"death", "dayfirst", "date_format"}
    building = {"terms": Key(checked_formula, "")}
    if kind._input.origin is not None:
        building["origin"] = Key(_one_of(*get_args(Origin)), kind._input.origin)
        settled.add("per")
    return building | keys_of(kind.from_formula, settled), keys_of(kind.fit)


def _date_formats(name: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        return {column: checked_format(each) for column, each in value.items()}
    return checked_format(value)


_OF_RECORDS = ("codes", "code", "time", "events")
_MODELS = [name for name, model in MODELS.items() if model._traits.is_causal]

TOP = {
    "format_version": Key(_version, FORMAT_VERSION),
    "title": Key(_text),
    "seed": Key(_BY_NAME["seed"], 1),
}
READING = keys_of(read_table) | {"date_format": Key(_date_formats)}
FILE = {"file": Key(_as_given)} | READING
NEW_USERS = keys_of(new_users, _OF_RECORDS)
COHORT = keys_of(Cohort.from_events, _OF_RECORDS)
COHORT["index_day"] = replace(COHORT["index_day"], default="drop")
DESIGN = {
    "follow": Key(_one_of("intention_to_treat", "as_treated"), "intention_to_treat"),
    "treated_at": Key(_text),
    **NEW_USERS,
    **COHORT,
}
# These name the people's columns. Like `dayfirst`, they go to every step that has the option.
OF_PEOPLE = ["id", "entry", "exit", "death", "born", "treated_at", "treatment", "treated_value"]
OF_PEOPLE += ["index", "dayfirst"]
PEOPLE = FILE | {name: DESIGN[name] for name in OF_PEOPLE}
DATED = FILE | {"id": Key(_text), "code": Key(_text, "code"), "time": Key(_text, "time")}
PRESCRIPTIONS = DATED | {name: DESIGN[name] for name in ("supply", "dayfirst")}
RECORDS = DATED | {name: DESIGN[name] for name in ("until", "dayfirst")}
CODES = {"codes": Key(_as_given)}
CODE_LIST = FILE | {"column": Key(_text)}
HISTORY = DATED | CODES | {"lookback": Key(_window)}
# These are the same for every step.
_SHARED = (*OF_PEOPLE, "date_format", "study_start", "study_end")
_OWN_SEED = {"seed": Key(_BY_NAME["seed"], REQUIRED)}
MATCH = keys_of(match, (*_OF_RECORDS, *_SHARED)) | _OWN_SEED
# What matching takes from the design. Its `repeat_within` is only for events that prompt treatment.
OF_MATCHING = keys_of(match, _OF_RECORDS).keys() & DESIGN.keys() - {"repeat_within"}
PROPENSITY = {"formula": Key(checked_formula, REQUIRED)} | keys_of(propensity, _SHARED) | _OWN_SEED
# These are worked out from one fit, and other analyses do not inherit them.
FURTHER = {"subgroups": Key(_texts), "over_time": Key(_cuts), "drift": Key(flag, False)}
# What a model's options may be is checked once the model is known.
ANALYSIS = {
    "model": Key(_one_of(*_MODELS), "PERR_SC"),
    **FURTHER,
    **{
        name: Key(_as_given, REQUIRED)
        for model in _MODELS
        for keys in model_keys(model)
        for name in keys
    },
}
REPORT = keys_of(Results.report, ("title", "table1", "flow", "others")) | {
    "table1": Key(_texts),
    "median": Key(_texts),
}
# An outcome, a negative control or a variation.
OWN = DESIGN | ANALYSIS | DATED | CODES
OWN |= dict.fromkeys(("records", "match", "propensity"), Key(_as_given, REQUIRED))
SECTIONS = {
    "people": PEOPLE,
    "prescriptions": PRESCRIPTIONS,
    "records": RECORDS,
    "design": DESIGN,
    "match": MATCH,
    "propensity": PROPENSITY,
    "analysis": ANALYSIS,
    "report": REPORT,
}
# In these the user chooses the keys, which name columns or analyses.
NAMED = ("history", "outcomes", "negative_controls", "variations")

"""Made-up primary care records with known effects, for the example protocol.

A hidden frailty raises a person's rate of every illness, of starting the drug, and of death. Times
are whole days from the start of the records, and rates are per year.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from perrmodels._types import Floats, Ints

_FIRST_DAY, _DAYS, _YEAR = np.datetime64("2010-01-01"), 3651, 365.25
# The drug acts until the supply and the grace period of the last prescription are over.
_SUPPLY, _GRACE = 28, 30
_CODES_A_LIST, _PEOPLE_A_PRACTICE = 4, 1500


@dataclass(frozen=True)
class Illness:
    """Its mean `rate`, the `ratio` while on the drug, and the mean number of repeated codes."""

    rate: float
    ratio: float = 1
    repeats: float = 0


ILLNESSES = {
    "pneumonia": Illness(0.25, 1.3, repeats=0.6),
    "kidney_injury": Illness(0.12, 1.5, repeats=0.6),
    "earwax": Illness(0.25, repeats=0.2),
    "copd": Illness(0.03),
    "other": Illness(0.3),
}


@dataclass(frozen=True)
class Extract:
    """The three tables, and a code list for each drug and each illness."""

    patients: pd.DataFrame
    issues: pd.DataFrame
    observations: pd.DataFrame
    lists: dict[str, pd.DataFrame]


def primary_care(n: int, seed: int, illnesses: Mapping[str, Illness] = ILLNESSES) -> Extract:
    """Draw the records of `n` people over ten years."""
    rng = np.random.default_rng(seed)
    frailty, is_female = rng.gamma(1.5, 1 / 1.5, n), rng.random(n) < 0.52
    born = rng.integers(1925, 1975, n)
    frailty *= np.exp((1950 - born) / 50)

    def wait(hazard: Floats | float) -> Floats:
        return np.ceil(_YEAR * rng.exponential(size=n) / hazard)  # type: ignore[no-any-return]

    registered = rng.integers(-4000, _DAYS - 400, n)
    entry = np.maximum(registered, 0)
    leaves, dies = entry + wait(0.04), entry + wait(0.015 * frailty)
    end = np.minimum(np.minimum(leaves, dies), _DAYS)
    starts = entry + wait(0.05 * frailty**0.7)
    issued = rng.geometric(1 / 12, n)
    stops = starts + _SUPPLY * issued + _GRACE
    ids = 100_000 + np.arange(n)
    patients = {
        "patid": ids,
        "pracid": 1 + rng.integers(max(n // _PEOPLE_A_PRACTICE, 1), size=n),
        "gender": np.where(is_female, "Female", "Male"),
        "yob": born,
        "regstartdate": _dates(registered),
        "regenddate": _dates(np.where(end < _DAYS, end, np.nan)),
        "deathdate": _dates(np.where(dies == end, dies, np.nan)),
    }

    # The second drug does nothing, and frailty matters less for who gets it.
    other_starts = entry + wait(0.03 * frailty**0.2)
    drugs = {
        "ppi": ("proton pump inhibitor", starts, issued),
        "h2ra": ("H2 receptor antagonist", other_starts, rng.geometric(1 / 12, n)),
    }
    lists, issues = {}, []
    for number, (name, (term, first, count)) in enumerate(drugs.items()):
        lists[name] = _code_list("prodcodeid", 900 + number, term)
        who = np.repeat(np.arange(n), count * (first < end))
        day = first[who] + _SUPPLY * (np.arange(len(who)) - who.searchsorted(who))
        who, day = who[day < end[who]], day[day < end[who]]
        columns = {"patid": ids[who], "issuedate": _dates(day)}
        columns["prodcodeid"] = rng.choice(lists[name]["prodcodeid"], len(who))
        # Real records often lack the duration, and give it as zero.
        columns["duration"] = np.where(rng.random(len(who)) < 0.1, 0, _SUPPLY)
        issues.append(pd.DataFrame(columns))

    records = []
    for number, (name, illness) in enumerate(illnesses.items(), 1):
        lists[name] = _code_list("medcodeid", number, name.replace("_", " "))
        # Draw events at the highest rate that a person can have, and then thin them.
        highest = max(illness.ratio, 1)
        expected = illness.rate * highest * frailty * (end - entry) / _YEAR
        who = np.repeat(np.arange(n), rng.poisson(expected))
        day = entry[who] + np.ceil(rng.random(len(who)) * (end - entry)[who])
        is_on_drug = (day > starts[who]) & (day <= stops[who])
        kept = highest * rng.random(len(who)) < np.where(is_on_drug, illness.ratio, 1)
        who, day = _with_repeats(who[kept], day[kept], illness.repeats, rng)
        who, day = who[day <= end[who]], day[day <= end[who]]
        codes = rng.choice(lists[name]["medcodeid"], len(who))
        records.append(
            pd.DataFrame({"patid": ids[who], "obsdate": _dates(day), "medcodeid": codes})
        )
    lists.pop("other", None)
    return Extract(pd.DataFrame(patients), _in_order(issues), _in_order(records), lists)


def _in_order(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Join some records, and sort them by the first two columns: the person and the date."""
    table = pd.concat(parts)
    return table.sort_values(list(table.columns[:2]), ignore_index=True)


def _with_repeats(
    who: Ints, day: Floats, mean: float, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """Add further codes for the same illness, in the three weeks after it."""
    again = np.repeat(np.arange(len(who)), rng.poisson(mean, len(who)))
    later = day[again] + rng.integers(1, 22, len(again))
    return np.append(who, who[again]), np.append(day, later)


def _code_list(column: str, number: int, term: str) -> pd.DataFrame:
    places = np.arange(1, _CODES_A_LIST + 1)
    codes = 9_000_000_000_000_011 + 10_000 * number + 100 * places
    return pd.DataFrame({column: codes, "term": [f"Made-up code {i} for {term}" for i in places]})


def _dates(days: Floats) -> Floats:
    return _FIRST_DAY + days.astype("timedelta64[D]")

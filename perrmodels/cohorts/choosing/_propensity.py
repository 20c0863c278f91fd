"""Balance two groups that have their own index times, by a propensity score."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import expit

from perrmodels._errors import DataError, counted, first_few, warn
from perrmodels._options import choice, generator, positive, whole
from perrmodels._types import Floats, Ints
from perrmodels.cohorts._linking import require_times
from perrmodels.cohorts._times import length
from perrmodels.cohorts.choosing import _balance as balancing
from perrmodels.cohorts.choosing._candidates import exact_strata
from perrmodels.cohorts.choosing._matching import (
    Matching,
    effective_sizes,
    warn_of_extremes,
    warn_of_short_sets,
)
from perrmodels.cohorts.choosing._nearest_controls import nearest
from perrmodels.cohorts.choosing._observation import indexed_rows
from perrmodels.cohorts.choosing._people import MatchedPeople, as_people, with_columns
from perrmodels.cohorts.choosing._score import fitted_logit
from perrmodels.columns._dates import DateStyle, read_times
from perrmodels.columns._frames import as_frame, column, named_columns
from perrmodels.columns._measures import Variable, named_variables
from perrmodels.samples._formula import parse
from perrmodels.samples._sample import GROUPS
from perrmodels.samples._terms import Terms
from perrmodels.study._counts import NOT_DRAWN, Losses, Reason, left_out_frame
from perrmodels.study._groups import read_indicator, recode
from perrmodels.study._steps import Scored
from perrmodels.study._trail import Names, believed, describing

_MISSING = Reason("a missing value for the score")
_UNMATCHED = Reason("treated, with no eligible control", "treated")
_UNLIKE = Reason("control, with values that no treated person has", "control")
_IMBALANCE = 0.1


def propensity(
    people: Any,
    formula: str,
    *,
    method: Literal["weights", "match"] = "weights",
    caliper: float = 0.2,
    ratio: int = 1,
    on: str | Sequence[str] = (),
    index_within: float | None = None,
    balance: str | Sequence[str] | None = None,
    seed: int | np.random.Generator | None = None,
    treated_value: Any = None,
    id: str = "id",
    entry: str = "entry",
    exit: str = "exit",
    index: str = "index_time",
    dayfirst: bool | None = None,
    date_format: str | None = None,
) -> MatchedPeople:
    """Weight or match the controls to the treated by a propensity score.

    The score comes from a logistic regression. Everyone keeps their own index time, so this suits a
    study with an active comparator.

    Parameters
    ----------
    people : pandas.DataFrame, polars.DataFrame or pyarrow.Table
        A row for each person, as `new_users` gives with a comparator. It is never changed.
    formula : str
        A patsy formula with the group on the left, such as ``"treated ~ age + sex"``.
    method : {"weights", "match"}
        "weights" gives each control the odds of their score as a weight, which estimates the
        average effect in the treated (ATT). "match" takes the nearest neighbours on the logit of
        the score, without replacement.
    caliper : float
        For "match": the largest distance, in standard deviations of the logit of the score.
    ratio : int
        For "match": the most controls for one treated person.
    on : str or sequence of str
        For "match": columns to match exactly.
    index_within : float, optional
        For "match": the most by which a pair's index times may differ, in days for dates.
    balance : str or sequence of str, optional
        The columns whose balance to report; by default those of the formula and of `on`.
        "C(region)", here or in the formula, takes numbers as the codes of categories.
    seed : int or numpy.random.Generator, optional
        For "match": the seed for breaking ties. It gives the same sets whatever the order of the
        rows.
    treated_value : optional
        The level that means "treated", if the labels do not make that clear. The column is then
        recoded to 1 and 0.
    id, entry, exit, index : str
        The columns with the person's id, the start and end of observation, and the index time.
        Entry and exit are read only if someone has several rows.
    dayfirst : bool, optional
        Whether dates written as text put the day first. Needed only where both orders fit.
    date_format : str, optional
        A `strptime` format, such as "%Y%m%d", for dates that are not otherwise read.

    Returns
    -------
    pandas.DataFrame
        The people, with ``propensity`` and ``match_weight``, and after matching ``match_set``. Fit
        with ``weights="match_weight"``. The attribute ``matching`` has the balance, the effective
        sample size and the overlap.

    Raises
    ------
    EstimationError
        If some treated people have covariate values that no control has (no overlap, or a violation
        of positivity). Controls with values that no treated person has have a score of zero, and
        are left out with a warning.
    """
    choice("method", method, ("weights", "match"))
    parsed, style = parse(formula, has_clusters=False), DateStyle(dayfirst, date_format)
    if (
        len(parsed.response) != 1
        or (name := parsed.response[0].bare) is None
        or not parsed.intercept
    ):
        raise DataError(
            "The formula needs the group's column on the left, as in 'treated ~ age + sex', and "
            "must keep its intercept."
        )
    given = as_frame(people, "people")
    indexed = indexed_rows(given, id, (entry, exit, index), style)
    frame, ids = indexed.frame, indexed.ids
    exact = named_columns(frame, on, "on")
    if method == "weights" and (caliper != 0.2 or ratio != 1 or exact or index_within is not None):
        raise DataError("caliper, ratio, on and index_within apply to method='match' only.")
    column(frame, name, "the formula")
    treated = read_indicator(frame, name, "treatment", treated_value)
    terms = Terms(parsed, frame, None, None)
    if terms.reading([name]):
        raise DataError(f"{name!r} is the group, and cannot be on the right of the formula too.")
    strata, complete = exact_strata(list(exact.values()), [], len(frame))
    complete &= treated >= 0
    for values in terms.raw_columns():
        complete &= values.notna().to_numpy()
    # In order of id, so that the order of the rows cannot change the draw.
    rows = np.flatnonzero(complete)[np.argsort(ids.codes[complete], kind="stable")]
    groups = rows[treated[rows] == 1], rows[treated[rows] == 0]
    if not all(map(len, groups)):
        raise DataError(
            f"Both groups of {name!r} need people with no missing value in the formula."
        )
    logit = np.full(len(frame), np.nan)
    logit[rows] = fitted_logit(terms.columns(rows), treated[rows])

    added = {"propensity": expit(logit), "match_weight": np.where(treated == 1, 1, np.exp(logit))}
    timing = None
    if method == "match":
        width = positive("caliper", caliper) * logit[rows][np.isfinite(logit[rows])].std(ddof=1)
        alike = groups[0], groups[1][np.isfinite(logit[groups[1]])]
        if index_within is not None:
            times = read_times([column(frame, index, "index")], style)
            require_times([frame[index]], times.values)
            timing = (
                times.values[0],
                length("index_within", index_within, times.in_days, or_zero=True),
            )
        pairs = nearest(logit, strata, alike, width, whole("ratio", ratio), timing, generator(seed))
        added |= _sets(pairs, len(frame), ratio)
    weights = np.where(complete, added["match_weight"], 0)
    faults = {
        _MISSING: ~complete,
        _UNLIKE: np.isneginf(logit),
        _UNMATCHED: (treated == 1) & (weights == 0),
    }
    losses = indexed.unobserved, Losses.first_of(ids, faults | {NOT_DRAWN: weights == 0})
    left_out = left_out_frame(losses, id)
    if len(left_out):
        each = ", ".join(
            f"{counted(n, 'person')} ({why})"
            for why, n in left_out["reason"].value_counts().items()
        )
        warn(f"Left out {counted(len(left_out), 'person')}: {each}. See the result's .matching.")
    kept = [group[weights[group] > 0] for group in groups]
    shown = _to_balance(frame, terms, exact, balance)
    after = (kept[0], None), (kept[1], weights[kept[1]])
    compared = balancing.balance(shown, exact, groups, after, asked=balance is not None)
    _warn_of_faults(compared.table, weights[kept[1]])
    counts = {"given": len(frame) + len(indexed.unobserved.ids)}
    counts |= left_out["reason"].value_counts(sort=False).to_dict()
    counts |= {
        "control, not drawn": len(groups[1]) - len(kept[1]),
        "control, kept": len(kept[1]),
        "treated, kept": len(kept[0]),
    }
    chosen = weights > 0
    own = {key: values[chosen] for key, values in added.items()}
    result = with_columns(frame[chosen].reset_index(drop=True), own, "propensity")
    recode(result, name, treated[chosen], treated_value)
    overlap, scores = _overlap(added["propensity"], weights, groups)
    sizes = effective_sizes(*(weights[group] for group in kept))
    matching = Matching(
        pd.Series(counts, name="people"),
        left_out,
        compared.table,
        sizes,
        overlap=overlap,
        _scores=scores,
        _not_shown=compared.not_shown,
        _coded=compared.coded,
    )
    step = Scored(
        method,
        tuple(dict.fromkeys(str(each.name) for each in terms.raw_columns())),
        int(ratio),
        tuple(map(str, exact)),
        float(caliper),
        None if timing is None else timing[1],
        uneven=bool(np.ptp(weights[kept[1]])),
    )
    trail = believed(given, indexed.given, read_indicator(given, name, "treatment", treated_value))
    trail = trail.then(step, indexed.given, *losses, matching=matching)
    names = replace(trail.names, id=id, group=name)
    if names.index is None and index in result.columns:
        names = Names(id, name, index)
    trail = describing(trail, result, names, ids.take(chosen), treated[chosen], weighs=True)
    return as_people(MatchedPeople, result, trail)


def _to_balance(
    frame: pd.DataFrame, terms: Terms, exact: dict[Any, pd.Series], names: Any
) -> dict[str, Variable]:
    """Choose the columns that were named, or else those of the formula and of `on`."""
    scored = {
        str(name): balancing.in_formula(frame[name], is_coded=name in terms.coded())
        for name in (values.name for values in terms.raw_columns())
        if name in frame
    }
    if names is None:
        return scored | {
            str(name): Variable(values, most_levels=balancing.FEW_LEVELS)
            for name, values in exact.items()
            if str(name) not in scored
        }
    return {
        name: variable if variable.is_coded else scored.get(name, variable)
        for name, variable in named_variables(frame, names, "balance").items()
    }


def _sets(pairs: tuple[Ints, Ints], size: int, ratio: int) -> dict[str, Any]:
    if not len(pairs[0]):
        raise DataError(
            "No treated person could be matched. Check caliper=, on= and index_within=."
        )
    sizes, weights, sets = (
        np.bincount(pairs[0], minlength=size),
        np.zeros(size),
        np.zeros(size, dtype=np.int64),
    )
    weights[pairs[0]], weights[pairs[1]] = 1, 1 / sizes[pairs[0]]
    leaders = pd.unique(pairs[0])
    sets[leaders] = np.arange(1, len(leaders) + 1)
    sets[pairs[1]] = sets[pairs[0]]
    warn_of_short_sets(sizes, ratio)
    return {"match_weight": weights, "match_set": sets}


def _warn_of_faults(table: pd.DataFrame, weights: Floats) -> None:
    apart = table["after"][table["after"].abs() > _IMBALANCE]
    if len(apart):
        warn(
            f"The groups still differ by more than {_IMBALANCE} standard deviations in "
            f"{first_few(apart.index)} (at most {apart.abs().max():.2f}). Add terms, such as "
            "squares and products, or restrict the study to where the groups overlap."
        )
    warn_of_extremes(weights, "Look at .matching.plot(), and consider method='match'.")


def _overlap(
    score: Floats, weights: Floats, groups: tuple[Ints, Ints]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the groups' ranges, and each one's shares in bins of the score, before and after."""
    table, shares = {}, {}
    edges = np.linspace(np.nanmin(score) * (1 - 1e-3), np.nanmax(score) * (1 + 1e-3), 31)
    for name, own, other in zip(GROUPS, groups, groups[::-1], strict=True):
        outside = (score[own] < score[other].min()) | (score[own] > score[other].max())
        table[name] = [*np.quantile(score[own], [0, 0.5, 1]), outside.sum(), weights[own].max()]
        for when, mass in (("before", np.ones(len(own))), ("after", weights[own])):
            shares[name, when] = np.histogram(score[own], edges, weights=mass / mass.sum())[0]
    names = ["lowest", "median", "highest", "outside", "largest_weight"]
    frame = pd.DataFrame.from_dict(table, "index", columns=names).astype({"outside": int})
    return frame, pd.DataFrame(shares, pd.IntervalIndex.from_breaks(edges))

"""Match controls to treated people, and lend them the index time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, counted, first_few, warn
from perrmodels._options import choice, flag, generator, positive, whole
from perrmodels._types import Bools, Floats, Ints
from perrmodels.cohorts._balance import balance
from perrmodels.cohorts._people import read_people, refuse_people, require_times
from perrmodels.cohorts._random_controls import assign, place
from perrmodels.cohorts._timeline import only_time, study_end_column
from perrmodels.cohorts._windows import FAR_FUTURE
from perrmodels.columns._covariates import covariate
from perrmodels.columns._date_formats import formatted
from perrmodels.columns._dates import DateStyle, Times, is_typed, read_times
from perrmodels.columns._frames import as_frame, column, refuse_rows
from perrmodels.columns._ids import Ids

_REASONS = (
    "treated at or before entry",
    "treated at or after exit",
    "treated, with a missing value to match on",
    "treated, with no eligible control",
    "untreated, with a missing value to match on",
)


@dataclass(frozen=True)
class Matching:
    """What became of the people given to `match`.

    Attributes
    ----------
    counts : pandas.Series
        The number of people given, left out for each reason, and matched.
    left_out : pandas.DataFrame
        The id and ``reason`` of each treated person without a set, and of anyone else who lacked
        a value to match on.
    balance : pandas.DataFrame
        Standardised differences, treated less controls, ``before`` and ``after`` matching, for
        each numeric column and each level of a column with up to 20. After matching, people are
        weighted by ``match_weight``.
    """

    counts: pd.Series
    left_out: pd.DataFrame
    balance: pd.DataFrame
    _given: Ids

    def __repr__(self) -> str:
        table = self.balance.round(3).to_string() if len(self.balance) else "none"
        title = "Standardised differences; after matching, weighted by match_weight"
        return f"{self.counts.to_string()}\n\n{title}\n{table}"


class MatchedPeople(pd.DataFrame):
    """A pandas frame with one more attribute, ``matching``. Frames made from it are plain ones."""

    _metadata: ClassVar[list[str]] = ["matching"]
    matching: Matching


def match(
    people: Any,
    treated_at: str,
    *,
    entry: str = "entry",
    exit: str = "exit",
    id: str = "id",
    on: str | Sequence[str] = (),
    calipers: Mapping[str, float] | None = None,
    ratio: int = 1,
    replace: bool = False,
    controls: str = "never_treated",
    study_end: Any = None,
    seed: int | np.random.Generator | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
) -> MatchedPeople:
    """Give each treated person random controls who are under follow-up when treatment starts.

    Parameters
    ----------
    people : pandas.DataFrame, polars.DataFrame or pyarrow.Table
        A row for each person. It is never changed.
    treated_at : str
        The column with the start of treatment, missing or 9999-12-31 for people never treated.
    entry, exit : str
        The columns with the start and end of follow-up. A control needs entry < index < exit.
    id : str
        The column that identifies the person.
    on : str or sequence of str
        Columns to match exactly.
    calipers : dict, optional
        For each column, the largest difference allowed, in its own unit or in days for dates.
    ratio : int
        The most controls for one treated person. All get a first before any gets a second.
    replace : bool
        Whether a control may serve in several sets.
    controls : {"never_treated", "not_yet_treated"}
        The first is the rule of the PERR papers, and looks into the future. The second also takes
        people treated later, and moves their `exit` as controls to that time.
    study_end : date or float, optional
        Everyone's follow-up ends then at the latest. It stands in for a missing `exit`.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same sets, whatever the order of the rows.
    dayfirst : bool, optional
        Whether dates written as text put the day first. Needed only where both orders fit.
    date_format : str, optional
        A `strptime` format, such as "%Y%m%d", for dates in a form that is not otherwise read.

    Returns
    -------
    pandas.DataFrame
        The matched people, with ``treated``, ``index_time``, ``match_set`` and ``match_weight``
        added. The last is 1 for the treated and 1/k for each of k controls: if sets differ in size,
        fit with ``weights="match_weight"``. If a person can appear twice there is a unique
        ``episode``, and models take ``id="episode", cluster="id"``.
        Its attribute ``matching`` says who was left out and why, and gives the balance.

    Examples
    --------
    >>> import perrmodels as pm
    >>> everyone = {"id": [1, 2, 3], "entry": 0, "exit": [9, 9, 2], "rx": [4, None, None]}
    >>> pm.match(everyone, "rx", seed=1)[["id", "treated", "index_time"]].to_numpy().tolist()
    [[1.0, 1.0, 4.0], [2.0, 0.0, 4.0]]
    """
    choice("controls", controls, ("never_treated", "not_yet_treated"))
    ratio, replace, rng = whole("ratio", ratio), flag("replace", replace), generator(seed)
    if not (calipers is None or isinstance(calipers, Mapping)):
        raise DataError(f"calipers must be a dict such as {{'age': 2}}, not {calipers!r}.")
    widths = {
        k: positive(f"The caliper for {k!r}", v, or_zero=True) for k, v in (calipers or {}).items()
    }
    frame = as_frame(people, "people")
    ids = read_people(frame, id)
    # In order of id, so that the order of the rows cannot change the draw.
    order = ids.spread(np.arange(len(frame)))
    frame, ids = frame.iloc[order], ids.take(order)
    roles = {"entry": entry, "exit": exit, "treated_at": treated_at}
    raw = [column(frame, name, role) for role, name in roles.items()]
    raw += [column(frame, name, "calipers") for name in widths]
    if date_format is not None:
        raw = formatted(raw, date_format)
        frame = frame.assign(**{str(values.name): values for values in raw[:3]})
    times, measures = _read_measures(raw, study_end, DateStyle(dayfirst), date_format)
    begin, given, index = times.values[:3]
    end = given if study_end is None else np.fmin(given, only_time(times.values[3]))
    require_times(raw[:2], [begin, end])
    refuse_people(ids, given < begin, f"{exit!r} before {entry!r}")
    exact = [
        column(frame, name, "on")
        for name in (on if pd.api.types.is_list_like(on) else [on] * (on is not None))
    ]
    strata, scaled, complete = _criteria(
        exact, list(zip(raw[3:], measures, widths.values(), strict=True)), len(frame)
    )

    is_treated = ~np.isnan(index)
    in_time = (begin < index) & (index < end)
    end_untreated = np.fmin(end, index)
    available = complete & (~is_treated if controls == "never_treated" else begin < end_untreated)
    groups = np.flatnonzero(in_time & complete), np.flatnonzero(available)
    chosen = assign(place(strata, scaled, begin, end_untreated, index, groups), ratio, replace, rng)
    pairs = groups[0][chosen[0]], groups[1][chosen[1]]

    matched = np.zeros(len(frame), dtype=bool)
    matched[pairs[0]] = True
    faults = [
        index <= begin,
        index >= end,
        is_treated & ~complete,
        is_treated & ~matched,
        ~complete,
    ]
    reason = np.select(faults, range(len(_REASONS)), -1)
    shown = {
        name: frame[name]
        for name in frame.columns.drop_duplicates(keep=False)
        if name not in (id, *roles.values())
    }
    shown |= {v.name: pd.Series(m) for v, m in zip(raw[3:], measures, strict=True)}
    report = _report(ids, reason, pairs, ratio, balance(shown, groups, pairs))
    result = _matched_rows(
        frame, raw[:3], times, end, pairs, id, replace or controls != "never_treated"
    )
    result.matching = report
    return result


def _read_measures(
    raw: list[pd.Series], study_end: Any, style: DateStyle, form: str | None
) -> tuple[Times, list[Floats]]:
    """Read the times and the calipered columns, with one order of day and month."""
    ending = study_end_column(study_end).values()
    times = read_times([*raw[:3], *ending], DateStyle(style.dayfirst, form), raw[3:])
    if times.dated:
        # Such a date stands for "never treated".
        times.values[2] = np.where(times.values[2] > FAR_FUTURE, np.nan, times.values[2])
    return times, [read_times([values], style, alongside=raw).values[0] for values in raw[3:]]


def _criteria(
    exact: list[pd.Series], calipers: list[tuple[pd.Series, Floats, float]], size: int
) -> tuple[Ints, list[Floats], Bools]:
    """Return the strata, the calipered values over their widths, and who has all of them."""
    codes = [pd.Categorical(covariate(values, as_labels=True)).codes for values in exact]
    scaled = []
    for values, read, width in calipers:
        refuse_rows(
            values, np.isinf(read), "must be finite", "Correct these, or make them missing."
        )
        if width == 0:
            codes.append(pd.factorize(read, sort=True)[0])
        elif not np.isnan(read).all():
            # A difference of exactly the caliper is allowed, whichever way it was rounded.
            scaled.append((read - np.nanmin(read)) / (width * (1 + 1e-8)))
        else:
            scaled.append(read)
    strata, complete = np.zeros(size, dtype=np.int64), np.ones(size, dtype=bool)
    for part in codes:
        complete &= part >= 0
        strata = pd.factorize(strata * (int(part.max()) + 2) + part + 1)[0]
    for part in scaled:
        complete &= ~np.isnan(part)
    # The finest caliper narrows the candidates most, so it goes first.
    return strata, sorted(scaled, key=lambda part: -np.max(part[complete], initial=0)), complete


def _report(
    ids: Ids, reason: Ints, pairs: tuple[Ints, Ints], ratio: int, table: pd.DataFrame
) -> Matching:
    sizes = np.bincount(pairs[0], minlength=ids.count)
    used = np.bincount(pairs[1], minlength=ids.count) > 0
    losses = [
        f"{ids.listed(reason == i)} {why}" for i, why in enumerate(_REASONS) if (reason == i).any()
    ]
    if not len(pairs[0]):
        why = "; ".join(losses) or "nobody has a time of treatment"
        raise DataError(
            f"No treated person could be matched: {why}. Check the times, on= and calipers=."
        )
    if losses:
        warn(f"Left out of the matching: {'; '.join(losses)}. See the result's .matching.")
    if short := int(np.count_nonzero((sizes > 0) & (sizes < ratio))):
        warn(
            f"Fewer than {ratio} controls were found for {counted(short, 'person')}. "
            "Fit with weights='match_weight'."
        )
    counts = {"given": ids.count}
    counts |= {why: int(np.count_nonzero(reason == i)) for i, why in enumerate(_REASONS)}
    counts["untreated, not drawn"] = int(np.count_nonzero((reason < 0) & (sizes == 0) & ~used))
    counts["untreated, matched"] = int(np.count_nonzero((reason < 0) & (sizes == 0) & used))
    counts["treated, matched"] = int(np.count_nonzero(sizes))
    lost = reason >= 0
    left_out = pd.DataFrame(
        {ids.name: ids.labels[lost], "reason": np.array(_REASONS)[reason[lost]]}
    )
    return Matching(pd.Series(counts, name="people"), left_out, table, ids)


def _matched_rows(
    frame: pd.DataFrame,
    raw: list[pd.Series],
    times: Times,
    end: Floats,
    pairs: tuple[Ints, Ints],
    id: str,
    repeats: bool,
) -> MatchedPeople:
    leaders = np.flatnonzero(np.bincount(pairs[0]))
    rows, lender = np.concatenate([leaders, pairs[1]]), np.concatenate([leaders, pairs[0]])
    order = np.argsort(lender, kind="stable")
    rows, lender, treated = rows[order], lender[order], order < len(leaders)
    result = frame.iloc[rows].reset_index(drop=True)
    for values, read in zip(raw, times.values, strict=False):
        if not is_typed(values):
            result[values.name] = times.restored(read[rows])
    _, given, index = times.values[:3]
    index_time = raw[2].array[lender] if is_typed(raw[2]) else times.restored(index[lender])
    leave = np.where(treated, end[rows], np.fmin(index[rows], end[rows]))
    if (leave != given[rows]).any():
        result[raw[1].name] = times.restored(leave)
    added = {
        "treated": treated.astype(np.int64),
        "index_time": index_time,
        "match_set": np.cumsum(treated),
        "match_weight": np.where(treated, 1, 1 / np.bincount(pairs[0])[lender]),
    }
    if repeats:
        added["episode"] = np.arange(1, len(rows) + 1)
        if id != "id":
            # So that a model can tell whose an episode is without being told the column's name.
            added["episode_of"] = frame[id].array[rows]
    if taken := [name for name in added if name in result.columns]:
        warn(f"The people already had {first_few(taken)}, which matching has replaced.")
    return MatchedPeople(result.assign(**added))

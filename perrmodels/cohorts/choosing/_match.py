"""Match controls to treated people, and lend them the index time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace as changed
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from perrmodels._effect import Effect
from perrmodels._errors import DataError, warn
from perrmodels._options import choice, flag, generator, whole
from perrmodels._types import Ints
from perrmodels.cohorts._records import read_records
from perrmodels.cohorts._times import at_one_precision, length, limits_in_words, option_column
from perrmodels.cohorts.choosing import _balance as balancing
from perrmodels.cohorts.choosing._ages import age_range
from perrmodels.cohorts.choosing._candidates import (
    Candidates,
    Criteria,
    caliper_widths,
    read_candidates,
)
from perrmodels.cohorts.choosing._matched_rows import Sets, matched_rows, without_age_at_start
from perrmodels.cohorts.choosing._matching import Matching, effective_sizes, warn_of_short_sets
from perrmodels.cohorts.choosing._people import MatchedPeople, as_people
from perrmodels.cohorts.choosing._prompting import Prompt, Prompting, followed_events
from perrmodels.cohorts.choosing._random_controls import assign, place
from perrmodels.columns._dates import DateStyle, all_midnight
from perrmodels.columns._frames import as_frame, named_columns
from perrmodels.columns._ids import Ids
from perrmodels.columns._measures import Variable, named_variables
from perrmodels.study._counts import NOT_DRAWN, Losses, Reason, left_out_frame
from perrmodels.study._steps import Matched
from perrmodels.study._trail import Names, believed, describing

_EARLY = Reason("treated at or before entry", "treated")
_LATE = Reason("treated at or after exit", "treated")
_INCOMPLETE = Reason("treated, with a missing value to match on", "treated")
_IN_WASHOUT = Reason("treated in the washout", "treated")
_OTHER_AGE = Reason("treated outside the range of ages", "treated")
_ALONE = Reason("treated, with no eligible control", "treated")
_INCOMPLETE_CONTROL = Reason("untreated, with a missing value to match on", "control")
_SHIFTED_OUT = Reason("untreated, with the index shifted past exit", "control")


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
    controls: Literal["never_treated", "not_yet_treated"] = "never_treated",
    washout: float = 0,
    born: str | None = None,
    ages: tuple[int | None, int | None] | None = None,
    study_start: Any = None,
    study_end: Any = None,
    death: str | None = None,
    events: Any = None,
    time: str = "time",
    codes: Any = None,
    code: str = "code",
    repeat_within: float = 0,
    prompt_window: float | None = None,
    prompt_factor: float | None = None,
    prompt_method: Literal["weights", "shift"] = "weights",
    balance: str | Sequence[str] | None = None,
    seed: int | np.random.Generator | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
) -> MatchedPeople:
    """Match each treated person to random controls, who take the same index time.

    The index time is the start of the treated person's treatment. A control must be under follow-up
    at that time.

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
        The most controls for one treated person. Every treated person gets a first control before
        anyone gets a second.
    replace : bool
        Whether to match with replacement, so that a control may be in several matched sets.
    controls : {"never_treated", "not_yet_treated"}
        Who may be a control. "never_treated" is the rule of the PERR papers, and it conditions on
        the future. "not_yet_treated" (risk-set matching) also takes people who are treated later,
        and censors them as controls when their treatment starts.
    washout : float
        The least time between entry and the index time, for the treated and for their controls. It
        is in days if the times are dates.
    born : str, optional
        The column with the date of birth, or the year, which is taken as 1 July. It adds ``age``:
        whole years at the index time.
    ages : (int or None, int or None), optional
        The youngest and the oldest age at the index time, both included, in both groups.
    study_start : date or float, optional
        The start of the study. Nobody enters before it, and it replaces a missing `entry`.
    study_end : date or float, optional
        The end of the study. Nobody is followed after it, and it replaces a missing `exit`.
    death : str, optional
        The column with the time of death, missing if alive. Follow-up ends at death.
    events : pandas.DataFrame, polars.DataFrame or pyarrow.Table, optional
        A row for each outcome event. Give it with `prompt_window` to correct for event-dependent
        treatment: events that bring the start of treatment forward, or delay it. It may also be a
        DuckDB relation, a Spark DataFrame, or a Parquet path.
    time : str
        The events' column of times.
    codes, code : optional
        The codes of the records that are events, and their column, as in `Cohort.from_events`.
    repeat_within : float
        A record that comes within this time of the previous one counts as a repeat of it, and not
        as a new event that could prompt treatment.
    prompt_window : float, optional
        For how long after an event the hazard of starting treatment is changed, in days if the
        times are dates. The plot from ``results.pretrend()`` helps to choose it.
    prompt_factor : float, optional
        The factor by which an event multiplies that hazard. By default it is estimated.
    prompt_method : {"weights", "shift"}
        How to correct. "weights", this package's own method, reweights the controls through
        ``match_weight``. "shift", the method of Ma et al. (arXiv:2412.17879), moves the controls'
        ``index_time``, and needs a cohort with ``prior=None`` and ``post=None``.
    balance : str or sequence of str, optional
        The columns whose balance to report; by default all. "C(region)" takes numbers as the codes
        of categories.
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
        added. The weight is 1 for a treated person and 1/k for each of their k controls. If the
        sets differ in size, fit with ``weights="match_weight"``. If a person can appear twice, a
        unique ``episode`` is added too; give the models ``id="episode", cluster="id"``. The
        attribute ``matching`` says who was left out and why, and gives the covariate balance.

    Examples
    --------
    >>> import perrmodels as pm
    >>> everyone = {"id": [1, 2, 3], "entry": 0, "exit": [9, 9, 2], "rx": [4, None, None]}
    >>> pm.match(everyone, "rx", seed=1)[["id", "treated", "index_time"]].to_numpy().tolist()
    [[1.0, 1.0, 4.0], [2.0, 0.0, 4.0]]
    """
    choice("controls", controls, ("never_treated", "not_yet_treated"))
    ratio, replace, rng = whole("ratio", ratio), flag("replace", replace), generator(seed)
    widths, style = caliper_widths(calipers), DateStyle(dayfirst, date_format)
    prompt = Prompt.of(events, prompt_window, prompt_factor, prompt_method, controls)
    names = {"entry": entry, "exit": exit, "treated_at": treated_at, "death": death, "born": born}
    limits = option_column("study_start", study_start) | option_column("study_end", study_end)
    ages = age_range(ages, born)
    if prompt is None and (codes is not None or repeat_within):
        name = "repeat_within" if codes is None else "codes"
        raise DataError(
            f"{name} picks the events for prompt_window=. To define the outcome, give it to Cohort."
        )
    kinds = None if codes is None else {"codes": codes}
    log = (
        None
        if prompt is None
        else partial(read_records, events, "events", time=time, code=code, kinds=kinds)
    )
    given = read_candidates(as_frame(people, "people"), id, names, limits, widths, log, style)
    exact = named_columns(given.frame, on, "on")
    step = Matched(
        controls,
        ratio,
        replace,
        tuple(map(str, exact)),
        {str(name): width for name, width in widths.items()},
        limits=limits_in_words(given.times, given.clock),
        washout=length("washout", washout, given.clock.in_days, or_zero=True),
        ages=ages,
    )
    criteria = Criteria.of(given, list(exact.values()), widths, step)
    given = without_age_at_start(given)

    groups = _eligible(given, criteria, step)
    drawn = sets = _draw(given, criteria, groups, step, rng)
    factor = None
    if prompt is not None and len(drawn.leaders):
        sets, factor, window = _corrected(given, criteria, drawn, prompt, repeat_within)
        step = changed(
            step,
            prompt_method=prompt.method,
            prompt_window=window,
            prompt_factor=factor.estimate,
        )
    losses = _losses(given, criteria, drawn, sets)
    if not len(drawn.leaders):
        why = _named(losses, given.ids) or "nobody has a time of treatment"
        raise DataError(
            f"No treated person could be matched: {why}. Check the times, on= and calipers=."
        )
    compared = _balance(given, balance, exact, groups, sets)
    # The washout and the ages leave people out on purpose.
    if named := _named(losses, given.ids, unless=(_IN_WASHOUT, _OTHER_AGE)):
        warn(f"Left out of the matching: {named}. See the result's .matching.")
    warn_of_short_sets(np.bincount(drawn.leader), ratio)

    frame, ids = matched_rows(given, sets, style, repeats=replace or controls != "never_treated")
    sizes = effective_sizes(np.ones(len(sets.leaders)), np.bincount(sets.control, sets.weights))
    counts = _counts(losses, sets, given.ids.count)
    matching = Matching(
        counts,
        left_out_frame([losses], id),
        compared.table,
        sizes,
        factor,
        _not_shown=compared.not_shown,
        _coded=compared.coded,
    )
    step = changed(step, uneven=bool(np.ptp(np.bincount(sets.leader)[sets.leaders])))
    trail = believed(given.frame, given.ids, index=treated_at)
    trail = trail.then(step, given.ids, losses, matching=matching)
    names_now, treated = Names(id, "treated", "index_time"), frame["treated"].to_numpy()
    trail = describing(trail, frame, names_now, ids, treated, weighs=True)
    return as_people(MatchedPeople, frame, trail)


def _eligible(given: Candidates, criteria: Criteria, step: Matched) -> tuple[Ints, Ints]:
    """Return the treated who can lead a set, and the people who can be controls."""
    leads = (criteria.earliest < given.start) & (
        given.start < np.minimum(given.end, criteria.too_old)
    )
    if step.controls == "never_treated":
        serves = np.isnan(given.start)
    else:
        serves = given.entry < given.end_untreated
    return np.flatnonzero(leads & criteria.complete), np.flatnonzero(serves & criteria.complete)


def _draw(
    given: Candidates,
    criteria: Criteria,
    groups: tuple[Ints, Ints],
    step: Matched,
    rng: np.random.Generator,
) -> Sets:
    """Draw the controls, and lend each the index time of their set."""
    followed = criteria.earliest, np.minimum(given.end_untreated, criteria.too_old)
    points = place(criteria.strata, criteria.scaled, *followed, given.start, groups)
    chosen = assign(points, step.ratio, step.replace, rng)
    leader, control = groups[0][chosen[0]], groups[1][chosen[1]]
    sizes = np.bincount(leader, minlength=given.ids.count)
    return Sets(np.flatnonzero(sizes), leader, control, 1 / sizes[leader], given.start[leader])


def _corrected(
    given: Candidates, criteria: Criteria, sets: Sets, prompt: Prompt, repeat_within: float
) -> tuple[Sets, Effect, float]:
    """Weight or shift the controls for prompted treatment. Also returns the factor and window."""
    assert given.events is not None
    times = {"index": given.start, "events": given.times["events"]}
    times |= {"entry": given.entry, "end": given.end_untreated}
    at, window = at_one_precision(times, given.clock.dated), prompt.window
    starts = (given.entry < given.start) & (given.start < given.end) & (at["entry"] < at["index"])
    starts[sets.leaders] = True
    apart = length("repeat_within", repeat_within, given.clock.in_days, or_zero=True)
    study = Prompting(
        at["entry"],
        at["end"],
        np.where(starts, at["index"], np.nan),
        np.where(criteria.complete, criteria.strata, -1),
        *followed_events(given.events.owner, at["events"], at["entry"], at["end"], apart),
        (sets.leader, sets.control),
        sets.weights,
        length("prompt_window", window, given.clock.in_days),
    )
    factor, weights, moved = prompt.correct(study)
    if prompt.method == "weights":
        return changed(sets, weights=sets.weights * weights), factor, study.window
    if given.clock.dated and all_midnight(at["index"]):
        # Round down, so that dates stay dates. The events are on whole days too, so none changes
        # period.
        moved = np.floor(moved + 1e-9)
    return sets.shifted(moved, moved < given.end_untreated[sets.control]), factor, study.window


def _losses(given: Candidates, criteria: Criteria, drawn: Sets, sets: Sets) -> Losses:
    """Say why each person is in no set: as `drawn`, or once the `sets` have been corrected."""

    def among(rows: Ints) -> Any:
        return np.bincount(rows, minlength=given.ids.count) > 0

    is_treated = ~np.isnan(given.start)
    faults = {
        _EARLY: given.start <= given.entry,
        _LATE: given.start >= given.end,
        _INCOMPLETE: is_treated & ~criteria.complete,
        _IN_WASHOUT: given.start <= criteria.washed_out,
        _OTHER_AGE: (given.start <= criteria.of_age) | (given.start >= criteria.too_old),
        _ALONE: is_treated & ~among(drawn.leaders),
        _INCOMPLETE_CONTROL: ~criteria.complete,
        _SHIFTED_OUT: ~is_treated & among(drawn.control) & ~among(sets.control),
        NOT_DRAWN: ~is_treated & ~among(sets.control),
    }
    return Losses.first_of(given.ids, faults)


def _named(losses: Losses, ids: Ids, unless: tuple[Reason, ...] = ()) -> str:
    """Count and name the people who were left out for each reason."""
    lost = Ids(ids.name, np.arange(len(losses.ids)), losses.ids)
    return "; ".join(
        f"{lost.listed(losses.why == losses.reasons.index(reason))} {reason.label}"
        for reason in losses.counts()
        if reason.listed and reason not in unless
    )


def _balance(
    given: Candidates,
    names: Any,
    exact: dict[Any, pd.Series],
    groups: tuple[Ints, Ints],
    sets: Sets,
) -> balancing.Balance:
    """Compare the groups in the columns that were named, or else in all but the times."""
    frame = given.frame
    calipered = {
        str(name): Variable(pd.Series(values, name=name))
        for name, values in given.calipered.items()
    }
    if names is None:
        times = {values.name for role, values in given.columns.items() if role != "events"}
        others = [
            name
            for name in frame.columns.drop_duplicates(keep=False)
            if name != given.ids.name
            and name not in times
            and (name in given.calipered or frame[name].dtype.kind not in "Mm")
        ]
        shown = {
            str(name): Variable(frame[name], most_levels=balancing.FEW_LEVELS) for name in others
        }
        shown |= calipered
    else:
        shown = {
            name: variable if variable.is_coded else calipered.get(name, variable)
            for name, variable in named_variables(frame, names, "balance").items()
        }
    after = (sets.leaders, None), (sets.control, sets.weights)
    return balancing.balance(shown, exact, groups, after, asked=names is not None)


def _counts(losses: Losses, sets: Sets, given: int) -> pd.Series:
    found, counts = losses.counts(), {"given": given}
    for reason in (_EARLY, _LATE, _INCOMPLETE, _ALONE, _INCOMPLETE_CONTROL):
        counts[reason.label] = found.get(reason, 0)
    counts |= {reason.label: count for reason, count in found.items() if reason.listed}
    counts["untreated, not drawn"] = found.get(NOT_DRAWN, 0)
    counts["untreated, matched"] = given - len(losses.ids) - len(sets.leaders)
    return pd.Series(counts | {"treated, matched": len(sets.leaders)}, name="people")

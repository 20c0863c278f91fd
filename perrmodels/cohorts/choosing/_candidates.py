"""Read the people who are to be matched: when each is followed, and what to match them on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError
from perrmodels._options import positive
from perrmodels._types import Bools, Floats, Ints
from perrmodels.cohorts._linking import read_people, refuse_people, require_times
from perrmodels.cohorts._records import LinkedRecords
from perrmodels.cohorts._times import (
    FAR_FUTURE,
    just_before,
    study_limits,
)
from perrmodels.cohorts.choosing._ages import Births
from perrmodels.cohorts.engines._engine_cut import Reach
from perrmodels.columns._covariates import covariate
from perrmodels.columns._date_formats import formatted
from perrmodels.columns._dates import DateStyle, Times, read_times
from perrmodels.columns._frames import column, refuse_rows
from perrmodels.columns._ids import Ids
from perrmodels.study._steps import Matched

_OWN = ("entry", "exit", "treated_at")


@dataclass(frozen=True)
class Candidates:
    """The people in order of id, with their times on one `clock`.

    Attributes
    ----------
    columns, times
        The user's columns and their times, by role: "entry", "exit", "treated_at", and any others.
    entry, end
        The start and end of follow-up, cut at death and at the limits of the study.
    calipered
        The values of each column that has a caliper.
    events
        Their events, if those are needed.
    """

    frame: pd.DataFrame
    ids: Ids
    columns: dict[str, pd.Series]
    times: dict[str, Floats]
    clock: Times
    entry: Floats
    end: Floats
    births: Births | None
    calipered: dict[Any, Floats]
    events: LinkedRecords | None

    @property
    def start(self) -> Floats:
        """The start of treatment, or NaN."""
        return self.times["treated_at"]

    @property
    def end_untreated(self) -> Floats:
        """The end of the time in which a person can serve as a control."""
        return np.fmin(self.end, self.start)


def read_candidates(
    frame: pd.DataFrame,
    id: str,
    names: Mapping[str, Any],
    limits: dict[str, pd.Series],
    calipers: Mapping[Any, float],
    read_events: Callable[..., LinkedRecords] | None,
    style: DateStyle,
) -> Candidates:
    """Read the columns that `names` gives by role, and the events if they are needed."""
    ids = read_people(frame, id)
    # In order of id, so that the order of the rows cannot change the draw.
    order = ids.spread(np.arange(len(frame)))
    frame, ids = frame.iloc[order], ids.take(order)
    columns = {role: column(frame, names[role], role) for role in _OWN}
    measured = [column(frame, name, "calipers") for name in calipers]

    def followed() -> Reach:
        clock = read_times([columns[role] for role in _OWN], style)
        entry, leave, start = clock.values
        return Reach(clock, entry, np.nan_to_num(np.fmin(leave, start), nan=np.inf))

    log = None if read_events is None else read_events(people=ids, reach=followed)
    if log is not None:
        columns["events"] = log.time
    if names["death"] is not None:
        columns["death"] = column(frame, names["death"], "death")
    columns |= limits
    if style.form is not None:
        read = formatted([*columns.values(), *measured], style.form)
        columns, measured = dict(zip(columns, read, strict=False)), read[len(columns) :]
        frame = frame.assign(**{str(names[role]): columns[role] for role in _OWN})
    given_style = style
    style, own = DateStyle(style.dayfirst), [columns[role] for role in _OWN]
    clock = read_times(list(columns.values()), style, alongside=measured)
    times = dict(zip(columns, clock.values, strict=True))
    calipered = {
        values.name: read_times([values], style, alongside=[*own, *measured]).values[0]
        for values in measured
    }
    if clock.dated:
        # Such a date stands for "never treated".
        times["treated_at"] = np.where(
            times["treated_at"] > FAR_FUTURE, np.nan, times["treated_at"]
        )
    first, last = study_limits(times)
    end = np.fmin(np.fmin(times["exit"], times.get("death", np.nan)), last)
    # Someone who left before the study began gets a follow-up of zero length, so that their entry
    # is not after their end.
    entry = np.fmax(times["entry"], np.minimum(first, end))
    require_times([columns["entry"], columns["exit"]], [entry, end], limited=True)
    fault = f"{names['exit']!r} before {names['entry']!r}"
    refuse_people(ids, times["exit"] < times["entry"], fault)
    births = None
    if names["born"] is not None:
        latest = np.fmin(times["exit"], times["treated_at"])
        births = Births.of(frame, names["born"], ids, clock, latest, given_style, own)
    return Candidates(frame, ids, columns, times, clock, entry, end, births, calipered, log)


def caliper_widths(calipers: Any) -> dict[Any, float]:
    """Check the option `calipers`."""
    if not (calipers is None or isinstance(calipers, Mapping)):
        raise DataError(f"calipers must be a dict such as {{'age': 2}}, not {calipers!r}.")
    return {
        name: positive(f"The caliper for {name!r}", width, or_zero=True)
        for name, width in (calipers or {}).items()
    }


@dataclass(frozen=True)
class Criteria:
    """People's `strata`, their values divided by the calipers, and who has no missing value.

    A person's index time must be after `washed_out` and `of_age`, and before `too_old`.
    """

    strata: Ints
    scaled: list[Floats]
    complete: Bools
    washed_out: Floats
    of_age: Floats
    too_old: Floats

    @classmethod
    def of(
        cls, people: Candidates, exact: list[pd.Series], widths: Mapping[Any, float], step: Matched
    ) -> "Criteria":
        """Code the columns to match exactly, and scale those with a caliper."""
        codes, scaled = [], []
        for name, read in people.calipered.items():
            advice = "Correct these, or make them missing."
            refuse_rows(people.frame[name], np.isinf(read), "must be finite", advice)
            if widths[name] == 0:
                codes.append(pd.factorize(read, sort=True)[0])
            elif not np.isnan(read).all():
                # A difference of exactly the caliper is allowed, whichever way it was rounded.
                scaled.append((read - np.nanmin(read)) / (widths[name] * (1 + 1e-8)))
            else:
                scaled.append(read)
        strata, complete = exact_strata(exact, codes, len(people.frame))
        for part in scaled:
            complete &= ~np.isnan(part)
        # The finest caliper narrows the candidates most, so it goes first.
        scaled.sort(key=lambda part: -np.max(part[complete], initial=0))
        washed_out = just_before(people.entry + step.washout) if step.washout else people.entry
        of_age, too_old = np.full(len(strata), -np.inf), np.full(len(strata), np.inf)
        if people.births is not None:
            of_age, too_old = people.births.span(step.ages)
            complete &= people.births.is_known | (step.ages is None)
        return cls(strata, scaled, complete, washed_out, just_before(of_age), too_old)

    @property
    def earliest(self) -> Floats:
        """The time after which a person's index time may lie."""
        return np.maximum(self.washed_out, self.of_age)


def exact_strata(exact: list[pd.Series], more: list[Ints], size: int) -> tuple[Ints, Bools]:
    """Code the combinations of some columns and `more` codes, and mark who has them all."""
    strata, complete = np.zeros(size, dtype=np.int64), np.ones(size, dtype=bool)
    for part in [
        pd.Categorical(covariate(values, as_labels=True)).codes for values in exact
    ] + more:
        complete &= part >= 0
        strata = pd.factorize(strata * (int(part.max()) + 2) + part + 1)[0]
    return strata, complete

"""From a table of people and a table of dated events to the rows that the models take."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, counted
from perrmodels._options import choice
from perrmodels._types import Floats
from perrmodels.cohorts._codes import listed_codes
from perrmodels.cohorts._times import option_column
from perrmodels.cohorts.engines._engine_cut import Reach
from perrmodels.cohorts.periods._cohort_rows import CohortRows
from perrmodels.cohorts.periods._event_flow import NO_TIME, follow_deaths, follow_events
from perrmodels.cohorts.periods._event_table import WantedEvents, read_events
from perrmodels.cohorts.periods._person_rows import PersonRows
from perrmodels.cohorts.periods._reach import reach_of
from perrmodels.cohorts.periods._time_out import TimeOut
from perrmodels.cohorts.periods._timeline import Timeline, read_timeline
from perrmodels.cohorts.periods._usable_events import usable_events
from perrmodels.cohorts.periods._windows import Periods, Windows, windows_table
from perrmodels.columns._dates import DateStyle
from perrmodels.render._words import Words
from perrmodels.samples._follow_up import Spells
from perrmodels.study._counts import Flow, Losses, Reason, flow_frame
from perrmodels.study._groups import recode
from perrmodels.study._steps import Windowed
from perrmodels.study._trail import WEIGHT, Names, Trail, attach, describing

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Cohort:
    """People's prior and post periods, with their events. Build one with `from_events`.

    Attributes
    ----------
    flow : pandas.DataFrame
        The numbers of ``people`` and ``events`` that were given, left out for each reason, and
        kept. In each column, the first row equals the sum of the rows below it, down to "kept". If
        a person can have several episodes, ``people`` counts episodes, and a later row counts the
        events that are used again in another episode. With `death`, the last rows count the people
        who died before they were at risk in the post period, and those in each group who died
        during it.
    """

    flow: pd.DataFrame
    _rows: CohortRows
    _taken: dict[str, Floats]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("Build a cohort with Cohort.from_events(people, events, prior=, post=).")

    def __repr__(self) -> str:
        people, events = self.flow.loc["kept"]
        return f"<Cohort: {counted(people, 'person')}, {counted(events, 'event')}>"

    @classmethod
    def from_events(
        cls,
        people: Any,
        events: Any,
        *,
        prior: float | None,
        post: float | None,
        gap: float = 0,
        lag: float = 0,
        full_windows: Literal["prior", "both"] | None = None,
        prior_end: str | None = None,
        study_end: Any = None,
        study_start: Any = None,
        death: str | None = None,
        after_death: Literal["raise", "drop"] = "raise",
        codes: Any = None,
        code: str = "code",
        repeat_within: float = 0,
        until: str | None = None,
        ongoing: Literal["keep", "drop"] = "keep",
        before_death: float = 0,
        season: tuple[str, str] | None = None,
        post_end: str | None = None,
        id: str = "id",
        treatment: str = "treated",
        entry: str = "entry",
        index: str = "index_time",
        exit: str = "exit",
        time: str = "time",
        index_day: Literal["prior", "drop", "post"] = "prior",
        duplicates: Literal["merge", "keep"] = "merge",
        treated_value: Any = None,
        dayfirst: bool | None = None,
        date_format: str | None = None,
    ) -> Self:
        """Split each person's follow-up at the index time, into a prior and a post period.

        The prior period is (max(entry, index - prior), index - gap], and the post period is
        (index + lag, min(exit, index + post)]. A period of no length gives no row.
        `repeat_within`, `until`, `before_death`, `season` and `post_end` take time out of the
        periods. A record in that time does not count as an event.

        Parameters
        ----------
        people, events : pandas.DataFrame, polars.DataFrame or pyarrow.Table
            `people` has a row for each person, or for each unique ``episode``. `events` has a row
            for each record of the outcome. The events may also be a DuckDB relation, a Spark
            DataFrame, or a Parquet path.
        prior, post : float or None
            The lengths of the prior and the post window, in days if the times are dates. None uses
            all the follow-up on that side of the index time.
        gap, lag : float
            Time to leave out just before the index time (`gap`), and just after it (`lag`, also
            called an induction period).
        full_windows : {None, "prior", "both"}
            "prior" keeps only the people who are followed through the whole prior window. "both"
            requires the whole post window too. That selects on survival, so it gives a warning.
        prior_end : str, optional
            A column of the people, with the time at which each person's prior period ends, in place
            of index - gap. Use it if, for example, the prior period is time on an earlier drug. The
            start of the period does not change.
        study_end : date or float, optional
            The end of the study. Nobody is followed after it, and it replaces a missing `exit`.
        study_start : date or float, optional
            The start of the study. Nobody enters before it, and it replaces a missing `entry`.
        death : str, optional
            A column of the people: the time of death, missing if alive. Follow-up ends at death,
            and an event on the day of death counts. `counts` and `intervals` gain ``died``, which
            is 1 on the last row of someone who died in the post period.
        after_death : {"raise", "drop"}
            Whether to refuse records that are dated after the person's death, or to leave them out
            with a warning. A few are usual, since codes are entered late. Many suggest wrong dates.
        codes : code, list, Series or table of codes, optional
            Only records with these codes are events. A code that ends in ``*`` matches by prefix.
        code : str
            The events' column of codes.
        repeat_within : float
            The length of an episode of illness. After any record, whether or not it counts as an
            event, the person is not at risk for this long. So further codes for the same illness
            are not new events. Records before the prior window start such a time too.
        until : str, optional
            A column of the events, with the time at which each one ends, such as the day of
            discharge from hospital. The person is not at risk until that time, and `repeat_within`
            starts from it. Where the value is missing, the event ends when it begins.
        ongoing : {"keep", "drop"}
            What to do with people whose index time falls during an event, such as a hospital stay.
            An event lasts from its `time` to its `until`, both included.
        before_death : float
            A person is not at risk for this long before their `death`, in either period.
        season : (str, str), optional
            The first and last day of each year on which people are at risk, such as
            ``("12-01", "03-31")``. It needs times that are dates.
        post_end : str, optional
            A column of the people, such as ``treatment_end`` for as-treated follow-up. The post
            period is censored at that time. Where the value is missing, there is no such limit.
            Without this option, follow-up is by intention to treat.
        id : str
            The column that identifies the person, in both tables.
        treatment, entry, index, exit : str
            The people's columns for the group, and the start, index and end of follow-up.
        time : str
            The events' column of times. All times are numbers, or all are dates.
        index_day : {"prior", "drop", "post"}
            An event at the index time is often the reason for treatment. "prior" counts it in the
            prior period, with a warning. "drop" leaves it out. "post" counts it in the post period,
            by moving the split one day (or one unit of time) earlier.
        duplicates : {"merge", "keep"}
            What to do when a person has several events at the same time: count them as one, or
            count each.
        treated_value : optional
            The level that means "treated", if the labels do not make that clear. The column is then
            recoded to 1 and 0. If the level was 0, the original column is kept with the suffix
            ``_before_recoding``.
        dayfirst : bool, optional
            Whether dates written as text put the day first. Needed only where both orders fit.
        date_format : str, optional
            A `strptime` format, such as "%Y%m%d", for dates in a form that is not otherwise read.

        Returns
        -------
        Cohort

        Examples
        --------
        >>> import perrmodels as pm
        >>> people = {"id": [1], "treated": 1, "entry": 0, "index_time": 10, "exit": 14}
        >>> cohort = pm.Cohort.from_events(people, {"id": 1, "time": [7, 12]}, prior=5, post=5)
        >>> cohort.counts()[["post", "events", "exposure"]].to_numpy().tolist()
        [[0.0, 1.0, 5.0], [1.0, 1.0, 4.0]]
        """
        choice("index_day", index_day, ("prior", "drop", "post"))
        choice("duplicates", duplicates, ("merge", "keep"))
        if full_windows is not None:
            choice("full_windows", full_windows, ("prior", "both"))
        choice("after_death", after_death, ("raise", "drop"))
        choice("ongoing", ongoing, ("keep", "drop"))
        if ongoing == "drop" and until is None:
            raise DataError("ongoing='drop' needs until=, the events' column with their ends.")
        given = PersonRows.of(people, id, treatment, treated_value, index)
        names = {"entry": entry, "index": index, "exit": exit, "death": death}
        names |= {"prior_end": prior_end, "post_end": post_end}
        limits = option_column("study_start", study_start) | option_column("study_end", study_end)
        lengths = {"prior": prior, "post": post, "gap": gap, "lag": lag}
        style = DateStyle(dayfirst, date_format)

        def timed(happened: dict[str, pd.Series]) -> tuple[Timeline, Windows, TimeOut]:
            times = read_timeline(given.frame, given.ids, names, happened | limits, style)
            windows = Windows.of(lengths, index_day, full_windows, times.clock.in_days)
            return times, windows, TimeOut.of(repeat_within, before_death, season, times)

        def reach() -> Reach:
            return reach_of(*timed({"events": pd.Series([], dtype=float)}))

        listed = None if codes is None else listed_codes(codes, "codes", code)
        wanted = WantedEvents(time, until, code, listed)
        log = read_events(events, given.ids, wanted, given.trail.everyone, reach)
        times, windows, time_out = timed(log.times())
        periods = windows.periods(given.ids, times)
        usable = usable_events(
            given,
            log,
            times,
            periods.tolerance,
            merge=duplicates == "merge",
            refuses_late=after_death == "raise",
        )
        if ongoing == "drop":
            whom = usable.holding(times.index, periods.tolerance)
            periods = periods.leaving_out("in an event at the index time", whom)
        holes = list(time_out.holes(times, periods, usable))
        followed = follow_events(given, usable, times, periods, holes, index_day)

        step = replace(
            windows.as_step(times, drops_index=index_day == "drop"),
            **vars(time_out),
            until=None if until is None else str(until),
            post_end=None if post_end is None else str(post_end),
            drops_ongoing=ongoing == "drop",
            index=str(index),
            as_treated=post_end is not None
            and given.trail.holds_ends(given.ids, given.frame[post_end]),
            codes=None if listed is None else len(set(listed)),
        )
        died, deaths = follow_deaths(given, times, periods, followed.spells, step)
        flow = (*followed.flow, *deaths)
        given = replace(given, frame=given.frame.reset_index(drop=True))
        recode(given.frame, treatment, given.treated, treated_value)
        trail = _recorded(given, Names(id, treatment), step, periods, followed.spells, flow)
        cohort = cls.__new__(cls)
        cohort.flow, cohort._taken = flow_frame(flow), followed.taken
        short = windows.cut_short(times, periods, time_out.before_death)
        bounds = periods.begin, periods.own_end(times), short
        cohort._rows = CohortRows(
            given, trail, step, followed.spells, times.index.copy(), *bounds, died
        )
        return cohort

    @property
    def windows(self) -> pd.DataFrame:
        """By group and period: ``people``, those ``cut_short``, and the period's ``mean_length``.

        A window is cut short by entry, exit, death, `before_death`, `post_end` or the limits of the
        study. A window of length ``None`` never counts as cut short. The length is the time at
        risk, in days if the times are dates.
        """
        rows = self._rows
        return windows_table(rows.spells, rows.short, rows.people.treated, rows.people.ids)

    @property
    def time_out(self) -> pd.DataFrame:
        """By group and period, the time that each rule took out, and the time left ``at risk``.

        It is in days if the times are dates. `flow` counts the records in that time.
        """
        left = self._rows.spells.time_by_cell(self._rows.people.treated)
        return pd.DataFrame(self._taken | {"at risk": left}, self.windows.index)

    def plot(self, ax: "Axes | None" = None, *, labels: Mapping[str, str] | None = None) -> "Axes":
        """Draw the design: the windows, the gap, the lag, and the time that is not at risk.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        labels : dict, optional
            Words to print in place of "prior" and "post". The key "time" gives the unit of times
            that are not dates.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from perrmodels.render._diagrams import design

        totals = self.time_out.sum()
        shares = (totals / totals.sum()).to_dict()
        return design(
            vars(self._rows.windows), Words.of(labels, ()), ax, list(shares.values())[:-1]
        )

    def counts(self) -> pd.DataFrame:
        """Give a row for each person and period, for `PERR` and `PERD`.

        Returns
        -------
        pandas.DataFrame
            The people's columns, with ``post``, ``events`` and ``exposure``. With dates, exposure
            is in years of 365.25 days, and ``days_at_risk`` lets the models know that.
        """
        return self._rows.counts()

    def intervals(self, origin: str = "prior_start") -> pd.DataFrame:
        """Give (start, stop] rows that are split at each event, for the Cox models.

        Parameters
        ----------
        origin : {"prior_start", "index", "calendar"}
            The time scale. "prior_start" counts from the start of each person's prior period, and
            "index" from their index time. "calendar" keeps the times as they were given; dates
            become days since 1 January 1970.

        Returns
        -------
        pandas.DataFrame
            The people's columns, with ``post``, ``start``, ``stop`` and ``event``. With dates,
            times are in days, and ``days_at_risk`` lets the models know that. If time was taken
            out, ``window_opens`` and ``window_closes`` give the bounds of each row's period.
        """
        return self._rows.intervals(origin)

    def slices(self, width: float) -> pd.DataFrame:
        """Give a row for each person and slice of time, for `DRIM`.

        Slices are cut outwards from the index time, so no slice contains time from both periods. A
        shorter piece at either end would have a lower risk, so it is left out with a warning. A
        slice in which the person is not at risk throughout is left out too. A cohort that was built
        with `repeat_within` or `until` cannot give slices.

        Parameters
        ----------
        width : float
            The length of a slice, in days if the times are dates.

        Returns
        -------
        pandas.DataFrame
            The people's columns, with ``post``, ``slice`` and ``event``, which is 1 if the slice
            has any. Slices are numbered 0, 1, ... after the index time, and -1, -2, ... before it.
            If time is left out at the index (a gap or a lag), the number -1 is skipped, so that the
            slices on either side do not count as consecutive.
        """
        return self._rows.slices(width)

    def _kept(self) -> pd.DataFrame:
        """Give the people who have any time at risk."""
        frame = self._rows.people.frame.iloc[np.unique(self._rows.spells.owner)]
        attach(frame, self._rows.trail)
        return frame


def _recorded(
    people: PersonRows, names: Names, step: Windowed, periods: Periods, spells: Spells, flow: Flow
) -> Trail:
    """Add the cohort to the record of the design."""
    is_kept = np.bincount(spells.owner, minlength=len(people.frame)) > 0
    faults = {Reason(label): whom for label, whom in periods.left_out.items()}
    losses = Losses.first_of(people.ids, faults | {Reason(NO_TIME): ~is_kept})
    trail = people.trail.then(step, people.ids, losses, flow=flow, matching=None)
    weights = people.frame.filter([WEIGHT])[is_kept]
    ids, treated = people.ids.take(is_kept), people.treated[is_kept]
    return describing(trail, weights, names, ids, treated, weighs=False)

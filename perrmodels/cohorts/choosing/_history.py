"""Mark what people's records held before their index time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from perrmodels._errors import DataError, counted, warn
from perrmodels.cohorts._linking import require_times
from perrmodels.cohorts._records import read_records
from perrmodels.cohorts._sorting import for_each_row, sort_events
from perrmodels.cohorts._times import at_one_precision, length
from perrmodels.cohorts.choosing._observation import indexed_rows
from perrmodels.cohorts.choosing._people import People, as_people, with_columns
from perrmodels.cohorts.engines._engine_cut import Reach
from perrmodels.columns._dates import DateStyle, read_times
from perrmodels.columns._frames import as_frame, column
from perrmodels.study._steps import History
from perrmodels.study._trail import believed, still_describing


def history(
    people: Any,
    records: Any,
    codes: Mapping[str, Any],
    *,
    lookback: float | None = None,
    id: str = "id",
    entry: str = "entry",
    exit: str = "exit",
    index: str = "index_time",
    code: str = "code",
    time: str = "time",
    dayfirst: bool | None = None,
    date_format: str | None = None,
) -> People:
    """Add baseline covariates: who had a record with certain codes before the index time.

    Parameters
    ----------
    people, records : pandas.DataFrame, polars.DataFrame or pyarrow.Table
        `people` has a row for each person or episode, and `records` has a row for each coded
        record, such as a diagnosis. If a person has several periods of observation, the one that
        contains the index time is kept. The records may also be a DuckDB relation, a Spark
        DataFrame, or a Parquet path.
    codes : dict
        Maps the name of each new column to its codes, such as ``{"ulcer": ["K25*"]}``. A code that
        ends in ``*`` matches by prefix.
    lookback : float, optional
        The length of the lookback window, in days if the times are dates. Records in [index -
        lookback, index) count. By default, all records before the index time count.
    id, entry, exit, index, code, time : str
        The names of the columns: the person's id, in both tables; the start of observation, its end
        and the index time, in `people`; and the code and the time, in `records`. Entry and exit are
        read only if someone has several rows.
    dayfirst : bool, optional
        Whether dates written as text put the day first. Needed only where both orders fit.
    date_format : str, optional
        A `strptime` format, such as "%Y%m%d", for dates that are not otherwise read.

    Returns
    -------
    People
        The people, with a 0/1 column for each name.
    """
    if not (isinstance(codes, Mapping) and codes and all(isinstance(name, str) for name in codes)):
        raise DataError(f"codes must be a dict such as {{'ulcer': ['K25*']}}, not {codes!r}.")
    style = DateStyle(dayfirst, date_format)
    given = as_frame(people, "people")
    kept = indexed_rows(given, id, (entry, exit, index), style)
    frame, ids = kept.frame, kept.ids
    raw = column(frame, index, "index")

    def longest(in_days: bool) -> float:
        return np.inf if lookback is None else length("lookback", lookback, in_days)

    def before() -> Reach:
        clock = read_times([raw], style)
        return Reach(clock, clock.values[0] - longest(clock.in_days), clock.values[0])

    found = read_records(records, "records", ids, time, before, code, codes)
    times = read_times([raw, found.time], style)
    require_times([raw], times.values[:1])
    read = at_one_precision(dict(zip(("index", "events"), times.values, strict=True)), times.dated)
    reach = longest(times.in_days)
    dated = np.isfinite(read["events"])
    if not dated.all():
        warn(f"Left out {counted(int((~dated).sum()), 'record')} with no time.")
    tolerance, added = 4e-13 * np.abs(read["index"]).max(), {}
    for name, rows in found.kinds.items():
        person, when = sort_events(
            found.owner[rows & dated], read["events"][rows & dated], ids.count
        )
        row, record = for_each_row(person, ids.codes)
        ago = read["index"][row] - when[record]
        inside = row[(ago > tolerance) & (ago <= reach + tolerance)]
        added[name] = (np.bincount(inside, minlength=len(frame)) > 0).astype(np.int64)
    for reason, count in kept.unobserved.counts().items():
        warn(f"Left out {counted(count, 'person')} with their {reason.label}.")
    result = with_columns(frame, added, "history")
    step = History(tuple(codes), None if lookback is None else reach, str(index))
    trail = believed(given, kept.given).then(step, kept.given, kept.unobserved)
    trail = still_describing(trail, result, ids)
    return as_people(
        People, result, trail, vars(people).get("matching") if isinstance(people, People) else None
    )

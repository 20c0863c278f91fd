"""Read the times that bound each person's follow-up, and refuse those out of order."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from perrmodels._types import Floats
from perrmodels.cohorts._linking import refuse_people, require_times
from perrmodels.cohorts._times import (
    at_one_precision,
    limits_in_words,
    study_limits,
)
from perrmodels.columns._dates import DateStyle, Times, read_times
from perrmodels.columns._frames import column
from perrmodels.columns._ids import Ids


@dataclass(frozen=True)
class Timeline:
    """People's times, and those of the events, on one clock.

    `entry` and `exit` are already cut at death and at the `limits` of the study, which are in
    words. `death` is NaN for the living, and `until` for an event with no end of its own.
    """

    entry: Floats
    index: Floats
    exit: Floats
    events: Floats
    until: Floats | None
    death: Floats | None
    prior_end: Floats | None
    post_end: Floats | None
    limits: dict[str, str]
    clock: Times


def read_timeline(
    frame: pd.DataFrame,
    ids: Ids,
    names: dict[str, str | None],
    others: dict[str, pd.Series],
    style: DateStyle,
) -> Timeline:
    """Read the people's columns that `names` gives by role, with the events' times and `others`."""
    raw = {
        role: column(frame, name, role)
        for role, name in names.items()
        if name is not None or role in ("entry", "index", "exit")
    } | others
    times = read_times(list(raw.values()), style)
    read = at_one_precision(dict(zip(raw, times.values, strict=True)), times.dated)
    death, (first, last) = read.get("death"), study_limits(read)
    needed = {
        "entry": np.fmax(read["entry"], first),
        "exit": np.fmin(read["exit"], last if death is None else np.fmin(death, last)),
        "index": read["index"],
    }
    if "prior_end" in read:
        needed["prior_end"] = read["prior_end"]
    require_times([raw[role] for role in needed], list(needed.values()), limited=True)

    def refuse(later: str, earlier: str, advice: str = "") -> None:
        fault = f"{names[later]!r} before {names[earlier]!r}"
        refuse_people(ids, read[later] < read[earlier], fault, advice)

    if death is not None:
        refuse("death", "entry")
        refuse("death", "index", "If they are controls, give match death= too.")
    refuse("index", "entry")
    refuse("exit", "index")
    if "prior_end" in read:
        refuse("index", "prior_end")
    return Timeline(
        needed["entry"],
        read["index"],
        needed["exit"],
        read["events"],
        read.get("until"),
        death,
        read.get("prior_end"),
        read.get("post_end"),
        limits_in_words(read, times),
        replace(times, values=[]),
    )

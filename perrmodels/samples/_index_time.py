"""View intervals by their distance from the index time."""

from dataclasses import replace

import numpy as np

from perrmodels._errors import DataError, counted, warn
from perrmodels._types import Bools, Floats, Ints
from perrmodels.samples._intervals import Intervals, ticks
from perrmodels.samples._matrix import Column
from perrmodels.study._steps import Windowed

# The name of the term for a trend in time since the index, shared by both groups. It is not valid
# in a formula, so it cannot clash with a user's term.
SHARED_TREND = "(time since the index)"


def prior_ends(sample: Intervals) -> tuple[Floats, float]:
    """Return where each person's prior period ends, and the time from there to the post one."""
    ends, begins = sample.index_times()
    is_cut = sample.ends_at_first_events()
    if sample.restarts:
        if is_cut:
            raise DataError(
                "The rows end at the first event, so the index time is not known. Give rows that "
                "cover each whole period."
            )
        return ends, 0.0
    both = ~np.isnan(begins - ends)
    gap = float((begins - ends)[both].min()) if both.any() else 0.0
    # A person's prior rows may stop early, for example at a first event. The start of their post
    # period, less the gap, then gives the end of the prior period.
    return np.where(np.isnan(begins) & (not is_cut), ends, begins - gap), gap


def with_index(sample: Intervals) -> Intervals:
    """Leave out people whose index time the rows do not show."""
    unknown = np.isnan(prior_ends(sample)[0][sample.people.codes]) & (sample.post == 0)
    if unknown.any():
        people = counted(len(np.unique(sample.people.codes[unknown])), "person")
        warn(f"Left out {people} with no post period, whose rows do not show the index time.")
        return sample.take(~unknown)
    return sample


def from_index(sample: Intervals) -> tuple[Floats, Floats]:
    """Return each row's start and stop as time since the person's index."""
    ends, gap = prior_ends(sample)
    codes = sample.people.codes
    zero = (ends + gap)[codes]
    if sample.restarts:
        zero = np.where(sample.post == 1, sample.index_times()[1][codes], zero)
    return sample.start - zero, sample.stop - zero


def cohort_windows(sample: Intervals) -> Windowed | None:
    """Return the cohort's options, unless the rows have since been put in another unit of time."""
    cohort = sample.source.design.windows
    if cohort is None:
        return None
    between = cohort.gap + cohort.lag
    if between > 0 and not cohort.own_end:
        # The time between the periods shows the unit, even that of plain numbers.
        return cohort if np.isclose(prior_ends(sample)[1], between, rtol=0.01) else None
    return None if cohort.in_days and sample.source.unit != "person-days" else cohort


def index_of(sample: Intervals) -> Floats:
    """Return each person's index time itself, on a clock that does not restart at the index.

    Where the design is not known, that is the start of the post period.
    """
    ends, gap = prior_ends(sample)
    begins, cohort = ends + gap, cohort_windows(sample)
    if sample.origin is not None and sample.opens is None:
        # The first row of a post period may have been left out, for a missing value.
        after = sample.post == 1
        begins[sample.people.codes[after]] = sample.origin[after]
    return begins if cohort is None else begins - cohort.lag + cohort.shift


def cut_at(sample: Intervals, zero: Floats, edges: Floats) -> tuple[Intervals, Ints]:
    """Split each row where the time since its `zero` passes one of the increasing `edges`.

    Also returns how many edges lie before each new row. A row with an infinite `zero` stays whole.
    """
    start, stop, tolerance = sample.start, sample.stop, 1e-12 * np.abs(sample.clock).max()
    first = edges.searchsorted(start - zero + tolerance, "right")
    last = np.maximum(edges.searchsorted(stop - zero - tolerance, "left"), first)
    sizes = last - first + 1
    rows = np.repeat(np.arange(len(sample)), sizes)
    place = np.arange(len(rows)) - (np.cumsum(sizes) - sizes - first)[rows]
    start, stop, is_last = start[rows], stop[rows], place == last[rows]
    inner = np.flatnonzero(~is_last)
    stop[inner] = start[inner + 1] = zero[rows[inner]] + edges[place[inner]]
    enter, leave, clock = ticks(start, stop)
    pieces = sample.take(rows)
    died = None if pieces.died is None else pieces.died * is_last
    events = pieces.events * is_last
    return replace(pieces, enter=enter, leave=leave, clock=clock, events=events, died=died), place


def lacks_events(sample: Intervals, window: Ints, count: int) -> Bools:
    """Mark each of `count` windows in which a group has no events. Rows in none are at -1."""
    seen, had = np.zeros((count, 2), dtype=bool), (sample.events == 1) & (window >= 0)
    seen[window[had], sample.treated[had]] = True
    return ~(seen[:, 0] & seen[:, 1])


def with_window_terms(
    sample: Intervals, window: Ints, count: int
) -> tuple[Intervals, list[tuple[str, str]]]:
    """Give each of `count` windows but the first a term of its own, and one for the treated.

    The shared term absorbs a trend that both groups have, so that the term for the treated does
    not. Also returns the terms' names. In a sample of both periods, the windows are those of the
    post period.
    """
    columns, names = sample.matrix.columns(), []
    post = sample.source.period is not None
    for each in range(1, count):
        inside, own = (window == each).astype(np.float64), f"window[{each}]"
        names.append((own, f"{sample.source.treatment}:{own}"))
        columns += [Column(own, inside, post=post), Column(names[-1][1], inside, True, post)]
    return sample.with_columns(columns), names


def prior_windows(sample: Intervals, zero: Floats, edges: Floats) -> tuple[Intervals, Ints]:
    """Keep the prior rows, cut at some times since each person's `zero`."""
    return cut_at(sample.one_period(0), zero[sample.people.codes[sample.post == 0]], edges)


def post_windows(sample: Intervals, edges: Floats) -> tuple[Intervals, Ints]:
    """Cut the post rows at some times since the index. The prior rows are in window -1."""
    zero = np.where(sample.post == 1, index_of(sample)[sample.people.codes], np.inf)
    split, window = cut_at(sample, zero, edges)
    return split, np.where(split.post == 1, window, -1)


def in_windows(
    sample: Intervals, width: float, windows: int
) -> tuple[Intervals, list[tuple[str, str]]]:
    """Split the end of the prior period into windows, each with a term for the treated.

    Returns the prior rows with those terms. Also returns two names for each window, from early to
    late: that of the shared term, and that of the term for the treated.
    """
    cohort = sample.source.design.windows
    is_own = cohort is not None and cohort.own_end and not sample.ends_at_first_events()
    ends = (sample.index_times() if is_own else prior_ends(sample))[0]
    split, window = prior_windows(sample, ends, width * np.arange(-windows, 0))
    for empty in np.flatnonzero(lacks_events(split, window, windows + 1)):
        where = f"window {empty} of {windows}" if empty else "the time before the windows"
        advice = "wider windows" if empty else "fewer or narrower windows"
        raise DataError(f"A group has no events in {where}. Use {advice}.")
    return with_window_terms(split, window, windows + 1)


def equal_shares(start: Floats, stop: Floats, count: int) -> Floats:
    """Return the times that cut the person-time of some rows into `count` about equal parts."""
    grid = np.linspace(start.min(), stop.max(), 1001)

    def time_since(times: Floats) -> Floats:
        times = np.sort(times)
        passed = times.searchsorted(grid)
        return passed * grid - np.append(0, np.cumsum(times))[passed]

    lived = time_since(start) - time_since(stop)
    return np.interp(lived[-1] * np.arange(1, count) / count, lived, grid)


def in_steps(sample: Intervals, count: int) -> tuple[Intervals, Floats]:
    """Cut each period into `count` steps, so that a term can follow the time since the index.

    Also returns a time for each row: the mean time of its step among the treated. A row's own times
    would bias the fit, because rows end at events.
    """
    index = index_of(sample)
    zero = index[sample.people.codes]
    start, stop, after = sample.start - zero, sample.stop - zero, sample.post == 1
    edges = np.concatenate(
        [equal_shares(start[rows], stop[rows], count) for rows in (~after, after)]
    )
    split, step = cut_at(sample, zero, np.sort(edges))
    step = 2 * step + split.post
    middle = (split.start + split.stop) / 2 - index[split.people.codes]
    # The controls count only in a step that holds nobody who is treated.
    has_treated = np.bincount(step, split.treated) > 0
    time = split.person_time * ((split.treated == 1) | ~has_treated[step])
    return split, np.bincount(step, time * middle)[step] / np.bincount(step, time)[step]

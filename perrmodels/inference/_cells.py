"""Crude events, person-time and rates by group and period."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from perrmodels._types import Floats, Ints
from perrmodels.columns._frame_attrs import DAYS_PER_YEAR
from perrmodels.inference._analysis import Analysis, Fit
from perrmodels.inference._lots import Lots, lots_of, marked
from perrmodels.inference._record import Cells, Record
from perrmodels.inference._wald import critical
from perrmodels.samples._intervals import Intervals
from perrmodels.samples._sample import Sample


def tabulate(fit: Fit) -> Cells:
    """Count the cells of the sample that was fitted."""
    analysis, sample = fit.analysis, fit.analysis.sample
    cell, size = sample.cell.astype(np.intp), len(sample.cell_names)
    weights = 1.0 if sample.weights is None else sample.weights
    row_time = _reported_time(sample) * weights
    row_events = sample.events * weights
    events, time = np.bincount(cell, row_events, size), np.bincount(cell, row_time, size)
    rate = events / time
    cov_type = fit.options["cov_type"]
    effective: Floats = time
    if (cov_type != "nonrobust" or analysis.has_random_effects) and sample.cluster is not None:
        count, place = sample.cluster.count, sample.cluster.codes * size + cell
        residual = row_events - row_time * rate[cell]
        sums = np.bincount(place, residual, count * size).reshape(count, size)
        left: Floats = time
        factor = count / (count - 1) if fit.options["use_correction"] else 1
        if cov_type == "jackknife":
            rest = time - np.bincount(place, row_time, count * size).reshape(count, size)
            left = np.where(rest > 1e-9 * time, rest, np.nan)
            factor = (count - 1) / count
        covariance = factor * (sums / left).T @ (sums / left)
        if sample.weights is not None:
            effective = time**2 / np.bincount(cell, row_time * weights, size)
    else:
        covariance = np.diag(rate * (1 - rate * analysis.method.is_binary) / time)
    people, alone, deaths = np.full((3, size), np.nan)
    raw = least = np.bincount(cell, sample.events, size)
    if analysis.method.is_binary and sample.person is None:
        people = time
    if sample.person is not None:
        who = sample.individuals
        seen = np.zeros((who.count, size), dtype=bool)
        seen[who.codes, cell] = True
        people = seen.sum(axis=0).astype(np.float64)
        if size == 4:
            alone = (seen & ~seen[:, [1, 0, 3, 2]]).sum(axis=0).astype(np.float64)
        if who is not sample.person:
            least = _least_events(sample, cell, size)
    if (everyone := analysis.everyone).died is not None:
        dead = np.zeros((everyone.individuals.count, size), dtype=bool)
        dead[everyone.individuals.codes[everyone.died == 1], everyone.cell[everyone.died == 1]] = (
            True
        )
        deaths = np.where(
            [period == "prior" for _, period in sample.cell_names], np.nan, dead.sum(axis=0)
        )
    names, (mean, spread, lengths) = tuple(sample.cell_names), _follow_up(analysis)
    lived = time if sample.weights is None else np.bincount(cell, _reported_time(sample), size)
    more = alone, mean, spread, effective, least, deaths, lived
    return Cells(names, people, events, raw, time, covariance, *more, _lots(analysis), lengths)


def _lots(analysis: Analysis) -> Lots | None:
    """Split each cell's people, events and deaths into lots."""
    sample, everyone = analysis.sample, analysis.everyone
    if sample.person is None:
        return None
    size, who = len(sample.cell_names), sample.individuals
    place = sample.cell.astype(np.intp) * who.count + who.codes
    rows, events = (
        np.bincount(place, each, size * who.count).reshape(size, -1)
        for each in (None, sample.events)
    )
    found = lots_of(who, [*(rows > 0), *events])
    deaths = np.zeros_like(found.counts[:size])
    if everyone.died is not None and everyone.died.any():
        dead, cell = (
            everyone.individuals.take(everyone.died == 1),
            everyone.cell[everyone.died == 1],
        )
        deaths = lots_of(dead, [marked(dead, cell == i) for i in range(size)]).counts
    return Lots(found.ids, np.vstack([found.counts, deaths]).reshape(3, size, -1))


def _least_events(sample: Sample, cell: Ints, size: int) -> Floats:
    """Return a lower bound on distinct events, from each person's episode with the most."""
    episode, who = sample.people, sample.individuals
    counts = np.bincount(episode.codes * size + cell, sample.events, episode.count * size)
    most = np.zeros((who.count, size))
    np.maximum.at(most, episode.spread(who.codes), counts.reshape(-1, size))
    return most.sum(axis=0)


def _follow_up(analysis: Analysis) -> Floats:
    """Describe a person's time in each cell, before any first-event cut.

    The rows are its mean, its standard deviation, and its number of different values.
    """
    sample, size = analysis.everyone, len(analysis.sample.cell_names)
    if sample.person is None or analysis.method.is_binary:
        return np.full((3, size), np.nan)
    place = sample.cell.astype(np.intp) * sample.person.count + sample.person.codes
    times = np.bincount(place, _reported_time(sample), size * sample.person.count)
    seen = [row[row > 0] for row in times.reshape(size, -1)]
    mean, spread = np.array([[row.mean(), row.std()] for row in seen]).T
    lengths = [len(pd.unique((row / row.max(initial=1e-300)).round(6))) for row in seen]
    return np.array([mean, np.where(spread > 1e-9 * mean, spread, 0), lengths])


def _reported_time(sample: Sample) -> Floats:
    in_days = isinstance(sample, Intervals) and sample.source.unit == "person-days"
    return sample.person_time / DAYS_PER_YEAR if in_days else sample.person_time


def rates_frame(cells: Cells, record: Record, alpha: float = 0.05) -> pd.DataFrame:
    """Give each rate an interval: on the log scale, or for a risk the logit scale."""
    rate = cells.events / cells.time
    margin = critical(alpha, record.df) * np.sqrt(np.diag(cells.covariance)) * np.array([[-1], [1]])
    with np.errstate(all="ignore"):
        if record.method.is_binary:
            limits = expit(logit(rate) + margin / (rate * (1 - rate)))
            edge = (alpha / 2) ** (1 / cells.people)
            limits = np.where(rate >= 1, [edge, np.ones(len(rate))], limits)
            upper_if_none = 1 - edge
        else:
            limits = rate * np.exp(margin / rate)
            upper_if_none = -np.log(alpha / 2) / cells.effective_time
    # With no events there is no Wald interval, but there is an exact one.
    low, high = np.where(rate == 0, [np.zeros(len(rate)), upper_if_none], limits)
    frame = pd.DataFrame(
        {
            "people": pd.array(cells.people.round(), dtype="Int64"),
            "events": cells.events,
            "person_time": cells.time,
            "rate": record.per * rate,
            "ci_low": record.per * low,
            "ci_high": record.per * high,
        },
        index=pd.MultiIndex.from_tuples(cells.names, names=["group", "period"]),
    )
    frame.attrs["unit"] = record.rate_unit
    return frame

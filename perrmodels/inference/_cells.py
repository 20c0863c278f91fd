"""Crude events, person-time and rates by group and period."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from perrmodels._types import Floats
from perrmodels.columns._frame_attrs import DAYS_PER_YEAR
from perrmodels.inference._analysis import Analysis, Fit
from perrmodels.inference._effect import critical
from perrmodels.inference._record import Cells, Record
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
    robust = fit.options["cov_type"] == "cluster" or analysis.has_random_effects
    if robust and sample.cluster is not None:
        count = sample.cluster.count
        residual = row_events - row_time * rate[cell]
        sums = np.bincount(sample.cluster.codes * size + cell, residual, count * size)
        influence = sums.reshape(count, size) / time
        factor = count / (count - 1) if fit.options["use_correction"] else 1
        covariance = factor * influence.T @ influence
    else:
        covariance = np.diag(rate * (1 - rate * analysis.method.is_binary) / time)
    people, alone = np.full((2, size), np.nan)
    if analysis.method.is_binary and sample.person is None:
        people = time
    if sample.person is not None:
        seen = np.zeros((sample.person.count, size), dtype=bool)
        seen[sample.person.codes, cell] = True
        people = seen.sum(axis=0).astype(np.float64)
        if size == 4:
            alone = (seen & ~seen[:, [1, 0, 3, 2]]).sum(axis=0).astype(np.float64)
    raw = np.bincount(cell, sample.events, size)
    names = tuple(sample.cell_names)
    return Cells(names, people, events, raw, time, covariance, alone, *_follow_up(analysis))


def _follow_up(analysis: Analysis) -> Floats:
    """Return the mean and deviation of a person's time in each cell, before any first-event cut."""
    sample, size = analysis.everyone, len(analysis.sample.cell_names)
    if sample.person is None or analysis.method.is_binary:
        return np.full((2, size), np.nan)
    place = sample.cell.astype(np.intp) * sample.person.count + sample.person.codes
    times = np.bincount(place, _reported_time(sample), size * sample.person.count)
    seen = [row[row > 0] for row in times.reshape(size, -1)]
    mean, spread = np.array([[row.mean(), row.std()] for row in seen]).T
    return np.array([mean, np.where(spread > 1e-9 * mean, spread, 0)])


def _reported_time(sample: Sample) -> Floats:
    in_days = isinstance(sample, Intervals) and sample.source.unit == "person-days"
    return sample.person_time / DAYS_PER_YEAR if in_days else sample.person_time


def rates_frame(cells: Cells, record: Record, alpha: float = 0.05) -> pd.DataFrame:
    """Give each rate an interval: on the log scale, or for a risk the logit scale."""
    rate = cells.events / cells.time
    margin = critical(alpha) * np.sqrt(np.diag(cells.covariance)) * np.array([[-1], [1]])
    with np.errstate(all="ignore"):
        if record.method.is_binary:
            limits = expit(logit(rate) + margin / (rate * (1 - rate)))
            edge = (alpha / 2) ** (1 / cells.people)
            limits = np.where(rate >= 1, [edge, np.ones(len(rate))], limits)
            upper_if_none = 1 - edge
        else:
            limits = rate * np.exp(margin / rate)
            upper_if_none = -np.log(alpha / 2) / cells.time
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

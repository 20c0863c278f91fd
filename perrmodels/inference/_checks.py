"""Every check of the assumptions that the data allow, in one table."""

import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, DataWarning, EstimationError
from perrmodels.inference._analysis import Fit
from perrmodels.inference._assemble import run
from perrmodels.inference._cox_diagnostics import ph_test
from perrmodels.inference._effect import Effect, effect_of, wald
from perrmodels.inference._pretrend import pretrend
from perrmodels.inference._record import Cells, Record
from perrmodels.inference._scale_test import scale_tests
from perrmodels.inference._sensitivity import PARAMETER
from perrmodels.inference._variance import FEW_CLUSTERS
from perrmodels.render import _numbers as numbers
from perrmodels.samples._counts import completers
from perrmodels.samples._intervals import Intervals
from perrmodels.samples._sample import Counts

_LEVEL = 0.05
_THIN = 10
_WINDOWS = 3
_NOTHING = "Nothing, beyond reporting it."


@dataclass(frozen=True)
class _Row:
    statistic: float
    pvalue: float
    status: str
    reading: str
    next: str


def run_checks(record: Record, fit: Fit, cells: Cells) -> pd.DataFrame:
    """Run each check, and say why where one cannot run."""
    checks: dict[str, Callable[[Record, Fit, Cells], _Row]] = {
        "prior imbalance": _prior_imbalance,
        "scale": _scale,
        "pre-index trend": _trend,
        "proportional hazards": _hazards,
        "event dependence": _dependence,
        "dropout by group": _dropout,
        "thin cells": _thin_cells,
        "few clusters": _few_clusters,
        "main assumption": _untestable,
    }
    rows = {}
    for name, check in checks.items():
        try:
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                rows[name] = check(record, fit, cells)
        except (DataError, EstimationError) as error:
            rows[name] = _Row(np.nan, np.nan, "not run", str(error), "Report it as unchecked.")
    return pd.DataFrame(map(asdict, rows.values()), index=pd.Index(rows, name="check"))


def _tested(statistic: float, pvalue: float, found: str, step: str, quiet: str) -> _Row:
    if np.isnan(pvalue):
        raise EstimationError("The test's variance is singular: too few events or clusters.")
    if pvalue < _LEVEL:
        return _Row(statistic, pvalue, "concern", found, step)
    return _Row(statistic, pvalue, "no sign", quiet, _NOTHING)


def _prior_imbalance(record: Record, fit: Fit, cells: Cells) -> _Row:
    cells.need_periods("This check")
    if "prior" not in record.contrasts:
        raise DataError("This model has no single contrast between the groups in the prior period.")
    prior = effect_of(record.contrasts["prior"], record.method.scale)
    text = f"The prior {record.method.measure} is {_interval(prior)}"
    return _tested(
        prior.estimate,
        prior.pvalue,
        f"{text}: the groups differed before treatment, so a post-only analysis is confounded.",
        "The design removes this if it is stable. Ask whether it is, and report the sensitivity.",
        f"{text}: no clear confounding in the prior period. It may still arise later.",
    )


def _scale(record: Record, fit: Fit, cells: Cells) -> _Row:
    cells.need_periods("This check")
    joint = scale_tests(fit, cells).loc["both scales"]
    return _tested(
        joint["statistic"],
        joint["pvalue"],
        "The controls changed and the groups differed, so the trend cannot be common both as a "
        "ratio and as a difference: at most one of PERR and PERD is causal.",
        "Choose the scale on subject knowledge, which the data cannot do, and report both.",
        "The data do not rule out a trend that is common on both scales; nor do they show one.",
    )


def _trend(record: Record, fit: Fit, cells: Cells) -> _Row:
    cells.need_periods("This check")
    sample = fit.hazards.everyone
    prior = np.bincount(sample.people.codes, sample.person_time * (sample.post == 0))
    # The windows cover the last half of a typical prior period.
    width = float(f"{np.median(prior[prior > 0]) / (2 * _WINDOWS):.2g}")
    test, call = pretrend(fit, width, _WINDOWS), f"pretrend({width:g}, {_WINDOWS})"
    return _tested(
        test.statistic,
        test.pvalue,
        "The contrast between the groups changes as the index time nears. Events may bring "
        "treatment forward or put it off, or the groups may be drifting apart.",
        f"Look at {call}.plot(). If only the last window stands out, leave it out with gap=.",
        f"No clear drift in the contrast before the index, by {call}. That says nothing of what "
        "would have happened after it.",
    )


def _hazards(record: Record, fit: Fit, cells: Cells) -> _Row:
    test = ph_test(fit, record, "km", robust=True).loc["GLOBAL"]
    return _tested(
        test["statistic"],
        test["pvalue"],
        "Some hazard ratio changes over time, so the estimate is an average over follow-up.",
        "See which in ph_test(robust=True). Stratify on a covariate, or shorten the windows.",
        "No clear change in the hazard ratios over time, by the clustered score test.",
    )


def _dependence(record: Record, fit: Fit, cells: Cells) -> _Row:
    effect, width = fit.hazards.event_dependence()
    text = (
        f"In slices of {width:.3g}, an event multiplies the odds in the next by {_interval(effect)}"
    )
    step = "Fit PERR_CF, and report it beside this estimate, which the dependence may bias."
    return _tested(
        effect.estimate,
        effect.pvalue,
        f"{text}: events seem to depend on earlier ones.",
        "PERR_CF allows for this." if record.method.name == "PERR_CF" else step,
        f"{text}: no clear dependence. This test can miss one that lasts, rather than fades.",
    )


def _dropout(record: Record, fit: Fit, cells: Cells) -> _Row:
    cells.need_periods("This check")
    analysis = fit.analysis
    sample = analysis.everyone
    if sample.person is None:
        raise DataError("This check needs row-level data with id=.")
    person, count = sample.person, sample.clusters.count
    started = np.bincount(person.codes, sample.post == 0) > 0
    after: Any = np.bincount(person.codes, sample.person_time * sample.post)[started]
    # An event that ends the rows is no loss, so there only an absent post period counts.
    is_cut = isinstance(sample, Intervals) and sample.ends_at_first_events()
    after = 1.0 * (after > 0) if is_cut else after
    treated, cluster = (person.spread(v)[started] for v in (sample.treated, sample.clusters.codes))
    means, sizes = np.bincount(treated, after) / np.bincount(treated), np.bincount(treated)
    lost = np.bincount(treated, after == 0) / sizes
    text = f"No post period for {lost[1]:.1%} of the treated and {lost[0]:.1%} of controls"
    if not (analysis.method.is_binary or is_cut):
        text += f"; mean follow-up after the index {means[1]:.4g} against {means[0]:.4g}"
    elif isinstance(sample, Counts) and lost.any():
        text += _both_samples(fit, sample)
    if np.ptp(after) <= 1e-9 * after.max():
        return _Row(0.0, np.nan, "no sign", f"{text}. The rows show no difference.", _NOTHING)
    influence = np.bincount(
        cluster, (after - means[treated]) * (2 * treated - 1) / sizes[treated], count
    )
    variance = max(influence @ influence, 1e-24 * after.max() ** 2)
    statistic, _, pvalue = wald(np.diff(means), np.array([[variance]]))
    return _tested(
        statistic,
        pvalue,
        f"{text}. The groups are not lost alike, and those who stay may differ from those who go.",
        "Report loss by group. Shorten the windows, or for PERR_RR use sample='completers'.",
        f"{text}. No clear difference, though equal loss can still select different people.",
    )


def _both_samples(fit: Fit, everyone: Counts) -> str:
    effects = [
        _interval(effect_of(run(fit.analysis.on(sample), **fit.options)[0].effect, "ratio"))
        for sample in (completers(everyone), everyone)
    ]
    return f". The effect is {effects[0]} among completers and {effects[1]} with all"


def _thin_cells(record: Record, fit: Fit, cells: Cells) -> _Row:
    least = float(cells.raw_events.min())
    group, period = cells.names[int(cells.raw_events.argmin())]
    text = f"The smallest cell ({group}, {period}) has {numbers.amount(least)} events"
    if least < _THIN:
        step = "Widen the windows or add people; compare with bootstrap()."
        return _Row(least, np.nan, "concern", f"{text}, too few to trust a Wald interval.", step)
    return _Row(least, np.nan, "no sign", f"{text}.", _NOTHING)


def _few_clusters(record: Record, fit: Fit, cells: Cells) -> _Row:
    sample = fit.analysis.sample
    if sample.cluster is None:
        raise DataError("There is no id= or cluster=, so the rows are taken as independent.")
    codes, count = sample.cluster.codes, sample.cluster.count
    sizes = [int(np.count_nonzero(np.bincount(codes[sample.treated == group]))) for group in (1, 0)]
    text = f"Of {count:,} clusters, {sizes[0]:,} have treated people and {sizes[1]:,} controls"
    if count < FEW_CLUSTERS or min(sizes) < FEW_CLUSTERS / 2:
        step = "Use use_correction=True, compare with bootstrap(), and read the interval with care."
        return _Row(count, np.nan, "concern", f"{text}. A robust variance is then too small.", step)
    return _Row(count, np.nan, "no sign", f"{text}.", _NOTHING)


def _untestable(record: Record, fit: Fit, cells: Cells) -> _Row:
    method = record.method
    reading = f"No data can show that {method.assumption.partition(', and that')[0]}."
    name = PARAMETER[method.scale]
    step = f"Report sensitivity({name}=...), and calibrate() if you have a negative control."
    return _Row(np.nan, np.nan, "untestable", reading, step)


def _interval(effect: Effect) -> str:
    return numbers.interval(effect.estimate, effect.ci_low, effect.ci_high, 2)

"""The check of proportional hazards."""

from contextlib import suppress

import numpy as np

from perrmodels._errors import DataError
from perrmodels.inference._over_time import trend_in_effect
from perrmodels.inference.checks._cox_diagnostics import ph_test
from perrmodels.inference.checks._evidence import Evidence
from perrmodels.inference.checks._finding import (
    STRICT,
    Finding,
    allowed,
    concern,
    is_clear,
    no_sign,
)
from perrmodels.inference.checks._remedy import Remedy

# The least change in the effect, between the halves of the post period, that raises a concern.
_MATTERS = np.log(1.1)


def proportional_hazards(study: Evidence) -> Finding:
    """Test the effect against the time since the index, and covariates against the rows' clock.

    On the calendar clock, people who began long ago and people who have just begun are at risk
    together, so a test on that clock misses most waning.
    """
    record, fit, analysis = study.record, study.fit, study.fit.hazards
    if not (study.cells.has_periods and record.method.traits.has_one_clock):
        test = ph_test(fit, record, "km", robust=True).loc["GLOBAL"]
        statistic, pvalue = test["statistic"], test["pvalue"]
        if not is_clear(pvalue, STRICT):
            reading = "No clear change in the hazard ratios over time, by the clustered score test."
            return no_sign(statistic, pvalue, reading).clear()
        reading = (
            "Some hazard ratio changes over time, so the estimate is an average over follow-up."
        )
        step = "See which in ph_test(robust=True). Stratify on a covariate, or shorten the windows."
        return concern(statistic, pvalue, reading, step).clear()

    statistic, pvalue = trend_in_effect(fit)
    quiet = "No clear trend in the effect with the time since the index"
    if record.covariates and not analysis.is_forward:
        test = ph_test(fit, record, "km", robust=True, together=record.covariates).loc["GLOBAL"]
        if test["df"]:
            quiet += ", nor in the covariates' hazard ratios over time"
            # Bonferroni's correction for the two tests.
            pvalue, other = min(2 * pvalue, 1.0), min(2 * test["pvalue"], 1.0)
            if other < pvalue and not pvalue < STRICT:
                statistic, pvalue = test["statistic"], other
                if pvalue < STRICT:
                    reading = "Some covariate's hazard ratio changes over time."
                    step = "See which in ph_test(robust=True), and stratify on it."
                    return concern(statistic, pvalue, reading, step).clear()
    if not is_clear(pvalue, STRICT):
        return no_sign(statistic, pvalue, f"{quiet}.").clear()
    return _changing_effect(study, statistic, pvalue).clear()


def _changing_effect(study: Evidence, statistic: float, pvalue: float) -> Finding:
    reading = (
        "The effect changes with the time since the index, so the estimate is an average over "
        "follow-up. It may wane or grow, or the groups may be drifting apart."
    )
    with suppress(DataError):
        timing = study.timing
        who, length = timing.with_events, timing.lengths[1]
        halves = timing.around(who, [timing.post_begin[who] + t for t in (0, length / 2, np.inf)])
        if abs(halves.contrast(np.s_[1:], np.s_[:1]).value) < _MATTERS:
            small = "The effect changes with the time since the index, by too little to matter."
            return allowed(statistic, pvalue, small)
        lag = study.cohort.lag if study.cohort else 0
        cuts = [float(f"{lag + length * share:.2g}") for share in (1 / 4, 1 / 2)]
        step = f"Report over_time([{cuts[0]:g}, {cuts[1]:g}]) beside the estimate."
        remedy = Remedy(call="over_time", arguments={"cuts": cuts}, beside=True)
        return concern(statistic, pvalue, reading, step, remedy)
    return concern(statistic, pvalue, reading, "Report over_time(cuts) beside the estimate.")

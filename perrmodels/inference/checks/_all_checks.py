"""Every check of the assumptions that the data allow, in one table.

Each row asks whether something threatens this fit, and what should be done. A concern needs a
departure that is both clear and large enough to matter.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, DataWarning, EstimationError
from perrmodels._parallel import if_slow
from perrmodels.inference._analysis import Fit
from perrmodels.inference._record import Cells, Record
from perrmodels.inference.checks import _design_checks as design
from perrmodels.inference.checks._death_check import deaths, died_in
from perrmodels.inference.checks._dependence_check import event_dependence
from perrmodels.inference.checks._evidence import Evidence
from perrmodels.inference.checks._finding import Finding
from perrmodels.inference.checks._follow_up_checks import dropout, mix_of_people, stopping
from perrmodels.inference.checks._hazards_check import proportional_hazards
from perrmodels.inference.checks._record_checks import end_of_life, index_day, repeat_codes
from perrmodels.inference.checks._trend_check import pre_index_trend
from perrmodels.solvers._threads import one_blas_thread

# Newer rows come last, so that the older ones keep their places.
_CHECKS: dict[str, Callable[[Evidence], Finding]] = {
    "prior imbalance": design.prior_imbalance,
    "scale": design.scale,
    "pre-index trend": pre_index_trend,
    "proportional hazards": proportional_hazards,
    "event dependence": event_dependence,
    "mix of people": mix_of_people,
    "dropout by group": dropout,
    "deaths": deaths,
    "thin cells": design.thin_cells,
    "few clusters": design.few_clusters,
    "main assumption": design.main_assumption,
    "index day": index_day,
    "repeat codes": repeat_codes,
    "end of life": end_of_life,
    "stopping": stopping,
}
# The rows whose cause can show in other rows too, with the simplest cause first.
_CAUSES = (
    "index day",
    "end of life",
    "repeat codes",
    "pre-index trend",
    "stopping",
    "mix of people",
)


@one_blas_thread()
def run_checks(record: Record, fit: Fit, cells: Cells, death: str | None = None) -> pd.DataFrame:
    """Run each check, and say why where one cannot run."""
    if death is not None:
        # A column that was asked for and cannot be used is an error.
        died_in(fit.analysis.everyone, death)
    study = Evidence(record, fit, cells, death)
    for name in if_slow(list(_CHECKS), "Checks"):
        study.found[name] = _attempt(_CHECKS[name], study)
    rows = _one_advice_for_each_cause(study.found)
    return pd.DataFrame([row.as_row() for row in rows.values()], pd.Index(rows, name="check"))


def _attempt(check: Callable[[Evidence], Finding], study: Evidence) -> Finding:
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return check(study)
    except (DataError, EstimationError) as error:
        found = Finding(np.nan, np.nan, "not run", str(error), "Report it as unchecked.")
        # An error may count people, or name them.
        has_number = any(map(str.isdigit, found.reading))
        return found.clear("It cannot be run." if has_number else None, rests_on="nothing")


def _one_advice_for_each_cause(found: dict[str, Finding]) -> dict[str, Finding]:
    """If a simpler cause can explain a concern, replace its advice by a pointer to that row."""
    rows, waiting = dict(found), set()
    for cause in _CAUSES:
        for name in () if cause in waiting else rows[cause].explains:
            causes = rows[name].only_explained_by
            is_explained = causes is None or cause in causes
            if rows[name].status == "concern" and is_explained and name not in waiting:
                step = (
                    f"Follow the advice under '{cause}' first, because that problem can cause "
                    "this one too. Then check again."
                )
                rows[name] = replace(rows[name], next=step, remedy=None)
                waiting.add(name)
    return rows

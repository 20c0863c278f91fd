"""Make the calls of an analysis: the same ones that a user would make by hand."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from perrmodels.cohorts.choosing._history import history
from perrmodels.cohorts.choosing._match import match
from perrmodels.cohorts.choosing._new_users import new_users
from perrmodels.cohorts.choosing._propensity import propensity
from perrmodels.cohorts.periods._cohort import Cohort
from perrmodels.models._registry import MODELS
from perrmodels.protocol._identifying import check_formula
from perrmodels.protocol._keys import model_keys
from perrmodels.protocol._plan import Analysis, Condition, Selection
from perrmodels.protocol._tables import Dated, Tables

# The people at each step of their selection, by the step's name in the flow.
Stages = dict[str, pd.DataFrame]


@dataclass(frozen=True)
class Steps:
    """The tables, the conditions for `history`, and the people of the `main` selection."""

    tables: Tables
    conditions: list[Condition]
    main: Selection
    stages: Stages

    @classmethod
    def of(cls, tables: Tables, conditions: list[Condition], main: Selection) -> "Steps":
        """Choose the people of the main analysis, whom most others share."""
        return cls(tables, conditions, main, _chosen(main, tables, conditions))

    def cohort(self, analysis: Analysis) -> Cohort:
        """Build an analysis's cohort."""
        stages, events = self.stages, analysis.events
        if analysis.selection != self.main:
            stages = _chosen(analysis.selection, self.tables, self.conditions)
        people, records = [*stages.values()][-1], self.tables.records(events)
        return Cohort.from_events(people, records, **_picking(events), **analysis.cohort)

    def results(self, analysis: Analysis) -> Any:
        """Build an analysis's cohort, and fit its model."""
        return fit(analysis, self.cohort(analysis))


def fit(analysis: Analysis, cohort: Cohort) -> Any:
    """Fit an analysis's model to its cohort."""
    for name in ("terms", "death_terms"):
        check_formula(cohort._rows.people.frame, analysis.options.get(name) or "")
    building, fitting = (
        {name: value for name, value in analysis.options.items() if name in known}
        for known in model_keys(analysis.model)
    )
    return MODELS[analysis.model].from_cohort(cohort, **building).fit(**fitting)


def _picking(events: Dated) -> dict[str, Any]:
    return {"codes": events.codes, "code": events.code, "time": events.time}


def _chosen(selection: Selection, tables: Tables, conditions: list[Condition]) -> Stages:
    people = tables.everyone
    stages = {"In the database": people}
    if selection.users is not None and (drugs := selection.prescriptions) is not None:
        records = tables.records(drugs)
        people = new_users(people, records, code=drugs.code, time=drugs.time, **selection.users)
        is_compared = selection.matching is None
        stages["New users" if is_compared else "New users and non-users"] = people
    if selection.matching is not None:
        options = selection.matching
        if (events := selection.prompting) is not None:
            options = options | _picking(events) | {"events": tables.records(events)}
        people = stages["Matched"] = match(people, **options)
    # A control has no index time, and so no history, until they are matched.
    people = stages[[*stages][-1]] = _with_history(people, selection, tables, conditions)
    if selection.scoring is not None:
        is_matched = selection.scoring.get("method") == "match"
        stages["Matched" if is_matched else "Weighted"] = propensity(people, **selection.scoring)
    return stages


def _with_history(
    people: pd.DataFrame, selection: Selection, tables: Tables, conditions: list[Condition]
) -> pd.DataFrame:
    """Add the conditions, with one call for all that have the same records and look-back."""
    alike: dict[Any, list[Condition]] = {}
    for each in conditions:
        key = each.records.source, each.lookback, *each.records.columns.values()
        alike.setdefault(key, []).append(each)
    for group in alike.values():
        records, codes = group[0].records, {each.name: each.records.codes for each in group}
        options: dict[str, Any] = selection.names | {"code": records.code, "time": records.time}
        people = history(
            people, tables.records(records), codes, lookback=group[0].lookback, **options
        )
    return people

"""Run a whole study from its protocol."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from perrmodels._errors import DataError, EstimationError, warn
from perrmodels._options import flag
from perrmodels._parallel import one_bar
from perrmodels.cohorts.periods._cohort import Cohort
from perrmodels.inference.checks._remedy import Remedy
from perrmodels.paper._design_words import listed
from perrmodels.protocol._found import Failure, Found
from perrmodels.protocol._identifying import check_levels, check_table1
from perrmodels.protocol._messages import Messages
from perrmodels.protocol._plan import Analysis, Plan
from perrmodels.protocol._planning import make_plan
from perrmodels.protocol._protocol_results import ProtocolResults
from perrmodels.protocol._remedies import changes, follow_advice
from perrmodels.protocol._steps import Steps, fit
from perrmodels.protocol._tables import Tables
from perrmodels.protocol._toml import read_toml
from perrmodels.render._words import Words
from perrmodels.render._write_whole import PathLike
from perrmodels.results._people_tables import flow, table1
from perrmodels.samples._reader import needs_match_weight
from perrmodels.study._trail import WEIGHT

_REFUSALS = (DataError, EstimationError)


def run_protocol(
    protocol: PathLike | Mapping[str, Any], *, progress: bool = True
) -> ProtocolResults:
    """Run a whole study: choose the people, fit every outcome, check, and lay out the paper.

    The protocol is checked first, and all its faults are told at once. Its keys are the options of
    `read_table`, `new_users`, `match`, `propensity`, `Cohort.from_events`, the model and
    ``report``, and its results equal those of the same calls made by hand. It runs no code.

    Parameters
    ----------
    protocol : str, os.PathLike or dict
        A TOML file, as ``perrmodels init`` writes; its paths are relative to it. Or a dict with
        the same sections, whose paths are relative to the working folder. In a dict, ``file`` may
        also be a data frame, and for records a DuckDB relation or a Spark DataFrame.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    ProtocolResults
        Nothing is written until you call its ``write`` or ``report``.

    Raises
    ------
    DataError
        If the protocol is at fault, or the people cannot be chosen.
    EstimationError
        If no analysis can be estimated. If only some cannot, their rows say why.
    """
    progress = flag("progress", progress)
    if isinstance(protocol, Mapping):
        plan = make_plan(protocol, Path.cwd())
    elif isinstance(protocol, str | os.PathLike):
        path = Path(os.path.expanduser(protocol))
        plan = make_plan(read_toml(path), path.absolute().parent)
    else:
        raise DataError(
            f"protocol must be the path of a TOML file, or a dict, not a {type(protocol).__name__}."
        )
    run = _Run(plan)
    names = ["choosing the people", *(each.name for each in run.order), "checks", "tables"]
    try:
        with one_bar(names, "Study", shown=progress) as steps:
            return run.results(steps)
    finally:
        for line in run.messages.lines():
            warn(line)


class _Run:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.least = plan, plan.report["min_cell"]
        names = [each.name for each in plan.analyses]
        self.messages = Messages(plan.words, names, is_masked=self.least is not None)
        for message in plan.inputs.warnings:
            self.messages.add("", message)
        self.found = Found()
        # The negative controls go first, so that an outcome is calibrated while it has its data.
        self.controls = [each for each in plan.analyses if each.role == "negative control"]
        self.order = self.controls + [each for each in plan.analyses if each not in self.controls]

    def results(self, progress: Iterator[str]) -> ProtocolResults:
        plan, found, main = self.plan, self.found, self.plan.analyses[0]
        next(progress)
        found.checksums = plan.inputs.checksums()
        steps = self._for_all(self._steps)
        found.table1 = self._for_all(partial(self._table1, steps))
        for analysis in self.order:
            next(progress)
            self._analyse(analysis, steps)
        found.planned = {each.name: found.planned[each.name] for each in plan.analyses}
        if not found.results:
            self._give_up()
        if not found.lead:
            self._lead_with(next(iter(found.results)), steps, None)
        next(progress)
        if plan.report["checks"] and main.name in found.results:
            self._check(main, steps)
        next(progress)
        for name, failure in found.failures.items():
            self.messages.add(name, f"Not estimated. {failure.in_full}")
        return self._for_all(partial(ProtocolResults._of, plan, found, self.messages))

    def _for_all(self, step: Callable[[], Any]) -> Any:
        """Take a step without which there is no study."""
        try:
            with self.messages.about(""):
                return step()
        except _REFUSALS as error:
            if self.least is None:
                raise type(error)(self.messages.reason(error)) from None
            advice = "Counts and ids are not shown, because of min_cell."
            raise type(error)(f"{self.messages.reason(error)} {advice}") from None

    def _attempt(self, name: str, step: Callable[[], Any]) -> Any:
        """Take a step of one analysis, and return its results or its `Failure`."""
        try:
            with self.messages.about(name):
                return step()
        except _REFUSALS as error:
            return self._failure(error)

    def _failure(self, error: Exception) -> Failure:
        return Failure(self.messages.reason(error), self.messages.reason(error, to_publish=True))

    def _steps(self) -> Steps:
        main = self.plan.analyses[0].selection
        tables = Tables(self.plan.people, main.names, self.plan.uses)
        # A fault in a table that the main analysis reads is not one outcome's fault.
        tables.records(self.plan.analyses[0].events)
        return Steps.of(tables, self.plan.history, main)

    def _roles(self) -> dict[str, Any]:
        cohort = self.plan.analyses[0].cohort
        return {name: cohort[name] for name in ("id", "treatment", "treated_value")}

    def _table1(self, steps: Steps) -> Any:
        report, people = self.plan.report, [*steps.stages.values()][-1]
        if not report["table1"]:
            return None
        weights = WEIGHT if needs_match_weight(people, None) else None
        options = {"median": report["median"] or (), "min_cell": self.least, **self._roles()}
        try:
            check_table1(people, report["table1"])
            return table1(
                people, report["table1"], weights=weights, labels=report["labels"], **options
            )
        except DataError as error:
            raise DataError(f"[report] table1: {error}") from None

    def _lead_with(self, name: str, steps: Steps, cohort: Cohort | None) -> None:
        """Let the report describe this analysis, and end the flow of people with its cohort."""
        if cohort is not None:
            # A unit that does not suit the times would otherwise be refused only by the report.
            words = Words.of(self.plan.report["labels"])
            self._for_all(partial(words.time, cohort._rows.windows.in_days))
        stages: dict[str, Any] = steps.stages | ({"Analysed": cohort} if cohort else {})
        options = {"min_cell": self.least, "labels": self.plan.report["labels"], **self._roles()}
        self.found.lead, self.found.flow = name, self._for_all(partial(flow, stages, **options))

    def _analyse(self, analysis: Analysis, steps: Steps) -> None:
        found, name = self.found, analysis.name
        cohort = results = self._attempt(name, partial(steps.cohort, analysis))
        if isinstance(cohort, Cohort):
            results = self._attempt(name, partial(fit, analysis, cohort))
            if isinstance(results, Failure) and self.least is None and _has_no_record(cohort):
                results = self._failure(DataError("No record has any of its codes. Check them."))
        found.planned[name] = results
        if isinstance(results, Failure):
            self._go_further(analysis, None, None)
            return
        if not found.lead and analysis not in self.controls:
            self._lead_with(name, steps, cohort if analysis.selection == steps.main else None)
        self._go_further(analysis, results, cohort)
        controls = {c.name: found.results[c.name] for c in self.controls if c.name in found.results}
        if controls and analysis.role == "outcome":
            given = controls if len(controls) > 1 else next(iter(controls.values()))
            found.calibrated[name] = self._attempt(name, partial(results.calibrate, given))
        # The rows of thirty fits would fill the memory. A single control's are needed above.
        if name != found.lead and self.controls != [analysis]:
            self._attempt(name, partial(results._free_data, partial(steps.results, analysis)))

    def _go_further(self, analysis: Analysis, results: Any, cohort: Any) -> None:
        """Work out the subgroups, the windows and the drift, or say that they have no fit."""

        def subgroups(by: str) -> Any:
            check_levels(cohort._rows.people.frame, by)
            return results.subgroups(by)

        further, call = analysis.further, partial(self._call, results)
        steps = {by: partial(subgroups, by) for by in further.get("subgroups", ())}
        if "over_time" in further:
            steps["Time since the index"] = partial(call, "over_time", further["over_time"])
        if "drift" in further:
            steps["Drift"] = partial(call, "drift")
        for title, step in steps.items():
            key = title if analysis is self.plan.analyses[0] else f"{analysis.name}: {title}"
            if results is None:
                self.found.further[key] = self._failure(DataError("Its outcome has no estimate."))
            else:
                self.found.further[key] = self._attempt(analysis.name, step)

    def _call(self, results: Any, method: str, *arguments: Any, **named: Any) -> Any:
        unit = {k: word for k, word in (self.plan.report["labels"] or {}).items() if k == "time"}
        return getattr(results, method)(*arguments, **named, labels=unit, min_cell=self.least)

    def _check(self, main: Analysis, steps: Steps) -> None:
        def remedies_of(results: Any) -> dict[str, Remedy]:
            results.check()
            # A check whose status is masked must not show itself through its remedy.
            return results._masked_alone(self.least).check().remedies  # type: ignore[no-any-return]

        def refitted(analysis: Analysis) -> Any:
            with self.messages.about("The remedies"):
                return steps.results(analysis)

        def next_remedies(results: Any) -> dict[str, Remedy]:
            with suppress(*_REFUSALS), self.messages.about("The remedies"):
                return remedies_of(results)
            return {}

        found, results = self.found, self.found.results[main.name]
        remedies = self._attempt(main.name, partial(remedies_of, results))
        if isinstance(remedies, Failure):
            self.messages.add(main.name, f"The checks could not be run. {remedies.in_full}")
            return
        found.is_checked = True
        advised = follow_advice(main, remedies, refitted, next_remedies)
        for name, (analysis, each) in advised.items():
            found.unplanned[name] = self._failure(each) if isinstance(each, Exception) else each
            if not isinstance(each, Exception):
                found.remarks[name] = f"{name} sets {changes(main, analysis)}.{self._left(each)}"
        for check, remedy in remedies.items():
            if remedy.call is not None and remedy.call not in main.further:
                step = partial(self._call, results, remedy.call, **remedy.arguments)
                found.unplanned[f"Remedy for {check}"] = self._attempt(main.name, step)

    def _left(self, results: Any) -> str:
        """Say which concerns remain after a remedy, if the checks were run again."""
        if "_checks" not in vars(results):
            return ""
        status = results._masked_alone(self.least).check()["status"]
        names = [f'"{name}"' for name in status.index[status == "concern"]]
        return f" With that, {listed(names) if names else 'no check'} raised a concern."

    def _give_up(self) -> None:
        reasons: dict[str, list[str]] = {}
        for name, failure in self.found.failures.items():
            reasons.setdefault(failure.in_full, []).append(name)
        lines = [f"{', '.join(names)}: {reason}" for reason, names in reasons.items()]
        raise EstimationError("\n- ".join(["No analysis could be estimated.", *lines]))


def _has_no_record(cohort: Cohort) -> bool:
    counts = cohort.flow["events"]
    return bool(counts["given"] == counts.get("with other codes"))

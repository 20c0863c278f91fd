"""The results of a whole study, as `run_protocol` returns them."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import pandas as pd

from perrmodels._errors import counted
from perrmodels.paper._checks_table import DONE, Checks
from perrmodels.paper._ledger import HIDDEN
from perrmodels.paper._reader_words import for_readers
from perrmodels.paper._study import Study
from perrmodels.paper._table_columns import failed_entry
from perrmodels.protocol import _folder
from perrmodels.protocol._estimates import as_csv, estimates_frame, short_table
from perrmodels.protocol._found import Failure, Found, estimated
from perrmodels.protocol._messages import Messages
from perrmodels.protocol._plan import Plan
from perrmodels.render._page import Part
from perrmodels.render._report_file import report_file
from perrmodels.render._table import as_text, wrapped
from perrmodels.render._write_whole import PathLike, write_whole
from perrmodels.results._comparison import Comparison
from perrmodels.results._people_tables import Flow, Table1

_HEADINGS = {
    "outcome": "",
    "negative control": "Negative control outcomes",
    "variation": "Variations of the main analysis",
}


class ProtocolResults:
    """The results of `run_protocol`. Print it for the estimates and the checks.

    `table`, `estimates`, `flow`, `table1`, `checks` and all that is written are masked together
    by the protocol's ``min_cell``. The fits in the dicts are not masked.

    Attributes
    ----------
    results : dict
        The fit of each outcome, negative control and variation that was estimated, by its name.
        To save memory only the main one keeps its rows. Another is fitted again when you first call
        a method that needs them, such as ``check``.
    calibrated : dict
        Each outcome's effect after calibration on the negative controls, if there are any.
    further : dict
        The subgroups, by their column; "Time since the index"; and "Drift".
    unplanned : dict
        The analyses that follow the advice of the main outcome's checks.
    failed : dict
        For each analysis that could not be estimated, why not.
    table : Comparison
        The paper's table, with a row for each planned estimate.
    flow : Flow
        The people at each step.
    table1 : Table1 or None
        The groups' characteristics, if there are columns to describe.
    warnings : list of str
        The warnings of the run, each after the analyses that gave it.
    """

    results: dict[str, Any]
    calibrated: dict[str, Any]
    further: dict[str, Any]
    unplanned: dict[str, Any]
    failed: dict[str, str]
    table: Comparison
    flow: Flow
    table1: Table1 | None
    warnings: list[str]
    _plan: Plan
    _found: Found
    _study: Study

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("These results come from perrmodels.run_protocol(protocol).")

    def __repr__(self) -> str:
        study = self._study
        parts = [self._plan.title, "\n".join(wrapped(study.caveat)), as_text(short_table(study))]
        if (checks := self.checks) is not None:
            parts.append("\n".join(_in_short(checks, study.main.label)))
        return "\n\n".join(filter(None, parts))

    @classmethod
    def _of(cls, plan: Plan, found: Found, messages: Messages) -> Self:
        self = cls.__new__(cls)
        self._plan, self._found, self.results = plan, found, found.results
        self.calibrated, self.further = estimated(found.calibrated), estimated(found.further)
        self.unplanned = estimated(found.unplanned)
        self.failed = {name: each.in_full for name, each in found.failures.items()}
        assert found.flow is not None
        self.flow, self.table1 = found.flow, found.table1
        study = _gathered(plan, found)
        self._study = replace(study, warnings=messages.lines(to_publish=True))
        self.warnings = messages.lines()
        entries = [study.main, *(entry for entry in study.others if entry.kind != "absolute")]
        self.table = Comparison(entries, study.masks, study.style)
        self.flow._ledger = study.masks.ledger
        if self.table1 is not None:
            self.table1._ledger = study.masks.ledger
        return self

    @property
    def estimates(self) -> pd.DataFrame:
        """A row for each estimate, planned or not, with its counts, as in ``estimates.csv``."""
        study, roles = self._study, {each.name: each.role for each in self._plan.analyses}
        kinds = {each: roles.get(each.label, "further") for each in study.of_kind("own")}
        return estimates_frame(study, kinds | {study.main: roles[self._found.lead]})

    @property
    def checks(self) -> Checks | None:
        """The checks of the main outcome, or None if they were not run."""
        if not self._found.is_checked:
            return None
        return self._lead._masked(self._study.masks).check()  # type: ignore[no-any-return]

    def report(self, path: PathLike) -> None:
        """Write the study as a paper: summary, methods, results, sensitivity and an appendix.

        Parameters
        ----------
        path : str or os.PathLike
            A Word file if it ends in .docx, and otherwise one HTML page that needs no network.
        """
        write_whole(path, report_file(path, *self._report_parts))

    def write(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write a folder of results that holds nothing about any person, whole or not at all.

        It has ``report.html``; ``report.docx``, if python-docx is installed; ``estimates.csv``; the
        figures; a JSON file for each planned analysis, for `pool` and `read_json`; and
        ``protocol.toml``, the protocol as it was run, with the versions and the files' checksums.

        Parameters
        ----------
        folder : str or os.PathLike
            It must be new or empty.
        overwrite : bool
            Replace the results of an earlier run. A folder with any other file is never replaced.
        """
        target = _folder.checked_target(folder, overwrite)
        files = _folder.paper_files(*self._report_parts) | {"estimates.csv": as_csv(self.estimates)}
        names = _folder.json_names(self.results)
        for name, results in self.results.items():
            shown = results._masked(self._study.masks)
            files[names[name]] = shown._encoded(with_curves=results is self._lead)
        versions = self._lead._record.versions
        files |= _folder.protocol_file(self._plan, self._found, versions, names, [*files], target)
        _folder.write_folder(target, files, overwrite)

    @property
    def _lead(self) -> Any:
        return self.results[self._found.lead]

    @cached_property
    def _report_parts(self) -> tuple[str, dict[str, list[Part]]]:
        plan, is_checked = self._plan, self._found.is_checked
        return self._lead._report_parts(self._study, is_checked, plan.title, plan.report["notes"])  # type: ignore[no-any-return]


def _in_short(checks: Checks, outcome: str) -> list[str]:
    """Tell the concerns, and which checks did not run."""
    status = checks["status"]
    concerns, done = checks.index[status == "concern"], status.isin(DONE).sum()
    head = counted(len(concerns), "concern") if len(concerns) else "no concerns"
    text = f"Checks of {outcome}: {head} in the {done} that could be made."
    for kind in ("not run", HIDDEN):
        if len(names := checks.index[status == kind]):
            text += f" {kind.capitalize()}: {', '.join(names)}."
    lines = wrapped(text)
    for name in concerns:
        lines += [f"{name}:", *wrapped(for_readers(checks.loc[name, "reading"]), "    ")]
    return lines


def _gathered(plan: Plan, found: Found) -> Study:
    """Mask all the parts as one, around the main outcome or else the first that was estimated."""
    lead, results, report = found.lead, found.results[found.lead], plan.report
    others: dict[str, Any] = {}
    for analysis in plan.analyses:
        if analysis.name != lead:
            rows = others.setdefault(_HEADINGS[analysis.role], {})
            rows[analysis.name] = found.planned[analysis.name]
    others["Calibrated on the negative controls"] = found.calibrated
    others |= estimated(found.further)
    others["Further analyses"] = {k: v for k, v in found.further.items() if k not in others}
    labels = {"outcome": lead} | (report["labels"] or {})
    if lead != plan.analyses[0].name:
        # The user's word for the main outcome must not name another analysis.
        labels["outcome"] = lead
    study: Study = results._study(
        _with_entries(others) or None,
        unplanned=_with_entries(found.unplanned),
        labels=labels,
        table1=found.table1,
        flow=found.flow,
        **{name: report[name] for name in ("min_cell", "per", "effectiveness")},
    )
    remarks = [replace(e, remark=found.remarks.get(e.label, e.remark)) for e in study.unplanned]
    study = replace(study, unplanned=remarks)
    if lead == (main := plan.analyses[0].name):
        return study
    role = next(each.role for each in plan.analyses if each.name == lead)
    caveat = (
        f'The main outcome, "{main}", could not be estimated. {found.planned[main].to_publish} '
        "So this study has no main result. Where the report says the main analysis, it describes "
        f'the {role} "{lead}".'
    )
    return replace(study, caveat=caveat, main=replace(study.main, heading=_HEADINGS[role]))


def _with_entries(found: dict[str, Any]) -> dict[str, Any]:
    """Make a row of each failure, and leave out the headings that have no rows."""
    rows: dict[str, Any] = {}
    for name, each in found.items():
        if isinstance(each, Failure):
            rows[name] = failed_entry(name, each.to_publish)
        elif not isinstance(each, dict):
            rows[name] = each
        elif each:
            rows[name] = _with_entries(each)
    return rows

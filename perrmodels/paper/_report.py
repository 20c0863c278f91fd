"""Gather one analysis into a page."""

from dataclasses import dataclass

import pandas as pd

from perrmodels.inference._record import Cells, Record
from perrmodels.inference._sensitivity import sensitivity, tipping_point
from perrmodels.inference._wald import effect_of
from perrmodels.paper import _describe as describe
from perrmodels.paper._checks_table import checks_table
from perrmodels.paper._effects_table import own_table
from perrmodels.render import _numbers as numbers
from perrmodels.render._page import Part, Picture, page
from perrmodels.render._table import Table


@dataclass(frozen=True)
class Findings:
    """What a report shows of an analysis. A part that it does not have is None.

    Attributes
    ----------
    tables, lines
        What its kind of model adds to a summary.
    checks
        Their frame, or why there is none.
    """

    record: Record
    coefficients: Table
    tables: list[Table]
    lines: list[str]
    cells: Cells | None = None
    curves: pd.DataFrame | None = None
    checks: pd.DataFrame | str | None = None


def report_page(findings: Findings, title: str | None) -> str:
    """Write the page."""
    record, method, cells = findings.record, findings.record.method, findings.cells
    has_effect = "effect" in record.contrasts
    lead = "The effect varies with covariates; see the coefficients."
    if has_effect:
        effect = effect_of(record.effect, method.scale)
        unit = f" {record.rate_unit}" * (method.scale == "difference")
        text = numbers.interval(effect.estimate, effect.ci_low, effect.ci_high, 2)
        text = text.replace("(", "(95% CI ")
        lead = f"{method.effect}: {text}{unit}, {numbers.p_equals(effect.pvalue)}."
    sections: dict[str, list[Part]] = {
        "Cohort": _flow(record),
        "Results": [*([own_table(record, cells)] if has_effect else []), *findings.tables],
        "Figures": [] if cells is None else _figures(record, cells, findings.curves),
        "Sensitivity": _sensitivity(record) if has_effect and cells is not None else [],
        "Checks": _checks(findings.checks),
        "Methods": [describe.methods_paragraph(record), *findings.lines, *record.notes],
        "Coefficients": [findings.coefficients],
        "Versions": [
            ", ".join(f"{name} {version}" for name, version in record.versions.items()) + "."
        ],
    }
    return page(
        method.title[:1].upper() + method.title[1:] if title is None else str(title), lead, sections
    )


def _flow(record: Record) -> list[Part]:
    rows = [
        [
            step.capitalize(),
            *(numbers.amount(count) if count else numbers.ABSENT for count in counts),
        ]
        for step, *counts in record.flow
        if any(counts)
    ]
    note = "The rows between the first and 'Kept' were left out."
    if any(step.endswith("episode") for step, *_ in record.flow):
        note += " Here someone who is used several times counts once for each use."
    return [Table(["Step", "People", "Events"], rows, notes=[note])] if rows else []


def _figures(record: Record, cells: Cells, curves: pd.DataFrame | None) -> list[Part]:
    from perrmodels.paper import _plots as plots
    from perrmodels.render._figures import detached_axes

    caption = (
        "Crude rates or risks, with 95% confidence intervals. A dashed line shows the course that "
        "the treated group is taken to have followed without treatment."
    )
    drawn = {caption: plots.plot_rates(record, cells, detached_axes())}
    if "effect" in record.contrasts:
        caption = "The effect if the main assumption fails by a given amount."
        drawn[caption] = plots.plot_sensitivity(record, None, None, detached_axes())
    if curves is not None:
        caption = "Mean cumulative events among people under follow-up."
        drawn[caption] = plots.plot_cumulative(curves, record.time_unit, detached_axes())
    return [Picture(ax.figure, caption) for caption, ax in drawn.items()]


def _sensitivity(record: Record) -> list[Part]:
    tipping = tipping_point(record.effect, record.method.scale)
    return [
        describe.sensitivity_table(sensitivity(record, None)),
        f"The estimate reaches the null at {tipping.parameter} = {tipping.estimate:.3g}, and the "
        f"nearer confidence limit at {tipping.parameter} = {tipping.limit:.3g}.",
    ]


def _checks(checks: pd.DataFrame | str | None) -> list[Part]:
    if checks is None:
        return []
    return [checks if isinstance(checks, str) else checks_table(checks)]

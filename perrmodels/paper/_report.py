"""Gather one analysis into a page."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

from perrmodels._errors import DataError
from perrmodels.inference._checks import checks_table
from perrmodels.inference._record import Record
from perrmodels.paper import _describe as describe
from perrmodels.render import _numbers as numbers
from perrmodels.render._figures import detached_axes
from perrmodels.render._page import Part, Picture, page
from perrmodels.render._table import Table

if TYPE_CHECKING:
    from perrmodels.results._results import Results


def report_page(results: "Results", title: str | None, checks: bool) -> str:
    """Write the page. A part that these results cannot give is left out."""
    record, method = results._record, results._record.method
    has_effect = "effect" in record.contrasts
    lead = "The effect varies with covariates; see the coefficients."
    if has_effect:
        effect = results.effect
        unit = f" {record.rate_unit}" * (method.scale == "difference")
        text = numbers.interval(effect.estimate, effect.ci_low, effect.ci_high, 2)
        text = text.replace("(", "(95% CI ")
        lead = f"{method.effect}: {text}{unit}, {numbers.p_equals(effect.pvalue)}."
    tables, lines = results._summary_parts(0.05)
    sections: dict[str, list[Part]] = {
        "Cohort": _flow(record),
        "Results": [*([results._table()] if has_effect else []), *tables],
        "Figures": _figures(results),
        "Sensitivity": _sensitivity(results) if has_effect else [],
        "Checks": _checks(results) if checks else [],
        "Methods": [describe.methods_paragraph(record), *lines, *record.notes],
        "Coefficients": [results._coefficient_table(0.05)],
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
    return [Table(["Step", "People", "Events"], rows, notes=[note])] if rows else []


def _figures(results: Any) -> list[Part]:
    captions = {
        "plot": "Crude rates or risks, with 95% confidence intervals. A dashed line shows the "
        "course that the treated group is taken to have followed without treatment.",
        "plot_sensitivity": "The effect if the main assumption fails by a given amount.",
        "plot_cumulative": "Mean cumulative events among people under follow-up.",
    }
    if "effect" not in results._record.contrasts:
        del captions["plot_sensitivity"]
    pictures: list[Part] = []
    for name, caption in captions.items():
        # Cumulative events need an index time, which some data do not give.
        with suppress(DataError):
            if hasattr(results, name):
                pictures.append(Picture(getattr(results, name)(ax=detached_axes()).figure, caption))
    return pictures


def _sensitivity(results: Any) -> list[Part]:
    if not hasattr(results, "sensitivity"):
        return []
    tipping = results.tipping_point()
    return [
        describe.sensitivity_table(results.sensitivity()),
        f"The estimate reaches the null at {tipping.parameter} = {tipping.estimate:.3g}, and the "
        f"nearer confidence limit at {tipping.parameter} = {tipping.limit:.3g}.",
    ]


def _checks(results: Any) -> list[Part]:
    if not hasattr(results, "check"):
        return []
    try:
        return [checks_table(results.check())]
    except DataError:
        return ["The checks need the data, and were not run before these results were stored."]

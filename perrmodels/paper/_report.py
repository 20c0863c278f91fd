"""Write a study in the order of a paper. This file has its summary and its appendix."""

from collections.abc import Iterator, Sequence

import pandas as pd

from perrmodels._effect import Effect
from perrmodels.inference._drift import CONTINUED, STEADY
from perrmodels.inference._record import Figure, Record
from perrmodels.paper import _describe as describe
from perrmodels.paper._checks_table import DONE, checks_for_readers
from perrmodels.paper._design_words import listed
from perrmodels.paper._effects_table import difference_unit, effectiveness_words
from perrmodels.paper._flow import flow_table
from perrmodels.paper._ledger import mask_note
from perrmodels.paper._manuscript import Manuscript
from perrmodels.paper._methods import write_methods
from perrmodels.paper._number_needed import NumberNeeded
from perrmodels.paper._reader_words import for_readers
from perrmodels.paper._report_results import write_results, write_sensitivity, write_unplanned
from perrmodels.paper._study import Findings, Study
from perrmodels.render import _numbers as numbers
from perrmodels.render._axes import detached
from perrmodels.render._page import Part
from perrmodels.render._table import Table

_STRANGERS = "Records of people not in the cohort"
_UNDER_DRIFT = {
    STEADY: "Allowing for a steady drift between the groups, and a constant effect, gave {}.",
    CONTINUED: "Carrying their prior trends forward gave {}.",
}


def report_parts(
    findings: Findings, study: Study, title: str | None, notes: Sequence[str]
) -> tuple[str, dict[str, list[Part]]]:
    """Return the title and the sections."""
    paper, name = Manuscript(), findings.record.method.title
    paper.section("Summary")
    if study.caveat:
        # Another analysis must not take the main one's place as the headline.
        paper.say(study.caveat)
    else:
        paper.say(*_main_estimate(findings.record, study), *_absolute(study))
        paper.say(*_concerns(findings), *_unplanned(study), *_other_estimates(study))
    with detached():
        write_methods(paper, findings, study, notes)
        write_results(paper, findings, study)
        write_sensitivity(paper, findings, study)
    write_unplanned(paper, study)
    paper.section("References")
    for reference in paper.references:
        paper.say(reference)
    _write_appendix(paper, findings, study)
    return name[:1].upper() + name[1:] if title is None else str(title), paper.sections


def _with_limits(effect: Effect, study: Study) -> str:
    return study.style.interval(effect).replace("(", "(95% CI ")


def _main_estimate(record: Record, study: Study) -> Iterator[str]:
    main, words = study.main, study.words
    name = main.effect_words.lower()
    if main.cells is not None:
        when = ""
        if main.has_periods:
            name = record.method.title.partition(",")[0]
            when = f", in the {words.period('prior')} and in the {words.period('post')}"
        yield f"We compared the {words.group('treated')} with the {words.group('control')}{when}."
    if (count := len(study.outcomes)) > 1 and main.contrasts:
        named = f', "{words.inside(main.label)}"' if main.label != study.UNNAMED else ""
        yield f"Of {count} outcomes or analyses, this summary gives the main one{named}."
    if not main.contrasts:
        yield "The effect varies with covariates, so the appendix gives the coefficients."
        return
    if (effect := study.shown(main)) is None:
        least = study.style.min_cell or record.min_cell
        yield f"The main estimate is masked, since it would reveal a count below {least}."
        return
    unit = f" {difference_unit(main, words)}".rstrip()
    is_new = main.label != study.UNNAMED and count == 1
    about = f'For "{words.inside(main.label)}", the' if is_new else "The"
    yield (
        f"{about} {name} was {_with_limits(effect, study)}{unit}, "
        f"{numbers.p_equals(effect.pvalue)}."
    )
    if study.style.effectiveness and main.scale == "ratio":
        percent = effectiveness_words(effect, study.style.digits).replace(" (", "% (95% CI ")
        yield f"That is an effectiveness of {percent}."
    if conventional := study.shown(main, "conventional"):
        yield (
            "The conventional estimate, which does not use the time before the index, was "
            f"{_with_limits(conventional, study)}{unit}."
        )


def _absolute(study: Study) -> Iterator[str]:
    for entry in filter(study.is_of_main, study.of_kind("absolute")):
        if (effect := study.shown(entry)) is None:
            continue
        if entry.absolute == "rate":
            limits = numbers.interval(effect.estimate, effect.ci_low, effect.ci_high, 1)
            yield (
                f"Among the treated, the {entry.measure} due to treatment was "
                f"{limits.replace('(', '(95% CI ')} {entry.unit}."
            )
        else:
            yield NumberNeeded._of(effect)._sentence(_duration(study))


def _duration(study: Study) -> str:
    """Say over what time the number needed holds, from the two absolute effects."""
    rate, per_person = list(filter(study.is_of_main, study.of_kind("absolute")))[:2]
    record = rate.sources[0].record
    by_time, by_person = study.shown(rate), study.shown(per_person)
    if not (record and by_time and by_person and by_time.estimate) or record.method.is_binary:
        return ""
    time = numbers.significant(record.per * by_person.estimate / by_time.estimate, 2)
    unit = describe.in_words(record, study.words).time_unit.replace("person-", "")
    return f", over a mean of {time} {unit} at risk"


def _other_estimates(study: Study) -> Iterator[str]:
    """Give the sensitivity analyses of the main estimate, which could change how it is read."""
    for entry in filter(study.is_of_main, study.others):
        if effect := study.shown(entry):
            limits = f"{_with_limits(effect, study)} {entry.unit}".strip()
            if entry.kind == "calibrated":
                yield f"After negative control calibration, the estimate was {limits}."
            elif entry.kind == "drift" and entry.label in _UNDER_DRIFT:
                yield _UNDER_DRIFT[entry.label].format(limits)


def _unplanned(study: Study) -> Iterator[str]:
    for entry in study.unplanned:
        if entry.kind == "own" and (effect := study.shown(entry)):
            limits = f"{_with_limits(effect, study)} {entry.unit}".strip()
            yield f'An analysis that was not planned, "{entry.label}", gave {limits}.'


def _concerns(findings: Findings) -> Iterator[str]:
    yield from map(str, findings.record.cautions)
    checks = findings.checks
    if isinstance(checks, pd.DataFrame):
        names = [f'"{name}"' for name in checks.index[checks["status"] == "concern"]]
        done = int(checks["status"].isin(DONE).sum())
        lead = f"Of the {done} checks that can be reported for the main analysis,"
        if names:
            yield (
                f"{lead} {listed(names)} raised a concern, so the estimate may be biased or "
                "incomplete (see the appendix)."
            )
        else:
            yield f"{lead} none raised a concern (see the appendix)."
    elif findings.cells is not None:
        yield "The assumptions were not checked for this report."


def _write_appendix(paper: Manuscript, findings: Findings, study: Study) -> None:
    record, words = findings.record, study.words
    paper.section("Appendix", prefix="A")
    if isinstance(findings.checks, pd.DataFrame):
        name = paper.table(checks_for_readers(findings.checks, words), "Checks of the assumptions.")
        paper.say(f"{name} gives the checks of the main analysis.", under="Checks")
    else:
        paper.say(findings.checks or "", under="Checks")
    paper.say(*_left_out(paper, record, study), under="People and records left out")

    about = [*findings.lines, *(for_readers(str(note)) for note in record.notes)]
    if record.formula and (size := describe.size_words(record)):
        about.insert(0, f"The main model was fitted to {size}.")
    if "correlation" in record.extra:
        about.append(f"The working correlation was {record.extra['correlation']:.3f}.")
    if record.names and record.formula:
        name = paper.table(findings.coefficients, "Coefficients of the main model.")
        about.append(f"{name} gives the coefficients, as they were fitted.")
    for title, table in findings.tables.items():
        about.append(f"{paper.table(table, title)} gives the {title[0].lower()}{title[1:]}")
    paper.say(*about, under="The model")
    for i, warning in enumerate(study.warnings):
        paper.say(warning, under="" if i else "Warnings of the run")
    versions = listed([f"{name} {version}" for name, version in record.versions.items()])
    paper.say(f"The analysis ran on {versions}.", under="Versions")


def _left_out(paper: Manuscript, record: Record, study: Study) -> Iterator[str]:
    if study.steps is not None:
        table = flow_table(study.steps, study.masks.ledger, study.words, "")
        yield f"{paper.table(table, 'People at each step.')} lists the selection step by step."
    rows = [
        [_STRANGERS if row.role == "strangers" else row.label.capitalize()]
        + [
            record.masked.get(Figure(name, row.label))
            or (numbers.amount(count) if count else numbers.ABSENT)
            for name, count in (("people", row.people), ("events", row.events))
        ]
        for row in record.flow
        if row.people or row.events
    ]
    if not rows:
        return
    notes = [
        "The first row has the people who were chosen, and all the records that were supplied. The "
        "rows between it and 'Kept' were left out."
    ]
    if any(row.role == "died" for row in record.flow):
        notes.append("Those who died are among those kept.")
    if any(row.role == "again" for row in record.flow):
        notes.append("Here someone who is used several times counts once for each use.")
    notes += mask_note(rows, record.min_cell)
    table = Table(["Step", "People", "Records"], rows, notes=notes)
    name = paper.table(table, "People and records in the main analysis.")
    yield f"{name} accounts for every record of the main outcome."

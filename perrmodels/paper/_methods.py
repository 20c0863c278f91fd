"""A report's methods: the design and the analysis in prose, with no names of the program's."""

from collections.abc import Iterator, Sequence

import pandas as pd

from perrmodels.inference._record import Record
from perrmodels.paper._describe import assumption_line, variance_words
from perrmodels.paper._design_words import AS_TREATED, design_sentences, listed
from perrmodels.paper._effects_table import full_label
from perrmodels.paper._manuscript import Manuscript
from perrmodels.paper._study import Findings, Study
from perrmodels.paper._table_columns import Entry
from perrmodels.render import _diagrams as diagrams
from perrmodels.render._words import Words
from perrmodels.study._steps import Matched, NewUsers, Scored

_CLOCKS = {
    "prior_start": "Time was counted from the start of each person's prior period.",
    "index": "Time was counted from the index time.",
    "calendar": "The time scale was calendar time.",
}
_SOURCES_OF = {
    "PERR_RR": ("risks",),
    "PERR_SC": ("self-controlled",),
    "PERR_AG": ("Andersen-Gill", "recurrent"),
    "PERR_CF": ("recurrent",),
    "PERR_JF": ("joint",),
    "PEHR": ("first events",),
    "DRIM": ("recurrent",),
    "ConventionalCox": ("Cox",),
}


def write_methods(
    paper: Manuscript, findings: Findings, study: Study, notes: Sequence[str]
) -> None:
    """Tell the design, the user's own `notes`, and the analysis."""
    record = findings.record
    paper.section("Methods")
    if record.formula:
        paper.say(*_design(paper, record, study.words), under="Study design")
        paper.say(*other_designs(study, study.of_kind("own")))
    for note in notes:
        paper.say(note)
    paper.say(*_main_analysis(paper, record, study), under="Statistical analysis")
    models = list(other_models(paper, study, study.of_kind("own")))
    paper.say(*models, *_further_analyses(paper, findings, study))


def _design(paper: Manuscript, record: Record, words: Words) -> Iterator[str]:
    design = record.design
    yield from design_sentences(design, words)
    if design.last(NewUsers):
        yield f"This is a new-user design{paper.cite('new users')}."
    if design.last(Scored):
        yield f"The propensity score balances measured confounders only{paper.cite('propensity')}."
    if (matched := design.last(Matched)) and matched.prompt_method == "shift":
        yield f"The shift of the index time is a published correction{paper.cite('prompting')}."
    elif matched and matched.prompt_method:
        yield "The weights for events that prompt treatment have not been peer reviewed."
    if design.windows is not None:
        drawn = diagrams.design(vars(design.windows), words, None)
        yield f"{paper.figure(drawn, 'The periods of the study.')} shows the periods."


def other_designs(study: Study, entries: Sequence[Entry]) -> Iterator[str]:
    """Tell how the design of other analyses differs from the main one, where both are known."""
    if study.main.record is None or study.main.record.design.windows is None:
        return
    usual = design_sentences(study.main.record.design, study.words)
    differing: dict[str, list[str]] = {}
    for entry in entries:
        if entry.record is None or not entry.record.formula:
            continue
        own = design_sentences(entry.record.design, study.words)
        added = [sentence for sentence in own if sentence not in usual]
        lacking = [sentence for sentence in usual if sentence not in own]
        if AS_TREATED in lacking:
            lacking.remove(AS_TREATED)
            if (windows := entry.record.design.windows) and not windows.post_end:
                added.append("Follow-up was by intention to treat: it did not end with treatment.")
        text = " ".join(added)
        if lacking and not text:
            text = f'This part of the main design did not apply: "{" ".join(lacking)}"'
        if text:
            differing.setdefault(text, []).append(f'"{full_label(entry, study.words)}"')
    for text, names in differing.items():
        yield f"The design differed for {listed(names)}, as follows. {text}"


def _main_analysis(paper: Manuscript, record: Record, study: Study) -> Iterator[str]:
    method, design, words = record.method, record.design, study.words
    name = method.title.partition(",")[0]
    if study.main.has_periods:
        how = "subtracts the difference between the groups before the index from that after it"
        if method.scale == "ratio":
            how = "divides the ratio between the groups after the index by that before it"
        yield (
            f"The {name}{paper.cite('design')} in effect {how}. This removes confounding that is "
            "stable over time, whether or not it was measured."
        )
    if record.cov_type == "given":
        yield "The estimate and its standard error were taken as they were published."
    else:
        if sources := _sources(record):
            which = (
                "the self-controlled case series"
                if "self-controlled" in sources
                else "a published model"
            )
            yield f"The main analysis builds on {which}{paper.cite(*sources)}."
        yield f"We estimated the effect by {_fitting(record, words)}."
        if design.windows and design.windows.origin and method.traits.has_one_clock:
            yield _CLOCKS[design.windows.origin]
        if method.traits.uneven_follow_up == "forward":
            yield "The forward method has not been peer reviewed."
        if design.needs_weights and not design.is_weighted:
            yield "The design's weights were not used in that fit."
        yield f"The variance was {variance_words(record, words)}."
    yield "Confidence intervals (CI) and two-sided p-values are from Wald tests."
    yield assumption_line(record)
    if study.main.has_periods:
        yield "The first assumption is known as parallel trends, and no data can test it."


def _sources(record: Record) -> tuple[str, ...]:
    return ("pooling",) if "tau2" in record.extra else _SOURCES_OF.get(record.method.name, ())


def _fitting(record: Record, words: Words) -> str:
    how = record.method.fitting
    if record.covariates:
        how += f", adjusted for {listed([words.inside(each) for each in record.covariates])}"
    if record.weights:
        own = record.design.balancing is not None and not record.design.is_weighted
        how += ", with weights of the user's own" if own else ", with weights"
    return how


def other_models(paper: Manuscript, study: Study, entries: Sequence[Entry]) -> Iterator[str]:
    """Tell how the model of other analyses differs from the main one."""
    if study.main.record is None:
        return
    usual, differing = _fitting(study.main.record, study.words), dict[str, list[str]]()
    for entry in entries:
        if entry.record and (how := _fitting(entry.record, study.words)) != usual:
            if (sources := _sources(entry.record)) and sources != _sources(study.main.record):
                how += f", following a published model{paper.cite(*sources)}"
            differing.setdefault(how, []).append(f'"{full_label(entry, study.words)}"')
    for how, names in differing.items():
        yield f"For {listed(names)}, the effect was estimated by {how}."


def _further_analyses(paper: Manuscript, findings: Findings, study: Study) -> Iterator[str]:
    if any("conventional" in entry.contrasts for entry in study.outcomes):
        same = ["covariates"] if findings.record.covariates else []
        if findings.record.weights:
            same.append("weights")
        yield (
            "For comparison, a conventional analysis used the time after the index alone, with the "
            f"same {listed([*same, 'kind of variance'])}."
        )
    if study.style.effectiveness:
        yield "Effectiveness is one minus the ratio, as a percentage."
    if study.of_kind("absolute"):
        yield (
            "For absolute effects, the share of the treated group's events after the index that "
            "is due to treatment was taken as one minus the reciprocal of the ratio."
        )
    if study.of_kind("window"):
        yield "To see whether the effect changed, the time since the index was cut into windows."
    if study.of_kind("subgroup"):
        yield "Subgroups were compared by a Wald test for interaction."
    if study.of_kind("drift"):
        yield "A sensitivity analysis allowed for a trend between the groups before the index."
    if calibrated := study.of_kind("calibrated"):
        # With one negative control, the sources are it and the analysis itself.
        of_many = ["empirical null"] if any(len(each.sources) != 2 for each in calibrated) else []
        yield (
            "A negative control outcome is one that treatment cannot affect, so its "
            "apparent effect "
            "measures bias. Calibration corrected the estimate for that "
            f"bias{paper.cite('negative controls', *of_many)}."
        )
    if isinstance(findings.checks, pd.DataFrame):
        yield "The appendix has checks of the assumptions, and of how events were recorded."
    if least := study.style.min_cell or findings.record.min_cell:
        yield f"Counts below {least} are masked, as are numbers that could reveal them."
    yield f"We used perrmodels {findings.record.versions.get('perrmodels', '')}."

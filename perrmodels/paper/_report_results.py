"""A report's results and its sensitivity analyses."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from perrmodels._errors import DataError
from perrmodels.inference._record import Cells, Figure, Record
from perrmodels.inference._sensitivity import sensitivity, tipping_point
from perrmodels.paper import _describe as describe
from perrmodels.paper import _plots as plots
from perrmodels.paper._effects_table import effectiveness_words, rate_words
from perrmodels.paper._flow import flow_boxes
from perrmodels.paper._ledger import HIDDEN, mask_note
from perrmodels.paper._manuscript import Manuscript
from perrmodels.paper._methods import other_designs, other_models
from perrmodels.paper._study import Findings, Study
from perrmodels.paper._table_columns import Entry
from perrmodels.render import _diagrams as diagrams
from perrmodels.render import _numbers as numbers
from perrmodels.render._forest import balance
from perrmodels.render._table import Table
from perrmodels.render._words import Words


def write_results(paper: Manuscript, findings: Findings, study: Study) -> None:
    """Tell who was studied, the estimates, and what was worked out from them."""
    paper.section("Results")
    paper.say(*_people(paper, findings, study), under="Study population")
    paper.say(*_estimates(paper, findings, study), under="Estimates of the effect")
    if entries := _plain(study, "absolute"):
        name = paper.table(study.table(entries), "Absolute effects among the treated.")
        paper.say(f"{name} gives the effect as numbers of events.", under="Absolute effects")
    if entries := study.of_kind("window"):
        name = paper.table(study.table(entries), "The effect by time since the index.")
        text = f"{name} gives the effect in each window, and tests whether the windows differ."
        paper.say(text, *_event_studies(paper, study), under="The effect over time")
    if entries := study.of_kind("subgroup"):
        name = paper.table(study.table(entries), "Events, rates and estimates in subgroups.")
        drawn = _forest(paper, entries, study, "Estimates in subgroups")
        paper.say(f"{name} gives the effect in each subgroup.", drawn, under="Subgroups")


def write_sensitivity(paper: Manuscript, findings: Findings, study: Study) -> None:
    """Tell how far a bias could move the estimate, and what allowing for one gives."""
    paper.section("Sensitivity analyses")
    if findings.cells and study.shown(study.main):
        paper.say(*_bias(paper, describe.in_words(findings.record, study.words), study))
    if entries := _plain(study, "drift"):
        name = paper.table(study.table(entries), "The estimate if the groups were drifting apart.")
        paper.say(f"{name} allows in two ways for a trend between the groups before the index.")
    if entries := study.of_kind("calibrated"):
        name = paper.table(study.table(entries), "The estimate after negative control calibration.")
        paper.say(f"{name} gives the estimate after negative control calibration.")


def write_unplanned(paper: Manuscript, study: Study) -> None:
    """Tell of the analyses that follow the advice of the checks, apart from the planned ones."""
    if not study.unplanned:
        return
    paper.section("Analyses not planned in the protocol")
    paper.say(
        "Some checks of the main analysis raised a concern, and advised a remedy. The analyses "
        "here follow that advice, and each is named after its check. They were chosen after the "
        "data had been seen, so their intervals do not allow for that choice. They do not replace "
        "the main analysis."
    )
    titles = {
        "own": "the main outcome with each remedy",
        "window": "the effect by time since the index",
        "drift": "the estimate if the groups were drifting apart",
    }
    for kind, title in titles.items():
        if entries := [entry for entry in study.unplanned if entry.kind == kind]:
            name = paper.table(study.table(entries), f"Not planned: {title}.")
            own = entries if kind == "own" else []
            changes = *other_designs(study, own), *other_models(paper, study, own)
            paper.say(f"{name} gives {title}.", *changes)


def _plain(study: Study, kind: str) -> list[Entry]:
    """Return some rows, with no heading if all come from the main analysis."""
    entries = study.of_kind(kind)
    if all(map(study.is_of_main, entries)):
        return [replace(entry, heading="") for entry in entries]
    return entries


def _people(paper: Manuscript, findings: Findings, study: Study) -> Iterator[str]:
    ledger, words, cells = study.masks.ledger, study.words, findings.cells
    if study.steps is not None:
        drawn = diagrams.flow(flow_boxes(study.steps, ledger, words), None)
        yield f"{paper.figure(drawn, 'Selection of the study population.')} shows who was studied."
    if study.people is not None:
        table = paper.table(
            study.people.table(ledger, words, "", 1), "Characteristics of the groups."
        )
        title = "Standardised differences. The dotted lines are at the usual limit of 0.1."
        figure = paper.figure(balance(study.people.differences(ledger, words), None), title)
        yield f"{table} describes the groups, and {figure} shows how far they differ."
    if cells is not None:
        record = describe.in_words(findings.record, words)
        name = paper.table(_follow_up(record, cells, words), "Follow-up in the main analysis.")
        yield f"{name} gives the size of each group in the main analysis."
        if not cells.alone.any():
            cells = replace(cells, alone=np.full(len(cells.alone), np.nan))
        yield from describe.loss_lines(record, cells)
        if _has_season(record) and not np.isnan(cells.deaths).all():
            yield "Deaths out of season are counted too."


def _has_season(record: Record) -> bool:
    return record.design.windows is not None and record.design.windows.season is not None


def _follow_up(record: Record, cells: Cells, words: Words) -> Table:
    def column(quantity: str, texts: list[str]) -> list[str]:
        masked = (record.masked.get(Figure(quantity, cell)) for cell in cells.names)
        return [mask or text for mask, text in zip(masked, texts, strict=True)]

    columns = {"People": column("people", list(map(numbers.amount, cells.people)))}
    if not record.method.is_binary:
        columns["Person-time"] = column("time", list(map(numbers.amount, cells.raw_time)))
        means = column("time", describe.mean_follow_up(cells))
        columns["Time per person, mean (SD)"] = [
            HIDDEN if Figure("people", cell) in record.masked else mean
            for cell, mean in zip(cells.names, means, strict=True)
        ]
    columns = {name: each for name, each in columns.items() if set(each) != {numbers.ABSENT}}
    rows = [
        [words.cell(*cell), *texts]
        for cell, *texts in zip(cells.names, *columns.values(), strict=True)
    ]
    notes = [f"Time is in {record.time_unit}."] if "Person-time" in columns else []
    notes += mask_note(rows, record.min_cell)
    return Table(["", *columns], rows, notes=notes)


def _estimates(paper: Manuscript, findings: Findings, study: Study) -> Iterator[str]:
    record, cells, words, outcomes = findings.record, findings.cells, study.words, study.outcomes
    if cells is not None and not study.main.contrasts:
        table = describe.cells_table(describe.in_words(record, words), cells, 0.05, words)
        yield f"{paper.table(table, 'Events and rates.')} gives the events and the rates."
    if outcomes:
        what = "estimates"
        if any(entry.cells for entry in outcomes):
            what = f"{'cases, risks' if record.method.is_binary else 'events, rates'} and estimates"
        yield f"{paper.table(study.table(outcomes), f'{what.capitalize()}.')} gives the {what}."
    if len(outcomes) > 1:
        yield _forest(paper, outcomes, study, "The estimates")
    if death := study.shown(study.main, "death"):
        yield (
            f"The hazard ratio of death was {study.style.interval(death)}. {describe.DEATH_CAVEAT}"
        )
    if findings.sites is not None:
        name = paper.table(findings.sites, "The estimate of each site.")
        yield f"{name} gives each site's estimate."
    if cells is None:
        return
    with suppress(DataError):
        quantity = "Risks" if record.method.is_binary else "Rates"
        title = f"{quantity} in the main analysis, with 95% confidence intervals."
        if cells.has_periods and study.main.contrasts:
            title += (
                " The dashed line is the course that the treated group is taken to have followed "
                "without treatment. It ends where the model puts it, and so need not run parallel "
                "to the controls' line."
            )
        name = paper.figure(plots.plot_rates(record, cells, words, None), title)
        yield f"{_changes(record, study)} ({name})."
    # At the edges of a season very few are at risk, and their rates would dominate the curves.
    if findings.curves is not None and not _has_season(record):
        title = "Mean cumulative events among people under follow-up, with 95% confidence bands."
        name = paper.figure(plots.plot_cumulative(findings.curves, record, words, None), title)
        yield f"{name} shows how the events accumulated."


def _changes(record: Record, study: Study) -> str:
    """Say what became of each group's rate."""
    main, words = study.main, study.words
    assert main.cells is not None
    rates = [rate_words(main, study.masks.of(main), cell=cell) for cell in main.cells.names]
    quantity = "risk" if record.method.is_binary else "rate"
    lead = f"In the main analysis, the {quantity} {describe.in_words(record, words).rate_unit}"
    if not main.has_periods:
        return f"{lead} was {rates[0]} in the treated group and {rates[1]} in the control group"
    return (
        f"{lead} went from {rates[0]} before the index to {rates[1]} after it in the treated "
        f"group, and from {rates[2]} to {rates[3]} in the control group"
    )


def _forest(paper: Manuscript, entries: list[Entry], study: Study, title: str) -> str:
    try:
        drawn = plots.plot_forest(entries, study.masks_of(entries), study.style, None)
    except DataError:
        return ""
    name = paper.figure(drawn, f"{title}, with 95% confidence intervals.")
    return f"{name} shows them side by side."


def _event_studies(paper: Manuscript, study: Study) -> Iterator[str]:
    title = (
        "The ratio between the groups in windows before and after the index, relative to that "
        "over the whole prior period, with 95% confidence intervals."
    )
    if study.style.effectiveness:
        title += " The axis gives one minus that ratio."
    for draw in study.event_studies:
        drawn = draw()
        if study.style.effectiveness:
            plots.as_effectiveness(drawn.yaxis, "Effectiveness, %")
        yield (
            f"{paper.figure(drawn, title)} adds windows before the index, where no effect "
            "is expected."
        )


def _bias(paper: Manuscript, record: Record, study: Study) -> Iterator[str]:
    tipping, style = tipping_point(record.effect, record.method.scale), study.style
    symbol, frame = tipping.parameter, sensitivity(record, None)
    quantity = "risk" if record.method.is_binary else "rate"
    if not study.main.has_periods:
        how = "u times" if symbol == "u" else "d more than"
        yield (
            f"Suppose that, untreated, the treated group's {quantity} would be {how} the controls'."
        )
    else:
        how = "u times the controls' factor" if symbol == "u" else "d more than the controls' did"
        yield (
            "Suppose that the trends are not parallel: without treatment, the treated group's "
            f"{quantity} would have changed by {how}."
        )
    table = describe.sensitivity_table(frame)
    drawn = plots.plot_sensitivity(record, None, None, style.words, None)
    if style.effectiveness and symbol == "u":
        percents = [effectiveness_words(row, style.digits) for row in frame.itertuples()]
        rows = [[*row, percent] for row, percent in zip(table.rows, percents, strict=True)]
        table = replace(table, header=[*table.header, f"Effectiveness, % {style.level}"], rows=rows)
        plots.as_effectiveness(drawn.yaxis, "Effectiveness, %, corrected for the bias")
    title = f"The main estimate, corrected for a bias {symbol}"
    names = paper.table(table, f"{title}."), paper.figure(drawn, f"{title}, with its 95% band.")
    yield f"{names[0]} and {names[1]} give the main estimate for a range of {symbol}."
    yield (
        f"The estimate would show no effect at {symbol} = {tipping.estimate:.3g}, and its nearer "
        f"confidence limit would do so at {symbol} = {tipping.limit:.3g}."
    )

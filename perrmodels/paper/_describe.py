"""Put a fit into words and tables, for its summary and its report."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from perrmodels._errors import counted
from perrmodels.inference._cells import rates_frame
from perrmodels.inference._record import Cells, Contrast, Figure, Record, name_variance
from perrmodels.inference._wald import effect_of
from perrmodels.paper._ledger import HIDDEN
from perrmodels.render import _numbers as numbers
from perrmodels.render._table import Table
from perrmodels.render._words import Words

DEATH_CAVEAT = (
    "The hazard ratio of death compares the groups after the index only, so hidden confounding "
    "stays in it."
)


def in_words(record: Record, words: Words) -> Record:
    """Put the user's unit of time, or a plain one, in the place of a column's name."""
    if record.knows_time_unit:
        words.time(record.time_unit == "person-years")
        return record
    unit = words.time(False).removeprefix("person-")
    if words.names_columns and not unit:
        return record
    if not unit:
        return replace(record, time_unit="units of person-time")
    return replace(record, time_unit=f"person-{unit}", knows_time_unit=True)


def variance_words(record: Record, words: Words, *, with_df: bool = True) -> str:
    """Name the variance, and its clusters as a reader would."""
    if record.cluster is None:
        return record.variance
    name = words.given.get(record.cluster, cluster_word(record))
    return name_variance(
        record.cov_type, name, record.df if with_df else np.inf, record.use_correction
    )


def cluster_word(record: Record) -> str | None:
    """Return "person" if each cluster is one, and otherwise the name of their column."""
    is_person = record.n_clusters == record.n_people is not None or record.cluster == "id"
    return "person" if record.cluster and is_person else record.cluster


def contrast_labels(record: Record) -> dict[str, str]:
    """Name the contrasts."""
    method = record.method
    return {
        "effect": method.effect,
        "prior": f"Prior {method.measure}",
        "post": f"Post {method.measure}",
        "death": "Hazard ratio of death",
    }


def effect_table(record: Record, alpha: float) -> Table:
    """Tabulate the effect, then the contrast in each period."""
    scale, rows = record.method.scale, []
    labels = contrast_labels(record)
    for name, label in labels.items():
        if name in record.masked:
            rows.append([label, HIDDEN, ""])
        elif name in record.contrasts:
            found = effect_of(record.contrasts[name], scale, alpha)
            text = numbers.interval(found.estimate, found.ci_low, found.ci_high, 3)
            rows.append([label, text, numbers.pvalue(found.pvalue)])
        elif name == "effect":
            rows.append([label, "varies with covariates", ""])
    header = (
        f"Effect, {record.rate_unit}" if scale == "difference" and record.has_unit else "Effect"
    )
    notes = [DEATH_CAVEAT] if "death" in record.contrasts else []
    return Table([header, f"Estimate ({numbers.level(alpha)} CI)", "p"], rows, notes=notes)


def cells_table(record: Record, cells: Cells, alpha: float, words: Words) -> Table:
    """Tabulate the crude rates, and beneath them the counterfactual."""
    rates, binary = rates_frame(cells, record, alpha), record.method.is_binary
    rate, low, high = rates[["rate", "ci_low", "ci_high"]].to_numpy().T
    measure = "risk" if binary else "rate"
    header = [
        "Group, period" if cells.has_periods else "Group",
        "People",
        "Cases" if binary else "Events",
        "Weighted",
        "Person-time",
    ]
    weighted, rows = record.weights is not None, []
    counts = [
        ("people", cells.people),
        ("events", cells.raw_events),
        ("events", cells.events),
        ("time", cells.raw_time),
    ]
    for i, cell in enumerate(cells.names):
        texts = [
            record.masked.get(Figure(name, cell)) or numbers.amount(values[i])
            for name, values in counts
        ]
        interval = numbers.interval(rate[i], low[i], high[i], 2 + binary)
        if any(Figure(name, cell) in record.masked for name in ("events", "time")):
            interval, texts[2] = HIDDEN, HIDDEN
        rows.append([words.cell(*cell) if cells.has_periods else words[cell[0]], *texts, interval])
    header += [f"{measure.capitalize()} ({numbers.level(alpha)} CI)"]
    shown = [True, any(row[1] != numbers.ABSENT for row in rows), True, weighted, not binary, True]
    header, *rows = ([c for c, on in zip(r, shown, strict=True) if on] for r in (header, *rows))
    notes = [f"{'Weighted' if weighted else 'Crude'} {measure}s {record.rate_unit}."]
    if (
        (found := record.contrasts.get("counterfactual")) is not None
        and cells.has_periods
        and "counterfactual" not in record.masked
    ):
        other = effect_of(counterfactual_contrast(record), record.method.scale, alpha)
        text = numbers.interval(other.estimate, other.ci_low, other.ci_high, 2 + binary)
        notes.append(f"{words.cell('treated', 'post')}, under the control strategy: {text}.")
        if (record.method.scale == "difference" and found.value < 0) or (
            binary and found.value > 0
        ):
            notes.append(
                f"No {measure} can have that value, which suggests that parallel trends do not "
                "hold on this scale."
            )
    return Table(header, rows, notes=notes)


def counterfactual_contrast(record: Record) -> Contrast:
    """Return the counterfactual in the unit of the rates; a difference is fitted in that unit."""
    found = record.contrasts["counterfactual"]
    if record.method.scale == "difference":
        return found
    return replace(found, value=found.value + float(np.log(record.per)))


def coefficient_table(coefficients: pd.DataFrame, alpha: float, df: float) -> Table:
    """Tabulate coefficients, errors, z or t, p and limits."""
    by = "z" if np.isinf(df) else "t"
    header = ["Term", "coef", "std err", by, f"P>|{by}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    write = numbers.significant
    rows = [
        [str(name), write(b), write(se), numbers.fixed(z, 2), numbers.pvalue(p), *map(write, ends)]
        for name, b, se, z, p, *ends in coefficients.itertuples()
    ]
    return Table(header, rows)


def orders_table(orders: pd.DataFrame, notes: list[str]) -> Table:
    """Tabulate people and events by event order."""
    rows = [[order, *map(numbers.amount, counts)] for order, *counts in orders.itertuples()]
    return Table(["Event order", "People", "Events"], rows, notes=notes)


def parameter_line(name: str, value: float, limits: tuple[float, float], kind: str = "") -> str:
    """State a parameter with its interval, whose limits are NaN if it was fixed."""
    low, high = limits
    if np.isinf(low):
        return f"{name}: not identified."
    upper = "no upper limit" if np.isinf(high) else f"{high:.3g}"
    how = "fixed" if np.isnan(low) else f"95% {kind}interval {low:.3g} to {upper}"
    return f"{name}: {value:.3g} ({how})."


def sensitivity_table(frame: pd.DataFrame) -> Table:
    """Tabulate the effect at each value of the bias parameter."""
    rows = [
        [f"{value:g}", numbers.interval(estimate, low, high, 2), numbers.pvalue(pvalue)]
        for value, estimate, low, high, pvalue in frame.itertuples(index=False)
    ]
    notes = [f"Both d and the estimate are {unit}."] if (unit := frame.attrs.get("unit")) else []
    return Table([str(frame.columns[0]), "Estimate (95% CI)", "p"], rows, notes=notes)


def size_words(record: Record) -> str:
    """Count the rows, people and clusters."""
    sizes = [] if record.nobs is None else [counted(record.nobs, "row")]
    if record.n_people is not None:
        sizes.append(counted(record.n_people, "person"))
    if record.n_clusters not in (None, record.n_people):
        sizes.append(counted(record.n_clusters or 0, "cluster"))
    return ", ".join(sizes)


def fit_lines(record: Record) -> list[str]:
    """Say what was fitted, to what, and with which variance."""
    fitted = "; ".join(filter(None, [record.formula, size_words(record)]))
    how = f"Estimated by {record.method.fitting}. Variance: {record.variance}."
    if "correlation" in record.extra:
        how += f" Working correlation: {record.extra['correlation']:.3f}."
    return [f"{fitted}.", how] if record.formula else [how]


def follow_up_lines(record: Record, cells: Cells) -> list[str]:
    """Say how far follow-up differs between people and groups, and what to do if it does."""
    lines = [*loss_lines(record, cells), *_if_uneven(record, cells)]
    if np.isnan(cells.follow_up).all():
        return lines
    each = [
        f"{' '.join(cell) if cells.has_periods else cell[0]} {text}"
        for cell, text in zip(cells.names, mean_follow_up(cells), strict=True)
    ]
    line = f"Follow-up per person, mean (SD), in {record.time_unit}: {', '.join(each)}."
    return [line, *lines]


def mean_follow_up(cells: Cells) -> list[str]:
    """Write the mean and standard deviation of a person's time in each cell."""
    write = partial(numbers.significant, figures=3)
    return [
        numbers.ABSENT if np.isnan(mean) else f"{write(mean)} ({write(sd) if sd else 0})"
        for mean, sd in zip(cells.follow_up, cells.spread, strict=True)
    ]


def loss_lines(record: Record, cells: Cells) -> list[str]:
    """Count those who are seen in one period only, and those who died."""
    lines = []
    if not np.isnan(cells.alone).all():
        treated_prior, treated_post, control_prior, control_post = map(numbers.amount, cells.alone)
        lines.append(
            f"Seen in the prior period only: {treated_prior} treated, {control_prior} controls. "
            f"In the post period only: {treated_post} treated, {control_post} controls."
        )
    deaths = [
        record.masked.get(Figure("deaths", cell)) or numbers.amount(count)
        for cell, count in zip(cells.names, cells.deaths, strict=True)
        if cell[1] != "prior"
    ]
    if set(deaths) != {numbers.ABSENT}:
        lines.append("Deaths in the post period: {} treated, {} controls.".format(*deaths))
    return lines


def _if_uneven(record: Record, cells: Cells) -> list[str]:
    lines, name = [], record.method.name
    if cells.has_periods and cells.is_uneven:
        risk = "Follow-up is uneven, which can change the case mix and bias this estimate."
        advice = {
            "allowed": f"Follow-up is uneven. {name} allows for that, unless events end it.",
            "forward": "Follow-up is uneven. The forward method allows for that, even if events "
            "after the index end it.",
            "tested": f"{risk} See 'mix of people' in check(), and PERR_SC.",
            "untested": f"{risk} See 'dropout by group' in check().",
        }
        lines.append(advice[record.method.traits.uneven_follow_up])
    return lines


def assumption_line(record: Record) -> str:
    """State what the reading of the effect rests on."""
    reading = (
        "A causal reading" if record.method.traits.is_causal else "Reading it as event dependence"
    )
    return f"{reading} assumes that {record.method.assumption}."

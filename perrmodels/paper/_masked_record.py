"""What may be shown or stored under `min_cell`. A field or part that is not listed is left out."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._notes import Count, Note
from perrmodels.inference._record import Cells, Contrast, Figure, Mask, Record
from perrmodels.paper._describe import cluster_word, variance_words
from perrmodels.paper._ledger import HIDDEN
from perrmodels.paper._table_columns import NO_EFFECT, Entry
from perrmodels.render._words import Words
from perrmodels.study._counts import early_deaths

# These hold no count, and nothing that gives one. The functions below deal with some others.
CLEARED = {
    Record: "method formula outcome cov_type per time_unit knows_time_unit weights covariates "
    "versions design use_correction",
    Entry: "label measure scale is_double unit heading by absolute is_subgroup made_by failure",
    "extra": "theta power correlation held_loading unitless",
    "parts": "theta_limits power_limits",
}
_OF_CHECKS = ["statistic", "pvalue", "status", "reading", "next", "cleared", "rests_on", "remedy"]
_NO_TERMS: dict[str, Any] = {"names": (), "params": np.zeros(0), "covariance": np.zeros((0, 0))}
# The fields of the cells that give each quantity.
_GIVING = {
    "people": ("people", "follow_up", "spread"),
    "events": ("events", "raw_events"),
    "time": ("time", "raw_time", "effective_time", "follow_up", "spread"),
    "deaths": ("deaths",),
}


def _cleared(kind: Any, values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if name in CLEARED[kind].split()}


def masked_record(record: Record, mask: Mask, least: int) -> Record:
    """Keep what is cleared, and of the rest what the mask allows, with NaN for what it hides."""
    kept, gone = _cleared(Record, vars(record)), [key for key in mask if isinstance(key, str)]
    kept |= _NO_TERMS if gone else {name: getattr(record, name) for name in _NO_TERMS}
    blank = Contrast(np.nan, np.nan)
    kept["contrasts"] = {name: blank if name in gone else c for name, c in record.contrasts.items()}
    kept["extra"] = _cleared("extra", record.extra)
    if "tau2" in record.extra:
        kept["extra"]["tau2"] = np.nan if gone else record.extra["tau2"]
    kept["flow"] = tuple(
        replace(row, **{q: np.nan for q in ("people", "events") if Figure(q, row.label) in mask})  # type: ignore[arg-type]
        for row in record.flow
    )
    # The fit's rows and people are sums of what may be hidden. An interval that is shown needs its
    # degrees of freedom.
    kept |= {"nobs": None, "n_people": None, "llf": np.nan}
    with_df = "effect" not in mask or record.cluster is None
    kept["n_clusters"] = record.n_clusters if with_df and np.isfinite(record.df) else None
    kept["variance"] = variance_words(record, Words(), with_df=with_df)
    kept |= {"cluster": cluster_word(record), "cautions": masked_cautions(record.cautions, mask)}
    # Deaths that the flow shows are not masked in a note.
    early = Count(int(np.nan_to_num(early_deaths(kept["flow"]))) or None, "person")
    notes = tuple(note.masked(early) for note in record.notes)
    return Record(**kept, notes=notes, masked=mask, min_cell=max(least, record.min_cell or 0))


def masked_cautions(cautions: tuple[Note, ...], mask: Mask) -> tuple[Note, ...]:
    """Take the counts out of cautions. They are about the interval, and so are hidden with it."""
    return () if "effect" in mask else tuple(caution.masked() for caution in cautions)


def masked_parts(parts: dict[str, Any], record: Record) -> dict[str, Any]:
    """Keep the parts that may go with a masked record."""
    kept = _cleared("parts", parts)
    for name, masked in (("cells", _masked_cells), ("checks", _masked_checks)):
        if name in parts:
            kept[name] = masked(parts[name], record)
    if not record.masked.keys() & {"effect", "coefficients"}:
        kept |= {name: parts[name] for name in ("scale_tests", "sites") if name in parts}
    return kept


def masked_entry(entry: Entry, mask: Mask, least: int, hide_test: bool) -> Entry:
    """Keep of an analysis what its table shows. `hide_test` is for the test of its subgroups."""
    kept = _cleared(Entry, vars(entry))
    kept["contrasts"] = {k: NO_EFFECT if k in mask else e for k, e in entry.contrasts.items()}
    kept["remark"] = "" if "effect" in mask else entry.remark
    kept["cautions"] = masked_cautions(entry.cautions, mask)
    if entry.record is not None:
        # The table has no coefficients, and those of a modifier would give a subgroup's effect.
        kept["record"] = masked_record(replace(entry.record, flow=(), **_NO_TERMS), mask, least)
        kept["cells"] = entry.cells and _masked_cells(entry.cells, kept["record"])
    return Entry(**kept, interaction=np.nan if hide_test else entry.interaction)


def _masked_cells(cells: Cells, record: Record) -> Cells:
    kept = {name: getattr(cells, name).copy() for names in _GIVING.values() for name in names}
    covariance = cells.covariance.copy()
    for i, cell in enumerate(cells.names):
        for quantity in (each for each in _GIVING if Figure(each, cell) in record.masked):
            for name in _GIVING[quantity]:
                kept[name][i] = np.nan
            if quantity in ("events", "time"):
                covariance[i] = covariance[:, i] = np.nan
    # These are for the masks alone, and differ from the events by what may be a small count.
    kept["least_events"] = kept["raw_events"]
    parts = np.append(cells.alone, kept["people"] - cells.alone)
    is_safe = ((parts == 0) | (parts >= record.min_cell)).all()
    kept["alone"] = np.where(is_safe, cells.alone, np.nan)
    return Cells(cells.names, covariance=covariance, **kept)


def _masked_checks(checks: pd.DataFrame, record: Record) -> pd.DataFrame:
    """Keep of each finding what it has cleared, unless what that rests on is masked."""
    figures = [key for key in record.masked if isinstance(key, Figure)]
    hidden = {figure.quantity for figure in figures if not isinstance(figure.of, str)}
    kept = checks[_OF_CHECKS].copy()
    of_counts, of_estimates = kept["rests_on"].isin(hidden), kept["rests_on"] == "estimates"
    is_private = of_counts | (kept["cleared"] == "")
    is_private |= of_estimates & ("events" in hidden or "effect" in record.masked)
    kept.loc[is_private | (kept["cleared"] != kept["reading"]), "statistic"] = np.nan
    kept.loc[is_private, ["pvalue", "cleared"]] = np.nan, "The figures are masked."
    kept.loc[of_counts, ["status", "next", "remedy"]] = HIDDEN, "", ""
    return kept.assign(reading=kept["cleared"])

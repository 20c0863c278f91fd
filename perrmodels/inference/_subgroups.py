"""Contrasts within the levels of a column."""

import re
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, EstimationError, counted, first_few, warn
from perrmodels._options import MAX_COLUMNS, MAX_JACKKNIFE
from perrmodels._types import Bools, Floats
from perrmodels.inference._analysis import Analysis, Fit
from perrmodels.inference._assemble import run
from perrmodels.inference._cells import tabulate
from perrmodels.inference._record import Cells, Contrast, Record, degrees_of_freedom, name_variance
from perrmodels.inference._variance import FEW_IN_A_GROUP, group_clusters, variance_notes
from perrmodels.inference._wald import effects_frame, wald
from perrmodels.samples._reader import check_design
from perrmodels.samples._sample import Sample

# With fewer clusters, a robust 95% interval covers less than about 92%.
_TOO_FEW = 30
_SHOWN = ("effect", "prior", "post")


def effects_by(fit: Fit, by: str, names: list[str], alpha: float) -> pd.DataFrame:
    """Tabulate the named contrasts, standardised to the treated at each level."""
    levels, matrix = _levels(fit, by), fit.analysis.matrix
    if matrix.core[matrix.effect].all():
        warn(
            f"The formula has no effect modifier, so every level of {by!r} gets the same effect. "
            f"Use subgroups(), or add the interaction of the design terms with {by} to the "
            "formula."
        )
    found, thin, sample = [], [], fit.analysis.sample
    stands_alone = _has_own_terms(_modifiers(fit, by), levels)
    for code, level in enumerate(levels.categories):
        rows = levels.codes == code
        own = sample.take(rows) if stands_alone else sample
        found += [_with_df(fit.contrast(name, rows), fit, own) for name in names]
        if _is_thin(own, fit):
            thin.append(level)
    _warn_of_thin(fit, by, thin)
    index = pd.MultiIndex.from_product([list(levels.categories), names], names=[by, "contrast"])
    frame = effects_frame(found, fit.analysis.method.scale, alpha).set_axis(index)
    unknown = frame["estimate"].xs("effect", level="contrast").isna()
    if unknown.any():
        warn(
            f"No single, finite effect where {by} is {first_few(unknown.index[unknown])}: "
            "a cell lacks rows or events there, or a Cox model's effect varies within it."
        )
    return frame


@dataclass(frozen=True)
class InteractionTest:
    """The joint Wald test that the effect is the same at every level.

    Attributes
    ----------
    statistic : float
        The chi-squared statistic.
    df : int
        The degrees of freedom: one less than the number of levels that have an estimate. For a
        trend, it is the number of terms in the trend.
    pvalue : float
        The p-value for interaction. With the jackknife variance, it comes from the F distribution.
    """

    statistic: float
    df: int
    pvalue: float


def subgroups(
    record: Record, fit: Fit, by: str
) -> tuple[dict[str, tuple[Record, Cells]], InteractionTest]:
    """Give each level its record and cells, and test whether their effects differ.

    The effects are the model's own if `by` modifies its effect, and else those of a fit to each
    level. Either way the clusters outside a level add no information on its variance.
    """
    analysis, levels, matrix = fit.analysis, _levels(fit, by), fit.analysis.matrix
    terms = _modifiers(fit, by)
    modifies = bool(terms.any())
    stands_alone = not modifies or _has_own_terms(terms, levels)
    of_everyone, found, pulls, failed, thin = analysis.everyone.levels(by), {}, [], {}, []
    for code, level in enumerate(levels.categories):
        rows = levels.codes == code
        part = analysis.part(rows, of_everyone == level)
        # The notes on reading the data are about all of them, and not about this level.
        part = part.on(replace(part.sample, notes=()))
        kept = _of_part(record, part.sample, stands_alone)
        # A covariate that is constant at one level, or an empty cell, is expected in a subgroup, so
        # do not warn of it.
        with warnings.catch_warnings(action="ignore"):
            cells = tabulate(replace(fit, analysis=part))
            try:
                if modifies:
                    kept, own = _from_whole(kept, fit, part, rows, stands_alone), fit
                else:
                    check_design(part.sample)
                    kept, own = run(part, **fit.options)
            except (DataError, EstimationError) as error:
                failed[level] = f" {error}"
        contrasts = {name: kept.contrasts[name] for name in _SHOWN if name in kept.contrasts}
        if "effect" in contrasts and contrasts["effect"].std_err > 0:
            pulls.append((contrasts["effect"], _pull(fit, own, rows)))
            if stands_alone and _is_thin(part.sample, fit):
                thin.append(level)
        else:
            contrasts["effect"], kept = Contrast(np.nan, np.nan), replace(kept, cautions=())
            failed.setdefault(level, "")
        bare = {"names": (), "params": np.zeros(0), "covariance": np.zeros((0, 0)), "flow": ()}
        found[str(level)] = replace(kept, contrasts=contrasts, **bare), cells  # type: ignore[arg-type]
    _warn_of_thin(fit, by, thin)
    if failed:
        why = next(iter(failed.values()))
        warn(f"No single, finite effect where {by} is {first_few(failed)}.{why}")
    if len(pulls) < 2:
        return found, InteractionTest(np.nan, 0, np.nan)
    effects, along = [each for each, _ in pulls], np.array([pull for _, pull in pulls])
    if modifies and len(slopes := matrix.transform[terms & fit.solution.kept]) < len(effects) - 1:
        # A trend has fewer coefficients than the levels have differences. The others are due to
        # the levels' mix of other modifiers.
        values, covariance = slopes @ fit.solution.params, slopes @ fit.covariance @ slopes.T
        return found, InteractionTest(*wald(values, covariance, fit.df))
    if modifies:
        covariance = along @ fit.covariance @ along.T
    else:
        # The levels may share clusters. Each keeps its own error, whichever variance that is.
        along *= [[each.std_err] for each in effects] / np.linalg.norm(
            along, axis=1, keepdims=True
        ).clip(min=1e-300)
        covariance = along @ along.T
        np.fill_diagonal(covariance, [each.std_err**2 for each in effects])
    steps = np.diff(np.eye(len(effects)), axis=0)
    values, df = np.array([each.value for each in effects]), min(each.df for each in effects)
    return found, InteractionTest(*wald(steps @ values, steps @ covariance @ steps.T, df))


def _modifiers(fit: Fit, by: str) -> Bools:
    """Mark the columns by which the effect varies with `by`."""
    matrix, reads = fit.analysis.matrix, re.compile(rf"(?<![\w.]){re.escape(by)}(?![\w.])")
    terms = np.array([bool(reads.search(name.partition("[")[0])) for name in matrix.names])
    return terms & matrix.effect & ~matrix.core


def _has_own_terms(terms: Bools, levels: pd.Categorical) -> bool:
    """Tell whether each level's effect uses only its own rows. With a trend it does not."""
    return bool(terms.any() and np.count_nonzero(terms) >= len(levels.categories) - 1)


def _of_part(whole: Record, sample: Sample, stands_alone: bool) -> Record:
    """Give a level its own size, and as yet no estimate."""
    people = None if sample.person is None else sample.individuals.count
    record = replace(whole, contrasts={}, llf=np.nan, notes=(), nobs=len(sample), n_people=people)
    if sample.cluster is None:
        return record
    if not stands_alone:
        # Its variance is still that of all the clusters, which may be all the people.
        is_person = whole.cluster is not None and whole.n_clusters == whole.n_people
        return replace(record, cluster="person") if is_person else record
    record = replace(record, n_clusters=sample.cluster.count, cautions=())
    words = name_variance(record.cov_type, record.cluster, record.df, record.use_correction)
    return replace(record, variance=words)


def _from_whole(
    record: Record, fit: Fit, part: Analysis, rows: Bools, stands_alone: bool
) -> Record:
    """Read a level's contrasts off a model in which the effect differs by level."""
    sample = part.sample if stands_alone else fit.analysis.sample
    if stands_alone:
        notes, cautions = variance_notes(sample, record.cov_type)
        record = replace(record, notes=tuple(notes), cautions=tuple(cautions))
    names = _SHOWN if sample.source.period else ("effect",)
    found = {name: _with_df(fit.contrast(name, rows), fit, sample) for name in names}
    return replace(record, contrasts={name: each for name, each in found.items() if each})


def _with_df(contrast: Contrast | None, fit: Fit, sample: Sample) -> Contrast | None:
    """Give a contrast the degrees of freedom of the sample that it rests on."""
    if contrast is None or sample.cluster is None:
        return contrast
    return replace(contrast, df=degrees_of_freedom(fit.options["cov_type"], sample.cluster.count))


def _is_thin(sample: Sample, whole: Fit) -> bool:
    """Tell whether a level has too few clusters for a sandwich, and fewer than the whole fit."""
    everyone = whole.analysis.sample
    if whole.options["cov_type"] != "cluster" or sample is everyone:
        return False
    if sample.clusters.count < min(_TOO_FEW, everyone.clusters.count):
        return True
    fewest = min(group_clusters(sample))
    return 0 < fewest < FEW_IN_A_GROUP and fewest < min(group_clusters(everyone))


def _warn_of_thin(fit: Fit, by: str, levels: list[object]) -> None:
    if not levels:
        return
    is_too_large = fit.analysis.sample.clusters.count > MAX_JACKKNIFE
    rows = " on such a level's rows alone" if is_too_large else ""
    warn(
        f"Where {by} is {first_few(levels)}, a group lies in few clusters. The interval there "
        "may be too narrow, and the p-value for interaction too small. Use "
        f"fit(cov_type='jackknife'){rows}, or merge levels."
    )


def _pull(whole: Fit, own: Fit, rows: Bools) -> Floats:
    """Return a level's gradient in the whole fit, or else each cluster's influence on its own."""
    if own is whole:
        found = whole.analysis.contrast("effect", whole.solution, rows)
        assert found is not None
        return found[1]
    cluster = whole.analysis.sample.cluster
    if cluster is None or own.influence is None:
        return np.zeros(1)
    return np.bincount(np.unique(cluster.codes[rows]), own.influence, cluster.count).astype(float)


def _levels(fit: Fit, by: str) -> pd.Categorical:
    levels = fit.analysis.sample.levels(by).remove_unused_categories()
    if len(levels.categories) > MAX_COLUMNS:
        raise DataError(
            f"by={by!r} has {len(levels.categories):,} levels, and the limit is "
            f"{MAX_COLUMNS:,}. Group them first."
        )
    if missing := int(np.count_nonzero(levels.codes < 0)):
        warn(f"{by!r} is missing in {counted(missing, 'row')}, which belong to no level.")
    return levels

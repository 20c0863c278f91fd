"""Run an analysis, refuse an effect with no finite estimate, and record the rest."""

import platform
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import patsy
import scipy

from perrmodels._errors import EstimationError, first_few, warn
from perrmodels._options import flag
from perrmodels._types import Bools, Floats
from perrmodels._version import __version__
from perrmodels.columns._frame_attrs import marked_flow
from perrmodels.inference._analysis import Analysis, Fit, is_finite
from perrmodels.inference._record import NO_SINGLE_EFFECT, Record
from perrmodels.inference._variance import variance_notes, variance_type, variance_words
from perrmodels.samples._intervals import Intervals
from perrmodels.samples._sample import Sample
from perrmodels.solvers._newton import Solution
from perrmodels.solvers._sandwich import sandwich


def fitted(analysis: Analysis, cov_type: str, use_correction: bool) -> Fit:
    """Solve, and estimate the variance."""
    solution, cluster_scores = analysis.solve_with_scores()
    return _with_variance(analysis, solution, cluster_scores, cov_type, use_correction)


def run(analysis: Analysis, cov_type: str | None, use_correction: bool) -> tuple[Record, Fit]:
    """Fit, with the variance that was asked for."""
    sample, design = analysis.sample, analysis.design
    cov_type = variance_type(analysis, cov_type, flag("use_correction", use_correction))
    about_variance = variance_notes(sample, cov_type)
    if analysis.method.scale == "ratio" and sample.source.treatment is not None:
        _refuse_empty_cells(sample, analysis.method.name)
    solution, cluster_scores = analysis.solve_with_scores()
    effect = analysis.contrast("effect", solution)
    if effect is None:
        _refuse_unless_modified(analysis, solution)
    fit = _with_variance(analysis, solution, cluster_scores, cov_type, use_correction)
    solution, covariance = fit.solution, fit.covariance

    wanted = ["effect"] + ["prior", "post"] * (sample.source.period is not None)
    wanted += ["counterfactual"] * (analysis.link != "relative")
    contrasts = {name: found for name in wanted if (found := fit.contrast(name)) is not None}
    if effect is not None and not contrasts["effect"].std_err > 0:
        raise EstimationError(
            "The effect's variance is not positive, so it has no interval. There may be no "
            "events, or nothing that differs between people."
        )
    transform = design.transform
    finite = np.array([is_finite(row, solution.runaway) for row in transform])
    shown = solution.kept & finite
    notes = [
        *sample.notes,
        *analysis.notes(solution),
        *_term_notes(analysis, solution, finite),
        *about_variance,
    ]
    record = Record(
        method=analysis.method,
        formula=sample.source.formula,
        outcome=sample.source.outcome,
        names=tuple(_among(design.names, shown)),
        params=transform[shown] @ solution.params,
        covariance=_symmetric(transform[shown] @ covariance @ transform[shown].T),
        contrasts=contrasts,
        llf=solution.llf,
        nobs=len(sample),
        n_people=None if sample.person is None else sample.person.count,
        n_clusters=None if sample.cluster is None else sample.cluster.count,
        cov_type=cov_type,
        variance=variance_words(sample, cov_type, use_correction),
        per=analysis.per,
        time_unit=_time_unit(analysis),
        weights=sample.source.weights,
        covariates=tuple(
            dict.fromkeys(filter(None, _among(design.terms, solution.kept & ~design.core)))
        ),
        notes=tuple(notes + [NO_SINGLE_EFFECT] * (effect is None)),
        extra=solution.extra,
        flow=marked_flow(sample.source.frame),
        versions=_versions(),
    )
    return _noting_standardisation(record, analysis, solution), fit


def _with_variance(
    analysis: Analysis,
    solution: Solution,
    cluster_scores: Callable[[], Floats],
    cov_type: str,
    use_correction: bool,
) -> Fit:
    covariance, influence = solution.covariance, None
    if cov_type == "cluster":
        scores, effect = cluster_scores(), analysis.contrast("effect", solution)
        factor = len(scores) / (len(scores) - 1) if use_correction else 1
        covariance = factor * sandwich(solution.inverse, scores) + solution.added
        influence = None if effect is None else scores @ (solution.inverse @ effect[1])
    if analysis.link == "identity":
        solution, covariance = _without_noise(solution, covariance, analysis.design.core)
    options = {"cov_type": cov_type, "use_correction": use_correction}
    return Fit(analysis, solution, covariance, influence, options)


def _without_noise(solution: Solution, covariance: Floats, core: Bools) -> tuple[Solution, Floats]:
    """Make the rate of a cell with no events exactly zero: 1e-17 over 1e-20 is no evidence."""
    sizes, spreads = np.abs(solution.params), np.abs(covariance)
    params = np.where(sizes < 1e-13 * sizes[core].max(), 0, solution.params)
    covariance = np.where(spreads < 1e-14 * spreads.diagonal()[core].max(), 0, covariance)
    return replace(solution, params=params), covariance


def _refuse_empty_cells(sample: Sample, model: str) -> None:
    cell, seen = sample.cell, sample.events > 0
    for position, (group, period) in enumerate(sample.cell_names):
        if not (seen & (cell == position)).any():
            where = "" if period == "all" else f" in the {period} period"
            other = " PERD allows such a cell." if model == "PERR" else ""
            raise EstimationError(
                f"The {group} group has no events{where}, so the ratio has no finite estimate. "
                f"Use longer windows or more people.{other}"
            )


def _refuse_unless_modified(analysis: Analysis, solution: Solution) -> None:
    """Explain a missing effect, unless it is only that a Cox model has one for each level."""
    design = analysis.design
    name = design.names[int(np.argmax(design.core & design.effect))]
    if not solution.kept[design.core & design.effect].all():
        raise EstimationError(
            f"The effect has no estimate: {name} cannot be told apart from the other design "
            "terms. The groups must be at risk together, in the same strata, in each period."
        )
    if design.core[design.effect].all():
        raise EstimationError(
            f"The effect has no finite estimate: the likelihood is monotone, and rises for ever "
            f"as {name} goes to infinity. Some group has no events while those it is compared "
            "with are at risk."
        )
    levels = design.values[design.values[:, design.core & design.effect].any(axis=1)][:5000]
    if analysis.link != "relative" or not any(
        is_finite(x * design.effect, solution.runaway) for x in levels
    ):
        raise EstimationError(
            "The effect has no finite estimate: some level of an effect modifier lacks rows or "
            "events in one of the four cells. Merge levels, or leave that one out."
        )


def _term_notes(analysis: Analysis, solution: Solution, finite: Bools) -> list[str]:
    design, notes = analysis.design, []
    lost = ~solution.kept
    if analysis.drops_fixed_traits:
        fixed = np.array([is_lost and _is_fixed(analysis, j) for j, is_lost in enumerate(lost)])
        names, lost = first_few(_among(design.names, fixed)), lost & ~fixed
        notes.append(f"Dropped {names}: what is fixed within a person cancels out.")
    if absorbed := _among(design.names, lost & design.core):
        notes.append(
            f"Dropped {', '.join(absorbed)}: constant within every risk set, as when all share one "
            "index time, and so absorbed by the baseline hazard. The effect is unchanged."
        )
    if dropped := _among(design.names, lost & ~design.core):
        notes.append(f"Dropped {first_few(dropped)}: constant, or collinear with other terms.")
        if (np.abs(solution.nulls[np.ix_(design.effect & design.core, ~design.core)]) > 1e-6).any():
            notes[-1] += " Those include the effect, which now takes all that they have in common."
        warn(notes[-1])
    if diverging := _among(design.names, solution.kept & ~finite):
        notes.append(
            f"No finite estimate for {first_few(diverging)}: the coefficient diverges to infinity "
            "and is not listed. No effect that is shown depends on it."
        )
    return notes


def _is_fixed(analysis: Analysis, j: int) -> bool:
    """Tell whether a column is the same in all the rows of each person."""
    design, sample = analysis.design, analysis.sample
    if design.core[j]:
        return not design.post[j]
    values = design.by_row(design.values[:, j])
    varies = np.abs(sample.people.spread(values)[sample.people.codes] - values) > 1e-13
    return not varies.any()


def _noting_standardisation(record: Record, analysis: Analysis, solution: Solution) -> Record:
    design = analysis.design
    if analysis.link == "relative" or not (design.effect & ~design.core & solution.kept).any():
        return record
    note = "The effect varies with covariates, and is standardised to the treated, after the index."
    return replace(record, notes=(*record.notes, note))


def _time_unit(analysis: Analysis) -> str:
    source = analysis.sample.source
    if analysis.method.is_binary:
        return "people"
    if source.unit == "person-days" and isinstance(analysis.sample, Intervals):
        return "person-years"
    if source.unit is not None:
        return source.unit
    if source.time is not None:
        return f"units of {source.time!r}"
    return "units of person-time"


def _versions() -> dict[str, str]:
    libraries = {library.__name__: library.__version__ for library in (np, scipy, pd, patsy)}
    return {"perrmodels": __version__, "Python": platform.python_version()} | libraries


def _among(names: tuple[str, ...], chosen: Bools) -> list[str]:
    return [name for name, is_chosen in zip(names, chosen, strict=True) if is_chosen]


def _symmetric(matrix: Floats) -> Floats:
    return (matrix + matrix.T) / 2

"""Run an analysis, refuse an effect with no finite estimate, and record the rest."""

import platform

import numpy as np
import pandas as pd
import patsy
import scipy

from perrmodels._errors import EstimationError, first_few
from perrmodels._notes import Note
from perrmodels._options import flag
from perrmodels._types import Floats
from perrmodels._version import __version__
from perrmodels.inference._analysis import Analysis, Fit, arbitrary_drops, is_finite
from perrmodels.inference._record import NO_SINGLE_EFFECT, Record, name_variance
from perrmodels.inference._term_notes import among, listed_terms
from perrmodels.inference._variance import (
    variance_notes,
    variance_type,
    with_variance,
)
from perrmodels.samples._intervals import Intervals
from perrmodels.solvers._newton import Solution
from perrmodels.solvers._threads import one_blas_thread


@one_blas_thread()
def fitted(analysis: Analysis, cov_type: str, use_correction: bool) -> Fit:
    """Solve, and estimate the variance."""
    solution, cluster_scores = analysis.solve_with_scores()
    return with_variance(analysis, solution, cluster_scores, cov_type, use_correction)


@one_blas_thread()
def run(analysis: Analysis, cov_type: str | None, use_correction: bool) -> tuple[Record, Fit]:
    """Fit, with the variance that was asked for."""
    sample, matrix = analysis.sample, analysis.matrix
    cov_type = variance_type(analysis, cov_type, flag("use_correction", use_correction))
    about_variance, cautions = variance_notes(sample, cov_type)
    if analysis.method.scale == "ratio" and sample.source.treatment is not None:
        _refuse_empty_cells(analysis)
    solution, cluster_scores = analysis.solve_with_scores()
    effect = analysis.contrast("effect", solution)
    if effect is None:
        _refuse_unless_modified(analysis, solution)
    fit = with_variance(analysis, solution, cluster_scores, cov_type, use_correction)
    solution, covariance = fit.solution, fit.covariance

    wanted = ["effect"] if sample.source.period is None else ["effect", "prior", "post"]
    if analysis.link != "relative":
        wanted.append("counterfactual")
    wanted += analysis.other_contrasts
    contrasts = {name: found for name in wanted if (found := fit.contrast(name)) is not None}
    if effect is not None and not contrasts["effect"].std_err > 0:
        raise EstimationError(
            "The effect's variance is not positive, so it has no interval. There may be no "
            "events, too few clusters, or no variation between people."
        )
    transform = matrix.transform
    shown, about_terms = listed_terms(fit, contrasts.keys())
    notes = [*sample.notes, *map(Note.of, [*analysis.notes(solution), *about_terms])]
    notes += about_variance
    if effect is None:
        notes.append(Note.of(NO_SINGLE_EFFECT))
    cluster = None if cov_type == "nonrobust" else sample.clusters.name
    record = Record(
        method=analysis.method,
        formula=sample.source.formula,
        outcome=sample.source.outcome,
        names=tuple(among(matrix.names, shown)),
        params=transform[shown] @ solution.params,
        covariance=_symmetric(transform[shown] @ covariance @ transform[shown].T),
        contrasts=contrasts,
        llf=solution.llf,
        nobs=len(sample),
        n_people=None if sample.person is None else sample.individuals.count,
        n_clusters=None if sample.cluster is None else sample.cluster.count,
        cov_type=cov_type,
        variance=name_variance(cov_type, cluster, fit.df, use_correction),
        cluster=cluster,
        use_correction=bool(use_correction),
        knows_time_unit=analysis.method.is_binary or sample.source.unit is not None,
        per=analysis.per,
        time_unit=_time_unit(analysis),
        weights=sample.source.weights,
        covariates=tuple(
            dict.fromkeys(filter(None, among(matrix.terms, solution.kept & ~matrix.core)))
        ),
        notes=tuple(notes),
        cautions=tuple(cautions),
        extra=solution.extra,
        versions=versions(),
        design=sample.source.design,
        flow=sample.source.flow,
    )
    return record, fit


def _refuse_empty_cells(analysis: Analysis) -> None:
    sample = analysis.sample
    cell, seen = sample.cell, sample.events > 0
    for position, (group, period) in enumerate(sample.cell_names):
        if not (seen & (cell == position)).any():
            where = "" if period == "all" else f" in the {period} period"
            advice = "Use longer windows or more people."
            if analysis.link == "log" and not analysis.method.is_binary and period != "all":
                advice += " PERD allows such a cell, with no events."
            events, time = (np.bincount(cell, v) for v in (sample.events, sample.person_time))
            # At the rate of the group's post period, ten or more prior events would be expected. So
            # chance does not explain why there are none.
            if (
                period == "prior"
                and time[position] * events[position + 1] >= 10 * time[position + 1]
            ):
                advice = (
                    "It has many afterwards, so an earlier event seems to rule people out of the "
                    "study, or the outcome happens only once. The PERR design does not suit such "
                    "an outcome."
                )
            raise EstimationError(
                f"The {group} group has no events{where}, so the ratio has no finite estimate. "
                f"{advice}"
            )


def _refuse_unless_modified(analysis: Analysis, solution: Solution) -> None:
    """Explain a missing effect, unless it is only that a Cox model has one for each level."""
    matrix = analysis.matrix
    name = matrix.names[int(np.argmax(matrix.core & matrix.effect))]
    if not solution.kept[matrix.core & matrix.effect].all():
        raise EstimationError(
            f"The effect has no estimate: {name} cannot be told apart from the other design "
            "terms. The groups must be at risk together, in the same strata, in each period."
        )
    tied = arbitrary_drops(matrix, solution) & ~matrix.effect
    tied &= (np.abs(solution.nulls[matrix.core & matrix.effect]) > 1e-6).any(axis=0)
    if tied.any():
        raise EstimationError(
            f"The effect is not identified: {first_few(dict.fromkeys(among(matrix.terms, tied)))} "
            "holds the groups (it is collinear with treatment), so the estimate would depend on "
            "how its levels are labelled. For sites within groups, use cluster= and leave the "
            "term out. For several treated arms, see the manual, under 'Several arms'."
        )
    if matrix.core[matrix.effect].all():
        raise EstimationError(
            "The effect has no finite estimate: the likelihood is monotone, and keeps rising as "
            f"{name} goes to infinity. Some group has no events while those it is compared with "
            "are at risk."
        )
    levels = matrix.values[matrix.values[:, matrix.core & matrix.effect].any(axis=1)][:5000]
    if analysis.link != "relative" or not any(
        is_finite(x * matrix.effect, solution.runaway) for x in levels
    ):
        raise EstimationError(
            "The effect has no finite estimate: some level of an effect modifier lacks rows or "
            "events in one of the four cells of group and period. Merge levels, or leave that "
            "one out."
        )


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


def versions() -> dict[str, str]:
    """Return the versions of the software that is running."""
    libraries = {library.__name__: library.__version__ for library in (np, scipy, pd, patsy)}
    return {"perrmodels": __version__, "Python": platform.python_version()} | libraries


def _symmetric(matrix: Floats) -> Floats:
    return (matrix + matrix.T) / 2

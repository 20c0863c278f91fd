"""Choose the variance, estimate it, and say what the clusters cannot support."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, EstimationError, warn
from perrmodels._notes import Count, Note
from perrmodels._options import MAX_JACKKNIFE, choice
from perrmodels._types import Bools, Floats, Ints
from perrmodels.inference._analysis import Analysis, Fit, is_finite
from perrmodels.samples._sample import Sample
from perrmodels.solvers._newton import Solution
from perrmodels.solvers._sandwich import sandwich

FEW_CLUSTERS = 50
FEW_IN_A_GROUP = 15
# If the sandwich variance is too small by this share, a 95% interval still covers about 94%.
_SHORTFALL = 0.1


@dataclass(frozen=True)
class _Fault:
    """Why a variance is too small (tables print this too), and what the analyst can do."""

    caution: Note
    advice: str = ""

    @property
    def note(self) -> Note:
        return Note.of(*self.caution.parts, f" {self.advice}") if self.advice else self.caution


def variance_type(analysis: Analysis, cov_type: str | None, use_correction: bool) -> str:
    """Return the variance asked for, or the default."""
    sample = analysis.sample
    if cov_type is None:
        # A model-based variance would ignore a cluster, and misread sampling weights.
        asked = sample.cluster is not sample.person or sample.weights is not None
        robust = sample.cluster is not None and (asked or not analysis.has_random_effects)
        cov_type = "cluster" if robust else "nonrobust"
    choice("cov_type", cov_type, ("cluster", "jackknife", "nonrobust"))
    if cov_type != "cluster" and use_correction:
        raise DataError("use_correction=True applies to cov_type='cluster' only.")
    if cov_type != "nonrobust" and sample.cluster is None:
        raise DataError(f"cov_type={cov_type!r} needs row-level data with id= or cluster=.")
    if cov_type == "jackknife" and sample.clusters.count > MAX_JACKKNIFE:
        raise DataError(
            f"The jackknife fits the model again for each of {sample.clusters.count:,} clusters, "
            f"and the limit is {MAX_JACKKNIFE:,}. With so many, the default variance is as good."
        )
    return cov_type


def with_variance(
    analysis: Analysis,
    solution: Solution,
    cluster_scores: Callable[[], Floats],
    cov_type: str,
    use_correction: bool,
) -> Fit:
    """Give a solution its variance."""
    covariance, influence, unsteady = solution.covariance, None, solution.runaway[:, :0]
    effect = analysis.contrast("effect", solution)
    if cov_type == "cluster":
        scores = cluster_scores()
        factor = len(scores) / (len(scores) - 1) if use_correction else 1
        covariance = factor * sandwich(solution.inverse, scores) + solution.added
        influence = None if effect is None else scores @ (solution.inverse @ effect[1])
    elif cov_type == "jackknife":
        moves, unsteady = _jackknife(analysis, solution)
        if effect is not None and not is_finite(effect[1], unsteady):
            raise EstimationError(
                f"Without one of the clusters of {analysis.sample.clusters.name!r} the effect has "
                "no finite estimate, so the jackknife has no variance. Cluster on a finer unit."
            )
        covariance, influence = moves.T @ moves, None if effect is None else moves @ effect[1]
    if analysis.link == "identity":
        solution, covariance = _without_noise(solution, covariance, analysis.matrix.core)
    options = {"cov_type": cov_type, "use_correction": use_correction}
    return Fit(analysis, solution, covariance, influence, options, unsteady)


def variance_notes(sample: Sample, cov_type: str) -> tuple[list[Note], list[Note]]:
    """Say what the variance cannot allow for; refuse if that makes it meaningless.

    Returns the notes for the summary, and the cautions for any table.
    """
    if sample.source.is_table:
        independent = (
            "The intervals assume four independent cells. If the same people are in both "
            "periods, or events recur, row-level data give more accurate intervals."
        )
        return [Note.of(independent)], []
    if cov_type == "nonrobust":
        weighted = (
            "A model-based variance treats weights as frequency weights (counts of rows), not as "
            "sampling weights."
        )
        return [] if sample.weights is None else [Note.of(weighted)], []
    faults = [_Fault(Note.of(text)) for text in _lone_cells(sample)]
    if cov_type != "jackknife":
        if few := _few_clusters(sample):
            faults.append(few)
        for fault in filter(None, (_small_strata(sample), _many_trends(sample))):
            warn(str(fault.note))
            faults.append(fault)
    return [fault.note for fault in faults], [fault.caution for fault in faults]


def group_clusters(sample: Sample) -> list[int]:
    """Count the clusters that have treated people, and those that have controls."""
    cluster = sample.clusters
    rows = np.bincount(2 * cluster.codes.astype(np.intp) + sample.treated, None, 2 * cluster.count)
    return [int(np.count_nonzero(rows[group::2])) for group in (1, 0)]


def _few_clusters(sample: Sample) -> _Fault | None:
    if (count := sample.clusters.count) < FEW_CLUSTERS:
        caution = Note.of("With ", Count(count, "cluster"), " the interval may be too narrow.")
        return _Fault(caution, "Use fit(cov_type='jackknife').")
    if (
        sample.source.treatment is not None
        and (few := min(group_clusters(sample))) < FEW_IN_A_GROUP
    ):
        consequence = ", so the interval may be too narrow."
        return _Fault(Note.of("One group lies in only ", Count(few, "cluster"), consequence))
    return None


def _jackknife(analysis: Analysis, solution: Solution) -> tuple[Floats, Floats]:
    """Return each cluster's scaled influence, and the directions that depend on one cluster."""
    count, moves, lost = analysis.sample.clusters.count, [], []
    for left_out in range(count):
        try:
            other = analysis.solve((np.arange(count) != left_out).astype(np.float64), solution)
        except EstimationError as error:
            raise EstimationError(f"The jackknife failed without one cluster. {error}") from error
        moves.append(solution.params - other.params)
        lost += [other.runaway, other.nulls[:, solution.kept & ~other.kept]]
    return np.sqrt((count - 1) / count) * np.array(moves), np.hstack(lost)


def _without_noise(solution: Solution, covariance: Floats, core: Bools) -> tuple[Solution, Floats]:
    """Make the rate of a cell with no events exactly zero: 1e-17 over 1e-20 is no evidence."""
    sizes, spreads = np.abs(solution.params), np.abs(covariance)
    params = np.where(sizes < 1e-13 * sizes[core].max(), 0, solution.params)
    covariance = np.where(spreads < 1e-14 * spreads.diagonal()[core].max(), 0, covariance)
    return replace(solution, params=params), covariance


def _small_strata(sample: Sample) -> _Fault | None:
    """Find strata with few clusters. With m clusters, a stratum loses 1/m of its variance.

    That is because the residuals in a stratum sum to zero.
    """
    strata, cluster = sample.strata, sample.clusters
    if strata is None or not strata.varying(cluster.codes).any():
        return None
    pairs = pd.unique(strata.codes.astype(np.int64) * cluster.count + cluster.codes)
    sizes = np.bincount(pairs // cluster.count)
    shortfall = np.where((sizes > 1) & (2 * sizes <= cluster.count), 1 / sizes, 0)
    if not np.average(shortfall, weights=np.bincount(strata.codes)) > _SHORTFALL:
        return None
    caution = Note.of(
        f"The strata of {strata.name!r} each hold only a few clusters of {cluster.name!r}, so the "
        "robust variance is too small."
    )
    return _Fault(
        caution, "Give cluster= a column that holds whole strata, such as the matched set."
    )


def _many_trends(sample: Sample) -> _Fault | None:
    """Find a term that gives each small set its own trend. It loses variance as small strata do."""
    matrix, count = sample.matrix, sample.clusters.count
    own = ~matrix.core & (matrix.post | (sample.source.period is None))
    term, size = max(
        Counter(np.array(matrix.terms)[own].tolist()).items(),
        key=lambda item: item[1],
        default=("", 0),
    )
    # With a cluster for each level of the term, the clusters hold those sets.
    if size < 10 or not _SHORTFALL * count < size < count - 1:
        return None
    caution = Note.of(
        f"The term {term} has ",
        Count(size),
        " coefficients for ",
        Count(count, "cluster"),
        ", so the robust variance is too small.",
    )
    return _Fault(caution, "Give cluster= its column, or use fit(cov_type='jackknife').")


def _lone_cells(sample: Sample) -> list[str]:
    """Find cells within one cluster: their residuals sum to zero, and add no variance."""
    cluster, cell, names = sample.clusters, sample.cell, sample.cell_names
    lone = [name for i, name in enumerate(names) if _is_lone(cluster.codes, cell == i)]
    if not lone:
        return []
    group, period = lone[0]
    rows = f"The {group} group's rows" if sample.source.treatment else "All the rows"
    if period != "all":
        rows += f" in the {period} period"
    fault = (
        f"{rows} lie in a single cluster of "
        f"{cluster.name!r}, so the robust variance is far too small."
    )
    whole_group = sum(name[0] == group for name in lone) == len(names) // 2
    if whole_group or cluster is not sample.person:
        raise DataError(f"{fault} Cluster on a finer unit; for a table of cells, leave out id=.")
    warn(fault)
    return [fault]


def _is_lone(codes: Ints, rows: Bools) -> bool:
    return bool(rows.any() and not (rows & (codes != codes[rows.argmax()])).any())

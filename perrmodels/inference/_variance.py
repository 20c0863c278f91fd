"""Choose the variance, and refuse one that the clusters cannot support."""

from perrmodels._errors import DataError, counted, warn
from perrmodels._options import choice
from perrmodels._types import Bools, Ints
from perrmodels.inference._analysis import Analysis
from perrmodels.samples._sample import Sample

FEW_CLUSTERS = 30


def variance_type(analysis: Analysis, cov_type: str | None, use_correction: bool) -> str:
    """Return the variance asked for, or the default."""
    sample = analysis.sample
    if cov_type is None:
        # A model-based variance would ignore a cluster, and misread sampling weights.
        asked = sample.cluster is not sample.person or sample.weights is not None
        robust = sample.cluster is not None and (asked or not analysis.has_random_effects)
        cov_type = "cluster" if robust else "nonrobust"
    choice("cov_type", cov_type, ("cluster", "nonrobust"))
    if cov_type == "nonrobust" and use_correction:
        raise DataError("use_correction=True applies to cov_type='cluster' only.")
    if cov_type == "cluster" and sample.cluster is None:
        raise DataError("cov_type='cluster' needs row-level data with id= or cluster=.")
    return cov_type


def variance_notes(sample: Sample, cov_type: str) -> list[str]:
    """Say what the variance cannot allow for; refuse if that makes it meaningless."""
    if sample.source.is_table:
        return [
            "The intervals assume four independent cells. If the same people are in both periods, "
            "or events recur, row-level data give truer ones."
        ]
    if cov_type == "nonrobust":
        weighted = (
            "A model-based variance reads weights as counts of rows, not as sampling weights."
        )
        return [weighted] * (sample.weights is not None)
    notes, count = _lone_cells(sample), sample.clusters.count
    if count < FEW_CLUSTERS:
        notes.append(f"With {counted(count, 'cluster')} the interval may be too narrow.")
    return notes


def variance_words(sample: Sample, cov_type: str, use_correction: bool) -> str:
    """Name the variance."""
    if cov_type == "nonrobust":
        return "model-based"
    return f"robust, clustered by {sample.clusters.name}" + ", times G/(G-1)" * use_correction


def _lone_cells(sample: Sample) -> list[str]:
    """Find cells within one cluster: their residuals sum to zero, and add no variance."""
    cluster, cell, names = sample.clusters, sample.cell, sample.cell_names
    lone = [name for i, name in enumerate(names) if _is_lone(cluster.codes, cell == i)]
    if not lone:
        return []
    group, period = lone[0]
    rows = f"The {group} group's rows" if sample.source.treatment else "All the rows"
    fault = (
        f"{rows}{f' in the {period} period' * (period != 'all')} lie in a single cluster of "
        f"{cluster.name!r}, so the robust variance is far too small."
    )
    whole_group = sum(name[0] == group for name in lone) == len(names) // 2
    if whole_group or cluster is not sample.person:
        raise DataError(f"{fault} Cluster on a finer unit; for a table of cells, leave out id=.")
    warn(fault)
    return [fault]


def _is_lone(codes: Ints, rows: Bools) -> bool:
    return bool(rows.any() and not (rows & (codes != codes[rows.argmax()])).any())

"""Decide which coefficients can be shown, and say what became of the others."""

from collections.abc import Collection, Iterator

import numpy as np

from perrmodels._errors import first_few, warn
from perrmodels._types import Bools
from perrmodels.inference._analysis import Analysis, Fit, arbitrary_drops, is_finite
from perrmodels.solvers._newton import Solution

# A covariate that is constant among the controls is taken to mark a treatment arm, if it differs
# from their value in at least this share of the treated.
_AN_ARM = 0.05


def listed_terms(fit: Fit, contrasts: Collection[str]) -> tuple[Bools, list[str]]:
    """Return which coefficients mean something, and notes on the rest and on the `contrasts`."""
    analysis, solution, matrix = fit.analysis, fit.solution, fit.analysis.matrix
    unknown = solution.nulls[:, arbitrary_drops(matrix, solution)]
    finite, known, steady = (
        np.array([is_finite(row, directions) for row in matrix.transform])
        for directions in (solution.runaway, unknown, fit.unsteady)
    )
    known |= ~(matrix.core & matrix.treated)
    listed = solution.kept & ~np.isin(matrix.names, analysis.unlisted)
    notes = _dropped(analysis, solution)
    if diverging := among(matrix.names, listed & ~finite):
        notes.append(
            f"No finite estimate for {first_few(diverging)}: the coefficient diverges to infinity "
            "and is not listed. No effect that is shown depends on it."
        )
    if (solution.kept & ~known).any() and "prior" not in contrasts:
        notes.append(
            "The groups' contrast within a period is not identified, and is not shown: some "
            "covariates are collinear with the groups, as sites are if each lies within one "
            "group."
        )
    if lone := among(matrix.names, listed & finite & known & ~steady):
        notes.append(
            f"Not listed, because their estimates depend on a single cluster: {first_few(lone)}."
        )
    notes += _arms(analysis, solution, "prior" in contrasts)
    if analysis.link != "relative" and (matrix.effect & ~matrix.core & solution.kept).any():
        notes.append(
            "The effect varies with covariates, and is standardised to the treated in the post "
            "period."
        )
    return listed & finite & known & steady, notes


def among(names: tuple[str, ...], chosen: Bools) -> list[str]:
    """Pick some of the columns' names."""
    return [name for name, is_chosen in zip(names, chosen, strict=True) if is_chosen]


def _dropped(analysis: Analysis, solution: Solution) -> list[str]:
    matrix, notes = analysis.matrix, []
    lost = ~solution.kept & ~np.isin(matrix.names, analysis.unlisted)
    if analysis.drops_fixed_traits:
        fixed = np.array([is_lost and _is_fixed(analysis, j) for j, is_lost in enumerate(lost)])
        names, lost = first_few(among(matrix.names, fixed)), lost & ~fixed
        notes.append(f"Dropped {names}: what is fixed within a person cancels out.")
    if absorbed := among(matrix.names, lost & matrix.core):
        notes.append(
            f"Dropped {', '.join(absorbed)}: constant within every risk set, as when all share one "
            "index time, and so absorbed by the baseline hazard. The effect is unchanged."
        )
    if dropped := among(matrix.names, lost & ~matrix.core):
        notes.append(f"Dropped {first_few(dropped)}: constant, or collinear with other terms.")
        if (np.abs(solution.nulls[np.ix_(matrix.effect & matrix.core, ~matrix.core)]) > 1e-6).any():
            notes[-1] += (
                " Those include the effect, whose estimate now also contains the effect of what "
                "was dropped."
            )
        warn(notes[-1])
    return notes


def _is_fixed(analysis: Analysis, j: int) -> bool:
    """Tell whether a column is the same in all the rows of each person."""
    matrix, sample = analysis.matrix, analysis.sample
    if matrix.core[j]:
        return not matrix.post[j]
    values = matrix.by_row(matrix.values[:, j])
    varies = np.abs(sample.people.spread(values)[sample.people.codes] - values) > 1e-13
    return not varies.any()


def _arms(analysis: Analysis, solution: Solution, has_prior: bool) -> Iterator[str]:
    """Find covariates that vary among the treated alone, so that a contrast is of some of them."""
    matrix, sample = analysis.matrix, analysis.sample
    columns = np.flatnonzero(solution.kept & ~matrix.core & ~matrix.treated)
    if sample.source.treatment is None or not len(columns):
        return
    treated, after = sample.treated == 1, sample.post == (sample.source.period is not None)
    some = np.flatnonzero(~treated & after)[:1000]
    some = some if matrix.pattern is None else matrix.pattern[some]
    for j in columns:
        if np.ptp(matrix.values[some, j]):
            continue
        column = matrix.by_row(matrix.values[:, j])
        apart = (column != matrix.values[some[0], j]) & (after | ~matrix.post[j])
        share = apart[treated & after].mean()
        if apart[~treated].any() or share < _AN_ARM or share * (~treated & after).sum() < 10:
            continue
        words = f"{matrix.names[j]!r} varies among the treated alone, so"
        if not (apart & ~after).any():
            note = (
                f"{words} the effect is only that of the treated who have the controls' value of "
                "it. For several arms or doses, see the manual, under 'Several arms'."
            )
            warn(note)
            yield note
        elif has_prior:
            yield f"{words} the prior and post contrasts are those at the controls' value of it."

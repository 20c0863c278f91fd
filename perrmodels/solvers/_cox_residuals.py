"""Residuals of a Cox fit, and the score test of proportional hazards."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from perrmodels._types import Floats, Ints
from perrmodels.solvers._cox import CoxState, PartialLikelihood, Steps
from perrmodels.solvers._linalg import complement, independent_columns, inverse
from perrmodels.solvers._newton import Solution
from perrmodels.solvers._risk_sets import RiskSets, build_risk_sets


def summed_scores(
    likelihood: PartialLikelihood,
    state: CoxState,
    clusters: tuple[Ints, int],
    by_time: Floats | None = None,
) -> Floats:
    """Sum the score residuals, times the weights, in clusters: with Efron's form for Efron's ties.

    `by_time` gives those of the column's product with a function of time.
    """
    ties, weights = state.ties, likelihood.data.weights
    by_time = np.ones(len(state.jump)) if by_time is None else by_time
    jump = state.jump * by_time
    ones = Steps(by_time, jump * ties.u, jump * ties.fu)
    means = Steps(
        by_time * state.expected_x,
        jump * (state.mean * ties.uu - state.tied * ties.fuu),
        jump * (state.mean * ties.fuu - state.tied * ties.ffuu),
    )
    return likelihood.units.residuals(state.risk, ones, means, (*clusters, weights))


def schoenfeld(likelihood: PartialLikelihood, state: CoxState) -> Floats:
    """Return, for each event row, its x minus the mean that it is compared with."""
    data, rows = likelihood.data, likelihood.data.sets.event_rows
    x = data.x[rows if data.pattern is None else data.pattern[rows]]
    return x - state.expected_x.T[data.sets.event_times]


def kaplan_meier_scale(sets: RiskSets, enter: Ints, leave: Ints, events: Ints) -> Floats:
    """Return 1 - S just before each event time, from one unweighted curve for all rows, as in R."""
    pooled = build_risk_sets(enter, leave, events)
    survival = np.cumprod(1 - pooled.failing(None) / pooled.at_risk(np.ones(len(enter))))
    return 1 - np.append(1, survival)[pooled.tick.searchsorted(sets.tick)]


@dataclass(frozen=True)
class TimedScores:
    """The score and information of the columns, and then of their products with a time scale.

    `squares` is the size against which the information counts as zero.
    """

    score: Floats
    information: Floats
    squares: Floats
    by_cluster: Callable[[], Floats]


def timed_scores(
    likelihood: PartialLikelihood, params: Floats, scale: Floats, clusters: tuple[Ints, int]
) -> TimedScores:
    """Return a Cox model's scores for `scale`, a function of time."""
    data, state = likelihood.data, likelihood.state(params)
    weights = scale[data.sets.event_times]
    if data.weights is not None:
        weights = weights * data.weights[data.sets.event_rows]
    score = np.append(np.zeros(len(params)), weights @ schoenfeld(likelihood, state))
    parts = [likelihood.derivatives(state, scale**power)[1:] for power in range(3)]
    squares, means = (np.block([[a, b], [b, c]]) for a, b, c in zip(*parts, strict=True))

    def by_cluster() -> Floats:
        return np.hstack([summed_scores(likelihood, state, clusters, by) for by in (None, scale)])

    return TimedScores(score, squares - means, squares, by_cluster)


def proportional_hazards(
    scores: TimedScores, solution: Solution, terms: list[Floats], *, robust: bool
) -> list[tuple[float, int]]:
    """Test each term's product with the time scale. Returns statistic and df.

    A term is a matrix whose columns combine those of x. If `robust`, the score's variance is the
    clustered one; if not, the information, as in R's cox.zph.
    """
    plain, timed = slice(len(solution.params)), slice(len(solution.params), None)
    whole, kept = scores.information, solution.kept
    fitted = np.eye(len(kept))[:, kept] @ complement(solution.runaway[kept])
    bread = fitted @ inverse(fitted.T @ whole[plain, plain] @ fitted) @ fitted.T
    regression = bread @ whole[plain, timed]
    variance = information = whole[timed, timed] - whole[timed, plain] @ regression
    if robust:
        by_cluster = scores.by_cluster()
        left = by_cluster[:, timed] - by_cluster[:, plain] @ regression
        variance = left.T @ left
    tests = []
    for term in terms:
        sizes = np.diag(term.T @ scores.squares[timed, timed] @ term)
        term = term[:, independent_columns(term.T @ information @ term, sizes)[0]]
        part = term.T @ scores.score[timed]
        statistic = part @ inverse(term.T @ variance @ term) @ part if len(part) else np.nan
        tests.append((float(statistic), len(part)))
    return tests

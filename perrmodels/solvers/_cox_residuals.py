"""Residuals of a Cox fit, and the score test of proportional hazards."""

from collections.abc import Iterator

import numpy as np

from perrmodels._types import Floats, Ints
from perrmodels.solvers._cox import CoxState, PartialLikelihood, expected_events
from perrmodels.solvers._linalg import complement, independent_columns, inverse
from perrmodels.solvers._newton import Solution
from perrmodels.solvers._risk_sets import RiskSets, build_risk_sets
from perrmodels.solvers._sandwich import cluster_sums


def score_columns(
    likelihood: PartialLikelihood, state: CoxState, by_time: Floats | None = None
) -> Iterator[Floats]:
    """Yield each column's score residuals, times the weights, in Efron's form under his ties.

    `by_time` gives those of the column's product with a function of time.
    """
    data, sets, ties = likelihood.data, likelihood.data.sets, state.ties
    rows, times = sets.event_rows, sets.event_times
    by_time = np.ones(sets.size) if by_time is None else by_time
    risk = state.risk if data.table is None else state.risk.take(data.pattern)
    martingale = -expected_events(sets, risk, state.hazard * by_time, state.spared * by_time)
    martingale[rows] += by_time[times]
    jump = state.jump * by_time
    for column, mean, tied, expected in zip(
        likelihood.x.T, state.mean, state.tied, state.expected_x * by_time, strict=True
    ):
        drift = jump * (mean * ties.uu - tied * ties.fuu)
        spared = jump * (mean * ties.fuu - tied * ties.ffuu)
        residual = expected_events(sets, risk, drift, spared)
        residual += martingale * (column if data.table is None else column.take(data.pattern))
        residual[rows] -= expected[times]
        yield residual if data.weights is None else residual * data.weights


def schoenfeld(likelihood: PartialLikelihood, state: CoxState) -> Floats:
    """Return, for each event row, its x less the mean that it is compared with."""
    data, rows = likelihood.data, likelihood.data.sets.event_rows
    x = data.x[rows if data.pattern is None else data.pattern[rows]]
    return x - state.expected_x.T[data.sets.event_times]


def kaplan_meier_scale(sets: RiskSets, enter: Ints, leave: Ints, events: Ints) -> Floats:
    """Return 1 - S just before each event time, from one unweighted curve for all rows, as in R."""
    pooled = build_risk_sets(enter, leave, events)
    survival = np.cumprod(1 - pooled.failing(None) / pooled.at_risk(np.ones(len(enter))))
    return 1 - np.append(1, survival)[pooled.tick.searchsorted(sets.tick)]


def proportional_hazards(
    likelihood: PartialLikelihood,
    solution: Solution,
    scale: Floats,
    terms: list[Floats],
    clusters: tuple[Ints, int] | None,
) -> list[tuple[float, int]]:
    """Test each term's product with `scale`, a function of time. Returns statistic and df.

    A term is a matrix whose columns combine those of x. With `clusters` the score's variance is
    the clustered one; without, the information, as in R's cox.zph.
    """
    data, state = likelihood.data, likelihood.state(solution.params)
    scale = scale - scale[data.sets.event_times].mean()
    scale = scale / max(np.abs(scale).max(), 1e-300)
    weights = scale[data.sets.event_times]
    if data.weights is not None:
        weights = weights * data.weights[data.sets.event_rows]
    score = weights @ schoenfeld(likelihood, state)
    plain, cross, timed = (likelihood.derivatives(state, scale**power)[1:] for power in range(3))
    fitted = np.eye(len(score))[:, solution.kept] @ complement(solution.runaway[solution.kept])
    bread = fitted @ inverse(fitted.T @ (plain[0] - plain[1]) @ fitted) @ fitted.T
    regression = bread @ (cross[0] - cross[1])
    variance = information = timed[0] - timed[1] - (cross[0] - cross[1]) @ regression
    if clusters is not None:
        scores = cluster_sums(score_columns(likelihood, state, scale), *clusters)
        scores -= cluster_sums(score_columns(likelihood, state), *clusters) @ regression
        variance = scores.T @ scores
    tests = []
    for term in terms:
        sizes = np.diag(term.T @ timed[0] @ term)
        term = term[:, independent_columns(term.T @ information @ term, sizes)[0]]
        part = term.T @ score
        statistic = part @ inverse(term.T @ variance @ term) @ part if len(part) else np.nan
        tests.append((float(statistic), len(part)))
    return tests

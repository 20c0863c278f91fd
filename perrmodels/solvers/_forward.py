"""The forward method: estimating equations in which prior events predict post-period events.

Take a prior row s and a post row r of one person. Let y be their events, e the baseline hazard
summed over their time at risk, and z = x_r - x_s. The equations sum over all such pairs:

    U(b) = sum of  weight * z * (y_r e_s - y_s e_r exp(z'b)) = 0.

Given the person's fixed effect w, y_r - w e_r exp(x_r'b) is a martingale, so it has mean zero
wherever post-period events end the row. And y_s / (e_s exp(x_s'b)) estimates w without bias, as
long as the end does not depend on y_s. U is the score of a Poisson regression of y_r e_s on the
time y_s e_r.

The baseline is that of the conditional fit, and the influences allow for its being estimated.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from perrmodels._errors import EstimationError
from perrmodels._types import Bools, Floats, Ints
from perrmodels.solvers._glm import CountData, fit_log
from perrmodels.solvers._linalg import gram, independent_columns
from perrmodels.solvers._newton import Solution
from perrmodels.solvers._within import Freed, WithinData, fit_within

# The relative error allowed in the baseline's part of the influences.
_CLOSE = 1e-7


@dataclass(frozen=True)
class Pairs:
    """Each person's post rows, each paired with each of their prior stretches.

    Attributes
    ----------
    prior_rows, stretch
        The prior rows, and the stretch that each is part of.
    before, after
        Each pair's prior stretch and post row.
    z
        The post row's columns less the stretch's.
    prior_events, post_events
        y_s and y_r, each times the weight of the person.
    prior_exposure, post_exposure
        e_s and e_r.
    """

    prior_rows: Ints
    stretch: Ints
    before: Ints
    after: Ints
    z: Floats
    prior_events: Floats
    post_events: Floats
    prior_exposure: Floats
    post_exposure: Floats

    @cached_property
    def observed(self) -> Floats:
        """Each pair's y_r e_s, weighted."""
        return self.post_events * self.prior_exposure

    @cached_property
    def expected(self) -> Floats:
        """Each pair's y_s e_r, weighted: what `observed` should be where z'b is zero."""
        return self.prior_events * self.post_exposure


@dataclass(frozen=True)
class ForwardFit:
    """A solution of the equations, and what its influences are made of.

    Attributes
    ----------
    solution
        Its `inverse` is the identity, since `influences` take the place of scores.
    ratios
        Each pair's exp(z'b).
    moves
        The matrix that turns a change in U into one in the solution's coefficients.
    conditional, conditional_bread
        The fit that gave the baseline, and its inverse information, for the columns that vary.
    """

    solution: Solution
    pairs: Pairs
    ratios: Floats
    moves: Floats
    conditional: Freed
    conditional_bread: Floats

    def influences(self) -> Floats:
        """Return how far each person with events moves each coefficient."""
        data, pairs = self.conditional.state.data, self.pairs
        residuals, person = pairs.observed - pairs.expected * self.ratios, data.person[pairs.after]
        scores = np.column_stack(
            [np.bincount(person, column * residuals, len(data.weights)) for column in pairs.z.T]
        )
        if len(data.times):
            scores += self._through_baseline()
        return scores @ self.moves.T

    def _through_baseline(self) -> Floats:
        """Return how far each person moves U by moving the baseline.

        With D the derivative of U in the log-jumps, H their information and s a person's score for
        them, that is D H^-1 s, minus the part that the person's influence on the conditional
        coefficients cancels.
        """
        state, pairs = self.conditional.state, self.pairs
        data, size = state.data, _size_of_sets(state.data, state.hazard)
        in_sets = np.bincount(data.of_time, state.fitted)
        derivatives, scores = [], []
        for column in pairs.z.T:
            lost = column * pairs.prior_events * self.ratios
            by_row = -np.bincount(pairs.after, lost, len(data.person))
            gained = np.bincount(pairs.before, column * pairs.post_events, len(data.person))
            by_row[pairs.prior_rows] = gained[pairs.stretch]
            derivative = data.sets.at_risk(by_row) * state.hazard / size[data.of_time]
            # The overall scale of a set's baseline is fixed by `_size_of_sets`, so it cannot move
            # U. Remove that direction.
            shares = np.bincount(data.of_time, derivative) / in_sets
            derivative -= state.fitted * shares[data.of_time]
            enough = _CLOSE**2 * float(column**2 @ (pairs.observed + pairs.expected * self.ratios))
            derivatives.append(derivative)
            scores.append(state.baseline_scores(state.solve(derivative, enough)))
        undone = self.conditional_bread @ self.conditional.through @ np.transpose(derivatives)
        return np.transpose(scores) - self.conditional.person_scores() @ undone


def fit_forward(
    data: WithinData, post: int, *, unshared: Bools, start: Floats | None = None
) -> ForwardFit:
    """Solve the equations. `post` is the place of the period among all the columns.

    The conditional fit leaves out the `unshared` columns, so that they cannot shape the baseline.
    """
    varies, shared = data.varies, data.varies & ~unshared
    if not varies[post]:
        raise EstimationError("Nobody with an event is at risk in both periods.")
    simpler = replace(data, x=data.x[:, shared[varies]], varies=shared) if unshared.any() else data
    # Counts have no baseline. One step then gives a start, and shows which columns to keep.
    conditional, freed = fit_within(simpler, start, tolerance=1e-9 if len(data.times) else np.inf)
    is_post = data.x[:, varies[:post].sum()] + data.reference[data.person, post] > 0.5
    pairs, lost = _without_lost_pairs(_paired(data, is_post, _exposures(data, freed.state.hazard)))
    if not (pairs.observed.any() and pairs.expected.any()):
        raise EstimationError(
            "The forward method has no estimate: it needs events in each period among the people "
            "who are at risk in both."
        )
    regression = CountData(pairs.z, None, pairs.observed, pairs.expected, None)
    top = fit_log(regression, conditional.params[varies])

    # The equations have a coefficient even for a column that the baseline absorbs, such as the
    # period on the index clock. It only corrects the baseline, so it is put back there.
    nulls = conditional.nulls * ~(unshared & varies)
    kept = conditional.kept | (unshared & varies)
    turn = (np.eye(len(varies)) - nulls)[:, varies]
    unknown = np.hstack([top.runaway, lost, top.nulls[:, kept[varies] & ~top.kept]])
    solution = replace(
        conditional,
        params=turn @ top.params,
        inverse=np.eye(len(varies)),
        kept=kept,
        nulls=nulls,
        runaway=np.hstack([conditional.runaway, turn @ unknown]),
        llf=np.nan,
    )
    bread = conditional.inverse[np.ix_(shared, shared)]
    return ForwardFit(
        solution, pairs, np.exp(pairs.z @ top.params), turn @ top.inverse, freed, bread
    )


def _exposures(data: WithinData, hazard: Floats) -> Floats:
    """Return each row's e: its time or, on intervals, its sum of the baseline."""
    if len(data.times):
        size = _size_of_sets(data, hazard)[data.of_person[data.person]]
        return data.sets.while_at_risk(hazard, hazard.min()) / size
    assert isinstance(data.exposure, np.ndarray)
    return data.exposure / data.by_person(data.exposure).mean()


def _size_of_sets(data: WithinData, hazard: Floats) -> Floats:
    """Return a person's mean sum of the baseline, in each connected set, such as a stratum.

    The conditional fit does not identify the overall scale of a set's baseline. Dividing by this
    fixes it, so that an event counts about equally in every set.
    """
    sums = data.weights * data.by_person(data.sets.while_at_risk(hazard, hazard.min()))
    return np.bincount(data.of_person, sums) / np.bincount(data.of_person, data.weights)


def _paired(data: WithinData, is_post: Bools, exposure: Floats) -> Pairs:
    """Pair the rows, leaving out the pairs with no event, which add nothing."""
    prior_rows, post_rows = np.flatnonzero(~is_post), np.flatnonzero(is_post)
    prior_rows = prior_rows[np.argsort(data.person[prior_rows], kind="stable")]
    # A person's prior rows are one stretch for as long as the columns stay the same.
    begins = np.diff(data.person[prior_rows], prepend=-1) != 0
    for column in data.x.T:
        begins[1:] |= np.diff(column[prior_rows]) != 0
    stretch, heads = np.cumsum(begins) - 1, prior_rows[begins]
    events, summed = (np.bincount(stretch, each[prior_rows]) for each in (data.events, exposure))

    counts = np.bincount(data.person[heads], minlength=len(data.weights))
    first, repeats = np.cumsum(counts) - counts, counts[data.person[post_rows]]
    after = np.repeat(post_rows, repeats)
    place = np.arange(len(after)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
    before = first[data.person[after]] + place
    informs = events[before] + data.events[after] > 0
    before, after = before[informs], after[informs]
    weights = data.weights[data.person[after]]
    return Pairs(
        prior_rows,
        stretch,
        before,
        after,
        z=data.x[after] - data.x[heads[before]],
        prior_events=weights * events[before],
        post_events=weights * data.events[after],
        prior_exposure=summed[before],
        post_exposure=exposure[after],
    )


def _without_lost_pairs(pairs: Pairs) -> tuple[Pairs, Floats]:
    """Set aside a level of a covariate that has post events and no prior ones.

    Its coefficient is infinite, and its people carry no information on the other coefficients. Also
    returns the directions of such coefficients.
    """
    in_any = independent_columns(gram(pairs.z, pairs.observed + pairs.expected))[0]
    in_prior, nulls = independent_columns(gram(pairs.z, pairs.expected))
    lost = nulls[:, in_any & ~in_prior]
    stays = (np.abs(pairs.z @ lost) < 1e-7).all(axis=1)
    return replace(pairs, post_events=pairs.post_events * stays), lost

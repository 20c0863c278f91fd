"""What `match` and `propensity` report: who was kept, the balance, and the weights."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from perrmodels._effect import Effect
from perrmodels._errors import DataError, counted, warn
from perrmodels._types import Floats, Ints
from perrmodels.render._words import Words

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Matching:
    """The outcome of `match` or `propensity`: who was kept, and the covariate balance.

    Attributes
    ----------
    counts : pandas.Series
        The number of people given, left out for each reason, and kept.
    left_out : pandas.DataFrame
        The id and ``reason`` of each person left out, except eligible controls who were not drawn.
    balance : pandas.DataFrame
        Standardised mean differences (treated minus control) ``before`` and ``after`` matching or
        weighting, and the groups' means. There is a row for each numeric column, and for each level
        of the other columns. Dates are in days. After matching, people are weighted by
        ``match_weight``.
    effective_size : pandas.Series
        Each group's effective sample size: the number of equally weighted people who would give the
        same precision.
    prompt_factor : Effect or None
        How much an event multiplies the hazard of treatment, if that was corrected for. A factor
        that was given has no interval.
    overlap : pandas.DataFrame or None
        From `propensity`: each group's ``lowest``, ``median`` and ``highest`` score, the people
        ``outside`` the other group's range, and the ``largest_weight``.
    """

    counts: pd.Series
    left_out: pd.DataFrame
    balance: pd.DataFrame
    effective_size: pd.Series
    prompt_factor: Effect | None = None
    overlap: pd.DataFrame | None = None
    _scores: pd.DataFrame | None = field(default=None, repr=False)
    _not_shown: tuple[str, ...] = field(default=(), repr=False)
    # The numeric columns that were read as categories. `table1` reads them in the same way.
    _coded: tuple[str, ...] = field(default=(), repr=False)

    def __repr__(self) -> str:
        table = self.balance[["before", "after"]].round(3)
        sizes = ", ".join(f"{size:,.0f} {group}" for group, size in self.effective_size.items())
        parts = [
            f"{self.counts.to_string()}\nEffective sample size: {sizes}",
            "Standardised differences; after matching, weighted by match_weight\n"
            + (table.to_string() if len(table) else "none"),
        ]
        if self._not_shown:
            names = ", ".join(self._not_shown)
            parts[-1] += f"\nNot shown, as they are neither numbers nor a few labels: {names}"
        if self.overlap is not None:
            parts.append(f"Propensity scores\n{self.overlap.round(3).to_string()}")
        if (factor := self.prompt_factor) is not None:
            shown = f"{factor.estimate:g}, as given" if np.isnan(factor.std_err) else factor
            parts.append(f"An event multiplies the hazard of treatment by {shown}.")
        return "\n\n".join(parts)

    def plot(self, ax: "Axes | None" = None, *, labels: dict[str, str] | None = None) -> "Axes":
        """Plot the groups' propensity scores, before and after weighting or matching.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        labels : dict, optional
            Words to print in place of "treated" and "control".

        Returns
        -------
        matplotlib.axes.Axes
        """
        from perrmodels.render._figures import overlap

        if self._scores is None:
            raise DataError("There are no propensity scores to draw. For balance, use table1.")
        return overlap(self._scores, Words.of(labels), ax)


def effective_sizes(treated: Floats, controls: Floats) -> pd.Series:
    """Return each group's effective sample size: (sum of weights)^2 / sum of squared weights."""
    return pd.Series(map(_effective, (treated, controls)), ["treated", "control"], name="people")


def _effective(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def warn_of_extremes(weights: Floats, advice: str) -> None:
    """Warn if a few controls, with these weights, dominate the comparison."""
    effective, largest = _effective(weights), weights.max()
    if effective < len(weights) / 4 or largest > max(20 * weights.mean(), 0.01 * weights.sum()):
        warn(
            f"Some weights are extreme: the largest is {largest / weights.mean():.0f} times the "
            f"mean, and {len(weights):,} controls count as {effective:,.0f} people in the "
            f"effective sample size. {advice}"
        )


def warn_of_short_sets(sizes: Ints, ratio: int) -> None:
    """Warn of those who got some controls, but fewer than were asked for."""
    if short := int(np.count_nonzero((sizes > 0) & (sizes < ratio))):
        warn(
            f"Fewer than {ratio} controls were found for {counted(short, 'person')}. "
            "Fit with weights='match_weight'."
        )

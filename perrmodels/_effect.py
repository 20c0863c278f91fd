"""An estimate with its interval, on the scale on which it is reported."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effect:
    """An estimate with its 95% confidence interval.

    Attributes
    ----------
    estimate : float
        The estimated ratio or difference.
    std_err : float
        The standard error. For a ratio, it is the standard error of the log ratio.
    ci_low, ci_high : float
        The lower and upper Wald confidence limits.
    pvalue : float
        The two-sided p-value for the null hypothesis of no effect.
    """

    estimate: float
    std_err: float
    ci_low: float
    ci_high: float
    pvalue: float

    def __str__(self) -> str:
        return f"{self.estimate:.4g} ({self.ci_low:.4g} to {self.ci_high:.4g})"

"""What can be done with any estimate of the effect: ask how far a bias could move it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from perrmodels._errors import DataError
from perrmodels._options import flag
from perrmodels.inference import _sensitivity as bias
from perrmodels.inference._calibrate import FEW_CONTROLS, Calibrated, calibrate, calibrate_on_many
from perrmodels.render._words import Words
from perrmodels.results._exports import Labels
from perrmodels.results._results import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class EffectResults(Results):
    """Results that estimate an effect of treatment: fitted, published or pooled."""

    def sensitivity(self, u: Any = None, d: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the corrected effect if the parallel trends assumption fails by given amounts.

        Parameters
        ----------
        u : float or sequence of float, optional
            The bias parameter for a ratio. Without treatment, the treated group's rate would have
            changed by `u` times the controls' factor, so the effect is divided by `u`. The default
            is 0.8 to 1.2.
        d : float or sequence of float, optional
            The bias parameter for a difference. Without treatment, the treated group's rate would
            have changed by the controls' amount plus `d`, in the unit of the rates, so `d` is
            subtracted.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            Columns ``u`` or ``d``, ``estimate``, ``ci_low``, ``ci_high`` and ``pvalue``.
        """
        scale = self._record.method.scale
        return bias.sensitivity(self._record, bias.bias_values(scale, u, d), alpha)

    def tipping_point(self) -> bias.TippingPoint:
        """Find how large a bias would explain the finding away.

        Returns
        -------
        TippingPoint
            The value of the bias parameter (`u` or `d`, as in `sensitivity`) at which the
            ``estimate`` shows no effect, and the value at which the nearer 95% confidence ``limit``
            does.
        """
        return bias.tipping_point(self._record.effect, self._record.method.scale)

    def bias_analysis(
        self, distribution: Any, draws: int = 100_000, seed: int | None = None
    ) -> bias.BiasAnalysis:
        """Run a probabilistic bias analysis: widen the interval for uncertainty about the bias.

        Parameters
        ----------
        distribution : scipy.stats distribution
            The distribution of the bias parameter of `sensitivity`. For a ratio that is `u`, and
            the distribution could be ``lognorm(s=0.1)``. For a difference it is `d`.
        draws : int
            The number of Monte Carlo draws.
        seed : int, optional
            The source of randomness.

        Returns
        -------
        BiasAnalysis
            The median ``estimate``, and percentile ``ci_low`` and ``ci_high``.
        """
        return bias.bias_analysis(
            self._record.effect, self._record.method.scale, distribution, draws, seed
        )

    def calibrate(self, negative_control: Any, *, independent: bool = False) -> Calibrated:
        """Correct the estimate with negative control outcomes, which treatment cannot affect.

        Any effect that is seen on such an outcome is bias. With one negative control, this assumes
        that both outcomes depart from parallel trends by the same amount. With many (empirical
        calibration), it assumes that this outcome's bias comes from the same normal distribution as
        theirs.

        Parameters
        ----------
        negative_control : results or `Estimate`, or a list or dict of them
            The same analysis of those outcomes. With one, clusters with the same label are taken to
            be the same people, and give the covariance of the two estimates.
        independent : bool
            Whether to treat the two estimates as independent, because they come from different
            people. Many negative controls are always treated as independent.

        Returns
        -------
        Calibrated
            The fields of `effect`, with the ``bias`` removed and the ``correlation``. With many, an
            `EmpiricalNull`, which adds ``null_mean``, ``null_sd`` and ``plot``.
        """
        given, independent = negative_control, flag("independent", independent)
        is_many = isinstance(given, Mapping | list | tuple)
        controls = (
            list(given.values() if isinstance(given, Mapping) else given) if is_many else [given]
        )
        if not all(isinstance(each, EffectResults) for each in controls):
            raise DataError("negative_control must be the results of fitting the control outcome.")
        found: Calibrated
        if is_many:
            found = calibrate_on_many(self._record, [each._record for each in controls])
        else:
            found = calibrate((self._record, given._record), (self._fit, given._fit), independent)
        # The mean of many controls says too little about any one of them to reveal its counts, so
        # their masks need not be followed.
        sources = [self, *controls] if len(controls) < FEW_CONTROLS else [self]
        vars(found)["_sources"] = tuple(each._entry("", 0.05) for each in sources)
        return found

    def plot_sensitivity(
        self, u: Any = None, d: Any = None, *, ax: "Axes | None" = None, labels: Labels = None
    ) -> "Axes":
        """Draw the effect against the bias parameter, with its band and tipping point.

        Parameters
        ----------
        u, d : sequence of float, optional
            Values whose range to cover; by default a range that includes the tipping point.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure, one journal column wide.
        labels : dict, optional
            Words to print in place of the defaults, such as ``{"treated": "Vaccinated"}``.
            `compare` lists the keys.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from perrmodels.paper._plots import plot_sensitivity

        return plot_sensitivity(self._record, u, d, Words.of(labels, ()), ax)

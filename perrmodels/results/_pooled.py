"""Effects that come with no data: published ones, and those pooled over sites."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, warn
from perrmodels._options import choice, finite, flag, positive
from perrmodels.inference._calibrate import Calibrated
from perrmodels.inference._pool import bare_record, pooled
from perrmodels.inference._record import Contrast, Record, Scale
from perrmodels.inference._wald import effect_of
from perrmodels.paper._effects_table import Style
from perrmodels.paper._ledger import HIDDEN
from perrmodels.paper._masks import Masks
from perrmodels.paper._study import Findings
from perrmodels.paper._table_columns import Entry, calibrated_entry, names_in
from perrmodels.render import _numbers as numbers
from perrmodels.render._table import Table
from perrmodels.render._words import Words
from perrmodels.results._comparison import Comparison
from perrmodels.results._effect_results import EffectResults
from perrmodels.results._exports import Labels
from perrmodels.results._results import read_json
from perrmodels.results._site_folder import read_site


class Estimate(EffectResults, family="estimate"):
    """A published effect, for `pool`, `compare` and ``calibrate``.

    Parameters
    ----------
    estimate : float
        The ratio or the difference. A difference must be in the same unit, and for the same
        ``per``, as the results that it is used with.
    std_err : float
        The standard error. For a ratio, it is the standard error of the log ratio.
    scale : {"ratio", "difference"}
        Whether the estimate is a ratio or a difference.

    Examples
    --------
    >>> import perrmodels as pm
    >>> print(pm.Estimate(0.8, 0.1).effect)
    0.8 (0.6576 to 0.9732)
    """

    def __init__(self, estimate: float, std_err: float, scale: Scale = "ratio") -> None:
        choice("scale", scale, ("ratio", "difference"))
        value = (
            float(np.log(positive("estimate", estimate)))
            if scale == "ratio"
            else finite("estimate", estimate)
        )
        super().__init__(bare_record(Contrast(value, positive("std_err", std_err)), scale))


class Pooled(EffectResults, family="pooled"):
    """The mean effect over sites, as `pool` returns it. Its table has a row for each site."""

    _STORED = ("sites", "sources")
    _sites: pd.DataFrame
    # Each site's own results. Older files and masked ones do not have them.
    _sources: Sequence[Entry] = ()

    @property
    def tau2(self) -> float:
        """The variance between the sites' true effects. For a ratio, it is on the log scale."""
        return self._record.extra["tau2"]

    @property
    def weights(self) -> pd.Series:
        """Each site's share of the weight."""
        return self._sites["weight"].copy()

    def plot(self, ax: Any = None, *, labels: Labels = None) -> Any:
        """Draw the sites and the pooled effect.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        labels : dict, optional
            Words to print in place of the defaults, such as ``{"treated": "Vaccinated"}``.
            `compare` lists the keys.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return self._comparison(labels, 0.05).plot(ax)

    def _entry(self, label: str, alpha: float) -> Entry:
        return replace(super()._entry(label, alpha), sources=tuple(self._sources))

    def _masked(self, masks: Masks, *, with_checks: bool = False) -> Self:
        shown = super()._masked(masks)
        if masks.ledger.least and not (self._sources or self._record.min_cell):
            warn(
                "This file does not hold the sites' counts, so nothing is masked. Pool them again."
            )
        if "effect" in shown._record.masked and self._sources:
            # The weights, like the pooled effect, would reveal a masked site's standard error.
            shown._sites = self._sites.assign(weight=np.nan)
            shown._sites.loc[["effect" in masks.of(site) for site in self._sources]] = np.nan
        return shown

    def _comparison(self, labels: Labels, alpha: float) -> Comparison:
        whole, entries = self._entry("Pooled", alpha), []
        unmasked = replace(self._record, masked={})
        for site, value, error, df, _ in self._sites.itertuples():
            effect = effect_of(Contrast(value, error, df or np.inf), whole.scale, alpha)
            record = self._record if np.isnan(value) else unmasked
            own = {"contrasts": {"effect": effect}, "record": record, "sources": ()}
            entries.append(replace(whole, label=site, **own))  # type: ignore[arg-type]
        entries.append(whole)
        style = Style(alpha=alpha, layout="rows", words=Words.of(labels, names_in(entries)))
        return Comparison(entries, Masks(None), style)

    def _table(self, labels: Labels) -> Table:
        table = self._table_of_sites(labels, 0.05)
        return replace(table, notes=[*table.notes, *map(str, self._record.cautions)])

    def _table_of_sites(self, labels: Labels, alpha: float) -> Table:
        table = self._comparison(labels, alpha)._table(None)
        shares = [numbers.fixed(100 * share, 1) for share in [*self._sites["weight"], 1]]
        between = f", with a variance between sites of {self.tau2:.3g}"
        if "effect" in self._record.masked:
            shares, between = [HIDDEN] * len(shares), ""
        note = f"Random effects{between}. The pooled variance is {self._record.variance}."
        rows = [[*row, share] for row, share in zip(table.rows, shares, strict=True)]
        return Table([*table.header, "Weight, %"], rows, notes=[table.notes[0], note])

    def _findings(self, checks: bool, words: Words) -> Findings:
        sites = self._table_of_sites(words.given, 0.05)
        return replace(super()._findings(checks, words), sites=sites)

    def _summary_parts(self, alpha: float, words: Words) -> tuple[list[Table], list[str]]:
        # The summary has the cautions among its notes.
        return [self._table_of_sites(words.given, alpha)], []


def pool(sites: Mapping[str, Any], *, floor: bool = False) -> Pooled:
    """Pool the effects of several sites in a random-effects meta-analysis.

    The variance between sites is estimated by REML, and the interval is by the Hartung-Knapp
    method.

    Parameters
    ----------
    sites : dict
        Maps each site's label to its results (calibrated or not), to an `Estimate`, or to the path
        of its stored results. Of a folder that a protocol wrote, the main outcome is taken.
        Differences are put in the unit of the first fit among them.
    floor : bool
        Never let the variance be less than the usual one of a weighted mean (Knapp and Hartung,
        Stat Med 2003;22:2693-2710). Without it, sites that agree by chance give a narrow interval.
        It is always used for effects that are all the same, which would have no variance.

    Returns
    -------
    Pooled

    Examples
    --------
    >>> import perrmodels as pm
    >>> sites = {"North": pm.Estimate(0.6, 0.1), "South": pm.Estimate(0.9, 0.1)}
    >>> round(pm.pool(sites).effect.estimate, 3)
    0.735
    """
    if not isinstance(sites, Mapping):
        raise DataError("Give pool a dict with a label for each site's results.")
    records, sources = {}, []
    for label, site in sites.items():
        if str(label) in records:
            raise DataError(f"Two sites have the label {label}.")
        records[str(label)], source = _site(str(label), site)
        sources.append(source)
    record, table = pooled(records, flag("floor", floor))
    return Pooled._of_parts(record, {"sites": table, "sources": sources})


def _site(label: str, site: Any) -> tuple[Record, Entry]:
    """Return a site's record with the effect to pool, and the entry whose masks it follows."""
    results = site
    if isinstance(site, str | os.PathLike):
        results = read_json(read_site(site).main_file() if os.path.isdir(site) else site)
    if isinstance(results, Calibrated):
        contrast, record = results._source
        if not contrast.std_err > 0:
            raise DataError(f"{label} has no standard error, so it cannot be given a weight.")
        record = replace(record, contrasts={"effect": contrast})
        return record, calibrated_entry(label, results, 0.05)
    if not isinstance(results, EffectResults):
        raise DataError(
            f"{label}: cannot pool a {type(results).__name__}. Give results, or an Estimate."
        )
    if "effect" in results._record.masked or "effect" not in results._record.contrasts:
        raise DataError(f"{label} has no single effect, or it is masked.")
    return results._record, results._entry(label, 0.05)

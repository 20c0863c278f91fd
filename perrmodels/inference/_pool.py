"""Records of effects that come with no data: published ones, and those pooled over sites."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, warn
from perrmodels._notes import Note
from perrmodels.inference._assemble import versions
from perrmodels.inference._record import PLAIN, Contrast, Method, Record, Scale
from perrmodels.inference._units import in_one_unit
from perrmodels.inference._wald import critical
from perrmodels.solvers._random_means import random_mean

_TOO_ALIKE = (
    "The sites agree more closely than their standard errors suggest, which makes this interval "
    "narrower than the usual one. It may be too narrow, which a floor at the usual variance "
    "prevents."
)
_ALL_EQUAL = (
    "The sites' effects are all the same, so the Hartung-Knapp variance is zero. Its floor, the "
    "usual variance, is used."
)


def bare_record(contrast: Contrast, scale: Scale) -> Record:
    """Make the record of an effect that is just given."""
    assumption = "the design of the study that gave it holds"
    return Record(
        method=Method(
            "Estimate",
            "a published effect",
            scale,
            scale.capitalize(),
            scale,
            "its authors",
            assumption,
            PLAIN,
        ),
        formula="",
        outcome="",
        names=("effect",),
        params=np.array([contrast.value]),
        covariance=np.array([[contrast.std_err**2]]),
        contrasts={"effect": contrast},
        llf=np.nan,
        nobs=None,
        n_people=None,
        n_clusters=None,
        cov_type="given",
        variance="as published",
        per=1.0,
        time_unit="units of time",
        weights=None,
        covariates=(),
        notes=(),
        extra={},
        flow=(),
        versions=versions(),
    )


def pooled(sites: Mapping[str, Record], floor: bool) -> tuple[Record, pd.DataFrame]:
    """Pool by random effects, with tau^2 by REML and the variance of Hartung and Knapp.

    With a `floor`, that is never less than the usual variance of a weighted mean.
    """
    if len(sites) < 2:
        raise DataError("Pooling needs two or more sites.")
    records, count = list(sites.values()), len(sites)
    first, scale = next((r for r in records if r.has_unit), records[0]), records[0].method.scale
    values, errors = in_one_unit(first, records)
    mean, between = random_mean(values, errors**2, restricted=True)
    weights = 1 / (errors**2 + between)
    spread = weights @ (values - mean) ** 2 / (count - 1)
    notes, cautions = [], []
    if not floor and spread < 1e-20:
        floor, notes = True, [Note.of(_ALL_EQUAL)]
    if floor:
        spread = max(spread, 1.0)
    contrast = Contrast(mean, float(np.sqrt(spread / weights.sum())), count - 1.0)
    if critical(0.05, contrast.df) * np.sqrt(spread) < critical(0.05):
        notes, cautions = [Note.of(f"{_TOO_ALIKE} Use floor=True.")], [Note.of(_TOO_ALIKE)]
    for note in notes:
        warn(str(note))
    of_sites = [
        Note.of(f"{site}: ", *caution.parts)
        for site, own in sites.items()
        for caution in own.cautions
    ]
    variance = "Hartung and Knapp's"
    if floor:
        variance += ", with a floor at the usual one"
    record = bare_record(contrast, scale)
    method = replace(
        record.method,
        name="Pooled",
        title=f"the mean effect over {count} sites",
        fitting="a random-effects model, with the variance between sites by REML",
        assumption="each site's own design holds, and that no person is in two sites",
    )
    record = replace(
        record,
        method=method,
        cov_type="hartung-knapp",
        variance=f"{variance}, with t({count - 1})",
        n_clusters=count,
        per=first.per,
        time_unit=first.time_unit,
        knows_time_unit=first.knows_time_unit,
        notes=(*notes, *of_sites),
        cautions=(*cautions, *of_sites),
        extra={"tau2": between} | ({} if first.has_unit else {"unitless": 1.0}),
    )
    # Zero stands for the normal distribution, since a stored frame holds no infinity.
    df = [0.0 if np.isinf(each.effect.df) else each.effect.df for each in records]
    table = {"value": values, "std_err": errors, "df": df, "weight": weights / weights.sum()}
    return record, pd.DataFrame(table, pd.Index(sites, name="site"))

"""One analysis as a table sees it, whichever library fitted it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from perrmodels._effect import Effect
from perrmodels._errors import DataError, EstimationError, did_you_mean, first_few
from perrmodels._notes import Note
from perrmodels.inference._calibrate import Calibrated, EmpiricalNull
from perrmodels.inference._record import NO_SINGLE_EFFECT, Cells, Contrast, Record, Scale
from perrmodels.inference._wald import effect_of
from perrmodels.render import _numbers as numbers
from perrmodels.solvers._cox import CoxData, PartialLikelihood
from perrmodels.solvers._linalg import inverse
from perrmodels.solvers._risk_sets import build_risk_sets

# A fit has converged if it is within a thirtieth of a standard error of its maximum.
_SETTLED = 1e-3
NO_EFFECT = Effect(*[np.nan] * 5)
_LOG_MEASURES = {
    "Poisson": "rate ratio",
    "NegativeBinomial": "rate ratio",
    "Binomial": "risk ratio",
}


@dataclass(frozen=True, eq=False)
class Entry:
    """An analysis's contrasts, and its cells if they are known.

    `measure` is the contrast within a period. `unit` goes with a difference. A subgroup is a
    level of the column `by`, and `interaction` is the p-value for all its levels. The
    entries with one `by` and `heading` are masked as the parts of one total. An effect that is
    worked out from other analyses has them as its `sources`, and is masked with any of them.
    `remark` is a footnote, which is masked with the effect. `absolute` marks an effect that is a
    share of the treated group's own events in its source. `cautions` say why the interval may be
    too narrow. If it `is_subgroup`, its record has the level's own people and rows. `made_by` names
    the analysis that made it from its first source. An analysis that has no estimate has no
    contrasts, and its `failure` says why.
    """

    label: str
    measure: str
    scale: Scale
    contrasts: dict[str, Effect]
    is_double: bool
    unit: str = ""
    cells: Cells | None = None
    record: Record | None = None
    heading: str = ""
    by: str = ""
    interaction: float = np.nan
    sources: tuple["Entry", ...] = ()
    remark: str = ""
    absolute: Literal["rate", "per person"] | None = None
    cautions: tuple[Note, ...] = ()
    is_subgroup: bool = False
    made_by: Literal["window", "drift", "calibrated"] | None = None
    failure: str = ""

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Entry":
        """Rebuild an entry from a file's."""
        return replace(cls(**stored), sources=tuple(map(cls.from_stored, stored["sources"])))

    @property
    def kind(self) -> str:
        """What it is `made_by`, or "absolute" or "subgroup"; and otherwise its "own" analysis."""
        return self.made_by or ("absolute" if self.absolute else "subgroup" if self.by else "own")

    @property
    def has_periods(self) -> bool:
        """Whether it has the counts of both periods."""
        return self.cells is not None and self.cells.has_periods

    @property
    def is_outside(self) -> bool:
        """Whether it is a published or pooled effect, and so not one of these data alone."""
        return self.record is not None and not self.record.formula

    @property
    def effect_words(self) -> str:
        """What the effect is, such as "Ratio of hazard ratios"."""
        if not self.is_double:
            return self.measure.capitalize()
        return (
            "Ratio of " + self.measure + "s"
            if self.scale == "ratio"
            else "Difference in differences"
        )


def names_in(entries: Sequence[Entry]) -> set[str]:
    """Return the user's own names that a table of these analyses may show."""
    names = {name for entry in entries for name in (entry.label, entry.heading)}
    for record in filter(None, (entry.record for entry in entries)):
        names |= column_names(record)
    return names - {""}


def column_names(record: Record) -> set[str]:
    """Return those of the covariates, the clusters, and what the controls were chosen on."""
    names = {*record.covariates, *record.design.column_names()}
    return names if record.cluster is None else names | {record.cluster}


def own_entry(label: str, record: Record, cells: Cells | None, alpha: float) -> Entry:
    """Describe this package's results."""
    if "effect" not in record.contrasts:
        raise EstimationError(f"{label}: {NO_SINGLE_EFFECT}")
    method = record.method
    contrasts = {
        name: effect_of(contrast, method.scale, alpha)
        for name, contrast in record.contrasts.items()
        if name != "counterfactual"
    }
    unit = record.rate_unit if method.scale == "difference" and record.has_unit else ""
    is_double = cells is not None and cells.has_periods
    return Entry(
        label,
        method.measure,
        method.scale,
        contrasts,
        is_double,
        unit,
        cells,
        record,
        cautions=record.cautions,
    )


def failed_entry(label: str, why: str) -> Entry:
    """Describe an analysis that could not be estimated."""
    return Entry(label, "", "ratio", {}, is_double=False, failure=why)


def calibrated_entry(label: str, calibrated: Calibrated, alpha: float) -> Entry:
    """Describe an effect from which that of negative controls was removed."""
    contrast, record = calibrated._source
    entry = own_entry(label, record, None, alpha)
    contrasts = {"effect": effect_of(contrast, entry.scale, alpha)}
    sources, bias = calibrated._sources, numbers.significant(calibrated.bias, 3)
    remark = f"The negative control's own estimate was {bias}."
    if isinstance(calibrated, EmpiricalNull):
        remark = f"The mean of the negative controls' effects was {bias}."
    if entry.scale != "ratio":
        # A difference may later be given per another amount of time.
        remark = ""
    return replace(
        entry,
        contrasts=contrasts,
        is_double=sources[0].is_double,
        record=None,
        sources=sources,
        made_by="calibrated",
        remark=remark,
    )


def foreign_entry(label: str, fitted: Any, term: str | None, alpha: float) -> Entry:
    """Describe one coefficient of a lifelines or statsmodels fit, with that fit's own variance."""
    library = {kind.__module__.partition(".")[0] for kind in type(fitted).__mro__}
    scale: Scale = "ratio"
    if "lifelines" in library and type(fitted).__name__ in ("CoxPHFitter", "CoxTimeVaryingFitter"):
        if not hasattr(fitted, "params_"):
            raise DataError(f"{label}: fit the lifelines model before comparing it.")
        names, measure = list(fitted.params_.index), "hazard ratio"
        values, errors = fitted.params_, fitted.standard_errors_
        converged = _lifelines_converged(fitted)
    elif "statsmodels" in library and all(hasattr(fitted, a) for a in ("params", "bse", "model")):
        measure, scale = _statsmodels_measure(label, fitted.model)
        names, values, errors = list(fitted.model.exog_names), fitted.params, fitted.bse
        converged = _statsmodels_converged(fitted)
    else:
        raise DataError(
            f"{label}: cannot compare a {type(fitted).__name__}. Give the results of .fit(): this "
            "package's, lifelines' Cox models, or statsmodels' PHReg, GLM or GEE."
        )
    if not converged:
        raise EstimationError(f"{label}: this fit did not converge.")
    place = _place(label, names, term)
    contrast = Contrast(float(np.asarray(values)[place]), float(np.asarray(errors)[place]))
    effect = effect_of(contrast, scale, alpha)
    if getattr(fitted, "use_t", False):
        limits = np.asarray(fitted.conf_int(alpha))[place]
        low, high = (np.exp(limits) if scale == "ratio" else limits).tolist()
        effect = Effect(
            effect.estimate, effect.std_err, low, high, float(np.asarray(fitted.pvalues)[place])
        )
    # Where a likelihood has no maximum, libraries stop at a huge value with a larger error.
    runs_away = scale == "ratio" and 8 < abs(contrast.value) < contrast.std_err
    if runs_away or not np.isfinite([effect.ci_low, effect.ci_high]).all():
        raise EstimationError(f"{label}: {names[place]} has no finite estimate.")
    return Entry(label, measure, scale, {"effect": effect}, is_double=":" in str(names[place]))


def _statsmodels_converged(fitted: Any) -> bool:
    flags = (
        getattr(fitted, "converged", True),
        (getattr(fitted, "mle_retvals", None) or {}).get("converged", True),
    )
    if type(fitted.model).__name__ != "PHReg" or not all(flags):
        return all(flags)
    # PHReg keeps no flag, so see how much one more Newton step would gain.
    params = np.asarray(fitted.params)
    with np.errstate(all="ignore"):
        score, information = fitted.model.score(params), -fitted.model.hessian(params)
    return bool(np.isfinite(information).all() and score @ inverse(information) @ score < _SETTLED)


def _lifelines_converged(fitted: Any) -> bool:
    """Test, as lifelines keeps no flag, whether the fitted predictor's own coefficient is one."""
    kept = getattr(fitted, "_predicted_partial_hazards_", None)
    if kept is None or np.any(fitted.penalizer) or fitted.entry_col is not None:
        return True
    with np.errstate(all="ignore"):
        predictor = np.log(kept["P"].to_numpy())
    if not np.isfinite(predictor).all():
        return False
    leave = 1 + np.unique(kept["T"], return_inverse=True)[1]
    strata = kept.index.factorize()[0] if fitted.strata else None
    sets = build_risk_sets(0 * leave, leave, kept["E"].to_numpy(), strata)
    data = CoxData(sets, predictor[:, None], weights=kept["W"].to_numpy(dtype=np.float64))
    again = PartialLikelihood(data).fit(np.ones(1))
    return bool(not again.kept[0] or (again.params[0] - 1) ** 2 < _SETTLED * again.inverse[0, 0])


def _statsmodels_measure(label: str, model: Any) -> tuple[str, Scale]:
    kind, family = type(model).__name__, getattr(model, "family", None)
    link = None if family is None else type(family.link).__name__.lower()
    if kind == "PHReg":
        return "hazard ratio", "ratio"
    if link == "log" or kind in ("Poisson", "NegativeBinomial"):
        return _LOG_MEASURES.get(
            kind if family is None else type(family).__name__, "mean ratio"
        ), "ratio"
    if link == "logit" or kind == "Logit":
        return "odds ratio", "ratio"
    if link == "identity" or kind in ("OLS", "WLS"):
        return "difference", "difference"
    raise DataError(
        f"{label}: a coefficient of this {kind} is neither a ratio nor a difference. Use a log, "
        "logit or identity link."
    )


def _place(label: str, names: list[Any], term: str | None) -> int:
    if term is None:
        holding = [name for name in names if "treated" in str(name).split(":")]
        # With other terms that hold the treatment, its own coefficient is not the effect.
        usual = [name for name in holding if name in ("treated:post", "post:treated")] or holding
        if len(usual) == 1 and len(holding) <= 1 + (usual[0] != "treated"):
            return names.index(usual[0])
        raise DataError(
            f"{label}: name the effect's coefficient with term=. There are {first_few(names)}."
        )
    if term not in names:
        hint = did_you_mean(term, names) or f" There are {first_few(names)}."
        raise DataError(f"{label} has no coefficient {term!r}.{hint}")
    return names.index(term)

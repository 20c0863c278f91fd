"""PERR and PERD against published figures, closed forms, R and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pytest import approx
from support import COUNT, PPI, assert_like_r, assert_same, gradient, quietly, rate

import perrmodels as pm


def test_published_proton_pump_figures():
    ratio, difference = (m.from_counts(**PPI, per=1000).fit() for m in (pm.PERR, pm.PERD))
    assert round(ratio.effect.estimate, 2) == 0.89
    assert round(difference.effect.estimate, 2) == -3.83
    assert round(ratio.counterfactual.estimate, 2) == 69.29
    assert round(difference.counterfactual.estimate, 2) == 65.24
    assert ratio.rates["rate"].round(2).tolist() == [62.07, 61.41, 27.24, 30.41]


def test_published_progabide_figures():
    effect = rate(pm.datasets.progabide()).effect
    assert (round(effect.estimate, 3), round(effect.std_err, 3)) == (0.903, 0.213)


def test_table_variances_are_the_closed_forms():
    y, t = np.array(list(PPI.values()), dtype=float).T
    ratio, difference = (m.from_counts(**PPI, per=1000).fit() for m in (pm.PERR, pm.PERD))
    assert ratio.effect.std_err == approx(np.sqrt((1 / y).sum()))
    assert difference.effect.std_err == approx(1000 * np.sqrt((y / t**2).sum()))
    assert ratio.counterfactual.std_err == approx(np.sqrt((1 / y)[[0, 2, 3]].sum()))
    assert "independent cells" in " ".join(ratio.notes)


def test_datasets_name_their_sources():
    table, care = pm.datasets.proton_pump_inhibitors(), pm.datasets.palliative_care()
    assert_same(rate(table, id=None), pm.PERR.from_counts(**PPI).fit())
    assert rate(care, id=None).effect.estimate == approx(108 / 26.1 / (23 / 34.9) / (94 / 22))
    assert "Othman" in table.attrs["source"] and "Cheung" in care.attrs["source"]
    assert "Thall" in pm.datasets.progabide().attrs["source"]


def test_equal_to_r(counts):
    options = {"weights": "w", "cluster": "site"}
    assert_like_r(rate(counts, "+ age + region", **options), "perr")
    assert_like_r(
        rate(counts, "+ age + region", fit={"use_correction": True}, **options), "perr_corrected"
    )
    assert_like_r(rate(counts, "+ sex", pm.PERD), "perd", 1e-6)
    assert_like_r(rate(counts, "+ sex", pm.PERD, {"cov_type": "nonrobust"}), "perd_model", 1e-6)
    assert_like_r(rate(counts, "+ age", pm.PERD, {"method": "ls"}, weights="w"), "perd_ls")


@pytest.mark.parametrize(
    "terms",
    [
        "+ age * post",
        "+ C(region, Treatment('west')) * sex",
        "+ bs(age, df=4) + np.log(w)",
        "+ region:age + C(sex, Sum)",
        "* region + center(age)",
        "+ C(sex):region + I(age > 60)",
    ],
)
def test_formulas_give_the_coefficients_of_statsmodels(counts, terms):
    peer = sm.GLM.from_formula(
        COUNT + terms, counts, exposure=counts["exposure"], family=sm.families.Poisson()
    ).fit(tol=1e-13)
    ours = rate(counts, terms, fit={"cov_type": "nonrobust"})
    assert set(ours.params.index) == set(peer.params.index)
    assert_allclose(ours.params[peer.params.index], peer.params, rtol=1e-6)
    assert_allclose(ours.bse[peer.params.index], peer.bse, rtol=1e-6)
    assert ours.llf == approx(peer.llf)


def test_design_terms_are_added_and_named_whatever_their_coding(counts):
    wanted = rate(counts, "+ age")
    for formula in (
        "events ~ age",
        "events ~ age + C(post) * C(treated)",
        "events ~ post:treated + age",
    ):
        found = pm.PERR.from_formula(formula, counts, exposure="exposure", id="id").fit()
        pd.testing.assert_series_equal(found.params, wanted.params)


def test_formula_sees_the_callers_names(counts):
    def decades(age):
        return age / 10

    outside = counts["w"].to_numpy()  # noqa: F841
    counts.loc[3, "age"] = np.nan
    with quietly():
        found = pm.PERR.from_formula(
            COUNT + "+ decades(age) + outside", counts, exposure="exposure", id="id"
        ).fit()
        assert_same(found, rate(counts, "+ age + w"))


@pytest.mark.parametrize("model", [pm.PERR, pm.PERD])
def test_standardised_effect_and_its_delta_error(counts, model):
    results = rate(
        counts, "* age", model, {"method": "ls"} if model is pm.PERD else {}, weights="w"
    )
    target = counts.query("treated == 1 and post == 1")
    mass, has_age = (
        (target["w"] * target["exposure"]).to_numpy(),
        results.params.index.str.contains("age"),
    )
    x = np.where(has_age, target[["age"]].to_numpy(), 1)
    off = ~results.params.index.str.contains("treated:post")

    def effect(b):
        if model is pm.PERD:
            return mass @ (x @ b - x @ (b * off)) / mass.sum()
        return np.log(mass @ np.exp(x @ b) / (mass @ np.exp(x @ (b * off))))

    b = results.params.to_numpy()
    slope = gradient(effect, b, 1e-7)
    assert results.effect.estimate == approx(effect(b) if model is pm.PERD else np.exp(effect(b)))
    assert results.effect.std_err == approx(np.sqrt(slope @ results.cov_params() @ slope), rel=1e-5)


def test_effects_by_level_are_those_of_separate_fits(counts):
    table = rate(counts, "* region").effects(by="region")
    for level, part in counts.groupby("region"):
        assert_allclose(table.loc[level], rate(part).effects(), rtol=1e-6)


def test_effects_by_a_column_that_modifies_nothing_warns(counts):
    with pytest.warns(pm.DataWarning, match="no effect modifier"):
        rate(counts).effects(by="sex")


def test_a_modifier_level_with_no_controls_has_no_effect(counts):
    lopsided = counts.query("treated == 1 or region != 'west'")
    with pytest.raises(pm.EstimationError, match="effect modifier"):
        rate(lopsided, "* region")


def test_a_modifier_level_with_no_treated_events_afterwards_still_has_one(counts):
    counts.loc[(counts.treated == 1) & (counts.post == 1) & (counts.sex == 1), "events"] = 0
    cells = counts.groupby(["treated", "post", "sex"])[["events", "exposure"]].sum()
    r = cells["events"] / cells["exposure"]
    expected = (r[1, 0] * r[0, 1] / r[0, 0]) @ cells.loc[(1, 1), "exposure"]
    results = rate(counts, "* sex")
    assert results.effect.estimate == approx(cells.loc[(1, 1), "events"].sum() / expected)
    assert "treated:post:sex" not in results.params


def test_a_level_with_no_events_is_a_note(counts):
    counts["quiet"] = counts.groupby("id")["events"].transform("sum").eq(0) & (counts["id"] < 60)
    results = rate(counts, "+ quiet")
    assert_same(results, rate(counts[~counts["quiet"]]))
    assert "No finite estimate" in " ".join(results.notes)
    assert np.isfinite(results.bse).all()


def test_an_empty_cell_stops_the_ratio_but_not_the_difference():
    table = PPI | {"treated_post": (0, 100)}
    with pytest.raises(pm.EstimationError, match="treated group has no events in the post"):
        pm.PERR.from_counts(**table).fit()
    results = pm.PERD.from_counts(**table).fit()
    assert results.effect.estimate == approx(-4516 / 148504 - 9642 / 155341 + 4298 / 157783)
    assert results.rates.loc[("treated", "post"), "ci_high"] == approx(3.688879 / 100)


def test_a_fitted_rate_of_zero_suggests_least_squares(counts):
    counts.loc[counts["age"] < 58, "events"] = 0
    with pytest.raises(pm.EstimationError, match="'ls'"):
        rate(counts, "+ age", pm.PERD)
    assert np.isfinite(rate(counts, "+ age", pm.PERD, {"method": "ls"}).effect.std_err)


@pytest.mark.parametrize("column", ["treated", "post", "treated * post", "2 * age + 1", "0 * age"])
def test_a_collinear_covariate_gives_way(counts, column):
    counts["twin"] = counts.eval(column)
    with pytest.warns(pm.DataWarning, match="twin"):
        found = rate(counts, "+ age + twin")
    assert_allclose(found.params, rate(counts, "+ age").params)


def test_a_covariate_far_from_zero_keeps_its_trend(counts):
    assert_same(
        rate(counts.assign(age=counts["age"] + 2e7), "+ age * post"), rate(counts, "+ age * post")
    )


def test_per_scales_the_difference_and_the_rates(counts):
    one, many = rate(counts, model=pm.PERD), rate(counts, model=pm.PERD, per=1000)
    assert many.effect.estimate == approx(1000 * one.effect.estimate) == many.params["treated:post"]
    assert_allclose(many.rates["rate"], 1000 * one.rates["rate"])
    assert many.rates.attrs["unit"] == "per 1,000 units of 'exposure'"
    assert_same(rate(counts, per=1000), rate(counts))


@pytest.mark.parametrize("model", [pm.PERR, pm.PERD])
def test_conventional_is_the_post_period_alone(counts, model):
    later = counts[counts["post"] == 1]
    link = sm.families.links.Log() if model is pm.PERR else sm.families.links.Identity()
    with quietly(), np.errstate(all="ignore"), pytest.warns() if model is pm.PERD else quietly():
        peer = sm.GLM.from_formula(
            "I(events / exposure) ~ treated + sex",
            later,
            var_weights=later["exposure"],
            family=sm.families.Poisson(link),
        ).fit(tol=1e-14)
    ours = rate(counts, "+ sex * post", model, {"cov_type": "nonrobust"}).conventional()
    assert_allclose(ours.params, peer.params, rtol=1e-5)
    assert_allclose(ours.bse, peer.bse, rtol=1e-5)
    assert "events ~ treated + sex;" in str(ours.summary())


@pytest.mark.parametrize("time", [10, 7.3, 1e5])
def test_two_empty_cells_do_not_differ_significantly(time):
    table = {
        "treated_prior": (0, time),
        "control_prior": (0, 10),
        "treated_post": (5, 10),
        "control_post": (9, 10),
    }
    results = pm.PERD.from_counts(**table).fit()
    prior = results.effects().loc["prior"]
    assert prior["estimate"] == 0 and np.isnan([prior["pvalue"], results.pvalues["treated"]]).all()
    assert results.effect.std_err == approx(np.sqrt(14) / 10)


def test_design_columns_in_expressions_that_hide_no_effect(counts):
    assert_same(rate(counts, "+ I(post * age)"), rate(counts, "+ post:age"))
    with pytest.warns(pm.DataWarning, match="include the effect"):
        assert_same(rate(counts, "+ I(treated * post)"), rate(counts))

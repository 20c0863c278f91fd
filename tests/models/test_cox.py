"""The Cox models against R, lifelines and an example worked out here."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from support import R, assert_like_r, assert_named, assert_same, cox, our_name

import perrmodels as pm

TIES = ["efron", "breslow"]


@pytest.mark.parametrize("ties", TIES)
def test_no_covariates_equals_r(rows, ties):
    assert_like_r(cox(rows, ties=ties), f"plain_{ties}")


# "age" is fitted row by row, and "region" from counts by pattern.
@pytest.mark.parametrize("term", ["age", "region"])
@pytest.mark.parametrize("ties", TIES)
def test_weights_strata_and_clusters_equal_r(rows, ties, term):
    options, wanted = (
        {"ties": ties, "weights": "w", "strata": "sex", "cluster": "site"},
        R[f"{term}_{ties}"],
    )
    results = cox(rows, f"+ {term}", **options)
    assert_like_r(results, f"{term}_{ties}")
    assert_named(
        cox(rows, f"+ {term}", fit={"cov_type": "nonrobust"}, **options).bse, wanted["model_bse"]
    )
    assert results.llf == approx(wanted["llf"], rel=1e-10)
    for transform, tests in wanted["zph"].items():
        assert_allclose(
            results.ph_test(transform)["statistic"][list(tests)], list(tests.values()), rtol=1e-6
        )
    for name, values in wanted["score"].items():
        assert_allclose(results.residuals()[our_name(name)].head(25), values, atol=1e-7)
    assert_named((results.residuals("schoenfeld") ** 2).sum(), wanted["schoenfeld_squares"])
    final = results.baseline_cumulative_hazard().groupby("stratum")["cumulative_hazard"].last()
    assert_allclose(final, wanted["final_hazard"], rtol=1e-7)


def test_conventional_equals_r(rows):
    assert_like_r(cox(rows, "+ age").conventional(), "conventional")
    later = rows[rows["post"] == 1]
    direct = pm.ConventionalCox.from_formula(
        "Surv(start, stop, event) ~ treated + age", later, id="id"
    )
    assert_like_r(direct.fit(), "conventional")
    assert direct.fit().sensitivity(u=2)["estimate"][0] == approx(direct.fit().effect.estimate / 2)


def test_pehr_equals_r(rows):
    assert_like_r(cox(rows, "+ age", pm.PEHR), "pehr")
    assert_like_r(cox(rows, "", pm.PEHR, clock="period"), "pehr_period")
    pairwise = cox(rows, "+ age", pm.PEHR, {"method": "pairwise"})
    assert_like_r(pairwise, "pairwise")
    assert "'treated', 'age'" in " ".join(pairwise.notes)
    assert pairwise.effects()["estimate"].isna().tolist() == [True, True, False]


def test_pehr_takes_a_row_a_period_or_a_clock_that_restarts(rows):
    origin = rows.groupby(["id", "post"])["start"].transform("min")
    reset = rows.assign(start=rows["start"] - origin, stop=rows["stop"] - origin)
    assert_like_r(cox(reset, "", pm.PEHR, clock="period"), "pehr_period")
    with pytest.raises(pm.DataError, match="clock='period'"):
        cox(reset, "", pm.PEHR)
    model = pm.PEHR.from_formula(
        "Surv(stop, event) ~ treated", reset.groupby(["id", "post"]).head(1), id="id"
    )
    assert_like_r(model.fit(), "pehr_period")
    assert_like_r(model.fit(method="pairwise"), "pairwise")


def test_equals_lifelines(rows):
    lifelines = pytest.importorskip("lifelines")
    data = rows[["id", "start", "stop", "event", "treated", "post", "age"]].assign(
        both=rows["treated"] * rows["post"]
    )
    peer = lifelines.CoxTimeVaryingFitter().fit(
        data, "event", id_col="id", fit_options={"precision": 1e-12}
    )
    ours = cox(rows, "+ age", fit={"cov_type": "nonrobust"})
    order = ["treated", "post", "both", "age"]
    assert_allclose(ours.params, peer.params_[order], rtol=1e-5)
    assert_allclose(ours.bse, peer.standard_errors_[order], rtol=1e-5)


def test_five_people_worked_out():
    """Two events tie at time 1, with three treated and two controls at risk; one more at time 2.

    With r = exp(b), Breslow's likelihood is r / (3r + 2)^2 * r / (2r + 1). Efron's has
    2.5r + 1.5 in place of the second 3r + 2.
    """
    data = pd.DataFrame(
        {
            "id": range(5),
            "time": [1, 1, 2, 3, 3],
            "event": [1, 1, 1, 0, 0],
            "treated": [1, 0, 1, 1, 0],
        }
    )
    for ties, second in (("breslow", (3, 2)), ("efron", (2.5, 1.5))):
        model = pm.ConventionalCox.from_formula(
            "Surv(time, event) ~ treated", data, id="id", ties=ties
        )
        results = model.fit(cov_type="nonrobust")
        r = results.effect.estimate
        treated, control = np.array([(3, 2), second, (2, 1)]).T
        total = treated * r + control
        mean = treated * r / total
        assert 2 - mean.sum() == approx(0, abs=1e-9)
        assert results.llf == approx(np.log(r**2 / total.prod()))
        assert results.effect.std_err == approx((mean @ (1 - mean)) ** -0.5)
        assert_allclose(
            results.residuals("schoenfeld")["treated"],
            [1 - mean[:2].mean(), -mean[:2].mean(), 1 - mean[2]],
        )
        assert results.residuals()["treated"][4] == approx((mean / total).sum())
        assert_allclose(
            results.baseline_cumulative_hazard()["cumulative_hazard"], np.cumsum(1 / total)[1:]
        )


def test_a_modifier_leaves_no_single_effect(rows):
    results = cox(rows, "* sex")
    with pytest.raises(pm.EstimationError, match="no single effect"):
        _ = results.effect
    table = results.effects(by="sex").xs("effect", level="contrast")
    both = results.t_test("treated:post + treated:post:sex")
    assert_allclose(np.log(table["estimate"]), [results.params["treated:post"], both.effect[0]])
    assert table.loc[1, "std_err"] == approx(np.ravel(both.sd)[0])
    assert "varies with covariates" in str(results.summary())


def test_several_strata_columns_are_crossed(rows):
    joined = rows.assign(both=rows["region"] + rows["sex"].astype(str))
    assert_same(cox(rows, strata=["region", "sex"]), cox(joined, strata="both"))


def test_surv_takes_expressions(rows):
    data = rows.assign(status=rows["event"] * 3 + 1)
    found = pm.PERR_AG.from_formula(
        "Surv(start / 7, stop / 7, status == 4) ~ treated", data, id="id"
    )
    assert_same(found.fit(), cox(rows))


def test_a_row_left_out_does_not_make_a_second_event_the_first(rows):
    earlier = rows.groupby(["id", "post"])["event"].cumsum() - rows["event"]
    holed = rows.assign(
        age=rows["age"].mask((earlier == 0) & (rows["event"] == 1) & (rows["id"] % 3 == 0))
    )
    with pytest.warns(pm.DataWarning, match="missing"):
        found = cox(holed, "+ age", pm.PEHR, clock="period")
    assert_same(found, cox(holed[earlier == 0].dropna(), "+ age", pm.PEHR, clock="period"))
    order = (rows.groupby("id")["event"].cumsum() - rows["event"]).clip(upper=2)
    with pytest.warns(pm.DataWarning, match="missing"):
        found = cox(holed, "+ age", pm.PERR_CF, {"theta": 0, "cov_type": "cluster"}, max_order=3)
    assert_same(
        found, cox(holed.assign(order=order).dropna(), "+ age", strata="order", ties="breslow")
    )


def test_one_sparse_level_of_a_modifier_leaves_the_others(rows):
    rows.loc[rows["region"] == "west", "event"] = 0
    with pytest.warns(pm.DataWarning, match="'west'"):
        found = cox(rows, "* region").effects(by="region")
    assert found.loc["west", "estimate"].isna().all()
    assert_allclose(
        found.drop("west"),
        cox(rows.query("region != 'west'"), "* region").effects(by="region"),
        rtol=1e-6,
    )


def test_each_period_of_pehr_has_the_baseline_of_its_own_fit(rows):
    found = cox(rows, "+ age", pm.PEHR).baseline_cumulative_hazard().query("stratum == 'post'")
    wanted = cox(rows, "+ age", pm.PEHR).conventional().baseline_cumulative_hazard()
    assert_allclose(found[["time", "cumulative_hazard"]], wanted, rtol=1e-7)

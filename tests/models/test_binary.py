"""PERR_RR."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pytest import approx
from support import assert_same, binary, quietly

import perrmodels as pm

FORMULA = "event ~ treated * post"


def fit(data, terms="", **options):
    return pm.PERR_RR.from_formula(FORMULA + terms, data, id="id", **options).fit()


@pytest.mark.parametrize("sample", ["completers", "all"])
def test_equals_robust_poisson_regression(counts, sample):
    data = binary(counts)
    used = data.dropna() if sample == "all" else data[data["id"] % 7 != 0]
    peer = sm.GEE.from_formula(FORMULA + "+ age", "id", used, family=sm.families.Poisson()).fit(
        ctol=1e-10
    )
    with quietly():
        ours = fit(data, "+ age", sample=sample, missing="raise")
    assert_allclose(ours.params, peer.params, rtol=1e-6)
    assert_allclose(ours.bse, peer.bse, rtol=1e-6)


def test_an_absent_row_is_dropout_too_and_is_counted(counts):
    data = binary(counts)
    lost = data[data["event"].isna()]["treated"]
    words = f"{lost.sum()} treated, {(1 - lost).sum()} controls"
    with pytest.warns(pm.DataWarning, match=words):
        assert_same(fit(data.dropna()), fit(data))
    assert words in " ".join(str(fit(data, sample="all").summary()).split())


def test_table_is_the_closed_form():
    cells = {
        "treated_prior": (40, 100),
        "treated_post": (30, 90),
        "control_prior": (20, 120),
        "control_post": (25, 110),
    }
    cases, people = np.array(list(cells.values())).T
    results = pm.PERR_RR.from_counts(**cells).fit()
    assert results.effect.estimate == approx((30 / 90) / (25 / 110) / ((40 / 100) / (20 / 120)))
    assert results.effect.std_err == approx(np.sqrt((1 / cases - 1 / people).sum()))
    assert results.rates["ci_high"].max() < 1
    with pytest.raises(pm.DataError, match="more cases"):
        pm.PERR_RR.from_counts(**cells | {"treated_post": (91, 90)})


def test_refusals(counts):
    data = binary(counts)
    with pytest.raises(pm.DataError, match=r"id 1\).*more than one row"):
        fit(pd.concat([data, data.head(1)]))
    with pytest.raises(pm.DataError, match="must be 0/1"):
        fit(data.assign(event=data["events"]))
    with pytest.raises(pm.DataError, match="needs id"):
        pm.PERR_RR.from_formula(FORMULA, data)

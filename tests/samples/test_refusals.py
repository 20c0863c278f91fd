"""Bad input gets an error that names its cause, and nothing is dropped silently."""

import numpy as np
import pandas as pd
import pytest
from support import COUNT, PPI, SURV, assert_same, cox, quietly, rate

import perrmodels as pm


def changed(frame, row, **values):
    frame = frame.astype(dict.fromkeys(values, float))
    frame.loc[row, list(values)] = list(values.values())
    return frame


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (
            {"events": -1},
            r"'events' must be finite and not negative. Found -1 in 1 row \(index 5\)",
        ),
        ({"events": np.inf}, "'events' must be finite"),
        ({"exposure": -2}, "'exposure' must be finite and not negative"),
        ({"exposure": 0, "events": 2}, "Events need person-time"),
        ({"w": -1}, "'w' must be finite and not negative"),
        ({"age": np.inf}, "'age' must be finite"),
        ({"post": 2}, "'post' must be 0/1.*3 levels"),
    ],
)
def test_bad_values(counts, values, message):
    with pytest.raises(pm.DataError, match=message):
        rate(changed(counts, 5, **values), "+ age", weights="w")


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("+ agee", {}, "no column 'agee'.*Did you mean 'age'"),
        ("+ np.log(agee)", {}, "Did you mean 'age'"),
        ("", {"exposure": "Exposure"}, "Did you mean 'exposure'"),
        ("", {"treatment": "arm"}, "no column 'arm'"),
        ("", {"id": np.arange(3)}, "name of a column"),
        ("", {"missing": "omit"}, "missing must be 'drop' or 'raise'"),
        ("", {"per": 0}, "per must be"),
        ("", {"fit": {"cov_type": "HC3"}}, "cov_type must be"),
        ("", {"fit": {"cov_type": "nonrobust", "use_correction": True}}, "use_correction"),
        ("", {"model": pm.PERD, "fit": {"method": "ols"}}, "Did you mean 'ls'"),
        ("", {"cluster": "treated"}, "single cluster"),
        ("- 1", {}, "intercept"),
        ("+ I(treated * post * age)", {}, "hides the design column"),
        ("+ offset(np.log(exposure))", {}, "Use exposure="),
        ("+ (age", {}, "Cannot read the formula"),
        ("+ np.log(age - 60)", {}, "must be finite"),
        ("+ nonesuch(age)", {}, "nonesuch"),
    ],
)
def test_bad_formulas_and_options(counts, terms, options, message):
    with pytest.raises(pm.DataError, match=message):
        rate(counts, terms, **options)


def test_an_option_of_another_model_is_an_error(counts):
    with pytest.raises(TypeError, match="ties"):
        rate(counts, ties="efron")
    with pytest.raises(TypeError, match="method"):
        rate(counts, fit={"method": "ls"})


def test_a_missing_cell_and_a_person_in_both_groups(counts):
    with pytest.raises(pm.DataError, match="no rows for the control group in the post period"):
        rate(counts.query("treated == 1 or post == 0"))
    with pytest.raises(pm.DataError, match=r"1 person \(id 3\).*both groups"):
        rate(changed(counts, 5, treated=1 - counts.loc[5, "treated"]))


@pytest.mark.parametrize("cell", [(-1, 10), (1, 0), (np.nan, 1), (1,), "12"])
def test_bad_cells(cell):
    with pytest.raises(pm.DataError, match="control_post"):
        pm.PERR.from_counts(**PPI | {"control_post": cell})


def test_missing_values_are_counted_or_refused(counts):
    holed = changed(changed(counts, [1, 2], age=np.nan), 9, id=np.nan)
    with pytest.warns(
        pm.DataWarning, match=r"3 rows with missing values \(age: 2 rows, id: 1 row\)"
    ) as caught:
        results = rate(holed, "+ I(age > 60)")
    assert caught[0].filename.endswith("support.py")
    assert_same(results, rate(counts.drop([1, 2, 9]), "+ I(age > 60)"))
    assert "age: 2" in str(results.summary())
    with pytest.raises(pm.DataError, match=r"age: 2 rows, id: 1 row.*index 1, 2, 9"):
        rate(holed, "+ age", missing="raise")


def test_what_makes_errors_too_small_is_warned_of(counts):
    with pytest.warns(pm.DataWarning, match="three times too small"):
        assert rate(counts, id=None).cov_type == "nonrobust"
    with pytest.warns(pm.DataWarning, match="no exposure="):
        rate(counts, exposure=None)
    with pytest.warns(pm.DataWarning, match="more than one cluster"):
        rate(counts.assign(site=np.arange(len(counts)) % 50), cluster="site")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"stop": -1}, r"before the start of the interval, in 1 row of 1 person \(id 7\)"),
        ({"stop": 1000}, r"overlaps.*\(id 7\).*id='episode'"),
        ({"start": 0.3, "stop": 0.1 + 0.2, "event": 1}, r"zero length.*\(id 7\)"),
        ({"event": 2}, r"often a death.*\(id 7\)"),
        ({"stop": np.inf}, "must be finite"),
    ],
)
def test_bad_intervals(rows, values, message):
    with pytest.raises(pm.DataError, match=message):
        cox(changed(rows, rows["id"].searchsorted(7), **values))


def test_periods_out_of_order(rows):
    rows.loc[rows["id"] == 7, "post"] = 1 - rows["post"]
    with pytest.raises(pm.DataError, match=r"prior row after a post row.*\(id 7\)"):
        cox(rows)


def test_an_empty_interval_is_dropped_with_a_warning(rows):
    with pytest.warns(pm.DataWarning, match="1 row of zero length"):
        assert_same(
            cox(pd.concat([rows, rows.head(1).assign(start=3, stop=3, event=0)])), cox(rows)
        )


def test_the_wrong_left_side(rows, counts):
    with pytest.raises(pm.DataError, match=r"Surv\(start, stop, event\)"):
        pm.PERR_AG.from_formula("Surv(stop, event) ~ treated", rows, id="id")
    with pytest.raises(pm.DataError, match="a count"):
        pm.PERR.from_formula(SURV, rows, id="id")
    with pytest.raises(pm.DataError, match="must hold the treatment"):
        pm.ConventionalCox.from_formula("Surv(start, stop, event) ~ age", rows, id="id")
    with pytest.raises(pm.DataError, match="read_table"):
        pm.PERR.from_formula(COUNT, "counts.csv")


def test_limits_are_refused_before_allocating(counts):
    many = pd.concat([counts.assign(id=counts["id"] + 1000 * k) for k in range(10)])
    with pytest.raises(pm.DataError, match=r"widest term is C\(id\), with 2,400"):
        rate(many, "+ C(id)")
    with pytest.raises(pm.DataError, match="limit is 1,000,000"):
        rate(counts).bootstrap(10**9)


def test_a_sandwich_with_nothing_in_it_is_never_an_interval(counts):
    with pytest.raises(pm.DataError, match="leave out id="):
        rate(pm.datasets.palliative_care().assign(id=range(4)))
    with pytest.raises(pm.DataError, match="single cluster"), quietly():
        rate(counts, cluster="post")
    active = counts.groupby("id")["events"].transform("min") > 0
    pair = counts[active].groupby("treated")["id"].first()
    with pytest.warns(pm.DataWarning, match="post period lie in a single cluster"):
        rate(counts[(counts["post"] == 0) | (counts["treated"] == 0) | (counts["id"] == pair[1])])
    modified = rate(counts.assign(pair=counts["id"].isin(pair)), "* pair")
    with pytest.warns(pm.DataWarning, match="a group lies in few clusters"):
        by_level = modified.effects(by="pair")
    assert by_level["pvalue"].isna().tolist() == [False] * 3 + [True] * 3

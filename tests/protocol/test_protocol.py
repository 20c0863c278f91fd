"""A protocol gives what the same calls give by hand, and finds a known truth."""

import pickle
import warnings
from dataclasses import astuple

import health_records
import numpy as np
import pandas as pd
import pytest
from protocol_support import codes, effect, extract, protocol, run, save

import perrmodels as pm

pytestmark = pytest.mark.filterwarnings("ignore::perrmodels.DataWarning")
NAMES = {"id": "patid", "entry": "regstartdate", "exit": "regenddate"}
LIMITS = {"study_start": "2010-01-01", "study_end": "2019-12-31"}
WHO = {"washout": 365, "born": "yob", "ages": (45, None), "death": "deathdate"} | NAMES | LIMITS
RECORDS = {"code": "medcodeid", "time": "obsdate"}


def users(**changes):
    drug = {"treated": codes("ppi"), "supply": "duration", "grace": 30, "missing_supply": 28}
    options = WHO | drug | {"code": "prodcodeid", "time": "issuedate"} | changes
    return pm.new_users(extract().patients, extract().issues, **options)


def matched(**changes):
    criteria = {"on": "gender", "calipers": {"yob": 2}, "ratio": 2, "seed": 7}
    return with_history(pm.match(users(**changes), "treated_at", **WHO | criteria | changes))


def with_history(people):
    return pm.history(people, extract().observations, {"COPD": codes("copd")}, **NAMES, **RECORDS)


def cohort(people, outcome="pneumonia", **changes):
    options = {"prior": 365, "post": 365, "repeat_within": 28, "post_end": "treatment_end"}
    options |= {"codes": codes(outcome), "death": "deathdate", "index_day": "drop"}
    options |= NAMES | LIMITS | RECORDS | changes
    return pm.Cohort.from_events(people, extract().observations, **options)


def forward(rows):
    return pm.PERR_SC.from_cohort(rows).fit(method="forward")


def same(found, wanted):
    np.testing.assert_allclose(astuple(found)[:5], astuple(wanted)[:5], rtol=1e-9)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return run(save(tmp_path_factory.mktemp("study")))


def test_the_stored_protocol_equals_the_calls_by_hand(study):
    people = matched()
    compared = with_history(users(comparator=codes("h2ra")))
    compared = pm.propensity(compared, "treated ~ age + COPD", **NAMES)
    longer = pm.PERR_AG.from_cohort(cohort(matched(washout=730)), "np.log(age) * post")
    wanted = {
        "Pneumonia": forward(cohort(people)),
        "Kidney injury": forward(cohort(people, "kidney_injury", repeat_within=90)),
        "Earwax": forward(cohort(people, "earwax")),
        "Six months": forward(cohort(people, prior=182, post=182)),
        "Intention to treat": pm.PERR_SC.from_cohort(
            cohort(people, post_end=None, repeat_within=0)
        ).fit(),
        "Longer washout": longer.fit(),
        "Active comparator": forward(cohort(compared)),
    }
    assert list(study.results) == list(wanted) and not study.failed
    for name, results in wanted.items():
        same(study.results[name].effect, results.effect)
        pd.testing.assert_frame_equal(study.results[name].rates, results.rates)
    for name in ("Pneumonia", "Kidney injury"):
        same(study.calibrated[name], wanted[name].calibrate(wanted["Earwax"]))
    main = wanted["Pneumonia"]
    for name, table in (
        ("gender", main.subgroups("gender")),
        ("Time since the index", main.over_time([90])),
    ):
        pd.testing.assert_frame_equal(study.further[name].estimates, table.estimates)
    pd.testing.assert_series_equal(study.checks["status"], main.check()["status"])

    labels = {"id": "patid", "labels": {"treated": "PPI users", "control": "Non-users"}}
    described = pm.table1(people, ["age", "COPD"], weights="match_weight", **labels)
    pd.testing.assert_frame_equal(study.table1.to_frame(), described.to_frame())
    steps = {"In the database": extract().patients, "New users and non-users": users()}
    steps |= {"Matched": people, "Analysed": cohort(people)}
    pd.testing.assert_frame_equal(study.flow.to_frame(), pm.flow(steps, **labels).to_frame())


def test_the_tables_have_every_estimate(study):
    frame = study.estimates.set_index(["kind", "analysis"])
    for kind, name in (("outcome", "Kidney injury"), ("negative control", "Earwax")):
        row, results = frame.loc[kind, name], study.results[name]
        assert row["estimate"] == results.effect.estimate
        assert row["conventional_estimate"] == results.conventional().effect.estimate
    assert study.table.estimates.loc["Pneumonia", "ci_low"] == frame["ci_low"].iloc[0]
    assert {"variation", "calibrated", "subgroup", "window"} < set(study.estimates["kind"])


def test_a_fit_whose_rows_were_freed_can_still_use_them(study):
    results = pickle.loads(pickle.dumps(study.results["Six months"]))
    wanted = forward(cohort(matched(), prior=182, post=182))
    pd.testing.assert_frame_equal(
        results.subgroups("gender").estimates, wanted.subgroups("gender").estimates
    )
    assert results.model.formula == wanted.model.formula


def test_outcomes_share_one_selection_of_people(monkeypatch):
    calls = []
    monkeypatch.setattr(
        "perrmodels.protocol._steps.match", lambda *a, **k: calls.append(1) or pm.match(*a, **k)
    )
    run(protocol(outcomes={"Earwax": codes("earwax")}, variations={"Short": {"post": 90}}))
    assert len(calls) == 1


def test_the_seed_decides_the_draw_and_the_order_of_rows_does_not():
    shuffled = {
        key: {"file": table.sample(frac=1, random_state=1)}
        for key, table in (("people", extract().patients), ("records", extract().observations))
    }
    assert effect(protocol(seed=2)) == effect(protocol(seed=2, **shuffled)) != effect(protocol())


def test_many_negative_controls_give_an_empirical_null():
    controls = {name: codes(name) for name in ("earwax", "copd")} | {"absent": ["X"]}
    study = run(protocol(negative_controls=controls))
    wanted = study.results["Pneumonia"].calibrate([study.results[k] for k in ("earwax", "copd")])
    assert study.calibrated["Pneumonia"] == wanted and list(study.failed) == ["absent"]


def raw(seed=1, n=10_000, design=None, **features):
    people, records = health_records.study(np.random.default_rng(seed), n, **features)
    return {
        "people": {"file": people, "treated_at": "treated_at", "death": "died_at"},
        "records": {"file": records},
        "design": {"prior": 365, "post": 365} | (design or {}),
        "match": {"on": "sex"},
        "outcomes": {"Admission": {}},
    }


def test_a_sound_study_has_no_unplanned_analysis():
    study = run(raw())
    found = study.results["Admission"].effect
    assert found.ci_low < 0.7 < found.ci_high and not study.unplanned and not study.failed


def test_a_remedy_is_run_apart_and_finds_the_truth(tmp_path):
    given = raw(seed=2, n=20_000, repeats=1, repeats_on_drug=1.5)
    study = run(given)
    main, remedy = study.results["Admission"].effect, study.unplanned["Remedy for repeat codes"]
    assert main == effect(given | {"report": {"checks": False}}, "Admission")
    assert main.ci_low > 0.7 and remedy.effect.ci_low < 0.7 < remedy.effect.ci_high
    window = study.checks.remedies["repeat codes"].cohort
    assert remedy.effect == effect(given | {"design": given["design"] | window}, "Admission")
    assert list(study.table.estimates.index) == ["Admission"]
    assert study.estimates.set_index("analysis")["planned"].tolist()[-1] is False
    shown = " ".join(repr(study).split())
    assert f"sets repeat_within = {window['repeat_within']:g} and method" in shown
    assert "With that, no check raised a concern." in shown
    study.report(tmp_path / "report.html")
    planned, apart = (tmp_path / "report.html").read_text().split("not planned in the protocol")
    assert "<td>Remedy" not in planned and "Remedy for repeat codes" in apart


def test_remedies_are_followed_until_nothing_new_is_advised():
    threats = {"index_codes": 0.1, "repeats": 1, "repeats_on_drug": 1.5}
    study = run(raw(design={"index_day": "prior"}, **threats))
    together, *alone = study.unplanned
    assert alone[0] == "Remedy for index day" and together.startswith("All remedies together")
    found = study.unplanned[together].effect
    assert found.ci_low < 0.7 < found.ci_high


def test_unplanned_analyses_mask_nothing_that_was_planned():
    given = raw(n=20_000, design={"index_day": "prior"}, index_codes=0.1, repeats=1)
    given["variations"] = {"Repeats": {"repeat_within": 30}}
    checked, plain = (
        run(given | {"report": {"min_cell": 10, "checks": on}}).estimates for on in (True, False)
    )
    assert (checked["events_control_prior"] == "masked").any()
    pd.testing.assert_frame_equal(checked[checked["planned"]], plain, check_dtype=False)


def test_the_remedy_for_prompting_matches_again():
    study = run(raw(n=20_000, prompt=4))
    found = study.unplanned["Remedy for pre-index trend"].effect
    assert found.ci_low < 0.7 < found.ci_high and study.results["Admission"].effect.ci_high < 0.7


def test_a_remedy_that_needs_a_column_says_so():
    study = run(raw(stay=15))
    assert "until in [records]" in study.failed["Remedy for repeat codes"]


def test_as_treated_follow_up_from_a_column_of_the_people():
    given = raw(design={"follow": "as_treated", "post_end": "stopped_at"}, stop=0.3)
    given |= {"variations": {"ITT": {"follow": "intention_to_treat"}}, "report": {"checks": False}}
    people = pm.match(given["people"]["file"], "treated_at", on="sex", death="died_at", seed=1)
    options = {"prior": 365, "post": 365, "death": "died_at", "index_day": "drop"}
    study, records = run(given), given["records"]["file"]
    stopped = pm.Cohort.from_events(people, records, post_end="stopped_at", **options)
    assert study.results["Admission"].effect == forward(stopped).effect
    whole = pm.Cohort.from_events(people, records, **options)
    assert study.results["ITT"].effect == pm.PERR_SC.from_cohort(whole).fit().effect


def test_people_who_have_their_groups_keep_their_weights():
    people = matched().rename(columns={"treated": "arm"})
    people["arm"] = np.where(people["arm"] == 1, "PPI", "none")
    given = protocol(prescriptions=None, design=None) | {"design": {"prior": 365, "post": 365}}
    given["people"] = {"file": people, "treatment": "arm", "treated_value": "PPI"} | NAMES
    given["report"]["table1"] = "age"
    options = {"prior": 365, "post": 365, "index_day": "drop", "codes": codes("pneumonia")}
    rows = pm.Cohort.from_events(matched(), extract().observations, **options | NAMES | RECORDS)
    assert effect(given) == pm.PERR_SC.from_cohort(rows).fit().effect


def test_an_outcome_may_have_records_of_its_own():
    records = extract().observations
    own = records[records["medcodeid"].isin(codes("earwax"))].set_axis(["who", "day", "x"], axis=1)
    layout = {"file": own, "id": "who", "time": "day"}
    outcomes = {"Flat": layout, "Nested": {"records": layout}, "Coded": codes("earwax")}
    found = run(protocol(outcomes=outcomes)).results
    assert found["Flat"].effect == found["Nested"].effect == found["Coded"].effect


@pytest.mark.parametrize(
    "model", ["PERR", "PERD", "PERR_RR", "PEHR", "PERR_CF", "PERR_JF", "ConventionalCox"]
)
def test_every_model(model):
    study = run(protocol(analysis={"model": model}, design={"follow": "intention_to_treat"}))
    people = pm.match(users(), "treated_at", seed=1, **WHO)
    wanted = getattr(pm, model).from_cohort(cohort(people, post_end=None)).fit()
    same(study.results["Pneumonia"].effect, wanted.effect)
    assert study.estimates["model"][0] == model and "Pneumonia" in repr(study)


def test_an_outcome_that_cannot_be_estimated_is_a_row_that_says_why(tmp_path):
    outcomes = {"Nothing": ["X1"], "Earwax": codes("earwax")}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        study = pm.run_protocol(protocol(outcomes=outcomes), progress=False)
    assert (
        list(study.results) == ["Pneumonia", "Earwax"]
        and "any of its codes" in study.failed["Nothing"]
    )
    row = study.estimates.set_index("analysis").loc["Nothing"]
    assert np.isnan(row["estimate"]) and "any of its codes" in row["note"]
    table = study.table.to_frame()
    assert table.loc[("", "Nothing"), "PERR (95% CI)"] == "not estimated"
    assert any("Nothing was not estimated" in note for note in table.attrs["notes"])
    study.table.to_json(tmp_path / "table.json")
    assert repr(pm.read_json(tmp_path / "table.json")) == repr(study.table)
    said = [str(each.message) for each in caught]
    assert said == study.warnings
    assert "Nothing: No row of the events has the code 'X1'." in said
    assert [text.split(":")[0] for text in said if "Merged" in text] == ["Pneumonia, Earwax"]


def test_the_report_says_first_that_the_main_outcome_failed(tmp_path):
    given = protocol(report={"checks": True, "labels": {"outcome": "Main"}})
    given["analysis"] = {"subgroups": "gender"}
    study = run(given | {"outcomes": {"Nothing": ["X1"]} | given["outcomes"]})
    study.report(tmp_path / "report.html")
    summary = (tmp_path / "report.html").read_text().split("Summary</h2>\n<p>")[1]
    assert summary.startswith("The main outcome, &quot;Nothing&quot;, could not be estimated.")
    assert "95% CI" not in summary.split("<h2>")[0] and study.checks is None
    assert study.estimates["analysis"][0] == "Pneumonia" and "gender" in study.failed


def test_a_study_with_no_estimate_is_an_error():
    with pytest.raises(pm.EstimationError, match="No analysis could be estimated.\n- Pneumonia: "):
        run(protocol(outcomes={"Pneumonia": ["X1"]}))


def test_progress(capsys):
    pm.run_protocol(protocol())
    assert "Pneumonia" in capsys.readouterr().err
    run(protocol())
    assert not capsys.readouterr().err


def test_effectiveness_is_shown_everywhere():
    study = run(protocol(report={"effectiveness": True}))
    row, found = study.estimates.iloc[0], study.results["Pneumonia"].effect
    assert row["effectiveness_ci_low"] == pytest.approx(100 * (1 - found.ci_high))
    assert f"{100 * (1 - found.estimate):.1f} (" in repr(study)


def test_a_season_with_the_day_first_is_questioned():
    for season, is_told in ((["01-12", "01-04"], True), (["12-01", "04-01"], False)):
        said = run(protocol(design={"season": season})).warnings
        assert any("write the month first" in each for each in said) == is_told


def test_a_rare_outcome_outside_the_cohort_is_no_fault_of_the_ids():
    outsider = np.setdiff1d(
        extract().patients["patid"], pm.match(users(), "treated_at", seed=1, **WHO)["patid"]
    )[:1]
    rare = pd.DataFrame({"patid": outsider, "obsdate": pd.Timestamp("2010-01-02")})
    study = run(protocol(outcomes={"Rare": {"file": rare}}))
    assert "Rare" in study.failed and not any(" id" in each for each in study.warnings)
    study = run(protocol(outcomes={"Rare": {"file": rare.assign(patid=5)}}))
    assert any("match nobody" in each for each in study.warnings)


def test_a_post_period_that_ends_with_treatment_is_as_treated():
    given = protocol(variations={"ITT": {"follow": "intention_to_treat"}, "Same": {"prior": 365}})
    wanted = run(given).results
    del given["design"]["follow"]
    given["design"]["post_end"] = "treatment_end"
    study = run(given)
    assert [each.effect for each in study.results.values()] == [e.effect for e in wanted.values()]
    assert wanted["ITT"].effect != wanted["Pneumonia"].effect
    assert [each for each in study.warnings if "nothing" in each] == [
        "The variation 'Same' changes nothing."
    ]


def test_labels():
    first = run(protocol(report={"labels": {"outcome": "Chest infection"}})).estimates.iloc[0]
    assert (first["analysis"], first["kind"]) == ("Chest infection", "outcome")
    with pytest.raises(pm.DataError, match="times were dates|times are dates"):
        run(protocol(report={"labels": {"time": "weeks"}}))

"""The report reads as a paper, and its main table has the field's layout."""

import html
import re
from pathlib import Path

import docx
import health_records
import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import quietly

import perrmodels as pm

LABELS = {"treated": "Vaccinated", "prior": "last season", "post": "this season", "unused": "x"}


@pytest.fixture(scope="module")
def study():
    people, records = health_records.study(np.random.default_rng(1), 3000, index_codes=0.3)
    with quietly():
        cohort = health_records.cohort(1, people, records)
        return people, cohort, pm.PERR_SC.from_cohort(cohort).fit()


def text_of(results, folder, **options):
    with quietly():
        results.report(folder / "r.html", **{"checks": False} | options)
    page = re.sub("<style.*</style>", "", (folder / "r.html").read_text("utf-8"), flags=re.DOTALL)
    return " ".join(html.unescape(re.sub("<[a-z/!][^>]*>", " ", page)).split())


@pytest.fixture(scope="module")
def whole(study, tmp_path_factory):
    _, cohort, fit = study
    with quietly():
        control = pm.PERR.from_cohort(cohort).fit()
        others = {"Influenza": fit, "By counts": control, "Sex": fit.subgroups("sex")}
        others |= {"Time": fit.over_time([90]), "Drift": fit.drift()}
        others["Calibrated"] = fit.calibrate(pm.Estimate(1.1, 0.1), independent=True)
    options = {"per": 100, "effectiveness": True, "notes": "From <i>one</i> region."}
    labels = LABELS | {"sex: 1": "Women"}
    folder = tmp_path_factory.mktemp("whole")
    return text_of(fit, folder, checks=True, labels=labels, others=others, **options)


def test_the_main_table_has_each_period_and_both_estimates(study):
    _, cohort, fit = study
    row = pm.compare({"Falls": fit}, layout="perr").to_frame().iloc[0]
    counts = cohort.counts().query("post == 0")
    sums = counts.groupby("treated")[["events", "exposure"]].transform("sum")
    pulls = counts["events"] / sums["events"] - counts["exposure"] / sums["exposure"]
    treated, control = (sums[counts["treated"] == code].iloc[0] for code in (1, 0))
    rate = treated["events"] / treated["exposure"]
    ratio = rate / (control["events"] / control["exposure"])
    limits = ratio * np.exp(np.array([-1, 1]) * 1.959964 * np.sqrt((pulls**2).sum()))
    assert row["Treated, prior"] == f"{treated['events']:.0f} ({1000 * rate:,.0f})"
    assert row["Crude ratio, prior (95% CI)"] == "{:.2f} ({:.2f} to {:.2f})".format(ratio, *limits)
    assert row["Conventional (95% CI)"].startswith(f"{fit.conventional().effect.estimate:.2f} (")
    assert row["PERR (95% CI)"].startswith(f"{fit.effect.estimate:.2f} (")


def test_only_crude_ratios_are_marked_and_a_masked_table_is_stored(study, tmp_path):
    _, cohort, fit = study
    fits = {"Within": fit, "Between": pm.PERR.from_cohort(cohort).fit()}
    column = pm.compare(fits, layout="perr").to_frame()["Ratio, post (95% CI)"]
    assert ["\u2020" in text for text in column] == [True, False]
    table = pm.compare(fits, layout="perr", min_cell=int(fit.rates["events"].max()) + 1)
    assert not re.search(r"\d\.\d", table.to_frame().to_string())
    table.to_json(tmp_path / "t.json")
    assert repr(pm.read_json(tmp_path / "t.json")) == repr(table)
    assert f"{fit.conventional().effect.estimate:.4f}"[:-1] not in (tmp_path / "t.json").read_text()


def test_the_main_table_fits_one_page_in_word(study, tmp_path):
    fit, labels = study[2], LABELS | {"control": "Unvaccinated"}
    outcomes = {f"Admission with community-acquired pneumonia {i}": fit for i in range(3)}
    table = pm.compare(outcomes, layout="perr", effectiveness=True, labels=labels)
    table.to_docx(tmp_path / "t.docx")
    (grid,) = docx.Document(tmp_path / "t.docx").tables
    assert len(grid.columns) == 10 and sum(c.width.inches for c in grid.columns) < 9.51


def test_a_difference_is_rescaled_with_its_rates(study, tmp_path):
    cohort = study[1]
    by_one, by_hundred = (pm.PERD.from_cohort(cohort, per=per).fit() for per in (1, 100))
    assert repr(pm.compare(by_one, per=100)) == repr(pm.compare(by_hundred))
    first, second = text_of(by_one, tmp_path, per=100), text_of(by_hundred, tmp_path)
    assert first.partition("The model")[0] == second.partition("The model")[0]


def test_tables_and_figures_are_numbered_in_order_and_named_in_the_text(whole):
    for kind in ("Table ", "Table A", "Figure "):
        titled = re.findall(rf"{kind}(\d+)\. [A-Z]", whole)
        assert titled == [str(n) for n in range(1, len(titled) + 1)] and titled
        assert all(len(re.findall(rf"{kind}{n}\b", whole)) == 2 for n in titled)
    cited, _, listed = whole.partition("References")
    assert set(re.findall(r"\[(\d)\]", cited)) == set(re.findall(r"\[(\d)\]", listed)) != set()


def test_the_summary_has_the_estimate_its_absolute_effect_and_the_concerns(study, whole):
    fit, summary = study[2], whole.partition("Methods")[0]
    difference = fit.absolute(100).rate_difference.estimate
    for words in (
        f"ratio was {fit.effect.estimate:.2f} (95% CI",
        f"effectiveness of {100 * (1 - fit.effect.estimate):.1f}%",
        f"was {difference:.1f} (95% CI",
        f"over a mean of {fit.absolute().number_needed.follow_up:.2f} years",
        '"index day"',
    ):
        assert words in summary


def test_options_and_labels_hold_throughout_and_there_is_no_code(whole):
    assert "per 100 person-years" in whole and "per 1,000" not in whole
    assert whole.count("Each treated person was matched") == whole.count(" Influenza ") == 1
    assert 'The post period ("this season") began' in whole and "season period" not in whole
    assert "From <i>one</i> region." in whole and "Women" in whole
    sensitivity = whole.partition("Sensitivity analyses")[2].partition("References")[0]
    assert "steady drift" in sensitivity and "ratio of hazard ratios" in sensitivity
    assert not re.search(r"[a-z]\(|[a-z]=|PERR_", whole)


def test_doubtful_absolute_effects_are_not_added_unasked(study, tmp_path):
    with quietly():
        first_events = pm.PEHR.from_cohort(study[1]).fit()
    with pytest.warns(pm.DataWarning):
        first_events.absolute()
    for fit in (first_events, study[2].conventional()):
        assert "due to treatment" not in text_of(fit, tmp_path)


def test_a_forest_of_effectiveness_reads_as_percentages(study):
    fit = study[2]
    ax = pm.compare({"Falls": fit}, layout="perr", effectiveness=True).plot()
    assert ax.xaxis.get_major_formatter()(0.7, 0) == "30" and ax.xaxis_inverted()
    assert any(f"{100 * (1 - fit.effect.estimate):.1f} (" in t.get_text() for t in ax.texts)
    plt.close("all")


def test_a_calibrated_estimate_keeps_its_measure(study):
    fit = study[2]
    calibrated = fit.calibrate(pm.Estimate(1.1, 0.1), independent=True)
    assert (
        pm.compare({"As fitted": fit, "Calibrated": calibrated}).estimates["measure"].nunique() == 1
    )


def test_a_step_of_the_users_own_has_a_reason_and_a_year_no_comma(study):
    people = study[0]
    old = people[people["yob"] < 1950].assign(treated=people["id"] % 2)
    steps = {"All": people, "Old": old}
    flow = pm.flow(steps, reasons={"Old": "born later"}, labels=LABELS).to_frame()
    assert flow.loc[("", "Left out: born later"), "People"] == f"{len(people) - len(old):,}"
    assert pm.table1(old, "yob", labels=LABELS).to_frame().iloc[1, 0].startswith("193")
    with pytest.raises(pm.DataError, match="steps after the first"):
        pm.flow(steps, reasons={"All": "none"})


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parent.parent / "stored").glob("*.json")), ids=lambda p: p.stem
)
def test_stored_results_of_every_version_make_a_report_without_code(path, tmp_path):
    text = text_of(pm.read_json(path), tmp_path, checks=True)
    assert "Summary" in text and not re.search(r"[a-z]\(\)|[a-z]=|pretrend", text)


def test_a_note_on_a_missing_id_is_in_plain_words(tmp_path):
    with quietly():
        trial = pm.datasets.progabide()
        fit = pm.PERR.from_formula("events ~ treated * post", trial, exposure="exposure").fit()
    assert "There is no identifier of people, so the rows" in text_of(fit, tmp_path)

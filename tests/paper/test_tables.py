"""compare, and the forms of its table."""

import re
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
import statsmodels.api as sm
from pytest import approx
from support import COUNT, PPI, cox, rate

import perrmodels as pm

EFFECT = ("Effect", "Estimate (95% CI)")
NASTY = '=SUM(A1) <b>&"x"</b> | *a* _b_ \\input{x} 5% $1 #2 [c](d)\nnext'


@pytest.fixture
def published():
    return {
        m.__name__: m.from_counts(**PPI, per=1000, unit="person-years").fit()
        for m in (pm.PERR, pm.PERD)
    }


def test_the_table_of_a_paper(published):
    table = pm.compare(published).to_frame()
    assert table.loc[EFFECT].tolist() == ["0.89 (0.84 to 0.93)", "-3.83 (-5.98 to -1.67)"]
    assert table.loc[("Events", "Treated, prior"), "PERR"] == "9,642"
    assert table.loc[("Person-time", "Control, post"), "PERD"] == "148,504"
    assert table.loc[("Treated vs control", "Prior (95% CI)"), "PERR"] == "2.28 (2.20 to 2.36)"
    assert table.loc[("Effect", "Measure")].tolist() == [
        "Ratio of rate ratios",
        "Difference in differences",
    ]
    assert table.loc[("Effect", "Unit"), "PERD"] == "per 1,000 person-years"
    assert table.loc[("Effect", "p-value"), "PERR"] == "<0.001"
    assert published["PERR"].to_markdown() == pm.compare(published["PERR"]).to_markdown()


def test_options(published):
    table = pm.compare(
        published,
        digits=3,
        alpha=0.1,
        effectiveness=True,
        labels={"treated": "Users", "PERR": "Ratio"},
    ).to_frame()
    row = published["PERR"].effects(alpha=0.1).loc["effect"]
    assert table.loc[
        ("Effect", "Estimate (90% CI)"), "Ratio"
    ] == "{estimate:.3f} ({ci_low:.3f} to {ci_high:.3f})".format(**row)
    percent = (100 * (1 - row[["estimate", "ci_high", "ci_low"]])).tolist()
    assert table.loc[("Effect", "Effectiveness, % (90% CI)")].tolist() == [
        "{:.2f} ({:.2f} to {:.2f})".format(*percent),
        "\u2013",
    ]
    assert ("Events", "Users, post") in table.index
    with pytest.raises(pm.DataError, match="Did you mean 'treated'"):
        pm.compare(published, labels={"treatd": "x"})


def test_a_small_difference_does_not_round_to_nothing():
    assert (
        pm.compare(pm.PERD.from_counts(**PPI).fit()).to_frame().loc[EFFECT].iloc[0]
        == "-0.0038 (-0.0060 to -0.0017)"
    )


def test_statsmodels_fits(rows, counts):
    poisson = {"exposure": counts["exposure"], "family": sm.families.Poisson()}
    later = rows[rows["post"] == 1]
    fits = {
        "GLM": sm.GLM.from_formula(COUNT, counts, **poisson).fit(),
        "GEE": sm.GEE.from_formula(COUNT, "id", counts, **poisson).fit(),
        "PHReg": sm.PHReg.from_formula(
            "stop ~ treated", later, status=later["event"].to_numpy()
        ).fit(),
        "linear": sm.GLM.from_formula("events ~ treated", counts).fit(),
    }
    found = pm.compare(fits).estimates
    assert found.loc["GEE", ["estimate", "std_err"]].tolist() == approx(
        [rate(counts).effect.estimate, rate(counts).effect.std_err]
    )
    assert found.loc["PHReg", "estimate"] == approx(np.exp(fits["PHReg"].params[0]))
    assert found.loc["linear", "ci_low"] == approx(fits["linear"].conf_int().loc["treated", 0])
    assert found["measure"].tolist() == ["Ratio of rate ratios"] * 2 + [
        "Hazard ratio",
        "Difference",
    ]
    assert pm.compare(fits["GLM"], term="post").estimates["estimate"].iloc[0] == approx(
        np.exp(fits["GLM"].params["post"])
    )
    with pytest.raises(pm.DataError, match="term="):
        pm.compare(sm.GLM.from_formula(COUNT + "* sex", counts, **poisson).fit())
    with pytest.raises(pm.DataError, match="Did you mean 'treated'"):
        pm.compare(fits, term="treat")


def test_lifelines_fits(rows):
    lifelines = pytest.importorskip("lifelines")
    later = rows.loc[rows["post"] == 1, ["id", "start", "stop", "event", "treated"]]
    fits = {
        "varying": lifelines.CoxTimeVaryingFitter().fit(later, "event", id_col="id"),
        "plain": lifelines.CoxPHFitter().fit(later, "stop", "event", formula="treated"),
    }
    found = pm.compare(fits | {"ours": cox(rows)}, term="treated").estimates
    for label, fit in fits.items():
        wanted = fit.summary.loc["treated", ["exp(coef)", "exp(coef) lower 95%", "p"]]
        assert found.loc[label, ["estimate", "ci_low", "pvalue"]].tolist() == approx(
            wanted.tolist()
        )


def test_a_small_count_is_masked_with_all_that_reveals_it():
    small = pm.PERR.from_counts(**PPI | {"treated_post": (3, 777)}).fit()
    comparison = pm.compare(
        {"PERR": small, "Post only": small.conventional()}, min_cell=5, effectiveness=True
    )
    table = comparison.to_frame()
    assert set(table.loc[("Events", "Treated, post")]) == {"<5"}
    for row in (
        ("Person-time", "Treated, post"),
        EFFECT,
        ("Effect", "p-value"),
        ("Effect", "Effectiveness, % (95% CI)"),
    ):
        assert set(table.loc[row]) == {"masked"}
    assert table.loc["Treated vs control", "PERR"].tolist()[1:] == ["2.28 (2.20 to 2.36)", "masked"]
    assert comparison.estimates.empty
    assert "(" in pm.compare(small, min_cell=5, mask_estimates=False).to_frame().loc[EFFECT, "PERR"]


def test_a_small_difference_between_counts_is_masked(counts):
    two_lost = counts.drop(counts.query("treated == 1 and post == 1").index[:2])
    people = pm.compare(rate(two_lost), min_cell=5).to_frame().loc["People", "PERR"]
    assert (people == "masked").tolist() == [False, True, False, False]
    cells = dict.fromkeys(PPI, (40, 100)) | {"control_prior": (98, 100)}
    assert (
        pm.compare(pm.PERR_RR.from_counts(**cells).fit(), min_cell=5)
        .to_frame()
        .loc[("Events", "Control, prior"), "PERR_RR"]
        == "masked"
    )


class Texts(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.texts, self.tags = [], set()
        self.feed(page)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture
def nasty(published):
    return pm.compare({NASTY: published["PERR"]}, caption=NASTY, labels={"control": "=1+1"})


def test_labels_stay_text_in_text_formats(nasty):
    page = Texts(nasty.to_html())
    assert "b" not in page.tags and NASTY.replace("\n", " ") in page.texts
    lines = [line for line in nasty.to_markdown().splitlines() if line.startswith("|")]
    assert {len(re.findall(r"(?<!\\)\|", line)) for line in lines} == {3}
    assert (
        r"&lt;b&gt;" in lines[0] and r"\*a\* \_b\_ \\input" in lines[0] and r"\[c\](d)" in lines[0]
    )
    latex = nasty.to_latex()
    assert r"\toprule" in latex and r"\input" not in latex
    assert r"\textbackslash{}input\{x\} 5\% \$1 \#2" in latex


def test_word_and_excel(nasty, tmp_path):
    docx, openpyxl = pytest.importorskip("docx"), pytest.importorskip("openpyxl")
    nasty.to_docx(tmp_path / "t.docx")
    nasty.to_excel(tmp_path / "t.xlsx")
    words = [
        cell.text for row in docx.Document(tmp_path / "t.docx").tables[0].rows for cell in row.cells
    ]
    cells = [cell for row in openpyxl.load_workbook(tmp_path / "t.xlsx").active for cell in row]
    for found in (words, [cell.value for cell in cells]):
        assert {NASTY.replace("\n", " "), "=1+1, post", "0.89 (0.84 to 0.93)"} <= set(found)
    assert "f" not in {cell.data_type for cell in cells}
    assert 9642 in [cell.value for cell in cells]


def test_a_missing_extra_gives_its_install_command(published, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ImportError, match="pip install python-docx"):
        published["PERR"].to_docx(tmp_path / "t.docx")
    assert not list(tmp_path.iterdir())


def test_maketables_reads_results(counts):
    maketables = pytest.importorskip("maketables")
    results = rate(counts)
    latex = maketables.ETable([results], coef_fmt="b:.3f (se:.3f)").make(type="tex")
    assert f"{results.bse['treated:post']:.3f}" in latex and "events" in latex
    plugin = maketables.extractors.PluginExtractor()
    assert plugin.coef_table(results)["ci95u"].tolist() == results.conf_int()[1].tolist()
    assert (plugin.stat(results, "n_clusters"), plugin.depvar(results)) == (240, "events")


def test_a_count_masked_for_its_difference_takes_its_estimates_along():
    fits = {n: pm.PERR.from_counts(**PPI | {"treated_post": (n, 100)}).fit() for n in (20, 18)}
    assert pm.compare(fits, min_cell=5).estimates.index.tolist() == ["20"]
    with pytest.raises(pm.DataError, match="keep the analyses apart"):
        pm.compare(fits, labels={20: "18"})

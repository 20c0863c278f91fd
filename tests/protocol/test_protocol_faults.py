"""A protocol's faults are all told at once, by their keys, before any row is read."""

import re
from pathlib import Path

import pytest
from protocol_support import effect, protocol, run, save

import perrmodels as pm
from perrmodels.cli import main
from perrmodels.protocol import _keys


def faults(given):
    with pytest.raises(pm.DataError, match="Nothing was run") as caught:
        run(given)
    return str(caught.value).split("\n- ")[1:]


def test_all_faults_come_at_once_with_no_traceback(tmp_path, monkeypatch, capsys):
    path = save(tmp_path)
    text = path.read_text()
    for old, new in {
        "grace =": "grase =",
        '"regstartdate"': '"regstart"',
        "codes/earwax.csv": "codes/earwx.csv",
        "[analysis]": "[analyses]",
        "post = 365": 'post = "a year"',
        "Observation_*": "Obs_*",
    }.items():
        text = text.replace(old, new)
    path.write_text(text)
    monkeypatch.setattr("perrmodels.protocol._run.Tables", None)
    assert main(["run", str(path), "--out", str(tmp_path / "out")]) == 1
    said = " ".join(capsys.readouterr().err.split())
    for wanted in (
        "6 problems",
        "[design] grase: There is no such key. Did you mean 'grace'?",
        "[people] entry: Patient.txt has no column 'regstart'. Did you mean 'regstartdate'?",
        "[negative_controls] Earwax: There is no file codes/earwx.csv. Did you mean 'earwax.csv'?",
        "[analyses]: There is no such section. Did you mean 'analysis'?",
        "[design] post: post must be a finite number",
        "[records] file: There is no file Obs_*.txt",
    ):
        assert wanted in said
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("changes", "wanted"),
    [
        ({"design": {"min_cell": 5}}, r"\[design\] min_cell: .* It belongs in \[report\]"),
        ({"report": {"seed": 5}}, "at the top of the protocol"),
        ({"design": {"follow": "as treated"}}, "Did you mean 'as_treated'"),
        ({"design": {"index_day": "dropp"}}, "Did you mean 'drop'"),
        ({"design": {"gap": 400}}, r"\[design\] gap: .* no prior period"),
        ({"design": {"study_end": "2001-01-01"}}, "study_start must be before"),
        ({"design": {"season": ["13-01", "03-31"]}}, "season must be"),
        ({"design": {"ongoing": "drop"}}, "This needs until"),
        ({"design": {"supply": 30, "missing_supply": False}}, "has another value"),
        ({"design": {"treated": "A02BC"}}, r'For a code, write \["A02BC"\]'),
        ({"design": {"comparator": ["X"]}, "match": {"ratio": 2}}, r"\[match\]: .*\[propensity\]"),
        ({"propensity": {"formula": "age"}}, r"\[propensity\]: This needs a comparator"),
        (
            {"design": {"comparator": ["X"]}, "propensity": {"formula": "ppi ~ age"}},
            "Write treated on the left",
        ),
        ({"design": {"study_end": "01/02/2019"}}, "dayfirst=true"),
        ({"design": {"post_end": "deathdate"}}, "would replace that end"),
        (
            {"design": {"post_end": "treatment_end", "follow": "intention_to_treat"}},
            "is not intention",
        ),
        ({"design": {"date_format": "dd/mm"}}, "a format with a year"),
        ({"people": {"death": ""}}, "must not be empty"),
        ({"outcomes": {"Falls": ["codes/falls.csv"]}}, "without the brackets"),
        ({"outcomes": {"Falls": [{"file": "falls.csv"}]}}, "a list of codes"),
        ({"people": {"born": False}}, r"\[design\] ages: This needs born"),
        ({"people": {"treated_at": "deathdate"}}, "gives the start of treatment"),
        ({"prescriptions": {"supply": "days"}}, r"\[prescriptions\] supply: .* no column 'days'"),
        ({"records": {"id": "person"}}, r"\[records\] id: .* no column 'person'"),
        ({"match": {"on": ["gendr"]}}, r"\[match\] on: .* Did you mean 'gender'"),
        ({"match": {"calipers": {"age": 2}}}, "known only at the index time.* Match on 'yob'"),
        ({"match": {"prompt_factor": 2}}, "prompt_window: This key is missing"),
        ({"history": {"age": ["X"]}}, "Choose another"),
        ({"analysis": {"model": "PERR_SG"}}, "Did you mean"),
        ({"analysis": {"model": "PERR_AG", "method": "forward"}}, "PERR_AG has no such option"),
        ({"analysis": {"method": "backward"}}, r"\[analysis\] method: method must be"),
        ({"analysis": {"terms": "bmi * post"}}, r"\[analysis\] terms: .* no column 'bmi'"),
        ({"analysis": {"over_time": [400]}}, "must lie within post"),
        ({"analysis": {"model": "PERR", "drift": True}}, "a model of all events"),
        ({"analysis": {"subgroups": "patid"}}, "identifies people"),
        ({"report": {"table1": ["C(patid)"]}}, "identifies people"),
        ({"report": {"min_cell": 0}}, r"\[report\] min_cell"),
        ({"report": {"labels": {"treatd": "A"}}}, "Did you mean 'treated'"),
        ({"outcomes": {"Falls": {"repeat_within": 9}}}, r"Falls.codes: This key is missing"),
        ({"outcomes": {"Falls": []}}, "must list one or more codes"),
        ({"outcomes": None}, "Name at least one outcome"),
        ({"variations": {"Pneumonia": {}}}, "Another analysis has this name"),
        ({"variations": {"Short": {"priour": 9}}}, r"Short.priour: .* Did you mean 'prior'"),
        ({"variations": {"Short": 9}}, "Give the keys to change"),
        ({"variations": {"Two": {"match": {"ratio": 0}}}}, r"Two.match.ratio: "),
        ({"analysis": [1]}, "must be a table"),
    ],
)
def test_one_fault_is_told_once(changes, wanted):
    (fault,) = faults(protocol(**changes))
    assert re.search(wanted, fault), fault


def test_as_treated_follow_up_needs_an_end():
    given = protocol(design={"grace": 0, "missing_supply": False})
    del given["prescriptions"]["supply"]
    assert "needs the end of treatment" in faults(given)[0]


def test_an_empty_protocol_lists_what_it_needs():
    keys = [fault.split(":")[0] for fault in faults({})]
    assert keys == ["[people] file", "[outcomes]", "[design] prior", "[design] post"]


def test_a_later_format_is_refused_alone():
    with pytest.raises(pm.DataError, match="^This protocol is of format version 2"):
        run(protocol(format_version=2, design={"new_key": 1}))


@pytest.mark.parametrize(
    "code",
    [
        "open('ran', 'w')",
        "I(__import__('pathlib').Path('ran').touch())",
        "age - open('ran', 'w')",
        "age.to_csv('ran')",
        "np.save('ran', age)",
        "np.log(age, age)",
        "C(age, open('ran', 'w'))",
        "bs(age, df=open('ran', 'w'))",
        "I([open('ran', 'w') for x in age])",
        "I((lambda: open('ran', 'w'))())",
        "Q(f\"{open('ran', 'w')}\")",
        "I(age[0])",
        "I(9**9**9)",
        "age) + (open('ran', 'w')",
        "Path",
    ],
)
def test_a_formula_runs_no_code(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scored = {"design": {"comparator": ["X"]}, "propensity": {"formula": f"treated ~ {code}"}}
    for changes in (
        {"analysis": {"terms": code}},
        {"variations": {"V": {"model": "PERR_JF", "death_terms": code}}},
        scored,
    ):
        (fault,) = faults(protocol(**changes))
        assert re.search("is not allowed|Cannot read the formula|no column 'Path'", fault)
    assert not list(tmp_path.iterdir())


def test_a_formula_may_hold_what_is_listed():
    terms = (
        "(bs(age, df=3) + I(age**-1) + I(sqrt(yob) ** 2 > 1950) + C(Q('gender'), "
        "Treatment('Male'))) * post"
    )
    assert effect(protocol(analysis={"terms": terms})) != effect(protocol())


def test_the_reference_lists_every_key():
    page = (Path(__file__).parents[2] / "docs/reference/protocol.md").read_text(encoding="utf-8")
    known = {*_keys.TOP, *_keys.HISTORY, *(k for keys in _keys.SECTIONS.values() for k in keys)}
    assert known <= set(re.findall(r"`(\w+)`", page))

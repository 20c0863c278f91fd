"""A small extract of primary care records, and a protocol for it."""

import copy
import tomllib
import warnings
from functools import cache
from pathlib import Path

import perrmodels as pm
from perrmodels.simulate._primary_care import primary_care

STORED = Path(__file__).parent / "stored"


@cache
def extract():
    return primary_care(5000, seed=3)


def save(folder):
    """Write the extract as the stored protocol expects it, and return that protocol's path."""
    found = extract()
    tables = {"Patient": found.patients, "DrugIssue": found.issues}
    tables |= {"Observation_1": found.observations[::2], "Observation_2": found.observations[1::2]}
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.txt", sep="\t", index=False)
    (folder / "codes").mkdir()
    for name, codes in found.lists.items():
        codes.to_csv(folder / "codes" / f"{name}.csv", index=False)
    (folder / "study.toml").write_bytes((STORED / "protocol-1.toml").read_bytes())
    return folder / "study.toml"


def codes(name):
    return extract().lists[name].iloc[:, 0].tolist()


def protocol(**changes):
    """Return a quick protocol of one outcome, on frames. A section's changes are laid over it."""
    stored, found = tomllib.loads((STORED / "protocol-1.toml").read_text()), extract()
    given = {key: copy.deepcopy(stored[key]) for key in ("people", "records", "design")}
    given["prescriptions"] = {"code": "prodcodeid", "time": "issuedate", "supply": "duration"}
    given["people"]["file"], given["records"]["file"] = found.patients, found.observations
    given["prescriptions"]["file"], given["design"]["treated"] = found.issues, codes("ppi")
    given |= {"outcomes": {"Pneumonia": codes("pneumonia")}, "report": {"checks": False}}
    for key, change in changes.items():
        given[key] = given.get(key, {}) | change if isinstance(change, dict) else change
    return {key: value for key, value in given.items() if value is not None}


def run(given):
    with warnings.catch_warnings(action="ignore", category=pm.DataWarning):
        return pm.run_protocol(given, progress=False)


def effect(given, name="Pneumonia"):
    return run(given).results[name].effect

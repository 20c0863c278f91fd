"""Write a commented protocol, with made-up files to run it on."""

import os
from importlib.resources import files
from pathlib import Path

import pandas as pd

from perrmodels._errors import DataError
from perrmodels.protocol._folder import write_folder
from perrmodels.render._write_whole import PathLike
from perrmodels.simulate._primary_care import primary_care

EXAMPLE_FILE = "study.toml"
_PEOPLE, _SEED = 30_000, 1


def write_example(folder: PathLike) -> Path:
    """Write the example into a new or empty folder, and return the path of its protocol."""
    target = Path(os.path.expanduser(folder))
    if target.exists() and (not target.is_dir() or os.listdir(target)):
        raise DataError(f"{os.fspath(folder)} exists, and is not an empty folder. Name a new one.")
    extract = primary_care(_PEOPLE, _SEED)
    half = len(extract.observations) // 2
    tables = {
        "Patient.txt": extract.patients,
        "DrugIssue.txt": extract.issues,
        "Observation_1.txt": extract.observations[:half],
        "Observation_2.txt": extract.observations[half:],
    }
    content = {name: _as_text(table, "\t") for name, table in tables.items()}
    content |= {f"codes/{name}.csv": _as_text(each, ",") for name, each in extract.lists.items()}
    content[EXAMPLE_FILE] = files("perrmodels.protocol").joinpath(EXAMPLE_FILE).read_bytes()
    write_folder(target.resolve(), content, overwrite=False)
    return target / EXAMPLE_FILE


def _as_text(table: pd.DataFrame, sep: str) -> bytes:
    # pandas would format every row's date, which is slow. There are few distinct dates.
    dates = {
        name: values.astype("category").cat.rename_categories(lambda day: f"{day:%d/%m/%Y}")
        for name, values in table.select_dtypes("datetime").items()
    }
    return table.assign(**dates).to_csv(sep=sep, index=False, lineterminator="\n").encode()

"""The time and memory of read_table beside pandas.read_csv, and the cost of dates in text."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import header, quiet, row
from speed import peak_bytes, seconds

import perrmodels as pm

ROWS = 1_000_000
LAYOUTS = {"Commas": {}, "Semicolons, decimal commas": {"sep": ";", "decimal": ","}}


def table():
    rng = np.random.default_rng(1)
    entry = np.datetime64("2010-01-01") + rng.integers(0, 3000, ROWS)
    index = entry + rng.integers(1, 1000, ROWS)
    return pd.DataFrame(
        {
            "id": 10**8 + rng.permutation(ROWS),
            "entry": entry.astype(str),
            "exit": (index + rng.integers(1, 1000, ROWS)).astype(str),
            "first_rx": np.where(rng.random(ROWS) < 0.25, index.astype(str), ""),
            "sex": rng.choice(["female", "male"], ROWS),
            "region": rng.choice([f"region {letter}" for letter in "ABCDEFGHIJ"], ROWS),
            "bmi": rng.normal(27, 4, ROWS).round(1),
            "creatinine": np.where(
                rng.random(ROWS) < 0.1, np.nan, rng.lognormal(4, 0.3, ROWS).round(3)
            ),
            "score": rng.normal(size=ROWS),
        }
    )


def readers(path, layout):
    return {
        "pandas": partial(pd.read_csv, path, **LAYOUTS[layout]),
        "ours": partial(pm.read_table, path),
    }


def main():
    frame = table()
    header(
        "A million rows",
        "pandas, s",
        "`read_table`, s",
        "Time",
        "pandas, MB",
        "`read_table`, MB",
        "Memory",
    )
    with tempfile.TemporaryDirectory() as folder:
        for layout, options in LAYOUTS.items():
            frame.to_csv(path := Path(folder, "people.csv"), index=False, **options)
            times = [seconds(read) for read in readers(path, layout).values()]
            rooms = [
                float(subprocess.check_output([sys.executable, __file__, path, layout, who]))
                for who in ("pandas", "ours")
            ]
            row(
                layout,
                *(f"{t:.2f}" for t in times),
                f"{times[1] / times[0]:.2f}x",
                *(f"{r / 1e6:.0f}" for r in rooms),
                f"{rooms[1] / rooms[0]:.2f}x",
            )
        text = pm.read_table(path)
    dates = ["entry", "exit", "first_rx"]
    typed = text.assign(**{name: pd.to_datetime(text[name]) for name in dates})
    header("`match` of those people", "Seconds")
    for name, people in (("Dates as datetimes", typed), ("Dates as text", text)):
        row(name, f"{seconds(partial(pm.match, people, 'first_rx', on='sex', seed=1), 3):.2f}")


if __name__ == "__main__":
    quiet()
    if len(sys.argv) == 1:
        main()
    else:
        # In a process of its own, and less what the imports took.
        path, layout, who = sys.argv[1:]
        before = peak_bytes()
        readers(path, layout)[who]()
        print(peak_bytes() - before)

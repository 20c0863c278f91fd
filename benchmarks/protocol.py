"""A whole study from text files to its folder: 30 outcomes against one, and ten times the data.

The records are those of the example protocol, with 30 illnesses that share about 20 records a
person. Each run is a process of its own, so that its peak memory is its own.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
import tomllib
from importlib.resources import files
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from common import header, quiet, row

import perrmodels as pm
from perrmodels.simulate._primary_care import Illness, primary_care

RATIO, PARTS = 1.3, 4
ILLNESSES = {f"illness_{i}": Illness(0.081, RATIO, repeats=0.3) for i in range(30)}


def write(folder, people):
    extract = primary_care(people, 1, ILLNESSES)
    tables = {"Patient": extract.patients, "DrugIssue": extract.issues}
    edges = np.linspace(0, len(extract.observations), PARTS + 1).astype(int)
    for i in range(PARTS):
        tables[f"Observation_{i}"] = extract.observations[edges[i] : edges[i + 1]]
    (folder / "codes").mkdir(parents=True)
    (folder / "parquet").mkdir()
    for name, frame in tables.items():
        table = pa.Table.from_pandas(frame, preserve_index=False)
        dates = [f.with_type(pa.date32()) if "date" in f.name else f for f in table.schema]
        table = table.cast(pa.schema(dates))
        pyarrow.csv.write_csv(table, folder / f"{name}.txt", pa.csv.WriteOptions(delimiter="\t"))
        if name.startswith("Observation"):
            pyarrow.parquet.write_table(table, folder / "parquet" / f"{name}.parquet")
    for name, codes in extract.lists.items():
        codes.to_csv(folder / "codes" / f"{name}.csv", index=False)
    print(len(extract.observations))


def run(folder, outcomes, records):
    example = tomllib.loads(files("perrmodels.protocol").joinpath("study.toml").read_text())
    protocol = {key: example[key] for key in ("people", "prescriptions", "design", "match")}
    protocol["records"] = example["records"] | {"file": records}
    protocol["outcomes"] = {name: f"codes/{name}.csv" for name in list(ILLNESSES)[:outcomes]}
    protocol["report"] = {"min_cell": 5}
    start, cpu = time.perf_counter(), time.process_time()
    study = pm.run_protocol(protocol, progress=False)
    study.write(folder / "results", overwrite=True)
    mean = np.exp(np.mean([np.log(each.effect.estimate) for each in study.results.values()]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(time.perf_counter() - start, time.process_time() - cpu, peak, mean)


def child(folder, *arguments):
    command = [sys.executable, Path(__file__).resolve(), "--child", *map(str, arguments)]
    return list(map(float, subprocess.check_output(command, cwd=folder).split()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=1_000_000)
    parser.add_argument("--child", nargs="+", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child and args.child[0] == "write":
        return write(Path(), int(args.child[1]))
    if args.child:
        return run(Path(), int(args.child[0]), args.child[1])
    columns = "Seconds", "CPU seconds", "Peak, GB", f"Mean ratio (truth {RATIO})"
    header("People", "Records", "Format", "Outcomes", *columns)
    for people in (args.people // 10, args.people):
        with tempfile.TemporaryDirectory() as folder:
            (records,) = child(folder, "write", people)
            for name, path in (("text", "Observation_*.txt"), ("Parquet", "parquet")):
                for outcomes in (1, len(ILLNESSES)):
                    seconds, cpu, peak, mean = child(folder, outcomes, path)
                    figures = f"{seconds:.1f}", f"{cpu:.1f}", f"{peak:.1f}", f"{mean:.3f}"
                    row(f"{people:,}", f"{records:,.0f}", name, outcomes, *figures)


if __name__ == "__main__":
    quiet()
    main()

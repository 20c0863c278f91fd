"""From 200 million events in Parquet to a fitted model, beside a hand-written query for the cut.

Each run is a process of its own, so that its peak memory is its own. Spark's Java is not in it.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from common import SURV, header, quiet, row

import perrmodels as pm

REGISTRY, COHORT, PART = 10_000_000, 200_000, 10_000_000
QUERY = """
SELECT e.id, e.time FROM {events} e JOIN {people} p ON e.id = p.id
WHERE e.time > p.index_time - 365 AND e.time <= p.index_time + 365
"""


def write(folder, events):
    """Twenty events a person over fifteen years, in no order."""
    rng = np.random.default_rng(1)
    for part in range(events // PART):
        days = pa.array(rng.integers(14_600, 20_000, PART, dtype=np.int32), pa.date32())
        table = pa.table({"id": rng.integers(0, REGISTRY, PART), "time": days})
        pq.write_table(table, folder / f"{part}.parquet")


def people():
    rng = np.random.default_rng(2)
    index = rng.integers(15_000, 19_500, COHORT).astype("datetime64[D]")
    ids = rng.choice(REGISTRY, COHORT, replace=False)
    table = {"id": ids, "treated": np.arange(COHORT) % 2, "index_time": index}
    return pa.table(table | {"entry": index - 400, "exit": index + 400})


def spark():
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    from pyspark.sql import SparkSession

    settings = {"spark.driver.bindAddress": "127.0.0.1", "spark.driver.host": "127.0.0.1"}
    settings |= {"spark.ui.enabled": "false", "spark.driver.memory": "4g"}
    settings |= {"spark.sql.shuffle.partitions": "8"}
    return SparkSession.builder.master("local[*]").config(map=settings).getOrCreate()


def run(engine, whose, folder):
    cohort, session = people(), spark() if engine == "Spark" else None
    events = session.read.parquet(folder) if session else folder
    frame = cohort.to_pandas(date_as_object=False)
    runs = []
    for _ in range(2):
        start = time.perf_counter()
        if whose == "ours":
            rows = pm.Cohort.from_events(frame, events, prior=365, post=365).intervals()
            pm.PERR_AG.from_formula(SURV, rows, id="id").fit()
        elif session:
            small = session.createDataFrame(cohort).hint("broadcast")
            session.sql(QUERY, events=events, people=small).toArrow().to_pandas()
        else:
            duckdb.sql(QUERY.format(events=f"'{folder}/*.parquet'", people="cohort")).df()
        runs.append(time.perf_counter() - start)
    print(min(runs), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=200_000_000)
    parser.add_argument("--engines", nargs="+", default=["DuckDB", "Spark"])
    parser.add_argument("--run", nargs=3, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.run:
        return run(*args.run)
    header("Engine", "The query alone", "To a fitted model", "Ratio", "Python's peak memory")
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder), args.events)
        for engine in args.engines:
            (peer, _), (ours, peak) = (
                map(
                    float,
                    subprocess.check_output(
                        [sys.executable, __file__, "--run", engine, whose, folder]
                    ).split()[-2:],
                )
                for whose in ("peer", "ours")
            )
            row(engine, f"{peer:.1f} s", f"{ours:.1f} s", f"{ours / peer:.2f}", f"{peak:.2f} GB")


if __name__ == "__main__":
    quiet()
    main()

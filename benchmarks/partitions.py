"""Time a logit on Parquet files that outgrow two small Dask workers, beside a plain scan of the same columns.

python -m benchmarks.partitions FOLDER [linearised | replicates] [--parts N]

The files are written to FOLDER if they are not there: 4 GB for the first job, and 12 GB for the second.
"""

import argparse
import pickle
import threading
import time
from pathlib import Path

import dask
import dask.dataframe as dd
import psutil
from distributed import Client, LocalCluster

from benchmarks import tasks
from benchmarks.report import print_table
from benchmarks.workloads import NUMERIC, REPS, write_parquet
from surveyglm._base.partitions import Partitions

# Name: task, files, rows in each, and the design's columns.
JOBS = {
    "linearised": (tasks.logit, 80, 500_000, ["w", "stratum", "psu"]),
    "replicates": (tasks.replicates, 160, 100_000, ["w", *REPS]),
}


def scan(frame):
    """The time to read every value once."""
    start = time.perf_counter()
    Partitions.of(frame, frame.columns).reduce(lambda part: part.sum().sum())
    return time.perf_counter() - start


def watched(call):
    """The time of a call, and the megabytes by which this process grew at most."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not done.wait(0.02):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    call()
    done.set()
    return time.perf_counter() - start, (max(sizes) - sizes[0]) / 1e6


def traffic(task, frame):
    """For each pass, the bytes that one partition's result takes. Two partitions are enough to see them."""
    sizes, reduce = [], Partitions.reduce

    def measured(self, *given):
        found = reduce(self, *given)
        sizes.append(len(pickle.dumps(found)))
        return found

    Partitions.reduce = measured
    with dask.config.set(scheduler="synchronous"):
        task(frame.partitions[:2])
    Partitions.reduce = reduce
    return sorted(sizes)


def run(name, folder, parts):
    task, count, rows, design = JOBS[name]
    folder = Path(folder) / name
    if not folder.exists():
        folder.mkdir(parents=True)
        write_parquet(folder, parts or count, rows, name == "replicates")
    frame = dd.read_parquet(sorted(folder.glob("*.parquet"))[:parts], split_row_groups=False)
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1.5GB", "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        client.run(lambda: __import__("surveyglm").__version__)
        plain = min(scan(frame[["y", *NUMERIC, "a", "b", *design]]) for _ in range(2))
        seconds, grown = watched(lambda: task(frame))
    *sums, sample = traffic(task, frame)
    found = [f"{seconds:.0f}", f"{plain:.1f}", f"{seconds / plain:.1f}", f"{grown:.0f}"]
    return [name, f"{frame.npartitions * rows:,}", *found, f"{max(sums) / 1e3:,.0f}", f"{sample / 1e6:.0f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("job", nargs="*", help=f"some of {', '.join(JOBS)}")
    parser.add_argument("--parts", type=int)
    options = parser.parse_args()
    header = ["Design", "Rows", "Seconds", "One scan", "Scans", "Client MB", "Largest sum, kB", "Sample, MB"]
    print_table(header, [run(name, options.folder, options.parts) for name in options.job or JOBS])


if __name__ == "__main__":
    main()

"""Time surveyglm beside whichever peers are installed, and print the tables of docs/performance.rst.

python -m benchmarks.speed [--no-peers] [--no-memory] [task ...]
"""

import argparse
import functools
import importlib.util
import shutil
import subprocess
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import tasks
from benchmarks.report import print_table
from benchmarks.workloads import NUMERIC, REPS, more_outcomes, survey
from surveyglm._base.matrix import Coded, Matrix
from surveyglm._base.parts import Parts
from surveyglm._numerics.problem import Block

# Name: description, rows, and the peers to time.
TIMED = {
    "logit": ("Logit, 20 coefficients", 1_000_000, ["svy", "R"]),
    "replicates": ("The same, 80 replicates", 200_000, ["svy", "R"]),
    "logit_within": ("The same, within 2,000 PSUs", 1_000_000, ["our logit"]),
    "occupations": ("The same, with a factor of 500 levels", 1_000_000, ["glum"]),
    "ordered": ("Ordered logit, 5 levels", 200_000, ["R", "our logit"]),
    "multinomial": ("Multinomial logit, 5 levels", 200_000, ["our logit"]),
    "cox": ("Cox model", 200_000, ["R", "our logit"]),
    "table": ("6 x 5 table and its test", 1_000_000, ["svy", "R"]),
    "log_linear": ("Log-linear model, 360 cells", 200_000, ["R"]),
    "means": ("200 domain means", 1_000_000, ["svy", "R"]),
    "totals": ("200 totals", 1_000_000, ["svy"]),
    "ratios": ("200 ratios", 1_000_000, ["svy"]),
    "medians": ("200 medians with limits", 1_000_000, ["svy"]),
    "counties": ("9,429 domain means", 1_000_000, []),
    "covariance": ("10 variables, three levels", 1_000_000, ["numpy.cov"]),
    "raking": ("Bounded raking to five margins", 1_000_000, ["R"]),
    "mixed": ("Variance components, slowest estimator", 200_000, ["R"]),
    "slopes": ("Random slopes", 200_000, ["R"]),
    "mixed_logit": ("Two-level logit, 7 points", 200_000, ["R"]),
}
LME4 = ("mixed", "slopes", "mixed_logit")


@functools.lru_cache(maxsize=1)
def data_of(rows, replicates=False):
    return more_outcomes(survey(rows, replicates))


def best_of(call, repeats):
    """The least time of several runs, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        value = call()
        times.append(time.perf_counter() - start)
    return min(times), value


def time_r(name, data):
    package = "lme4" if name in LME4 else "survey"
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode
    ):
        return None
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "data.csv", index=False)
        command = ["Rscript", Path(__file__).with_name("peers.R"), name, Path(folder) / "data.csv"]
        return tuple(
            map(float, subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())
        )


def time_peer(peer, name, data):
    if peer == "R":
        return time_r(name, data)
    if peer == "svy":
        return best_of(tasks.svy_task(name, data), 1) if importlib.util.find_spec("svy") else None
    if peer == "glum":
        return best_of(tasks.glum_task(data), 2) if importlib.util.find_spec("glum") else None
    return best_of(tasks.numpy_covariance(data) if peer == "numpy.cov" else lambda: tasks.logit(data), 2)


def speed_rows(name, with_peers):
    label, rows, peers = TIMED[name]
    data = data_of(rows, name == "replicates")
    own = functools.partial(getattr(tasks, name), data)
    peers = [peer for peer in peers if with_peers or peer not in ("svy", "glum", "R")]
    # A shared machine's speed drifts, so the programs take turns. R is too slow to run thrice.
    (seconds, value), timed = (np.inf, None), dict.fromkeys(peers)
    for turn in range(3):
        seconds, value = min((seconds, value), best_of(own, 2))
        for peer in peers:
            if (peer != "R" or turn == 2) and (found := time_peer(peer, name, data)):
                timed[peer] = min(timed[peer] or found, found)
    if name == "mixed":
        others = (functools.partial(own, each) for each in ("sample", "pseudo", "anova"))
        seconds = max(seconds, *(best_of(call, 6)[0] for call in others))
    first = [label, f"{rows:,}", f"{seconds:.3f}"]
    if not any(timed.values()):
        yield [*first, "", "", "", ""]
    for peer, found in timed.items():
        if found is not None:
            gap = "" if peer == "our logit" else f"{abs(found[1] / value - 1):.0e}"
            peer = {"R": "lme4" if name in LME4 else "R survey"}.get(peer, peer)
            yield [*first, peer, f"{found[0]:.2f}", f"{found[0] / seconds:.3g}", gap]
            first = [""] * 3


def peak_above_input(call, data):
    """Megabytes that NumPy and Python allocate at the peak of a call."""
    tracemalloc.start()
    call(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def acs_sized():
    """3.4M rows and 80 replicates, built a column at a time to spare memory."""
    data = survey(3_400_000)
    factors = np.random.default_rng(0).choice([0.3, 1.0, 1.7], size=(80, 2000), p=[0.25, 0.5, 0.25])
    made = {name: data.w.to_numpy() * row[data.psu] for name, row in zip(REPS, factors, strict=True)}
    return pd.concat([data, pd.DataFrame(made, copy=False)], axis=1)


def product_rows(data):
    """The weighted cross-products of 20 columns and a factor of 500 levels, which every Newton step needs."""
    dense, weights = np.asfortranarray(np.tile(data[NUMERIC], 2)), data.w.to_numpy().copy()
    matrix = Matrix(dense, (Coded(data.occ.to_numpy(), 500),))
    parts, rows = Parts(Block(weights, matrix, weights)), matrix.tocsr()
    peers = {"a sparse matrix": lambda: rows.T @ (rows * weights[:, None])}
    if importlib.util.find_spec("tabmat"):
        import tabmat

        split = tabmat.SplitMatrix(
            [tabmat.DenseMatrix(dense), tabmat.CategoricalMatrix(pd.Categorical(data.occ))]
        )
        peers["tabmat"] = lambda: split.sandwich(weights)
    own = best_of(lambda: parts.sum(lambda block: block.x.gram(block.w), matrix.stored), 5)[0]
    for name, call in peers.items():
        yield [
            f"Cross-products with 500 levels: time in {name}",
            f"{best_of(call, 3)[0] / own:.1f} times ours",
        ]


def memory_rows():
    data = data_of(1_000_000)
    peak = peak_above_input(tasks.logit, data)
    yield ["Logit, 1M rows: peak memory", f"{peak:,.0f} MB, {peak / 160:.1f} times the model matrix"]
    yield ["With a factor of 500 levels: peak memory", f"{peak_above_input(tasks.occupations, data):,.0f} MB"]
    yield ["9,429 domain means: peak memory", f"{peak_above_input(tasks.counties, data):,.0f} MB"]
    yield from product_rows(data)
    for label, call, other, reference in tasks.follow_ups(data):
        yield [
            f"{label}: time",
            f"{best_of(call, 3)[0] / best_of(reference, 3)[0]:.1f} times that of {other}",
        ]
    yield [
        "Table of 2,000 cells and its test, 1M rows, no clusters: peak memory",
        f"{peak_above_input(tasks.big_table, data):,.0f} MB",
    ]
    times = [
        best_of(functools.partial(tasks.logit, data_of(rows)), 3)[0]
        for rows in (100_000, 1_000_000, 10_000_000)
    ]
    yield [
        "Logit: time from 100,000 to 1M rows, and from 1M to 10M",
        f"{times[1] / times[0]:.1f} and {times[2] / times[1]:.1f} times",
    ]
    data_of.cache_clear()
    data = acs_sized()
    seconds, peak = best_of(lambda: peak_above_input(tasks.replicates, data), 1)
    yield [
        "Logit, 3.4M rows by 80 replicates: peak memory",
        f"{peak:,.0f} MB, {peak / 2176:.2f} times the replicate matrix ({seconds:.0f} s)",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", nargs="*", help=f"some of {', '.join(TIMED)}")
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--no-memory", action="store_true")
    options = parser.parse_args()
    rows = [row for name in options.task or TIMED for row in speed_rows(name, not options.no_peers)]
    print_table(["Task", "Rows", "Seconds", "Peer", "Its seconds", "Ratio", "Difference"], rows)
    if not (options.no_memory or options.task):
        print_table(["Measure", "Result"], list(memory_rows()))


if __name__ == "__main__":
    main()

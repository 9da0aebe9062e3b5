"""The long run of the properties that the tests try on a few draws: the tables of docs/checks.rst.

python -m benchmarks.properties [certificates] [routes] [nulls] [--draws 1000]
"""

import argparse
import contextlib
from pathlib import Path

import pandas as pd

from benchmarks.report import print_table
from benchmarks.simulation import simulate
from tests.properties import certificates, nulls, routes

RESULTS = Path(__file__).parents[1] / "docs" / "results"


def _outcome(rng, check, argument):
    try:
        return {"outcome": check(rng, argument)}
    except (AssertionError, RuntimeWarning):
        return {"outcome": "FAILED"}


def _tally(label, checks, draws):
    """`checks` has a list of (check, argument) for each row."""
    found = simulate(_outcome, [each for row in checks.values() for each in row], draws, seed=2026)
    counts = {
        name: pd.concat(found[each] for each in row).outcome.value_counts() for name, row in checks.items()
    }
    table = pd.DataFrame(counts).T.fillna(0).astype(int)
    table["wrong"] = table.pop("FAILED") if "FAILED" in table else 0
    print_table([label, *table.columns], table.itertuples())


def run_certificates(draws):
    _tally("Model", {name: [(certificates.certify, name)] for name in certificates.MODELS}, draws)


def run_routes(draws):
    rows = {}
    for (name, kind), check in routes.CHECKS.items():
        rows.setdefault(name.replace("_", " "), []).append((check, kind))
    _tally("Routes", rows, draws // 10)


def run_nulls(draws):
    found = simulate(nulls.one_draw, [(each,) for each in nulls.SETTINGS], draws, seed=2026)
    rates = [100 * frame.mean() for frame in found.values()]

    def cell(rate, name):
        every, silent = rate[name, "rejected"], rate[name, "silently"]
        return f"{every:.1f}" + (f" ({silent:.1f})" if every - silent > 0.5 else "")

    names = dict.fromkeys(name for name, _ in rates[0].index)
    print_table(["Test", *nulls.SETTINGS], [[name, *(cell(rate, name) for rate in rates)] for name in names])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["certificates", "routes", "nulls"])
    parser.add_argument("--draws", type=int, default=1000)
    arguments = parser.parse_args()
    for study in arguments.studies:
        with (RESULTS / f"{study}.txt").open("w") as file, contextlib.redirect_stdout(file):
            globals()[f"run_{study}"](arguments.draws)

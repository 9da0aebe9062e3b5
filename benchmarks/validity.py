"""Size, power and coverage over designs: the tables and plot of docs/validity.rst.

python -m benchmarks.validity [--draws N] [size] [power] [coverage]
"""

import argparse
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from benchmarks.report import RESULTS, write_table
from benchmarks.simulation import simulate
from benchmarks.validity_draws import SHAPES, intervals, tests

DFS, CLUSTERING = (10, 30, 200), {"weak": 0.01, "strong": 0.15}
PLAIN = {f"{df} df, {name}": (df, icc, "plain") for df in DFS for name, icc in CLUSTERING.items()}
HARD = {
    "Unequal strata": (15, 0.05, "unequal"),
    "With effective df": (15, 0.05, "effective"),
    "Domain": (15, 0.05, "domain"),
}
SHOWN = ("F", "rotation")


def run(function, designs, effect, draws):
    found = simulate(function, [(*each, effect) for each in designs.values()], draws, seed=1987)
    return dict(zip(designs, found.values(), strict=True))


def rejections(designs, effect, draws):
    """Percentages, with a row for each test and correction, and a column for each design."""
    found = run(tests, designs, effect, draws)
    order = pd.MultiIndex.from_tuples(max(found.values(), key=lambda frame: frame.shape[1]).columns)
    rates = {
        name: (100 * (p < 0.05).sum() / p.count()).where(p.count() > 0.9 * draws) for name, p in found.items()
    }
    return pd.DataFrame(
        {name: [each.get(key, np.nan) for key in order] for name, each in rates.items()}, order
    )


def cells(values):
    return ["" if np.isnan(v) else f"{v:.1f}" for v in values]


def is_wald(frame):
    return frame.index.get_level_values(0).str.endswith(", Wald")


def write_tests(name, frame):
    corrections = frame.index.get_level_values(1)
    shown = frame[np.where(is_wald(frame), corrections == "adjusted", corrections.isin(SHOWN))]
    rows = [[test * (own != "rotation"), own, *cells(values)] for (test, own), values in shown.iterrows()]
    write_table(name, ["Test", "Correction", *frame.columns], rows)


def size(draws):
    found = rejections(PLAIN | HARD, 0.0, draws)
    write_tests("size", found)
    rows = []
    for correction, own in found[~is_wald(found)].groupby(level=1, sort=False):
        ranges = (own[[f"{df} df, {kind}" for kind in CLUSTERING]].to_numpy() for df in DFS)
        rows.append([correction, *(f"{np.nanmin(each):.1f} to {np.nanmax(each):.1f}" for each in ranges)])
    write_table("corrections", ["Correction", *(f"{df} df" for df in DFS)], rows)
    plot(found.sort_index(), draws)


def power(draws):
    write_tests("power", rejections(dict(list(PLAIN.items())[:4]), 0.75, draws // 4))


def coverage(draws):
    found = pd.DataFrame(
        {name: 100 * hits.mean() for name, hits in run(intervals, PLAIN, 0.0, draws).items()}
    )
    write_table(
        "coverage", ["Interval", *PLAIN], [[name, *cells(values)] for name, values in found.iterrows()]
    )


def plot(rates, draws):
    figure, axes = plt.subplots(
        2, len(SHAPES), figsize=(10, 5.6), sharex=True, sharey=True, layout="constrained"
    )
    styles = {"none": "#8C8C8C", "first-order": "#009E73", "F": "#0072B2", "rotation": "#D55E00"}
    for (kind, (r, c)), ax in zip(itertools.product(CLUSTERING, SHAPES), axes.flat, strict=True):
        ax.axhspan(3.5, 6.5, color="#EEEEEE")
        for (name, color), marker in zip(styles.items(), "xs^o", strict=True):
            rate = rates.loc[f"{r} x {c} table, Pearson", name][[f"{df} df, {kind}" for df in DFS]]
            ax.errorbar(
                DFS,
                rate,
                2 * np.sqrt(rate * (100 - rate) / draws),
                color=color,
                marker=marker,
                markersize=4,
                label=name,
            )
        ax.set(xscale="log", title=f"{r} x {c}, {kind} clustering")
        ax.set_yscale("symlog", linthresh=10, linscale=2)
        ax.set_xticks(DFS, DFS)
        ax.set_yticks([0, 2.5, 5, 7.5, 10, 30, 100], [0, 2.5, 5, 7.5, 10, 30, 100])
        ax.minorticks_off()
    figure.supxlabel("Design df")
    figure.supylabel("True hypotheses rejected at the 5% level, %")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(RESULTS / "size.png", dpi=110)


def main():
    studies = {"size": size, "power": power, "coverage": coverage}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="*")
    parser.add_argument("--draws", type=int, default=2000)
    options = parser.parse_args()
    for name in options.study or studies:
        studies[name](options.draws)


if __name__ == "__main__":
    main()

"""The share of small faults in the statistical code that its tests catch.

    python -m benchmarks.mutation [area ...] [--mutants 40] [--seed 0]

Each mutant changes one expression in a temporary copy of the checkout. A survivor is a hole in the tests, or
a change that makes no difference. It needs ``os.fork``, so it does not run on Windows.
"""

import argparse
import ast
import copy
import importlib
import os
import random
import shutil
import signal
import sys
import tempfile
import time
import traceback
from dataclasses import dataclass
from pathlib import Path

from .report import print_table

# Left out of every area: a survivor runs all of its area's tests, and these would take most of that time.
SLOW = [
    "models/test_log_linear.py::test_true_bounds_are_at_least_the_factor",
    "models/test_log_linear.py::test_closed_form_equals_the_full_covariance_at_the_fitted_cells",
    "models/test_saving.py::test_a_fresh_process_needs_no_data",
]
BY_HAND = "test_formulas_by_hand.py"
ESTIMATES = [
    f"estimates/test_{name}.py" for name in ("against_r", "domain_means", "reading", "subgroups", "table")
]
# Name: (patterns of source files within surveyglm/, test files or pytest node ids within tests/).
AREAS = {
    "solver": (
        [
            f"_numerics/{name}.py"
            for name in (
                "con*",
                "families",
                "links",
                "problem",
                "refit",
                "separation",
                "sol*",
                "sums",
                "walls",
            )
        ],
        [
            "models/test_edges.py",
            "models/test_solver.py",
            "models/test_glm.py",
            *(
                f"properties/test_properties.py::test_what_converged_solves_its_equations[{name}]"
                for name in ("cloglog", "log binomial", "identity poisson")
            ),
            "models/test_glm_against_r.py",
            BY_HAND,
        ],
    ),
    "variance engine": (
        ["_design/*.py"],
        [
            "design",
            "estimates/test_against_r.py",
            "estimates/test_subgroups.py",
            "estimates/test_table.py",
            BY_HAND,
        ],
    ),
    "tables and means": (
        [f"_estimates/{name}.py" for name in ("tables/*", "means/*", "sums", "published")],
        [*ESTIMATES, "models/test_domain_glm.py", "models/test_log_linear.py", BY_HAND],
    ),
    "corrections": (
        ["_inference/*.py"],
        [
            "inference",
            *ESTIMATES,
            "models/test_edges.py",
            "models/test_domain_glm.py",
            "models/test_log_linear.py",
            "models/test_sample_likelihood_errors.py::test_the_test_of_informativeness",
            BY_HAND,
        ],
    ),
    "models": (
        ["_models/*.py", "_models/core/*.py", "_models/glm/*.py", "_models/cells/*.py"],
        [
            f"models/test_{name}.py"
            for name in (
                *("glm", "glm_against_r", "edges", "margins", "pooling"),
                *("domain_glm", "log_linear", "saving", "statsmodels"),
            )
        ]
        + [BY_HAND],
    ),
    "sample likelihood": (
        ["_models/sample_likelihood/*.py", "_numerics/selection.py", "_numerics/two_level.py"],
        ["models/test_sample_likelihood.py", "models/test_sample_likelihood_errors.py"],
    ),
    "covariance matrices": (
        ["_estimates/covariances/*.py", "_numerics/moments.py"],
        [
            "estimates/test_covariance.py",
            "estimates/test_covariance_errors.py",
            "estimates/test_against_r.py::test_covariance",
        ],
    ),
    "weights": (
        [
            f"_design/{name}.py"
            for name in ("calibration", "collapsing", "distances", "nonresponse", "trimming")
        ],
        ["design/test_adjustments.py", "design/test_calibration.py"],
    ),
    "totals, quantiles and reports": (
        ["_estimates/totals.py", "_estimates/quantiles/*.py", "_reports/variables.py", "_models/pooled/*.py"],
        [
            "estimates/test_descriptive.py",
            "models/test_subgroups_and_fit.py",
            "models/test_pooling.py",
            "test_reports.py",
        ],
    ),
    "levels and counts": (
        [
            "_models/outcomes/*.py",
            "_models/likelihood/*.py",
            "_numerics/likelihood.py",
            "_numerics/indices.py",
        ],
        ["models/test_outcomes.py"],
    ),
    "survival": (
        ["_models/cox/*.py", "_estimates/survival/*.py", "_numerics/risk.py"],
        ["models/test_survival.py"],
    ),
    "multilevel": (
        [
            "_models/mixed/*.py",
            *(f"_numerics/{name}.py" for name in ("groups", "normal_groups", "quadrature")),
        ],
        ["models/test_mixed.py"],
    ),
}

ROOT = Path(__file__).resolve().parents[1]
LIBRARIES = ["pytest", "hypothesis.strategies", "statsmodels.api", "patsy"]
SWAPS = {
    **{ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult},
    **{ast.Lt: ast.GtE, ast.GtE: ast.Lt, ast.Gt: ast.LtE, ast.LtE: ast.Gt},
    **{ast.Eq: ast.NotEq, ast.NotEq: ast.Eq},
}
TEXT_CALLS = {"warn", "Summary"}
TEXT_FUNCTIONS = {"summary", "_summary_parts", "__repr__", "_repr_html_"}


@dataclass(frozen=True)
class Mutant:
    file: Path
    old: ast.AST
    new: ast.AST

    def __str__(self):
        return f"{self.file.as_posix()}:{self.old.lineno}: {ast.unparse(self.old)} -> {ast.unparse(self.new)}"

    def apply(self, source):
        """`source` with the change made. The parser's columns count bytes."""
        lines, old, new = source.splitlines(keepends=True), self.old, ast.unparse(self.new)
        before = b"".join(lines[: old.lineno - 1]) + lines[old.lineno - 1][: old.col_offset]
        after = lines[old.end_lineno - 1][old.end_col_offset :] + b"".join(lines[old.end_lineno :])
        return before + (f"({new})" if isinstance(old, ast.expr) else new).encode() + after


def altered(node, **fields):
    twin = copy.copy(node)
    vars(twin).update(fields)
    return twin


def changes(node):
    """What may stand in for a node."""
    match node:
        case ast.BinOp(op=op) | ast.AugAssign(op=op) if type(op) in SWAPS:
            yield altered(node, op=SWAPS[type(op)]())
        case ast.Compare(ops=[op, *rest]) if type(op) in SWAPS:
            yield altered(node, ops=[SWAPS[type(op)](), *rest])
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            yield operand
        case ast.Constant(value=value) if type(value) in (int, float):
            yield ast.Constant(2 * value if isinstance(value, float) and value else value + 1)
        case ast.Return(value=ast.BinOp() as value):  # most other returns are no numbers, and would crash
            yield altered(node, value=ast.BinOp(value, ast.Mult(), ast.Constant(1.1)))


def is_text(node):
    match node:
        case ast.FunctionDef(name=name):
            return name in TEXT_FUNCTIONS
        case ast.Call(func=ast.Name(id=name)):
            return name in TEXT_CALLS
    return isinstance(node, ast.Raise | ast.Assert | ast.JoinedStr)


def computing(node):
    """The nodes from this one down, but for annotations and text."""
    if not is_text(node):
        yield node
        for field, value in ast.iter_fields(node):
            for child in value if isinstance(value, list) else [value]:
                if isinstance(child, ast.AST) and field not in ("annotation", "returns"):
                    yield from computing(child)


def mutants_of(root, patterns):
    found = []
    for pattern in patterns:
        paths = sorted((root / "surveyglm").glob(pattern))
        if not paths:
            sys.exit(f"No file matches surveyglm/{pattern}.")
        for path in paths:
            nodes = computing(ast.parse(path.read_bytes()))
            found += [Mutant(path.relative_to(root), old, new) for old in nodes for new in changes(old)]
    return found


class QuickestFirst:
    """A pytest plugin that puts slow tests last, where most mutants never get. The first run times them."""

    def __init__(self, path):
        self.path, self.timing = path, not path.exists()

    def pytest_runtest_logreport(self, report):
        if self.timing and report.when == "call":
            with self.path.open("a") as file:
                print(report.duration, report.nodeid, file=file)

    def pytest_collection_modifyitems(self, items):
        if not self.timing:
            pairs = (line.split(" ", 1) for line in self.path.read_text().splitlines())
            seconds = {name: float(duration) for duration, name in pairs}
            items.sort(key=lambda item: seconds.get(item.nodeid, 0))


def passes(root, tests, timeout):
    """Run the tests in a fork, which has the libraries loaded and takes the package afresh from `root`."""
    sys.stdout.flush()
    if child := os.fork():
        return os.waitpid(child, 0)[1] == 0
    status = 1
    try:
        signal.alarm(timeout)
        os.chdir(root)
        log = os.open("pytest.log", os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
        os.dup2(log, 1)
        os.dup2(log, 2)
        sys.path.insert(0, str(root))
        for name in [name for name in sys.modules if name.split(".")[0] in ("surveyglm", "benchmarks")]:
            del sys.modules[name]
        plugin = QuickestFirst(root / "durations.txt")
        # Python tells stale bytecode by a file's size and second, which two mutants can share.
        sys.dont_write_bytecode = not plugin.timing
        options = ["-x", "-q", "--tb=line", "--assert=plain", "-p", "no:cacheprovider"]
        options += [f"--deselect=tests/{each}" for each in SLOW]
        status = int(sys.modules["pytest"].main([*options, *(f"tests/{each}" for each in tests)], [plugin]))
    except Exception:
        traceback.print_exc()
    finally:
        try:
            sys.stdout.flush()
        finally:
            os._exit(status)


def survivors(root, tests, mutants):
    """The mutants that pass. One that takes far longer than the unchanged code counts as caught."""
    (root / "durations.txt").unlink(missing_ok=True)
    start = time.monotonic()
    if not passes(root, tests, 1800):
        sys.exit(f"The tests fail without any mutant.\n{(root / 'pytest.log').read_text()}")
    timeout = round(10 + 3 * (time.monotonic() - start))
    for mutant in mutants:
        path = root / mutant.file
        source = path.read_bytes()
        path.write_bytes(mutant.apply(source))
        survived = passes(root, tests, timeout)
        path.write_bytes(source)
        if survived:
            yield mutant


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("areas", nargs="*", metavar="area", help=f"by default all of: {', '.join(AREAS)}")
    parser.add_argument("--mutants", type=int, default=40, help="how many to draw in each area")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if not set(options.areas) <= set(AREAS) or options.mutants < 1:
        parser.error(f"draw at least one mutant, in areas among {list(AREAS)}")
    os.environ["OMP_NUM_THREADS"] = "1"  # before NumPy loads
    for name in LIBRARIES:
        importlib.import_module(name)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder) / "checkout"
        shutil.copytree(ROOT, root, ignore=shutil.ignore_patterns(".*", "__pycache__", "*build", "*venv"))
        for area in options.areas or AREAS:
            patterns, tests = AREAS[area]
            possible = mutants_of(root, patterns)
            drawn = random.Random(options.seed).sample(possible, min(options.mutants, len(possible)))
            caught = len(drawn)
            for mutant in survivors(root, tests, drawn):
                print(mutant, flush=True)
                caught -= 1
            rows.append([area, len(possible), f"{caught}/{len(drawn)}", f"{caught / len(drawn):.0%}"])
    print()
    print_table(["Area", "Possible", "Caught", "Share"], rows)


if __name__ == "__main__":
    main()

"""The layers, the public names and the bundled data."""

import ast
import graphlib
from pathlib import Path

import pytest

import surveyglm as sg
from tests.estimators import MODELS

ROOT = Path(sg.__file__).parent
LAYERS = [
    "_base",
    "_reading",
    "_formula",
    "_numerics",
    "_design",
    "_inference",
    "_estimates",
    "_models",
    "_reports",
    "plots",
    "datasets",
]


def test_imports_point_back_up_the_layers():
    upward = set()
    for path in ROOT.glob("*/**/*.py"):
        parts = path.relative_to(ROOT).parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                target = node.module.split(".")[0]
                if LAYERS.index(target) > LAYERS.index(parts[0]):
                    upward.add(("/".join(parts), target))
    assert not upward


def test_no_files_import_each_other():
    imports = {}
    for path in ROOT.rglob("*.py"):
        found = imports[path] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                for name in node.names:
                    places = [
                        base / f"{name.name}.py",
                        base / name.name / "__init__.py",
                        base.with_suffix(".py"),
                        base / "__init__.py",
                    ]
                    found.add(next(each for each in places if each.exists()))
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(
        imports
    )  # which raises on a cycle
    assert not [path for path in imports if "test" in path.stem]


def test_results_are_instances_of_the_exported_classes(data, design):
    result = MODELS["glm"](data, design)
    assert isinstance(result, sg.results.SurveyGLMResults) and not isinstance(result, sg.results.CellResults)
    assert isinstance(MODELS["variance_components"](data, design), sg.results.SampleLikelihoodResults)
    assert isinstance(result.get_margeff(), sg.results.Estimates) and isinstance(
        result.summary(), sg.results.Summary
    )


def test_nothing_else_is_public():
    for module in (sg, sg.plots, sg.datasets, sg.results):
        assert {name for name in vars(module) if not name.startswith("_")} == set(module.__all__)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("nhanes", (8591, 7)),
        ("apistrat", (200, 39)),
        ("apiclus1", (183, 39)),
        ("apiclus2", (126, 40)),
        ("fiji", (18, 4)),
    ],
)
def test_datasets(name, shape):
    assert sg.datasets.load(name).shape == shape


def test_an_unknown_dataset():
    with pytest.raises(sg.SurveyError, match="not one of 'nhanes'"):
        sg.datasets.load("acs")


def test_warnings_point_at_the_callers_line(data, design):
    with pytest.warns(sg.SurveyWarning) as caught:
        sg.SurveyGLM.from_formula("z ~ np.sqrt(x)", data, design=design)
    assert caught[0].filename == __file__

"""The examples in docstrings and in the README run. The manual's are run by Sphinx."""

import doctest
import importlib
import pkgutil
import re
import runpy
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import surveyglm as sg


def test_docstrings():
    names = {"np": np, "pd": pd, "sm": sm, "sg": sg}
    modules = [
        importlib.import_module(each.name) for each in pkgutil.walk_packages(sg.__path__, "surveyglm.")
    ]
    results = [doctest.testmod(module, extraglobs=names) for module in modules]
    assert sum(each.attempted for each in results) > 40
    assert sum(each.failed for each in results) == 0


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
def test_the_readme_shows_what_the_first_run_does(capsys):
    readme = (Path(__file__).parents[1] / "README.rst").read_text(encoding="utf-8")
    code = textwrap.dedent(re.search(r"code:: python\n((?:\n| {4}.*\n)+)", readme)[1])
    printed = []
    for run in (lambda: exec(code, {}), lambda: runpy.run_module("surveyglm", run_name="__main__")):
        run()
        printed.append(set(capsys.readouterr().out.splitlines()))
    assert "Rao-Scott deviance G2 test" in printed[0]
    assert printed[0] <= printed[1]

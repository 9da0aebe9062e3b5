"""A few seeded draws of each property. ``python -m benchmarks.properties`` runs many."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import surveyglm as sg
from tests.properties import certificates, nulls, routes


@pytest.mark.parametrize("name", certificates.MODELS)
def test_what_converged_solves_its_equations(name):
    outcomes = [certificates.certify(np.random.default_rng(seed), name) for seed in range(40)]
    assert "not converged" not in outcomes
    assert sum(each in ("interior", "separated", "on a boundary") for each in outcomes) >= 30


@pytest.mark.parametrize(("name", "kind"), routes.CHECKS)
def test_two_routes_give_one_number(name, kind):
    draws = 6 if name == "table_against_compare" else 2
    outcomes = [
        routes.CHECKS[name, kind](np.random.default_rng([seed, len(kind)]), kind) for seed in range(draws)
    ]
    assert any(each.startswith("equal") for each in outcomes)


@pytest.mark.parametrize("setting", nulls.SETTINGS)
def test_no_default_test_rejects_its_null_far_too_often(setting):
    """So few draws show only gross faults. The long run finds sizes of up to 13% where PSUs are unequal."""
    draws = [nulls.one_draw(np.random.default_rng(seed), setting) for seed in range(20)]
    found = pd.DataFrame(draws).loc[:, lambda frame: [kind == "rejected" for _, kind in frame.columns]]
    assert found.notna().any().all()
    assert found.sum().max() <= stats.binom.isf(1e-3, 20, 0.13)
    assert 0.01 < found.mean().mean() < 0.12


@pytest.mark.parametrize("model", [sg.SurveyLogitQL, sg.SurveyPoissonQL])
def test_tests_of_fit_hold_their_size_beside_empty_cells(model):
    """60 cells of 40 rows with unequal weights, and a 4% outcome."""
    rng, pvalues = np.random.default_rng(0), []
    data = pd.DataFrame({"a": np.arange(2400) % 10, "b": np.arange(2400) // 400})
    for _ in range(60):
        data = data.assign(
            y=1 * (rng.random(2400) < 0.03 * np.exp(0.05 * data.a)), w=rng.lognormal(0, 0.6, 2400)
        )
        result = model.from_formula("y ~ a + b", data, design=sg.SurveyDesign(data, weights="w")).fit()
        pvalues.append(result.test_fit().pvalue)
    assert np.less(pvalues, 0.05).sum() <= stats.binom.isf(1e-3, 60, 0.05)

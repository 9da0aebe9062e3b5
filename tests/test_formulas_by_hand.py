"""Corners of the formulas, each against a calculation that shares no code with the package."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import surveyglm as sg
from tests.helpers import A_TOTALS, BINOMIAL, close, close_matrix, glm, numerical_covariance


@pytest.mark.parametrize("loose", [False, True], ids=["shared", "own"])
def test_a_slope_that_separates_only_with_the_group_effects(data, design, loose):
    """In two strata `dose` splits the outcomes, at a threshold that is not zero."""
    split = data.stratum.isin([2, 5])
    tied = split & (data.index % 3 == 0) & ~(loose & (data.stratum == 5))
    apart = split & ~tied
    data["dose"] = split * 3.0 * data.stratum + apart * (21 * data.y - 1) * (1 + data.index % 4)
    with pytest.warns(sg.SurveyWarning, match="No finite estimate"):
        result = glm("y ~ dose + x", data, design, BINOMIAL, within="stratum")
    rest = data[~apart]

    def estimate(factors):
        weights = (data.w * factors)[~apart]
        model = sm.GLM.from_formula("y ~ x + C(stratum)", rest, family=BINOMIAL, var_weights=weights)
        return model.fit(tol=1e-13).params[["x"]].to_numpy()

    assert result.converged and np.isnan(result.params["dose"])
    close(result.params[["x"]], estimate(1))
    close(result.bse["x"] ** 2, numerical_covariance(estimate, data).item())


def test_raking_to_one_margin(data, design):
    def weights(factors):
        w = data.w * factors
        return w * data.a.map(A_TOTALS) / w.groupby(data.a).transform("sum")

    raked = design.rake({"a": A_TOTALS})
    close(raked.weights, weights(1))
    close_matrix(
        sg.DomainMeans.from_data(data, "z", None, design=raked).cov_params(),
        numerical_covariance(lambda factors: np.array([np.average(data.z, weights=weights(factors))]), data),
    )


def test_an_error_printed_as_zero_comes_from_the_design_effect():
    frame = pd.DataFrame(
        {"a": list("pqr"), "p": [0.6, 0.39, 0.01], "se": [0.02, 0.02, 0], "deff": [2, 2, 1.5]}
    )
    table = sg.SurveyTable.from_published(frame, "a", proportion="p", nobs=1200, se="se", deff="deff")
    close(table.to_frame().se, [0.02, 0.02, np.sqrt(1.5 * 0.01 * 0.99 / 1200)])


def test_a_published_covariance_with_an_unknown_variance():
    frame = pd.DataFrame({"a": list("pqr"), "mean": [1.0, 2.0, 4.0]})
    cov = np.array([[0.3, np.nan, 0.1], [np.nan] * 3, [0.1, np.nan, 0.5]])
    with pytest.warns(sg.SurveyWarning, match=r"No variance is given for \(a=q\)"):
        means = sg.DomainMeans.from_published(frame, "mean", "a", cov=cov)
    assert np.isnan(means.bse["q"])
    close(means.test_contrast({"r": 1, "p": -1}).uncorrected, (4 - 1) ** 2 / (0.3 + 0.5 - 2 * 0.1))


def test_a_contrast_is_named_with_what_is_added_first(data, design):
    found = sg.DomainMeans.from_data(data, "z", "a", design=design).contrast([-1, 0.5, 0.5])
    means = (data.w * data.z).groupby(data.a).sum() / data.w.groupby(data.a).sum()
    close(found.params["0.5 q + 0.5 r - p"], (means["q"] + means["r"]) / 2 - means["p"])


def test_a_published_error_of_zero_is_exact_only_for_a_mean_of_zero_or_one():
    frame = pd.DataFrame({"a": list("pqrs"), "mean": [0, 1, 2, 0.5], "se": [0, 0, 0, 0.1]})
    with pytest.warns(sg.SurveyWarning, match=r"error of \(a=r\) is 0"):
        means = sg.DomainMeans.from_published(frame, "mean", "a", se="se")
    np.testing.assert_allclose(means.bse, [0, 0, np.nan, 0.1])


def test_a_printed_total_may_miss_by_the_rounding_of_its_cells_and_its_own():
    """Three cells and their total, each within 0.05, can be 0.2 apart and no more."""

    def read(total):
        shares = [10.1, 20.2, 15.3, 12.4, 30.3, 11.7, total, 54.4]
        frame = pd.DataFrame({"a": list("pppqqqpq"), "b": [*"uvwuvw", "All", "All"], "p": shares})
        return sg.SurveyTable.from_published(frame, ["a", "b"], proportion="p", nobs=900, deff=2, total="All")

    close(read(45.6 + 0.2).margin("a").proportions, [0.456, 0.544])
    with pytest.warns(sg.SurveyWarning, match="printed as 45.9, but its cells sum to 45.6"):
        read(45.6 + 0.3)


def test_pairs_have_the_raw_p_value_before_the_adjusted_one():
    frame = pd.DataFrame({"a": list("pqr"), "mean": [1.0, 2.0, 4.0]})
    means = sg.DomainMeans.from_published(frame, "mean", "a", cov=np.eye(3) / 8, df=10)
    t = np.array([-1, -3, -2]) / 0.5
    raw = 2 * stats.t.cdf(t, 10)
    close(means.pairwise(adjust="bonferroni").loc[:, "t":"pvalue"], np.column_stack([t, raw, 3 * raw]))


def test_glim_needs_a_residual_deviance():
    frame = pd.DataFrame({"a": list("ppqq"), "b": list("uvuv"), "p": 0.25})
    table = sg.SurveyTable.from_published(frame, ["a", "b"], proportion="p", nobs=400, deff=2)
    result = sg.SurveyLogLinear.from_formula("a + b", table).fit()
    with pytest.raises(sg.SurveyError, match="leaves some residual deviance"):
        result.test_terms("a", correction="glim")


@pytest.mark.parametrize(
    ("formula", "rows"), [("y ~ a", [[1, 0, 0], [0, 1, 0]]), ("y ~ 0 + a", [[1, 0, 0], [-1, 1, 0]])]
)
def test_a_boundary_hides_the_error_of_a_difference_in_any_coding(data, design, formula, rows):
    """Levels p and q have no events. The mean of p has an error of 0, and q less p has none."""
    data.loc[data.index % 5 == 0, "a"] = "p"
    data.loc[data.a != "r", "y"] = 0
    family = sm.families.Binomial(sm.families.links.Identity(), check_link=False)
    with pytest.warns(sg.SurveyWarning, match="on the boundary"):
        result = glm(formula, data, design, family)
    np.testing.assert_array_equal(np.ravel(result.t_test(np.array(rows)).sd), [0, np.nan])


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_standardised_residuals_of_cells_in_any_unit(data, design, unit):
    data["z"] *= unit
    cells = data.groupby(["a", "b"]).ngroup()

    def means(factors):
        return np.bincount(cells, data.w * factors * data.z) / np.bincount(cells, data.w * factors)

    x = np.column_stack([np.repeat(np.eye(3), 2, axis=0), [0, 1] * 3])
    weighted = x.T * np.bincount(cells, data.w)
    away = np.eye(6) - x @ np.linalg.solve(weighted @ x, weighted)
    se = np.sqrt(np.diag(away @ numerical_covariance(means, data) @ away.T))
    result = sg.SurveyDomainGLM.from_formula("z ~ a + b", data, design=design).fit()
    close(result.cell_frame().residual, away @ means(1) / se)

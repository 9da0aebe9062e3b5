"""Models of domain means against Bellhouse and Rao, and section 3 of Rao and Scott."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import surveyglm as sg
from tests.helpers import BINOMIAL, close, close_matrix, glm

POISSON = sm.families.Poisson()


@pytest.fixture
def fiji():
    frame = sg.datasets.load("fiji")
    means = sg.DomainMeans.from_published(
        frame, "children", ["years_married", "education"], nobs="nobs", deff=2, diff_deff=1.2
    )
    with pytest.warns(sg.SurveyWarning, match=r"indefinite, which gives years_married\[T.15-19\]"):
        return sg.SurveyPoissonQL.from_formula("children ~ years_married + education", means).fit()


def test_fiji_figures(fiji):
    test = fiji.test_fit(correction="first-order")
    assert (round(test.uncorrected, 4), round(test.factor, 4), round(test.statistic, 3), test.df) == (
        5.9118,
        1.2029,
        4.915,
        10,
    )
    test = fiji.test_terms("education", correction="first-order")
    assert (round(test.uncorrected, 3), round(test.factor, 4), round(test.statistic, 2)) == (
        12.194,
        1.3397,
        9.10,
    )
    assert round(np.linalg.eigvalsh(fiji._cells.cov)[0], 3) == -0.239
    assert fiji.bse.isna().sum() == 3
    assert fiji.test_fit().correction == "second-order"
    close(fiji.test_fit(correction="mean-deff").factor, 2)


def test_closed_forms_22_and_25(data, design):
    means = sg.DomainMeans.from_data(data, "count", ["a", "c"], design=design)
    result = sg.SurveyPoissonQL.from_formula("count ~ a + C(c)", means, domain_weights="sample").fit()
    x, v, n = result.model.exog, means.cov_params().to_numpy(), 360
    w, y = np.diag(means.nobs / n), np.diag(means.params)
    trace = np.trace(n * v @ w @ np.linalg.inv(y)) - np.trace(
        n * v @ w @ x @ np.linalg.solve(x.T @ w @ y @ x, x.T @ w)
    )
    close(result.test_fit().factor, trace / 6)
    close(
        result.test_fit().uncorrected,
        (means.nobs * (means.params - result.fittedvalues) ** 2 / result.fittedvalues).sum(),
    )
    x1, x2 = x[:, :3], x[:, 3:]
    x2 = x2 - x1 @ np.linalg.solve(x1.T @ w @ y @ x1, x1.T @ w @ y @ x2)
    close(
        result.test_terms("C(c)").factor,
        np.trace(n * np.linalg.solve(x2.T @ w @ y @ x2, x2.T @ w @ v @ w @ x2)) / 3,
    )


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("y", BINOMIAL),
        ("y", sm.families.Binomial(sm.families.links.Probit())),
        ("count", POISSON),
        ("z", None),
        ("size", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_cells_have_the_coefficients_of_rows(data, design, response, family):
    cells = sg.SurveyDomainGLM.from_formula(
        f"{response} ~ a + c + I(c**2)", data, design=design, family=family
    ).fit()
    close(cells.params, glm(f"{response} ~ a + c + I(c**2)", data, design, family).params)
    # The cells' weights are estimated too, which matters to the variance only where the model misses a cell.
    cells = sg.SurveyDomainGLM.from_formula(f"{response} ~ a * b", data, design=design, family=family).fit()
    rows = glm(f"{response} ~ a * b", data, design, family)
    close_matrix(cells.cov_params(), rows.cov_params())
    close(cells.get_prediction(data.head()).summary_frame(), rows.get_prediction(data.head()).summary_frame())


@pytest.mark.parametrize("statistic", ["pearson", "deviance"])
def test_a_logit_has_the_fit_of_its_log_linear_model(data, design, statistic):
    logit = sg.SurveyLogitQL.from_formula("y ~ a + b", data, design=design).fit()
    table = sg.SurveyLogLinear.from_formula("a*b + y*a + y*b", data, design=design).fit()
    pairs = [(logit.test_fit(statistic=statistic), table.test_fit(statistic=statistic))]
    pairs.append((logit.test_terms("a", statistic=statistic), table.test_terms("y:a", statistic=statistic)))
    for ours, theirs in pairs:
        close(
            [ours.uncorrected, ours.pvalue, *ours.eigenvalues],
            [theirs.uncorrected, theirs.pvalue, *theirs.eigenvalues],
        )


def test_labour_force_formulas():
    # The paper's cells are not printed, so these are made up, with its shape and mean design effect.
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        itertools.product(range(17, 65, 5), [2, 7, 10, 12, 13, 16]), columns=["age", "years"]
    )
    frame = frame.assign(p=rng.uniform(0.8, 0.95, 60), n=200, deff=1.905 + np.linspace(-0.5, 0.5, 60))
    means = sg.DomainMeans.from_published(
        frame, "p", ["age", "years"], nobs="n", deff="deff", eigenvalues=[4, 3, 2]
    )
    result = sg.SurveyLogitQL.from_formula("p ~ age + I(age**2) + years + I(years**2)", means).fit()
    fit = result.test_fit(statistic="deviance")
    nested = result.test_terms("I(years**2)", statistic="deviance")
    assert round(fit.summary_frame().factor["conservative"], 3) == 2.078
    close(nested.summary_frame().factor[["conservative", "eigenvalue-bound"]], [114.3, 4])
    close(fit.summary_frame().factor["eigenvalue-bound"], (4 + 3 + 53 * 2) / 55)
    glim = nested.summary_frame().loc["glim"]
    close([glim.statistic, glim.df_num, glim.df_denom], [nested.uncorrected / (fit.uncorrected / 55), 1, 55])


def test_published_shares_give_the_microdata_fit(data, design):
    means = sg.DomainMeans.from_data(data, "y", ["a", "c"], design=design)
    frame = means.to_frame().assign(share=data.groupby(["a", "c"]).w.sum().to_numpy())
    published = sg.DomainMeans.from_published(
        frame, "mean", ["a", "c"], nobs="nobs", shares="share", cov=means.cov_params(), df=18
    )
    ours, theirs = (sg.SurveyLogitQL.from_formula("y ~ a + c", each).fit() for each in (means, published))
    close(ours.summary_frame(), theirs.summary_frame())
    close(ours.test_fit().summary_frame(), theirs.test_fit().summary_frame())


def test_gaussian_cells_are_the_modified_wald_test(data, design):
    means = sg.DomainMeans.from_data(data, "z", "c", design=design)
    result = sg.SurveyDomainGLM.from_formula("z ~ 1", means).fit()
    close(result.test_fit().pvalue, means.test_terms("c", weighting="share").pvalue)
    rescaled = sg.SurveyDomainGLM.from_formula("I(1000 * z) ~ 1", data, design=design, by="c").fit()
    close(rescaled.test_fit().uncorrected, result.test_fit().uncorrected)


def test_compare_refits_a_coarser_model(data, design):
    large, small = (
        sg.SurveyLogitQL.from_formula(formula, data, design=design).fit()
        for formula in ("y ~ a + b", "y ~ a")
    )
    close(large.compare(small).pvalue, large.test_terms("b").pvalue)


@pytest.mark.parametrize(
    ("kind", "response", "value"), [(sg.SurveyPoissonQL, "count", 0), (sg.SurveyLogitQL, "y", 1)]
)
def test_cells_on_the_edge(data, design, kind, response, value):
    data.loc[(data.a == "p") & (data.c == 1), response] = value
    result = kind.from_formula(f"{response} ~ a + C(c)", data, design=design).fit()
    assert result.bse.notna().all()
    assert result.test_fit().pvalue < 0.05
    assert np.isfinite(result.cell_frame().residual).all()
    with pytest.warns(sg.SurveyWarning, match=r"edge of the range: \(a=p, c=1\)"):
        kind.from_formula(f"{response} ~ a * C(c)", data, design=design).fit()


def test_cells_of_one_row_and_none(data, design):
    rare = (data.a == "p") & (data.c < 3)
    with pytest.warns(sg.SurveyWarning, match=r"\(a=p, c=.\) (lies within one PSU|is unknown)"):
        model = sg.SurveyPoissonQL.from_formula(
            "count ~ a + C(c)", data, design=design, subset=~rare | (rare.cumsum() == 1)
        )
    assert model.fit().test_fit().df == 5


def test_bad_models(data, design):
    means = sg.DomainMeans.from_data(data, "z", "a", design=design)
    frame = means.to_frame()
    for call, message in [
        (
            lambda: sg.SurveyLogitQL.from_formula("y ~ x", data, design=design),
            "If x is continuous, use SurveyGLM",
        ),
        (
            lambda: sg.SurveyLogitQL.from_formula("z ~ a", means),
            r"outside the range of the Binomial family in \(a=p\)",
        ),
        (lambda: sg.SurveyPoissonQL.from_formula("np.log(z) ~ a", means), "these are means of z"),
        (lambda: sg.SurveyPoissonQL.from_formula("z ~ a", means, family=BINOMIAL), "its own family"),
        (lambda: sg.SurveyPoissonQL.from_formula("z ~ a + b", data, design=design, by="a"), "lacks b"),
        (
            lambda: sg.SurveyPoissonQL.from_formula(
                "z ~ a", sg.DomainMeans.from_published(frame, "mean", "a")
            ),
            "give nobs=",
        ),
        (
            lambda: sg.SurveyDomainGLM.from_formula(
                "z ~ a", sg.DomainMeans.from_published(frame, "mean", "a", nobs="nobs", deff=2)
            ),
            "needs variance=",
        ),
    ]:
        with pytest.raises(sg.SurveyError, match=message):
            call()


def test_published_eigenvalues_stay_a_bound_under_overdispersion(data, design):
    means = sg.DomainMeans.from_data(
        data.assign(count=50 * data["count"]), "count", ["a", "b"], design=design
    )
    given = {"nobs": "nobs", "se": "se", "deff": "deff", "eigenvalues": means.eigenvalues}
    published = sg.DomainMeans.from_published(means.to_frame(), "mean", ["a", "b"], **given)
    full, bound = (
        sg.SurveyPoissonQL.from_formula("count ~ a + b", each, domain_weights="sample").fit().test_fit()
        for each in (means, published)
    )
    assert bound.correction == "eigenvalue-bound"
    assert full.factor < bound.factor < 5 * full.factor


def test_cells_on_the_edge_keep_their_published_deff():
    frame = pd.DataFrame({"x": range(5), "p": [0, 0.1, 0, 0.3, 0.4], "n": 30})
    means = sg.DomainMeans.from_published(frame, "p", "x", nobs="n", deff=2)
    close(sg.SurveyLogitQL.from_formula("p ~ x", means).fit().test_fit().factor, 10 / 3)


def test_domains_of_few_psus(data, design):
    with pytest.warns(sg.SurveyWarning, match="very few PSUs"):
        sg.SurveyDomainGLM.from_formula("z ~ pair", data, design=design)
    with pytest.warns(sg.SurveyWarning):
        assert sg.SurveyDomainGLM.from_formula("z ~ district", data, design=design).fit().bse.isna().all()


@pytest.mark.parametrize("family", [sm.families.Gaussian(), sm.families.Poisson()])
def test_a_working_covariance_that_is_not_diagonal(data, design, family):
    means = sg.DomainMeans.from_data(data, "count", ["a", "c"], design=design)
    y, cov, same = means.params.to_numpy(), means.cov_params().to_numpy(), np.kron(np.eye(3), np.ones((4, 4)))

    def working(mu):
        return np.sqrt(np.outer(mu, mu)) * (np.eye(12) + 0.6 * same + 0.1 * np.eye(12)[::-1]) / 30

    result = sg.SurveyDomainGLM.from_formula("count ~ a + c", means, family=family, working_cov=working).fit()
    mu, x = np.asarray(result.fittedvalues), np.asarray(result.model.exog)
    slopes, precision = x / family.link.deriv(mu)[:, None], np.linalg.inv(working(mu))
    pull = np.linalg.solve(slopes.T @ precision @ slopes, slopes.T @ precision)
    close(pull @ (y - mu), 0, atol=1e-8)
    close(result.bse, np.sqrt(np.diag(pull @ cov @ pull.T)))
    rest, test = np.eye(12) - slopes @ pull, result.test_fit()
    close(test.uncorrected, (y - mu) @ precision @ (y - mu))
    close(test.factor, np.trace(rest @ cov @ rest.T @ precision) / 8)
    with pytest.raises(sg.SurveyError, match="positive definite"):
        sg.SurveyDomainGLM.from_formula("count ~ a", means, working_cov=same)
    with pytest.warns(sg.SurveyWarning, match="design's own covariance"):
        sg.SurveyDomainGLM.from_formula("count ~ a", means, working_cov=3 * cov)

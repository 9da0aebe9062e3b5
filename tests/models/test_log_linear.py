"""SurveyLogLinear against the formulas and figures of Rao and Scott (1987)."""

import itertools

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import surveyglm as sg
from tests.helpers import MAKERS, close, close_matrix, numerical_covariance


def fit(formula, table, **options):
    return sg.SurveyLogLinear.from_formula(formula, table, **options).fit()


@pytest.fixture
def table(data, design):
    return sg.SurveyTable.from_data(data, ["a", "b", "c"], design=design)


def eigenvalues(reference, actual):
    return np.sort(np.linalg.eigvals(np.linalg.solve(reference, actual)).real)[::-1]


@pytest.mark.parametrize("deff_at", ["observed", "fitted"])
def test_eigenvalues_against_the_papers_matrices(table, deff_at):
    large, small = fit("a*b + b*c", table), fit("a + b + c", table)
    p, cov, n = table.proportions.to_numpy(), table.cov.to_numpy(), table.nobs
    pi = p if deff_at == "observed" else large.fittedvalues.to_numpy()
    c = linalg.null_space(large.model.exog.T) / pi[:, None]
    close(
        large.test_fit(deff_at=deff_at).eigenvalues, eigenvalues(c.T * pi @ c / n, c.T @ cov @ c), atol=1e-12
    )

    pi = p if deff_at == "observed" else small.fittedvalues.to_numpy()
    multinomial, x1 = np.diag(pi) - np.outer(pi, pi), small.model.exog[:, 1:]
    x2 = large.model.exog[:, [":" in name for name in large.params.index]]
    x2 = x2 - x1 @ np.linalg.solve(x1.T @ multinomial @ x1, x1.T @ multinomial @ x2)
    test = large.compare(small, deff_at=deff_at)
    close(test.eigenvalues, eigenvalues(x2.T @ multinomial @ x2 / n, x2.T @ cov @ x2))
    close(test.uncorrected, n * ((large.fittedvalues - small.fittedvalues) ** 2 / small.fittedvalues).sum())
    for statistic in ("pearson", "deviance", "score", "wald"):
        options = {"statistic": statistic, "deff_at": deff_at}
        close(large.test_terms("a:b + b:c", **options).pvalue, large.compare(small, **options).pvalue)


def test_glim(table):
    large, small = fit("a*b + c", table), fit("a + b + c", table)
    residual, null = (each.test_fit(statistic="deviance") for each in (large, small))
    test = large.test_terms("a:b", correction="glim")
    close(
        [test.statistic, test.df_num, test.df_denom],
        [(null.uncorrected - residual.uncorrected) / 2 / (residual.uncorrected / 15), 2, 15],
    )


def test_residuals_and_coefficients_by_perturbation(data, table):
    result, cells = fit("a*b + c", table), data.groupby(["a", "b", "c"]).ngroup()

    def estimate(factors):
        p = np.bincount(cells, data.w * factors) / (data.w * factors).sum()
        found = sm.GLM(p, result.model.exog, family=sm.families.Poisson()).fit(tol=1e-14)
        return np.concatenate([p - found.mu, found.params])

    cov = numerical_covariance(estimate, data, 1e-4)
    close(result.cell_frame().residual, estimate(1)[:24] / np.sqrt(cov.diagonal()[:24]))
    close_matrix(result.cov_params(), cov[24:, 24:])


def test_deffs_are_one_under_multinomial_sampling(table):
    p = fit("a + b + c", table).fittedvalues
    frame, cov = p.rename("p").reset_index(), (np.diag(p) - np.outer(p, p)) / 500
    published = sg.SurveyTable.from_published(frame, ["a", "b", "c"], proportion="p", nobs=500, cov=cov)
    close(fit("a + b + c", published).deff, np.ones(7))


def test_scores(data, design):
    data["grade"] = pd.Categorical(
        data.c.map({1: "low", 2: "fair", 3: "good", 4: "top"}), ["low", "fair", "good", "top"], ordered=True
    )
    numeric, ranked = (fit(f"y + {name} + I(y):I({name})", data, design=design) for name in ("c", "grade"))
    assert len(numeric.params) == 6
    close(ranked.params, numeric.params)
    close(ranked.predict(data.head()), numeric.predict(data.head()))
    with pytest.raises(sg.SurveyError, match="needs scores"):
        fit("a + y + I(a):I(y)", data, design=design)


def test_structural_zeros(data, design):
    table = sg.SurveyTable.from_data(data, ["a", "c"], design=design, subset="not (a == 'p' and c == 1)")
    assert fit("a + c", table).test_fit().df == 6
    for marked in ([("p", 1)], [{"c": 1, "a": "p"}], "a == 'p' and c == 1"):
        result = fit("a + c", table, structural_zeros=marked)
        assert result.test_fit().df == 5
    close(result.predict(table.to_frame()), [0, *result.fittedvalues])
    kept = table.to_frame()[1:]
    expected = sm.GLM(kept.proportion, patsy.dmatrix("a + C(c)", kept), family=sm.families.Poisson()).fit(
        tol=1e-14
    )
    close(result.fittedvalues, expected.mu)
    with pytest.raises(
        sg.SurveyError, match=r"\(a=q, c=1\) is marked as a structural zero, but is not empty"
    ):
        fit("a + c", table, structural_zeros=[("q", 1)])


def test_estimates_that_do_not_exist_are_flagged(data, design):
    table = sg.SurveyTable.from_data(
        data, ["a", "b", "c"], design=design, subset="not (a == 'q' and b == 'yes')"
    )
    with pytest.warns(
        sg.SurveyWarning, match=r"exists for a\[T.q\]:b\[T.yes\], because.*\(a=q, b=yes, c=1\)"
    ):
        result = fit("a*b + c", table)
    assert result.params.isna().sum() == 1
    assert 0 < result.test_fit().pvalue < 1
    assert result.test_terms("a:b").pvalue < 1e-4


def test_a_poststratified_table_has_lower_rank(data):
    table = sg.SurveyTable.from_data(data, ["a", "b"], design=MAKERS["poststratified"](data))
    assert (table.eigenvalues > 1e-9).sum() == 3
    assert 0 < fit("a + b", table).test_fit(correction="exact").pvalue < 1
    with pytest.raises(sg.SurveyError, match="has rank 3"):
        table.test_proportions(np.ones(6), statistic="wald")


def test_without_a_covariance_errors_are_nan(table):
    published = sg.SurveyTable.from_published(
        table.to_frame(), ["a", "b", "c"], proportion="proportion", nobs=360, deff="deff"
    )
    result = fit("a*b + c", published)
    close(result.params, fit("a*b + c", table).params)
    with pytest.warns(sg.SurveyWarning, match="need the covariance between cells"):
        assert result.bse.isna().all()
    text = str(result.summary())
    assert "need the covariance" in text
    assert "The correction is 'conservative', from the cells' design effects" in text


def test_bad_models(data, design, table):
    for call, message in [
        (lambda: fit("y ~ a", table), "has no response"),
        (lambda: fit("a + d", table), "no such column"),
        (lambda: fit("0 + I(c)", table), "needs its intercept"),
        (lambda: fit("a", table, design=design), "design goes with rows"),
        (lambda: fit("a", data), "together with design="),
        (lambda: fit("a*b*c", table).test_fit(), "saturated"),
        (lambda: fit("a*b", table).compare(fit("c", table)), "not nested"),
    ]:
        with pytest.raises(sg.SurveyError, match=message):
            call()


# ---- From design effects alone

CANADA = {"sex": 2, "drugs": 5, "age": 4}


def canada(cells, margins):
    """A made-up table in the shape of the Canada Health Survey's, whose cells were not printed."""
    frame = pd.DataFrame(itertools.product(*map(range, CANADA.values())), columns=list(CANADA)).assign(
        p=1 / 40
    )
    frames = [frame[list(names)].drop_duplicates().assign(deff=deff) for names, deff in margins.items()]
    given = {"proportion": "p", "nobs": 31668, "deff": cells, "margin_deffs": frames}
    return sg.SurveyTable.from_published(frame, list(CANADA), **given)


def test_the_arithmetic_of_a_bound_from_one_way_margins():
    """(2.4) and (2.6): each model gets the expected deviance of independence, over its own df."""
    table = canada(1.8, {("sex",): 0.5, ("drugs",): 2.5, ("age",): 1.1})
    expected = 39 * 1.8 - 1 * 0.5 - 4 * 2.5 - 3 * 1.1
    for formula, df in {
        "sex + drugs + age": 31,
        "sex + drugs*age": 19,
        "drugs + sex*age": 28,
        "age + sex*drugs": 27,
        "sex*age + drugs*age": 16,
        "sex*drugs + drugs*age": 15,
        "sex*drugs + sex*age": 24,
    }.items():
        test = fit(formula, table).test_fit()
        assert (test.correction, test.df) == ("first-order" if df == 31 else "nearly-conservative", df)
        close(test.factor, expected / df)


def test_the_arithmetic_of_the_bounds_without_a_three_factor_interaction():
    margins = {(name,): 1.0 for name in CANADA} | dict.fromkeys(itertools.combinations(CANADA, 2), 1.5)
    result = fit("(sex + drugs + age)**2", canada(1.614, margins))
    test = result.test_fit()
    assert "closest computable model, sex*drugs + drugs*age" in " ".join(str(test).split())
    close([test.df, test.factor], [12, (39 * 1.614 - 9 * 1.5 - 19 * 1.5 + 4 * 1.0) / 12])
    close(result.test_fit(correction="conservative").factor, 39 * 1.614 / 12)


def random_table(seed, shape):
    """A table from a random stratified cluster sample, and the same as published with all its margins'
    deffs."""
    rng, names, n = np.random.default_rng(seed), list("abcde")[: len(shape)], 4000
    psu = rng.integers(0, 40, n)
    data = pd.DataFrame(
        {
            name: (rng.integers(0, k, n) + (rng.random(n) < 0.4) * psu * rng.integers(1, 9)) % k
            for name, k in zip(names, shape, strict=True)
        }
    )
    data = data.assign(psu=psu, stratum=psu % 5, w=rng.lognormal(0, 0.5, n))
    table = sg.SurveyTable.from_data(
        data, names, design=sg.SurveyDesign(data, weights="w", strata="stratum", clusters="psu")
    )
    margins = [
        table.margin(list(by)).to_frame()
        for k in range(1, len(names))
        for by in itertools.combinations(names, k)
    ]
    given = {"deff": "deff", "margin_deffs": margins, "eigenvalues": table.eigenvalues}
    return table, sg.SurveyTable.from_published(
        table.to_frame(), names, proportion="proportion", nobs=n, **given
    )


DECOMPOSABLE = [
    "a + b",
    "a + b + c + d",
    "a*b + c*d",
    "a*b + b*c + c*d",
    "a*b*c + c*d",
    "a*b*c + b*c*d",
    "a*b + a*c + a*d + d*e",
    "a*b*c + a*b*d + a*e",
]
seeds, shapes = st.integers(0, 10**6), st.tuples(*[st.integers(2, 3)] * 2, *[st.just(2)] * 3)


@given(seeds, shapes, st.sampled_from(DECOMPOSABLE))
def test_closed_form_equals_the_full_covariance_at_the_fitted_cells(seed, shape, formula):
    table, published = random_table(seed, shape)
    test = fit(formula, published).test_fit(deff_at="fitted")
    assert (test.correction, test.eigenvalues) == ("first-order", None)
    close(test.factor, fit(formula, table).test_fit(deff_at="fitted").factor, 1e-8)


@given(seeds, shapes)
def test_nested_closed_form(seed, shape):
    table, published = random_table(seed, shape)
    tests = [
        fit("a*b*c + c*d", each).test_terms("a:b:c + a:c", deff_at="fitted", correction="first-order")
        for each in (table, published)
    ]
    close(tests[1].factor, tests[0].factor, 1e-8)


@given(
    seeds,
    shapes,
    st.sampled_from([*DECOMPOSABLE, "(a + b + c + d)**2", "a*b + b*c + c*d + a*d", "a + b + I(a):I(b) + c"]),
)
def test_true_bounds_are_at_least_the_factor(seed, shape, formula):
    table, published = random_table(seed, shape)
    term = fit(formula, table).model._spec.terms.testable[-1]
    for test in (lambda result: result.test_fit(), lambda result: result.test_terms(term)):
        exact, bounds = test(fit(formula, table)).factor, test(fit(formula, published)).summary_frame().factor
        assert exact <= bounds["eigenvalue-bound"] * (1 + 1e-9) <= bounds["conservative"] * (1 + 2e-9)


@pytest.mark.parametrize(
    ("large", "term", "below", "above"),
    [
        ("a*b*c + d", "a:b:c", "a*b + a*c + d", "a*b*c + d"),
        ("a*b + a*c + b*c + d", "b:c", "a*b + a*c + d", "a*b*c + d"),
        ("a*b + a*c + b*c + c*d", "c:d", "a*b + a*c + d", "a*b*c + c*d"),
    ],
)
def test_the_three_bracketing_cases(large, term, below, above):
    _, published = random_table(0, (4, 3, 2, 2))
    test = fit(large, published).test_terms(term, correction="nearly-conservative")
    inner, outer = (fit(formula, published).test_fit() for formula in (below, above))
    close(test.factor, (inner.df * inner.factor - outer.df * outer.factor) / test.df)
    bounds = test.summary_frame().factor[["nearly-conservative", "eigenvalue-bound", "conservative"]]
    close(fit(large, published).test_terms(term).factor, bounds.min())


def test_row_effects(data, design):
    result = fit("a + c + a:I(c)", data, design=design)
    by_hand = fit("a + c + I((a == 'q') * c) + I((a == 'r') * c)", data, design=design)
    assert list(result.params.index[-2:]) == ["a[q]:I(c)", "a[r]:I(c)"]
    close(result.summary_frame(), by_hand.summary_frame())
    close(result.predict(data), by_hand.predict(data))
    close(fit("a * c", data, design=design).compare(result).pvalue, result.test_fit().pvalue)
    with pytest.raises(sg.SurveyError, match="collinear"):
        fit("c + I(c)", data, design=design)


def test_glim_as_a_default_draws_a_warning(table):
    bare = sg.SurveyTable.from_published(table.to_frame(), ["a", "b", "c"], proportion="proportion", nobs=360)
    with pytest.warns(sg.SurveyWarning, match="lack of fit stands in"):
        assert fit("a*b + c", bare).test_terms("a:b").correction == "glim"


def test_coefficients_that_the_design_fixes_have_no_error(data):
    result = fit("a + b", data, design=MAKERS["poststratified"](data))
    assert (result.bse == 0).tolist() == [False, True, True, False]

"""Each correction against its formula, and the exact law against closed forms."""

import numpy as np
import pytest
from scipy import integrate, stats

import surveyglm as sg
from surveyglm._inference.corrected import correct
from surveyglm._inference.corrections import Evidence
from surveyglm._inference.quadratic_form import weighted_chi2_sf
from tests.helpers import close

DEFFS = np.array([3.0, 1.5, 1.0, 0.5])
EVIDENCE = Evidence("h", "pearson", 14.0, 4, 20.0, DEFFS)
K0 = 36 / 12.5


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("none", (14, 4, np.inf)),
        ("first-order", (14 * 4 / 6, 4, np.inf)),
        ("second-order", (14 * 6 / 12.5, K0, np.inf)),
        ("F", (14 / 6, K0, 20 * K0)),
        ("small-sample", (14 / 6, (21 * K0 - 2) / (20 - K0), 20 * (21 * K0 - 2) / (20 - K0))),
    ],
)
def test_formulas(name, expected):
    test = correct(EVIDENCE, name)
    close([test.statistic, test.df_num, test.df_denom], expected)
    assert (test.correction, test.uncorrected, test.df) == (name, 14, 4)
    assert repr(name) in str(test)


@pytest.mark.parametrize(
    ("name", "expected"), [("none", (14, 4, np.inf)), ("F", (3.5, 4, 20)), (None, (14 * 17 / 80, 4, 17))]
)
def test_wald_formulas(name, expected):
    test = correct(Evidence("h", "wald", 14.0, 4, 20.0), name)
    close([test.statistic, test.df_num, test.df_denom], expected)


@pytest.mark.parametrize("kind", ["pearson", "wald"])
@pytest.mark.parametrize("df", [20.0, np.inf])
def test_statistic_and_pvalue_belong_together(kind, df):
    frame = correct(Evidence("h", kind, 14.0, 4, df, DEFFS), None).summary_frame()
    assert len(frame) == (6 if kind == "pearson" else 3)
    for row in frame.itertuples():
        law = stats.chi2(row.df_num) if np.isinf(row.df_denom) else stats.f(row.df_num, row.df_denom)
        close(row.pvalue, law.sf(row.statistic))


def test_small_sample_df_stay_in_range():
    assert correct(Evidence("h", "pearson", 5.0, 4, 3.0, np.ones(4)), "small-sample").df_num == 4
    close(correct(Evidence("h", "pearson", 5.0, 4, 9.0, np.array([1.0, 0, 0, 0])), "small-sample").df_num, 1)


def test_defaults_and_what_is_missing():
    assert correct(EVIDENCE, None).correction == "F"
    no_df = Evidence("h", "pearson", 14.0, 4, None, DEFFS)
    assert correct(no_df, None).correction == "second-order"
    with pytest.raises(
        sg.SurveyError, match=r"needs the design's degrees of freedom.*allows 'none', 'first-order'"
    ):
        correct(no_df, "F")
    with pytest.raises(sg.SurveyError, match="'adjusted' is not one of"):
        correct(EVIDENCE, "adjusted")
    with pytest.warns(sg.SurveyWarning, match="not corrected"):
        assert correct(Evidence("h", "pearson", 14.0, 4, None), None).correction == "none"


@pytest.mark.parametrize("k", [1, 2, 3, 10, 100, 3000])
@pytest.mark.parametrize("p", [1 - 1e-9, 0.99, 0.6, 0.4, 0.05, 1e-6, 1e-12, 1e-100])
def test_exact_law_with_equal_weights(k, p):
    close(weighted_chi2_sf(2.5 * stats.chi2.isf(p, k), np.full(k, 2.5)), p, 1e-8)


@pytest.mark.parametrize("weights", [[3.0, 1.0], [5.0, 1.0, 0.2, 0.01], [1.0, 1e-6]])
@pytest.mark.parametrize("x", [0.1, 2, 10, 60, 300])
def test_exact_law_with_paired_weights(weights, x):
    # Each pair is exponential, so the tail is a finite mixture.
    terms = [np.exp(-x / (2 * w)) * np.prod([w / (w - v) for v in weights if v != w]) for w in weights]
    close(weighted_chi2_sf(x, np.repeat(weights, 2)), sum(terms), 1e-8)


@pytest.mark.parametrize(("small", "count"), [(0.3, 1), (1e-3, 1), (0.01, 500), (0.5, 40)])
@pytest.mark.parametrize("excess", [0.5, 5, 55])
def test_exact_law_by_convolution(small, count, excess):
    x, rest = small * count + excess, stats.chi2(count, scale=small)
    inner = integrate.quad(
        lambda t: 2 * stats.norm.pdf(t) * rest.sf(x - t * t),
        0,
        np.sqrt(x),
        epsabs=0,
        epsrel=1e-11,
        limit=500,
        points=[np.sqrt(excess), np.sqrt(max(x - 30 * small, 0))],
    )
    close(weighted_chi2_sf(x, np.array([1.0, *[small] * count, 0.0])), inner[0] + stats.chi2.sf(x, 1), 1e-7)

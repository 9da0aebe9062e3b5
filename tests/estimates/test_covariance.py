"""SurveyCovariance against Hausman and Jain's formulas, written out naively."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from statsmodels.multivariate.cancorr import CanCorr

import surveyglm as sg
from tests.helpers import close, close_matrix, glm, numerical_covariance

NAMES = ["x", "z", "u"]
LEVELS = ["total", "within", "between"]


def moments_of(data, design, names=NAMES, **options):
    return sg.SurveyCovariance.from_data(data, names, design=design, **options)


def naive(data, w, names=NAMES, corrected=False):
    values, w = data[names].to_numpy(dtype=float), np.asarray(w)
    mean, out, noise = np.average(values, axis=0, weights=w), {"within": 0, "between": 0}, 0
    for rows in data.groupby("district").indices.values():
        if w[rows].any():
            own = np.average(values[rows], axis=0, weights=w[rows])
            out["within"] += (values[rows] - own).T * w[rows] @ (values[rows] - own) / w.sum()
            out["between"] += w[rows].sum() * np.outer(own - mean, own - mean) / w.sum()
            noise += (w[rows] ** 2).sum() / w[rows].sum() / w.sum()
    total = np.cov(values.T, aweights=w, ddof=0)
    if corrected:
        out = {"within": out["within"] / (1 - noise), "between": total - out["within"] / (1 - noise)}
    return {"total": total, **out}


def test_table_2():
    data = pd.DataFrame({"office": [1, 1, 2, 2], "x": [5, 6, 2, 3], "y": [30, 40, 70, 80]})
    moments = moments_of(data, sg.SurveyDesign(data, clusters="office"), ["x", "y"])
    close(moments.mean, [4, 55])
    close(moments.cov("total"), [[2.5, -27.5], [-27.5, 425]])
    close(moments.cov("within"), [[0.25, 2.5], [2.5, 25]])
    close(moments.cov("between"), [[2.25, -30], [-30, 400]])
    assert [round(moments.corr(level).iloc[0, 1], 2) for level in LEVELS] == [-0.84, 1, -1]
    assert "-0.8437  1.0000  -1.0000" in str(moments.summary())


def test_equations_12_to_15_in_each_stratum(data, design):
    strata = moments_of(data, design, bias_correction=True).by_stratum()
    assert list(strata) == [1, 2, 3, 4, 5, 6]
    for label, part in data.groupby("stratum"):
        deviations = (part[NAMES] - np.average(part[NAMES], axis=0, weights=part.w)).mul(
            part.w / part.w.sum(), axis=0
        )
        totals, expected = deviations.groupby(part.psu).sum(), naive(part, part.w)
        third = 4 / 3 * totals.T @ totals
        close_matrix(strata[label].cov_mean, third)
        for level in LEVELS:
            close_matrix(strata[label].cov(level), expected[level] + (level != "within") * third)


def test_shares(data, design):
    shares = moments_of(data, design).shares
    expected, by_stratum = naive(data, data.w), naive(data.assign(district=data.stratum), data.w)
    close(shares["between"], expected["between"].diagonal() / expected["total"].diagonal())
    close(shares["between_strata"], by_stratum["between"].diagonal() / expected["total"].diagonal())


@given(st.integers(0, 10**6), st.integers(8, 60), st.booleans())
def test_total_is_within_plus_between(seed, n, corrected):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=NAMES).assign(
        district=rng.integers(0, n // 2, n), w=rng.lognormal(size=n)
    )
    data.loc[:1, "district"] = [-1, -2]
    data.loc[n - 2 :, "u"], data.loc[2:3, "district"] = np.nan, 0
    moments = moments_of(
        data, sg.SurveyDesign(data, weights="w", clusters="district"), noise_correction=corrected
    )
    close_matrix(
        moments.cov("within") + moments.cov("between"), naive(data.dropna(), data.dropna().w)["total"], 1e-12
    )


def test_a_large_mean_loses_no_accuracy(data, design):
    data[NAMES] = (data[NAMES] + 1e9) - 1e9
    plain, shifted = moments_of(data, design), moments_of(data.assign(**(data[NAMES] + 1e9)), design)
    for level in LEVELS:
        close_matrix(shifted.cov(level), plain.cov(level), 1e-12)
        close(shifted.regress("z ~ x + u", level).bse, plain.regress("z ~ x + u", level).bse, 1e-10)


def functions(matrix):
    sd = np.sqrt(matrix.diagonal())
    return np.concatenate(
        [matrix[np.triu_indices(2)], [matrix[0, 1] / sd.prod(), matrix[0, 1] / matrix[0, 0]]]
    )


def errors(moments, level):
    return [
        *moments.cov_estimates(level).bse,
        *moments.corr_estimates(level).bse,
        *moments.regress("z ~ x", level).bse,
    ]


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("corrected", [False, True])
def test_errors_by_perturbation_and_jackknife(data, design, level, corrected):
    def estimate(factors):
        return functions(naive(data, data.w * factors, ["x", "z"], corrected)[level])

    linearised = errors(moments_of(data, design, ["x", "z"], noise_correction=corrected), level)
    close(linearised, np.sqrt(numerical_covariance(estimate, data).diagonal()))
    factors = [
        np.where(data.district == d, 0, np.where(data.stratum == (d + 3) // 4, 4 / 3, 1))
        for d in range(1, 25)
    ]
    jackknife = np.sqrt(0.75 * sum((estimate(each) - estimate(1)) ** 2 for each in factors))
    close(
        errors(
            moments_of(data, design.to_replicates("jackknife"), ["x", "z"], noise_correction=corrected), level
        ),
        jackknife,
    )


def test_coverage_and_the_noise_correction():
    rng, hits, estimates = np.random.default_rng(0), [], []
    between, within = np.array([[1, -0.5], [-0.5, 1]]), np.array([[2, 1], [1, 2]])
    for _ in range(300):
        psu = np.repeat(np.arange(200), 4)
        values = rng.multivariate_normal([0, 0], between, 200)[psu] + rng.multivariate_normal(
            [0, 0], within, 800
        )
        data = pd.DataFrame(values, columns=["x", "z"]).assign(psu=psu, w=rng.lognormal(0, 0.3, 800))
        moments = moments_of(
            data, sg.SurveyDesign(data, weights="w", clusters="psu"), ["x", "z"], noise_correction=True
        )
        limits = pd.concat(
            [
                each.conf_int()
                for level in LEVELS
                for each in (moments.corr_estimates(level), moments.regress("z ~ x", level))
            ]
        )
        truth = np.repeat([1 / 6, 0.5, -0.5], 2)
        hits.append((limits[0] < truth) & (truth < limits[1]))
        estimates.append(moments.cov("between").to_numpy())
    assert np.abs(np.mean(hits, axis=0) - 0.95).max() < 3 * np.sqrt(0.05 * 0.95 / 300)
    close(
        np.mean(estimates, axis=0), between, atol=0.03
    )  # three Monte Carlo errors; uncorrected, it is off by 0.5


def test_regressions_are_those_of_a_glm(data, design):
    moments = moments_of(data, design)
    for level, within in [("total", None), ("within", True)]:
        ours = moments.regress("z ~ x + I(u**2)", level)
        theirs = glm("z ~ x + I(u**2)", data, design, within=within)
        close(
            ours.summary_frame(), theirs.summary_frame().loc[ours.params.index, ours.summary_frame().columns]
        )
    close(moments.regress("z ~ x").intercept, glm("z ~ x", data, design).params["Intercept"])
    close(moments.regress("z ~ x", "between").rsquared, moments.corr("between").loc["x", "z"] ** 2)


@pytest.mark.parametrize("level", LEVELS)
def test_principal_components(data, design, level):
    moments = moments_of(data, design)
    for standardize, matrix in [(False, moments.cov(level)), (True, moments.corr(level))]:
        found = moments.pca(level, standardize=standardize)
        close_matrix(found.loadings * found.eigenvalues @ found.loadings.T, matrix)
        close(found.eigenvalues, np.linalg.eigvalsh(matrix)[::-1])
    assert "PC3" in str(found.summary())


def test_canonical_correlations_and_discriminants(data):
    names = [*NAMES, "size"]
    moments = moments_of(data, sg.SurveyDesign(data, clusters="district"), names)
    for level, part in [
        ("total", data[names]),
        ("within", data[names] - data.groupby("district")[names].transform("mean")),
    ]:
        found = moments.cancorr(["x", "u"], ["z", "size"], level)
        close(found.correlations, CanCorr(part[["x", "u"]], part[["z", "size"]]).cancorr)
        variates = np.hstack([part[["x", "u"]] @ found.x_weights, part[["z", "size"]] @ found.y_weights])
        close(np.cov(variates.T, ddof=0)[0], [1, 0, found.correlations.iloc[0], 0], atol=1e-12)
    assert "CV2" in str(found.summary())
    classes = naive(data.assign(district=data.a), np.ones(360), names)
    values, vectors = linalg.eigh(classes["between"], classes["within"])
    found = moments.discriminant("a", "total")
    close(found.eigenvalues, values[:1:-1])
    close(found.coefficients.abs(), np.abs(vectors[:, :1:-1]))
    close(found.class_means, data.groupby("a")[names].mean())
    assert "LD2" in str(moments.discriminant("a", "within").summary())


def test_what_cannot_be_computed_is_named(data, design):
    with pytest.warns(sg.SurveyWarning, match="one is constant"):
        moments_of(data.assign(one=0.1), design, ["x", "one"])
    moments = moments_of(data.assign(twice=2 * data.x), design, [*NAMES, "N2", "twice"])
    with pytest.warns(sg.SurveyWarning, match="N2 has no variance at the within level"):
        assert moments.corr("within")["N2"].isna().all()
    flat = moments_of(data, sg.SurveyDesign(data, weights="w"))
    assert "no clusters" in str(flat.summary())
    for call, message in [
        (lambda: moments.regress("z ~ N2", "within"), "N2 has no variance at the within level"),
        (lambda: moments.regress("z ~ x + u + twice"), "x, twice is singular"),
        (lambda: moments.regress("z ~ size"), "variables of this analysis"),
        (lambda: moments.discriminant("stratum", "within"), "no variance at the within level"),
        (lambda: moments_of(data, design, groups="b").cancorr(["x", "u"], "z", "between"), "only 2 groups"),
        (lambda: flat.cov("within"), "no clusters"),
        (flat.by_stratum, "no strata"),
    ]:
        with pytest.raises(sg.SurveyError, match=message):
            call()

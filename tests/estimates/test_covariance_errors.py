"""Limits, joint covariances and multivariate analyses of SurveyCovariance, against naive formulas."""

import numpy as np
import pytest
from scipy import linalg, stats

import surveyglm as sg
from tests import helpers
from tests.estimates.test_covariance import LEVELS, NAMES, moments_of, naive
from tests.helpers import STRATIFIED, close, close_matrix, numerical_covariance

UPPER, PAIRS = np.triu_indices(3), np.triu_indices(3, 1)
REACH = stats.t.ppf([0.025, 0.975], 24 - 6)


def correlation(matrix):
    return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("corrected", [False, True])
def test_joint_covariances_and_limits(data, design, level, corrected):
    """A flipped sign in one estimate's influence leaves its error alone, and shows only in covariances."""
    data["z"] += data.district % 5  # so that the noise correction leaves some variance between groups
    data["x"] += data.district % 3
    data["u"] += data.district % 4
    plain = data[[*NAMES, "district"]]

    def estimate(factors):
        matrix = naive(plain, data.w * factors, corrected=corrected)[level]
        slopes = np.linalg.solve(matrix[:2, :2], matrix[:2, 2])
        return np.concatenate([matrix[UPPER], correlation(matrix)[PAIRS], slopes])

    moments = moments_of(data, design, noise_correction=corrected)
    found = [moments.cov_estimates(level), moments.corr_estimates(level), moments.regress("u ~ x + z", level)]
    params, cov = estimate(1), numerical_covariance(estimate, data)
    for each, own in zip(found, [slice(6), slice(6, 9), slice(9, 11)], strict=True):
        close(each.params, params[own])
        close_matrix(each.cov_params(), cov[own, own])
    params, reach = params[:, None], np.outer(np.sqrt(cov.diagonal()), REACH)
    limits, variances, r = params + reach, [0, 3, 5], params[6:9]
    limits[variances] = params[variances] * np.exp(reach[variances] / params[variances])
    limits[6:9] = np.tanh(np.arctanh(r) + reach[6:9] / (1 - r**2))
    close_matrix(np.vstack([each.conf_int() for each in found]), limits)
    close_matrix(np.vstack([each.summary_frame()[["lower", "upper"]] for each in found]), limits)


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("unit", [1e-9, 1])
def test_the_shares_and_signs_of_principal_components(data, design, level, unit):
    data[NAMES] *= unit
    matrix, found = naive(data, data.w)[level], moments_of(data, design).pca(level)
    vectors, values, _ = np.linalg.svd(matrix)
    close(found.explained, values / matrix.trace())
    close_matrix(found.loadings, vectors * np.sign([max(column, key=abs) for column in vectors.T]))


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_canonical_weights_are_signed_whatever_the_units(data, design, level, unit):
    data, names = data.assign(x=data.x * unit), ["x", "u", "z", "size"]
    matrix = naive(data, data.w, names)[level]
    found = moments_of(data, design, names).cancorr(names[:2], names[2:], level)
    slopes = np.linalg.solve(matrix[2:, 2:], matrix[2:, :2])
    squares, vectors = (each[..., ::-1] for each in linalg.eigh(matrix[:2, 2:] @ slopes, matrix[:2, :2]))
    standardised = vectors.T * np.sqrt(matrix.diagonal()[:2])
    vectors = vectors * np.sign([max(row, key=abs) for row in standardised])
    close(found.correlations, np.sqrt(squares))
    close(found.x_weights, vectors)
    close(found.y_weights, slopes @ vectors / np.sqrt(squares))


def test_weighted_discriminants(data, design):
    found, classes = moments_of(data, design).discriminant("a"), naive(data.assign(district=data.a), data.w)
    values, vectors = linalg.eigh(classes["between"], classes["within"])
    values = values[:0:-1]
    close(found.eigenvalues, values)
    close(found.correlations, np.sqrt(values / (1 + values)))
    close(found.coefficients.abs(), np.abs(vectors[:, :0:-1]))
    means = [np.average(part[NAMES], axis=0, weights=part.w) for _, part in data.groupby("a")]
    close(found.class_means, means)


def test_two_classes_and_rows_without_one(data, design):
    data["b"] = data.b.mask(data.index < 7)
    with pytest.warns(sg.SurveyWarning, match="missing in 7 of the rows"):
        found = moments_of(data, design).discriminant("b")
    known = data[7:]
    classes = naive(known.assign(district=known.b), known.w)
    close(found.eigenvalues, [np.trace(np.linalg.solve(classes["within"], classes["between"]))])


@pytest.mark.parametrize("corrected", [False, True])
def test_shares_of_every_level(data, design, corrected):
    shares = moments_of(data, design, noise_correction=corrected).shares
    expected = naive(data, data.w, corrected=corrected)
    for level in ("within", "between"):
        close(shares[level], expected[level].diagonal() / expected["total"].diagonal())


def test_a_canonical_correlation_beyond_one_is_refused(data, design):
    shared, noise = data.district % 5, np.random.default_rng(0).normal(size=360)
    data = data.assign(x=shared + noise, z=shared - noise)
    assert correlation(naive(data, data.w, ["x", "z"], corrected=True)["between"])[0, 1] > 1
    moments = moments_of(data, design, ["x", "z"], noise_correction=True)
    with pytest.warns(sg.SurveyWarning, match="beyond 1"):
        moments.corr("between")
    with pytest.raises(sg.SurveyError, match="noise correction took more"):
        moments.cancorr("x", "z", "between")


def test_a_perfect_correlation_has_no_limits(data, design):
    frame = moments_of(data.assign(z=-3 * data.x), design, ["x", "z"]).corr_estimates().summary_frame()
    np.testing.assert_array_equal(frame[["estimate", "lower", "upper"]], [[-1, np.nan, np.nan]])


def test_a_variable_that_is_constant_in_groups_has_no_covariance_there(data, design):
    within = moments_of(data, design, ["x", "N2"]).cov("within")
    close(within, [[naive(data, data.w)["within"][0, 0], 0], [0, 0]])


def test_copies_of_each_row_change_no_error(data, design):
    """There are enough of them to fill several blocks."""
    many = data[[*NAMES, "w", "stratum", "psu"]].iloc[np.tile(np.arange(360), 500)].reset_index(drop=True)
    ours = moments_of(many, sg.SurveyDesign(many, **STRATIFIED)).cov_estimates("between")
    close_matrix(ours.cov_params(), moments_of(data, design).cov_estimates("between").cov_params())


@pytest.mark.parametrize("level", ["total", "within", "between"])
@pytest.mark.parametrize(
    ("method", "arguments"), [("pca", ()), ("cancorr", (["x", "u"], ["z"])), ("discriminant", ("b",))]
)
@pytest.mark.filterwarnings("ignore:.*within two errors of a neighbour")
def test_errors_of_multivariate_analyses(data, level, method, arguments):
    def estimate(data, design):
        moments = sg.SurveyCovariance.from_data(data, ["x", "u", "z"], design=design)
        return getattr(moments, f"{method}_estimates")(*arguments, level, n_components=1)

    design = helpers.MAKERS["stratified"](data)
    found = estimate(data, design)
    close(found.bse, helpers.nudged_errors(estimate, data), 1e-5)
    plain = getattr(sg.SurveyCovariance.from_data(data, ["x", "u", "z"], design=design), method)(
        *arguments, level
    )
    first = getattr(
        plain, {"pca": "loadings", "cancorr": "x_weights", "discriminant": "coefficients"}[method]
    ).iloc[:, 0]
    close(found.params.xs("coefficient", level="kind")[: len(first)], first)


def test_pooled_components_share_their_signs(data, design):
    def estimates(scale):
        moments = sg.SurveyCovariance.from_data(
            data.assign(v=-data.x * scale + data.u / 9), ["x", "v"], design=design
        )
        return moments.pca_estimates(n_components=1)

    parts = [estimates(0.95), estimates(1.05)]
    assert parts[0].params.iloc[-1] * parts[1].params.iloc[-1] < 0
    close(sg.pool(parts).params.abs(), (parts[0].params.abs() + parts[1].params.abs()) / 2)


def test_components_of_a_corrected_matrix_that_is_not_positive(data, design):
    data["flat"] = data.u - data.groupby("district").u.transform("mean")
    with pytest.warns(sg.SurveyWarning) as caught:
        moments = sg.SurveyCovariance.from_data(data, ["z", "flat"], design=design, noise_correction=True)
        assert moments.pca("between").eigenvalues["PC2"] < 0
    assert "PC2 has the variance -" in str(caught[-1].message)

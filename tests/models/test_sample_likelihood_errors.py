"""The size of the sample-likelihood errors, against naive estimators whose weights are nudged."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, special, stats

import surveyglm as sg
from benchmarks import informative_samples
from surveyglm._numerics.two_level import GroupSums, Profile
from tests import helpers
from tests.helpers import close, close_matrix, numerical_covariance

ESTIMATORS = ["sample", "pseudo", "ml", "anova"]
DF = 24 - 4


@functools.cache
def two_stage():
    """Four strata of six PSUs, each of two groups of three to six rows."""
    rng = np.random.default_rng(5)
    data = informative_samples.draw(rng, rows=6, covariate=True, n_groups=48)
    data = data[data.index % 6 < 3 + data.group % 4].reset_index(drop=True)
    noise = rng.lognormal(0, 0.2, len(data))  # or d1 would have no error
    return data.assign(psu=data.group // 2, stratum=data.group // 12, weight=data.weight * noise)


def model_of(replicates=None):
    design = sg.SurveyDesign(two_stage(), weights="weight", strata="stratum", clusters="psu")
    return sg.SampleLikelihoodVarComp.from_formula(
        "y ~ x",
        two_stage(),
        design=design.to_replicates(replicates) if replicates else design,
        groups="group",
        group_weights="group_weight",
    )


def regress(y, columns, weights):
    """The coefficients and residuals of weighted least squares."""
    x = np.column_stack(columns)
    coefficients = np.linalg.solve(x.T * weights @ x, x.T * weights @ y)
    return coefficients, y - x @ coefficients


def same_covariance(actual, expected):
    """Equal on the scale of correlations, so that a small variance counts as much as a large one."""
    scale = np.outer(*[np.sqrt(np.diag(expected))] * 2)
    close(actual / scale, expected / scale, 0, atol=1e-5)


class Naive:
    """The estimators of ``y ~ x`` on `two_stage`, as functions of `f`, a multiplicity for each group."""

    def __init__(self):
        data = two_stage()
        self.g, self.x, self.y = (data[name].to_numpy() for name in ("group", "x", "y"))
        self.w = (data.weight / data.group_weight).to_numpy()
        self.outer, self.m = data.groupby("group").group_weight.first().to_numpy(), np.bincount(self.g)
        self.first, self.rows, self.groups = np.cumsum(self.m) - self.m, np.ones(len(data)), np.ones(48)
        self.ml = self.maximum(self.groups, self.rows, np.array([1.5, 0.5, 0.3, 0.6]))
        self.pseudo = self.maximum(self.outer, self.w, self.ml)
        self.pairs = np.array(
            [(j, k) for j, k in zip(*np.triu_indices(len(data), 1), strict=True) if self.g[j] == self.g[k]]
        ).T

    def means(self, values, w):
        return np.add.reduceat(w * values, self.first) / np.add.reduceat(w, self.first)

    def centred(self, values):
        return values - self.means(values, self.rows)[self.g]

    def loglike(self, params, f, w):
        residuals, size = self.y - params[0] - params[1] * self.x, np.bincount(self.g, w)
        mean, spread = self.means(residuals, w), params[3] + size * params[2]
        squares = np.add.reduceat(w * (residuals - mean[self.g]) ** 2, self.first)
        logs = (size - 1) * np.log(params[3]) + np.log(spread)
        return -f @ (logs + squares / params[3] + size * mean**2 / spread) / 2

    def maximum(self, f, w, start, free=(0, 1, 2, 3), loglike=None):
        """Where the derivatives, taken by a complex step, are zero in the `free` parameters."""
        axes = np.eye(4)[list(free)]

        def score(values):
            at = start + (values - axes @ start) @ axes
            return [(loglike or self.loglike)(at + 1e-30j * axis, f, w).imag * 1e30 for axis in axes]

        return start + (optimize.root(score, axes @ start, tol=1e-13).x - axes @ start) @ axes

    # Corrections for degrees of freedom come from `counts`, as linearisation takes them as fixed.

    def mean_square(self, f, counts):
        residuals = regress(self.centred(self.y), [self.centred(self.x)], f[self.g])[1]
        return f[self.g] @ residuals**2 / (f @ (self.m - 1)) / (1 - 1 / (counts @ (self.m - 1)))

    def anova(self, f, counts):
        """Henderson's third method: E(RSS) = (n - p) e + (n - trace) g."""
        x, n, resid_var = np.column_stack([self.rows, self.x]), counts @ self.m, self.mean_square(f, counts)
        totals = np.add.reduceat(x, self.first)
        trace = np.trace(np.linalg.solve(x.T * counts[self.g] @ x, totals.T * counts @ totals))
        squares = n * np.average(regress(self.y, x.T, f[self.g])[1] ** 2, weights=f[self.g])
        group_var = (squares - (n - 2) * resid_var) / (n - trace)
        return self.maximum(f, self.rows, np.array([*self.ml[:2], group_var, resid_var]), (0, 1))

    def selection(self, f, counts, kind):
        log_w, log_outer, each = np.log(self.w), np.log(self.outer), f[self.g]
        if kind == "pooled":
            d1 = -regress(log_w, [self.y, self.x, self.rows], each)[0][0]
        else:
            d1 = -regress(self.centred(log_w), [self.centred(self.y), self.centred(self.x)], each)[0][0]
        x, y = self.means(self.x, self.rows), self.means(self.y, self.rows)
        net, df = regress(y, [self.groups, x], f)[1], f.sum() * (1 - 2 / counts.sum())
        noise = self.mean_square(f, counts) * np.average(1 / self.m, weights=f)
        b1 = -(f @ (net * log_outer) / df) / (f @ net**2 / df - noise)
        b0, d0 = -np.average(log_outer + b1 * y, weights=f), -np.average(log_w + d1 * self.y, weights=each)
        return np.array([b0, b1, d0, d1])

    def pair_loglike(self, params, f, w):
        (j, k), r, own = self.pairs, self.y - params[0] - params[1] * self.x, params[2] + params[3]
        m, det = self.m[self.g[j]], own**2 - params[2] ** 2
        weights = f[self.g[j]] * (m * w[j] * w[k] - (w[j] + w[k]) / 2) / (m - 1)
        return (
            -weights @ (np.log(det) + (own * (r[j] ** 2 + r[k] ** 2) - 2 * params[2] * r[j] * r[k]) / det) / 2
        )

    def everything(self, factors, kind, linearised):
        """Four parameters for each of `ESTIMATORS`, four of selection, and four of pairs."""
        f = factors[self.first]
        counts = self.groups if linearised else f
        if linearised:  # coefficients and variances each move with the others held fixed
            moved = [self.maximum(f * self.outer, self.w, self.pseudo, free) for free in [(0, 1), (2, 3)]]
            pseudo = sum(moved) - self.pseudo
        else:
            pseudo = self.maximum(f * self.outer, self.w, self.pseudo)
        ml, selection = self.maximum(f, self.rows, self.ml), self.selection(f, counts, kind)
        sample, anova = (
            each - [selection[[1, 3]] @ each[2:], 0, 0, 0] for each in (ml, self.anova(f, counts))
        )
        pairwise = self.maximum(f * self.outer, self.w, self.pseudo, loglike=self.pair_loglike)
        return np.concatenate([sample, pseudo, ml, anova, selection, pairwise])


@functools.cache
def expected(kind="within", replicates=None):
    """`Naive.everything`, and its covariance."""
    data = two_stage()
    estimate = functools.partial(Naive().everything, kind=kind, linearised=not replicates)
    full = estimate(np.ones(len(data)))
    if not replicates:
        return full, numerical_covariance(estimate, data, 1e-3)
    factors = [np.where(data.psu == i, 0, np.where(data.stratum == i // 6, 6 / 5, 1)) for i in range(24)]
    moves = np.array([estimate(each) - full for each in factors])
    return full, 5 / 6 * moves.T @ moves


def block(estimator):
    if estimator == "pairwise":
        return slice(20, 24)
    return slice(4 * ESTIMATORS.index(estimator), 4 * ESTIMATORS.index(estimator) + 4)


SELECTION = slice(16, 20)
CASES = [("within", None), ("pooled", None), ("within", "jackknife")]


@pytest.mark.parametrize("estimator", [*ESTIMATORS, "pairwise"])
@pytest.mark.parametrize(("kind", "replicates"), CASES)
def test_design_covariance(estimator, kind, replicates):
    (params, cov), own = expected(kind, replicates), block(estimator)
    result = model_of(replicates).fit(estimator, selection=kind)
    close(result.params, params[own])
    same_covariance(result.cov_params(), cov[own, own])
    close(result.selection, params[SELECTION])
    frame, se = result.selection_frame(), np.sqrt(cov.diagonal()[SELECTION])
    close(frame.se, se, 1e-5)
    close(frame.upper - frame.estimate, stats.t.ppf(0.975, result.df_resid) * se, 1e-5)
    assert result.df_resid == DF or estimator == "pairwise"


@pytest.mark.parametrize("cov_type", ["design", "fisher"])
def test_the_test_of_informativeness(cov_type):
    (params, cov), slopes = expected(), [17, 19]
    wald = params[slopes] @ np.linalg.solve(cov[np.ix_(slopes, slopes)], params[slopes])
    test = model_of().fit(cov_type=cov_type).test_informativeness(correction="F")
    close(test.uncorrected, wald, 1e-5)
    close(np.log(test.pvalue), stats.f.logsf(wald / 2, 2, DF), 1e-5)


@pytest.mark.parametrize(("kind", "replicates"), CASES)
def test_the_comparison_of_estimators(kind, replicates):
    params, cov = expected(kind, replicates)
    table = model_of(replicates).fit(selection=kind).compare_estimators(correction="F")
    close(table.bse[ESTIMATORS].T.to_numpy().ravel(), np.sqrt(cov.diagonal()[:16]), 1e-5)
    contrast = np.eye(2, 24) - np.eye(2, 24, 20)
    gap, gap_cov = contrast @ params, contrast @ cov @ contrast.T
    gap_cov[0, 0] += 0.015**2 * params[22:].sum()
    se, df = np.sqrt(gap_cov.diagonal()), table.test.df_denom
    assert 2 <= df <= DF
    close(table["difference"][:2], gap)
    assert (table["expected"][:2] == 0).all()
    close(table["se"][:2], se, 1e-5)
    close(table["pvalue"][:2], 2 * stats.t.sf(np.abs(gap) / se, df), 1e-4)
    close(table.test.pvalue, stats.f.sf(gap @ np.linalg.solve(gap_cov, gap) / 2, 2, df), 1e-4)


def test_the_summary_says_when_selection_is_not_exponential():
    for exponential in (True, False):
        data = informative_samples.draw(
            np.random.default_rng(6), rows=5, n_groups=600, exponential=exponential
        )
        options = {
            "design": sg.SurveyDesign(data, weights="weight", clusters="group"),
            "group_weights": "group_weight",
        }
        model = sg.SampleLikelihoodVarComp.from_formula("y ~ 1", data, groups="group", **options)
        assert ("rejects the exponential" in str(model.fit().summary())) != exponential
        pairs = model.fit("pairwise")
        assert (np.abs(pairs.params - [1, 0.36, 0.64]) < 3 * pairs.bse).all()


def test_limits_of_the_variances_and_the_icc():
    params, cov = expected()
    variances, cov = params[2:4], cov[2:4, 2:4]

    def icc(values):
        return values[0] / values.sum()

    gradient = np.array([icc(variances + 1e-30j * axis).imag * 1e30 for axis in np.eye(2)])
    se, reach = np.sqrt([*cov.diagonal(), gradient @ cov @ gradient]), stats.t.ppf([0.025, 0.975], DF)
    frame, share = model_of().fit().variance_frame(), icc(variances)
    close(frame.se, se, 1e-5)
    limits = frame[["lower", "upper"]].to_numpy()
    close(limits[:2], variances[:, None] * np.exp(np.outer(se[:2] / variances, reach)), 1e-5)
    close(limits[2], special.expit(special.logit(share) + reach * se[2] / (share * (1 - share))), 1e-5)


@pytest.mark.filterwarnings("ignore:cov_type='fisher' ignores the weights")
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_fisher_covariance_from_dense_matrices(estimator):
    data, (params, cov), own = two_stage(), expected(), block(estimator)
    shift = np.eye(4)
    shift[0, 2:] = params[[17, 19]] * (estimator in ("sample", "anova"))
    at, x = shift @ params[own], np.column_stack([np.ones(len(data)), data.x])
    parts = [1.0 * np.equal.outer(*[data.group.to_numpy()] * 2), np.eye(len(data))]
    precision = np.linalg.inv(at[2] * parts[0] + at[3] * parts[1])
    slopes = [precision @ part for part in parts]
    traces = np.array([[np.sum(a * b.T) / 2 for a in slopes] for b in slopes])
    information = linalg.block_diag(x.T @ precision @ x, traces)
    if estimator in ("sample", "ml"):  # observed, not expected
        scaled = precision @ (data.y.to_numpy() - x @ at[:2])
        columns = np.column_stack([x, *(part @ scaled for part in parts)])
        information = columns.T @ precision @ columns - linalg.block_diag(np.zeros((2, 2)), traces)
    fisher, model = np.linalg.inv(shift.T @ information @ shift), model_of()
    same_covariance(model.fit(estimator, "fisher").cov_params(), fisher)
    close(model.fit(estimator).deff, cov.diagonal()[own] / fisher.diagonal(), 1e-5)


@pytest.mark.parametrize("estimator", ["sample", "ml", "anova"])
def test_random_effects_are_conditional_means(estimator):
    data, params = two_stage(), expected()[0]
    (intercept, slope, group_var, resid_var), effects = params[block(estimator)], []
    b1, d1 = params[[17, 19]] * (estimator != "ml")
    residuals = data.y - intercept - slope * data.x - b1 * group_var - d1 * resid_var
    for _, own in residuals.groupby(data.group):
        scaled = np.linalg.solve(group_var + resid_var * np.eye(len(own)), own)
        effects.append(group_var * (b1 + scaled.sum()))
    result = model_of().fit(estimator)
    close_matrix(result.random_effects, effects)
    close_matrix(result.resid, data.y - intercept - slope * data.x)


@pytest.mark.parametrize("two_level", [True, False])
@pytest.mark.parametrize("cov_type", ["bootstrap", "two-stage-bootstrap"])
def test_the_bootstrap_variance_of_a_balanced_mean(two_level, cov_type):
    rng, group, draws = np.random.default_rng(7), np.repeat(np.arange(40), 5), 400
    data = pd.DataFrame({"group": group, "y": rng.normal(0, 0.4, 40)[group] + rng.normal(size=200)})
    kind, more = sg.SampleLikelihoodFixedEffects, {}
    if two_level:
        kind, more = sg.SampleLikelihoodVarComp, {"groups": "group"}
    model = kind.from_formula("y ~ 1", data, design=sg.SurveyDesign(data, clusters="group"), **more)
    by = data.groupby("group").y
    # Each of the 39 groups drawn adds the noise of its five rows again.
    variance = by.mean().var() / 40 + (cov_type != "bootstrap") * by.var(ddof=0).mean() / 5 / 39
    result = model.fit("anova", cov_type, n_replicates=draws, seed=0)
    close(result.bse.iloc[0] ** 2, variance, 3 * np.sqrt(2 / draws))


def test_rows_are_drawn_within_their_own_cluster(data, design):
    data["z"] = data.groupby("district").z.transform("mean")  # so that the second stage adds nothing
    model = sg.SampleLikelihoodFixedEffects.from_formula("z ~ 1", data, design=design)
    one, two = (
        model.fit("ml", kind, n_replicates=20, seed=0).bse for kind in ("bootstrap", "two-stage-bootstrap")
    )
    close(two, one)


def test_the_bootstrap_of_the_selection_slopes():
    frame = model_of().fit("anova", "bootstrap", n_replicates=200, seed=0).selection_frame()
    close(frame.se[["d0", "d1"]], np.sqrt(expected()[1].diagonal()[18:20]), 3 / np.sqrt(2 * 200))


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("kind", ["within", "pooled"])
def test_one_level_covariance(data, design, estimator, kind):
    z, x, w, yes = (np.asarray(each, float) for each in (data.z, data.x, data.w, data.b == "yes"))
    one = np.ones(360)

    def estimate(f):
        weights = f * w if estimator == "pseudo" else f
        coefficients, residuals = regress(z, [one, yes, x], weights)
        variance = np.average(residuals**2, weights=weights) * (
            360 / 357 if estimator in ("anova", "sample") else 1
        )
        d1 = -regress(np.log(w), [z, one, x] + [yes] * (kind == "within"), f)[0][0]
        coefficients[0] -= d1 * variance * (estimator in ("sample", "anova"))
        return np.array([*coefficients, variance, -np.average(np.log(w) + d1 * z, weights=f), d1])

    model = sg.SampleLikelihoodFixedEffects.from_formula("z ~ b + x", data, design=design)
    result, cov = model.fit(estimator, selection=kind), numerical_covariance(estimate, data)
    close([*result.params, *result.selection[2:]], estimate(one))
    same_covariance(result.cov_params(), cov[:4, :4])
    close(result.selection_frame().se[2:], np.sqrt(cov.diagonal()[4:]))


def test_calibration_narrows_the_one_level_pseudo_likelihood_alone():
    data, design = helpers.design("poststratified")
    fixed = sg.SurveyDesign(data.assign(final=design.weights), **{**helpers.STRATIFIED, "weights": "final"})
    ours, plain = (
        sg.SampleLikelihoodFixedEffects.from_formula("z ~ 1", data, design=each) for each in (design, fixed)
    )

    def estimate(f):
        w = data.w * f
        w *= data.a.map(helpers.A_TOTALS) / w.groupby(data.a).transform("sum")
        return np.array([np.average(data.z, weights=w), np.cov(data.z, aweights=w, ddof=0)])

    same_covariance(ours.fit("pseudo").cov_params(), numerical_covariance(estimate, data))
    close(ours.fit("pseudo").selection_frame().se[2:], plain.fit("pseudo").selection_frame().se[2:])
    close(ours.fit().bse, plain.fit().bse)


def test_a_group_variance_of_zero_leaves_the_errors_of_one_level():
    data = two_stage().assign(y=lambda d: d.y - 0.9 * d.groupby("group").y.transform("mean"))
    design = sg.SurveyDesign(data, strata="stratum", clusters="psu")
    model = sg.SampleLikelihoodVarComp.from_formula("y ~ 1", data, design=design, groups="group")
    with pytest.warns(sg.SurveyWarning, match="boundary at zero"):
        result = model.fit("ml")

    def estimate(f):
        return np.array([np.average(data.y, weights=f), np.cov(data.y, aweights=f, ddof=0)])

    close(result.bse.iloc[[0, 2]], np.sqrt(numerical_covariance(estimate, data).diagonal()))
    frame = result.variance_frame().loc[["group_var", "icc"]]
    np.testing.assert_array_equal(frame, [[0, np.nan, 0, np.nan]] * 2)


def test_estimators_that_coincide_have_no_test(data):
    data["w"] = 3.3
    design = sg.SurveyDesign(data, **helpers.STRATIFIED)
    result = sg.SampleLikelihoodFixedEffects.from_formula("z ~ x", data, design=design).fit()
    with pytest.warns(sg.SurveyWarning, match="coincide"):
        table = result.compare_estimators()
    close(table[["difference", "expected", "se"]][:2], np.zeros((2, 3)), atol=1e-12)
    assert table["pvalue"].isna().all()
    assert table.test is None


def test_the_profile_that_chooses_between_maxima_is_the_likelihood():
    naive, ratios = Naive(), [0, 0.5, 3]
    profile = Profile(GroupSums.of(np.array([naive.rows, naive.x, naive.y]), naive.g, 2), naive.outer)
    twice = [2 * naive.loglike(profile.at(each), naive.outer, naive.rows) for each in ratios]
    close(np.diff([profile.value(each) for each in ratios]), np.diff(twice))

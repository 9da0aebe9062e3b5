"""Whatever is returned as converged solves its equations, as judged by separate code."""

import numpy as np
import patsy
import statsmodels.api as sm
from scipy import linalg, optimize, special

import surveyglm as sg
from tests.properties import hostile


def _binary(log_yes, log_no):
    return lambda y, eta: np.where(y == 1, log_yes(eta), log_no(eta))


def _log_one_less_exp(eta):
    return np.log(-np.expm1(eta))


def _poisson(mean):
    return lambda y, eta: special.xlogy(y, mean(eta)) - mean(eta)


def _normal_log_cdf(eta):
    """SciPy's loses the imaginary part's digits far out, so the derivative is put in by hand."""
    hazard = np.exp(-0.5 * eta.real**2 - 0.5 * np.log(2 * np.pi) - special.log_ndtr(eta.real))
    return special.log_ndtr(eta.real) + 1j * eta.imag * hazard


def _softplus(eta):
    positive = eta.real > 0
    return np.where(positive, eta, 0) + np.log1p(np.exp(np.where(positive, -eta, eta)))


def _cloglog_yes(eta):
    return np.where(eta.real < -30, eta, np.where(eta.real > 6, 0, _log_one_less_exp(-np.exp(eta))))


INF = np.inf
# Family, link, response, a row's log-likelihood, and the linear predictor at the least and greatest response.
MODELS = {
    "logit": (
        "Binomial",
        "Logit",
        "y",
        _binary(lambda e: -_softplus(-e), lambda e: -_softplus(e)),
        (-INF, INF),
    ),
    "probit": (
        "Binomial",
        "Probit",
        "y",
        _binary(_normal_log_cdf, lambda e: _normal_log_cdf(-e)),
        (-INF, INF),
    ),
    "cloglog": ("Binomial", "CLogLog", "y", _binary(_cloglog_yes, lambda e: -np.exp(e)), (-INF, INF)),
    "loglog": (
        "Binomial",
        "LogLog",
        "y",
        _binary(lambda e: -np.exp(-e), lambda e: _cloglog_yes(-e)),
        (-INF, INF),
    ),
    "cauchit": (
        "Binomial",
        "Cauchy",
        "y",
        _binary(lambda e: np.log(np.pi / 2 + np.arctan(e)), lambda e: np.log(np.pi / 2 - np.arctan(e))),
        (-INF, INF),
    ),
    "log binomial": ("Binomial", "Log", "y", _binary(lambda e: e, _log_one_less_exp), (-INF, 0)),
    "identity binomial": ("Binomial", "Identity", "y", _binary(np.log, lambda e: np.log(1 - e)), (0, 1)),
    "poisson": ("Poisson", "Log", "count", lambda y, e: y * e - np.exp(e), (-INF, None)),
    "identity poisson": ("Poisson", "Identity", "count", _poisson(lambda e: e), (0, None)),
    "sqrt poisson": ("Poisson", "Sqrt", "count", _poisson(np.square), (0, None)),
    "negative binomial": (
        "NegativeBinomial",
        "Log",
        "count",
        lambda y, e: y * e - (y + 1) * _softplus(e),
        (-INF, None),
    ),
    "log gamma": ("Gamma", "Log", "size", lambda y, e: -y * np.exp(-e) - e, (None, None)),
    "inverse gamma": ("Gamma", "InversePower", "size", lambda y, e: np.log(e) - y * e, (None, None)),
    "linear": ("Gaussian", "Identity", "z", lambda y, e: -((y - e) ** 2), (None, None)),
}
FORMULAS = ["x", "g", "g + x", "g + x + u", "g * h", "g * x", "0 + g + u"]


def family_of(name):
    family, link = MODELS[name][:2]
    extra = {"alpha": 1.0} if family == "NegativeBinomial" else {}
    return getattr(sm.families, family)(getattr(sm.families.links, link)(), check_link=False, **extra)


def separated_rows(x, sign):
    """By linear programming: the rows that some direction takes to their edge, moving none the wrong way."""
    on_edge, (n, p) = sign != 0, x.shape
    if not on_edge.any():
        return on_edge
    x = x / np.linalg.norm(x, axis=0)
    x = x / np.linalg.norm(x, axis=1, keepdims=True).clip(1e-300)
    found = optimize.linprog(
        np.append(np.zeros(p), -1.0 * on_edge),
        np.hstack([-sign[:, None] * x, np.eye(n)]),
        np.zeros(n),
        np.hstack([x, np.zeros((n, n))])[~on_edge],
        np.zeros(n)[~on_edge],
        [(None, None)] * p + [(0, 1)] * n,
    )
    return found.x[p:] > 0.5


def imbalance(name, x, y, w, eta):
    """The largest share of its terms that an estimating equation leaves over, net of what walls hold back."""
    loglike, (low, high) = MODELS[name][3:]
    wall = np.where(
        y == 0, np.nan if low is None else low, np.where((y == 1) & (high is not None), high, np.nan)
    )
    wall, sign = wall.astype(float), np.where(y == 0, -1, 1)
    assert not (sign * (eta - wall) > 1e-8).any(), "a mean is outside its range"
    with np.errstate(all="ignore"):
        score, nearby = (w * loglike(y, at + 1e-40j).imag / 1e-40 for at in (eta, eta - 1e-4 * sign))
    size = np.maximum(np.abs(score), np.abs(np.nan_to_num(nearby))) @ np.abs(x) + 1e-300
    left, held = score @ x / size, np.abs(eta - wall) < 1e-7
    if held.any():
        return optimize.nnls((sign[held, None] * x[held] / size).T, left, maxiter=10_000)[1]
    return np.abs(left).max()


def certify(rng, name):
    """Fit one hostile sample and judge it. Returns what became of it."""
    data, right = hostile.rows(rng), rng.choice(FORMULAS)
    response, (low, high) = MODELS[name][2], MODELS[name][4]
    with hostile.listening() as said:
        design = sg.SurveyDesign(data, weights="w")
        if rng.random() < 0.15:  # far totals give negative weights
            design = design.calibrate("u", [data.w.sum(), 1.5 * data.w @ data.u])
        try:
            model = sg.SurveyGLM.from_formula(
                f"{response} ~ {right}", data, design=design, family=family_of(name)
            )
            result = model.fit()
        except sg.SurveyError:
            return "refused"
    used = data[design.weights != 0]
    w, y = design.weights[used.index].to_numpy(), used[response].to_numpy()
    if not result.converged:
        assert any("did not converge" in each for each in said)
        return "not converged, with negative weights" if (w < 0).any() else "not converged"
    x = np.asarray(patsy.dmatrix(right, used))
    gone = separated_rows(x, np.where((y == 0) & (low == -INF), -1, 0) + ((y == 1) & (high == INF)))
    if (w < 0).any():  # which can hold separable rows back, and those must then solve the equations
        gone &= result.params.isna().any() & (np.abs(result.fittedvalues.to_numpy() - y) < 1e-6)
    unseen = linalg.null_space(np.vstack([x[~gone] / np.linalg.norm(x, axis=0), np.zeros(x.shape[1])]), 1e-11)
    assert result.params.isna().tolist() == (np.abs(unseen) > 1e-9).any(axis=1).tolist()
    assert np.abs(result.fittedvalues.to_numpy() - y)[gone].max(initial=0) < 1e-6
    if not gone.all():
        eta = result.predict(used, which="linear").to_numpy()[~gone]
        if np.isnan(eta).any():  # beside separation and a far row, rounding can hide that a prediction exists
            assert gone.any()
            return "needless NaN"
        # Each level's own equation is checked too, as a light one hides in those of the columns.
        own = np.asarray(patsy.dmatrix("0 + g" if "g" in right else "1", used))
        assert imbalance(name, np.hstack([x, own])[~gone], y[~gone], w[~gone], eta) < 1e-6
    return (
        "separated" if gone.any() else "on a boundary" if any("boundary" in s for s in said) else "interior"
    )

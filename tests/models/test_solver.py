"""The solver's parts against their definitions."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

from surveyglm._numerics.cones import in_cone, shortest_solution
from surveyglm._numerics.families import kernel_of
from tests.helpers import close

F, L = sm.families, sm.families.links
BOUNDED = [L.Logit(), L.Probit(), L.Cauchy(), L.CLogLog(), L.LogLog(), L.LogC(), L.CDFLink(stats.laplace)]
POSITIVE = [L.Log(), L.Identity(), L.Sqrt(), L.InversePower(), L.InverseSquared(), L.NegativeBinomial(0.7)]
KINDS = [
    (F.Binomial, {}),
    (F.Poisson, {}),
    (F.Gamma, {}),
    (F.InverseGaussian, {}),
    (F.Gaussian, {}),
    (F.NegativeBinomial, {"alpha": 0.4}),
    (F.Tweedie, {"var_power": 1.4}),
]


@pytest.mark.parametrize(("kind", "shape"), KINDS)
@pytest.mark.parametrize("link", BOUNDED + POSITIVE, ids=lambda link: type(link).__name__)
def test_kernels_are_statsmodels_families_and_their_derivatives(kind, shape, link):
    family = kind(link=link, check_link=False, **shape)
    kernel, mu = kernel_of(family), np.array([0.05, 0.3, 0.6, 0.9])
    y, eta = np.array([0.4, 0.0 if kernel.allows_zero else 0.1, 1.0, 0.7]), link(mu)
    gain = 1 / (link.deriv(mu) * family.variance(mu))
    score, observed = kernel.derivatives(y, eta)
    close([kernel.mean(eta), kernel.gain(eta), score], [mu, gain, (y - mu) * gain], 1e-9)
    close([kernel.slope(eta), kernel.information(eta)], [1 / link.deriv(mu), gain / link.deriv(mu)], 1e-9)
    close(kernel.deviances(y, eta), family.resid_dev(y, mu) ** 2, 1e-9)
    step = 1e-6 * np.abs(eta)
    close(observed, (kernel.score(y, eta - step) - kernel.score(y, eta + step)) / (2 * step), 1e-5, 1e-7)
    assert kernel.is_inside(y, eta, 0.0).all()


@pytest.mark.parametrize("seed", range(10))
def test_the_shortest_solution_of_inequalities(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(200, 3))
    floor = matrix @ rng.normal(size=3) - rng.random(200)
    limits = {"type": "ineq", "fun": lambda z: matrix @ z - floor}
    expected = optimize.minimize(lambda z: z @ z, np.zeros(3), constraints=limits, tol=1e-14).x
    close(shortest_solution(matrix, floor)[0], expected, 1e-5, 1e-7)
    nothing, rows = shortest_solution(matrix, np.ones(200))
    assert nothing is None
    assert optimize.linprog(np.zeros(3), -matrix[rows], -np.ones(len(rows)), bounds=(None, None)).status == 2


@pytest.mark.parametrize("seed", range(5))
def test_which_vectors_lie_in_a_cone(seed):
    rng = np.random.default_rng(seed)
    generators, vectors = rng.normal([1.5, 0, 0], 0.6, (12, 3)), rng.normal([1, 0, 0], 0.7, (300, 3))
    generators /= np.linalg.norm(generators, axis=1, keepdims=True)
    expected = [optimize.linprog(np.zeros(12), A_eq=generators.T, b_eq=each).success for each in vectors]
    assert in_cone(generators, vectors).tolist() == expected and 0 < sum(expected) < 300

"""What the solver needs of a statsmodels family and link, as functions of the linear predictor."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod import families

from .._base.arrays import Array
from .._base.errors import SurveyError
from .links import curve_of


class Kernel:
    """A quasi-likelihood and its derivatives, for any family. `kernel_of` picks an exact one if it can.

    Attributes
    ----------
    power : float or None
        The power of the mean that the variance is, if it is known to be one.
    is_canonical : bool
        Whether the score is the residual, so that observed and expected information agree.
    ends : tuple of float
        The linear predictor at the bottom and the top of the mean's range. A finite end is a *wall*.
    """

    is_canonical = False

    def __init__(self, family: Any, power: float | None = None) -> None:
        self.family, self.curve, self.power = family, curve_of(family.link), power
        self.is_binomial = isinstance(family, families.Binomial)
        self.is_positive, self.allows_zero = power != 0, power is None or power < 2
        is_poisson = isinstance(family, families.Poisson) and power == 1
        self.has_dispersion = not (
            self.is_binomial
            or is_poisson
            or (isinstance(family, families.NegativeBinomial) and power is None)
        )
        self.top = 1.0 if self.is_binomial else np.inf
        with np.errstate(all="ignore"):
            self.ends = self.curve.ends(self.top) if self.is_positive else (-np.inf, np.inf)
        self.walls = [end for end in self.ends if np.isfinite(end)]

    @property
    def is_linear(self) -> bool:
        """Whether this is least squares, which one step solves."""
        return self.is_canonical and not self.is_positive

    @property
    def is_steep(self) -> bool:
        """Whether a response of zero has an infinite score on its wall, as under an identity Tweedie."""
        exponent = getattr(self.curve.link, "power", 0) if self.curve.name in ("power", "identity") else 0
        return self.allows_zero and exponent > 2 - (self.power or 1)

    def mean(self, eta: Array) -> Array:
        return self.curve.mean(eta)

    def slope(self, eta: Array) -> Array:
        """The derivative of the mean."""
        return self.curve.slope(eta)

    def variance(self, mu: Array) -> Array:
        """The variance function, exactly zero on the edge of the range, where statsmodels clips."""
        return np.where((mu == 0) & self.is_positive, 0.0, self.family.variance(mu.ravel()).reshape(mu.shape))

    def gain(self, eta: Array) -> Array:
        """The slope over the variance, which turns a residual into a score."""
        return self.slope(eta) / self.variance(self.mean(eta))

    def information(self, eta: Array) -> Array:
        """The expected information about the linear predictor."""
        return self.slope(eta) * self.gain(eta)

    def score(self, y: Array, eta: Array) -> Array:
        return y - self.mean(eta) if self.is_canonical else self.derivatives(y, eta)[0]

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """The score and the observed information."""
        residual = y - self.mean(eta)
        if self.is_canonical:
            return residual, np.ones_like(eta)
        step = 1e-5 * np.abs(eta) + 1e-8 * np.abs(eta).mean() + 1e-100
        turn = (self.gain(eta + step) - self.gain(eta - step)) / (2 * step)
        return residual * self.gain(eta), self.information(eta) - residual * turn

    def deviances(self, y: Array, eta: Array) -> Array:
        """Each row's deviance."""
        return self.family.resid_dev(y, self.mean(eta)) ** 2

    def margin(self, mu: Array) -> Array:
        """How far each mean is inside its range. Negative or NaN outside it."""
        if self.is_binomial:
            return np.minimum(mu, 1 - mu)
        return np.where(np.isfinite(mu), mu if self.is_positive else np.inf, np.nan)

    def edge(self, y: Array) -> Array:
        """For a response on an edge of the range, the linear predictor that fits it; for others, NaN."""
        if not self.is_positive:
            return np.where((y <= 0) & (self.curve.name == "log"), -np.inf, np.nan)
        return np.where(y == 0, self.ends[0], np.where(y == self.top, self.ends[1], np.nan))

    def outward(self, end: Array | float) -> Array:
        """The sign of a move that passes one of the `ends`."""
        return np.where(end == max(self.ends), 1.0, -1.0)

    def is_inside(self, y: Array, eta: Array, slack: float) -> Array:
        """Which rows have a likelihood. A response on a wall's edge may be fitted on it, within `slack`."""
        inside = self.margin(self.mean(eta)) >= 0 if self.curve.name is None else np.isfinite(eta)
        for wall in self.walls:
            inside &= self.outward(wall) * (eta - wall) < np.where(self.edge(y) == wall, slack, 0)
        return inside


class _Gaussian(Kernel):
    def __init__(self, family: Any) -> None:
        super().__init__(family, 0)
        self.is_canonical = self.curve.name == "identity"

    def deviances(self, y: Array, eta: Array) -> Array:
        return (y - self.mean(eta)) ** 2


class _Binomial(Kernel):
    def __init__(self, family: Any) -> None:
        super().__init__(family)
        self.is_canonical = self.curve.name == "logit"

    def variance(self, mu: Array) -> Array:
        return mu * (1 - mu)

    def gain(self, eta: Array) -> Array:
        return self.curve.lower(eta).slope - self.curve.upper(eta).slope

    def information(self, eta: Array) -> Array:
        if self.is_canonical:
            return self.variance(self.mean(eta))
        return -self.curve.lower(eta).slope * self.curve.upper(eta).slope

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        if self.is_canonical:
            mu = self.mean(eta)
            return y - mu, self.variance(mu)
        lower, upper, rest = self.curve.lower(eta), self.curve.upper(eta), 1 - y
        return y * lower.slope + rest * upper.slope, -(y * lower.bend + rest * upper.bend)

    def deviances(self, y: Array, eta: Array) -> Array:
        best = special.xlogy(y, y) + special.xlogy(1 - y, 1 - y) if (y * (1 - y)).any() else 0.0
        if self.is_canonical:
            return 2 * (best + np.log1p(np.exp(-np.abs(eta))) + np.abs(eta) * np.where(eta > 0, 1 - y, y))
        return 2 * (best - y * self.curve.lower(eta).log - (1 - y) * self.curve.upper(eta).log)


class _PowerVariance(Kernel):
    """The variance is the mean to a `power` of 1 or more."""

    power: float

    def __init__(self, family: Any, power: float) -> None:
        super().__init__(family, power)
        self.is_canonical = power == 1 and self.curve.name == "log"

    def gain(self, eta: Array) -> Array:
        tail = self.curve.lower(eta)
        return tail.slope * np.exp((1 - self.power) * tail.log)

    def information(self, eta: Array) -> Array:
        tail = self.curve.lower(eta)
        return tail.slope**2 * np.exp((2 - self.power) * tail.log)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        if self.is_canonical:
            mu = self.mean(eta)
            return y - mu, mu
        (log, slope, bend), p = self.curve.lower(eta), self.power
        seen, expected = np.where(y > 0, y * np.exp((1 - p) * log), 0), np.exp((2 - p) * log)
        curvature = expected * ((2 - p) * slope * slope + bend) - seen * ((1 - p) * slope * slope + bend)
        return slope * (seen - expected), curvature

    def deviances(self, y: Array, eta: Array) -> Array:
        log, p, positive = self.curve.lower(eta).log, self.power, y > 0
        own = np.where(positive, y, 1.0)
        excess = log - np.log(own)

        def rise(exponent: float) -> Array:
            return excess if exponent == 0 else np.expm1(exponent * excess) / exponent

        at_zero = np.exp((2 - p) * log) / (2 - p) if p < 2 else np.inf
        return 2 * np.where(positive, own ** (2 - p) * (rise(2 - p) - rise(1 - p)), at_zero)


class _NegativeBinomial(Kernel):
    def __init__(self, family: Any) -> None:
        super().__init__(family)
        self.size = 1 / family.alpha

    def gain(self, eta: Array) -> Array:
        tail = self.curve.lower(eta)
        return tail.slope * special.expit(np.log(self.size) - tail.log)

    def information(self, eta: Array) -> Array:
        tail = self.curve.lower(eta)
        return tail.slope**2 * self.size * special.expit(tail.log - np.log(self.size))

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        log, slope, bend = self.curve.lower(eta)
        share = special.expit(log - np.log(self.size))
        rest = special.expit(np.log(self.size) - log)
        # Of two equal forms, each keeps its digits under the links that the other loses them under.
        turn = np.where(bend == 0, slope * slope * rest, (slope * slope + bend) - slope * slope * share)
        return slope * (y * rest - self.size * share), (y + self.size) * share * turn - y * bend

    def deviances(self, y: Array, eta: Array) -> Array:
        log, total = self.curve.lower(eta).log, y + self.size
        return 2 * (
            special.xlogy(y, y) - y * log - total * (np.log(total) - np.logaddexp(log, np.log(self.size)))
        )


_KNOWN = (
    *(families.Gaussian, families.Poisson, families.Gamma, families.InverseGaussian),
    *(families.Tweedie, families.Binomial, families.NegativeBinomial),
)
_PROBE = np.array([0.5, 0.25, 0.03, 0.9])


def kernel_of(family: Any) -> Kernel:
    """A family goes by the variance function that it runs, which a user may have replaced."""
    if not issubclass(type(family), _KNOWN):
        return Kernel(family)
    variance = np.asarray(family.variance(_PROBE), dtype=float)

    def follows(expected: Array) -> bool:
        return bool(np.allclose(variance, expected, rtol=1e-10, atol=0))

    with np.errstate(all="ignore"):
        power = round(float(-np.log2(variance[0])), 12)
    if isinstance(family, families.Binomial):
        if follows(_PROBE * (1 - _PROBE)):
            return _Binomial(family)
    elif isinstance(family, families.NegativeBinomial) and follows(_PROBE + family.alpha * _PROBE**2):
        return _NegativeBinomial(family)
    elif follows(_PROBE**power):
        if power >= 1:
            return _PowerVariance(family, power)
        if power == 0 and not isinstance(family, families.Tweedie):
            return _Gaussian(family)
        if power == getattr(family, "var_power", None):
            return Kernel(family)
    raise SurveyError(
        f"The variance function of this {type(family).__name__} family was replaced, and its deviance does "
        "not go with it. Use Tweedie(var_power=...) or NegativeBinomial(alpha=...), or subclass Family."
    )

"""What the solver needs of a statsmodels family and link, as functions of the linear predictor."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod import families

from .._base.arrays import Array
from .links import curve_of


class Kernel:
    """A quasi-likelihood and its derivatives, for any family. `kernel_of` picks an exact one if it can.

    Attributes
    ----------
    is_canonical : bool
        Whether the score is the residual, so that observed and expected information agree.
    ends : tuple of float
        The linear predictor at the bottom and the top of the mean's range. A finite end is a *wall*.
    """

    is_canonical = False

    def __init__(self, family: Any) -> None:
        self.family, self.curve = family, curve_of(family.link)
        self.is_binomial = isinstance(family, families.Binomial)
        self.is_positive = not isinstance(family, families.Gaussian)
        self.has_dispersion = not isinstance(
            family, families.Binomial | families.Poisson | families.NegativeBinomial
        )
        self.allows_zero = not isinstance(family, families.Gamma | families.InverseGaussian) and (
            getattr(family, "var_power", 1) < 2
        )
        self.top = 1.0 if self.is_binomial else np.inf
        with np.errstate(all="ignore"):
            self.ends = self.curve.ends(self.top) if self.is_positive else (-np.inf, np.inf)
        self.walls = [end for end in self.ends if np.isfinite(end)]

    @property
    def is_linear(self) -> bool:
        """Whether this is least squares, which one step solves."""
        return self.is_canonical and not self.is_positive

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
        super().__init__(family)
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
        best = special.xlogy(y, y) + special.xlogy(1 - y, 1 - y)
        return 2 * (best - y * self.curve.lower(eta).log - (1 - y) * self.curve.upper(eta).log)


class _PowerVariance(Kernel):
    """The variance is the mean to a `power` of 1 or more."""

    def __init__(self, family: Any, power: float) -> None:
        super().__init__(family)
        self.power, self.is_canonical = power, power == 1 and self.curve.name == "log"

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
        share, rest = special.expit(log - np.log(self.size)), special.expit(np.log(self.size) - log)
        # Of two equal forms, each keeps its digits under the links that the other loses them under.
        turn = np.where(bend == 0, slope * slope * rest, (slope * slope + bend) - slope * slope * share)
        return slope * (y * rest - self.size * share), (y + self.size) * share * turn - y * bend

    def deviances(self, y: Array, eta: Array) -> Array:
        log, total = self.curve.lower(eta).log, y + self.size
        return 2 * (
            special.xlogy(y, y) - y * log - total * (np.log(total) - np.logaddexp(log, np.log(self.size)))
        )


_POWERS = {families.Poisson: 1, families.Gamma: 2, families.InverseGaussian: 3}


def kernel_of(family: Any) -> Kernel:
    if isinstance(family, families.Binomial):
        return _Binomial(family)
    if isinstance(family, families.Gaussian):
        return _Gaussian(family)
    if isinstance(family, families.NegativeBinomial):
        return _NegativeBinomial(family)
    if isinstance(family, families.Tweedie) and family.var_power >= 1:
        return _PowerVariance(family, family.var_power)
    powers = [power for kind, power in _POWERS.items() if isinstance(family, kind)]
    return _PowerVariance(family, powers[0]) if powers else Kernel(family)

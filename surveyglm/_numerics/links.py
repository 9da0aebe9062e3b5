"""Inverse links on the log scale. Statsmodels' own clip at 1e-16, which hides a badly fitted row."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats
from statsmodels.genmod.families import links

from .._base.arrays import Array

# A mean on a finite edge of its range is evaluated this far inside, where 0 / 0 has its limit.
_INSIDE = 1e-100


class Tail(NamedTuple):
    """The log of the mean, or of one less the mean, with its two derivatives in the linear predictor."""

    log: Array
    slope: Array
    bend: Array

    def mirrored(self) -> Tail:
        return Tail(self.log, -self.slope, self.bend)


def _differentiate(function: Callable[[Array], Array], eta: Array) -> Array:
    """A central difference. Second derivatives only steer steps, so six digits are plenty."""
    step = 1e-5 * np.abs(eta) + 1e-8 * np.abs(eta).mean() + 1e-100
    return (function(eta + step) - function(eta - step)) / (2 * step)


class Curve:
    """The mean as a function of the linear predictor, for a link of which nothing more is known.

    Attributes
    ----------
    name : str or None
        Which of statsmodels' links this is.
    """

    name: str | None = None

    def __init__(self, link: Any) -> None:
        self.link = link

    def ends(self, top: float) -> tuple[float, float]:
        """The linear predictor at a mean of 0, and at a mean of `top`, which is 1 or infinite."""
        rising = self.slope(np.atleast_1d(self.link(np.array([0.5]))))[0] > 0
        return (-np.inf, np.inf) if rising else (np.inf, -np.inf)

    def scale(self, mean: float) -> float:
        """A change in the linear predictor that is large, for a response of this size."""
        return 1.0

    def mean(self, eta: Array) -> Array:
        return self.link.inverse(eta.ravel()).reshape(eta.shape)

    def slope(self, eta: Array) -> Array:
        """The derivative of the mean. One that the link inherited from another curve is not trusted."""
        link, flat = self.link, eta.ravel()
        for name, slope in (
            ("inverse_deriv", lambda: link.inverse_deriv(flat)),
            ("deriv", lambda: 1 / link.deriv(link.inverse(flat))),
        ):
            if issubclass(_defined_in(link, name), _defined_in(link, "inverse")):
                return slope().reshape(eta.shape)
        return _differentiate(self.mean, eta)

    def bend(self, eta: Array) -> Array:
        return _differentiate(self.slope, eta)

    def lower(self, eta: Array) -> Tail:
        return self._tail(self.mean(eta), self.slope(eta), self.bend(eta))

    def upper(self, eta: Array) -> Tail:
        return self._tail(1 - self.mean(eta), -self.slope(eta), -self.bend(eta))

    @staticmethod
    def _tail(value: Array, slope: Array, bend: Array) -> Tail:
        value = np.maximum(value, _INSIDE)
        ratio = slope / value
        return Tail(np.log(value), ratio, bend / value - ratio * ratio)


class _Known(Curve):
    """A curve whose lower tail has a closed form."""

    def mean(self, eta: Array) -> Array:
        return np.exp(self.lower(eta).log)

    def slope(self, eta: Array) -> Array:
        tail = self.lower(eta)
        return np.exp(tail.log) * tail.slope

    def bend(self, eta: Array) -> Array:
        log, slope, bend = self.lower(eta)
        return np.exp(log) * (slope * slope + bend)


class _Symmetric(_Known):
    def upper(self, eta: Array) -> Tail:
        return self.lower(-eta).mirrored()


class _Logit(_Symmetric):
    name = "logit"

    def mean(self, eta: Array) -> Array:
        mu = np.negative(eta, dtype=float)
        with np.errstate(over="ignore"):
            np.exp(mu, out=mu)
        mu += 1
        return np.reciprocal(mu, out=mu)

    def slope(self, eta: Array) -> Array:
        odds = np.exp(-np.abs(eta))
        return odds / (1 + odds) ** 2

    def bend(self, eta: Array) -> Array:
        return self.slope(eta) * (1 - 2 * self.mean(eta))

    def lower(self, eta: Array) -> Tail:
        rest = self.mean(-eta)
        return Tail(special.log_expit(eta), rest, -rest * self.mean(eta))


class _Probit(_Symmetric):
    name = "probit"

    def mean(self, eta: Array) -> Array:
        return special.ndtr(eta)

    def slope(self, eta: Array) -> Array:
        return np.exp(-0.5 * eta * eta) / np.sqrt(2 * np.pi)

    def lower(self, eta: Array) -> Tail:
        hazard = np.sqrt(2 / np.pi) / special.erfcx(-eta / np.sqrt(2))
        return Tail(special.log_ndtr(eta), hazard, -hazard * (eta + hazard))


class _Cauchit(_Symmetric):
    name = "cauchy"

    def lower(self, eta: Array) -> Tail:
        angle, spread = np.arctan2(1, -eta), 1 + eta * eta
        hazard = 1 / (angle * spread)
        return Tail(np.log(angle / np.pi), hazard, -hazard * (2 * eta / spread + hazard))


class _CLogLog(_Known):
    name = "cloglog"

    def lower(self, eta: Array) -> Tail:
        rate = np.exp(np.clip(eta, -700, 6.5))
        hazard = rate / np.expm1(rate)
        log = np.where(eta < -40, eta, np.log(-np.expm1(-rate)))
        return Tail(log, hazard, hazard * np.where(rate < 1e-6, -rate / 2, 1 - rate - hazard))

    def upper(self, eta: Array) -> Tail:
        rate = np.exp(np.minimum(eta, 300))
        return Tail(-rate, -rate, -rate)


class _LogLog(_Known):
    name = "loglog"

    def lower(self, eta: Array) -> Tail:
        return _CLogLog(None).upper(-eta).mirrored()

    def upper(self, eta: Array) -> Tail:
        return _CLogLog(None).lower(-eta).mirrored()


class _Log(_Known):
    name = "log"

    def ends(self, top: float) -> tuple[float, float]:
        return -np.inf, np.log(top)

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    slope = bend = mean

    def lower(self, eta: Array) -> Tail:
        return Tail(eta, np.ones_like(eta), np.zeros_like(eta))

    def upper(self, eta: Array) -> Tail:
        rest = np.maximum(-np.expm1(eta), _INSIDE)
        odds = np.exp(eta) / rest
        return Tail(np.log(rest), -odds, -odds / rest)


class _LogComplement(_Known):
    name = "logc"

    def ends(self, top: float) -> tuple[float, float]:
        return 0.0, -np.inf

    def mean(self, eta: Array) -> Array:
        return -np.expm1(eta)

    def slope(self, eta: Array) -> Array:
        return -np.exp(eta)

    def lower(self, eta: Array) -> Tail:
        return _Log(None).upper(eta)

    def upper(self, eta: Array) -> Tail:
        return _Log(None).lower(eta)


class _Power(Curve):
    def __init__(self, link: Any) -> None:
        super().__init__(link)
        self.name = "identity" if link.power == 1 else "power"

    def ends(self, top: float) -> tuple[float, float]:
        return (0.0 if self.link.power > 0 else np.inf), top**self.link.power

    def scale(self, mean: float) -> float:
        return mean**self.link.power

    def lower(self, eta: Array) -> Tail:
        eta, power = np.maximum(eta, _INSIDE), self.link.power
        slope = 1 / (power * eta)
        return Tail(np.log(eta) / power, slope, -power * slope * slope)

    def bend(self, eta: Array) -> Array:
        exponent = 1 / self.link.power
        return np.zeros_like(eta) if exponent == 1 else exponent * (exponent - 1) * eta ** (exponent - 2)

    def upper(self, eta: Array) -> Tail:
        return super().upper(np.maximum(eta, _INSIDE))


_CURVES: dict[type, type[Curve]] = {
    links.Logit: _Logit,
    links.CLogLog: _CLogLog,
    links.LogLog: _LogLog,
    links.Log: _Log,
    links.LogC: _LogComplement,
    links.Power: _Power,
}
_DISTRIBUTIONS: dict[type, type[Curve]] = {type(stats.norm): _Probit, type(stats.cauchy): _Cauchit}


def _defined_in(link: Any, method: str) -> type:
    return next((each for each in type(link).__mro__ if method in vars(each)), object)


def curve_of(link: Any) -> Curve:
    """A link is known by the inverse that it runs, and not by its name, which a subclass may borrow."""
    owner = _defined_in(link, "inverse")
    if owner is links.CDFLink:
        return _DISTRIBUTIONS.get(type(link.dbn), Curve)(link)
    return _CURVES.get(owner, Curve)(link)

"""Inherited statsmodels members that would be wrong under a design, and the reason for each."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T", bound=type)

_NO_LIKELIHOOD = "survey data have no likelihood of this kind. Compare models with compare() or test_terms()"
_UNWEIGHTED = "it would ignore the weights and the design"

GLM_MODEL = {
    **dict.fromkeys(["loglike", "loglike_mu", "score_test", "get_distribution"], _NO_LIKELIHOOD),
    **dict.fromkeys(["score", "score_obs", "score_factor", "hessian", "hessian_factor"], _UNWEIGHTED),
    **dict.fromkeys(["information", "estimate_scale", "estimate_tweedie_power"], _UNWEIGHTED),
    **dict.fromkeys(["fit_regularized", "fit_constrained"], _UNWEIGHTED),
    **dict.fromkeys(["freq_weights_name", "var_weights_name"], "the weights belong to the design"),
}

LIKELIHOOD_MODEL = {
    "loglike": _NO_LIKELIHOOD,
    **dict.fromkeys(["score", "hessian", "information"], _UNWEIGHTED),
    "predict": "predictions belong to the results",
}
LIKELIHOOD_RESULTS = {"llf": _NO_LIKELIHOOD}

RESULTS = {
    "normalized_cov_params": "the covariance is no multiple of the model's. Use cov_params()",
    "scale": "no dispersion enters the design-based covariance",
    "wald_test_terms": "it would not correct for the design df. Use anova_table()",
}

GLM_RESULTS = {
    **dict.fromkeys(["llf", "llf_scaled", "llnull", "get_distribution"], _NO_LIKELIHOOD),
    **dict.fromkeys(["bic", "bic_deviance", "bic_llf", "info_criteria"], _NO_LIKELIHOOD),
    **dict.fromkeys(
        ["deviance", "null_deviance", "null", "pearson_chi2"],
        "it has no chi-square law under a design. Use test_terms() or test_fit()",
    ),
    **dict.fromkeys(["get_influence", "get_hat_matrix_diag"], _UNWEIGHTED),
    **dict.fromkeys(["plot_added_variable", "plot_ceres_residuals", "plot_partial_residuals"], _UNWEIGHTED),
    **dict.fromkeys(
        ["resid_anscombe", "resid_anscombe_scaled", "resid_anscombe_unscaled"],
        "it is scaled for independent rows. Use resid_deviance",
    ),
    "score_test": "it would ignore the design. Use test_terms(statistic='score')",
    "summary2": "its header holds likelihood figures. Use summary() or summary_frame()",
}


class Refusal:
    """Raises AttributeError, the one error that ``summary_col`` and its kin take for 'not available'."""

    def __init__(self, name: str, reason: str) -> None:
        self.name, self.reason = name, reason
        self.__doc__ = f"Not available: {reason}."

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        raise AttributeError(f"{type(instance).__name__} has no {self.name}: {self.reason}.")


def refuses(reasons: dict[str, str]) -> Callable[[T], T]:
    """A class decorator that turns the named members into refusals."""

    def decorate(cls: T) -> T:
        for name, reason in reasons.items():
            setattr(cls, name, Refusal(name, reason))
        return cls

    return decorate

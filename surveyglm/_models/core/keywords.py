"""The keywords that people bring from statsmodels. Harmless ones pass, and others say what to do instead."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import patsy

from ..._base.columns import suggestion
from ..._base.errors import SurveyError, check_choice, in_scope

_WEIGHTS = "The weights belong to the design: sg.SurveyDesign(data, weights=...)."
_COVARIANCE = "The errors come from the design: sg.SurveyDesign(data, strata=..., clusters=...)."
_INSTEAD = {
    **dict.fromkeys(["weights", "var_weights", "freq_weights", "sample_weight"], _WEIGHTS),
    **dict.fromkeys(["cov_type", "cov_kwds", "cov_p", "invcov", "scale", "strata", "clusters"], _COVARIANCE),
    "use_t": "Tests use t on the design's df. For the normal law, pass fit(df=np.inf).",
}
# These steer or report statsmodels' own optimisers. The solver here always runs to the maximum.
FIT = (
    *("disp", "start_params", "method", "tol", "atol", "rtol", "tol_criterion", "full_output"),
    *("max_start_irls", "wls_method", "attach_wls", "optim_hessian", "skip_hessian"),
)


class KeywordError(SurveyError, TypeError):
    """A keyword that is not taken."""


def check_keywords(given: Mapping[str, Any], harmless: tuple[str, ...] = ()) -> None:
    for name, value in given.items():
        if name in harmless or (name in _INSTEAD and (value is None or (name == "use_t" and value))):
            continue
        if name == "cov_type" and isinstance(value, str) and value == "nonrobust":  # statsmodels' default
            continue
        advice = _INSTEAD.get(name) or suggestion(name, ["design", "family", "subset", "maxiter", *harmless])
        raise KeywordError(f"Got an unexpected keyword argument {name!r}. {advice.strip()}".strip())


@contextmanager
def model_keywords(design: Any, given: Mapping[str, Any]) -> Iterator[None]:
    """Check a model's keywords, and have its formula see the variables that ``eval_env`` asks for."""
    check_keywords(given, ("missing", "eval_env", "hasconst"))
    if design is REQUIRED:
        raise KeywordError("The argument design= is required: sg.SurveyDesign(data, weights=..., ...).")
    check_choice("missing", given.get("missing", "drop"), ("drop", "none", "raise"))
    with in_scope(_scope(given.get("eval_env"))):
        yield


class _Required:
    """Stands for a missing design, so that one who passes weights instead hears of that first."""

    def __repr__(self) -> str:
        return "<required>"


REQUIRED: Any = _Required()


def _scope(eval_env: Any) -> int | Mapping[str, Any]:
    if isinstance(eval_env, patsy.EvalEnvironment):
        return {name: value for each in reversed(eval_env._namespaces) for name, value in each.items()}
    if isinstance(eval_env, Mapping):
        return eval_env
    if eval_env is not None and not isinstance(eval_env, int):
        raise SurveyError(
            f"eval_env must be a depth, a mapping or patsy's EvalEnvironment, not {eval_env!r}."
        )
    return {} if eval_env == -1 else eval_env or 0


def check_missing(given: Mapping[str, Any], facts: list[tuple[str, Any]]) -> None:
    """What ``missing="raise"`` asks for."""
    dropped = str(dict(facts).get("Rows dropped"))
    if given.get("missing") == "raise" and "missing values" in dropped:
        raise SurveyError(f"missing='raise', and rows would be dropped: {dropped}.")

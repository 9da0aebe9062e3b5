"""What differs between statsmodels 0.14 and 0.15."""

from __future__ import annotations

from typing import Any

import statsmodels

_IS_014 = statsmodels.__version__.startswith("0.14")


def attach_formula(data: Any, formula: str, design_info: Any) -> None:
    """Put a formula and patsy's DesignInfo where this statsmodels looks for them."""
    data.formula = formula
    setattr(data, "design_info" if _IS_014 else "model_spec", design_info)

"""Reading a response that has levels."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from statsmodels.genmod import families

from ..._base import columns
from ..._base.errors import listing, warn
from ..glm import inputs
from ..glm.rows import GLMSpec


def with_levels(formula: str, data: Any, design: Any, subset: Any) -> GLMSpec:
    """The `Spec` of a linear model of the position of each row's level."""
    none = dict.fromkeys(["offset", "exposure", "within"])
    spec = inputs.from_formula(formula, data, design, families.Gaussian(), subset, levels=True, **none)
    levels = spec.options.levels
    assert levels is not None
    if not columns.is_categorical(levels) or not (
        absent := [c for c in levels.cat.categories if c not in set(levels)]
    ):
        return spec
    note = f"Levels of {spec.response} that are empty in the fitted rows were left out: {listing(absent)}."
    warn(note)
    return replace(spec, notes=[*spec.notes, note])

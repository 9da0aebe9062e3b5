"""What a design's summary says of its weights."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._base.arrays import unit_of
from .._base.parts import Largest, Parts
from .domain import Domain, Plan


def steps_frame(plan: Plan, parts: Parts[Domain]) -> tuple[int, pd.DataFrame]:
    """The number of rows; and a row for the first weights and for those after each adjustment."""
    unit, steps = unit_of(plan.weights), plan.calibrations

    def sums(part: Domain) -> tuple[Any, ...]:
        each = (
            [part.plan.base_weights, *(step.after for step in part.plan.calibrations)]
            if steps
            else [part.weights]
        )
        used = [weights[weights != 0] for weights in each]
        ends = Largest(np.array([[-own.min(initial=np.inf), own.max(initial=-np.inf)] for own in used]))
        return part.n, np.array([[len(own), own.sum(), ((own / unit) ** 2).sum()] for own in used]), ends

    n_rows, found, ends = parts.reduce(sums)
    count, total, squares = found.T
    misses = [
        pd.Series([earlier.controls.miss(step.after) for earlier in steps[: j + 1]]).max()
        for j, step in enumerate(steps)
    ]
    columns = {
        "rows": count.astype(int),
        "sum": total,
        "least": -ends.value[:, 0],
        "greatest": ends.value[:, 1],
    }
    columns |= {
        "Kish's deff": count * squares / (total / unit) ** 2,
        "largest miss, %": np.round(100 * np.array([np.nan, *misses]), 6),
    }
    return n_rows, pd.DataFrame(columns, pd.RangeIndex(len(steps) + 1, name="step"))

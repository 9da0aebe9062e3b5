"""Design-based rank tests (Lumley and Scott 2013)."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, special

from ..._base.errors import SurveyError, UntestableError, check_choice, listing
from ..._inference.corrected import CorrectedTest, correct
from ..domains import Cut
from ..means import anova
from ..means.data import from_rows
from ..observing import observe
from .distribution import EXACT, Distribution

_SCORES = {
    "wilcoxon": np.asarray,
    "normal": special.ndtri,
    "median": lambda ranks: 1.0 * (ranks > 0.5 + EXACT),
}


def rank_test(
    data: Any,
    response: Hashable,
    by: Any,
    *,
    design: Any,
    subset: Any = None,
    scores: str = "wilcoxon",
    statistic: str = "wald",
    correction: str | None = None,
) -> CorrectedTest:
    """Test that the groups of `by` have the same mean rank of a response.

    Parameters
    ----------
    data, by, design, subset
        As for `DomainMeans.from_data`.
    response : name
        Numeric, or an ordered categorical.
    scores : {"wilcoxon", "normal", "median"}
        The ranks themselves (Wilcoxon's test, or Kruskal and Wallis's), their normal quantiles (van der
        Waerden's), or whether they exceed one half (Mood's).
    statistic : {"wald", "modified"}
        The second is a Rao-Scott test, for many groups on few design df.
    correction : str, optional

    Notes
    -----
    A row's rank is the share of the domain's weight below its value, plus half the share at it. The scores
    are then taken as fixed.

    Examples
    --------
    >>> data = sg.datasets.load("apiclus1")
    >>> design = sg.SurveyDesign(data, weights="pw", clusters="dnum", fpc="fpc")
    >>> round(sg.rank_test(data, "ell", "comp.imp", design=design).statistic, 3)
    4.566
    """
    check_choice("scores", scores, _SCORES)
    cut = Cut.of(observe(data, [response], by, design, subset, labels="ordered"))
    if len(cut.labels) < 2:
        raise UntestableError(f"A rank test needs two groups or more, and by={by!r} gives one.")
    everyone = cut.parts.map(lambda part: replace(part, cells=np.zeros(len(part), dtype=np.intp)))
    steps = Distribution(everyone, 1, complete=True).steps
    ranks, distinct = steps.above - steps.shares / 2, steps.bins.low
    if (np.diff(ranks, prepend=0, append=1) <= 0).any() and scores == "normal":
        raise SurveyError("Negative calibrated weights put the ranks out of order. Use rake(), or bounds=.")
    scored = _SCORES[scores](ranks)
    if np.ptp(scored) == 0:
        raise UntestableError(f"The {scores} scores of {response} are the same in every row.")
    parts = cut.parts.map(lambda part: replace(part, values=scored[np.searchsorted(distinct, part.values)]))
    means = from_rows(replace(cut, parts=parts))
    hypothesis = f"equal {scores} scores of {response} across {listing(cut.labels.columns)}"
    evidence = anova.contrast_evidence(
        means, linalg.helmert(len(cut.labels)), 0.0, hypothesis, statistic, None
    )
    return correct(evidence, correction)

"""SurveyMNLogit: the multinomial logit."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from ..._base.arrays import Array
from ..._base.errors import SurveyError, listing
from ..._base.labels import label_text, own_form
from ..._formula import Terms
from ..._numerics.indices import Indices
from ..._numerics.problem import Block, Problem
from ..core.confined import doubtful_outcomes
from ..core.keywords import REQUIRED
from ..core.model import Source
from ..core.outline import Line, outline
from ..glm.estimation import Workspace
from ..glm.rows import responses
from ..likelihood.estimation import Details
from ..likelihood.model import RowModel
from ..likelihood.predictions import Means, PredictingResults, Slopes
from .levels import with_levels


class Multinomial(Indices):
    def __init__(self, problem: Problem, n_levels: int, base: int) -> None:
        super().__init__(problem, n_levels - 1)
        self.base, self.others = base, np.delete(np.arange(n_levels), base)

    def start(self) -> Array:
        logs = np.log(self.shares(self.count + 1))
        return np.outer(logs[self.others] - logs[self.base], self.one).ravel()

    def derivatives(self, b: Block, eta: Array, extra: Array) -> tuple[Array, Array, Any, Any]:
        top, seen = np.maximum(eta.max(axis=0), 0), b.y == self.others[:, None]
        odds, base = np.exp(eta - top), np.exp(-top)
        total = odds.sum(axis=0) + base
        p = odds / total
        rest = 1 - p
        if rest.min() < 1e-6:  # where the difference has lost its digits
            rest = np.array([np.delete(odds, j, axis=0).sum(axis=0) + base for j in range(len(p))]) / total
        pairs = (((j, k), p[j] * (rest[j] if j == k else -p[k])) for j in range(len(p)) for k in range(j + 1))
        return (eta * seen).sum(axis=0) - top - np.log(total), np.where(seen, rest, -p), pairs, None


class MultinomialMeans(Means):
    def __init__(self, n_columns: int, n_levels: int, base: int) -> None:
        self.places, self.base = np.arange(n_columns * (n_levels - 1)).reshape(-1, n_columns).T, base

    def values(self, eta: Array, extra: Array, rate: Array | None) -> Array:
        p = special.softmax(np.insert(eta, self.base, 0, axis=0), axis=0)
        if rate is None:
            return p
        rate = np.insert(rate, self.base, 0, axis=0)
        return p * (rate - (p * rate).sum(axis=0))

    def slopes(self, eta: Array, extra: Array, rate: Array | None) -> Slopes:
        p = self.values(eta, extra, None)
        others = np.delete(np.arange(len(p)), self.base)
        gaps = np.eye(len(p))[:, others, None] - p[others]
        if rate is None:
            return Slopes(p[:, None] * gaps)
        change = self.values(eta, extra, rate)
        return Slopes(change[:, None] * gaps - p[:, None] * change[others], p[:, None] * gaps)


class MNLogitResults(PredictingResults):
    """A fitted `SurveyMNLogit`. `params` runs level by level, with names such as ``"H:meals"``."""

    _title = "Survey multinomial logit"

    def _ratio_name(self) -> str:
        return "odds_ratio"

    def _outline(self) -> list[Line]:
        model, base = self.model, label_text(self.model._choices["base"])
        equations = [f"{label_text(each)} against {base}" for each in model._equations]
        return outline(model._spec.coding, model._spec.terms, model._columns, self._names, equations)


class SurveyMNLogit(RowModel):
    """A model of unordered levels, with design-based inference. Make one with `from_formula`.

    Notes
    -----
    :math:`\\log P(Y = k) / P(Y = \\mathrm{base}) = x'\\beta_k`. A term's test is of its coefficients in all
    levels at once.

    Examples
    --------
    >>> data = sg.datasets.load("apiclus1")
    >>> design = sg.SurveyDesign(data, weights="pw", clusters="dnum", fpc="fpc")
    >>> result = sg.SurveyMNLogit.from_formula("stype ~ ell + meals", data, design=design).fit()
    >>> result.params[["H:ell", "M:ell"]].round(3).tolist()
    [-0.066, -0.021]
    """

    _kind, _results_class = "multinomial", MNLogitResults

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        design: Any = REQUIRED,
        base: Any = None,
        subset: Any = None,
        **keywords: Any,
    ) -> SurveyMNLogit:
        """Build the model.

        Parameters
        ----------
        formula, data, design, subset, **keywords
            As for `SurveyGLM.from_formula`.
        base : label, optional
            The level with which the others are compared. By default it is the first that has rows.
        """
        spec = cls._specify(partial(with_levels, formula, data, design, subset), design, keywords)
        if "Treatment" in spec.response:
            raise SurveyError(f"{spec.response} cannot set the level to compare with. Pass it as base=.")
        levels = spec.options.levels.tolist()
        base = levels[0] if base is None else own_form(base, levels)
        if base not in levels:
            raise SurveyError(
                f"base={base!r} is not among the levels of the fitted rows: {listing(map(repr, levels))}."
            )
        base = levels[levels.index(base)]
        source = spec.source or Source.of(cast(Any, spec.rows))
        labels = pd.DataFrame({spec.response: levels})
        doubts = doubtful_outcomes(labels, source.parts.map(responses), source.domain)
        spec = replace(spec, notes=[*spec.notes, *doubts])
        return cls._made(
            spec, [("Levels", listing(map(label_text, levels), 12)), ("Base", label_text(base))], base=base
        )

    @classmethod
    def _terms_of(cls, columns: Terms, options: Any) -> Terms:
        others = [each for each in options.levels.tolist() if each != options.choices["base"]]
        p = len(columns.names)
        names = [f"{label_text(level)}:{name}" for level in others for name in columns.names]
        positions = {
            term: [j + e * p for e in range(len(others)) for j in found]
            for term, found in columns.positions.items()
        }
        return Terms(names, positions, columns.factors, columns.variables)

    @property
    def _equations(self) -> list[Any]:
        return [each for each in self._levels if each != self._choices["base"]]

    def _likelihood(self, work: Workspace, details: Details | None) -> Multinomial:
        return Multinomial(work.problem, len(self._levels), self._levels.index(self._choices["base"]))

    def _basis(self, columns: Array) -> Array:
        return np.kron(np.eye(len(self._equations)), columns)

    @property
    def _means(self) -> MultinomialMeans:
        return MultinomialMeans(
            len(self._columns), len(self._levels), self._levels.index(self._choices["base"])
        )

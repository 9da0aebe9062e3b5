"""SurveyOrderedModel: cumulative logit, probit and cloglog models."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from ..._base import columns
from ..._base.arrays import Array
from ..._base.errors import SurveyError, UntestableError, check_choice, listing
from ..._base.labels import label_text
from ..._base.parts import one_blas_thread
from ..._formula import MAX_COLUMNS, Terms
from ..._inference.coefficients import Coefficients
from ..._inference.corrected import CorrectedTest, correct
from ..._numerics.linalg import covariance_root
from ..core.fitting import check_maximum
from ..core.keywords import REQUIRED
from ..core.outline import Line, outline
from ..glm.estimation import Workspace
from ..likelihood.estimation import Details, Equations
from ..likelihood.model import RowModel
from ..likelihood.predictions import PredictingResults
from .levels import with_levels
from .ordered_equations import LAWS, Cumulative, Ordered, OrderedMeans


class OrderedResults(PredictingResults):
    """A fitted `SurveyOrderedModel`. `params` holds the slopes, then the cuts."""

    _title, _extra_caption = "Survey ordered model", "Cuts"

    @property
    def _scale(self) -> list[str]:
        return ["linear"] * len(self._names)

    def _ratio_name(self) -> str:
        if self.model._choices["link"] != "logit":
            raise SurveyError("exponentiate=True gives odds ratios only under the logit link.")
        return "odds_ratio"

    def _outline(self) -> list[Line]:
        spec, cuts = self.model._spec, self.model._extra_names
        return outline(
            spec.coding, spec.terms, spec.terms.names, [*spec.terms.names, *(f"Cut {each}" for each in cuts)]
        )

    @one_blas_thread
    def test_parallel(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        statistic: str = "wald",
        correction: str | None = None,
    ) -> CorrectedTest:
        """Test that the slopes are the same at every cut: Brant's test, made design-based.

        Parameters
        ----------
        terms : str or list of str, optional
            By default all. Each coefficient adds two constraints fewer than there are levels.
        statistic : {"wald", "modified"}
            The second is a Rao-Scott test, for more constraints than the design's df can bear.
        correction : str, optional
        """
        check_choice("statistic", statistic, ("wald", "modified"))
        model, spec, k = self.model, self.model._spec, len(self.model._levels) - 1
        tested, label = (
            (list(range(len(spec.terms.names))), "all terms") if terms is None else spec.terms.find(terms)
        )
        if k < 2 or not tested:
            raise UntestableError(
                "Slopes can differ between cuts only if there are three levels and a regressor."
            )
        if k * len(model._columns) > MAX_COLUMNS:
            raise SurveyError(f"The test would fit over {MAX_COLUMNS:,} coefficients. Merge levels.")
        work = Workspace.of(spec, model._source)
        equations = Equations(
            Cumulative(work.problem, k + 1, LAWS[model._choices["link"]]), work.domain, work.unit
        )
        solution = equations.solve().solution
        check_maximum(solution, "The binary model of some cut")
        covariance, srs = equations.covariances(solution)
        found = Coefficients(
            solution.params, np.eye(len(srs)), covariance.matrix, covariance_root(srs), solution.diverging
        )
        rows = np.kron(linalg.helmert(k), work.conditioned.basis[1:][tested])
        if not found.estimable(rows).all():
            raise UntestableError(
                f"At some cut the slopes of {label} have no finite estimate, as a category lacks the levels "
                "on one side of it. Merge categories, or test other terms."
            )
        contrasts, hypothesis = found.contrasts(rows), f"parallel slopes of {label}"
        if statistic == "wald":
            advice = "Test one term at a time, or use statistic='modified'."
            return correct(contrasts.wald(hypothesis, self._fit.df, advice), correction)
        return correct(contrasts.rao_scott(hypothesis, self._fit.df), correction)


class SurveyOrderedModel(RowModel):
    """A model of ordered levels, with design-based inference. Make one with `from_formula`.

    Notes
    -----
    :math:`P(Y \\le k) = F(c_k - x'\\beta)`, so a positive slope favours the higher levels. The cuts take the
    place of the intercept. The sandwich uses the observed information.

    Examples
    --------
    >>> data = sg.datasets.load("apiclus1")
    >>> data["band"] = pd.cut(data.api00, [0, 550, 650, 750, 1000], labels=[1, 2, 3, 4])
    >>> design = sg.SurveyDesign(data, weights="pw", clusters="dnum", fpc="fpc")
    >>> result = sg.SurveyOrderedModel.from_formula("band ~ ell + mobility", data, design=design).fit()
    >>> result.params.round(2).to_dict()
    {'ell': -0.08, 'mobility': -0.05, '1|2': -4.65, '2|3': -3.0, '3|4': -0.73}
    """

    _kind, _results_class = "ordered", OrderedResults

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        design: Any = REQUIRED,
        link: str = "logit",
        subset: Any = None,
        **keywords: Any,
    ) -> SurveyOrderedModel:
        """Build the model. The response must be numeric, or an ordered categorical.

        Parameters
        ----------
        formula, data, design, subset, **keywords
            As for `SurveyGLM.from_formula`.
        link : {"logit", "probit", "cloglog"}
        """
        check_choice("link", link, LAWS)
        spec = cls._specify(partial(with_levels, formula, data, design, subset), design, keywords)
        levels = spec.options.levels
        is_ordered = levels.cat.ordered if columns.is_categorical(levels) else False
        numbers = columns.try_numbers(levels)
        if not is_ordered and (numbers is None or (np.diff(numbers) <= 0).any()):
            raise SurveyError(
                f"The response {spec.response} has the levels {listing(map(repr, levels))}, in no stated "
                "order. Make it pd.Categorical(..., categories=[...], ordered=True), or use SurveyMNLogit."
            )
        if spec.terms.names[:1] != ["Intercept"]:
            raise SurveyError(
                "The cuts take the place of the intercept, so leave '0 +' and '- 1' out of the formula."
            )
        return cls._made(spec, [("Link", link), ("Levels", " < ".join(map(label_text, levels)))], link=link)

    @classmethod
    def _terms_of(cls, columns: Terms, options: Any) -> Terms:
        return columns.without([0])

    @property
    def _extra_names(self) -> list[str]:
        names = list(map(label_text, self._levels))
        return [f"{low}|{high}" for low, high in itertools.pairwise(names)]

    def _likelihood(self, work: Workspace, details: Details | None) -> Ordered:
        return Ordered(work.problem, len(self._levels), LAWS[self._choices["link"]])

    def _basis(self, columns: Array) -> Array:
        p, k = len(columns), len(self._levels) - 1
        return np.block(
            [[columns[1:], np.zeros((p - 1, k - 1))], [-np.tile(columns[0], (k, 1)), np.eye(k)[:, 1:]]]
        )

    @property
    def _means(self) -> OrderedMeans:
        return OrderedMeans(len(self._columns), len(self._levels), LAWS[self._choices["link"]])

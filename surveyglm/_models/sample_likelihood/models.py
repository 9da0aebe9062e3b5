"""The sample-likelihood models."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from scipy import linalg
from statsmodels.base.model import LikelihoodModel

from ..._base.arrays import Array
from ..._base.errors import SurveyError, check_choice, warn
from ..._inference.coefficients import Coefficients
from ..._numerics.linalg import covariance_root
from ..._numerics.two_level import DegenerateError, Likelihood
from ..core.keywords import FIT, REQUIRED, check_keywords
from ..core.model import SurveyModel
from ..core.results import Fit
from ..core.two_stage import (
    DEGENERATE,
    SCALINGS,
    check_conditional_weights,
    pairs_df,
    unpaired_notes,
    variance_df,
)
from ..core.wrapper import LikelihoodWrapper
from . import inputs
from .comparison import size_notes
from .covariance import COV_TYPES, model_covariance, sampling_covariance
from .estimation import Estimate, Sample, estimate, shift_matrix
from .inputs import SelectionSpec, Settings
from .results import Details, SampleLikelihoodResults, VarCompResults, group_effects

ESTIMATORS = ("sample", "ml", "pseudo", "anova", "pairwise")


class SampleLikelihoodModel(SurveyModel, LikelihoodModel):
    """What the one-level and two-level models share."""

    _variances: ClassVar[list[str]]
    _results_class: ClassVar[type[SampleLikelihoodResults]]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise SurveyError(f"Make this model with {type(self).__name__}.from_formula.")

    def _adopt(self, spec: SelectionSpec) -> None:
        super()._adopt(spec)
        self.data.param_names = [*spec.terms.names, *self._variances]

    @cached_property
    def _sample(self) -> Sample:
        self._need_rows()
        return Sample.of(self._spec)

    @property
    def _kept(self) -> list[int]:
        """This model's parameters among the coefficients and the two variances."""
        p = len(self._spec.terms.names)
        return [*range(p), *range(p + 2 - len(self._variances), p + 2)]

    @property
    def _basis(self) -> Array:
        return linalg.block_diag(self._sample.basis, np.eye(len(self._variances)))

    @property
    def _offset(self) -> Array:
        return np.append(self._sample.offset, np.zeros(len(self._variances)))

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (DegenerateError, np.linalg.LinAlgError):
            raise SurveyError(DEGENERATE) from None

    def _estimate(self, settings: Settings) -> Estimate:
        sample = self._sample
        if settings.estimator == "pairwise" and not sample.two_level:
            raise SurveyError(
                "estimator='pairwise' needs groups. With one level, 'pseudo' needs no model of selection."
            )
        if sample.weights is None and settings.estimator in ("sample", "pseudo", "pairwise"):
            raise SurveyError(
                f"estimator={settings.estimator!r} needs group_weights, to split the design's weight into "
                "its two stages. Without them only 'ml' and 'anova' can be fitted."
            )
        if sample.one is None and sample.weights is not None and settings.estimator in ("sample", "anova"):
            raise SurveyError(
                f"estimator={settings.estimator!r} corrects the intercept for selection, and the formula "
                "has none. Add it, or use 'pseudo'."
            )
        if sample.group_weights is not None and sample.weights is not None:
            stages = sample.weights, sample.groups, sample.group_weights
            check_conditional_weights(*stages, settings.estimator, settings.scaling)
        with self._explaining():
            if sample.values[-2] @ sample.values[-2] <= 1e-26 * (self._rows.endog @ self._rows.endog):
                raise DegenerateError
            return estimate(sample, settings)

    def fit(
        self,
        estimator: str = "sample",
        cov_type: str = "design",
        selection: str = "within",
        scaling: str = "none",
        *,
        df: Any = "design",
        n_replicates: int | None = None,
        seed: Any = None,
        **keywords: Any,
    ) -> Any:
        """Fit the model.

        Parameters
        ----------
        estimator : {"sample", "ml", "pseudo", "anova", "pairwise"}
            The two-step sample likelihood; unweighted maximum likelihood, which ignores selection; the
            weighted pseudo-likelihood; moment estimates of the variances with generalised least squares,
            shifted as the first is; or with two levels the weighted likelihood of pairs, which needs no model
            of selection.
        cov_type : {"design", "fisher", "bootstrap", "two-stage-bootstrap"}
            Over the design's PSUs and strata, with the noise in the selection slopes; the inverse
            information, which holds those slopes fixed; a bootstrap of PSUs; or one of PSUs and then rows,
            which overstates.
        selection : {"within", "pooled"}
            Whether d1 comes from deviations within groups, or from all rows as one. Pooling is biased if each
            group has a fixed sample size.
        scaling : {"none", "size", "effective"}
            For ``"pseudo"``: leave the conditional weights alone, or scale them in each group to sum to its
            number of rows, or to its effective number.
        df : {"design", "residual"} or float
            As for `SurveyGLM.fit`.
        n_replicates, seed : optional
            For the bootstraps, which draw 500 samples by default.
        """
        check_keywords(keywords, (*FIT, "maxiter"))
        check_choice("estimator", estimator, ESTIMATORS)
        check_choice("cov_type", cov_type, COV_TYPES)
        check_choice("selection", selection, ("within", "pooled"))
        check_choice("scaling", scaling, SCALINGS)
        settings = Settings(estimator, selection, scaling)
        own, sample = self._inference_df(df), self._sample
        if (
            estimator == "pairwise"
            and df == "design"
            and sample.weights is not None
            and sample.group_weights is not None
        ):
            own = pairs_df(sample.weights, sample.groups, sample.group_weights, own)
        return self._fit(settings, cov_type, own, n_replicates, seed)

    def _fit(
        self,
        settings: Settings,
        cov_type: str,
        inference_df: float | None,
        n_replicates: int | None,
        seed: Any,
    ) -> Any:
        found, sample, kept = self._estimate(settings), self._sample, self._kept
        notes = list(found.notes)
        if cov_type == "fisher" and settings.estimator in ("pseudo", "pairwise"):
            notes.append(
                "cov_type='fisher' ignores the weights, so it understates the errors of "
                f"{settings.estimator!r}. Use 'design'."
            )
        notes += size_notes(sample, found) if settings.estimator in ("sample", "anova") else []
        for note in notes:
            warn(note)
        with self._explaining():
            reference = model_covariance(sample, settings, found)[np.ix_(kept, kept)]
        kind = "design" if cov_type == "fisher" else cov_type
        sampling = sampling_covariance(sample, settings, found, self._rows.more, kind, n_replicates, seed)
        cov = reference if cov_type == "fisher" else sampling.matrix[np.ix_(kept, kept)]
        theta = found.params[kept] + self._offset
        coefficients = Coefficients(
            theta, self._basis, cov, covariance_root(reference), np.zeros((len(kept), 0)), self._spec.confined
        )
        effects = group_effects(sample, settings, found, self._rows.more.labels)
        peak = found if sample.two_level else estimate(sample, replace(settings, estimator="ml"))
        llf = self._likelihood(peak.in_sample(sample), settings).value()
        again = n_replicates, int(seed) if isinstance(seed, int | np.integer) else 0
        details = Details(cov_type, found.params[-4:], sampling.matrix[-4:, -4:], llf, effects, *again)
        if settings.estimator == "pairwise":
            notes = [*notes, *unpaired_notes(sample.groups)]
            details = replace(details, variance_df=variance_df(found.influence[:, -6:-4]))
        # Like statsmodels' MixedLM, the model's own likelihood is now that of its latest fit.
        self._spec = replace(self._spec, options=settings)
        fit = Fit(
            coefficients, coefficients.model_variances, inference_df, [*notes, *sampling.notes], details
        )
        return copy.copy(self)._results(fit)

    def _without_columns(self, absent: list[int]) -> Any:
        return self._from_spec(inputs.regrouped(super()._without_columns(absent)._spec))

    def _results(self, fit: Fit) -> Any:
        return LikelihoodWrapper(self._results_class(self, fit))

    def _likelihood(self, params: Array, settings: Settings) -> Likelihood:
        return Likelihood(*self._sample.weighted(settings), params)

    def _at(self, params: Any) -> tuple[Likelihood, Array]:
        """The likelihood at the user's parameters, and the derivative of its own with respect to them."""
        params, settings, sample = np.asarray(params, dtype=float), self._spec.options, self._sample
        if params.shape != (len(self._kept),):
            raise SurveyError(f"params must hold {', '.join(self.data.param_names)}.")
        shift = shift_matrix(sample, estimate(sample, settings).slopes)[:, self._kept]
        to_working = np.linalg.inv(self._basis)
        return self._likelihood(shift @ (to_working @ params - self._offset), settings), shift @ to_working

    def loglike(self, params: Any) -> float:
        """The log-likelihood of the latest fit's estimator, with its selection slopes held fixed.

        Before any fit it is the sample likelihood, or without group weights the ordinary one.
        """
        return self._at(params)[0].value()

    def score(self, params: Any) -> Array:
        """The gradient of `loglike`."""
        likelihood, jacobian = self._at(params)
        return likelihood.scores().sum(axis=0) @ jacobian

    def hessian(self, params: Any) -> Array:
        """The second derivatives of `loglike`."""
        return -self.information(params)

    def information(self, params: Any) -> Array:
        """The observed information: minus `hessian`."""
        likelihood, jacobian = self._at(params)
        return jacobian.T @ likelihood.information() @ jacobian

    def predict(self, params: Any, exog: Any = None) -> Array:
        """The population means for a matrix `exog` under `params`."""
        matrix = self._rows.exog if exog is None else np.asarray(exog, dtype=float)
        return matrix @ np.asarray(params)[: len(self._spec.terms.names)]


class SampleLikelihoodVarComp(SampleLikelihoodModel):
    """A linear model with a random intercept, where groups and rows were sampled informatively.

    Notes
    -----
    If a group's inclusion probability has expectation :math:`\\exp(b_0 + b_1 \\mu_i)` and a row's
    :math:`\\exp(d_0 + d_1 y_{ij})`, the sample follows the population's model with its mean shifted by
    :math:`b_1 \\sigma_\\mu^2 + d_1 \\sigma_e^2` (Eideh 2012). The slopes are estimated from the weights,
    and the shift is taken off the intercept.

    Calibrated weights are used as the weights, and the errors take them as fixed.

    Examples
    --------
    >>> data = sg.datasets.load("apiclus2").assign(district_weight=757 / 40)
    >>> design = sg.SurveyDesign(data, weights="pw", clusters="dnum")
    >>> model = sg.SampleLikelihoodVarComp.from_formula(
    ...     "api00 ~ meals", data, design=design, groups="dnum", group_weights="district_weight"
    ... )
    >>> list(model.fit().params.index)
    ['Intercept', 'meals', 'group_var', 'resid_var']
    """

    _kind, _results_class = "variance-components", VarCompResults
    _variances: ClassVar[list[str]] = ["group_var", "resid_var"]

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        design: Any = REQUIRED,
        groups: Any,
        group_weights: Any = None,
        subset: Any = None,
        **keywords: Any,
    ) -> SampleLikelihoodVarComp:
        """Build the model.

        Parameters
        ----------
        formula : str
            The fixed part.
        data : DataFrame
            Matched to the design by index.
        design : SurveyDesign, or replicates generated from one
            Its weight is the overall one. If it has no clusters, the groups are taken as its PSUs.
        groups : name
            Each group must lie within one PSU.
        group_weights : name, optional
            The inverse of the group's inclusion probability. Without it only ``"ml"`` and ``"anova"`` can
            be fitted, with no correction for selection.
        subset : boolean mask or query string, optional
        """
        make = partial(inputs.two_level, formula, data, design, groups, group_weights, subset)
        return cls._from_spec(cls._specify(make, design, keywords))


class SampleLikelihoodFixedEffects(SampleLikelihoodModel):
    """A linear model, such as a one-way layout, where rows were sampled informatively.

    Notes
    -----
    If a row's inclusion probability has expectation :math:`\\exp(d_0 + d_1 y)`, the sample's means are
    shifted by :math:`d_1 \\sigma_e^2`. For `selection` and `scaling`, the groups are the cells of the
    formula's factors.

    Examples
    --------
    >>> data = sg.datasets.load("apistrat")
    >>> design = sg.SurveyDesign(data, weights="pw", strata="stype")
    >>> result = sg.SampleLikelihoodFixedEffects.from_formula("api00 ~ awards", data, design=design).fit()
    >>> list(result.fe_params.index)
    ['Intercept', 'awards[T.Yes]']
    """

    _kind, _results_class = "fixed-effects", SampleLikelihoodResults
    _variances: ClassVar[list[str]] = ["resid_var"]

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, *, design: Any = REQUIRED, subset: Any = None, **keywords: Any
    ) -> SampleLikelihoodFixedEffects:
        """Build the model. The arguments are as for `SurveyGLM.from_formula`."""
        make = partial(inputs.one_level, formula, data, design, subset)
        return cls._from_spec(cls._specify(make, design, keywords))

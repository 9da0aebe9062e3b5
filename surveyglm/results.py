"""The classes of what surveyglm's methods return, for annotations and ``isinstance``.

A model's ``fit`` returns statsmodels' kind of wrapper around its results. It counts as an instance of their
class.
"""

from ._base.summary import Summary
from ._estimates.covariances.multivariate import (
    CanonicalCorrelations,
    Discriminants,
    LevelRegression,
    PrincipalComponents,
)
from ._estimates.survival.results import Survival, SurvivalQuantiles
from ._inference.estimates import Estimates, Ratios
from ._models.cells.results import CellResults
from ._models.core.prediction import LevelPrediction, Prediction
from ._models.core.results import SurveyResults
from ._models.cox.results import PHRegResults, SurvivalCurves
from ._models.glm.margins import MarginalEffects, PredictiveMargins
from ._models.glm.results import SurveyGLMResults
from ._models.likelihood.results import LikelihoodResults
from ._models.mixed.results import MixedResults
from ._models.outcomes.counts import NegativeBinomialResults
from ._models.outcomes.multinomial import MNLogitResults
from ._models.outcomes.ordered import OrderedResults
from ._models.pooled.covariances import PooledCovariance
from ._models.pooled.estimates import PooledMeans, PooledResults
from ._models.sample_likelihood.comparison import EstimatorComparison
from ._models.sample_likelihood.results import SampleLikelihoodResults, VarCompResults
from ._reports.report import Report

__all__ = [
    "CanonicalCorrelations",
    "CellResults",
    "Discriminants",
    "Estimates",
    "EstimatorComparison",
    "LevelPrediction",
    "LevelRegression",
    "LikelihoodResults",
    "MNLogitResults",
    "MarginalEffects",
    "MixedResults",
    "NegativeBinomialResults",
    "OrderedResults",
    "PHRegResults",
    "PooledCovariance",
    "PooledMeans",
    "PooledResults",
    "Prediction",
    "PredictiveMargins",
    "PrincipalComponents",
    "Ratios",
    "Report",
    "SampleLikelihoodResults",
    "Summary",
    "SurveyGLMResults",
    "SurveyResults",
    "Survival",
    "SurvivalCurves",
    "SurvivalQuantiles",
    "VarCompResults",
]

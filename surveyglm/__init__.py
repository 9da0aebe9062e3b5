"""Design-based models and corrected tests for complex surveys, on statsmodels."""

from . import _moved, datasets, plots, results  # noqa: F401  (old pickles need _moved)
from ._base.errors import SurveyError, SurveyWarning
from ._base.files import load
from ._base.records import restore as _restore  # noqa: F401  (saved files call it by this name)
from ._design import ReplicateDesign, SurveyDesign
from ._design.multistage import multistage_weights
from ._estimates.covariances.results import SurveyCovariance
from ._estimates.means.results import DomainMeans
from ._estimates.quantiles.ranks import rank_test
from ._estimates.quantiles.results import DomainQuantiles
from ._estimates.survival.results import SurveySurvfunc
from ._estimates.tables.results import SurveyTable
from ._estimates.totals import DomainRatios, DomainTotals
from ._inference.corrected import CorrectedTest
from ._models.cells.models import SurveyDomainGLM, SurveyLogitQL, SurveyLogLinear, SurveyPoissonQL
from ._models.cox.model import SurveyPHReg
from ._models.glm.model import SurveyGLM
from ._models.mixed.model import SurveyMixedGLM
from ._models.outcomes.counts import SurveyNegativeBinomial
from ._models.outcomes.multinomial import SurveyMNLogit
from ._models.outcomes.ordered import SurveyOrderedModel
from ._models.pooling import pool
from ._models.sample_likelihood.models import SampleLikelihoodFixedEffects, SampleLikelihoodVarComp
from ._reading import read_published
from ._reports.characteristics import describe
from ._reports.regressions import regression_table

__version__ = "0.1.0"

__all__ = [
    "CorrectedTest",
    "DomainMeans",
    "DomainQuantiles",
    "DomainRatios",
    "DomainTotals",
    "ReplicateDesign",
    "SampleLikelihoodFixedEffects",
    "SampleLikelihoodVarComp",
    "SurveyCovariance",
    "SurveyDesign",
    "SurveyDomainGLM",
    "SurveyError",
    "SurveyGLM",
    "SurveyLogLinear",
    "SurveyLogitQL",
    "SurveyMNLogit",
    "SurveyMixedGLM",
    "SurveyNegativeBinomial",
    "SurveyOrderedModel",
    "SurveyPHReg",
    "SurveyPoissonQL",
    "SurveySurvfunc",
    "SurveyTable",
    "SurveyWarning",
    "datasets",
    "describe",
    "load",
    "multistage_weights",
    "plots",
    "pool",
    "rank_test",
    "read_published",
    "regression_table",
    "results",
]

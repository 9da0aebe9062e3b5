"""Who was sampled and how: the only layer that knows strata, stages, replicates and calibration."""

from .._base.replicates import Replicates
from .designs import Design, ReplicateDesign, SurveyDesign
from .domain import Domain, unknown_covariance
from .estimator import CellTotals, Covariance, Estimator, Support
from .groups import group_labels, has_clusters, stratum_labels
from .linearization import LinearTotals
from .matching import design_index, locate

__all__ = [
    "CellTotals",
    "Covariance",
    "Design",
    "Domain",
    "Estimator",
    "LinearTotals",
    "ReplicateDesign",
    "Replicates",
    "Support",
    "SurveyDesign",
    "design_index",
    "group_labels",
    "has_clusters",
    "locate",
    "stratum_labels",
    "unknown_covariance",
]

"""Who was sampled and how: the only layer that knows strata, stages, replicates and calibration."""

from .._base.replicates import Replicates
from .design import Design
from .designs import ReplicateDesign, SurveyDesign
from .domain import AnyDomain, Domain, unknown_covariance
from .estimator import ByTotals, CellTotals, Covariance, Estimator, Support
from .factored import Factored
from .groups import group_columns, group_reader, has_clusters, stratum_reader
from .linearization import LinearTotals
from .located import Located, count_rows, locate_parts, row_wise_query
from .matching import design_index, is_spread, locate
from .spread import SpreadDomain, tally

__all__ = [
    "AnyDomain",
    "ByTotals",
    "CellTotals",
    "Covariance",
    "Design",
    "Domain",
    "Estimator",
    "Factored",
    "LinearTotals",
    "Located",
    "ReplicateDesign",
    "Replicates",
    "SpreadDomain",
    "Support",
    "SurveyDesign",
    "count_rows",
    "design_index",
    "group_columns",
    "group_reader",
    "has_clusters",
    "is_spread",
    "locate",
    "locate_parts",
    "row_wise_query",
    "stratum_reader",
    "tally",
    "unknown_covariance",
]

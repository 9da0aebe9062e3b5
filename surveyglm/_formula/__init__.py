"""A DataFrame and a patsy formula in; clean arrays, a row mask and patsy's DesignInfo out."""

from .building import Built, build, formula_columns
from .coding import MAX_COLUMNS, Coding
from .partitioned import all_variables, builder, learn_from_parts
from .response import Reading, Response, event_of, read_response
from .terms import Terms

__all__ = [
    "MAX_COLUMNS",
    "Built",
    "Coding",
    "Reading",
    "Response",
    "Terms",
    "all_variables",
    "build",
    "builder",
    "event_of",
    "formula_columns",
    "learn_from_parts",
    "read_response",
]

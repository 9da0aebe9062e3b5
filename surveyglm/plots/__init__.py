"""Pictures of results. Each function takes ``ax`` and returns the figure. They need matplotlib."""

from ._distributions import boxplot, histogram, weights
from ._intervals import coefficients, design_effects, domain_means, eigenvalues, interaction, margins
from ._mosaic import mosaic
from ._scatter import selection, within_between
from ._survival import survival

__all__ = [
    "boxplot",
    "coefficients",
    "design_effects",
    "domain_means",
    "eigenvalues",
    "histogram",
    "interaction",
    "margins",
    "mosaic",
    "selection",
    "survival",
    "weights",
    "within_between",
]

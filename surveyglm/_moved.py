"""Modules under the paths that they had in earlier releases.

Designs, margins and the like have no saved form of their own, so a plain pickle names their classes by path.
"""

import importlib
import sys

_MOVED = {
    "_estimates.covariance": "_estimates.covariances.results",
    "_estimates.levels": "_estimates.covariances.levels",
    "_estimates.multivariate": "_estimates.covariances.multivariate",
    "_estimates.pairs": "_estimates.covariances.pairs",
    "_models.prediction": "_models.core.prediction",
    "_models.results": "_models.core.results",
}

for _old, _new in _MOVED.items():
    sys.modules[f"surveyglm.{_old}"] = importlib.import_module(f"surveyglm.{_new}")

"""The SurveyPHReg model."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from statsmodels.genmod import families

from ..._base import columns, grouping
from ..._base.arrays import Array, divide
from ..._base.errors import SurveyError, check_choice, listing
from ..._base.parts import Parts
from ..._design import Located, count_rows, locate
from ..._estimates.microdata import factor_frame
from ..._estimates.survival import follow_up
from ..._formula import build
from ..._numerics.risk import RiskSets
from ..core.keywords import REQUIRED
from ..core.model import Source
from ..glm.estimation import Workspace
from ..glm.inputs import without_intercept
from ..glm.rows import GLMSpec, Matrices, Options, make_spec
from ..glm.subgroups import in_memory
from ..likelihood.estimation import Details
from ..likelihood.model import RowModel
from .equations import PartialLikelihood
from .results import PHRegResults


def _specified(
    formula: str, data: Any, design: Any, status: Hashable, entry: Hashable, baseline: Any, subset: Any
) -> GLMSpec:
    part = Located(*locate(design, data, subset))
    frame, within = part.frame, factor_frame(part.frame, baseline, "baseline")
    columns.column(frame, status, "status")
    usable = (
        part.keep
        & ~follow_up.lacking(frame, {"status": status, "entry": entry})
        & ~columns.incomplete(within)
    )
    made = without_intercept(Matrices.of(build(formula, frame, usable, wide=True)))
    if made.response.name in frame:
        times = follow_up.read_times(frame[made.response.name][made.mask], "time").copy()
        made = replace(made, response=replace(made.response, values=times))
    events = follow_up.read_status(frame[status][made.mask])
    entered = None if entry is None else follow_up.read_times(frame[entry][made.mask], "entry").copy()
    follow_up.check_order(made.response.values, entered, made.response.name)
    if not events.any():
        raise SurveyError(
            f"status: no fitted row has the event in column {status!r}, so there is nothing to model."
        )
    groups, labels = grouping.read_groups(within, made.mask)
    rows = made.rows(part, None, groups)
    rows = replace(rows, more=replace(rows.more, events=events, entry=entered))
    options = Options(families.Gaussian(), None, None, None)
    spec = make_spec(made, Source.of(rows), options, count_rows(Parts(part)), [], lambda y: y < -np.inf)
    origin = partial(in_memory, rows, frame.copy(deep=False), made.mask)
    return replace(spec, rows=rows, options=replace(options, groups=labels), origin=origin)


class SurveyPHReg(RowModel):
    """Cox's proportional hazards model, with design-based inference. Make one with `from_formula`.

    Notes
    -----
    The estimate maximises the weighted partial likelihood, and its covariance is Binder's (1992). A domain
    restricts the risk sets, and keeps the whole design for the variance.

    Examples
    --------
    >>> data = pd.DataFrame({"months": [2, 3, 5, 8, 9], "died": [1, 1, 1, 1, 0], "x": [1, 0, 1, 0, 0]})
    >>> model = sg.SurveyPHReg.from_formula("months ~ x", data, design=sg.SurveyDesign(data), status="died")
    >>> list(model.fit().summary_frame(exponentiate=True).columns[:2])
    ['hazard_ratio', 'se']
    """

    _kind, _results_class = "cox", PHRegResults
    _cause = "a monotone likelihood: a level has no events, or a variable orders the events perfectly"

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        design: Any = REQUIRED,
        status: Hashable,
        entry: Hashable = None,
        baseline: Any = None,
        ties: str = "breslow",
        subset: Any = None,
        **keywords: Any,
    ) -> SurveyPHReg:
        """Build the model. The formula's response is the time at which each row left.

        Parameters
        ----------
        formula, data, design, subset, **keywords
            As for `SurveyGLM.from_formula`. The rows must be in memory.
        status : name
            1 or True if the row left by the event, and 0 or False if it was censored.
        entry : name, optional
            When it came under observation. It is at risk at the times t with entry < t <= time.
        baseline : name or list of names, optional
            Each of its levels has a baseline hazard of its own.
        ties : {"breslow", "efron"}
            Efron's rule, R's default, changes if a row is split into lighter copies.
        """
        check_choice("ties", ties, ("breslow", "efron"))
        spec = cls._specify(
            partial(_specified, formula, data, design, status, entry, baseline, subset), design, keywords
        )
        assert spec.rows is not None
        labels = spec.options.groups
        facts = [("Events", f"{spec.rows.more.events.sum():,}, by {status}"), ("Ties", ties)]
        facts += [("Entry", str(entry))] * (entry is not None)
        facts += [("Baselines", f"{len(labels):,}, by {listing(labels)}")] * bool(labels.shape[1])
        return cls._made(spec, facts, ties=ties, baseline=list(labels))

    def _likelihood(self, work: Workspace, details: Details | None) -> PartialLikelihood:
        more = self._rows.more
        return PartialLikelihood(work.problem, more.events, more.entry, self._choices["ties"] == "efron")

    def _time_scale(self, likelihood: PartialLikelihood, transform: str) -> Array:
        """A function of time, at each of the likelihood's slots."""
        times, more = likelihood.sets.times, self._rows.more
        if transform == "log" and times.min() <= 0:
            raise SurveyError("transform='log' needs event times above zero.")
        if transform != "km":
            return np.log(times) if transform == "log" else times
        everyone = RiskSets(self._rows.endog, more.entry, more.events, 0 * more.groups)
        weights = more.domain.weights
        survival = np.append(
            1.0, np.cumprod(1 - divide(everyone.failing(weights), everyone.at_risk(weights)))
        )
        return 1 - survival[np.searchsorted(everyone.times, times)]

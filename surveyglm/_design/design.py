"""What every design has: its rows and weights, a summary, and calibration."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._base import columns
from .._base.arrays import unit_of
from .._base.errors import SurveyError, counted, listing, warn
from .._base.partitions import Partitions, needs_memory, shape_of
from .._base.parts import Largest, Parts
from .._base.summary import Printable, Summary, format_df
from .calibration import Controls
from .domain import AnyDomain, Domain, Plan
from .spread import Layout, SpreadDomain, Table
from .totals import post_strata, raking_margins, regression_controls

Names = Hashable | Sequence[Hashable]
D = TypeVar("D", bound="Design")


class Design(Printable):
    """What `SurveyDesign` and `ReplicateDesign` share. No method changes a design."""

    _frame: pd.DataFrame
    _roles: dict[str, list[Hashable]]
    _plan: Plan
    _stage_strata: Sequence[list[Hashable]] = ()
    # For a Dask DataFrame, `_frame` and `_plan` are those of its table of labels.
    _dask: Any = None
    _layout: Layout | None = None

    def _domain(self) -> tuple[Parts[Domain], AnyDomain]:
        """All rows."""
        if self._layout is None:
            return Parts(Domain(self._plan)), Domain(self._plan)
        layout = self._layout
        parts = Partitions.of(self._dask, layout.names, layout.replicates).map(
            partial(layout.domain, self._plan)
        )
        return parts, SpreadDomain(self._plan, parts, parts)

    @property
    def weights(self) -> pd.Series:
        """A copy of each row's weight, after any calibration. For a Dask DataFrame it is a Dask Series."""
        layout, plan = self._layout, self._plan
        if layout is None:
            return pd.Series(plan.weights.copy(), index=self._frame.index, name="weight")
        return self._dask[layout.names or list(self._dask.columns[:1])].map_partitions(
            lambda frame: pd.Series(layout.domain(plan, frame).weights, frame.index, name="weight"),
            meta=("weight", float),
        )

    @property
    def df(self) -> float:
        """Degrees of freedom: PSUs less strata, or for a file's replicates their number less one."""
        parts, domain = self._domain()
        df = domain.of(parts.map(lambda part: part.restrict(part.weights != 0))).df
        return int(df) if df.is_integer() else df

    def summary(self, *, digits: int = 4, title: str | None = None) -> Summary:
        """The design's structure, columns and weights."""
        unit = unit_of(self._plan.weights)

        def sums(part: Domain) -> tuple[Any, ...]:
            used = part.weights[part.weights != 0]
            ends = Largest([used.max(initial=-np.inf), -used.min(initial=np.inf)])
            return part.n, len(used), used.sum(), ((used / unit) ** 2).sum(), ends

        n_rows, n_used, total, squares, ends = self._domain()[0].reduce(sums)
        facts: list[tuple[str, Any]] = [("Design", self._plan.describe())]
        facts += [(role.capitalize(), listing(names, 4)) for role, names in self._roles.items() if names]
        facts += [
            ("Rows", f"{n_rows:,}, of which {n_rows - n_used:,} have zero weight"),
            ("Sum of weights", f"{total:,.10g}"),
            ("Range of weights", f"{-ends.value[1]:,.6g} to {ends.value[0]:,.6g}"),
            ("Kish's weighting deff", float(n_used * squares / (total / unit) ** 2)),
            ("Design df", format_df(self.df)),
        ]
        return Summary(title or type(self).__name__, facts, digits=digits)

    def poststratify(self: D, by: Names, totals: Mapping[Any, float] | pd.Series) -> D:
        """A design whose weights sum to known totals in each post-stratum.

        Parameters
        ----------
        by : name or list of names
            The columns whose combinations are the post-strata.
        totals : Series or dict
            The population count of each level. With several columns the keys are tuples.

        Examples
        --------
        >>> design = sg.SurveyDesign(sg.datasets.load("apiclus1"), weights="pw", clusters="dnum")
        >>> adjusted = design.poststratify("stype", {"E": 4421, "H": 755, "M": 1018})
        >>> round(adjusted.weights.sum())
        6194
        """
        seen = self._seeing(columns.names_of(by, "by"))
        return seen._calibrated(post_strata(seen._frame, seen._plan.weights, by, totals))

    def rake(self: D, margins: Mapping[Any, Any]) -> D:
        """A design whose weights match several margins at once, by iterative proportional fitting.

        Parameters
        ----------
        margins : dict
            Maps a column, or a tuple of columns, to totals as for `poststratify`. All margins must
            sum to the same population size. If they differ by rounding, each is scaled to those before it.
        """
        asked = margins if isinstance(margins, Mapping) else {}
        seen = self._seeing([name for by in asked for name in columns.names_of(by, "margins")])
        return seen._calibrated(raking_margins(seen._frame, seen._plan.weights, margins))

    def calibrate(self: D, formula: str, totals: Any) -> D:
        """A design with linear (regression) calibration to known totals.

        Parameters
        ----------
        formula : str
            The right-hand side of a patsy formula.
        totals : Series, dict or sequence
            The population total of each column of the formula's matrix, by name or in patsy's order, which
            puts factors first. That of ``Intercept`` is the population size.

        Notes
        -----
        Each weight is multiplied by :math:`1 + x_i'\\lambda`, which can be negative.
        """
        if self._layout is not None:
            raise needs_memory("calibrate()", "Use poststratify() or rake()")
        return self._calibrated(regression_controls(self._frame, self._plan.weights, formula, totals))

    def _seeing(self: D, names: list[Hashable]) -> D:
        """The same design, with the columns `names` in its `_frame`."""
        if self._layout is None:
            return self
        for name in names:
            columns.column(shape_of(self._dask), name, "by")
        made = copy.copy(self)
        made._layout, table, made._plan = self._layout.refined(self._dask, self._plan, names)
        made._frame = table.labels
        return made

    def _scan(self, data: Any, weights: Hashable, replicates: Sequence[Hashable] = ()) -> Table:
        """Hold a Dask DataFrame, and read its table of the labels in `_roles`."""
        for role, names in self._roles.items():
            for name in names:
                columns.column(shape_of(data), name, role)
        keys = list(dict.fromkeys(self._labels("strata", "clusters", "fpc", "stage strata")))
        self._layout, table = Layout(keys, weights, replicates).scan(data)
        self._dask, self._frame = data.copy(), table.labels
        return table

    def _calibrated(self: D, controls: Controls) -> D:
        made = copy.copy(self)
        made._plan = self._plan.calibrated(controls)
        used = [name for name in controls.variables if name in self._frame]
        made._roles = {**self._roles, "controls": list(dict.fromkeys(self._labels("controls") + used))}
        negative = int((made._plan.weights < 0).sum())
        if negative:
            warn(
                f"Calibration gave {counted(negative, 'negative weight')}, which will be used as they are. "
                "Fewer controls, or rake(), would keep the weights positive."
            )
        return made

    def _keep(self, data: Any) -> pd.DataFrame:
        """Hold the data, safe from the user's later changes: calibration may need any column."""
        frame = columns.as_frame(data)
        if len(frame) == 0:
            raise SurveyError("The data have no rows.")
        columns.check_sas_zeros(frame)
        lazy = int(pd.__version__.split(".")[0]) >= 3 or pd.get_option("mode.copy_on_write") is True
        if lazy:
            self._frame = frame.copy(deep=False)
        else:  # a column at a time, because a deep copy also merges blocks, at thrice the memory
            copies = {j: series.copy() for j, (_, series) in enumerate(frame.items())}
            self._frame = pd.DataFrame(copies, index=frame.index, copy=False)
            self._frame.columns = frame.columns
        return self._frame

    def _labels(self, *roles: str) -> list[Hashable]:
        return [name for role in roles for name in self._roles.get(role, [])]

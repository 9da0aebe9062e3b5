"""What every design has: its rows and weights, a summary, and the ways to adjust it."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from .._base import columns
from .._base.errors import SurveyError, counted, listing, warn
from .._base.partitions import Partitions, needs_memory, shape_of
from .._base.parts import Parts
from .._base.summary import Printable, Summary, format_df
from .calibration import Adjustment
from .collapsing import collapsed
from .distances import read_bounds
from .domain import AnyDomain, Domain, Plan
from .nonresponse import read_nonresponse
from .overview import steps_frame
from .replication import Replication
from .resampling import generate
from .spread import Layout, SpreadDomain, Table
from .totals import formula_controls, post_strata, raking_margins
from .trimming import Trimming

Names = Hashable | Sequence[Hashable]
D = TypeVar("D", bound="Design")


class Design(Printable):
    """What `SurveyDesign` and `ReplicateDesign` share. No method changes a design."""

    _frame: pd.DataFrame
    _roles: dict[str, list[Hashable]]
    _plan: Plan
    _stage_strata: Sequence[list[Hashable]] = ()
    _joined: Sequence[str] = ()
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
        """The design's structure, columns and weights, and the weights after each adjustment."""
        (n_rows, steps), made = steps_frame(self._plan, self._domain()[0]), self._plan.calibrations
        last = steps.iloc[-1]
        facts: list[tuple[str, Any]] = [("Design", self._plan.uncalibrated().describe())]
        facts += [(role.capitalize(), listing(names, 4)) for role, names in self._roles.items() if names]
        facts += [("Collapsed strata", listing(self._joined))] * bool(self._joined)
        facts += [
            ("Rows", f"{n_rows:,}, of which {n_rows - int(last['rows']):,} have zero weight"),
            ("Sum of weights", f"{last['sum']:,.10g}"),
            ("Range of weights", f"{last['least']:,.6g} to {last['greatest']:,.6g}"),
            ("Kish's weighting deff", float(last["Kish's deff"])),
            ("Design df", format_df(self.df)),
            *((f"Step {j + 1}", step.describe()) for j, step in enumerate(made)),
        ]
        tables: Any = [
            ("Weights at the start and after each step", steps.astype(object).where(steps.notna(), ""))
        ] * bool(made)
        return Summary(title or type(self).__name__, facts, tables, digits=digits)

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

    def rake(self: D, margins: Mapping[Any, Any], *, bounds: Any = None) -> D:
        """A design whose weights match several margins at once, by iterative proportional fitting.

        Parameters
        ----------
        margins : dict
            Maps a column, or a tuple of columns, to totals as for `poststratify`. All margins must
            sum to the same population size. If they differ by rounding, each is scaled to those before it.
        bounds : pair of floats, optional
            The least and the greatest factor by which a weight may be multiplied.
        """
        limits = read_bounds("raking", bounds)
        asked = margins if isinstance(margins, Mapping) else {}
        seen = self._seeing([name for by in asked for name in columns.names_of(by, "margins")])
        return seen._calibrated(
            raking_margins(seen._frame, seen._plan.weights, margins).within("raking", limits)
        )

    def calibrate(self: D, formula: str, totals: Any, *, method: str = "linear", bounds: Any = None) -> D:
        """A design whose weights give known totals of any variables.

        Parameters
        ----------
        formula : str
            The right-hand side of a patsy formula.
        totals : Series, dict or sequence
            The population total of each column of the formula's matrix, by name or in patsy's order, which
            puts factors first. That of ``Intercept`` is the population size.
        method : {"linear", "raking", "logit"}
            Each weight is multiplied by :math:`1 + x_i'\\lambda`, which can be negative; by its exponential
            counterpart; or by a logistic curve that runs between the `bounds`.
        bounds : pair of floats, optional
            The least and the greatest factor. The first two methods clip theirs.
        """
        limits = read_bounds(method, bounds)
        if self._layout is not None:
            raise needs_memory("calibrate()", "Use poststratify() or rake()")
        controls = formula_controls(self._frame, self._plan.weights, formula, "calibrate", totals)
        return self._calibrated(controls.within(method, limits))

    def adjust_nonresponse(
        self: D, respondent: Hashable, *, by: Names = None, formula: str | None = None
    ) -> D:
        """A design in which respondents' weights are divided by their response rate, and the others' are 0.

        Build the design on all who were sampled. Without `by` or `formula` there is one overall rate.

        Parameters
        ----------
        respondent : name
            A column that is True or 1 for those who responded.
        by : name or list of names, optional
            The classes, each of which has its own weighted rate.
        formula : str, optional
            Instead, the right-hand side of a weighted logit of response.
        """
        names = columns.names_of(by, "by")
        if formula is not None and names:
            raise SurveyError("Give classes with by= or a model with formula=, not both.")
        if formula is not None and self._layout is not None:
            raise needs_memory("A propensity model", "Use classes, with by=")
        seen = self._seeing([respondent, *names])
        return seen._calibrated(read_nonresponse(seen._frame, seen._plan.weights, respondent, names, formula))

    def trim(self: D, *, upper: float | None = None, lower: float | None = None) -> D:
        """A design whose weights lie between `lower` and `upper`, and keep their sum.

        The excess is shared in equal amounts by the other rows that have a weight. Linearised errors take the
        trimming as fixed. Replicates repeat it, with each row's limits times its factor in the replicate.
        """
        rule = Trimming.of(lower, upper)
        if self._layout is not None:
            raise needs_memory("trim()", "Use rake() with bounds=")
        made = self._calibrated(rule)
        if not isinstance(made._plan, Replication):
            rule.check_fixed(made._plan.calibrations)
        return made

    def collapse_strata(self: D, order: Any = None) -> D:
        """A design in which each stratum of one PSU has joined the next, and the last the one before.

        To build a design that has such strata, pass any `single_psu` but ``"error"``. A census stratum is
        left alone.

        Parameters
        ----------
        order : name or list, optional
            A column by whose weighted mean to sort the strata, or their labels in order. By default the
            labels are sorted. Choose it without looking at the outcome, or the errors will be too small.
        """
        plan = self._plan
        if plan.structure is None or (isinstance(plan, Replication) and plan.recipe is None):
            raise SurveyError("These replicates come with the file, so their strata cannot be collapsed.")
        made = copy.copy(
            self._seeing([order] if order is not None and not pd.api.types.is_list_like(order) else [])
        )
        assert made._plan.structure is not None
        structure, joined = collapsed(made._plan.structure, made._frame, self._labels("strata"), order)
        made._joined, structure = (
            [*self._joined, *joined],
            replace(structure, calibrations=made._plan.calibrations),
        )
        made._plan = (
            generate(structure, plan.recipe) if isinstance(plan, Replication) and plan.recipe else structure
        )
        return made

    def _seeing(self: D, names: list[Hashable]) -> D:
        """The same design, with the columns `names` in its `_frame`."""
        known = (self._frame if self._layout is None else self._dask).columns
        for name in names:
            if isinstance(name, Hashable) and name not in known:
                hint = columns.suggestion(name, known) or " If you added it since, build the design again."
                raise SurveyError(f"The design's data have no column {name!r}.{hint}")
        if self._layout is None:
            return self
        for name in names:
            columns.column(shape_of(self._dask), name, "by")  # which refuses two columns of one name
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

    def _calibrated(self: D, controls: Adjustment) -> D:
        made = copy.copy(self)
        made._plan = self._plan.calibrated(controls)
        used = [name for name in controls.variables if name in self._frame]
        made._roles = {**self._roles, "controls": list(dict.fromkeys(self._labels("controls") + used))}
        negative = int((made._plan.weights < 0).sum())
        if negative > (self._plan.weights < 0).sum():
            warn(
                f"Calibration gave {counted(negative, 'negative weight')}, which will be used as they are. "
                "Fewer controls, bounds= or method='raking' would keep the weights positive."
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

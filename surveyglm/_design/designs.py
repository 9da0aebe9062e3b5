"""The public design classes."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._base import columns
from .._base.arrays import Array, unit_of
from .._base.errors import SurveyError, check_choice, counted, listing, warn
from .._base.partitions import Partitions, is_dask, needs_memory, shape_of
from .._base.parts import Largest, Parts
from .._base.summary import Printable, Summary, format_df
from . import replicate_columns
from .calibration import Controls
from .domain import AnyDomain, Domain, Plan
from .linearization import Linearization
from .replicate_columns import read_main_weights
from .replication import FileWeights, Replication
from .resampling import generate, make_recipe
from .spread import Layout, SpreadDomain, Table
from .stages import SINGLE_PSU_RULES, read_stage_strata, read_stages, weights_from_fractions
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


class SurveyDesign(Design):
    """A sample described by its weights, strata and clusters. Variances come from linearisation.

    Parameters
    ----------
    data : pandas, polars or Dask DataFrame
        The whole sample. Select a subpopulation afterwards, when estimating.
    weights : name, optional
        The overall weight. Left out, it comes from `fpc`, or else is 1. A zero weight puts a row
        outside every domain.
    strata : name or list of names, optional
        The strata of the first stage. Several columns are crossed.
    clusters : name or list of names, optional
        One column for each stage. Labels nest by themselves: PSU 1 of two strata is two PSUs.
    fpc : name or list of names, optional
        One column for each stage, from the first: population counts of units, or sampling fractions
        if all values are at most 1. A stage without one is taken as drawn with replacement.
    single_psu : {"error", "certainty", "center", "average"}
        What a stratum with one PSU adds to the variance: nothing (``"certainty"``), its squared
        distance from the grand mean (``"center"``), or the average of the other strata.
    stage_strata : name or list, optional
        Strata within the units of the stage above, for each stage after the first: a name, a list of
        names to cross, or None for a stage without.

    Notes
    -----
    With :math:`t_{hi}` the total of weighted influence values in unit i of stratum h, each stage adds
    :math:`\\sum_h (1 - f_h) \\frac{n_h}{n_h - 1} \\sum_i (t_{hi} - \\bar t_h)(t_{hi} - \\bar t_h)'`,
    times the sampling fractions of the stages above it.

    Examples
    --------
    >>> data = sg.datasets.load("nhanes")
    >>> design = sg.SurveyDesign(data, weights="WTMEC2YR", strata="SDMVSTRA", clusters="SDMVPSU")
    >>> design.df
    16
    """

    _plan: Linearization

    def __init__(
        self,
        data: Any,
        *,
        weights: Hashable = None,
        strata: Names = None,
        clusters: Names = None,
        fpc: Names = None,
        single_psu: str = "error",
        stage_strata: Any = None,
    ) -> None:
        check_choice("single_psu", single_psu, SINGLE_PSU_RULES)
        given = {"weights": weights, "strata": strata, "clusters": clusters, "fpc": fpc}
        self._roles = roles = {role: columns.names_of(value, role) for role, value in given.items()}
        self._stage_strata = later = read_stage_strata(stage_strata, len(roles["clusters"]))
        roles["stage strata"] = [name for names in later for name in names]
        table = self._scan(data, weights) if is_dask(data) else None
        frame, counts = (self._keep(data), None) if table is None else (table.labels, table.sums[:, 0])
        stages = read_stages(
            frame, roles["strata"], roles["clusters"], roles["fpc"], single_psu, later, counts
        )
        values = np.ones(len(frame)) if counts is None else counts
        if weights is not None:
            values = _check_some(
                read_main_weights(frame, weights) if table is None else table.sums[:, 1], weights
            )
        elif fpc is not None:
            if not all(stage.fraction.all() for stage in stages):
                raise SurveyError("Weights can come from fpc only if it gives every stage. Name the weights.")
            values = values * weights_from_fractions(stages, len(frame))
        self._plan = Linearization(values, stages, single_psu)

    def to_replicates(
        self, method: str, *, n_replicates: int | None = None, fay: float | None = None, seed: Any = None
    ) -> ReplicateDesign:
        """Replicates of this design, with its degrees of freedom and any calibration repeated in each.

        Parameters
        ----------
        method : {"jackknife", "brr", "bootstrap"}
            The stratified delete-one-PSU jackknife, balanced half-samples (two PSUs a stratum), or
            Rao and Wu's rescaled bootstrap.
        n_replicates : int, optional
            For the bootstrap, 500 by default. For BRR, the fewest that balance the strata.
        fay : float, optional
            For BRR, the factor of the half that is left out.
        seed : int or Generator, optional
            For the bootstrap.

        Notes
        -----
        Under ``single_psu="average"`` they average over all strata, whatever the domain.

        Replicates reflect the first stage and its fpc. The variance of later stages is lost, which
        matters only if a large share of the PSUs was sampled.
        """
        recipe = make_recipe(method, n_replicates, fay, seed)
        if self._layout is not None and self._plan.stages[0].unit is None:
            raise needs_memory("Resampling single rows", "Name the clusters, or use this design as it is")
        if any((stage.reach * (1 - stage.fraction)).any() for stage in self._plan.stages[1:]):
            warn("Replicates reflect the first stage only, and leave out the variance of the later stages.")
        made = object.__new__(ReplicateDesign)
        vars(made).update(vars(self), _plan=generate(self._plan, recipe))
        return made


class ReplicateDesign(Design):
    """A sample described by replicate weights.

    Parameters
    ----------
    data : pandas, polars or Dask DataFrame
        The whole sample.
    weights : name
        The main weight.
    replicates : list of names, or str
        The columns of replicate weights, or the prefix that their numbers follow. They are whole
        weights and not multipliers. Negative ones are used as they are.
    method : {"brr", "fay", "jk1", "jk2", "jkn", "sdr", "bootstrap", "other"}
        Sets the default `scale` for R replicates: in this order 1/R, 1/(R (1 - fay)^2), (R - 1)/R, 1,
        1, 4/R and 1/(R - 1). ``"jkn"`` needs `rscales`, and ``"other"`` needs `scale`.
    fay : float, optional
        Fay's coefficient.
    scale : float, optional
        Replaces the method's multiplier.
    rscales : float or sequence, optional
        A further multiplier for each replicate.
    center : {"estimate", "mean"}
        Whether deviations are from the full-sample estimate or from the mean of the replicates.
    df : float, optional
        Degrees of freedom, by default R - 1, or the number of `rscales` above zero if that is less.

    Notes
    -----
    The covariance is :math:`c \\sum_r c_r (\\hat\\theta_r - \\hat\\theta)(\\hat\\theta_r - \\hat\\theta)'`.
    A replicate that gives no estimate is counted in a warning and left out, and the sum over the
    others is scaled up to stand for all.

    Examples
    --------
    >>> data = pd.DataFrame({"w": 10, "r1": [0, 15, 15], "r2": [15, 0, 15], "r3": [15, 15, 0]})
    >>> sg.ReplicateDesign(data, weights="w", replicates="r", method="jk1").df
    2
    """

    def __init__(
        self,
        data: Any,
        *,
        weights: Hashable,
        replicates: str | Sequence[Hashable],
        method: str,
        fay: float | None = None,
        scale: float | None = None,
        rscales: Any = None,
        center: str = "estimate",
        df: float | None = None,
    ) -> None:
        check_choice("center", center, ("estimate", "mean"))
        table, self._roles = None, {"weights": [weights]}
        if is_dask(data):
            table = self._scan(data, weights)
            _check_some(table.sums[:, 1], weights)
            frame = Layout(
                [], weights, replicate_columns.listed_names(shape_of(data), replicates, weights)
            ).some_rows(data)
        else:
            frame = self._keep(data)
        main = _check_some(read_main_weights(frame, weights), weights)
        self._roles["replicates"] = names = replicate_columns.replicate_names(frame, replicates, weights)
        scales = replicate_columns.variance_scales(method, len(names), fay, scale, rscales)
        self._plan = plan = Replication(
            main,
            replicate_columns.read_weights(frame, names, main),
            scales,
            f"Fay {fay:g}" if fay else method,
            center,
            replicate_columns.degrees_of_freedom(df, scales),
        )
        if table is not None and self._layout is not None:
            self._layout = replace(self._layout, replicates=names)
            self._plan = replace(
                plan,
                base_weights=table.sums[:, 1],
                source=FileWeights(()),
                signature_unit=plan.typical_signature,
            )


def _check_some(weights: Array, name: Hashable) -> Array:
    if not weights.any():
        raise SurveyError(f"weights: column {name!r} is zero in every row.")
    return weights.copy()

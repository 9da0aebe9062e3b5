"""The public design classes."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._base import columns
from .._base.arrays import Array
from .._base.errors import SurveyError, check_choice, counted, listing, warn
from .._base.partitions import is_dask, needs_memory, shape_of
from . import replicate_columns
from .design import Design, Names
from .domain import Domain
from .linearization import Linearization
from .replicate_columns import read_main_weights
from .replication import FileWeights, Replication
from .resampling import by_zones, generate, make_recipe
from .spread import Layout
from .stages import SINGLE_PSU_RULES, read_stage_strata, read_stages, weights_from_fractions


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
    df : {"design", "effective"}
        PSUs less strata, or fewer where a few strata hold most of the weight. No domain then has more.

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
        df: str = "design",
    ) -> None:
        check_choice("single_psu", single_psu, SINGLE_PSU_RULES)
        check_choice("df", df, ("design", "effective"))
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
        most = stages[0].effective_df(values) if df == "effective" else np.inf
        self._plan = Linearization(values, stages, single_psu, most_df=most)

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
        return self._replicated(generate(self._plan, recipe))

    def _replicated(self, plan: Replication) -> ReplicateDesign:
        made = object.__new__(ReplicateDesign)
        vars(made).update(vars(self), _plan=plan)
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

    _plan: Replication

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

    @classmethod
    def from_zones(
        cls, data: Any, *, weights: Hashable, zone: Hashable, half: Hashable, both: bool = False
    ) -> ReplicateDesign:
        """The paired jackknife of TIMSS and PIRLS, whose files have zones in place of replicate weights.

        Parameters
        ----------
        data, weights
            As for `ReplicateDesign`.
        zone, half : name
            ``JKZONE`` and ``JKREP``. A zone's replicate doubles its rows whose `half` is 1, and drops those
            at 0.
        both : bool
            Whether each zone has a second replicate that does the reverse. The squares are then halved.
        """
        try:
            pairs = SurveyDesign(data, weights=weights, strata=zone, clusters=half, single_psu="center")
        except SurveyError as error:
            raise SurveyError(re.sub("^clusters", "half", re.sub("^strata", "zone", str(error)))) from None
        halves = columns.try_numbers(pairs._frame[half])
        if halves is None or not np.isin(halves, (0, 1)).all():
            raise SurveyError(
                f"half: column {half!r} must be 0 or 1, and holds {listing(pairs._frame[half].unique())}."
            )
        if alone := int(pairs._plan.stages[0].lonely.sum()):
            warn(
                f"One half is missing from {counted(alone, 'zone')}, which makes errors too large. If you "
                "filtered the data, build the design on all rows."
            )
        return pairs._replicated(
            by_zones(replace(pairs._plan, single_psu="center" if alone else "error"), halves, both)
        )

    @property
    def _published_names(self) -> list[str]:
        return [f"rep{r + 1}" for r in range(len(self._plan.scales))]

    @property
    def replicate_weights(self) -> pd.DataFrame:
        """Each replicate's weights after all adjustments, in columns ``rep1``, ``rep2`` and so on.

        Publish them with `weights` and `replicate_settings`. For a Dask DataFrame they are one too.
        """
        layout, plan, names = self._layout, self._plan, self._published_names

        if (plan.weights < 0).any():
            warn("Some main weights are negative, so no design can read these back. Calibrate with bounds=.")

        def frame(domain: Any, index: pd.Index) -> pd.DataFrame:
            values = domain.plan.read(slice(0, len(names)), domain.rows) * (domain.weights != 0)
            return pd.DataFrame(values.T, index, names)

        if layout is None:
            return frame(Domain(plan), self._frame.index)
        return self._dask[[*layout.names, *layout.replicates] or list(self._dask.columns[:1])].map_partitions(
            lambda part: frame(layout.domain(plan, part), part.index), meta=dict.fromkeys(names, float)
        )

    @property
    def replicate_settings(self) -> dict[str, Any]:
        """The arguments with which `ReplicateDesign` reads `replicate_weights` back."""
        scales = self._plan.scales
        each = {"scale": 1.0, "rscales": scales.tolist()} if np.ptp(scales) else {"scale": float(scales[0])}
        return {
            "replicates": self._published_names,
            "method": "other",
            **each,
            "center": self._plan.center,
            "df": self.df,
        }


def _check_some(weights: Array, name: Hashable) -> Array:
    if not weights.any():
        raise SurveyError(f"weights: column {name!r} is zero in every row.")
    return weights.copy()

"""A table of proportions from a publication."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ..._base import columns, grouping
from ..._base.arrays import Array, divide, group_sums, last_digit
from ..._base.errors import SurveyError, check_positive, listing, warn
from ..._base.labels import spelling
from ..microdata import empty_level_notes, grid_labels
from ..published import Published, check_plausible, read_df, read_eigenvalues, warn_of_rounded
from .data import TableData, encode_grid


def from_published(frame: Any, by: Any, proportion: Any, nobs: Any, total: Any, **given: Any) -> TableData:
    marks = {spelling(str(each)) for each in columns.names_of(total, "total")}
    printed = Published.read(frame, by, totals=marks)
    n = check_positive("nobs, the whole sample size,", nobs)
    is_total = (
        printed.factors.astype(object).map(lambda label: spelling(str(label)) in marks).to_numpy(dtype=bool)
    )
    if marks and (not is_total.any() or is_total.any(axis=1).all()):
        raise SurveyError(
            f"total={total!r} must label some of the rows, and the labels are {printed.where(slice(None))}."
        )
    table = printed.among(~is_total.any(axis=1))
    for name, first, second, _ in table.split_levels()[:1]:
        raise SurveyError(
            f"{name} has the levels {first!r} and {second!r}, which fill each other's gaps, so one looks "
            "like a slip for the other. Correct it, or if the cells that are left out are empty, list them "
            "with 0."
        )
    raw = table.values(proportion, "proportion")
    if not raw.any():
        raise SurveyError(f"proportion={proportion!r} is zero in every cell.")
    table.check_no_total(raw)
    table.check_no_sum(raw, n)
    _check_not_conditional(table, raw, n)
    if not np.isclose(raw.sum(), n) and any(0.03 < abs(raw.sum() / whole - 1) < 0.5 for whole in (1, 100)):
        warn(f"The proportions sum to {raw.sum():.3g}, and were rescaled. Check that no cell is missing.")
    p, cov, variances = raw / raw.sum(), *_uncertainty(table, raw, n, given)
    used = np.ones(len(p), dtype=bool)
    for _, series in table.factors.items():
        used &= series.isin(series[p > 0]).to_numpy()
    at, levels, grid = encode_grid(table.factors[used])
    labels = grid_labels(table.factors, levels)
    notes = empty_level_notes(table.factors[~used], levels)
    notes = [
        note for note in notes if not marks or not used.all()
    ]  # the label of the totals is no empty level
    absent = np.bincount(at, minlength=len(labels)) == 0
    if absent.any():
        notes.append(f"The frame has no row for {grouping.describe_rows(labels[absent])}, taken to be empty.")
        warn(notes[-1] + " If a cell was suppressed instead, the results are wrong.")

    deffs = None if given["deff"] is None else table.values(given["deff"], "deff", optional=True)

    def placed(values: Any) -> Any:
        return None if values is None else group_sums(values[used], at, len(labels))

    data = TableData(
        labels,
        grid,
        placed(p),
        int(n) if n.is_integer() else n,
        read_df(given["df"]),
        [("Source", "a published table"), ("Sample size", f"{n:,.0f}")],
        notes,
        None if cov is None else placed(placed(cov).T),
        placed(variances),
        read_eigenvalues(given["eigenvalues"], len(p)),
        deffs=None if deffs is None else np.where(absent, np.nan, placed(deffs)),
        reordered=_reordered(at, grid.shape),
    )
    frames = given["margin_deffs"]
    frames = [frames] if isinstance(frames, pd.DataFrame) else frames or []
    if not isinstance(frames, list | tuple):
        raise SurveyError(
            "margin_deffs must be a list of frames, each with a margin's factor columns and 'deff'."
        )
    margins = dict(_printed_margins(data, printed, is_total, proportion, raw, given))
    margins.update(_margin_variances(data, each) for each in frames)
    data = replace(data, grid=replace(grid, published=margins))
    if cov is None and len(grid.shape) > 1 and min(grid.shape) > 1:
        errors = None if given["se"] is None else table.values(given["se"], "se", optional=True)
        are_shares = not np.isclose(raw.sum(), n) and any(abs(raw.sum() / x - 1) < 0.03 for x in (1, 100))
        _check_precision(data, _step(raw) / raw.sum() * are_shares, _step(errors) / raw.sum())
    return data


def _step(printed: Array | None) -> float:
    """The standard deviation of the error that rounding left in some numbers."""
    shown = np.zeros(0) if printed is None else printed[printed > 0]
    return min(last_digit(shown), 1.0) / np.sqrt(12) if len(shown) else 0.0


def _check_precision(data: TableData, share_step: float, error_step: float) -> None:
    """Warn if the test of independence, which stands for any other, cannot be had from what is printed."""
    margins = [data.margin((axis,)) for axis in range(len(data.grid.shape))]
    p, expected = data.proportions, reduce(np.multiply.outer, [each.proportions for each in margins]).ravel()
    df = len(p) - 1 - sum(size - 1 for size in data.grid.shape)
    excess = divide(p - expected, expected)
    value, factor, doubt = data.nobs * (p - expected) @ excess, 1.0, 0.0
    if data.variances is not None:
        factor = _trace(data)[0] / (len(p) - 1)
    if all(each.variances is not None for each in (data, *margins)):
        traces, slopes = np.transpose([_trace(each) for each in (data, *margins)])
        factor = (traces[0] - traces[1:].sum()) / df
        doubt = error_step * np.linalg.norm(slopes) / df
        if factor <= 0:
            warn(
                "The errors of the margins are too large for those of the cells: the first-order factor for "
                f"independence comes to {factor:.3g}, so that test falls back on a cruder correction. Look "
                "for a slip in the margins' errors, or give more digits."
            )
    if not factor > 0:
        return
    # By the delta method, with each printed number rounded independently.
    moved = np.hypot(2 * data.nobs * share_step * np.linalg.norm(excess), value * doubt / factor) / factor
    if moved > max(0.2 * value / factor, 0.25 * np.sqrt(2 * df)):
        warn(
            f"The table is rounded too coarsely for its sample size: the statistic for independence, about "
            f"{value / factor:.3g}, is uncertain by {moved:.2g} from rounding alone. Give more digits, "
            "or counts and deff=."
        )


def _trace(data: TableData) -> tuple[float, float]:
    """The sum of n var(p) / p over the cells, and the length of its gradient in their standard errors."""
    assert data.variances is not None
    p = data.proportions
    seen = (p > 0) & (data.variances > 0)
    each = data.nobs * data.variances[seen] / p[seen]
    total = divide(each.sum(), (1 - p[seen]).sum()) * (len(p) - 1)  # the others get the mean design effect
    return float(total), float(2 * np.sqrt(data.nobs * (each / p[seen]).sum()))


def _printed_margins(
    data: TableData, printed: Published, is_total: Array, proportion: Any, raw: Array, given: dict[str, Any]
) -> Iterator[tuple[tuple[int, ...], Array]]:
    """The variances of each margin whose rows have errors or design effects, once its totals are checked."""
    for pattern in np.unique(is_total[is_total.any(axis=1) & ~is_total.all(axis=1)], axis=0):
        rows = printed.among((is_total == pattern).all(axis=1), printed.factors.columns[~pattern])
        margin = data.margin(tuple(np.flatnonzero(~pattern).tolist()))
        found = grouping.as_index(margin.labels).get_indexer(grouping.as_index(rows.factors))
        p = np.append(margin.proportions, 0)[found]
        shown = rows.values(proportion, "proportion", optional=True)
        _check_totals(rows, shown, p * raw.sum(), (len(raw) / len(p) + 1) * last_digit(raw) / 2)
        deff = np.full(len(p), np.nan)
        if given["se"] is not None:
            variances = (rows.values(given["se"], "se", optional=True) / raw.sum()) ** 2
            deff = divide(variances * data.nobs, p * (1 - p), fill=np.nan)
        if given["deff"] in rows.frame.columns:
            own = rows.values(given["deff"], "deff", optional=True)
            deff = np.where(np.isnan(own), deff, own)
        if not np.isnan(deff).all():
            yield _margin_variances(data, rows.factors.assign(deff=deff))


def _check_totals(rows: Published, shown: Array, summed: Array, rounding: float) -> None:
    gap = np.nan_to_num(np.abs(shown - summed)) - rounding - 1e-9 * summed
    if (gap > 0).any():
        worst = np.arange(len(gap)) == gap.argmax()
        message = (
            f"The total of {rows.where(worst)} is printed as {shown[worst][0]:g}, but its cells sum to "
            f"{summed[worst][0]:.6g}. Look for a slip, or for a row or column that was left out."
        )
        if gap.max() > 0.02 * summed.sum():
            raise SurveyError(message)
        warn(message)


def _reordered(cells: Array, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The factors whose levels do not first appear in the table's own order."""
    firsts = [pd.unique(codes) for codes in np.unravel_index(cells, shape)]
    return tuple(axis for axis, order in enumerate(firsts) if (np.diff(order) < 0).any())


def _check_not_conditional(table: Published, raw: Array, nobs: float) -> None:
    if table.factors.shape[1] < 2 or np.isclose(raw.sum(), nobs):
        return
    names = list(table.factors.columns)
    for left_out in names:
        others = [name for name in names if name != left_out]
        for by in [[left_out], others]:
            sums = np.bincount(grouping.group_rows(table.factors[by])[0], raw)
            if len(sums) > 1 and any(np.allclose(sums, whole, rtol=0.011) for whole in (1, 100)):
                raise SurveyError(
                    f"The proportions sum to {sums[0]:.0f} within each level of {listing(by)}. A table "
                    "needs shares of the whole: multiply by each level's share, or analyse them with "
                    "DomainMeans.from_published. If they are counts, divide them by their sum."
                )


def _uncertainty(table: Published, raw: Array, n: float, given: dict[str, Any]) -> tuple[Any, Any]:
    """The covariance and variances of the proportions, from the best that is given."""
    total = raw.sum()
    p, are_counts = raw / total, not any(np.isclose(total, whole, rtol=0.03) for whole in (1, 100))
    fixed = p * (1 - p) == 0
    known = {
        role: table.values(given[role], role, optional=fixed)
        for role in ("se", "deff")
        if given[role] is not None
    }
    cov = None if given["cov"] is None else table.covariance(given["cov"]) / total**2
    if cov is not None:
        if are_counts:
            jacobian = np.eye(len(p)) - p[:, None]
            cov = jacobian @ cov @ jacobian.T
        variances = cov.diagonal()
    elif "se" in known and not (are_counts and "deff" in known):
        variances = np.nan_to_num(known["se"] / total) ** 2
        if are_counts:
            warn(
                "The standard errors of counts are converted as if the population total were known. Prefer "
                "deff=."
            )
    elif "deff" in known:
        return None, np.nan_to_num(known["deff"]) * p * (1 - p) / n
    else:
        return None, None
    advice = "se or cov is in the units of the proportion column, and that nobs is the whole sample size"
    check_plausible(divide(variances, p * (1 - p) / n)[~fixed], advice)
    rounded = (variances == 0) & ~fixed
    if cov is None and rounded.any() and variances.any():
        warn_of_rounded(table.where(rounded), "deff" in known)
        variances = np.where(rounded, known.get("deff", np.nan) * p * (1 - p) / n, variances)
    if cov is not None and abs(cov.sum()) > 0.1 * cov.trace():
        warn(
            "cov gives the sum of the proportions a variance, though that sum is fixed. If it holds only "
            "variances, pass se= instead."
        )
    return cov, variances


def _margin_variances(data: TableData, frame: Any) -> tuple[tuple[int, ...], Array]:
    frame = columns.as_frame(frame)
    axes = tuple(
        i for i, name in enumerate(data.labels.columns) if name in [*frame.columns, *frame.index.names]
    )
    if not axes:
        raise SurveyError(
            f"margin_deffs: each frame needs 'deff' and some of the columns {listing(data.labels)}."
        )
    margin = data.margin(axes)
    table = Published.read(frame, list(margin.labels.columns), "margin_deffs")
    found = grouping.as_index(table.factors).get_indexer(grouping.as_index(margin.labels))
    deff = np.append(table.values("deff", "deff", optional=True), np.nan)[found]
    p = margin.proportions
    lacking = ~np.isfinite(deff) & (p * (1 - p) > 1e-15)
    if lacking.any():
        raise SurveyError(f"margin_deffs has no deff for {grouping.describe_rows(margin.labels[lacking])}.")
    return axes, np.nan_to_num(deff) * p * (1 - p) / data.nobs

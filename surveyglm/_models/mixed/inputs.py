"""From the user's arguments to the `Spec` of a SurveyMixedGLM."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base import columns, grouping
from ..._base.arrays import Array
from ..._base.errors import SurveyError, counted
from ..._base.parts import Parts
from ..._base.records import record
from ..._design import Located, count_rows, group_reader, locate
from ..._formula import build
from ..._numerics.families import kernel_of
from ..core.fitting import check_response, describe_family
from ..core.model import Source
from ..core.two_stage import check_groups, group_fact, read_group_weights
from ..glm.inputs import option
from ..glm.offsets import known_part
from ..glm.rows import GLMRows, GLMSpec, Matrices, Options, make_spec, with_trials

_MAX_RANDOM, _MAX_SUMS = 6, 200_000_000


@record("mixed-rows")
@dataclass(frozen=True, eq=False)
class MixedRows(GLMRows):
    """Each row's group, the columns of its random effects, and its group's weight."""

    members: Any = None
    random: Any = None
    group_weights: Array | None = None


def from_formula(
    formula: str,
    data: Any,
    design: Any,
    family: Any,
    subset: Any,
    *,
    groups: Any,
    group_weights: Any,
    re_formula: Any,
    offset: Any,
    exposure: Any,
) -> GLMSpec:
    part, kernel = Located(*locate(design, data, subset)), kernel_of(family)
    if not kernel.is_linear and (
        kernel.has_dispersion
        or kernel.walls
        or kernel.curve.name not in ("logit", "probit", "cloglog", "log")
    ):
        raise SurveyError(
            "A mixed model takes the Gaussian family, the Binomial with a logit, probit or cloglog link, or "
            f"the Poisson with a log link; not {describe_family(family)}."
        )
    frame = part.frame
    by = group_reader(design, groups, "groups")(part)
    re_formula = "1" if re_formula is None else re_formula
    if by.shape[1] == 0:
        raise SurveyError("groups must name the column of groups.")
    known = known_part(frame, family, offset, exposure, part.keep)
    usable = part.keep & ~columns.incomplete(by) & (True if known is None else ~np.isnan(known))
    usable = build(re_formula, frame, usable, response=False).mask
    made = with_trials(lambda mask: Matrices.of(build(formula, frame, mask, binary=kernel.is_binomial)))(
        usable
    )
    check_response(
        family, made.response.values, made.response.name, lambda bad: counted(int(bad.sum()), "row")
    )
    random = build(re_formula, frame, made.mask, response=False)
    codes, labels = grouping.read_groups(by, made.mask)
    names = random.coding.column_names
    check_groups(len(labels), len(codes))
    if names != ["Intercept"] and not kernel.is_linear:
        raise SurveyError("Random slopes are for the Gaussian family. Leave re_formula out.")
    if (
        len(names) > _MAX_RANDOM
        or len(labels) * kernel.is_linear * (len(made.terms.names) + len(names) + 1) ** 2 > _MAX_SUMS
    ):
        raise SurveyError(
            f"The model is too large: it may have {_MAX_RANDOM} random effects, and has {len(names)}. Use "
            "fewer terms."
        )
    _check_identified(random.exog, made.response.values if kernel.is_binomial else None, codes)
    outer = (
        None
        if group_weights is None
        else read_group_weights(frame, group_weights, made.mask, codes, labels)[codes]
    )
    rows = made.rows(part, known)
    if rows.domain.weights.min() < 0:
        raise SurveyError(
            "Calibration made some weights negative, and a mixed model cannot take those. Use rake()."
        )
    rows = replace(
        rows, more=MixedRows(**vars(rows.more), members=codes, random=random.exog, group_weights=outer)
    )
    options = Options(family, option(offset), option(exposure), None, members=labels, random=random.coding)
    notes = ["The calibrated weights are used. Errors take them as fixed."] * rows.domain.is_calibrated
    spec = make_spec(made, Source.of(rows), options, count_rows(Parts(part)), notes)
    df = rows.domain.of_groups(codes, len(labels)).df
    return replace(spec, rows=rows, design_df=df, facts=[group_fact(codes, labels), *spec.facts])


def _check_identified(z: Array, binary: Array | None, groups: Array) -> None:
    first = grouping.one_row_each(groups, groups.max() + 1)
    i, j = np.tril_indices(z.shape[1])
    if binary is not None and np.isin(binary, (0, 1)).all() and (binary == binary[first][groups]).all():
        raise SurveyError(
            "The response never differs within a group, so the group variance has no finite estimate."
        )
    if len(i) > 1 and (z == z[first][groups]).all():
        own = np.linalg.qr(z[first])[0]
        if np.linalg.matrix_rank(own[:, i] * own[:, j]) < len(i):
            raise SurveyError(
                "A random slope needs a variable that differs within groups. Move this one out of re_formula."
            )

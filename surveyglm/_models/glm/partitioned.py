"""The `Spec` of a model of rows that are in partitions."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import SurveyError, caller_namespace, in_scope, is_number
from ..._base.partitions import Partitions, needs_memory, shape_of
from ..._design import (
    Located,
    SpreadDomain,
    locate_parts,
    row_wise_query,
    tally,
)
from ..._formula import (
    Reading,
    all_variables,
    learn_from_parts,
)
from ..core.fitting import check_response
from ..core.model import Rows, Source
from .offsets import known_part
from .rows import GLMRows, GLMSpec, Matrices, Options, make_spec, with_trials
from .subgroups import with_columns


def from_partitions(
    formula: str,
    data: Any,
    design: Any,
    family: Any,
    subset: Any,
    reading: Reading,
    *,
    offset: Any,
    exposure: Any,
    within: Any,
) -> GLMSpec:
    if within is not None and within is not False:
        raise needs_memory("within=", "Put the groups in the formula as a factor, or call .compute()")
    if not all(isinstance(each, str | None) or is_number(each) for each in (offset, exposure)):
        raise SurveyError("For a Dask DataFrame, offset and exposure must name columns.")
    shape, options = shape_of(data), Options(family, offset, exposure, None)
    offsets = {
        role: [name] for role, name in (("offset", offset), ("exposure", exposure)) if isinstance(name, str)
    }
    wanted = {"The formula": all_variables(formula, shape), **offsets}
    scope = dict(caller_namespace())
    scope = {name: scope[name] for name in scope if isinstance(subset, str) and f"@{name}" in subset}
    located, whole = locate_parts(design, data, subset, wanted)
    assert isinstance(located, Partitions) and isinstance(whole, SpreadDomain)

    def usable(part: Located) -> tuple[Array | None, Array]:
        known = known_part(part.frame, family, offset, exposure, part.keep)
        return known, part.keep if known is None else part.keep & ~np.isnan(known)

    learned = learn_from_parts(
        formula,
        located.with_replicates(),
        shape,
        lambda part: (part.frame, usable(part)[1]),
        reading,
        lambda part, mask: tally(part.domain.restrict(mask)),
    )
    reader = learned.reader

    def masked_rows(part: Located) -> tuple[Rows[GLMRows], Array]:
        known, mask = usable(part)
        made = with_trials(lambda mask: Matrices.of(reader(part.frame, mask)))(mask)
        return made.rows(part, known), made.mask

    def origin(names: list[Hashable], query: Any) -> Source[GLMRows]:
        if not isinstance(query, str | None):
            raise SurveyError(
                "For a model of a Dask DataFrame, the subset of margins must be a query string."
            )
        read, chosen = row_wise_query(query, shape)
        with in_scope(scope):
            wider = locate_parts(design, data, subset, {**wanted, "by": [*names, *read]})[0]
        assert isinstance(wider, Partitions)

        def rows(part: Located) -> Rows[GLMRows]:
            own, mask = masked_rows(part)
            is_witness = not {*names, *read} <= set(part.frame.columns)
            return own if is_witness else with_columns(own, part.frame, mask, names, chosen(part.frame))

        return replace(source, parts=wider.with_sample(learned.witness).map(rows))

    seen = Matrices.of(reader(learned.witness, np.ones(len(learned.witness), dtype=bool)))
    check_response(family, seen.response.values, seen.response.name, lambda bad: "some rows")
    parts = located.with_sample(learned.witness).map(lambda part: masked_rows(part)[0])
    source = Source(parts, whole.of(parts, learned.more if seen.response.trials is None else None))
    counts = learned.n_rows, located.reduce(lambda part: int(part.keep.sum())) if offsets else learned.n_kept
    return replace(make_spec(seen, source, options, counts, learned.notes), source=source, origin=origin)

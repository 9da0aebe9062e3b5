"""What a model of rows holds, wherever its rows are."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from ..._base.arrays import Array
from ..._base.errors import NoRowsError
from ..._base.matrix import Exog
from ..._base.parts import RowRecord
from ..._base.records import record
from ..._base.summary import row_facts
from ..._design import (
    Domain,
    Located,
)
from ..._formula import Built, Coding, Response, Terms
from ..._numerics.families import kernel_of
from ..core.confined import Responses, doubtful_levels
from ..core.fitting import describe_family
from ..core.model import Rows, Source, Spec


@record("glm-options")
@dataclass(frozen=True, eq=False)
class Options:
    """`offset` and `exposure` are column names, True if given as values, or None. `groups` has the labels."""

    family: Any
    offset: Any
    exposure: Any
    groups: pd.DataFrame | None
    # For a model that is no GLM: the response's levels, the terms of the matrix, and its own arguments.
    levels: pd.Series | None = None
    columns: Terms | None = None
    choices: dict[str, Any] | None = None
    # For a mixed model: the labels of its groups, and the coding of its random effects.
    members: pd.DataFrame | None = None
    random: Coding | None = None


@record("glm-rows")
@dataclass(frozen=True, eq=False)
class GLMRows(RowRecord):
    """`offset` includes the log of the exposure. `variables` are those of the formula's right-hand side."""

    domain: Domain
    offset: Array | None
    trials: Array | None
    groups: Array | None
    variables: dict[str, Any]
    # For a time to an event.
    events: Array | None = None
    entry: Array | None = None


GLMSpec = Spec[Options, GLMRows]


@dataclass(frozen=True)
class Matrices:
    response: Response
    exog: Exog
    mask: Array
    terms: Terms
    coding: Coding | None
    variables: dict[str, Any]

    @classmethod
    def of(cls, built: Built) -> Matrices:
        return cls(
            built.response, built.matrix, built.mask, built.coding.terms, built.coding, built.variables
        )

    def rows(self, part: Located, known: Array | None, groups: Array | None = None) -> Rows[GLMRows]:
        mask, index = self.mask, part.frame.index
        more = GLMRows(
            part.domain.restrict(mask),
            None if known is None else known[mask],
            self.response.trials,
            groups,
            self.variables,
        )
        return Rows(self.response.values, self.exog, index if mask.all() else index[mask], more)


Maker = Callable[[Array], Matrices]


def responses(rows: Rows[GLMRows]) -> Responses:
    return Responses(rows.endog, rows.more.variables, rows.more.domain)


def make_spec(
    made: Matrices,
    source: Source[GLMRows],
    options: Options,
    counts: tuple[int, int],
    notes: list[str],
    inside: Any = None,
) -> GLMSpec:
    """The model without its rows. `counts` are those of the data's rows, and of those in the subset.

    `inside` says which responses a level is doubted for having throughout; by default, those on no edge.
    """
    response, domain, labels, kernel = made.response, source.domain, options.groups, kernel_of(options.family)
    why = (
        "missing values"
        + " or no trials" * (response.trials is not None)
        + " or uninformative groups" * (labels is not None)
    )
    facts = [("Family", describe_family(options.family))]
    if response.event is not None:
        facts.append(("Event", f"{response.name} = {response.event}"))
    given = {"Offset": options.offset, "Exposure": options.exposure}
    facts += [
        (role, "given" if name is True else str(name)) for role, name in given.items() if name is not None
    ]
    if labels is not None:
        facts.append(("Within", f"{len(labels):,} groups of {', '.join(map(str, labels.columns))}"))
    facts += [("Design", domain.describe()), *row_facts(*counts, domain.n, why)]

    doubts, confined = (
        ([], False)
        if made.coding is None
        else doubtful_levels(
            made.coding, source.parts.map(responses), domain, inside or (lambda y: kernel.margin(y) > 0)
        )
    )
    return Spec(
        response=response.name,
        terms=made.terms,
        coding=made.coding,
        nobs=domain.n,
        design_df=domain.df,
        facts=facts,
        notes=[*notes, *doubts],
        options=replace(options, levels=response.levels),
        rows=None,
        confined=confined,
    )


def with_trials(make: Maker) -> Maker:
    """A row with no trials says nothing, and is outside the domain as one with a missing value is."""

    def made_with_trials(mask: Array) -> Matrices:
        made = make(mask)
        if made.response.trials is None or made.response.trials.all():
            return made
        if not made.response.trials.any():
            raise NoRowsError(f"The response {made.response.name} has no trials in any row.")
        return make(narrowed(made.mask, made.response.trials > 0))

    return made_with_trials


def narrowed(mask: Array, kept: Array) -> Array:
    """`mask`, less those of its rows that are not `kept`."""
    mask = mask.copy()
    mask[mask] = kept
    return mask

"""Fitting a model to cells, and the covariance that follows from theirs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._base.arrays import Array, mapped_covariance
from ..._base.matrix import Matrix
from ..._base.parts import Parts
from ..._base.records import record
from ..._inference.cells import CellModel, Cells
from ..._inference.closed_form import Hierarchy, closure
from ..._inference.coefficients import Coefficients
from ..._numerics.problem import Block, Problem
from ..._numerics.solution import Solution
from ..core.fitting import prepare, solve_submodel
from .inputs import CellSpec
from .working import resolved


@record("cell-details")
@dataclass(frozen=True, eq=False)
class Details:
    """`fit_tests` holds the goodness-of-fit tests for the summary once the cells are gone."""

    solution: Solution
    fit_tests: dict[str, object] | None = None

    def without_rows(self) -> Details:
        return self


def cell_problem(cells: Cells, matrix: Array, names: list[str]) -> tuple[Problem, Array]:
    """The quasi-likelihood problem in working coordinates, and its basis."""
    block = Block(cells.observed, Matrix(matrix), cells.weights)
    conditioned = prepare(Problem.of(Parts(block), cells.family, len(matrix)), names)
    return conditioned.problem, conditioned.basis


def working_matrix(problem: Problem) -> Array:
    return problem.columns(problem.parts.value)


def sensitivity(cells: Cells, problem: Problem, solution: Solution) -> Array:
    """The derivative of the working coefficients with respect to the observed cells."""
    y, eta = cells.observed, working_matrix(problem) @ solution.params
    if cells.whitener is not None:
        return solution.bread(
            (cells.whitener * cells.kernel.slope(eta) @ working_matrix(problem)).T @ cells.whitener
        )
    with np.errstate(all="ignore"):
        gain = np.where(problem.on_wall(y, eta) | problem.near_edge(y, eta), 0, cells.kernel.gain(eta))
    return solution.bread(working_matrix(problem).T * (cells.weights * gain))


def fitted_cells(problem: Problem, solution: Solution) -> Array:
    return problem.kernel.mean(working_matrix(problem) @ solution.params)


def coefficients_of(
    cells: Cells, problem: Problem, basis: Array, solution: Solution, sums_to_one: bool
) -> Coefficients:
    slopes = sensitivity(cells, problem, solution)
    cov = None if cells.cov is None else mapped_covariance(slopes, cells.cov)
    root = solution.root
    if sums_to_one:
        # Multinomial and not Poisson: the total has no variance.
        total = root.T @ working_matrix(problem).T @ fitted_cells(problem, solution)
        root = root - np.outer(root @ total, total) / (total @ total)
    found = Coefficients(solution.params, basis, cov, root, solution.diverging)
    return found.at_edges(problem, solution)


def submodel(spec: CellSpec, kept: list[int]) -> CellModel:
    """The model with some of the columns, fitted."""
    assert spec.rows is not None
    cells = spec.rows.more.cells
    problem, _ = cell_problem(cells, spec.rows.matrix[:, kept], [spec.terms.names[j] for j in kept])
    return CellModel(
        working_matrix(problem),
        fitted_cells(problem, resolved(cells, problem, solve_submodel(problem))),
        hierarchy(spec, kept),
    )


def hierarchy(spec: CellSpec, kept: list[int]) -> Hierarchy | None:
    """Which margins of a complete table the columns `kept` fit exactly, and which they touch."""
    assert spec.rows is not None and spec.coding is not None
    grid, terms, factors = spec.rows.more.cells.grid, spec.terms, spec.coding.factors
    if grid is None:
        return None
    axis = {name: i for i, name in enumerate(spec.rows.more.labels.columns)}
    everything = frozenset(axis.values())

    def axes(term: str) -> frozenset[int]:
        names = terms.term_variables(term)
        return frozenset(axis[name] for name in names) if names <= set(axis) else everything

    def is_plain(factor: str) -> bool:
        variables, levels = terms.variables[factor], factors[factor].levels
        return (
            len(variables) == 1
            and variables[0] in axis
            and len(levels or ()) == grid.shape[axis[variables[0]]]
        )

    def is_whole(term: str) -> bool:
        parts = [other for other in terms.positions if set(terms.factors[other]) <= set(terms.factors[term])]
        return all(set(terms.positions[part]) <= set(kept) for part in parts) and all(
            map(is_plain, terms.factors[term])
        )

    inner = closure(axes(term) for term in terms.positions if is_whole(term))
    outer = closure(
        axes(term) for term, found in terms.positions.items() if set(found) & set(kept) or is_whole(term)
    )
    # A contrast of the user's own may have fewer columns than its factor has degrees of freedom.
    if sum(int(np.prod([grid.shape[a] - 1 for a in effect])) for effect in inner) > len(kept):
        inner = closure([])
    return Hierarchy(inner, outer)

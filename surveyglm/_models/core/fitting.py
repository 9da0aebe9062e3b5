"""Running the solver for a model, and telling the user what went wrong in the model's own terms."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from statsmodels.genmod import families

from ..._base.arrays import Array, divide, root
from ..._base.errors import SurveyError, UntestableError, counted, listing, warn
from ..._inference.coefficients import Coefficients
from ..._numerics.conditioning import Conditioned, condition
from ..._numerics.families import kernel_of
from ..._numerics.linalg import CollinearError
from ..._numerics.newton import MAX_ITERATIONS, TOLERANCE
from ..._numerics.problem import Problem
from ..._numerics.solution import Solution
from ..._numerics.solver import NoStartError, solve


@contextmanager
def naming_collinear(names: list[str], also: str = "") -> Iterator[None]:
    """Turn a `CollinearError` into an error that names the columns."""
    try:
        yield
    except CollinearError as error:
        involved = np.array(names)[error.involved]
        what = "is zero or constant" if len(involved) == 1 else "are collinear"
        remedy = "Drop a term, or merge levels so that no combination is empty."
        if any(re.search(r"\b(cr|cc|te)\(", name) and "constraints" not in name for name in involved):
            remedy = "A spline holds a constant of its own: write cr(x, df=4, constraints='center')."
        raise SurveyError(
            f"{listing(involved, 12)} {what} in the fitted rows{also}, so the coefficients are not "
            f"identified. {remedy}"
        ) from None


def prepare(problem: Problem, names: list[str]) -> Conditioned:
    with naming_collinear(names, " (within groups)" if problem.n_groups else ""):
        return condition(problem)


def check_maxiter(maxiter: Any) -> None:
    if not isinstance(maxiter, int | np.integer) or maxiter < 1:
        raise SurveyError(f"maxiter must be a whole number of at least 1, not {maxiter!r}.")


def run_solver(
    problem: Problem, maxiter: int = MAX_ITERATIONS, tolerance: float = TOLERANCE, start: Array | None = None
) -> Solution:
    check_maxiter(maxiter)
    try:
        return solve(problem, start, maxiter, tolerance)
    except NoStartError:
        raise SurveyError(
            f"No starting values keep the means in the range of {describe_family(problem.kernel.family)}. "
            "Use a link that cannot leave it, or add an intercept."
        ) from None


def solve_submodel(
    problem: Problem, start: Array | None = None, tolerance: float = TOLERANCE, unseen: Array | None = None
) -> Solution:
    """Solve the null model of a test, which is of no use unless it reaches a maximum."""
    try:
        solution = solve(problem, start, tolerance=tolerance, unseen=unseen)
    except NoStartError:
        raise UntestableError(
            "The smaller model cannot keep the means in range, so only statistic='wald' can be used."
        ) from None
    check_maximum(solution, "The smaller model")
    return solution


def check_maximum(solution: Solution, which: str) -> None:
    if not solution.converged:
        raise UntestableError(f"{which} did not converge, so it gives no test.")
    if solution.is_saddle:
        raise UntestableError(f"{which} has no maximum, as weights are negative. Use statistic='wald'.")


def check_response(family: Any, values: Array, name: str, where: Callable[[Array], str]) -> None:
    """Raise unless the response is in the family's range and not wholly on its edge."""
    kernel, ends = kernel_of(family), np.array([values.min(), values.max()])
    if (
        ends[0] < ends[1]
        and ((kernel.margin(ends) > 0) | (kernel.allows_zero & (kernel.margin(ends) == 0))).all()
    ):
        return
    margin = kernel.margin(values)
    outside = (margin < 0) if kernel.allows_zero else (margin <= 0)
    if outside.any():
        is_count = isinstance(family, families.Poisson | families.NegativeBinomial)
        kind = "a count" if is_count else f"the {type(family).__name__} family"
        raise SurveyError(
            f"The response {name} is outside the range of {kind} in "
            f"{where(outside)}, with values such as {values[outside][0]:g}."
        )
    if not margin.any() and np.ptp(values) == 0:
        raise SurveyError(f"The response {name} is {values[0]:g} throughout, so there is nothing to model.")


def report_trouble(
    solution: Solution, coefficients: Coefficients, names: list[str], cause: str, unit: str
) -> list[str]:
    """Warn of estimates that do not exist or did not converge, and return the warnings as notes.

    `cause` says why some do not exist, and `unit` is "row" or "cell".
    """
    notes = []
    if not coefficients.exists.all():
        notes.append(
            f"No finite estimate exists for {listing(np.array(names)[~coefficients.exists], 12)}, because of "
            f"{cause}. These are NaN; the other coefficients and the fitted values stand. If all levels of a "
            "factor are lost, choose another reference."
        )
    if solution.n_on_wall:
        notes.append(
            f"The maximum is on the boundary: the fitted mean of {counted(solution.n_on_wall, unit)} is "
            "exactly on the edge of its range. Errors take those means as known, so comparisons with them "
            "are far too sure, and a difference that they fix has a NaN error. If a level has no events or "
            "only events, merge it."
        )
    if solution.is_saddle and solution.converged:
        notes.append(
            "Negative weights outweigh the others in some direction, so the estimates solve their equations "
            "but are no best fit. Use fewer controls in calibrate(), or rake()."
        )
    if not solution.converged:
        moving = divide(np.abs(coefficients.basis @ solution.step), root(coefficients.model_variances))
        moving = np.nan_to_num(moving)
        notes.append(
            f"The fit did not converge in {solution.iterations} iterations: "
            f"{listing(np.array(names)[moving >= 0.3 * moving.max()])} had not settled. Do "
            "not rely on it. Look for rows that are far out or weights that are negative, or raise maxiter."
        )
    for note in notes:
        warn(note)
    return notes


def describe_family(family: Any) -> str:
    power, kind = kernel_of(family).power, type(family).__name__
    usual = {"Gaussian": 0, "Poisson": 1, "Gamma": 2, "InverseGaussian": 3}.get(kind)
    variance = "" if power is None or power == usual else f" with variance mean^{power:g}"
    return f"{kind}{variance}, {type(family.link).__name__.lower()} link"


def identify_family(family: Any) -> str:
    """Words that are the same for two families just if their variance functions and links are."""
    kernel, eta = kernel_of(family), np.array([-0.7, 0.3, 0.6])
    with np.errstate(all="ignore"):
        values = [*kernel.variance(eta[1:]), *kernel.mean(eta)]
    return f"variances and means {listing(f'{each:.9g}' for each in values)}"

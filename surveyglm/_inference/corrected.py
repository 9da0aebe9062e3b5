"""The result of every test."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._base import records
from .._base.arrays import Array
from .._base.errors import SurveyError, UntestableError, check_choice, warn
from .._base.summary import Printable, Summary, format_df, format_number, p_equals
from .corrections import Evidence, MissingInputError, Outcome, attempt, best_correction, corrections

_TITLES = {
    "pearson": "Pearson X2",
    "deviance": "deviance G2",
    "wald": "Wald",
    "score": "score",
    "modified": "modified Wald",
}
_COLUMNS = ["statistic", "df_num", "df_denom", "pvalue", "factor"]


@records.record("test")
@dataclass(frozen=True, eq=False, repr=False)
class CorrectedTest(Printable):
    """A test corrected for the survey design, as every test method returns it.

    Attributes
    ----------
    correction : str
        The name of the correction.

    Notes
    -----
    Under a complex design a chi-square statistic on k degrees of freedom has the law of
    :math:`\\sum_{i=1}^k d_i \\chi^2_1`, where the :math:`d_i` are generalised design effects. Each
    correction approximates that law from what is known of them.

    Examples
    --------
    >>> data = sg.datasets.load("apiclus1")
    >>> design = sg.SurveyDesign(data, weights="pw", clusters="dnum", fpc="fpc")
    >>> test = sg.SurveyTable.from_data(data, ["sch.wide", "stype"], design=design).test_independence()
    >>> test.correction, round(test.statistic, 4), round(test.pvalue, 5)
    ('F', 5.1934, 0.02175)
    """

    correction: str
    _evidence: Evidence
    _outcome: Outcome

    @property
    def statistic(self) -> float:
        """The corrected statistic: a chi-square on `df_num`, or an F on `df_num` and `df_denom`."""
        return float(self._outcome.statistic)

    @property
    def fvalue(self) -> float:
        """`statistic` as an F, which for a chi-square is that over `df_num`."""
        return self.statistic if np.isfinite(self.df_denom) else self.statistic / self.df_num

    @property
    def pvalue(self) -> float:
        """The p-value of `statistic`."""
        return self._outcome.pvalue

    @property
    def df_num(self) -> float:
        """The (numerator) degrees of freedom of the reference distribution."""
        return self._outcome.df_num

    @property
    def df_denom(self) -> float:
        """The denominator degrees of freedom; infinite for a chi-square."""
        return self._outcome.df_denom

    @property
    def uncorrected(self) -> float:
        """The raw statistic."""
        return float(self._evidence.value)

    @property
    def df(self) -> int:
        """The number of constraints in the hypothesis."""
        return self._evidence.df

    @property
    def factor(self) -> float:
        """The mean design effect used. A Wald test needs none, and reports that of its hypothesis."""
        return self._outcome.factor

    @property
    def eigenvalues(self) -> Array | None:
        """The generalised design effects, largest first; None without a covariance."""
        values = self._evidence.eigenvalues
        return None if values is None else np.sort(values)[::-1]

    def summary_frame(self) -> pd.DataFrame:
        """Every correction that this input allows, one to a row."""
        outcomes = {name: attempt(self._evidence, name) for name in corrections(self._evidence)}
        if self._evidence.statistic == "wald":
            del outcomes["rotation"]  # which is "adjusted" again
        rows = {name: [getattr(each, c) for c in _COLUMNS] for name, each in outcomes.items() if each}
        return pd.DataFrame.from_dict(rows, orient="index", columns=_COLUMNS).rename_axis("correction")

    def summary(self, *, digits: int = 4, title: str | None = None) -> Summary:
        """The hypothesis, the raw and corrected statistics, and what the correction came from."""
        evidence, name = self._evidence, _TITLES[self._evidence.statistic]
        law = f"chi2({format_df(self.df_num)})"
        if np.isfinite(self.df_denom):
            law = f"F({format_df(self.df_num)}, {format_df(self.df_denom)})"
        raw = f"{format_number(self.uncorrected, digits)} on {self.df:,} df"
        if evidence.scaled and evidence.statistic != "wald":
            raw += f", {p_equals(corrections(evidence)['none'](evidence).pvalue, digits)}"
        facts = [
            ("Hypothesis", evidence.hypothesis),
            ("Uncorrected", raw),
            (
                "Corrected",
                f"{law} = {format_number(self.statistic, digits)}, {p_equals(self.pvalue, digits)}",
            ),
            ("Correction", self._provenance()),
        ]
        if np.isfinite(self.factor):
            facts.append(("Mean design effect", format_number(self.factor, digits)))
        kind = "Design-based" if evidence.statistic == "wald" else "Rao-Scott"
        kind = "Uncorrected" if (kind, self.correction) == ("Rao-Scott", "none") else kind
        return Summary(title or f"{kind} {name} test", facts, (), self._advice(), digits)

    def _provenance(self) -> str:
        return f"{self.correction!r}, from {self._outcome.source}"

    def _advice(self) -> list[str]:
        """Point to "rotation" where the validity study found "F" too cautious. For means it is not."""
        evidence, v = self._evidence, self._evidence.design_df
        if self.correction != "F" or evidence.statistic in ("wald", "modified"):
            return []
        if v is None or self.df < max(3, v / 4):
            return []
        if (better := attempt(evidence, "rotation")) is None or np.isnan(better.pvalue):
            return []
        return [
            f"With {self.df} constraints on {format_df(v)} design df, 'F' tends to be conservative. "
            f"correction='rotation' is nearer its nominal level, and gives {p_equals(better.pvalue)}."
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        return records.reduce(self)


def correct(evidence: Evidence, correction: str | None) -> CorrectedTest:
    """Apply a correction, by default the best that the input allows."""
    values = evidence.eigenvalues
    if values is not None and np.abs(values).max() <= 1e-10 * evidence.scaled:
        warn(
            f"The design fixes what is tested ({evidence.hypothesis}). It has no sampling variance, as when "
            "each group is one PSU, so the test is NaN."
        )
        evidence = replace(evidence, eigenvalues=values * np.nan, factors={})
    if evidence.design_df == 0:
        warn("The rows have no design degrees of freedom, so a test that needs them has a NaN p-value.")
    name = best_correction(evidence) if correction is None else correction
    check_choice(f"For statistic={evidence.statistic!r}, correction", name, corrections(evidence))
    if name == "none" and not evidence.scaled:
        if correction is None:
            raise SurveyError(
                "Without variance= or se= the statistic has no scale. Only nested tests by 'glim' remain."
            )
        warn("This statistic has the units of the response, so its uncorrected p-value means nothing.")
    if correction is None and evidence.statistic != "wald":
        _warn_of_weak_default(name, evidence)
    if evidence.caution and name in evidence.factors:
        warn(evidence.caution)
    if name == "glim" and evidence.deviances is not None:
        evidence = replace(evidence, statistic="deviance", value=evidence.deviances[0])
    try:
        return CorrectedTest(name, evidence, corrections(evidence)[name](evidence))
    except MissingInputError as lack:
        allowed = [each for each in corrections(evidence) if attempt(evidence, each)]
        raise MissingInputError(
            f"correction={name!r} needs {lack}. This input allows {', '.join(map(repr, allowed))}."
        ) from None


def _warn_of_weak_default(name: str, evidence: Evidence) -> None:
    if name == "none":
        warn("No design effects are known, so the test is not corrected. Give cov, se or deff.")
    elif name == "glim":
        warn(
            "No design effects are known, so the larger model's lack of fit stands in for them ('glim'). "
            "That is sound only if it fits."
        )
    elif name == "first-order" and evidence.eigenvalues is not None:
        warn("The covariance is indefinite for this hypothesis, so only its first-order factor is used.")


def tabulate(terms: Iterable[str], test: Callable[[str], CorrectedTest]) -> pd.DataFrame:
    """The `test` of each term, one to a row. One that cannot be done is NaN, with its reason in ``note``."""
    names = ["df", "uncorrected", "factor", "statistic", "df_num", "df_denom", "pvalue", "correction"]
    rows, failures = {}, {}
    for term in terms:
        try:
            found = test(term)
            rows[term] = [getattr(found, name) for name in names]
        except UntestableError as error:
            rows[term], failures[term] = [np.nan] * (len(names) - 1) + [""], error
    table = pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="term"), columns=names)
    if not failures:
        return table
    if sum(isinstance(error, MissingInputError) for error in failures.values()) == len(rows):
        raise next(iter(failures.values()))  # the fault is with the arguments
    for term, reason in failures.items():
        warn(f"The test of {term} is NaN. {reason}")
    return table.assign(note=[str(failures.get(term, "")) for term in rows])


def side_by_side(tests: Mapping[str, CorrectedTest]) -> tuple[pd.DataFrame, list[str]]:
    """For a summary: raw and corrected tests of one hypothesis, and notes on the correction."""
    rows = {}
    for label, test in tests.items():
        for name in dict.fromkeys(["none"] * test._evidence.scaled + [test.correction]):
            outcome = corrections(test._evidence)[name](test._evidence)
            rows[label, name] = [getattr(outcome, column) for column in _COLUMNS]
    index = pd.MultiIndex.from_tuples(rows, names=["test", "correction"])
    first = next(iter(tests.values()))
    frame = pd.DataFrame(list(rows.values()), index=index, columns=_COLUMNS)
    return frame, [f"The correction is {first._provenance()}.", *first._advice()]

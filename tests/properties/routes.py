"""Two routes to one quantity give one number. Each check draws a hostile sample of its own."""

import numpy as np
import statsmodels.api as sm

import surveyglm as sg
from tests.helpers import numerical_covariance
from tests.properties import hostile
from tests.properties.certificates import family_of


def same(first, second, rtol=1e-7, atol=1e-9):
    """Equal, or NaN alike."""
    np.testing.assert_allclose(np.asarray(first, dtype=float), np.asarray(second, dtype=float), rtol, atol)


def _with_groups(rng, kind):
    """Groups of every size: two rows, one PSU, a few PSUs, a census stratum, and the rest."""
    data = hostile.rows(rng)
    special = [
        data.index.isin(rng.choice(len(data), 2)),
        data.psu == 4,
        data.psu.isin([3, 7, 10]),
        data.stratum == 0,
    ]
    data["k"] = np.select(special, ["pair", "psu", "few", "census"], data.g)
    return data, hostile.DESIGNS[kind](data)


def group_against_subset(rng, kind):
    with hostile.listening():
        data, design = _with_groups(rng, kind)
        together = sg.DomainMeans.from_data(data, "z", "k", design=design)
        for level, row in together.to_frame().set_index("k").iterrows():
            alone = sg.DomainMeans.from_data(data, "z", design=design, subset=data.k == level)
            same(row, alone.to_frame().iloc[0])
            same(together.df[level], alone.df.iloc[0])
    return "equal"


def _every_replicate_has(data, design, level):
    with hostile.listening() as said:
        sg.DomainMeans.from_data(data, "y", design=design, subset=data.k == level)
    return not any("gave no estimate" in each for each in said)


def share_against_mean(rng, kind):
    """A row share, that of the row's own table, the mean of an indicator, and a saturated model."""
    with hostile.listening():
        data, design = _with_groups(rng, kind)
        if data.y[data.w > 0].nunique() < 2:
            return "constant"
        table = sg.SurveyTable.from_data(data, ["h", "y", "k"], design=design).margin(["k", "y"])
        means = sg.DomainMeans.from_data(data, "y", "k", design=design)
        for interval in ("logit", "korn-graubard"):
            shares = table.crosstab("index", interval=interval).xs(1, axis=1, level=1)
            same(shares.proportion, means.params)
            same(shares.se, means.bse, atol=1e-7)
            same(
                table.margin(["y", "k"])
                .crosstab("columns", interval=interval)
                .loc[1]
                .unstack(0)[shares.columns],
                shares,
            )
            for level, row in shares[(shares.proportion > 0)].iterrows():
                alone = sg.SurveyTable.from_data(data, "y", design=design, subset=data.k == level)
                same(row, alone.crosstab(interval=interval).loc[1], 1e-6, 1e-7)
        if kind == "average":  # a model averages over the strata of all its rows
            return "equal"
        known = (means.bse > 1e-7).to_numpy() & [
            _every_replicate_has(data, design, k) for k in means.bse.index
        ]
        for family in (sm.families.Gaussian(), family_of("identity binomial"))[: 1 + (kind != "shipped")]:
            model = sg.SurveyGLM.from_formula("y ~ 0 + k", data, design=design, family=family).fit()
            same(model.params, means.params)
            same(model.bse[known], means.bse[known], 1e-6)
    return "equal"


def _or_nan(test):
    try:
        found = test()
    except sg.SurveyError:
        return [np.nan] * 3
    return [found.uncorrected, found.statistic, found.pvalue]


def table_against_compare(rng, kind):
    """Each row of anova_table() is the comparison of two models that are fitted on their own."""
    data, name = hostile.rows(rng), rng.choice(["linear", "logit", "poisson", "cells"])
    with hostile.listening():
        design, response = hostile.DESIGNS[kind](data), {"linear": "z", "poisson": "count"}.get(name, "y")
        options = {"by": ["g", "h"]} if name == "cells" else {"family": family_of(name)}
        model, other = (sg.SurveyLogitQL, "h") if name == "cells" else (sg.SurveyGLM, "u")

        def fit(terms):
            return model.from_formula(f"{response} ~ {terms}", data, design=design, **options).fit()

        try:
            full = fit(f"g * {other}")
        except sg.SurveyError:
            return "refused"
        statistic, sequential = rng.choice(["wald", "deviance", "score"]), rng.random() < 0.5
        table = full.anova_table(statistic=statistic, sequential=sequential)
        both = f"g + {other}"
        pairs = {"g": ("g", "1") if sequential else (both, other), other: (both, "g")}
        for term, (large, small) in {**pairs, f"g:{other}": (f"g * {other}", both)}.items():
            expected = _or_nan(
                lambda large=large, small=small: fit(large).compare(fit(small), statistic=statistic)
            )
            same(table.loc[term, ["uncorrected", "statistic", "pvalue"]], expected, 1e-5, 1e-8)
    return "equal" if table.pvalue.notna().all() else "equal, with NaN"


def error_against_nudging(rng, kind):
    """A linearised covariance is that of the changes which nudging each PSU's weights makes."""
    data, name = hostile.rows(rng), rng.choice(["linear", "logit", "poisson"])
    formula = {"linear": "z", "logit": "y", "poisson": "count"}[name] + " ~ g + u"

    def estimates(factors):
        nudged = data.assign(w=data.w * factors)
        design = sg.SurveyDesign(nudged, weights="w", strata="stratum", clusters="psu")
        design = design if kind == "clusters" else design.poststratify("h", data.groupby("h").w.sum())
        result = sg.SurveyGLM.from_formula(formula, nudged, design=design, family=family_of(name)).fit()
        means = sg.DomainMeans.from_data(nudged, "x", "g", design=design)
        return result, result.predictive_margins("g"), means

    with hostile.listening():
        try:
            found = estimates(1.0)
        except sg.SurveyError:
            return "refused"
        nudged = numerical_covariance(
            lambda f: np.concatenate([each.params for each in estimates(f)]), data, 1e-4
        )
    errors = np.concatenate([each.bse for each in found])
    known = np.isfinite(errors)
    same(errors[known], np.sqrt(nudged.diagonal())[known], 1e-4, 1e-7)
    return "equal" if known.all() else "equal, with NaN"


CHECKS = {
    **{
        (check.__name__, kind): check
        for check in (group_against_subset, share_against_mean, table_against_compare)
        for kind in hostile.DESIGNS
    },
    **{("error_against_nudging", kind): error_against_nudging for kind in ("clusters", "poststratified")},
}

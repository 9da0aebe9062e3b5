"""Size and coverage of the estimators beyond means and GLMs: the last tables of docs/validity.rst.

python -m benchmarks.further [--draws N] [study ...]
"""

import argparse

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special, stats

import surveyglm as sg
from benchmarks.report import write_table
from benchmarks.simulation import simulate

DFS = (15, 30, 100)


def sample(rng, df, rows=20, icc=0.05):
    """`df` strata of two PSUs, with unequal weights; and what draws a standard normal that is clustered."""
    psu = np.repeat(np.arange(2 * df), rows)

    def noise():
        return np.sqrt(icc) * rng.normal(size=2 * df)[psu] + np.sqrt(1 - icc) * rng.normal(size=len(psu))

    weights = rng.lognormal(0, 0.4, len(psu)) * rng.lognormal(0, 0.2, 2 * df)[psu]
    data = pd.DataFrame({"stratum": psu // 2, "psu": psu, "w": weights, "x": noise()})
    data["g"] = np.digitize(noise(), [-0.4, 0.4])
    return data, sg.SurveyDesign(data, weights="w", strata="stratum", clusters="psu"), noise


def covers(limits, truth):
    """A limit that is NaN bounds nothing."""
    lower, upper = np.asarray(limits, dtype=float)
    return not (truth < lower or truth > upper) and not (np.isnan(lower) and np.isnan(upper))


def rejects(test):
    return test.pvalue < 0.05


def descriptive(rng, df):
    data, design, noise = sample(rng, df)
    out, uniform = {}, special.ndtr(noise())
    laws = {
        "lognormal": stats.lognorm(1),
        "Poisson 3.6": stats.poisson(3.6),
        "Poisson 3.67": stats.poisson(3.67),
    }
    for name, law in {**laws, "0 or 1, 49% ones": stats.bernoulli(0.49)}.items():
        data["v"], q = law.ppf(uniform), [0.5, 0.9] if name in laws else [0.5]
        for each, limits in sg.DomainQuantiles.from_data(data, "v", design=design, q=q).conf_int().iterrows():
            out["Covered", f"Quantile {each}, {name}"] = covers(limits, law.ppf(each))
    data["v"], data["y"] = np.exp(noise()), special.ndtr(noise()) < special.expit(data.x - 0.5 * data.g)
    ratio = sg.DomainRatios.from_data(data.assign(u=uniform), "v", "u", design=design)
    out["Covered", "Ratio"] = covers(ratio.conf_int().iloc[0], 2 * np.exp(0.5))
    out["Rejected", "Rank test, 3 groups"] = rejects(sg.rank_test(data, "v", "g", design=design))
    result = sg.SurveyGLM.from_formula(
        "y ~ x + C(g)", data, design=design, family=sm.families.Binomial()
    ).fit()
    out["Rejected", "Fit of a logit, Pearson"] = rejects(result.test_fit(statistic="pearson"))
    out["Rejected", "Fit of a logit, Wald"] = rejects(result.test_fit())
    out["Rejected", "Independence, pooled over 5 imputations"] = rejects(
        _pooled_table(rng, data, design, uniform)
    )
    return out


def _pooled_table(rng, data, design, uniform):
    """A third of a factor is lost at random, and imputed from its shares in each group."""
    level, lost, tables = (3 * uniform).astype(int), rng.random(len(data)) < 0.3, []
    for _ in range(5):
        for g in range(3):
            own = (data.g == g).to_numpy()
            shares = rng.dirichlet(np.bincount(level[own & ~lost], minlength=3) + 0.5)
            level[own & lost] = rng.choice(3, (own & lost).sum(), p=shares)
        tables.append(sg.SurveyTable.from_data(data.assign(level=level), ["g", "level"], design=design))
    return sg.pool(tables).test_independence()


def outcomes(rng, df):
    data, design, noise = sample(rng, df)
    options, out, eta = {"design": design}, {}, 0.5 * data.x
    data["grade"] = np.digitize(eta + special.logit(special.ndtr(noise())), [-1, 0, 1.2])
    odds = np.exp(np.outer(data.x, [0, 0.5, -0.3])).cumsum(axis=1)
    data["choice"] = (special.ndtr(noise())[:, None] > odds / odds[:, -1:]).sum(axis=1)
    data["visits"] = stats.nbinom.ppf(special.ndtr(noise()), 2, 2 / (2 + np.exp(0.5 + eta)))
    life, stop = -np.log(special.ndtr(noise())) / np.exp(eta), rng.uniform(0, 3, len(data))
    data["time"], data["died"] = np.minimum(life, stop), life < stop
    data["other"] = np.digitize(noise(), [-0.4, 0.4])
    results = {
        "Ordered": sg.SurveyOrderedModel.from_formula("grade ~ x + C(g)", data, **options).fit(),
        "Multinomial": sg.SurveyMNLogit.from_formula("choice ~ x + C(g)", data, **options).fit(),
        "Negative binomial": sg.SurveyNegativeBinomial.from_formula(
            "visits ~ x + C(g)", data, **options
        ).fit(),
        "Cox": sg.SurveyPHReg.from_formula("time ~ x + C(g)", data, status="died", **options).fit(),
    }
    for name, result in results.items():
        out["Covered", f"{name}: slope"] = covers(
            result.conf_int().loc["1:x" if name == "Multinomial" else "x"], 0.5
        )
        for statistic in ("wald", "deviance", "score"):
            out["Rejected", f"{name}: term, {statistic}"] = rejects(
                result.test_terms("g", statistic=statistic)
            )
    out["Covered", "Negative binomial: alpha"] = covers(
        results["Negative binomial"].conf_int().loc["alpha"], 0.5
    )
    out["Rejected", "Parallel slopes"] = rejects(results["Ordered"].test_parallel())
    out["Rejected", "Proportional hazards"] = rejects(results["Cox"].test_proportional())
    predicted = results["Cox"].predict_survival({"x": 1, "g": 0}, 0.5)
    out["Covered", "Predicted survival"] = covers(predicted.conf_int().iloc[0], np.exp(-0.5 * np.exp(0.5)))
    life = -np.log(special.ndtr(noise()))
    data["time"], data["died"] = np.ceil(200 * np.minimum(life, stop)) / 200, life < stop
    curves = sg.SurveySurvfunc.from_data(data, "time", "died", "other", **options)
    out["Covered", "Kaplan-Meier"] = covers(curves.at(0.5).conf_int().iloc[0], np.exp(-0.5))
    out["Covered", "Median survival"] = covers(curves.quantiles().conf_int().iloc[0], 0.695)
    out["Rejected", "Log-rank, 3 groups"] = rejects(curves.test_logrank())
    return out


def adjustments(rng, df):
    """Response depends on g, as the outcome does. Weights are raked to two margins, and then trimmed."""
    data, _, noise = sample(rng, df)
    data["h"], data["y"] = data.x > 0, data.x + data.g - 1 + noise()
    data["answered"] = special.ndtr(noise()) < 0.55 + 0.15 * data.g
    data["other"] = np.digitize(noise(), [-0.4, 0.4])
    shares = np.diff(special.ndtr([-np.inf, -0.4, 0.4, np.inf]))
    margins = {"h": {False: 500, True: 500}, "other": dict(enumerate(1000 * shares))}
    design, out = sg.SurveyDesign(data, weights="w", strata="stratum", clusters="psu"), {}
    for name, start, how in [
        ("classes, linearised", design, {"by": "g"}),
        ("propensity, linearised", design, {"formula": "C(g) + x"}),
        ("classes, BRR", design.to_replicates("brr"), {"by": "g"}),
    ]:
        made = (
            start.adjust_nonresponse("answered", **how)
            .rake(margins)
            .trim(upper=2.5 * 1000 / data.answered.sum())
        )
        out["Covered", f"Mean: {name}"] = covers(
            sg.DomainMeans.from_data(data, "y", design=made).conf_int().iloc[0], 0
        )
        totals = sg.DomainTotals.from_data(data, None, "g", design=made)
        out["Covered", f"Count of a group: {name}"] = covers(totals.conf_int().iloc[0], 1000 * shares[0])
    return out | _trimmed_last(data, noise) | _census(rng, data)


def _trimmed_last(data, noise):
    """The control explains nine tenths of the outcome, and the cap is the weights' 95th percentile."""
    data = data.assign(v=3 * data.x + noise())
    design, totals = sg.SurveyDesign(data, weights="w", strata="stratum", clusters="psu"), [data.w.sum(), 0]
    cap, calibrated = data.w.quantile(0.95), design.calibrate("x", totals, method="raking")
    designs = {
        "trimmed last, linearised": calibrated.trim(upper=cap),
        "trimmed last, BRR": calibrated.to_replicates("brr").trim(upper=cap),
        "trimmed first, linearised": design.trim(upper=cap).calibrate("x", totals, method="raking"),
    }
    return {
        ("Covered", f"Well predicted mean: {name}"): covers(
            sg.DomainMeans.from_data(data, "v", design=made).conf_int().iloc[0], 0
        )
        for name, made in designs.items()
    }


def _census(rng, data):
    data = data.assign(answered=rng.random(len(data)) < 0.4 + 0.15 * data.g, everyone=len(data))
    made = sg.SurveyDesign(data, fpc="everyone").adjust_nonresponse("answered", by="g")
    limits = sg.DomainMeans.from_data(data, "y", design=made).conf_int().iloc[0]
    return {("Covered", "Mean of a census, by classes"): covers(limits, data.y.mean())}


STUDIES = {"descriptive": descriptive, "outcomes": outcomes, "adjustments": adjustments}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="*", help=f"some of {', '.join(STUDIES)}")
    parser.add_argument("--draws", type=int, default=1000)
    options = parser.parse_args()
    for name in options.study or STUDIES:
        found = simulate(STUDIES[name], [(df,) for df in DFS], options.draws, seed=1952)
        rates = pd.DataFrame({df: 100 * frame.astype(float).mean() for (df,), frame in found.items()})
        rows = [
            [what, f"{kind}, %", *(f"{rate:.1f}" for rate in each)] for (kind, what), each in rates.iterrows()
        ]
        write_table(name, ["What", "Measure", *(f"{df} df" for df in DFS)], rows)


if __name__ == "__main__":
    main()

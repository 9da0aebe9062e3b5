"""Bias, error and coverage under informative sampling: the tables of docs/informative_sampling.rst.

python -m benchmarks.informative [draws] > docs/results/informative.txt
"""

import sys

import numpy as np
import pandas as pd

import surveyglm as sg
from benchmarks.informative_samples import GROUP_VAR, MU, RESID_VAR, SLOPE, draw
from benchmarks.report import print_table
from benchmarks.simulation import simulate

# Rows of each group's 100, whether there is a covariate, and whether selection is exponential.
SCENARIOS = {
    (100, False, True): "All 100 units",
    (10, False, True): "10 units, informative",
    (10, True, True): "The same, with a covariate",
    (10, False, False): "10 units, step selection",
}
FITS = {
    "ml": {"estimator": "ml"},
    "sample": {},
    "sample, pooled": {"selection": "pooled"},
    "anova": {"estimator": "anova"},
    "pseudo": {"estimator": "pseudo"},
    "pseudo, size": {"estimator": "pseudo", "scaling": "size"},
    "pairwise": {"estimator": "pairwise"},
}
TRUTH = {"Intercept": MU, "x": SLOPE, "group_var": GROUP_VAR, "resid_var": RESID_VAR}


def one_draw(rng, rows, covariate, exponential):
    data = draw(rng, rows=rows, covariate=covariate, exponential=exponential)
    design = sg.SurveyDesign(data, weights="weight", clusters="group")
    options = {"design": design, "groups": "group", "group_weights": "group_weight"}
    model = sg.SampleLikelihoodVarComp.from_formula("y ~ x" if covariate else "y ~ 1", data, **options)
    out = {}
    for label, arguments in FITS.items():
        result = model.fit(**arguments)
        for (name, value), (lower, upper) in zip(
            result.params.items(), result.conf_int().to_numpy(), strict=True
        ):
            out[label, name, "error"] = value - TRUTH[name]
            out[label, name, "covered"] = lower < TRUTH[name] < upper
    lower, upper = model.fit(cov_type="fisher").conf_int().iloc[0]
    out["fisher"] = lower < MU < upper
    out["check"] = model.fit().compare_estimators().test.pvalue < 0.05
    return out


def check_draw(rng, two_level, most):
    """Whether a true model is rejected, where groups have from 1 to `most` rows."""
    data = pd.concat(
        [
            draw(rng, rows=m, covariate=two_level, n_groups=100 // most).eval(f"group = group + {100 * m}")
            for m in range(1, most + 1)
        ],
        ignore_index=True,
    )
    if two_level:
        design = sg.SurveyDesign(data, weights="weight", clusters="group")
        options = {"groups": "group", "group_weights": "group_weight"}
        model = sg.SampleLikelihoodVarComp.from_formula("y ~ x", data, design=design, **options)
    else:
        data["weight"] /= data.group_weight
        design = sg.SurveyDesign(data, weights="weight")
        model = sg.SampleLikelihoodFixedEffects.from_formula("y ~ 0 + C(group)", data, design=design)
    return {"check": model.fit().compare_estimators().test.pvalue < 0.05}


def main(draws=2000):
    found = simulate(one_draw, SCENARIOS, draws, seed=2012)
    rows = []
    for setting, frame in found.items():
        for i, label in enumerate(FITS):
            errors = [frame[label, name, "error"] for name in ("Intercept", "group_var", "resid_var")]
            rmse = [np.sqrt((each**2).mean()) for each in errors]
            figures = [errors[0].mean(), rmse[0], rmse[1] / GROUP_VAR, rmse[2] / RESID_VAR]
            covered = [
                f"{100 * frame[label, name, 'covered'].mean():.1f}" for name in ("Intercept", "group_var")
            ]
            rows.append(
                [SCENARIOS[setting] * (i == 0), label, *(f"{each:.3f}" for each in figures), *covered]
            )
    header = ["Second stage", "Estimator", "Bias of mean", "RMSE of mean", "Relative RMSE, group variance"]
    print_table(
        [*header, "Relative RMSE, residual variance", "Mean covered, %", "Group variance covered, %"], rows
    )
    rows = [
        [SCENARIOS[key], *(f"{100 * frame[name].mean():.1f}" for name in ("fisher", "check"))]
        for key, frame in found.items()
    ]
    for (two_level, most), frame in simulate(
        check_draw, [(True, 5), (False, 5), (False, 10)], draws // 2, seed=2013
    ).items():
        rows.append(
            [
                f"1 to {most} units, {'random' if two_level else 'fixed'} effects",
                "",
                f"{100 * frame.check.mean():.1f}",
            ]
        )
    print_table(
        [
            "Second stage",
            'Mean covered with ``cov_type="fisher"``, %',
            "``compare_estimators()`` rejects at 5%, %",
        ],
        rows,
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""A first run, on the bundled data: ``python -m surveyglm``."""

import statsmodels.api as sm

import surveyglm as sg


def _main() -> None:
    data = sg.datasets.load("nhanes")
    design = sg.SurveyDesign(data, weights="WTMEC2YR", strata="SDMVSTRA", clusters="SDMVPSU")
    print(sg.describe(data, ["agecat", "HI_CHOL"], "RIAGENDR", design=design), end="\n\n")
    formula = "HI_CHOL ~ C(race) + agecat"
    result = sg.SurveyGLM.from_formula(formula, data, design=design, family=sm.families.Binomial()).fit()
    print(result.summary(), result.test_terms("C(race)", statistic="deviance"), sep="\n\n")


if __name__ == "__main__":
    _main()

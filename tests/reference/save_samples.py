"""Writes the saved results that every later release must open: ``python -m tests.reference.save_samples``.

Run it once for a new format version. Never write over the files of a version that was released.
"""

import gzip
import json
import pickle
from unittest import mock

import numpy as np
import statsmodels.api as sm

import surveyglm as sg
from surveyglm._base.records import FORMAT_VERSION
from surveyglm._estimates import sums
from surveyglm._inference.estimates import Estimates
from tests.estimators import MODELS
from tests.helpers import MAKERS, MARGINS, REFERENCE, glm, survey

DESIGNS = {
    "glm": "sdr_raked",
    "within": "calibrated",
    "fixed_effects": "jackknife",
    "variance_components": "generated_brr",
}


def samples():
    data = survey()
    out = {name: fit(data, MAKERS[DESIGNS.get(name, "three_stage")](data)) for name, fit in MODELS.items()}
    formula = (
        "size ~ C(a, Sum) + bs(x, df=4) + cr(u, df=3, constraints='center') + center(np.log(expo)) + "
        "standardize(c)"
    )
    out["transforms"] = glm(
        formula, data, MAKERS["stratified"](data), sm.families.Gamma(sm.families.links.Log())
    )
    out["without_rows"] = MODELS["glm"](data, MAKERS["stratified"](data))
    out["without_rows"].remove_data()
    table = sg.SurveyTable.from_data(data, ["a", "b"], design=MAKERS["stratified"](data))
    means = sg.DomainMeans.from_data(data, "z", "a", design=MAKERS["stratified"](data))
    for name in ("average", "jackknife"):
        out[name] = sg.SurveyTable.from_data(data, ["a", "b"], design=MAKERS[name](data))
    for name in ("stratified", "jackknife"):
        made = MAKERS[name](data.assign(answered=data.u < 0.9)).adjust_nonresponse("answered", formula="x")
        out[f"adjusted_{name}"] = glm("z ~ a", data, made.trim(upper=45).rake(MARGINS, bounds=(0.3, 2)))
    out["margins"] = out["glm"].predictive_margins("a")
    out["pooled"] = sg.pool(
        [glm("z ~ a", data, MAKERS["stratified"](data), subset=f"c != {c}") for c in (1, 2, 3)]
    )
    out["coded"] = glm("z ~ a + C(level)", data.assign(level=data.index % 20), MAKERS["weighted"](data))
    with mock.patch.object(sums, "FACTORED_FROM", 0):
        out["factored"] = sg.DomainMeans.from_data(
            data, "z", "a", design=MAKERS["weighted"](data).rake(MARGINS)
        )
    for kind, variables in {
        sg.DomainTotals: ["z"],
        sg.DomainRatios: ["z", "u"],
        sg.DomainQuantiles: ["z"],
    }.items():
        out[kind.__name__] = kind.from_data(data, *variables, "a", design=MAKERS["stratified"](data))
    out["curves"] = sg.SurveySurvfunc.from_data(
        data,
        "failures",
        "y",
        design=MAKERS["stratified"](data),
        subset="failures > 1 and (failures < 7 or y == 0)",
    )
    out["report"] = sg.describe(data, ["a", "z"], "b", design=MAKERS["stratified"](data))
    out["pooled_table"], out["pooled_means"] = sg.pool([table, table]), sg.pool([means, means])
    return {**out, "table": table, "means": means, "test": table.test_independence()}


def numbers(saved):
    """What can be read from a saved object, and computed anew from it."""
    if isinstance(saved, sg.CorrectedTest):
        return saved.summary_frame().pvalue.tolist()
    if isinstance(saved, sg.results.Report):
        return saved.to_frame().estimate.tolist()
    if isinstance(saved, Estimates) and not isinstance(saved, sg.DomainMeans | sg.SurveyTable):
        return saved.summary_frame().to_numpy().ravel().tolist()
    if isinstance(saved, sg.SurveyTable):
        shares = [] if saved._data.totals is None else saved.crosstab("index").to_numpy().ravel()
        return [*saved.deff, saved.test_independence().pvalue, *shares]
    parts = [saved.params, saved.bse, saved.deff, [saved.test_terms("a").pvalue]]
    if not isinstance(saved, sg.DomainMeans):
        parts.append(np.ravel(saved.predict(survey().dropna().head().assign(level=3))))
        if saved.model.exog is not None:
            parts += [saved.model.fit().bse, np.ravel(saved.fittedvalues)[:3]]
    return np.concatenate(parts).tolist()


if __name__ == "__main__":
    made, stem = samples(), REFERENCE / f"saved_v{FORMAT_VERSION}"
    stem.with_suffix(".pickle.gz").write_bytes(gzip.compress(pickle.dumps(made, protocol=4), mtime=0))
    stem.with_suffix(".json").write_text(
        json.dumps({name: numbers(each) for name, each in made.items()}) + "\n"
    )

"""Each inherited statsmodels member is right, or refuses."""

import inspect

import numpy as np
import pytest
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults
from statsmodels.iolib.summary2 import summary_col

from surveyglm._models.core.refusals import Refusal
from tests.estimators import MODELS
from tests.helpers import BINOMIAL, close, glm

# Inherited as they are, and tested below or in test_saving.py.
SOUND = {"endog_names", "exog_names", "load"}


@pytest.mark.parametrize("name", MODELS)
def test_every_inherited_member_has_been_judged(data, design, name):
    result = MODELS[name](data, design)
    parents = (
        (LikelihoodModel, LikelihoodModelResults) if not isinstance(result.model, GLM) else (GLM, GLMResults)
    )
    assert isinstance(result, ResultsWrapper)
    for instance, parent in zip((result.model, result._results), parents, strict=True):
        assert isinstance(instance, parent)
        for member in (
            each for each in dir(instance) if not each.startswith("_") and each not in vars(instance)
        ):
            owner = next(cls for cls in type(instance).__mro__ if member in vars(cls))
            assert owner.__module__.startswith("surveyglm") or member in SOUND, (
                f"nobody has judged {owner.__name__}.{member}"
            )
            if isinstance(inspect.getattr_static(instance, member), Refusal):
                with pytest.raises(AttributeError, match=f"has no {member}: "):
                    getattr(result if instance is result._results else instance, member)
            elif (name, member) not in (("within", "aic"), ("within", "rsquared"), ("glm", "rsquared")):
                assert getattr(instance, member) is not None or member.endswith("_name")


@pytest.mark.parametrize(
    "member",
    ["llf", "bic", "deviance", "rsquared", "scale", "get_influence", "score_test", "summary2"],
)
def test_likelihood_figures_refuse(data, design, member):
    assert not hasattr(glm("y ~ x", data, design, BINOMIAL), member)


def test_names(data, design):
    model = MODELS["within"](data, design).model
    assert (model.endog_names, model.exog_names, model.exposure_name, model.offset_name) == (
        "count",
        ["a[T.q]", "a[T.r]", "xm"],
        "expo",
        None,
    )


@pytest.mark.parametrize(
    "name", [name for name in MODELS if name not in ("log_linear", "within", "ordered", "multinomial", "cox")]
)
def test_pairwise_and_joint_tests_use_the_design(data, design, name):
    result = MODELS[name](data, design)
    pairs = result.t_test_pairwise("a").result_frame
    close(pairs["P>|t|"][:2], result.pvalues[["a[T.q]", "a[T.r]"]])
    close(pairs["coef"].iloc[2], result.params["a[T.r]"] - result.params["a[T.q]"])
    expected = result.test_terms("a", statistic="wald").pvalue
    close(
        [
            result.f_test("a[T.q] = 0, a[T.r] = 0").pvalue,
            result.wald_test(np.eye(len(result.params))[1:3]).pvalue,
        ],
        [expected] * 2,
    )


def test_summary_col(data, design):
    results = [fit(data, design) for fit in MODELS.values()]
    text = str(
        summary_col(results, stars=True, info_dict={"N": lambda r: str(r.nobs), "BIC": lambda r: str(r.bic)})
    )
    for result in results:
        assert f"({result.bse.filter(like='a[T.q]').iloc[0]:.4f})" in text


def test_other_forms_of_the_summary(data, design):
    summary = glm("y ~ a + I(x ** 2)", data.assign(a=data.a + "_%"), design, BINOMIAL).summary()
    assert r"a[T.q\_\%]" in summary.as_latex()
    assert "Rows used,360" in summary.as_csv()
    assert summary.tables[1].data[1][0] == "Intercept"

"""Each picture draws the numbers of its results, inside its figure, even with long labels."""

import matplotlib
import numpy as np
import pytest

import surveyglm as sg
from tests.helpers import BINOMIAL, STRATIFIED, close, glm, survey

matplotlib.use("Agg")
import matplotlib.pyplot as plt

LONG = {
    "p": "Completed secondary school but no further education, income under $10 or $20",
    "q": "Some college or an associate's degree from a community college",
    "r": "Bachelor's degree or higher, including professional degrees",
}


def pictures():
    data = survey().assign(
        a=lambda d: d.a.map(LONG),
        group_weight=lambda d: np.exp(-d.groupby("district").z.transform("mean") / 4),
    )
    design = sg.SurveyDesign(data, **STRATIFIED)
    result = glm("y ~ a + x * b", data, design, BINOMIAL)
    table = sg.SurveyTable.from_data(data, ["a", "b"], design=design)
    means = sg.DomainMeans.from_data(data, "z", ["a", "b"], design=design)
    four = sg.SurveyLogLinear.from_formula("y + a + b + c", data, design=design).fit()
    moments = sg.SurveyCovariance.from_data(data, ["x", "z"], design=design)
    mixed = sg.SampleLikelihoodVarComp.from_formula(
        "z ~ u", data, design=design, groups="district", group_weights="group_weight"
    ).fit()
    return {
        "coefficients": lambda **k: sg.plots.coefficients(result, exponentiate=True, **k),
        "coefficients_mixed": lambda **k: sg.plots.coefficients(mixed, intercept=True, **k),
        "design_effects": lambda **k: sg.plots.design_effects(table, **k),
        "eigenvalues": lambda **k: sg.plots.eigenvalues(table, **k),
        "domain_means": lambda **k: sg.plots.domain_means(means, **k),
        "interaction": lambda **k: sg.plots.interaction(means, **k),
        "mosaic": lambda **k: sg.plots.mosaic(table, **k),
        "mosaic_four": lambda **k: sg.plots.mosaic(four, **k),
        "within_between": lambda **k: sg.plots.within_between(moments, "x", "z", **k),
        "selection": lambda **k: sg.plots.selection(mixed, **k),
        "histogram": lambda **k: sg.plots.histogram(data, "z", "a", design=design, **k),
        "boxplot": lambda **k: sg.plots.boxplot(data, "z", "a", design=design, **k),
        "curve": lambda **k: sg.plots.margins(result.predictive_margins("x", by="b"), **k),
        "survival": lambda **k: sg.plots.survival(
            sg.SurveySurvfunc.from_data(data, "failures", "y", "a", design=design), **k
        ),
        "margins": lambda **k: sg.plots.margins(result.predictive_margins("a"), **k),
        "margins_lines": lambda **k: sg.plots.margins(
            result.predictive_margins(["x", "b"], values={"x": [-2.0, -1, 0, 1, 2]}), **k
        ),
    }


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", list(pictures()))
def test_everything_fits_and_ax_is_used(name):
    draw = pictures()[name]
    figure = draw()
    figure.canvas.draw()
    drawn, (width, height) = figure.get_tightbbox(), figure.get_size_inches()
    assert min(drawn.x0, drawn.y0, width - drawn.x1, height - drawn.y1) > -0.02
    own, ax = plt.subplots()
    assert draw(ax=ax) is own
    assert ax.has_data()


def test_coefficient_intervals(data, design):
    result = glm("z ~ a + x", data, design)
    based, naive = (
        np.array(each.get_segments())[:, :, 0] for each in sg.plots.coefficients(result).axes[0].collections
    )
    close(based, result.conf_int()[1:])
    close(np.diff(naive).ravel(), (2 * 1.959964 * result.bse / np.sqrt(result.deff))[1:])


def test_mosaic_areas_and_shades(data, design):
    table = sg.SurveyTable.from_data(
        data.assign(b=np.where(data.x > 0, "no", data.b)), ["b", "y"], design=design
    )
    tiles = sg.plots.mosaic(table).axes[0].patches
    areas = np.array([tile.get_width() * tile.get_height() for tile in tiles])
    close(areas / areas.sum(), table.proportions)
    table = sg.SurveyTable.from_data(
        data.assign(y=data.x > 0, b=data.x + data.u > 0.5), ["b", "y"], design=design
    )
    redder = [
        tile.get_facecolor()[0] > tile.get_facecolor()[2] for tile in sg.plots.mosaic(table).axes[0].patches
    ]
    assert redder == [False, True, True, False]


def test_the_wrong_input_is_named(data):
    with pytest.raises(sg.SurveyError, match="needs DomainMeans, not DataFrame"):
        sg.plots.domain_means(data)


def test_distributions_are_weighted(data, design):
    heights, edges, _ = sg.plots.histogram(data, "z", design=design, bins=7).axes[0].patches[0].get_data()
    close(heights, np.histogram(data.z, edges, weights=data.w, density=True)[0])
    box = sg.plots.boxplot(data, "z", design=design).axes[0].patches[0]
    close(
        [box.get_x(), box.get_x() + box.get_width()],
        sg.DomainQuantiles.from_data(data, "z", design=design, q=[0.25, 0.75]).params,
    )


def test_pooled_coefficients(data, design):
    pooled = sg.pool([glm("y ~ a + x", data.assign(x=data.x + k * data.u), design, BINOMIAL) for k in (0, 1)])
    (ranges,) = sg.plots.coefficients(pooled, exponentiate=True).axes[0].collections
    close([segment[:, 0] for segment in ranges.get_segments()], np.exp(pooled.conf_int()[1:]))


def test_those_who_enter_first_are_counted_at_risk(data, design):
    curves = sg.SurveySurvfunc.from_data(data.assign(entry=0), "z", "y", design=design, entry="entry")
    assert "360" in [each.get_text() for each in sg.plots.survival(curves).axes[0].texts if each.xy == (0, 0)]

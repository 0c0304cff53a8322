import numpy as np
import pandas as pd
import pytest
from matplotlib.path import Path
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

import mortstat as ms


def drawn(figure):
    mesh = figure.axes[0].collections[0]
    return mesh.get_array().filled(np.nan).reshape(np.subtract(mesh.get_coordinates().shape[:2], 1))


def test_the_map_of_data_is_the_factors(denmark, danish_factors):
    weighted = danish_factors.weighted_factors.to_numpy()
    assert_allclose(drawn(ms.plot_development_factors(denmark, smooth=False)), weighted)
    smooth = drawn(ms.plot_development_factors(denmark, smooth=2))
    total, weight = (
        gaussian_filter(each, 2, mode="constant", truncate=30)
        for each in (weighted, 0 * weighted + 1)
    )
    assert_allclose(smooth, total / weight, atol=1e-10)


def test_a_forecast_is_joined_to_the_history(denmark):
    fit = ms.CBD(denmark).fit()
    rates = pd.concat([denmark.rates, fit.forecast(7, jump_off="actual")], axis=1).to_numpy()
    figure = ms.plot_development_factors(fit, steps=7, smooth=0, weighted=False, jump_off="actual")
    assert_allclose(drawn(figure), 100 * (rates[:, 1:] / rates[:, :-1] - 1))
    assert figure.axes[0].lines[0].get_xdata()[0] == 2012.5


def test_the_forecast_does_not_blur_into_the_past(denmark, danish_factors):
    past = drawn(ms.plot_development_factors(denmark))
    assert_allclose(drawn(ms.plot_development_factors(danish_factors))[:, : past.shape[1]], past)


@pytest.mark.parametrize(
    "row",
    [
        ("age", 62, 70, 1980, 1990),
        ("period", 1990, 1990, 70, 80),
        ("cohort", 1920, 1922, 1985, 2000),
    ],
)
def test_an_outline_holds_the_cells_of_its_effect(denmark, row):
    effects = pd.DataFrame([row], columns=["kind", "first", "last", "span_first", "span_last"])
    res = ms.DevelopmentFactors(denmark, effects).fit()
    outline = res.plot_effects().axes[0].collections[1].get_paths()[0]
    centres = np.stack(np.meshgrid(res.factors.columns, res.factors.index), axis=-1).reshape(-1, 2)
    acts = res.predict().to_numpy().ravel() != res.params["baseline"]
    assert np.array_equal(Path(outline.vertices).contains_points(centres), acts)


def test_the_residual_map(danish_factors):
    assert_allclose(drawn(danish_factors.plot_resid()), danish_factors.weighted_resid)


def test_bad_arguments_are_explained(denmark):
    with pytest.raises(ValueError, match="steps needs a fit"):
        ms.plot_development_factors(denmark, steps=5)
    with pytest.raises(ValueError, match="smooth must be"):
        ms.plot_development_factors(denmark, smooth=-1)
    with pytest.raises(ValueError, match="fit"):
        ms.plot_development_factors(ms.CBD(denmark))
    with pytest.raises(ValueError, match="two periods"):
        ms.plot_development_factors(denmark.select(years=[2000]))
    with pytest.raises(TypeError, match="colour"):
        ms.plot_development_factors(denmark, colour="red")

"""The pictures of forecasts and densities."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from observing import observe

import fracjax as fj
from fracjax._model.model import equation_of
from fracjax._plots import plot_density
from fracjax._results.forecast import Forecast
from fracjax._results.horizon import Horizon


def heights(band, x):
    outline = band.get_paths()[0].vertices
    found = outline[np.isclose(outline[:, 0], x), 1]
    return found.min(), found.max()


@pytest.mark.parametrize("dim", [1, 2])
def test_a_forecast_fans_out_from_the_last_observation(dim):
    values = np.random.default_rng(0).standard_normal((10, dim))
    past = observe(equation_of(fj.models.fbm(dim)), values, 1.0, None)
    mean = np.arange(2.0 * dim).reshape(2, dim).squeeze()
    horizon = Horizon.of(past, None, [10.0, 12.0], None)
    forecast = Forecast(
        horizon.times,
        mean,
        mean - 1,
        mean + 2,
        mean[None],
        level=0.8,
        _horizon=horizon,
        _marginals=None,
    )
    ax = Figure().add_subplot()
    assert forecast.plot(ax) is ax
    assert len(ax.collections) == dim
    for band, last, end in zip(ax.collections, values[-1], np.ravel(mean[-1]), strict=True):
        assert heights(band, 9) == (last, last)
        assert heights(band, 12) == (end - 1, end + 2)
    assert "80% band" in [text.get_text() for text in ax.get_legend().get_texts()]
    with pytest.raises(fj.InputError, match="one matplotlib Axes"):
        forecast.plot(ax.figure)


def test_a_density_is_drawn_in_order_with_two_standard_errors():
    points = np.random.default_rng(0).permutation(30).astype(float)
    ax = plot_density(points, 1 + points, np.full(30, 0.25))
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), np.arange(30)[:, None] + [0, 1])
    assert heights(ax.collections[0], 4) == (4.5, 5.5)


def test_a_density_in_several_coordinates_is_a_curve_or_a_map():
    plane = np.stack(np.meshgrid(np.arange(4.0), [7.0], np.arange(5.0)), axis=-1)[0]
    value = plane.sum(axis=-1)
    ax = plot_density(plane, value, 0 * value)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("y1", "y3")
    assert (ax.get_xlim(), ax.get_ylim()) == ((0, 3), (0, 4))
    assert plot_density(plane[0], value[0], 0 * value[0]).get_xlabel() == "y3"
    with pytest.raises(fj.InputError, match="vary in 3 coordinates"):
        plot_density(np.eye(4, 3), np.ones(4), np.ones(4))

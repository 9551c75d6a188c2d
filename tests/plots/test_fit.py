"""The picture of a fit: what is drawn, read back from the artists."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from observing import observe
from scipy import stats

import fracjax as fj
from fracjax._data import sp500
from fracjax._data.measurement import Measurement
from fracjax._data.recording import record
from fracjax._data.screening import usable
from fracjax._likelihoods.select import select
from fracjax._model.model import equation_of
from fracjax._plots import FitPicture, name_axes, plot_fit
from fracjax._results.band import DRAWS, expected_change
from fracjax._results.displacement import displacement
from fracjax._results.report import Report

RANDOM = np.random.default_rng(0).standard_normal((100_000, 2))
Z = stats.norm.ppf([0.025, 0.5, 0.975])


def observed(data, dim=1, dt=1.0):
    return observe(equation_of(fj.models.fbm(dim)), data, dt, None)


def picture(data, **changes):
    """A picture of these data with nothing else to show."""
    none, dim = np.empty(0), data.values.shape[1]
    parts = np.empty((3, 0, dim)), ["a"], np.empty((0, 1)), np.ones(1), np.empty((0, dim))
    return replace(FitPicture("title", None, data, none, *parts, none, none), **changes)


def test_a_fit_shows_its_data_band_trace_and_residuals():
    closes = sp500.groups()[0]
    fit = fj.fit(fj.models.geometric(), closes, dt=1 / 252)
    figure, open_figures = Figure(), pyplot.get_fignums()
    assert fit.plot(figure) is figure
    assert pyplot.get_fignums() == open_figures
    data, trace, quantiles, correlation = figure.axes
    np.testing.assert_allclose(data.lines[0].get_ydata(), closes)

    # The law is lognormal. A 2.5% point of n normal draws has a standard error of 2.67 / √n.
    span, p = 50 / 252, fit.params
    outline = data.collections[0].get_paths()[0].vertices
    ends = outline[np.isclose(outline[:, 0], span), 1]
    drawn = np.array([ends.min(), data.lines[1].get_ydata()[-1], ends.max()])
    scores = (np.log(drawn / closes.iloc[0]) - p["mu"] * span) / (p["sigma"] * span ** p["hurst"])
    np.testing.assert_allclose(scores, Z, atol=3 * 2.67 / np.sqrt(DRAWS))

    assert [text.get_text() for text in trace.get_legend().get_texts()] == ["mu", "sigma", "hurst"]
    steps = (fit.history["hurst"] - p["hurst"]) / fit.stderr["hurst"]
    np.testing.assert_allclose(trace.lines[2].get_ydata(), steps, atol=1e-9)
    np.testing.assert_allclose(quantiles.lines[1].get_ydata(), np.sort(fit.residuals))
    lag_one = np.corrcoef(fit.residuals[1:], fit.residuals[:-1])[0, 1]
    assert correlation.lines[1].get_ydata()[0] == pytest.approx(lag_one, abs=0.02)
    assert "<td>hurst</td>" in fit._repr_html_()
    with pytest.raises(fj.InputError, match="must be a matplotlib Figure"):
        fit.plot(data)


def test_the_band_of_a_linear_model_is_exact():
    params = {"velocity": np.array(0.5), "sigma": np.array(2.0), "hurst": np.array(0.3)}
    estimator = select(equation_of(fj.models.fbm()), "full", Measurement(), {})
    elapsed, band, _ = expected_change(estimator, params, observed(RANDOM[:20, 0]))
    assert elapsed[-1] == 19
    np.testing.assert_allclose(band[..., 0], 0.5 * elapsed + 2 * np.outer(Z, elapsed**0.3), 1e-4)


def blurred_msd(lags, hurst, exposure):
    power = 2 * hurst + 2
    terms = (lags + exposure) ** power + abs(lags - exposure) ** power - 2 * lags**power
    return (terms - 2 * exposure**power) / (exposure**2 * power * (power - 1))


@pytest.mark.parametrize("lengths", [[30, 20, 20, 12, 5], [2000, 9]])
def test_the_mean_squared_displacements_are_the_direct_and_the_closed_one(lengths):
    model, tracks = fj.models.fbm(2), np.split(RANDOM.cumsum(axis=0), np.cumsum(lengths))[:-1]
    tracks[0][3] = np.nan
    errors = [np.full((len(y), 2), 0.1 + 0.4 * number) for number, y in enumerate(tracks)]
    how = Measurement.of(equation := equation_of(model), exposure=0.8, errors=errors, noise=True)
    data = usable(equation, record(equation, tracks, 1.0, None, how), partial=True)
    params = {"velocity": np.array([0.1, 0]), "sigma": 1.0, "hurst": 0.3, "noise": 0.2}
    expected = expected_change(select(equation, "full", how, {}), params, data)
    figure = plot_fit(picture(data, displacement=displacement(equation, data, expected)))
    (lags, found), (others, fitted) = (line.get_data() for line in figure.axes[-1].lines)
    assert figure.axes[-1].get_xscale() == figure.axes[-1].get_yscale() == "log"
    for lag in (1, 2, 3):
        squares = np.concatenate([np.sum((y[lag:] - y[:-lag]) ** 2, axis=1) for y in tracks])
        assert (lags[lag - 1], found[lag - 1]) == pytest.approx((lag, np.nanmean(squares)))
    closed = 2 * blurred_msd(others, 0.3, 0.8) + (0.1 * others) ** 2
    closed += 4 * (0.2**2 + np.mean(data.errors**2))
    assert others[0] == 1
    assert others[-1] > 0.8 * lags[-1] > 10
    # One pair of times in two coordinates would have a relative standard error of 1 / √DRAWS.
    np.testing.assert_allclose(fitted, closed, rtol=2 / np.sqrt(DRAWS))


def test_a_rival_maximum_is_named():
    figure = plot_fit(picture(observed(RANDOM[:9, 0]), rivals=[np.array(0.263)]))
    assert "RIVAL MAXIMUM" in figure.get_suptitle()
    assert "H = 0.263" in figure.get_suptitle()


def test_dates_stay_dates_and_a_gap_breaks_the_line():
    series = pd.Series([1.0, 2.0, np.nan, 4.0, 3.0], pd.date_range("2024-02-27", periods=5))
    line = plot_fit(picture(observed(series, dt=None))).axes[0].lines[0]
    np.testing.assert_array_equal(line.get_ydata(), series)
    drawn = pd.DatetimeIndex(line.get_xdata()).round("s")
    assert drawn[series.notna()].tolist() == series.dropna().index.tolist()


def test_a_long_series_is_thinned_and_keeps_its_extremes():
    values = RANDOM[:, 0]
    drawn = plot_fit(picture(observed(values))).axes[0].lines[0].get_ydata()
    assert len(drawn) <= 4000
    assert (drawn.min(), drawn.max()) == (values.min(), values.max())


def test_tracks_share_a_start_and_each_coordinate_has_a_panel():
    tracks = np.split(RANDOM[:360], 120)
    figure = plot_fit(picture(observed(tracks, dim=2)))
    assert figure.axes[0].get_title("left").startswith("Data, 100 of 120 paths")
    for axis, panel in enumerate(figure.axes[:2]):
        assert len(panel.lines) == 100
        np.testing.assert_allclose(
            panel.lines[-1].get_ydata(), (tracks[-1] - tracks[-1][0])[:, axis]
        )


def test_a_failed_fit_says_so_and_names_are_drawn_literally():
    name = r"_$\frac$"  # Mathtext would refuse it, and a legend would hide it.
    changes = {"labels": [name], "trace": np.array([[np.inf], [1.0]]), "stderr": np.array([np.inf])}
    figure = plot_fit(picture(observed(RANDOM[:9, 0]), fault=f"{name} is flat.", **changes))
    name_axes(figure, [name])
    figure.canvas.draw()
    assert f"NOT CONVERGED. {name} is flat." in figure.get_suptitle()
    assert figure.axes[0].get_ylabel() == name
    assert figure.axes[1].get_legend().get_texts()[0].get_text() == f"{name} (no stderr)"


def test_the_jupyter_table_escapes_every_name():
    name = "<script>a & b</script>"
    html = Report(name, [["", name], [name, "1"]], [name]).html()
    assert "<script>" not in html
    assert html.count("&lt;script&gt;a &amp; b") == 4

"""A fit is applied to new data, predicts each row, and forecasts by steps."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fracjax as fj
from fracjax._likelihoods.estimator import Law
from fracjax._results.laws import Marginals

DATES = pd.bdate_range("2024-01-01", periods=64, name="day")
WALK = pd.Series(np.random.default_rng(0).standard_normal(64).cumsum(), DATES)
DT = 0.5


@cache
def brownian():
    return fj.fit(fj.models.fbm(), WALK[:60], dt=DT, fixed={"hurst": 0.5})


@cache
def driven():
    """Brownian motion whose drift is a covariate, which holds until the next row."""
    params = {"gain": 0.0, "sigma": fj.positive(1.0)}
    model = fj.Model(
        lambda t, y, p: p["gain"] * p["x"], lambda t, y, p: p["sigma"], params, covariates=["x"]
    )
    x = pd.Series(np.sin(np.arange(64.0)), DATES)
    return fj.fit(model, WALK[:60], dt=DT, covariates={"x": x}, fixed={"hurst": 0.5}), x


def step_law(params):
    return stats.norm(params["velocity"] * DT, params["sigma"] * DT**0.5)


def test_an_applied_fit_has_the_old_estimates_and_the_new_likelihood():
    fit = brownian()
    new = fit.apply(2 * WALK)
    assert new.params == fit.params and new.stderr == fit.stderr
    assert new.conf_int() == fit.conf_int()
    law, steps = step_law(fit.params), np.diff(2 * WALK)
    assert new.loglik == pytest.approx(law.logpdf(steps).sum(), abs=1e-4)
    np.testing.assert_allclose(new.residuals, (steps - law.mean()) / law.std(), atol=1e-5)
    assert new.forecast(steps=1).mean[0] == pytest.approx(2 * WALK.iloc[-1] + law.mean(), abs=1e-5)
    assert "other data" in new.summary()


def test_apply_refuses_another_unit_of_time():
    fit = fj.fit(fj.models.fbm(), WALK.to_numpy(), times=np.arange(64.0), fixed={"hurst": 0.5})
    with pytest.raises(fj.InputError, match="unit of time would change"):
        fit.apply(WALK)


def test_predictions_are_those_of_a_random_walk_under_the_datas_index():
    prediction, law = brownian().apply(WALK).predict(), step_law(brownian().params)
    table, steps = pickle.loads(pickle.dumps(prediction)).to_frame(), WALK.diff()
    assert table.index.equals(DATES) and table.index.name == "day"
    np.testing.assert_allclose(table["mean"], WALK.shift() + law.mean(), atol=1e-5)
    np.testing.assert_allclose(table["logpdf"], law.logpdf(steps), atol=1e-5)
    np.testing.assert_allclose(table["pit"], law.cdf(steps), atol=1e-5)
    np.testing.assert_allclose(prediction.quantile(0.01), WALK.shift() + law.ppf(0.01), atol=1e-5)
    with pytest.raises(fj.InputError, match="between 0 and 1"):
        prediction.quantile(5)


def test_predictions_of_interleaved_paths_are_in_the_order_given():
    index = pd.MultiIndex.from_arrays([[*"ab"] * 32, np.arange(64) // 2], names=["id", "frame"])
    tracks = pd.Series(WALK.to_numpy(), index)
    table = brownian().apply(tracks).predict().to_frame()
    pd.testing.assert_index_equal(table.index, index)
    expected = tracks.groupby("id").shift() + step_law(brownian().params).mean()
    np.testing.assert_allclose(table["mean"], expected, atol=1e-5)


def test_steps_continue_the_trading_days():
    fit = brownian()
    forecast = fit.forecast(steps=4)
    assert forecast.to_frame().index.tolist() == DATES[60:].tolist()
    np.testing.assert_allclose(forecast.times, DT * np.arange(60, 64))
    std = fit.params["sigma"] * np.sqrt(DT * np.arange(1, 5))
    np.testing.assert_allclose(forecast.std, std, rtol=1e-5)
    np.testing.assert_allclose(
        forecast.quantile(0.01), stats.norm.ppf(0.01, forecast.mean, std), 1e-4
    )
    assert not forecast.mc_stderr(0.01).any()
    with pytest.raises(fj.InputError, match="either"):
        fit.forecast([40.0], steps=1)


def test_a_bare_integer_is_a_time_and_warns():
    with pytest.warns(fj.DataWarning, match="steps=40"):
        assert brownian().forecast(40).times.tolist() == [40.0]


@pytest.mark.parametrize("rows", [{"steps": 4}, {"times": DT * np.arange(60, 64)}])
def test_a_forecast_matches_covariates_by_their_index(rows):
    fit, x = driven()
    expected = WALK.iloc[59] + fit.params["gain"] * DT * np.cumsum(x[59:63])
    for given in (x, x[60:][::-1], x[60:].to_numpy(), x[60:].reset_index(drop=True)):
        np.testing.assert_allclose(
            fit.forecast(**rows, covariates={"x": given}).mean, expected, 1e-5
        )
    with pytest.raises(fj.InputError, match="index"):
        fit.forecast(**rows, covariates={"x": x[:4]})


def test_the_monte_carlo_error_of_a_quantile_is_its_spread_over_samples():
    draws = np.random.default_rng(1).standard_normal((2000, 400, 1))
    marginals = Marginals.of(Law(draws.mean(axis=0), None, draws))
    exact = np.sqrt(0.01 * 0.99 / 2000) / stats.norm.pdf(stats.norm.ppf(0.01))
    assert marginals.quantile_error(0.01).mean() == pytest.approx(exact, rel=0.1)
    assert np.isinf(marginals.quantile_error(1e-4)).all()

"""`rough_volatility` with leverage, a drift and Student's tails is one process everywhere."""

import pickle

import numpy as np
import pytest
from scipy import stats

import fracjax as fj

MODEL = fj.models.rough_volatility(leverage=True, drift=True, tails="t")
PLAIN = {"rate": 0.05, "mean": -4.5, "sigma": 0.15, "hurst": 0.3}
TRUTH = PLAIN | {"leverage": -0.15, "leverage_rate": 0.1, "drift": 0.002, "df": 6.0}
ROWS = 1000
TIMES = np.arange(float(ROWS))


def leverage_effect(returns, params):
    """The manual's formula, by dense sums. A missing return has no shock."""
    seen = np.flatnonzero(~np.isnan(returns))
    excess, order = returns[seen] - params["drift"], np.arange(len(seen) + 1)
    weights = np.tril(0.98 ** (order[:, None] - order[None]).clip(0))[1:]
    squares = np.append(np.exp(2 * params["mean"]), excess**2)
    shocks = excess / np.sqrt(weights @ squares / weights.sum(axis=1))
    lags = np.arange(len(returns))[:, None] - seen[None]
    kernel = np.where(lags > 0, np.exp(-params["leverage_rate"] * abs(lags)), 0.0)
    return params["leverage"] * kernel @ shocks


def return_law(params, log_volatility):
    scale = np.exp(log_volatility) * np.sqrt(1 - 2 / params["df"])
    return stats.t(params["df"], params["drift"], scale)


@pytest.fixture(scope="module")
def path():
    found = fj.simulate(0, MODEL, TRUTH, "stationary", TIMES, return_states=True)
    return tuple(map(np.array, found))


@pytest.fixture(scope="module")
def fitted(path, tmp_path_factory):
    """Through a file, so that the loaded model is the one that is tested."""
    fit = fj.fit(MODEL, path[0], dt=1.0, fixed={name: TRUTH[name] for name in ("rate", "hurst")})
    fit.save(file := tmp_path_factory.mktemp("leverage") / "fit.json")
    return fj.load(file)


def test_the_defaults_are_the_plain_model_and_every_model_pickles_as_itself():
    assert fj.models.rough_volatility(False, False, "normal") is fj.models.rough_volatility()
    assert list(fj.models.rough_volatility().params) == ["rate", "mean", "sigma"]
    assert pickle.loads(pickle.dumps(MODEL)) is MODEL


@pytest.mark.parametrize(
    ("arguments", "message"), [({"leverage": -0.7}, "True or False"), ({"tails": "T"}, "'t'")]
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(fj.InputError, match=message):
        fj.models.rough_volatility(**arguments)


def test_simulated_returns_follow_the_formula(path):
    returns, states = path
    without = TRUTH | {"leverage": 0.0}
    _, plain = fj.simulate(0, MODEL, without, "stationary", TIMES, return_states=True)
    np.testing.assert_allclose(states - plain, leverage_effect(returns, TRUTH), atol=1e-10)
    assert stats.kstest(return_law(TRUTH, states).cdf(returns), "uniform").pvalue > 0.001


@pytest.mark.slow
def test_the_likelihood_of_a_nearly_constant_state_is_the_formulas(path):
    returns, params = path[0].copy(), TRUTH | {"sigma": 1e-5}
    returns[[5, 6, 400]] = np.nan
    law = return_law(params, params["mean"] + leverage_effect(returns, params))
    found = fj.loglik(MODEL, params, [returns, returns], dt=1.0)
    assert float(found) == pytest.approx(2 * np.nansum(law.logpdf(returns)), abs=1e-3)


@pytest.mark.slow
def test_the_parameters_and_the_volatility_are_recovered(path, fitted):
    assert fitted.converged
    for name in fitted.free:
        assert abs(fitted.params[name] - TRUTH[name]) < 3 * fitted.stderr[name]
    assert fitted.params["leverage"] < -5 * fitted.stderr["leverage"]

    # The smoothed state includes the leverage effect, which is most of what varies.
    effect, error = leverage_effect(path[0], TRUTH), fitted.smooth().mean - path[1]
    assert np.mean(error**2) < np.var(path[1] - effect) < np.var(effect)


@pytest.mark.slow
def test_a_prediction_and_a_forecast_of_one_row_agree(path, fitted):
    steps, levels = 6, np.array([0.05, 0.5, 0.95])
    ahead = fitted.forecast(steps=steps, n_paths=20_000)
    errors = 4 * np.sqrt(levels * (1 - levels) / 20_000)
    below = np.mean(ahead.paths[:, 0] < ahead.quantile(levels)[:, :1], axis=1)
    assert (abs(below - levels) < errors).all()
    assert ahead.mc_stderr(0.05)[0] == 0 < ahead.mc_stderr(0.05)[1]

    # The values of the rows between are wild, and must not matter.
    longer = fitted.apply(np.append(path[0], np.full(steps, -0.2)), dt=1.0).predict(steps)
    assert longer.std[-1] == pytest.approx(ahead.std[-1], rel=0.1)
    assert stats.kstest(longer.pit[:ROWS:steps], "uniform").pvalue > 0.001

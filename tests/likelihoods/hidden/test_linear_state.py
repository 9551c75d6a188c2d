"""A linear state under a law of the observations."""

import json

import dense
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from observing import observe
from scipy import linalg, special, stats

import fracjax as fj
from fracjax._cli import main
from fracjax._data.measurement import Measurement
from fracjax._data.recording import record
from fracjax._data.screening import usable
from fracjax._likelihoods.hidden.laws import impossible_row
from fracjax._likelihoods.select import select
from fracjax._model.model import equation_of

VOLATILITY = fj.models.rough_volatility()
TRUTH = {"rate": 0.05, "mean": -4.5, "sigma": 0.3, "hurst": 0.3}
ROWS = 600


def seen_through(observe, **more):
    ou = fj.models.ou()
    return fj.Model(ou.drift, ou.diffusion, ou.params | more, observe=observe)


COUNTS = seen_through(lambda t, y, p: dist.Poisson(jnp.exp(y)))


def prior(rows, params):
    rate, hurst = params["rate"], params["hurst"]
    lags = [dense.stationary(rate * lag, hurst) for lag in range(rows)]
    return params["sigma"] ** 2 / rate ** (2 * hurst) * linalg.toeplitz(lags)


def sampled(log_density, mean, covariance):
    """The log-likelihood by importance sampling, from a Gaussian that the draws themselves fit."""
    law = stats.multivariate_normal(np.full(len(covariance), mean), covariance)
    centre, spread = law.mean, covariance
    for seed, power in enumerate([*np.geomspace(0.01, 1, 8), 1, 1]):
        proposal = stats.multivariate_normal(centre, 1.1 * spread, seed=seed)
        states = proposal.rvs(20_000)
        logs = power * np.nansum(log_density(states), axis=1)
        weights = special.softmax(logs := logs + law.logpdf(states) - proposal.logpdf(states))
        centre, spread = weights @ states, np.cov(states.T, aweights=weights)
    assert 1 / np.sum(weights**2) > 5000
    return special.logsumexp(logs) - np.log(len(logs))


@pytest.fixture(scope="module")
def path():
    times = np.arange(float(ROWS))
    found = fj.simulate(0, VOLATILITY, TRUTH, "stationary", times, return_states=True)
    return tuple(map(np.array, found))


@pytest.fixture(scope="module")
def fitted(path):
    return fj.fit(VOLATILITY, path[0], dt=1.0)


@pytest.mark.slow
def test_rough_volatility_is_recovered_from_returns(path, fitted):
    assert fitted.converged
    assert fitted.settings["approximation_error"] < 0.1
    for name, (low, high) in fitted.conf_int(0.99).items():
        assert low < TRUTH[name] < high
    assert min(pvalue for _, pvalue in fitted.tests.values()) > 0.001
    assert fitted.residuals.std() == pytest.approx(1, abs=3 / np.sqrt(2 * ROWS))
    band = fitted.smooth(0.9)
    assert np.mean((band.lower < path[1]) & (path[1] < band.upper)) == pytest.approx(0.9, abs=0.07)
    assert fj.loglik(VOLATILITY, fitted.params, path[0], dt=1.0) == pytest.approx(
        fitted.loglik, abs=0.01
    )


@pytest.mark.slow
def test_the_units_of_the_returns_only_move_the_mean(path, fitted):
    percent = fj.fit(VOLATILITY, 100 * path[0], dt=1.0)
    for name, value in fitted.params.items():
        moved = value + np.log(100) * (name == "mean")
        assert percent.params[name] == pytest.approx(moved, abs=0.03 * fitted.stderr[name])


@pytest.mark.slow
def test_a_distant_forecast_has_the_stationary_law(fitted, tmp_path):
    fitted.save(tmp_path / "fit.json")
    ahead = fj.load(tmp_path / "fit.json").forecast(ROWS + np.arange(40.0), n_paths=4000)
    logs, params = np.log(abs(ahead.paths[:, -1])), fitted.params
    variance = prior(1, params)[0, 0] + np.pi**2 / 8
    expected = params["mean"] - (np.euler_gamma + np.log(2)) / 2
    assert logs.mean() == pytest.approx(expected, abs=4 * np.sqrt(variance / 4000))
    assert logs.var() == pytest.approx(variance, rel=0.15)
    assert not ahead.mean.any()


@pytest.mark.filterwarnings("ignore:The likelihood has a second maximum")
def test_zeros_gaps_and_a_crash_against_importance_sampling(path):
    returns = path[0].copy()
    returns[[3, 4, 17]], returns[20] = 0.0, -20 * returns.std()
    assert fj.fit(VOLATILITY, returns, dt=1.0).converged
    returns = np.where(np.isin(np.arange(24), [8, 9, 10]), np.nan, returns[:24])
    expected = sampled(
        lambda states: stats.norm.logpdf(returns, 0, np.exp(states)), -4.5, prior(24, TRUTH)
    )
    assert float(fj.loglik(VOLATILITY, TRUTH, returns, dt=1.0)) == pytest.approx(expected, abs=0.04)


@pytest.mark.slow
def test_a_normal_law_gives_the_exact_likelihood_and_gradient():
    normal = seen_through(lambda t, y, p: dist.Normal(y, p["width"]), width=fj.positive(1.0))
    paths = [np.array([0.3, 0.1, np.nan, 0.9, 0.4, 0.6]), np.array([-0.2, 0.5, 0.1])]

    def of(model, name):
        def loglik(theta):
            params = dict(zip([*TRUTH, name], theta, strict=True))
            return fj.loglik(model, params, paths, dt=0.5, start="first")

        return loglik

    theta, exact = np.array([0.8, 0.2, 0.7, 0.3, 0.25]), of(fj.models.ou(), "noise")
    value, gradient = jax.jit(jax.value_and_grad(of(normal, "width")))(theta)
    np.testing.assert_allclose(value, exact(theta), atol=1e-5)
    slopes = [(exact(theta + step) - exact(theta - step)) / 2e-5 for step in 1e-5 * np.eye(5)]
    np.testing.assert_allclose(gradient, slopes, atol=1e-4)


@pytest.mark.parametrize("value", [-1.0, 2.5])
def test_a_value_outside_the_support_is_named(value):
    counts = np.array([1, 0, 3, value, 2, 1.0])
    equation = equation_of(COUNTS)
    why = impossible_row(equation, TRUTH, observe(equation, counts, 1.0, None))
    assert why.startswith(f"The value at row 3 (y = {value}) is outside the support")


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (VOLATILITY, {}, "If these are prices"),
        (COUNTS, {"measurement_noise": True}, "is the whole noise"),
        (COUNTS, {"errors": 0.1}, "is the whole noise"),
        (COUNTS, {"exposure": 0.5}, "exposure"),
        (COUNTS, {"n_paths": 10}, "simulates nothing"),
        (COUNTS, {"method": "pairwise"}, "method='full'"),
        (seen_through(lambda t, y, p: jnp.exp(y)), {}, "needs an error"),
    ],
)
def test_refusals(model, arguments, message):
    with pytest.raises(fj.InputError, match=message):
        fj.fit(model, 1.0 + np.arange(40) % 3, dt=1.0, **arguments)


@pytest.mark.slow
def test_a_value_that_fits_two_states_is_flagged():
    squared = seen_through(lambda t, y, p: y**2)
    truth = {"rate": 0.3, "mean": 0.0, "sigma": 1.0, "hurst": 0.5}
    data = np.random.default_rng(0).chisquare(1, 60)
    held = {name: truth[name] for name in ("rate", "mean", "hurst")}
    with pytest.warns(fj.ConvergenceWarning, match="(?i)expectation propagation"):
        assert not fj.fit(squared, data, dt=1.0, errors=0.1, fixed=held).converged


@pytest.mark.slow
def test_the_command_line_fits_returns(path, fitted, tmp_path, capsys):
    np.savetxt(file := tmp_path / "returns.csv", path[0], header="return", comments="")
    assert main(["fit", str(file), "--dt", "1", "--model", "rough_volatility", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(fitted.params)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [1, 5])
def test_predictions_are_calibrated_and_see_no_later_row(path, fitted, steps):
    changed = np.where(np.arange(ROWS) < 300, path[0], 30 * path[0][::-1])
    before, after = fitted.predict(steps), fitted.apply(changed).predict(steps)
    assert stats.kstest(before.pit, "uniform").pvalue > 0.001
    np.testing.assert_array_equal(before.std[: 300 + steps], after.std[: 300 + steps])
    np.testing.assert_array_equal(before.logpdf[:300], after.logpdf[:300])
    assert before.std[300 + steps] != after.std[300 + steps]


@pytest.mark.slow
def test_a_forecasts_quantiles_do_not_depend_on_the_key(fitted):
    first, second = (fitted.forecast(steps=40, n_paths=4000, key=key) for key in (0, 1))
    np.testing.assert_array_equal(first.quantile(0.05), second.quantile(0.05))
    below = np.mean(first.paths < first.quantile(0.05), axis=0)
    assert abs(below - 0.05).max() < 4 * np.sqrt(0.05 * 0.95 / 4000)


@pytest.mark.slow
def test_a_normal_law_predicts_as_the_kalman_filter_does():
    params = {"rate": 0.8, "mean": 0.2, "sigma": 0.7, "hurst": 0.3}
    paths = list(np.random.default_rng(0).normal(size=(2, 12)))
    paths[0][4] = np.nan

    def predicted(model, measurement, steps):
        equation = equation_of(model)
        data = usable(equation, record(equation, paths, 0.5, None, measurement), partial=True)
        law = select(equation, "full", measurement, {}).predict(params, data, steps, None)
        return np.asarray(jax.jit(lambda law: (law.mean, law.std))(law))[:, :23]

    normal = seen_through(lambda t, y, p: dist.Normal(y, 0.25))
    for steps in (1, 3):
        expected = predicted(fj.models.ou(), Measurement("first", errors=0.25), steps)
        assert np.isnan(expected).sum() == 4 * steps
        found = predicted(normal, Measurement("first"), steps)
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.slow
def test_categories_against_importance_sampling():
    logits = seen_through(lambda t, y, p: dist.Categorical(logits=y * jnp.arange(3.0)))
    params = TRUTH | {"mean": 0.0}
    data = np.array([0, 0, 1, 2, 2, 2, 1, 0, 1, 2, 2, 1])

    def log_density(states):
        return states * data - special.logsumexp(states[..., None] * np.arange(3), axis=-1)

    expected = sampled(log_density, 0.0, prior(len(data), params))
    assert float(fj.loglik(logits, params, data, dt=1.0)) == pytest.approx(expected, abs=0.02)

"""A nonlinear state that is seen with noise or through a law."""

import runpy
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fracjax as fj

REFERENCES = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks/_hidden_references.py"))
WELL, OU = fj.models.double_well(), fj.models.ou()
TRUTH = {"a": 1.0, "b": 1.0, "sigma": 0.7, "hurst": 0.5, "noise": 0.3}
HOW = {"dt": 0.2, "measurement_noise": True, "fixed": {"hurst": 0.5}, "substeps": 4}
ROWS = 260


@pytest.fixture(scope="module")
def path():
    """By Euler's scheme on a fine grid: the values, and the states."""
    random, states = np.random.default_rng(0), [1.0]
    for kick in 0.7 * 0.002**0.5 * random.standard_normal(100 * (ROWS - 1)):
        states.append(states[-1] + 0.002 * (states[-1] - states[-1] ** 3) + kick)
    return states[::100] + 0.3 * random.standard_normal(ROWS), np.array(states[::100])


@pytest.fixture(scope="module")
def fitted(path):
    return fj.fit(WELL, path[0], **HOW)


@pytest.mark.slow
def test_the_estimate_is_that_of_a_grid_filter(path, fitted):
    exact = partial(REFERENCES["grid_loglik"], path[0], 0.2)
    assert abs(REFERENCES["distance"](exact, fitted)).max() < 0.3
    error = fitted.to_dict()["loglik_stderr"]
    assert 0 < error < 1
    assert fitted.loglik == pytest.approx(exact(fitted.params), abs=4 * error)
    assert all(0 < fitted.mc_stderr[name] < 0.1 * fitted.stderr[name] for name in fitted.free)


@pytest.mark.slow
def test_the_monte_carlo_error_is_the_spread_between_keys(path, fitted):
    others = [fj.fit(WELL, path[0], key=key, **HOW).params["a"] for key in range(1, 6)]
    assert 0.3 < np.std(others, ddof=1) / fitted.mc_stderr["a"] < 2.2


@pytest.mark.slow
def test_a_loaded_fit_gives_intervals_residuals_and_the_state(path, fitted, tmp_path):
    fitted.save(tmp_path / "fit.json")
    loaded = fj.load(tmp_path / "fit.json")
    for name, (low, high) in loaded.conf_int(0.99).items():
        assert low <= TRUTH[name] <= high
    assert loaded.residuals.std() == pytest.approx(1, abs=3 / np.sqrt(2 * ROWS))
    assert min(pvalue for _, pvalue in loaded.tests.values()) > 0.001
    smoothed = loaded.smooth()
    assert np.std((path[1] - smoothed.mean) / smoothed.std) == pytest.approx(1, abs=0.2)
    assert smoothed.std.mean() < 0.8 * loaded.params["noise"]


@pytest.mark.slow
def test_a_distant_forecast_has_the_stationary_law(fitted):
    drawn = fitted.forecast(0.2 * np.arange(ROWS, ROWS + 60), n_paths=1024).paths[:, -1]
    p, states = fitted.params, np.linspace(-4, 4, 401)
    density = np.exp((p["a"] * states**2 - p["b"] * states**4 / 2) / p["sigma"] ** 2)
    expected = np.average(states**2, weights=density) + p["noise"] ** 2
    assert np.mean(drawn**2) == pytest.approx(expected, abs=4 * np.std(drawn**2) / 512**0.5)


@pytest.mark.slow
def test_data_without_noise_give_a_small_one(path):
    result = fj.fit(WELL, path[1], **HOW)
    assert result.converged
    assert result.params["noise"] < 0.15
    assert result.mc_stderr["a"] < 0.1 * result.stderr["a"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": "stationary"}, "start='stationary' needs a linear model"),
        ({"exposure": 0.1}, "needs a linear model"),
        ({"scheme": "euler"}, "scheme='rk4' only"),
        ({"method": "conditional"}, "needs method='full'"),
    ],
)
def test_refusals(path, arguments, message):
    with pytest.raises(fj.InputError, match=message):
        fj.fit(WELL, path[0], dt=0.2, measurement_noise=True, **arguments)


@pytest.mark.slow
def test_a_linear_model_in_disguise_has_its_exact_likelihood():
    """One noise for two coordinates, forced, on uneven paths with gaps and known errors."""

    def drift(bend, t, y, p):
        return jnp.stack([y[1], -y[0] - p["friction"] * y[1] + p["u"] + jnp.sin(t)]) + bend(y)

    declared = lambda t, y, p: jnp.array([[0.0], [0.7]]), {"friction": 0.5}, 2
    linear, disguised = (
        fj.Model(partial(drift, bend), *declared, covariates=["u"])
        for bend in (lambda y: 0.0, lambda y: 0 * y**2)
    )
    random = np.random.default_rng(0)
    times = [np.cumsum(random.uniform(0.1, 0.4, rows)) for rows in (20, 12)]
    inputs = [0.1 * random.standard_normal(len(each)) for each in times]
    paths = [np.column_stack([np.sin(t), np.cos(t)]) + 0.2 * np.sin(9 * t)[:, None] for t in times]
    paths[0][5:9], paths[1][3, 0] = np.nan, np.nan
    params = {"friction": 0.5, "hurst": 0.35, "noise": np.array([0.2, 0.3])}
    how = {"times": times, "covariates": {"u": inputs}, "errors": 0.05}
    found = fj.loglik(disguised, params, paths, substeps=16, n_paths=512, **how)
    np.testing.assert_allclose(found, fj.loglik(linear, params, paths, **how), atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("hurst", [0.3, 0.7])
def test_an_exponential_seen_through_its_logarithm(hurst):
    """The flat prior is on the exponential, which multiplies the likelihood by its first value."""
    model = fj.Model(
        lambda t, y, p: y * OU.drift(t, jnp.log(y), p),
        lambda t, y, p: y * p["sigma"],
        OU.params,
        observe=lambda t, y, p: jnp.log(y),
    )
    params = {"rate": 0.5, "mean": 3.0, "sigma": 0.3, "hurst": hurst, "noise": 0.05}
    values = 3 + 0.3 * np.sin(np.arange(60) / 5) + 0.08 * np.random.default_rng(0).normal(size=60)
    found = [fj.loglik(model, params, values, dt=0.25, substeps=4, key=key) for key in range(8)]
    exact = fj.loglik(OU, params, values, dt=0.25) + values[0]
    np.testing.assert_allclose(np.mean(found), exact, atol=0.1 + 3 * np.std(found) / 8**0.5)


@pytest.mark.slow
def test_the_gradient_of_loglik_is_that_of_the_grid_filter(path):
    values = path[0][:40]
    gradient = jax.jit(jax.grad(lambda p: fj.loglik(WELL, p, values, dt=0.2, n_paths=1024)))(TRUTH)
    for name in ("a", "b", "sigma", "noise"):
        moved = [TRUTH | {name: TRUTH[name] + step} for step in (1e-4, -1e-4)]
        high, low = (REFERENCES["grid_loglik"](values, 0.2, each) for each in moved)
        np.testing.assert_allclose(gradient[name], (high - low) / 2e-4, atol=0.2, rtol=0.05)

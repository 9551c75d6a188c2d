import json
from functools import cache
from pathlib import Path

import dense
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import fracjax as fj

TRUTH = {"rate": 1.0, "mean": 2.0, "sigma": 0.5, "hurst": 0.7}
DT = 0.25
TIMES = DT * np.arange(121)
Y = np.append(2.0, dense.draw(0, *dense.ou_moments(TIMES, 2.0, TRUTH)))


def dense_loglik(vector):
    params = dict(zip(TRUTH, vector, strict=True))
    return dense.logpdf(Y[1:], *dense.ou_moments(TIMES, Y[0], params))


@cache
def fitted():
    return fj.fit(fj.models.ou(), Y, dt=DT)


def distance(result, reference):
    """The largest difference between two fits, in standard errors."""
    return max(abs(result.params[k] - reference.params[k]) / reference.stderr[k] for k in TRUTH)


def test_the_estimate_and_its_covariance_are_those_of_the_dense_likelihood():
    result = fitted()
    at = np.array(list(result.params.values()))
    steps = np.diag(0.01 * np.array(list(result.stderr.values())))
    size = np.diag(steps)
    gradient = np.array([dense_loglik(at + h) - dense_loglik(at - h) for h in steps]) / (2 * size)
    hessian = np.zeros((4, 4))
    for i, j in zip(*np.triu_indices(4), strict=True):
        corners = [
            a * b * dense_loglik(at + a * steps[i] + b * steps[j]) for a in (1, -1) for b in (1, -1)
        ]
        hessian[i, j] = hessian[j, i] = sum(corners) / (4 * size[i] * size[j])
    assert result.converged and result.free == list(TRUTH)
    assert gradient @ result.cov @ gradient < 0.01**2
    np.testing.assert_allclose(np.diag(result.cov), np.diag(np.linalg.inv(-hessian)), rtol=0.03)
    assert result.loglik == pytest.approx(dense_loglik(at), abs=1e-3)
    assert result.aic == pytest.approx(8 - 2 * result.loglik)
    assert result.bic == pytest.approx(4 * np.log(120) - 2 * result.loglik)


def test_intervals_end_where_the_dense_profile_has_fallen_by_the_quantile():
    result = fitted()
    for hurst in result.conf_int(0.9)["hurst"]:

        def loss(x, hurst=hurst):
            return -dense_loglik([np.exp(x[0]), x[1], np.exp(x[2]), hurst])

        best = optimize.minimize(loss, [0.0, 2.0, -0.7], tol=1e-2)
        assert np.sqrt(2 * (result.loglik + best.fun)) == pytest.approx(
            stats.norm.ppf(0.95), abs=0.02
        )


def test_residuals_are_the_dense_whitened_values():
    result = fitted()
    mean, covariance = dense.ou_moments(TIMES, Y[0], result.params)
    expected = np.linalg.solve(np.linalg.cholesky(covariance), Y[1:] - mean)
    np.testing.assert_allclose(result.residuals, expected, atol=1e-5)


def test_the_forecast_is_the_dense_conditional_law():
    result, ahead = fitted(), TIMES[-1] + np.array([0.25, 1.0, 5.0])
    mean, covariance = dense.ou_moments(np.append(TIMES, ahead), Y[0], result.params)
    weights = np.linalg.solve(covariance[:120, :120], covariance[:120, 120:]).T
    centre = mean[120:] + weights @ (Y[1:] - mean[:120])
    spread = np.sqrt(np.diag(covariance[120:, 120:] - weights @ covariance[:120, 120:]))
    forecast = result.forecast(ahead)
    np.testing.assert_allclose(forecast.mean, centre, atol=1e-5)
    np.testing.assert_allclose(forecast.upper, centre + stats.norm.ppf(0.975) * spread, atol=1e-5)
    white = (forecast.paths - centre) / spread
    assert abs(white.mean(axis=0)).max() < 4 / np.sqrt(2000)
    assert abs(white.var(axis=0) - 1).max() < 4 * np.sqrt(2 / 2000)
    with pytest.raises(fj.InputError, match="after the last observation"):
        result.forecast([1.0])


@settings(max_examples=15)
@given(st.floats(-7, 7), st.floats(-6, 6), st.floats(-1e6, 1e6))
def test_units_change_the_estimates_only_as_they_should(log_scale, log_unit, shift):
    scale, unit, base = 10**log_scale, 10**log_unit, fitted()
    result = fj.fit(fj.models.ou(), scale * (Y + shift), dt=DT * unit)
    rate, mean, sigma, hurst = result.params.values()
    undone = rate * unit, mean / scale - shift, sigma * unit**hurst / scale, hurst
    # The search stops within a hundredth of a standard error.
    for name, value in zip(TRUTH, undone, strict=True):
        assert abs(value - base.params[name]) < 0.01 * base.stderr[name]
    assert result.stderr["hurst"] == pytest.approx(base.stderr["hurst"], rel=1e-2)


def test_a_far_start_reaches_the_same_maximum():
    init = {"rate": 30.0, "mean": -5.0, "sigma": 1e-3, "hurst": 0.1}
    assert distance(fj.fit(fj.models.ou(), Y, dt=DT, init=init), fitted()) < 0.02


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(0.05),
        optax.lbfgs(),
        pytest.param(optax.noisy_sgd(0.5, eta=1e-6, key=0), marks=pytest.mark.slow),
    ],
    ids=["adam", "lbfgs", "noisy_sgd"],
)
def test_any_optax_optimizer_reaches_the_same_maximum(optimizer):
    result = fj.fit(fj.models.ou(), Y, dt=DT, optimizer=optimizer)
    assert distance(result, fitted()) < 0.02
    assert len(result.history["objective"]) != len(fitted().history["objective"])


def test_float32_agrees_with_float64():
    result = fj.fit(fj.models.ou(), Y, dt=DT, dtype="float32")
    assert distance(result, fitted()) < 0.05
    assert result.stderr == pytest.approx(fitted().stderr, rel=0.05)


def test_float32_takes_data_in_tiny_units():
    plain, tiny = (fj.fit(fj.models.ou(), Y * unit, dt=DT, dtype="float32") for unit in (1, 1e-9))
    for name, unit in {"rate": 1, "mean": 1e-9, "sigma": 1e-9, "hurst": 1}.items():
        assert abs(tiny.params[name] / unit - fitted().params[name]) < 0.05 * plain.stderr[name]
        assert tiny.stderr[name] / unit == pytest.approx(plain.stderr[name], rel=0.01)
    with pytest.raises(fj.InputError, match=r"measurement noise in float32\. Rescale"):
        fj.fit(fj.models.ou(), Y * 1e-9, dt=DT, dtype="float32", measurement_noise=True)


def test_dates_count_in_years():
    series = pd.Series(Y, pd.date_range("2020-01-01", periods=len(Y), freq="6h"))
    rate = fj.fit(fj.models.ou(), series).params["rate"]
    assert rate == pytest.approx(365.25 * fitted().params["rate"], rel=1e-4)


def test_too_few_iterations_are_reported():
    with pytest.warns(fj.ConvergenceWarning, match="did not converge in 1 iterations"):
        result = fj.fit(fj.models.ou(), Y, dt=DT, iterations=1)
    assert not result.converged and "NOT CONVERGED" in result.summary()


@pytest.mark.filterwarnings("ignore::fracjax.DataWarning")
def test_a_boundary_is_reported():
    growing = np.exp(TIMES / 10) + 0.1 * Y
    with pytest.warns(fj.ConvergenceWarning, match="boundary"):
        assert not fj.fit(fj.models.ou(), growing, dt=DT).converged


def test_a_flat_direction_is_named_and_names_are_escaped():
    names = {"<a>": 1.0, "b": 0.5, "sigma": fj.positive(1.0)}
    model = fj.Model(lambda t, y, p: p["<a>"] + p["b"], lambda t, y, p: p["sigma"], names)
    with pytest.warns(fj.ConvergenceWarning, match="do not identify <a> and b together"):
        result = fj.fit(model, Y, dt=DT, fixed={"hurst": 0.5})
    assert result.stderr["b"] == np.inf and result.stderr["hurst"] == 0
    assert result.params["sigma"] == pytest.approx(np.diff(Y).std() / DT**0.5, rel=1e-3)
    assert result.conf_int()["b"] == (-np.inf, np.inf)
    assert "<a>" not in result._repr_html_() and "&lt;a&gt;" in result._repr_html_()
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["stderr"]["b"] is None


def test_a_forced_model_is_fitted_on_the_observation_clock():
    model = fj.Model(lambda t, y, p: p["a"] * jnp.sin(t) - y, lambda t, y, p: 0.5, {"a": 0.1})
    times = 1002.0 + TIMES
    response = (np.sin(times) - np.cos(times)) / 2
    response = response - response[0] * np.exp(-TIMES)
    values = Y - 2.0 + 3.0 * response
    weights = np.linalg.solve(dense.ou_moments(TIMES, 2.0, TRUTH)[1], response[1:])
    result = fj.fit(model, values, times=times, fixed={"hurst": 0.7})
    information = weights @ response[1:]
    assert result.params["a"] == pytest.approx(weights @ values[1:] / information, abs=1e-4)
    assert result.stderr["a"] == pytest.approx(information**-0.5, rel=1e-3)


def test_the_stored_form_keeps_every_key_of_format_1():
    stored = json.loads((Path(__file__).parents[1] / "results" / "format-1.json").read_text())
    current = json.loads(json.dumps(fitted().to_dict(), allow_nan=False))
    assert current["format"] == 1
    for key, value in stored.items():
        assert type(current[key]) is type(value)
        assert not isinstance(value, dict) or value.keys() <= current[key].keys()
    assert current["params"] == pytest.approx(stored["params"], rel=1e-2)
    assert fj.loglik(fj.models.ou(), stored["params"], Y, dt=DT) == pytest.approx(
        stored["loglik"], abs=1e-3
    )

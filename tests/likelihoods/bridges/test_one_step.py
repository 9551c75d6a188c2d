"""The one-step likelihood against dense Gaussian computations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from likelihoods.bridges import references as ref
from scipy.stats import multivariate_normal, norm

import fracjax as fj
from fracjax._likelihoods.bridges.likelihood import OneStepLikelihood

PARAMS = {"rate": 1.0, "sigma": 0.8, "hurst": 0.7}
EVEN = 0.4 * np.arange(31)
UNEVEN = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.8, 31))


def test_value_and_gradient_on_uneven_paths_with_a_gap():
    paths = [ref.gompertz_path(seed, PARAMS, UNEVEN) for seed in (1, 2)]
    paths[0][7:9] = np.nan
    equation, series = ref.packed(ref.GOMPERTZ, paths, times=UNEVEN)

    def dense(params):
        seen = [~np.isnan(y[:, 0]) for y in paths]
        return sum(
            ref.gompertz_loglik(params, UNEVEN[s], y[s], 1)
            for y, s in zip(paths, seen, strict=True)
        )

    value, gradient = jax.jit(
        jax.value_and_grad(lambda p: OneStepLikelihood(equation, 32).loglik(p, series))
    )(PARAMS)
    assert value == pytest.approx(dense(PARAMS), abs=1e-3)
    assert gradient == pytest.approx(ref.slopes(dense, PARAMS), abs=5e-3)


def test_two_dimensions():
    params = {**PARAMS, "hurst": 0.3}
    y = ref.bent_path(3, params, EVEN)
    equation, series = ref.packed(ref.BENT, y, dt=0.4)
    value = jax.jit(OneStepLikelihood(equation, 16).loglik)(params, series)
    assert value == pytest.approx(ref.bent_loglik(params, EVEN, y, 1), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outer", "inner"), [(jax.jacfwd, jax.jacfwd), (jax.jacfwd, jax.grad), (jax.grad, jax.grad)]
)
def test_second_derivative(outer, inner):
    """So many rows are crossed in a loop over groups."""
    times = 0.4 * np.arange(81)
    y = ref.gompertz_path(4, PARAMS, times)
    equation, series = ref.packed(ref.GOMPERTZ, y, dt=0.4)

    def ours(rate):
        return OneStepLikelihood(equation, 16).loglik({**PARAMS, "rate": rate}, series)

    dense = [ref.gompertz_loglik({**PARAMS, "rate": r}, times, y, 1) for r in (0.99, 1.0, 1.01)]
    expected = np.diff(dense, 2)[0] / 0.01**2
    assert jax.jit(outer(inner(ours)))(1.0) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-3), (False, 2e-2)])
def test_time_dependent_growth_is_exact_in_any_units(x64, tolerance):
    model = fj.Model(
        lambda t, y, p: p["mu"] * jnp.cos(t) * y,
        lambda t, y, p: p["sigma"] * y,
        {"mu": 1, "sigma": 1},
    )
    params, times = {"mu": 0.5, "sigma": 0.6, "hurst": 0.35}, 3 + EVEN
    covariance = ref.increment_covariance(times, 0.35)
    noise = np.linalg.cholesky(covariance) @ np.random.default_rng(5).standard_normal(30)
    logs = np.append(0, np.cumsum(0.5 * np.diff(np.sin(times)) + 0.6 * noise))
    for unit in (1.0, 1e-6, 1e6):
        y = unit * np.exp(logs)
        expected = multivariate_normal(cov=covariance).logpdf(noise) - np.log(0.6 * y[1:]).sum()
        equation, series = ref.packed(model, y, times=times)
        with jax.enable_x64(x64):
            value = jax.jit(OneStepLikelihood(equation, 16).loglik)(params, series)
            assert value.dtype == (np.float64 if x64 else np.float32)
        assert float(value) == pytest.approx(expected, abs=tolerance)


def test_far_roots_are_found_and_unreachable_ones_give_nan():
    # Y = tanh(X) stays inside (-1, 1), and plain Newton steps overshoot near the ends.
    model = fj.Model(lambda t, y, p: 0.0, lambda t, y, p: 1 - y**2, {})
    x = np.array([0.0, 4.0, -3.0, 3.5, 3.0])
    equation, series = ref.packed(model, np.append(np.tanh(x), 1.5), dt=1.0)
    likelihood = OneStepLikelihood(equation, 128)
    # With unit steps of Brownian noise, the residuals are the noise's increments.
    z = jax.jit(lambda at: likelihood.filter(at, series).residuals)({"hurst": 0.5})[:, 0]
    np.testing.assert_allclose(z[1:5], np.diff(x), atol=1e-4)
    assert np.isnan(z[5])


def test_innovations_have_the_variance_of_the_state():
    mixing = np.array([[2.0, 1.0], [-1.0, 3.0]])
    model = fj.Model(lambda t, y, p: 0 * y, lambda t, y, p: mixing, {}, dim=2)
    y = np.random.default_rng(6).standard_normal((8, 2))
    equation, series = ref.packed(model, y, dt=1.0)
    found = jax.jit(OneStepLikelihood(equation, 1, "euler").filter)({"hurst": 0.5}, series)
    changes, covariance = np.diff(y, axis=0), mixing @ mixing.T
    np.testing.assert_allclose(
        found.log_density[1:], multivariate_normal(cov=covariance).logpdf(changes)
    )
    expected = np.linalg.solve(np.linalg.cholesky(covariance), changes.T).T
    np.testing.assert_allclose(found.residuals[1:], expected)
    np.testing.assert_allclose(found.predictive.mean[1:], y[:-1], atol=1e-6)
    np.testing.assert_allclose(found.predictive.std[1], np.diag(covariance) ** 0.5, rtol=0.02)


def test_each_rows_law_has_that_rows_density_and_residual():
    y = ref.gompertz_path(1, PARAMS, EVEN)
    equation, series = ref.packed(ref.GOMPERTZ, y, dt=0.4)

    @jax.jit
    def read(params):
        found = OneStepLikelihood(equation).filter(params, series)
        law = found.predictive
        return found, law.logpdf(series.values), law.cdf(series.values), law.cdf(law.quantile(0.01))

    found, logpdf, cdf, level = jax.tree.map(np.asarray, read(PARAMS))
    first_ten = ref.gompertz_loglik(PARAMS, EVEN[:10], y[:10], 1)
    assert found.log_density[:10].sum() == pytest.approx(first_ten, abs=1e-3)
    np.testing.assert_allclose(logpdf[1:31, 0], found.log_density[1:31], atol=3e-3)
    np.testing.assert_allclose(cdf, norm.cdf(found.residuals), atol=1e-4)
    np.testing.assert_allclose(level[1:31], 0.01)

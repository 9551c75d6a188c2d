"""fGn against its covariance in closed form."""

from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import fracjax as fj
from fracjax._noise.fgn import autocovariance, by_embedding, by_factor
from fracjax._noise.normal import box_muller

EVERY_HURST = [1e-6, 0.1, 0.5, 0.5001, 0.8, 1 - 1e-9]


def textbook(lags, hurst):
    """The usual formula, with enough digits to survive its cancellation."""
    power = 2 * Decimal(hurst)
    lags = [Decimal(int(lag)) for lag in lags]
    return np.array([float((abs(k - 1) ** power + (k + 1) ** power) / 2 - k**power) for k in lags])


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-12), (False, 1e-5)])
def test_autocovariance_keeps_its_digits_at_long_lags(x64, tolerance):
    lags = np.array([0, 1, 2, 3, 100, 10**4, 5 * 10**6])
    with jax.enable_x64(x64):
        for hurst in (0.02, 0.3, 0.7, 0.99):
            value = jax.jit(autocovariance)(-lags, hurst)
            np.testing.assert_allclose(value, textbook(lags, hurst), rtol=tolerance)


@pytest.mark.parametrize("hurst", [0.1, 0.5, 0.9])
def test_autocovariance_has_the_right_derivative(hurst):
    lags = np.array([0, 1, 2, 50])
    expected = (textbook(lags, hurst + 1e-6) - textbook(lags, hurst - 1e-6)) / 2e-6
    derivative = jax.jit(jax.jacrev(autocovariance, 1))(lags, hurst)
    np.testing.assert_allclose(derivative, expected, atol=1e-8)


@pytest.mark.parametrize("half", [1, 45])
@pytest.mark.parametrize(
    ("transform", "x64", "tolerance"),
    [(by_embedding, True, 1e-12), (by_embedding, False, 2e-5), (by_factor, True, 1e-12)],
)
def test_the_linear_map_from_normals_has_exactly_the_covariance(transform, x64, tolerance, half):
    with jax.enable_x64(x64):
        for hurst in EVERY_HURST:
            rows = np.asarray(jax.jit(transform)(*np.hsplit(np.eye(2 * half), 2), hurst), float)
            expected = linalg.toeplitz(textbook(range(rows.shape[1]), hurst))
            np.testing.assert_allclose(rows.T @ rows, expected, atol=tolerance, rtol=0)


def test_box_muller_is_exact_to_rounding():
    radial, angular = np.random.default_rng(0).random((2, 10_000))
    radial[:3], angular[:3] = [0, 2.0**-52, 1 - 2.0**-52], [0.5, 0, 1 - 2.0**-52]
    expected = np.sqrt(-2 * np.log1p(-radial)) * np.exp(2j * np.pi * (angular - 0.5))
    first, second = jax.jit(box_muller)(radial, angular)
    np.testing.assert_allclose(np.asarray(first) + 1j * np.asarray(second), expected, rtol=4e-15)


@pytest.mark.parametrize(
    ("n", "n_paths", "x64"), [(1, 9000, True), (33, 400, True), (300, 40, True), (33, 400, False)]
)
def test_whitened_draws_are_independent_standard_normals(n, n_paths, x64):
    with jax.enable_x64(x64):
        noise = fj.fgn(0, n, 0.8, dt=0.01, n_paths=n_paths)
    assert noise.shape == (n_paths, n)
    assert noise.dtype == (np.float64 if x64 else np.float32)
    factor = np.linalg.cholesky(linalg.toeplitz(textbook(range(n), 0.8)))
    white = np.linalg.solve(factor, np.asarray(noise).T / 0.01**0.8)
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-4
    assert abs(np.mean(white**2) - 1) < 4 * np.sqrt(2 / white.size)
    for order in "CF":
        flat = white.ravel(order)
        assert abs(np.mean(flat[1:] * flat[:-1])) < 4 / np.sqrt(white.size)


@pytest.mark.parametrize("n_paths", [None, 8])
def test_composes_with_jit_vmap_and_grad(n_paths):
    def total(key, hurst):
        return jnp.sum(jnp.sin(fj.fgn(key, 9, hurst, dt=0.5, n_paths=n_paths)))

    keys, hurst = jax.random.split(jax.random.key(1), 3), np.array([0.05, 0.5, 0.95])
    slopes = jax.jit(jax.vmap(jax.grad(total, 1)))(keys, hurst)
    for key, h, slope in zip(keys, hurst, slopes, strict=True):
        expected = (total(key, h + 1e-6) - total(key, h - 1e-6)) / 2e-6
        np.testing.assert_allclose(slope, expected, rtol=1e-6)


def test_draws_depend_on_the_key_alone():
    draw = fj.fgn(3, 9, 0.3)
    assert draw.shape == (9,)
    np.testing.assert_array_equal(draw, fj.fgn(jax.random.key(3), 9, 0.3))
    np.testing.assert_array_equal(draw, fj.fgn(jax.random.PRNGKey(3), 9, 0.3))
    assert not np.allclose(draw, fj.fgn(4, 9, 0.3))


@pytest.mark.parametrize(("platform", "x64"), [("cuda", True), ("cuda", False), ("tpu", False)])
def test_lowers_for_accelerators(platform, x64):
    with jax.enable_x64(x64):
        draw = jax.jit(lambda key, hurst: fj.fgn(key, 16, hurst, n_paths=32))
        module = jax.export.export(draw, platforms=[platform])(jax.random.key(0), 0.7).mlir_module()
    assert ("f64" in module) == x64


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"hurst": 1.0}, "between 0 and 1"),
        ({"hurst": np.nan}, "between 0 and 1"),
        ({"hurst": "0.5"}, "between 0 and 1"),
        ({"hurst": [0.3, 0.4]}, "vmap"),
        ({"dt": 0}, "positive"),
        ({"n": 0}, "at least 1"),
        ({"n_paths": 2.5}, "whole number"),
        ({"n": 10**6, "n_paths": 10**6}, "limit of 4 GB"),
        ({"key": "seed"}, "JAX key"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(fj.InputError, match=message):
        fj.fgn(**({"key": 0, "n": 8, "hurst": 0.5} | change))

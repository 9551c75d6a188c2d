"""The likelihood and the score by bridges against dense Gaussian computations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from likelihoods.bridges import references as ref

import fracjax as fj
from fracjax._likelihoods.bridges.brackets import double_bracket, noise_mean
from fracjax._likelihoods.bridges.intervals import Interval
from fracjax._likelihoods.bridges.likelihood import BridgeLikelihood
from fracjax._likelihoods.bridges.windows import degeneracy, log_mean_weight

PARAMS = {"rate": 1.0, "sigma": 0.5, "hurst": 0.7}
TIMES = 0.6 * np.arange(24)
SCHEME = 0.03
"""What the scheme's own error may add: about a hundredth of each score's spread over data."""


@pytest.mark.slow
def test_loglik_with_rough_noise_under_jit_grad_and_vmap():
    truth = {**PARAMS, "hurst": 0.3}
    y = ref.gompertz_path(0, truth, TIMES)

    def ours(params, key):
        return fj.loglik(ref.GOMPERTZ, params, y, dt=0.6, key=key, substeps=4, n_paths=16)

    def dense(pieces):
        def value(params):
            return ref.gompertz_loglik(params, TIMES, y, pieces)

        return {"value": value(truth), **ref.slopes(value, truth)}

    keys = jax.random.split(jax.random.key(0), 32)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(ours), (None, 0)))(truth, keys)
    expected, coarse, missed = dense(4), dense(1), 0
    for name, draws in jax.tree.map(np.asarray, {"value": values, **slopes}).items():
        slack = 4 * draws.std(ddof=1) / 32**0.5 + SCHEME
        assert draws.mean() == pytest.approx(expected[name], abs=slack)
        missed += abs(draws.mean() - coarse[name]) > 2 * slack
    assert missed, "the tolerances cannot tell bridges from the one-step form"


@pytest.mark.slow
def test_score_in_two_dimensions_and_its_error():
    y = ref.bent_path(0, PARAMS, TIMES)
    found = [fj.score(ref.BENT, PARAMS, y, dt=0.6, key=key, n_paths=32) for key in range(12)]
    pieces = found[0].settings["substeps"]
    expected = ref.slopes(lambda params: ref.bent_loglik(params, TIMES, y, pieces), PARAMS)
    for name in PARAMS:
        values, errors = np.array([(one.value[name], one.stderr[name]) for one in found]).T
        error = np.sqrt(np.mean(errors**2))
        assert values.mean() == pytest.approx(expected[name], abs=4 * error / 12**0.5 + SCHEME)
        assert values.std(ddof=1) / error == pytest.approx(1, abs=3 / 22**0.5)


@pytest.mark.slow
def test_the_terms_of_bridges_add_up_by_path():
    paths = [ref.gompertz_path(seed, PARAMS, TIMES[:rows]) for seed, rows in enumerate((10, 7, 15))]
    equation, series = ref.packed(ref.GOMPERTZ, paths, dt=0.6)
    likelihood = BridgeLikelihood(equation, substeps=4, n_paths=64)
    terms = jax.jit(lambda at: likelihood.filter(at, series, jax.random.key(0)).log_density)
    expected = [ref.gompertz_loglik(PARAMS, TIMES[: len(y)], y, 4) for y in paths]
    np.testing.assert_allclose(np.add.reduceat(terms(PARAMS), [0, 10, 17]), expected, atol=SCHEME)
    with pytest.raises(fj.InputError, match="only as a sum"):
        jax.jacfwd(terms)(PARAMS)


def test_a_singular_diffusion_is_refused_with_the_way_out():
    model = fj.Model(lambda t, y, p: -(y**3), lambda t, y, p: jnp.array([[0.0], [1.0]]), {}, dim=2)
    with pytest.raises(fj.InputError, match=r"invertible diffusion.*errors="):
        fj.fit(model, np.column_stack([np.sin(TIMES), np.cos(TIMES)]), dt=0.6)


def test_bridges_need_both_key_and_substeps():
    with pytest.raises(fj.InputError, match="both key and substeps"):
        fj.loglik(ref.GOMPERTZ, PARAMS, np.exp(np.sin(TIMES)), dt=0.6, substeps=4)


def test_the_noise_mean_makes_up_the_variance_that_linear_noise_lacks():
    # With drift -y³, a further variance v of the state adds -3 y v to the mean drift.
    model = fj.Model(lambda t, y, p: -(y**3), lambda t, y, p: 0.5, {})
    equation, _ = ref.packed(model, np.sin(TIMES), dt=0.6)
    shares = (np.arange(200) + 0.5) / 200
    covariance = ref.increment_covariance(np.array([0, 1, 1 + 0.1 / 4]), 0.2)
    linear = covariance[0, 0] + 2 * shares * covariance[0, 1] + shares**2 * covariance[1, 1]
    variance = 0.5**2 * np.mean((1 + shares * 0.1 / 4) ** 0.4 - linear)
    interval = Interval(0.0, 0.1, jnp.array([1.0]), jnp.array([1.4]), {})
    mean, _ = jax.jit(
        lambda at: noise_mean(4, 0.2, double_bracket(equation, {"hurst": 0.2}, at), at)
    )(interval)
    assert mean.sum() == pytest.approx(-3 * 1.2 * variance * 0.1 / 0.5, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("substeps", [1, 4])
def test_the_score_is_the_gradient_of_the_traced_loglik(substeps):
    model, params = fj.models.double_well(), {"a": 1.0, "b": 1.0, "sigma": 0.7, "hurst": 0.27}
    [y] = ref.knotted_paths(0, lambda y: y - y**3, 1.0, 0.7, 0.27, 0.2, 90, 1)
    options = {"times": 0.2 * np.delete(np.arange(98), range(40, 48)), "substeps": substeps}
    options |= {"key": 3, "n_paths": 24} if substeps > 1 else {}
    found = fj.score(model, params, y, **options).value
    expected = jax.jit(jax.grad(lambda p, y: fj.loglik(model, p, y, **options)))(params, y)
    assert found == pytest.approx(jax.tree.map(float, expected), rel=1e-4)


def test_degenerate_weights_are_counted_and_reported():
    terms = np.zeros((40, 16))
    assert log_mean_weight(terms + np.random.default_rng(0).normal(0, 0.1, terms.shape))[1] == 0
    # One draw dominates in every eighth interval, which lies in two windows.
    terms[::8, 0] = 10.0
    windows = float(log_mean_weight(terms)[1])
    assert windows == 10
    why, serious = degeneracy(windows, 40)
    assert serious
    assert "degenerate" in why
    assert not degeneracy(windows, 4000)[1]

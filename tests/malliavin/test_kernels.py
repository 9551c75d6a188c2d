"""The kernels against dense autodiff of the Skorohod integral, and against closed forms."""

import jax
import numpy as np
import pytest
from malliavin.reference import (
    PARAMS,
    PLANAR,
    SCALAR,
    assert_mean,
    covariance,
    dense_weight,
    noise,
    run,
)
from numpy.testing import assert_allclose

import fracjax as fj
from fracjax import malliavin
from fracjax._model.model import equation_of
from fracjax.malliavin._kernels import kernels

TIMES = np.array([0.2, 0.5, 0.6, 1.0])
START = np.array([0.3, -0.2])
INDEX = 0, 1, 0, 1


@pytest.fixture(scope="module")
def planar():
    """Y and H₍₁₎ to H₍₁,₂,₁,₂₎ on many paths, in several batches of which the last is padded."""
    increments = noise(TIMES, 3001, 2)
    given = equation_of(PLANAR), "euler", PARAMS, START, TIMES, increments
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fracjax.malliavin._kernels.BATCH_NUMBERS", 2**13)
        found = run(kernels, *given, covariance(TIMES, 0.7), np.array([3]), INDEX)
    return increments, np.asarray(found.state[:, 0]), np.asarray(found.weights[:, 0])


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2, 4])
def test_planar_weights_equal_dense_autodiff(planar, order):
    increments, _, weights = planar
    exact = dense_weight(PLANAR, PARAMS, START, TIMES, increments[-1], INDEX[:order], "euler")
    assert_allclose(weights[-1, order - 1], exact, rtol=1e-9)


def test_planar_weights_have_mean_zero_and_integrate_by_parts(planar):
    _, state, weights = planar
    for order in range(4):
        assert_mean(weights[:, order], 0.0)
    assert_mean(state[:, 0] * weights[:, 0], 1.0)
    assert_mean(state[:, 1] * weights[:, 0], 0.0)
    assert_mean(state.prod(axis=1) * weights[:, 1], 1.0)


def test_many_times_of_a_long_conditioned_window():
    """More steps than one block, a start and a mean for each path, and a conditional covariance."""
    whole = np.linspace(0, 1, 41) ** 1.3
    times, joint = whole[3:], covariance(whole, 0.7)
    gain = np.linalg.solve(joint[:3, :3], joint[:3, 3:]).T
    matrix = joint[3:, 3:] - gain @ joint[:3, 3:]
    past, increments = np.split(noise(whole, 2, 1), [3], axis=1)
    starts, mean = np.array([[0.1], [0.7]]), gain @ past
    options = {"at": [9, -1], "scheme": "heun", "covariance": matrix, "mean": mean}
    found = run(malliavin.weight, SCALAR, PARAMS, starts, times, increments, 0, **options)
    for column, end in enumerate([9, 37]):
        window = times[: end + 1], increments[1, :end], (0,), "heun", matrix[:end, :end]
        exact = dense_weight(SCALAR, PARAMS, 0.7, *window, mean[1, :end])
        assert_allclose(found[1, column], exact, rtol=1e-9)


def test_default_scheme_with_two_noises_on_one_state():
    model = fj.Model(lambda t, y, p: -y, lambda t, y, p: jax.numpy.array([[1.0, y]]), {})
    given = model, {"hurst": 0.4}, 0.3, TIMES
    increments = noise(TIMES, 1, 2)
    exact = dense_weight(*given, increments[0], (0,), "rk4")
    assert_allclose(run(malliavin.weight, *given, increments, 0), [exact], rtol=1e-9)


def test_linear_route_equals_dense_autodiff():
    model, params = fj.models.coupled_ou(), {"alpha": 2.0, "beta": 1.5, "hurst": 0.7}
    increments, starts = noise(TIMES, 2, 2), np.array([[0.0, 1.0], START])
    mean = 0.1 * increments[0]
    given = equation_of(model), "euler", params, starts, TIMES, increments
    found = run(kernels, *given, covariance(TIMES, 0.7), np.array([2, 3]), (1, 0, 1), mean[None])
    exact = dense_weight(model, params, START, TIMES, increments[1], (1, 0, 1), "euler", None, mean)
    assert_allclose(found.weights[1, 1, -1], exact, rtol=1e-9)
    path = run(malliavin.path, model, params, starts, TIMES, increments, scheme="euler")
    assert_allclose(found.state, path[:, 2:], rtol=1e-12)


def test_a_flow_that_vanishes_does_no_harm():
    """Euler's slope 1 - rate Δt is zero here, so that Y is the last increment alone."""
    model = fj.Model(lambda t, y, p: -y + 0 * y**2, lambda t, y, p: 1.0, {})
    assert not equation_of(model).linear
    times = np.arange(4.0)
    increments = noise(times, 2, 1)
    found = run(malliavin.weight, model, {"hurst": 0.7}, 0.0, times, increments, 0, scheme="euler")
    assert_allclose(found, increments[:, -1, 0], rtol=1e-12)


def test_reverse_mode_in_hurst_and_sigma():
    def weight(params):
        increments = malliavin.draw(0, [0.0, 1.0, 3.0], params["hurst"], 1)
        given = fj.models.fbm(), {**params, "velocity": 0.0}, 0.0, [0.0, 1.0, 3.0], increments
        return malliavin.matrix(*given)[0, 0, 0]

    found = run(jax.grad(weight), {"sigma": 2.0, "hurst": 0.7})
    assert_allclose([found["sigma"], found["hurst"]], 4 * 3**1.4 * np.array([1, 2 * np.log(3)]))


def test_float32():
    increments = noise(TIMES, 2, 1)
    exact = fj.explicit.solve(SCALAR, PARAMS, 0.3, TIMES, increments).weight.value
    with jax.enable_x64(False):
        found = run(malliavin.weight, SCALAR, PARAMS, 0.3, TIMES, increments, 0, scheme="euler")
    assert found.dtype == np.float32
    assert_allclose(found, exact, rtol=1e-4)


@pytest.mark.parametrize("hurst", [0.2, 0.5, 0.9])
def test_covariance_and_draws_on_an_uneven_grid(hurst):
    exact = covariance(TIMES, hurst)
    assert_allclose(malliavin.covariance(TIMES, hurst), exact, atol=1e-14)
    draws = np.asarray(malliavin.draw(0, TIMES, hurst, 4000, dim=2))
    assert_mean(draws[:, 0, 0] * draws[:, 1, 0], exact[0, 1])
    assert_mean(draws[:, 2, 1] ** 2, exact[2, 2])
    assert_mean(draws[:, 0, 0] * draws[:, 0, 1], 0.0)


@pytest.mark.parametrize(("order", "power"), [(0.2, 1), (1.0, 1), (0.5, 2)])
def test_split_budget_equals_a_search(order, power):
    steps = np.arange(1, int(1e6 ** (1 / power)) + 1.0)
    errors = np.hypot(0.3 * steps**-order, 2 / np.sqrt(1e6 // steps**power))
    split = malliavin.split_budget(1e6, order, bias=0.3, spread=2.0, power=power)
    assert split.n_paths * split.steps**power <= 1e6
    assert_allclose(split.error, errors.min(), rtol=1e-3)
    assert malliavin.split_budget(1, order, bias=1e9, power=power)[:2] == (1, 1)

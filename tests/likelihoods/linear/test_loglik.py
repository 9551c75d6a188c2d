import dense
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import fracjax as fj

OU = {"rate": 1.0, "mean": 1.0, "sigma": 0.5, "hurst": 0.7}
TIMES = 0.5 * np.arange(301)
GAPS = [5, 6, 7, 100, 200, 300]


def ou_case(params, times=TIMES):
    mean, covariance = dense.ou_moments(times, 0.3, params)
    return np.append(0.3, dense.draw(0, mean, covariance)), mean, covariance


def gapped(values, rows=GAPS):
    values = values.copy()
    values[rows] = np.nan
    return values


@pytest.mark.parametrize("hurst", [0.02, 0.1, 0.5, 0.7, 0.95])
@pytest.mark.parametrize("rate", [0.02, 1.0, 12.0, 200.0])
def test_ou_matches_a_dense_computation(hurst, rate):
    params = {**OU, "rate": rate, "hurst": hurst}
    values, *law = ou_case(params)
    for y in (values, gapped(values)):
        found = fj.loglik(fj.models.ou(), params, y, dt=0.5)
        assert found == pytest.approx(dense.logpdf(y[1:], *law), abs=1e-4)


def test_float32_is_accurate():
    for hurst in (0.1, 0.9):
        params = {**OU, "hurst": hurst}
        values, *law = ou_case(params)
        for y in (values, gapped(values)):
            with jax.enable_x64(False):
                found = fj.loglik(fj.models.ou(), params, y, dt=0.5)
            assert found.dtype == np.float32
            assert found == pytest.approx(dense.logpdf(y[1:], *law), abs=0.02)


def test_paths_with_uneven_times_add_up():
    rng = np.random.default_rng(1)
    times = [5 + np.cumsum(rng.exponential(size=size)) for size in (30, 2, 9)]
    cases = [ou_case(OU, t) for t in times]
    expected = sum(dense.logpdf(y[1:], *law) for y, *law in cases)
    values = [case[0] for case in cases]
    assert fj.loglik(fj.models.ou(), OU, values, times=times) == pytest.approx(expected, abs=1e-4)
    frame = pd.concat({i: pd.Series(values[i], times[i]) for i in range(3)})
    assert fj.loglik(fj.models.ou(), OU, frame) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("missing", [[], GAPS])
def test_measurement_noise_integrates_the_first_state_out(missing):
    values, mean, covariance = ou_case(OU)
    values = gapped(values + 0.2 * np.random.default_rng(2).standard_normal(301), missing)
    decay = np.exp(-TIMES[1:])
    law = (
        mean + decay * (values[0] - 0.3),
        covariance + 0.04 * (np.outer(decay, decay) + np.eye(300)),
    )
    found = fj.loglik(fj.models.ou(), {**OU, "noise": 0.2}, values, dt=0.5)
    assert found == pytest.approx(dense.logpdf(values[1:], *law), abs=1e-4)


@pytest.mark.parametrize("missing", [([], []), ([2, 5, 5, 9], [0, 0, 1, 1])])
def test_two_dimensions_with_coordinates_missing(missing):
    rate, centre, sigma = np.array([[1, 2.0], [-1.5, 0.5]]), np.array([1, -1.0]), np.array([0.5, 2])
    params = {"rate": rate, "mean": centre, "sigma": sigma, "hurst": 0.7}
    coefficients = lambda t: -rate, lambda t: rate @ centre, lambda t: np.diag(sigma)
    law = dense.linear_moments(TIMES[:13], [0, 0], *coefficients, 0.7, 100)
    values = gapped(np.append([0, 0], dense.draw(3, *law)).reshape(-1, 2), missing)
    found = fj.loglik(fj.models.ou(2), params, values, dt=0.5)
    assert found == pytest.approx(dense.logpdf(values[1:], *law), abs=2e-3)


@pytest.mark.parametrize("missing", [([], []), ([2, 5, 5, 9], [0, 0, 1, 1])])
def test_independent_coordinates_add_up(missing):
    axes = [OU, {**OU, "rate": 4.0, "mean": -2.0, "sigma": 3.0}]
    both = {name: np.array([axis[name] for axis in axes]) for name in ("rate", "mean", "sigma")}
    model = fj.Model(
        lambda t, y, p: p["rate"] * (p["mean"] - y), lambda t, y, p: p["sigma"], both, dim=2
    )
    cases = [ou_case(axis, TIMES[:13]) for axis in axes]
    values = gapped(np.column_stack([case[0] for case in cases]), missing)
    expected = sum(dense.logpdf(values[1:, j], *cases[j][1:]) for j in range(2))
    found = fj.loglik(model, {**both, "hurst": 0.7}, values, dt=0.5)
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("varying", [False, True])
def test_coefficients_that_depend_on_time(varying):
    def factor(t):
        return 1 + 0.5 * jnp.sin(t) if varying else 1.0

    model = fj.Model(
        lambda t, y, p: 3 * jnp.cos(2 * t) - factor(t) * y, lambda t, y, p: factor(t) / 2, {}
    )
    times = 100 + TIMES[:13]
    law = dense.linear_moments(
        *(times, [0], lambda t: -np.array([[factor(t)]]), lambda t: 3 * np.cos([2 * t])),
        *(lambda t: np.array([[factor(t) / 2]]), 0.7, 100),
    )
    values = np.append(0, dense.draw(4, *law))
    found = fj.loglik(model, {"hurst": 0.7}, values, times=times)
    assert found == pytest.approx(dense.logpdf(values[1:], *law), abs=5e-3)


@pytest.mark.slow
def test_traced_values_and_their_gradients_match_the_dense_ones():
    values, *_ = ou_case(OU, TIMES[:40])
    both = np.stack([values, gapped(values, [5, 6, 39])])
    function = jax.value_and_grad(lambda p, y: fj.loglik(fj.models.ou(), p, y, dt=0.5))
    found, gradients = jax.jit(jax.vmap(function, (None, 0)))(OU, both)
    for row, y in enumerate(both):

        def reference(y=y, **change):
            return dense.logpdf(y[1:], *dense.ou_moments(TIMES[:40], 0.3, OU | change))

        assert found[row] == pytest.approx(reference(), abs=1e-4)
        for name, value in OU.items():
            slope = (reference(**{name: value + 1e-4}) - reference(**{name: value - 1e-4})) / 2e-4
            assert gradients[name][row] == pytest.approx(slope, abs=2e-3)
            if not row:
                exact = fj.score(fj.models.ou(), OU, y, dt=0.5)
                assert (exact.value[name], exact.stderr[name]) == pytest.approx(
                    (slope, 0), abs=2e-3
                )


def test_traced_times_and_a_missing_first_row():
    times = np.cumsum(np.random.default_rng(5).exponential(size=20))
    values, *law = ou_case(OU, times[1:])
    traced = jax.jit(lambda y, t: fj.loglik(fj.models.ou(), OU, y, times=t))
    found = traced(np.append(np.nan, values), times)
    assert found == pytest.approx(dense.logpdf(values[1:], *law), abs=1e-4)


def test_a_long_series_with_a_gap_agrees_with_the_stationary_filter():
    # The two filters share no recursion, and this length takes the checkpointed scan.
    values = np.cumsum(np.asarray(fj.fgn(6, 20_000, 0.9)))
    params = {"velocity": 0.0, "sigma": 1.0, "hurst": 0.9}
    pair = [values[:1], np.array([np.nan]), values[1:2]]
    joint = fj.loglik(fj.models.fbm(), params, [values, np.concatenate(pair)], dt=1.0)
    alone = dense.logpdf(values[1], values[0], np.array([[2**1.8]]))
    assert joint - alone == pytest.approx(
        float(fj.loglik(fj.models.fbm(), params, values, dt=1.0)), abs=1e-4
    )


def test_a_singular_diffusion_is_an_error():
    with pytest.raises(fj.InputError, match="singular"):
        fj.loglik(fj.models.ou(), {**OU, "sigma": 0.0}, ou_case(OU)[0], dt=0.5)

"""Coefficients that depend on time are followed over steps of any length."""

import itertools
from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fracjax as fj

PARAMS = {"rate": 2.0, "a": 3.0, "sigma": 0.1, "hurst": 0.5}
SEASONAL = fj.Model(
    lambda t, y, p: p["rate"] * (p["a"] * jnp.sin(2 * jnp.pi * t) - y),
    lambda t, y, p: p["sigma"],
    {"rate": fj.positive(1.0), "a": 0.0, "sigma": fj.positive(1.0)},
)
TIMES = np.append(0.25 * np.arange(50), 42.3 + 0.25 * np.arange(10))


def cycle(t, rate, a, **_):
    """The periodic solution without noise."""
    turn = 2 * np.pi
    return a * rate * (rate * np.sin(turn * t) - turn * np.cos(turn * t)) / (rate**2 + turn**2)


def transition(y, start, end, params):
    flow = np.exp(-params["rate"] * (end - start))
    mean = cycle(end, **params) + flow * (y - cycle(start, **params))
    return stats.norm(mean, params["sigma"] * np.sqrt((1 - flow**2) / (2 * params["rate"])))


@cache
def path():
    values, random = [0.0], np.random.default_rng(0)
    for start, end in itertools.pairwise(TIMES):
        values.append(transition(values[-1], start, end, PARAMS).rvs(random_state=random))
    return np.array(values)


@cache
def fitted():
    return fj.fit(SEASONAL, path(), times=TIMES, fixed={"hurst": 0.5})


def exact(params):
    return transition(path()[:-1], TIMES[:-1], TIMES[1:], params).logpdf(path()[1:]).sum()


@pytest.mark.parametrize("rate", [2.0, 0.01, 3000.0])
@pytest.mark.parametrize("end", [30.0, 120.0, 1000.25])
def test_one_long_step(rate, end):
    law = transition(0.0, 0.0, end, params := PARAMS | {"rate": rate})
    found = fj.loglik(SEASONAL, params, [0.0, value := law.ppf(0.8)], times=[0, end])
    assert found == pytest.approx(law.logpdf(value), abs=1e-4)


def test_a_fit_across_a_gap_is_at_the_exact_maximum():
    fit = fitted()
    assert fit.loglik == pytest.approx(exact(fit.params), abs=1e-4)
    for name in fit.free:
        up, down = (
            exact(fit.params | {name: fit.params[name] + h * fit.stderr[name]})
            for h in (0.01, -0.01)
        )
        assert abs(up - down) / 0.02 < 0.05


@settings(max_examples=10)
@given(st.lists(st.sampled_from([45.0, 50.0, 50.01, 77.7, 120.0, 400.0]), min_size=1, unique=True))
def test_a_forecast_does_not_depend_on_the_other_times(times):
    law = transition(path()[-1], TIMES[-1], np.sort(times), fitted().params)
    forecast = fitted().forecast(np.sort(times))
    np.testing.assert_allclose(
        [forecast.mean, forecast.upper], [law.mean(), law.ppf(0.975)], atol=1e-5
    )


def test_simulated_paths_follow_the_cycle():
    times = 7.3 * np.arange(100)
    paths = np.asarray(fj.simulate(0, SEASONAL, PARAMS, 0.0, times, n_paths=50))
    white = (paths[:, 1:] - cycle(times[1:], **PARAMS)) / 0.05
    assert abs(white.mean(axis=0)).max() < 4 / np.sqrt(50)
    assert abs(white.var() - 1) < 4 * np.sqrt(2 / white.size)


def test_a_jump_in_the_rate_and_the_noise_is_located():
    switched = fj.Model(
        lambda t, y, p: jnp.where(t < 19.3, 0.0, -p["rate"] * y),
        lambda t, y, p: jnp.where(t < 7.77, 2.0, 0.5),
        {"rate": 1.0},
    )
    variance = (4 * 7.77 + (19.3 - 7.77) / 4) * np.exp(-1.4) + (1 - np.exp(-1.4)) / 8
    found = fj.loglik(switched, {"rate": 1.0, "hurst": 0.5}, [1.0, 3.0], times=[0, 20])
    assert found == pytest.approx(stats.norm.logpdf(3.0, np.exp(-0.7), variance**0.5), abs=1e-5)

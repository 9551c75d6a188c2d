"""Scores against differences of the exact objectives."""

import dense
import jax
import numpy as np
import pytest
from scipy import integrate

import fracjax as fj

OU = {"rate": 1.0, "mean": 0.3, "sigma": 0.8, "hurst": 0.7}
AWAY = {"rate": 1.5, "mean": 0.0, "sigma": 0.6, "hurst": 0.7}
TIMES = [np.cumsum(np.tile([1.0, 0.5, 1.5], 7)), 3.0 + np.arange(9.0)]


def paths():
    """Two paths at uneven times, one with a gap."""
    drawn = [
        np.append(1.0, dense.draw(seed, *dense.ou_moments(times, 1.0, OU)))
        for seed, times in enumerate(TIMES)
    ]
    drawn[0][[4, 5, 11]] = np.nan
    return drawn


def objective(params, data, together):
    """The log-densities of each observation, with the `together - 1` before it."""
    total = 0.0
    for times, values in zip(TIMES, data, strict=True):
        seen = ~np.isnan(values)
        mean, covariance = dense.ou_moments(times[seen], values[0], params)
        for end in range(1, len(mean) + 1):
            part = slice(max(end - together, 0), end)
            total += dense.logpdf(values[seen][1:][part], mean[part], covariance[part, part])
    return total


def assert_is_the_gradient(found, function, params):
    assert list(found.value) == list(params)[:-1]
    for name, value in found.value.items():
        up, down = (function({**params, name: params[name] + e}) for e in (1e-4, -1e-4))
        exact = (up - down) / 2e-4
        # The steps' bias is below 1% of the variance.
        assert abs(value - exact) < 4 * found.stderr[name] + 0.02 * abs(exact), name
        assert 0 < found.stderr[name] < 0.1 * abs(exact), name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "together", "dtype"), [("malliavin", 1, "float32"), ("pairwise", 2, "float64")]
)
def test_paths_with_gaps_at_uneven_times(method, together, dtype):
    data = paths()
    given = {"times": TIMES, "method": method, "dtype": dtype, "n_paths": 4096}
    found = fj.score(fj.models.ou(), AWAY, data, **given)
    assert_is_the_gradient(found, lambda params: objective(params, data, together), AWAY)


@pytest.mark.slow
def test_more_paths_run_the_same_program():
    """So the memory cannot grow with their number."""
    given = {"times": TIMES, "method": "pairwise"}
    few, traced = fj.score(fj.models.ou(), AWAY, paths(), n_paths=4096, **given), []

    def listen(event, duration, **details):
        traced.extend([details] * event.endswith("jaxpr_trace_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        many = fj.score(fj.models.ou(), AWAY, paths(), n_paths=65_536, **given)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not traced
    assert many.stderr["rate"] / few.stderr["rate"] == pytest.approx(1 / 4, rel=4 / np.sqrt(256))


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_double_well_against_its_stationary_law():
    """With H = 1/2, and long after a start on the barrier, the law is Boltzmann's."""
    params, values = (
        {"a": 1.0, "b": 1.0, "sigma": 1.0, "hurst": 0.5},
        np.array([0, 1.6, -0.3, -1.8]),
    )

    def boltzmann(p):
        def exponent(y):
            return (p["a"] * y**2 - p["b"] * y**4 / 2) / p["sigma"] ** 2

        total = integrate.quad(lambda y: np.exp(exponent(y)), -6, 6)[0]
        return np.sum(exponent(values[1:]) - np.log(total))

    model = fj.models.double_well()
    found = fj.score(model, params, values, dt=6.0, method="conditional", n_paths=8192)
    assert_is_the_gradient(found, boltzmann, params)

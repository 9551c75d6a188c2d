"""Fits of Y = g(X) against the exact likelihood of the linear X.

One shape of data serves every test, so that they share their programs: paths of unequal length,
down to two points, at uneven times with gaps and a covariate, on clocks that do not start at 0.
"""

from contextlib import contextmanager

import jax
import numpy as np
import optax
import pytest
from likelihoods.bridges import references as ref

import fracjax as fj
from fracjax._data import sp500

_STEPS = np.split(np.random.default_rng(2).uniform(0.1, 0.4, 94), [50, 80, 92])
TIMES = [start + np.cumsum(steps) for start, steps in enumerate(_STEPS)]
KNOWN = {"frequency": 1.0, "unit": 1.0}
LOADS = [(np.arange(len(own)) // 4 % 3 - 1.0) * (np.arange(len(own)) > 23) for own in TIMES]
LOADED = {"covariates": {"load": LOADS}}


def linear_paths(hurst, times=TIMES):
    paths = [ref.forced_path(seed, hurst, own, LOADS[seed]) for seed, own in enumerate(times)]
    paths[0][[9, 20, 21]] = np.nan
    return paths


def observed(paths, unit=1.0):
    return [unit * np.exp(x) for x in paths]


def both(paths, times=TIMES):
    ours = fj.fit(ref.FORCED, observed(paths), times=times, fixed=KNOWN, **LOADED)
    return ours, fj.fit(ref.FORCED_OU, paths, times=times, fixed=KNOWN, **LOADED)


def assert_agree(ours, exact):
    assert ours.converged
    assert ours.settings["likelihood"] == "bridges"
    for name in exact.free:
        error = exact.stderr[name]
        assert ours.params[name] == pytest.approx(exact.params[name], abs=0.25 * error)
        assert ours.stderr[name] == pytest.approx(error, rel=0.1)
        assert 0 < ours.mc_stderr[name] < 0.1 * error


@contextmanager
def compilations():
    """The programs that JAX lowers within the block, as a list."""
    events = []

    def record(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        yield events
        lowered = len(events)
        jax.jit(lambda: 0).lower()
        assert events.pop(lowered) is not None, "the listener hears nothing"
    finally:
        jax.monitoring.unregister_event_duration_listener(record)


@pytest.fixture(scope="module")
def smooth():
    paths = linear_paths(0.7)
    return paths, *both(paths)


@pytest.mark.slow
def test_estimates_errors_and_likelihood(smooth):
    paths, ours, exact = smooth
    assert_agree(ours, exact)
    expected = exact.loglik - sum(np.nansum(x[1:]) for x in paths)
    assert ours.loglik == pytest.approx(expected, abs=4 * ours.to_dict()["loglik_stderr"])


@pytest.mark.slow
def test_intervals_have_the_skew_of_the_exact_profile(smooth):
    _, ours, exact = smooth
    for name in exact.free:
        error = 0.3 * exact.stderr[name]
        assert ours.conf_int()[name] == pytest.approx(exact.conf_int()[name], abs=error)
    # Standard errors would give ends that are symmetric in the logarithm.
    low, high = np.log(np.array(ours.conf_int()["rate"]) / ours.params["rate"])
    assert -low > 1.1 * high


@pytest.mark.slow
def test_rough_noise_and_a_second_fit_compiles_nothing(smooth):
    with compilations() as lowered:
        fits = both(linear_paths(0.4))
    assert_agree(*fits)
    assert not lowered


@pytest.mark.slow
def test_a_long_gap_does_not_refine_the_other_intervals(smooth):
    times = [own + 30 * (own > own[0] + 8) for own in TIMES]
    times[1] = TIMES[1]
    ours, exact = both(linear_paths(0.7, times), times)
    assert_agree(ours, exact)
    assert ours.settings["substeps"] == smooth[1].settings["substeps"]


@pytest.mark.slow
def test_units(smooth):
    paths, plain, _ = smooth
    day, start = 8640.0, {"rate": 1e-5, "sigma": 1e-3}
    known, seconds = {"frequency": 1 / day, "unit": 1e-6}, [day * own for own in TIMES]
    other = fj.fit(
        ref.FORCED, observed(paths, 1e-6), times=seconds, fixed=known, init=start, **LOADED
    )
    powers = {"rate": 1, "push": 1, "sigma": other.params["hurst"], "hurst": 0}
    for name, power in powers.items():
        back = other.params[name] * day**power
        assert back == pytest.approx(plain.params[name], abs=0.05 * plain.stderr[name])


@pytest.mark.slow
def test_residuals_and_forecast(smooth):
    _, ours, exact = smooth
    np.testing.assert_allclose(ours.residuals, exact.residuals, atol=0.05)
    future = TIMES[1][-1] + np.array([0.3, 1.0, 5.0, 40.0])
    options = {"n_paths": 2000, "path": 1, "covariates": {"load": [2.0, -1.0, 1.0, 9.0]}}
    found, expected = (fit.forecast(future, **options) for fit in (ours, exact))
    # A 2.5% quantile of 2000 normals has a standard error of 0.06.
    slack = 4 * 0.06 * (expected.upper - expected.mean) / 1.96
    assert (abs(np.log(found.lower) - expected.lower) < slack).all()
    assert (abs(np.log(found.upper) - expected.upper) < slack).all()


@pytest.mark.slow
def test_the_one_step_likelihood_of_coarse_data_is_flagged(smooth):
    times = [3 * own for own in TIMES]
    data = observed(linear_paths(0.7, times))
    with pytest.warns(fj.ConvergenceWarning, match="too coarse to rely on the one-step"):
        assert not fj.fit(
            ref.FORCED, data, times=times, fixed=KNOWN, substeps=1, **LOADED
        ).converged


@pytest.mark.slow
def test_a_batch_in_float32_with_a_users_optimizer_and_a_bad_row(smooth):
    paths, _, exact = smooth
    # The second row's model has no unit, so its drift is not finite.
    known = {"frequency": 1.0, "unit": np.array([1.0, 0.0])}
    options = {"fixed": known, "dtype": "float32", "optimizer": optax.adam(0.02)}
    options["covariates"] = {"load": [LOADS] * 2}
    with pytest.warns(fj.ConvergenceWarning, match="outside the model's domain"):
        batch = fj.fit_batch(ref.FORCED, [observed(paths)] * 2, times=[TIMES] * 2, **options)
    assert batch.converged.tolist() == [True, False]
    assert_agree(batch[0], exact)


@pytest.mark.slow
def test_a_time_limit_ends_the_fit_before_any_bridge(smooth):
    options = {"times": TIMES, "fixed": KNOWN, "max_seconds": 1e-9, **LOADED}
    with pytest.warns(fj.ConvergenceWarning, match="The time ran out"):
        result = fj.fit(ref.FORCED, observed(smooth[0]), **options)
    assert result.settings["likelihood"] == "one-step"
    assert "NOT CONVERGED" in result.summary()


@pytest.mark.parametrize(
    ("group", "mu", "sigma", "loglik"),
    [
        (0, (0.120, 0.715), (0.3690, 0.0369), -206.995),
        (1, (0.160, 0.652), (0.3594, 0.0359), -195.352),
        (2, (0.326, 0.398), (0.2125, 0.0213), -179.155),
    ],
)
def test_geometric_model_on_the_sp500(group, mu, sigma, loglik):
    """The expected values are dense Gaussian computations on the logarithms."""
    fixed = {"hurst": sp500.PUBLISHED[group].hurst}
    result = fj.fit(fj.models.geometric(), sp500.groups()[group], dt=sp500.DT, fixed=fixed)
    assert result.settings["likelihood"] == "exact"
    assert result.loglik == pytest.approx(loglik, abs=2e-3)
    for name, (value, error) in {"mu": mu, "sigma": sigma}.items():
        assert result.params[name] == pytest.approx(value, abs=0.01 * error)
        assert result.stderr[name] == pytest.approx(error, rel=0.01)


def test_iterations_and_robust_errors_without_bridges():
    closes, options = sp500.groups()[0], {"dt": sp500.DT, "fixed": {"hurst": 0.59}}
    with pytest.warns(fj.ConvergenceWarning, match="in 1 iterations"):
        fj.fit(fj.models.geometric(), closes, iterations=1, init={"sigma": 2.0}, **options)
    ours = fj.fit(fj.models.geometric(), closes, cov_type="robust", **options)
    exact = fj.fit(fj.models.fbm(), np.log(closes), cov_type="robust", **options)
    np.testing.assert_allclose(ours.cov, exact.cov, rtol=0.02)

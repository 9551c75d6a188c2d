"""A nonlinear state that is seen with noise or through a law."""

import runpy
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from likelihoods.bridges.predicting import predicted
from observing import observe
from scipy import stats

import fracjax as fj
from fracjax._likelihoods.hidden.nonlinear_state.likelihood import ImportanceLikelihood

REFERENCES = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks/_hidden_references.py"))
WELL, OU = fj.models.double_well(), fj.models.ou()
TRUTH = {"a": 1.0, "b": 1.0, "sigma": 0.7, "hurst": 0.5, "noise": 0.3}
HOW = {"dt": 0.2, "measurement_noise": True, "fixed": {"hurst": 0.5}, "substeps": 4}
ROWS = 260


def logistic():
    """`ou()` in disguise: its logistic function, seen through the logit."""
    logit = jax.scipy.special.logit
    return fj.Model(
        lambda t, y, p: y * (1 - y) * p["rate"] * (p["mean"] - logit(y)),
        lambda t, y, p: p["sigma"] * y * (1 - y),
        {"rate": fj.positive(0.5), "mean": 0.0, "sigma": fj.positive(1.0)},
        observe=lambda t, y, p: logit(y),
    )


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
def test_the_monte_carlo_error_is_the_spread_between_keys(path, fitted, optimised):
    others = [fj.fit(WELL, path[0], key=key, **HOW).params["a"] for key in range(1, 13)]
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


@pytest.mark.slow
def test_a_time_limit_ends_the_fit_before_any_draw(path):
    with pytest.warns(fj.ConvergenceWarning, match="The time ran out"):
        result = fj.fit(WELL, path[0], max_seconds=1e-9, **HOW)
    assert not result.converged
    assert result.settings["likelihood"] == "Gaussian"


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_predictions_are_calibrated_and_see_no_later_row(path):
    values, changed = path[0].copy(), path[0].copy()
    values[[0, 40, 41]] = changed[[0, 40, 41]] = np.nan
    for steps in (1, 5):
        law = predicted(WELL, TRUTH, [values], steps, dt=0.2)
        # Transforms that lie `steps` rows apart are independent.
        transforms = law("cdf")[1 + steps :: steps]
        assert stats.kstest(transforms, "uniform", nan_policy="omit").pvalue > 0.001
        assert np.flatnonzero(np.isnan(law("mean"))).tolist() == list(range(1 + steps))
    # A change so early would also move the first state and the least variance, if they looked on.
    changed[3:] = 2 - 3 * changed[3:]
    after = predicted(WELL, TRUTH, [changed], 5, dt=0.2)("mean")
    np.testing.assert_allclose(after[:8], law("mean")[:8], rtol=1e-12)
    assert abs(after[8] - law("mean")[8]) > 0.1


def test_estimate_refuses_it_by_name(path):
    with pytest.raises(fj.InputError, match=r"cannot run .* hidden or noisy nonlinear state"):
        fj.estimate(WELL, path[0], dt=0.2, measurement_noise=True)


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

    ours, exact = (predicted(model, params, paths, 3, **how) for model in (disguised, linear))
    # The error of the mean of 1024 independent draws is 0.03 standard deviations.
    np.testing.assert_allclose(ours("mean") / exact("std"), exact("mean") / exact("std"), atol=0.06)
    np.testing.assert_allclose(ours("std"), exact("std"), rtol=0.05)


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


def on_a_ridge(key=0):
    """The fit, and the exact one, of data whose maximum lies on a curved ridge near H = 1."""
    truth = {"rate": 1.0, "mean": 0.0, "sigma": 1.0, "hurst": 0.7}
    errors = 0.1 * np.random.default_rng(149).standard_normal(601)
    values = np.asarray(fj.simulate(149, OU, truth, 0.0, 0.1 * np.arange(601))) + errors
    how = {"dt": 0.1, "measurement_noise": True, "start": "first"}
    return fj.fit(logistic(), values, key=key, **how), fj.fit(OU, values, **how)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.filterwarnings("ignore::fracjax.DataWarning", "ignore::fracjax.ConvergenceWarning")
def test_draws_that_mislead_along_a_ridge_give_the_right_maximum_or_a_fault():
    """With this key, one correction by fresh draws overshoots by 0.7 standard errors."""
    ours, exact = on_a_ridge(key=1)
    gaps = [abs(ours.params[name] - exact.params[name]) / exact.stderr[name] for name in exact.free]
    assert not ours.converged or max(gaps) < 0.4


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.filterwarnings("ignore::fracjax.DataWarning")
def test_with_hurst_free_it_finds_both_maxima_of_the_exact_likelihood():
    """The higher one lies on the ridge, and the lower one has almost no noise."""
    ours, exact = on_a_ridge()
    assert ours.converged
    for name in ("rate", "mean", "sigma", "hurst"):
        assert ours.params[name] == pytest.approx(exact.params[name], abs=0.2 * exact.stderr[name])
    [found], [expected] = ours.rivals, exact.rivals
    assert found["params"]["hurst"] == pytest.approx(expected["params"]["hurst"], abs=0.02)
    lags = ours.loglik - found["loglik"], exact.loglik - expected["loglik"]
    assert lags[0] == pytest.approx(lags[1], abs=0.2)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_profile_reaches_a_noise_of_zero_as_the_exact_one_does():
    """A proposal that was made for the estimate's noise fails long before that."""
    truth = {"rate": 1.0, "mean": 0.0, "sigma": 1.0, "hurst": 0.5}
    errors = 0.1 * np.random.default_rng(0).standard_normal(60)
    values = np.asarray(fj.simulate(0, OU, truth, 0.0, 0.1 * np.arange(60))) + errors
    how = {"dt": 0.1, "measurement_noise": True, "start": "first", "fixed": truth}
    ours, exact = fj.fit(logistic(), values, substeps=2, **how), fj.fit(OU, values, **how)
    assert exact.params["noise"] > 0.05 and exact.conf_int(0.9999)["noise"][0] == 0
    assert ours.conf_int(0.9999)["noise"] == pytest.approx(
        exact.conf_int(0.9999)["noise"], rel=0.02
    )
    assert ours.p_value({"noise": 0}) == pytest.approx(exact.p_value({"noise": 0}), rel=0.1)
    assert "\nConverged." in ours.summary()


@pytest.mark.slow
def test_the_filter_gives_each_paths_likelihood_and_each_rows_law(path):
    paths = [path[0][:22], path[0][30:48]]
    series = observe(WELL._equation, paths, 0.2, None).pack()
    likelihood = ImportanceLikelihood(WELL._equation, substeps=4, n_paths=256)
    found = jax.jit(likelihood.filter)(TRUTH, series, jax.random.key(0))
    exact = [REFERENCES["grid_loglik"](values, 0.2, TRUTH) for values in paths]
    np.testing.assert_allclose(np.add.reduceat(found.log_density, [0, 22]), exact, atol=0.15)
    mean = found.predictive.states.mean[:, 0]
    assert np.flatnonzero(np.isnan(mean)).tolist() == [0, 22]
    assert np.nanstd(found.residuals) == pytest.approx(1, abs=3 / np.sqrt(2 * 38))


@pytest.mark.slow
def test_the_gradient_of_loglik_is_that_of_the_grid_filter(path):
    values = path[0][:40]
    gradient = jax.jit(jax.grad(lambda p: fj.loglik(WELL, p, values, dt=0.2, n_paths=1024)))(TRUTH)
    for name in ("a", "b", "sigma", "noise"):
        moved = [TRUTH | {name: TRUTH[name] + step} for step in (1e-4, -1e-4)]
        high, low = (REFERENCES["grid_loglik"](values, 0.2, each) for each in moved)
        np.testing.assert_allclose(gradient[name], (high - low) / 2e-4, atol=0.2, rtol=0.05)

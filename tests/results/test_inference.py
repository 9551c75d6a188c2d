"""Derived quantities, likelihood-ratio tests and robust profiles, against closed forms."""

from functools import cache

import numpy as np
import pytest
from scipy import linalg, optimize, signal, stats

import fracjax as fj
from fracjax._fitting.solutions import Solutions
from fracjax._inference.restricted import locations
from fracjax._likelihoods.estimator import fit_all
from fracjax._model.layout import Layout

FBM, BROWNIAN = fj.models.fbm(), {"hurst": 0.5}
STEPS = 0.3 + np.random.default_rng(0).standard_normal(59)
WALK = np.append(0.0, STEPS.cumsum())
CUT = stats.chi2.ppf(0.95, 1)


@cache
def brownian():
    return fj.fit(FBM, WALK, dt=1.0, fixed=BROWNIAN)


def deviance(mean, std, steps=STEPS):
    top = stats.norm.logpdf(steps, steps.mean(), steps.std()).sum()
    return 2 * (top - stats.norm.logpdf(steps, mean, std).sum())


def ends(profile, centre, far, cut=CUT):
    return [optimize.brentq(lambda value: profile(value) - cut, centre, end) for end in far]


def test_a_function_of_one_parameter_has_that_parameters_interval():
    low, high = ends(lambda std: deviance(STEPS.mean(), std), STEPS.std(), (0.1, 9))
    row = brownian().derived(lambda p: 1 / p["sigma"] ** 4).loc["value"]
    assert [row["lower"], row["upper"]] == pytest.approx([high**-4, low**-4], rel=5e-3)
    assert row["stderr"] == pytest.approx(4 * row["value"] / np.sqrt(2 * len(STEPS)), rel=5e-3)
    assert row["p_value"] < 1e-12


def test_a_function_of_two_has_its_own_profile():
    def sharpe(params):
        return params["velocity"] / params["sigma"]

    def profile(ratio):
        return optimize.minimize_scalar(lambda s: deviance(ratio * s, s), bounds=(0.1, 9)).fun

    row = brownian().derived(sharpe).loc["sharpe"]
    expected = ends(profile, STEPS.mean() / STEPS.std(), (-3, 3))
    assert [row["lower"], row["upper"]] == pytest.approx(expected, abs=1e-3)
    assert row["p_value"] == pytest.approx(stats.chi2.sf(profile(0.0), 1), rel=0.02)


def test_the_summary_of_fbm_has_the_diffusion_coefficient():
    low, high = brownian().conf_int()["sigma"]
    [line] = [line for line in brownian().summary().splitlines() if line.startswith("D ")]
    value, _, lower, _, upper = line.split()[1:]
    expected = [STEPS.var() / 2, low**2 / 2, high**2 / 2]
    assert [float(value), float(lower), float(upper)] == pytest.approx(expected, rel=1e-3)
    assert "\nalpha " in fj.fit(FBM, WALK, dt=1.0).summary()


def test_p_values_are_those_of_the_likelihood_ratio():
    one = stats.chi2.sf(deviance(0.0, np.sqrt(np.mean(STEPS**2))), 1)
    assert brownian().p_value({"velocity": 0}) == pytest.approx(one, rel=1e-3)
    two = stats.chi2.sf(deviance(0.2, 1.0), 2)
    assert brownian().p_value({"velocity": 0.2, "sigma": 1}) == pytest.approx(two, rel=1e-3)
    for hypothesis, cause in [
        ({"hurst": 0.5}, "not among the free"),
        ({"sigma": -1}, "must be"),
        ({"sgima": 1}, "Did you mean 'sigma'"),
    ]:
        with pytest.raises(fj.InputError, match=cause):
            brownian().p_value(hypothesis)


def test_the_p_value_of_no_measurement_noise_is_halved():
    noisy = WALK + 0.6 * np.random.default_rng(1).standard_normal(60)
    steps = np.diff(noisy)

    def loss(logs):
        motion, noise = np.exp(logs)
        cov = linalg.toeplitz([motion + 2 * noise, -noise, *np.zeros(57)])
        return -stats.multivariate_normal.logpdf(steps, np.full(59, 0.3), cov)

    top = -optimize.minimize(loss, [0.0, -1.0]).fun
    null = stats.norm.logpdf(steps, 0.3, np.sqrt(np.mean((steps - 0.3) ** 2))).sum()
    fit = fj.fit(FBM, noisy, dt=1.0, measurement_noise=True, fixed=BROWNIAN | {"velocity": 0.3})
    expected = stats.chi2.sf(2 * (top - null), 1) / 2
    assert fit.p_value({"noise": 0}) == pytest.approx(expected, rel=0.01)
    assert fit.derived(lambda p: p["noise"])["p_value"].item() == pytest.approx(expected, rel=0.05)


def restricted_maximum(steps, start, free):
    """The dense maximum over the `free` ones of log sigma, H and the noise's variance."""
    lags = np.arange(len(steps))

    def loss(values):
        point = np.array(start)
        point[free] = values
        log_sigma, hurst, noise = point
        motion = [0.5, -1.0, 0.5] @ abs(lags + np.array([[-1], [0], [1]])) ** (2 * hurst)
        cov = linalg.toeplitz(
            np.exp(2 * log_sigma) * motion + noise * (2 * (lags == 0) - (lags == 1))
        )
        # The changes of the steps are what is left of the data when the velocity is unknown.
        changes = np.diff(np.diff(cov, axis=0), axis=1)
        return -stats.multivariate_normal.logpdf(np.diff(steps), cov=changes)

    bounds = np.array([(-3, 3), (0.01, 0.99), (0, 9)])[free]
    return -optimize.minimize(loss, np.array(start)[free], bounds=bounds, tol=1e-12).fun


def test_a_free_velocity_gives_the_ratio_of_restricted_likelihoods():
    top, null = (restricted_maximum(STEPS, [0.0, 0.5, 0.0], free) for free in ([0, 1], [0]))
    expected = stats.chi2.sf(2 * (top - null), 1)
    assert fj.fit(FBM, WALK, dt=1.0).p_value(BROWNIAN) == pytest.approx(expected, rel=1e-3)


@pytest.mark.filterwarnings("ignore::fracjax.DataWarning")
def test_the_restricted_likelihood_can_find_noise_where_the_estimate_is_zero():
    kinds = set()
    for steps in np.random.default_rng(3).standard_normal((8, 59)):
        fit = fj.fit(FBM, np.append(0.0, steps.cumsum()), dt=1.0, measurement_noise=True)
        top, null = (restricted_maximum(steps, [0.0, 0.5, 0.0], f) for f in ([0, 1, 2], [0, 1]))
        expected = stats.chi2.sf(2 * (top - null), 1) / 2 if top > null + 1e-6 else 1.0
        assert fit.p_value({"noise": 0}) == pytest.approx(expected, rel=0.01)
        kinds.add((fit.params["noise"] > 0, expected < 1))
    assert (False, True) in kinds


@pytest.mark.parametrize(
    ("drift", "fixed", "expected"),
    [
        (lambda t, y, p: p["a"] + p["b"] * t + 0 * y, [], ["a", "b"]),
        (lambda t, y, p: p["b"] * (p["a"] - y), ["b"], ["a"]),
        (lambda t, y, p: p["b"] * (p["a"] - y), [], []),
        (lambda t, y, p: p["a"] - p["b"] * y, [], []),
        (lambda t, y, p: p["a"] * p["sigma"] + p["b"] ** 3 + 0 * y, [], []),
        (lambda t, y, p: p["a"] + p["b"] - y**3, [], []),
    ],
)
def test_only_the_coefficients_of_a_known_design_are_locations(drift, fixed, expected):
    params = {"a": 0.0, "b": 1.0, "sigma": 1.0}
    equation = fj.Model(drift, lambda t, y, p: p["sigma"], params)._equation
    layout = Layout.of(equation.constraints, fixed)
    assert np.array(layout.labels)[locations(equation, layout)].tolist() == expected


def test_a_robust_interval_is_the_scaled_profile_and_holds_the_models():
    steps = STEPS * np.exp(0.7 * np.sin(np.arange(59) / 6))
    walk = np.append(0.0, steps.cumsum())
    plain, robust = (
        fj.fit(FBM, walk, dt=1.0, fixed=BROWNIAN, cov_type=kind) for kind in ("model", "robust")
    )
    for name in plain.free:
        (low, high), (lower, upper) = plain.conf_int()[name], robust.conf_int()[name]
        assert lower <= low and high <= upper
    at_ends = [deviance(steps.mean(), end, steps) for end in robust.conf_int()["sigma"]]
    assert at_ends[0] == pytest.approx(at_ends[1], rel=0.01)
    assert at_ends[0] > CUT * (robust.stderr["sigma"] / plain.stderr["sigma"]) ** 2 > CUT

    def restricted_deviance(std):
        ratio = steps.var(ddof=1) / std**2
        return 58 * (ratio - 1 - np.log(ratio))

    [end] = ends(restricted_deviance, steps.std(ddof=1), [9], cut=at_ends[1])
    assert robust.p_value({"sigma": end}) == pytest.approx(0.05, abs=1e-3)


@pytest.mark.parametrize("batch", [False, True])
def test_a_profile_that_finds_a_higher_point_fails_the_fit(monkeypatch, tmp_path, batch):
    def stopped_short(estimator, problem):
        [estimate] = fit_all(estimator, problem)
        estimate.theta = estimate.theta + np.array([0.4, 0.0])
        estimate.loglik -= deviance(STEPS.mean() + 0.4, STEPS.std()) / 2
        return Solutions.of([estimate])

    monkeypatch.setattr("fracjax._api.request.fit_all", stopped_short)
    result = (fj.fit_batch if batch else fj.fit)(FBM, [WALK], dt=1.0, fixed=BROWNIAN)
    with pytest.warns(fj.ConvergenceWarning, match="only a local maximum. Fit again with init="):
        low, high = result.conf_int()["velocity"]
    assert np.all(high - low > 3 * result.stderr["velocity"])
    result.save(tmp_path / "fit.json")
    for own in (result, fj.load(tmp_path / "fit.json")):
        assert not np.any(own.converged)
        assert "NOT CONVERGED" in (own[0] if batch else own).summary()


@pytest.mark.filterwarnings("ignore::fracjax.ConvergenceWarning")
@pytest.mark.parametrize("is_real", [False, True])
def test_a_gain_in_a_simulated_likelihood_counts_only_if_new_draws_confirm_it(monkeypatch, is_real):
    def too_low(estimator, problem):
        [estimate] = fit_all(estimator, problem)
        estimate.theta = estimate.theta + np.array([0.4 * is_real, 0.0])
        estimate.loglik -= deviance(STEPS.mean() + 0.4, STEPS.std()) / 2
        estimate.loglik_stderr = 0.01
        return Solutions.of([estimate])

    monkeypatch.setattr("fracjax._api.request.fit_all", too_low)
    summary = fj.fit(FBM, WALK, dt=1.0, fixed=BROWNIAN).summary()
    assert ("NOT CONVERGED" in summary) == is_real
    assert f"Intervals from {'standard errors' if is_real else 'profile likelihood'}" in summary


@pytest.mark.slow
def test_a_half_life_is_skewed_and_a_rate_of_zero_is_refused():
    path = signal.lfilter([1.0], [1.0, -0.97], np.random.default_rng(2).standard_normal(300))
    fit = fj.fit(fj.models.ou(), path, dt=1.0, fixed=BROWNIAN)

    def profile(variance):
        def loss(own):
            decay = np.exp(-np.exp(own[0]))
            expected = own[1] + decay * (path[:-1] - own[1])
            return -stats.norm.logpdf(path[1:], expected, np.sqrt(variance * (1 - decay**2))).sum()

        return 2 * (fit.loglik + optimize.minimize(loss, [-3.0, 0.0]).fun)

    table = fit.derived(
        lambda p: {"life": np.log(2) / p["rate"], "variance": p["sigma"] ** 2 / (2 * p["rate"])}
    )
    life, variance = table.loc["life"], table.loc["variance"]
    assert life["upper"] - life["value"] > 2 * (life["value"] - life["lower"])
    expected = ends(profile, variance["value"], (1.0, 1e3))
    assert [variance["lower"], variance["upper"]] == pytest.approx(expected, rel=0.01)
    with pytest.raises(fj.InputError, match="say nothing about mean"):
        fit.p_value({"rate": 0})

"""Data as they were measured, against dense computations: each feature, and all together."""

from dataclasses import dataclass, field, replace
from functools import cache

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fracjax as fj
from fracjax._api.request import make_request
from fracjax._data.measurement import Measurement
from fracjax._data.recording import record
from fracjax._fitting.solutions import Solution
from fracjax._results.source import Single

RANDOM = np.random.default_rng(0)
EVEN = 0.2 * np.arange(60)
UNEVEN = np.cumsum(RANDOM.choice([0.15, 0.2, 0.25, 0.6], 60))
INPUT = RANDOM.standard_normal(60)
ERRORS = RANDOM.uniform(0.02, 0.2, (60, 2))


def held(t):
    return INPUT[max(np.searchsorted(UNEVEN, t) - 1, 0)]


INERTIAL = fj.Model(
    lambda t, y, p: jnp.stack([y[1], -p["friction"] * y[1]]),
    lambda t, y, p: jnp.array([[0.0], [p["sigma"]]]),
    {"friction": fj.positive(2.0), "sigma": fj.positive(1.5)},
    dim=2,
    observe=lambda t, y, p: y[0],
)
DRIVEN = fj.Model(
    lambda t, y, p: p["gain"] * p["u"] - (2 + 0.5 * jnp.tanh(p["u"]) + jnp.sin(3 * t)) * y,
    lambda t, y, p: 1 + 0.3 * jnp.cos(2 * t),
    {"gain": 0.7},
    covariates=["u"],
)
SLOPE, SIGMA = np.array([[-2.0, 1.0], [-1.5, -3.0]]), np.array([[1.0, 0.3], [0.0, 0.7]])
ROWS = np.array([[1.0, 0.5], [0.0, 2.0]])
EVERYTHING = fj.Model(
    lambda t, y, p: SLOPE @ y + jnp.stack([p["gain"] * p["u"], jnp.sin(2 * t)]),
    lambda t, y, p: SIGMA,
    {"gain": 0.7, "hurst": np.array([0.5, 0.5])},
    dim=2,
    observe=lambda t, y, p: ROWS @ y + jnp.stack([1.0, p["u"]]),
    covariates=["u"],
)


@dataclass(frozen=True)
class Case:
    model: fj.Model = field(default_factory=fj.models.ou)
    params: dict = field(default_factory=lambda: {"rate": 2.0, "mean": 1.0, "sigma": 0.5})
    motion: object = lambda t: ([[-2.0]], [2.0], [[0.5]])
    view: object = lambda t, row: (np.eye(1), np.zeros(1))
    times: object = field(default_factory=lambda: EVEN)
    keywords: dict = field(default_factory=dict)
    gaps: bool = False


PLANE = {"velocity": np.array([0.3, -1.0]), "sigma": 0.8}
CASES = {
    "stationary": Case(keywords={"start": "stationary"}),
    "full shutter": Case(keywords={"exposure": 0.2}),
    "errors": Case(keywords={"errors": ERRORS[:, 0]}),
    "noise for each": Case(
        fj.models.fbm(2),
        PLANE | {"noise": np.array([0.1, 0.3])},
        lambda t: (np.zeros((2, 2)), PLANE["velocity"], 0.8 * np.eye(2)),
        lambda t, row: (np.eye(2), np.zeros(2)),
    ),
    "hidden velocity": Case(
        INERTIAL,
        {"friction": 2.0, "sigma": 1.5},
        lambda t: ([[0.0, 1.0], [0.0, -2.0]], [0.0, 0.0], [[0.0], [1.5]]),
        lambda t, row: (np.eye(1, 2), np.zeros(1)),
        keywords={"start": "first"},
    ),
    "covariates": Case(
        DRIVEN,
        {"gain": 0.7},
        lambda t: (
            [[-2 - 0.5 * np.tanh(held(t)) - np.sin(3 * t)]],
            [0.7 * held(t)],
            [[1 + 0.3 * np.cos(2 * t)]],
        ),
        times=UNEVEN,
        keywords={"covariates": {"u": INPUT}},
        gaps=True,
    ),
    "everything": Case(
        EVERYTHING,
        {"gain": 0.7, "noise": np.array([0.05, 0.1])},
        lambda t: (SLOPE, [0.7 * held(t), np.sin(2 * t)], SIGMA),
        lambda t, row: (ROWS, np.array([1.0, INPUT[row]])),
        UNEVEN,
        {"start": "stationary", "exposure": 0.15, "errors": ERRORS, "covariates": {"u": INPUT}},
        gaps=True,
    ),
}


@cache
def answer(name, hurst):
    """The parameters, data drawn from the dense law, and that law given them."""
    case = CASES[name]
    hurst = np.array([hurst, 0.7]) if case.model is EVERYTHING else hurst
    stationary, exposure = case.keywords.get("start") == "stationary", case.keywords.get("exposure")
    law = dense.measured_moments(
        case.times, case.motion, case.view, hurst, exposure or 0, 9 * stationary
    )
    shape = len(case.times), len(case.view(0.0, 0)[1])
    errors = np.reshape(case.keywords.get("errors", np.zeros(shape)), shape)
    variances, size = errors**2 + case.params.get("noise", 0.0) ** 2, errors.size
    total = law[1][:size, :size] + np.diag(variances.ravel() + 1e-12)
    values = dense.draw(1, law[0][:size], total).reshape(shape)
    if case.gaps:
        values[[5, 6, 30]], values[[11, 40], -1] = np.nan, np.nan
    flat = None if stationary else law[2]
    return case.params | {"hurst": hurst}, values, variances, (*law[:2], flat)


def source_at(case, params, values):
    """A case's request and data, with these parameters as the estimate."""
    equation, noise = case.model._equation, params.get("noise")
    how = Measurement.of(equation, **case.keywords, noise=noise is not None and "each")
    nothing = dict.fromkeys(["fixed", "init", "optimizer", "dtype"])
    request = make_request(equation, how, "full", {}, key=0, cov_type="model", **nothing)[0]
    data = request.screen(record(equation, values, None, case.times, how)).observations[0]
    theta = request.layout.pack(params)
    return Single(request, data, Solution(theta, np.eye(len(theta)), loglik=0.0))


def fit_at(case, params, values):
    """A result that holds these parameters, without a search."""
    return fj.Fit(source_at(case, params, values))


@pytest.mark.parametrize("hurst", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_and_the_smoother_are_the_dense_ones(name, hurst):
    case, (params, values, variances, law) = CASES[name], answer(name, hurst)
    expected, means, spreads = dense.conditioned(values, variances, *law)
    found = fj.loglik(case.model, params, values, times=case.times, **case.keywords)
    smoothed = fit_at(case, params, values).smooth()
    errors = found - expected, smoothed.mean.ravel() - means[values.size :]
    errors += (smoothed.std.ravel() ** 2 - spreads[values.size :],)
    print(name, hurst, *(f"{abs(error).max():.1e}" for error in errors))
    assert max(abs(error).max() for error in errors) < 1e-4 * len(values) / 100


@pytest.mark.parametrize("name", ["hidden velocity", "everything"])
def test_the_forecast_is_the_dense_one(name):
    case, (params, values, variances, law) = CASES[name], answer(name, 0.9)
    past = np.where(np.arange(60)[:, None] < 55, values, np.nan)
    _, means, spreads = dense.conditioned(past, variances, *law)
    mean, spread = (part[: values.size].reshape(values.shape)[55:] for part in (means, spreads))
    spread = np.sqrt(spread + params.get("noise", 0.0) ** 2)
    inputs = {"u": INPUT[55:]} if case.model.covariates else None
    forecast = fit_at(case, params, past).forecast(case.times[55:], covariates=inputs)
    np.testing.assert_allclose(forecast.mean.reshape(5, -1), mean, atol=2e-5)
    np.testing.assert_allclose(
        (forecast.upper - forecast.mean).reshape(5, -1), 1.959964 * spread, atol=2e-5
    )
    white = (forecast.paths.reshape(2000, 5, -1) - mean) / spread
    assert abs(white.var(axis=0) - 1).max() < 4 * np.sqrt(2 / 2000)


def test_simulated_observations_and_states_have_the_dense_law():
    case, (params, values, variances, law) = CASES["everything"], answer("everything", 0.1)
    keywords = {name: value for name, value in case.keywords.items() if name != "start"}
    drawn = fj.simulate(
        0, case.model, params, "stationary", case.times, 400, **keywords, return_states=True
    )
    total = law[1] + np.diag(np.pad(variances.ravel(), (0, len(law[0]) - values.size)))
    both = np.hstack([np.reshape(part, (400, -1)) for part in drawn])
    white = np.linalg.solve(np.linalg.cholesky(total), (both - law[0]).T)
    assert abs(white.mean()) < 4 / np.sqrt(white.size)
    assert abs(white.var(axis=1) - 1).max() < 5 * np.sqrt(2 / 400)
    assert abs(white.var() - 1) < 4 * np.sqrt(2 / white.size)


@pytest.mark.slow
def test_everything_traced_has_the_concrete_value_and_gradient():
    case, (params, values, *_) = CASES["everything"], answer("everything", 0.1)

    def loglik(params, values, times, keywords):
        return fj.loglik(case.model, params, values, times=times, start="stationary", **keywords)

    keywords = {name: value for name, value in case.keywords.items() if name != "start"}
    data = values, case.times, keywords
    value, gradient = jax.jit(jax.value_and_grad(loglik))(params, *data)
    assert value == pytest.approx(float(loglik(params, *data)), abs=1e-4)
    for name, direction in {
        "gain": 1.0,
        "hurst": np.array([1.0, -2.0]),
        "noise": np.array([1.0, 3.0]),
    }.items():
        up, down = (
            loglik(params | {name: params[name] + h * direction}, *data) for h in (1e-5, -1e-5)
        )
        assert np.sum(gradient[name] * direction) == pytest.approx(
            float(up - down) / 2e-5, abs=2e-3
        )


def test_a_slow_stationary_start_remembers_more_than_the_span():
    params = {"rate": 0.025, "mean": 0.0, "sigma": 1.0, "hurst": 0.75}
    lags = abs(EVEN[:60, None] - EVEN[:60])
    covariance = (
        np.vectorize(cache(dense.stationary))(np.round(0.025 * lags, 12), 0.75) / 0.025**1.5
    )
    values = dense.draw(0, np.zeros(60), covariance)
    values[12:] = np.nan
    found = fj.loglik(fj.models.ou(), params, values, dt=0.2, start="stationary")
    assert found == pytest.approx(dense.logpdf(values, np.zeros(60), covariance), abs=1e-5)


@pytest.mark.slow
def test_tracks_in_lanes_have_the_sum_of_their_own_likelihoods():
    case, values = CASES["stationary"], answer("stationary", 0.9)[1]
    tracks = [np.roll(values[:, 0], 7 * i)[: 5 + i % 6] for i in range(24)]
    tracks[3][2] = np.nan
    fit = fj.fit(case.model, tracks, dt=0.2, start="stationary", fixed={"hurst": 0.6})
    own = [fit_at(replace(case, times=EVEN[: len(y)]), fit.params, y) for y in tracks[2:5]]
    total = sum(
        fj.loglik(
            case.model,
            fit.params,
            np.pad(y, (0, 60 - len(y)), constant_values=np.nan),
            dt=0.2,
            start="stationary",
        )
        for y in tracks
    )
    assert fit.loglik == pytest.approx(float(total), abs=1e-3)
    np.testing.assert_allclose(
        fit.residuals[11:34], np.concatenate([one.residuals for one in own]), atol=1e-5
    )


@pytest.mark.parametrize(
    ("model", "keywords", "cause"),
    [
        (fj.models.fbm(), {"start": "stationary"}, r"no stationary law.*start='first'\.$"),
        (fj.models.ou(), {"start": "equilibrium"}, "Unknown start"),
        (fj.models.ou(), {"exposure": 0.21}, "longer than the step of 0.2 that ends at row 1"),
        (fj.models.ou(), {"errors": np.where(np.arange(60) == 7, -1, 0.1)}, "missing at row 7"),
        (fj.models.ou(), {"errors": np.where(np.arange(60) == 8, np.nan, 0.1)}, "missing at row 8"),
        (fj.models.ou(), {"errors": np.ones(59)}, "one value for each row"),
        (fj.models.ou(), {"covariates": {"u": INPUT}}, "takes no covariates"),
        (fj.models.ou(), {"exposure": 0.1, "method": "conditional"}, "and method='full'"),
        (fj.models.ou(), {"cov_type": "robust", "method": "pairwise"}, "needs method='full'"),
        (fj.models.ou(2), {}, "dim=2"),
        (fj.models.double_well(), {"exposure": 0.1}, "needs a linear model"),
        (DRIVEN, {}, "needs the covariate 'u'"),
        (DRIVEN, {"covariates": {"u": np.where(EVEN > 1.1, np.nan, 1)}}, "'u' is missing .* row 6"),
    ],
)
def test_what_cannot_be_honoured_is_refused(model, keywords, cause):
    with pytest.raises(fj.InputError, match=cause):
        fj.fit(model, answer("stationary", 0.5)[1], dt=0.2, **keywords)


def test_a_hidden_part_that_never_shows_is_refused():
    declared = INERTIAL.drift, INERTIAL.diffusion, INERTIAL.params, 2
    speedometer = fj.Model(*declared, observe=lambda t, y, p: y[1])
    params, values, *_ = answer("hidden velocity", 0.5)
    with pytest.raises(fj.InputError, match="cannot determine a hidden part"):
        fj.loglik(speedometer, params, values, dt=0.2, start="first")


def test_padding_does_not_count_when_a_row_has_more_values_than_the_state():
    loads = np.array([1.0, 2.0])
    twice = fj.Model(lambda t, y, p: -y, lambda t, y, p: 1.0, {}, observe=lambda t, y, p: loads * y)
    law = dense.measured_moments(
        EVEN[:9], lambda t: ([[-1.0]], [0.0], [[1.0]]), lambda t, row: (loads[:, None], [0, 0]), 0.5
    )
    values = INPUT[:18].reshape(9, 2)
    found = fj.loglik(twice, {"hurst": 0.5, "noise": 0.5}, values, dt=0.2, start="first")
    assert found == pytest.approx(dense.conditioned(values, 0.25, *law)[0], abs=1e-4)

"""Rates far faster than the step, or than one another, against closed forms."""

from functools import cache

import dense
import jax.numpy as jnp
import numpy as np
import pytest
from likelihoods.linear.test_measurement import EVEN, INERTIAL, INPUT
from scipy import linalg

import fracjax as fj

STEP = EVEN[1]


def integral_covariance(starts, ends, rate, hurst):
    """The covariance of the integrals over intervals of a stationary dY = -rate Y dt + dB.

    Its autocovariance c satisfies c = D'' for D(τ) = (c(τ) + |τ|^2H / 2) / rate².
    """

    @cache
    def twice_integrated(lag):
        own = dense.stationary(rate * lag, hurst) / rate ** (2 * hurst)
        return (own + lag ** (2 * hurst) / 2) / rate**2

    def between(first, second):
        return np.vectorize(twice_integrated)(np.round(abs(first[:, None] - second), 12))

    crossed = between(starts, ends) + between(ends, starts)
    return crossed - between(starts, starts) - between(ends, ends)


@pytest.mark.parametrize(
    ("start", "share"),
    [
        ("stationary", 1.0),
        pytest.param("first", 1.0, marks=pytest.mark.slow),
        pytest.param("stationary", 0.4, marks=pytest.mark.slow),
        pytest.param("first", 0.4, marks=pytest.mark.slow),
    ],
)
def test_the_exposure_of_a_fast_state(start, share):
    exposure, errors = share * STEP, []
    for hurst in (0.02, 0.1, 0.8):
        for rate in np.array([5, 50, 200, 1e4, 1e5]) / STEP:
            covariance = integral_covariance(EVEN - exposure, EVEN, rate, hurst) / exposure**2
            values, mean = dense.draw(0, np.zeros(60), covariance), np.zeros(60)
            # A diffuse prior on the first state swamps its stationary law.
            response = None if start == "stationary" else np.exp(-rate * EVEN)[:, None]
            expected = dense.conditioned(values, 0.0, mean, covariance, response)[0]
            params = {"rate": rate, "mean": 0.0, "sigma": 1.0, "hurst": hurst}
            found = fj.loglik(
                fj.models.ou(), params, values, dt=STEP, exposure=exposure, start=start
            )
            errors.append(found - expected)
    assert np.abs(errors).max() < 2e-3


@pytest.mark.parametrize("hurst", [0.02, 0.1])
def test_a_position_that_integrates_a_fast_velocity(hurst):
    rate = 200 / STEP
    covariance = integral_covariance(EVEN[:-1], EVEN[1:], rate, hurst)
    steps = dense.draw(0, np.zeros(59), covariance)
    response = np.exp(-rate * EVEN[:-1])[:, None]
    expected = dense.conditioned(steps, 0.0, np.zeros(59), covariance, response)[0]
    params = {"friction": rate, "sigma": 1.0, "hurst": hurst}
    found = fj.loglik(INERTIAL, params, np.append(0, np.cumsum(steps)), dt=STEP, start="first")
    assert found == pytest.approx(expected, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("amplitude", [0.0, 1.0])
def test_a_stationary_start_with_a_slow_and_a_fast_rate(amplitude):
    slope, load, turn = np.array([[-1e-3, 0.1], [0.0, -8.0]]), np.array([0.0, 2.0]), 0.3
    forced = fj.Model(
        lambda t, y, p: slope @ y + load * (p["u"] + p["amplitude"] * jnp.cos(turn * t)),
        lambda t, y, p: jnp.eye(2),
        {"amplitude": 1.0},
        dim=2,
        covariates=["u"],
    )
    times, inputs, exposure = np.arange(12.0), INPUT[:12], 0.5

    # The means. The constant input, the cosine and the integral of the state join the state.
    generator = np.zeros((7, 7))
    generator[:2, :2], generator[:2, 2], generator[:2, 3] = slope, load, amplitude * load
    generator[3:5, 3:5], generator[5:, :2] = [[0, -turn], [turn, 0]], np.eye(2) / exposure
    half, phase = linalg.expm(generator * exposure), np.exp(-1j * turn * exposure)
    cycle = amplitude * np.linalg.solve(1j * turn * np.eye(2) - slope, load) * phase
    level = np.linalg.solve(-slope, load * inputs[0])
    state, means = np.r_[level + cycle.real, inputs[0], phase.real, phase.imag, 0, 0], []
    for value in inputs:
        state[5:] = 0
        state = half @ state
        means.append(state[5:].copy())
        state[2] = value
        state = half @ state

    # At H = 1/2 the autocovariance is exp(A τ) P, which the exposure integrates twice.
    variance, inverse = linalg.solve_continuous_lyapunov(slope, -np.eye(2)), np.linalg.inv(slope)
    spread = inverse @ (linalg.expm(slope * exposure) - np.eye(2)) / exposure
    within = inverse @ (spread - np.eye(2)) @ variance / exposure

    def block(lag):
        if lag == 0:
            return within + within.T
        later = spread @ linalg.expm(slope * (abs(lag) - exposure)) @ spread @ variance
        return later if lag > 0 else later.T

    covariance = np.block([[block(t - s) for s in times] for t in times])
    values = dense.draw(0, means, covariance).reshape(12, 2)
    how = {"exposure": exposure, "start": "stationary", "covariates": {"u": inputs}}
    found = fj.loglik(forced, {"amplitude": amplitude, "hurst": 0.5}, values, dt=1.0, **how)
    assert found == pytest.approx(dense.logpdf(values, means, covariance), abs=1e-4)

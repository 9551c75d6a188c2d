"""Y = exp(X) for dX = 2 (3 sin 2πt - X) dt + 0.1 dB over steps of many periods, at H = 1/2."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import fracjax as fj
from fracjax._sde.flow import StepControl, Substep, cross
from fracjax._sde.loops import FORWARD, differentiable

SEASONAL = fj.Model(
    lambda t, y, p: p["rate"] * (3 * jnp.sin(2 * jnp.pi * t) - jnp.log(y)) * y,
    lambda t, y, p: 0.1 * y,
    {"rate": fj.positive(1.0)},
)
PARAMS = {"rate": 2.0, "hurst": 0.5}
MEAN, SPREAD = -3 * np.pi / (1 + np.pi**2), 0.05
"""Of X at whole times, once its start is forgotten."""


@pytest.mark.slow
def test_one_long_step_among_many_is_simulated_right_or_given_up():
    times = np.append(np.arange(100) / 50, 64.0)
    x = np.log(fj.simulate(0, SEASONAL, PARAMS, 1.0, times, 500)[:, -1])
    assert x.mean() == pytest.approx(MEAN, abs=4 * SPREAD / 500**0.5)
    assert x.std() == pytest.approx(SPREAD, rel=4 / 1000**0.5)
    traced = jax.jit(lambda params: fj.simulate(0, SEASONAL, params, 1.0, times, 500))(PARAMS)
    assert np.isnan(traced[:, -1]).all()
    assert np.isfinite(traced[:, :-1]).all()


def test_the_one_step_form_follows_the_forcing_and_is_flagged():
    y = np.exp([0.0, MEAN + 0.01])
    with pytest.warns(fj.ConvergenceWarning, match="forgets its state within an interval"):
        found = fj.loglik(SEASONAL, PARAMS, y, times=[0, 32])
    # Noise of constant speed moves X by 0.1 / rate times that speed.
    expected = norm.logpdf(0.01, scale=0.05 / 32**0.5) - np.log(y[1])
    assert found == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
def test_bridges_over_one_long_step():
    y = np.exp([0.0, MEAN + 0.03])
    found = fj.loglik(SEASONAL, PARAMS, y, times=[0, 30], key=0, substeps=256)
    assert found == pytest.approx(norm.logpdf(0.03, scale=SPREAD) - np.log(y[1]), abs=0.01)


def test_steps_chosen_at_run_time_can_be_reversed_in_many_parameters():
    rates = np.linspace(0.01, 0.3, FORWARD + 1)
    model = fj.Model(
        lambda t, y, p: -p["rates"].sum() * y**3, lambda t, y, p: 1.0, {"rates": rates}
    )

    def end(reversible, rates):
        substep = Substep(jnp.zeros(()), jnp.ones(()), jnp.zeros(1))
        given = model._equation, "rk4", {"rates": rates, "hurst": 0.5}, substep, jnp.full(1, 2.0)
        return cross(*given, 32.0, StepControl(0.5, 12), 256 * reversible)[0]

    gradient = jax.jit(jax.grad(lambda rates: differentiable(end, rates)))(rates)
    np.testing.assert_allclose(gradient, -((0.25 + 2 * rates.sum()) ** -1.5), rtol=2e-3)

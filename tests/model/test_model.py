import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fracjax as fj
from fracjax._model.constraints import constrain, slope, unconstrain
from fracjax._model.model import equation_of


def structure(drift, diffusion=lambda t, y, p: 1.0, dim=1):
    return equation_of(fj.Model(drift, diffusion, {"a": 1.0}, dim))


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, y, p: y * y,
        lambda t, y, p: p["a"] / y,
        lambda t, y, p: jnp.abs(y),
        lambda t, y, p: jnp.where(y > 1e9, 0.0, -y),
        lambda t, y, p: jnp.clip(y, -1e30, 1e30),
        lambda t, y, p: -y + 1e-300 * y**3,
        lambda t, y, p: y ** p["a"],
        lambda t, y, p: y.astype(int) * 1.0,
        lambda t, y, p: jax.lax.stop_gradient(y),
        lambda t, y, p: jax.nn.relu(y),
        lambda t, y, p: jax.lax.cond(y > 0, lambda: y, lambda: 2 * y),
        lambda t, y, p: jnp.arange(3.0)[y.astype(int)],
    ],
)
def test_no_nonlinear_drift_passes_for_linear(drift):
    assert not structure(drift).linear


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, y, p: (p["a"] - y) / jnp.exp(p["a"]),
        lambda t, y, p: jnp.array([y[1], -(p["a"] ** 2) * y[0]]),
        lambda t, y, p: jnp.ones((2, 2)) @ y + jnp.roll(y, 1),
        lambda t, y, p: jnp.zeros(2).at[0].set(y[1]).at[1].add(-y.mean()),
        lambda t, y, p: jnp.einsum("ij,j->i", jnp.eye(2), y[::-1]),
    ],
)
def test_linear_drifts_are_recognised(drift):
    found = structure(drift, dim=2)
    assert found.linear and found.steady and found.autonomous


def test_only_independent_coordinates_count_as_decoupled():
    def own(t, y, p):
        return p["a"] * (jnp.array([t, 1.0]) - y) / 2

    assert structure(own, lambda t, y, p: jnp.array([1, t]), dim=2).decoupled
    assert not structure(own, lambda t, y, p: jnp.ones((2, 2)), dim=2).decoupled
    for mixing in (jnp.flip, jnp.mean, jnp.cumsum, lambda y: y[0], lambda y: jnp.ones((2, 2)) @ y):
        assert not structure(lambda t, y, p, mixing=mixing: mixing(y) - y, dim=2).decoupled


def test_time_and_state_dependence_are_told_apart():
    forced = structure(lambda t, y, p: p["a"] * (jnp.sin(t) - y))
    assert forced.steady and not forced.autonomous
    for drift in (lambda t, y, p: t * y, lambda t, y, p: jnp.where(t > 1, y, -y)):
        assert structure(drift).linear and not structure(drift).steady
    assert not structure(lambda t, y, p: -y, lambda t, y, p: t).steady
    assert not structure(lambda t, y, p: -y, lambda t, y, p: y).linear


@pytest.mark.parametrize(
    ("drift", "diffusion", "dim", "cause"),
    [
        (lambda t, y, p: y[:1], lambda t, y, p: 1.0, 2, r"drift must return shape \(2,\)"),
        (lambda t, y, p: y, lambda t, y, p: jnp.ones(3), 2, "diffusion must return"),
        (lambda t, y, p: p["rat"], lambda t, y, p: 1.0, 1, "Did you mean 'rate'"),
        (lambda t, y, p: math.sin(y), lambda t, y, p: 1.0, 1, "jax.numpy"),
        (lambda t, y, p: y if y > 0 else -y, lambda t, y, p: 1.0, 1, "jnp.where"),
        (lambda y, p: y, lambda t, y, p: 1.0, 1, "three arguments"),
        (lambda t, y, p: y, lambda t, y, p: 1.0, 0, "dim must be"),
    ],
)
def test_a_faulty_model_is_refused_with_its_cause(drift, diffusion, dim, cause):
    with pytest.raises(fj.InputError, match=cause):
        fj.Model(drift, diffusion, {"rate": 1.0}, dim)


def test_a_start_must_meet_its_constraint():
    with pytest.raises(fj.InputError, match="must be positive"):
        fj.positive([1.0, 0.0])
    with pytest.raises(fj.InputError, match="low < high"):
        fj.between(1, 0, 0.5)


@pytest.mark.parametrize("ends", [(0, np.inf), (-1, 3), (-np.inf, 2), (-np.inf, np.inf)])
def test_constraints_invert_and_differentiate(ends):
    value = np.array([0.1, 1.9])
    free = unconstrain(value, *ends)
    np.testing.assert_allclose(constrain(free, *ends), value)
    difference = (constrain(free + 1e-6, *ends) - constrain(free - 1e-6, *ends)) / 2e-6
    np.testing.assert_allclose(slope(value, *ends), difference, rtol=1e-7)


def test_built_in_models_have_their_documented_parameters():
    shapes = {name: c.start.shape for name, c in equation_of(fj.models.ou(3)).constraints.items()}
    assert shapes == {"rate": (3, 3), "mean": (3,), "sigma": (3,), "hurst": ()}
    linear = {name for name in fj.models.__all__ if equation_of(getattr(fj.models, name)()).linear}
    assert linear == {"ou", "coupled_ou", "linear_growth", "fbm", "rough_volatility"}
    assert fj.models.ou() is fj.models.ou(dim=1)

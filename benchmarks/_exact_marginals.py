"""Exact marginal laws of linear models and of their transforms, by quadrature in NumPy."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import optimize, special

import fracjax as fj

Values = Float[np.ndarray, "..."]


def _unbend(y: jnp.ndarray) -> jnp.ndarray:
    return jnp.stack([y[0], y[1] - jnp.sin(y[0])])


def _bent_slope(y: jnp.ndarray) -> jnp.ndarray:
    return jnp.array([[1.0, 0.0], [jnp.cos(y[0]), 1.0]])


def _arcsinh(y: jnp.ndarray) -> jnp.ndarray:
    """With one logarithm, where XLA's own takes three."""
    sign = jnp.where(y < 0, -1.0, 1.0)
    return sign * jnp.log(sign * y + jnp.sqrt(1 + y**2))


SINH_OU = fj.Model(
    lambda t, y, p: -p["rate"] * _arcsinh(y) * jnp.sqrt(1 + y**2),
    lambda t, y, p: jnp.sqrt(1 + y**2),
    {"rate": fj.positive(1.0)},
)
"""Y = sinh(X), for dX = -rate X dt + dB."""

BENT_COUPLED = fj.Model(
    lambda t, y, p: _bent_slope(y) @ (-jnp.stack([p["alpha"], p["beta"]]) * _unbend(y)[::-1]),
    lambda t, y, p: p["beta"] * _bent_slope(y),
    {"alpha": 1.0, "beta": fj.positive(1.0)},
    dim=2,
)
"""Y = (X₁, X₂ + sin X₁), for the paper's system X. The map keeps volumes."""


def bend(x: Float[np.ndarray, "*k 2"]) -> Float[np.ndarray, "*k 2"]:
    """The map from the paper's system to `BENT_COUPLED`."""
    return np.stack([x[..., 0], x[..., 1] + np.sin(x[..., 0])], axis=-1)


def mode_covariance(first: float, second: float, hurst: float, t: Values) -> Values:
    """The covariance of ∫ exp(-rate (t - s)) dB over (0, t), for two rates of either sign."""
    t, power = np.asarray(t, dtype=float), 2 * hurst
    if abs(first + second) < 1e-6 * abs(first):
        nearby = (mode_covariance(first, second * (1 + e), hurst, t) for e in (-1e-4, 1e-4))
        return sum(nearby, np.zeros_like(t)) / 2

    def integral(rate: float) -> Values:
        """∫ exp(-rate u) H u^(2H - 1) du over (0, t)."""
        return t**power / 2 * special.hyp1f1(power, power + 1, -rate * t)

    total = first + second
    near = first * integral(first) + second * integral(second)
    far = first * integral(-first) + second * integral(-second)
    return (near + np.exp(-total * t) * far) / total


def ou_variance(rate: float, hurst: float, t: Values) -> Values:
    """The variance of the fOU process with sigma = 1, from a fixed start."""
    return mode_covariance(rate, rate, hurst, np.minimum(t, 200 / rate))


def coupled_covariance(alpha: float, beta: float, hurst: float, t: Values) -> Values:
    """The covariance `(..., 2, 2)` of the paper's system, for alpha > 0."""
    rates, modes = np.linalg.eig(np.array([[0, alpha], [beta, 0]]))
    loads = np.linalg.inv(modes)
    rows = [np.stack([mode_covariance(a, b, hurst, t) for b in rates], axis=-1) for a in rates]
    return beta**2 * modes @ (np.stack(rows, axis=-2) * (loads @ loads.T)) @ modes.T


def ou_objective(rate: float, hurst: float, times: Values, values: Values) -> float:
    """The paper's objective for a path of the fOU process from 0, without its constant."""
    variance = ou_variance(rate, hurst, times[1:])
    return float(-np.sum(values[1:] ** 2 / variance + np.log(variance)) / 2)


def ou_score(rate: float, hurst: float, times: Values, values: Values) -> float:
    """The derivative of `ou_objective` in the rate."""
    up, down = (ou_objective(rate * (1 + e), hurst, times, values) for e in (1e-5, -1e-5))
    return (up - down) / (2e-5 * rate)


def ou_maximum(hurst: float, times: Values, values: Values) -> float:
    """The rate at which `ou_objective` is highest."""
    return maximum(lambda rate: ou_objective(rate, hurst, times, values), 1e-3, 100.0)


def geometric_maximum(hurst: float, times: Values, values: Values) -> tuple[float, float]:
    """The mu and sigma at which the paper's objective for the geometric model is highest."""
    t, growth = times[1:] - times[0], np.log(values[1:] / values[0])
    weights = t ** (-2 * hurst)
    mu = np.sum(weights * t * growth) / np.sum(weights * t**2)
    return float(mu), float(np.mean(weights * (growth - mu * t) ** 2) ** 0.5)


def maximum(objective: Callable[[float], float], low: float, high: float) -> float:
    """Where a function of one positive number is highest."""
    bounds, options = np.log([low, high]), {"xatol": 1e-8}
    found = optimize.minimize_scalar(
        lambda x: -objective(np.exp(x)), bounds=bounds, options=options
    )
    return float(np.exp(found.x))

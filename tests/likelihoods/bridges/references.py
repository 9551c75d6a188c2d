"""Nonlinear models with a known likelihood: smooth maps of linear ones, computed densely."""

import jax.numpy as jnp
import numpy as np
from observing import observe
from scipy.linalg import expm
from scipy.stats import multivariate_normal

import fracjax as fj
from fracjax._model.model import equation_of

GOMPERTZ = fj.Model(
    lambda t, y, p: -p["rate"] * y * jnp.log(y),
    lambda t, y, p: p["sigma"] * y,
    {"rate": fj.positive(1.0), "sigma": fj.positive(1.0)},
)
"""Y = exp(X) for dX = -rate X dt + sigma dB."""

TURN = np.array([[1.0, -0.6], [0.3, 0.8]])


def bend(x):
    """(x₁, x₂) to (x₁, x₂ + x₁² / 2), on the last axis."""
    return np.stack([x[..., 0], x[..., 1] + x[..., 0] ** 2 / 2], axis=-1)


def _bent_drift(t, y, p):
    pull = -p["rate"] * (TURN * jnp.stack([y[0], y[1] - y[0] ** 2 / 2])[None]).sum(axis=1)
    return jnp.stack([pull[0], pull[1] + y[0] * pull[0]])


BENT = fj.Model(
    _bent_drift,
    lambda t, y, p: p["sigma"] * jnp.array([[1.0, 0.0], [y[0], 1.0]]),
    {"rate": fj.positive(1.0), "sigma": fj.positive(1.0)},
    dim=2,
)
"""Y = bend(X) for dX = -rate TURN X dt + sigma dB. The map preserves volume."""


def packed(model, data, dt=None, times=None):
    equation = equation_of(model)
    return equation, observe(equation, data, dt, times).pack()


def increment_covariance(times, hurst):
    power = abs(times[:, None] - times[None, :]) ** (2 * hurst)
    return -np.diff(np.diff(power, axis=0), axis=1) / 2


def linear_law(slope, sigma, hurst, times, pieces):
    """The flows and the shocks' covariance, for noise linear on `pieces` parts of each step."""
    slope, steps = np.atleast_2d(slope), np.diff(times)
    n, m = len(steps), len(slope)
    fine = np.append(times[:-1, None] + steps[:, None] * np.arange(pieces) / pieces, times[-1])
    left = steps[:, None] * np.arange(pieces, -1, -1) / pieces
    flows = expm(slope * left[..., None, None])
    weights = -np.diff(flows, axis=1) @ np.linalg.inv(slope) * (pieces / steps)[:, None, None, None]
    noise = increment_covariance(fine, hurst).reshape(n, pieces, n, pieces)
    shocks = np.einsum("ikad,ikjl,jlbd->iajb", weights, noise, weights, optimize=True)
    return flows[:, 0], sigma**2 * shocks.reshape(n * m, n * m)


def linear_loglik(slope, sigma, hurst, times, x, pieces):
    flows, covariance = linear_law(slope, sigma, hurst, times, pieces)
    x = x.reshape(len(times), -1)
    shocks = x[1:] - np.einsum("iab,ib->ia", flows, x[:-1])
    return multivariate_normal(cov=covariance).logpdf(shocks.ravel())


def linear_path(seed, slope, sigma, hurst, times, pieces=32):
    flows, covariance = linear_law(slope, sigma, hurst, times, pieces)
    normals = np.random.default_rng(seed).standard_normal(len(covariance))
    path = [np.full(flows.shape[1], 0.3)]
    shocks = (np.linalg.cholesky(covariance) @ normals).reshape(len(flows), -1)
    for flow, shock in zip(flows, shocks, strict=True):
        path.append(flow @ path[-1] + shock)
    return np.array(path)


def gompertz_path(seed, params, times):
    return np.exp(linear_path(seed, -params["rate"], params["sigma"], params["hurst"], times))


def gompertz_loglik(params, times, y, pieces):
    inner = linear_loglik(
        -params["rate"], params["sigma"], params["hurst"], times, np.log(y), pieces
    )
    return inner - np.log(y[1:]).sum()


def bent_path(seed, params, times):
    return bend(linear_path(seed, -params["rate"] * TURN, params["sigma"], params["hurst"], times))


def bent_loglik(params, times, y, pieces):
    x = np.stack([y[:, 0], y[:, 1] - y[:, 0] ** 2 / 2], axis=1)
    return linear_loglik(-params["rate"] * TURN, params["sigma"], params["hurst"], times, x, pieces)


def slopes(function, params, step=1e-4):
    """Central differences in each scalar parameter."""
    return {
        name: (function({**params, name: value + step}) - function({**params, name: value - step}))
        / (2 * step)
        for name, value in params.items()
    }


def _forcing(t, x, p):
    return p["push"] * (jnp.cos(p["frequency"] * t) + p["load"]) - p["rate"] * x


def _forced_drift(t, y, p):
    return _forcing(t, jnp.log(y / p["unit"]), p) * y


_FORCED = {"rate": fj.positive(0.5), "sigma": fj.positive(1.0), "push": 0.0}
_FORCED |= {"frequency": 1.0, "unit": 1.0}

FORCED_OU = fj.Model(_forcing, lambda t, x, p: p["sigma"], _FORCED, covariates=["load"])
"""dX = (push (cos(frequency t) + load) - rate X) dt + sigma dB."""

FORCED = fj.Model(_forced_drift, lambda t, y, p: p["sigma"] * y, _FORCED, covariates=["load"])
"""Y = unit exp(X) for the X of `FORCED_OU`."""


def forced_path(seed, hurst, times, load):
    """X at rate 1, sigma 0.4, push 0.5 and frequency 1."""
    free = linear_path(seed, -1.0, 0.4, hurst, times, pieces=8)[:, 0]
    loaded = [0.0]
    for step, level in zip(np.diff(times), load, strict=False):
        loaded.append(level + (loaded[-1] - level) * np.exp(-step))
    return free + 0.5 * (np.cos(times) + np.sin(times)) / 2 + 0.5 * np.array(loaded)


def knotted_paths(seed, drift, start, sigma, hurst, dt, rows, count, pieces=16):
    """Paths with additive noise, by the trapezoid rule at the knots of exact fractional noise."""
    size, step = (rows - 1) * pieces, dt / pieces
    lags = np.arange(size + 1.0)
    row = (abs(lags - 1) ** (2 * hurst) + (lags + 1) ** (2 * hurst)) / 2 - lags ** (2 * hurst)
    spectrum = np.fft.fft(np.append(row, row[-2:0:-1])).real / (2 * size)
    normals = np.random.default_rng(seed).standard_normal((count, 2 * size, 2)) @ [1, 1j]
    noise = sigma * step**hurst * np.fft.fft(np.sqrt(spectrum) * normals).real[:, :size]
    path = [np.full(count, start)]
    for change in noise.T:
        early = step * drift(path[-1])
        path.append(path[-1] + change + (early + step * drift(path[-1] + change + early)) / 2)
    return np.array(path[::pieces]).T

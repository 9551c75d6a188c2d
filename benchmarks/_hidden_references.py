"""Likelihoods of hidden states by dense matrices and by a grid. They share nothing with fracjax."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, linalg, special

Density = Callable[[np.ndarray], np.ndarray]
"""The log-density of each row's value, for states with the rows along their last axis."""


def ou_covariance(rows: int, dt: float, p: dict[str, float]) -> np.ndarray:
    """That of a stationary fractional Ornstein-Uhlenbeck process."""
    lags, power = p["rate"] * dt * np.arange(rows), 2 * p["hurst"]

    def ahead(u: float) -> np.ndarray:
        """The kink at u = lag is kept at an end of each part."""
        before = np.exp(-lags * (1 - u)) * (lags * u) ** power * lags
        far = 50 * u
        return before + 50 * (
            np.exp(-far) * (lags + far) ** power + np.exp(-lags - far) * far**power
        )

    total = integrate.quad_vec(ahead, 0, 1, epsabs=1e-11, epsrel=1e-11)[0]
    return p["sigma"] ** 2 / p["rate"] ** power * linalg.toeplitz(total / 4 - lags**power / 2)


def dense_sites(density: Density, mean: float, covariance: np.ndarray) -> np.ndarray:
    """Slopes and precisions of Gaussian factors that make a good proposal."""
    precision, sites = np.linalg.inv(covariance), np.zeros((2, len(covariance)))
    nodes = np.linspace(-8, 8, 161)[:, None]
    for _ in range(20):
        spread = np.linalg.inv(precision + np.diag(sites[1]))
        centre, variance = spread @ sites[0], np.diag(spread)
        gaps = centre + nodes * np.sqrt(variance)
        logs = density(mean + gaps) - nodes**2 / 2 - gaps * (sites[0] - sites[1] * gaps / 2)
        first = np.sum((weights := special.softmax(logs, axis=0)) * gaps, axis=0)
        second = np.sum(weights * (gaps - first) ** 2, axis=0)
        sites += 0.7 * np.array([first / second - centre / variance, 1 / second - 1 / variance])
    return sites


def dense_loglik(
    density: Density, mean: float, covariance: np.ndarray, sites: np.ndarray, normals: np.ndarray
) -> tuple[float, float]:
    """The log-likelihood by importance sampling on mirrored `normals`, and its standard error."""
    inverse = np.linalg.inv(covariance)
    spread = np.linalg.inv(inverse + np.diag(sites[1]))
    root, centre = np.linalg.cholesky(spread), spread @ sites[0]
    base = (
        np.log(np.diag(root)).sum() - np.linalg.slogdet(covariance)[1] / 2 + centre @ sites[0] / 2
    )
    moves = normals @ root.T
    logs = [
        np.sum(density(mean + gaps) - gaps * (sites[0] - sites[1] * gaps / 2), axis=1)
        for gaps in (centre + moves, centre - moves)
    ]
    pairs = np.logaddexp(*logs) - np.log(2)
    weights = np.exp(pairs - pairs.max())
    error = weights.std() / weights.mean() / np.sqrt(len(pairs))
    return base + pairs.max() + np.log(weights.mean()), error


def grid_loglik(values: np.ndarray, dt: float, p: dict[str, float], cells: int = 201) -> float:
    """The double well at H = 1/2 under a flat first state, by its generator on a grid.

    The transition matrix is spectral in space and exact in time.
    """
    states, width = np.linspace(-3.2, 3.2, cells, retstep=True)
    apart = np.subtract.outer(np.arange(cells), np.arange(cells))
    second = np.where(apart, -2 * (-1.0) ** apart / np.maximum(apart**2, 1), -(np.pi**2) / 3)
    a, b, variance = p["a"], p["b"], p["sigma"] ** 2
    drift, slope = a * states - b * states**3, a - 3 * b * states**2
    # Scaled by the root of the stationary density, the generator is symmetric.
    generator = variance / 2 * second / width**2 - np.diag(drift**2 / variance + slope) / 2
    rates, modes = np.linalg.eigh(generator)
    logs = (a * states**2 / 2 - b * states**4 / 4) / variance
    kernel = (modes * np.exp(dt * rates)) @ modes.T
    moves = np.where(kernel > 1e-13, kernel * np.exp(np.minimum(logs[:, None] - logs, 30)), 0.0)
    seen = np.exp(-((values[:, None] - states) ** 2) / (2 * p["noise"] ** 2))
    seen /= np.sqrt(2 * np.pi) * p["noise"]
    mass, total = np.full(cells, width), 0.0
    for row in seen:
        total += np.log(share := mass @ row)
        mass = moves @ (mass * row / share)
    return total


def distance(loglik: Callable[[dict[str, float]], float], fit: Any) -> np.ndarray:
    """How far a fit is from the maximum of another likelihood, in its standard errors.

    It is one Newton step, with the fit's covariance and central differences along its axes.
    """
    centre, root = np.array([fit.params[name] for name in fit.free]), np.linalg.cholesky(fit.cov)
    held = {name: float(value) for name, value in fit.params.items()}

    def at(point: np.ndarray) -> float:
        return loglik(held | dict(zip(fit.free, point, strict=True)))

    slopes = [(at(centre + 0.01 * axis) - at(centre - 0.01 * axis)) / 0.02 for axis in root.T]
    return -(root @ slopes) / np.sqrt(np.diag(fit.cov))

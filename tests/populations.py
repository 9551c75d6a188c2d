"""Populations simulated and evaluated by dense algebra, without the package."""

import numpy as np
from dense import fbm_covariance, logpdf, stationary
from scipy import special


def track_covariance(times, hurst, exposure=0.0):
    """Of fractional Brownian motion, averaged over each exposure, relative to its first row."""
    lags = abs(times[:, None] - times)
    if exposure:
        power = 2 * hurst + 2
        squares = (lags + exposure) ** power + abs(lags - exposure) ** power - 2 * lags**power
        squares = (squares - 2 * exposure**power) / (power * (power - 1) * exposure**2)
        return (squares[1:, :1] + squares[:1, 1:] - squares[1:, 1:]) / 2
    return fbm_covariance(times[1:] - times[0], hurst)


def track_loglik(values, times, sigma, hurst, noise=0.0, exposure=0.0, velocity=0.0, spread=0.0):
    """Of one track with independent axes, whose velocities are normal with this spread."""
    values, elapsed = values.reshape(len(times), -1), times[1:] - times[0]
    covariance = sigma**2 * track_covariance(times, hurst, exposure)
    covariance += noise**2 * (np.eye(len(elapsed)) + 1)
    axes = np.broadcast_arrays(np.zeros(values.shape[1]), velocity, spread)[1:]
    return sum(
        logpdf(axis[1:] - axis[0], mean * elapsed, covariance + own**2 * np.outer(elapsed, elapsed))
        for axis, mean, own in zip(values.T, *axes, strict=True)
    )


def tracks(seed, lengths, sigmas, hursts=0.5, dt=1.0, noise=0.0, exposure=0.0, dim=2):
    random, found = np.random.default_rng(seed), []
    for length, sigma, hurst in np.broadcast(lengths, sigmas, hursts):
        factor = np.linalg.cholesky(track_covariance(dt * np.arange(length), hurst, exposure))
        moved = np.vstack([np.zeros(dim), sigma * factor @ random.normal(size=(length - 1, dim))])
        found.append(random.normal(0, 3, dim) + moved + random.normal(0, noise, moved.shape))
    return found


def trap_covariance(times, rate, sigma, hurst):
    lags, index = np.unique(np.round(abs(times[:, None] - times), 11), return_inverse=True)
    settled = np.array([stationary(rate * lag, hurst) for lag in lags])
    return sigma**2 * settled[index] / rate ** (2 * hurst)


def over_normal(function, points=201):
    """log E exp function(Z) for a standard normal Z, on a fine grid."""
    nodes = np.linspace(-6, 6, points)
    weights = special.softmax(-(nodes**2) / 2)
    return special.logsumexp([function(node) for node in nodes], b=weights)

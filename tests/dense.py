"""Dense Gaussian answers that share nothing with the package."""

import numpy as np
from scipy import integrate, linalg, stats


def fbm_covariance(times, hurst):
    t = np.asarray(times, float)
    s = t[:, None]
    return (s ** (2 * hurst) + t ** (2 * hurst) - abs(s - t) ** (2 * hurst)) / 2


def ou_covariance(times, rate, hurst):
    """Covariance of dY = -rate Y dt + dB from Y(0) = 0, through the stationary autocovariance."""
    t = np.concatenate([[0.0], times])
    lags, index = np.unique(np.round(abs(t[:, None] - t), 11), return_inverse=True)
    stationary = np.array([_stationary(rate * lag, hurst) for lag in lags])[index]
    undo = np.column_stack([-np.exp(-rate * t[1:]), np.eye(len(times))])
    return undo @ stationary @ undo.T / rate ** (2 * hurst)


def _stationary(lag, hurst):
    def smoothed(u):
        return np.exp(-u) * ((lag + u) ** (2 * hurst) + abs(lag - u) ** (2 * hurst)) / 4

    cuts = [0.0, min(lag, 45.0), 45.0]
    parts = [integrate.quad(smoothed, *cuts[i : i + 2], epsabs=1e-12, epsrel=1e-12) for i in (0, 1)]
    return sum(part[0] for part in parts) - lag ** (2 * hurst) / 2


def ou_moments(times, y0, params):
    """Mean and covariance of `ou()` at `times[1:]`."""
    t = np.asarray(times[1:]) - times[0]
    mean = params["mean"] + (y0 - params["mean"]) * np.exp(-params["rate"] * t)
    return mean, params["sigma"] ** 2 * ou_covariance(t, params["rate"], params["hurst"])


def logpdf(values, mean, covariance):
    """The Gaussian log-density of the entries that are not NaN."""
    values = np.ravel(values)
    seen = ~np.isnan(values)
    factor = linalg.cholesky(covariance[np.ix_(seen, seen)], lower=True)
    white = linalg.solve_triangular(factor, (values - np.ravel(mean))[seen], lower=True)
    return stats.norm.logpdf(white).sum() - np.log(np.diag(factor)).sum()


def draw(seed, mean, covariance):
    normals = np.random.default_rng(seed).standard_normal(len(covariance))
    return np.ravel(mean) + np.linalg.cholesky(covariance) @ normals


def linear_moments(times, y0, slope, constant, diffusion, hurst, cells):
    """Mean and covariance of any linear model at `times[1:]`, on a grid `cells` times finer."""
    fine = np.interp(np.arange((len(times) - 1) * cells + 1) / cells, range(len(times)), times)
    dim, width = np.shape(diffusion(fine[0]))
    noise = np.diff(np.diff(fbm_covariance(fine - fine[0], hurst), axis=0), axis=1)
    mean, response = np.asarray(y0, float), np.zeros((dim, len(fine) - 1, width))
    means, responses = [], []
    for k, length in enumerate(np.diff(fine)):
        t = fine[k] + length / 2
        half = linalg.expm(slope(t) * length / 2)
        mean = half @ (half @ mean + constant(t) * length)
        response = np.tensordot(half @ half, response, 1)
        response[:, k] = half @ diffusion(t)
        if (k + 1) % cells == 0:
            means.append(mean)
            responses.append(response.copy())
    stacked = np.concatenate(responses)
    covariance = sum(stacked[..., j] @ noise @ stacked[..., j].T for j in range(width))
    return np.concatenate(means), covariance

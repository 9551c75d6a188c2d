"""Short noisy tracks of fBm, their prior, and their posterior by dense quadrature."""

import warnings
from functools import cache

import dense
import numpy as np
import numpyro.distributions as dist
from scipy import linalg, special

import fracjax as fj

FBM, TIMES = fj.models.fbm(), 0.5 * np.arange(20)
HOW = {"dt": 0.5, "measurement_noise": True, "fixed": {"velocity": 0.0}}
PRIOR = {
    "sigma": dist.LogUniform(0.25, 4.0),
    "hurst": dist.Uniform(0.0, 1.0),
    "noise": dist.Uniform(0.0, 1.0),
}


def from_the_prior(seed):
    random = np.random.default_rng(seed)
    sigma, hurst, noise = 4 ** random.uniform(-1, 1), *random.uniform(size=2)
    factor = linalg.cholesky(dense.fbm_covariance(TIMES[1:], hurst))
    path = np.append(0.0, sigma * random.standard_normal(19) @ factor)
    return path + noise * random.standard_normal(20), [sigma, hurst, noise]


def quietly(function, *arguments, **keywords):
    """The maximum of a short track's likelihood often lies on a boundary."""
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments, **keywords)


@cache
def fitted(seed):
    return quietly(fj.fit, FBM, from_the_prior(seed)[0], **HOW)


def quadrature(tracks):
    """Under `PRIOR`: the log-evidence, and each parameter's mean and standard deviation."""
    nodes, weights = np.polynomial.legendre.leggauss(48)
    grids = {"hurst": (nodes + 1) / 2, "sigma": 4**nodes, "noise": (nodes + 1) / 2}
    moved, logs = np.array([track[1:] - track[0] for track in tracks]).T, []
    for hurst in grids["hurst"]:
        own = dense.fbm_covariance(TIMES[1:], hurst)
        values, vectors = linalg.eigh(np.eye(19) + 1, own)
        variances = grids["sigma"][:, None, None] ** 2 + grids["noise"][:, None] ** 2 * values
        squares = np.sum((vectors.T @ moved) ** 2, axis=1)
        volume = np.log(2 * np.pi * variances).sum(axis=2) + np.linalg.slogdet(own)[1]
        logs.append(-(np.sum(squares / variances, axis=2) + len(tracks) * volume) / 2)
    logs = logs + np.log(np.einsum("i,j,k", *[weights / 2] * 3))
    evidence, moments = special.logsumexp(logs), {}
    for axis, (name, grid) in enumerate(grids.items()):
        mass = np.exp(np.moveaxis(logs, axis, 0) - evidence).sum(axis=(1, 2))
        moments[name] = mass @ grid, np.sqrt(mass @ (grid - mass @ grid) ** 2)
    return evidence, moments

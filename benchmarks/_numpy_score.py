"""The paper's score for the fOU process as printed, in vectorised NumPy: a baseline for speed.

The model is dY = -rate Y dt + dB from 0. With v = Var Y, the weights are H₍₁₎ = Y/v and
H₍₁,₁₎ = Y²/v² - 1/v. One set of paths serves all observations, and the Cholesky factor, which does
not depend on the rate, is computed once.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]


def score(
    rng: np.random.Generator,
    rate: float,
    values: Values,
    *,
    hurst: float = 0.6,
    dt: float = 1.0,
    n_paths: int = 500,
    steps: int = 500,
) -> float:
    """Σ Vᵢ/Wᵢ for `values` at 0, dt, 2 dt, …, from `n_paths` paths of `steps` Euler steps.

    An observation that no path exceeds has V = W = 0 and is left out.
    """
    numerators, densities = terms(rng, rate, values, hurst, dt, n_paths, steps)
    reached = densities != 0
    return float(np.sum(numerators[reached] / densities[reached]))


def terms(
    rng: np.random.Generator,
    rate: float,
    values: Values,
    hurst: float,
    dt: float,
    n_paths: int,
    steps: int,
) -> tuple[Values, Values]:
    """V and W at each observation after the first."""
    count = len(values) - 1
    substeps = -(-steps // count)
    length = dt / substeps
    factor = _factor(hurst, count * substeps) * length**hurst
    # Euler's scheme is linear, so DY and its derivative in the rate are tables of powers.
    lags = substeps * np.arange(1, count + 1)[:, None] - 1 - np.arange(count * substeps)
    decay, ahead = 1 - rate * length, np.maximum(lags, 0)
    loads = np.where(lags >= 0, decay**ahead, 0.0) @ factor
    slopes = (-length * ahead * decay ** np.maximum(lags - 1, 0)) @ factor
    normals = rng.standard_normal((count * substeps, n_paths))
    y, dy = loads @ normals, slopes @ normals
    v, dv = np.sum(loads**2, axis=1)[:, None], 2 * np.sum(loads * slopes, axis=1)[:, None]
    second = y**2 / v**2 - 1 / v
    dsecond = 2 * y * dy / v**2 - 2 * y**2 * dv / v**3 + dv / v**2
    excess = y - values[1:, None]
    above = excess > 0
    return np.mean(above * (dy * second + excess * dsecond), axis=1), np.mean(above * y / v, axis=1)


@cache
def _factor(hurst: float, steps: int) -> Values:
    """The Cholesky factor of the covariance of unit steps of the noise."""
    lags = abs(np.subtract.outer(np.arange(steps), np.arange(steps)))
    power = 2 * hurst
    return np.linalg.cholesky(((lags + 1) ** power + abs(lags - 1) ** power) / 2 - lags**power)

"""fGn from a dense factor, which shares no code with the package."""

from functools import cache

import numpy as np
import pytest
from scipy import linalg


def _covariance(n, hurst):
    power = np.abs(np.arange(-1.0, n + 1)) ** (2 * hurst)
    return linalg.toeplitz(np.diff(power, 2) / 2)


@cache
def _factor(n, hurst):
    return np.linalg.cholesky(_covariance(n, hurst))


@pytest.fixture(scope="session")
def covariance():
    return _covariance


@pytest.fixture(scope="session")
def noise():
    def draw(n, hurst, count=None, seed=0):
        shape = (n,) if count is None else (count, n)
        return np.random.default_rng(seed).standard_normal(shape) @ _factor(n, hurst).T

    return draw

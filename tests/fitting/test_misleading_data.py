"""Data on which the defaults mislead: what the fit says, and what robust errors make of them."""

import warnings

import dense
import numpy as np
import pytest
from scipy import linalg, signal

import fracjax as fj

FBM, OU = fj.models.fbm(), fj.models.ou()


def volatile(count):
    """Uncorrelated steps of variance 1, whose log volatility has a correlation of 0.97."""
    shocks, signs = np.random.default_rng(0).standard_normal((2, count, 2500))
    level = signal.lfilter([0.5 * np.sqrt(1 - 0.97**2)], [1.0, -0.97], shocks)
    return (np.exp(level - 0.25) * signs)[:, 500:].cumsum(axis=1)


@pytest.mark.slow
def test_robust_intervals_cover_h_and_sigma_under_lasting_volatility():
    batch = fj.fit_batch(FBM, volatile(128), dt=1.0, cov_type="robust")
    for name, truth in {"hurst": 0.5, "sigma": 1.0}.items():
        low, high = batch.conf_int()[name]
        assert np.mean((low < truth) & (truth < high)) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 128)


def test_the_summary_names_robust_errors_only_for_clustered_volatility():
    steady = np.random.default_rng(0).standard_normal(2000).cumsum()
    assert "cov_type='robust'" in fj.fit(FBM, volatile(1)[0], dt=1.0).summary()
    assert "cov_type='robust'" not in fj.fit(FBM, steady, dt=1.0).summary()


def test_many_short_paths_in_equilibrium_are_told_of_the_stationary_start():
    covariance = linalg.toeplitz([dense.stationary(0.2 * lag, 0.25) for lag in range(11)])
    tracks = np.random.default_rng(0).standard_normal((400, 11)) @ linalg.cholesky(covariance)
    with pytest.warns(fj.DataWarning, match="start='stationary'"):
        fj.fit(OU, list(tracks), dt=0.2)
    released = tracks - np.exp(-0.2 * np.arange(11)) * (tracks[:, :1] - 1)
    with warnings.catch_warnings(action="error"):
        fj.fit(OU, list(released), dt=0.2)
        fj.fit(OU, list(tracks), dt=0.2, start="first")

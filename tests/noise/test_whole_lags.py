"""The few exponentials that stand for the memory on an even grid."""

import numpy as np
import pytest

from fracjax._noise import memory, whole_lags


@pytest.mark.parametrize("octaves", [3, 6, 9, 15])
@pytest.mark.parametrize("hurst", [0.05, 0.3, 0.7, 0.99])
def test_they_give_the_covariances_of_fractional_gaussian_noise(octaves, hurst):
    rates, lags = memory.rates(octaves), np.arange(1, 2**octaves + 1, dtype=np.longdouble)
    integrals = np.append(-np.expm1(-rates[:-1]) / rates[:-1], 1.0)
    weights = whole_lags.shares(octaves) @ (memory.weights(np.array(hurst), rates) * integrals**2)
    found = whole_lags.decays(octaves)[None] ** (lags[:, None].astype(float) - 1) @ weights
    exact = ((lags + 1) ** (2 * hurst) - 2 * lags ** (2 * hurst) + (lags - 1) ** (2 * hurst)) / 2
    np.testing.assert_allclose(found, exact.astype(float), rtol=0, atol=2e-6)


@pytest.mark.parametrize("octaves", range(3, 31, 3))
def test_the_decays_rise_from_zero_to_one(octaves):
    decays = whole_lags.decays(octaves)
    assert (decays[0], decays[-1]) == (0.0, 1.0)
    assert (np.diff(decays) > 0).all()

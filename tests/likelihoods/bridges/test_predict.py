"""Predictions of Y = exp(X) against dense conditioning of the linear X, and of a double well."""

import numpy as np
import pytest
from likelihoods.bridges import references as ref
from likelihoods.bridges.predicting import predicted
from scipy import stats

import fracjax as fj

PARAMS = {"rate": 1.0, "sigma": 0.5, "hurst": 0.3}
TIMES = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.4, 24))


def dense_law(x, steps):
    """The mean and deviation of each x given the values up to `steps` rows before it."""
    flows, shocks = ref.linear_law(-1.0, 0.5, 0.3, TIMES[: len(x)], 32)
    carry = np.linalg.inv(np.eye(len(x) - 1) - np.diag(flows[1:, 0, 0], -1))
    prior, covariance = carry[:, 0] * flows[0, 0, 0] * x[0], carry @ shocks @ carry.T
    laws = np.full((2, len(x)), np.nan)
    for row in range(steps, len(x)):
        known = np.flatnonzero(np.isfinite(x[1 : row - steps + 1]))
        gain = np.linalg.solve(covariance[np.ix_(known, known)], covariance[known, row - 1])
        mean = prior[row - 1] + gain @ (x[1:] - prior)[known]
        variance = covariance[row - 1, row - 1] - gain @ covariance[known, row - 1]
        laws[:, row] = mean, variance**0.5
    return laws


@pytest.fixture(scope="module")
def paths():
    found = [ref.gompertz_path(seed, PARAMS, TIMES[:n])[:, 0] for seed, n in enumerate((24, 8))]
    found[0][[9, 15, 16]] = np.nan
    return found


def predict(paths, steps):
    return predicted(ref.GOMPERTZ, PARAMS, paths, steps, times=[TIMES, TIMES[:8]])


@pytest.mark.slow
@pytest.mark.parametrize("steps", [1, 4])
def test_the_law_is_that_of_dense_conditioning_with_gaps_and_two_paths(paths, steps):
    law, values = predict(paths, steps), np.concatenate(paths)
    mean, std = np.hstack([dense_law(np.log(y), steps) for y in paths])
    for score in (-1.0, 0.0, 1.0):
        quantile = law("quantile", stats.norm.cdf(score))
        # The error of a central quantile of 1024 independent draws is 0.04 deviations.
        np.testing.assert_allclose((np.log(quantile) - mean) / std, score + 0 * mean, atol=0.12)
    expected = stats.norm.logpdf(np.log(values), mean, std) - np.log(values)
    assert abs(np.nanmean(law("logpdf") - expected)) < 0.05


@pytest.mark.slow
def test_no_prediction_sees_its_own_row_or_a_later_one(paths):
    changed = [paths[0].copy(), 3 * paths[1]]
    changed[0][12:] *= 5
    changed[0][13] = np.nan
    for steps in (1, 4):
        before, after = predict(paths, steps)("mean"), predict(changed, steps)("mean")
        np.testing.assert_allclose(after[: 12 + steps], before[: 12 + steps], rtol=1e-12)
        assert after[12 + steps] > 1.2 * before[12 + steps]


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_transforms_of_a_coarsely_sampled_double_well_are_uniform():
    truth = {"a": 1.0, "b": 1.0, "sigma": 0.7, "hurst": 0.7}
    # Each short path gives one independent transform at each horizon.
    paths = ref.knotted_paths(0, lambda y: y - y**3, 1.0, 0.7, 0.7, 0.4, 7, 146)
    for steps in (1, 5):
        law = predicted(fj.models.double_well(), truth, list(paths), steps, dt=0.4)
        assert stats.kstest(law("cdf")[6::7], "uniform").pvalue > 0.001


@pytest.mark.slow
def test_a_geometric_forecast_has_exact_quantiles_whatever_the_key():
    x = 0.2 * np.cumsum(np.asarray(fj.fgn(0, 51, hurst=0.7)))
    options = {"dt": 1.0, "fixed": {"hurst": 0.7}}
    ours = fj.fit(fj.models.geometric(), np.exp(x), **options).forecast(steps=5, n_paths=50)
    exact = fj.fit(fj.models.fbm(), x, **options).forecast(steps=5)
    gap = (np.log(ours.quantile(0.01)) - exact.quantile(0.01)) / exact.std
    np.testing.assert_allclose(gap, 0, atol=0.01)

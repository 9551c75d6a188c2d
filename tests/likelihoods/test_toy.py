"""A new likelihood needs only its filter: fits, batches and errors come with it."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest

import fracjax as fj
from fracjax._likelihoods import select
from fracjax._likelihoods.base import Filtered, Likelihood
from fracjax._likelihoods.estimator import Estimator
from fracjax._likelihoods.predictive import Normal


@dataclass(frozen=True)
class RandomWalk(Likelihood):
    def filter(self, params, series, key=None):
        steps = series.grid.steps[:, None]
        mean = jnp.roll(series.values, 1, axis=0) + params["velocity"] * steps
        law = Normal(mean, params["sigma"] * jnp.sqrt(steps))
        terms = jnp.where(series.observed, law.logpdf(series.values), 0.0)
        residuals = jnp.where(series.observed, (series.values - mean) / law.std, jnp.nan)
        return Filtered(terms.sum(axis=1), law, residuals)


class RandomWalkEstimator(Estimator):
    @property
    def likelihood(self):
        return RandomWalk(self.equation)


def test_a_toy_likelihood_fits_batches_and_reports_errors(monkeypatch):
    monkeypatch.setattr(select, "full_estimator", lambda equation, how: RandomWalkEstimator)
    steps = np.random.default_rng(0).normal(0.3, 2.0, size=(3, 200))
    walks = np.pad(steps.cumsum(axis=1), [(0, 0), (1, 0)])
    given = {"dt": 1.0, "fixed": {"hurst": 0.5}}
    fit = fj.fit(fj.models.fbm(), walks[0], **given)
    batch = fj.fit_batch(fj.models.fbm(), walks, **given)

    sigma = steps.std(axis=1)
    assert batch.params["velocity"] == pytest.approx(steps.mean(axis=1), abs=2e-3)
    assert batch.params["sigma"] == pytest.approx(sigma, rel=1e-3)
    assert batch.stderr["velocity"] == pytest.approx(sigma / np.sqrt(200), rel=5e-3)
    assert fit.stderr["sigma"] == pytest.approx(sigma[0] / np.sqrt(400), rel=5e-3)
    assert fit.residuals == pytest.approx((steps[0] - steps[0].mean()) / sigma[0], abs=2e-3)
    assert "Converged" in fit.summary()
    traced = fj.estimate(fj.models.fbm(), walks[0], **given)
    assert traced.params["sigma"] == pytest.approx(sigma[0], rel=1e-3)

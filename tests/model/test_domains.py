"""Simulating a state whose noise vanishes at the edges of its domain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import fracjax as fj

TIMES = 0.1 * np.arange(301)
JACOBI = fj.Model(
    lambda t, y, p: p["mean"] - y, lambda t, y, p: 0.6 * jnp.sqrt(y * (1 - y)), {"mean": 0.2}
)


@jax.jit
def jacobi_paths(mean):
    return fj.simulate(0, JACOBI, {"mean": mean, "hurst": 0.5}, 0.5, TIMES, n_paths=100)


@pytest.mark.slow
@pytest.mark.parametrize("mean", [0.2, 0.8])
def test_a_jacobi_process_has_its_beta_law(mean):
    """Itô's drift is mean + 0.09 - 1.18 y, which keeps the state off both edges."""
    paths = np.asarray(jacobi_paths(mean))
    assert ((paths > 0) & (paths < 1)).all()
    law = stats.beta((mean + 0.09) / 0.18, (1.09 - mean) / 0.18)
    nearly_independent = paths[:, 50::50].ravel()
    assert stats.kstest(nearly_independent, law.cdf).pvalue > 1e-3
    means = paths[:, 50:].mean(axis=1)
    assert abs(means.mean() - law.mean()) < 4 * stats.sem(means)


@pytest.mark.slow
def test_a_drift_that_leads_out_of_the_domain_is_not_stopped():
    assert np.isnan(jacobi_paths(-0.5)[:, -1]).all()

"""Intervals, posteriors and replicates of a mixture whose regimes cannot be mistaken.

The fractions are then those of a multinomial sample, which has closed forms.
"""

from functools import cache

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import fracjax as fj

pytestmark = pytest.mark.slow

COUNTS, SIGMAS = np.array([30, 24, 6]), np.array([0.01, 1.0, 100.0])


@cache
def mixture():
    steps = np.repeat(SIGMAS, COUNTS)[:, None] * np.random.default_rng(0).standard_normal((60, 8))
    model = fj.population(fj.models.fbm(), regimes=3, by_regime=["sigma"])
    return fj.fit(model, list(steps.cumsum(axis=1)), dt=1.0, fixed={"velocity": 0, "hurst": 0.5})


def test_the_last_fraction_has_the_binomial_likelihoods_interval():
    def excess(share):
        deviance = 2 * (stats.binom.logpmf(6, 60, 0.1) - stats.binom.logpmf(6, 60, share))
        return deviance - stats.chi2.ppf(0.95, 1)

    low, high = mixture().conf_int()["fraction"]
    expected = [optimize.brentq(excess, 0.1, end) for end in (1e-6, 0.9)]
    assert [low[2], high[2]] == pytest.approx(expected, rel=0.01)
    np.testing.assert_allclose(mixture().history["fraction"].sum(axis=1), 1.0)
    lines = {line.split()[0]: line for line in mixture().summary().splitlines() if line}
    assert " to " in lines["fraction[2]"] and " to " in lines["D[2]"]
    with pytest.raises(fj.InputError, match="say nothing about a regime"):
        mixture().p_value({"fraction[0]": 0})


def test_a_dirichlet_prior_gives_a_dirichlet_posterior():
    prior = np.array([1.0, 2.0, 8.0])
    posterior = mixture().posterior({"fraction": dist.Dirichlet(prior)}, draws=1000)
    exact = stats.dirichlet(prior + COUNTS)
    assert posterior.converged
    errors = np.sqrt(exact.var() / posterior.ess)
    assert (abs(posterior.mean["fraction"] - exact.mean()) < 4 * errors).all()
    np.testing.assert_allclose(posterior.std["fraction"], np.sqrt(exact.var()), rtol=0.1)


def test_replicates_draw_a_regime_for_each_path():
    params = mixture().params
    expected = params["fraction"] @ params["sigma"] ** 2
    assert mixture().msd([1])["model"].item() == pytest.approx(expected, rel=0.04)

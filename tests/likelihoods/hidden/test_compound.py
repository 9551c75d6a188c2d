"""The law of an observation whose state is uncertain, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from observing import observe
from scipy import special, stats

import fracjax as fj
from fracjax._likelihoods.hidden.compound import Compound, GaussianStates, SampledStates
from fracjax._likelihoods.hidden.laws import impossible_row, rows_of
from fracjax._likelihoods.hidden.marginals import student_cdf
from fracjax._model.model import equation_of

PARAMS = {"rate": 1.0, "mean": 0.0, "sigma": 1.0, "hurst": 0.5}
MEAN, STD = np.array([0.3, -0.5, 1.0]), np.array([0.1, 0.5, 2.0])
GRID = np.linspace(-8, 8, 4001)


def equation_with(law):
    ou = fj.models.ou()
    return equation_of(fj.Model(ou.drift, ou.diffusion, ou.params, observe=lambda t, y, p: law(y)))


def summary(law, values, states=None):
    """The mean, std, density, distribution and 5% quantile of three rows."""
    equation = equation_with(law)
    states = states or GaussianStates(MEAN[:, None], STD[:, None, None] ** 2)

    def read(series, states):
        found = Compound(equation, PARAMS, rows_of(series), states)
        at = found.logpdf(series.values), found.cdf(series.values)
        return found.mean, found.std, jnp.exp(at[0]), at[1], found.quantile(0.05)

    series = observe(equation, values, 1.0, None).pack(3)
    return [np.asarray(part)[:, 0] for part in jax.jit(read)(series, states)]


def averaged(function):
    return special.softmax(-(GRID**2) / 2) @ function(MEAN + STD * GRID[:, None])


@pytest.mark.parametrize("df", [0.7, 4.5, 300.0])
def test_students_distribution_function(df):
    t = np.concatenate([-np.geomspace(30, 1e-3, 40), [0.0], np.geomspace(1e-3, 30, 40)])
    np.testing.assert_allclose(jax.jit(student_cdf)(t, df), stats.t.cdf(t, df), rtol=1e-7)


def test_normal_errors_that_are_wide_or_sharp_beside_the_state():
    values, exact = np.array([0.5, 1.0, -2.0]), stats.norm(MEAN, np.hypot(STD, 0.2))
    expected = exact.mean(), exact.std(), exact.pdf(values), exact.cdf(values), exact.ppf(0.05)
    found = summary(lambda y: dist.Normal(y, 0.2), values)
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.slow
def test_ordered_categories():
    values, cuts = np.array([0.0, 2.0, 1.0]), np.array([-3.0, 1.0])
    below = np.stack([averaged(lambda x, cut=cut: special.expit(cut - x)) for cut in cuts])
    cdf = np.vstack([below, np.ones(3)])
    chances, levels = np.diff(cdf, axis=0, prepend=0), np.arange(3)
    mean, at = levels @ chances, (values.astype(int), np.arange(3))
    std = np.sqrt(levels**2 @ chances - mean**2)
    expected = mean, std, chances[at], cdf[at], np.argmax(cdf >= 0.05, axis=0)
    found = summary(lambda y: dist.OrderedLogistic(y, cuts), values)
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.slow
def test_counts_at_sampled_states_and_a_row_without_a_law():
    values, weights = np.array([0.0, 60.0, 1.0]), np.array([0.25, 0.75])
    rates = np.array([[0.5, 2.0], [40.0, 70.0], [np.nan, np.nan]])
    states = SampledStates(np.log(rates)[:, None], weights[None])
    mean, exact = rates @ weights, stats.poisson(rates)
    cdf = exact.cdf(np.arange(200)[:, None, None]) @ weights
    expected = [
        mean,
        np.sqrt((rates + rates**2) @ weights - mean**2),
        exact.pmf(values[:, None]) @ weights,
        exact.cdf(values[:, None]) @ weights,
        np.argmax(cdf >= 0.05, axis=0) + 0 * mean,
    ]
    found = summary(lambda y: dist.Poisson(jnp.exp(y)), values, states)
    np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.slow
def test_a_value_outside_a_transformed_laws_true_support_is_named():
    def law(y):
        return dist.TransformedDistribution(
            dist.Beta(jnp.exp(y), 1.0), dist.transforms.ExpTransform()
        )

    equation = equation_with(law)
    why = impossible_row(equation, PARAMS, observe(equation, [1.5, 2.0, 9.0, 1.1], 1.0, None))
    assert why.startswith("The value at row 2 (y = 9.0) is outside the support")

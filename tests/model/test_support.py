"""Densities have no mass outside a law's true support, even after the law has passed `jit`."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import AffineTransform, ExpTransform

from fracjax._model.support import log_prob

EXP_UNIFORM = dist.TransformedDistribution(dist.Uniform(0.0, 1.0), ExpTransform())
MIXTURE = dist.MixtureGeneral(
    dist.Categorical(np.array([0.5, 0.5])),
    [dist.Uniform(0.0, 1.0), dist.Uniform(0.0, 2.0)],
    support=dist.constraints.real,
)


@pytest.mark.parametrize(
    ("law", "inside", "density", "outside"),
    [
        (EXP_UNIFORM, 2.0, 0.5, 3.0),
        (EXP_UNIFORM.expand([2]).to_event(1), [2.0, 2.0], 0.25, [2.0, 0.5]),
        (dist.TransformedDistribution(EXP_UNIFORM, AffineTransform(1.0, -2.0)), -3.0, 0.25, 0.0),
        (MIXTURE, 1.5, 0.25, 3.0),
        (dist.Categorical(np.array([0.2, 0.8])), 1.0, 0.8, 0.5),
        (dist.OrderedLogistic(0.0, np.array([0.0, 1.0])), 0.0, 0.5, 3.0),
    ],
)
def test_the_density_inside_and_outside(law, inside, density, outside):
    masked = jax.jit(log_prob)
    assert np.exp(masked(law, jnp.array(inside))) == pytest.approx(density)
    assert masked(law, jnp.array(outside)) == -np.inf

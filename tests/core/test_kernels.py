"""Programs that are compiled as one kernel."""

import jax.numpy as jnp
import numpy as np

from fracjax._core.compile import program

TABLE = np.arange(31.0 * 48).reshape(31, 48)


def weighted(weights):
    return jnp.sum(jnp.asarray(TABLE)[None] * weights[:, None, :], axis=2)


def test_a_large_constant_does_not_abort_the_process():
    """A stationary start has such a table once a series has more than about 500 rows."""
    weights = np.ones((1, 48))
    np.testing.assert_allclose(program(weighted, fused=True)(weights), weights @ TABLE.T)

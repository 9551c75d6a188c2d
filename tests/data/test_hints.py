"""The hint to take logarithms can be computed inside a compiled program."""

import jax
import numpy as np

from fracjax._data.hints import steps_grow_with_level


def test_prices_are_told_from_their_logarithms_under_jit():
    walk = 20 + 0.1 * np.random.default_rng(0).normal(size=(400, 1)).cumsum(axis=0)
    walk[7] = np.nan
    assert jax.jit(steps_grow_with_level)(np.stack([np.exp(walk - 20), walk])).tolist() == [
        True,
        False,
    ]

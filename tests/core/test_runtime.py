"""Keys of every generator, and the precision of matrix products under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fracjax as fj
from fracjax._core.runtime import as_key, full_precision, wrap_key

PARAMS = {"rate": np.eye(2), "mean": np.zeros(2), "sigma": np.ones(2), "hurst": 0.7}
WELL = {"a": 1.0, "b": 1.0, "sigma": 0.5, "hurst": 0.7}
TIMES = np.array([0.0, 0.5, 1.5, 2.0])
VALUES = np.arange(8.0).reshape(4, 2)


def words(key):
    return tuple(jax.random.key_data(as_key(key)).tolist())


def test_threefry_keys_and_seeds_stay_as_they_are():
    styles = jax.random.key(7), jax.random.PRNGKey(7), np.array([0, 7], np.uint32), 7, jnp.array(7)
    assert set(map(words, styles)) == {(0, 7)}


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_keys_of_another_generator(impl):
    keys = jax.random.split(jax.random.key(0, impl=impl), 3)
    raw = jax.random.key_data(keys)
    draws = np.stack([fj.fgn(key, 16, 0.7) for key in keys])
    assert len(set(draws[:, 0])) == 3
    for batch in (keys, raw):
        assert jax.vmap(lambda key: fj.fgn(key, 16, 0.7))(batch) == pytest.approx(draws)
    assert len({words(row) for row in np.eye(5, 4, dtype=np.uint32)}) == 5
    with jax.default_prng_impl(impl):
        assert words(jax.random.PRNGKey(0)) == words(jax.random.key(0))
        assert wrap_key(np.array(words(7), np.uint32)) == jax.random.key(7, impl="threefry2x32")


def kernel(function, *index):
    def call(params):
        noise = fj.malliavin.draw(0, TIMES, params["hurst"], 2, dim=2)
        return function(fj.models.ou(2), params, 0.0, TIMES, noise, *index)

    return call, PARAMS


COMPOSABLE = {
    "fgn": (lambda hurst: fj.fgn(0, 8, hurst, n_paths=8), 0.7),
    "simulate": (lambda p: fj.simulate(0, fj.models.ou(2), p, 0.0, TIMES), PARAMS),
    "steps": (lambda p: fj.simulate(0, fj.models.ou(2), p, 0.0, TIMES, substeps=2), PARAMS),
    "loglik": (lambda p: fj.loglik(fj.models.ou(2), p, VALUES, times=TIMES), PARAMS),
    "bridges": (
        lambda p: fj.loglik(fj.models.double_well(), p, TIMES, dt=0.1, key=0, substeps=2),
        WELL,
    ),
    "path": kernel(fj.malliavin.path),
    "weight": kernel(fj.malliavin.weight, (0, 1)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", COMPOSABLE)
def test_no_product_is_rounded_in_a_value_or_its_gradient(name, rounded_products):
    """The inner jit has its derivative traced after the function has returned."""
    function, argument = COMPOSABLE[name]
    both = jax.value_and_grad(jax.jit(lambda at: function(at).sum()))
    jax.jit(both).trace(argument).lower(lowering_platforms=("cuda",))
    assert rounded_products == []


def test_the_reading_sees_a_rounded_product(rounded_products):
    jax.jit(full_precision(jnp.matmul)).lower(VALUES.T, VALUES)
    assert not rounded_products
    jax.jit(jnp.matmul).lower(VALUES.T, VALUES)
    assert len(rounded_products) == 1
    jax.jit(jnp.matmul)(VALUES, VALUES.T)
    assert len(rounded_products) == 2

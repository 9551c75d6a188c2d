"""Programs that are compiled as one kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fracjax as fj
from fracjax._core.compile import Program, program
from fracjax._core.kernels import as_one_kernel, obstacles
from fracjax._core.workload import Workload

TABLE = np.arange(31.0 * 48).reshape(31, 48)
WALK = np.random.default_rng(0).normal(size=1000).cumsum()


def weighted(weights):
    return jnp.sum(jnp.asarray(TABLE)[None] * weights[:, None, :], axis=2)


def test_a_large_constant_does_not_abort_the_process():
    """A stationary start has such a table once a series has more than about 500 rows."""
    weights = np.ones((1, 48))
    found = program(weighted, workload=Workload.HEAVY_LOOP)(weights)
    np.testing.assert_allclose(found, weights @ TABLE.T)


def test_only_the_outermost_call_is_marked():
    def total(x):
        return as_one_kernel(lambda x: jax.lax.scan(lambda a, b: (a + b, a), 0.0, x), x)[0]

    assert jax.jit(total).lower(np.ones(3)).as_text().count("xla_cpu_small_call") == 1


def obstacles_until(last, call, monkeypatch):
    """Those in each program that `call` runs, up to the one named. Nothing is compiled."""
    found = {}

    def traced(self, *arguments):
        closed, shapes = jax.make_jaxpr(self.function, self.static, return_shape=True)(*arguments)
        name = getattr(arguments[0], "__name__", self.name)
        assert name not in found, f"{last} is never run"
        found[name] = set(obstacles(closed.jaxpr))
        if name == last:
            raise InterruptedError
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)

    with monkeypatch.context() as patch, pytest.raises(InterruptedError):
        patch.setattr(Program, "__call__", traced)
        call()
    return found


def test_a_scatter_is_an_obstacle():
    assert list(obstacles(jax.make_jaxpr(lambda x: x.at[x.argmax()].set(0))(WALK).jaxpr)) == [
        "scatter"
    ]


@pytest.mark.parametrize(("width", "expected"), [(4, []), (48, ["a large matrix product"])])
def test_a_wide_layer_is_left_to_the_library(width, expected):
    layer = jax.make_jaxpr(jax.vmap(lambda y: jnp.ones((width, width)) @ y))(np.ones((512, width)))
    assert list(obstacles(layer.jaxpr)) == expected


def test_the_filter_of_uneven_blurred_data_is_one_kernel(monkeypatch):
    times = np.cumsum(1.0 + np.arange(1000) % 3)
    how = {"times": times, "exposure": 0.5, "measurement_noise": True, "start": "stationary"}
    found = obstacles_until("_step", lambda: fj.fit(fj.models.ou(), WALK, **how), monkeypatch)
    assert found == {"_blocks": set(), "_filter_blocks": set(), "_step": set()}


def test_a_forecast_and_a_smoother_are_each_one_kernel(monkeypatch):
    fit = fj.fit(fj.models.fbm(), WALK, dt=1.0)
    calls = {"forecast": lambda: fit.forecast([1001.0]), "smooth_augmented": fit.smooth}
    for name, call in calls.items():
        assert obstacles_until(name, call, monkeypatch) == {"system_of": set(), name: set()}

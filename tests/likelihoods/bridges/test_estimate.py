"""`fj.estimate` of a nonlinear model, against `fit_batch` and against an exact likelihood."""

import jax
import numpy as np
import pytest
from likelihoods.bridges import references as ref

import fracjax as fj

CIR = fj.models.cir()


def cir_paths(dt):
    """Twice the square root of `cir()` has additive noise."""
    return ref.knotted_paths(0, lambda x: 2 / x - x / 2, 2.0, 0.3, 0.6, dt, 256, 2, 8) ** 2 / 4


@pytest.mark.slow
def test_the_one_step_estimate_is_that_of_fit_or_is_not_converged():
    fine = cir_paths(0.04)
    outside = np.where(np.arange(256) == 100, -1.0, fine[0])
    # The same clock for data that are sampled far more coarsely makes the rate 50 times as large.
    paths = np.vstack([fine, outside, cir_paths(2.0)[0]])
    estimate = jax.jit(jax.vmap(lambda y: fj.estimate(CIR, y, dt=0.04)))
    found, batch = estimate(paths), fj.fit_batch(CIR, fine, dt=0.04)
    assert found.converged.tolist() == [True, True, False, False]
    for name, errors in batch.stderr.items():
        np.testing.assert_allclose(
            (found.params[name][:2] - batch.params[name]) / errors, 0, atol=0.02
        )
        np.testing.assert_allclose(found.stderr[name][:2], errors, rtol=0.02)
    module = jax.export.export(estimate, platforms=("cuda", "tpu"))(paths).mlir_module()
    assert "callback" not in module


@pytest.mark.slow
def test_the_estimate_by_bridges_is_the_exact_one():
    x = ref.linear_path(0, -1.0, 0.5, 0.7, 0.6 * np.arange(64), pieces=8)[:, 0]
    found = fj.estimate(ref.GOMPERTZ, np.exp(x), dt=0.6, fixed={"hurst": 0.7}, substeps=4)
    exact = fj.fit(fj.models.ou(), x, dt=0.6, fixed={"hurst": 0.7, "mean": 0.0})
    assert found.converged
    for name in exact.free:
        error = exact.stderr[name]
        assert found.params[name] == pytest.approx(exact.params[name], abs=0.1 * error)
        assert found.stderr[name] == pytest.approx(error, rel=0.1)

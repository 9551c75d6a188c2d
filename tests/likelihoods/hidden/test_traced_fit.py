"""`estimate` for a hidden linear state: its maximum, its derivative and its export."""

import re

import jax
import numpy as np
import pytest

import fracjax as fj
from fracjax._api.estimate import estimate

MODEL = fj.models.rough_volatility()
FIXED = {"rate": 0.05, "hurst": 0.3}
TRUTH = FIXED | {"mean": -4.5, "sigma": 0.3}


def estimated(values):
    return estimate(MODEL, values, dt=1.0, fixed=FIXED)


@pytest.mark.slow
def test_the_estimate_is_a_maximum_and_has_the_derivative_of_refits():
    values = np.array(fj.simulate(0, MODEL, TRUTH, "stationary", np.arange(120.0)))

    def sigma(values):
        found = estimated(values)
        return found.params["sigma"], found

    run = jax.jit(jax.grad(sigma, has_aux=True))
    gradient, found = run(values)
    assert found.converged
    there = fj.loglik(MODEL, found.params, values, dt=1.0)
    np.testing.assert_allclose(found.loglik, there, atol=0.01)
    assert found.loglik > fj.loglik(MODEL, TRUTH, values, dt=1.0)

    direction = 0.05 * values * np.sign(gradient * values)
    up, down = (run(values + sign * direction)[1].params["sigma"] for sign in (1, -1))
    np.testing.assert_allclose(gradient @ direction, (up - down) / 2, rtol=0.01)


@pytest.mark.slow
def test_it_exports_for_accelerators_with_no_callback(monkeypatch):
    monkeypatch.setenv("FRACJAX_DEVICE_KIND", "gpu")
    with jax.enable_x64(False):
        export = jax.export.export(
            jax.jit(lambda y: estimated(y).params), platforms=["cuda", "tpu"]
        )
        text = export(jax.ShapeDtypeStruct((40,), np.float32)).mlir_module()
    assert not re.search(r"f64>|callback|lapack", re.sub(r'loc\(.*|"0x[0-9A-F]+"', "", text))

"""The programs lower for accelerators, in float32, with no callback to the host."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fracjax as fj
from fracjax._fitting import driver
from fracjax._fitting.problem import Problem

Y = np.cumsum(np.random.default_rng(0).standard_normal(41)) / 4
OU = {"rate": 1.0, "mean": 0.0, "sigma": 0.5, "hurst": 0.7}
KNOWN = {"hurst": 0.7, "sigma": 0.5}


class Caught(Exception):
    """Ends a fit once the programs of its first evaluation are known."""


def faults(function, *arguments):
    """What an accelerator could not run in the float32 program, over both platforms."""
    with jax.enable_x64(False), jax.default_matmul_precision("highest"):
        exported = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments)
    text = re.sub(r'loc\(.*|"0x[0-9A-F]+"', "", exported.mlir_module())
    return set(re.findall(r"f64>|callback|lapack|infeed|outfeed", text))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "arguments"),
    [
        (fj.models.ou(), {}),
        (fj.models.ou(), {"measurement_noise": True, "exposure": 0.1, "start": "stationary"}),
        (fj.models.double_well(), {}),
        (fj.models.double_well(), {"substeps": 2}),
        (fj.models.double_well(), {"method": "malliavin", "fixed": KNOWN}),
    ],
    ids=["linear", "blur and noise", "one-step", "bridges", "malliavin"],
)
def test_a_whole_fit(monkeypatch, model, arguments):
    monkeypatch.setenv("FRACJAX_DEVICE_KIND", "gpu")
    assert not faults(lambda y: fj.estimate(model, y, dt=0.2, **arguments), Y.astype(np.float32))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method"), [(fj.models.double_well(), "conditional"), (fj.models.ou(), "pairwise")]
)
def test_the_objective_of_the_other_methods(monkeypatch, model, method):
    real, point_of, points = Problem.call, driver.point_of, []

    def noted(*arguments):
        points.append(point := point_of(*arguments))
        return point

    def call(self, live, function, static, *inputs, **how):
        if not points:
            return real(self, live, function, static, *inputs, **how)
        raise Caught(jax.vmap(lambda *own: function(static, *own)), *inputs)

    monkeypatch.setenv("FRACJAX_DEVICE_KIND", "gpu")
    monkeypatch.setattr(driver, "point_of", noted)
    monkeypatch.setattr(Problem, "call", call)
    with pytest.raises(Caught) as caught:
        fj.fit(model, Y, dt=0.2, dtype="float32", method=method, fixed=KNOWN)
    assert not faults(*caught.value.args)


def test_the_functions_that_compose_with_jax():
    def composed(key, params):
        path = fj.simulate(key, fj.models.cir(), params, 1.0, np.arange(9.0), substeps=2)
        return fj.loglik(fj.models.ou(), params, path + fj.fgn(key, 9, params["hurst"]), dt=1.0)

    assert not faults(composed, jax.random.key(0), OU)


def test_the_check_sees_float64():
    def promoted(x):
        with jax.enable_x64(True):
            return jnp.sin(x.astype(jnp.float64)).astype(jnp.float32)

    assert faults(promoted, np.float32(1)) == {"f64>"}

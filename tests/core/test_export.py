"""Each method's step lowers for accelerators, in float32, with no callback to the host."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fracjax as fj
from fracjax._fitting import driver, problem

Y = np.cumsum(np.random.default_rng(0).standard_normal(41)) / 4
GAPPED = np.where(np.arange(41) == 7, np.nan, Y)
OU = {"rate": 1.0, "mean": 0.0, "sigma": 0.5, "hurst": 0.7}
KNOWN = {"hurst": 0.7, "sigma": 0.5}


class Caught(Exception):
    """Carries a program out of the fit that was about to run it."""


def faults(function, *arguments):
    """What an accelerator could not run in the float32 program, over both platforms."""
    found = set()
    with jax.enable_x64(False), jax.default_matmul_precision("highest"):
        jitted = jax.jit(function)
        for platform in ("cuda", "tpu"):
            text = jax.export.export(jitted, platforms=[platform])(*arguments).mlir_module()
            text = re.sub(r'loc\(.*|"0x[0-9A-F]+"', "", text)
            found |= set(re.findall(r"f64>|callback|lapack|infeed|outfeed", text))
    return found


@pytest.mark.parametrize(
    ("objective", "model", "data", "arguments"),
    [
        ("Exact", fj.models.ou(), Y, {}),
        ("Exact", fj.models.ou(), GAPPED, {"measurement_noise": True}),
        ("OneStep", fj.models.double_well(), Y, {}),
        ("Bridges", fj.models.double_well(), Y, {"substeps": 2}),
        ("Pseudo", fj.models.double_well(), Y, {"method": "malliavin", "fixed": KNOWN}),
        ("Pseudo", fj.models.double_well(), Y, {"method": "conditional", "fixed": KNOWN}),
        ("Pseudo", fj.models.ou(), Y, {"method": "pairwise", "fixed": KNOWN}),
    ],
    ids=["even", "gaps", "one-step", "bridges", "malliavin", "conditional", "pairwise"],
)
def test_the_step_of_each_method(monkeypatch, objective, model, data, arguments):
    real = problem.Problem.map

    def intercept(self, function, static, *arrays):
        if function is driver.advance and type(static.objective).__name__ == objective:
            raise Caught(static, problem.take((self.series, self.fixed, *arrays), [0, 0]))
        return real(self, function, static, *arrays)

    monkeypatch.setattr(problem.Problem, "map", intercept)
    with pytest.raises(Caught) as caught:
        fj.fit(model, data, dt=0.2, dtype="float32", **arguments)
    plan, inputs = caught.value.args
    assert not faults(lambda batch: problem.mapped(driver.advance, plan, batch), inputs)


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

"""Programs give the same numbers however they are compiled, and without experimental names."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import fracjax as fj
from fracjax._core import experimental
from fracjax._core.compile import Program, launches
from fracjax._core.workload import Workload

NAMES = [
    "serialize",
    "deserialize_and_load",
    "set_xla_metadata",
    "get_opaque_trace_state",
    "eval_context",
]
SHOCKS = np.random.default_rng(0).normal(size=50)


def autoregression(shocks):
    return jax.lax.scan(lambda y, shock: (0.9 * y + shock,) * 2, jnp.zeros(()), shocks)[1]


def assert_works(program):
    expected = scipy.signal.lfilter([1], [1, -0.9], SHOCKS)
    with launches() as launched:
        np.testing.assert_allclose(program(SHOCKS), expected, rtol=1e-12)
        np.testing.assert_allclose(jax.jit(lambda: program(SHOCKS))(), expected, rtol=1e-12)
        assert jax.grad(lambda shocks: program(shocks)[2])(SHOCKS)[0] == pytest.approx(0.81)
    assert launched == ["autoregression"]


@pytest.fixture(autouse=True)
def empty_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("FRACJAX_CACHE_DIR", str(tmp_path))


@pytest.mark.parametrize("name", NAMES)
def test_without_an_experimental_name(name, monkeypatch):
    monkeypatch.setattr(experimental, name, None)
    for _ in range(2):
        assert_works(Program(autoregression, workload=Workload.LIGHT_LOOP))


@pytest.mark.parametrize("name", ["serialize", "deserialize_and_load"])
def test_when_the_back_end_declines(name, monkeypatch):
    def decline(*arguments):
        raise NotImplementedError

    monkeypatch.setattr(experimental, name, decline)
    for _ in range(2):
        assert_works(Program(autoregression))


def test_a_missing_module_or_name_is_none():
    assert experimental.optional("jax.experimental.absent", "name") is None
    assert experimental.optional("jax.experimental", "absent") is None


def test_the_package_uses_no_private_name_of_jax():
    for file in Path(fj.__file__).parent.rglob("*.py"):
        text = file.read_text("utf-8")
        assert not re.search(r"\bjax(lib)?\._[a-z]|gc\.disable", text), file
        assert "jax.experimental" not in text or file.name == "experimental.py", file


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("workload", Workload)
def test_every_workload_as_a_user_compiles_it(workload):
    assert_works(Program(autoregression, workload=workload))


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_fit_as_a_user_compiles_it():
    """At H = 1/2 the estimates are those of an autoregression."""
    y = scipy.signal.lfilter([1], [1, -0.9], np.random.default_rng(1).normal(size=300))
    fit = fj.fit(fj.models.ou(), y, dt=1.0, fixed={"hurst": 0.5, "mean": 0.0})
    slope = y[1:] @ y[:-1] / (y[:-1] @ y[:-1])
    assert fit.params["rate"] == pytest.approx(-np.log(slope), abs=0.02 * fit.stderr["rate"])
    assert fit.forecast([302.0]).mean[0] == pytest.approx(y[-1] * slope**3, rel=2e-3)

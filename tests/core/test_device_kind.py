"""The choice of a device, of its kind and of its precision, and forked processes."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import fracjax as fj
from fracjax._core import devices
from fracjax._core.compile import Program
from fracjax._core.runtime import resolve_dtype


def step_by_kind(carry, _):
    return carry + {"cpu": 1, "gpu": 2, "tpu": 3}[devices.device_kind()], None


def by_kind(start):
    """JAX remembers the trace of a scan's body, as the disk does the whole program."""
    return jax.lax.scan(step_by_kind, start, length=1)[0]


def test_each_kind_of_device_gets_its_own_program(monkeypatch, tmp_path):
    monkeypatch.setenv("FRACJAX_CACHE_DIR", str(tmp_path))
    program = Program(by_kind)
    for kind, expected in (("", 1), ("gpu", 2), ("TPU", 3), ("cpu", 1)):
        monkeypatch.setenv("FRACJAX_DEVICE_KIND", kind)
        assert program(0.0) == jax.vmap(program)(np.zeros(1))[0] == expected
        assert devices.on_one_cpu() == (expected == 1)
        assert resolve_dtype(None) == ("float32" if expected == 3 else "float64")
    monkeypatch.setenv("FRACJAX_DEVICE_KIND", "cuda")
    with pytest.raises(fj.InputError, match=r"FRACJAX_DEVICE_KIND.*cpu, gpu, tpu"):
        program(0.0)


def test_an_unknown_back_end_is_asked_whether_it_has_float64(monkeypatch):
    def refuse(*arguments):
        raise jax.errors.JaxRuntimeError("float64 is not supported")

    monkeypatch.setattr(devices, "platform", lambda: "metal")
    monkeypatch.setattr(devices, "_adds_in_float64", devices._adds_in_float64.__wrapped__)
    assert (devices.device_kind(), resolve_dtype(None)) == ("gpu", "float64")
    monkeypatch.setattr(jax, "device_put", refuse)
    assert resolve_dtype(None) == "float32"


def test_the_cpu_is_preferred_unless_the_user_has_chosen(monkeypatch):
    def default_within():
        with devices.prefer_cpu():
            return jax.config.jax_default_device

    monkeypatch.setattr(devices, "platform", lambda: "gpu")
    assert default_within() == jax.devices("cpu")[0]
    with jax.default_device("gpu"):
        assert default_within() == "gpu"
    monkeypatch.setenv("FRACJAX_DEVICE_KIND", "gpu")
    assert default_within() is None


SCRIPT = """
import json, multiprocessing, warnings
import jax, numpy as np
import fracjax as fj
from fracjax._core.compile import program
from fracjax._core.devices import over_devices, spread
from fracjax._core.matrices import apply

jax.config.update("jax_num_cpu_devices", 2)
warnings.simplefilter("ignore")
model = fj.models.fbm()

def product():
    with over_devices("rows"):
        return sorted(each.id for each in program(apply)(np.eye(2), np.ones(2)).devices())

def fit():
    try:
        fj.fit(model, np.arange(9.0) ** 2, dt=1.0)
    except RuntimeError as error:
        return str(error)

def forked(work):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(work).get(100)

found = {"forked before": forked(product), "all": product()}
for device in jax.devices():
    with jax.default_device(device):
        found[f"chosen {device.id}"] = product()
print(json.dumps(found | {"forked after": forked(fit)}))
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_default_device_is_honoured_and_a_fork_raises():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, check=True)
    found = json.loads(done.stdout)
    assert "spawn" in found.pop("forked after")
    assert found == {"forked before": [0, 1], "all": [0, 1], "chosen 0": [0], "chosen 1": [1]}

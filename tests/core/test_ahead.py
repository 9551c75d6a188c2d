"""Compiling ahead changes when a program is compiled, and nothing else."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fracjax._core import ahead, executables
from fracjax._core.compile import Program, launches


@pytest.fixture
def compiling_threads(monkeypatch, tmp_path):
    """The thread of each compilation, with an empty cache."""
    compile_and_keep, threads = executables.compile_and_keep, []

    def noted(*arguments):
        threads.append(threading.current_thread())
        return compile_and_keep(*arguments)

    monkeypatch.setenv("FRACJAX_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(executables, "compile_and_keep", noted)
    return threads


@pytest.mark.parametrize("cores", [1, 2])
def test_a_chain_of_programs_compiles_once_from_shapes(cores, compiling_threads, monkeypatch):
    monkeypatch.setattr(ahead, "usable_cores", lambda: cores)
    third = Program(lambda x, key: {"third": x / 3, "weak": jnp.asarray(2.0), "key": key})
    total = Program(lambda parts: parts["third"].sum() * parts["weak"])
    key = jax.random.key(0)
    with jax.enable_x64(False), launches() as launched:
        shapes = third.compile_ahead(jax.ShapeDtypeStruct((2,), np.float64), key)
        assert total.compile_ahead(shapes) == jax.ShapeDtypeStruct((), np.float32)
        assert launched == []
        assert total(third(np.ones(2), key)) == pytest.approx(4 / 3)
        assert third.compile_ahead(np.ones(2), key) == shapes
    assert len(launched) == 2
    here = [thread is threading.current_thread() for thread in compiling_threads]
    assert here == [cores == 1] * 2


def test_an_error_in_tracing_is_raised_at_once():
    with pytest.raises(TypeError, match="contracting"):
        Program(lambda x: x @ np.ones(3)).compile_ahead(np.ones(2))


def test_an_error_in_compiling_is_raised_by_the_call(compiling_threads, monkeypatch):
    def fail(*arguments):
        raise MemoryError

    monkeypatch.setattr(ahead, "usable_cores", lambda: 2)
    monkeypatch.setattr(executables, "compile_and_keep", fail)
    double = Program(lambda x: 2 * x)
    double.compile_ahead(np.ones(2))
    with pytest.raises(MemoryError):
        double(np.ones(2))


def test_a_program_knows_its_memory_whether_compiled_or_loaded(compiling_threads):
    def cumulated(x):
        return jnp.sort(jnp.outer(x, x), axis=0)[7]

    shape = jax.ShapeDtypeStruct((1000,), np.float64)
    compiled, loaded = (Program(cumulated).memory_bytes(shape) for _ in range(2))
    assert 8e6 < compiled == loaded < 20e6
    assert len(compiling_threads) == 1

"""The disk cache. A new `Program` has nothing in memory, so it stands for a second process."""

import builtins
import errno
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import fracjax as fj
from fracjax._core import compile, fingerprint, store
from fracjax._core.compile import Program, program
from fracjax._core.matrices import apply
from fracjax._core.workload import Workload, accepted
from fracjax._likelihoods.pseudo.scales import _coefficients
from fracjax._model.model import equation_of

MATRIX, VECTOR = np.array([[1.0, 2.0], [3.0, 4.0]]), np.array([1.0, 10.0])
STAGES = {"jaxpr_to_mlir_module_duration": "traced", "backend_compile_duration": "compiled"}
BOTH, LOADED = ["traced", "compiled"], []


def set_jax_cache(folder, seconds):
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", seconds)
    compilation_cache.reset_cache()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """An empty cache, with JAX's own turned off."""
    monkeypatch.setenv("FRACJAX_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("FRACJAX_CACHE_MB", raising=False)
    config = jax.config
    before = config.jax_compilation_cache_dir, config.jax_persistent_cache_min_compile_time_secs
    set_jax_cache(None, 0)
    yield tmp_path / "cache"
    set_jax_cache(*before)


def watched(call, name):
    """The result of a call, and the stages that the function of this name went through."""
    stages = []

    def listen(event, duration, fun_name="", **details):
        if fun_name == f"jit({name})":
            stages.append(STAGES[event.rpartition("/")[2]])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        return call(), stages
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def anew(function, *arguments, static=(), workload=Workload.HEAVY):
    return watched(partial(Program(function, static, workload), *arguments), function.__name__)


def stages_of_a_product(**keywords):
    result, stages = anew(apply, MATRIX, VECTOR, **keywords)
    assert result.tolist() == [21, 43]
    return stages


def model_of(drift):
    return fj.Model(lambda t, y, p: p["a"] * drift(y), lambda t, y, p: 1.0, {"a": 1.0})


def drift_and_slope(model):
    """At y = 1."""
    arguments = equation_of(model), {"a": 1.0, "hurst": 0.5}, np.ones(1), np.ones((1, 1))
    found, stages = anew(_coefficients, *arguments, static=(0,))
    return found[0].item(), found[2].item(), stages


def with_slope(slope):
    function = jax.custom_jvp(lambda y: y)
    function.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    return function


def test_a_second_process_neither_traces_nor_compiles(folder):
    before = dict(jax.config.values)
    assert [stages_of_a_product(), stages_of_a_product()] == [BOTH, LOADED]
    assert jax.config.values == before
    assert {path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())} == {0}


def test_an_equal_model_is_not_traced():
    assert drift_and_slope(model_of(lambda y: 2 * y**3)) == (2, 6, BOTH)
    assert drift_and_slope(model_of(lambda x: 2 * x**3)) == (2, 6, LOADED)


@pytest.mark.parametrize(
    ("make", "changed"),
    [
        (lambda c: lambda y: c * y, (1 + 1e-15, 1 + 1e-15)),
        (lambda c: lambda y: y * jnp.asarray(np.r_[np.ones(999), c, np.ones(999)])[999], (2, 2)),
        (lambda c: jax.jit(lambda y: y * jnp.max(np.array([0.0, c]))), (2, 2)),
        (lambda c: lambda y: jax.lax.cond(y > 0, lambda: c * y, lambda: y), (2, 2)),
        (lambda c: lambda y: y if c == 1 else jax.lax.stop_gradient(y), (1, 0)),
        (with_slope, (1, 2)),
        (lambda c: jax.jit(with_slope(c)), (1, 2)),
    ],
    ids=["last bits", "long array", "jit", "branch", "stopped", "own rule", "own rule in jit"],
)
def test_an_edited_model_never_gets_the_old_program(make, changed):
    assert drift_and_slope(model_of(make(1.0)))[:2] == (1, 1)
    assert drift_and_slope(model_of(make(changed[1] or 2.0))) == (*changed, BOTH)


def test_a_model_that_draws_is_known_by_its_key():
    def drawing(seed):
        return model_of(lambda y: y * jax.random.normal(jax.random.key(seed)))

    texts = [fingerprint.describe(equation_of(drawing(seed))) for seed in (0, 0, 1)]
    assert texts[0] == texts[1] != texts[2]


def test_a_closure_that_changes_under_a_model_spoils_no_entry():
    factor = [2.0]
    model = model_of(lambda y: factor[0] * y)
    factor[0] = 3.0
    assert drift_and_slope(model) == (2, 2, BOTH)
    assert drift_and_slope(model_of(lambda y: 3.0 * y)) == (3, 3, BOTH)
    assert drift_and_slope(model_of(lambda y: 2.0 * y)) == (2, 2, LOADED)


def test_a_model_keeps_its_description_under_other_settings():
    with jax.enable_x64(False):
        equation = equation_of(model_of(lambda y: jnp.where(y > 0, jnp.ones(2) @ jnp.ones(2), y)))
        single = fingerprint.describe(equation)
    mesh = jax.make_mesh((1,), ("paths",), (jax.sharding.AxisType.Auto,))
    with jax.set_mesh(mesh), jax.default_matmul_precision("highest"):
        meshed = fingerprint.describe(equation)
    assert meshed == fingerprint.describe(equation) != single


def test_other_functions_are_known_by_their_whole_trace():
    def scaled(rule, x):
        return rule(x)

    def run(weights):
        found, stages = anew(scaled, lambda x: x * jnp.max(weights), 1.0, static=(0,))
        return found.item(), stages

    assert run(np.arange(5000.0)) == (4999, BOTH)
    assert run(np.arange(5000.0)) == (4999, ["traced"])
    assert run(np.where(np.arange(5000) == 2500, 7e3, np.arange(5000.0))) == (7000, BOTH)


def test_a_call_to_python_is_never_kept(folder):
    def call(x):
        return jax.pure_callback(np.sqrt, jax.ShapeDtypeStruct((), x.dtype), x)

    assert anew(call, np.float64(4)) == (2, BOTH)
    assert not list(folder.iterdir())


def test_descriptions_tell_apart_what_programs_can():
    @dataclass(frozen=True)
    class Foreign:
        value: int

    values = [1, 1.0, True, "1", (1,), [1], np.float32(1), np.ones(1), 0.0, -0.0, None, apply]
    values += [{"a": 1, "b": 2}, {"b": 2, "a": 1}, fj.positive(1.0), fj.between(0, 2, 1.0)]
    values += map(jax.tree.structure, [(0, (0,)), ((0,), 0), {"a": 0}, {"b": 0}])
    assert len(set(map(fingerprint.describe, values))) == len(values)
    for value in (Foreign(1), np.sin, lambda: 0, object(), partial(apply, len)):
        with pytest.raises(fingerprint.Opaque):
            fingerprint.describe((1, value))


def test_settings_versions_and_hardware_are_in_the_key(monkeypatch):
    assert stages_of_a_product() == BOTH
    for setting in (jax.enable_x64(False), jax.default_matmul_precision("highest")):
        with setting:
            assert stages_of_a_product() == BOTH
    assert stages_of_a_product(workload=Workload.TINY) == BOTH
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false")
    assert stages_of_a_product() == BOTH
    monkeypatch.setattr(fingerprint, "_installation", fingerprint._installation.__wrapped__)
    assert stages_of_a_product() == LOADED
    monkeypatch.setattr(fingerprint, "_processor", lambda: ["another"])
    assert stages_of_a_product() == BOTH
    monkeypatch.setattr(jax, "__version__", "0.0")
    assert stages_of_a_product() == BOTH


def test_an_edited_package_is_traced_again(monkeypatch):
    assert stages_of_a_product() == BOTH
    with monkeypatch.context() as patch:
        patch.setattr(fingerprint, "IMPORTED", -1.0)
        assert [stages_of_a_product(), stages_of_a_product()] == [["traced"], ["traced"]]
    monkeypatch.setattr(compile, "source", lambda: "another")
    assert [stages_of_a_product(), stages_of_a_product()] == [["traced"], LOADED]


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[:-99] + bytes(99)]
)
def test_a_damaged_entry_is_replaced(folder, damage):
    stages_of_a_product()
    for path in folder.iterdir():
        path.write_bytes(damage(path.read_bytes()))
    assert [stages_of_a_product(), stages_of_a_product()] == [BOTH, LOADED]


@pytest.mark.parametrize("fault", ["group", "world", "entry", "owner"])
def test_what_others_could_write_is_not_used(folder, monkeypatch, fault):
    stages_of_a_product()
    if fault == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    elif fault == "entry":
        for path in folder.iterdir():
            path.chmod(0o666)
    else:
        folder.chmod(0o770 if fault == "group" else 0o707)
    assert stages_of_a_product() == BOTH


def test_a_full_disk_leaves_no_draft(folder, monkeypatch):
    def full(descriptor, mode):
        with builtins.open(descriptor, mode) as file:
            file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(store, "open", full, raising=False)
    assert stages_of_a_product() == BOTH
    assert not list(folder.iterdir())


def test_a_read_only_home_is_read_if_it_can_be(monkeypatch, tmp_path):
    def refuse(*arguments, **keywords):  # Permissions would not stop root.
        raise OSError(errno.EROFS, "Read-only file system")

    stages_of_a_product()
    for name in ("mkdir", "open", "utime"):
        monkeypatch.setattr(os, name, refuse)
    assert stages_of_a_product() == LOADED
    assert anew(apply, MATRIX[:1], VECTOR) == (21, BOTH)
    monkeypatch.setenv("FRACJAX_CACHE_DIR", str(tmp_path / "new"))
    assert stages_of_a_product() == BOTH


def test_the_cap_drops_what_went_unused_for_longest(folder, monkeypatch):
    monkeypatch.setenv("FRACJAX_CACHE_MB", "0.0035")
    assert store.folder() == folder
    (folder / "notes.txt").write_bytes(bytes(9000))
    for age, key in enumerate("abc"):
        store.write(folder, key, bytes(1000))
        os.utime(folder / (key + store.SUFFIX), (age, age))
    assert store.read(folder, "a")
    store.write(folder, "d", bytes(1000))
    store.write(folder, "too large", bytes(4000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d", "notes"]


def test_the_off_switches(folder, monkeypatch):
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        assert store.folder() is None
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
    monkeypatch.setenv("FRACJAX_CACHE_MB", "0")
    assert [stages_of_a_product(), stages_of_a_product()] == [BOTH, BOTH]
    assert not folder.exists()
    monkeypatch.setenv("FRACJAX_CACHE_MB", "1GB")
    with pytest.raises(fj.InputError, match="FRACJAX_CACHE_MB"):
        stages_of_a_product()


def test_beside_jaxs_own_cache(monkeypatch, tmp_path):
    monkeypatch.delenv("FRACJAX_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert store.folder() == tmp_path / "fracjax"
    set_jax_cache(str(tmp_path / "jax"), 0)
    assert [stages_of_a_product(), stages_of_a_product()] == [BOTH, LOADED]
    for path in (tmp_path / "jax" / "fracjax").iterdir():
        path.unlink()
    # JAX now serves the executable, and a copy of that would not run.
    assert [stages_of_a_product(), stages_of_a_product()] == [BOTH, BOTH]


def test_under_a_trace_it_is_a_nested_jit(folder):
    def total(vector):
        return program(apply, workload=Workload.LIGHT)(MATRIX, vector).sum()

    assert jax.grad(total)(VECTOR).tolist() == [4, 6]
    assert jax.jit(jax.vmap(total))(MATRIX).tolist() == [16, 36]
    assert not folder.exists()
    assert program(total)(VECTOR) == 64


def test_threads_share_one_compilation_and_keep_their_own_precision():
    def work(index):
        with jax.enable_x64(index % 2 == 0):
            vector = VECTOR if index % 4 < 2 else jax.device_put(VECTOR.copy())
            return shared(MATRIX, vector).dtype.itemsize

    shared = Program(apply)
    with ThreadPoolExecutor(4) as pool:
        sizes, stages = watched(lambda: list(pool.map(work, range(8))), "apply")
    assert (sizes, stages.count("compiled")) == ([8, 4] * 4, 2)


def test_an_unknown_option_costs_no_other():
    found = accepted({"xla_no_such_option": True, "xla_cpu_enable_fast_math": False})
    assert found == {"xla_cpu_enable_fast_math": False}


SCRIPT = """
import json, logging, jax, numpy as np
from fracjax._core.compile import program
from fracjax._core.devices import over_devices, spread
from fracjax._core.matrices import apply

def draw(key, matrix):
    return spread(jax.random.normal(key, (2, 2)), 0) @ matrix, jax.random.split(key)[0]

jax.config.update("jax_num_cpu_devices", 2)
logging.basicConfig()
logging.getLogger("fracjax").setLevel("DEBUG")
factor = program(jax.numpy.linalg.cholesky)(4 * np.eye(2))
with over_devices("paths"):
    first, key = program(draw)(jax.random.key(0), factor)
    second = program(apply)(program(draw)(key, first)[0], np.ones(2))
print(json.dumps([second.tolist(), len(second.sharding.device_set)]))
"""


@pytest.mark.slow
def test_two_processes_at_once_and_one_after_them_on_two_devices():
    def run(_=None):
        command = [sys.executable, "-c", SCRIPT]
        done = subprocess.run(command, capture_output=True, text=True, env=env, check=True)
        return json.loads(done.stdout), "Compiling" in done.stderr

    env = {name: text for name, text in os.environ.items() if not name.startswith("JAX_")}
    with ThreadPoolExecutor(2) as pool:
        (first, compiled), (second, also) = pool.map(run, range(2))
    assert first == second and first[1] == 2 and (compiled or also)
    assert run() == (first, False)

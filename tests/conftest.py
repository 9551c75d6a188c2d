"""Settings for every test: float64, a headless backend and fixed property-based examples."""

import atexit
import gc
import os
import re
import shutil
import tempfile
import threading

import jax
import matplotlib
import pytest
from hypothesis import settings

from fracjax._core import ahead, executables

# The tests spend their time compiling. The benchmarks and notebooks run the optimised programs.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
jax.config.update("jax_disable_most_optimizations", True)
# Compiled programs stay out of the user's own cache, unless a folder was chosen for them.
if not (os.environ.get("FRACJAX_CACHE_DIR") or os.environ.get("JAX_COMPILATION_CACHE_DIR")):
    os.environ["FRACJAX_CACHE_DIR"] = tempfile.mkdtemp(prefix="fracjax-tests-")
    atexit.register(shutil.rmtree, os.environ["FRACJAX_CACHE_DIR"], ignore_errors=True)
ahead.usable_cores = lambda: 1  # The test processes leave no core idle.
gc.set_threshold(100_000, 20, 100)  # Tracing makes millions of objects that are no garbage.
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
settings.register_profile("fixed", derandomize=True, deadline=None, database=None)
settings.load_profile("fixed")


@pytest.fixture
def optimised():
    """Programs compiled as a user's are, for a test that runs them for longer than it compiles."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def rounded_products(monkeypatch, tmp_path_factory):
    """The matrix products lowered during a test that an accelerator would round, as a list.

    The default precision gets another of its names, which no trace in JAX's memory carries.
    """
    found, lower, dumps = [], jax.stages.Traced.lower, tmp_path_factory.mktemp("modules")
    seen, reading = set(), threading.Lock()

    def read(module):
        products = re.findall(r"stablehlo\.(?:dot|convolution).*", module)
        found.extend(line for line in products if line.count("HIGHEST") < 2)

    def lower_and_read(traced, *arguments, **keywords):
        lowered = lower(traced, *arguments, **keywords)
        read(lowered.as_text())
        return lowered

    def read_dumps(event, duration, **details):
        """A plain call of `jax.jit` shows its module only by dumping it when it is compiled."""
        if event.endswith("backend_compile_duration"):
            with reading:
                for path in set(dumps.glob("*compile.mlir")) - seen:
                    seen.add(path)
                    read(path.read_text("utf-8"))

    monkeypatch.setattr(jax.stages.Traced, "lower", lower_and_read)
    monkeypatch.setattr(executables, "follow", lambda *arguments: None)
    jax.config.update("jax_dump_ir_to", str(dumps))
    jax.monitoring.register_event_duration_secs_listener(read_dumps)
    with jax.default_matmul_precision("bfloat16"):
        yield found
    jax.monitoring.unregister_event_duration_listener(read_dumps)
    jax.config.update("jax_dump_ir_to", "")

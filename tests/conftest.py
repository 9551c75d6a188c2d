"""Settings for every test: float64, a headless backend and fixed property-based examples."""

import atexit
import gc
import os
import shutil
import tempfile

import jax
import matplotlib
from hypothesis import settings

# The tests spend their time compiling, which a lower level of optimisation about halves.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
# Compiled programs stay out of the user's own cache, unless a folder was chosen for them.
if not (os.environ.get("FRACJAX_CACHE_DIR") or os.environ.get("JAX_COMPILATION_CACHE_DIR")):
    os.environ["FRACJAX_CACHE_DIR"] = tempfile.mkdtemp(prefix="fracjax-tests-")
    atexit.register(shutil.rmtree, os.environ["FRACJAX_CACHE_DIR"], ignore_errors=True)
gc.set_threshold(100_000, 20, 100)  # Tracing makes millions of objects that are no garbage.
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
settings.register_profile("fixed", derandomize=True, deadline=None, database=None)
settings.load_profile("fixed")

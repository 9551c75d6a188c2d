"""Settings for every test: float64, a headless backend and fixed property-based examples."""

import gc
import os

import jax
import matplotlib
from hypothesis import settings

# The tests spend their time compiling, which a lower level of optimisation about halves.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
gc.set_threshold(100_000, 20, 100)  # Tracing makes millions of objects that are no garbage.
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
settings.register_profile("fixed", derandomize=True, deadline=None, database=None)
settings.load_profile("fixed")

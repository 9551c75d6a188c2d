"""Settings for every test: float64, a headless backend and fixed property-based examples."""

import jax
import matplotlib
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
settings.register_profile("fixed", derandomize=True, deadline=None, database=None)
settings.load_profile("fixed")

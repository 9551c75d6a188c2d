"""Estimate stochastic differential equations driven by fractional Brownian motion."""

from fracjax._errors import ConvergenceWarning, DataWarning, InputError
from fracjax._hurst import estimate_hurst
from fracjax._noise import fgn

__all__ = ["ConvergenceWarning", "DataWarning", "InputError", "estimate_hurst", "fgn"]

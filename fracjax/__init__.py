"""Estimate stochastic differential equations driven by fractional Brownian motion."""

from fracjax._errors import ConvergenceWarning, DataWarning, InputError
from fracjax._hurst import estimate_hurst
from fracjax._noise import fgn
from fracjax._reader import read_series

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "InputError",
    "estimate_hurst",
    "fgn",
    "read_series",
]

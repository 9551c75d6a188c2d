"""Estimate stochastic differential equations driven by fractional Brownian motion."""

from fracjax._errors import ConvergenceWarning, DataWarning, InputError

__all__ = ["ConvergenceWarning", "DataWarning", "InputError"]

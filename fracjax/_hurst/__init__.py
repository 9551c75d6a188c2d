"""Estimators of the Hurst index of one or several series, in NumPy: nothing waits to compile."""

from fracjax._hurst.checks import mixup
from fracjax._hurst.estimate import METHODS, HurstEstimate, estimate_hurst, rolling

__all__ = ["METHODS", "HurstEstimate", "estimate_hurst", "mixup", "rolling"]

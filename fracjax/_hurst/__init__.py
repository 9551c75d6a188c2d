"""Estimators of the Hurst index of one or several series, in NumPy: nothing waits to compile."""

from fracjax._hurst.checks import SUMMED_TWICE, mixup
from fracjax._hurst.estimate import METHODS, HurstEstimate, estimate_hurst, rolling
from fracjax._hurst.series import MIN_STEPS

__all__ = [
    "METHODS",
    "MIN_STEPS",
    "SUMMED_TWICE",
    "HurstEstimate",
    "estimate_hurst",
    "mixup",
    "rolling",
]

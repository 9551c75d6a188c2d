"""The tests that the whitened residuals of a right model pass.

Jarque and Bera's statistic is n (skewness² / 6 + excess kurtosis² / 24). The portmanteau statistic
of Ljung and Box is Σₖ nₖ ρₖ², where ρₖ is the correlation of the nₖ pairs that lie k rows apart
within a path. It is taken of the residuals, and of their absolute values.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

FEWEST = 8
"""Residuals below which no test is made."""

WITHIN_PATHS = 2.33
"""The standard errors past which sizes count as clustered within paths: 1% in one tail."""

NORMALITY, CORRELATION, CLUSTERING = "normality", "no correlation", "no clustered volatility"


class Test(NamedTuple):
    """A test whose statistic follows a chi-squared law."""

    name: str
    source: str
    statistic: float
    pvalue: float


def autocorrelation(
    residuals: Float[np.ndarray, "rows m"], first: Bool[np.ndarray, " rows"], lags: int
) -> tuple[Float[np.ndarray, " lags"], Float[np.ndarray, " lags"]]:
    """The correlation at lags 1, 2, ... within paths and coordinates, and the pairs in each."""
    centred, path = residuals - np.nanmean(residuals), np.cumsum(first)
    variance, values, pairs = np.nanmean(centred**2), np.zeros(lags), np.zeros(lags)
    for lag in range(1, min(lags, len(path) - 1) + 1):
        products = (centred[lag:] * centred[:-lag])[path[lag:] == path[:-lag]]
        pairs[lag - 1] = np.isfinite(products).sum()
        values[lag - 1] = np.nansum(products) / max(pairs[lag - 1], 1) / variance
    return values, pairs


def residual_tests(
    residuals: Float[np.ndarray, "rows m"], first: Bool[np.ndarray, " rows"]
) -> list[Test]:
    """Tests of normality, and of correlation in the residuals and in their sizes.

    There are none if the residuals are too few.
    """
    values = residuals[np.isfinite(residuals)]
    if len(values) < FEWEST or not values.std() > 0:
        return []
    scaled = (values - values.mean()) / values.std()
    shape = len(values) * (np.mean(scaled**3) ** 2 / 6 + (np.mean(scaled**4) - 3) ** 2 / 24)
    found = [(NORMALITY, "Jarque-Bera", shape, 2)]
    for name, source, terms in (
        (CORRELATION, "Ljung-Box", residuals),
        (CLUSTERING, "Ljung-Box of sizes", abs(residuals)),
    ):
        correlation, pairs = autocorrelation(terms, first, min(10, len(values) // 5))
        if lags := int(np.sum(used := pairs >= FEWEST // 2)):
            found.append(
                (name, f"{source}, {lags} lags", np.sum((pairs * correlation**2)[used]), lags)
            )
    return [
        Test(name, source, float(statistic), float(special.chdtrc(freedom, statistic)))
        for name, source, statistic, freedom in found
    ]


def sizes_cluster_within_paths(
    residuals: Float[np.ndarray, "rows m"], first: Bool[np.ndarray, " rows"]
) -> bool:
    """Whether large steps follow large ones, beyond what differences between the paths explain.

    The sizes are centred within each path. If their order does not matter, the product of two
    neighbours has the mean −v / (n − 1) and about the variance v², for n sizes of variance v.
    """
    known = np.isfinite(residuals).any(axis=1)
    sizes, path = np.nanmean(abs(residuals[known]), axis=1), np.cumsum(first)[known]
    path = np.unique(path, return_inverse=True)[1]
    counts = np.bincount(path)
    centred = sizes - (np.bincount(path, sizes) / counts)[path]
    variances = np.bincount(path, centred**2) / counts
    products = np.sum((centred[1:] * centred[:-1])[path[1:] == path[:-1]])
    excess = products + variances.sum()
    return bool(excess > WITHIN_PATHS * np.sqrt(np.sum((counts - 1) * variances**2)))

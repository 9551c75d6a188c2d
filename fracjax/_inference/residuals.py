"""Whitened residuals, and the tests that a right model passes."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import stats

from fracjax._data.series import Series
from fracjax._likelihoods.bridges import one_step_innovations, recovery_steps
from fracjax._likelihoods.linear.filtering import linear_innovations
from fracjax._model.equation import Equation, Params
from fracjax._sde.schemes import DEFAULT_SCHEME

FEWEST = 8
"""Residuals below which no test is made."""


class Test(NamedTuple):
    """A test's name and p-value."""

    name: str
    pvalue: float


def whitened(equation: Equation, params: Params, series: Series) -> Float[Array, "rows m"]:
    """Prediction errors over their standard deviations; NaN where nothing is predicted."""
    steps = 0 if equation.linear else recovery_steps(equation, params, series)
    return _whitened(equation, steps, params, series)


@partial(jax.jit, static_argnums=(0, 1))
def _whitened(
    equation: Equation, steps: int, params: Params, series: Series
) -> Float[Array, "rows m"]:
    if equation.linear:
        found = linear_innovations(equation, params, series, reversible=False)
    else:
        found = one_step_innovations(equation, params, series, steps, DEFAULT_SCHEME)
    return jnp.where(series.observed, found.errors / jnp.sqrt(found.variances), jnp.nan)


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
    """Tests of normality and of remaining correlation; none if there are too few residuals."""
    values = residuals[np.isfinite(residuals)]
    if len(values) < FEWEST or not values.std() > 0:
        return []
    tests = [Test("normality (Jarque-Bera)", float(stats.jarque_bera(values).pvalue))]
    correlation, pairs = autocorrelation(residuals, first, min(10, len(values) // 5))
    used = pairs >= FEWEST // 2
    if used.any():
        pvalue = stats.chi2.sf(np.sum((pairs * correlation**2)[used]), used.sum())
        tests.append(Test(f"no correlation (Ljung-Box, {used.sum()} lags)", float(pvalue)))
    return tests

"""Where the fitted model expects a path to go, given only its first observation."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from fracjax._core.runtime import as_key
from fracjax._data.observations import Observations
from fracjax._data.series import Grid, Series, make_grid
from fracjax._inference.intervals import normal_quantile
from fracjax._likelihoods.linear.filtering import continue_linear
from fracjax._model.equation import Equation, Params
from fracjax._sde.integrate import draw_paths, stiffness
from fracjax._sde.schemes import DEFAULT_SCHEME

INTERVALS = 256
DRAWS = 1024
"""Simulated paths of a nonlinear model. There are four times as many if they take few steps."""

STARTS = 32
"""The most paths whose starting points the band is pooled over."""

MOST_SUBSTEPS = 128
"""Steps in one interval. The band of a nonlinear model ends early if it would need more."""


def model_band(
    equation: Equation, params: Params, data: Observations
) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, "3 points m"]]:
    """Times since a path's start, and the 2.5%, 50% and 97.5% points of its change by then.

    Both stop where the model overflows, and are empty if it does so at once.
    """
    first = np.flatnonzero(data.first)
    last = np.append(first[1:], len(data.times)) - 1
    span = float(np.max(data.times[last] - data.times[first]))
    # Coefficients that depend on time are resolved at least as finely as the data are.
    needed = 0.0 if equation.autonomous else 2.0 * np.max(last - first)
    if not equation.linear:
        rows = np.linspace(0, len(data.times) - 1, INTERVALS).astype(int)
        rates = np.asarray(_rates(equation, params, data.times[rows], data.values[rows]))
        needed = max(needed, 2 * span * np.quantile(np.where(np.isfinite(rates), rates, 0), 0.95))
    span *= min(1.0, INTERVALS * MOST_SUBSTEPS / max(needed, 1.0))
    substeps = 2 ** int(np.ceil(np.log2(np.clip(needed / INTERVALS, 4, MOST_SUBSTEPS))))

    elapsed = np.linspace(0.0, span, INTERVALS + 1)
    grid = make_grid(np.full(len(elapsed), span / INTERVALS), elapsed == 0)
    first = first[np.linspace(0, len(first) - 1, min(len(first), STARTS)).astype(int)]
    starts = data.values[first], data.times[first, None] + elapsed, grid
    if equation.linear:
        moments = _moments(equation, params, *starts, substeps)
        means, variances = (np.asarray(part, dtype=np.float64) for part in moments)
        noise = equation.measurement_noise(params)
        with np.errstate(all="ignore"):
            variance = variances.mean(0) + means.var(0) + (0 if noise is None else 2 * noise**2)
            reach = normal_quantile(0.95) * np.sqrt(np.maximum(variance, 0.0))
            band = means.mean(0) + np.multiply.outer([-1, 0, 1], reach)
        band = np.pad(band, [(0, 0), (1, 0), (0, 0)])
    else:
        draws = np.asarray(_draws(as_key(0), equation, params, *starts, substeps), dtype=np.float64)
        draws = np.concatenate(list(draws), axis=2)
        draws = np.where(np.isfinite(draws), draws, np.nan)
        alive = np.isnan(draws).mean(axis=(1, 2)) < 0.01
        band = np.full((3, *draws.shape[:2]), np.nan)
        band[:, alive] = np.nanquantile(draws[alive], [0.025, 0.5, 0.975], axis=2)
    points = np.cumprod((abs(band) < 1e150).all(axis=(0, 2))).sum()
    points = points if points > 1 else 0
    return elapsed[:points], band[:, :points]


_rates = jax.jit(stiffness, static_argnums=0)


def _from(y0: Float[Array, " m"], times: Float[Array, " points"], grid: Grid) -> Series:
    return Series(jnp.tile(y0, (len(times), 1)), times, grid, complete=True)


@partial(jax.jit, static_argnames=("equation", "substeps"))
def _moments(
    equation: Equation,
    params: Params,
    starts: Float[Array, "k m"],
    times: Float[Array, "k points"],
    grid: Grid,
    substeps: int,
) -> tuple[Float[Array, "k points-1 m"], Float[Array, "k points-1 m"]]:
    def one(start: tuple[Array, Array]) -> tuple[Array, Array]:
        # The draw from zero normals is the mean.
        normals, series = jnp.zeros((INTERVALS, equation.dim, 1)), _from(*start, grid)
        mean, variance = continue_linear(equation, params, series, 1, normals, substeps)
        return mean[..., 0] - start[0], variance

    return jax.lax.map(one, (starts, times))


@partial(jax.jit, static_argnames=("equation", "substeps"))
def _draws(
    key: PRNGKeyArray,
    equation: Equation,
    params: Params,
    starts: Float[Array, "k m"],
    times: Float[Array, "k points"],
    grid: Grid,
    substeps: int,
) -> Float[Array, "k points m draws"]:
    def one(start: tuple[Array, Array, Array]) -> Array:
        key, y0, clock = start
        series, count = _from(y0, clock, grid), DRAWS * (4 if substeps <= 8 else 1) // len(starts)
        paths = draw_paths(key, equation, DEFAULT_SCHEME, params, series, substeps, count)
        return paths - y0[:, None]

    return jax.lax.map(one, (jax.random.split(key, len(starts)), starts, times))

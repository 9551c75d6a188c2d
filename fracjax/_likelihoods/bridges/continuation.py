"""Continuing the path of a nonlinear model: recover the past noise, then draw what follows it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from fracjax._core.errors import InputError
from fracjax._core.limits import check_array
from fracjax._data.observations import Observations
from fracjax._data.series import Series, make_grid
from fracjax._likelihoods.bridges.one_step import one_step_increments
from fracjax._likelihoods.bridges.resolution import recovery_steps
from fracjax._model.equation import Equation, Params
from fracjax._noise.factor import noise_factor
from fracjax._sde.integrate import integrate, stiffness
from fracjax._sde.schemes import DEFAULT_SCHEME


def continue_nonlinear(
    key: PRNGKeyArray,
    equation: Equation,
    params: Params,
    past: Observations,
    future: Float[np.ndarray, " ahead"],
    count: int,
) -> Float[np.ndarray, "count ahead m"]:
    """Draws of the state at the `future` times, given the noise's total over each past step."""
    if equation.noise_dim != equation.dim:
        raise InputError("Forecasting a nonlinear model needs a square, invertible diffusion.")
    known, series = len(past.times), past.pack()
    found = _recover(equation, recovery_steps(equation, params, series), params, series)
    totals, rates = (np.asarray(part)[:known] for part in found)
    if not np.isfinite(totals).all():
        raise InputError("No noise carries the model through the data, so it cannot forecast them.")

    # Each step ahead is cut finely against the drift's rate, and into at least 8 pieces.
    edges = np.append(past.times[-1], future)
    span = edges[-1] - edges[0]
    # A power of two in all, so that the forecasts of similar fits share a program.
    total = 2 ** np.ceil(np.log2(max(4 * span * np.nanmax(rates), 1.0)))
    pieces = np.clip(np.ceil(total * np.diff(edges) / span), 8, None)
    check_array(4 * pieces.sum() * count * equation.dim, "This forecast", "Forecast less far")
    pieces = pieces.astype(int)
    fine = np.repeat(np.diff(edges) / pieces, pieces)
    steps, times = np.append(past.steps, fine), past.times[-1] + np.append(0.0, np.cumsum(fine))
    noise = np.pad(np.cumsum(totals, axis=0), [(0, len(fine)), (0, 0)])
    driving = Series(noise, 0 * steps, make_grid(steps, np.arange(len(steps)) == 0), True)  # type: ignore[arg-type]
    grid = make_grid(np.append(0.0, fine), np.arange(len(times)) == 0)
    ahead = Series(np.tile(past.values[-1], (len(times), 1)), times, grid, True)  # type: ignore[arg-type]
    paths = _continue(key, equation, params, driving, ahead, count)
    return np.moveaxis(np.asarray(paths, dtype=np.float64)[np.cumsum(pieces)], 2, 0)


@partial(jax.jit, static_argnums=(0, 1))
def _recover(
    equation: Equation, steps: int, params: Params, series: Series
) -> tuple[Float[Array, "rows m"], Float[Array, " rows"]]:
    totals = one_step_increments(equation, params, series, steps, DEFAULT_SCHEME)
    rates = stiffness(equation, params, series.times, series.values)
    return jnp.where(series.grid.first[:, None], 0.0, totals), rates


@partial(jax.jit, static_argnames=("equation", "count"))
def _continue(
    key: PRNGKeyArray,
    equation: Equation,
    params: Params,
    driving: Series,
    ahead: Series,
    count: int,
) -> Float[Array, "fine m count"]:
    dim, fine = equation.dim, len(ahead.times) - 1
    known, factor = len(driving.times) - fine, noise_factor(params["hurst"], driving.grid)
    past = factor.errors(driving.values - driving.previous) / jnp.sqrt(factor.variances)[:, None]
    normals = jax.random.normal(key, (fine, dim * count))
    increments = factor.colour(jnp.concatenate([jnp.repeat(past[:known], count, 1), normals]))
    increments = increments[known - 1 :].reshape(-1, dim, count)
    return integrate(equation, DEFAULT_SCHEME, params, ahead, increments[:, None])

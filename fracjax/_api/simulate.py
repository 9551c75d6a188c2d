"""`simulate`: paths of a model at given times."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from fracjax._core.errors import ConvergenceWarning, InputError, check_count, warn
from fracjax._core.limits import check_array, check_observations
from fracjax._core.runtime import Key, as_key, full_precision, is_concrete
from fracjax._data.observations import check_increasing, rounding_of
from fracjax._data.paths import clock
from fracjax._data.series import Grid, Series, make_grid, traced_grid
from fracjax._likelihoods.linear.filtering import continue_linear
from fracjax._model.equation import Equation, Model, Params, check_params, check_state, equation_of
from fracjax._sde.integrate import draw_paths, stiffness
from fracjax._sde.schemes import check_hurst, check_scheme


@full_precision
def simulate(
    key: Key,
    model: Model,
    params: Mapping[str, Any],
    y0: Float[ArrayLike, "*m"],
    times: Float[ArrayLike, " rows"],
    n_paths: int | None = None,
    substeps: int | None = None,
    scheme: str | None = None,
) -> Float[Array, "*paths rows #m"]:
    """Simulate a model. Works under `jit`, `vmap` and `grad`.

    A linear model is drawn from its exact Gaussian law unless `substeps` or `scheme` is given.

    Args:
        key: A JAX key or an integer.
        model: The equation.
        params: Every parameter by name, `"hurst"` included. A `"noise"` adds measurement noise
            of that standard deviation to every row.
        y0: The state at `times[0]`, where the noise starts.
        times: Increasing times, evenly spaced or not.
        n_paths: Adds a leading axis of this many independent paths.
        substeps: Integration steps between two times: by default 16, or as many as make 1024
            in all.
        scheme: `"rk4"` (the default), `"heun"`, or the paper's `"euler"`.

    Returns:
        The states, `(len(times),)` or `(len(times), m)`, with `y0` in the first row.

    Example:
        >>> import fracjax as fj
        >>> params = {"rate": 1.0, "mean": 0.0, "sigma": 0.5, "hurst": 0.7}
        >>> fj.simulate(0, fj.models.ou(), params, y0=0.0, times=[0, 1, 2], n_paths=5).shape
        (5, 3)
    """
    equation = equation_of(model)
    key, values, state = as_key(key), check_params(equation, params), check_state(equation, y0)
    times, grid = _time_axis(times)
    rows, count = len(times), 1 if n_paths is None else check_count("n_paths", n_paths)
    exact = equation.linear and substeps is None and scheme is None
    steps = default_substeps(rows) if substeps is None else check_count("substeps", substeps)
    name = None if exact else check_scheme(scheme)
    check_array(rows * count * equation.dim, f"Simulating {count:,} paths", "Ask for fewer paths")
    if name is not None:
        check_array(50 * rows * steps, f"A path of {rows * steps:,} steps", "Use fewer substeps")
        # Under jit every operation is staged, even on concrete values.
        if is_concrete(params, y0, times):
            with jax.ensure_compile_time_eval():
                given = check_params(equation, params)
                check_hurst(equation, name, given, times[0], check_state(equation, y0)[None])

    paths, coarseness = _draw(key, equation, name, values, state, times, grid, steps, count)
    if is_concrete(paths):
        _check_paths(equation, np.asarray(paths), times, coarseness if substeps is None else 0.0)
    paths = paths[..., 0] if equation.dim == 1 else paths
    return paths[0] if n_paths is None else paths


def default_substeps(rows: int) -> int:
    """Integration steps per interval: at least 16, and at least 1024 in all."""
    return max(16, -(-1024 // max(rows - 1, 1)))


def _time_axis(times: Any) -> tuple[Any, Grid]:
    if np.ndim(times) != 1 or not len(times):
        raise InputError(f"times must be a non-empty 1-D array, not of shape {np.shape(times)}.")
    check_observations(len(times))
    first = np.arange(len(times)) == 0
    if not is_concrete(times):
        times = jnp.asarray(times, dtype=float)
        return times, traced_grid(jnp.diff(times, prepend=times[:1]), jnp.asarray(first))
    numbers = clock(times)
    check_increasing(numbers)
    steps = np.diff(numbers, prepend=numbers[0])
    return numbers, make_grid(steps, first, rounding_of(times, numbers))


@partial(jax.jit, static_argnames=("equation", "scheme", "substeps", "count"))
def _draw(
    key: PRNGKeyArray,
    equation: Equation,
    scheme: str | None,
    params: Params,
    y0: Float[Array, " m"],
    times: Float[Array, " rows"],
    grid: Grid,
    substeps: int,
    count: int,
) -> tuple[Float[Array, "count rows m"], Float[Array, ""]]:
    """The paths, and the drift's typical rate times the integration step."""
    key, noise_key = jax.random.split(key)
    rows = len(times)
    series = Series(jnp.tile(y0, (rows, 1)), times, grid, complete=True)
    if scheme is None:
        normals = jax.random.normal(key, (rows - 1, equation.dim, count))
        # y0 is the true state, whatever noise its observation gets.
        own = {name: params[name] for name in equation.constraints}
        later = continue_linear(equation, own, series, 1, normals, substeps)[0]
        paths = jnp.concatenate([jnp.tile(y0[None, :, None], (1, 1, count)), later])
        coarseness = jnp.zeros(())
    else:
        paths = draw_paths(key, equation, scheme, params, series, substeps, count)
        rates = stiffness(equation, params, times, paths[..., 0])
        coarseness = jnp.mean(rates * grid.steps) / substeps
    noise = equation.measurement_noise(params)
    if noise is not None:
        paths += noise * jax.random.normal(noise_key, paths.shape)
    return jnp.moveaxis(paths, 2, 0), jax.lax.stop_gradient(coarseness)


def _check_paths(
    equation: Equation, paths: Float[np.ndarray, "count rows m"], times: Any, coarseness: Any
) -> None:
    broken = ~np.isfinite(paths).all(axis=2)
    if broken.any():
        raise InputError(
            f"{broken.any(axis=1).sum()} of {len(paths)} path(s) overflow or leave the model's "
            f"domain, the first by time {times[broken.any(axis=0).argmax()]:g}. The equation may "
            "explode with these parameters; if it is merely stiff, raise substeps."
        )
    if coarseness > 0.5:
        warn(
            f"The integration step times the drift's rate is {coarseness:.2g}, so the paths are "
            "biased. Raise substeps.",
            ConvergenceWarning,
        )
    if equation.positive_state and (paths <= 0).any():
        warn(
            f"{(paths <= 0).any(axis=(1, 2)).sum()} path(s) reach zero, the edge of the model's "
            "domain, and cannot be fitted by it. Lower sigma or raise substeps."
        )

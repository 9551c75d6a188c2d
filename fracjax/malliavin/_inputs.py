"""Checks on what users hand to the kernels, and on what comes back."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from fracjax._core.errors import InputError
from fracjax._core.runtime import is_concrete
from fracjax._model.constraints import as_numbers
from fracjax._model.equation import Equation, Params, check_params, check_state
from fracjax._model.model import Model, plain_equation
from fracjax._sde.schemes import check_hurst, check_scheme
from fracjax.malliavin._grid import check_times


class Inputs(NamedTuple):
    """The arguments that every kernel starts with, checked."""

    equation: Equation
    scheme: str
    params: Params
    y0: Float[Array, " m"] | Float[Array, "paths m"]
    times: Float[Array, " steps+1"]
    increments: Float[Array, "paths steps d"]


def check_inputs(
    model: Model,
    params: Mapping[str, ArrayLike],
    y0: ArrayLike,
    times: ArrayLike,
    increments: ArrayLike,
    scheme: str | None,
) -> Inputs:
    """Check shapes always, and values unless they are traced."""
    equation, scheme, times = plain_equation(model), check_scheme(scheme), check_times(times)
    params = check_params(equation, params)
    increments = _finite("increments", increments)
    wanted = len(times) - 1, equation.noise_dim
    if increments.ndim == 2 and equation.noise_dim == 1:
        increments = increments[..., None]
    if increments.shape[1:] != wanted or not len(increments):
        raise InputError(
            f"increments must have shape (paths, {wanted[0]}, {wanted[1]}) for {len(times)} times "
            f"and this model's noise, not {increments.shape}. See fracjax.malliavin.draw."
        )
    y0 = _finite("y0", y0)
    if y0.shape != (len(increments), equation.dim):
        y0 = check_state(equation, y0)
    elif is_concrete(y0):
        check_state(equation, np.min(np.asarray(y0), axis=0))
    # Under `jit` even an operation on constants is traced, and the diffusion cannot be judged.
    if is_concrete(params, times, y0 + 0):
        check_hurst(equation, scheme, params, float(times[0]), jnp.atleast_2d(y0))
    return Inputs(equation, scheme, params, y0, times, increments)


def check_ends(at: ArrayLike | Sequence[int], steps: int) -> Int[Array, "*n"]:
    """Positions in the grid after its first, counted from either end."""
    ends = np.asarray(at) if is_concrete(at) else jnp.asarray(at)
    if ends.dtype.kind not in "iu" or ends.ndim > 1 or not ends.size:
        raise InputError(f"at must be a position in times, or a list of positions, not {at!r}.")
    ends = ends + (steps + 1) * (ends < 0)
    if is_concrete(ends) and ((ends < 1) | (ends > steps)).any():
        raise InputError(f"at must point into times after its first entry (1 to {steps}): {at!r}.")
    return jnp.asarray(ends, dtype=jnp.int32)


def check_index(index: int | Sequence[int], dim: int) -> tuple[int, ...]:
    """A multi-index of coordinates of the state, counted from 0."""
    parts = tuple(index) if np.iterable(index) else (index,)
    if not parts or not all(isinstance(p, Integral) and 0 <= int(p) < dim for p in parts):
        raise InputError(
            f"index must list coordinates from 0 to {dim - 1}, not {index!r}. They count from 0: "
            "the paper's H(1,1) is index=(0, 0)."
        )
    return tuple(int(p) for p in parts)


def check_covariance(covariance: ArrayLike, steps: int) -> Float[Array, "steps steps"]:
    """A symmetric, positive semidefinite matrix with a row for each step."""
    matrix = _finite("covariance", covariance)
    if matrix.shape != (steps, steps):
        raise InputError(f"covariance must have shape ({steps}, {steps}), not {matrix.shape}.")
    if is_concrete(matrix):
        values = np.asarray(matrix)
        slack = np.finfo(values.dtype).eps ** 0.5 * abs(values).max()
        if abs(values - values.T).max() > slack or np.linalg.eigvalsh(values)[0] < -slack:
            raise InputError("covariance must be symmetric and positive semidefinite.")
    return matrix


def check_mean(mean: ArrayLike, shape: tuple[int, ...]) -> Float[Array, "paths steps d"]:
    """The increments' mean, for all paths or for each."""
    values = _finite("mean", mean)
    if values.shape not in (shape, shape[1:]):
        raise InputError(f"mean must have shape {shape} or {shape[1:]}, not {values.shape}.")
    return jnp.broadcast_to(values, shape)


def check_finite(values: Array) -> Array:
    """Refuse concrete results that overflowed."""
    if is_concrete(values) and not np.isfinite(values).all():
        raise InputError(
            "The paths overflow or leave the model's domain at these parameters. Use a finer grid "
            "or a shorter horizon."
        )
    return values


def check_invertible(matrices: Float[Array, "... m m"]) -> None:
    """Refuse concrete Malliavin matrices whose inverse would be mostly rounding."""
    if not is_concrete(matrices):
        return
    values = np.asarray(check_finite(matrices))
    scales = np.sqrt(np.maximum(np.einsum("...ii->...i", values), 0))
    if scales.all():
        correlations = values / scales[..., None] / scales[..., None, :]
        if np.linalg.eigvalsh(correlations).min() > 100 * np.finfo(values.dtype).eps:
            return
    raise InputError(
        f"The Malliavin matrix is singular in {values.dtype}: the noise does not reach every "
        "direction of the state, or one direction outgrows the others. Check that the diffusion "
        "has full rank, or use a shorter horizon."
    )


def _finite(name: str, value: ArrayLike) -> Array:
    if is_concrete(value):
        value = as_numbers(name, value)
        if not np.isfinite(value).all():
            raise InputError(f"{name} must be finite.")
    return jnp.asarray(value, dtype=float)

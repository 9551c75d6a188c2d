"""What the explicit equations take and return."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from fracjax._core.errors import InputError
from fracjax._model.constraints import as_numbers
from fracjax._model.equation import Equation
from fracjax.explicit._terms import Pair


class Quantity(NamedTuple):
    """One of the paper's objects, with a leading axis of paths, and its gradient."""

    value: Float[np.ndarray, "paths *shape"]
    gradient: dict[str, np.ndarray]
    """By parameter, `"hurst"` aside: the axes of `value`, then the parameter's own."""


class Solution(NamedTuple):
    """The paper's objects at the last time of a grid of M steps."""

    state: Quantity
    """Y, `(paths, m)`."""
    derivative: Quantity
    """DY, `(paths, M, m, d)`."""
    second_derivative: Quantity
    """D²Y, `(paths, M, m, d, M, d)`: the derivative of DY in the increments."""
    matrix: Quantity
    """γ, `(paths, m, m)`."""
    inverse_matrix: Quantity
    """γ⁻¹, `(paths, m, m)`."""
    integrand: Quantity
    """Q = γ⁻¹ DY, `(paths, M, m, d)`."""
    weight: Quantity
    """H for the multi-index asked for, `(paths,)`."""


def check_noise(
    equation: Equation, times: ArrayLike, increments: ArrayLike
) -> tuple[Float[np.ndarray, " steps+1"], Float[np.ndarray, "paths steps d"]]:
    """An increasing grid, and finite increments for its steps."""
    times, noise = as_numbers("times", times), as_numbers("increments", increments)
    if times.ndim != 1 or len(times) < 2 or not np.isfinite(times).all():
        raise InputError("times must list at least two finite times.")
    if (np.diff(times) <= 0).any():
        raise InputError("times must be strictly increasing.")
    noise = noise[..., None] if noise.ndim == 2 else noise
    steps, d = len(times) - 1, equation.noise_dim
    if noise.shape[1:] != (steps, d) or not len(noise):
        raise InputError(f"increments must have shape (paths, {steps}, {d}), not {noise.shape}.")
    if not np.isfinite(noise).all():
        raise InputError("increments must be finite.")
    return times, noise


def check_coordinates(index: int | Sequence[int], dim: int) -> tuple[int, ...]:
    """A multi-index as a tuple."""
    entries = list(index) if np.iterable(index) else [index]
    if not entries or any(not isinstance(p, Integral) or p not in range(dim) for p in entries):
        raise InputError(f"index must list coordinates from 0 to {dim - 1}, not {index!r}.")
    return tuple(map(int, entries))


def gather(paths: Sequence[Sequence[Pair]], params: Mapping[str, ArrayLike], d: int) -> Solution:
    """Stack the paths, split each axis of the noise into (M, d), and name the gradients."""

    def quantity(pairs: Sequence[Pair], noise_axes: int) -> Quantity:
        def arrange(arrays: list[np.ndarray]) -> np.ndarray:
            array = np.stack(arrays)
            if not np.isfinite(array).all():
                raise InputError("The equations overflow. Use a finer grid or a shorter horizon.")
            if not noise_axes:
                return array
            split = (array.shape[2] // d, d) * noise_axes
            return array.reshape(array.shape[:2] + split + array.shape[2 + noise_axes :]).swapaxes(
                1, 2
            )

        value, flat = arrange([p.value for p in pairs]), arrange([p.gradient for p in pairs])
        gradient, start = {}, 0
        for name in sorted(set(params) - {"hurst"}):
            stop = start + np.size(params[name])
            gradient[name] = flat[..., start:stop].reshape(value.shape + np.shape(params[name]))
            start = stop
        return Quantity(value, gradient)

    return Solution(*map(quantity, zip(*paths, strict=True), (0, 1, 2, 0, 0, 1, 0)))

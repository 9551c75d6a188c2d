"""Standard normal draws, about three times as fast as JAX's own in float64 on a CPU.

There XLA computes float64 logarithms, sines and inverse error functions one value at a time. Box
and Muller's transform, with series that are exact to rounding, vectorises. For uniform u and v it
gives

    √(−2 log(1 − u)) × (cos α, sin α),        α = 2π (v − 1/2).
"""

import math

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

_SINE = [(-1) ** j / math.factorial(2 * j + 1) for j in range(11)]
_COSINE = [(-1) ** j / math.factorial(2 * j) for j in range(11)]
_TWICE_ARTANH = [2 / (2 * j + 1) for j in range(11)]
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


def normal_pair(
    key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Two independent arrays of independent standard normal values."""
    if jnp.dtype(dtype) != jnp.float64:
        first, second = jax.random.normal(key, (2, *shape), dtype)
        return first, second
    radial, angular = jax.random.uniform(key, (2, *shape), dtype)
    return box_muller(radial, angular)


def box_muller(
    radial: Float[Array, "*shape"], angular: Float[Array, "*shape"]
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Two normal values from two float64 values uniform on [0, 1)."""
    radius = jnp.sqrt(-2 * _log(1 - radial))
    half_angle = math.pi * (angular - 0.5)
    sine = half_angle * _series(_SINE, half_angle**2)
    cosine = _series(_COSINE, half_angle**2)
    return radius * (cosine**2 - sine**2), radius * 2 * sine * cosine


def _log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The logarithm of a positive float64, split as a power of 2 times a factor in [√½, √2)."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    factor = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (factor - 1) / (factor + 1)
    octaves = exponent.astype(jnp.int32).astype(x.dtype)
    return octaves * math.log(2) + ratio * _series(_TWICE_ARTANH, ratio**2)


def _series(coefficients: list[float], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total

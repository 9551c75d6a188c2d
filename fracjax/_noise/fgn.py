"""Fractional Gaussian noise: its autocovariance, and exact draws.

The increments of fractional Brownian motion over unit steps are stationary and Gaussian, with

    r(k) = (|k + 1|^2H − 2 |k|^2H + |k − 1|^2H) / 2.

Long rows are drawn by circulant embedding, in O(n log n), and many short ones by a Cholesky factor.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Real
from scipy.fft import next_fast_len

from fracjax._core.errors import InputError, check_count
from fracjax._core.limits import check_array
from fracjax._core.runtime import Key, as_key, full_precision, is_concrete
from fracjax._noise.normal import normal_pair

Scalar = Float[ArrayLike, ""]

_DENSE = 1024
"""The longest rows that are drawn with a dense factor. Past it, the FFT is faster."""


def autocovariance(lags: Real[ArrayLike, "*shape"], hurst: Scalar) -> Float[Array, "*shape"]:
    """The covariance of two unit-step fGn values `lags` apart, accurate at any lag."""
    dtype = jnp.result_type(lags, hurst, float)
    lags, hurst = jnp.abs(jnp.asarray(lags, dtype)), jnp.asarray(hurst, dtype)

    def power(base: Array) -> Array:
        return jnp.where(base > 0, jnp.where(base > 0, base, 1) ** (2 * hurst), 0)

    short = jnp.minimum(lags, 2)
    near = (power(short + 1) + power(jnp.abs(short - 1))) / 2 - power(short)
    # With x = 1/lag, (1 ± x)^2H = exp(even ± 2 odd). Both terms of `far` are of order x², like
    # their sum, so nothing cancels.
    long = jnp.maximum(lags, 2)
    even = hurst * jnp.log1p(-1 / long**2)
    odd = hurst * jnp.log1p(2 / (long - 1)) / 2
    far = long ** (2 * hurst) * (jnp.expm1(even) + 2 * jnp.exp(even) * jnp.sinh(odd) ** 2)
    return jnp.where(lags < 2, near, far)


@partial(jax.jit, static_argnames=("n", "count"))
def sample(key: PRNGKeyArray, n: int, hurst: Scalar, count: int) -> Float[Array, "count n"]:
    """`count` independent rows of exact unit-step fGn. Nothing is checked."""
    dtype = jnp.result_type(hurst, float)
    # A dense factor needs half the normals and no FFT, which pays for many short rows. In
    # float32 it would break down near H = 1.
    if n <= _DENSE and 2 * count >= n and dtype == jnp.float64:
        return by_factor(*normal_pair(key, (count, (n + 1) // 2), dtype), hurst)[:, :n]
    half = next_fast_len(max(n - 1, 1), real=True)
    return by_embedding(*normal_pair(key, (count, half), dtype), hurst)[:, :n]


def by_embedding(
    first: Float[Array, "count half"], second: Float[Array, "count half"], hurst: Scalar
) -> Float[Array, "count half+1"]:
    """fGn from two arrays of standard normals, by circulant embedding (Davies and Harte)."""
    half = first.shape[1]
    row = autocovariance(jnp.arange(half + 1), hurst)
    spectrum = jnp.fft.rfft(jnp.concatenate([row, row[-2:0:-1]])).real
    # The embedding of fGn is positive definite for every H: only rounding goes below zero.
    scale = jnp.sqrt(half * jnp.maximum(spectrum, jnp.finfo(row.dtype).eps ** 2))[None]
    # The lowest and highest frequencies are real, and share the first pair of normals.
    real = jnp.hstack([math.sqrt(2) * first[:, :1], first[:, 1:], math.sqrt(2) * second[:, :1]])
    imaginary = jnp.pad(second[:, 1:], ((0, 0), (1, 1)))
    return jnp.fft.irfft(jax.lax.complex(scale * real, scale * imaginary), 2 * half)[:, : half + 1]


@full_precision
def by_factor(
    first: Float[Array, "count half"], second: Float[Array, "count half"], hurst: Scalar
) -> Float[Array, "count 2*half"]:
    """fGn from two arrays of standard normals, by Cholesky factors.

    A stationary series' even and odd parts about its middle are independent. Drawing them apart
    halves the work.
    """
    half = first.shape[1]
    row, index = autocovariance(jnp.arange(2 * half), hurst), jnp.arange(half)
    rounding = 8 * half * jnp.finfo(row.dtype).eps * jnp.eye(half, dtype=row.dtype)
    within = row[jnp.abs(index[:, None] - index[None])] + rounding
    across = row[index[:, None] + index[None] + 1]
    even = first @ jnp.linalg.cholesky((within + across) / 2).T
    odd = second @ jnp.linalg.cholesky((within - across) / 2).T
    return jnp.hstack([(even - odd)[:, ::-1], even + odd])


def fgn(
    key: Key, n: int, hurst: Scalar, dt: Scalar = 1.0, n_paths: int | None = None
) -> Float[Array, "*paths n"]:
    """Draw exact increments of fractional Brownian motion.

    Works under `jit`, `vmap` and `grad`, in the precision that JAX is set to. A traced `hurst`
    or `dt` cannot be checked: out of range, it gives NaN.

    Args:
        key: A JAX key, or an integer seed.
        n: The number of increments in a path.
        hurst: The Hurst index H, strictly between 0 and 1.
        dt: The time step. Each increment has variance `dt ** (2 * hurst)`.
        n_paths: The number of independent paths, or None for a single one.

    Returns:
        An array of shape `(n,)`, or `(n_paths, n)`. Its cumulative sum is the motion itself.

    Example:
        >>> import fracjax as fj
        >>> fj.fgn(0, 100, hurst=0.7, dt=0.01, n_paths=3).shape
        (3, 100)
    """
    n = check_count("n", n)
    count = 1 if n_paths is None else check_count("n_paths", n_paths)
    _check_scalar("hurst", hurst, 1.0, "strictly between 0 and 1")
    _check_scalar("dt", dt, math.inf, "positive and finite")
    check_array(2 * n * count, f"fgn with n={n:,} and {count:,} path(s)", "Draw fewer at a time")
    noise = _scaled(as_key(key), n, jnp.asarray(hurst, float), jnp.asarray(dt, float), count)
    return noise[0] if n_paths is None else noise


@partial(jax.jit, static_argnames=("n", "count"))
def _scaled(key: PRNGKeyArray, n: int, hurst: Array, dt: Array, count: int) -> Array:
    valid = (hurst > 0) & (hurst <= 1) & (dt > 0)
    return jnp.where(valid, dt**hurst, jnp.nan) * sample(key, n, hurst, count)


def _check_scalar(name: str, value: Scalar, upper: float, wanted: str) -> None:
    if np.ndim(value) != 0:
        raise InputError(
            f"{name} must be one number, not of shape {np.shape(value)}. Use jax.vmap for several."
        )
    if is_concrete(value):
        number = np.asarray(value)
        if number.dtype.kind not in "fiuV" or not 0 < float(number) < upper:
            raise InputError(f"{name} must be {wanted}, not {value!r}.")

"""The solution of dX = (A(t) X + b(t)) dt + σ(t) dB over one interval, by adaptive collocation.

With x the time before the interval's end, the flow Φ(x) from there to the end solves Φ′ = Φ A. The
state's offset is ∫ Φ b dx, and its noise is ∫ G dB with G = Φ σ, as in the module `intervals`.

The interval is cut into substeps, from its end backward. On each, the integrands are replaced by
their polynomials through the Gauss-Lobatto nodes, and Picard iteration gives the flow. The last two
Legendre coefficients of the polynomials estimate the error, and the substep is halved or doubled to
keep that within a tolerance. Going backward has two uses: an error is weighed by how much of it
survives to the end, and the integration stops once the flow has forgotten the past.

Where only b varies, the noise is known from `intervals`, and `forced_offset` needs the offset
alone. It integrates the flow exactly, so its substeps follow b and not the fastest rate of A.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.polynomial import legendre

from fracjax._core.matrices import product
from fracjax._likelihoods.linear import intervals
from fracjax._likelihoods.linear.intervals import TERMS, Interval, Kernel, Resolution
from fracjax._likelihoods.linear.system import Dynamics

DynamicsBefore = Callable[[Float[Array, ""]], Dynamics]
"""The coefficients at a given time before the interval's end."""

DEPTH = 24
"""The shortest substep is 2^-DEPTH of its interval, and a jump in a coefficient is located to that.
Each further digit costs about one more exponential in the kernel between substeps."""

MOST_SUBSTEPS = 2**17
"""An interval that needs more attempts gives NaN. It bounds the time that a wild trial value of
the parameters can take."""

MOST_IMPOSED_SUBSTEPS = 4096
"""The most substeps that the limit on their width may impose on an interval. A feature of the
coefficients that is narrower than such a substep can be missed."""

TOLERANCE = 1e-6
"""The error of a substep, relative to the whole integral. It is about that of the noise's kernel,
so a smaller one would only take more substeps."""

PICARD_ITERATIONS = 8
"""With rate × width below 1/2, these leave an error of 1e-8 in a substep's flow."""

_NODES = (np.r_[-1, legendre.Legendre.basis(TERMS - 1).deriv().roots().real, 1] + 1) / 2
_FACTORIALS = np.array([math.factorial(j) for j in range(TERMS + 1)])
_TAYLOR = np.linalg.inv(_NODES[:, None] ** np.arange(TERMS) / _FACTORIALS[:-1])
"""From values at the nodes to the coefficients of xʲ/j!."""
_INTEGRAL = _NODES[:, None] ** np.arange(1, TERMS + 1) / _FACTORIALS[1:] @ _TAYLOR
"""From values at the nodes to the integrals from 0 to each."""
_TAIL = np.linalg.inv(legendre.legvander(2 * _NODES - 1, TERMS - 1))[-2:]
"""From values at the nodes to the last two Legendre coefficients."""


class _Substep(NamedTuple):
    """One attempted substep, and what decides whether it is accepted."""

    interval: Interval
    errors: Float[Array, "integrals m"]
    sizes: Float[Array, "integrals m"]
    stiffness: Float[Array, ""]
    """The fastest rate times the width, where that limits the width."""


class _Progress(NamedTuple):
    """The integration so far. Widths are whole numbers of the shortest substep."""

    interval: Interval
    sizes: Float[Array, "integrals m"]
    """Of the integrals so far, against which the errors are judged."""
    covered: Int[Array, ""]
    width: Int[Array, ""]
    """Of the next attempt."""
    attempts: Int[Array, ""]


def varying_interval(
    dynamics: DynamicsBefore,
    hurst: Float[Array, " h"],
    rates: Float[Array, " k"],
    length: Float[Array, ""],
    widest: Float[Array, ""],
) -> Interval:
    """An interval over which any coefficient may vary. A `length` of 0 changes nothing.

    No substep is wider than `widest`, so that no feature wider than that is missed.
    """
    kernel = intervals.inner_kernel(hurst, rates, _shortest(length), Resolution(DEPTH, grids=1))

    def substep(before: Array, width: Array) -> _Substep:
        slopes, constants, diffusions = jax.vmap(dynamics)(before + width * _inner_nodes())
        identity, slopes = jnp.eye(slopes.shape[1])[None], slopes * width

        def picard(_: int, growth: Array) -> Array:
            return _over_nodes(_INTEGRAL, jax.vmap(product)(identity + growth, slopes))

        growth = jax.lax.fori_loop(0, PICARD_ITERATIONS, picard, jnp.zeros_like(slopes))
        integrands = [
            jax.vmap(product)(identity + growth, coefficient)
            for coefficient in (slopes, constants[..., None] * width, diffusions * width)
        ]
        _, forcing, response = integrands
        stiffness = intervals.fastest_rate(abs(slopes).max(axis=0))
        # Only the shortest substep is accepted however stiff it is, and then it may be wrong.
        offset = _over_nodes(_INTEGRAL[-1:], forcing)[0, :, 0]
        offset *= jnp.where(stiffness > 2, jnp.nan, 1.0)
        coefficients = jnp.moveaxis(_over_nodes(_TAYLOR, response), 0, 2) / width
        variance, early, late = intervals.polynomial_noise(coefficients, width, hurst, kernel.rates)
        interval = Interval(width, growth[-1], offset, variance, early, late)
        return _judged(interval, integrands, stiffness)

    return _integrate(substep, kernel, length, widest).truncated(len(rates))


def forced_offset(
    dynamics: DynamicsBefore, length: Float[Array, ""], widest: Float[Array, ""]
) -> Interval:
    """The same without the noise, where A is constant: the flow, and ∫ exp(A x) b(x) dx."""

    def substep(before: Array, width: Array) -> _Substep:
        slopes, constants, _ = jax.vmap(dynamics)(before + width * _inner_nodes())
        forcing, dim = constants[..., None] * width, slopes.shape[1]
        growth, moments = _flow_moments(slopes[0] * width)
        offset = jnp.sum(jax.vmap(product)(moments, _over_nodes(_TAYLOR, forcing)), axis=0)[:, 0]
        nothing = jnp.zeros((dim, 1, 0))
        interval = Interval(width, growth, offset, jnp.zeros((dim, dim)), nothing, nothing)
        # Fast modes feel only the end of the interval, so the substeps start short and double.
        stiffness = jnp.where(width <= before, 0.0, intervals.fastest_rate(slopes[0] * width))
        return _judged(interval, [forcing], stiffness)

    return _integrate(substep, Kernel(jnp.zeros(0), jnp.zeros((1, 0))), length, widest)


def _integrate(
    substep: Callable[[Array, Array], _Substep], kernel: Kernel, length: Array, widest: Array
) -> Interval:
    """Join the results of `substep(time before the end, width)`, choosing each width in turn."""
    whole, shortest, eps = 2**DEPTH, _shortest(length), float(jnp.finfo(length.dtype).eps)
    widest = jax.lax.stop_gradient(widest / shortest)
    widest = jnp.clip(widest, whole / MOST_IMPOSED_SUBSTEPS, whole).astype(jnp.int32)

    @jax.jit
    def attempt(covered: Int[Array, ""], width: Int[Array, ""]) -> _Substep:
        return substep(covered * shortest, width * shortest)

    def advance(done: _Progress) -> _Progress:
        width = jnp.minimum(done.width, whole - done.covered)
        tried = attempt(done.covered, width)
        identity = jnp.eye(len(done.interval.growth))
        flow = abs(jax.lax.stop_gradient(done.interval.growth) + identity)
        sizes = done.sizes + product(tried.sizes, flow.T)
        error = jnp.max(product(tried.errors, flow.T) / jnp.where(sizes > 0, sizes, 1.0))
        error /= max(TOLERANCE, 100 * eps)
        accepted = ~((error > 1) | (tried.stiffness > 0.5)) | (width == 1)
        # Doubling the width multiplies the error by about 2⁵.
        wider = (error < 1 / 32) & (tried.stiffness < 0.25)
        joined = intervals.join(tried.interval, done.interval, kernel)
        remembers = abs(joined.growth + identity).max() > 8 * eps
        taken = _Progress(
            interval=joined,
            sizes=sizes,
            covered=jnp.where(remembers, done.covered + width, whole),
            width=jnp.where(wider, jnp.minimum(2 * width, widest), width),
            attempts=done.attempts + 1,
        )
        halved = done._replace(width=(width + 1) // 2, attempts=done.attempts + 1)
        return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), taken, halved)

    def unfinished(done: _Progress) -> Array:
        return (done.covered < whole) & (done.attempts < MOST_SUBSTEPS)

    zero = jnp.zeros((), jnp.int32)
    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, zero, widest))
    start = _Progress(empty.interval, empty.sizes, jnp.where(length > 0, zero, whole), widest, zero)
    end = jax.lax.while_loop(unfinished, advance, start)
    interval, failed = end.interval, jnp.where(end.covered < whole, jnp.nan, 1.0)
    return interval._replace(
        length=length, offset=interval.offset * failed, growth=interval.growth * failed
    )


def _flow_moments(scaled: Float[Array, "m m"]) -> tuple[Array, Float[Array, "terms m m"]]:
    """exp(Z) − I and Mⱼ = ∫ exp(Z x) xʲ/j! dx over the unit interval, for Z = `scaled`.

    Their series are summed for a small enough Z / 2ᶜ. Splitting the interval in halves then gives
    Mⱼ(2Z) = (Mⱼ(Z) + exp(Z) Σᵢ Mᵢ(Z) / (j − i)!) / 2ʲ⁺¹, with i from 0 to j.
    """
    count, order = intervals.doublings(scaled, jnp.ones(())), np.arange(TERMS)
    small, powers = scaled / jnp.exp2(count.astype(scaled.dtype)), [jnp.eye(len(scaled))]
    for _ in range(TERMS - 1):
        powers.append(product(small, powers[-1]))
    factorials = _FACTORIALS[order]
    series = 1 / (np.outer(factorials, factorials) * (order[:, None] + order + 1))
    moments = _over_nodes(series, jnp.stack(powers))
    shift = np.tril(1 / _FACTORIALS[abs(order[:, None] - order)])
    halves = jnp.asarray(0.5 ** (order + 1), dtype=float)[:, None, None]

    def double(_: int, half: tuple[Array, Array]) -> tuple[Array, Array]:
        growth, moments = half
        shifted = _over_nodes(shift, moments)
        second_half = shifted + jax.vmap(product, (None, 0))(growth, shifted)
        return 2 * growth + product(growth, growth), halves * (moments + second_half)

    return jax.lax.fori_loop(0, count, double, (product(small, moments[0]), moments))


def _judged(
    interval: Interval, integrands: list[Float[Array, "nodes m any"]], stiffness: Array
) -> _Substep:
    """A substep with the error and the size of each integral, in each coordinate."""
    errors = jnp.stack([abs(_over_nodes(_TAIL, each)).sum(axis=(0, 2)) for each in integrands])
    sizes = jnp.stack([abs(each).sum(axis=2).max(axis=0) for each in integrands])
    return _Substep(
        interval, jax.lax.stop_gradient(errors), jax.lax.stop_gradient(sizes), stiffness
    )


def _shortest(length: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.where(length > 0, length, 1.0) / 2**DEPTH


def _inner_nodes() -> Float[Array, " nodes"]:
    """The nodes with the ends moved in a little, so that a jump at a row is on one side only."""
    margin = float(jnp.finfo(jnp.result_type(float)).eps) ** 0.5
    return jnp.asarray(np.clip(_NODES, margin, 1 - margin), dtype=float)


def _over_nodes(
    matrix: Float[np.ndarray, "i nodes"], values: Float[Array, "nodes a b"]
) -> Float[Array, "i a b"]:
    """A constant matrix times the first axis of `values`."""
    return jnp.sum(jnp.asarray(matrix, dtype=float)[:, :, None, None] * values[None], axis=1)

"""The exact solution of dX = (A X + b) dt + σ dB over one interval, for constant coefficients.

Over an interval of length h the state moves by

    X ← exp(A h) X + ∫ exp(A x) b dx + ε,        ε = ∫ G(x) dB,   G(x) = exp(A x) σ,

where x is the time before the interval's end. Fractional noise has the covariance Σⱼ wⱼ exp(−sⱼ τ)
at a lag τ > 0. So the covariance of ε with the noise of an earlier interval, a time τ before, is

    Σⱼ wⱼ exp(−sⱼ τ) earlyⱼ lateⱼᵀ,

with `early` = ∫ G(x) exp(−s (h − x)) dx of the later interval and `late` = ∫ G(x) exp(−s x) dx of
the earlier one.

The method is scaling and squaring, as for a matrix exponential. The interval is halved until G is
close to its Taylor polynomial on one substep, where all integrals have closed forms. Then `join`
doubles the substep again and again, which works however stiff A is.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fracjax._core.matrices import inner, product
from fracjax._likelihoods.linear.system import Dynamics
from fracjax._noise import memory

TERMS = 7
"""The terms of G's polynomial on a substep. More would allow longer substeps, but the work and the
time to compile grow with their square."""

REACH = 0.25
"""The largest rate of A times the length of a substep. The polynomial's error is about
REACH^TERMS / TERMS!, or 1e-8, and halving REACH costs one more doubling."""

MAX_DOUBLINGS = 24
"""It allows a rate times the step of 4e6, and above four times that the result is NaN. Reverse
mode pays for every doubling that is allowed."""


class Resolution(NamedTuple):
    """How many exponentials stand for the noise's kernel within an interval."""

    octaves: int
    """They cover the lags up to 2^octaves substeps. Each octave takes about one."""
    grids: int
    """So many grids of rates are interleaved. One has a relative error of 1e-7, two of 1e-12."""


ORDINARY = Resolution(octaves=14, grids=1)
"""At longer lags, the state that called for so short a substep has forgotten the noise."""

FINE = Resolution(octaves=MAX_DOUBLINGS, grids=2)
"""For the mean of a state over an exposure, at three times the cost. The mean forgets nothing, and
in rough noise its variance is a small difference of terms that grow with the number of substeps."""

_Pair = tuple[Array, Array]


class Interval(NamedTuple):
    """What the equation does over one interval. The last axis of `early` and `late` is over s."""

    length: Float[Array, ""]
    growth: Float[Array, "m m"]
    """exp(A h) − I, which keeps its precision over a short interval."""
    offset: Float[Array, " m"]
    """The response to b."""
    variance: Float[Array, "m m"]
    """The variance of ε."""
    early: Float[Array, "m d k"]
    """How earlier noise acts on the interval, for each component of the noise."""
    late: Float[Array, "m d k"]
    """How the interval acts on later noise."""

    def truncated(self, count: int) -> "Interval":
        """The same for the first `count` rates alone."""
        return self._replace(early=self.early[..., :count], late=self.late[..., :count])


class Kernel(NamedTuple):
    """The noise's covariance at positive lags: the rates s, and the weights w for each H."""

    rates: Float[Array, " k"]
    weights: Float[Array, "h k"]


def inner_kernel(
    hurst: Float[Array, " h"],
    rates: Float[Array, " k"],
    substep: Float[Array, ""],
    resolution: Resolution,
) -> Kernel:
    """The kernel between the substeps of one interval.

    It begins with the `rates` that serve between intervals, at no weight, so that their integrals
    are carried along.
    """
    shifts = np.exp(memory.SPACING * np.arange(resolution.grids) / resolution.grids)
    grids = [shift * memory.rates(resolution.octaves) for shift in shifts]
    weights = jnp.hstack([memory.weights(hurst, grid) for grid in grids]) / len(grids)
    weights *= substep ** (2 * hurst[:, None] - 2)
    every = jnp.concatenate([rates, jnp.asarray(np.concatenate(grids), dtype=float) / substep])
    return Kernel(every, jnp.pad(weights, [(0, 0), (len(rates), 0)]))


def fastest_rate(slope: Float[Array, "m m"]) -> Float[Array, ""]:
    """About the spectral radius of a drift matrix. Unlike a norm, it hardly depends on units."""
    size = jax.lax.stop_gradient(abs(slope))
    square = product(size, size)
    return jnp.sqrt(jnp.sum(product(square, square)) / jnp.maximum(jnp.sum(square), 1e-30))


def doublings(slope: Float[Array, "m m"], length: Float[Array, ""]) -> Int[Array, ""]:
    """How often an interval must be halved to give a substep within `REACH`."""
    needed = jnp.ceil(jnp.log2(jnp.maximum(fastest_rate(slope * length) / REACH, 1.0)))
    return jnp.minimum(jnp.nan_to_num(needed), MAX_DOUBLINGS).astype(jnp.int32)


def short_interval(
    dynamics: Dynamics, hurst: Float[Array, " h"], rates: Float[Array, " k"], length: Array
) -> Interval:
    """An interval over which G is its Taylor polynomial, as it always is if A is nilpotent."""
    scaled = dynamics.slope * length
    powers = [jnp.eye(len(scaled), dtype=length.dtype)]
    for _ in range(TERMS - 1):
        powers.append(product(scaled, powers[-1]))
    mean_flow = sum((powers[j] / math.factorial(j + 1) for j in range(1, TERMS)), powers[0])
    coefficients = jnp.stack([product(power, dynamics.diffusion) for power in powers], axis=2)
    variance, early, late = polynomial_noise(coefficients, length, hurst, rates)
    return Interval(
        length=length,
        growth=product(scaled, mean_flow),
        offset=length * product(mean_flow, dynamics.constant),
        variance=variance,
        early=early,
        late=late,
    )


def constant_interval(
    dynamics: Dynamics,
    hurst: Float[Array, " h"],
    rates: Float[Array, " k"],
    length: Float[Array, ""],
    longest: Float[Array, ""] | None,
    resolution: Resolution,
) -> Interval:
    """An interval of any length, by scaling and squaring.

    Without `longest` it has forward derivatives only. Reverse mode needs a loop of fixed length,
    which skips the doublings that the `longest` of the intervals vmapped together does not need.
    """
    count = doublings(dynamics.slope, length)
    substep = length / jnp.exp2(count.astype(length.dtype))
    kernel = inner_kernel(hurst, rates, substep, resolution)
    interval = short_interval(dynamics, hurst, kernel.rates, substep)
    too_stiff = fastest_rate(dynamics.slope * substep) > 4 * REACH
    interval = interval._replace(variance=interval.variance * jnp.where(too_stiff, jnp.nan, 1.0))
    if longest is None:
        interval = jax.lax.fori_loop(0, count, lambda _, half: join(half, half, kernel), interval)
        return interval.truncated(len(rates))

    def double(level: Array, half: Interval) -> Interval:
        doubled = join(half, half, kernel)
        return jax.tree.map(lambda a, b: jnp.where(level < count, a, b), doubled, half)

    def double_if_needed(level: Array, half: Interval) -> Interval:
        needed = level < doublings(dynamics.slope, longest)
        return jax.lax.cond(needed, double, lambda _, same: same, level, half)

    interval = jax.lax.fori_loop(0, MAX_DOUBLINGS, jax.checkpoint(double_if_needed), interval)
    return interval.truncated(len(rates))


def join(first: Interval, second: Interval, kernel: Kernel) -> Interval:
    """Two intervals that follow each other, as one."""

    def propagated(array: Array) -> Array:
        """An array at the end of the first interval, carried to the end of the second."""
        return array + product(second.growth, array)

    def decay(interval: Interval) -> Float[Array, "1 1 k"]:
        return jnp.exp(-kernel.rates * interval.length)[None, None]

    late, dim = propagated(first.late), len(first.growth)
    cross = inner((second.early * kernel.weights[None]).reshape(dim, -1), late.reshape(dim, -1))
    return Interval(
        length=first.length + second.length,
        growth=propagated(first.growth) + second.growth,
        offset=propagated(first.offset) + second.offset,
        variance=propagated(propagated(first.variance).T) + second.variance + cross + cross.T,
        early=propagated(first.early) + decay(first) * second.early,
        late=decay(second) * late + second.late,
    )


def polynomial_noise(
    coefficients: Float[Array, "m d terms"],
    length: Float[Array, ""],
    hurst: Float[Array, " h"],
    rates: Float[Array, " k"],
) -> tuple[Float[Array, "m m"], Float[Array, "m d k"], Float[Array, "m d k"]]:
    """`variance`, `early` and `late` where G(x) = Σⱼ coefficientsⱼ (x / length)ʲ / j!."""
    dim = len(coefficients)
    moments = jax.vmap(_noise_moments)(hurst) * (length ** (2 * hurst))[:, None, None]
    paired = jnp.sum(coefficients[..., None] * moments[None], axis=2)
    variance = inner(paired.reshape(dim, -1), coefficients.reshape(dim, -1))
    early, late = (
        length * jnp.sum(coefficients[..., None] * integrals[None, None], axis=2)
        for integrals in _exponential_moments(rates * length)
    )
    return variance, early, late


def _noise_moments(hurst: Float[Array, ""]) -> Float[Array, "terms terms"]:
    """The covariances of the integrals ∫ xʲ/j! dB over the unit interval."""
    order = jnp.arange(TERMS, dtype=float)
    # H Γ(2H) / Γ(j + 2H), as a product of j factors.
    logs = jnp.where(order[None, :] < order[:, None], jnp.log(order + 2 * hurst)[None, :], 0.0)
    beta = hurst * jnp.exp(-jnp.sum(logs, axis=1))
    half = beta[:, None] / jnp.asarray([float(math.factorial(j)) for j in range(TERMS)])[None, :]
    return (half + half.T) / (order[:, None] + order[None, :] + 2 * hurst)


def _exponential_moments(
    z: Float[Array, " k"],
) -> tuple[Float[Array, "terms k"], Float[Array, "terms k"]]:
    """The integrals of xʲ/j! against exp(−z (1 − x)) and against exp(−z x), over the unit interval.

    Integration by parts gives recurrences in j, which are stable downward for z < 1 and upward
    above that. The downward ones start from zero at j = 16, where 1/j! is 5e-14. As loops they
    compile far sooner than written out.
    """
    small, inverse, decay = jnp.minimum(z, 1.0), 1 / jnp.maximum(z, 1.0), jnp.exp(-z)
    inverse_factorials = jnp.asarray([1 / math.factorial(j) for j in range(17)], dtype=z.dtype)

    def down(last: _Pair, inverse_factorial: Array) -> tuple[_Pair, _Pair]:
        pair = inverse_factorial - small * last[0], inverse_factorial * decay + small * last[1]
        return pair, pair

    def up(last: _Pair, inverse_factorial: Array) -> tuple[_Pair, _Pair]:
        pair = (
            (inverse_factorial - last[0]) * inverse,
            (last[1] - inverse_factorial * decay) * inverse,
        )
        return pair, pair

    zeros = jnp.zeros_like(z)
    below = jax.lax.scan(down, (zeros, zeros), inverse_factorials[1:], reverse=True)[1]
    above = jax.lax.scan(up, (decay, jnp.ones_like(z)), inverse_factorials[:TERMS])[1]
    early, late = (jnp.where(z[None] < 1, a[:TERMS], b) for a, b in zip(below, above, strict=True))
    return early, late

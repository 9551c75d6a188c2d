"""Lie brackets of the drift and the noise fields: what a piecewise linear noise leaves out.

They are written in the basis of the noise fields, so the units of the state drop out.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fracjax._core.matrices import divide, solve
from fracjax._data.series import Series
from fracjax._fitting.objective import value_and_jacobian
from fracjax._likelihoods.bridges.intervals import Interval, along_chord, intervals_of
from fracjax._model.equation import Equation, Params
from fracjax._model.layout import Layout
from fracjax._sde.integrate import stiffness

_NODES = 0.5 - 12**-0.5, 0.5, 0.5 + 12**-0.5
"""Gauss's two points and the middle, on the chord between two observations."""


class Coupling(NamedTuple):
    """Pure numbers that say how coarse each interval is. Rows that start a path have zeros."""

    drift: Float[Array, " rows"]
    """The brackets of the drift with the noise fields, times the step: rate × dt if linear."""
    noise: Float[Array, " rows"]
    """The brackets of the noise fields with each other, times the noise's size."""
    curvature: Float[Array, " rows"]
    """The `push` of the one-step form, over the noise's size."""
    remainder: Float[Array, " rows"]
    """The next term of that push, which the bridges leave out."""
    stiffness: Float[Array, " rows"]
    """The drift's fastest rate times the step."""
    stretch: Float[Array, " rows"]
    """The relative change of the noise fields over the interval."""
    grading: Float[Array, " rows"]
    """That of the interval's pieces."""


class Bend(NamedTuple):
    """The mean of Σ [σₐ, [σₐ, f]] along the chord, and its derivative in the last observation."""

    mean: Float[Array, "*rows m"]
    slope: Float[Array, "*rows m m"]


def bend(equation: Equation, params: Params, interval: Interval) -> Bend:
    """All that the `push` needs of the model."""

    def mean(after: Array) -> Array:
        moved, known = interval._replace(after=after), params | interval.covariates
        return _bends(equation, known, moved, jnp.asarray(_NODES[::2])).mean(axis=0)

    value, slopes = value_and_jacobian(mean, interval.after)
    return Bend(value, slopes.T)


def bends(equation: Equation, params: Params, intervals: Interval) -> Bend:
    """The `bend` of each interval."""
    return jax.vmap(partial(bend, equation, params))(intervals)


def pushed_bends(
    static: tuple[Equation, Layout], fixed: Params, theta: Float[Array, " p"], intervals: Interval
) -> tuple[Bend, Bend]:
    """The `bends` and their derivatives in θ, from one program for every grid."""
    equation, layout = static
    return value_and_jacobian(
        lambda at: bends(equation, layout.unpack(at, fixed), intervals), theta
    )


class Push(NamedTuple):
    """A mean of the noise, and the derivative of its total in the interval's last observation."""

    mean: Float[Array, "*rows k m"]
    slope: Float[Array, "*rows m m"]


def push(pieces: int, hurst: Float[Array, ""], bend: Bend, interval: Interval) -> Push:
    """The mean effect of the noise's wiggles within each piece, as an increment of the noise.

    Along a piece of length h, linear noise has on average v = h^2H / 6 less variance than the
    noise itself, which adds v/2 Σ [σₐ, [σₐ, f]] to the drift f. This falls only like h^2H, hardly
    at all for rough noise, so the bridges take it as their mean.
    """
    along = partial(_push, hurst=hurst, interval=interval, pieces=pieces)
    # Each coordinate's push depends on its own bend alone.
    mean, gain = jax.jvp(along, (bend.mean,), (jnp.ones_like(bend.mean),))
    return Push(mean, jnp.nan_to_num(gain.sum(axis=0)[:, None] * bend.slope))


def pushes(pieces: int, hurst: Float[Array, ""], bends: Bend, intervals: Interval) -> Push:
    """The `push` in each interval."""
    return jax.vmap(partial(push, pieces, hurst))(bends, intervals)


def added_volume(
    jacobian: Float[Array, "*rows m m"], slope: Float[Array, "*rows m m"]
) -> Float[Array, "*rows"]:
    """What a push of this `slope` adds to log |det ∂end/∂z|, without which it is no density."""
    return jnp.tanh(jnp.sum(jacobian * slope.swapaxes(-1, -2), axis=(-1, -2)))


def coupling(equation: Equation, params: Params, series: Series) -> Coupling:
    """How far the fields are from commuting along the data, and how fast they change."""

    def measure(interval: Interval) -> Coupling:
        known, size = params | interval.covariates, interval.length ** params["hurst"]
        times, states = interval.chord(jnp.asarray(_NODES[::2]))
        drift, noise, stretch = jax.vmap(partial(_sizes, equation, known))(times, states)
        ends = jnp.stack([interval.before, interval.after])
        # A drift with a jump has no bracket on either side of it.
        speeds = jax.vmap(partial(_speed, equation, known, times[0]))(ends)
        moved = jnp.linalg.norm(along_chord(equation, params, interval)) + size
        jump = jnp.linalg.norm(speeds[1] - speeds[0]) / moved
        rates = stiffness(equation, known, jnp.tile(times, 2), jnp.concatenate([states, ends]))
        early, middle, late = _bends(equation, known, interval, jnp.asarray(_NODES))
        # The chord has about a tenth of an increment's variance less than the wiggles about it.
        bends = jnp.stack([(early + late) / 2, 0.6 * (early + late - 2 * middle)])
        terms = jax.vmap(lambda bend: _push(bend, params["hurst"], interval, 1)[0])(bends)
        return Coupling(
            jnp.maximum(drift.mean(), jump) * interval.length,
            noise.mean() * size,
            jnp.linalg.norm(terms[0]) / size,
            jnp.linalg.norm(terms[1]) / size,
            rates.max() * interval.length,
            stretch.mean() * moved,
            0 * size if interval.grading is None else interval.grading,
        )

    every = jax.vmap(measure)(intervals_of(series))
    return jax.tree.map(lambda leaf: jnp.where(series.grid.first, 0.0, leaf), every)


def _bends(
    equation: Equation, params: Params, interval: Interval, shares: Float[Array, " n"]
) -> Float[Array, "n m"]:
    """Σ [σₐ, [σₐ, f]] at these shares of the chord."""

    def twice(t: Array, y: Float[Array, " m"]) -> Float[Array, " m"]:
        fields = equation.diffusion(t, y, params)
        once = partial(_with_drift, equation, params, t)

        def along(index: Array) -> Float[Array, " m"]:
            first, change = jax.jvp(once, (y,), (fields[:, index],))
            back = jax.jvp(lambda at: equation.diffusion(t, at, params), (y,), (first[:, index],))
            return (change - back[1])[:, index]

        return solve(fields, jax.vmap(along)(jnp.arange(equation.dim)).sum(axis=0))

    return jax.vmap(twice)(*interval.chord(shares))


def _push(
    bend: Float[Array, " m"], hurst: Float[Array, ""], interval: Interval, pieces: int
) -> Float[Array, "k m"]:
    shares, size = interval.shares(pieces)[:, None], interval.length**hurst
    # As H nears 1 the noise becomes linear, and terms of order h² cancel the push.
    variance = (1 - jnp.maximum(2 * hurst - 1, 0.0) ** 2) ** 3 / 6
    push = bend[None] * variance * (shares * interval.length) ** (2 * hurst) * interval.length / 2
    # The expansion fails where the drift is singular. The limit keeps it harmless there.
    return shares * size * jnp.tanh(jnp.nan_to_num(push / size))


def _speed(equation: Equation, params: Params, t: Array, y: Array) -> Float[Array, " m"]:
    return solve(equation.diffusion(t, y, params), equation.drift(t, y, params))


def _with_drift(equation: Equation, params: Params, t: Array, y: Array) -> Float[Array, "m m"]:
    """The columns [σₐ, ∂/∂t + f]."""
    drift, linear = jax.linearize(lambda at: equation.drift(t, at, params), y)
    fields, change = jax.jvp(
        lambda time, at: equation.diffusion(time, at, params), (t, y), (jnp.ones_like(t), drift)
    )
    return jax.vmap(linear, 1, 1)(fields) - change


def _sizes(equation: Equation, params: Params, t: Array, y: Array) -> tuple[Array, Array, Array]:
    fields, linear = jax.linearize(lambda at: equation.diffusion(t, at, params), y)
    slopes = jax.vmap(lambda field: divide(fields, linear(field)), 1, 2)(fields)
    drift = divide(fields, _with_drift(equation, params, t, y))
    norms = drift, (slopes - slopes.swapaxes(1, 2)) / 2**0.5, slopes
    return tuple(jnp.sqrt(jnp.sum(each**2) / equation.dim) for each in norms)  # type: ignore[return-value]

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
from fracjax._likelihoods.bridges.shooting import Interval, along_chord, intervals_of
from fracjax._model.equation import Equation, Params
from fracjax._sde.integrate import stiffness

_NODES = 0.5 - 12**-0.5, 0.5 + 12**-0.5
"""Gauss's two points, on the chord between two observations."""


class Coupling(NamedTuple):
    """Pure numbers that say how coarse each interval is. Rows that start a path have zeros."""

    drift: Float[Array, " rows"]
    """The brackets of the drift with the noise fields, times the step: rate × dt if linear."""
    noise: Float[Array, " rows"]
    """The brackets of the noise fields with each other, times the noise's size."""
    curvature: Float[Array, " rows"]
    """The `mean_push` of the one-step form, over the noise's size."""
    stiffness: Float[Array, " rows"]
    """The drift's fastest rate times the step."""
    stretch: Float[Array, " rows"]
    """The relative change of the noise fields over the interval."""


def mean_push(
    equation: Equation, pieces: int, params: Params, interval: Interval
) -> Float[Array, " m"]:
    """The mean effect of the noise's wiggles within the pieces, as an increment of the noise.

    They have a variance v about the piecewise linear path, and add v/2 Σ [σₐ, [σₐ, f]] to the
    drift f. This falls only like pieces^(-2H), so the bridges take it as their mean.
    """
    hurst = params["hurst"]
    wiggle = 1 / ((2 * hurst + 1) * (hurst + 1)) - 1 / 6
    variance = wiggle * (interval.length / pieces) ** (2 * hurst)

    def twice(t: Array, y: Float[Array, " m"]) -> Float[Array, " m"]:
        fields = equation.diffusion(t, y, params)
        once = partial(_with_drift, equation, params, t)

        def along(index: Array) -> Float[Array, " m"]:
            first, change = jax.jvp(once, (y,), (fields[:, index],))
            back = jax.jvp(lambda at: equation.diffusion(t, at, params), (y,), (first[:, index],))
            return (change - back[1])[:, index]

        return solve(fields, jax.vmap(along)(jnp.arange(equation.dim)).sum(axis=0))

    push = jax.vmap(twice)(*_on_chord(interval)).mean(axis=0) * variance * interval.length / 2
    # The expansion fails where the drift is singular. The limit keeps it harmless there.
    size = interval.length**hurst
    return size * jnp.tanh(jnp.nan_to_num(push / size))


def coupling(equation: Equation, params: Params, series: Series) -> Coupling:
    """How far the fields are from commuting along the data, and how fast they change."""

    def measure(interval: Interval) -> Coupling:
        size = interval.length ** params["hurst"]
        times, states = _on_chord(interval)
        drift, noise, stretch = jax.vmap(partial(_sizes, equation, params))(times, states)
        ends = jnp.stack([interval.before, interval.after])
        # A drift with a jump has no bracket on either side of it.
        speeds = jax.vmap(partial(_speed, equation, params, times[0]))(ends)
        moved = jnp.linalg.norm(along_chord(equation, params, interval)) + size
        jump = jnp.linalg.norm(speeds[1] - speeds[0]) / moved
        rates = stiffness(equation, params, jnp.tile(times, 2), jnp.concatenate([states, ends]))
        return Coupling(
            jnp.maximum(drift.mean(), jump) * interval.length,
            noise.mean() * size,
            jnp.linalg.norm(mean_push(equation, 1, params, interval)) / size,
            rates.max() * interval.length,
            stretch.mean() * moved,
        )

    every = jax.vmap(measure)(intervals_of(series))
    return jax.tree.map(lambda leaf: jnp.where(series.grid.first, 0.0, leaf), every)


def _on_chord(interval: Interval) -> tuple[Float[Array, " 2"], Float[Array, "2 m"]]:
    shares, change = jnp.asarray(_NODES), interval.after - interval.before
    states = interval.before[None] + shares[:, None] * change[None]
    return interval.start + shares * interval.length, states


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

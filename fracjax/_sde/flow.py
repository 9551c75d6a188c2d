"""The flow of dy/ds = μ(t, y) h + σ(t, y) ΔB from s = 0 to 1, by adaptive Runge-Kutta steps.

This is the equation over a stretch of time h in which the noise is linear. A step's share of the
stretch is inversely proportional to the local rates, the spectral radii of h ∂μ/∂y and ∂(σ ΔB)/∂y.
So the lengths follow the state continuously and no step is rejected, and the result has no jumps
for a root search to fall into. The lengths carry no derivative.

Where σ vanishes like a square root at the edge of its domain, the noise alone reaches that edge in
finite time. A simulation stops its flow there, and leaves the drift to move the state back inside.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from fracjax._core.lifetimes import owned_jit
from fracjax._model.equation import Equation, Params
from fracjax._sde.loops import repeat
from fracjax._sde.schemes import step

REACH = 0.5
"""The step times the drift's rate at which "rk4" is right to a thousandth."""

NOISE_REACH = 0.1
"""The step times the noise's rate at which "rk4" is right to a millionth."""

EDGE = 0.3
"""The share of its size that the noise loses in a step, past which it is about to vanish.

A step that leaves the domain of √y loses at least 0.4, and an ordinary step at most 0.25.
"""

MOST_STEPS = 4096
"""The most steps in one substep. More cross stiffer states, and wait longer for an explosion."""

_NODES = np.sqrt([0.005, 0.08, 0.3, 0.57, 0.89])
"""Shares of a step with no symmetry or common measure, so that no period can hide between them."""

_ERROR = 1 / np.prod(_NODES[:, None] - _NODES[None, :] + np.eye(5), axis=1) / 120
"""Their fourth divided difference, scaled to the error of Simpson's rule, and so of "rk4"."""


class Substep(NamedTuple):
    """A stretch of time and the noise's increment over it."""

    start: Float[Array, ""]
    length: Float[Array, ""]
    increment: Float[Array, " d"]


class StepControl(NamedTuple):
    """The control of the steps' lengths."""

    reach: float
    """The most that a step may be, times the drift's local rate."""
    spare: int
    """The steps that may be taken beyond four times the fewest."""
    stops_at_edge: bool = False
    """Whether a flow of the noise alone stops at an edge of the domain where the noise vanishes."""


@owned_jit(0, 1, 6, 7)  # Traced once for its many uses.
def cross(
    equation: Equation,
    scheme: str,
    params: Params,
    substep: Substep,
    y: Float[Array, " m"],
    fewest: Float[ArrayLike, ""],
    control: StepControl,
    most: int,
) -> Float[Array, " m"]:
    """The state at the substep's end, after `fewest` steps or more, which need not be whole.

    It is NaN if it needs too many. With a bound `most` on the steps, it can be reversed.
    """
    start, length, increment = substep
    budget = jnp.minimum(4 * fewest + control.spare, most or MOST_STEPS)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        y, left, taken = state
        time = start + (1 - left) * length
        drift, noise = rates(equation, params, Substep(time, length, increment), y)
        wanted = 1 / jnp.maximum(fewest, drift / control.reach + 2 * noise / REACH)
        # Steps that shrink without end, as at the edge of a square root, are made to pass it.
        least = jnp.exp2((taken + 1 - budget) / 4)
        share = jnp.maximum(wanted, least)
        share = jnp.where(left < 1.001 * share, left, share)
        share = jnp.where((share > 2.5 * wanted) & (share > 1 / 16), jnp.nan, share)
        new = step(
            equation, scheme, params, time, share * length, y, share * increment, rolled=True
        )
        if control.stops_at_edge and not equation.additive:
            dying = _decay(equation, params, Substep(time, length, share * increment), y) > EDGE
            arrived = (length == 0) & dying & jnp.isnan(new).any()
            new, share = jnp.where(arrived, y, new), jnp.where(arrived, left, share)
        return new, left - share, taken + 1

    one = 1 + 0 * jax.lax.stop_gradient(y[0])
    return repeat(lambda state: state[1] > 0, advance, (y, one, jnp.zeros((), y.dtype)), most)[0]


def rates(
    equation: Equation, params: Params, substep: Substep, y: Float[Array, " m"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """How much the drift and the noise would each stretch the neighbourhood of y over a substep."""
    params, substep, y = jax.lax.stop_gradient((params, substep, y))
    drift = substep.length * fastest_rate(
        lambda state: equation.drift(substep.start, state, params), y
    )
    if equation.additive:
        return drift, jnp.zeros_like(drift)
    return drift, fastest_rate(partial(noise_field, equation, params, substep), y)


def _decay(
    equation: Equation, params: Params, substep: Substep, y: Float[Array, " m"]
) -> Float[Array, ""]:
    """The largest share of its own size that a coordinate's noise loses over a substep."""
    params, substep, y = jax.lax.stop_gradient((params, substep, y))
    field = partial(noise_field, equation, params, substep)
    value = field(y)
    change = jax.jvp(field, (y,), (value,))[1]
    return jnp.max(jnp.where(value != 0, -change / value, 0.0))


def noise_field(
    equation: Equation, params: Params, substep: Substep, y: Float[Array, " m"]
) -> Float[Array, " m"]:
    """σ(t, y) ΔB, at the substep's start."""
    return jnp.sum(
        equation.diffusion(substep.start, y, params) * substep.increment[None, :], axis=1
    )


def fastest_rate(field: Callable[[Array], Array], y: Float[Array, " m"]) -> Float[Array, ""]:
    """About the largest eigenvalue of a field's Jacobian, whatever the coordinates' units.

    It is 0 where the field has no derivative, as at the edge of its domain.
    """
    if len(y) == 1:
        rate = abs(jax.jvp(field, (y,), (jnp.ones_like(y),))[1][0])
    else:
        slopes = abs(jax.jacfwd(field)(y))
        rate = jnp.sqrt(jnp.max(jnp.sum(slopes * slopes.T, axis=1)))
    return jnp.where(rate < jnp.inf, rate, 0.0)


def steps_in_time(
    equation: Equation,
    params: Params,
    start: Float[Array, ""],
    length: Float[Array, ""],
    y: Float[Array, " m"],
    fewest: Float[ArrayLike, ""] = 1,
) -> Float[Array, ""]:
    """The steps, `fewest` or more, that follow the coefficients' change in time at the state y.

    They are doubled until the error is a millionth, and are infinite if it stays far above.
    """
    params, start, length, y = jax.lax.stop_gradient((params, start, length, y))
    steps = jnp.asarray(fewest, y.dtype)
    if equation.autonomous:
        return steps
    nodes, weights = np.asarray([_NODES, _ERROR], y.dtype)

    def coefficients(t: Array) -> Float[Array, " c"]:
        return jnp.append(equation.drift(t, y, params), equation.diffusion(t, y, params))

    def add(steps: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, error, size = state
        values = jax.vmap(coefficients)(start + (index + nodes) * length / steps)
        values = jnp.where(index < steps, values, 0.0)
        error += abs(jnp.sum(weights[:, None] * values, axis=0))
        return index + 1, error, size + abs(values).mean(axis=0)

    # The rounding of a clock that is far from zero is no reason for more steps.
    tolerance = 1e-6 + jnp.finfo(y.dtype).eps * (16 + abs(start) / length)

    def unsettled(state: tuple[Array, Array]) -> Array:
        return (state[1] > tolerance) & (4 * state[0] <= MOST_STEPS)

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        steps = jnp.where(unsettled(state), 2 * state[0], 0.0)
        zeros = jnp.zeros(len(y) * (1 + equation.noise_dim), y.dtype)
        begun = jnp.zeros((), y.dtype), zeros, zeros
        _, error, size = repeat(lambda at: at[0] < steps, partial(add, steps), begun)
        error = jnp.max(jnp.where(size > 0, error / size, 0.0))
        return jnp.where(steps > 0, steps, state[0]), jnp.where(steps > 0, error, state[1])

    steps, error = repeat(unsettled, double, (steps / 2, jnp.inf * steps))
    # A jump in time never settles, but is by now placed well enough.
    return jnp.where(error > 1e3 * tolerance, jnp.inf, steps)

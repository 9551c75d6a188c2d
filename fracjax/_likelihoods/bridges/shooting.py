"""The noise that carries one observation to the next. Each function treats one interval."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from fracjax._core.matrices import solve
from fracjax._data.series import Series
from fracjax._model.equation import Equation, Params
from fracjax._sde.schemes import step

MAX_TRIALS = 48
"""Evaluations of the flow in one root search."""


class Interval(NamedTuple):
    """Two consecutive observations."""

    start: Float[Array, "*rows"]
    length: Float[Array, "*rows"]
    before: Float[Array, "*rows m"]
    after: Float[Array, "*rows m"]


class Integrator(NamedTuple):
    """How an interval is crossed. Static under `jit`."""

    equation: Equation
    scheme: str
    steps: int
    """Steps of the scheme in an interval: a multiple of the number of pieces of noise."""


class Aim(NamedTuple):
    """The family of noise increments `base + directions @ z` in which a root z is sought."""

    base: Float[Array, "k m"]
    directions: Float[Array, "k m m"]

    def at(self, z: Float[Array, " m"]) -> Float[Array, "k m"]:
        """The increments at `z`."""
        return self.base + jnp.sum(self.directions * z[None, None, :], axis=2)


def intervals_of(series: Series) -> Interval:
    """The interval that ends at each row.

    A row that starts a path repeats a real interval, so that it cannot fail by itself.
    """
    first = jnp.asarray(series.grid.first)
    rows = jnp.where(first, jnp.argmin(first), jnp.arange(len(first)))
    times, values = jnp.asarray(series.times), jnp.asarray(series.values)
    return Interval(
        times[rows - 1], jnp.asarray(series.grid.steps)[rows], values[rows - 1], values[rows]
    )


def evenly(base: Float[Array, "k m"]) -> Aim:
    """The family that adds z to `base` at a constant speed."""
    pieces, dim = base.shape
    return Aim(base, jnp.broadcast_to(jnp.eye(dim, dtype=base.dtype) / pieces, (pieces, dim, dim)))


def along_chord(equation: Equation, params: Params, interval: Interval) -> Float[Array, " m"]:
    """The noise's total increment if the state moved straight: where a root search starts."""
    start, length, before, after = interval
    shares, weights = jnp.array([0.0, 0.5, 1.0]), jnp.array([1.0, 4.0, 1.0]) / 6
    points = start + shares * length, before[None] + shares[:, None] * (after - before)[None]
    drift = jax.vmap(equation.drift, (0, 0, None))(*points, params)
    fields = jax.vmap(equation.diffusion, (0, 0, None))(*points, params)
    left = after - before - length * jnp.sum(weights[:, None] * drift, axis=0)
    return solve(jnp.sum(weights[:, None, None] * fields, axis=0), left)


def flow(
    integrator: Integrator, params: Params, interval: Interval, increments: Float[Array, "k m"]
) -> Float[Array, " m"]:
    """The state at the interval's end, with the noise linear on each of k equal pieces."""
    equation, scheme, steps = integrator
    length, repeats = interval.length / steps, steps // len(increments)

    @partial(jax.checkpoint, prevent_cse=False)
    def advance(state: Array, index: Array, increment: Array) -> Array:
        time = interval.start + index * length
        return step(equation, scheme, params, time, length, state, increment / repeats)

    indices = jnp.arange(steps, dtype=length.dtype)
    if len(increments) == 1:
        constant = increments[0]
        return jax.lax.scan(lambda y, i: (advance(y, i, constant), None), interval.before, indices)[
            0
        ]
    pushes = indices, jnp.repeat(increments, repeats, axis=0)
    return jax.lax.scan(lambda y, push: (advance(y, *push), None), interval.before, pushes)[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def at_root(
    integrator: Integrator, params: Params, interval: Interval, aim: Aim, z: Float[Array, " m"]
) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """A root z that `search` found, and ∂end/∂z there.

    Both have derivatives of any order, by the implicit function theorem.
    """
    return z, miss(integrator, params, interval, aim, z)[1]


@at_root.defjvp
def _at_root_jvp(integrator: Integrator, primals: Any, tangents: Any) -> Any:
    z, _ = at_root(integrator, *primals)
    (_, jacobian), linear = jax.linearize(partial(miss, integrator), *primals[:3], z)
    moved = -solve(jacobian, linear(*tangents[:3], jnp.zeros_like(z))[0])
    return (z, jacobian), (moved, linear(*tangents[:3], moved)[1])


class _Search(NamedTuple):
    z: Float[Array, " m"]
    newton: Float[Array, " m"]
    fraction: Float[Array, ""]
    distance: Float[Array, ""]
    found: Bool[Array, ""]
    trials: Array


def search(
    integrator: Integrator, params: Params, interval: Interval, aim: Aim, guess: Float[Array, " m"]
) -> tuple[Float[Array, " m"], Bool[Array, ""]]:
    """The z at which the flow ends on the observation, and whether it was found.

    Newton's method, with each step shortened until it brings the end nearer.
    """
    params, interval, aim, guess = jax.lax.stop_gradient((params, interval, aim, guess))
    eps = float(jnp.finfo(guess.dtype).eps)
    fields = integrator.equation.diffusion(interval.start, interval.before, params)
    units = jnp.sum(abs(fields), axis=1)
    rounding = 4 * eps * integrator.steps**0.5 * (abs(interval.before) + abs(interval.after))
    change = abs(interval.after - interval.before)

    def attempt(state: _Search) -> _Search:
        z = state.z + state.fraction * state.newton
        gap, jacobian = miss(integrator, params, interval, aim, z)
        newton, distance = -solve(jacobian, gap), jnp.sum(abs(gap) / units)
        sound = jnp.isfinite(newton).all()
        if len(z) == 1:
            # A scalar flow is monotone in its noise: a fold is the scheme's instability.
            sound &= jnp.sign(jacobian[0, 0]) == jnp.sign(fields[0, 0])
        size = change + jnp.sum(abs(jacobian * z[None, :]), axis=1)
        # One more Newton step follows, which squares the error.
        found = sound & jnp.all(abs(gap) <= eps**0.4 * size + rounding)
        better = found | (sound & (distance < state.distance))
        # Where the flow saturates, Newton's step is too long for halving to rescue.
        reach = jnp.sum(abs(state.z) + abs(guess)) / jnp.sum(abs(state.newton))
        shorter = jnp.minimum(state.fraction / 2, jnp.where(reach > 0, reach, 1.0))
        return _Search(
            jnp.where(better, z, state.z),
            jnp.where(better, newton, state.newton),
            jnp.where(better, jnp.minimum(1.0, 4 * state.fraction), shorter),
            jnp.where(better, distance, state.distance),
            found,
            state.trials + 1,
        )

    one = jnp.ones((), guess.dtype)
    start = _Search(
        jnp.zeros_like(guess), guess, one, jnp.inf * one, jnp.array(False), jnp.array(0, jnp.int32)
    )
    end = jax.lax.while_loop(lambda at: ~at.found & (at.trials < MAX_TRIALS), attempt, start)
    return end.z + jnp.where(end.found, end.newton, 0.0), end.found


def miss(
    integrator: Integrator, params: Params, interval: Interval, aim: Aim, z: Float[Array, " m"]
) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """How far the flow ends from the observation, and the derivative of that in z."""

    def end(point: Float[Array, " m"]) -> tuple[Array, Array]:
        state = flow(integrator, params, interval, aim.at(point))
        return state, state

    jacobian, state = jax.jacfwd(end, has_aux=True)(z)
    return state - interval.after, jacobian

"""The noise that carries one observation to the next. Each function treats one interval."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from fracjax._core.matrices import solve
from fracjax._core.runtime import full_precision
from fracjax._likelihoods.bridges.intervals import Interval, along_chord
from fracjax._model.equation import Equation, Params
from fracjax._sde.flow import MOST_STEPS, NOISE_REACH, REACH, Pace, Piece, cross, rates, tempo
from fracjax._sde.loops import differentiable, perturbed

MAX_TRIALS = 48
"""Evaluations of the flow in one root search."""

PACE = Pace(2 * REACH, 12)
"""The observations foretell the need. A noise that needs far more is a wrong one, and fails."""


class Integrator(NamedTuple):
    """How an interval is crossed. Static under `jit`."""

    equation: Equation
    scheme: str
    steps: int
    """The fewest steps of the scheme in any interval. Each takes more if it needs them."""


class Family(NamedTuple):
    """The noise increments `base + directions @ z`, among which a root z is sought."""

    base: Float[Array, "k m"]
    directions: Float[Array, "k m m"]
    tilt: tuple[Float[Array, ""], Float[Array, "k m"]] | None = None
    """A number and a direction whose product is added: one input stands for a whole path."""

    def at(self, z: Float[Array, " m"]) -> Float[Array, "k m"]:
        """The increments at `z`."""
        base = self.base if self.tilt is None else self.base + self.tilt[0] * self.tilt[1]
        return base + jnp.sum(self.directions * z[None, None, :], axis=2)


def straight(interval: Interval, pieces: int) -> Family:
    """The noise that moves by z at a constant speed."""
    identity = jnp.eye(len(interval.before), dtype=interval.before.dtype)
    directions = interval.shares(pieces)[:, None, None] * identity[None]
    return Family(jnp.zeros_like(directions[..., 0]), directions)


def resolved(
    integrator: Integrator, params: Params, interval: Interval
) -> tuple[Interval, Float[Array, " m"]]:
    """The interval with the steps that it needs, and a first guess of the noise's increment."""
    equation, (known, seen) = integrator.equation, jax.lax.stop_gradient((params, interval))
    guess, known = along_chord(equation, known, seen), known | seen.covariates
    times, states = seen.chord(jnp.array([0.0, 0.4, 1.0]))
    drift, noise = jax.vmap(lambda t, y: rates(equation, known, Piece(t, seen.length, guess), y))(
        times, states
    )
    # A long interval's guess is mostly drift, and far too large.
    needed = drift.mean() / REACH + noise.mean() / (1 + drift.mean()) / NOISE_REACH
    steps = tempo(equation, known, seen.start, seen.length, states[1], integrator.steps)
    return interval._replace(steps=jnp.maximum(steps, jnp.minimum(needed, MOST_STEPS / 4))), guess


def flow(
    integrator: Integrator,
    params: Params,
    interval: Interval,
    increments: Float[Array, "k m"],
    reversible: bool = False,
) -> Float[Array, " m"]:
    """The state at the interval's end, with the noise linear on each of its k pieces."""
    equation, scheme, _ = integrator
    known, shares = params | interval.covariates, interval.shares(len(increments))

    def advance(y: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
        done, share, increment = row
        piece = Piece(interval.start + done * interval.length, share * interval.length, increment)
        fewest = jnp.maximum(share * interval.steps, 1.0)
        return cross(equation, scheme, known, piece, y, fewest, PACE, reversible * MOST_STEPS), None

    y = interval.before + 0 * increments[0]
    if len(increments) == 1:
        return advance(y, (0 * shares[0], shares[0], increments[0]))[0]
    before = jnp.sum(jnp.tri(len(shares), k=-1, dtype=shares.dtype) * shares[None], axis=1)
    return jax.lax.scan(advance, y, (before, shares, increments))[0]


def miss(
    integrator: Integrator, params: Params, interval: Interval, aim: Family, z: Float[Array, " m"]
) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """How far the flow ends from the observation, and the derivative of that in z."""
    return differentiable(partial(_miss, integrator), params, interval, aim, z)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def at_root(
    integrator: Integrator, params: Params, interval: Interval, aim: Family, z: Float[Array, " m"]
) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """A root z that `search` found, and ∂end/∂z there.

    Both have derivatives of any order, by the implicit function theorem.
    """
    return z, _miss(integrator, False, params, interval, aim, z)[1]


@full_precision
def _at_root_jvp(integrator: Integrator, primals: Any, tangents: Any) -> Any:
    z, _ = at_root(integrator, *primals)
    chosen, dots, put = perturbed(primals[:3], tangents[:3])

    def missed(leaves: list[Array], z: Array) -> tuple[Array, Array]:
        params, interval, aim = put(primals[:3], leaves)
        return miss(integrator, params, interval, aim, z)

    (_, jacobian), linear = jax.linearize(missed, chosen, z)
    moved = -solve(jacobian, linear(dots, jnp.zeros_like(z))[0])
    return (z, jacobian), (moved, linear(dots, moved)[1])


at_root.defjvp(_at_root_jvp, symbolic_zeros=True)


class _Search(NamedTuple):
    z: Float[Array, " m"]
    newton: Float[Array, " m"]
    fraction: Float[Array, ""]
    distance: Float[Array, ""]
    found: Bool[Array, ""]
    trials: Array


def search(
    integrator: Integrator,
    params: Params,
    interval: Interval,
    aim: Family,
    guess: Float[Array, " m"],
    trials: int = MAX_TRIALS,
) -> tuple[Float[Array, " m"], Bool[Array, ""]]:
    """The z at which the flow ends on the observation, and whether it was found.

    Newton's method, with each step shortened until it brings the end nearer.
    """
    params, interval, aim, guess = jax.lax.stop_gradient((params, interval, aim, guess))
    eps = float(jnp.finfo(guess.dtype).eps)
    known = params | interval.covariates
    fields = integrator.equation.diffusion(interval.start, interval.before, known)
    units = jnp.sum(abs(fields), axis=1)
    rounding = 4 * eps * interval.steps**0.5 * (abs(interval.before) + abs(interval.after))
    change = abs(interval.after - interval.before)

    def attempt(state: _Search) -> _Search:
        z = state.z + state.fraction * state.newton
        gap, jacobian = _miss(integrator, False, params, interval, aim, z)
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

    def hopeful(state: _Search) -> Array:
        moves = (state.trials == 0) | (state.newton != 0).any()
        return ~state.found & moves & (state.trials < trials)

    one = jnp.ones((), guess.dtype)
    start = _Search(
        jnp.zeros_like(guess), guess, one, jnp.inf * one, jnp.array(False), jnp.array(0, jnp.int32)
    )
    end = jax.lax.while_loop(hopeful, attempt, start)
    return end.z + jnp.where(end.found, end.newton, 0.0), end.found


def _miss(
    integrator: Integrator,
    reversible: bool,
    params: Params,
    interval: Interval,
    aim: Family,
    z: Float[Array, " m"],
) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    def end(point: Float[Array, " m"]) -> Float[Array, " m"]:
        return flow(integrator, params, interval, aim.at(point), reversible)

    if len(z) == 1:
        state, slope = jax.jvp(end, (z,), (jnp.ones_like(z),))
        return state - interval.after, slope[:, None]
    jacobian, state = jax.jacfwd(lambda point: (end(point),) * 2, has_aux=True)(z)
    return state - interval.after, jacobian

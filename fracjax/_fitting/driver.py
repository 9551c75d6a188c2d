"""The compiled optax loop that every method shares.

The optimizer sees coordinates in which one observation carries unit information. Plain gradient
descent with step 1 is then Fisher scoring, whatever the units of the parameters.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, UInt32

from fracjax._data.series import Series
from fracjax._fitting.objective import Evaluation, Objective
from fracjax._fitting.scaling import SECANTS, remember, secant_corrected, whitening
from fracjax._model.equation import Params
from fracjax._model.layout import Layout

CHUNK = 16
"""The most iterations in one compiled call."""

RUNNING, CONVERGED, STALLED, NOT_FINITE = range(4)

SCORING = optax.sgd(1.0)


@dataclass(frozen=True)
class Plan:
    """The static part of a search."""

    objective: Objective
    layout: Layout
    optimizer: optax.GradientTransformation | None


class Controls(NamedTuple):
    """The part of a search that can change without a new compilation."""

    key: UInt32[Array, " words"]
    box: Float[Array, "2 p"]
    budget: Int[Array, ""]
    """Iterations in this call."""
    common: Bool[Array, ""]
    """Whether every iteration uses the same random numbers, so that values can be compared."""
    custom: Bool[Array, ""]
    """Whether the user's optimizer takes the steps."""
    tolerance: Float[Array, ""]
    ridge: Float[Array, ""]
    """The smallest eigenvalue that the scaled information is taken to have."""
    gain: Float[Array, ""]
    hold: Float[Array, ""]
    """The iteration after which the gain decays."""


class State(NamedTuple):
    """A search between iterations."""

    theta: Float[Array, " p"]
    at: Evaluation
    """The objective at `theta`."""
    candidate: Float[Array, " p"]
    newton: Float[Array, " p"]
    """The step to the maximum of the local quadratic model."""
    trust: Float[Array, ""]
    secants: Float[Array, "2 memory p"]
    optimizer: Any
    position: Float[Array, " p"]
    """The sum of the optimizer's updates: its own view of the parameters."""
    iteration: Int[Array, ""]
    status: Int[Array, ""]


class Record(NamedTuple):
    """What is kept of each iteration."""

    theta: Float[Array, "*iterations p"]
    value: Float[Array, "*iterations"]
    gradient: Float[Array, "*iterations p"]
    health: Float[Array, "*iterations"]
    accepted: Bool[Array, "*iterations"]


def begin(plan: Plan, series: Series, fixed: Params, theta: Float[Array, " p"]) -> State:
    """The state before the first iteration."""
    size, zero, count = len(theta), jnp.zeros(()), jnp.zeros((), jnp.int32)
    zeros, latent = jnp.zeros(size), plan.objective.start(series)
    at = Evaluation(zero - jnp.inf, zeros, jnp.zeros((size, size)), latent, zero)
    secants, inner = jnp.zeros((2, SECANTS, size)), (plan.optimizer or SCORING).init(zeros)
    return State(theta, at, theta, zeros, zero + 1, secants, inner, zeros, count, count + RUNNING)


def advance(
    plan: Plan, series: Series, fixed: Params, controls: Controls, state: State
) -> tuple[State, Record]:
    """Up to `controls.budget` iterations, and their records in arrays of length `CHUNK`."""
    begun = state.iteration

    def running(carry: tuple[State, Record]) -> Array:
        return (carry[0].status == RUNNING) & (carry[0].iteration - begun < controls.budget)

    def body(carry: tuple[State, Record]) -> tuple[State, Record]:
        state, record = _iterate(plan, series, fixed, controls, carry[0])
        slot = carry[0].iteration - begun
        return state, jax.tree.map(lambda every, one: every.at[slot].set(one), carry[1], record)

    vectors, numbers = jnp.zeros((CHUNK, len(state.theta))), jnp.zeros(CHUNK)
    empty = Record(vectors, numbers, vectors, numbers, numbers > 0)
    return jax.lax.while_loop(running, body, (state, empty))


def _iterate(
    plan: Plan, series: Series, fixed: Params, controls: Controls, state: State
) -> tuple[State, Record]:
    key = jax.random.wrap_key_data(controls.key)
    key = jax.random.fold_in(key, jnp.where(controls.common, 0, state.iteration + 1))
    unpack = partial(plan.layout.unpack, fixed=fixed)
    count = jnp.maximum(series.observed.sum(), 1).astype(float)

    def evaluate(theta: Float[Array, " p"]) -> Evaluation:
        return plan.objective.evaluate(key, theta, unpack, series, state.at.latent)

    old, new, theta = state.at, evaluate(state.candidate), state.candidate
    new = new._replace(health=jnp.asarray(new.health, dtype=float))
    fresh = jnp.isneginf(old.value)
    finite = jnp.isfinite(new.value + jnp.sum(new.gradient) + jnp.sum(new.information))
    slack = 1e-6 + 16 * jnp.finfo(theta.dtype).eps * (abs(new.value) + count)
    descent = controls.common & ~controls.custom & (new.value < old.value - slack)
    accept = finite & ~descent

    # With fresh random numbers, the scaling must not share them with the gradient that it scales.
    noisy = ~controls.common & ~fresh
    secants = remember(state.secants, theta - state.theta, old.gradient - new.gradient, new)
    secants = jnp.where(controls.common & ~fresh, secants, 0.0)
    curvature = jnp.where(noisy, old.information, secant_corrected(new.information, secants))
    blend = jnp.where(noisy, jnp.maximum(0.15, 1 / (state.iteration + 1)), 1.0)
    new = new._replace(information=old.information + blend * (new.information - old.information))

    reach = jnp.asarray(plan.layout.reach(), dtype=float)
    lower, upper = controls.box
    held = ((theta <= lower) & (new.gradient <= 0)) | ((theta >= upper) & (new.gradient >= 0))
    # Damping by the gradient keeps one runaway coordinate from setting the pace for all.
    damping = jnp.where(noisy, 0.0, abs(new.gradient) / reach)
    basis = whitening(curvature + jnp.diag(damping), ~held, controls.ridge) * jnp.sqrt(count)
    slope = -(new.gradient @ basis) / count
    update, inner = SCORING.update(slope, SCORING.init(slope))[0], state.optimizer
    newton = basis @ update
    decayed = jnp.maximum(state.iteration / controls.hold, 1.0) ** -0.6
    if plan.optimizer is not None:
        loss = _loss(evaluate, theta, basis, state.position, controls.box, count)
        update, inner = jax.lax.cond(
            controls.custom & accept,
            lambda: optax.with_extra_args_support(plan.optimizer).update(
                slope, inner, state.position, value=-new.value / count, grad=slope, value_fn=loss
            ),
            lambda: (update, inner),
        )
    trust = jnp.minimum(1.0, 2.5 * state.trust)
    update *= trust * controls.gain * decayed
    update /= jnp.maximum(1.0, jnp.max(abs(basis @ update) / reach))
    done = controls.common & (new.gradient @ newton < controls.tolerance)

    moved = State(
        theta,
        new,
        jnp.clip(theta + basis @ update, lower, upper),
        jnp.clip(theta + newton, lower, upper) - theta,
        trust,
        secants,
        inner,
        optax.apply_updates(state.position, update),
        state.iteration,
        jnp.where(done, CONVERGED, RUNNING).astype(jnp.int32),
    )
    stuck = jnp.where(state.trust < 1e-5, STALLED, RUNNING)
    retried = state._replace(
        candidate=state.theta + 0.3 * (theta - state.theta),
        trust=0.3 * state.trust,
        status=jnp.where(fresh, NOT_FINITE, stuck).astype(jnp.int32),
    )
    state = jax.tree.map(lambda a, b: jnp.where(accept, a, b), moved, retried)
    record = Record(theta, new.value, new.gradient, jnp.asarray(new.health), accept)
    return state._replace(iteration=state.iteration + 1), record


def _loss(
    evaluate: Any, theta: Array, basis: Array, origin: Array, box: Array, count: Array
) -> Any:
    """The objective as an optimizer with a line search wants it."""

    def both(position: Array) -> tuple[Array, Array]:
        at = evaluate(jnp.clip(theta + basis @ (position - origin), *box))
        return -at.value / count, -(at.gradient @ basis) / count

    def loss(position: Array, **_: Any) -> Array:
        # The objective supplies its own gradient, so differentiate a tangent line instead.
        here = jax.lax.stop_gradient(position)
        value, slope = both(here)
        return value + slope @ (position - here)

    return loss

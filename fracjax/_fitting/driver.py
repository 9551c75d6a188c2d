"""One step of the optax search that every method shares. It knows no objective, only its values.

The optimizer sees coordinates in which one observation carries unit information. Plain gradient
descent with step 1 is then Fisher scoring, whatever the units of the parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, UInt32

from fracjax._core.errors import InputError
from fracjax._core.matrices import apply
from fracjax._fitting.objective import Draws, Evaluation, Objective, Point, directly, evaluated
from fracjax._fitting.scaling import remember, secant_corrected, whitening
from fracjax._model.equation import Params
from fracjax._model.layout import Layout

RUNNING, CONVERGED, STALLED, NOT_FINITE, OUT_OF_TIME = range(5)

SCORING = optax.sgd(1.0)


@dataclass(frozen=True)
class Custom:
    """A user's optimizer, and the objective that its line search may call."""

    optimizer: optax.GradientTransformation
    objective: Objective
    layout: Layout


class Controls(NamedTuple):
    """The part of a search that can change without a new compilation."""

    key: UInt32[Array, " words"]
    box: Float[Array, "2 p"]
    reach: Float[Array, " p"]
    """The longest step in each coordinate."""
    values: Float[Array, ""]
    """How many were observed."""
    common: Bool[Array, ""]
    """Whether every iteration uses the same random numbers, so that values can be compared."""
    tolerance: Float[Array, ""]
    ridge: Float[Array, ""]
    """The least that the scaled information is taken to hold in any direction."""
    gain: Float[Array, ""]
    hold: Float[Array, ""]
    """The iteration after which the gain decays."""


class State(NamedTuple):
    """A search between iterations."""

    theta: Float[Array, " p"]
    at: Evaluation
    """The objective at `theta`, without its `latent`."""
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


def step(
    custom: Custom | None,
    going: Bool[Array, ""],
    controls: Controls,
    state: State,
    new: Evaluation,
    data: tuple[Any, Params, Any] | None,
) -> tuple[State, Bool[Array, ""]]:
    """The state after the objective was `new` at the candidate, and whether that was accepted.

    A `custom` optimizer needs the `data`: the series, the fixed parameters and the latent.
    """
    iterate = partial(_iterate, custom, controls, new, data)
    return jax.lax.cond(going, iterate, lambda same: (same, going), state)


def check_optimizer(optimizer: Any, size: int) -> None:
    """Refuse what cannot step a vector, given the gradient and the objective."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError("optimizer must be an optax transformation, such as optax.adam(0.05).")

    def first_step(position: Array) -> Array:
        inner = optimizer.init(position)
        update = _update(optimizer, position, inner, position, position[0], lambda x, **_: x @ x)
        return optax.apply_updates(position, update[0])

    try:
        jax.eval_shape(first_step, jax.ShapeDtypeStruct((size,), jnp.result_type(float)))
    except (TypeError, ValueError, AttributeError) as error:
        name = getattr(optimizer.update, "__qualname__", "").split(".")[0]
        raise InputError(
            f"The optimizer {name!r} cannot step one vector of parameters from its gradient and "
            f"the objective ({error}). Use another, such as optax.adam(0.05) or optax.lbfgs()."
        ) from error


def _iterate(
    custom: Custom | None, controls: Controls, new: Evaluation, data: Any, state: State
) -> tuple[State, Bool[Array, ""]]:
    old, theta, count, reach = state.at, state.candidate, controls.values, controls.reach
    fresh, scoring = jnp.isneginf(old.value), controls.common & (custom is None)
    finite = jnp.isfinite(new.value + jnp.sum(new.gradient) + jnp.sum(new.information))
    slack = 1e-6 + 16 * jnp.finfo(theta.dtype).eps * (abs(new.value) + count)
    accept = finite & ~(scoring & (new.value < old.value - slack))

    # With fresh random numbers, the scaling must not share them with the gradient that it scales.
    noisy = ~controls.common & ~fresh
    secants = remember(state.secants, theta - state.theta, old.gradient - new.gradient, new)
    secants = jnp.where(controls.common & ~fresh, secants, 0.0)
    curvature = jnp.where(noisy, old.information, secant_corrected(new.information, secants))
    blend = jnp.where(noisy, jnp.maximum(0.15, 1 / (state.iteration + 1)), 1.0)
    new = new._replace(information=old.information + blend * (new.information - old.information))

    lower, upper = controls.box
    held = ((theta <= lower) & (new.gradient <= 0)) | ((theta >= upper) & (new.gradient >= 0))
    # Damping by the gradient keeps one runaway coordinate from setting the pace for all.
    curvature += jnp.diag(jnp.where(noisy, 0.0, abs(new.gradient) / reach))
    basis = whitening(curvature, ~held, controls.ridge) * jnp.sqrt(count)
    slope = -apply(basis.T, new.gradient) / count
    update, inner = SCORING.update(slope, SCORING.init(slope))[0], state.optimizer
    newton = _within_box(controls, theta, apply(basis, update), new.gradient, curvature, ~held)
    if custom is not None:
        draws = Draws(controls.key, controls.common, state.iteration)
        loss = _loss(custom, draws, data, theta, basis, state.position, controls)
        update, inner = jax.lax.cond(
            accept,
            lambda: _update(
                custom.optimizer, slope, inner, state.position, -new.value / count, loss
            ),
            lambda: (update, inner),
        )
    move = jnp.where(scoring, newton, apply(basis, update))
    trust = jnp.minimum(1.0, 2.5 * state.trust)
    share = trust * controls.gain * jnp.maximum(state.iteration / controls.hold, 1.0) ** -0.6
    share /= jnp.maximum(1.0, share * jnp.max(abs(move) / reach))
    done = controls.common & (jnp.sum(new.gradient * newton) < controls.tolerance)

    moved = State(
        theta,
        new,
        jnp.clip(theta + share * move, lower, upper),
        jnp.clip(theta + newton, lower, upper) - theta,
        trust,
        secants,
        inner,
        optax.apply_updates(state.position, share * update),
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
    return state._replace(iteration=state.iteration + 1), accept


def _within_box(
    controls: Controls, theta: Array, newton: Array, gradient: Array, curvature: Array, free: Array
) -> Float[Array, " p"]:
    """Newton's step, with the coordinates that would leave the box stopped at its walls."""
    reached = jnp.clip(theta + newton, *controls.box)
    stopped = reached != theta + newton

    def again() -> Array:
        fixed = jnp.where(stopped, reached - theta, 0.0)
        basis = whitening(curvature, free & ~stopped, controls.ridge)
        inside = fixed + apply(basis, apply(basis.T, gradient - apply(curvature, fixed)))
        return jnp.where(jnp.sum(gradient * inside) > 0, inside, newton)

    return jax.lax.cond(stopped.any(), again, lambda: newton)


def _update(
    optimizer: Any, slope: Array, inner: Any, position: Array, value: Array, loss: Callable
) -> tuple[Array, Any]:
    extras = {"value": value, "grad": slope, "value_fn": loss}
    update = partial(optax.with_extra_args_support(optimizer).update, slope, inner, position)
    try:
        return update(**extras)
    except (TypeError, ValueError):  # Those that probe the curvature want it under this name.
        return update(**extras, obj_fn=loss)


def _loss(
    custom: Custom,
    draws: Draws,
    data: tuple[Any, Params, Any],
    theta: Array,
    basis: Array,
    origin: Array,
    controls: Controls,
) -> Callable:
    """The objective as an optimizer with a line search wants it."""
    series, fixed, latent = data

    def loss(position: Array, **_: Any) -> Array:
        # The objective supplies its own gradient and information, so differentiate a parabola.
        here = jax.lax.stop_gradient(position)
        point = Point(jnp.clip(theta + basis @ (here - origin), *controls.box), fixed, draws)
        at = evaluated(directly, custom.objective, custom.layout, point, series, latent)
        away = position - here
        return -(at.value + at.gradient @ basis @ away) / controls.values + away @ away / 2

    return loss

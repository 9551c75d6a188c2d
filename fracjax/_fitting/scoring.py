"""One iteration of the search for a local maximum: Fisher scoring, or any optax optimizer.

With g the gradient, I the information and n the number of observed values, the optimizer sees the
coordinates u with dθ = W du and W Wᵀ = n I⁻¹, in which one observation carries unit information.
Gradient descent with step 1 on the loss −ℓ/n is then Fisher scoring,

    θ ← θ + I⁻¹ g,

whatever the units of the parameters. Recent changes of the gradient correct I (see `scaling`). A
step that lowers the objective is shortened, and the search ends once gᵀ I⁻¹ g, the squared distance
from the maximum in standard errors, is below the tolerance.

With fresh random numbers in each iteration the same step is that of Robbins and Monro: every finite
evaluation is accepted, I is a running mean, and the gain decays like k^-0.6.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PyTree

from fracjax._core.arrays import AnyArray, choose, namespace
from fracjax._core.matrices import apply
from fracjax._fitting.controls import Controls
from fracjax._fitting.objective import Data, Draws, Evaluation, Point, directly
from fracjax._fitting.optimizers import Custom, Loss
from fracjax._fitting.scaling import SECANTS, remember, secant_corrected, whitening
from fracjax._fitting.status import CONVERGED, NOT_FINITE, RUNNING, STALLED

SCORING = optax.sgd(1.0)

SHRINK, REGROW = 0.3, 2.5
"""What a rejected and an accepted step multiply the next one's length by, up to its full length.
A smaller `SHRINK` wastes fewer evaluations after an overshoot, and more on the way back up."""

LEAST_TRUST = 1e-5
"""The share of a full step below which a search has stalled: about ten rejections in a row."""

FORGETTING = 0.15
"""The least weight of a new information in its running mean. Less would be smoother, and lag."""

DECAY = 0.6
"""The power by which the gain decays. Averaging is efficient for any between 1/2 and 1."""


class Search(NamedTuple):
    """A search between two iterations."""

    theta: Float[Array, " p"]
    """The last point that was accepted."""
    at: Evaluation
    """The objective at `theta`, without its `latent`. The value is −∞ before the first."""
    candidate: Float[Array, " p"]
    """Where the objective is to be evaluated next."""
    newton: Float[Array, " p"]
    """The step from `theta` to the maximum of the local quadratic model."""
    trust: Float[Array, ""]
    """The share of a full step that is tried."""
    secants: Float[Array, "2 memory p"]
    optimizer: PyTree
    """The state of the user's optimizer, or None."""
    position: Float[Array, " p"]
    """The sum of the optimizer's updates: its own view of the parameters."""
    iteration: Int[Array, ""]
    status: Int[Array, ""]


class Summit(NamedTuple):
    """The best estimate of the maximum that a search has found."""

    theta: Float[Array, "*sets p"]
    value: Float[Array, "*sets"]
    status: Int[Array, "*sets"]


def begin(theta: Float[AnyArray, "*sets p"], controls: Controls, optimizer: PyTree) -> Search:
    """A search that has yet to evaluate `theta`."""
    xp, (*sets, slots) = namespace(theta, controls.box), theta.shape
    theta = xp.clip(theta, controls.box[..., 0, :], controls.box[..., 1, :])
    theta = theta.astype(controls.box.dtype)

    def full(value: float, *shape: int) -> Array:
        return xp.full((*sets, *shape), value, theta.dtype)

    return Search(
        theta=theta,
        at=Evaluation(full(-xp.inf), full(0, slots), full(0, slots, slots), None, full(0)),
        candidate=theta.copy(),
        newton=full(0, slots),
        trust=full(1),
        secants=full(0, 2, SECANTS, slots),
        optimizer=optimizer,
        position=full(0, slots),
        iteration=xp.zeros(sets, xp.int32),
        status=xp.full(sets, RUNNING, xp.int32),
    )


def summit(search: Search, reach: Float[AnyArray, "*sets p"]) -> Summit:
    """The last point, moved by one more Newton step if the search has converged."""
    xp = namespace(search.theta)
    gain = xp.sum(search.at.gradient * search.newton, axis=-1)
    polish = (search.status == CONVERGED) & (abs(search.newton) < reach / 10).all(axis=-1)
    # Within a tenth of a standard error, rounding can hide the rest of the climb.
    near = (search.status == STALLED) & (abs(gain) < 1e-2)
    return Summit(
        choose(polish, search.theta.astype(float) + search.newton, search.theta),
        search.at.value.astype(float) + xp.where(polish, gain / 2, 0.0),
        xp.where(near, CONVERGED, search.status),
    )


def iterate(
    search: Search,
    new: Evaluation,
    controls: Controls,
    custom: Custom | None,
    use_custom: Bool[Array, ""],
    data: Data | None,
) -> tuple[Search, Bool[Array, ""]]:
    """The search after the objective was `new` at its candidate, and whether that was accepted.

    A `custom` optimizer takes the step if `use_custom`, and its line search needs the `data`.
    """
    old, theta, count, reach = search.at, search.candidate, controls.n_values, controls.reach
    use_custom &= custom is not None
    is_first, scoring = jnp.isneginf(old.value), controls.common & ~use_custom
    finite = jnp.isfinite(new.value + jnp.sum(new.gradient) + jnp.sum(new.information))
    rounding = 1e-6 + 16 * jnp.finfo(theta.dtype).eps * (abs(new.value) + count)
    accept = finite & ~(scoring & (new.value < old.value - rounding))

    # With fresh random numbers, the scaling must not share them with the gradient that it scales.
    noisy = ~controls.common & ~is_first
    secants = remember(search.secants, theta - search.theta, old.gradient - new.gradient, new)
    secants = jnp.where(controls.common & ~is_first, secants, 0.0)
    curvature = jnp.where(noisy, old.information, secant_corrected(new.information, secants))
    weight = jnp.where(noisy, jnp.maximum(FORGETTING, 1 / (search.iteration + 1)), 1.0)
    new = new._replace(information=old.information + weight * (new.information - old.information))

    lower, upper = controls.box
    held = ((theta <= lower) & (new.gradient <= 0)) | ((theta >= upper) & (new.gradient >= 0))
    # Damping by the gradient keeps one runaway coordinate from setting the pace for all.
    curvature += jnp.diag(jnp.where(noisy, 0.0, abs(new.gradient) / reach))
    basis = whitening(curvature, ~held, controls.ridge) * jnp.sqrt(count)
    slope = -apply(basis.T, new.gradient) / count
    update, optimizer = SCORING.update(slope, SCORING.init(slope))[0], search.optimizer
    newton = _within_box(controls, theta, apply(basis, update), new.gradient, curvature, ~held)
    if custom is not None:
        assert data is not None
        loss = _loss(custom, search, basis, controls, data)
        update, optimizer = jax.lax.cond(
            accept & use_custom,
            lambda: custom.update(slope, optimizer, search.position, -new.value / count, loss),
            lambda: (update, optimizer),
        )
    move = jnp.where(scoring, newton, apply(basis, update))
    trust = jnp.minimum(1.0, REGROW * search.trust)
    share = trust * controls.gain * jnp.maximum(search.iteration / controls.hold, 1.0) ** -DECAY
    share /= jnp.maximum(1.0, share * jnp.max(abs(move) / reach))
    arrived = controls.common & (jnp.sum(new.gradient * newton) < controls.tolerance)

    moved = Search(
        theta=theta,
        at=new,
        candidate=jnp.clip(theta + share * move, lower, upper),
        newton=jnp.clip(theta + newton, lower, upper) - theta,
        trust=trust,
        secants=secants,
        optimizer=optimizer,
        position=optax.apply_updates(search.position, share * update),
        iteration=search.iteration,
        status=jnp.where(arrived, CONVERGED, RUNNING).astype(jnp.int32),
    )
    stalled = jnp.where(search.trust < LEAST_TRUST, STALLED, RUNNING)
    retried = search._replace(
        candidate=search.theta + SHRINK * (theta - search.theta),
        trust=SHRINK * search.trust,
        status=jnp.where(is_first, NOT_FINITE, stalled).astype(jnp.int32),
    )
    return choose(accept, moved, retried)._replace(iteration=search.iteration + 1), accept


def _within_box(
    controls: Controls,
    theta: Float[Array, " p"],
    newton: Float[Array, " p"],
    gradient: Float[Array, " p"],
    curvature: Float[Array, "p p"],
    free: Bool[Array, " p"],
) -> Float[Array, " p"]:
    """Newton's step, with the coordinates that would leave the box stopped at its walls."""
    reached = jnp.clip(theta + newton, *controls.box)
    stopped = reached != theta + newton

    def solve_for_the_rest() -> Array:
        to_walls = jnp.where(stopped, reached - theta, 0.0)
        basis = whitening(curvature, free & ~stopped, controls.ridge)
        inside = to_walls + apply(basis, apply(basis.T, gradient - apply(curvature, to_walls)))
        return jnp.where(jnp.sum(gradient * inside) > 0, inside, newton)

    return jax.lax.cond(stopped.any(), solve_for_the_rest, lambda: newton)


def _loss(
    custom: Custom, search: Search, basis: Float[Array, "p p"], controls: Controls, data: Data
) -> Loss:
    """−ℓ/n as a function of the optimizer's coordinates, for one that has a line search."""
    draws = Draws(controls.key, controls.common, search.iteration)

    def loss(position: Array, **_: object) -> Array:
        # The objective supplies its own gradient and information, so differentiate a parabola.
        here = jax.lax.stop_gradient(position)
        theta = jnp.clip(search.candidate + basis @ (here - search.position), *controls.box)
        point = Point(theta, data.fixed, draws)
        at = custom.objective.evaluate(directly, custom.layout, point, data.series, data.latent)
        away = position - here
        return -(at.value + at.gradient @ basis @ away) / controls.n_values + away @ away / 2

    return loss

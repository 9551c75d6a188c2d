"""The shift of the bridges: the most probable fine noise that meets every observation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from fracjax._model import Params
from fracjax._nonlinear.algebra import log_determinant
from fracjax._nonlinear.proposal import Frame, Noise, local_root, make_frame
from fracjax._nonlinear.shooting import (
    Aim,
    Integrator,
    Interval,
    along_chord,
    at_root,
    flow,
    search,
)

DAMPING = 0.8
"""The share of the whitened gradient that a round moves by."""

TOLERANCE = 1e-4
"""The squared whitened gradient, per interval, at which the rounds end."""

MAX_ROUNDS = 24


class Centre(NamedTuple):
    """The path about which bridges are drawn. Where none was `found` it is zero."""

    path: Float[Array, "rows k m"]
    frames: Frame
    found: Bool[Array, " rows"]


class _Round(NamedTuple):
    centre: Centre
    move: Float[Array, "rows k m"]
    damping: Float[Array, " rows"]
    settled: Bool[Array, ""]
    count: Array


def find_centre(
    integrator: Integrator,
    params: Params,
    intervals: Interval,
    noise: Noise,
    start: Float[Array, "rows k m"],
) -> Centre:
    """Climb the bridges' density from the path `start`, whose rows of zeros begin afresh.

    Any centre gives a valid proposal, so it carries no derivative.
    """
    params, intervals, noise, start = jax.lax.stop_gradient((params, intervals, noise, start))
    rows, pieces, dim = start.shape
    root, live = local_root(params["hurst"], pieces), ~noise.coarse.first
    sums = jnp.broadcast_to(jnp.eye(dim, dtype=start.dtype)[:, None, :], (dim, pieces, dim))

    def aim(interval: Interval, path: Array, fresh: Array) -> tuple[Frame, Array, Array]:
        weights = jax.jacrev(flow, argnums=3)(integrator, params, interval, path)
        frame = make_frame(root, jnp.where(fresh, sums, weights))
        guess = jnp.where(fresh, along_chord(integrator.equation, params, interval), 0.0)
        return frame, *search(integrator, params, interval, Aim(path, frame.directions), guess)

    def displaced(
        offset: Array, interval: Interval, path: Array, frame: Frame, z: Array
    ) -> tuple[Array, Array]:
        family = Aim(path + frame.rotate(offset), frame.directions)
        z, jacobian = at_root(integrator, params, interval, family, z)
        return family.at(z), log_determinant(jacobian)

    def climb(state: _Round) -> _Round:
        fresh = ~state.centre.found
        trial = state.centre.path + state.move
        frames, z, found = jax.vmap(aim)(intervals, trial, fresh)
        (path, _), backward = jax.vjp(
            lambda offsets: jax.vmap(displaced)(offsets, intervals, trial, frames, z),
            jnp.zeros_like(start),
        )
        path = jnp.where(found[:, None, None], path, 0.0)
        (gradient,) = backward((-noise.solve(path), -jnp.ones(rows, start.dtype)))
        usable = live & found & jnp.isfinite(gradient).all(axis=(1, 2))
        gradient = jnp.where(usable[:, None, None], gradient, 0.0)
        natural = noise.pin(noise.multiply(gradient))
        size = abs(jnp.sum((gradient - gradient.mean(1, keepdims=True)) * natural, axis=(1, 2)))
        # An interval whose gradient turns back has overshot. One that failed moves no more.
        overshot = jnp.sum(gradient * state.move, axis=(1, 2)) < -state.damping * size / 2
        damping = jnp.where(found, jnp.where(overshot & (size > 0.01), 0.5, 1.0), 0.0)
        damping *= jnp.where(fresh & (state.count == 1), DAMPING, state.damping)
        move = jax.vmap(Frame.rotate)(frames, natural)
        move *= (damping / jnp.sqrt(jnp.maximum(size, 1.0)))[:, None, None]
        near = jnp.sum(damping * size) <= TOLERANCE * DAMPING * jnp.sum(live)
        return _Round(
            Centre(path, frames, found),
            jnp.where(usable[:, None, None], move, 0.0),
            damping,
            near & jnp.all(found != fresh),
            state.count + 1,
        )

    frames = jax.vmap(make_frame, (None, 0))(root, jnp.broadcast_to(sums, (rows, *sums.shape)))
    begun = Centre(start, frames, jnp.any(start != 0, axis=(1, 2)))
    damping = jnp.full(rows, DAMPING, start.dtype)
    first = _Round(begun, 0 * start, damping, jnp.array(False), jnp.array(0, jnp.int32))
    return jax.lax.while_loop(lambda at: ~at.settled & (at.count < MAX_ROUNDS), climb, first).centre

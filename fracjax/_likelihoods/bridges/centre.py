"""The shift of the bridges: the most probable fine noise that meets every observation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from fracjax._core.matrices import log_determinant
from fracjax._likelihoods.bridges.intervals import Interval, by_need
from fracjax._likelihoods.bridges.proposal import Covariance, Frame, local_root, make_frame
from fracjax._likelihoods.bridges.shooting import Family, Integrator, miss, search, straight
from fracjax._model.equation import Params
from fracjax._sde.loops import FORWARD

DAMPING = 0.8
"""The share of the whitened gradient that a round moves by."""

TOLERANCE = 1e-4
"""The squared whitened gradient, per interval, at which the centre is good enough to draw about."""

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
    rounds: Array


def find_centre(
    integrator: Integrator,
    params: Params,
    intervals: Interval,
    chord: Float[Array, "rows m"],
    noise: Covariance,
    mean: Float[Array, "rows k m"],
    start: Float[Array, "rows k m"],
    tolerance: Float[ArrayLike, ""],
) -> Centre:
    """Climb the bridges' density from the path `start`, whose rows of zeros begin at `chord`.

    Any centre gives a valid proposal, so it carries no derivative.
    """
    params, intervals, noise, mean = jax.lax.stop_gradient((params, intervals, noise, mean))
    rows, pieces, dim = start.shape
    live, axis = ~noise.coarse.first, None if intervals.grading is None else 0

    def alone(interval: Interval) -> tuple[Array, Array]:
        # The covariance of pinned noise, as if each interval stood alone. It scales the moves.
        root = local_root(params["hurst"], interval.shares(pieces))
        within = root @ root.T
        return root, within - jnp.outer(within.sum(axis=0), within.sum(axis=0))

    roots, withins = jax.vmap(alone, out_axes=axis)(intervals)
    variances = intervals.length ** (2 * params["hurst"])

    def examine(interval: Interval, aim: Family, guess: Array) -> tuple[Array, Array, Array]:
        z, found = search(integrator, params, interval, aim, guess)

        def ends(path: Array) -> Float[Array, " m+1"]:
            gap, jacobian = miss(integrator, params, interval, aim._replace(base=path), 0 * z)
            return jnp.append(gap, log_determinant(jacobian))

        slopes = (jax.jacfwd if pieces * dim <= FORWARD else jax.jacrev)(ends)(aim.at(z))
        return aim.at(z), slopes, found & jnp.isfinite(slopes).all()

    def ascend(
        frame: Frame, gradient: Array, variance: Array, within: Array
    ) -> tuple[Array, Array]:
        (pulled,) = jax.linear_transpose(frame.rotate, gradient)(gradient)
        natural = variance * (within @ pulled)
        return frame.rotate(natural), jnp.sum(pulled * natural)

    def climb(state: _Round) -> _Round:
        before, frames, known = state.centre
        aims = Family(before + state.move, frames.directions)
        path, slopes, found = by_need(examine, intervals, aims, jnp.where(known[:, None], 0, chord))
        path = jnp.where(found[:, None, None], path, 0.0)
        slopes = jnp.where(found[:, None, None, None], slopes, sums[None])
        frames = jax.vmap(make_frame, (axis, 0))(roots, slopes[:, :dim])
        gradient = -noise.solve(path - mean) - slopes[:, dim]
        gradient = jnp.where((live & found)[:, None, None], gradient, 0.0)
        move, size = jax.vmap(ascend, (0, 0, 0, axis))(frames, gradient, variances, withins)
        # An interval whose move turns back has overshot. One that failed twice moves no more.
        back = jnp.sum(move * state.move, axis=(1, 2))
        overshot = (size > 0.01) & (back < -jnp.sum(state.move**2, axis=(1, 2)) / state.damping / 2)
        damping = state.damping * jnp.where(found, jnp.where(overshot, 0.5, 1.0), 0.25)
        active = damping > DAMPING / 10
        move *= jnp.where(active, damping / jnp.sqrt(jnp.maximum(size, 1.0)), 0.0)[:, None, None]
        near = jnp.sum(jnp.where(active, size, 0.0)) <= tolerance * jnp.sum(live)
        settled = near & jnp.all(found | ~known)
        return _Round(Centre(path, frames, found), move, damping, settled, state.rounds + 1)

    # The slopes of the plain sums, with none for the Jacobian, stand in where there is no path.
    sums = jnp.broadcast_to(jnp.eye(dim + 1, dim)[:, None, :], (dim + 1, pieces, dim))
    even = jax.vmap(lambda interval: straight(interval, pieces).directions)(intervals)
    frames = Frame(jnp.zeros((rows, dim, pieces, dim)), even, even)
    begun = Centre(start, frames, jnp.any(start != 0, axis=(1, 2)))
    damping = jnp.full(rows, DAMPING, start.dtype)
    first = _Round(begun, 0 * start, damping, jnp.array(False), jnp.array(0, jnp.int32))
    return jax.lax.while_loop(
        lambda at: ~at.settled & (at.rounds < MAX_ROUNDS), climb, first
    ).centre

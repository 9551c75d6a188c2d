"""The mode of the bridges: the likeliest noise on the substeps that meets every observation.

It maximises the integrand of the likelihood,

    −½ (b − μ)ᵀ C⁻¹ (b − μ) − Σᵢ log |det Jᵢ|,        subject to Φᵢ(bᵢ) = yᵢ,

where C and μ are the covariance and the mean of the increments b. The method is projected gradient
ascent. Each round moves b along the constraints, by the gradient times the covariance that a bridge
would have if its interval stood alone, and then shoots to restore them exactly.

Draws about any centre give a valid estimate, so the mode need be neither exact nor differentiable.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from fracjax._core.matrices import log_determinant
from fracjax._likelihoods.bridges.brackets import DoubleBracket, NoiseMean, noise_means
from fracjax._likelihoods.bridges.intervals import Interval
from fracjax._likelihoods.bridges.proposal import Covariance, Rotation, local_cholesky
from fracjax._likelihoods.bridges.shooting import (
    AffineNoise,
    Integrator,
    ShootingProblems,
    mismatch,
    shoot,
)
from fracjax._model.equation import Params
from fracjax._sde.loops import FORWARD

STEP_SIZE = 0.8
"""A step of 1 would be Newton's for Brownian noise, but overshoots where intervals interact."""

TOLERANCE = 1e-4
"""The squared distance from the mode, for each interval and in standard deviations of the bridges,
at which the search ends. About as much is added to the variance of an interval's log-weight."""

MOST_ROUNDS = 24
"""Each round costs about as much as a few draws."""


class Mode(NamedTuple):
    """The centre about which bridges are drawn."""

    increments: Float[Array, "rows k m"]
    """Zero in the intervals where none was found."""
    rotations: Rotation
    """The rotations that carry pinned draws to the constraints, as linearised at the mode."""
    found: Bool[Array, " rows"]


class SubstepLaw(NamedTuple):
    """The law of the noise on the substeps of each interval, if that interval stood alone."""

    mean: NoiseMean
    cholesky: Float[Array, "*rows k k"]
    """Each interval's `local_cholesky`, or on an even grid the one that all share."""


def substep_law(
    substeps: int, hurst: Float[Array, ""], brackets: DoubleBracket, intervals: Interval
) -> SubstepLaw:
    """The law of the noise within each interval, if that is divided into `substeps`."""

    def cholesky(interval: Interval) -> Float[Array, "k k"]:
        return local_cholesky(hurst, interval.fractions(substeps))

    factors = jax.vmap(cholesky, out_axes=_cholesky_axis(intervals))(intervals)
    return SubstepLaw(noise_means(substeps, hurst, brackets, intervals), factors)


class _Ascent(NamedTuple):
    """The search between two rounds."""

    mode: Mode
    move: Float[Array, "rows k m"]
    step_size: Float[Array, " rows"]
    converged: Bool[Array, ""]
    rounds: Int[Array, ""]


def find_mode(
    integrator: Integrator,
    params: Params,
    problems: ShootingProblems,
    covariance: Covariance,
    law: SubstepLaw,
    start: Float[Array, "rows k m"],
    tolerance: Float[ArrayLike, ""],
) -> Mode:
    """Search from the increments `start`. Intervals where they are zero begin at the guesses."""
    params, problems, covariance, law = jax.lax.stop_gradient((params, problems, covariance, law))
    intervals, (rows, substeps, dim) = problems.intervals, start.shape
    counted, axis = ~covariance.intervals.first, _cholesky_axis(intervals)
    variances = intervals.length ** (2 * params["hurst"])
    # Where an interval has no root, the plain sums stand in for Φ, with a constant Jacobian.
    stand_in = jnp.broadcast_to(jnp.eye(dim + 1, dim)[:, None, :], (dim + 1, substeps, dim))

    def restore(interval: Interval, noise: AffineNoise, guess: Array) -> tuple[Array, Array, Array]:
        return _restore_constraint(integrator, params, interval, noise, guess)

    def one_round(state: _Ascent) -> _Ascent:
        last = state.mode
        moved = AffineNoise(last.increments + state.move, last.rotations.directions)
        guesses = jnp.where(last.found[:, None], 0, problems.guesses)
        increments, slopes, found = problems.groups.map(restore, intervals, moved, guesses)
        increments = jnp.where(found[:, None, None], increments, 0.0)
        slopes = jnp.where(found[:, None, None, None], slopes, stand_in[None])
        rotations = jax.vmap(Rotation.towards, (axis, 0))(law.cholesky, slopes[:, :dim])

        gradient = -covariance.solve(increments - law.mean.increments) - slopes[:, dim]
        gradient = jnp.where((counted & found)[:, None, None], gradient, 0.0)
        move, distance = jax.vmap(_natural_gradient, (0, 0, 0, axis))(
            rotations, gradient, variances, law.cholesky
        )
        # An interval whose move turns back has overshot. One that failed twice moves no more.
        agreement = jnp.sum(move * state.move, axis=(1, 2))
        turned = agreement < -jnp.sum(state.move**2, axis=(1, 2)) / state.step_size / 2
        overshot = (distance > 0.01) & turned
        step_size = state.step_size * jnp.where(found, jnp.where(overshot, 0.5, 1.0), 0.25)
        active = step_size > STEP_SIZE / 10
        scale = jnp.where(active, step_size / jnp.sqrt(jnp.maximum(distance, 1.0)), 0.0)
        near = jnp.sum(jnp.where(active, distance, 0.0)) <= tolerance * jnp.sum(counted)
        return _Ascent(
            mode=Mode(increments, rotations, found),
            move=move * scale[:, None, None],
            step_size=step_size,
            converged=near & jnp.all(found | ~last.found),
            rounds=state.rounds + 1,
        )

    straight = jax.vmap(lambda own: AffineNoise.constant_speed(own, substeps).directions)(intervals)
    unrotated = Rotation(jnp.zeros((rows, dim, substeps, dim)), straight, straight)
    first = _Ascent(
        mode=Mode(start, unrotated, found=jnp.any(start != 0, axis=(1, 2))),
        move=0 * start,
        step_size=jnp.full(rows, STEP_SIZE, start.dtype),
        converged=jnp.array(False),
        rounds=jnp.array(0, jnp.int32),
    )
    return jax.lax.while_loop(
        lambda state: ~state.converged & (state.rounds < MOST_ROUNDS), one_round, first
    ).mode


def _restore_constraint(
    integrator: Integrator,
    params: Params,
    interval: Interval,
    noise: AffineNoise,
    guess: Float[Array, " m"],
) -> tuple[Float[Array, "k m"], Float[Array, "m+1 k m"], Bool[Array, ""]]:
    """Increments that meet one observation, the slopes of Φ and log |det J| there, and success."""
    z, _, found = shoot(integrator, params, interval, noise, guess)
    reverse = noise.base.size > FORWARD

    def end_and_log_jacobian(increments: Float[Array, "k m"]) -> Float[Array, " m+1"]:
        there = noise._replace(base=increments)
        miss, jacobian = mismatch(integrator, params, interval, there, 0 * z, reverse)
        return jnp.append(miss, log_determinant(jacobian))

    slopes = (jax.jacrev if reverse else jax.jacfwd)(end_and_log_jacobian)(noise.at(z))
    return noise.at(z), slopes, found & jnp.isfinite(slopes).all()


def _natural_gradient(
    rotation: Rotation,
    gradient: Float[Array, "k m"],
    variance: Float[Array, ""],
    cholesky: Float[Array, "k k"],
) -> tuple[Float[Array, "k m"], Float[Array, ""]]:
    """The gradient times the covariance of one interval's rotated bridge, and its squared norm."""
    free = cholesky @ cholesky.T
    pinned = free - jnp.outer(free.sum(axis=0), free.sum(axis=0))
    (unrotated,) = jax.linear_transpose(rotation.rotate, gradient)(gradient)
    natural = variance * (pinned @ unrotated)
    return rotation.rotate(natural), jnp.sum(unrotated * natural)


def _cholesky_axis(intervals: Interval) -> int | None:
    """The axis of `SubstepLaw.cholesky` that runs over the intervals."""
    return None if intervals.grading is None else 0

"""The densities, scores and Monte Carlo errors that sums over paths give.

With wⱼ the weight of path j and vⱼ = ∇wⱼ, an observation's density and score are the paper's (40):

    W = Σ wⱼ / N,        s = Σ vⱼ / Σ wⱼ.

The paths are summed in R independent replicates, each of which takes the same column of every
block. With Wᵣ and Vᵣ a replicate's sums, its influence on the score is, by the delta method,

    ψᵣ = (Vᵣ − s Wᵣ) / Σ wⱼ,        Cov s = R / (R − 1) Σᵣ ψᵣ ψᵣᵀ.

So the memory does not depend on N. Observations share their paths, and the error of the summed
score comes from the summed influences.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


class Sums(NamedTuple):
    """Sums over paths for each observation. Weights are in units of exp(`log_scale`)."""

    log_scale: Float[Array, "*n"]
    density: Float[Array, "*n replicates"]
    """Wᵣ."""
    gradient: Float[Array, "*n p replicates"]
    """Vᵣ."""
    control: Float[Array, "*n p replicates"]
    """A control variate of mean zero, not scaled: the gradient of the damping's log-weight."""
    absolute: Float[Array, "*n"]
    """Σ |wⱼ|."""
    squares: Float[Array, "*n"]
    """Σ wⱼ²."""
    root_squares: Float[Array, "*n"]
    """Σ |wⱼ| times the mean square of the root z*. It grows as θ leaves the maximum."""
    root_gradients: Float[Array, "*n p k"]
    """Σ |wⱼ| times the gradients of z* and of log det F′, for the Gauss-Newton matrix."""
    log_failed: Float[Array, "*n"]
    """log Σ exp(−|z|² / 2) over the paths whose root search failed."""
    log_solved: Float[Array, "*n"]
    """The same over the other paths."""
    overflows: Float[Array, "*n"]
    """The number of paths that overflow."""


class DensityEstimates(NamedTuple):
    """What the paths say about each observation. Those that do not count have zeros."""

    log_density: Float[Array, " n"]
    """log |W|."""
    positive: Bool[Array, " n"]
    """Whether W > 0. Malliavin weights take either sign."""
    relative_error: Float[Array, " n"]
    """The Monte Carlo standard error of W, over |W|."""
    scores: Float[Array, "n p"]
    covariance: Float[Array, "p p"]
    """The Monte Carlo covariance of the scores' sum."""
    own_covariance: Float[Array, "p p"]
    """The sum of each score's own Monte Carlo covariance."""
    information: Float[Array, "p p"]
    """An approximation to minus the objective's Hessian, which scales the optimiser's steps."""
    effective_paths: Float[Array, " n"]
    """(Σ wⱼ)² / Σ wⱼ², and infinite where the observation does not count."""
    unresolved: Float[Array, " n"]
    """The share of the weight that failed root searches could have carried."""
    nearest: Float[Array, " n"]
    """About how many standard deviations away the nearest path's search ended."""
    overflow: Float[Array, " n"]
    """The share of paths that overflow."""


def add(old: Sums, new: Sums) -> Sums:
    """The sums over two sets of paths."""
    log_scale = jnp.maximum(old.log_scale, new.log_scale)
    old_factor, new_factor = jnp.exp(old.log_scale - log_scale), jnp.exp(new.log_scale - log_scale)

    def rescaled(first: Array, second: Array, power: int = 1) -> Array:
        shape = (-1,) + (1,) * (first.ndim - 1)
        return (
            old_factor.reshape(shape) ** power * first + new_factor.reshape(shape) ** power * second
        )

    return Sums(
        log_scale=log_scale,
        density=rescaled(old.density, new.density),
        gradient=rescaled(old.gradient, new.gradient),
        control=old.control + new.control,
        absolute=rescaled(old.absolute, new.absolute),
        squares=rescaled(old.squares, new.squares, power=2),
        root_squares=rescaled(old.root_squares, new.root_squares),
        root_gradients=rescaled(old.root_gradients, new.root_gradients),
        log_failed=jnp.logaddexp(old.log_failed, new.log_failed),
        log_solved=jnp.logaddexp(old.log_solved, new.log_solved),
        overflows=old.overflows + new.overflows,
    )


def empty_sums(like: Sums) -> Sums:
    """The sums over no paths."""
    zeros = Sums(*(jnp.zeros(leaf.shape, leaf.dtype) for leaf in like))
    lowest = zeros.log_scale + jnp.finfo(zeros.log_scale.dtype).min
    return zeros._replace(
        log_scale=lowest, log_failed=lowest - jnp.inf, log_solved=lowest - jnp.inf
    )


def estimates_from(
    sums: Sums, paths: Float[Array, ""], counted: Bool[Array, " n"], *, debias: bool
) -> DensityEstimates:
    """The estimates from the sums over N = `paths` paths.

    `debias` removes the bias of order 1 / N that the score has as a ratio of two means.
    """
    replicates = sums.density.shape[1]
    unbiased = replicates / (replicates - 1)
    total = jnp.sum(sums.density, axis=1)
    reached = counted & (total != 0)
    divisor = jnp.where(reached, total, 1.0)[:, None]
    shares = jnp.where(reached[:, None], sums.density / divisor, 1 / replicates)
    gradients = jnp.where(reached[:, None, None], sums.gradient / divisor[:, None], 0.0)
    scores = jnp.sum(gradients, axis=2)
    influence = gradients - scores[:, :, None] * shares[:, None, :]
    if debias:
        # A ratio of means is off by their covariance, which no number of iterations averages out.
        scores += jnp.sum(influence * shares[:, None, :], axis=2) * unbiased
    control = jnp.where(reached[:, None, None], sums.control / paths, 0.0)
    scores -= jnp.sum(control, axis=2)
    influence -= control - jnp.mean(control, axis=2, keepdims=True)
    summed_influence = jnp.sum(influence, axis=0)
    log_searched = jnp.logaddexp(sums.log_failed, sums.log_solved)
    any_failed = counted & (sums.log_failed > -jnp.inf)
    return DensityEstimates(
        log_density=jnp.where(counted, jnp.log(abs(total) / paths) + sums.log_scale, 0.0),
        positive=~counted | (total > 0),
        relative_error=jnp.sqrt(jnp.sum((shares - 1 / replicates) ** 2, axis=1) * unbiased),
        scores=scores,
        covariance=summed_influence @ summed_influence.T * unbiased,
        own_covariance=jnp.einsum("npr,nqr->pq", influence, influence) * unbiased,
        information=_information(sums, scores, reached),
        effective_paths=jnp.where(
            counted, jnp.where(reached, total**2 / sums.squares, 0.0), jnp.inf
        ),
        unresolved=jnp.where(any_failed, jnp.exp(sums.log_failed - log_searched), 0.0),
        nearest=jnp.where(counted, jnp.sqrt(2 * jnp.maximum(-log_searched, 0.0)), 0.0),
        overflow=jnp.where(counted, sums.overflows / paths, 0.0),
    )


def _information(
    sums: Sums, scores: Float[Array, "n p"], reached: Bool[Array, " n"]
) -> Float[Array, "p p"]:
    """The mean of the scores' outer product and the Gauss-Newton matrix, whose faults differ."""
    absolute = jnp.where(reached, sums.absolute, 1.0)
    count = jnp.maximum(jnp.sum(reached), 1)
    mean_square = jnp.sum(jnp.where(reached, sums.root_squares / absolute, 0.0)) / count
    # Far from the maximum, squared scores outgrow the curvature by the mean square of z*.
    outer_product = scores.T @ scores / jnp.maximum(mean_square, 1.0)
    if not sums.root_gradients.shape[2]:
        return outer_product
    # Squared scores also vanish where the data happen to lie near the centre. The Gauss-Newton
    # matrix does not, but it counts what the noise before the window hides.
    slopes = jnp.where(reached[:, None, None], sums.root_gradients / absolute[:, None, None], 0.0)
    return (outer_product + jnp.einsum("npk,nqk->pq", slopes, slopes)) / 2

"""Importance weights of bridges, and from them the log-likelihood and its gradient.

Each interval between observations is a row of the arrays, and has k substeps. The state and the
noise have m coordinates. A bridge is a draw b of the noise's increments on the substeps under which
the solution passes through every observation. A row that is the first of its path ends no interval,
and does not count.

Let C be the covariance of those increments, and C₁ that of their sums over the intervals. Measure
the noise from its mean μ (`brackets.NoiseMean`), and write b = c + r + d. Here c is the mode, the
likeliest bridge, less μ. The pinned draw r is Gaussian noise conditioned to sum to zero over each
interval. The displacement d is what `projection` adds to meet the observations. It rotates r, which
preserves volume, and then moves it by D z, along m fixed directions D in each interval. Jᵢ is the
Jacobian of the state at the end of interval i in that z. The likelihood is the expectation of w,
where

    log w = −½ bᵀC⁻¹b + ½ rᵀC⁻¹r − ½ log det 2πC₁ − Σᵢ log |det Jᵢ|.

The two quadratic forms nearly cancel, since the displacement d is small. Their difference is

    −½ cᵀC⁻¹c − (r + d)ᵀC⁻¹c − dᵀC⁻¹(r + d/2).

Each interval's share of the last two products, less log |det Jᵢ|, is its local term. The weights of
whole paths would degenerate, so w is not averaged directly: `windows` approximates log E[w] from
the local terms in short, overlapping stretches of the data.

The gradient is written by hand, so that no pass over the data has to store its states. The
derivative in the Hurst index H is taken in forward mode, and is called a slope. Those in the
projections and in μ are taken in reverse mode. A name `of_x` is the estimate's gradient in x.
The mode is held fixed. That is legitimate because draws about any centre estimate the same
likelihood, so a move of the centre changes nothing on average.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from fracjax._core.devices import spread
from fracjax._core.runtime import wrap_key
from fracjax._likelihoods.bridges.projection import Draws, Projected
from fracjax._likelihoods.bridges.proposal import Covariance, SlopedCovariance
from fracjax._likelihoods.bridges.windows import log_mean_weight, log_mean_weight_by_row


class Pinned(NamedTuple):
    """Draws of the proposal before `projection` moves them, or their derivative in H."""

    draws: Draws
    """r, in antithetic pairs."""
    log_normalisers: Float[Array, " rows"]
    """Each interval's term of −½ log det 2πC₁."""


class Weighed(NamedTuple):
    """The estimate from one set of draws, with its gradient in H, the projections and μ."""

    loglik: Float[Array, ""]
    by_row: Float[Array, " rows"]
    """Each row's term of `loglik`. A path's terms add up to an estimate of its log-likelihood."""
    degenerate: Float[Array, ""]
    """The number of windows in which few draws carry the weight."""
    of_hurst: Float[Array, ""]
    """The derivative in H through the covariance and the draws, at fixed projections."""
    of_projected: Projected
    of_mean: Float[Array, "rows k m"]


def draw_pinned(
    pairs: int,
    covariance: SlopedCovariance,
    mode: Float[Array, "rows k m"],
    key_data: UInt32[Array, " 2"],
    block: Int[Array, ""],
) -> tuple[Pinned, Pinned]:
    """Antithetic pairs of pinned draws in the shape of the `mode`, and their derivative in H.

    Each `block` has draws of its own, which do not depend on how many blocks there are.
    """
    (rows, substeps, dim), key = mode.shape, jax.random.fold_in(wrap_key(key_data), block)
    # `spread` only shards the axis of the draws over the devices.
    normals = spread(jax.random.normal(key, (rows, substeps, pairs, dim), mode.dtype), 2)

    def draw(covariance: Covariance) -> Pinned:
        pinned = covariance.pin(covariance.colour(normals))
        antithetic = jnp.stack([pinned, -pinned], axis=3).reshape(rows, substeps, -1, dim)
        factor = covariance.intervals
        logs = jnp.where(factor.first, 0.0, jnp.log(2 * jnp.pi * factor.variances))
        return Pinned(antithetic, -dim * logs / 2)

    return covariance.jvp(draw)


def weigh(
    covariance: SlopedCovariance,
    mode: Float[Array, "rows k m"],
    mean: Float[Array, "rows k m"],
    pinned: Pinned,
    pinned_slope: Pinned,
    projected: Projected,
    found: Bool[Array, "rows draws"],
) -> Weighed:
    """The log-likelihood and its gradient. A draw has no weight where no projection was `found`.

    `mode` is the likeliest bridge itself, from which the `mean` μ is yet to be subtracted.
    """
    counted = ~covariance.value.intervals.first[:, None]
    c = (mode - mean)[:, :, None, :]
    r = spread(pinned.draws, 2)
    d = jnp.where(counted[..., None, None], projected.displacements, 0.0)

    def quadratic(covariance: Covariance) -> tuple[tuple[Array, Array], tuple[Array, Draws]]:
        """The local terms and −½ cᵀC⁻¹c by row, and beside them C⁻¹c and C⁻¹(r + d/2)."""
        solved = covariance.solve(jnp.concatenate([r + d / 2, c], axis=2))
        solved_draws, solved_mode = solved[:, :, :-1], solved[:, :, -1:]
        local = -jnp.sum(solved_mode * (r + d) + solved_draws * d, axis=(1, 3))
        return (local, -jnp.sum(c * solved_mode, axis=(1, 2, 3)) / 2), (solved_mode, solved_draws)

    values, slopes, (solved_mode, solved_draws) = covariance.jvp(quadratic, has_aux=True)
    (local, at_mode), (local_slope, at_mode_slope) = values, slopes
    local -= jnp.where(counted, projected.log_jacobians, 0.0)
    local = jnp.where(found | ~counted, local, -jnp.inf)
    (log_mean, degenerate), of_local = jax.value_and_grad(log_mean_weight, has_aux=True)(local)
    common = at_mode + pinned.log_normalisers

    # The reverse pass of `quadratic`. A local term is a product aᵀC⁻¹b, summed over one row of a.
    # Its gradient in a is the C⁻¹b at hand, and that in b takes one more solve.
    of_terms = of_local[:, None, :, None]
    summed_draws = jnp.sum(of_terms * (r + d), axis=2, keepdims=True)
    solved = covariance.value.solve(jnp.concatenate([of_terms * d, summed_draws], axis=2))
    solved_displacements, solved_sum = solved[:, :, :-1], solved[:, :, -1:]
    of_d = -of_terms * (solved_mode + solved_draws) - solved_displacements / 2
    of_r = -of_terms * solved_mode - solved_displacements
    of_hurst = jnp.sum(of_local * local_slope) + jnp.sum(of_r * pinned_slope.draws)
    return Weighed(
        loglik=log_mean + jnp.sum(common),
        by_row=log_mean_weight_by_row(local) + common,
        degenerate=degenerate,
        of_hurst=of_hurst + jnp.sum(at_mode_slope + pinned_slope.log_normalisers),
        of_projected=Projected(
            displacements=jnp.where(counted[..., None, None], of_d, 0.0),
            log_jacobians=jnp.where(counted, -of_local, 0.0),
        ),
        of_mean=(solved_mode + solved_sum)[:, :, 0],
    )

"""Parallel expectation propagation: the Gaussian approximation to the state given all the data.

The true posterior is prior(x) Πᵢ p(yᵢ | xᵢ). Each factor p(yᵢ | xᵢ) is replaced by a Gaussian site
sᵢ(xᵢ), and the sites are found by repeating one sweep:

1. Run the Kalman smoother under the present sites. It gives the marginal qᵢ of the state at each
   observation time, or row.
2. Find the moments of each tilted distribution, qᵢ(x) p(yᵢ | x) / sᵢ(x), by Gauss-Hermite
   quadrature.
3. Move every site toward the one for which qᵢ has those moments.

Progress is measured by the mismatch: to second order, twice the Kullback-Leibler divergence between
qᵢ and the Gaussian with the tilted moments, summed over the rows. The damping is the share of the
move that is taken, so 1 is a full step. It shrinks when a sweep fails or gains little.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from fracjax._likelihoods.hidden import smoother
from fracjax._likelihoods.hidden.laws import Rows, openings
from fracjax._likelihoods.hidden.linear_state.prior import Prior
from fracjax._likelihoods.hidden.smoother import Sites
from fracjax._likelihoods.hidden.tilting import Frame, LogDensity, match_moments, tilt_adaptively

MOST_SWEEPS = 100
"""The sweeps after which the iteration has failed. A log-concave law needs about ten."""

LEAST_DAMPING = 0.01
"""The damping at which it has failed, since every longer move gave no proper law."""

TOLERANCE = 1e-6
"""The mismatch of the moments, summed over the rows, at which it has converged. The error of the
log-likelihood is of that order, and each further digit costs about one sweep."""

WARM_TOLERANCE = 1e-3
"""The share of the first sweep's mismatch that may remain after a warm start. An optimiser's long
steps in the parameters then cost fewer sweeps, and its last, short ones still meet `TOLERANCE`."""


class Approximation(NamedTuple):
    """The sites and the marginals qᵢ. Each site is expanded about the mean of qᵢ, its `centre`."""

    sites: Sites
    variance: Float[Array, "rows m m"]
    frame: Frame
    """Where each row's quadrature nodes lie."""
    converged: Bool[Array, ""]
    """Whether the iteration converged, and to a proper law."""


class Iteration(NamedTuple):
    """The state of the iteration between two sweeps."""

    sweeps: Int[Array, ""]
    damping: Float[Array, ""]
    tolerance: Float[Array, ""]
    mismatch: Float[Array, ""]
    """The mismatch of the `last` approximation."""
    target: Sites
    """The sites that would remove that mismatch if the rows were independent."""
    last: Approximation
    """The latest approximation whose tilted moments were finite."""


def propagate(
    log_density: LogDensity, rows: Rows, prior: Prior, start: Sites, warm: bool = False
) -> Approximation:
    """Iterate from these sites. A `warm` iteration follows a step of the parameters."""
    rounding = len(start.centre) * (300 * float(jnp.finfo(start.slope.dtype).eps)) ** 2
    finest = max(TOLERANCE, rounding)

    def sweep(old: Iteration) -> Iteration:
        sites = jax.tree.map(lambda a, b: a + old.damping * (b - a), old.last.sites, old.target)
        smoothed = smoother.backward(prior.chain(sites.centre), prior.predicted(sites))
        sites = sites.about(smoothed.mean[..., 0])
        frame, tilted = tilt_adaptively(log_density, rows, sites, smoothed.variance)
        target, mismatches = jax.vmap(match_moments)(sites, smoothed.variance, frame, tilted)
        mismatch = jnp.sum(mismatches)

        finite = jnp.isfinite(mismatch + jnp.sum(target.precision))
        gained = mismatch < 0.8 * old.mismatch
        damping = jnp.where(gained, 1.1 * old.damping, jnp.maximum(0.7 * old.damping, 0.2))
        tolerance = old.tolerance
        if warm:
            enough = jnp.fmax(finest, WARM_TOLERANCE * jnp.minimum(mismatch, 1.0))
            tolerance = jnp.where(old.sweeps == 0, enough, tolerance)
        found = Approximation(sites, smoothed.variance, frame, old.last.converged)
        sweeps = old.sweeps + 1
        accepted = Iteration(sweeps, jnp.minimum(damping, 1.0), tolerance, mismatch, target, found)
        rejected = old._replace(sweeps=sweeps, damping=old.damping / 3, tolerance=tolerance)
        return jax.tree.map(partial(jnp.where, finite), accepted, rejected)

    def should_sweep(state: Iteration) -> Bool[Array, ""]:
        hopeful = (state.sweeps < MOST_SWEEPS) & (state.damping > LEAST_DAMPING)
        return hopeful & (state.mismatch > state.tolerance)

    flat = Sites.flat(start.centre)
    zeros = flat.precision
    first = Iteration(
        sweeps=jnp.int32(0),
        damping=jnp.ones(()),
        tolerance=jnp.full((), finest, float),
        mismatch=jnp.full((), jnp.inf, float),
        target=start,
        last=Approximation(flat, zeros, Frame(start.centre, zeros), jnp.array(False)),
    )
    final = jax.lax.while_loop(should_sweep, sweep, first)
    # The posterior is improper if the data have not narrowed the diffuse prior at a path's start.
    improper = jnp.any(prior.is_diffuse(final.last.variance) & openings(prior.series))
    return final.last._replace(converged=(final.mismatch <= final.tolerance) & ~improper)

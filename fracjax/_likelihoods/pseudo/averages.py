"""Running sums over blocks of paths, and the densities, scores and errors that they give."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


class Sums(NamedTuple):
    """Sums over paths for each observation, in units of the exponential of `shift`.

    Each lane adds up one independent column of every block, so the lanes' spread gives the errors
    in memory that does not depend on the number of blocks.
    """

    shift: Float[Array, "*n"]
    density: Float[Array, "*n lanes"]
    """The paper's W."""
    slope: Float[Array, "*n p lanes"]
    """The paper's V."""
    control: Float[Array, "*n p lanes"]
    """The derivatives of the damping's log-weights, in plain units. Their mean is zero."""
    size: Float[Array, "*n"]
    """The terms' absolute values."""
    squares: Float[Array, "*n"]
    distance: Float[Array, "*n"]
    """The mean square of z, weighted by `size`."""
    response: Float[Array, "*n p k"]
    """The derivatives of z and of the log-volumes in the parameters, weighted by `size`."""
    lost: Float[Array, "*n"]
    """The logarithm of the sum of exp(-|z|²/2) over failed searches."""
    kept: Float[Array, "*n"]
    """The same over the others."""
    broken: Float[Array, "*n"]
    """The number of paths that overflow."""


class Densities(NamedTuple):
    """What the paths say about each observation. Those that do not count have zeros."""

    log_density: Float[Array, " n"]
    """The logarithm of |W|."""
    positive: Bool[Array, " n"]
    relative_error: Float[Array, " n"]
    scores: Float[Array, "n p"]
    covariance: Float[Array, "p p"]
    """The Monte Carlo covariance of the scores' sum."""
    scatter: Float[Array, "p p"]
    """The sum of each score's own Monte Carlo covariance."""
    information: Float[Array, "p p"]
    useful: Float[Array, " n"]
    """The effective number of paths, infinite where the observation does not count."""
    unresolved: Float[Array, " n"]
    """The share of the weight that failed root searches could have carried."""
    nearest: Float[Array, " n"]
    """About how many standard deviations away the nearest path's search ended."""
    overflow: Float[Array, " n"]
    """The share of paths that overflow."""


def add(old: Sums, new: Sums) -> Sums:
    """The sums over two sets of paths."""
    shift = jnp.maximum(old.shift, new.shift)
    left, right = jnp.exp(old.shift - shift), jnp.exp(new.shift - shift)

    def both(name: str, power: int = 1) -> Array:
        first, second = getattr(old, name), getattr(new, name)
        shape = (-1,) + (1,) * (first.ndim - 1)
        return left.reshape(shape) ** power * first + right.reshape(shape) ** power * second

    return Sums(
        shift,
        both("density"),
        both("slope"),
        old.control + new.control,
        both("size"),
        both("squares", 2),
        both("distance"),
        both("response"),
        jnp.logaddexp(old.lost, new.lost),
        jnp.logaddexp(old.kept, new.kept),
        old.broken + new.broken,
    )


def nothing(like: Sums) -> Sums:
    """The sums over no paths."""
    zeros = Sums(*(jnp.zeros(leaf.shape, leaf.dtype) for leaf in like))
    low = zeros.shift + jnp.finfo(zeros.shift.dtype).min
    return zeros._replace(shift=low, lost=low - jnp.inf, kept=low - jnp.inf)


def conclude(sums: Sums, paths: Array, counted: Bool[Array, " n"], *, debias: bool) -> Densities:
    """The estimates from the sums over `paths` paths."""
    lanes = sums.density.shape[1]
    total = jnp.sum(sums.density, axis=1)
    seen = counted & (total != 0)
    divisor = jnp.where(seen, total, 1.0)[:, None]
    shares = jnp.where(seen[:, None], sums.density / divisor, 1 / lanes)
    slopes = jnp.where(seen[:, None, None], sums.slope / divisor[:, None], 0.0)
    scores = jnp.sum(slopes, axis=2)
    influence = slopes - scores[:, :, None] * shares[:, None, :]
    if debias:
        # A ratio of means is off by their covariance, which no number of iterations averages out.
        scores += jnp.sum(influence * shares[:, None, :], axis=2) * lanes / (lanes - 1)
    control = jnp.where(seen[:, None, None], sums.control / paths, 0.0)
    scores -= jnp.sum(control, axis=2)
    influence -= control - jnp.mean(control, axis=2, keepdims=True)
    scatter = jnp.einsum("npl,nql->pq", influence, influence) * lanes / (lanes - 1)
    influence = jnp.sum(influence, axis=0)
    size = jnp.where(seen, sums.size, 1.0)
    count = jnp.maximum(jnp.sum(seen), 1)
    distance = jnp.sum(jnp.where(seen, sums.distance / size, 0.0)) / count
    response = jnp.where(seen[:, None, None], sums.response / size[:, None, None], 0.0)
    # Far from the maximum, squared scores outgrow the curvature by the mean square of z.
    information = scores.T @ scores / jnp.maximum(distance, 1.0)
    if response.shape[2]:
        # Squared scores also vanish where the data happen to lie near the centre. The
        # Gauss-Newton matrix does not, but it counts what the noise before the window hides.
        information = (information + jnp.einsum("npk,nqk->pq", response, response)) / 2
    reached = jnp.logaddexp(sums.lost, sums.kept)
    return Densities(
        jnp.where(counted, jnp.log(abs(total) / paths) + sums.shift, 0.0),
        ~counted | (total > 0),
        jnp.sqrt(jnp.sum((shares - 1 / lanes) ** 2, axis=1) * lanes / (lanes - 1)),
        scores,
        influence @ influence.T * lanes / (lanes - 1),
        scatter,
        information,
        jnp.where(counted, jnp.where(seen, total**2 / sums.squares, 0.0), jnp.inf),
        jnp.where(counted & (sums.lost > -jnp.inf), jnp.exp(sums.lost - reached), 0.0),
        jnp.where(counted, jnp.sqrt(2 * jnp.maximum(-reached, 0.0)), 0.0),
        jnp.where(counted, sums.broken / paths, 0.0),
    )

"""Each path's log-likelihood, with its linear effects integrated out, and its derivatives.

The linear effects are u = S v, where S holds their spreads and v is standard normal. With the
residuals r₀ + G u of `whitening`, and G̃ = G S, the posterior of v is normal:

    C = (I + G̃ᵀ G̃)⁻¹,    v̂ = −C G̃ᵀ r₀,    r = r₀ + G̃ v̂,

    log E exp ℓ = −Σ log scales − ½ |r|² − ½ |v̂|² + ½ log det C.

The information is Gauss and Newton's for that sum of squares, whose expectation is Fisher's.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from fracjax._core.matrices import decorrelate, inverse
from fracjax._likelihoods.population.whitening import Whitened


class Terms(NamedTuple):
    """One value of the parameters, for each path. The derivatives are None if not wanted."""

    value: Float[Array, " paths"]
    mean: Float[Array, "q paths"]
    """v̂."""
    cov: Float[Array, "q q paths"]
    """C."""
    score: Float[Array, "b paths"] | None
    information: Float[Array, "b b paths"] | None


class Membership(Protocol):
    """To which path each entry of a `Whitened` belongs."""

    def total(self, array: Float[Array, "*lead a b"]) -> Float[Array, "*lead paths"]:
        """The sum over each path."""

    def spread(self, array: Float[Array, "*lead paths"]) -> Float[Array, "*lead #a #b"]:
        """Each path's value at its entries."""


class SideBySide:
    """Each column is a path."""

    def total(self, array: Float[Array, "*lead a paths"]) -> Float[Array, "*lead paths"]:
        """The sum over each path."""
        return jnp.sum(array, axis=-2)

    def spread(self, array: Float[Array, "*lead paths"]) -> Float[Array, "*lead 1 paths"]:
        """Each path's value at its entries."""
        return array[..., None, :]


class Alone:
    """All entries are of one path."""

    def total(self, array: Float[Array, "*lead rows k"]) -> Float[Array, "*lead 1"]:
        """The sum over the path."""
        return jnp.sum(array, axis=(-2, -1))[..., None]

    def spread(self, array: Float[Array, "*lead 1"]) -> Float[Array, "*lead 1 1"]:
        """The path's value at its entries."""
        return array[..., None]


class EndToEnd(NamedTuple):
    """The rows of one path follow those of another."""

    path: Int[Array, " rows"]
    """Rows with a number of `paths` or more are padding."""
    paths: int

    def total(self, array: Float[Array, "*lead rows k"]) -> Float[Array, "*lead paths"]:
        """The sum over each path."""
        rows = jnp.moveaxis(jnp.sum(array, axis=-1), -1, 0)
        sums = jax.ops.segment_sum(rows, self.path, self.paths, indices_are_sorted=True)
        return jnp.moveaxis(sums, 0, -1)

    def spread(self, array: Float[Array, "*lead paths"]) -> Float[Array, "*lead rows 1"]:
        """Each path's value at its entries."""
        return array[..., jnp.minimum(self.path, self.paths - 1), None]


def path_terms(
    at: Whitened, slopes: Whitened | None, spreads: Float[Array, " q"], paths: Membership
) -> Terms:
    """The terms of whitened paths, given the spreads of their linear effects."""
    loadings = at.loadings * spreads[:, None, None]
    cov, log_determinant = posterior_cov(paths.total(loadings[:, None] * loadings[None]))

    def projected(residuals: Float[Array, "a b"]) -> tuple[Array, Array]:
        """What the best effects leave of these residuals, and those effects."""
        mean = -jnp.sum(cov * paths.total(loadings * residuals[None])[None], axis=1)
        return residuals + jnp.sum(loadings * paths.spread(mean), axis=0), mean

    residuals, mean = projected(at.residuals)
    value = (log_determinant - jnp.sum(mean**2, axis=0)) / 2
    value -= paths.total(at.log_scales + residuals**2 / 2)
    if slopes is None:
        return Terms(value, mean, cov, None, None)

    moved_loadings = slopes.loadings * spreads[None, :, None, None]
    changes = slopes.residuals + jnp.sum(moved_loadings * paths.spread(mean)[None], axis=1)
    overlaps = paths.total(moved_loadings[:, :, None] * loadings[None, None])
    score = -paths.total(slopes.log_scales + changes * residuals[None])
    score -= jnp.sum(cov[None] * overlaps, axis=(1, 2))
    changes, moved_mean = jax.vmap(projected)(changes)
    information = paths.total(_outer(changes) + _outer(slopes.log_scales))
    return Terms(value, mean, cov, score, information + jnp.sum(_outer(moved_mean), axis=2))


def posterior_cov(
    information: Float[Array, "q q paths"],
) -> tuple[Float[Array, "q q paths"], Float[Array, " paths"]]:
    """(I + information)⁻¹ for each path, and the logarithm of its determinant."""
    size, _, paths = information.shape
    if not size:
        return information, jnp.zeros(paths)

    def inverted(precision: Float[Array, "q q"]) -> tuple[Array, Array]:
        return inverse(precision), -jnp.sum(jnp.log(decorrelate(precision, precision)[1]))

    return jax.vmap(inverted, 2, (2, 0))(jnp.eye(size)[..., None] + information)


def _outer(array: Float[Array, "b *rest"]) -> Float[Array, "b b *rest"]:
    return array[:, None] * array[None]

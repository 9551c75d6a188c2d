"""The proposal: noise on the substeps that is nearly a draw from its law given the observations.

Let C be the covariance of the increments b on all substeps, and A the matrix that sums them over
each interval. A draw b is first pinned, which makes it a fractional Brownian bridge:

    r = b − C Aᵀ (A C Aᵀ)⁻¹ A b,        so that A r = 0.

To first order, an observation fixes a weighted sum Q b instead, with the weights Q = ∂Φ/∂b. A
rotation within each interval carries the first constraint to the second. With S the covariance of
that interval's own increments, and the rows of A and of Q made orthonormal in S, it is

    r ↦ r − S (A + Q)ᵀ (I + Q S Aᵀ)⁻¹ Q r.

It preserves volume, so it adds nothing to the importance weight. For a linear model with Brownian
noise, the result is an exact draw.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from fracjax._core.matrices import apply, divide, orthogonalise, product
from fracjax._data.series import Grid
from fracjax._likelihoods.bridges.intervals import substep_grid
from fracjax._noise.factor import NoiseFactor, SlopedFactor, sloped_factor

OnSubsteps = Float[Array, "rows k *columns"]
"""Increments of the noise on the k substeps of each interval. Each column is independent."""


class Covariance(NamedTuple):
    """The Cholesky factors of the noise's covariance, over all of the data."""

    substeps: NoiseFactor
    """The factor of C, the covariance over the substeps."""
    intervals: NoiseFactor
    """The factor of A C Aᵀ, the covariance over the intervals."""

    def colour(self, normals: OnSubsteps) -> OnSubsteps:
        """Increments with the covariance C, from independent standard normals."""
        return self.substeps.colour(_as_columns(normals)).reshape(normals.shape)

    def solve(self, increments: OnSubsteps) -> OnSubsteps:
        """C⁻¹ times the increments."""
        return self.substeps.solve(_as_columns(increments)).reshape(increments.shape)

    def pin(self, increments: OnSubsteps) -> OnSubsteps:
        """r: the increments less their expectation given their sum over each interval."""
        totals = jnp.sum(increments, axis=1, keepdims=True)
        weights = self.intervals.solve(_as_columns(totals)).reshape(totals.shape)
        repeated = jnp.broadcast_to(weights, increments.shape)
        return increments - self.substeps.multiply(_as_columns(repeated)).reshape(increments.shape)


class SlopedCovariance(NamedTuple):
    """A `Covariance` together with its derivative in H."""

    substeps: SlopedFactor
    intervals: SlopedFactor

    @property
    def value(self) -> Covariance:
        """The covariance itself."""
        return Covariance(self.substeps.factor, self.intervals.factor)

    def jvp(self, function: Callable[[Covariance], PyTree], has_aux: bool = False) -> PyTree:
        """A function of the covariance and its derivative in H, as `jax.jvp` returns them."""

        def shifted(change: Float[Array, ""]) -> PyTree:
            return function(
                Covariance(self.substeps.shifted(change), self.intervals.shifted(change))
            )

        return jax.jvp(shifted, (jnp.zeros(()),), (jnp.ones(()),), has_aux=has_aux)


def substep_factor(substeps: int, hurst: Float[Array, ""], grid: Grid) -> SlopedFactor:
    """The factor of the noise's covariance with so many substeps in each interval."""
    return sloped_factor(hurst, grid if substeps == 1 else substep_grid(grid, substeps))


def local_cholesky(hurst: Float[Array, ""], fractions: Float[Array, " k"]) -> Float[Array, "k k"]:
    """The Cholesky factor of S, for an interval of length 1 with substeps of these lengths."""
    # Times are measured from the end, where the short substeps are, so that rounding spares them.
    knots = jnp.append(jnp.cumsum(fractions[::-1])[::-1], 0.0)
    powers = abs(knots[:, None] - knots[None, :]) ** (2 * hurst)
    covariance = -jnp.diff(jnp.diff(powers, axis=0), axis=1) / 2
    ridge = jnp.diag(4 * len(fractions) ** 0.5 * jnp.finfo(powers.dtype).eps * powers[:-1, -1])
    return jnp.linalg.cholesky((covariance + ridge) / jnp.sum(covariance + ridge))


class Rotation(NamedTuple):
    """One interval's rotation r ↦ r − `vectors` `covectors` r."""

    covectors: Float[Array, "m k m"]
    """(I + Q S Aᵀ)⁻¹ Q."""
    vectors: Float[Array, "k m m"]
    """S (A + Q)ᵀ."""
    directions: Float[Array, "k m m"]
    """S Qᵀ, along which a draw is then moved until it meets the observation exactly."""

    @classmethod
    def towards(cls, cholesky: Float[Array, "k k"], weights: Float[Array, "m k m"]) -> "Rotation":
        """The rotation to the constraint with these `weights`, given the factor of S."""
        dim, substeps, _ = weights.shape
        covariance = cholesky @ cholesky.T
        identity = jnp.eye(dim, dtype=cholesky.dtype)
        sums = (covariance.sum(axis=1)[:, None, None] * identity[None]).reshape(-1, dim)  # S Aᵀ

        def times(rows: Float[Array, "m k*m"], matrix: Float[Array, "k k"]) -> Array:
            return jnp.einsum("akb,kl->alb", rows.reshape(weights.shape), matrix).reshape(dim, -1)

        # With Q S Aᵀ triangular and positive, the rotation is by less than a right angle.
        constraint = weights.reshape(dim, -1)
        constraint = divide(product(constraint, sums), constraint)
        whitened, constraint = orthogonalise(times(constraint, cholesky), constraint)
        constraint /= jnp.linalg.norm(whitened, axis=1, keepdims=True)
        directions = times(constraint, covariance).T
        covectors = divide(identity + product(constraint, sums), constraint)
        return cls(
            covectors=covectors.reshape(weights.shape),
            vectors=(sums + directions).reshape(substeps, dim, dim),
            directions=directions.reshape(substeps, dim, dim),
        )

    def rotate(self, pinned: Float[Array, "k m"]) -> Float[Array, "k m"]:
        """Turn increments that sum to zero into ones that, to first order, keep the end fixed."""
        amounts = apply(self.covectors.reshape(len(self.covectors), -1), pinned.ravel())
        return pinned - jnp.sum(self.vectors * amounts[None, None, :], axis=2)


def _as_columns(array: OnSubsteps) -> Float[Array, "substeps columns"]:
    return array.reshape(array.shape[0] * array.shape[1], -1)

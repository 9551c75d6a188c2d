"""The metric in which the driver steps: the information, corrected by the last gradients.

The expected information I differs from the curvature of the likelihood at hand, so plain scoring
converges only linearly. For each recent step s, with the fall y in the gradient along it, the
update of Broyden, Fletcher, Goldfarb and Shanno makes I agree with what was seen:

    I ← I + y yᵀ / (sᵀ y) − (I s)(I s)ᵀ / (sᵀ I s).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from fracjax._core.matrices import apply, diagonal
from fracjax._core.scans import get
from fracjax._fitting.objective import Evaluation

SECANTS = 3
"""How many pairs of a step and its change of gradient are kept. Older ones would mislead."""

Matrix = Float[Array, "p p"]
Secants = Float[Array, "2 memory p"]


def whitening(curvature: Matrix, free: Bool[Array, " p"], ridge: Float[Array, ""]) -> Matrix:
    """W with W Wᵀ the inverse of `curvature` on the `free` coordinates. Continuous in it.

    It is Cholesky's, at unit diagonal and with pivots of at least `ridge`.
    """
    own, axes = diagonal(curvature), jnp.arange(len(curvature))
    free &= own > 0
    scale = jnp.where(free, jax.lax.rsqrt(jnp.where(free, own, 1.0)), 0.0)
    identity = jnp.eye(len(scale), dtype=scale.dtype)
    unit = jnp.where(identity > 0, 1.0, jnp.nan_to_num(scale[:, None] * curvature * scale[None]))

    def eliminate(column: Array, both: Float[Array, "p 2*p"]) -> Array:
        row = get(both, column)
        root = jax.lax.rsqrt(jnp.maximum(get(row, column), ridge))
        shares = jnp.where(axes > column, row[: len(axes)] * root**2, 0.0)
        return jnp.where(
            axes[:, None] == column, root * row[None], both - shares[:, None] * row[None]
        )

    both = jax.lax.fori_loop(0, len(axes), eliminate, jnp.hstack([unit, identity]))
    return scale[:, None] * both[:, len(axes) :].T


def remember(
    secants: Secants, step: Float[Array, " p"], change: Float[Array, " p"], at: Evaluation
) -> Secants:
    """Add a pair. A step of many standard errors says little about here, and clears the rest."""
    pair = jnp.stack([step, change])[:, None]
    near = jnp.sum(step * apply(at.information, step)) < 16
    return jnp.where(near, jnp.concatenate([secants[:, 1:], pair], axis=1), 0.0)


def secant_corrected(information: Matrix, secants: Secants) -> Matrix:
    """Damped BFGS updates of the information, which make scoring converge faster than linearly."""

    def correct(matrix: Matrix, pair: tuple[Array, Array]) -> tuple[Matrix, None]:
        step, change = pair
        image = apply(matrix, step)
        expected, found = jnp.sum(step * image), jnp.sum(step * change)
        # Powell's damping keeps the matrix positive definite.
        share = jnp.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1.0)
        change = share * change + (1 - share) * image
        added = (
            jnp.outer(change, change) / jnp.sum(step * change) - jnp.outer(image, image) / expected
        )
        return jnp.where(expected > 1e-12, matrix + added, matrix), None

    return jax.lax.scan(correct, information, (secants[0], secants[1]))[0]

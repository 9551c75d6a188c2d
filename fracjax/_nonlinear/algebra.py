"""Linear algebra on the tiny matrices of one interval, written so that it fuses under `vmap`."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def product(left: Float[Array, "i j"], right: Float[Array, "j k"]) -> Float[Array, "i k"]:
    """A matrix product."""
    return jnp.sum(left[:, :, None] * right[None, :, :], axis=1)


def apply(matrix: Float[Array, "i j"], vector: Float[Array, " j"]) -> Float[Array, " i"]:
    """A matrix times a vector."""
    return jnp.sum(matrix * vector[None, :], axis=1)


def orthogonalise(
    rows: Float[Array, "m j"], companion: Float[Array, "m c"]
) -> tuple[Float[Array, "m j"], Float[Array, "m c"]]:
    """Gram-Schmidt on `rows`, unnormalised, with the same row operations done to `companion`.

    It needs no pivots, and does not depend on the units of each row.
    """
    for index in range(len(rows) - 1):
        pivot = rows[index]
        later = jnp.arange(len(rows)) > index
        share = jnp.where(later, apply(rows, pivot) / jnp.sum(pivot**2), 0.0)[:, None]
        rows, companion = rows - share * pivot[None], companion - share * companion[index][None]
    return rows, companion


def divide(matrix: Float[Array, "m m"], right: Float[Array, "m c"]) -> Float[Array, "m c"]:
    """The inverse of `matrix` times `right`."""
    if len(matrix) == 1:
        return right / matrix
    rows, right = orthogonalise(matrix, right)
    return product(rows.T, right / jnp.sum(rows**2, axis=1, keepdims=True))


def solve(matrix: Float[Array, "m m"], vector: Float[Array, " m"]) -> Float[Array, " m"]:
    """The inverse of `matrix` times `vector`."""
    return divide(matrix, vector[:, None])[:, 0]


def log_determinant(matrix: Float[Array, "m m"]) -> Float[Array, ""]:
    """The logarithm of the determinant's absolute value."""
    rows, _ = orthogonalise(matrix, matrix)
    return jnp.sum(jnp.log(jnp.sum(rows**2, axis=1))) / 2

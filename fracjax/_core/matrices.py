"""Algebra on tiny matrices, in operations that fuse. Library calls would cost more than they do.

Each is an unrolled sum or elimination, so a loop that calls them can still be one CPU kernel.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def product(left: Float[Array, "a b"], right: Float[Array, "b *rest"]) -> Float[Array, "a *rest"]:
    """A small matrix times the first axis of an array."""
    columns = left.reshape(*left.shape, *(1,) * (right.ndim - 1))
    total = columns[:, 0] * right[:1]
    for j in range(1, left.shape[1]):
        total += columns[:, j] * right[j : j + 1]
    return total


def inner(left: Float[Array, "a k"], right: Float[Array, "b k"]) -> Float[Array, "a b"]:
    """`left @ right.T`."""
    return jnp.sum(left[:, None, :] * right[None, :, :], axis=-1)


def times(left: Float[Array, "a k"], right: Float[Array, "k b"]) -> Float[Array, "a b"]:
    """`left @ right` over a long axis."""
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def diagonal(matrix: Float[Array, "*rows m n"]) -> Float[Array, "*rows m"]:
    """The diagonal. `jnp.diagonal` branches on the platform, which one kernel cannot hold."""
    own = jnp.broadcast_to(jnp.eye(matrix.shape[-2], matrix.shape[-1]) > 0, matrix.shape)
    return jnp.sum(jnp.where(own, matrix, 0.0), axis=-1)


def reciprocal(variance: Array) -> Array:
    """1 / `variance`, with a derivative that holds in very small or very large units.

    JAX's own derivative passes through 1 / variance², which float32 cannot hold for data in units
    of 1e-10. Here it passes through the variance's relative change.
    """
    scale = 1 / jax.lax.stop_gradient(variance)
    return scale / (variance * scale)


def inverse(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """The inverse of a small positive definite matrix, by elimination without pivoting."""
    size = len(matrix)
    if size == 1:
        return reciprocal(matrix)
    both = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    for j in range(size):
        row = both[j : j + 1] * reciprocal(both[j, j])
        both = jnp.where(jnp.arange(size)[:, None] == j, row, both - both[:, j : j + 1] * row)
    return both[:, size:]


def cholesky(matrix: Float[Array, "m m"], singular: bool = False) -> Float[Array, "m m"]:
    """The lower factor of a small matrix. It is NaN unless that is positive, or may be singular."""
    columns, least = [], 100 * jnp.finfo(matrix.dtype).eps * abs(diagonal(matrix))
    for j in range(len(matrix)):
        used = (matrix[j, j] > least[j]) | (not singular)
        column = jnp.where(used & (jnp.arange(len(matrix)) >= j), matrix[:, j], 0.0)
        column /= jnp.sqrt(jnp.where(used, matrix[j, j], 1.0))
        matrix = matrix - column[:, None] * column[None, :]
        columns.append(column)
    return jnp.stack(columns, axis=1)


def decorrelate(
    error: Float[Array, "m columns"], covariance: Float[Array, "m m"]
) -> tuple[Float[Array, "m columns"], Float[Array, " m"]]:
    """Each coordinate's error and variance, given the coordinates before it."""
    errors, variances = [], []
    for j in range(len(error)):
        errors.append(error[j])
        variances.append(covariance[j, j])
        gain = covariance[:, j] * reciprocal(covariance[j, j])
        error = error - gain[:, None] * error[j : j + 1]
        covariance = covariance - gain[:, None] * covariance[j : j + 1]
    return jnp.stack(errors), jnp.stack(variances)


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


def pivoted_solve(matrix: Float[Array, "m m"], right: Float[Array, "m c"]) -> Float[Array, "m c"]:
    """As `divide`, by elimination in a loop: for larger matrices, whose columns differ in scale."""
    size, rows = len(matrix), jnp.arange(len(matrix))[:, None]
    if size == 1:
        return right / matrix

    def eliminate(column: Array, both: Array) -> Array:
        entries = jnp.sum(jnp.where(jnp.arange(both.shape[1]) == column, both, 0.0), 1)[:, None]
        best = jnp.argmax(jnp.where(rows >= column, abs(entries), -1.0))

        def row(index: Array, of: Array) -> Array:
            return jnp.sum(jnp.where(rows == index, of, 0.0), axis=0, keepdims=True)

        pivot = row(best, both) / row(best, entries)
        reduced = both - entries * pivot
        return jnp.where(
            rows == column, pivot, jnp.where(rows == best, row(column, reduced), reduced)
        )

    return jax.lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, right]))[:, size:]

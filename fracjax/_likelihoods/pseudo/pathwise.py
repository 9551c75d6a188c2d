"""Small linear algebra on every path at once, with the paths on the last axis.

Elementwise operations along that axis fuse and vectorise, where a batch of library calls would not.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Scalars = Float[Array, " paths"]
Vectors = Float[Array, "m paths"]
Matrices = Float[Array, "m m #paths"]
Tree = TypeVar("Tree")


def value_and_jacobian(function: Callable[[Vectors], Tree], z: Vectors) -> tuple[Tree, Tree]:
    """A function that treats each path alone, and its derivatives on an axis before the paths."""
    basis = jnp.broadcast_to(jnp.eye(len(z), dtype=z.dtype)[:, :, None], (len(z), *z.shape))
    return jax.vmap(lambda v: jax.jvp(function, (z,), (v,)), out_axes=(None, -2))(basis)


def apply(
    matrices: Float[Array, "i j #paths"], vectors: Float[Array, "j paths"]
) -> Float[Array, "i paths"]:
    """A matrix times a vector."""
    total = matrices[:, 0] * vectors[:1]
    for j in range(1, len(vectors)):
        total += matrices[:, j] * vectors[j : j + 1]
    return total


def solve_and_log_det(matrices: Matrices, vectors: Vectors) -> tuple[Vectors, Scalars]:
    """J⁻¹ v and log det J, by Gauss-Jordan elimination. The logarithm is NaN unless det J > 0.

    It needs no pivots, since the directions make J nearly triangular with a positive diagonal.
    """
    size = len(vectors)
    rows = [[*matrices[i], vectors[i]] for i in range(size)]
    log_determinant, sign = jnp.zeros_like(matrices[0, 0]), jnp.ones_like(matrices[0, 0])
    for j in range(size):
        pivot = rows[j][j]
        log_determinant, sign = log_determinant + jnp.log(abs(pivot)), sign * jnp.sign(pivot)
        rows[j] = [entry / pivot for entry in rows[j]]
        for i in range(size):
            if i != j:
                rows[i] = [a - rows[i][j] * b for a, b in zip(rows[i], rows[j], strict=True)]
    log_determinant = jnp.where(sign > 0, log_determinant, jnp.nan)
    return jnp.stack([row[-1] for row in rows]), jnp.broadcast_to(log_determinant, vectors[0].shape)


def norm(vectors: Vectors) -> Scalars:
    """The Euclidean length."""
    return abs(vectors[0]) if len(vectors) == 1 else jnp.sqrt(jnp.sum(vectors**2, axis=0))

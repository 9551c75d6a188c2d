"""Helpers for code that runs on NumPy's arrays and on traced ones alike.

A single fit does its small algebra in NumPy, which needs no compilation. The same functions are
traced when the whole fit is one program.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, Shaped

AnyArray = np.ndarray | Array
Values = TypeVar("Values", np.ndarray, Array)
"""An array of either kind, where the result is of the same kind."""

Tree = TypeVar("Tree")


def namespace(*trees: PyTree) -> ModuleType:
    """`jax.numpy` if any leaf is one of JAX's arrays, and otherwise NumPy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def choose(mask: Bool[AnyArray, "*sets"], where_true: Tree, where_false: Tree) -> Tree:
    """`where` for two trees, with a mask over the leading axes of their leaves."""
    xp = namespace(mask, where_true, where_false)

    def pick(first: AnyArray, second: AnyArray) -> AnyArray:
        if xp is jnp and np.ndim(mask) == 0 and jax.typeof(first) == jax.typeof(second):
            return jax.lax.select(mask, first, second)  # It is traced and lowered far sooner.
        trailing = (1,) * (np.ndim(first) - np.ndim(mask))
        return xp.where(xp.reshape(mask, np.shape(mask) + trailing), first, second)

    return jax.tree.map(pick, where_true, where_false)


def as_one_set(tree: Tree) -> Tree:
    """Every leaf with a new leading axis of length 1."""
    return jax.tree.map(lambda leaf: namespace(leaf).reshape(leaf, (1, *np.shape(leaf))), tree)


def only_set(tree: Tree) -> Tree:
    """The inverse of `as_one_set`. A reshape is traced in a fraction of an index's time."""
    return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[1:]), tree)


def is_shared(array: Shaped[np.ndarray, "sets ..."]) -> bool:
    """Whether all data sets read the same memory, as after `numpy.broadcast_to`."""
    return len(array) > 1 and array.strides[0] == 0


def shared(tree: Tree, sets: int) -> Tree:
    """Views in which each of so many data sets is the first one of `tree`."""
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf[:1], (sets, *leaf.shape[1:])), tree)


def as_matrix(tree: PyTree) -> Float[Array, "sets numbers"]:
    """All leaves side by side as floats, so that the host can fetch them in one read."""
    return jnp.hstack([leaf.reshape(len(leaf), -1).astype(float) for leaf in jax.tree.leaves(tree)])


def from_matrix(matrix: Float[np.ndarray, "sets numbers"], like: Tree) -> Tree:
    """The inverse of `as_matrix`, in NumPy. `like` has the shapes and types of one data set."""
    leaves, structure = jax.tree.flatten(like)
    columns = np.split(matrix, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
    return jax.tree.unflatten(
        structure,
        [
            part.reshape(len(matrix), *leaf.shape).astype(leaf.dtype)
            for part, leaf in zip(columns, leaves, strict=True)
        ],
    )


def take(tree: Tree, sets: Sequence[int] | np.ndarray | slice | int) -> Tree:
    """These data sets of every leaf. What all of them share is not copied."""
    index = sets if isinstance(sets, slice) else np.asarray(sets, dtype=np.intp)

    def chosen(leaf: np.ndarray) -> np.ndarray:
        is_many = isinstance(index, np.ndarray) and index.size > 1
        if is_many and isinstance(leaf, np.ndarray) and is_shared(leaf):
            return shared(leaf, len(np.asarray(index)))
        return leaf[index]

    return jax.tree.map(chosen, tree)


def as_slice(sets: np.ndarray) -> np.ndarray | slice:
    """Consecutive numbers as a slice, which indexes without a copy; any others as they are."""
    consecutive = len(sets) > 0 and (np.diff(sets) == 1).all()
    return slice(int(sets[0]), int(sets[-1]) + 1) if consecutive else sets


def real_type() -> np.dtype:
    """The floating type of the precision in force."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def as_real(tree: PyTree) -> PyTree:
    """Concrete numbers as NumPy arrays in the precision in force, so that calls share programs."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, real_type()), tree)


def epsilon() -> float:
    """The rounding unit of the precision in force."""
    return float(np.finfo(real_type()).eps)

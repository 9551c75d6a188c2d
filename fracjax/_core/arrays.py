"""Helpers for code that runs on NumPy's arrays and on traced ones alike.

A single fit does its small algebra in NumPy, which needs no compilation. The same functions are
traced when the whole fit is one program.
"""

from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree, Shaped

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
        trailing = (1,) * (np.ndim(first) - np.ndim(mask))
        return xp.where(xp.reshape(mask, np.shape(mask) + trailing), first, second)

    return jax.tree.map(pick, where_true, where_false)


def as_one_set(tree: Tree) -> Tree:
    """Every leaf with a new leading axis of length 1."""
    return jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf)[None], tree)


def only_set(tree: Tree) -> Tree:
    """The inverse of `as_one_set`."""
    return jax.tree.map(lambda leaf: leaf[0], tree)


def is_shared(array: Shaped[np.ndarray, "sets ..."]) -> bool:
    """Whether all data sets read the same memory, as after `numpy.broadcast_to`."""
    return len(array) > 1 and array.strides[0] == 0


def real_type() -> np.dtype:
    """The floating type of the precision in force."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def epsilon() -> float:
    """The rounding unit of the precision in force."""
    return float(np.finfo(real_type()).eps)

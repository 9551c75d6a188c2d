"""Spreading Monte Carlo paths, or the rows of a batch, over all devices."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal

import jax
from jax.sharding import AxisType, PartitionSpec
from jaxtyping import Array, Shaped

Axis = Literal["paths", "rows"]


def over_devices(name: Axis) -> AbstractContextManager[Any]:
    """A block in which `spread(..., name)` shards over every device of every host."""
    if jax.device_count() == 1:
        return nullcontext()
    return jax.set_mesh(jax.make_mesh((jax.device_count(),), (name,), (AxisType.Auto,)))


def spread(array: Shaped[Array, "..."], axis: int, name: Axis = "paths") -> Shaped[Array, "..."]:
    """Shard one axis of a traced array. Outside `over_devices(name)` this does nothing."""
    if name not in jax.sharding.get_abstract_mesh().axis_names:
        return array
    spec = PartitionSpec(*[name if i == axis % array.ndim else None for i in range(array.ndim)])
    return jax.lax.with_sharding_constraint(array, spec)


def gather(tree: Any) -> Any:
    """Replicate traced results on every device, so that each host can read them."""
    if jax.sharding.get_abstract_mesh().empty:
        return tree
    return jax.tree.map(lambda leaf: jax.lax.with_sharding_constraint(leaf, PartitionSpec()), tree)

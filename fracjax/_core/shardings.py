"""Running code under a user's sharding, although it does not spell out the types that asks for.

JAX can track in each array's type how it is spread over devices. Every loop would then have to
declare that for its first carry, and every gather for its result. A fit involves one data set, and
never more than one device, so these functions switch the tracking off around it.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

Result = TypeVar("Result")


def with_automatic_axes(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """`function(*arguments)`, also under a `vmap` over an explicitly sharded axis."""
    for leaf in jax.tree.leaves(arguments):
        if isinstance(leaf, jax.core.Tracer):
            mesh = jax.typeof(leaf).sharding.mesh
            if mesh.explicit_axes:
                whole = NamedSharding(mesh, PartitionSpec())
                return jax.sharding.auto_axes(function, out_sharding=whole)(*arguments)
    return function(*arguments)


def on_this_device(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """`function(*arguments)`, also inside `jax.shard_map`. There it has no reverse derivative."""
    types = map(jax.typeof, jax.tree.leaves(arguments))
    varying = frozenset().union(*(each.manual_axis_type.varying for each in types))
    if not varying:
        return function(*arguments)
    whole, axes = PartitionSpec(), set(jax.sharding.get_abstract_mesh().manual_axes)
    unchecked = jax.shard_map(
        function, in_specs=whole, out_specs=whole, axis_names=axes, check_vma=False
    )
    return jax.lax.pcast(unchecked(*arguments), tuple(sorted(varying)), to="varying")

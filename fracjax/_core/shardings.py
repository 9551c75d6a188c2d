"""Running code under a user's sharding, although it does not spell out the types that asks for.

JAX can track in each array's type how it is spread over devices. Every loop would then have to
declare that for its first carry, and every gather for its result. A fit involves one data set, and
never more than one device, so these functions switch the tracking off around it.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from fracjax._core.arrays import real_type

Result = TypeVar("Result")


def with_automatic_axes(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """`function(*arguments)`, also under a `vmap` over an explicitly sharded axis."""
    leaves, structure = jax.tree.flatten(arguments)
    traced = {at: leaf for at, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in traced.values()]
    if not (explicit := [mesh for mesh in meshes if mesh.explicit_axes]):
        return function(*arguments)

    def of_traced(traced: dict[int, Array]) -> Result:
        every = [traced.get(at, leaf) for at, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, every))

    whole = NamedSharding(explicit[0], PartitionSpec())
    return jax.sharding.auto_axes(of_traced, out_sharding=whole)(traced)


def on_this_device(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """`function(*arguments)`, also inside `jax.shard_map`. There it has no reverse derivative."""
    types = map(jax.typeof, jax.tree.leaves(arguments))
    varying = frozenset().union(*(each.manual_axis_type.varying for each in types))
    if not varying:
        return function(*arguments)

    def forgetting(*given: PyTree) -> Result:
        """The arguments still carry their types, and the result of an operation does not."""
        return function(*jax.tree.map(lambda a: a * 1 if a.dtype == real_type() else a, given))

    whole, axes = PartitionSpec(), set(jax.sharding.get_abstract_mesh().manual_axes)
    unchecked = jax.shard_map(
        forgetting, in_specs=whole, out_specs=whole, axis_names=axes, check_vma=False
    )
    return jax.lax.pcast(unchecked(*arguments), tuple(sorted(varying)), to="varying")

"""Running a function on a block of data sets: over all devices, and within their memory."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from fracjax._core.arrays import as_one_set, only_set
from fracjax._core.compile import Program
from fracjax._core.devices import device_count, gather, on_one_cpu, spread


@dataclass
class Memory:
    """The bytes that one call may take on each device. It is lowered if a device runs out."""

    limit: float = 1e9


def launch(
    compiled: Program, static: tuple[Hashable, ...], block: tuple[PyTree, ...], memory: Memory
) -> PyTree:
    """`compiled(*static, *block)`, in as many parts as the memory requires.

    Every leaf of the block and of the result has a leading axis that is proportional to the number
    of data sets. The compiled program itself says what it needs.
    If a device still runs out, the block is halved and tried again.
    """
    width = len(jax.tree.leaves(block)[0])
    most_parts = (each := max(width // device_count(), 1)) & -each
    if most_parts == 1:
        return compiled(*static, *block)
    needed = compiled.memory_bytes(*static, *block) or 0
    if needed <= memory.limit:
        try:
            return jax.block_until_ready(compiled(*static, *block))
        except jax.errors.JaxRuntimeError as error:
            # Other hosts would not know of the change, and would wait for ever.
            if not _is_out_of_memory(error) or jax.process_count() > 1:
                raise
        memory.limit = 0.75 * needed or memory.limit
    excess = max(needed / memory.limit, 2.0)
    size = width // min(2 ** math.ceil(math.log2(excess)), most_parts)
    block, parts = jax.tree.map(np.asarray, block), []
    for start in range(0, width, size):
        part = jax.tree.map(lambda leaf, start=start: leaf[start : start + size], block)
        parts.append(jax.tree.map(np.asarray, launch(compiled, static, part, memory)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def mapped(
    function: Callable[..., PyTree],
    static: Hashable,
    live: Bool[Array, " width"],
    inputs: tuple,
    has_loops: bool = True,
) -> PyTree:
    """`function(static, *inputs)` for each data set of a block. Only the `live` ones matter."""

    def one(own: tuple) -> PyTree:
        # A weak type in a result would ask for another compilation when it is fed back.
        results = jax.tree.map(jnp.asarray, function(static, *own))
        return jax.tree.map(lambda leaf: jax.lax.convert_element_type(leaf, leaf.dtype), results)

    if len(live) == 1:
        return gather(as_one_set(one(only_set(inputs))))
    if not (has_loops and on_one_cpu()):
        return gather(jax.vmap(one)(jax.tree.map(partial(spread, axis=0, name="rows"), inputs)))
    # On a CPU the data sets run one after another, so none waits for another's loops.
    traced_once = jax.jit(one)
    first = jax.tree.map(lambda leaf: leaf[0], inputs)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(traced_once, first))

    def unless_idle(own: tuple) -> PyTree:
        return jax.lax.cond(own[0], traced_once, lambda _: nothing, own[1])

    return jax.lax.map(unless_idle, (live, inputs))


def _is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()

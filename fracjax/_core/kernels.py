"""Compiling a whole loop of tiny operations as one CPU kernel.

XLA's CPU runtime launches each operation of a loop's body by itself, at a cost far above that of
a filter's arithmetic. A call that is marked as small becomes one native function instead, which
also compiles sooner. Without the mark the numbers are the same.
"""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array, ArrayLike

from fracjax._core import experimental
from fracjax._core.devices import on_one_cpu, platform

Result = TypeVar("Result")

NEWEST_TRIED = (0, 12)
"""The mark is no public part of XLA, so a newer jaxlib than this goes without it."""

LARGE = 1000
"""Numbers in a constant past which XLA may not embed it in a kernel."""

WIDE = 512
"""Entries past which a matrix, as in a neural drift, is multiplied far faster by a library."""

_NATIVE = frozenset(
    """
    abs add add_any and argmax argmin asin atan atan2 acos broadcast_in_dim cbrt ceil checkpoint
    clamp closed_call concatenate cond convert_element_type copy cos cosh custom_jvp_call
    custom_vmap_call ruled
    digamma div dot_general dynamic_slice dynamic_update_slice eq erf erfc exp exp2 expm1 floor
    gather ge gt integer_pow iota is_finite jit le lgamma log log1p log2 logistic lt max min mul ne
    neg not or pad pjit pow reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem
    remat2 reshape rev round rsqrt scan select_n sign sin sinh slice split sqrt square squeeze
    stack stop_gradient sub tan tanh tile transpose unstack while xor
    bitcast_convert_type cummax cumsum erf_inv random_bits random_fold_in random_split
    empty empty2 le_to random_unwrap random_wrap shift_left shift_right_arithmetic
    shift_right_logical
    """.split()  # noqa: SIM905
)
"""Operations that such a kernel can hold. Scatters, sorts, FFTs and LAPACK need the runtime."""

log = logging.getLogger("fracjax")


def once(array: Array) -> Array:
    """`array`, which XLA then computes once, and not again for each row that it meets.

    XLA copies any chain of cheap operations into the loop of a broadcast. A sum ends the chain.
    """
    chosen = jax.lax.broadcasted_iota(jnp.int32, (2, *array.shape), 0) == 0
    return jnp.sum(jnp.where(chosen, array[None], 0.0), axis=0)


def as_one_kernel(function: Callable[..., Result], *arguments: ArrayLike) -> tuple[Result, bool]:
    """`function(*arguments)` as the whole of a traced program, and whether it became one kernel.

    If so, the program must be compiled with the `xla_options` of one kernel.
    """
    mark = experimental.set_xla_metadata
    untried = jaxlib.version.__version_info__[:2] > NEWEST_TRIED
    if mark is None or untried or not on_one_cpu() or platform() != "cpu":
        return function(*arguments), False
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    inputs = [jnp.asarray(leaf) for leaf in (*closed.consts, *arguments)]
    structure = jax.tree.structure(shapes)

    def run(given: Sequence[ArrayLike]) -> list[Array]:
        return jax.core.eval_jaxpr(
            closed.jaxpr, given[: len(closed.consts)], *given[len(closed.consts) :]
        )

    def reading_all(*filled: Array) -> tuple[list[Array], list[Array]]:
        """XLA aborts on a kernel with an argument that it never reads, so this one reads all."""
        rest = iter(filled)
        results = run([next(rest) if a.size else np.zeros(a.shape, a.dtype) for a in inputs])
        return results, list(map(_first_is_nonzero, filled))

    if foreign := set(obstacles(closed.jaxpr)):
        log.debug("A program cannot be one kernel, since it uses %s.", sorted(foreign))
        return jax.tree.unflatten(structure, run(inputs)), False
    # A large constant is an argument too, and would be folded in and left unread.
    inputs = [
        jax.lax.optimization_barrier(a) if place < len(closed.consts) and a.size > LARGE else a
        for place, a in enumerate(inputs)
    ]
    filled = [array for array in inputs if array.size]
    results = jax.tree.leaves(jax.jit(reading_all)(*filled))
    # This marks the call alone. As a context it would mark the calls within, and stop their fusion.
    results[-1] = mark(results[-1], xla_cpu_small_call="true", inlineable="false")
    results = jax.lax.optimization_barrier(results)[: len(closed.out_avals)]
    return jax.tree.unflatten(structure, results), True


def _first_is_nonzero(array: Array) -> Array:
    """A value that depends on the array. `lax` traces in half the time of `jnp`."""
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    if array.size > 1:
        array = jax.lax.slice(array, (0,) * array.ndim, (1,) * array.ndim)
    return jax.lax.ne(array, np.zeros((), array.dtype))


def obstacles(jaxpr: Jaxpr) -> Iterator[str]:
    """The operations that keep a program from being one kernel. Its loops then run far slower."""
    for equation in jaxpr.eqns:
        if equation.primitive.name not in _NATIVE:
            yield equation.primitive.name
        if equation.primitive.name == "dot_general" and _least_matrix(equation) > WIDE:
            yield "a large matrix product"
        for value in jax.tree.leaves(equation.params):
            if isinstance(inner := getattr(value, "jaxpr", value), Jaxpr):
                yield from obstacles(inner)


def _least_matrix(product: JaxprEqn) -> int:
    """The entries of the smallest of a product's three matrices."""
    arrays: list[Any] = [each.aval for each in (*product.invars, *product.outvars)]
    batch = math.prod(arrays[0].shape[axis] for axis in product.params["dimension_numbers"][1][0])
    return min(array.size for array in arrays) // max(batch, 1)

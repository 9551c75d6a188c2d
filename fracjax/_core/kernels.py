"""Compiling a whole loop of tiny operations as one CPU kernel.

XLA's CPU runtime launches each operation of a loop's body by itself, at a cost far above that of
a filter's arithmetic. A call that is marked as small becomes one native function instead, which
also compiles sooner. An XLA that ignores the mark gives the same numbers, more slowly.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr

_NATIVE = frozenset(
    """
    abs add add_any and argmax argmin asin atan atan2 acos broadcast_in_dim cbrt ceil checkpoint
    clamp closed_call concatenate cond convert_element_type copy cos cosh custom_jvp_call
    digamma div dot_general dynamic_slice dynamic_update_slice eq erf erfc exp exp2 expm1 floor
    gather ge gt integer_pow iota is_finite jit le lgamma log log1p logistic lt max min mul ne neg
    not or pad pjit pow reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem
    remat2 reshape rev round rsqrt scan select_n sign sin sinh slice split sqrt square squeeze
    stack stop_gradient sub tan tanh tile transpose unstack while xor
    """.split()  # noqa: SIM905
)
"""Operations that such a kernel can hold. Scatters, sorts, FFTs and LAPACK need the runtime."""


def on_one_cpu() -> bool:
    """Whether programs run on a single CPU device, where loops beat batched operations."""
    return jax.default_backend() == "cpu" and jax.sharding.get_abstract_mesh().empty


def as_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` inside a traced program, as one kernel where that is possible.

    Apply it outside every `vmap` and derivative: they may add operations that it has not seen.
    """
    if not on_one_cpu():
        return function(*arguments)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    flat = jax.jit(lambda *leaves: jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *leaves))
    marks = {"xla_cpu_small_call": "true", "inlineable": "false"} if _native(closed.jaxpr) else {}
    with set_xla_metadata(**marks):
        results = flat(*jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _native(jaxpr: Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        if equation.primitive.name not in _NATIVE:
            return False
        for value in jax.tree.leaves(equation.params):
            inner = getattr(value, "jaxpr", value)
            if isinstance(inner, Jaxpr) and not _native(inner):
                return False
    return True

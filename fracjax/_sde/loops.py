"""Loops whose length is known only when they run, with derivatives in both modes.

JAX cannot reverse such a loop. In a few inputs the Jacobian is taken forward instead, which is fast
and compiles little. In many, as for a neural drift, the loop becomes a scan that skips its tail.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from fracjax._core.runtime import full_precision

FORWARD = 32
"""The most inputs in which a Jacobian is taken forward."""

STRIDE = 16
"""Iterations between the states that reverse mode stores."""


@custom_vmap
def anywhere(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether `flag` holds in any lane of any `vmap`, so that all lanes take the same branch."""
    return flag


@anywhere.def_vmap
def _anywhere_batched(size: int, batched: Sequence[bool], flags: Array) -> tuple[Array, bool]:
    return anywhere(flags.any()), False


def repeat(
    running: Callable[[Any], Array], body: Callable[[Any], Any], state: Any, most: int = 0
) -> Any:
    """Apply `body` while any lane is `running`. It must leave a finished lane as it is.

    With `most`, a bound on the iterations, the loop can be reversed.
    """
    if not most:
        return jax.lax.while_loop(lambda at: anywhere(running(at)), body, state)

    def skipping(inner: Callable[[Any], Any]) -> Callable[[Any, None], tuple[Any, None]]:
        return lambda at, _: (jax.lax.cond(anywhere(running(at)), inner, lambda x: x, at), None)

    def stride(at: Any) -> Any:
        return jax.lax.scan(skipping(body), at, length=STRIDE)[0]

    def whole(at: Any) -> Any:
        stored = jax.checkpoint(skipping(stride), prevent_cse=False)
        return jax.lax.scan(stored, at, length=-(-most // STRIDE))[0]

    return jax.checkpoint(whole, prevent_cse=False)(state)


def perturbed(primals: Any, tangents: Any) -> tuple[list[Array], list[Array], Callable[..., Any]]:
    """The leaves that have a tangent, their tangents, and `put(tree, leaves)` to replace them."""
    dots = jax.tree.leaves(tangents)
    places = [place for place, dot in enumerate(dots) if not isinstance(dot, SymbolicZero)]

    def put(tree: Any, chosen: Sequence[Any]) -> Any:
        leaves, structure = jax.tree.flatten(tree)
        for place, leaf in zip(places, chosen, strict=True):
            leaves[place] = leaf
        return jax.tree.unflatten(structure, leaves)

    leaves = jax.tree.leaves(primals)
    return [leaves[place] for place in places], [dots[place] for place in places], put


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(reversible, *arguments)`, with derivatives of any order in both modes.

    Its loops need a bound only if it is told to be `reversible`. It may close over no array.
    """
    return function(False, *arguments)


@full_precision
def _differentiable_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    chosen, dots, put = perturbed(primals, tangents)
    if sum(jnp.size(leaf) for leaf in chosen) > FORWARD:
        return jax.jvp(lambda leaves: function(True, *put(primals, leaves)), (chosen,), (dots,))

    def with_jacobian(reversible: bool, leaves: list[Array], arguments: Any) -> Any:
        point, unravel = ravel_pytree(leaves)

        def along(direction: Array) -> Any:
            def at(moved: Array) -> Any:
                return function(reversible, *put(arguments, unravel(moved)))

            return jax.jvp(at, (point,), (direction,))

        return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(point), dtype=point.dtype))

    value, jacobian = differentiable(with_jacobian, chosen, put(primals, [0.0] * len(chosen)))
    dot = ravel_pytree(dots)[0]

    def contracted(slopes: Array) -> Array:
        return jnp.sum(slopes * dot.reshape(-1, *(1,) * (slopes.ndim - 1)), axis=0)

    return value, jax.tree.map(contracted, jacobian)


differentiable.defjvp(_differentiable_jvp, symbolic_zeros=True)

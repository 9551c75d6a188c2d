"""Loops whose length is known only when they run, with derivatives in both modes.

JAX cannot reverse such a loop. In a few inputs the Jacobian is taken forward instead, which is fast
and compiles little. In many, as for a neural drift, the loop becomes a scan that skips its tail.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree

from fracjax._core.rules import Leaves, Perturbed, with_rule

State = TypeVar("State")
Inputs = TypeVar("Inputs")
Result = TypeVar("Result")

FORWARD = 32
"""The most inputs in which a Jacobian is taken forward, at the cost of one pass for each."""

STRIDE = 16
"""Iterations between the states that reverse mode stores. More save memory, and skip less."""


@custom_vmap
def anywhere(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether `flag` holds in any lane of any `vmap`, so that all lanes take the same branch."""
    return flag


@anywhere.def_vmap
def _anywhere_batched(size: int, batched: Sequence[bool], flags: Array) -> tuple[Array, bool]:
    return anywhere(flags.any()), False


def repeat(
    running: Callable[[State], Array], body: Callable[[State], State], state: State, most: int = 0
) -> State:
    """Apply `body` while any lane is `running`. It must leave a finished lane as it is.

    With `most`, a bound on the iterations, the loop can be reversed.
    """
    if not most:
        return jax.lax.while_loop(lambda at: anywhere(running(at)), body, state)

    def skipping(inner: Callable[[State], State]) -> Callable[[State, None], tuple[State, None]]:
        return lambda at, _: (jax.lax.cond(anywhere(running(at)), inner, lambda x: x, at), None)

    def stride(at: State) -> State:
        return jax.lax.scan(skipping(body), at, length=STRIDE)[0]

    def whole(at: State) -> State:
        stored = jax.checkpoint(skipping(stride), prevent_cse=False)
        return jax.lax.scan(stored, at, length=-(-most // STRIDE))[0]

    return jax.checkpoint(whole, prevent_cse=False)(state)


def differentiable(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """`function(reversible, *arguments)`, with derivatives of any order in both modes.

    Its loops need a bound only if it is told to be `reversible`. It may close over no array.
    """

    def rule(at: Perturbed) -> tuple[Result, Result]:
        def joined(reversible: bool, moved: Leaves, rest: Leaves) -> Result:
            return function(reversible, *at.join(moved, rest))

        value, linear = linearised(joined, at.moved, at.rest)
        return value, linear(at.tangents)

    return with_rule(partial(function, False), rule, *arguments)


def linearised(
    function: Callable[..., Result], moved: Inputs, rest: PyTree
) -> tuple[Result, Callable[[Inputs], Result]]:
    """`jax.linearize` in `moved`, of a `differentiable` `function(reversible, moved, rest)`."""
    if sum(jnp.size(leaf) for leaf in jax.tree.leaves(moved)) > FORWARD:
        return jax.linearize(lambda at: function(True, at, rest), moved)

    def with_jacobian(reversible: bool, moved: Inputs, rest: PyTree) -> tuple[Result, Result]:
        point, unravel = ravel_pytree(moved)

        def along(direction: Array) -> tuple[Result, Result]:
            return jax.jvp(
                lambda at: function(reversible, unravel(at), rest), (point,), (direction,)
            )

        return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(point), dtype=point.dtype))

    value, jacobian = differentiable(with_jacobian, moved, rest)

    def linear(dots: Inputs) -> Result:
        dot = ravel_pytree(dots)[0]
        return jax.tree.map(
            lambda a: jnp.sum(a * dot.reshape(-1, *(1,) * (a.ndim - 1)), 0), jacobian
        )

    return value, linear

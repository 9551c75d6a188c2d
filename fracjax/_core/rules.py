"""Derivative rules that hold to any order.

When JAX reverses a loop, it replaces each `custom_jvp` call in it by the function's body. The next
derivative is then that of the body, which for a root that was found elsewhere is zero, in silence.
A primitive is never taken apart, so here one carries the rule.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from fracjax._core.errors import InputError
from fracjax._core.runtime import full_precision

Leaves = dict[int, Array]
"""Some of the arguments' leaves, by their place."""

Result = TypeVar("Result")
FlatRule = Callable[[Sequence[Array], Leaves], tuple[list[Array], list[Array]]]
"""From all inputs and the tangents of some, to the results and their tangents."""


class Perturbed(NamedTuple):
    """Arguments as the leaves that have a tangent and the rest, which `join` puts together."""

    moved: Leaves
    tangents: Leaves
    rest: Leaves
    join: Callable[[Leaves, Leaves], tuple]


def with_rule(
    function: Callable[..., Result],
    rule: Callable[[Perturbed], tuple[Result, Result]],
    *arguments: PyTree,
) -> Result:
    """`function(*arguments)`. `rule` gives its value and its tangent, and may call this again."""
    leaves, structure = jax.tree.flatten(arguments)
    unflatten = partial(jax.tree.unflatten, structure)

    def join(moved: Leaves, rest: Leaves) -> tuple:
        return unflatten([leaf for _, leaf in sorted((moved | rest).items())])

    def flat_rule(inputs: Sequence[Array], tangents: Leaves) -> tuple[list, list]:
        moved = {place: inputs[place] for place in tangents}
        rest = {place: leaf for place, leaf in enumerate(inputs) if place not in tangents}
        value, tangent = full_precision(rule)(Perturbed(moved, tangents, rest, join))
        return jax.tree.leaves(value), jax.tree.leaves(tangent)

    return _bind(lambda *inputs: function(*unflatten(inputs)), flat_rule, leaves)


def _bind(function: Callable[..., Result], rule: FlatRule, inputs: Sequence[Array]) -> Result:
    """What `function` closes over becomes the primitive's first inputs."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    first = len(closed.consts)

    def whole_rule(every: Sequence[Array], tangents: Leaves) -> tuple[list, list]:
        if any(place < first for place in tangents):
            raise InputError("A model has derivatives in its params, not in what it closes over.")
        return rule(every[first:], {place - first: dot for place, dot in tangents.items()})

    results = _ruled.bind(*closed.consts, *inputs, body=closed.jaxpr, rule=whole_rule, first=first)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _run(*inputs: Array, body: Jaxpr, first: int, rule: FlatRule) -> list[Array]:
    return jax.core.eval_jaxpr(body, inputs[:first], *inputs[first:])


def _jvp(
    inputs: Sequence[Array], tangents: Sequence[Array | ad.Zero], rule: FlatRule, **_: object
) -> tuple[list, list]:
    return rule(
        inputs, {at: dot for at, dot in enumerate(tangents) if not isinstance(dot, ad.Zero)}
    )


def _batched(
    inputs: Sequence[Array], axes: Sequence[int | None], *, body: Jaxpr, first: int, rule: FlatRule
) -> tuple[list[Array], list[int]]:
    def batched_rule(inputs: Sequence[Array], tangents: Leaves) -> tuple[list, list]:
        both = tuple(axes), {place: axes[place] for place in tangents}
        return jax.vmap(rule, both)(tuple(inputs), tangents)

    results = _bind(
        jax.vmap(partial(_run, body=body, first=first, rule=rule), tuple(axes)),
        batched_rule,
        inputs,
    )
    return results, [0] * len(results)


_ruled = Primitive("ruled")
_ruled.multiple_results = True
_ruled.def_impl(_run)
_ruled.def_effectful_abstract_eval(
    lambda *_, body, **call: ([var.aval for var in body.outvars], body.effects)
)
mlir.register_lowering(_ruled, mlir.lower_fun(_run))
ad.primitive_jvps[_ruled] = _jvp
batching.primitive_batchers[_ruled] = _batched

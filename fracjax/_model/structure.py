"""Reading from a function's jaxpr how it depends on the state and on time.

The reading is conservative: an operation that is not known to be linear counts as nonlinear.
Probing values instead would pass a drift that bends only where no probe fell.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import PyTree

Shaped = jax.Array | jax.ShapeDtypeStruct

CONSTANT, AFFINE, NONLINEAR = 0, 1, 2

_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy", "copy_p"),
    *("broadcast_in_dim", "reshape", "squeeze", "expand_dims", "transpose", "rev", "tile"),
    *("concatenate", "stack", "unstack", "split", "slice", "pad"),
}
# Linear in the operands at these positions, while the others do not depend on the state.
_LINEAR_IN = {
    "div": slice(0, 1),
    "gather": slice(0, 1),
    "dynamic_slice": slice(0, 1),
    "dynamic_update_slice": slice(0, 2),
    "scatter": slice(0, None, 2),
    "scatter-add": slice(0, None, 2),
    "scatter_add": slice(0, None, 2),
    "select_n": slice(1, None),
}
_PRODUCTS = {"mul", "dot_general"}
_ELEMENTWISE = {"add", "sub", "neg", "mul", "div", "select_n", "convert_element_type"}
_CALLS = {"jit", "pjit", "closed_call", "core_call"}


class Dependence(NamedTuple):
    """How a value depends on the state y and the time t."""

    degree: int = CONSTANT
    timed: bool = False
    """Whether it depends on t at all."""
    slope_timed: bool = False
    """Whether its derivative in y depends on t."""
    mixed: bool = False
    """Whether an entry may depend on another coordinate of y than its own."""


def dependence(
    function: Callable[..., PyTree],
    t: Shaped,
    y: Shaped,
    params: Mapping[str, Shaped],
    covariates: Sequence[str] = (),
) -> Dependence:
    """How `function(t, y, params)` depends on t and y. The arguments only give shapes.

    The `covariates` among the `params` count as time.
    """
    jaxpr = jax.make_jaxpr(function)(t, y, params).jaxpr
    inputs = [Dependence(timed=True), Dependence(AFFINE)]
    inputs += [Dependence(timed=name in covariates) for name in sorted(params)]
    return _join(_follow(jaxpr, inputs))


def _follow(jaxpr: Jaxpr, inputs: Sequence[Dependence]) -> list[Dependence]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Var | Literal) -> Dependence:
        return Dependence() if isinstance(variable, Literal) else known.get(variable, Dependence())

    for equation in jaxpr.eqns:
        operands = [read(variable) for variable in equation.invars]
        if equation.primitive.name in _CALLS:
            inner: Any = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
            results = _follow(getattr(inner, "jaxpr", inner), operands)
        else:
            results = [_apply(equation, operands)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _apply(equation: JaxprEqn, operands: Sequence[Dependence]) -> Dependence:
    name, joined = equation.primitive.name, _join(operands)
    if joined.degree != CONSTANT and name not in _ELEMENTWISE:
        joined = joined._replace(mixed=True)
    if joined.degree != AFFINE or name in _LINEAR:
        return joined
    if name == "convert_element_type" and jnp.issubdtype(
        equation.params["new_dtype"], jnp.floating
    ):
        return joined
    if name == "integer_pow" and equation.params["y"] == 1:
        return joined
    positions = range(len(operands))
    moving = [i for i in positions if operands[i].degree == AFFINE]
    allowed = moving[:1] if name in _PRODUCTS else list(positions[_LINEAR_IN.get(name, slice(0))])
    if not set(moving) <= set(allowed):
        return joined._replace(degree=NONLINEAR)
    factor_timed = any(operands[i].timed for i in positions if i not in allowed)
    return joined._replace(slope_timed=joined.slope_timed or factor_timed)


def _join(parts: Sequence[Dependence]) -> Dependence:
    return Dependence(
        max((part.degree for part in parts), default=CONSTANT),
        any(part.timed for part in parts),
        any(part.slope_timed for part in parts),
        any(part.mixed for part in parts),
    )

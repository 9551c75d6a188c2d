"""A jaxpr as its operations and its constants, those of the jaxprs within it included."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike

Constant = np.ndarray | jax.Array
"""A JAX array only if NumPy cannot hold it: a key, or a value that is being traced."""

Change = Callable[[ArrayLike], ArrayLike]
"""From a constant to the one that takes its place."""

_BOOKKEEPING = {"pvary", "pcast", "reshard"}
"""Operations that a mesh adds, which change no number."""

_MEANINGLESS = {"name", "donated_invars", "inline", "keep_unused"}
"""Parameters of operations that change no number."""


def operations_of(closed: ClosedJaxpr) -> list[str]:
    """A description of each step and its operands, which leaves out the constants' values."""
    return list(_operations(closed))


def constants_of(closed: ClosedJaxpr) -> list[Constant]:
    """Copies of all constants, in the order in which `with_constants` takes them."""
    found: list[Constant] = []

    def note(value: ArrayLike) -> ArrayLike:
        is_key = isinstance(value, jax.Array) and not isinstance(value.dtype, np.dtype)
        if is_key or isinstance(value, jax.core.Tracer):
            found.append(cast(jax.Array, value))
        else:
            found.append(np.array(value, getattr(value, "dtype", None)))
        return value

    _map_constants(note, closed)
    return found


def with_constants(closed: ClosedJaxpr, constants: Sequence[Constant]) -> ClosedJaxpr:
    """The same operations on other constants."""
    remaining = iter(constants)

    def replace(old: ArrayLike) -> ArrayLike:
        new = next(remaining)
        if not isinstance(new, np.ndarray):
            return new
        # A number that stays as it is keeps its weak type.
        is_number = not isinstance(old, np.ndarray | jax.Array) or getattr(old, "weak_type", False)
        return old if is_number and np.array_equal(old, new) else new[()]

    return _map_constants(replace, closed)


def _map_constants(change: Change, part: Any) -> Any:
    """A part of a jaxpr with its constants changed. It is the same object if none was."""
    if isinstance(part, Literal):
        value = change(part.val)
        return part if value is part.val else Literal(value, part.aval)
    if type(part) in (tuple, list):
        members = [_map_constants(change, member) for member in part]
        return part if _same(members, part) else type(part)(members)
    if isinstance(part, ClosedJaxpr):  # Since JAX 0.12, every jaxpr is one.
        consts, jaxpr = list(map(change, part.consts)), _map_literals(change, part.jaxpr)
        unchanged = jaxpr is part.jaxpr and _same(consts, part.consts)
        return part if unchanged else ClosedJaxpr(jaxpr, consts)
    return _map_literals(change, part) if isinstance(part, Jaxpr) else part


def _map_literals(change: Change, jaxpr: Jaxpr) -> Jaxpr:
    equations = []
    for equation in jaxpr.eqns:
        operands = _map_constants(change, equation.invars)
        params = {name: _map_constants(change, value) for name, value in equation.params.items()}
        unchanged = operands is equation.invars and _same(params.values(), equation.params.values())
        equations.append(
            equation if unchanged else equation.replace(invars=operands, params=params)
        )
    results = _map_constants(change, jaxpr.outvars)
    if results is jaxpr.outvars and _same(equations, jaxpr.eqns):
        return jaxpr
    return jaxpr.replace(eqns=equations, outvars=results)


def _same(first: Iterable[object], second: Iterable[object]) -> bool:
    return all(one is other for one, other in zip(first, second, strict=True))


def _operations(part: object) -> Iterator[str]:
    if isinstance(part, tuple | list):
        for member in part:
            yield from _operations(member)
    elif isinstance(part, ClosedJaxpr | Jaxpr):
        yield from _steps(part if isinstance(part, Jaxpr) else part.jaxpr)
    elif isinstance(part, int | float | str | np.dtype | np.generic):
        yield str(part)


def _steps(jaxpr: Jaxpr) -> Iterator[str]:
    """Variables are named by number, in the order in which they are defined."""
    names: dict[Var, str] = {}
    count = 0

    def define(variables: Sequence[Any]) -> str:
        nonlocal count
        for variable in variables:
            names[variable], count = f"%{count}", count + 1
        return str([(variable.aval.shape, str(variable.aval.dtype)) for variable in variables])

    def read(operands: Sequence[Var | Literal]) -> list[str]:
        return ["constant" if isinstance(each, Literal) else names[each] for each in operands]

    def changes_no_number(equation: JaxprEqn) -> bool:
        """Without a mesh, JAX also leaves out the conversion of a constant or of a weak type."""
        if equation.primitive.name != "convert_element_type":
            return equation.primitive.name in _BOOKKEEPING
        operand: Any = equation.invars[0]
        new_dtype = equation.params["new_dtype"]
        of_constant = read([operand]) == ["constant"] and jnp.issubdtype(new_dtype, jnp.floating)
        return of_constant or operand.aval.dtype == new_dtype

    yield define([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        if changes_no_number(equation):
            names.update(zip(equation.outvars, read(equation.invars), strict=True))
            continue
        yield f"{equation.primitive.name}{read(equation.invars)}{define(equation.outvars)}"
        for name, value in equation.params.items():
            if name not in _MEANINGLESS:
                yield from _operations(value)
    yield str(read(jaxpr.outvars))

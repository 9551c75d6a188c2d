"""Compiling programs once."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax


@cache
def program(function: Callable[..., Any], *static: int, brief: bool = False) -> Any:
    """`jax.jit` with these static positions, for a program that is never called inside another.

    A likelihood is hundreds of tiny kernels, which XLA's plain CPU emitters compile in half the
    time of its fusion emitters. A `brief` program runs for far less time than it takes to compile,
    and is optimised less.
    """
    return jax.jit(function, static_argnums=static, compiler_options=_compiler_options(brief))


@cache
def _compiler_options(brief: bool) -> dict[str, Any] | None:
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    options |= {"xla_backend_optimization_level": 1} if brief else {}
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:  # An XLA that does not know the option.
        return None
    return options

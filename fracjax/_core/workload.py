"""How much optimisation a program deserves, and the options of XLA that give it.

Most programs here take longer to compile than to run. Whoever launches a program says what its
workload is, and the numbers do not depend on the answer. Only a CPU's compiler is told.
"""

import logging
from enum import Enum
from functools import cache
from typing import Any

import jax

from fracjax._core.devices import platform

XlaOptions = dict[str, Any]
"""Flags, numbers and texts by name. JAX's own annotation leaves out the numbers."""

_LEVEL = "xla_backend_optimization_level"

_PLAIN_EMITTERS: XlaOptions = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}
"""A likelihood is hundreds of tiny kernels, which these compile in half the time."""

_ONE_KERNEL: XlaOptions = {
    "xla_disable_hlo_passes": "dot-library-rewriter,cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}
"""A program that is one kernel can call neither a library nor the thread pool. It takes the widest
vector instructions that the CPU has, where XLA would stop at 256 bits."""

log = logging.getLogger("fracjax")


class Workload(Enum):
    """What a program does over all its runs.

    A `HEAVY` program runs for longer than it compiles, and is optimised fully. A `LIGHT` one runs
    for much less, and gets XLA's cheap optimisations. A `TINY` one runs for microseconds and gets
    none: it compiles in under half the time, and runs about five times as long.

    A `_LOOP` is a long chain of small steps, such as a filter. A CPU runs it as one kernel.
    """

    HEAVY = (None, False)
    LIGHT = (1, False)
    TINY = (0, False)
    HEAVY_LOOP = (None, True)
    LIGHT_LOOP = (1, True)
    TINY_LOOP = (0, True)

    def __init__(self, level: int | None, is_loop: bool) -> None:
        self.level, self.is_loop = level, is_loop

    @property
    def tiny(self) -> "Workload":
        """The same shape of work, at the least size."""
        return Workload.TINY_LOOP if self.is_loop else Workload.TINY

    @property
    def heavy(self) -> "Workload":
        """The same shape of work, at the greatest size."""
        return Workload.HEAVY_LOOP if self.is_loop else Workload.HEAVY


def xla_options(workload: Workload, one_kernel: bool) -> XlaOptions | None:
    """The compiler's options for a workload. `one_kernel` says that it was marked as one."""
    if platform() != "cpu":
        return None
    options = _PLAIN_EMITTERS | (_ONE_KERNEL if one_kernel else {})
    level = 0 if jax.config.values["jax_disable_most_optimizations"] else workload.level
    if level is not None:
        options[_LEVEL] = level
    return accepted(options) or None


def accepted(options: XlaOptions) -> XlaOptions:
    """Those of the options that this version of XLA knows. They only buy speed."""
    # Each trial is a compilation, so the usual options are first tried together.
    usual = _PLAIN_EMITTERS | _ONE_KERNEL | {_LEVEL: 0}
    known = usual if _compiles_with(*usual.items()) else {}
    return {
        name: value
        for name, value in options.items()
        if name in known or _compiles_with((name, value))
    }


@cache
def _compiles_with(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError as error:
        log.debug("XLA does not take all of %r: %s", options, error)
        return False
    return True

"""The names of JAX that may change without notice. Each is None if this JAX lacks it.

They only buy speed: without one, the same numbers take longer. Read them from this module at the
time of use, so that a test can take them away.
"""

from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import Any


def optional(module: str, name: str) -> Callable[..., Any] | None:
    """A module's function, or None if the module or the function is missing."""
    return getattr(import_module(module), name, None) if find_spec(module) else None


serialize = optional("jax.experimental.serialize_executable", "serialize")
deserialize_and_load = optional("jax.experimental.serialize_executable", "deserialize_and_load")
"""Without these two, no executable is kept on disk."""

set_xla_metadata = optional("jax.experimental.xla_metadata", "set_xla_metadata")
"""Without it, no loop becomes one kernel."""

get_opaque_trace_state = optional("jax.extend.core", "get_opaque_trace_state")
eval_context = optional("jax.core", "eval_context")
"""Without these two, it takes an operation to find out whether JAX is tracing."""

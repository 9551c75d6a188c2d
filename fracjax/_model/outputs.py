"""Taking what a user's function returns apart into arrays, and putting it together again.

This is `jax.tree.flatten` for any object. A numpyro distribution is a pytree too, but flattening it
as one drops its checks of the support, and the attributes of a user's own subclass.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

Builder = Callable[[Iterator[ArrayLike]], Any]


class Template(NamedTuple):
    """An object without its arrays."""

    build: Builder
    description: str
    """It is equal in two processes if the objects differ only in their arrays."""

    def fill(self, arrays: Sequence[ArrayLike]) -> Any:
        """The object, with these arrays."""
        return self.build(iter(arrays))


def take_apart(value: object) -> tuple[list[Any], Template]:
    """The arrays and floats within `value`, and the rest of it."""
    arrays: list[Any] = []
    return arrays, _template(value, arrays)


def _template(value: Any, arrays: list[Any]) -> Template:
    kind = type(value)
    if isinstance(value, float | np.ndarray | np.generic | jax.Array):
        arrays.append(value)
        return Template(next, "array")
    if isinstance(value, tuple | list):
        members = [_template(member, arrays) for member in value]
        make = getattr(kind, "_make", kind)
        return Template(
            lambda given: make([member.build(given) for member in members]),
            f"[{', '.join(member.description for member in members)}]",
        )
    # A class with a `__new__` of its own may be a singleton, as numpyro's constraints are.
    if kind is dict or (hasattr(value, "__dict__") and kind.__new__ is object.__new__):
        items = value if kind is dict else vars(value)
        fields = {name: _template(field, arrays) for name, field in items.items()}

        def build(given: Iterator[ArrayLike]) -> Any:
            filled = {name: field.build(given) for name, field in fields.items()}
            if kind is dict:
                return filled
            vars(copy := object.__new__(kind)).update(filled)
            return copy

        inside = ", ".join(f"{name}={field.description}" for name, field in fields.items())
        return Template(build, f"{kind.__qualname__}({inside})")
    is_plain = value is None or isinstance(value, int | str)
    return Template(lambda _: value, repr(value) if is_plain else kind.__qualname__)

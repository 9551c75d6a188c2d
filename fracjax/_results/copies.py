"""Attributes that a result hands out as copies, so that nothing a user does can change it."""

from copy import deepcopy
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Copied(Generic[Value]):
    """An attribute that is set once and read as a deep copy.

    A copy is an ordinary dict or array, which JAX takes as a pytree and its owner may edit.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: object, owner: type | None = None) -> Value:
        if instance is None or self.name not in vars(instance):
            # To a dataclass this means that the field has no default.
            raise AttributeError(self.name)
        return deepcopy(vars(instance)[self.name])

    def __set__(self, instance: object, value: Value) -> None:
        if self.name in vars(instance):
            raise AttributeError(f"A result cannot be changed, so {self.name!r} cannot be set.")
        vars(instance)[self.name] = value

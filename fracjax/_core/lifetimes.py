"""A cache and a `jit` whose entries are freed with the model that they were made for.

An ordinary cache keeps its keys alive, and with them every model that a long session has built and
thrown away. Here an entry whose key holds a model is stored on that model's equation instead.
"""

import dataclasses
import threading
import weakref
from collections.abc import Callable, Hashable, Sequence
from functools import partial, update_wrapper
from typing import Generic, TypeVar

import jax
from jax.tree_util import PyTreeDef

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")
Result = TypeVar("Result")

MOST_ENTRIES = 1024
"""Of one cache for one owner. More would keep more memory, and reload fewer programs from disk."""


@dataclasses.dataclass
class _Entry(Generic[Key, Value]):
    key: Key
    value: Value


class OwnedCache(Generic[Key, Value]):
    """`cache[key]` is `make(key)`, made once and kept for as long as the key's owner lives.

    The owner is the first object within the key that has `traced_parts`, which is how
    `fingerprint` knows a holder of a user's functions. Other entries belong to the cache.
    """

    def __init__(self, make: Callable[[Key], Value]) -> None:
        self._make = make
        self._lock = threading.Lock()
        self._unowned: dict[Key, _Entry[Key, Value]] = {}
        self._by_hash = weakref.WeakValueDictionary[int, _Entry[Key, Value]]()
        """An index that keeps nothing alive, and saves the search for the owner."""

    def __getitem__(self, key: Key) -> Value:
        code = hash(key)
        entry = self._by_hash.get(code)
        if entry is not None and entry.key == key:
            return entry.value
        with self._lock:
            entries = self._entries_of(owner_of(key))
            if key not in entries:
                if len(entries) >= MOST_ENTRIES:
                    del entries[next(iter(entries))]
                entries[key] = _Entry(key, self._make(key))
            entry = self._by_hash[code] = entries[key]
        return entry.value

    def _entries_of(self, owner: object) -> dict[Key, _Entry[Key, Value]]:
        if owner is None:
            return self._unowned
        return vars(owner).setdefault("_caches", {}).setdefault(self, {})


class OwnedJit(Generic[Result]):
    """`jax.jit(function, static_argnums=static)`, which would keep its static arguments alive."""

    def __init__(self, function: Callable[..., Result], static: Sequence[int]) -> None:
        self.function, self.static = function, sorted(static)
        self._jitted = OwnedCache[tuple, Callable[..., Result]](
            lambda key: jax.jit(self.bind(key[0]))
        )
        update_wrapper(self, function, updated=())

    def __call__(self, *args: object, **kwargs: object) -> Result:
        static, dynamic = self.split(args)
        # The types tell apart 1, 1.0 and True, which are equal.
        return self._jitted[static, tuple(map(type, static))](*dynamic, **kwargs)

    def split(self, args: tuple) -> tuple[tuple, list]:
        """The static arguments and the others."""
        static = tuple([args[position] for position in self.static])
        return static, [arg for position, arg in enumerate(args) if position not in self.static]

    def bind(self, static: tuple) -> Callable[..., Result]:
        """The function of its other arguments."""

        def call(*dynamic: object, **kwargs: object) -> Result:
            args = list(dynamic)
            for position, value in zip(self.static, static, strict=True):
                args.insert(position, value)
            return self.function(*args, **kwargs)

        call.__name__ = getattr(self.function, "__name__", "program")
        return call


def owned_jit(*static: int) -> Callable[[Callable[..., Result]], OwnedJit[Result]]:
    """Decorate a function of an equation with `jit`. Static arguments are passed by position."""
    return partial(OwnedJit, static=static)


def owner_of(value: object) -> object:
    """The first holder of a user's functions within a static argument, or None."""
    if isinstance(value, type):
        return None
    if hasattr(value, "traced_parts"):
        return value
    parts: tuple = ()
    if isinstance(value, tuple | list):
        parts = tuple(value)
    elif isinstance(value, partial):
        parts = value.func, *value.args, *value.keywords.values()
    elif isinstance(value, PyTreeDef):
        parts = value.node_data(), *value.children()
    elif dataclasses.is_dataclass(value):
        parts = tuple(getattr(value, field.name) for field in dataclasses.fields(value))
    return next((owner for owner in map(owner_of, parts) if owner is not None), None)

"""Descriptions of a program that are equal in two processes only if the program is.

fracjax's own functions and classes are known by name, given the hash of its source. A user's
function is known by what it traces to. An object that holds some opts in with a method
`traced_parts() -> list[tuple[function, example arguments]]`, which must cover every callable field
that a program may call. What they trace to must never change. All else is `Opaque`.
"""

import dataclasses
import enum
import hashlib
import os
import platform
import sys
import weakref
from collections.abc import Hashable, Iterator
from contextlib import suppress
from functools import cache, lru_cache, partial
from importlib import metadata
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.extend import core
from jax.extend.random import threefry_prng_impl

from fracjax._core import IMPORTED
from fracjax._core.devices import device_kind, devices

PACKAGE = Path(__file__).parents[1]

_PLAIN = {type(None), bool, int, float, complex, str, bytes, range}
_CONTAINERS = {type(None), tuple, list, dict}

# JAX's options that leave programs alone. Those that are defined later belong to unused modules.
_INERT = ("cache", "log_compiles", "logging", "traceback", "dump")
_OPTIONS = sorted(name for name in jax.config.values if not any(word in name for word in _INERT))
_values_of_options = itemgetter(*_OPTIONS)

_known_traces = weakref.WeakKeyDictionary[object, dict[bool, str]]()
"""By holder and by whether 64 bits are enabled."""


class Opaque(Exception):
    """Something may behave differently in another process, with no sign in its description."""


def digest(*texts: str | bytes) -> str:
    """One hash of several texts."""
    encoded = (
        text.encode(errors="surrogatepass") if isinstance(text, str) else text for text in texts
    )
    return hashlib.sha256(b"".join(hashlib.sha256(each).digest() for each in encoded)).hexdigest()


def settings() -> tuple[Hashable, ...]:
    """All that can change within a process, and changes what a function compiles to."""
    return device_kind(), *_values_of_options(jax.config.values)


def surroundings() -> str:
    """The versions, the hardware and the settings."""
    hardware = [(each.id, each.device_kind, each.client.platform_version) for each in devices()]
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    return repr((_installation(), hardware, flags, _OPTIONS, settings()))


def source() -> str:
    """The hash of the package's source, if that is the code that is running."""
    modules = sum(name.startswith("fracjax") for name in list(sys.modules))
    return _source_unchanged_since(IMPORTED, modules)


@lru_cache(maxsize=1)
def _source_unchanged_since(moment: float, modules: int) -> str:
    """The running code changes only as `modules` grows, so only then are files checked again."""
    try:
        files = _files()
        if not files or any(file.stat().st_mtime > moment for file in files):
            raise Opaque("the source has changed since it was imported")
        return _hash_files(files)
    except OSError as error:
        raise Opaque("the source cannot be read") from error


@cache
def _files() -> tuple[Path, ...]:
    return tuple(sorted(PACKAGE.rglob("*.py")))


def describe(value: Any) -> str:
    """The description of a static argument, or of a tree's structure."""

    def within(label: str, *parts: object) -> str:
        return f"{label}({', '.join(describe(part) for part in parts)})"

    kind = type(value)
    if kind in _PLAIN or isinstance(value, np.dtype):
        return repr(value)
    if isinstance(value, np.ndarray | np.generic):
        return _array(value)
    if kind in (tuple, list):
        return within(kind.__name__, *value)
    if kind is dict:
        return within("dict", *value.items())
    if kind is frozenset:
        return repr(sorted(describe(member) for member in value))
    if kind is slice:
        return within("slice", value.start, value.stop, value.step)
    if kind is partial:
        return within("partial", value.func, value.args, value.keywords)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return within("tree", value.node_data(), *value.children())
    if isinstance(value, type):
        return value.__name__ if value in _CONTAINERS else _name(value)
    if hasattr(value, "traced_parts"):
        fields = _fields(value) if dataclasses.is_dataclass(value) else vars(value)
        data = {name: callable(field) or (field,) for name, field in fields.items()}
        return within(f"{kind.__module__}.{kind.__qualname__}", data, _hash_of_traces(value))
    if isinstance(value, enum.Enum):
        return within(_name(kind), value.name)
    if isinstance(value, tuple):
        return within(_name(kind), *value)
    if dataclasses.is_dataclass(value) and kind.__dataclass_params__.frozen:
        return within(_name(kind), _fields(value))
    return _name(value)


def describe_module(traced: jax.stages.Traced, lowered: jax.stages.Lowered) -> list[str]:
    """A lowered program, with the large constants that JAX may keep outside its text."""
    text = lowered.as_text()
    if "callback" in text:
        raise Opaque("it calls a Python function, of which it holds only a number")
    hoisted = jax.config.values.get("jax_use_simplified_jaxpr_constants", True)
    constants = _arrays_within(traced.jaxpr, set()) if hoisted else []
    return [text, repr(traced.jaxpr.out_avals), *constants]


def _arrays_within(part: Any, seen: set[int]) -> Iterator[str]:
    """The constant arrays of a jaxpr and of all that it calls, each of which is read once."""
    if isinstance(part, np.ndarray | jax.Array):
        yield _array(part)
    elif isinstance(part, core.Literal) and np.ndim(part.val):
        yield _array(part.val)
    elif isinstance(part, tuple | list):
        for member in part:
            yield from _arrays_within(member, seen)
    elif hasattr(part, "eqns") and id(part) not in seen:
        seen.add(id(part))
        jaxpr = getattr(part, "jaxpr", part)
        yield from _arrays_within((getattr(part, "consts", ()), jaxpr.outvars), seen)
        for equation in jaxpr.eqns:
            yield from _arrays_within((*equation.invars, *equation.params.values()), seen)


def _fields(record: Any) -> dict[str, object]:
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def _name(value: object) -> str:
    """The name of a function or class at the top of a module of fracjax or of optax."""
    module, name = getattr(value, "__module__", None) or "", getattr(value, "__qualname__", "")
    versioned = module.split(".")[0] in ("fracjax", "optax")
    with suppress(AttributeError, KeyError):
        if versioned and attrgetter(name)(sys.modules[module]) is value:
            return f"{module}.{name}"
    raise Opaque(f"it holds {name or type(value).__qualname__}")


def _array(value: Any) -> str:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return f"{value.dtype}({_array(jax.random.key_data(value))})"
    array = np.asarray(value)
    if array.dtype.hasobject:
        raise Opaque("it holds an array of objects")
    content = hashlib.sha256(array.tobytes()).hexdigest()
    return f"{type(value).__name__}({array.dtype}, {array.shape}, {content})"


def _hash_of_traces(holder: Any) -> str:
    """The hash of what an object's functions compute, in the precision that is in force."""
    known, x64 = _known_traces.setdefault(holder, {}), jax.config.values["jax_enable_x64"]
    if x64 not in known:
        texts = []
        with jax.set_mesh(None), jax.default_matmul_precision("highest"):
            for function, arguments in holder.traced_parts():
                # JAX would keep the trace for as long as its function lives, so it gets a new one.
                jaxpr, result = jax.make_jaxpr(partial(function), return_shape=True)(*arguments)
                texts += [str(jaxpr), describe(jax.tree.structure(result)), *_constants(jaxpr)]
        known[x64] = digest(*texts)
    return known[x64]


def _constants(part: Any) -> Iterator[str]:
    """Every number in a jaxpr to its last bit, which the printed form does not give."""
    if hasattr(part, "consts"):
        yield from map(_array, part.consts)
    if hasattr(part, "eqns"):
        for equation in part.eqns:
            if equation.primitive not in _primitives() or equation.effects:
                raise Opaque(f"a function uses {equation.primitive}")
            yield from _constants((*equation.invars, *equation.params.values()))
        yield from _constants(tuple(part.outvars))
    elif isinstance(part, core.Literal):
        yield _array(part.val) + repr(part.aval)
    elif isinstance(part, np.ndarray | np.generic | jax.Array):
        yield _array(part)
    elif part is threefry_prng_impl:
        yield part.name
    elif isinstance(part, tuple | list):
        for member in part:
            yield from _constants(member)
    elif callable(part) and not isinstance(part, jax.sharding.Mesh):
        raise Opaque("a function has a rule of its own")


@cache
def _primitives() -> set[core.Primitive]:
    """JAX's operations, without those whose derivatives are not in the jaxpr."""
    members = [*vars(core.primitives).values(), *vars(jax.lax).values()]
    primitives = {member for member in members if isinstance(member, core.Primitive)}
    return {primitive for primitive in primitives if "custom" not in primitive.name}


@cache
def _hash_files(files: tuple[Path, ...]) -> str:
    names = (str(file).removeprefix(str(PACKAGE)) for file in files)
    return digest(*names, *(file.read_bytes() for file in files))


@cache
def _installation() -> str:
    versions = [sys.version, jax.__version__, jaxlib.__version__, np.__version__]
    for name in ("scipy", "optax", "numpyro"):
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    return repr((versions, sys.platform, platform.machine(), _processor()))


def _processor() -> list[str]:
    """XLA uses every instruction that the CPU has, and a home folder may serve many machines."""
    with suppress(OSError), open("/proc/cpuinfo") as file:
        first = file.read(2**14).split("\n\n")[0].splitlines()
        wanted = ("model", "cpu family", "flags", "Features", "CPU ")
        if lines := [line for line in first if line.startswith(wanted)]:
            return lines
    return [platform.processor(), platform.node()]

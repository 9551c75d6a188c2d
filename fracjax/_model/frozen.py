"""A user's function as it was when its model was built.

A Python function reads its closure and its globals at every call, so a model built in a loop would
change with the loop's variable. The function is therefore traced at once, in both precisions, and
later calls evaluate those jaxprs, which hold copies of its arrays.

A jaxpr can be neither pickled nor evaluated on a mesh of devices for which it was not traced. There
the function is traced again, and the recorded constants are put back into the new jaxpr. If it now
does other operations, that is an error.
"""

import gc
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, check_jaxpr, jaxpr_as_fun
from jaxtyping import PyTree

from fracjax._core.errors import InputError, warn
from fracjax._model.jaxprs import Constant, constants_of, operations_of, with_constants
from fracjax._model.outputs import Template, take_apart

CHANGED = (
    "The model's {name} does other operations than when the model was built, so something that it "
    "reads has changed. Build the model in a function, whose variables stay as they are."
)


class Record(NamedTuple):
    """What a function computed in one precision, in a form that can be pickled."""

    operations: list[str]
    constants: list[Constant]


class Snapshot(NamedTuple):
    """All that a pickle needs to restore a function's meaning."""

    jax_version: str
    records: dict[bool, Record]
    """By whether 64 bits are enabled."""


class _Trace(NamedTuple):
    jaxpr: ClosedJaxpr
    template: Template
    """Puts the jaxpr's results together as the function returned them."""

    def operations(self) -> list[str]:
        return [*operations_of(self.jaxpr), self.template.description]

    def record(self) -> Record:
        return Record(self.operations(), constants_of(self.jaxpr))


class FrozenFunction:
    """A function of float arrays, whose result no later change to its closure can alter.

    Args:
        name: What to call the function in an error.
        function: It returns arrays, or an object that holds some, such as a distribution.
        example: Arguments that give the shapes.
        snapshot: What the function computed before it was pickled.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., object],
        example: tuple[PyTree, ...],
        snapshot: Snapshot | None = None,
    ) -> None:
        self._name, self._function, self._example = name, function, example
        x64 = _has_64_bits()
        self._traces: dict[bool, _Trace | Exception] = {x64: self._trace_example(x64)}
        # A function that serves only one precision must not fail or warn for the other's sake.
        with warnings.catch_warnings(action="ignore"):
            try:
                self._traces[not x64] = self._trace_example(not x64)
            except (TypeError, ValueError, OverflowError) as error:
                self._traces[not x64] = error.with_traceback(None)
        if snapshot is not None:
            self._restore(snapshot)

    def __call__(self, *arguments: PyTree) -> Any:
        arguments = jax.tree.map(_as_float, arguments)
        trace = self._traces[_has_64_bits()]
        if isinstance(trace, Exception):
            raise trace
        if not jax.sharding.get_abstract_mesh().empty:
            trace = self._trace_on_mesh(trace, arguments)
        return trace.template.fill(jaxpr_as_fun(trace.jaxpr)(*jax.tree.leaves(arguments)))

    def snapshot(self) -> Snapshot:
        """The function's meaning, or an error if the function itself could no longer restore it."""
        records = {
            x64: trace.record() for x64, trace in self._traces.items() if isinstance(trace, _Trace)
        }
        x64 = next(iter(records))
        self._with_record(self._trace_example(x64), records[x64])
        return Snapshot(jax.__version__, records)

    def _restore(self, snapshot: Snapshot) -> None:
        for x64, record in snapshot.records.items():
            if not isinstance(trace := self._traces[x64], _Trace):
                continue
            if snapshot.jax_version != jax.__version__ and trace.operations() != record.operations:
                warn(
                    f"The model was pickled under JAX {snapshot.jax_version}, so its {self._name} "
                    "cannot be checked against what it was then."
                )
                return
            self._traces[x64] = self._with_record(trace, record)

    def _with_record(self, trace: _Trace, record: Record) -> _Trace:
        """The trace on the recorded constants, or an error if it does other operations."""
        if trace.operations() != record.operations:
            raise InputError(CHANGED.format(name=self._name))
        constants = []
        for then, now in zip(record.constants, constants_of(trace.jaxpr), strict=True):
            # One of the two may be a whole number that the next operation makes a float.
            constants.append(then if then.dtype == now.dtype else then.astype(now.dtype))
            if then.shape != now.shape or (
                then.dtype != now.dtype and np.any(constants[-1] != then)
            ):
                raise InputError(CHANGED.format(name=self._name))
        return trace._replace(jaxpr=with_constants(trace.jaxpr, constants))

    def _trace_example(self, x64: bool) -> _Trace:
        with _standard_settings(x64):
            shapes = jax.tree.map(
                lambda leaf: jax.ShapeDtypeStruct(leaf.shape, jnp.result_type(float)), self._example
            )
            return _trace(self._function, shapes)

    def _trace_on_mesh(self, original: _Trace, arguments: tuple[PyTree, ...]) -> _Trace:
        """A mesh can add operations of its own, so the function is compared away from it."""
        then, now = original.record(), self._trace_example(_has_64_bits()).record()
        with jax.default_matmul_precision("highest"):
            trace = _trace(self._function, arguments)
        unchanged = then.operations == now.operations and all(
            map(_equal, then.constants, now.constants)
        )
        return trace if unchanged else self._with_record(trace, then)


def _has_64_bits() -> bool:
    return jax.config.jax_enable_x64  # type: ignore[attr-defined]


def _as_float(leaf: jax.typing.ArrayLike) -> jax.Array:
    dtype = jnp.result_type(float)
    return leaf if isinstance(leaf, jax.Array) and leaf.dtype == dtype else jnp.asarray(leaf, dtype)


def _equal(first: Constant, second: Constant) -> bool:
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return first.tobytes() == second.tobytes()
    return first is second or bool(np.all(first == second))


@contextmanager
def _standard_settings(x64: bool) -> Iterator[None]:
    no_mesh = jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
    with no_mesh, jax.enable_x64(x64), jax.default_matmul_precision("highest"):
        yield


def _trace(function: Callable[..., object], arguments: Sequence[PyTree]) -> _Trace:
    """The function's jaxpr, on copies of its arrays.

    While one trace holds a NumPy array, JAX hands the array in that precision to traces in the
    other, which then fail. The copies let go of it, and what else holds it may be garbage.
    """
    try:
        return _trace_once(function, arguments)
    except (TypeError, InputError):
        gc.collect()
    return _trace_once(function, arguments)


def _trace_once(function: Callable[..., object], arguments: Sequence[PyTree]) -> _Trace:
    templates = []

    def arrays(*given: PyTree) -> list[Constant]:
        leaves, template = take_apart(function(*given))
        templates.append(template)
        return leaves

    closed = jax.make_jaxpr(arrays)(*arguments)
    try:
        check_jaxpr(closed.jaxpr)
    except TypeError as error:
        raise InputError(
            "The model uses a NumPy array that other JAX code holds in another precision. "
            "Give the model an array of its own, with array.copy()."
        ) from error
    if any(name.startswith("custom_jvp") for name in operations_of(closed)):
        _trace_derivative_rules(closed, jax.tree.leaves(arguments))
    return _Trace(with_constants(closed, constants_of(closed)), templates[0])


def _trace_derivative_rules(closed: ClosedJaxpr, leaves: list[jax.Array]) -> None:
    """JAX reads a `custom_jvp` rule when it is first needed, and then remembers it."""
    jax.eval_shape(partial(jax.jvp, jaxpr_as_fun(closed)), leaves, leaves)

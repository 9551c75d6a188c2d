"""Data sets to fit, and how compiled functions run over them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from fracjax._core.compile import MOMENTARY, program
from fracjax._core.devices import gather, spread
from fracjax._core.kernels import on_one_cpu
from fracjax._data.observations import Observations
from fracjax._fitting.deadline import Deadline
from fracjax._fitting.options import Options
from fracjax._model.equation import Equation
from fracjax._model.layout import Layout

Rows = Int[np.ndarray, " tasks"] | Sequence[int]


@dataclass(frozen=True)
class Problem:
    """One model and any number of data sets, its rows. Arrays are NumPy, with rows first."""

    equation: Equation
    layout: Layout
    observations: Observations
    fixed: dict[str, Float[np.ndarray, "rows ..."]]
    """Of a parameter that is partly fixed, the free entries mean nothing."""
    init: dict[str, Float[np.ndarray, "rows ..."]]
    """NaN where no starting value was given."""
    box: Float[np.ndarray, "2 p"]
    key: PRNGKeyArray
    """One for all rows, so that a row's result does not depend on its place in the batch."""
    optimizer: optax.GradientTransformation | None = None
    options: Options = field(default_factory=Options)
    batch: int = 1
    """The number of rows in the whole batch, of which these may be a part."""
    memory_gb: float = 1.0
    report: Callable[[str, int], None] = lambda stage, iterations: None
    """Told now and then what is running and how many iterations it added."""
    deadline: Deadline = field(default_factory=Deadline)
    series: Any = None
    """The observations as their likelihood packed them."""
    width: int = 1
    """How many rows a compiled call takes."""
    brief: bool = False
    """Whether its programs gain less from full optimisation than that costs."""
    fused: bool = False
    """Whether its programs are loops of tiny operations, which a CPU runs best as one kernel."""

    def __len__(self) -> int:
        return len(self.observations)

    def take(self, rows: Rows) -> "Problem":
        """The problem of these rows, which may repeat."""
        if np.array_equal(rows, range(len(self))):
            return self
        series, fixed, init = take((self.series, self.fixed, self.init), rows)
        observations = self.observations.take(np.asarray(rows, dtype=np.intp))
        return replace(self, observations=observations, series=series, fixed=fixed, init=init)

    def params(self, row: int, theta: Float[np.ndarray, " p"]) -> dict[str, np.ndarray]:
        """All parameters of one row on their own scale."""
        return self.layout.params(theta, take(self.fixed, row))

    def map(
        self, function: Callable[..., Any], static: Any, *arrays: Any, slight: bool = False
    ) -> Any:
        """`function(static, series, fixed, *arrays)` for each row: compiled and sharded.

        `function` must be defined at module level, and every leaf of `arrays` has rows first.
        Pass keys as `jax.random.key_data`. The results are stacked NumPy arrays.
        """
        inputs, parts = (self.series, self.fixed, *arrays), []
        for rows, live in self.blocks(np.arange(len(self))):
            found = self.call(live, function, static, *take(inputs, rows), slight=slight)
            parts.append(jax.tree.map(np.asarray, found))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(self)], *parts)

    def blocks(self, rows: Int[np.ndarray, " n"]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """These rows for one compiled call after another, and which are not mere padding."""
        for start in range(0, len(rows), self.width):
            places = np.arange(start, start + self.width)
            yield rows[np.minimum(places, len(rows) - 1)], places < len(rows)

    def call(
        self,
        live: Any,
        function: Callable[..., Any],
        static: Any,
        *inputs: Any,
        slight: bool = False,
    ) -> Any:
        """`function(static, *inputs)` for one block, on the device. Only `live` rows matter.

        A `slight` function does so little for a single row that it is not worth optimising.
        """
        brief = MOMENTARY if slight and len(live) == 1 else self.brief
        return program(mapped, 0, 1, brief=brief, fused=self.fused)(function, static, live, inputs)


def take(tree: Any, rows: Rows | int) -> Any:
    """These rows of every leaf."""
    index = np.asarray(rows, dtype=np.intp)
    return jax.tree.map(lambda leaf: leaf[index], tree)


def mapped(
    function: Callable[..., Any],
    static: Any,
    live: Bool[Array, " rows"],
    inputs: tuple,
    loops: bool = True,
) -> Any:
    """The program that `Problem.call` compiles. A function without long `loops` is vmapped."""

    def one(row: tuple) -> Any:
        # A weak type in a result would ask for another compilation when it is fed back.
        results = jax.tree.map(jnp.asarray, function(static, *row))
        return jax.tree.map(lambda leaf: jax.lax.convert_element_type(leaf, leaf.dtype), results)

    first = jax.tree.map(lambda leaf: leaf[0], inputs)
    if len(live) == 1:
        return gather(jax.tree.map(lambda leaf: leaf[None], one(first)))
    if not (loops and on_one_cpu()):
        return gather(jax.vmap(one)(jax.tree.map(partial(spread, axis=0, name="rows"), inputs)))
    # On a CPU the rows run one after another, so none waits for another's loops.
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(one := jax.jit(one), first))

    def unless_idle(row: tuple) -> Any:
        return jax.lax.cond(row[0], one, lambda _: nothing, row[1])

    return jax.lax.map(unless_idle, (live, inputs))

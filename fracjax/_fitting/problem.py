"""Data sets to fit, and how compiled functions run over them."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import jax
import numpy as np
import optax
from jaxtyping import Bool, Float, Int, PRNGKeyArray, PyTree

from fracjax._core.arrays import take as take
from fracjax._core.compile import Program, program
from fracjax._core.workload import Workload
from fracjax._data.observations import Observations
from fracjax._fitting.deadline import Deadline
from fracjax._fitting.launch import Memory, launch, mapped
from fracjax._fitting.options import Options
from fracjax._model.equation import Equation
from fracjax._model.layout import Layout

Sets = Int[np.ndarray, " n"] | Sequence[int]
"""The numbers of some data sets."""

Live = Bool[np.ndarray, " width"]
"""Which places of a block hold a data set that matters, and not mere padding."""


@dataclass(frozen=True)
class Problem:
    """One model and any number of data sets. Arrays are NumPy, with the data sets first."""

    equation: Equation
    layout: Layout
    observations: Observations
    fixed: dict[str, Float[np.ndarray, "sets ..."]]
    """Of a parameter that is partly fixed, the free entries mean nothing."""
    init: dict[str, Float[np.ndarray, "sets ..."]]
    """NaN where no starting value was given."""
    box: Float[np.ndarray, "2 p"]
    """The lower and upper bounds of θ."""
    key: PRNGKeyArray
    """One for all data sets, so that a result does not depend on its place in the batch."""
    optimizer: optax.GradientTransformation | None = None
    options: Options = field(default_factory=Options)
    batch: int = 1
    """The number of data sets in the whole batch, of which these may be a part."""
    memory: Memory = field(default_factory=Memory)
    report: Callable[[str, int], None] = lambda stage, iterations: None
    """Told now and then what is running and how many iterations it added."""
    deadline: Deadline = field(default_factory=Deadline)
    series: PyTree = None
    """The observations as their likelihood packed them."""
    width: int = 1
    """How many data sets a compiled call takes: the size of a block."""
    workload: Workload = Workload.HEAVY
    """That of its programs."""

    def __len__(self) -> int:
        return len(self.observations)

    @property
    def memory_gb(self) -> float:
        """The working memory that it may use on each device."""
        return self.memory.limit / 1e9

    def take(self, sets: Sets) -> "Problem":
        """The problem of these data sets, which may repeat."""
        if len(sets) == len(self) and np.array_equal(sets, np.arange(len(self))):
            return self
        series, fixed, init = take((self.series, self.fixed, self.init), sets)
        observations = self.observations.take(np.asarray(sets, dtype=np.intp))
        return replace(self, observations=observations, series=series, fixed=fixed, init=init)

    def params(self, number: int, theta: Float[np.ndarray, " p"]) -> dict[str, np.ndarray]:
        """All parameters of one data set on their own scale."""
        return self.layout.params(theta, take(self.fixed, number))

    def map(
        self,
        function: Callable[..., PyTree],
        static: Hashable,
        *arrays: PyTree,
        tiny: bool = False,
    ) -> PyTree:
        """`function(static, series, fixed, *arrays)` for each data set: compiled and sharded.

        `function` must be defined at module level, and every leaf of `arrays` has the data sets
        first. Pass keys as `jax.random.key_data`. The results are stacked NumPy arrays.
        """
        inputs, parts = (self.series, self.fixed, *arrays), []
        for sets, live in self.blocks(np.arange(len(self))):
            found = self.call(live, function, static, *take(inputs, sets), tiny=tiny)
            parts.append(jax.tree.map(np.asarray, found))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(self)], *parts)

    def blocks(self, sets: Int[np.ndarray, " n"]) -> Iterator[tuple[np.ndarray, Live]]:
        """These data sets for one compiled call after another. The last one pads the last block."""
        for start in range(0, len(sets), self.width):
            places = np.arange(start, start + self.width)
            yield sets[np.minimum(places, len(sets) - 1)], places < len(sets)

    def call(
        self,
        live: Live,
        function: Callable[..., PyTree],
        static: Hashable,
        *inputs: PyTree,
        tiny: bool = False,
    ) -> PyTree:
        """`function(static, *inputs)` for each data set of one block, on the device.

        A `tiny` function does so little for a single data set that it is not worth optimising.
        """
        return launch(self._program(live, tiny), (function, static), (live, inputs), self.memory)

    def compile_ahead(
        self,
        live: Live,
        function: Callable[..., PyTree],
        static: Hashable,
        *inputs: PyTree,
        tiny: bool = False,
    ) -> PyTree:
        """Begin to compile what `call` would run. It takes and gives shapes in place of arrays."""
        return self._program(live, tiny).compile_ahead(function, static, live, inputs)

    def _program(self, live: Live, tiny: bool) -> Program:
        workload = self.workload.tiny if tiny and len(live) == 1 else self.workload
        return program(mapped, 0, 1, workload=workload)

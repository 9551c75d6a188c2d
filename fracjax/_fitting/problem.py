"""A batch of data sets to fit, and what is found for each."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import Float, Int, PRNGKeyArray

from fracjax._core.compile import program
from fracjax._core.devices import gather, spread
from fracjax._core.errors import unknown
from fracjax._data.observations import Observations
from fracjax._data.series import Series
from fracjax._fitting.objective import Objective
from fracjax._model.equation import Equation
from fracjax._model.layout import Layout

Rows = Int[np.ndarray, " tasks"] | Sequence[int]


@dataclass(frozen=True)
class Problem:
    """One model and any number of data sets, its rows. Arrays are NumPy, with rows first."""

    equation: Equation
    layout: Layout
    observations: list[Observations]
    series: Series
    fixed: dict[str, Float[np.ndarray, "rows ..."]]
    init: dict[str, Float[np.ndarray, "rows ..."]]
    box: Float[np.ndarray, "2 p"]
    key: PRNGKeyArray
    """One for all rows, so that a row's result does not depend on its place in the batch."""
    optimizer: optax.GradientTransformation | None = None
    iterations: int | None = None
    """The user's limit on the iterations of the final stage."""
    options: dict[str, Any] = field(default_factory=dict)
    """The user's other keywords, without those that are None."""
    width: int = 1
    """How many rows a compiled call takes."""
    report: Callable[[str, int], None] = lambda stage, iterations: None
    """Told after each chunk what is running and how many iterations it added."""
    brief: bool = False
    """Whether its programs run for far less time than they take to compile."""

    def __len__(self) -> int:
        return len(self.observations)

    def take(self, rows: Rows) -> "Problem":
        """The problem of these rows, which may repeat."""
        series, fixed, init = take((self.series, self.fixed, self.init), rows)
        observations = [self.observations[row] for row in rows]
        return replace(self, observations=observations, series=series, fixed=fixed, init=init)

    def params(self, row: int, theta: Float[np.ndarray, " p"]) -> dict[str, np.ndarray]:
        """All parameters of one row on their own scale."""
        fixed = {name: value[row] for name, value in self.fixed.items()}
        return {**fixed, **self.layout.split(self.layout.natural(theta))}

    def map(self, function: Callable[..., Any], static: Hashable, *arrays: Any) -> Any:
        """`function(static, series, fixed, *arrays)` for each row: compiled, vmapped and sharded.

        `function` must be defined at module level, and every leaf of `arrays` has rows first.
        Pass keys as `jax.random.key_data`. The results are stacked NumPy arrays.
        """
        inputs, blocks = (self.series, self.fixed, *arrays), []
        for start in range(0, len(self), self.width):
            rows = np.minimum(np.arange(start, start + self.width), len(self) - 1)
            found = program(mapped, 0, 1, brief=self.brief)(function, static, take(inputs, rows))
            blocks.append(jax.tree.map(np.asarray, found))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(self)], *blocks)


@dataclass
class Estimate:
    """What was found for one row, in the coordinates θ."""

    theta: Float[np.ndarray, " p"]
    cov: Float[np.ndarray, "p p"]
    """Statistical covariance, with an infinite diagonal entry where nothing is known."""
    mc_cov: Float[np.ndarray, "p p"] | None = None
    loglik: float | None = None
    """The full log-likelihood; None for a pseudo-likelihood."""
    loglik_stderr: float = 0.0
    faults: list[str] = field(default_factory=list)
    """Sentences on why the estimate cannot be trusted. It has converged if there are none."""
    notes: list[str] = field(default_factory=list)
    """Sentences for the summary that are no faults."""
    history: Float[np.ndarray, "iterations p+1"] | None = None
    """θ at each iteration, with the objective in the last column."""
    settings: dict[str, Any] = field(default_factory=dict)
    """JSON-ready. `"likelihood"` is `"exact"`, `"one-step"`, `"bridges"` or `"pseudo"`."""
    exact: bool = False
    """Whether `objective` is the likelihood itself, so that it can be profiled."""
    objective: Objective | None = None
    """The deterministic likelihood that was maximised, if any."""
    bad_input: bool = False
    """Whether the fault lies in the data. `fit` then raises `InputError`."""

    @classmethod
    def failed(
        cls, theta: Float[np.ndarray, " p"], why: str, bad_input: bool = False
    ) -> "Estimate":
        """An estimate that never left `theta`."""
        return cls(theta, np.diag(np.full(len(theta), np.inf)), faults=[why], bad_input=bad_input)


def take(tree: Any, rows: Rows | int) -> Any:
    """These rows of every leaf."""
    index = np.asarray(rows, dtype=np.intp)
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stack(trees: Sequence[Any]) -> Any:
    """Trees of one structure as one, with rows first."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def mapped(function: Callable[..., Any], static: Hashable, inputs: tuple[Any, ...]) -> Any:
    """The program that `Problem.map` compiles."""
    if len(jax.tree.leaves(inputs)[0]) == 1:
        # Without vmap, branches that are not taken cost nothing.
        result = function(static, *jax.tree.map(lambda leaf: leaf[0], inputs))
        return gather(jax.tree.map(lambda leaf: jax.numpy.asarray(leaf)[None], result))
    inputs = jax.tree.map(lambda leaf: spread(leaf, 0, "rows"), inputs)
    return gather(jax.vmap(partial(function, static))(*inputs))


def by_group(
    keys: Sequence[Hashable], solve: Callable[[Any, list[int]], Sequence[Estimate]]
) -> list[Estimate]:
    """Call `solve(key, rows)` for each group of rows that share a key, and merge the results."""
    found: dict[int, Estimate] = {}
    for key in dict.fromkeys(keys):
        rows = [row for row, own in enumerate(keys) if own == key]
        found.update(zip(rows, solve(key, rows), strict=True))
    return [found[row] for row in range(len(keys))]


def check_options(problem: Problem, known: Sequence[str]) -> None:
    """Refuse a keyword that the method does not take."""
    for name in problem.options:
        if name not in known:
            raise unknown("option for this method:", name, [*known, "iterations"])

"""A log-likelihood at many θ for each row, with no derivatives."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from fracjax._core.arrays import real_type
from fracjax._core.devices import device_count, on_one_cpu
from fracjax._core.runtime import wrap_key
from fracjax._fitting.problem import Problem, take
from fracjax._model.equation import Params
from fracjax._model.layout import Layout

Thetas = Float[np.ndarray, "rows draws p"]

ABREAST = 32
"""How many draws of a row an accelerator takes at once."""


class Bound(NamedTuple):
    """A log-likelihood `function(static, params, series, key)`. Equal ones share a program."""

    function: Callable[..., Float[Array, ""]]
    static: Any


def in_blocks(
    problem: Problem, theta: Thetas, size: int, evaluate: Callable[..., Any]
) -> Float[np.ndarray, "rows draws"]:
    """`evaluate(problem, live, series, fixed, theta, number)` for blocks of `size` draws.

    The programs then depend neither on the number of draws nor on that of the rows.
    """
    rows, draws, _ = theta.shape
    count, devices = -(-draws // size), device_count() if problem.width > 1 else 1
    padded = np.pad(theta, [(0, 0), (0, count * size - draws), (0, 0)], mode="edge")
    blocks = padded.reshape(rows * count, size, -1).astype(real_type())
    width = min(problem.width, 32) if on_one_cpu() else problem.width // 8
    problem, found = replace(problem, width=devices * max(width // devices, 1)), []
    for tasks, live in problem.blocks(np.arange(len(blocks))):
        data = take((problem.series, problem.fixed), tasks // count)
        numbers = (tasks % count).astype(np.uint32)
        found.append(np.asarray(evaluate(problem, live, *data, blocks[tasks], numbers))[live])
        problem.report("draws", int(live.sum()) * size)
    return np.concatenate(found).astype(np.float64).reshape(rows, -1)[:, :draws]


def each_draw(function: Callable[[Any], Any], draws: Any) -> Any:
    """`function` along the first axis of `draws`."""
    return jax.lax.map(function, draws, batch_size=None if on_one_cpu() else ABREAST)


def by_function(problem: Problem, bound: Bound, theta: Thetas) -> np.ndarray:
    """The values of any likelihood. Each block of `ABREAST` draws has a key."""
    words = np.asarray(jax.random.key_data(problem.key))

    def evaluate(problem: Problem, live: np.ndarray, *inputs: Any) -> Any:
        keys = np.tile(words, (len(live), 1))
        return problem.call(live, _block, (*bound, problem.layout), *inputs, keys)

    return in_blocks(problem, theta, 1 if theta.shape[1] == 1 else ABREAST, evaluate)


def _block(
    static: tuple[Callable[..., Any], Any, Layout],
    series: Any,
    fixed: Params,
    theta: Float[Array, "draws p"],
    number: Array,
    words: Array,
) -> Float[Array, " draws"]:
    (function, how, layout), key = static, jax.random.fold_in(wrap_key(words), number)
    return jax.lax.map(lambda at: function(how, layout.unpack(at, fixed), series, key), theta)

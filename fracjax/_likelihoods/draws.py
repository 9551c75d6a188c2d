"""A log-likelihood at many θ for each data set, with no derivatives, as a posterior needs it."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, UInt32

from fracjax._core.arrays import real_type, take
from fracjax._core.devices import device_count, on_one_cpu
from fracjax._core.runtime import wrap_key
from fracjax._fitting.problem import Live, Problem
from fracjax._model.equation import Params
from fracjax._model.layout import Layout

Result = TypeVar("Result")
Static = TypeVar("Static", bound=Hashable)
Thetas = Float[np.ndarray, "sets draws p"]
Logliks = Float[np.ndarray, "sets draws"]

Loglik = Callable[[Static, Params, PyTree, PRNGKeyArray], Float[Array, ""]]
"""A function of a static argument, the parameters, the series and a key."""

DRAWS_AT_ONCE = 32
"""How many draws an accelerator takes at once. Each needs the memory of one likelihood."""


def in_blocks(
    problem: Problem, theta: Thetas, size: int, evaluate: Callable[..., Float[Array, "width size"]]
) -> Logliks:
    """`evaluate(problem, live, series, fixed, theta, number)` for batches of `size` draws.

    The programs then depend neither on the number of draws nor on that of the data sets.
    """
    sets, draws, _ = theta.shape
    count, devices = -(-draws // size), device_count() if problem.width > 1 else 1
    padded = np.pad(theta, [(0, 0), (0, count * size - draws), (0, 0)], mode="edge")
    batches = padded.reshape(sets * count, size, -1).astype(real_type())
    # A batch of draws takes more time and memory than the one evaluation that `width` is for.
    width = min(problem.width, 32) if on_one_cpu() else problem.width // 8
    problem, found = replace(problem, width=devices * max(width // devices, 1)), []
    for tasks, live in problem.blocks(np.arange(len(batches))):
        series, fixed = take((problem.series, problem.fixed), tasks // count)
        numbers = (tasks % count).astype(np.uint32)
        values = evaluate(problem, live, series, fixed, batches[tasks], numbers)
        found.append(np.asarray(values)[live])
        problem.report("draws", int(live.sum()) * size)
    return np.concatenate(found).astype(np.float64).reshape(sets, -1)[:, :draws]


def each_draw(function: Callable[[PyTree], Result], draws: PyTree) -> Result:
    """`function` along the first axis of `draws`."""
    return jax.lax.map(function, draws, batch_size=None if on_one_cpu() else DRAWS_AT_ONCE)


def by_function(problem: Problem, loglik: Loglik[Static], static: Static, theta: Thetas) -> Logliks:
    """The values of any likelihood. The draws that are taken at once share a key."""
    words = np.asarray(jax.random.key_data(problem.key))

    def evaluate(problem: Problem, live: Live, *inputs: PyTree) -> Float[Array, "width size"]:
        keys = np.tile(words, (len(live), 1))
        return problem.call(live, _batch_of_draws, (loglik, static, problem.layout), *inputs, keys)

    return in_blocks(problem, theta, 1 if theta.shape[1] == 1 else DRAWS_AT_ONCE, evaluate)


def _batch_of_draws(
    statics: tuple[Loglik[Static], Static, Layout],
    series: PyTree,
    fixed: Params,
    theta: Float[Array, "draws p"],
    number: UInt32[Array, ""],
    words: UInt32[Array, " 2"],
) -> Float[Array, " draws"]:
    (loglik, static, layout), key = statics, jax.random.fold_in(wrap_key(words), number)

    def at(point: Float[Array, " p"]) -> Float[Array, ""]:
        return loglik(static, layout.unpack(point, fixed), series, key)

    return jax.lax.map(at, theta)

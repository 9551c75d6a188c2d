"""The density W and its score V / W at every observation, over blocks of simulated paths.

Each block draws its noise once for all observations, weighs every path at every observation, and
differentiates the weights in θ in forward mode, with the normals held fixed. The blocks' sums are
added in a loop, so the memory does not grow with the number of paths. Nothing here is checked, and
all of it can be traced.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from fracjax._core.scans import vmap_in_chunks
from fracjax._data.series import Series
from fracjax._fitting.objective import Unpack
from fracjax._likelihoods.pseudo.averages import (
    DensityEstimates,
    Sums,
    add,
    empty_sums,
    estimates_from,
)
from fracjax._likelihoods.pseudo.endpoint import Directions
from fracjax._likelihoods.pseudo.histories import (
    History,
    SeparateHistories,
    SharedHistory,
    Window,
    antithetic,
)
from fracjax._likelihoods.pseudo.plan import PseudoPlan
from fracjax._likelihoods.pseudo.printed import printed_block
from fracjax._likelihoods.pseudo.weights import (
    Failures,
    Target,
    Weights,
    path_weights,
    window_directions,
)
from fracjax._model.equation import Equation

CHUNK_PATHS = 4096
CHUNK_NUMBERS = 2**21
"""The most paths, and steps of paths, that are advanced at once over a chunk of observations.

Larger chunks leave the processor's cache, and smaller ones spend their time on launches.
"""

CHUNK_WINDOWS = 256
"""The same for the windows whose directions are chosen at once."""

_GOLDEN = (math.sqrt(5) - 1) / 2
"""Its multiples shift one uniform number evenly, and so decorrelate the observations."""


class _Observation(NamedTuple):
    """What all blocks share of one observation."""

    number: Int[Array, ""]
    window: Window | None
    """None if all observations have the same."""
    target: Target
    directions: tuple[Directions, ...]


def simulate_densities(
    key: PRNGKeyArray,
    equation: Equation,
    plan: PseudoPlan,
    blocks: Int[ArrayLike, ""],
    theta: Float[Array, " p"],
    unpack: Unpack,
    series: Series,
    *,
    values: Float[Array, "rows m"] | None = None,
    points: Float[Array, "n m"] | None = None,
) -> DensityEstimates:
    """The density and its score at each row of `series`, or at `points` at its last row's time.

    The score is in `theta`, on which H must not depend. `blocks` may be traced. `values` replace
    the observations, and under a `vmap` over them the simulated histories are shared.
    """
    counted = ~series.grid.first if points is None else jnp.ones(len(points), bool)
    values = series.values if values is None else values
    make_block = printed_block if plan.printed else _conditioned_block
    # Under jit the shapes and the loop share one trace of the block.
    sum_block = jax.jit(make_block(equation, plan, theta, unpack, series, values, points))

    def add_block(number: Array, sums: Sums) -> Sums:
        return add(sums, sum_block(jax.random.fold_in(key, number)))

    sums = jax.lax.fori_loop(0, blocks, add_block, empty_sums(jax.eval_shape(sum_block, key)))
    paths = jnp.asarray(blocks, theta.dtype) * plan.block_size
    return estimates_from(sums, paths, counted, debias=not plan.printed)


def _conditioned_block(
    equation: Equation,
    plan: PseudoPlan,
    theta: Float[Array, " p"],
    unpack: Unpack,
    series: Series,
    values: Float[Array, "rows m"],
    points: Float[Array, "n m"] | None,
) -> Callable[[PRNGKeyArray], Sums]:
    """The function that sums one block of paths. Windows and directions are laid out once."""
    params = unpack(theta)
    kind = SeparateHistories if plan.whole_history else SharedHistory
    history: History = kind(equation, plan, params["hurst"], series)
    rows = len(series.times)
    count = rows if points is None else len(points)
    common_window = None if points is None else history.window(jnp.asarray(rows - 1))
    chunk = min(CHUNK_PATHS, CHUNK_NUMBERS // plan.window_steps) // plan.block_size

    def lay_out(number: Int[Array, ""]) -> _Observation:
        window = common_window or history.window(number)
        if points is None:
            ends = jnp.stack([number - 1, number]) if plan.method == "pairwise" else number[None]
            target = Target(values[ends], ~series.grid.first[ends] & ~series.grid.first[number])
        else:
            target = Target(points[number][None], jnp.ones(1, bool))
        # A nonlinear model's directions are read near the states that the window passes through.
        if plan.linear:
            starts = jnp.broadcast_to(window.origin, target.values.shape)
        else:
            start = window.origin
            if window.rows is not None:
                row = window.rows[0] // plan.substeps
                start = values[row] if points is None else target.values[0]
            starts = jnp.concatenate([start[None], target.values[:-1]])
        directions = window_directions(history, params, window, starts)
        return _Observation(number, None if common_window else window, target, directions)

    observations = vmap_in_chunks(lay_out, (jnp.arange(count),), CHUNK_WINDOWS)

    def sum_block(key: PRNGKeyArray) -> Sums:
        noise, cone_normals = history.draw(key), None
        if plan.damped and plan.method == "malliavin":
            shape = count, equation.dim, plan.block_size // 2
            half = jax.random.normal(jax.random.fold_in(key, 1), shape, jnp.float32)
            cone_normals = antithetic(half.astype(theta.dtype))

        def weights_at(point: Float[Array, " p"]) -> tuple[Weights, tuple[Weights, Failures]]:
            moved = unpack(point)
            block = history.solve(moved, noise)

            def weigh(observation: _Observation, normals: Array | None) -> tuple[Weights, Failures]:
                window = observation.window or common_window
                assert window is not None
                return path_weights(
                    history,
                    moved,
                    block,
                    window,
                    observation.target,
                    observation.directions,
                    radius=(noise.uniform + observation.number * _GOLDEN % 1) % 1,
                    cone_normals=normals,
                )

            weights, failures = vmap_in_chunks(weigh, (observations, cone_normals), max(chunk, 1))
            return weights, (weights, failures)

        if len(theta):
            gradients, (weights, failures) = jax.jacfwd(weights_at, has_aux=True)(theta)
        else:
            weights, failures = weights_at(theta)[1]
            gradients = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape, 0), leaf.dtype), weights)
        return jax.vmap(_sum_paths)(weights, gradients, failures)

    return sum_block


def _sum_paths(weights: Weights, gradients: Weights, failures: Failures) -> Sums:
    """One observation's sums. `gradients` has a last axis over θ."""

    def by_replicate(array: Float[Array, "*p paths"]) -> Float[Array, "*p replicates"]:
        """A path and its mirror image are dependent, and so form one replicate."""
        return array.reshape(*array.shape[:-1], array.shape[-1] // 2, 2).sum(axis=-1)

    log_scale = jnp.maximum(jnp.max(weights.log_size), jnp.finfo(weights.factor.dtype).min)
    size = jnp.exp(weights.log_size - log_scale)
    w = size * weights.factor
    v = (w[:, None] * gradients.log_size + size[:, None] * gradients.factor).T
    dim = len(weights.roots) // len(weights.log_determinants)
    root_gradients = jnp.concatenate([gradients.roots, gradients.log_determinants / math.sqrt(dim)])
    closeness = jnp.where(failures.overflowed, -jnp.inf, -failures.squared_distance / 2)
    return Sums(
        log_scale=log_scale,
        density=by_replicate(w),
        gradient=by_replicate(v),
        control=by_replicate(gradients.log_damping.T),
        absolute=jnp.sum(abs(w)),
        squares=jnp.sum(w**2),
        root_squares=jnp.sum(abs(w) * jnp.mean(weights.roots**2, axis=0)),
        root_gradients=jnp.sum(root_gradients * abs(w)[None, :, None], axis=1).T,
        log_failed=jax.nn.logsumexp(jnp.where(failures.failed, closeness, -jnp.inf)),
        log_solved=jax.nn.logsumexp(jnp.where(failures.failed, -jnp.inf, closeness)),
        overflows=jnp.sum(failures.overflowed, dtype=w.dtype),
    )

"""The density W and its score V / W at every observation, over blocks of simulated paths.

For an observation y at the time t, W = f(t, y) is the marginal density of the solution at that one
time, given only where its path starts, and V = ∇W is the gradient in the parameters θ. For the
method "pairwise", W is the joint density of the observation and the one before it. From N paths,

    W ≈ Σⱼ wⱼ / N,        V ≈ Σⱼ ∇wⱼ / N,        wⱼ = φ(zⱼ*) / det Jⱼ.

Each path is steered onto y within its *window*, the last time steps before t, by changing m of its
normals z. Here zⱼ* is the value that does it, Jⱼ the Jacobian of the state in z, and φ the standard
normal density. `weights` derives wⱼ, and its counterpart for "malliavin". With `plan.as_published`
the paper's own weights take their place, from `published`.

Each block draws its noise once for all observations, weighs every path at every observation, and
differentiates the weights in θ in forward mode, with the normals held fixed. The blocks' sums are
added in a loop, so the memory does not grow with the number of paths. All of this can be traced,
and the callers validate the input.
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
from fracjax._likelihoods.pseudo.published import published_block
from fracjax._likelihoods.pseudo.weights import (
    Failures,
    Target,
    Weights,
    path_weights,
    window_directions,
)
from fracjax._model.equation import Equation

CHUNK_PATHS = 4096
"""The most paths that are advanced at once, over a chunk of observations.

Larger chunks leave the processor's cache, and smaller ones spend their time on launches.
"""

CHUNK_NUMBERS = 2**21
"""The most steps of all paths in such a chunk, which limits it where the windows are long."""

CHUNK_WINDOWS = 256
"""The most windows whose directions are chosen at once, with the same trade."""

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
    make_block = published_block if plan.as_published else _conditioned_block
    # Under jit the shapes and the loop share one trace of the block.
    sum_block = jax.jit(make_block(equation, plan, theta, unpack, series, values, points))

    def add_block(number: Array, sums: Sums) -> Sums:
        return add(sums, sum_block(jax.random.fold_in(key, number)))

    sums = jax.lax.fori_loop(0, blocks, add_block, empty_sums(jax.eval_shape(sum_block, key)))
    paths = jnp.asarray(blocks, theta.dtype) * plan.block_size
    # The ratio V / W of two means has a bias of order 1 / N, which the paper leaves in.
    return estimates_from(sums, paths, counted, debias=not plan.as_published)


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
        # The directions of z are those to which the state responds most. In a nonlinear model that
        # depends on the state, so they are found near the observation at the window's start. Among
        # `points` there is none, and the point itself is the nearest guess.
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
            # `damping` shifts the normals with θ, to keep the paths' derivatives bounded. They then
            # cannot also choose the direction in the cone, which must not depend on θ.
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
                    fraction=(noise.uniform + observation.number * _GOLDEN % 1) % 1,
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
    # The roots' gradients give the Gauss-Newton matrix, which scales the optimiser's steps. With
    # the divisor √m, it is Fisher's information for a scale that all m coordinates share.
    root_gradients = jnp.concatenate([gradients.roots, gradients.log_determinants / math.sqrt(dim)])
    # log φ(z) up to a constant: about the weight that each path has, or would have had.
    log_kernel = jnp.where(failures.overflowed, -jnp.inf, -failures.squared_distance / 2)
    return Sums(
        log_scale=log_scale,
        density=by_replicate(w),
        gradient=by_replicate(v),
        control=by_replicate(gradients.log_damping.T),
        absolute=jnp.sum(abs(w)),
        squares=jnp.sum(w**2),
        root_squares=jnp.sum(abs(w) * jnp.mean(weights.roots**2, axis=0)),
        root_gradients=jnp.sum(root_gradients * abs(w)[None, :, None], axis=1).T,
        log_failed=jax.nn.logsumexp(jnp.where(failures.failed, log_kernel, -jnp.inf)),
        log_solved=jax.nn.logsumexp(jnp.where(failures.failed, -jnp.inf, log_kernel)),
        overflows=jnp.sum(failures.overflowed, dtype=w.dtype),
    )

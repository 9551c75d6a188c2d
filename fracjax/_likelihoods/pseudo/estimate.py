"""Densities and scores of all observations, over blocks of paths. Unchecked and traceable."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from fracjax._data.series import Series
from fracjax._fitting.objective import Unpack
from fracjax._likelihoods.pseudo.averages import Densities, Sums, add, conclude, nothing
from fracjax._likelihoods.pseudo.histories import History, Separate, Shared, antithetic
from fracjax._likelihoods.pseudo.plan import PseudoPlan
from fracjax._likelihoods.pseudo.printed import printed_block
from fracjax._likelihoods.pseudo.weights import Faults, Target, Terms, aim_legs, weigh
from fracjax._model.equation import Equation

CHUNK = 4096
"""About how many paths are advanced at once, over all the observations of a chunk."""


def estimate(
    key: PRNGKeyArray,
    equation: Equation,
    plan: PseudoPlan,
    blocks: Int[Array, ""] | int,
    theta: Float[Array, " p"],
    unpack: Unpack,
    series: Series,
    *,
    values: Float[Array, "rows m"] | None = None,
    points: Float[Array, "n m"] | None = None,
) -> Densities:
    """The density and its score at each row of `series`, or at `points` at its last row's time.

    The score is in `theta`, on which H must not depend. `blocks` may be traced. `values` replace
    the observations, and under a `vmap` over them the simulated histories are shared.
    """
    counted = ~series.grid.first if points is None else jnp.ones(len(points), bool)
    values = series.values if values is None else values
    make = printed_block if plan.printed else _aimed_block
    # Under jit the shapes and the loop share one trace of the block.
    block = jax.jit(make(equation, plan, theta, unpack, series, values, points))

    def extend(index: Array, sums: Sums) -> Sums:
        return add(sums, block(jax.random.fold_in(key, index)))

    sums = jax.lax.fori_loop(0, blocks, extend, nothing(jax.eval_shape(block, key)))
    paths = jnp.asarray(blocks, theta.dtype) * plan.width
    return conclude(sums, paths, counted, debias=not plan.printed)


def _aimed_block(
    equation: Equation,
    plan: PseudoPlan,
    theta: Float[Array, " p"],
    unpack: Unpack,
    series: Series,
    values: Float[Array, "rows m"],
    points: Float[Array, "n m"] | None,
) -> Callable[[PRNGKeyArray], Sums]:
    """Lay out the windows and their directions, which all blocks share."""
    fixed = unpack(theta)
    history: History = (Separate if plan.whole else Shared)(equation, plan, fixed["hurst"], series)
    rows = len(series.times)
    count = rows if points is None else len(points)
    last = None if points is None else history.window(jnp.asarray(rows - 1))
    size = max(1, min(CHUNK // plan.width, 2**21 // (plan.width * plan.steps)))

    def prepare(index: Array) -> tuple:
        window = last or history.window(index)
        if points is None:
            ends = jnp.stack([index - 1, index]) if plan.method == "pairwise" else index[None]
            ends, wanted = values[ends], ~series.grid.first[ends] & ~series.grid.first[index]
        else:
            ends, wanted = points[index][None], jnp.ones(1, bool)
        if plan.shared_response:
            anchors = jnp.broadcast_to(window.anchor, ends.shape)
        else:
            near = window.anchor
            if window.rows is not None:
                near = values[window.rows[0] // plan.substeps] if points is None else ends[0]
            anchors = jnp.concatenate([near[None], ends[:-1]])
        aims = aim_legs(history, fixed, window, anchors)
        return index, None if last else window, Target(ends, wanted), aims

    prepared = _in_chunks(prepare, jnp.arange(count), 256)

    def block(key: PRNGKeyArray) -> Sums:
        noise, spins = history.draw(key), None
        if plan.damped and plan.method == "malliavin":
            shape = count, equation.dim, plan.width // 2
            spins = jax.random.normal(jax.random.fold_in(key, 1), shape, jnp.float32)
            spins = antithetic(spins.astype(theta.dtype))

        def terms(point: Float[Array, " p"]) -> tuple[Terms, tuple[Terms, Faults]]:
            params = unpack(point)
            past = history.solve(params, noise)

            def one(given: tuple) -> tuple[Terms, Faults]:
                (index, own, target, aims), spin = given
                turned = (noise.radius + index * (math.sqrt(5) - 1) / 2 % 1) % 1
                window: Any = own or last
                return weigh(history, params, past, window, target, aims, turned, spin)

            found = _in_chunks(one, (prepared, spins), size)
            return found[0], found

        if len(theta):
            slopes, (found, faults) = jax.jacfwd(terms, has_aux=True)(theta)
        else:
            found, faults = terms(theta)[1]
            slopes = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape, 0), leaf.dtype), found)
        return jax.vmap(_summarise)(found, slopes, faults)

    return block


def _summarise(values: Terms, slopes: Terms, faults: Faults) -> Sums:
    """One observation's sums. A path and its mirror image form one lane."""
    shift = jnp.maximum(jnp.max(values.log_size), jnp.finfo(values.factor.dtype).min)
    scale = jnp.exp(values.log_size - shift)
    density = scale * values.factor
    slope = (density[:, None] * slopes.log_size + scale[:, None] * slopes.factor).T
    size, dim = abs(density), len(values.standardised) // len(values.log_volumes)
    response = jnp.concatenate([slopes.standardised, slopes.log_volumes / math.sqrt(dim)])
    closeness = jnp.where(faults.broken, -jnp.inf, -faults.distance / 2)
    return Sums(
        shift,
        density.reshape(-1, 2).sum(axis=1),
        slope.reshape(len(slope), len(density) // 2, 2).sum(axis=2),
        slopes.log_weight.T.reshape(len(slope), len(density) // 2, 2).sum(axis=2),
        jnp.sum(size),
        jnp.sum(density**2),
        jnp.sum(size * jnp.mean(values.standardised**2, axis=0)),
        jnp.sum(response * size[None, :, None], axis=1).T,
        jax.nn.logsumexp(jnp.where(faults.failed, closeness, -jnp.inf)),
        jax.nn.logsumexp(jnp.where(faults.failed, -jnp.inf, closeness)),
        jnp.sum(faults.broken, dtype=size.dtype),
    )


def _in_chunks(function: Callable[[Any], Any], inputs: Any, limit: int) -> Any:
    """`vmap` over equal chunks of at most `limit` rows, which stay in the processor's cache."""
    total = len(jax.tree.leaves(inputs)[0])
    if total <= limit:
        return jax.vmap(function)(inputs)
    count = -(-total // limit)
    size = -(-total // count)
    rows = jnp.minimum(jnp.arange(count * size), total - 1).reshape(count, size)
    found = jax.lax.map(jax.vmap(function), jax.tree.map(lambda leaf: leaf[rows], inputs))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:total], found)

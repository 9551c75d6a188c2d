"""The log-likelihood of one data set under many systems, as a posterior needs it."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from fracjax._core.scans import get
from fracjax._data.series import Series
from fracjax._likelihoods.draws import each_draw
from fracjax._likelihoods.linear.bundles import Bundles
from fracjax._likelihoods.linear.filtering import ChandrasekharFilter, each_block, filter_for
from fracjax._likelihoods.linear.system import System, blocks_of
from fracjax._likelihoods.linear.transitions import transitions
from fracjax._model.equation import Equation, Params
from fracjax._model.layout import Layout
from fracjax._noise import even, memory
from fracjax._noise.steps import Step, noise_steps

BLOCK = 128
"""Draws in one compiled call. Their filters then fit a CPU's fastest caches."""


def systems(
    static: tuple[Equation, Layout], bundles: Bundles, fixed: Params, theta: Float[Array, "draws p"]
) -> System:
    """The model's independent parts, with the draws along the second axis."""
    equation, layout = static
    return jax.vmap(
        lambda point: blocks_of(equation, layout.unpack(point, fixed), bundles.series), out_axes=1
    )(theta)


def logliks(static: tuple[int, bool], bundles: Bundles, blocks: System) -> Float[Array, " draws"]:
    """The value under each of the `systems`."""
    (substeps, free), used = static, bundles.used

    def of_block(draws: System, series: Series) -> Float[Array, " draws"]:
        scalar = series.values.shape[1:] == (1, 1) == draws.dynamics.diffusion.shape[1:]
        if (
            scalar
            and draws.varying is None
            and type(filter_for(draws, series)) is ChandrasekharFilter
        ):
            steps, offsets = each_draw(
                lambda one: _even_step(one, series, substeps, used, free), draws
            )
            centred = replace(series, values=series.values - draws.level[0, 0])
            return _abreast(steps, offsets, centred, used)
        return each_draw(lambda one: _filtered(one, series, substeps, used), draws)

    return jnp.sum(each_block(of_block, bundles.series, blocks), axis=0)


def _filtered(
    system: System, series: Series, substeps: int, used: Int[Array, ""]
) -> Float[Array, ""]:
    chosen = filter_for(system, series)
    tables, start = chosen.prepare(transitions(system, series, substeps, used))

    def body(row: Array, state: tuple) -> tuple:
        carry, (errors, variances, counts) = chosen.advance(tables, state[0], row)
        counts = counts[:, None] & ~jnp.isnan(get(series.values, row))
        terms = errors**2 / variances[:, None] + jnp.log(2 * jnp.pi * variances)[:, None]
        total = state[1] + jnp.sum(jnp.where(counts, terms, 0.0))
        return carry, total, state[2] & chosen.undetermined(carry)

    _, total, lost = jax.lax.fori_loop(0, used, body, (start, jnp.zeros(()), jnp.array(True)))
    return jnp.where(lost, jnp.nan, -total / 2)


def _even_step(
    system: System, series: Series, substeps: int, used: Int[Array, ""], free: bool
) -> tuple[Step, Float[Array, ""]]:
    """The one step and offset of a scalar state. Without a pull they have a closed form."""
    if free:
        [hurst], step = system.hurst, noise_steps(system.hurst[0], series.grid).pick(0)
        size = system.dynamics.diffusion**2 * memory.time_unit(series.grid) ** (2 * hurst)
        step = step._replace(variance=size * step.variance, late=size * step.late)
        offset = system.dynamics.constant[0] * series.grid.lengths[0]
    else:
        tables = transitions(system, series, substeps, used)
        step, offset = tables.steps.pick(0), tables.offsets[0, 0]
    return even.with_measurement_noise(step, system.noise), offset


def _abreast(
    steps: Step, offset: Float[Array, " draws"], series: Series, used: Int[Array, ""]
) -> Float[Array, " draws"]:
    """`ChandrasekharFilter` for a scalar state, with the draws last for a CPU to vectorise over."""
    growth, variance = steps.growth[:, 0, 0], steps.variance[:, 0, 0]
    early, late, decay = steps.early[:, 0].T, steps.late[:, 0].T, steps.decay.T
    values, none = series.values[:, 0, 0], jnp.zeros_like(offset)

    def recalled(array: Float[Array, "n draws"]) -> Any:
        return sum(early[j] * array[j] for j in range(len(early)))

    def advance(state: tuple) -> tuple:
        row, total, forward, backward, past, variance, overlap, foreseen = state
        after, before = get(values, row), get(values, row - 1)
        error = after - before - growth * before - offset - foreseen
        total += error**2 / variance + jnp.log(2 * jnp.pi * variance)
        ahead, decayed = (overlap / variance)[None], decay * backward
        past = decay * past + (error / variance)[None] * forward
        forward, backward = forward - ahead * decayed, decayed - ahead * forward
        variance -= ahead[0] * overlap
        return row + 1, total, forward, backward, past, variance, recalled(backward), recalled(past)

    def continues(state: tuple) -> Array:
        return (state[0] < used) & ~get(series.grid.first, state[0])

    def path(state: tuple) -> tuple:
        fresh = late, late, jnp.zeros_like(late), variance, recalled(late), none
        return jax.lax.while_loop(continues, advance, (state[0] + 1, state[1], *fresh))[:2]

    return -jax.lax.while_loop(lambda at: at[0] < used, path, (jnp.zeros_like(used), none))[1] / 2

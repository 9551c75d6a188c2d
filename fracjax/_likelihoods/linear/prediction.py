"""Draws from a linear system: onward from observed rows, or from a given start."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from fracjax._core.matrices import inner, product
from fracjax._core.scans import get, lean_scan, put
from fracjax._data.series import Series
from fracjax._likelihoods.linear import kalman
from fracjax._likelihoods.linear.filtering import (
    KalmanFilter,
    Marginal,
    each_block,
    in_one_lane,
    join_blocks,
)
from fracjax._likelihoods.linear.kalman import FilterState
from fracjax._likelihoods.linear.loop import scan_rows
from fracjax._likelihoods.linear.system import System
from fracjax._likelihoods.linear.transitions import Transitions, transitions
from fracjax._likelihoods.predictive import Normal


class Draws(NamedTuple):
    """Lanes of draws. A lane of zero normals holds the means."""

    states: Float[Array, "*rows m lanes"]
    """Measured from the system's reference."""
    signals: Float[Array, "*rows k lanes"]
    """What is seen of them, before measurement errors."""


def steps_ahead(
    substeps: int, blocks: System, series: Series, steps: Int[Array, ""], used: Int[Array, ""]
) -> Normal:
    """The law of each of the first `used` rows, given the rows up to `steps` before it."""

    def of_block(system: System, series: Series) -> Marginal:
        chosen = KalmanFilter(system, series)
        tables, start = chosen.prepare(transitions(system, series, substeps, used))

        def unobserved(row: Array, state: FilterState) -> FilterState:
            return chosen.predict(tables, state, chosen.opening(tables, row), row)[0]

        def body(state: FilterState, row: Array) -> tuple[FilterState, Marginal]:
            # The filter trails by `steps` rows. Until it sets out, row 0 restarts the prediction.
            origin = row - steps
            state = chosen.observe(tables, state, jnp.maximum(origin, 0))[0]
            before = jax.lax.fori_loop(jnp.maximum(origin + 1, 0), row, unobserved, state)
            return state, chosen.marginal(tables, before, row)

        return scan_rows(body, start, len(series.times), used)[1]

    mean, variance = each_block(of_block, in_one_lane(series), blocks)
    return Normal(join_blocks(mean)[..., 0], jnp.sqrt(join_blocks(variance)))


def onward(
    substeps: int,
    system: System,
    series: Series,
    known: Int[Array, ""],
    used: Int[Array, ""],
    normals: Float[Array, "ahead size lanes"],
) -> tuple[Draws, Float[Array, "ahead k"]]:
    """Draws at the rows from `known` to `used` given those before, and the signals' variances.

    The variances are NaN while the rows before leave a part of the state unknown.
    """
    chosen = KalmanFilter(system, replace(series, values=series.values[..., None]))
    tables, start = chosen.prepare(transitions(system, series, substeps, used))
    last = jax.lax.fori_loop(0, known, lambda row, at: chosen.observe(tables, at, row)[0], start)
    unknown, last = jnp.where(chosen.undetermined(last), jnp.nan, 1.0), last._replace(diffuse=None)

    def body(row: Array, carry: tuple) -> tuple:
        spread, drawn, table = carry
        spread, observation = chosen.predict(tables, spread, spread, row)
        drawn, draws = _draw(chosen, tables, drawn, row, get(normals, row - known))
        variances = jnp.sum(inner(observation.matrix, spread.variance) * observation.matrix, axis=1)
        return spread, drawn, put(table, row - known, (draws, variances * unknown))

    (ahead, _, lanes), (seen, dim) = normals.shape, system.observation.matrix.shape
    empty = (
        Draws(*(jnp.zeros((ahead, size, lanes)) for size in (dim, seen))),
        jnp.zeros((ahead, seen)),
    )
    return jax.lax.fori_loop(known, used, body, (last, _widened(last, lanes), empty))[2]


def drawn(
    size: int, count: int, key: PRNGKeyArray, system: System, series: Series, y0: Float[Array, " m"]
) -> tuple[Float[Array, "rows m count"], Float[Array, "rows k count"]]:
    """States and signals of one path, stationary or from `y0`. Each row takes `size` normals."""
    level = system.level if system.direct else jnp.zeros_like(y0)
    # A given state at an instant takes none.
    given = int(series.exposure is None and not series.stationary)
    normals = jax.random.normal(key, (len(series.times) - given, size, count))
    normals, state = jnp.pad(normals, [(given, 0), (0, 0), (0, 0)]), y0 - level
    chosen = KalmanFilter(system, replace(series, values=series.values[..., None]))
    tables, start = chosen.prepare(transitions(system, series))
    if start.diffuse is not None:
        start = start._replace(
            state=product(start.diffuse.directions, state[:, None]), diffuse=None
        )
    start = _widened(start, normals.shape[2])

    def body(state: FilterState, row: tuple[Array, Array]) -> tuple[FilterState, Draws]:
        return _draw(chosen, tables, state, *row)

    rows = jnp.arange(len(normals)), normals
    states, signals = lean_scan(body, start, rows, start.explained.size + start.memory.size)
    return states + level[None, :, None], signals


def _draw(
    chosen: KalmanFilter, tables: Transitions, state: FilterState, row: Array, normals: Array
) -> tuple[FilterState, Draws]:
    state, observation = chosen.predict(tables, state, state, row)
    state = kalman.draw(state, normals)
    signals = (
        product(observation.matrix, state.state)
        + (observation.shift + chosen.system.level)[:, None]
    )
    return state, Draws(state.state[: len(chosen.system.dynamics.slope)], signals)


def _widened(state: FilterState, lanes: int) -> FilterState:
    mean, memory = (jnp.tile(part, (1, lanes)) for part in (state.state, state.memory))
    return state._replace(state=mean, memory=memory)

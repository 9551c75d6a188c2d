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
from fracjax._likelihoods.linear.filtering import Kalman
from fracjax._likelihoods.linear.kalman import FilterState
from fracjax._likelihoods.linear.system import System
from fracjax._likelihoods.linear.transitions import Transitions, transitions


class Draws(NamedTuple):
    """Lanes of draws. A lane of zero normals holds the means."""

    states: Float[Array, "*rows m lanes"]
    """Measured from the system's reference."""
    signals: Float[Array, "*rows k lanes"]
    """What is seen of them, before measurement errors."""


def onward(
    cells: int,
    system: System,
    series: Series,
    known: Int[Array, ""],
    used: Int[Array, ""],
    normals: Float[Array, "ahead size lanes"],
) -> tuple[Draws, Float[Array, "ahead k"]]:
    """Draws at the rows from `known` to `used` given those before, and the signals' variances.

    The variances are NaN while the rows before leave a part of the state unknown.
    """
    chosen = Kalman(system, replace(series, values=series.values[..., None]))
    moves, start = chosen.prepare(transitions(system, series, cells, used))
    last = jax.lax.fori_loop(0, known, lambda row, at: chosen.observe(moves, at, row)[0], start)
    unknown, last = jnp.where(chosen.undetermined(last), jnp.nan, 1.0), last._replace(flat=None)

    def body(row: Array, carry: tuple) -> tuple:
        spread, drawn, table = carry
        spread, view = chosen.predict(moves, spread, spread, row)
        drawn, draws = _draw(chosen, moves, drawn, row, get(normals, row - known))
        variances = jnp.sum(inner(view.rows, spread.variance) * view.rows, axis=1)
        return spread, drawn, put(table, row - known, (draws, variances * unknown))

    (ahead, _, lanes), (seen, dim) = normals.shape, system.view.rows.shape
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
    chosen = Kalman(system, replace(series, values=series.values[..., None]))
    moves, start = chosen.prepare(transitions(system, series))
    if start.flat is not None:
        start = start._replace(state=product(start.flat.directions, state[:, None]), flat=None)
    start = _widened(start, normals.shape[2])

    def body(belief: FilterState, row: tuple[Array, Array]) -> tuple[FilterState, Draws]:
        return _draw(chosen, moves, belief, *row)

    rows = jnp.arange(len(normals)), normals
    states, signals = lean_scan(body, start, rows, start.explained.size + start.memory.size)
    return states + level[None, :, None], signals


def _draw(
    chosen: Kalman, moves: Transitions, belief: FilterState, row: Array, normals: Array
) -> tuple[FilterState, Draws]:
    belief, view = chosen.predict(moves, belief, belief, row)
    belief = kalman.draw(belief, normals)
    signals = product(view.rows, belief.state) + (view.shift + chosen.system.level)[:, None]
    return belief, Draws(belief.state[: len(chosen.system.motion.slope)], signals)


def _widened(belief: FilterState, lanes: int) -> FilterState:
    state, memory = (jnp.tile(part, (1, lanes)) for part in (belief.state, belief.memory))
    return belief._replace(state=state, memory=memory)

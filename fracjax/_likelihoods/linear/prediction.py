"""What a linear system does next: predictions several steps ahead, forecasts and simulated paths.

All three run the Kalman filter's time update without its measurement update. From the filter state
at one row, h time updates give the exact law of the state h rows later.

A path is drawn by ancestral sampling. After each time update the state is drawn from its predicted
law, and the filter takes that draw in as an exact observation, so that the noise's memory follows
the path. Each path is one lane, and all of them share the covariances.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from fracjax._core.matrices import inner, product
from fracjax._core.scans import get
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
from fracjax._likelihoods.linear.loop import Row, carry_after, scan_rows
from fracjax._likelihoods.linear.system import System
from fracjax._likelihoods.linear.transitions import SUBSTEPS, Transitions
from fracjax._likelihoods.predictive import Normal


class Draws(NamedTuple):
    """Paths, one in each lane. A lane that is drawn from normals of zero holds the means."""

    states: Float[Array, "*rows m lanes"]
    signals: Float[Array, "*rows k lanes"]
    """What is observed of the states, before measurement errors."""


def steps_ahead(substeps: int, blocks: System, series: Series, steps: Row, used: Row) -> Normal:
    """The law of each of the first `used` rows, given the rows up to `steps` before it."""

    def of_block(system: System, series: Series) -> Marginal:
        chosen = KalmanFilter(system, series)
        tables, start = chosen.initialise(substeps, used)

        def time_update(row: Row, state: FilterState) -> FilterState:
            return chosen.predict(tables, state, chosen.opening(tables, row), row)[0]

        def body(state: FilterState, row: Row) -> tuple[FilterState, Marginal]:
            # The filter trails by `steps` rows. Until it sets out, the time updates pass through
            # row 0, where they restart from the prior.
            origin = row - steps
            state = chosen.observe(tables, state, jnp.maximum(origin, 0))[0]
            before = jax.lax.fori_loop(jnp.maximum(origin + 1, 0), row, time_update, state)
            return state, chosen.marginal(tables, before, row)

        return scan_rows(body, start, len(series.times), used)

    mean, variance = each_block(of_block, in_one_lane(series), blocks)
    return Normal(join_blocks(mean)[..., 0], jnp.sqrt(join_blocks(variance)))


def forecast(
    substeps: int,
    system: System,
    series: Series,
    known: Row,
    used: Row,
    normals: Float[Array, "ahead size lanes"],
) -> tuple[Float[Array, "ahead k lanes"], Float[Array, "ahead k"]]:
    """Signals drawn at the rows from `known` to `used`, given those before, and their variances.

    The variances are NaN if the known rows leave a direction of the state diffuse.
    """
    chosen = KalmanFilter(system, in_one_lane(series))
    tables, start = chosen.initialise(substeps, used)

    def observe(state: FilterState, row: Row) -> FilterState:
        return chosen.observe(tables, state, row)[0]

    filtered = carry_after(observe, start, len(series.times), known, reversible=False)
    undetermined, filtered = chosen.undetermined(filtered), filtered._replace(diffuse=None)

    def body(
        states: tuple[FilterState, FilterState], ahead: Row
    ) -> tuple[tuple[FilterState, FilterState], tuple[Array, Array]]:
        (predicted, drawn), row = states, known + ahead
        predicted, (matrix, _) = chosen.predict(tables, predicted, predicted, row)
        variances = jnp.sum(inner(matrix, predicted.variance) * matrix, axis=1)
        drawn, draws = _draw_row(chosen, tables, drawn, row, get(normals, ahead))
        return (predicted, drawn), (draws.signals, jnp.where(undetermined, jnp.nan, variances))

    states = filtered, _in_lanes(filtered, normals.shape[2])
    return scan_rows(body, states, len(normals), used - known)


def simulate(
    count: int, key: PRNGKeyArray, system: System, series: Series, y0: Float[Array, " m"]
) -> Draws:
    """`count` paths at the rows of a series, from the stationary law or else from `y0`."""
    chosen = KalmanFilter(system, in_one_lane(series))
    tables, start = chosen.initialise(SUBSTEPS, used=None)
    level = system.level if system.direct else jnp.zeros_like(y0)
    if start.diffuse is not None:
        given = product(start.diffuse.directions, (y0 - level)[:, None])
        start = start._replace(state=given, diffuse=None)
    # A first row that is `y0` itself takes no random numbers.
    rows, fixed = len(series.times), int(series.exposure is None and not series.stationary)
    normals = jax.random.normal(key, (rows - fixed, len(start.state), count))
    normals = jnp.pad(normals, [(fixed, 0), (0, 0), (0, 0)])

    def body(state: FilterState, row: Row) -> tuple[FilterState, Draws]:
        return _draw_row(chosen, tables, state, row, get(normals, row))

    draws = scan_rows(body, _in_lanes(start, count), rows, used=None)
    return draws._replace(states=draws.states + level[None, :, None])


def _draw_row(
    chosen: KalmanFilter,
    tables: Transitions,
    state: FilterState,
    row: Row,
    normals: Float[Array, "size lanes"],
) -> tuple[FilterState, Draws]:
    """Draw the next row of each path. The states are measured from the system's level."""
    predicted, (matrix, shift) = chosen.predict(tables, state, state, row)
    drawn = kalman.draw(predicted, normals)
    signals = product(matrix, drawn.state) + (shift + chosen.system.level)[:, None]
    return drawn, Draws(drawn.state[: len(chosen.system.dynamics.slope)], signals)


def _in_lanes(state: FilterState, lanes: int) -> FilterState:
    """A filter state of one lane, repeated."""
    return state._replace(
        state=jnp.tile(state.state, (1, lanes)), memory=jnp.tile(state.memory, (1, lanes))
    )

"""Drawing paths of a switching model: from a given start, or onward from observed rows.

The regimes and each segment's parameters are drawn first. The states are then drawn row by row from
the Kalman filter's prediction, and the noise's memory is emptied wherever a segment begins.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from fracjax._core.arrays import choose
from fracjax._core.scans import get
from fracjax._data.series import Series, finest
from fracjax._likelihoods.linear import kalman
from fracjax._likelihoods.linear.kalman import DiffusePrior, FilterState
from fracjax._likelihoods.linear.system import reference_of, system_of
from fracjax._likelihoods.linear.transitions import entries, transitions
from fracjax._likelihoods.regimes.units import unit_params
from fracjax._likelihoods.switching import chain
from fracjax._likelihoods.switching.chain import Probabilities
from fracjax._likelihoods.switching.likelihood import SwitchingLikelihood
from fracjax._likelihoods.switching.quadrature import nodes_at
from fracjax._model.equation import Params
from fracjax._noise.steps import Step


class Segment(NamedTuple):
    """What gives a segment its parameters."""

    regime: Int[Array, "*rows"]
    normals: Float[Array, "*rows q"]


def simulate(
    likelihood: SwitchingLikelihood,
    count: int,
    key: PRNGKeyArray,
    params: Params,
    series: Series,
    y0: Float[Array, " m"],
) -> tuple[Float[Array, "rows m count"], Float[Array, "rows m count"]]:
    """The states of `count` paths from `y0`, and their signals before measurement errors."""
    series = jax.tree.map(jnp.asarray, series)
    stationary = chain.stationary_law(params["switch_rate"])

    def one_path(key: PRNGKeyArray) -> tuple[Array, Array]:
        regime_key, normal_key, key = jax.random.split(key, 3)
        normals = jax.random.normal(normal_key, (len(likelihood.grids[0]),))
        first = Segment(_choice(regime_key, stationary), normals)
        return _walk(likelihood, key, params, series, first, y0=y0, begin=0, known=0)

    states, signals = jax.lax.map(one_path, jax.random.split(key, count))
    return jnp.moveaxis(states, 0, 2), jnp.moveaxis(signals, 0, 2)


def continue_path(
    likelihood: SwitchingLikelihood,
    count: int,
    key: PRNGKeyArray,
    params: Params,
    series: Series,
    known: Int[Array, ""],
    filtered: Probabilities,
) -> Float[Array, "count rows m"]:
    """Signals of one path after its first `known` rows, which leave the chain at `filtered`."""
    series = jax.tree.map(jnp.asarray, series)
    regimes, normals, _ = nodes_at(likelihood.equation.variation, likelihood.grids, params)
    nodes = Segment(jnp.asarray(regimes), normals)

    def one_path(key: PRNGKeyArray) -> Array:
        state_key, key = jax.random.split(key)
        age, node = jnp.unravel_index(_choice(state_key, filtered.ravel()), filtered.shape)
        last = get(nodes, node)
        return _walk(likelihood, key, params, series, last, None, known - 1 - age, known)[1]

    return jax.lax.map(one_path, jax.random.split(key, count))


def _walk(
    likelihood: SwitchingLikelihood,
    key: PRNGKeyArray,
    params: Params,
    series: Series,
    segment: Segment,
    y0: Float[Array, " m"] | None,
    begin: Int[Array, ""] | int,
    known: Int[Array, ""] | int,
) -> tuple[Float[Array, "rows m"], Float[Array, "rows m"]]:
    """One path, whose `segment` begins at the row `begin` and lasts at least to `known`.

    The rows before `known` are observed and the others drawn. Without `y0` the start is unknown.
    """
    equation, rows = likelihood.equation.variation.base, jnp.arange(len(series.times))
    chain_key, key = jax.random.split(key)
    segments, cuts = _segments(chain_key, params["switch_rate"], series, segment, known)
    level = reference_of(equation, series)

    def step_at(row: Int[Array, ""]) -> tuple[Step, Array]:
        own = unit_params(likelihood.equation.variation, params, *get(segments, row))
        pair = _row_and_predecessor(series, row, row == begin)
        system = system_of(equation, own, pair)
        tables = transitions(system, pair, likelihood.substeps)
        return entries(tables, system, pair, (row != begin).astype(jnp.int32))[:2]

    step_at = jax.jit(step_at)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(step_at, rows[0]))
    size, memory = blank[0].late.shape
    in_state, seen = jnp.eye(size, equation.dim), jnp.eye(equation.dim, size, size - equation.dim)
    start = kalman.known(jnp.zeros((size, 1)), memory)
    if y0 is None:
        start = start._replace(diffuse=DiffusePrior(in_state, in_state))
    else:
        start = kalman.known(jnp.pad(y0 - level, (0, size - equation.dim))[:, None], memory)

    def advance(carry: tuple, inputs: tuple) -> tuple[tuple, Array]:
        (state, step), (row, cut, normals) = carry, inputs
        # A step is computed again only where it may differ from the last one.
        differs = get(series.grid.which, row) != get(series.grid.which, row - 1)
        differs |= cut | (row <= begin + 1) | (not equation.autonomous)
        step = jax.lax.cond(differs & (row >= begin), step_at, lambda _: step, row)
        state = choose(row == begin, start, choose(cut, _without_memory(state), state))
        moved = (row != begin) | (series.exposure is not None)
        state = choose(moved, kalman.predict(state, *step), state)
        drawn = kalman.draw(state, normals)
        if y0 is None:
            noise = equation.noise_variance(params)
            noise += 0.0 if series.errors is None else get(series.errors, row) ** 2
            values = (get(series.values, row) - level)[:, None]
            drawn = choose(row < known, kalman.observe(state, seen, values, noise)[0], drawn)
        return (drawn, step), drawn.state[:, 0]

    normals = jax.random.normal(key, (len(rows), size, 1))
    states = jax.lax.scan(advance, (start, blank), (rows, cuts, normals))[1]
    return states[:, : equation.dim] + level[None], states[:, -equation.dim :] + level[None]


def _segments(
    key: PRNGKeyArray,
    rates: Float[Array, "regimes regimes"],
    series: Series,
    segment: Segment,
    known: Int[Array, ""] | int,
) -> tuple[Segment, Bool[Array, " rows"]]:
    """The segment of the step into each row, and whether it is new there."""
    matrices = jax.vmap(lambda time: chain.transition_matrix(rates, time))(series.grid.lengths)

    def advance(segment: Segment, inputs: tuple) -> tuple[Segment, tuple[Segment, Array]]:
        row, key = inputs
        regime_key, normal_key = jax.random.split(key)
        chances = get(get(matrices, get(series.grid.which, row - 1)), segment.regime)
        new = Segment(
            _choice(regime_key, chances), jax.random.normal(normal_key, segment.normals.shape)
        )
        cut = (new.regime != segment.regime) & (row >= jnp.maximum(known, 2))
        segment = choose(cut, new, segment)
        return segment, (segment, cut)

    rows = len(series.times)
    segment = segment._replace(regime=segment.regime.astype(jnp.int32))
    return jax.lax.scan(advance, segment, (jnp.arange(rows), jax.random.split(key, rows)))[1]


def _row_and_predecessor(series: Series, row: Int[Array, ""], alone: Bool[Array, ""]) -> Series:
    """Two rows as a path of their own, in the unit of time and at the level of the whole series."""
    grid, pair = series.grid, jnp.stack([jnp.where(alone, row, row - 1), row])
    lengths = grid.lengths
    if not grid.even:
        shortest = jnp.argmin(finest(lengths[:, None], series.exposure, jnp))
        lengths = jnp.stack([lengths[shortest], lengths[grid.which[row]]])
    which = jnp.full(2, len(lengths) - 1, jnp.int32)
    return replace(
        series,
        values=jnp.tile(series.values[:1], (2, 1)),
        times=series.times[pair],
        grid=replace(grid, lengths=lengths, which=which, first=jnp.array([True, False])),
        covariates={name: values[pair] for name, values in series.covariates.items()},
        errors=None,
    )


def _without_memory(state: FilterState) -> FilterState:
    empty = {name: 0 * getattr(state, name) for name in ("memory", "cross", "explained")}
    return state._replace(**empty)


def _choice(key: PRNGKeyArray, chances: Float[Array, " n"]) -> Int[Array, ""]:
    totals = jnp.cumsum(chances)
    return jnp.sum(totals[:-1] <= totals[-1] * jax.random.uniform(key), dtype=jnp.int32)

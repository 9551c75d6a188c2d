"""Hidden paths at given parameters: how finely they must be cut, and their law given the data."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy import special

from fracjax._core.compile import program
from fracjax._core.errors import ConvergenceWarning, warn
from fracjax._core.limits import check_array
from fracjax._data.series import Series
from fracjax._likelihoods.hidden import predictive
from fracjax._likelihoods.hidden.laws import Rows, real, rows_of
from fracjax._likelihoods.hidden.nonlinear_state import guide, steps
from fracjax._likelihoods.hidden.nonlinear_state.proposal import Schedule
from fracjax._likelihoods.hidden.nonlinear_state.sampling import LOST, draw
from fracjax._likelihoods.hidden.nonlinear_state.steps import Gaussian
from fracjax._likelihoods.hidden.nonlinear_state.weighted import block_of
from fracjax._model.equation import Equation, Params
from fracjax._sde.flow import fastest_rate

PIECES = 4
"""In an interval, unless more are needed."""

FINE = 0.2
"""A piece's length times the drift's rate, at which the noise loses about 1% of its variance."""

COARSE = 1.0

SMOOTHED = 1024
"""Draws behind a smoothed state."""


class Survey(NamedTuple):
    """What the guide finds."""

    predicted: Gaussian
    coarseness: Float[Array, ""]
    """The root mean square of a piece's length times the drift's rate. NaN if the guide fails."""


def survey(equation: Equation, params: Any, series: Series, pieces: int) -> Survey:
    """With so many `pieces` in an interval on average."""
    run = program(_survey, 0, brief=True, fused=True)
    return run(equation, real(params), series, np.int32(pieces))


def pieces_for(equation: Equation, params: Any, series: Series) -> int:
    """As many as the drift's rate needs, and so many that a long interval leaves others some."""
    grid = series.grid
    lengths = np.asarray(grid.lengths)[np.asarray(grid.which)][~np.asarray(grid.first)]
    unevenness = lengths.mean() / np.median(lengths) if len(lengths) else 1.0
    fewest = max(PIECES, 2 ** int(np.log2(min(3 * unevenness, 256))))
    for pieces in (fewest << doublings for doublings in range(6)):
        if (coarseness := survey(equation, params, series, pieces).coarseness) <= FINE:
            return pieces
    return pieces if np.isfinite(coarseness) else fewest


def check_size(equation: Equation, rows: int, pieces: int, lanes: int) -> None:
    """Refuse paths that would not fit in memory."""
    width = max(equation.dim, equation.noise_dim)
    numbers = rows * (pieces + 1) * width * max(lanes, 64 * width)
    check_array(numbers, "The hidden path", "Lower substeps or n_paths, or split the data")


def smoothed(
    equation: Equation, params: Any, series: Series, pieces: int, key: PRNGKeyArray
) -> tuple[Float[np.ndarray, "rows m"], Float[np.ndarray, "draws rows m"]]:
    """Each row's mean, and draws of its state. Each row has its own, so they are not paths."""
    count = SMOOTHED if len(series.times) <= 2**14 else SMOOTHED // 4
    states, terms, blocks = zip(*_chunks(equation, params, series, pieces, key, count), strict=True)
    every, rows = np.concatenate(states, axis=2), np.arange(len(series.times))
    totals = np.pad(np.cumsum(np.hstack(terms), axis=0), [(1, 0), (0, 0)])
    low, high = (np.clip(rows + side * blocks[0], 0, len(rows)) for side in (-1, 1))
    weights = special.softmax(totals[high] - totals[low], axis=1)
    _doubt(weights)
    chosen = np.array([_resampled(each, count) for each in weights])
    draws = np.take_along_axis(every, chosen[:, None], axis=2)
    return np.einsum("rmd,rd->rm", every, weights), np.moveaxis(draws, 2, 0)


def onward(
    equation: Equation,
    params: Any,
    series: Series,
    pieces: int,
    ahead: slice,
    count: int,
    key: PRNGKeyArray,
) -> tuple[Float[np.ndarray, "ahead count k"], Float[np.ndarray, "ahead count k"]]:
    """`predictive.observed` at the rows `ahead`, which follow all that were seen."""
    states, logs, block = [], [], None
    for own, terms, length in _chunks(equation, params, series, pieces, key, count):
        block = block or length
        lost = (terms[ahead] <= LOST).cumsum(axis=0) > 0
        states.append(np.where(lost[:, None], np.nan, own[ahead]))
        logs.append(terms[max(ahead.start - 2 * block, 0) : ahead.start].sum(axis=0))
    _doubt((weights := special.softmax(np.concatenate(logs)))[None])
    chosen = np.concatenate(states, axis=2)[..., _resampled(weights, count)]
    see = program(_observed, 0, brief=True)
    found = see(equation, real(params), series, np.int32(ahead.start), chosen, key)
    return np.asarray(found[0], np.float64), np.asarray(found[1], np.float64)


def _chunks(
    equation: Equation, params: Any, series: Series, pieces: int, key: PRNGKeyArray, count: int
) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
    """The states, terms and block of at least `count` draws, some at a time."""
    size = 256 if len(series.times) * pieces <= 2**16 else 32
    check_size(equation, len(series.times), pieces, size)
    run = program(_sampled, 0, 1, 2, brief=True, fused=True)
    for number in range(-(-count // size)):
        found = run(equation, pieces, size, real(params), series, key, np.uint32(number))
        yield np.asarray(found[0], np.float64), np.asarray(found[1], np.float64), int(found[2])


def _resampled(weights: Float[np.ndarray, " draws"], count: int) -> Int[np.ndarray, " count"]:
    found = np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count)
    return np.minimum(found, len(weights) - 1)


def _doubt(weights: Float[np.ndarray, "rows draws"]) -> None:
    if few := np.count_nonzero(np.sum(weights**2, axis=1) > 1 / 20):
        why = f"At {few} row(s) fewer than 20 draws of the hidden path count, so the band is rough."
        warn(why, ConvergenceWarning)


def _survey(equation: Equation, params: Params, series: Series, pieces: Array) -> Survey:
    starts, rows = guide.starts_of(equation, params, series), rows_of(series)
    found, cuts = (
        guide.track(equation, params, series, starts, pieces),
        steps.cuts_of(series, pieces),
    )

    def rate(row: Rows, nodes: Gaussian) -> Float[Array, ""]:
        def drift(state: Array) -> Array:
            return equation.drift(row.times, state, params | row.covariates)

        return steps.averaged(partial(fastest_rate, drift), nodes)

    reach = jax.vmap(rate)(rows, found.filtered) * jnp.asarray(series.grid.steps) / cuts.clip(1)
    squares = jnp.sum(jnp.where(cuts > 0, reach**2, 0.0)) / jnp.sum(cuts > 0).clip(1)
    return Survey(found.predicted, jnp.sqrt(squares) + 0 * jnp.sum(found.terms))


def _sampled(
    equation: Equation,
    pieces: int,
    count: int,
    params: Params,
    series: Series,
    key: PRNGKeyArray,
    number: Array,
) -> tuple[Float[Array, "rows m count"], Float[Array, "rows count"], Int[Array, ""]]:
    schedule = Schedule.of(equation, series, pieces)
    reference, noise = schedule.reference(params)
    found = draw(schedule, params, noise, reference, jax.random.fold_in(key, number), count)
    return found.centre[..., None] + found.gaps, found.terms, block_of(found, series)


def _observed(
    equation: Equation, params: Params, series: Series, known: Array, states: Array, key: Array
) -> tuple[Array, Array]:
    ahead = partial(jax.lax.dynamic_slice_in_dim, start_index=known, slice_size=len(states))
    keys = jax.random.split(jax.random.fold_in(key, 2**31 - 1), len(states))
    see = jax.vmap(partial(predictive.observed, equation, params))
    return see(keys, jax.tree.map(ahead, rows_of(series)), states.astype(float))

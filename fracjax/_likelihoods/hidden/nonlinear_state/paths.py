"""Hidden paths at given parameters: the substeps that they need, and their law given the data.

The weights of whole paths degenerate, so each row is weighed by the terms of the rows within one
block of it, as in fixed-lag smoothing. A forecast is weighed by the last two blocks of the data.
Systematic resampling then makes the draws equally likely.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy import special

from fracjax._core.arrays import as_real
from fracjax._core.compile import program
from fracjax._core.errors import ConvergenceWarning, warn
from fracjax._core.limits import check_array
from fracjax._core.workload import Workload
from fracjax._data.series import Series
from fracjax._likelihoods.hidden import predictive
from fracjax._likelihoods.hidden.laws import Rows, rows_of
from fracjax._likelihoods.hidden.nonlinear_state.first_state import first_states
from fracjax._likelihoods.hidden.nonlinear_state.gaussian_filter import filter_rows
from fracjax._likelihoods.hidden.nonlinear_state.linearisation import Gaussian, expectation
from fracjax._likelihoods.hidden.nonlinear_state.proposal import Steps
from fracjax._likelihoods.hidden.nonlinear_state.sampling import LOST, draw_paths
from fracjax._likelihoods.hidden.nonlinear_state.splitting import substeps_by_row
from fracjax._likelihoods.hidden.nonlinear_state.windows import block_length
from fracjax._model.equation import Equation, Params, ParamValues
from fracjax._sde.flow import fastest_rate

DEFAULT_SUBSTEPS = 4
"""In an interval, unless more are needed."""

FINE, COARSE = 0.2, 1.0
"""A substep's length times the drift's rate. At these the variance is off by about 1% and 30%."""

SMOOTHING_DRAWS = 1024
"""The draws behind a smoothed state. A long series gets a quarter, to bound the memory."""

FEWEST_EFFECTIVE = 20
"""The effective number of draws below which a band is too rough to go without a warning."""


class Survey(NamedTuple):
    """What the Gaussian filter finds along the data."""

    predicted: Gaussian
    coarseness: Float[Array, ""]
    """The root mean square of a substep's length times the drift's rate. NaN if it fails."""


class _Chunk(NamedTuple):
    """As many draws as one call makes."""

    states: Float[np.ndarray, "rows m draws"]
    log_weights: Float[np.ndarray, "rows draws"]
    block: int


def survey(equation: Equation, params: ParamValues, series: Series, substeps: int) -> Survey:
    """Run the filter on concrete data, with so many substeps in an interval on average."""
    run = program(_survey, 0, workload=Workload.LIGHT_LOOP)
    return run(equation, as_real(params), series, np.int32(substeps))


def substeps_for(equation: Equation, params: ParamValues, series: Series) -> int:
    """As many as the drift's rate needs, and so many that a long interval leaves others some."""
    grid = series.grid
    lengths = np.asarray(grid.lengths)[np.asarray(grid.which)][~np.asarray(grid.first)]
    unevenness = lengths.mean() / np.median(lengths) if len(lengths) else 1.0
    fewest = max(DEFAULT_SUBSTEPS, 2 ** int(np.log2(min(3 * unevenness, 256))))
    for substeps in (fewest * 2**doublings for doublings in range(6)):
        coarseness = survey(equation, params, series, substeps).coarseness
        if coarseness <= FINE:
            return substeps
    return substeps if np.isfinite(coarseness) else fewest


def check_size(equation: Equation, rows: int, substeps: int, draws: int) -> None:
    """Refuse paths that would not fit in memory. Each derivative counts as so many more draws."""
    width = max(equation.dim, equation.noise_dim)
    numbers = rows * (substeps + 1) * width * max(draws, 64 * width)
    check_array(numbers, "The hidden path", "Lower substeps or n_paths, or split the data")


def smoothed(
    equation: Equation, params: ParamValues, series: Series, substeps: int, key: PRNGKeyArray
) -> tuple[Float[np.ndarray, "rows m"], Float[np.ndarray, "draws rows m"]]:
    """Each row's mean, and draws of its state. Each row has its own, so they are not paths."""
    rows = np.arange(len(series.times))
    count = SMOOTHING_DRAWS if len(rows) <= 2**14 else SMOOTHING_DRAWS // 4
    chunks = list(_chunks(equation, params, series, substeps, key, count))
    states = np.concatenate([chunk.states for chunk in chunks], axis=2)
    log_weights = np.hstack([chunk.log_weights for chunk in chunks])
    totals, block = np.pad(np.cumsum(log_weights, axis=0), [(1, 0), (0, 0)]), chunks[0].block
    near = totals[np.minimum(rows + block, len(rows))] - totals[np.maximum(rows - block, 0)]
    weights = special.softmax(near, axis=1)
    _warn_if_few(weights)
    chosen = np.array([_resample(each, count) for each in weights])
    draws = np.take_along_axis(states, chosen[:, None], axis=2)
    return np.einsum("rmd,rd->rm", states, weights), np.moveaxis(draws, 2, 0)


def forecast(
    equation: Equation,
    params: ParamValues,
    series: Series,
    substeps: int,
    ahead: slice,
    count: int,
    key: PRNGKeyArray,
) -> tuple[Float[np.ndarray, "ahead count k"], Float[np.ndarray, "ahead count k"]]:
    """Draws of the rows `ahead`, which follow all that were seen, and each draw's expectation."""
    states, log_weights, block = [], [], 0
    for chunk in _chunks(equation, params, series, substeps, key, count):
        block = block or chunk.block
        lost = (chunk.log_weights[ahead] <= LOST).cumsum(axis=0) > 0
        states.append(np.where(lost[:, None], np.nan, chunk.states[ahead]))
        recent = slice(max(ahead.start - 2 * block, 0), ahead.start)
        log_weights.append(chunk.log_weights[recent].sum(axis=0))
    weights = special.softmax(np.concatenate(log_weights))
    _warn_if_few(weights[None])
    chosen = np.concatenate(states, axis=2)[..., _resample(weights, count)]
    observe = program(_observe, 0, workload=Workload.LIGHT)
    draws, means = observe(equation, as_real(params), series, np.int32(ahead.start), chosen, key)
    return np.asarray(draws, np.float64), np.asarray(means, np.float64)


def _chunks(
    equation: Equation,
    params: ParamValues,
    series: Series,
    substeps: int,
    key: PRNGKeyArray,
    count: int,
) -> Iterator[_Chunk]:
    """At least `count` draws, a few at a time so that the memory stays bounded."""
    size = 256 if len(series.times) * substeps <= 2**16 else 32
    check_size(equation, len(series.times), substeps, size)
    run = program(_sample, 0, 1, 2, workload=Workload.LIGHT_LOOP)
    for number in range(-(-count // size)):
        states, log_weights, block = run(
            equation, substeps, size, as_real(params), series, key, np.uint32(number)
        )
        yield _Chunk(
            np.asarray(states, np.float64), np.asarray(log_weights, np.float64), int(block)
        )


def _resample(weights: Float[np.ndarray, " draws"], count: int) -> Int[np.ndarray, " count"]:
    found = np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count)
    return np.minimum(found, len(weights) - 1)


def _warn_if_few(weights: Float[np.ndarray, "rows draws"]) -> None:
    if rows := np.count_nonzero(np.sum(weights**2, axis=1) > 1 / FEWEST_EFFECTIVE):
        warn(
            f"At {rows} row(s) fewer than {FEWEST_EFFECTIVE} draws of the hidden path count, so "
            "the band is rough.",
            ConvergenceWarning,
        )


def _survey(equation: Equation, params: Params, series: Series, substeps: Int[Array, ""]) -> Survey:
    first, counts = first_states(equation, params, series), substeps_by_row(series, substeps)
    found = filter_rows(equation, params, series, first, substeps)

    def mean_rate(row: Rows, law: Gaussian) -> Float[Array, ""]:
        def drift(state: Float[Array, " m"]) -> Float[Array, " m"]:
            return equation.drift(row.times, state, params | row.covariates)

        return expectation(partial(fastest_rate, drift), law)

    lengths = jnp.asarray(series.grid.steps) / counts.clip(1)
    squares = (jax.vmap(mean_rate)(rows_of(series), found.filtered) * lengths) ** 2
    mean_square = jnp.sum(jnp.where(counts > 0, squares, 0.0)) / jnp.sum(counts > 0).clip(1)
    failed = ~jnp.isfinite(jnp.sum(found.log_density))
    return Survey(found.predicted, jnp.where(failed, jnp.nan, jnp.sqrt(mean_square)))


def _sample(
    equation: Equation,
    substeps: int,
    count: int,
    params: Params,
    series: Series,
    key: PRNGKeyArray,
    number: Int[Array, ""],
) -> tuple[Float[Array, "rows m count"], Float[Array, "rows count"], Int[Array, ""]]:
    steps = Steps.of(equation, series, substeps)
    reference, noise = steps.reference(params)
    paths = draw_paths(steps, params, noise, reference, jax.random.fold_in(key, number), count)
    return (
        paths.centre[..., None] + paths.deviations,
        paths.log_weights,
        block_length(paths, series),
    )


def _observe(
    equation: Equation,
    params: Params,
    series: Series,
    start: Int[Array, ""],
    states: Float[Array, "ahead m count"],
    key: PRNGKeyArray,
) -> tuple[Float[Array, "ahead count k"], Float[Array, "ahead count k"]]:
    ahead = partial(jax.lax.dynamic_slice_in_dim, start_index=start, slice_size=len(states))
    keys = jax.random.split(jax.random.fold_in(key, 2**31 - 1), len(states))
    observe = jax.vmap(partial(predictive.observed, equation, params))
    return observe(keys, jax.tree.map(ahead, rows_of(series)), states.astype(float))

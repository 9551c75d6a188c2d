"""New data from a fitted model, with the times, the gaps and the measurement of the old.

Each path is drawn on its own, from its first complete observation or from the stationary law, as
the fit took it to start. Paths of similar length share one compiled program.
"""

from dataclasses import replace
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from fracjax._core.compile import program
from fracjax._core.errors import InputError, check_count
from fracjax._core.limits import check_array
from fracjax._core.runtime import Key, as_key, wrap_key
from fracjax._core.workload import Workload
from fracjax._data.observations import Observations
from fracjax._data.series import Series, bucket, make_grid
from fracjax._fitting.options import Options
from fracjax._fitting.problem import take
from fracjax._likelihoods.estimator import Simulator
from fracjax._likelihoods.select import simulator
from fracjax._likelihoods.simulation import observe_states
from fracjax._model.equation import Equation, Params
from fracjax._results.rows import GivenRows
from fracjax._results.source import Single, computing

DataSet: TypeAlias = (
    np.ndarray | pd.Series | pd.DataFrame | list[np.ndarray | pd.Series | pd.DataFrame]
)

BLOCK, BLOCK_VALUES = 64, 2**21
"""The most paths, and the most values, in one compiled call. Fewer mean more calls, and more mean
more padding and memory."""


class _Paths(NamedTuple):
    """What a draw needs of each path, with the paths first."""

    series: Series
    start: Float[np.ndarray, "paths m"]
    key: UInt32[np.ndarray, "paths 2"]


def simulate(source: Single, key: Key, n_paths: int | None) -> DataSet | list[DataSet]:
    """One data set in the form of the fit's own, or `n_paths` of them."""
    count = 1 if n_paths is None else check_count("n_paths", n_paths)
    rows = GivenRows.of(source.data, None)
    check_array(count * rows.timed.values.size, f"Simulating {count:,} data sets", "Ask for fewer")
    sets = rows.as_given(rows.arranged(replicates(source, rows.timed, count, key)))
    return sets[0] if n_paths is None else sets


def replicates(
    source: Single, rows: Observations, count: int, key: Key
) -> Float[np.ndarray, "count rows k"]:
    """Values for these rows of the fit's data, which are whole paths. NaN stays NaN."""
    request, values = source.request, np.full((count, *rows.values.shape), np.nan)
    sampler = simulator(request.equation, replace(request.measurement, noise=False), Options())
    with computing(request):
        first, last, states = _beginnings(source, rows)
        lengths, keys = last - first + 1, jax.random.split(as_key(key), len(first))
        words = np.asarray(jax.random.key_data(keys))
        sizes = np.array([_padded_length(length, len(first)) for length in lengths.tolist()])
        for size in np.unique(sizes).tolist():
            chosen = np.flatnonzero(sizes == size)
            places = np.minimum(first[chosen, None] + np.arange(size), last[chosen, None])
            paths = _Paths(_series(rows, places), states[chosen], words[chosen])
            drawn = _in_blocks(sampler, source, paths, count)
            real = np.arange(size) < lengths[chosen, None]
            if not np.isfinite(drawn[:, real]).all():
                raise InputError(
                    "A simulated path overflows or leaves the model's domain. The fitted equation "
                    "may explode over the span of the data."
                )
            values[:, places[real]] = drawn[:, real]
    return np.where(np.isnan(rows.values), np.nan, values)


def _beginnings(
    source: Single, rows: Observations
) -> tuple[Int[np.ndarray, " paths"], Int[np.ndarray, " paths"], Float[np.ndarray, "paths m"]]:
    """The first and last row and the first state of each path whose first state is known."""
    equation, starts = source.request.equation, np.flatnonzero(rows.first)
    ends = np.append(starts[1:], len(rows.first)) - 1
    if rows.recording.stationary:
        return starts, ends, np.zeros((len(starts), equation.dim))
    states = rows.values
    if equation.observation_kind != "state":
        states = source.request.estimator.smooth(source.params, rows).mean
    numbers = np.where(np.isfinite(states).all(axis=1), np.arange(len(states)), len(states))
    first = np.minimum.reduceat(numbers, starts)
    known = first <= ends
    return first[known], ends[known], states[first[known]]


def _padded_length(length: int, paths: int) -> int:
    """Many paths get few sizes, since each size is compiled."""
    return bucket(length) if paths == 1 else max(16, _power_of_two(length))


def _power_of_two(count: int) -> int:
    """The least one that is at least `count`."""
    return 1 << (count - 1).bit_length()


def _series(rows: Observations, places: Int[np.ndarray, "paths size"]) -> Series:
    """A `Series` for each path. Its last row repeats as padding, at the pace of its last step."""
    recording, first = rows.recording, np.zeros(places.shape, bool)
    first[:, 0] = True
    usual = np.quantile(rows.steps[~rows.first], 0.5, method="lower")
    steps = np.where(first, 0.0, np.where(rows.first, usual, rows.steps)[places])
    exposure = None if recording.exposure is None else np.full(len(places), recording.exposure)
    return Series(
        values=rows.values[places],
        times=rows.times[places[:, :1]] + np.cumsum(steps, axis=1),
        grid=make_grid(steps, first, np.full(len(places), recording.rounding[0]), exposure),
        complete=True,
        covariates={name: own[places] for name, own in rows.covariates.items()},
        errors=None if rows.errors is None else rows.errors[places],
        exposure=exposure,  # type: ignore[arg-type]
        stationary=recording.stationary,
    )


def _in_blocks(
    sampler: Simulator, source: Single, paths: _Paths, count: int
) -> Float[np.ndarray, "count paths size k"]:
    total, each = len(paths.start), count * paths.series.values[0].size
    width = max(min(BLOCK_VALUES // each, BLOCK, _power_of_two(total)), 1)
    draw, parts = program(_draw, 0, 1, 2, workload=Workload.LIGHT), []
    for start in range(0, total, width):
        block = take(paths, np.minimum(start + np.arange(width), total - 1))
        parts.append(
            np.asarray(draw(sampler, source.request.equation, count, source.params, block))
        )
    return np.concatenate(parts)[:total].swapaxes(0, 1)


def _draw(
    sampler: Simulator, equation: Equation, count: int, params: Params, paths: _Paths
) -> Float[Array, "paths count size k"]:
    def one(path: _Paths) -> Float[Array, "count size k"]:
        series, seen, start = path.series, sampler.equation, jnp.asarray(path.start)
        keys: PRNGKeyArray = jax.random.split(wrap_key(path.key))
        # The sampler reads the first state from the values, where they show it.
        filler = start if seen.observation_kind == "state" else jnp.ones(seen.observed_dim)
        blank = replace(series, values=jnp.tile(filler, (len(series.times), 1)), errors=None)
        states, signals = sampler.draw(keys[0], params, blank, start, count)
        errors = None if series.errors is None else series.errors[None]
        signals = signals if seen is equation else None
        return observe_states(equation, keys[1], params, series, states, signals, errors)[0]

    return jax.lax.map(one, paths)

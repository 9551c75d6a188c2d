"""`fit_batch`: many independent fits in one compiled program."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import optax
import pandas as pd

from fracjax._core.devices import over_devices
from fracjax._core.errors import ConvergenceWarning, InputError, warn
from fracjax._core.limits import check_array
from fracjax._core.progress import progress_bar
from fracjax._core.runtime import Key, precision
from fracjax._core.workers import work_through, worker_count
from fracjax._data.observations import Observations, check_dt, check_increasing, observe
from fracjax._data.paths import clock
from fracjax._data.series import Series, bucket
from fracjax._fitting.pipeline import solve
from fracjax._fitting.problem import Problem
from fracjax._fitting.request import Request, make_request
from fracjax._inference.suspicion import suspect_mixup
from fracjax._model.equation import Model
from fracjax._results.batch import BatchFit
from fracjax._results.fit import Fit

Chunk = tuple[list[int], Problem, range]
"""A group's rows in the batch, its problem, and the places in it to fit together."""

INTERRUPTED = "The batch was interrupted before this row was finished."

CPU_WIDTH = 16
"""Rows per compiled call on a CPU. Wider calls leave the cache and wait for their slowest row."""

BLOCKS = 16
"""Compiled calls' worth of rows that are finished together, and so what Ctrl-C costs a worker."""


def fit_batch(
    model: Model,
    values: Any,
    *,
    dt: Any = None,
    times: Any = None,
    method: str = "full",
    fixed: Mapping[str, Any] | None = None,
    init: Mapping[str, Any] | None = None,
    key: Key = 0,
    optimizer: optax.GradientTransformation | None = None,
    measurement_noise: bool = False,
    progress: bool | None = None,
    dtype: Any = None,
    memory_gb: float = 1.0,
    **options: Any,
) -> BatchFit:
    """Fit each row of `values` on its own, in parallel over all devices.

    A bad or diverging row is flagged with its reason and affects no other. Ctrl-C returns the
    rows that are finished. Arguments not listed here are those of `fit`.

    Args:
        values: An array `(rows, n + 1)` or `(rows, n + 1, m)`, padded with NaN where rows are
            shorter; a DataFrame with one series per row; or a list of what `fit` takes.
        times: One array for all rows, or one for each.
        fixed: As for `fit`. A value with a leading axis over the rows differs by row.
        init: Likewise.
        memory_gb: About how much working memory to use on each device.

    Returns:
        The fields of a `Fit` with a leading axis, `to_frame()`, and each row's `Fit` by index.

    Example:
        >>> import numpy as np
        >>> import fracjax as fj
        >>> paths = np.cumsum(fj.fgn(0, 200, hurst=0.7, n_paths=3), axis=1)
        >>> fj.fit_batch(fj.models.fbm(), paths, dt=1.0).params["hurst"].shape
        (3,)
    """
    items, index = _rows(values)
    if not isinstance(memory_gb, int | float) or not memory_gb > 0:
        raise InputError(f"memory_gb must be a positive number, not {memory_gb!r}.")
    with precision(dtype):
        arguments = method, fixed, init, key, optimizer, measurement_noise, dtype, options
        request = make_request(model, len(items), *arguments)
        notices: list[str] = []
        checked = _observe_rows(request, items, dt, _times_by_row(times, len(items)), notices)
        results: list[Fit | str] = [row if isinstance(row, str) else INTERRUPTED for row in checked]
        workers = worker_count()
        groups = _groups(request, checked, memory_gb / workers)
    with progress_bar(progress, "series", len(items)) as bar, suppress(KeyboardInterrupt):
        bar.update(len(items) - results.count(INTERRUPTED))

        def work(chunk: Chunk, checkpoint: Callable[[], None]) -> None:
            rows, problem, places = chunk
            part = replace(problem.take(places), report=lambda stage, iterations: checkpoint())
            with precision(dtype), over_devices("rows"):
                found = _fit_chunk(request, part, notices)
            for place, result in zip(places, found, strict=True):
                results[rows[place]] = result
            with bar.get_lock():
                bar.update(len(places))

        work_through(_chunks(groups, workers), work, workers)
    batch = BatchFit(request, results, groups, index)
    for notice in list(dict.fromkeys(notices))[:3]:
        warn(f"In {notices.count(notice)} row(s) of the batch: {notice}")
    if len(failed := np.flatnonzero(~batch.converged)):
        shown = results.index(INTERRUPTED) if INTERRUPTED in results else failed[0]
        warn(
            f"{len(failed)} of {len(batch)} fits did not converge; `message` has each reason. "
            f"Row {shown}: {batch.message[shown]}",
            ConvergenceWarning,
        )
    return batch


def _rows(values: Any) -> tuple[list[Any], pd.Index]:
    if isinstance(values, pd.DataFrame) and isinstance(values.index, pd.DatetimeIndex):
        raise InputError("fit_batch fits each row, but these rows are dates. Pass frame.T.")
    if isinstance(values, pd.Series | pd.DataFrame) and isinstance(values.index, pd.MultiIndex):
        tracks = dict(list(values.groupby(level=0, sort=False)))
        return list(tracks.values()), pd.Index(list(tracks), name=values.index.names[0])
    if isinstance(values, pd.DataFrame):
        timed = values.columns.inferred_type != "string"
        rows = [row if timed else row.to_numpy() for _, row in values.iterrows()]
        return rows, values.index
    listed = isinstance(values, list | tuple)
    if not listed and np.ndim(values) in (2, 3):
        check_array(4 * np.size(values), "This batch", "Fit it in parts")
        values = np.asanyarray(values)
    elif not listed or any(np.isscalar(item) for item in values):
        raise InputError(
            "values must have shape (rows, n + 1) or (rows, n + 1, m), or be a list of series. "
            "Use fit for a single series."
        )
    if not len(values):
        raise InputError("The batch is empty.")
    return list(values), pd.RangeIndex(len(values))


def _times_by_row(times: Any, rows: int) -> list[Any]:
    if times is None:
        return [None] * rows
    if np.isscalar(times) or not len(times) or not pd.api.types.is_list_like(next(iter(times))):
        check_increasing(clock(times))
        return [times] * rows
    if len(times) != rows:
        raise InputError(f"There are {rows} rows but {len(times)} arrays of times.")
    return list(times)


def _observe_rows(
    request: Request, items: list[Any], dt: Any, times: list[Any], notices: list[str]
) -> list[Observations | str]:
    """Each row's checked data or its fault. A fault that every row shares is the caller's."""
    dt = None if dt is None else check_dt(dt)
    checked: list[Observations | str] = []
    for item, time in zip(items, times, strict=True):
        if isinstance(time, np.ndarray) and np.shape(item)[:1] == time.shape:
            # The times of NaN padding may be NaN too.
            padding = pd.isna(time) & pd.isna(np.asarray(item)).reshape(len(time), -1).all(axis=1)
            item, time = (item[~padding], time[~padding]) if padding.any() else (item, time)
        try:
            whole = request.method != "full"
            found = observe(request.equation, item, dt, time, whole_rows=whole, tell=notices.append)
            request.check_data(found)
            checked.append(found)
        except InputError as error:
            checked.append(str(error))
    if isinstance(checked[0], str) and all(row == checked[0] for row in checked):
        raise InputError(checked[0])
    return checked


def _groups(
    request: Request, checked: list[Observations | str], memory_gb: float
) -> list[tuple[list[int], Problem]]:
    """The usable rows, grouped by the program that they need: even steps take a faster one."""
    usable = {row: one for row, one in enumerate(checked) if isinstance(one, Observations)}
    longest = bucket(max((len(one.values) for one in usable.values()), default=1))
    members: dict[Any, dict[int, Series]] = defaultdict(dict)
    for row, one in usable.items():
        size = longest
        while size >= 4 * max(len(one.values), 32):
            size //= 4
        series = one.pack(size)
        members[size, series.grid.lengths.shape, series.complete][row] = series
    groups = []
    for packed in members.values():
        octaves = max(series.grid.octaves for series in packed.values())
        alike = [replace(s, grid=replace(s.grid, octaves=octaves)) for s in packed.values()]
        width = _width(request, alike[0], len(alike), memory_gb)
        problem = request.problem(list(packed), [usable[row] for row in packed], alike, width)
        groups.append((list(packed), problem))
    return groups


def _width(request: Request, series: Series, rows: int, memory_gb: float) -> int:
    """Rows per compiled call: the same power of two on each device, within the memory budget."""
    simulated = request.method != "full" or not request.equation.linear
    stationary = series.grid.even and request.equation.steady
    numbers = 4000 if simulated else (16 if stationary else 600) * (request.layout.size + 1)
    fitting = memory_gb * 1e9 / (8 * numbers * series.values.size * request.equation.dim)
    if jax.default_backend() == "cpu":
        fitting = min(fitting, 4 if simulated else CPU_WIDTH)
    devices = jax.device_count()
    needed = 1 << (-(-rows // devices) - 1).bit_length()
    return devices * min(needed, 1 << max(int(fitting).bit_length() - 1, 0))


def _chunks(groups: list[tuple[list[int], Problem]], workers: int) -> list[Chunk]:
    """Each group in pieces of whole compiled calls, enough to give every worker one."""
    chunks = []
    for rows, problem in groups:
        size = problem.width * min(BLOCKS, -(-len(rows) // (problem.width * workers)))
        starts = range(0, len(rows), size)
        chunks += [(rows, problem, range(start, min(start + size, len(rows)))) for start in starts]
    return chunks


def _fit_chunk(request: Request, problem: Problem, notices: list[str]) -> list[Fit | str]:
    estimates, results = solve(problem, request.method), list[Fit | str]()
    for row, suspicion in enumerate(suspect_mixup(problem, estimates)):
        estimate = estimates[row]
        if suspicion:
            estimate.notes.append(suspicion)
            notices.append(suspicion)
        if estimate.bad_input:
            results.append(" ".join(estimate.faults))
        else:
            alone = replace(problem.take([row]), width=1, report=Problem.report)
            results.append(Fit(request, alone, estimate))
    return results

"""`fit_batch`: many independent fits in one compiled program."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import optax
from jax.typing import DTypeLike
from jaxtyping import Int

from fracjax._api.request import make_request, solve
from fracjax._core.arrays import as_slice
from fracjax._core.devices import over_devices
from fracjax._core.errors import ConvergenceWarning, InputError, warn
from fracjax._core.faults import joined
from fracjax._core.progress import progress_bar
from fracjax._core.runtime import Key, precision
from fracjax._core.workers import work_through, worker_count
from fracjax._data.given import Covariates, Duration, Rows, Times, Values
from fracjax._data.measurement import Measurement
from fracjax._data.recording import Recording
from fracjax._data.rows import read_rows
from fracjax._fitting.deadline import Deadline
from fracjax._fitting.solutions import Solutions
from fracjax._fitting.usability import unusable
from fracjax._model.model import Model, equation_of
from fracjax._results.batch import BatchFit, collected
from fracjax._results.request import Request
from fracjax._results.source import Many

INTERRUPTED = "The batch was interrupted before this row was finished."

OUT_OF_TIME = "The time ran out before this row was begun. Raise max_seconds=."

BLOCKS = 12
"""The most compiled calls' worth of data sets that finish together, which Ctrl-C costs a worker."""

MOST_VALUES = 2**19
"""The same limit in values. Each chunk costs a few milliseconds of Python, whatever its size."""

HOST_BYTES = 1600
"""Four times what the checks hold for each value, so that they take a quarter of `memory_gb`."""


class _Chunk(NamedTuple):
    """Data sets that are checked and fitted together."""

    sets: Int[np.ndarray, " n"]
    """Their positions in the batch."""
    recording: Recording
    """That of their whole group."""
    places: Int[np.ndarray, " n"]
    """Their positions in the recording."""


class _Fitted(NamedTuple):
    """Of one chunk. Data sets are counted in the whole batch."""

    sets: Int[np.ndarray, " n"]
    estimates: Solutions
    counts: np.ndarray
    refused: dict[int, str]
    remarks: list[str]


def fit_batch(
    model: Model,
    values: Rows,
    *,
    dt: "Duration | None" = None,
    times: "Times | None" = None,
    method: str = "full",
    fixed: Mapping[str, Values] | None = None,
    init: Mapping[str, Values] | None = None,
    key: Key = 0,
    optimizer: optax.GradientTransformation | None = None,
    measurement_noise: bool | str = False,
    start: str | None = None,
    exposure: "Duration | None" = None,
    errors: "Values | None" = None,
    covariates: Covariates = None,
    cov_type: str = "model",
    max_seconds: float | None = None,
    progress: bool | None = None,
    dtype: DTypeLike | None = None,
    memory_gb: float = 1.0,
    **options: object,
) -> BatchFit:
    """Fit each row of `values` on its own, in parallel over all devices.

    A bad or diverging row is flagged with its reason and affects no other. Ctrl-C returns the
    rows that are finished. Arguments not listed here are those of `fit`.

    Args:
        values: An array `(rows, n + 1)` or `(rows, n + 1, m)`, padded with NaN where rows are
            shorter; a DataFrame with one series per row; or a list of what `fit` takes.
        times: One array for all rows, or one for each.
        fixed: As for `fit`. A value with a leading axis over the rows differs by row. A Series
            is matched to the rows by its labels.
        init: Likewise.
        errors: Shaped like `values` or broadcast to them, or a list with an entry for each row.
        covariates: Likewise, by name.
        max_seconds: A time limit for the whole batch. When it is up, the rows under way keep their
            best values so far, those not yet begun are NaN, and neither kind has converged.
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
    if not isinstance(memory_gb, int | float) or not memory_gb > 0:
        raise InputError(f"memory_gb must be a positive number, not {memory_gb!r}.")
    deadline = Deadline.after(max_seconds)
    equation, workers = equation_of(model), worker_count()
    how = Measurement.of(equation, start, exposure, errors, covariates, measurement_noise)
    index, groups, refused, remarks = read_rows(equation, values, dt, times, how)
    with precision(dtype):
        request, faults = make_request(
            equation, how, method, options, fixed, init, key, optimizer, dtype, cov_type, index
        )
    request, refused = replace(request, memory_gb=memory_gb / workers), faults | refused
    estimates, counts = Solutions.blank(len(index), request.layout.size), np.zeros(len(index), int)
    unfit: dict[int, str] = {}
    pending = np.ones(len(index), bool)
    pending[list(refused)] = False

    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def work(chunk: _Chunk, checkpoint: Callable[[], None]) -> None:
        if (own := replace(deadline)).passed() and chunk is not chunks[0]:
            unfit.update(dict.fromkeys(chunk.sets.tolist(), OUT_OF_TIME))
            return
        recording = chunk.recording.take(as_slice(chunk.places))
        # A worker's thread inherits none of the caller's settings.
        with jax.default_device(device), precision(request.dtype), over_devices("rows"):
            found = _fit_chunk(request, chunk.sets, recording, checkpoint, own)
        with bar.get_lock():
            estimates.put(found.sets, found.estimates)
            counts[found.sets], pending[chunk.sets] = found.counts, False
            refused.update(found.refused)
            remarks.extend(found.remarks)
            bar.update(len(chunk.sets))

    with progress_bar(progress, "series", len(index)) as bar, suppress(KeyboardInterrupt):
        bar.update(len(refused))
        chunks = _chunks(request, groups, pending, workers)
        work_through(chunks, work, workers)
    if len(refused) == len(index) and len(set(refused.values())) == 1:
        # A fault that every row shares is the caller's.
        raise InputError(refused[0])
    for row in estimates.having("bad_input"):
        unfit[row] = " ".join(estimates[row].faults)
        estimates.discard(row)
    unfit = dict.fromkeys(np.flatnonzero(pending).tolist(), INTERRUPTED) | unfit
    batch = collected(Many(request.finished(), groups, estimates), counts, refused | unfit, index)
    _warn(batch, remarks + estimates.all_cautions(), pending)
    return batch


def _chunks(
    request: Request, groups: list[tuple[np.ndarray, Recording]], pending: np.ndarray, workers: int
) -> list[_Chunk]:
    """Each group in pieces of whole compiled calls, enough to give every worker some."""
    chunks, packing = [], request.estimator.packing
    most_values = int(np.clip(request.memory_gb * 1e9 / HOST_BYTES, 2**12, MOST_VALUES))
    for sets, recording in groups:
        places, values = np.flatnonzero(pending[sets]), recording.values[0].size
        width = packing.width(
            request.batch,
            request.memory_gb,
            packing.working_size(values, request.layout.size, 0),
        )
        calls = min(most_values // (values * width), BLOCKS) if packing.widest > 1 else 1
        size = width * max(min(calls, -(-len(places) // (width * workers))), 1)
        parts = (places[at : at + size] for at in range(0, len(places), size))
        chunks += [_Chunk(sets[part], recording, part) for part in parts]
    return chunks


def _fit_chunk(
    request: Request,
    sets: np.ndarray,
    recording: Recording,
    checkpoint: Callable[[], None],
    deadline: Deadline,
) -> _Fitted:
    observations, faults, remarks = request.screen(recording)
    faults = unusable(observations, request.layout, request.dtype) | faults
    if request.layout.hurst is None and not request.equation.additive:
        for place in set(range(len(sets))) - faults.keys():
            try:
                request.lowest_hurst(sets[place], observations[place])
            except InputError as error:
                faults[place] = error.args[0]
    usable = np.delete(np.arange(len(sets)), list(faults))
    estimates = Solutions.blank(0, request.layout.size)
    if len(usable):
        problem = request.problem(
            sets[usable], observations.take(usable) if faults else observations
        )
        problem = replace(problem, report=lambda stage, iterations: checkpoint(), deadline=deadline)
        estimates = solve(request, problem)
    refused = {int(sets[place]): fault for place, fault in faults.items()}
    return _Fitted(
        sets[usable], estimates, observations.count[usable], refused, [text for _, text in remarks]
    )


def _warn(batch: BatchFit, remarks: list[str], interrupted: np.ndarray) -> None:
    """One warning for each kind of remark, with one example, and one for the rows that failed."""
    kinds = [getattr(remark, "code", "") or re.sub(r"\d", "", remark[:40]) for remark in remarks]
    examples = dict(zip(reversed(kinds), reversed(remarks), strict=True))
    for kind, count in Counter(kinds).items():
        warn(joined([f"In {count} row(s) of the batch:", examples[kind]]))
    if len(failed := np.flatnonzero(~batch.converged)):
        shown = interrupted.argmax() if interrupted.any() else failed[0]
        warn(
            f"{len(failed)} of {len(batch)} fits did not converge; `message` has each reason. "
            f"Row {shown}: {batch.message[shown]}",
            ConvergenceWarning,
        )

"""The series of a batch, from any of the forms that `fit_batch` takes.

Each series is a data set of its own. A rectangular batch becomes one `Recording` without a loop.
Series of different lengths are recorded one by one, and grouped with others of a similar length so
that little padding is needed.
"""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from fracjax._core.errors import InputError
from fracjax._core.limits import check_array, check_observations
from fracjax._data.clock import duration
from fracjax._data.frames import Frames, find_frames, is_in_time_order
from fracjax._data.given import Duration, Rows, Tell, Times, Values
from fracjax._data.levels import doubt_about_time, group_by_id, lack_id, time_level
from fracjax._data.measurement import Measurement
from fracjax._data.paths import indexes_of, is_sequence, numbers
from fracjax._data.recording import Recording, by_label, join, named_covariates, record
from fracjax._data.timing import check_one_axis, rounding_of
from fracjax._model.equation import Equation


class Recordings(NamedTuple):
    """A batch as recordings of series of similar length."""

    index: pd.Index
    """The label of each series."""
    groups: list[tuple[Int[np.ndarray, " n"], Recording]]
    """Each recording, with the rising positions of its series in the batch."""
    faults: dict[int, str]
    """Why a series is in no group, by its position."""
    remarks: list[str]


class _Split(NamedTuple):
    """A batch with the series along the first axis of everything."""

    index: pd.Index
    series: Rows
    beside: Mapping[str, Rows]
    """The errors and the covariates, under the words by which messages call them."""


def read_rows(
    equation: Equation, values: Rows, dt: "Duration | None", times: "Times | None", how: Measurement
) -> Recordings:
    """The recordings of a batch. A fault of one series leaves the others alone."""
    check_one_axis(dt, times)
    if dt is not None:
        duration("dt", dt)
    covariates = named_covariates(equation, how.covariates)
    beside = {_covariate(name): given for name, given in covariates.items()}
    if how.errors is not None:
        beside["errors"] = how.errors
    if dt is None and times is None:
        times = _times_in_columns(values)
    batch = _split(values, beside, equation.observed_dim, stepped=dt is not None)
    if not len(batch.index):
        raise InputError("The batch is empty.")
    remarks: list[str] = []
    frames = _shared_frames(values, dt, remarks.append)

    def recorded(series: Rows, own_times: "Times | None", own: Mapping[str, Values]) -> Recording:
        inputs = {name: own[_covariate(name)] for name in covariates}
        single = replace(how, errors=own.get("errors"), covariates=inputs)
        return record(equation, series, dt, own_times, single, remarks.append, frames)

    each = _times_of_each(times, batch.index)
    if isinstance(batch.series, np.ndarray) and (each is None or _is_table_of_times(each)):
        axis = times if each is None else np.arange(float(np.asarray(each).shape[1]))
        blank = np.zeros(batch.series.shape[1:])
        if isinstance(values, pd.DataFrame) and values.columns.nlevels == 1:
            blank = pd.Series(blank, values.columns)  # The columns label each series' rows.
        template = recorded(blank, axis, dict.fromkeys(beside, 0.0))
        whole = _filled(template, batch, None if each is None else np.asarray(each))
        return Recordings(batch.index, [(np.arange(len(batch.index)), whole)], {}, remarks)

    by_length: dict[int, dict[int, Recording]] = defaultdict(dict)
    faults = {}
    for place, series in enumerate(batch.series):
        try:
            own = {what: given[place] for what, given in batch.beside.items()}
            one = recorded(series, times if each is None else each[place], own)
            by_length[_length_class(one.values.shape[1])][place] = one
        except InputError as error:
            faults[place] = error.args[0]
    groups = [(np.array(list(group)), join(list(group.values()))) for group in by_length.values()]
    return Recordings(batch.index, groups, faults, remarks)


def spread(what: str, given: Values, sets: int, rows: int, width: int) -> tuple[int, ...]:
    """The shape that `given` must take to broadcast to `(sets, rows, width)`.

    Scalar data have no last axis, so `given` may lack it. For vector data it may too, if it then
    has one value for each row and cannot be read otherwise.
    """
    shape = np.shape(given)
    for candidate in [(*shape, 1), shape] if width == 1 else [shape, (*shape, 1)]:
        pairs = zip(candidate[::-1], (width, rows, sets), strict=False)
        if len(candidate) <= 3 and all(own in (1, wanted) for own, wanted in pairs):
            return candidate
    whole = (sets, rows) if width == 1 else (sets, rows, width)
    raise InputError(
        f"{what} must have the shape of the data, {whole}, or one that broadcasts to it, not "
        f"{shape}."
    )


def _covariate(name: str) -> str:
    return f"The covariate {name!r}"


def _length_class(rows: int) -> int:
    """Lengths within a factor of four share a class, and so do all below 64.

    Finer classes would need less padding and more compilation.
    """
    return max(rows.bit_length() + 1, 7) // 2


def _is_wide(values: Rows) -> bool:
    """Whether the batch is a DataFrame with a series in each row."""
    return isinstance(values, pd.DataFrame) and not isinstance(values.index, pd.MultiIndex)


def _times_in_columns(values: Rows) -> pd.Index | None:
    """The columns of a wide DataFrame, if they are times and not words or positions."""
    if not (isinstance(values, pd.DataFrame) and _is_wide(values)):
        return None
    columns = values.columns
    is_label = columns.inferred_type == "string" or isinstance(columns, pd.RangeIndex)
    return None if is_label else columns


def _split(values: Rows, beside: dict[str, Values], width: int, *, stepped: bool) -> _Split:
    """The series of a table of tracks, a list, an array or a wide DataFrame."""
    beside = {what: by_label(what, given, values) for what, given in beside.items()}
    if isinstance(values, pd.Series | pd.DataFrame) and isinstance(values.index, pd.MultiIndex):
        ids, groups = group_by_id(values.index)

        def grouped(given: Float[np.ndarray, "..."]) -> list[Float[np.ndarray, "..."]]:
            by_row = given.shape[:1] == (len(values),)
            return [given[rows] if by_row else given for rows in groups]

        by_track = {what: grouped(numbers(what, given)) for what, given in beside.items()}
        # A track without an id keeps its full index, by which it is refused.
        flat, lacking = values.set_axis(time_level(values.index)), lack_id(ids)
        tables = [values if lacks else flat for lacks in lacking]
        tracks = [table.iloc[rows] for table, rows in zip(tables, groups, strict=True)]
        return _Split(ids, tracks, by_track)
    if isinstance(values, pd.DataFrame):
        if isinstance(values.index, pd.DatetimeIndex):
            raise InputError("fit_batch fits each row, but these rows are dates. Pass frame.T.")
        if stepped and not is_in_time_order(values.columns):  # Each series is then sorted.
            return _from_list(values.index, [row for _, row in values.iterrows()], beside)
        return _from_array(values.index, values, beside, width)
    if isinstance(values, list | tuple) and all(map(is_sequence, values)):
        return _from_list(pd.RangeIndex(len(values)), list(values), beside)
    if isinstance(values, list | tuple) or np.ndim(values) not in (2, 3):
        raise InputError(
            "values must have shape (rows, n + 1) or (rows, n + 1, m), or be a list of series. "
            "Use fit for a single series."
        )
    return _from_array(pd.RangeIndex(len(values)), values, beside, width)


def _from_list(index: pd.Index, series: list[Rows], beside: dict[str, Values]) -> _Split:
    """What accompanies a list has one entry for each series, or is the same for all."""

    def for_each(given: Values) -> Rows:
        if isinstance(given, list | tuple):
            return given if len(given) == len(series) else [given] * len(series)
        if np.ndim(array := cast(np.ndarray, given)) > 1 and len(array) == len(series):
            return np.asarray(given)
        return cast(Rows, [given] * len(series))

    return _Split(index, series, {what: for_each(given) for what, given in beside.items()})


def _from_array(index: pd.Index, values: Rows, beside: dict[str, Values], width: int) -> _Split:
    sets, rows = np.shape(values)[:2]
    check_array(np.size(values), "This batch", "Fit it in parts")
    check_observations(rows)
    series: Rows
    try:
        series = np.array(numbers("The data", values))
    except InputError:  # As a list, each series that is at fault is refused by itself.
        series = list(np.asarray(values))
    broadcast: dict[str, Rows] = {}
    for what, given in beside.items():
        array, columns = np.array(numbers(what, given)), width if what == "errors" else 1
        shape = spread(what, array, sets, rows, columns)
        broadcast[what] = np.broadcast_to(array.reshape(shape), (sets, rows, columns))
    return _Split(index, series, broadcast)


def _shared_frames(values: Rows, dt: "Duration | None", tell: Tell) -> Frames:
    """Look at the indexes of the whole batch once, since one short track shows too little."""
    if isinstance(values, pd.DataFrame) and _is_wide(values):
        indexes = [values.columns]
    elif isinstance(values, list | tuple):
        indexes = indexes_of(values)
    else:
        indexes = indexes_of([values])
    if isinstance(values, pd.Series | pd.DataFrame) and isinstance(values.index, pd.MultiIndex):
        with suppress(InputError):  # Tracks that hold no numbers are refused one by one.
            if doubt := doubt_about_time(values.index, numbers("The data", values)):
                tell(doubt)
    return Frames() if dt is None else find_frames(indexes, tell)


def _times_of_each(times: "Times | None", index: pd.Index) -> "Rows | None":
    """The times of each series, or None if all have the same."""
    if times is None or not is_sequence(times) or not any(map(is_sequence, list(times[:1]))):
        return None
    if isinstance(times, pd.Series):
        times = list(cast(pd.Series, by_label("times", times, pd.Series(index=index))))
    if len(times) != len(index):
        raise InputError(f"There are {len(index)} rows but {len(times)} arrays of times.")
    return times


def _is_table_of_times(times: Rows) -> bool:
    """Whether the times are an array of floats that needs no checks series by series."""
    return isinstance(times, np.ndarray) and times.dtype.kind == "f" and not np.isinf(times).any()


def _filled(
    template: Recording, batch: _Split, times: Float[np.ndarray, "sets rows"] | None
) -> Recording:
    """The recording of a rectangular batch, from a `template` of one series of its shape."""
    sets = len(batch.index)
    whole = template.map(lambda array: np.broadcast_to(array, (sets, *array.shape[1:])))
    if times is not None:
        whole = replace(whole, elapsed=times.astype(np.float64), rounding=rounding_of(times, times))
    beside = {what: np.asarray(given) for what, given in batch.beside.items()}
    return replace(
        whole,
        values=np.reshape(batch.series, whole.values.shape),
        errors=beside.get("errors"),
        covariates={name: beside[_covariate(name)][..., 0] for name in template.covariates},
    )

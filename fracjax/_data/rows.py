"""The rows of a batch, from any of the forms that `fit_batch` takes."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from fracjax._core.errors import InputError
from fracjax._core.limits import check_array, check_observations
from fracjax._data.clock import duration
from fracjax._data.frames import Frames, find_frames, is_in_time_order
from fracjax._data.levels import doubt_about_time, group_by_id
from fracjax._data.measurement import Measurement
from fracjax._data.paths import Tell, indexes_of, is_sequence, numbers
from fracjax._data.recording import (
    Recording,
    by_label,
    check_one_axis,
    join,
    named_covariates,
    record,
    rounding_of,
)
from fracjax._model.equation import Equation


class Rows(NamedTuple):
    """A batch as recordings of rows of similar length."""

    index: pd.Index
    groups: list[tuple[Int[np.ndarray, " n"], Recording]]
    """Each with the positions of its rows in the batch, in rising order."""
    faults: dict[int, str]
    """Why a row is in no group."""
    remarks: list[str]


def read_rows(equation: Equation, values: Any, dt: Any, times: Any, how: Measurement) -> Rows:
    """The recordings of a batch. A fault of one row leaves the others alone."""
    check_one_axis(dt, times)
    if dt is not None:
        duration("dt", dt)
    extras = {
        f"The covariate {n!r}": v for n, v in named_covariates(equation, how.covariates).items()
    }
    extras |= {} if how.errors is None else {"errors": how.errors}
    index, items, times, extras = _items(values, dt, times, extras, equation.observed_dim)
    if not len(index):
        raise InputError("The batch is empty.")
    remarks: list[str] = []
    frames = _shared_frames(values, dt, remarks.append)

    def recorded(item: Any, time: Any, own: Mapping[str, Any]) -> Recording:
        covariates = {name: own[f"The covariate {name!r}"] for name in equation.covariates}
        single = replace(how, errors=own.get("errors"), covariates=covariates)
        return record(equation, item, dt, time, single, remarks.append, frames)

    shared = not _differs_by_row(times)
    if not shared and isinstance(times, pd.Series):
        times = list(by_label("times", times, pd.Series(index=index)))
    if not shared and len(times) != len(index):
        raise InputError(f"There are {len(index)} rows but {len(times)} arrays of times.")
    numeric = (
        isinstance(times, np.ndarray) and times.dtype.kind == "f" and not np.isinf(times).any()
    )
    if isinstance(items, np.ndarray) and (shared or numeric):
        axis = times if shared else np.arange(times.shape[1], dtype=float)
        one = recorded(np.zeros(items.shape[1:]), axis, dict.fromkeys(extras, 0.0))
        whole = _filled(one, items, None if shared else times, extras)
        return Rows(index, [(np.arange(len(index)), whole)], {}, remarks)

    by_length: dict[int, dict[int, Recording]] = defaultdict(dict)
    faults = {}
    for row, item in enumerate(items):
        try:
            own = {what: given[row] for what, given in extras.items()}
            one = recorded(item, times if shared else times[row], own)
            by_length[max(one.values.shape[1].bit_length() + 1, 7) // 2][row] = one
        except InputError as error:
            faults[row] = error.args[0]
    groups = [(np.array(list(group)), join(list(group.values()))) for group in by_length.values()]
    return Rows(index, groups, faults, remarks)


def spread(what: str, given: Any, sets: int, rows: int, width: int) -> Any:
    """The shape in which `given` broadcasts to `(sets, rows, width)`, from that of the data."""
    shape = np.shape(given)
    # Scalar data have no last axis. For others, one error for each row is taken where it is clear.
    for candidate in [(*shape, 1), shape] if width == 1 else [shape, (*shape, 1)]:
        pairs = zip(candidate[::-1], (width, rows, sets), strict=False)
        if len(candidate) <= 3 and all(own in (1, wanted) for own, wanted in pairs):
            return candidate
    raise InputError(
        f"{what} must have the shape of the data, {(sets, rows, width)[: 2 + (width > 1)]}, or one "
        f"that broadcasts to it, not {shape}."
    )


def _shared_frames(values: Any, dt: Any, tell: Tell) -> Frames:
    """Look at the indexes of the whole batch once, since one short track shows too little."""
    indexes = indexes_of(values if isinstance(values, list | tuple) else [values])
    if len(indexes) == 1 and isinstance(index := indexes[0], pd.MultiIndex):
        with suppress(InputError):  # The rows that hold no numbers are refused one by one.
            table = values[0] if isinstance(values, list | tuple) else values
            if doubt := doubt_about_time(index, numbers("The data", table)):
                tell(doubt)
    elif isinstance(values, pd.DataFrame):
        indexes = [values.columns]
    return Frames() if dt is None else find_frames(indexes, tell)


def _items(
    values: Any, dt: Any, times: Any, extras: dict[str, Any], width: int
) -> tuple[pd.Index, Any, Any, dict[str, Any]]:
    """The labels, the rows, their times, and by row what accompanies them."""
    tabular = isinstance(values, pd.Series | pd.DataFrame)
    if tabular:
        extras = {what: by_label(what, given, values) for what, given in extras.items()}
    if tabular and isinstance(values.index, pd.MultiIndex):
        ids, groups = group_by_id(values.index)

        def grouped(given: Any) -> list[Any]:
            own = np.shape(given)[:1] == (len(values),)
            return [given[rows] if own else given for rows in groups]

        extras = {what: grouped(numbers(what, given)) for what, given in extras.items()}
        return ids, [values.iloc[rows] for rows in groups], times, extras
    index = values.index if isinstance(values, pd.DataFrame) else None
    if isinstance(index, pd.DatetimeIndex):
        raise InputError("fit_batch fits each row, but these rows are dates. Pass frame.T.")
    if index is not None:
        columns = values.columns
        text = columns.inferred_type == "string"
        if dt is None and times is None and not text and not isinstance(columns, pd.RangeIndex):
            times = columns
        elif dt is not None and not is_in_time_order(columns):
            return index, [row for _, row in values.iterrows()], None, _listed(extras, len(index))
    elif isinstance(values, list | tuple) and all(map(is_sequence, values)):
        return pd.RangeIndex(len(values)), list(values), times, _listed(extras, len(values))
    elif isinstance(values, list | tuple) or np.ndim(values) not in (2, 3):
        raise InputError(
            "values must have shape (rows, n + 1) or (rows, n + 1, m), or be a list of series. "
            "Use fit for a single series."
        )
    check_array(np.size(values), "This batch", "Fit it in parts")
    check_observations(np.shape(values)[1])
    try:
        array = np.array(numbers("The data", values))
    except InputError:  # Find the rows that are at fault.
        array = list(np.asarray(values))  # type: ignore[assignment]
    shape = len(values), np.shape(values)[1]
    for what, given in extras.items():
        own, given = width if what == "errors" else 1, np.array(numbers(what, given))
        extras[what] = np.broadcast_to(
            given.reshape(spread(what, given, *shape, own)), (*shape, own)
        )
    return pd.RangeIndex(shape[0]) if index is None else index, array, times, extras


def _listed(extras: dict[str, Any], rows: int) -> dict[str, Any]:
    """For a list of rows: one entry for each, or the same for all."""

    def by_row(given: Any) -> Any:
        own = (isinstance(given, list | tuple) or np.ndim(given) > 1) and len(given) == rows
        return (
            (given.to_numpy() if isinstance(given, pd.DataFrame) else given)
            if own
            else [given] * rows
        )

    return {what: by_row(given) for what, given in extras.items()}


def _differs_by_row(times: Any) -> bool:
    return is_sequence(times) and len(times) > 0 and any(map(is_sequence, list(times[:1])))


def _filled(one: Recording, values: np.ndarray, times: Any, extras: dict[str, Any]) -> Recording:
    """The recording of all rows, from one that has their shape and time axis."""
    whole = one.map(lambda array: np.broadcast_to(array, (len(values), *array.shape[1:])))
    if times is not None:
        whole = replace(whole, elapsed=times.astype(np.float64), rounding=rounding_of(times, times))
    return replace(
        whole,
        values=values.reshape(whole.values.shape),
        errors=extras.get("errors"),
        covariates={name: extras[f"The covariate {name!r}"][..., 0] for name in one.covariates},
    )

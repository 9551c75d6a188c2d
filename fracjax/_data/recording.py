"""Data as they were given, missing rows included, in float64 arrays with the data sets first."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from fracjax._core.errors import InputError, unknown, warn
from fracjax._core.faults import Fault, Option, Phrase
from fracjax._data.clock import Clock, duration, is_duration, time_axis
from fracjax._data.frames import Frames, find_frames, in_time_order
from fracjax._data.hints import weekend_gaps
from fracjax._data.labels import Labels, continued, next_dates
from fracjax._data.measurement import Measurement
from fracjax._data.paths import (
    Path,
    Tell,
    column_names,
    indexes_of,
    items_of,
    numbers,
    path_labels,
    split_paths,
)
from fracjax._model.equation import Equation


@dataclass(frozen=True)
class Recording:
    """The paths of each data set, end to end. A shorter data set is padded with missing rows."""

    values: Float[np.ndarray, "sets rows k"]
    elapsed: Float[np.ndarray, "sets rows"]
    """The time since the origin of the data set's clock."""
    path: Int[np.ndarray, "sets rows"]
    """Each row's path, by its position among those given."""
    order: Int[np.ndarray, "sets rows"]
    """Each row's position as given, before rows were grouped by id or sorted by date."""
    errors: Float[np.ndarray, "sets rows k"] | None
    covariates: dict[str, Float[np.ndarray, "sets rows"]]
    length: Int[np.ndarray, " sets"]
    paths: Int[np.ndarray, " sets"]
    rounding: Float[np.ndarray, " sets"]
    """How far a step may be off through the precision in which the times came."""
    clocks: np.ndarray
    """A `Clock` for each data set."""
    stationary: bool
    exposure: float | None
    labels: pd.Series | None = None
    """The `Labels` of each data set. None for data that were saved without them."""

    def __len__(self) -> int:
        return len(self.values)

    def map(self, function: Callable[..., np.ndarray], *others: "Recording") -> "Recording":
        """The recording of `function` of each array, and of the same arrays of `others`."""
        every = self, *others
        names = ["values", "elapsed", "path", "order", "length", "paths", "rounding", "clocks"]
        names += ["errors"] * (self.errors is not None)
        changed: Any = {name: function(*(getattr(one, name) for one in every)) for name in names}
        inputs = {
            name: function(*(one.covariates[name] for one in every)) for name in self.covariates
        }
        if self.labels is not None:
            labels = function(*(np.asarray(one.labels) for one in every))
            changed["labels"] = pd.Series(labels, dtype=object, copy=False)
        return replace(self, **changed, covariates=inputs)

    def take(self, sets: Any) -> "Recording":
        """These data sets."""
        return self.map(lambda array: array[sets])

    # What follows describes the first data set, which for a single fit is the only one.

    def path_labels(self) -> pd.Index:
        """The label of each path, skipped ones included, with the names of the index levels."""
        return self._labels().paths

    def column_names(self) -> pd.Index:
        """The names of the data's columns, or their positions."""
        return self._labels().columns

    def row_index(self, path: int) -> pd.Index:
        """The labels of all rows of a path, in time order. Rows without labels have their times."""
        rows, labels = np.flatnonzero(self.path[0] == path), self._labels().rows
        if labels is not None:
            return labels[rows].infer_objects()
        return self._as_times(self.elapsed[0, rows])

    def next_rows(self, path: int, count: int) -> tuple[Float[np.ndarray, " count"], pd.Index]:
        """The `elapsed` times and the labels of `count` rows after a path's last, missing or not.

        The times go on by `dt` if it was given, else by the calendar or by the median step.
        """
        clock, dt = self.clocks[0], self._labels().dt
        past, ahead = self.elapsed[0, self.path[0] == path], np.arange(1, count + 1)
        past = past[~np.isnan(past)]
        if dt is None and len(past) < 2:
            raise InputError("A path of one row has no time step to continue. Pass the times.")
        if clock.dated:
            elapsed = clock.elapsed(next_dates(clock.dates(past), count))
        else:
            elapsed = past[-1] + ahead * (dt or np.quantile(np.diff(past), 0.5, method="lower"))
        if self._labels().rows is None:
            return elapsed, self._as_times(elapsed)
        return elapsed, continued(self.row_index(path), count)

    def _labels(self) -> Labels:
        if self.labels is not None:
            return self.labels.iloc[0]
        paths = pd.RangeIndex(self.paths[0], name="path")
        return Labels(paths, pd.RangeIndex(self.values.shape[2]), rows=None, dt=None)

    def _as_times(self, elapsed: Float[np.ndarray, " rows"]) -> pd.Index:
        clock = self.clocks[0]
        times = clock.dates(elapsed) if clock.dated else pd.Index(elapsed + clock.offset)
        return times.rename("time")


def join(recordings: Sequence[Recording]) -> Recording:
    """The data sets of several recordings in one."""

    def padded(*arrays: np.ndarray) -> np.ndarray:
        if arrays[0].ndim == 1:
            return np.concatenate(arrays)
        shape = len(arrays), max(array.shape[1] for array in arrays), *arrays[0].shape[2:]
        whole = np.full(shape, np.nan if arrays[0].dtype.kind == "f" else -1, arrays[0].dtype)
        for place, array in zip(whole, arrays, strict=True):
            place[: array.shape[1]] = array[0]
        return whole

    return recordings[0].map(padded, *recordings[1:])


def record(
    equation: Equation,
    data: Any,
    dt: Any,
    times: Any,
    measurement: Measurement,
    tell: Tell = warn,
    frames: Frames | None = None,
) -> Recording:
    """One data set in any of the forms that `fit` takes, with its shapes checked.

    A row of a batch is given the `frames` that were found from the whole batch.
    """
    check_one_axis(dt, times)
    paths = split_paths(data, tell)
    check_width(equation, max(path.values.shape[1] for path in paths if len(path.values)))
    if dt is not None:
        frames = frames or find_frames(indexes_of(items_of(data)), tell)
        remarks: list[str] = []
        paths = [in_time_order(path, frames, remarks.append) for path in paths]
        # Thousands of tracks may give the same kind of remark.
        for remark in {getattr(remark, "code", remark): remark for remark in remarks}.values():
            tell(remark)
        step = duration("dt", dt)
        clock, elapsed = Clock(), [step * frames.of(path) for path in paths]
        rounding = rounding_of(None, np.concatenate(elapsed))
    else:
        clock, elapsed, rounding = _clocks(paths, times, tell)
    if measurement.in_years and measurement.exposure and not _in_years(paths, dt, times):
        raise InputError(
            "exposure is a duration, but the times are plain numbers. Give it in their unit."
        )
    width, order = equation.observed_dim, np.concatenate([path.rows for path in paths])
    errors = measurement.errors
    labels = Labels(
        paths=path_labels(data),
        columns=column_names(data, width),
        rows=_row_labels(paths),
        dt=None if dt is None else duration("dt", dt),
    )
    inputs = named_covariates(equation, measurement.covariates)
    return Recording(
        np.concatenate([path.values.reshape(-1, width) for path in paths])[None],
        np.concatenate(elapsed)[None],
        np.repeat(np.arange(len(paths)), [len(path.values) for path in paths])[None],
        order[None],
        None if errors is None else _beside("errors", errors, data, width)[None, order],
        {
            name: _beside(f"The covariate {name!r}", values, data, 1)[None, order, 0]
            for name, values in inputs.items()
        },
        np.array([len(order)]),
        np.array([len(paths)]),
        np.array([rounding]),
        np.array([clock]),
        measurement.stationary,
        measurement.exposure,
        pd.Series([labels], dtype=object),
    )


def check_width(equation: Equation, width: int) -> None:
    """Refuse data whose rows are not what the model observes."""
    if width != (wanted := equation.observed_dim):
        raise InputError(
            Fault(
                "wrong_width",
                "The model {has}, but the data have {width} column(s): a path must have shape "
                "{shape}.{advice}",
                has=f"has dim={wanted}"
                if equation.observation_kind == "state"
                else f"observes {wanted} number(s)",
                width=width,
                shape="(n + 1,)" if wanted == 1 else f"(n + 1, {wanted})",
                advice=Phrase(
                    " Pass several paths as a list, or fit them one by one with fit_batch.", ""
                ),
            )
        )


def named_covariates(equation: Equation, given: Any) -> dict[str, Any]:
    """The values of each covariate of the model. A table may have other columns too."""
    if isinstance(given, list | tuple) and all(
        isinstance(g, Mapping | pd.DataFrame) for g in given
    ):
        each = [named_covariates(equation, one) for one in given]
        return {name: [one[name] for one in each] for name in equation.covariates}
    if given is not None and not isinstance(given, Mapping | pd.DataFrame):
        raise InputError("covariates must be a dict of values by name, or a DataFrame.")
    given = {} if given is None else given
    if len(list(given)) and not equation.covariates:
        raise InputError("The model takes no covariates. Name them in Model(covariates=...).")
    for name in given if isinstance(given, Mapping) else ():
        if name not in equation.covariates:
            raise unknown("covariate", name, equation.covariates)
    if missing := [name for name in equation.covariates if name not in given]:
        raise InputError(
            Fault(
                "covariate_lacking",
                "The model needs the covariate {name!r}. Give its values with {option}.",
                name=missing[0],
                option=Option("covariates"),
            )
        )
    return {name: given[name] for name in equation.covariates}


def broadcast(what: str, given: Any, rows: int, width: int) -> Float[np.ndarray, "rows width"]:
    """One number, one for each column, one for each row, or one for each value."""
    values = numbers(what, given)
    if values.shape == (rows,) and rows != width:
        values = values[:, None]
    try:
        return np.broadcast_to(values, (rows, width))
    except ValueError:
        wanted = f"({rows},)" if width == 1 else f"({rows}, {width})"
        raise InputError(
            f"{what} must have one value for each row, of shape {wanted} or one that broadcasts "
            f"to it, not {values.shape}."
        ) from None


def rounding_of(given: Any, times: Float[np.ndarray, "*sets rows"]) -> Any:
    """How far a difference of `times` may be off, from the precision they were `given` in."""
    single = getattr(given, "dtype", None) == np.float32
    largest = np.fmax.reduce(abs(times), axis=-1, initial=0.0)
    return 2 * float(np.finfo(np.float32 if single else np.float64).eps) * largest


def check_one_axis(dt: Any, times: Any) -> None:
    """Refuse two time axes."""
    if dt is not None and times is not None:
        raise InputError("Give the time axis once: either dt= or times=, not both.")


def _beside(what: str, given: Any, data: Any, width: int) -> Float[np.ndarray, "rows width"]:
    """Values that accompany the data, for all its rows in the order given."""
    items = items_of(data)
    listed = items[0] is not data and isinstance(given, list | tuple) and len(given) == len(items)
    parts = []
    for item, part in zip(items, given if listed else [given] * len(items), strict=True):
        parts.append(broadcast(what, by_label(what, part, item), len(item), width))
    return np.concatenate(parts)


def for_rows(what: str, given: Any, index: pd.Index) -> Float[np.ndarray, " rows"]:
    """One value for each label of `index`: by label from a Series, and else by position.

    A Series with a plain `RangeIndex` counts by position, unless `index` holds numbers that it has.
    Labels that a Series lacks get NaN.
    """
    if isinstance(given, pd.Series):
        if isinstance(given.index, pd.RangeIndex) and not index.isin(given.index).all():
            given = given.to_numpy()
        else:
            given = by_label(what, given, pd.Series(np.nan, index))
    return broadcast(what, given, len(index), 1)[:, 0]


def by_label(what: str, given: Any, data: Any) -> Any:
    """`given` in the order of the rows of `data`, if both are pandas objects."""
    if not all(isinstance(one, pd.Series | pd.DataFrame) for one in (given, data)):
        return given
    index = data.index
    if index.nlevels > 1 and None not in index.names and set(index.names) == set(given.index.names):
        given = given.reorder_levels(index.names)
    if given.index.equals(index):
        return given
    alike = given.index.is_unique and given.index.nlevels == index.nlevels
    if not (alike and index.isin(given.index).any()):
        raise InputError(
            f"{what} and the data have different indexes. Give them the same one, or pass an "
            "array to match the rows by position."
        )
    return given.reindex(index)


def _row_labels(paths: list[Path]) -> pd.Index | None:
    """The labels of all rows, if every path that has rows came with an index."""
    each = [path.labels for path in paths if len(path.values)]
    known = [labels for labels in each if labels is not None]
    return known[0].append(known[1:]) if len(known) == len(each) else None


def _clocks(
    paths: list[Path], times: Any, tell: Tell
) -> tuple[Clock, list[Float[np.ndarray, " rows"]], float]:
    given = _given_times(paths, times)
    if times is None:
        if any(index is None for index in given):
            raise InputError(
                "The data have no time axis. Pass dt= (the time step), times=, or a pandas "
                "object indexed by time. A step of 1 is never assumed."
            )
        if any(map(_counts_rows, given)):
            tell(
                "The index looks like row numbers, as dropna() leaves them, and was taken as "
                "times with a step of 1. Keep the NaN rows and pass dt=, or pass times=."
            )
    if len(given) != len(paths):
        raise InputError(f"There are {len(paths)} path(s) but {len(given)} array(s) of times.")
    axes = [time_axis(time) for time in given]
    for path, axis in zip(paths, axes, strict=True):
        if len(axis) != len(path.values):
            raise InputError(
                f"A path has {len(path.values)} rows but {len(axis)} times. Give one time for "
                "each row, and a list of arrays for a list of paths."
            )
    clock = Clock.of(axes)
    elapsed = [clock.elapsed(axis) for axis in axes]
    if not clock.dated and (gaps := weekend_gaps(max(elapsed, key=len) + clock.offset)):
        tell(gaps)
    return clock, elapsed, max(map(rounding_of, given, elapsed))


def _in_years(paths: list[Path], dt: Any, times: Any) -> bool:
    if dt is not None:
        return is_duration(dt)
    axis = time_axis(_given_times(paths, times)[0])
    return isinstance(axis, pd.DatetimeIndex | pd.TimedeltaIndex)


def _given_times(paths: list[Path], times: Any) -> list[Any]:
    """What stands for each path's times."""
    if times is None:
        return [path.index for path in paths]
    listed = isinstance(times, list | tuple) and len(times) and np.ndim(times[0]) > 0
    return list(times) if listed else [times] * len(paths)


def _counts_rows(index: pd.Index) -> bool:
    if index.name is not None or index.dtype.kind != "i" or len(index) < 2:
        return False
    return bool(0 <= index[0] < max(len(index) / 2, 10) and np.diff(index).min() == 1)

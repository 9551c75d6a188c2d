"""Data as they were given, missing rows included, in float64 arrays with the data sets first."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from fracjax._core.errors import InputError, unknown, warn
from fracjax._core.faults import Fault, Option, Phrase
from fracjax._data.frames import Frames, find_frames
from fracjax._data.given import Covariates, Duration, Rows, Tell, Times, Values
from fracjax._data.labels import Labels, continued, next_dates
from fracjax._data.measurement import Measurement
from fracjax._data.paths import (
    Path,
    column_names,
    indexes_of,
    items_of,
    numbers,
    path_labels,
    split_paths,
)
from fracjax._data.timing import check_one_axis, timing_by_axis, timing_by_step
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
    """The known standard deviations of the values."""
    covariates: dict[str, Float[np.ndarray, "sets rows"]]
    length: Int[np.ndarray, " sets"]
    """The number of rows of each data set, without padding."""
    paths: Int[np.ndarray, " sets"]
    """The number of paths that were given."""
    rounding: Float[np.ndarray, " sets"]
    """How far a step may be off through the precision in which the times came."""
    clocks: np.ndarray
    """A `Clock` for each data set."""
    stationary: bool
    """Whether each path starts from the stationary law, and not at its first observation."""
    exposure: float | None
    """The time over which each value is averaged."""
    labels: pd.Series | None = None
    """The `Labels` of each data set. None for data that were saved without them."""

    def __len__(self) -> int:
        return len(self.values)

    def map(self, function: Callable[..., np.ndarray], *others: "Recording") -> "Recording":
        """A recording with `function` applied to each array, and to the same one of `others`."""

        def mapped(field: Callable[[Recording], object]) -> np.ndarray:
            return function(*(np.asarray(field(one)) for one in (self, *others)))

        return replace(
            self,
            values=mapped(lambda one: one.values),
            elapsed=mapped(lambda one: one.elapsed),
            path=mapped(lambda one: one.path),
            order=mapped(lambda one: one.order),
            errors=None if self.errors is None else mapped(lambda one: one.errors),
            covariates={
                name: function(*(one.covariates[name] for one in (self, *others)))
                for name in self.covariates
            },
            length=mapped(lambda one: one.length),
            paths=mapped(lambda one: one.paths),
            rounding=mapped(lambda one: one.rounding),
            clocks=mapped(lambda one: one.clocks),
            labels=None
            if self.labels is None
            else pd.Series(mapped(lambda one: one.labels), dtype=object, copy=False),
        )

    def take(self, sets: Sequence[int | np.integer] | np.ndarray | slice) -> "Recording":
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
    data: Rows,
    dt: "Duration | None",
    times: "Times | None",
    measurement: Measurement,
    tell: Tell = warn,
    frames: Frames | None = None,
) -> Recording:
    """One data set in any of the forms that `fit` takes, with its shapes checked.

    A series of a batch is given the `frames` that were found from the whole batch.
    """
    check_one_axis(dt, times)
    paths, width = split_paths(data, tell), equation.observed_dim
    check_width(equation, max(path.values.shape[1] for path in paths if len(path.values)))
    if dt is None:
        timing = timing_by_axis(paths, times, tell)
    else:
        frames = frames or find_frames(indexes_of(items_of(data)), tell)
        timing = timing_by_step(paths, dt, frames, tell)
    if measurement.in_years and measurement.exposure and not timing.in_years:
        raise InputError(
            "exposure is a duration, but the times are plain numbers. Give it in their unit."
        )
    paths, errors = timing.paths, measurement.errors
    order = np.concatenate([path.rows for path in paths])
    covariates = named_covariates(equation, measurement.covariates)
    labels = Labels(
        paths=path_labels(data),
        columns=column_names(data, width),
        rows=_row_labels(paths),
        dt=timing.dt,
    )
    return Recording(
        values=np.concatenate([path.values.reshape(-1, width) for path in paths])[None],
        elapsed=timing.elapsed[None],
        path=np.repeat(np.arange(len(paths)), [len(path.values) for path in paths])[None],
        order=order[None],
        errors=None if errors is None else _beside("errors", errors, data, width)[None, order],
        covariates={
            name: _beside(f"The covariate {name!r}", values, data, 1)[None, order, 0]
            for name, values in covariates.items()
        },
        length=np.array([len(order)]),
        paths=np.array([len(paths)]),
        rounding=np.array([timing.rounding]),
        clocks=np.array([timing.clock]),
        stationary=measurement.stationary,
        exposure=measurement.exposure,
        labels=pd.Series([labels], dtype=object),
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


def named_covariates(equation: Equation, given: Covariates) -> dict[str, Values]:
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


def broadcast(what: str, given: Values, rows: int, width: int) -> Float[np.ndarray, "rows width"]:
    """A full table from one number, one for each column or row, or one for each value."""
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


def _beside(what: str, given: Values, data: Rows, width: int) -> Float[np.ndarray, "rows width"]:
    """Values that accompany the data, for all its rows in the order given."""
    items = items_of(data)
    each = [given] * len(items)
    if items[0] is not data and isinstance(given, list | tuple) and len(given) == len(items):
        each = list(given)
    parts = []
    for item, part in zip(items, each, strict=True):
        parts.append(broadcast(what, by_label(what, part, item), len(item), width))
    return np.concatenate(parts)


def for_rows(what: str, given: Values, index: pd.Index) -> Float[np.ndarray, " rows"]:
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


def by_label(what: str, given: Values, data: Rows) -> Values:
    """`given` in the order of the rows of `data`, if both are pandas objects."""
    if not isinstance(given, pd.Series | pd.DataFrame):
        return given
    if not isinstance(data, pd.Series | pd.DataFrame):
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

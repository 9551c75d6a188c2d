"""The rows of checked data that a likelihood uses."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from fracjax._core.arrays import is_shared, shared, take
from fracjax._data.clock import Clock
from fracjax._data.recording import Recording
from fracjax._data.series import Series, bucket, make_grid
from fracjax._model.guesses import Moves

Result = TypeVar("Result")


def _shared_if_regular(
    method: Callable[["Observations"], Result],
) -> Callable[["Observations"], Result]:
    """Decorate a method that depends on no value, so that a regular batch computes it once."""

    @wraps(method)
    def for_all(self: "Observations") -> Result:
        return shared(method(self.take(slice(1))), len(self)) if self.is_regular else method(self)

    return for_all


@dataclass(frozen=True)
class Observations:
    """The usable rows of all paths, end to end, in float64.

    Many data sets have a leading axis, and padding: rows that start a path and hold only NaN.
    Indexing gives one of them, without either.
    """

    values: Float[np.ndarray, "*sets rows k"]
    elapsed: Float[np.ndarray, "*sets rows"]
    first: Bool[np.ndarray, "*sets rows"]
    """Whether the row starts a path."""
    source: Int[np.ndarray, "*sets rows"]
    """Each row's position among those of the `recording`, and -1 for padding."""
    errors: Float[np.ndarray, "*sets rows k"] | None
    covariates: dict[str, Float[np.ndarray, "*sets rows"]]
    recording: Recording
    """What was given."""
    absorbed: int
    """How many values of each path only fix its first state."""

    def __len__(self) -> int:
        return len(self.recording)

    def __getitem__(self, number: int) -> "Observations":
        rows = np.count_nonzero(self.source[number] >= 0)
        return self._map(lambda array: array[number, :rows], self.recording.take([number]))

    def take(self, sets: Sequence[int] | np.ndarray | slice) -> "Observations":
        """These data sets, which may repeat."""
        return self._map(lambda array: take(array, sets), self.recording.take(sets))

    def rows(self, chosen: np.ndarray | slice) -> "Observations":
        """These rows of one data set."""
        return self._map(lambda array: array[chosen], self.recording)

    def keeping(self, kept: Bool[np.ndarray, " rows"]) -> "Observations":
        """The same, with each path starting at the first of its rows that is kept."""
        path = np.cumsum(self.first)[kept]
        return replace(self.rows(kept), first=np.diff(path, prepend=0) > 0)

    def missing_from(self, row: int) -> "Observations":
        """One data set with all its rows, but no values from this row on."""
        is_past = np.arange(len(self.values))[:, None] < row
        return replace(self, values=np.where(is_past, self.values, np.nan))

    def stacked(self) -> "Observations":
        """One data set as the only one of many."""
        return self._map(lambda array: array[None], self.recording)

    @property
    def is_regular(self) -> bool:
        """Whether there are many data sets, which share their times and have no missing value."""
        return self.first.ndim == 2 and is_shared(self.first)

    @cached_property
    def computed(self) -> dict[Hashable, PyTree]:
        """What functions of other modules have found of these data, by function."""
        return {}

    @property
    def clock(self) -> Clock:
        """The clock of one data set."""
        return self.recording.clocks[0]

    @property
    def dated(self) -> bool:
        """Whether one data set's times are dates."""
        return self.clock.dated

    @cached_property
    @_shared_if_regular
    def times(self) -> Float[np.ndarray, "*sets rows"]:
        """The model's clock. Dates count in years since 1970."""
        offsets = np.array([clock.offset for clock in self.recording.clocks])
        return self.elapsed + offsets.reshape(*self.elapsed.shape[:-1], 1)

    @cached_property
    @_shared_if_regular
    def steps(self) -> Float[np.ndarray, "*sets rows"]:
        """The time since the previous row, 0 at the start of a path."""
        return np.where(self.first, 0.0, self.elapsed - np.roll(self.elapsed, 1, axis=-1))

    @cached_property
    @_shared_if_regular
    def length(self) -> Any:
        """The number of rows."""
        return np.sum(self.source >= 0, axis=-1)

    @cached_property
    @_shared_if_regular
    def path_count(self) -> Any:
        """The number of paths."""
        return np.sum(self.first & (self.source >= 0), axis=-1)

    @cached_property
    @_shared_if_regular
    def count(self) -> Any:
        """The number of values that the likelihood counts."""
        return np.isfinite(self.values).sum(axis=(-2, -1)) - self.absorbed * self.path_count

    @property
    def skipped(self) -> Any:
        """The number of paths that were left out for want of observations."""
        return self.recording.paths.reshape(np.shape(self.path_count)) - self.path_count

    @cached_property
    def moves(self) -> Moves:
        """The steps between the complete rows of each path, for many data sets."""
        return Moves.between(self.values, self.elapsed, self.first)

    def paths(self) -> list[slice]:
        """The rows of each path of one data set."""
        starts = np.flatnonzero(self.first).tolist()
        return [slice(*ends) for ends in zip(starts, [*starts[1:], len(self.first)], strict=True)]

    def path_values(self, number: int) -> list[Float[np.ndarray, "rows k"]]:
        """The values of each path of one of many data sets."""
        rows = self.length[number]
        return np.split(self.values[number, :rows], np.flatnonzero(self.first[number, :rows])[1:])

    def path(self, number: int) -> Bool[np.ndarray, " rows"]:
        """The rows of one path of one data set, by its position among those that were given."""
        return self.recording.path[0, self.source] == number

    def pack(self, rows: int | None = None) -> Series:
        """The data as a `Series` of NumPy arrays, padded to `rows` or to the next usual size."""
        rows = rows or bucket(int(np.max(self.length)))
        # A padding row is a path of its own, of which only the absorbed values do not count.
        empty_padding = self.values.shape[-1] > self.absorbed
        if self.is_regular:
            values: PyTree = resized(self.values, rows, 1, np.nan)
            if not empty_padding:
                values[:, self.values.shape[1] :] = self.values[:, :1]
            return replace(shared(self.take(slice(1)).pack(rows), len(self)), values=values)
        axis, size = self.first.ndim - 1, self.first.shape[-1]
        real = resized(self.source >= 0, rows, axis, False)

        def padded(array: np.ndarray) -> Any:
            """The first row stands in for padding, so that the model is defined there."""
            filler = np.take(array, [0], axis=axis)
            mask = real.reshape(*real.shape, *(1,) * (array.ndim - real.ndim))
            return np.where(
                mask, resized(array, rows, axis, 0.0) if rows != size else array, filler
            )

        first, recording = resized(self.first, rows, axis, True), self.recording
        slack = recording.rounding.reshape(first.shape[:-1])
        exposure: Any = recording.exposure and np.full(slack.shape, recording.exposure)
        values = padded(self.values)
        complete = not np.isnan(values).any()
        if empty_padding:
            values = np.where(real[..., None], values, np.nan)
        return Series(
            values,
            padded(self.times),
            make_grid(resized(self.steps, rows, axis, 0.0), first, slack, exposure),
            complete,
            {name: padded(values) for name, values in self.covariates.items()},
            None if self.errors is None else padded(self.errors),
            exposure,
            recording.stationary,
        )

    def _map(
        self, function: Callable[[np.ndarray], np.ndarray], recording: Recording
    ) -> "Observations":
        names = ["values", "elapsed", "first", "source"] + ["errors"] * (self.errors is not None)
        arrays: dict[str, PyTree] = {name: function(getattr(self, name)) for name in names}
        covariates = {name: function(values) for name, values in self.covariates.items()}
        return replace(self, **arrays, covariates=covariates, recording=recording)


def resized(array: np.ndarray, size: int, axis: int, filler: float) -> np.ndarray:
    """`array` cut or filled to `size` along an axis."""
    shape, before = list(array.shape), (slice(None),) * axis
    shape[axis], kept = size, slice(min(size, array.shape[axis]))
    whole = np.full(shape, filler, array.dtype)
    whole[(*before, kept)] = array[(*before, kept)]
    return whole

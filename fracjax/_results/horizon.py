"""The rows of a forecast: their times, their labels and their covariates."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from fracjax._core.errors import InputError, check_count, warn
from fracjax._core.limits import check_array
from fracjax._data.clock import MISSING_TIME, time_axis
from fracjax._data.observations import Observations
from fracjax._data.recording import for_rows, named_covariates
from fracjax._model.equation import Equation

Inputs = dict[str, Float[np.ndarray, " ahead"]]
"""Covariates by name."""

FURTHEST_LABEL = 100_000
"""The most rows ahead at which a time is given its row's label. Each row up to it is labelled."""


@dataclass(frozen=True)
class Horizon:
    """One path, and the later rows at which it is to be forecast."""

    past: Observations
    times: ArrayLike
    """As they are reported: dates, or numbers on the model's clock."""
    elapsed: Float[np.ndarray, " ahead"]
    index: pd.Index
    """The rows' labels, which continue the data's index as far as that is possible."""

    @classmethod
    def of(
        cls, data: Observations, path: int | None, times: ArrayLike | None, steps: int | None
    ) -> "Horizon":
        """The rows at `times`, or the next `steps` rows, of the path at this position."""
        if (times is None) == (steps is None):
            raise InputError("Give either the times of the forecast or steps=, such as steps=20.")
        past = _one_path(data, path)
        if steps is not None:
            check_array(check_count("steps", steps), "This forecast", "Ask for fewer steps")
            elapsed, index = _next_rows(past, steps)
            reported = index if past.dated else elapsed + past.clock.offset
            return cls(past, reported, elapsed, index)
        if isinstance(times, Integral):
            warn(
                f"forecast({times}) is the forecast at the one time {times}. For the next {times} "
                f"rows write steps={times}, and for that time write [{times}]."
            )
        reported, elapsed = past.clock.later(times, past.elapsed[-1])
        _check_times(past, elapsed)
        return cls(past, reported, elapsed, _labels(past, reported, elapsed))

    def covariates(self, equation: Equation, given: object) -> Inputs:
        """The model's covariates at each row."""
        inputs = {}
        for name, values in named_covariates(equation, given).items():
            what = f"The covariate {name!r}"
            inputs[name] = for_rows(what, values, self._labels_in(values))
            if not (known := np.isfinite(inputs[name])).all():
                at = known.argmin()
                raise InputError(f"{what} is missing or infinite at row {at} of the forecast.")
        return inputs

    def _labels_in(self, values: object) -> pd.Index:
        """The rows' labels as the index of `values` has them: as labels of rows, or as times."""
        if isinstance(values, pd.Series) and values.index.is_unique:
            if isinstance(self.times, pd.Series) and values.index.equals(self.times.index):
                return values.index
            for labels in (self.index, time_axis(self.times)):
                if (places := _places(values.index, labels)).min() >= 0:
                    return values.index[places]
        return self.index


def _one_path(data: Observations, path: int | None) -> Observations:
    if path is None and data.path_count > 1:
        raise InputError("The fit has several paths. Choose one with path=, counting from 0.")
    past = data if path is None else data.rows(data.path(check_count("path", path, 0)))
    if not len(past.values):
        raise InputError(f"Path {path} was skipped, or is not among the {data.recording.paths[0]}.")
    return past


def _next_rows(past: Observations, count: int) -> tuple[Float[np.ndarray, " count"], pd.Index]:
    recording = past.recording
    elapsed, index = recording.next_rows(int(recording.path[0, past.source[0]]), count)
    return elapsed, past.clock.dates(elapsed).rename(index.name) if past.dated else index


def _labels(past: Observations, times: ArrayLike, elapsed: np.ndarray) -> pd.Index:
    """The times themselves, unless `dt=` makes them rows of an index that can be continued."""
    labels = None if past.recording.labels is None else past.recording.labels.iloc[0]
    if labels is not None and labels.dt is not None and labels.rows is not None:
        ahead = (elapsed - _next_rows(past, 1)[0]) / labels.dt
        rows = np.rint(ahead)
        if (
            np.allclose(ahead, rows, rtol=0, atol=1e-6)
            and 0 <= rows[0] <= rows[-1] < FURTHEST_LABEL
        ):
            return _next_rows(past, int(rows[-1]) + 1)[1][rows.astype(int)]
    return past.clock.dates(elapsed) if past.dated else time_axis(times).rename("time")


def _places(index: pd.Index, labels: pd.Index) -> np.ndarray:
    """Each label's position in the index, or -1. Fractional times may differ by rounding."""
    if index.dtype.kind == labels.dtype.kind == "f":
        rounded = [pd.Index([f"{time:.12g}" for time in times]) for times in (index, labels)]
        index, labels = rounded if rounded[0].is_unique else (index, labels)
    return index.get_indexer(labels)


def _check_times(past: Observations, future: Float[np.ndarray, " ahead"]) -> None:
    if np.isnan(future).any():
        raise InputError(MISSING_TIME)
    if (wrong := np.diff(future) <= 0).any():
        raise InputError(
            f"The times of the forecast must increase, but row {wrong.argmax() + 1} does not."
        )
    if not len(future) or future[0] <= past.elapsed[-1]:
        last = "the last date. Pass later dates" if past.dated else f"{past.times[-1]:g}"
        raise InputError(
            f"Forecast times must come after the last observation, at {last}. For a number of "
            "rows ahead, use steps=."
        )

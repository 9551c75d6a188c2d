"""What `dt=` means for data that have an index.

The rows of tracks lie at frame × dt, so a skipped frame is a gap. All other rows lie dt apart,
which makes dates trading days. The index still says which row comes first, and it draws a warning
where it shows that the rows are not equally spaced.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from fracjax._core.errors import InputError
from fracjax._core.faults import Fault, Option, Phrase
from fracjax._data.clock import time_axis
from fracjax._data.dates import BadDate, date_readings, integer_dates, is_date
from fracjax._data.given import Tell
from fracjax._data.hints import ticks_per_day
from fracjax._data.levels import path_numbers, time_last
from fracjax._data.names import is_date_name, is_frame_name, is_track_name
from fracjax._data.paths import Path

_JITTER = 0.2
"""The share of a frame by which a time stamp may be off. More would take uneven times for even."""
_SPARSEST = 10
"""The most frames that a step may span on average. Any times fit a grid that is fine enough."""
_UNIX_TIME = 1e8
"""Numbers beyond this are time stamps, whose long steps may be nights and not skipped frames."""


@dataclass(frozen=True)
class Frames:
    """How the numbers in an index count steps of `dt`."""

    length: float | None = None
    """One frame in the unit of the index, or None if each row counts as one step."""
    numbered: bool = False
    """Whether the index holds the frame numbers themselves. If not, each path starts at 0."""

    def of(self, path: Path) -> Float[np.ndarray, " rows"]:
        """The frame number of each row of a path that is in time order."""
        times = None if self.length is None else _numbers(_index_of(path))
        if times is None or not len(times):
            return np.arange(len(path.values), dtype=float)
        if self.numbered:
            return times
        return np.cumsum(np.rint(np.diff(times, prepend=times[0]) / self.length))


def find_frames(indexes: Sequence[pd.Index | None], tell: Tell) -> Frames:
    """The frames that all paths share, from the index of each array or table that was given.

    Tracks are a table indexed by id and time, or several tables whose indexes have names. An index
    without a name may hold the row numbers of a larger table.
    """
    axes = [axis for axis in map(_numeric_axis, indexes) if axis is not None]
    if not axes:
        return Frames()
    times = np.concatenate([axis.times for axis in axes])
    steps = np.concatenate([axis.steps for axis in axes])
    names = [axis.name for axis in axes]
    counted = all(map(is_frame_name, names))
    if not len(steps) or (not counted and _are_dates(times, names[0])):
        return Frames()
    tabled = all(isinstance(index, pd.MultiIndex) for index in indexes)
    if tabled or (len(indexes) > 1 and all(names)):
        if (times == np.round(times)).all() and (counted or steps.min() == 1):
            if np.mean(steps == 1) < 1 / _SPARSEST:
                tell(_sparse(float(np.median(steps))))
            return Frames(length=1.0, numbered=True)
        if times.min() < _UNIX_TIME and (length := frame_length(steps)):
            return Frames(length)
    if np.abs(steps / np.median(steps) - 1).max() > _JITTER:
        tell(_uneven(steps, names[0]))
    return Frames()


def frame_length(steps: Float[np.ndarray, " steps"]) -> float | None:
    """The length of which all these positive steps are small multiples, if there is one."""
    length = steps[steps < 1.5 * steps.min()].mean()
    frames = steps / length
    on_grid = np.abs(frames - np.rint(frames)) < _JITTER + 0.002 * frames
    return float(length) if on_grid.all() and frames.mean() < _SPARSEST else None


def is_in_time_order(index: pd.Index) -> bool:
    """Whether the numbers or dates of an index strictly increase. Words have no order to break."""
    axis = _text_as_dates(time_axis(index))
    return axis.dtype.kind not in "iufmM" or (axis.is_monotonic_increasing and axis.is_unique)


def in_time_order(path: Path, frames: Frames, tell: Tell) -> Path:
    """The path sorted by its dates or frames. Other numbers may be mere labels, and only warn."""
    if (index := _index_of(path)) is None or len(index) < 2:
        return path
    axis = _text_as_dates(time_axis(index))
    dated = axis.dtype.kind in "mM"
    if not (dated or axis.dtype.kind in "iuf"):
        return path
    if axis.dropna().has_duplicates:
        _question_repeats(axis, str(index.name), frames, tell)
    if axis.dropna().is_monotonic_increasing:
        return path
    if frames.length is None and (axis.hasnans or not dated):
        cause = (
            "The index does not increase, and {dt} takes the rows as they come. If the index "
            "gives their order, sort them with sort_index()."
        )
        tell(Fault("unsorted_index", cause, dt=Option("dt")))
        return path
    what = "dates" if dated else "frames"
    tell(f"The rows were not in the order of their {what}, and have been sorted.")
    order = axis.argsort(kind="stable")
    index = index[order]
    return replace(
        path, values=path.values[order], index=index, rows=path.rows[order], labels=index
    )


def _index_of(path: Path) -> pd.Index | None:
    """The path's index. pandas may store evenly spaced frames as a `RangeIndex` with a name."""
    return path.labels if getattr(path.labels, "name", None) is not None else path.index


def _numbers(index: pd.Index | None) -> Float[np.ndarray, " rows"] | None:
    """An index of numbers or durations as floats, and None for any other."""
    axis = None if index is None else time_axis(index)
    if isinstance(axis, pd.TimedeltaIndex):
        axis = axis.total_seconds()
    if axis is None or axis.dtype.kind not in "iuf":
        return None
    return axis.to_numpy(dtype=np.float64, na_value=np.nan)


class _Axis(NamedTuple):
    name: str
    times: Float[np.ndarray, " rows"]
    steps: Float[np.ndarray, " steps"]


def _numeric_axis(index: pd.Index | None) -> _Axis | None:
    """The known times of an index, if they are numbers, and its positive steps within paths."""
    if index is None:
        return None
    paths = np.zeros(len(index), np.int64)
    if isinstance(index, pd.MultiIndex):
        index = time_last(index)
        index, paths = index.get_level_values(-1), path_numbers(index)
    if (times := _numbers(index)) is None:
        return None
    times, paths = times[np.isfinite(times)], paths[np.isfinite(times)]
    order = np.lexsort([times, paths])
    steps = np.diff(times[order])[np.diff(paths[order]) == 0]
    return _Axis("" if index.name is None else str(index.name), times, steps[steps > 0])


def _are_dates(times: Float[np.ndarray, " rows"], name: str) -> bool:
    """Whether numbers stand for dates, as 20240131 does, or Unix times without weekends."""
    times = np.unique(times)
    return is_date_name(name) or integer_dates(times) is not None or bool(ticks_per_day(times))


def _text_as_dates(axis: pd.Index) -> pd.Index:
    """Text as dates, if it is dates. Where day and month could be swapped, the order decides."""
    texts = [text.strip() for text in axis.dropna()] if axis.inferred_type == "string" else []
    if texts and all(text.isdigit() and len(text) < 16 for text in texts):
        dates = integer_dates(axis.astype(float).to_numpy()) if not axis.hasnans else None
        return axis if dates is None else dates
    if 2 * sum(map(is_date, texts[:20])) <= len(texts[:20]):
        return axis
    advice = "Convert the index with pandas.to_datetime, or pass the values alone, oldest first."
    try:
        readings = list(date_readings(texts).values())
    except BadDate as error:
        raise InputError(
            f"The index holds dates as text, but {texts[error.row]!r} cannot be read as one, so "
            f"the order of the rows is unknown. {advice}"
        ) from None
    ordered = [r for r in readings if r.is_monotonic_increasing or r.is_monotonic_decreasing]
    readings = ordered or readings
    if any((dates.argsort() != readings[0].argsort()).any() for dates in readings):
        raise InputError(
            f"The index holds dates such as {texts[0]!r}, and the order of the rows depends on "
            f"whether the day or the month comes first. {advice}"
        )
    known = pd.Series(readings[0], index=np.flatnonzero(axis.notna()))
    return pd.DatetimeIndex(known.reindex(range(len(axis))))


def _question_repeats(axis: pd.Index, name: str, frames: Frames, tell: Tell) -> None:
    """Rows that share a frame belong to different tracks. Dates and times may be only rounded."""
    repeated = axis.dropna().duplicated()
    cause = f"The index has the value {axis.dropna()[repeated][0]} more than once"
    advice = "If the rows belong to several paths, index them by (id, time)."
    if frames.length is not None:
        raise InputError(f"{cause} in one track. Give each track its own id, or drop the repeats.")
    if is_frame_name(name) or is_track_name(name):
        raise InputError(
            f"{cause}, so the rows are not one path. {advice} If they are one path, drop the index "
            "with reset_index(drop=True)."
        )
    template = "{cause} ({count:,} repeats in all), and {dt} counts every row as a step. {advice}"
    count = int(repeated.sum())
    tell(
        Fault("repeated_index", template, cause=cause, count=count, dt=Option("dt"), advice=advice)
    )


def _uneven(steps: Float[np.ndarray, " steps"], name: str) -> Fault:
    advice = "Leave out dt= to use the index as the times."
    if is_frame_name(name) or steps.min() == 1:
        advice = "For skipped frames, pass times=data.index * dt in place of dt=."
    if not name:
        advice += " If the index means nothing, drop it with reset_index(drop=True)."
    return Fault(
        "uneven_index",
        "{dt} counts the rows as equally spaced, but {index} has holes or uneven steps: the "
        "longest is {ratio:.3g} times the usual one. Closing them biases the estimates. {advice}",
        dt=Option("dt"),
        index=Phrase("the index", "the time column"),
        ratio=steps.max() / np.median(steps),
        advice=Phrase(advice, "Leave out --dt to use the file's times."),
    )


def _sparse(usual: float) -> Fault:
    return Fault(
        "sparse_frames",
        "The rows of a track are usually {usual:g} frames apart. Time is frame × {dt}, so give "
        "the time of one frame, not the time between rows.",
        usual=usual,
        dt=Option("dt"),
    )

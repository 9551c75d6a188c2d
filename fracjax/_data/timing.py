"""The time of every row: from `dt=`, from `times=`, or else from the index."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from fracjax._core.errors import InputError
from fracjax._data.clock import Clock, duration, is_duration, time_axis
from fracjax._data.frames import Frames, in_time_order
from fracjax._data.given import Duration, Tell, Times
from fracjax._data.hints import weekend_gaps
from fracjax._data.paths import Path


class Timing(NamedTuple):
    """Paths in time order, with their times."""

    paths: list[Path]
    clock: Clock
    elapsed: Float[np.ndarray, " rows"]
    """The time since the clock's origin, path after path."""
    rounding: float
    """How far a step may be off through the precision in which the times came."""
    in_years: bool
    """Whether the times came as dates or durations, and so count in years."""
    dt: float | None = None


def check_one_axis(dt: "Duration | None", times: "Times | None") -> None:
    """Refuse two time axes."""
    if dt is not None and times is not None:
        raise InputError("Give the time axis once: either dt= or times=, not both.")


def timing_by_step(paths: list[Path], dt: Duration, frames: Frames, tell: Tell) -> Timing:
    """The times of rows, or of frames, that lie `dt` apart."""
    remarks: list[str] = []
    paths = [in_time_order(path, frames, remarks.append) for path in paths]
    # Thousands of tracks may give the same kind of remark, and one of each kind is enough.
    for remark in {getattr(remark, "code", remark): remark for remark in remarks}.values():
        tell(remark)
    step = duration("dt", dt)
    elapsed = step * np.concatenate([frames.of(path) for path in paths])
    rounding = float(rounding_of(elapsed, elapsed))
    return Timing(paths, Clock(), elapsed, rounding, in_years=is_duration(dt), dt=step)


def timing_by_axis(paths: list[Path], times: "Times | None", tell: Tell) -> Timing:
    """The given `times`, for each path or the same for all, or else those in the paths' indexes."""
    if times is None:
        given = _indexes_as_times(paths, tell)
    elif isinstance(times, list | tuple) and len(times) and np.ndim(times[0]) > 0:
        given = list(times)
    else:
        given = [times] * len(paths)
    if len(given) != len(paths):
        raise InputError(f"There are {len(paths)} path(s) but {len(given)} array(s) of times.")
    axes = [time_axis(one) for one in given]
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
    return Timing(
        paths,
        clock,
        elapsed=np.concatenate(elapsed),
        rounding=max(map(float, map(rounding_of, given, elapsed))),
        in_years=isinstance(axes[0], pd.DatetimeIndex | pd.TimedeltaIndex),
    )


def rounding_of(given: Times, times: Float[np.ndarray, "*sets rows"]) -> Float[np.ndarray, "*sets"]:
    """How far a difference of `times` may be off, from the precision they were `given` in."""
    single = getattr(given, "dtype", None) == np.float32
    largest = np.fmax.reduce(abs(times), axis=-1, initial=0.0)
    return 2 * float(np.finfo(np.float32 if single else np.float64).eps) * largest


def _indexes_as_times(paths: list[Path], tell: Tell) -> list[pd.Index]:
    indexes = [path.index for path in paths if path.index is not None]
    if len(indexes) < len(paths):
        raise InputError(
            "The data have no time axis. Pass dt= (the time step), times=, or a pandas "
            "object indexed by time. A step of 1 is never assumed."
        )
    if any(map(_counts_rows, indexes)):
        tell(
            "The index looks like row numbers, as dropna() leaves them, and was taken as "
            "times with a step of 1. Keep the NaN rows and pass dt=, or pass times=."
        )
    return indexes


def _counts_rows(index: pd.Index) -> bool:
    """Whether an index has no name, starts near 0 and has steps of 1."""
    if index.name is not None or index.dtype.kind != "i" or len(index) < 2:
        return False
    return bool(0 <= index[0] < max(len(index) / 2, 10) and np.diff(index).min() == 1)

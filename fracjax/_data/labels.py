"""The names that came with the data, and the labels of the rows that would follow them."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fracjax._data.clock import time_axis
from fracjax._data.dates import BadDate, date_readings, integer_dates
from fracjax._data.names import is_frame_name

_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True, eq=False)
class Labels:
    """What one data set calls its paths, columns and rows, so that results can use the same."""

    paths: pd.Index
    """One label for each path: its id, its ids in a `MultiIndex`, or its position in a list."""
    columns: pd.Index
    """The name of each column, or its position if it has none."""
    rows: pd.Index | None
    """The label of each row within its path, path after path. None for arrays."""
    dt: float | None
    """The time step that was given, or None if the times came from `times` or from the index."""


def continued(index: pd.Index, count: int) -> pd.Index:
    """The labels of `count` further rows, at the pace of `index`.

    Numbers go on by their median step, and dates follow their calendar. Other labels, such as
    words, cannot be continued, so the new rows are numbered from `len(index)`.
    """
    ahead, known = np.arange(1, count + 1), index.dropna()
    if isinstance(known, pd.PeriodIndex) and len(known):
        return pd.PeriodIndex.from_ordinals(_numbers(known.asi8, ahead), freq=known.freq).rename(
            index.name
        )
    axis = _as_dates(time_axis(known))
    if len(axis) > 1 and axis.is_monotonic_increasing and axis[0] != axis[-1]:
        if isinstance(axis, pd.DatetimeIndex):
            return next_dates(axis.unique(), count).rename(index.name)
        if axis.dtype.kind in "iufm":
            return pd.Index(_numbers(axis.unique().to_numpy(), ahead), name=index.name)
    return pd.RangeIndex(len(index), len(index) + count)


def next_dates(dates: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
    """The `count` dates after these increasing ones.

    Data without weekends go on by weekdays, and data with the same hours on each day by those
    hours. Holidays are not known.
    """
    last, usual = dates[-1], _median_step(dates)
    weekdays = (dates.day_of_week < 5).all() and last - dates[0] > 5 * _DAY
    day = pd.offsets.BDay() if weekdays else pd.DateOffset(days=1)
    if usual < 0.9 * _DAY:
        return _next_hours(dates, day, count)
    days = usual / _DAY
    months = round(days / 30.44)
    if months and abs(days - 30.44 * months) < 4:
        at_end = (dates.day > 25).all()
        end = pd.offsets.BMonthEnd(0) if weekdays else pd.offsets.MonthEnd(0)
        later = [last + pd.DateOffset(months=months * k) for k in range(1, count + 1)]
        later = [date.replace(day=1) + end for date in later] if at_end else later
    else:
        step = day if round(days) == 1 else pd.DateOffset(days=round(days))
        step = step if abs(days - round(days)) < 0.05 else usual  # Clocks change by an hour.
        later = [last + k * step for k in range(1, count + 1)]
    return pd.DatetimeIndex(later).as_unit(dates.unit)


def _as_dates(axis: pd.Index) -> pd.Index:
    """Text, or numbers such as 20240131, as dates if they have just one reading. Else unchanged."""
    readings = []
    if len(axis) and axis.inferred_type == "string":
        with suppress(BadDate):
            readings = list(date_readings(axis.tolist()).values())
    elif len(axis) and axis.dtype.kind in "iu" and not is_frame_name(str(axis.name)):
        dates = integer_dates(axis.to_numpy(dtype=float))
        readings = [] if dates is None or dates.hasnans else [dates]
    return readings[0] if len(readings) == 1 else axis


def _next_hours(dates: pd.DatetimeIndex, day: pd.DateOffset, count: int) -> pd.DatetimeIndex:
    """Further times within the hours that the data keep on most days, or else evenly spaced."""
    local = dates.tz_localize(None)
    midnights = local.normalize()
    days_with = (local - midnights).value_counts()
    hours = days_with.index[days_with >= midnights.nunique() / 2].sort_values()
    usual = _median_step(dates)
    pauses = (dates[1:] - dates[:-1]).max() > usual
    if not pauses or midnights.nunique() < 3 or days_with[hours].sum() < 0.9 * len(dates):
        return pd.date_range(dates[-1], periods=count + 1, freq=usual)[1:]
    days = pd.date_range(midnights[-1], periods=count // len(hours) + 3, freq=day)
    later = days.repeat(len(hours)) + np.tile(hours, len(days))
    later = later[later > local[-1]].tz_localize(dates.tz, ambiguous="NaT", nonexistent="NaT")
    return later.dropna()[:count].as_unit(dates.unit)


def _median_step(dates: pd.DatetimeIndex) -> pd.Timedelta:
    steps = (dates[1:] - dates[:-1]).sort_values()
    return steps[(len(steps) - 1) // 2]


def _numbers(known: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """The last number plus multiples of the lower median step, which keeps whole numbers whole."""
    steps = np.sort(np.diff(known))
    return known[-1] + ahead * (steps[(len(steps) - 1) // 2] if len(steps) else 1)

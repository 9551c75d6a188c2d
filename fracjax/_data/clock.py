"""Time axes: from numbers, dates and durations to float64, without losing their last digits."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float

from fracjax._core.errors import InputError, warn
from fracjax._core.faults import Fault, Option
from fracjax._data.given import Duration, Times
from fracjax._model.constraints import as_numbers

SECONDS_PER_YEAR = 365.25 * 86_400
MISSING_TIME = "A time is missing (NaN or NaT). Only values may be missing."

_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
"""How many of each of pandas' units make a second."""


@dataclass(frozen=True)
class Clock:
    """The scale on which a data set's times are kept: as the time elapsed since an exact origin.

    Unix nanoseconds have more digits than float64. With the origin taken off first, the steps
    between them keep theirs.
    """

    origin: int = 0
    """A number on the user's clock, or for dates the seconds since 1970 in UTC."""
    dated: bool = False
    zone: datetime.tzinfo | str | None = None
    """The time zone of the data's dates."""

    @classmethod
    def of(cls, axes: Sequence[pd.Index]) -> "Clock":
        """The clock that these time axes share."""
        axes = [axis.dropna() for axis in axes if axis.notna().any()]
        dated = [isinstance(axis, pd.DatetimeIndex) for axis in axes]
        if any(dated) != all(dated) and axes:
            raise InputError("Some paths have dates and others numbers as times. Use one kind.")
        if any(dated):
            origin = min(int(axis.asi8.min()) // _TICKS[axis.unit] for axis in axes)
            return cls(origin, True, axes[0].tz)
        whole = axes and all(pd.api.types.is_integer_dtype(axis.dtype) for axis in axes)
        return cls(min(int(axis.min()) for axis in axes) if whole else 0)

    @property
    def offset(self) -> float:
        """The origin on the model's clock, where dates count in years since 1970."""
        return self.origin / SECONDS_PER_YEAR if self.dated else float(self.origin)

    def elapsed(self, axis: pd.Index) -> Float[np.ndarray, " rows"]:
        """The time since the origin, NaN where it is missing. Dates and durations are in years."""
        if isinstance(axis, pd.DatetimeIndex | pd.TimedeltaIndex):
            seconds, ticks = np.divmod(axis.asi8, _TICKS[axis.unit])
            start = self.origin if isinstance(axis, pd.DatetimeIndex) else 0
            years = (seconds - start + ticks / _TICKS[axis.unit]) / SECONDS_PER_YEAR
            return np.where(axis.isna(), np.nan, years)
        if not axis.notna().any():
            return np.full(len(axis), np.nan)
        if not pd.api.types.is_numeric_dtype(axis.dtype) or pd.api.types.is_bool_dtype(axis.dtype):
            raise InputError(
                Fault(
                    "times_not_numbers",
                    "Times must be numbers or dates, not values like {value!r}. Convert them with "
                    "pandas.to_datetime, or pass {dt} for equally spaced rows.",
                    value=axis[0],
                    dt=Option("dt"),
                )
            )
        if pd.api.types.is_integer_dtype(axis.dtype) and not self.dated:
            least = int(axis.min())
            since = (axis - least).to_numpy(dtype=np.float64, na_value=np.nan)
            return since + float(least - self.origin)
        numbers = axis.to_numpy(dtype=np.float64, na_value=np.nan)
        if np.isinf(numbers).any():
            raise InputError("The times hold an infinite value.")
        return numbers - self.offset

    def dates(self, elapsed: Float[np.ndarray, " rows"]) -> pd.DatetimeIndex:
        """The dates that lie these numbers of years after the origin of a dated clock."""
        seconds = elapsed * SECONDS_PER_YEAR
        # Years in float64 resolve about one part in 1e15, and finer digits would be noise.
        digits = 6 if np.nanmax(seconds, initial=0) < 1e8 else 3
        since = np.rint(1e6 * seconds.round(digits)).astype("timedelta64[us]")
        dates = pd.DatetimeIndex(np.datetime64(self.origin, "s") + since)
        return dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone)

    def later(self, times: Times, last: float) -> tuple[Times, Float[np.ndarray, " ahead"]]:
        """The times of a forecast, first as they are reported and then as `elapsed` times.

        `last` is the elapsed time of the last observation.
        """
        times = [times] if np.ndim(times) == 0 else times
        axis = time_axis(times)
        if self.dated and axis.inferred_type == "string":
            try:
                times = axis = time_axis([pd.Timestamp(text) for text in axis])
            except ValueError as error:
                raise InputError(f"A forecast time is no date: {error}.") from None
        if isinstance(axis, pd.DatetimeIndex):
            if not self.dated:
                raise InputError("The fit's times are numbers, so the forecast's cannot be dates.")
            if axis.tz is not None and self.zone is None:
                warn("The fit's dates have no time zone. They are taken to be in UTC.")
            return times, self.elapsed(self._in_zone(axis))
        elapsed = self.elapsed(axis)
        numbers, now = elapsed + self.offset, last + self.offset
        if self.dated and (abs(numbers - 1970 - now) < abs(numbers - now)).any():
            raise InputError(
                f"The fit has dates, and {numbers.max():.10g} looks like a calendar year. A number "
                "would count years since 1970: pass dates, such as '2030-01-01'."
            )
        return numbers, elapsed

    def _in_zone(self, dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Dates without a zone, taken to be in that of the data."""
        if dates.tz is not None or self.zone is None:
            return dates
        local = dates.tz_localize(self.zone, ambiguous="NaT", nonexistent="NaT")
        if (unclear := local.isna() & dates.notna()).any():
            raise InputError(
                f"{dates[unclear][0]} occurs twice or never in the zone {self.zone}, as its "
                "clocks change. Give the time with its zone."
            )
        return local


def time_axis(times: Times) -> pd.Index:
    """`times` as an index of numbers, dates or durations, as far as they are any of these."""
    if np.ndim(times) != 1:
        raise InputError(f"times must be one-dimensional, not of shape {np.shape(times)}.")
    if not isinstance(times, pd.Index | pd.Series | list | tuple):
        times = np.asarray(times)
    if len(times) and (years := _calendar_years(next(iter(times)), times)) is not None:
        return pd.Index(years)
    axis = pd.Index(times)
    if isinstance(axis, pd.CategoricalIndex):
        axis = pd.Index(axis.to_numpy())
    if isinstance(axis, pd.PeriodIndex):
        # Nanoseconds would not reach back before 1677.
        coarse = axis.freqstr[0] in "YAQMWBD"
        days = axis.asfreq("D", "start").asi8.view("datetime64[D]") if coarse else None
        return axis.to_timestamp() if days is None else pd.DatetimeIndex(days.astype("M8[s]"))
    if axis.dtype == object and axis.dropna().inferred_type in ("date", "datetime", "datetime64"):
        aware = {getattr(stamp, "tzinfo", None) is not None for stamp in axis.dropna()}
        if len(aware) > 1:
            raise InputError("Some dates have a time zone and others none. Give all one, or none.")
        if aware == {True}:
            return pd.to_datetime(axis, utc=True).tz_convert(axis.dropna()[-1].tzinfo)
        return pd.DatetimeIndex(np.array(axis.where(axis.notna(), None), dtype="datetime64[us]"))
    return axis.infer_objects() if axis.dtype == object else axis


def is_dated(times: Times) -> bool:
    """Whether `times` holds dates, as opposed to numbers or durations."""
    return isinstance(time_axis(times), pd.DatetimeIndex)


def clock(times: Times) -> Float[np.ndarray, " rows"]:
    """Times on the model's clock. None may be missing."""
    axis = time_axis(times)
    if axis.hasnans:
        raise InputError(MISSING_TIME)
    shared = Clock.of([axis])
    return shared.elapsed(axis) + shared.offset


def is_duration(value: object) -> bool:
    """Whether a length of time has a unit of its own, unlike a number."""
    return isinstance(value, np.timedelta64) or hasattr(value, "total_seconds")


def duration(name: str, value: Duration, *, zero: bool = False) -> float:
    """One positive length of time as a float. A timedelta counts in years."""
    years = _calendar_years(value, value)
    if years is None and is_duration(value):
        years = Clock().elapsed(pd.TimedeltaIndex([value]))[0]
    length = as_numbers(name, value if years is None else years)
    if length.shape or not (0 < length < np.inf or (zero and length == 0)):
        hint = " Use times= for an array." if name == "dt" else ""
        raise InputError(f"{name} must be one positive number, not {value!r}.{hint}")
    return float(length)


def _calendar_years(sample: object, values: object) -> Float[np.ndarray, "..."] | None:
    """Durations in NumPy's months or years, which pandas refuses, as years. None for others."""
    if isinstance(sample, np.timedelta64) and np.datetime_data(sample.dtype)[0] in ("M", "Y"):
        return np.asarray(values) / np.timedelta64(12, "M")
    return None

"""Turning arrays, pandas objects and lists of them into plain paths with their own clocks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from fracjax._core.errors import InputError
from fracjax._core.limits import check_observations

SECONDS_PER_YEAR = 365.25 * 86_400


@dataclass(frozen=True)
class Path:
    """One path as the user gave it. NaN marks a missing value."""

    values: Float[np.ndarray, "rows m"]
    index: pd.Index | None
    """The pandas index, or None for an array and for a `RangeIndex`, which is no time axis."""


def split_paths(data: Any) -> list[Path]:
    """The independent paths in `data`: an array, a pandas object, or a list of these."""
    if isinstance(data, list | tuple) and any(_is_sequence(item) for item in data):
        paths = [path for item in data for path in _split_one(item)]
    else:
        paths = _split_one(data)
    check_observations(sum(len(path.values) for path in paths))
    if not any(len(path.values) for path in paths):
        raise InputError("The data are empty. Pass at least a few observations.")
    widths = sorted({path.values.shape[1] for path in paths if len(path.values)})
    if len(widths) > 1:
        raise InputError(f"The paths have different numbers of columns: {widths}.")
    for number, path in enumerate(paths):
        if np.isinf(path.values).any():
            row = int(np.argwhere(np.isinf(path.values))[0, 0])
            where = f"row {row}" + (f" of path {number}" if len(paths) > 1 else "")
            raise InputError(
                f"The data hold an infinite value at {where}. Correct it, or mark it as missing "
                "with NaN. (The logarithm of zero is a common cause.)"
            )
    return paths


def is_dated(times: Any) -> bool:
    """Whether `times` holds dates, as opposed to numbers or durations."""
    return isinstance(_as_index(times), pd.DatetimeIndex)


def clock(times: Any, origin: pd.Timestamp | None = None) -> Float[np.ndarray, " rows"]:
    """Times as float64. Dates and durations count in years, dates from `origin` or 1970."""
    index = _as_index(times)
    if index.hasnans:
        raise InputError("A time is missing (NaN or NaT). Only values may be missing.")
    if isinstance(index, pd.DatetimeIndex):
        index = _naive(index) - (pd.Timestamp("1970") if origin is None else origin)
    if isinstance(index, pd.TimedeltaIndex):
        return np.asarray(index.total_seconds(), dtype=np.float64) / SECONDS_PER_YEAR
    if not pd.api.types.is_numeric_dtype(index.dtype) or pd.api.types.is_bool_dtype(index.dtype):
        raise InputError(
            f"Times must be numbers or dates, not values like {index[0]!r}. Convert them with "
            "pandas.to_datetime, or pass dt= for equally spaced rows."
        )
    numbers = np.asarray(index, dtype=np.float64)
    if not np.isfinite(numbers).all():
        raise InputError("The times hold an infinite value.")
    return numbers


def first_date(times: Any) -> pd.Timestamp:
    """The earliest date in `times`, in UTC and without a time zone."""
    return _naive(_as_index(times)).min()


def _naive(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return index if index.tz is None else index.tz_convert(None)


def _as_index(times: Any) -> pd.Index:
    if np.ndim(times) != 1:
        raise InputError(f"times must be one-dimensional, not of shape {np.shape(times)}.")
    plain = isinstance(times, pd.Index | pd.Series | list | tuple)
    index = pd.Index(times if plain else np.asarray(times))
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.dtype == object and index.inferred_type in ("date", "datetime"):
        return pd.DatetimeIndex(index)
    return index.infer_objects() if index.dtype == object else index


def _is_sequence(item: Any) -> bool:
    return isinstance(item, list | tuple) or np.ndim(item) > 0


def _split_one(data: Any) -> list[Path]:
    if not isinstance(data, pd.Series | pd.DataFrame):
        return [Path(_numbers(data), None)]
    if not isinstance(data.index, pd.MultiIndex):
        index = None if isinstance(data.index, pd.RangeIndex) else data.index
        return [Path(_numbers(data), index)]
    if data.index.nlevels != 2:
        raise InputError(f"A MultiIndex needs the two levels (id, time), not {data.index.nlevels}.")
    codes, _ = pd.factorize(data.index.get_level_values(0))
    if (codes < 0).any():
        raise InputError("Some rows have no path id. Drop them or give them one.")
    values, times = _numbers(data), data.index.get_level_values(1)
    order = np.argsort(codes, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    return [Path(values[rows], times[rows]) for rows in groups]


def _numbers(data: Any) -> Float[np.ndarray, "rows m"]:
    try:
        if isinstance(data, pd.Series | pd.DataFrame):
            kinds = {dtype.kind for dtype in pd.DataFrame(data).dtypes}
        else:
            kinds = {np.asarray(data).dtype.kind}
        if kinds & set("cmM"):
            raise TypeError("they hold dates or complex values")
        if isinstance(data, pd.Series | pd.DataFrame):
            values = data.to_numpy(dtype=np.float64, na_value=np.nan)
        elif isinstance(data, np.ma.MaskedArray):
            values = np.ma.filled(data.astype(np.float64), np.nan)
        else:
            values = np.asarray(data, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The data must be real numbers, but {error}. Keep only the value columns, and read "
            "files with fracjax.read_series."
        ) from None
    if values.ndim not in (1, 2):
        raise InputError(
            f"A path must have shape (n + 1,) or (n + 1, m), not {values.shape}. "
            "Pass several paths as a list."
        )
    return values[:, None] if values.ndim == 1 else values

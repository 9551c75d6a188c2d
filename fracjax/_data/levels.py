"""Which level of a `MultiIndex` is the time, and which rows belong to each path."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from fracjax._core.errors import InputError
from fracjax._data.dates import is_date
from fracjax._data.names import is_date_name, is_time_name, is_track_name, time_rank

_SMOOTHER = 0.5
"""How much smaller the steps along another level must be before the time level is doubted.

A larger value catches shorter tracks, and questions more paths that share a strong common signal.
"""
_FEWEST_STEPS = 20


def time_last(index: pd.MultiIndex) -> pd.MultiIndex:
    """The index with its time as the last level. The other levels together are the id.

    The last level is the time unless names or types say otherwise, as in (frame, particle) and
    (date, ticker).
    """
    if index.nlevels < 2:
        raise InputError("A MultiIndex needs at least the two levels (id, time).")
    *others, last = index.levels
    if _is_time(last):
        return index
    timed = [place for place, level in enumerate(others) if _is_time(level)]
    if is_track_name(str(last.name)):
        timed = timed or [place for place, level in enumerate(others) if not _is_id(level)]
        if not timed:
            raise InputError(
                f"The levels of the index, {list(index.names)}, hold no time. Add the frame or "
                "the time as a last level, with set_index(..., append=True)."
            )
    elif not _is_id(last):
        # A day or a year may well be the id of the numbered rows within it.
        timed = [place for place in timed if not _is_calendar(others[place])]
    if not timed:
        return index
    return index.reorder_levels([*np.delete(range(index.nlevels), timed[-1]), timed[-1]])


def group_by_id(index: pd.MultiIndex) -> tuple[pd.Index, list[Int[np.ndarray, " rows"]]]:
    """The ids in the order in which they first occur, a missing one too, and the rows of each."""
    index = time_last(index)
    paths = path_numbers(index)
    order = np.argsort(paths, kind="stable")
    starts = np.flatnonzero(np.diff(paths[order], prepend=-1))
    return index[order[starts]].droplevel(-1), np.split(order, starts[1:])


def time_level(index: pd.MultiIndex) -> pd.Index:
    """The time of each row. It is a time axis by the user's choice, so never a `RangeIndex`."""
    times = time_last(index).get_level_values(-1)
    times = (
        pd.Index(times.to_numpy(), name=times.name) if isinstance(times, pd.RangeIndex) else times
    )
    return times.rename(times.name or "time")


def lack_id(ids: pd.Index) -> Bool[np.ndarray, " paths"]:
    """Whether each id, or a part of it, is missing."""
    return np.any([ids.get_level_values(level).isna() for level in range(ids.nlevels)], axis=0)


def path_numbers(index: pd.MultiIndex) -> Int[np.ndarray, " rows"]:
    """For each row, a number that it shares with the rows that differ in the last level only."""
    numbers = np.zeros(len(index), np.int64)
    for codes, level in zip(index.codes[:-1], index.levels[:-1], strict=True):
        numbers = pd.factorize(numbers * (len(level) + 1) + codes + 1)[0]
    return numbers


def doubt_about_time(index: pd.MultiIndex, values: Float[np.ndarray, "rows m"]) -> str | None:
    """A warning, if no name settles the time level and the values move less along another."""
    index = time_last(index)
    if _is_time(index.levels[-1]):
        return None
    along_time = _typical_step(index, values)
    for place, level in enumerate(index.levels[:-1]):
        if _is_id(level):
            continue
        if 0 < _typical_step(index.swaplevel(place, -1), values) < _SMOOTHER * along_time:
            return (
                "The last level of the index was taken as the time, but the values move much less "
                f"along level {place}. If that is the time, put it last with swaplevel(). Name the "
                "time level 'time' or 'frame' to settle it."
            )
    return None


def _typical_step(index: pd.MultiIndex, values: Float[np.ndarray, "rows m"]) -> float:
    """The median size of a step along the last level, or NaN if there are too few."""
    paths = path_numbers(index)
    order = np.lexsort([pd.factorize(index.get_level_values(-1), sort=True)[0], paths])
    steps = np.abs(np.diff(values[order], axis=0))[np.diff(paths[order]) == 0]
    steps = steps[np.isfinite(steps)]
    return float(np.median(steps)) if len(steps) >= _FEWEST_STEPS else np.nan


def _is_time(level: pd.Index) -> bool:
    return is_time_name(str(level.name)) or level.dtype.kind == "m" or _holds_dates(level)


def _is_id(level: pd.Index) -> bool:
    return is_track_name(str(level.name)) or level.inferred_type in ("string", "categorical")


def _is_calendar(level: pd.Index) -> bool:
    return _holds_dates(level) or is_date_name(str(level.name)) or time_rank(str(level.name)) == 2


def _holds_dates(level: pd.Index) -> bool:
    if level.inferred_type == "string":
        return all(map(is_date, level[:20]))
    return level.inferred_type in ("date", "datetime", "datetime64", "period")

"""Turning arrays, pandas objects and lists of them into plain paths."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from fracjax._core.errors import InputError, warn
from fracjax._core.limits import check_observations
from fracjax._data.given import Rows, Tell, Values
from fracjax._data.levels import doubt_about_time, group_by_id, lack_id, time_level

NO_ID = "Some rows have no path id. Drop them or give them one."


@dataclass(frozen=True)
class Path:
    """One path as the user gave it. NaN marks a missing value."""

    values: Float[np.ndarray, "rows m"]
    index: pd.Index | None
    """The pandas index, or None for an array and for a `RangeIndex`, which is no time axis."""
    rows: Int[np.ndarray, " rows"] = field(default_factory=lambda: np.zeros(0, int))
    """Each row's position among all rows of the data."""
    labels: pd.Index | None = None
    """The pandas index of any kind, or None for an array."""


def items_of(data: Rows) -> list[Rows]:
    """The members of a list of arrays or pandas objects, or else the data as the only one."""
    if isinstance(data, list | tuple) and any(map(is_sequence, data)):
        return list(data)
    return [data]


def is_sequence(item: object) -> bool:
    """Whether `item` has rows, without converting it."""
    return isinstance(item, list | tuple) or np.ndim(cast(np.ndarray, item)) > 0


def split_paths(data: Rows, tell: Tell = warn) -> list[Path]:
    """The independent paths in `data`: an array, a pandas object, or a list of these."""
    paths: list[Path] = []
    rows = 0
    for item in items_of(data):
        paths += _split_one(item, rows, tell)
        check_observations(rows := rows + len(item))
    if not rows:
        raise InputError("The data are empty. Pass at least a few observations.")
    widths = sorted({path.values.shape[1] for path in paths if len(path.values)})
    if len(widths) > 1:
        raise InputError(f"The paths have different numbers of columns: {widths}.")
    for number, path in enumerate(paths):
        if np.isinf(path.values).any():
            row = int(np.argwhere(np.isinf(path.values))[0, 0])
            whose = f" of path {number}" if len(paths) > 1 else ""
            raise InputError(infinite(f"row {row}{whose}"))
    return paths


def infinite(where: str) -> str:
    """The fault of an infinite value."""
    return (
        f"The data hold an infinite value at {where}. Correct it, or mark it as missing with NaN. "
        "(The logarithm of zero is a common cause.)"
    )


def numbers(what: str, data: Values) -> Float[np.ndarray, "..."]:
    """Real numbers as float64, with NaN for every kind of missing value."""
    try:
        if isinstance(data, pd.Series | pd.DataFrame):
            dtypes = data.dtypes if isinstance(data, pd.DataFrame) else [data.dtype]
            if {dtype.kind for dtype in dtypes} & set("cmM"):
                raise TypeError("they hold dates or complex values")
            plain = all(dtype.kind != "O" for dtype in dtypes)
            data = data.to_numpy(dtype=np.float64, na_value=np.nan) if plain else data.to_numpy()
        if isinstance(data, np.ma.MaskedArray):
            return np.ma.filled(data.astype(np.float64), np.nan)
        values = np.asarray(data)
        if values.dtype.kind in "cmM":
            raise TypeError("they hold dates or complex values")
        values = np.where(pd.isna(values), np.nan, values) if values.dtype == object else values
        return values.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} must be real numbers, but {error}. Keep only the value columns, and read "
            "files with fracjax.read_series."
        ) from None


def indexes_of(items: Sequence[object]) -> list[pd.Index | None]:
    """The index of each pandas object, and None for each array."""
    return [item.index if isinstance(item, pd.Series | pd.DataFrame) else None for item in items]


def path_labels(data: Rows) -> pd.Index:
    """One label for each path of `split_paths`: its id, or else its position in the list.

    If a list holds several tables of tracks, the level "table" is put before their ids.
    """
    items = items_of(data)
    indexes = indexes_of(items)
    ids = [group_by_id(index)[0] for index in indexes if isinstance(index, pd.MultiIndex)]
    if len(ids) < len(items) or len({one.nlevels for one in ids}) > 1:
        return pd.RangeIndex(len(items) - len(ids) + sum(map(len, ids)), name="path")
    if len(ids) == 1:
        return ids[0]
    return pd.concat(
        [pd.Series(0, one) for one in ids], keys=range(len(ids)), names=["table"]
    ).index


def column_names(data: Rows, width: int) -> pd.Index:
    """The names of the columns of the first path that has any, or else their positions."""
    for item in items_of(data):
        if isinstance(item, pd.DataFrame) and item.shape[1] == width:
            return item.columns
        if isinstance(item, pd.Series) and item.name is not None:
            return pd.Index([item.name])
    return pd.RangeIndex(width)


def _split_one(data: Rows, before: int, tell: Tell) -> list[Path]:
    """The paths of one array or table, which has this many rows of the data `before` it."""
    values = numbers("The data", data)
    if values.ndim not in (1, 2):
        raise InputError(
            f"A path must have shape (n + 1,) or (n + 1, m), not {values.shape}. "
            "Pass several paths as a list."
        )
    values = values[:, None] if values.ndim == 1 else values
    index = data.index if isinstance(data, pd.Series | pd.DataFrame) else None
    if not isinstance(index, pd.MultiIndex):
        times = None if isinstance(index, pd.RangeIndex) else index
        return [Path(values, times, before + np.arange(len(values)), index)]
    if doubt := doubt_about_time(index, values):
        tell(doubt)
    ids, groups = group_by_id(index)
    if lack_id(ids).any():
        raise InputError(NO_ID)
    times = time_level(index)
    return [Path(values[rows], own := times[rows], before + rows, own) for rows in groups]

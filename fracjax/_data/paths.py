"""Turning arrays, pandas objects and lists of them into plain paths."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from fracjax._core.errors import InputError
from fracjax._core.limits import check_observations

NO_ID = "Some rows have no path id. Drop them or give them one."


@dataclass(frozen=True)
class Path:
    """One path as the user gave it. NaN marks a missing value."""

    values: Float[np.ndarray, "rows m"]
    index: pd.Index | None
    """The pandas index, or None for an array and for a `RangeIndex`, which is no time axis."""
    rows: Int[np.ndarray, " rows"] = field(default_factory=lambda: np.zeros(0, int))
    """Each row's position among all rows of the data."""


def items_of(data: Any) -> list[Any]:
    """The members of a list of arrays or pandas objects, or else the data as the only one."""
    listed = isinstance(data, list | tuple) and any(map(is_sequence, data))
    return list(data) if listed else [data]


def is_sequence(item: Any) -> bool:
    """Whether `item` has rows, without converting it."""
    return isinstance(item, list | tuple) or np.ndim(item) > 0


def split_paths(data: Any) -> list[Path]:
    """The independent paths in `data`: an array, a pandas object, or a list of these."""
    paths: list[Path] = []
    rows = 0
    for item in items_of(data):
        paths += _split_one(item, rows)
        check_observations(rows := rows + len(item))
    if not rows:
        raise InputError("The data are empty. Pass at least a few observations.")
    widths = sorted({path.values.shape[1] for path in paths if len(path.values)})
    if len(widths) > 1:
        raise InputError(f"The paths have different numbers of columns: {widths}.")
    for number, path in enumerate(paths):
        if np.isinf(path.values).any():
            row = int(np.argwhere(np.isinf(path.values))[0, 0])
            raise InputError(infinite(f"row {row}" + f" of path {number}" * (len(paths) > 1)))
    return paths


def infinite(where: str) -> str:
    """The fault of an infinite value."""
    return (
        f"The data hold an infinite value at {where}. Correct it, or mark it as missing with NaN. "
        "(The logarithm of zero is a common cause.)"
    )


def numbers(what: str, data: Any) -> Float[np.ndarray, "..."]:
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


def group_by_id(index: pd.MultiIndex) -> tuple[pd.Index, list[Int[np.ndarray, " rows"]]]:
    """The ids that occur, a missing one included, and the positions of the rows of each."""
    if index.nlevels != 2:
        raise InputError(f"A MultiIndex needs the two levels (id, time), not {index.nlevels}.")
    codes, ids = pd.factorize(index.get_level_values(0), use_na_sentinel=False)
    order = np.argsort(codes, kind="stable")
    return ids.rename(index.names[0]), np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def _split_one(data: Any, before: int) -> list[Path]:
    values = numbers("The data", data)
    if values.ndim not in (1, 2):
        raise InputError(
            f"A path must have shape (n + 1,) or (n + 1, m), not {values.shape}. "
            "Pass several paths as a list."
        )
    values = values[:, None] if values.ndim == 1 else values
    index = data.index if isinstance(data, pd.Series | pd.DataFrame) else None
    if not isinstance(index, pd.MultiIndex):
        index = None if isinstance(index, pd.RangeIndex) else index
        return [Path(values, index, before + np.arange(len(values)))]
    ids, groups = group_by_id(index)
    if ids.hasnans:
        raise InputError(NO_ID)
    # A level of a MultiIndex is a time axis by the user's choice, whatever it looks like.
    times = index.get_level_values(1).rename(index.names[1] or "time")
    return [Path(values[rows], times[rows], before + rows) for rows in groups]

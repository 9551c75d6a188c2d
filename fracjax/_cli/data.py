"""Reading the file that a command names."""

import re
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal, TypedDict, cast

import numpy as np
import pandas as pd
from jaxtyping import Bool

from fracjax._cli.messages import as_flags
from fracjax._core.errors import InputError
from fracjax._data.names import plain
from fracjax._reader import read_series
from fracjax._reader.columns import Accompanied, Key, Keys

Stamp = str | int | float
"""A time as it is printed: a date in ISO spelling, or a number."""


class Facts(TypedDict):
    """What was read: the `attrs` of `read_series` and a few more. `--json` prints it as `input`."""

    file: str
    sheet: str | None
    header_line: int | None
    skipped_lines: list[int]
    value: list[Key]
    time: Key | None
    id: Key | list[Key] | None
    rows: int
    paths: int
    missing: int
    merged: int
    untracked: int
    weekend_rows: int
    span: list[Stamp] | None
    log: bool


@dataclass(frozen=True)
class Table:
    """The columns that a command uses."""

    values: pd.DataFrame
    """The values after `--log`. The index has a level for each id column, and then the time."""
    facts: Facts
    beside: dict[str, pd.Series]
    """The columns of errors and covariates, under the words that named them on the command line."""
    clusters: pd.Index | None
    """The cluster of each row, if `--clusters` was given."""

    @property
    def times(self) -> pd.Index:
        """The time of each row, or its number if the file has no times."""
        return self.values.index.get_level_values(-1)

    @property
    def paths(self) -> pd.Index:
        """The label of each row's path."""
        return _path_labels(self.values.index)


def read(
    args: Namespace,
    errors: Sequence[str] = (),
    covariates: Sequence[str] = (),
    clusters: str | None = None,
) -> Table:
    """Read `args.file` as the reader's flags say, with these further columns."""
    piped = args.file == "-"
    if piped and (sys.stdin is None or sys.stdin.isatty()):
        raise InputError("FILE is -, but nothing is piped in. Name a file, or pipe one.")
    others: dict[Key, str] = dict.fromkeys(errors, "errors")
    others |= dict.fromkeys(covariates, "covariates")
    ids, level = (args.id, None) if clusters is None else _ids_with_cluster(args.id, clusters)
    # The public signature leaves out the form of `value` that brings further columns.
    value = cast(Keys, Accompanied(args.value, others) if others else args.value)
    found = read_series(
        getattr(sys.stdin, "buffer", sys.stdin) if piped else args.file,
        value=value,
        time=args.time,
        id=ids,
        date_order=args.date_order,
        decimal=args.decimal,
        missing=args.missing,
        repeated=args.repeated,
        sheet=args.sheet,
        lines=args.lines,
    )
    columns = found.to_frame() if isinstance(found, pd.Series) else found
    width = columns.shape[1] - len(others)
    if args.skip_weekends:
        columns = _without_weekends(columns, width)
    values = columns.iloc[:, :width]
    times = values.index.get_level_values(-1)[values.notna().any(axis=1)]
    timed = found.attrs["time"] is not None
    facts = {
        "file": args.file,
        **found.attrs,
        "value": found.attrs["value"][:width],
        "rows": len(values),
        "missing": int(values.isna().any(axis=1).sum()),
        "weekend_rows": len(found) - len(values),
        "paths": _path_labels(values.index).nunique(),
        "span": stamps(times[[times.argmin(), times.argmax()]]) if timed else None,
        "log": args.log,
    }
    return Table(
        values=_logarithm(values) if args.log else values,
        facts=cast(Facts, facts),
        beside={str(key): columns.iloc[:, width + place] for place, key in enumerate(others)},
        clusters=None if level is None else values.index.get_level_values(level),
    )


def stamps(times: pd.Index) -> list[Stamp]:
    """Times as they are printed. Dates have a time of day only if one of them needs it."""
    return list((times.astype(str) if isinstance(times, pd.DatetimeIndex) else times).tolist())


def is_weekend(dates: pd.DatetimeIndex) -> Bool[np.ndarray, " rows"]:
    """Whether each date is a Saturday or a Sunday."""
    return np.asarray(dates.day_of_week >= 5)


@contextmanager
def rows_as_times(table: Table) -> Iterator[None]:
    """Reword the errors raised in the block, so that they name a row by its time and its ids.

    The library counts the rows of the sorted values, which are not the lines of the user's file.
    """

    def place(match: re.Match[str]) -> str:
        path, index = pd.factorize(table.paths)[0], table.values.index
        row = int(match[1]) + int(np.argmax(path == int(match[2] or 0)))
        ids = [f"{index.names[level]} {index[row][level]}" for level in range(index.nlevels - 1)]
        return " of ".join([f"at time {stamps(table.times[[row]])[0]}", *reversed(ids)])

    try:
        yield
    except InputError as error:
        if table.facts["time"] is not None:
            error.args = (re.sub(r"\bat row (\d+)(?: of path (\d+))?", place, as_flags(error)),)
        raise


def _path_labels(index: pd.Index) -> pd.Index:
    return index.droplevel(-1) if index.nlevels > 1 else pd.Index(np.zeros(len(index), int))


def _ids_with_cluster(
    ids: list[str] | Literal[False] | None, cluster: str
) -> tuple[list[str], int]:
    """The columns that tell the paths apart, and the position of the cluster's among them.

    The cluster is part of a path's label, because tracks are often numbered anew in each cell.
    """
    if not ids:
        raise InputError(
            "--clusters says which paths belong together, so it needs --id to tell the paths "
            "apart. If each cluster is one path, give both flags the same column."
        )
    for level, column in enumerate(ids):
        if column == cluster or plain(column) == plain(cluster) != "":
            return ids, level
    return [cluster, *ids], 0


def _logarithm(values: pd.DataFrame) -> pd.DataFrame:
    if len(bad := np.argwhere(values.to_numpy() <= 0)):
        row, column = bad[0]
        where = "row" if isinstance(values.index, pd.RangeIndex) else "time"
        raise InputError(
            f"--log needs positive values, but {len(bad)} are not: column "
            f"{values.columns.tolist()[column]!r} has {values.iat[row, column]:g} at {where} "
            f"{stamps(values.index.get_level_values(-1)[[row]])[0]}. Leave out --log, or if "
            "that value marks a gap, name it with --missing."
        )
    return np.log(values)


def _without_weekends(values: pd.DataFrame, width: int) -> pd.DataFrame:
    dates = values.index.get_level_values(-1)
    if not isinstance(dates, pd.DatetimeIndex):
        raise InputError("--skip-weekends needs dates. Name their column with --time, or omit it.")
    if len(used := dates[is_weekend(dates) & values.notna().to_numpy()[:, :width].any(axis=1)]):
        raise InputError(
            f"--skip-weekends leaves out empty rows only, but {len(used)} weekend row(s) have "
            f"values, the first on {stamps(used[:1])[0]}. Omit it."
        )
    return values[~is_weekend(dates)]

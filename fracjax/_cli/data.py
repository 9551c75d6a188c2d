"""Reading the file that a command names, and saying what was read."""

import re
import sys
import textwrap
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from fracjax._cli.messages import as_flags, note
from fracjax._cli.output import WIDTH, say
from fracjax._core.errors import InputError, warn
from fracjax._reader import read_series
from fracjax._reader.columns import Accompanied

LABEL = 11
"""The width of the labels in the account of what was read."""


@dataclass(frozen=True)
class Table:
    """The chosen columns, after `--log`, and the JSON-ready facts about them."""

    values: pd.DataFrame
    facts: dict[str, Any]
    beside: dict[str, pd.Series] = field(default_factory=dict)
    """The columns of errors and covariates, by the words that named them."""

    @property
    def times(self) -> pd.Index:
        """The time of each row, or its number if the file has no times."""
        return self.values.index.get_level_values(-1)


def read(args: Namespace, errors: Sequence[str] = (), covariates: Sequence[str] = ()) -> Table:
    """Read `args.file` with the reader's flags, and these columns beside the values."""
    piped = args.file == "-"
    if piped and (sys.stdin is None or sys.stdin.isatty()):
        raise InputError("FILE is -, but nothing is piped in. Name a file, or pipe one.")
    names = ("time", "id", "date_order", "decimal", "missing", "repeated", "sheet")
    source = getattr(sys.stdin, "buffer", sys.stdin) if piped else args.file
    others: Any = dict.fromkeys(errors, "errors") | dict.fromkeys(covariates, "covariates")
    value: Any = Accompanied(args.value, others) if others else args.value
    options = {name: getattr(args, name) for name in names}
    found = read_series(source, value=value, lines=args.lines, **options)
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
        "paths": 1 if found.attrs["id"] is None else values.index.get_level_values(0).nunique(),
        "span": stamps(times[[times.argmin(), times.argmax()]]) if timed else None,
        "log": args.log,
    }
    beside = {key: columns.iloc[:, width + place] for place, key in enumerate(others)}
    return Table(_logarithm(values) if args.log else values, facts, beside)


def stamps(times: pd.Index) -> list[Any]:
    """Dates in ISO spelling, without a time of day if none has one; numbers as they are."""
    return list((times.astype(str) if isinstance(times, pd.DatetimeIndex) else times).tolist())


def time_unit(table: Table, dt: Fraction | None) -> str:
    """The unit in which a fit will count time. A file without times needs `dt`."""
    times, column = table.times, table.facts["time"]
    dated = isinstance(times, pd.DatetimeIndex)
    if dt is not None:
        if column is not None:
            _check_even(table, dated)
        if dated:
            _check_trading(table, dt)
        shown = f"{float(dt):g}" if float(f"{float(dt):g}") == float(dt) else str(dt)
        return f"that of --dt, with {shown} between rows"
    if column is None:
        raise InputError(
            "The file has no time column. Give the time between rows with --dt, such as "
            "--dt 1/252, or name the column with --time. A step of 1 is never assumed."
        )
    if not dated:
        return f"that of column {column!r}"
    return "years of 365.25 days"


def time_advice(table: Table, dt: Fraction | None) -> str:
    """A reminder, for daily data without weekends, that the dates leave gaps."""
    days = table.times[table.values.notna().any(axis=1)]
    if dt is not None or not isinstance(days, pd.DatetimeIndex) or len(days) < 10:
        return ""
    daily = pd.Series(days).diff().median() == pd.Timedelta(days=1)
    if not daily or _weekend(days).any():
        return ""
    flags = "--skip-weekends " * _has_empty_weekends(table) + "--dt 1/252"
    return f"; weekends are gaps (trading time: {flags})"


def check_weekends(table: Table) -> None:
    """Where rows count as steps, those that only fill the calendar distort H."""
    if _has_empty_weekends(table):
        warn(
            "The file has empty rows for weekends, and each counts as a step of time, which "
            "biases H if nothing moves on those days. For trading time, pass --skip-weekends."
        )


@contextmanager
def rows_as_times(table: Table) -> Iterator[None]:
    """Inside the block, an error that points at a row of the sorted values names its time."""

    def place(match: re.Match[str]) -> str:
        index, row = table.values.index, int(match[1])
        if table.facts["id"] is None:
            return f"at time {stamps(index[[row]])[0]}"
        ids = index.get_level_values(0)
        row += int(np.argmax(ids == ids.unique()[int(match[2] or 0)]))
        return f"at time {stamps(table.times[[row]])[0]} of {table.facts['id']} {ids[row]}"

    try:
        yield
    except InputError as error:
        if table.facts["time"] is not None:
            error.args = (re.sub(r"\bat row (\d+)(?: of path (\d+))?", place, as_flags(error)),)
        raise


def announce(table: Table, more: dict[str, str], *, aside: bool) -> None:
    """Say what was read: above a report, or `aside` on standard error if a program reads it."""
    facts = table.facts
    file = "standard input" if facts["file"] == "-" else facts["file"]
    columns = ("column " if len(facts["value"]) == 1 else "columns ") + _listed(facts["value"])
    rows = [f"{facts['rows']}"]
    if facts["id"] is not None:
        rows[0] += f" in {facts['paths']} path(s), by column {facts['id']!r}"
    counts = {
        "with a missing value, kept as gaps": facts["missing"],
        "more merged with another of the same time": facts["merged"],
        "more left out as empty weekends": facts["weekend_rows"],
        "more left out for want of an id": facts["untracked"],
        "line(s) skipped as notes": len(facts["skipped_lines"]),
    }
    rows += [f"{count} {what}" for what, count in counts.items() if count]
    times = "none; the rows are in file order"
    if facts["span"] is not None:
        start, end = (f"{t:.8g}" if isinstance(t, float) else t for t in facts["span"])
        times = f"column {facts['time']!r}, {start} to {end}"
    lines = {
        "File": file + f", sheet {facts['sheet']!r}" * (facts["sheet"] is not None),
        "Values": "the logarithm of " * facts["log"] + columns,
        "Rows": "; ".join(rows),
        "Times": times,
        **more,
    }
    wrapper = textwrap.TextWrapper(WIDTH - LABEL, break_long_words=False, break_on_hyphens=False)
    text = "\n".join(
        label.ljust(LABEL) + f"\n{' ' * LABEL}".join(wrapper.wrap(line))
        for label, line in lines.items()
    )
    if aside:
        note(text)
    else:
        say(text + "\n")


def _listed(names: list[str | int]) -> str:
    return ", ".join(map(repr, names[:8])) + f" and {len(names) - 8} more" * (len(names) > 8)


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


def _check_even(table: Table, dated: bool) -> None:
    """`--dt` closes up skipped rows. That is meant for nights and weekends, not for frames."""
    times = pd.Series(table.times)
    tracks = table.values.index.codes[0] if table.facts["id"] is not None else np.zeros(len(times))
    steps = times.groupby(tracks).diff().dropna()
    if not len(steps):
        return
    usual = steps.median()
    odd = steps > max(5 * usual, pd.Timedelta(days=15)) if dated else abs(steps / usual - 1) > 0.25
    if odd.any():
        warn(
            f"--dt counts the rows as equally spaced, but {odd.sum()} step(s) in column "
            f"{table.facts['time']!r} are not: the longest is {steps.max() / usual:.3g} times the "
            "usual one. Leave out --dt to use the file's times."
        )


def _check_trading(table: Table, dt: Fraction) -> None:
    """A step of one trading day is wrong for a file that also has rows for the weekends."""
    if not 248 <= 1 / dt <= 262:
        return
    if _has_empty_weekends(table):
        check_weekends(table)
    elif _weekend(table.times).mean() > 0.2:
        warn(
            f"--dt {dt} is a trading day in years, but the file has values for weekends too, and "
            "each counts as a step. Leave out --dt to use the dates."
        )


def _weekend(dates: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray(dates.day_of_week >= 5)


def _has_empty_weekends(table: Table) -> bool:
    if not isinstance(table.times, pd.DatetimeIndex):
        return False
    weekend = _weekend(table.times)
    return bool(weekend.mean() > 0.2 and table.values[weekend].isna().to_numpy().all())


def _without_weekends(values: pd.DataFrame, width: int) -> pd.DataFrame:
    dates = values.index.get_level_values(-1)
    if not isinstance(dates, pd.DatetimeIndex):
        raise InputError("--skip-weekends needs dates. Name their column with --time, or omit it.")
    if len(used := dates[_weekend(dates) & values.notna().to_numpy()[:, :width].any(axis=1)]):
        raise InputError(
            f"--skip-weekends leaves out empty rows only, but {len(used)} weekend row(s) have "
            f"values, the first on {stamps(used[:1])[0]}. Omit it."
        )
    return values[~_weekend(dates)]

"""The unit in which a fit counts time, and warnings about a `--dt` that contradicts the dates."""

from fractions import Fraction

import pandas as pd

from fracjax._cli.data import Table, is_weekend
from fracjax._core.errors import InputError, warn

WEEKEND_SHARE = 0.2
"""A file has rows for weekends if they exceed this share. A full calendar has 2/7."""


def time_unit(table: Table, dt: Fraction | None) -> str:
    """The unit of time, in words. A file without times is refused unless there is a `dt`."""
    column, dated = table.facts["time"], isinstance(table.times, pd.DatetimeIndex)
    if dt is not None:
        if dated:
            _check_even_dates(table)
            _check_trading_days(table, dt)
        shown = f"{float(dt):g}" if float(f"{float(dt):g}") == float(dt) else str(dt)
        framed = table.facts["id"] is not None and column is not None and not dated
        return f"that of --dt, with {shown} between {'frames' if framed else 'rows'}"
    if column is None:
        raise InputError(
            "The file has no time column. Give the time between rows with --dt, such as "
            "--dt 1/252, or name the column with --time. A step of 1 is never assumed."
        )
    return "years of 365.25 days" if dated else f"that of column {column!r}"


def time_advice(table: Table, dt: Fraction | None) -> str:
    """For daily data without weekends, a reminder that the dates leave gaps. Otherwise empty."""
    days = table.times[table.values.notna().any(axis=1)]
    if dt is not None or not isinstance(days, pd.DatetimeIndex) or len(days) < 10:
        return ""
    daily = pd.Series(days).diff().median() == pd.Timedelta(days=1)
    if not daily or is_weekend(days).any():
        return ""
    flags = "--skip-weekends --dt 1/252" if _has_empty_weekends(table) else "--dt 1/252"
    return f"; weekends are gaps (trading time: {flags})"


def check_weekends(table: Table) -> None:
    """Warn of empty weekend rows. Call this where every row counts as one step of time."""
    if _has_empty_weekends(table):
        warn(
            "The file has empty rows for weekends, and each counts as a step of time, which "
            "biases H if nothing moves on those days. For trading time, pass --skip-weekends."
        )


def _check_even_dates(table: Table) -> None:
    """Warn if `--dt` closes a gap between dates that is far longer than a weekend or a holiday."""
    steps = pd.Series(table.times).groupby(pd.factorize(table.paths)[0]).diff().dropna()
    if not len(steps):
        return
    usual = steps.median()
    long = steps > max(5 * usual, pd.Timedelta(days=15))
    if long.any():
        warn(
            f"--dt counts the rows as equally spaced, but {long.sum()} step(s) in column "
            f"{table.facts['time']!r} are not: the longest is {steps.max() / usual:.3g} times the "
            "usual one. Leave out --dt to use the file's times."
        )


def _check_trading_days(table: Table, dt: Fraction) -> None:
    """Warn if `dt` is one trading day in years, but the file also has rows for weekends."""
    if not 248 <= 1 / dt <= 262:
        return
    if _has_empty_weekends(table):
        check_weekends(table)
    elif is_weekend(table.times).mean() > WEEKEND_SHARE:
        warn(
            f"--dt {dt} is a trading day in years, but the file has values for weekends too, and "
            "each counts as a step. Leave out --dt to use the dates."
        )


def _has_empty_weekends(table: Table) -> bool:
    if not isinstance(table.times, pd.DatetimeIndex):
        return False
    weekend = is_weekend(table.times)
    return bool(weekend.mean() > WEEKEND_SHARE and table.values[weekend].isna().to_numpy().all())

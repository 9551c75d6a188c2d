"""Signs that usable data are not on the scale, or the clock, that their owner means."""

import numpy as np
from jaxtyping import Bool, Float

from fracjax._core.arrays import namespace
from fracjax._core.faults import Fault, Phrase

TAKE_LOGARITHM = Fault(
    "needs_logarithm",
    "The values are positive and their steps grow with their level, as those of prices do. The "
    "standard errors assume steps of one scale, and are too small. Pass {logarithm}.",
    logarithm=Phrase("numpy.log(data)", "--log"),
)

_LOG_ODDS = 6.0
"""The log-likelihood ratio that draws the hint. A lower one would warn on more ordinary walks."""
_LEAST_SPREAD = 0.15
"""The standard deviation of the log level below which a standard error is off by under 5%."""

_CLOCKS = {
    "Unix seconds": 86_400,
    "Unix milliseconds": 86_400_000,
    "Unix microseconds": 86_400_000_000,
    "Unix nanoseconds": 86_400_000_000_000,
    "a spreadsheet's day numbers": 1,
}
"""The ticks of each clock in a day."""
_SPREADSHEET_1970 = 25_569
"""The day number that spreadsheets give to 1 January 1970."""


def needs_logarithm(values: Float[np.ndarray, "rows m"]) -> Fault | None:
    """The hint to take logarithms, if it applies. Put a row of NaN between separate paths."""
    return TAKE_LOGARITHM if steps_grow_with_level(values) else None


def steps_grow_with_level(
    values: Float[np.ndarray, "*series rows m"],
) -> Bool[np.ndarray, "*series"]:
    """Whether all values are positive and some column's steps are proportional to its level.

    It compares two Gaussian likelihoods of the second differences, which are nearly uncorrelated
    for any H and drift: with one scale, and with a scale proportional to the level. NaN is skipped.
    It takes traced JAX arrays too.
    """
    xp = namespace(values)
    before, middle, after = values[..., :-2, :], values[..., 1:-1, :], values[..., 2:, :]
    level = (before + middle + after) / 3
    seen = level > 0
    count = seen.sum(axis=-2, keepdims=True)

    def mean(terms: np.ndarray) -> np.ndarray:
        return xp.sum(terms, axis=-2, where=seen, keepdims=True) / count

    with np.errstate(all="ignore"):
        log_level = xp.log(level)
        log_level = log_level - mean(log_level)
        relative = ((before - 2 * middle + after) / level) ** 2
        log_odds = count / 2 * xp.log(mean(relative * xp.exp(2 * log_level)) / mean(relative))
        grows = (log_odds > _LOG_ODDS) & (mean(log_level**2) > _LEAST_SPREAD**2)
    return xp.asarray(grows.any(axis=(-2, -1)) & ~(values <= 0).any(axis=(-2, -1)))


def weekend_gaps(times: Float[np.ndarray, " rows"]) -> Fault | None:
    """The warning for numeric times, as the user gave them, that are dates without weekends."""
    if (clock := _weekday_clock(times)) is None:
        return None
    return Fault(
        "weekend_gaps",
        "The times look like weekdays in {clock}. Time is counted in that unit, and weekends "
        "count as gaps, which biases H if nothing moves on those days. For trading time, pass "
        "the time between rows, such as {daily} for daily rows.",
        clock=clock,
        daily=Phrase("dt=1/252", "--dt 1/252"),
    )


def ticks_per_day(times: Float[np.ndarray, " rows"]) -> int | None:
    """The length of a day, if numeric times are dates without weekends."""
    return _CLOCKS.get(_weekday_clock(times) or "")


def _weekday_clock(times: Float[np.ndarray, " rows"]) -> str | None:
    """The clock by which the times are regular, at least daily, and leave out Saturdays."""
    times = np.unique(times[np.isfinite(times)])
    if len(times) < 10:
        return None
    steps = np.diff(times)
    usual = np.median(steps)
    if np.mean(np.abs(steps / usual - 1) < 0.25) < 0.6:
        return None
    for clock, day in _CLOCKS.items():
        # Frame numbers can pass for day numbers, so those must show more weekends.
        origin, shortest = (_SPREADSHEET_1970, 27) if day == 1 else (0, 13)
        days = times / day - origin
        if usual > 1.05 * day or np.ptp(days) < shortest or (day == 1 and times[0] < 10_000):
            continue
        # Day 0 was a Thursday. Where Saturday lies in UTC depends on the exchange's time zone.
        saturdays = min(np.mean((days - start) % 7 < 1) for start in (1.5, 1.96))
        if saturdays < 0.01 and len(np.unique(np.floor(days))) > np.ptp(days) / 2:
            return clock
    return None

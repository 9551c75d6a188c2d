"""What a column's name says about its role."""

import re

_TIME_RANKS = (
    {"time", "date", "datetime", "timestamp", "dateid", "positiont", "zeit", "datum", "fecha"},
    {"t", "times", "dates", "seconds", "sec", "secs", "temps", "tiempo", "elapsed", "period"},
    {"year", "month", "week", "day", "hour", "minute", "years", "days", "hours", "minutes", "jahr"},
    {"frame", "frames", "framenumber", "frameid", "slice", "timepoint", "timestep", "step"},
)
_TIME_UNITS = {"s", "ms", "us", "μs", "ns", "sec", "seconds", "min", "h", "days", "years", "utc"}
_TIME_PHRASES = {("elapsed", "time"), ("trade", "date"), ("observation", "date"), ("unix", "time")}
_TRACK = re.compile(
    r"(?:track|trajectory|traj|particle|path|cell|molecule|object|subject|series|run|replicate"
    r"|ticker|symbol|asset|permno)(?:id|no|nr|n|number|index|name)?|id"
)


def plain(name: str) -> str:
    """The name without case, unit, spaces and punctuation."""
    return "".join(_words(name))


def time_rank(name: str) -> int | None:
    """How surely `name` is that of a time column, 0 being the surest. None if it is not."""
    words = _words(name)
    for rank, names in enumerate(_TIME_RANKS):
        if "".join(words) in names:
            return rank
    if len(words) == 2 and words[0] in ("time", "t") and words[1] in _TIME_UNITS:
        return 1
    return 1 if len(words) == 2 and tuple(words) in _TIME_PHRASES else None


def is_counter_name(name: str) -> bool:
    """Whether `name` is that of a count of frames or steps."""
    return plain(name) in _TIME_RANKS[-1]


def is_track_name(name: str) -> bool:
    """Whether `name` is one that tells tracks or securities apart."""
    return bool(_TRACK.fullmatch(plain(name)))


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"[(\[].*?[)\]]", "", name.casefold()))

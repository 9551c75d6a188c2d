"""What the name of a column, or of a level of an index, says about its role."""

import re
from functools import lru_cache

# The names of time columns, from the surest to the least sure.
_TIME_NAMES = (
    "time date datetime timestamp dateid positiont zeit datum fecha",
    "t times dates seconds sec secs temps tiempo elapsed period elapsedtime tradedate"
    " observationdate unixtime timeperiod",
    "year month week day hour minute years days hours minutes jahr",
)
_TIME_WITH_UNIT = re.compile(r"(?:time|t) (?:s|ms|us|μs|ns|sec|seconds|min|h|days|years|utc)")
_NUMBER = "(?:id|no|nr|n|nº|num|number|idx|index)"
_FRAME = re.compile(
    rf"(?:frame|slice|timepoint|timestep|step){_NUMBER}?|frames|t(?:ime)?(?:idx|index)"
)
_TRACK_WORDS = (
    "(?:track|trajectory|traj|particle|path|cell|molecule|object|subject|series|run|replicate"
    "|ticker|symbol|asset|permno)"
)
_TRACK = re.compile(rf"{_TRACK_WORDS}(?:{_NUMBER}|name)?|{_NUMBER}(?:of)?{_TRACK_WORDS}|id")


@lru_cache(1024)
def words_of(name: str) -> tuple[str, ...]:
    """The words of a name in lower case, without punctuation or a unit in brackets."""
    return tuple(re.findall(r"[^\W_]+", re.sub(r"[(\[].*?[)\]]", "", name[:200].casefold())))


def plain(name: str) -> str:
    """The name without case, unit, spaces and punctuation."""
    return "".join(words_of(name))


def time_rank(name: str) -> int | None:
    """How surely `name` is that of a time column, 0 being the surest. None if it is not."""
    for rank, names in enumerate(_TIME_NAMES):
        if plain(name) in names.split():
            return rank
    if _TIME_WITH_UNIT.fullmatch(" ".join(words_of(name))):
        return 1
    return len(_TIME_NAMES) if is_frame_name(name) else None


def is_time_name(name: str) -> bool:
    """Whether `name` is that of a column of times, dates or frame numbers."""
    return time_rank(name) is not None


def is_frame_name(name: str) -> bool:
    """Whether `name` is that of a count of frames or steps."""
    return bool(_FRAME.fullmatch(plain(name)))


def is_date_name(name: str) -> bool:
    """Whether `name` says that the column holds dates or months."""
    return bool(re.search(r"dat[eu]|fecha|mon(th|at)|yyyy", plain(name)))


def is_track_name(name: str) -> bool:
    """Whether `name` is that of a column that tells tracks or securities apart."""
    return bool(_TRACK.fullmatch(plain(name)))

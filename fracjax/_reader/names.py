"""What a column's name says about its role."""

import re
from functools import lru_cache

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

_PRICES = ("adjclose", "adjustedclose", "close", "closelast", "settle", "last", "p", "price")
_MEASURES = (
    "schluss",
    "schlusskurs",
    "kurs",
    "positionx",
    "x",
    "value",
    "level",
    "average",
    "mean",
)
_AUXILIARY = re.compile(
    r"vol|volume|volumen|turnover|trades|openint|change|count|n|num|ndays|flags?|quality|status"
    r"|code|id|index|err|error|std|sd|sdev|stdev|se|unc|uncertainty|lat|latitude|lon|longitude"
)
_GRAMMAR = re.compile(
    r"the|an|of|and|or|for|from|with|without|over|under|by|per|in|on|at|to|as|into|between|since"
    r"|during|after|before|versus|vs|via|is|are|was|were|be|has|have|not|this|these|that|here|our"
    r"|against|about|across|along|through|using|taken|measured|my|we|all|each|below|der|das|und|von|mit|für|über|les|des|du|et|pour|del|los"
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
    return 1 if len(words) == 2 and words in _TIME_PHRASES else None


def is_counter_name(name: str) -> bool:
    """Whether `name` is that of a count of frames or steps."""
    return plain(name) in _TIME_RANKS[-1]


def is_date_name(name: str) -> bool:
    """Whether `name` says that the column holds dates or months."""
    return bool(re.search(r"dat[eu]|fecha|mon(th|at)|yyyy", plain(name)))


def value_rank(name: str) -> int:
    """How likely `name` is that of the series that a file is about, 0 being the likeliest."""
    likely, words = _PRICES + _MEASURES, _words(name)
    if plain(name) in likely:
        return likely.index(plain(name))
    if any(map(_AUXILIARY.fullmatch, words)):
        return 3 * len(likely)
    within = [rank for rank, word in enumerate(likely) if word in words]
    return len(likely) + min(within, default=len(likely))


def is_prose(words: list[str]) -> bool:
    """Whether a line, split at its spaces, is a sentence or a title and not a row of names."""
    if not words or any(word.endswith((",", ":", ";")) for word in words):
        return True
    if is_track_name(words[0]) or time_rank(words[0]) is not None:
        # "t in out" is a header, and "Time of flight" is not.
        return any(
            word.lower() in ("of", "the", "is", "and", "for", "series") for word in words[1:]
        )
    # Short names such as At, IN and OR are no grammar.
    grammar = [word for word in words[1:] if word.islower() or len(word) > 2 or word == "Of"]
    return any(_GRAMMAR.fullmatch(word.lower()) for word in grammar) or words[0] in ("The", "This")


def is_clauses(cells: list[str]) -> bool:
    """Whether a line, split at its commas, is a sentence such as "Made in May, over time"."""
    first, *rest = (cell.split() or [""] for cell in cells)
    if len(first) < 2 or time_rank(cells[0]) is not None:
        return False
    return any(len(words) > 1 and _GRAMMAR.fullmatch(words[0]) for words in rest)


def is_sentence_case(words: list[str]) -> bool:
    """Whether a line has the capitals of "Global sea level", which a header rarely has."""
    first, *rest = words
    if is_track_name(first) or time_rank(first) is not None or not first[:1].isupper():
        return False
    ordinary = [
        word for word in rest if re.fullmatch(r"[^\W\d_]{3,}[.!]?", word) and word.islower()
    ]
    return ordinary == rest and (len(rest) > 1 or rest == ["data"])


def is_track_name(name: str) -> bool:
    """Whether `name` is one that tells tracks or securities apart."""
    return bool(_TRACK.fullmatch(plain(name)))


@lru_cache(1024)
def _words(name: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W_]+", re.sub(r"[(\[].*?[)\]]", "", name[:200].casefold())))

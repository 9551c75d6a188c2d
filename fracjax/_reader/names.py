"""What a column's name says about its role."""

import re

from fracjax._data.names import is_track_name, plain, time_rank, words_of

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


def value_rank(name: str) -> int:
    """How likely `name` is that of the series that a file is about, 0 being the likeliest."""
    likely, words = _PRICES + _MEASURES, words_of(name)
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

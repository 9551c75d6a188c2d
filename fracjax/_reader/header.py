"""Telling the header from the titles, units and comments above a table, and naming the columns."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

from fracjax._core.errors import InputError
from fracjax._data.names import is_time_name, is_track_name, plain
from fracjax._reader.cells import TYPED, Kind, Row, carried_on, cell_at, is_comment, kind_of, tidy
from fracjax._reader.text import DELIMITERS, WHITESPACE, split_lines

_GRAMMAR = re.compile(
    r"the|an|of|and|or|for|from|with|without|over|under|by|per|in|on|at|to|as|into|between|since"
    r"|during|after|before|versus|vs|via|is|are|was|were|be|has|have|not|this|these|that|here|our"
    r"|against|about|across|along|through|using|taken|measured|my|we|all|each|below"
    r"|der|das|und|von|mit|für|über|les|des|du|et|pour|del|los"
)


class Evidence(NamedTuple):
    """What a row is judged against."""

    kinds: list[Kind]
    """What each column of the data holds."""
    wanted: set[str]
    """The plain form of the column names that the user asked for."""
    spaced: bool
    """Whether spaces separate the cells, so that any sentence splits into cells too."""

    def asked_for(self, cells: list[str]) -> bool:
        """Whether a cell is a name that the user asked for."""
        return any(cell and plain(cell) in self.wanted for cell in cells)

    def familiar(self, cells: list[str]) -> bool:
        """Whether a cell is such a name, or that of a time column."""
        return self.asked_for(cells) or any(map(is_time_name, cells))

    def stands_above_columns(self, cells: list[str]) -> bool:
        """Whether a row has its cells above the columns, and is not free text that was split."""
        if not (self.spaced or is_comment(cells[0])):
            return True
        cells = uncomment(cells)
        return len(cells) == len(self.kinds) and not (self.spaced and _is_sentence(cells))


class _Merit(NamedTuple):
    """How well a row would serve as the header. An earlier field outweighs all later ones."""

    named_columns: int
    is_no_label: bool
    """Metadata open with a label such as "Source:"."""
    is_familiar: bool
    opens_with_time: bool
    """Of a header in several rows, the one that names the first column as the time is whole."""
    is_no_comment: bool
    is_no_wider: bool
    blank_lines_above: int


def find_header(above: list[Row], evidence: Evidence) -> Row | None:
    """The row that best names the columns, or the first of several that are as good."""
    gaps = accumulate(
        row[0] > last[0] + 1 for last, row in zip([(0, []), *above], above, strict=False)
    )
    merits = [(_merit(row[1], evidence, gap), row) for row, gap in zip(above, gaps, strict=True)]
    ranked = [(merit, row) for merit, row in merits if merit is not None]
    return max(ranked, key=lambda pair: pair[0])[1] if ranked else None


def packed_header(above: list[Row], evidence: Evidence) -> Row | None:
    """A header that lies in one cell, because it was quoted whole or has a separator of its own.

    A title may split into the right number of words too, so the names must be familiar.
    """
    for line, (first, *rest) in reversed(above):
        for delimiter in () if any(rest) else (*DELIMITERS, WHITESPACE):
            try:
                ((_, cells),) = split_lines([uncomment([first])[0]], delimiter)
            except InputError:
                continue
            free_text = delimiter == WHITESPACE or f"{delimiter} " in first
            known = evidence.asked_for(cells) if free_text else evidence.familiar(cells)
            fits = 1 < len(cells) == len(_trim(evidence.kinds, "missing"))
            if known and fits and not _is_sentence(cells) and not _has_data(cells):
                return line, cells
    return None


def column_names(cells: list[str], first_column: list[str], evidence: Evidence) -> list[str]:
    """The header's names, moved over where it leaves out R's row names or a time of day."""
    kinds, spaced = evidence.kinds, evidence.spaced
    names = list(map(tidy, _trim(cells, "")))
    if len(cells) != len(kinds) - 1 or kinds[-1] == "missing":
        return names
    if spaced and "clock" in kinds[1:]:
        names.insert(kinds.index("clock"), "")
        return names
    counts_rows = first_column == [str(row + 1) for row in range(len(first_column))]
    unnamed_first = (spaced and counts_rows) if is_time_name(names[0]) else (spaced or counts_rows)
    return ["", *names] if unnamed_first else names


def qualified(names: list[str], rows: list[list[str]]) -> list[str]:
    """The names, with those that repeat told apart by the `rows` of a tall header: "nose x".

    A time column keeps its name, by which it is recognised.
    """
    counts = Counter(names)
    alike = [
        column
        for column, name in enumerate(names)
        if name and counts[name] > 1 and not is_time_name(name)
    ]
    longer = dict.fromkeys(alike, "")
    for cells in rows:
        if cells is not names and _has_data(cells):
            continue
        spread = carried_on(cells + [""] * len(names))
        trial = {column: tidy(f"{name} {spread[column]}") for column, name in longer.items()}
        if len(set(trial.values())) > len(set(longer.values())):
            longer = trial
    better = [longer.get(column, name) for column, name in enumerate(names)]
    return better if len(set(longer.values())) > len({names[c] for c in alike}) else names


def uncomment(cells: list[str]) -> list[str]:
    """The row without the mark that makes it a comment."""
    return [cells[0].lstrip("#%/ "), *cells[1:]] if is_comment(cells[0]) else cells


def _merit(row: list[str], evidence: Evidence, blank_lines_above: int) -> _Merit | None:
    """The merit of a row, or None if it cannot be the header."""
    kinds, spaced = evidence.kinds, evidence.spaced
    cells, commented = uncomment(row), is_comment(row[0])
    used = [column for column, kind in enumerate(kinds) if kind != "missing"]
    named = sum(bool(cell_at(cells, column)) for column in used)
    if named and not cell_at(cells, used[0]):
        named += 1  # An index often has no name.
    if spaced and not commented and len(cells) == len(kinds) - 1:
        named, evidence = named + 1, evidence._replace(kinds=kinds[1:])  # As R writes row names.
    if spaced:
        is_text = _is_sentence_case(cells) and (commented or not evidence.familiar(cells))
    else:
        is_text = _is_clauses(cells) or (not commented and named < min(2, len(used)))
    is_rule = not any(map(str.isalnum, "".join(cells))) or cells[0].lower().startswith("sep=")
    if is_text or is_rule or not evidence.stands_above_columns(row):
        return None
    familiar = evidence.familiar(cells) and not _has_data(cells)
    whole = is_time_name(cells[0]) and (not evidence.wanted or evidence.asked_for(cells))
    return _Merit(
        named_columns=named,
        is_no_label=not cells[0].endswith(":"),
        is_familiar=familiar,
        opens_with_time=familiar and whole,
        is_no_comment=not commented,
        is_no_wider=len(_trim(cells, "")) <= len(kinds),
        blank_lines_above=blank_lines_above,
    )


def _has_data(cells: list[str]) -> bool:
    return any(kind_of(cell) in TYPED for cell in cells)


def _is_sentence(words: list[str]) -> bool:
    """Whether a line, split at its spaces, has the punctuation or the small words of a sentence."""
    if not words or any(word.endswith((",", ":", ";")) for word in words):
        return True
    first, *rest = words
    if is_track_name(first) or is_time_name(first):
        # "t in out" is a header, and "Time of flight" is not.
        return any(word.lower() in ("of", "the", "is", "and", "for", "series") for word in rest)
    # Short names such as At, IN and OR are no grammar.
    grammar = [word for word in rest if word.islower() or len(word) > 2 or word == "Of"]
    return any(_GRAMMAR.fullmatch(word.lower()) for word in grammar) or first in ("The", "This")


def _is_clauses(cells: list[str]) -> bool:
    """Whether a line, split at its commas, is a sentence such as "Made in May, over time"."""
    first, *rest = (cell.split() or [""] for cell in cells)
    if len(first) < 2 or is_time_name(cells[0]):
        return False
    return any(len(words) > 1 and _GRAMMAR.fullmatch(words[0]) for words in rest)


def _is_sentence_case(words: list[str]) -> bool:
    """Whether a line has the capitals of "Global sea level", which a header rarely has."""
    first, *rest = words
    if is_track_name(first) or is_time_name(first) or not first[:1].isupper():
        return False
    ordinary = all(re.fullmatch(r"[^\W\d_]{3,}[.!]?", word) and word.islower() for word in rest)
    return ordinary and (len(rest) > 1 or rest == ["data"])


def _trim(cells: Sequence[str], empty: str) -> Sequence[str]:
    """The cells up to the last that is not `empty`."""
    return cells[: max((column + 1 for column, c in enumerate(cells) if c != empty), default=0)]

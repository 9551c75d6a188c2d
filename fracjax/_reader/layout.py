"""Finding the header and the first data row among a file's opening rows."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from fracjax._core.errors import InputError, warn
from fracjax._reader.advice import refusal
from fracjax._reader.cells import Row, is_comment, kind_of
from fracjax._reader.names import is_clauses, is_prose, is_sentence_case, plain, time_rank
from fracjax._reader.numbers import MISSING
from fracjax._reader.rows import SAMPLE_ROWS, Rows
from fracjax._reader.text import WHITESPACE

_SAMPLE_CELLS = 100_000
_TYPED = ("number", "date", "clock")
_NUMERIC_START = re.compile(r"[+-]?[.,]?\d")


@dataclass(frozen=True)
class TableLayout:
    """The shape of a table, as its opening rows show it."""

    names: list[str]
    """One per column; empty where the header has none, or there is no header."""
    other_names: list[list[str]]
    """Per column, its cells in further header rows."""
    kinds: list[str]
    sample: list[list[str]]
    """Per column, its cells in the opening data rows."""
    key: int
    """The first column of dates or numbers, by which data rows are recognised."""
    start: int
    """The line of the first data row."""
    header: int | None
    """The line of the header."""
    may_be_title: bool
    """Whether the header is three or more plain words that only spaces set apart."""
    skipped: list[Row]
    """The rows above the data, other than the header."""

    def name(self, column: int) -> str | int:
        """A column's name, or else its position."""
        return self.names[column] or column

    def key_for(self, column: int) -> str | int:
        """What to pass to select a column: its name, unless another has the same."""
        return self.name(column) if self.names.count(self.names[column]) == 1 else column

    def label(self, column: int) -> str:
        """A column as messages show it."""
        return repr(self.name(column))


def find_layout(rows: Rows, wanted: list[str], missing: frozenset[str]) -> TableLayout:
    """The layout of `rows`. The column names that the user `wanted` help to tell the header."""
    head = list(_opening(rows))
    if not any(any(cells) for _, cells in head):
        if rows.first > 1:
            cause = "The file has nothing from line {first} to the end of the range. Check {lines}."
            raise refusal("no_data", cause, first=rows.first)
        raise InputError("The file is empty. Check that it was saved or downloaded in full.")
    found = [_kinds(cells, missing) for _, cells in head]
    if rows.named:
        found[0] = []
    key, kinds = _profile(found)
    spaced = rows.delimiter == WHITESPACE
    start = _first_data_row(head, found, key, kinds, wanted)
    above = [row for row in head[:start] if any(row[1])]
    header = head[0] if rows.named else _find_header(above, kinds, wanted, spaced)
    body = [
        cells
        for (_, cells), row in zip(head[start:], found[start:], strict=True)
        if _at(row, key) in (kinds[key], "missing") and row
    ]
    names = _names(_uncomment(header[1]), kinds, body, spaced) if header else []
    width = max(len(kinds), len(names))
    if names and not spaced:
        # Filled cells past the header's end are an error, not a column.
        width = max(len(names), min(len(header[1] if header else []), width))
    lower = [cells for line, cells in above if header and line > header[0]]
    # Words that do not stand one above each column name none.
    lower = [
        cells for cells in lower if _fits(cells, kinds, spaced) or not _is_loose(cells, spaced)
    ]
    names, kinds = (names + [""] * width)[:width], (kinds + ["missing"] * width)[:width]
    for cells in lower:
        if not any(cells[1:]) and time_rank(cells[0]) is not None and kinds[0] == "date":
            names[0] = cells[0]  # pandas puts the index's name on a row of its own.
    lower += [_uncomment(header[1])] if header and not spaced else []
    if above and above[-1] is not header and _resembles_data(above[-1][1], kinds):
        warn(
            f"Line {above[-1][0]} ({excerpt(above[-1][1])}) was skipped as a note above the "
            "data. If it is data, correct it."
        )
    elif (
        header and header is above[-1] and not rows.named and _may_be_data(header[1], kinds, wanted)
    ):
        warn(
            f"Line {header[0]} ({excerpt(header[1])}) was taken for the header. "
            "If it is data, correct it."
        )
    may_be_title = spaced and len(names) > 2 and all(n.isalpha() and len(n) > 2 for n in names)
    if may_be_title and header and is_comment(header[1][0]) and not _known_names(names, []):
        _question_title(header, names, wanted)
    return TableLayout(
        names=names,
        other_names=[[_at(cells, column) for cells in lower] for column in range(width)],
        kinds=kinds,
        sample=[[_at(cells, column) for cells in body] for column in range(width)],
        key=key,
        start=head[start][0],
        header=header[0] if header else None,
        may_be_title=may_be_title,
        skipped=[row for row in above if row is not header],
    )


def excerpt(cells: list[str]) -> str:
    """The start of a row, for a message."""
    return repr(" ".join(filter(None, cells))[:60])


def starts_like_number(cell: str) -> bool:
    """Whether `cell` may be a mistyped number or date, as opposed to a word."""
    return bool(_NUMERIC_START.match(cell))


def _opening(rows: Rows) -> Iterator[Row]:
    """The rows that are inspected, which are fewer if they are very wide, less blank ones."""
    count = 0
    for number, (line, cells) in enumerate(islice(rows.read(), SAMPLE_ROWS)):
        if any(cells) or cells == [""]:
            yield line, cells
        count += len(cells) - cells.count("")
        if count > _SAMPLE_CELLS and number > 5:
            return


def _question_title(header: Row, names: list[str], wanted: list[str]) -> None:
    """A comment such as "Global Sea Level" that names no time may name no column either."""
    chosen = [column for column, name in enumerate(names) if plain(name) in map(plain, wanted)]
    if chosen:
        warn(
            f"The comment on line {header[0]} ({excerpt(names)}) was taken for the header, so "
            f"{names[chosen[0]]!r} is the column at position {chosen[0]}. If it is a title, "
            "choose columns by position."
        )


def _at(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _kinds(cells: list[str], missing: frozenset[str]) -> list[str]:
    if is_comment(cells[0]):
        return []
    kinds = [kind_of(cell) for cell in cells]
    return [
        "missing" if kind == "text" and cell.lower() in missing else kind
        for cell, kind in zip(cells, kinds, strict=True)
    ]


def _profile(found: list[list[str]]) -> tuple[int, list[str]]:
    """The key column and each column's kind, by a vote of the rows that hold dates or numbers."""
    votes: Counter[tuple[int, str]] = Counter()
    for row in reversed(found):
        typed = [(column, kind) for column, kind in enumerate(row) if kind in _TYPED]
        if typed:
            votes[typed[0]] += len(typed) ** 2
    if not votes:
        raise refusal(
            "no_data",
            "No data rows were found. The file must be a table with one observation a row, its "
            "cells separated by commas, semicolons, tabs, bars or spaces. If it starts after "
            f"line {SAMPLE_ROWS:,}, give its first and last line with {{lines}}.",
        )
    (key, key_kind), _ = votes.most_common(1)[0]
    body = [row for row in found if _at(row, key) == key_kind]
    lengths = Counter(map(len, body))
    kinds = []
    for column in range(max(lengths, key=lambda length: (lengths[length] * length, length))):
        seen = Counter(_at(row, column) for row in body)
        typed_kind = max(_TYPED, key=seen.__getitem__)
        if seen[typed_kind] and 2 * seen[typed_kind] >= seen["text"]:
            kinds.append(typed_kind)
        else:
            kinds.append("text" if seen["text"] else "missing")
    return key, kinds


def _first_data_row(
    head: list[Row], found: list[list[str]], key: int, kinds: list[str], wanted: list[str]
) -> int:
    typed = [column for column, kind in enumerate(kinds) if kind in _TYPED]
    matches = [sum(_at(row, column) == kinds[column] for column in typed) for row in found]
    keyed = [row for row in range(len(head)) if _at(found[row], key) == kinds[key]]
    start = max(keyed, key=lambda row: min(matches[row], 2))
    # Metadata can have the shape of data. A first header just below them gives them away.
    for row, (_, cells) in enumerate(head[: start + 20]):
        if found[row] and not matches[row] and all(_at(cells, column) for column in typed):
            if not _known_names(cells, wanted):
                continue
            if row > start and keyed[-1] > row:
                warn(
                    f"Line {head[start][0]} ({excerpt(head[start][1])}) was skipped because it "
                    f"stands above the header on line {head[row][0]}. If it is data, move it."
                )
                start = next(later for later in keyed if later > row)
            break
    # Rows with gaps or mistakes are data too, and must not pass for notes.
    for row in reversed(range(start)):
        cells = head[row][1]
        if not found[row]:
            continue
        if row == 0 and cells == ["", *map(str, range(len(cells) - 1))] and len(cells) > 1:
            break  # The header that pandas writes for unnamed columns.
        cell = _at(cells, key)
        damaged = matches[row] and (starts_like_number(cell) or cell.lower() in MISSING)
        if not (damaged or _at(found[row], key) == kinds[key] or _all_missing(cells, found[row])):
            break
        start = row
    return start


def _all_missing(cells: list[str], kinds: list[str]) -> bool:
    is_rule = any(cell.startswith("--") for cell in cells)
    return set(kinds) == {"missing"} and not is_rule


def _resembles_data(cells: list[str], kinds: list[str]) -> bool:
    return not is_comment(cells[0]) and any(
        kind in _TYPED and (kind_of(cell) == kind or (starts_like_number(cell) and ":" not in cell))
        for cell, kind in zip(cells, kinds, strict=False)
    )


def _may_be_data(header: list[str], kinds: list[str], wanted: list[str]) -> bool:
    """Whether the header could be a first data row with one mistake."""
    if not header[0] or _known_names(header, wanted) or not _resembles_data(header, kinds):
        return False
    return len(kinds) == 1 or any(kind_of(cell) in _TYPED for cell in header)


def _known_names(cells: list[str], wanted: list[str]) -> bool:
    names = {plain(name) for name in wanted}
    return any(cell and (time_rank(cell) is not None or plain(cell) in names) for cell in cells)


def _uncomment(cells: list[str]) -> list[str]:
    if not is_comment(cells[0]):
        return cells
    return [cells[0].lstrip("#%/ "), *cells[1:]]


def _is_loose(cells: list[str], spaced: bool) -> bool:
    """Whether a row above the data may be free text that happens to split into cells."""
    return spaced or is_comment(cells[0])


def _fits(cells: list[str], kinds: list[str], spaced: bool) -> bool:
    """Whether such a row has a cell for each column, and is no sentence."""
    cells = _uncomment(cells)
    return len(cells) == len(kinds) and not (spaced and is_prose(cells))


def _find_header(above: list[Row], kinds: list[str], wanted: list[str], spaced: bool) -> Row | None:
    """The row that best names the columns; of several as good, the first after any blank line."""
    used = [column for column, kind in enumerate(kinds) if kind != "missing"]
    best, best_score, block, previous = None, None, 0, 0
    for row in above:
        block, previous = block + (row[0] > previous + 1), row[0]
        cells = _uncomment(row[1])
        known, commented = _known_names(cells, wanted), is_comment(row[1][0])
        named = sum(bool(_at(cells, column)) for column in used)
        if named and not _at(cells, used[0]):
            named += 1  # An index often has no name.
        short_by_one = spaced and len(cells) == len(kinds) - 1 and not commented
        fits = len(_trim(cells)) <= len(kinds)
        if _is_loose(row[1], spaced):
            if not _fits(row[1], kinds[short_by_one:], spaced):
                continue
            if spaced and is_sentence_case(cells) and (commented or not known):
                continue
        elif named < min(2, len(used)):
            continue
        if not spaced and is_clauses(cells):
            continue
        if not any(map(str.isalnum, "".join(cells))) or cells[0].lower().startswith("sep="):
            continue
        words = not any(kind_of(cell) in _TYPED for cell in cells)
        labelled = cells[0].endswith(":")
        # Of a header in several rows, the one that names the first column as the time is whole.
        asked_for = not wanted or any(plain(cell) in map(plain, wanted) for cell in cells)
        familiar = (known and words) * (1 + (asked_for and time_rank(cells[0]) is not None))
        score = (named + short_by_one, not labelled, familiar, not commented, fits, block)
        if best_score is None or score > best_score:
            best, best_score = row, score
    return best


def _names(cells: list[str], kinds: list[str], body: list[list[str]], spaced: bool) -> list[str]:
    """The header's names, moved over where it leaves out row names or a time of day."""
    names = [" ".join(cell.split()) for cell in _trim(cells)]
    if len(cells) != len(kinds) - 1 or kinds[-1] == "missing":
        return names
    if spaced and "clock" in kinds[1:]:
        names.insert(kinds.index("clock"), "")
        return names
    counts_rows = [row[0] for row in body] == [str(row + 1) for row in range(len(body))]
    if (spaced or counts_rows) and time_rank(names[0]) is None:
        return ["", *names]
    return ["", *names] if spaced and counts_rows else names


def _trim(cells: list[str]) -> list[str]:
    filled = [column for column, cell in enumerate(cells) if cell]
    return cells[: filled[-1] + 1] if filled else []

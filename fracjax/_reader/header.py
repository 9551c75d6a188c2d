"""Telling the header from the titles, units and comments above a table."""

from fracjax._core.errors import warn
from fracjax._data.names import plain, time_rank
from fracjax._reader.cells import TYPED, Row, cell_at, excerpt, is_comment, kind_of
from fracjax._reader.names import is_clauses, is_prose, is_sentence_case


def find_header(above: list[Row], kinds: list[str], wanted: list[str], spaced: bool) -> Row | None:
    """The row that best names the columns; of several as good, the first after any blank line."""
    used = [column for column, kind in enumerate(kinds) if kind != "missing"]
    best, best_score, block, previous = None, None, 0, 0
    for row in above:
        block, previous = block + (row[0] > previous + 1), row[0]
        cells = uncomment(row[1])
        known, commented = known_names(cells, wanted), is_comment(row[1][0])
        named = sum(bool(cell_at(cells, column)) for column in used)
        if named and not cell_at(cells, used[0]):
            named += 1  # An index often has no name.
        short_by_one = spaced and len(cells) == len(kinds) - 1 and not commented
        fits = len(_trim(cells)) <= len(kinds)
        if is_loose(row[1], spaced):
            if not fits_columns(row[1], kinds[short_by_one:], spaced):
                continue
            if spaced and is_sentence_case(cells) and (commented or not known):
                continue
        elif named < min(2, len(used)):
            continue
        if not spaced and is_clauses(cells):
            continue
        if not any(map(str.isalnum, "".join(cells))) or cells[0].lower().startswith("sep="):
            continue
        words = not any(kind_of(cell) in TYPED for cell in cells)
        labelled = cells[0].endswith(":")
        # Of a header in several rows, the one that names the first column as the time is whole.
        asked_for = not wanted or any(plain(cell) in map(plain, wanted) for cell in cells)
        familiar = (known and words) * (1 + (asked_for and time_rank(cells[0]) is not None))
        score = (named + short_by_one, not labelled, familiar, not commented, fits, block)
        if best_score is None or score > best_score:
            best, best_score = row, score
    return best


def header_names(
    cells: list[str], kinds: list[str], body: list[list[str]], spaced: bool
) -> list[str]:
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


def question_title(header: Row, names: list[str], wanted: list[str]) -> None:
    """A comment such as "Global Sea Level" that names no time may name no column either."""
    chosen = [column for column, name in enumerate(names) if plain(name) in map(plain, wanted)]
    if chosen:
        warn(
            f"The comment on line {header[0]} ({excerpt(names)}) was taken for the header, so "
            f"{names[chosen[0]]!r} is the column at position {chosen[0]}. If it is a title, "
            "choose columns by position."
        )


def known_names(cells: list[str], wanted: list[str]) -> bool:
    names = {plain(name) for name in wanted}
    return any(cell and (time_rank(cell) is not None or plain(cell) in names) for cell in cells)


def is_loose(cells: list[str], spaced: bool) -> bool:
    """Whether a row above the data may be free text that happens to split into cells."""
    return spaced or is_comment(cells[0])


def fits_columns(cells: list[str], kinds: list[str], spaced: bool) -> bool:
    """Whether such a row has a cell for each column, and is no sentence."""
    cells = uncomment(cells)
    return len(cells) == len(kinds) and not (spaced and is_prose(cells))


def uncomment(cells: list[str]) -> list[str]:
    if not is_comment(cells[0]):
        return cells
    return [cells[0].lstrip("#%/ "), *cells[1:]]


def _trim(cells: list[str]) -> list[str]:
    filled = [column for column, cell in enumerate(cells) if cell]
    return cells[: filled[-1] + 1] if filled else []

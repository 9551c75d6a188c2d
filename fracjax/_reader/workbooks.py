"""The rows of one sheet of an .xlsx, .ods or .xls workbook."""

import io
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

from fracjax._core.errors import InputError
from fracjax._core.faults import Option
from fracjax._reader.advice import refusal
from fracjax._reader.cells import Row, cell_text
from fracjax._reader.extent import check_extent, check_sparse
from fracjax._reader.numbers import is_number
from fracjax._reader.source import XLS, choose_sheet

Sheets = tuple[list[str], Callable[[str], Iterator[Sequence[object]]]]
"""The names of the sheets, and a reader of one's rows from A1. An empty cell is an empty text."""


def sheet_rows(content: bytes, sheet: str | int | None) -> tuple[str, Callable[[], Iterator[Row]]]:
    """The name of the chosen sheet, or of the only one with data, and a reader of its rows."""
    try:
        names, values = _open_xls(content) if content.startswith(XLS) else _open_zipped(content)
        name = _only_table(names, values) if sheet is None else choose_sheet(names, sheet)
        rows = list(_as_text(values(name)))
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # Damage shows anywhere, and a panic in Rust is no Exception.
        raise InputError(
            f"The workbook is damaged or has a password ({error}). Save it as plain .xlsx or CSV."
        ) from None
    # Rows are kept without their empty ends, which may be most of the sheet.
    width = max((len(cells) for _, cells in rows), default=0)
    return name, lambda: ((n, cells and cells + [""] * (width - len(cells))) for n, cells in rows)


def _open_zipped(content: bytes) -> Sheets:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    check_extent(content)
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))

    def values(name: str) -> Iterator[Sequence[object]]:
        page = book.get_sheet_by_name(name)
        if page.start is not None:
            margin = [""] * page.start[1]
            yield from (margin + row[-page.width :] for row in page.iter_rows())

    sheets = book.sheets_metadata
    return [sheet.name for sheet in sheets if sheet.typ == SheetTypeEnum.WorkSheet], values


def _open_xls(content: bytes) -> Sheets:
    # Unlike calamine, xlrd can leave out the empty part of a sheet.
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, logfile=io.StringIO(), on_demand=True, ragged_rows=True
    )

    def value(cell: xlrd.sheet.Cell) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return "" if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def values(name: str) -> Iterator[Sequence[object]]:
        page = book.sheet_by_name(name)
        filled = sum(
            page.row_len(row) - page.row_values(row).count("") for row in range(page.nrows)
        )
        check_sparse(page.nrows, page.ncols, filled)
        yield from (list(map(value, row)) for row in page.get_rows())

    return book.sheet_names(), values


def _only_table(names: list[str], values: Callable[[str], Iterator[Sequence[object]]]) -> str:
    def holds_table(name: str) -> bool:
        rows = islice(_as_text(values(name)), 200)
        return sum(any(map(is_number, filter(None, cells))) for _, cells in rows) > 1

    tables = list(filter(holds_table, names)) if len(names) > 1 else names
    if len(tables) > 1:
        raise refusal(
            "several_sheets",
            "The workbook has data on the sheets {names}. Name one, such as {first}.",
            names=", ".join(map(repr, tables)),
            first=Option("sheet", tables[0]),
        )
    return (tables or names)[0]


def _as_text(rows: Iterator[Sequence[object]]) -> Iterator[Row]:
    for number, values in enumerate(rows, 1):
        cells = [] if values.count("") == len(values) else list(map(cell_text, values))
        while cells and not cells[-1]:
            cells.pop()
        yield number, cells

"""Measuring the sheets of an .xlsx or .ods workbook before they are loaded.

calamine holds a sheet as a full rectangle with a copy of each text, and ends the process if that
cannot be allocated. A few stray or repeated cells can ask for any amount.
"""

import io
import zipfile
from functools import lru_cache
from xml.parsers import expat

from fracjax._core.errors import InputError
from fracjax._core.limits import MAX_OBSERVATIONS
from fracjax._reader.source import check_size

MAX_SPARSE_CELLS = 500_000
"""The most cells, empty ones included, in a rectangle from A1 that is less than 2% filled."""


def check_extent(content: bytes) -> None:
    """Refuse a workbook whose sheets would take far more memory than its size suggests."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
        check_size(sum(member.file_size for member in members), len(content))
        if "xl/workbook.bin" in archive.namelist():
            raise InputError("The .xlsb format is not read. Save the workbook as .xlsx or CSV.")
        scan = _Scan(len(content))
        # Shared texts come first, since cells refer to them.
        for member in sorted(members, key=lambda m: "sharedstrings" not in m.filename.lower()):
            name = member.filename.lower()
            if name == "content.xml" or (name.startswith("xl/") and name.endswith(".xml")):
                parser = expat.ParserCreate()
                parser.buffer_text = True
                parser.StartElementHandler, parser.EndElementHandler = scan.start, scan.end
                parser.CharacterDataHandler = scan.characters
                with archive.open(member) as file:
                    parser.ParseFile(file)


def check_sparse(height: int, width: int, filled: int) -> None:
    """Refuse a sheet whose `filled` cells reach too far from A1."""
    if height > MAX_OBSERVATIONS:
        raise InputError(
            f"A sheet has a cell in row {height:,}, past the limit of {MAX_OBSERVATIONS:,} "
            "observations. Delete the cells outside the table."
        )
    if height * width > max(MAX_SPARSE_CELLS, 50 * filled):
        raise InputError(
            f"A sheet spreads {filled:,} values over {height:,} rows and {width:,} columns, past "
            f"the limit of {MAX_SPARSE_CELLS:,} cells for one so empty. Delete the cells outside "
            "the table, or copy the table to a new workbook."
        )


class _Scan:
    """Follows the rows and cells of either format. Rows and columns count from 1."""

    def __init__(self, packed: int) -> None:
        self.packed, self.size = packed, 0
        self.shared: list[int] = []
        """The lengths of the shared texts."""
        self.text, self.spaces, self.has_value, self.is_shared = "", 0, False, False
        self.new_sheet()

    def new_sheet(self) -> None:
        self.row = self.column = self.height = self.width = self.filled = 0
        self.row_repeats = self.cell_repeats = 1

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if ":" in tag:
            tag = tag.rpartition(":")[2]
        if tag == "c":
            place = attributes.get("r")
            if place:
                letters = place.rstrip("0123456789")
                self.row, self.column = int(place[len(letters) :]), _column_number(letters)
            else:
                self.column += 1
            self.text, self.has_value, self.is_shared = "", False, attributes.get("t") == "s"
        elif tag in ("v", "is"):
            self.text, self.has_value = "", True
        elif tag == "row":
            self.row, self.column = int(attributes.get("r", self.row + 1)), 0
            check_sparse(self.row, 0, 0)
        elif tag in ("table-cell", "covered-table-cell"):
            self.cell_repeats = int(attributes.get("table:number-columns-repeated", 1))
            self.column += self.cell_repeats
            self.text, self.spaces = attributes.get("office:string-value", ""), 0
            self.has_value = any(name.endswith(("value", "type", "formula")) for name in attributes)
        elif tag == "table-row":
            self.row_repeats = int(attributes.get("table:number-rows-repeated", 1))
            self.row, self.column = self.row + self.row_repeats, 0
        elif tag == "s":
            self.spaces += int(attributes.get("text:c", 1))
        elif tag == "si":
            self.text = ""
        elif tag in ("sheetData", "table"):
            self.new_sheet()

    def characters(self, text: str) -> None:
        self.text += text

    def end(self, tag: str) -> None:
        if ":" in tag:
            tag = tag.rpartition(":")[2]
        if tag in ("c", "table-cell", "covered-table-cell") and self.has_value:
            copies, length = self.row_repeats * self.cell_repeats, len(self.text) + self.spaces
            if self.is_shared and self.text:
                length = self.shared[int(self.text)]
            self.size += copies * (8 + length)
            self.filled += copies
            if self.row > self.height:
                self.height = self.row
            if self.column > self.width:
                self.width = self.column
        elif tag == "si":
            self.shared.append(len(self.text))
        elif tag in ("sheetData", "table"):
            check_sparse(self.height, self.width, self.filled)
            check_size(self.size, self.packed)


@lru_cache(256)
def _column_number(letters: str) -> int:
    number = 0
    for letter in letters.upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number

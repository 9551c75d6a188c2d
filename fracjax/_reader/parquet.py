"""The rows of a Parquet file."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from fracjax._core.errors import InputError
from fracjax._core.limits import check_observations
from fracjax._reader.cells import Row, cell_text, check_columns
from fracjax._reader.source import check_size

if TYPE_CHECKING:
    import pyarrow


def parquet_rows(content: bytes) -> tuple[list[str], Callable[[], Iterator[Row]]]:
    """The columns' names, and a reader of the rows, which are numbered from 2."""
    try:
        from pyarrow import parquet, types
    except ImportError:
        raise InputError(
            "Reading Parquet needs pyarrow. Run pip install pyarrow, or save the table as CSV."
        ) from None

    with _damage_named():
        file = parquet.ParquetFile(io.BytesIO(content))
        facts, schema = file.metadata, file.schema_arrow
        check_observations(facts.num_rows)
        check_columns(facts.num_columns)
        unpacked = sum(facts.row_group(i).total_byte_size for i in range(facts.num_row_groups))
        check_size(max(unpacked, 8 * facts.num_rows * facts.num_columns), len(content))
        # pandas stores its index last, and writes it first in a CSV file.
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        flat = [field.name for field in schema if not types.is_nested(field.type)]
        names = sorted(flat, key=lambda name: name not in index)
        # A long text that every row repeats then stays one object.
        file = parquet.ParquetFile(io.BytesIO(content), read_dictionary=names)

    def read() -> Iterator[Row]:
        line = 2
        with _damage_named():
            for batch in file.iter_batches(max(1, 50_000 // len(names)), columns=names):
                columns = [_cells(batch.column(name)) for name in names]
                yield from enumerate(map(list, zip(*columns, strict=True)), line)
                line += batch.num_rows

    return ["" if name.startswith("__index_level_") else name for name in names], read


def _cells(array: "pyarrow.Array") -> list[str]:
    """A column as text. Each distinct value of a dictionary is converted once."""
    if not hasattr(array, "dictionary"):
        return list(map(cell_text, array.to_pylist()))
    codes = array.indices.to_pylist()
    texts = {code: cell_text(array.dictionary[code].as_py()) for code in set(codes) - {None}}
    return [texts.get(code, "") for code in codes]


@contextmanager
def _damage_named() -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # pyarrow's errors derive from many built-in types.
        raise InputError(
            f"The Parquet file cannot be read ({error}). Get a new copy, or save it as CSV."
        ) from None

"""Reading a time series from a file as it was saved.

`source` gives bytes. `text`, `workbooks` and `parquet` turn them into `rows` of `cells`. `tables`
stops at the end of the first table, and `layout` finds its `header` and data. `columns` picks
columns with `guesses`, `calendar` and `periods`, and `body` collects them. `numbers`, `dates` and
`times` convert them, and `series` builds the result.
"""

from fracjax._reader.series import read_series

__all__ = ["read_series"]

"""Reading a time series from a file as it was saved.

`_source` gives bytes, `_rows` splits them into cells, `_table` finds the header and the data,
`_columns` picks columns, `_numbers` and `_times` convert them, and `_series` builds the result.
"""

from fracjax._reader.series import read_series

__all__ = ["read_series"]

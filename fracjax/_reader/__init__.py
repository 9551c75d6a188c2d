"""Reading a time series from a file as it was saved, in five steps.

1. Rows. Every format becomes numbered rows of text cells (`rows`, which draws on `source`, `text`,
   `workbooks` and `parquet`).
2. Layout. The rows are cut off after the first table (`tables`). Its opening rows show what each
   column holds and where the data start (`layout`), and the rows above them give names (`header`).
3. Roles. Columns are chosen for the values, the time and the track ids (`columns`), by the user
   or else by their names and content (`guesses`, `calendar`).
4. Body. Those columns are collected into a DataFrame of text, without notes and totals (`body`).
5. Conversion. The text becomes numbers, times and ids (`numbers`, `times`, `tracks`), and `series`
   puts the rows in time order.

A step that has two plausible answers does not guess. It raises an error that names the option
which settles the matter (`advice`).
"""

from fracjax._reader.series import read_series

__all__ = ["read_series"]

"""A pandas index as plain values for JSON, and back."""

from collections.abc import Hashable
from datetime import tzinfo
from typing import Any

import pandas as pd

Stored = dict[str, Any]


def stored_index(index: pd.Index) -> Stored:
    """The index with its type. A label that JSON lacks, such as a date, is written as its text."""
    if isinstance(index, pd.MultiIndex):
        levels = map(index.get_level_values, range(index.nlevels))
        return {"levels": [stored_index(level) for level in levels]}
    if isinstance(index, pd.RangeIndex):
        return {"name": index.name, "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.CategoricalIndex):
        categories = {"categories": stored_index(index.categories), "ordered": index.ordered}
        return {"name": index.name, "codes": index.codes, **categories}
    dtype = str(index.dtype)
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None and index.notna().any():
        dtype = f"datetime64[{index.unit}, {zone_name(index.tz, index.dropna()[0])}]"
    elif index.inferred_type == "date":
        dtype = "date"
    return {"name": index.name, "dtype": dtype, "labels": index.to_numpy(object, na_value=None)}


def index_from(saved: Stored) -> pd.Index:
    """The index as it was saved."""
    if "levels" in saved:
        return pd.MultiIndex.from_arrays([index_from(level) for level in saved["levels"]])
    name = _hashable(saved["name"])
    if "range" in saved:
        return pd.RangeIndex(*saved["range"], name=name)
    if "codes" in saved:
        values = pd.Categorical.from_codes(
            saved["codes"], index_from(saved["categories"]), saved["ordered"]
        )
        return pd.CategoricalIndex(values, name=name)
    return _typed(saved["labels"], saved["dtype"]).rename(name)


def zone_name(zone: tzinfo | str, at: pd.Timestamp) -> str:
    """A time zone's name, or else its offset at this time."""
    name = zone if isinstance(zone, str) else getattr(zone, "key", getattr(zone, "zone", None))
    offset = at.strftime("%z")
    return name or ("UTC" if str(zone) == "UTC" else f"UTC{offset[:3]}:{offset[3:5]}")


def _typed(labels: list[Any], dtype: str) -> pd.Index:
    if dtype == "date":
        return pd.Index(pd.to_datetime(labels).date)
    if dtype.startswith("datetime64") and "," in dtype:
        return pd.to_datetime(labels, utc=True, format="ISO8601").astype(dtype)
    if dtype.startswith("interval"):
        # Each was written as its text, such as "(0.5, 1.0]".
        of_ends, closed = dtype.removeprefix("interval[").removesuffix("]").rsplit(", ", 1)
        pairs = [[None, None] if text is None else text[1:-1].split(", ") for text in labels]
        left, right = (_typed([pair[side] for pair in pairs], of_ends) for side in (0, 1))
        return pd.IntervalIndex.from_arrays(left, right, closed)
    return pd.Index([*map(_hashable, labels)], dtype=object, tupleize_cols=False).astype(dtype)


def _hashable(label: Hashable | list) -> Hashable:
    """JSON has written a tuple as a list."""
    return tuple(map(_hashable, label)) if isinstance(label, list) else label

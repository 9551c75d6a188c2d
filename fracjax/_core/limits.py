"""Size limits, checked before anything is allocated."""

import os

from fracjax._core.errors import InputError

MAX_OBSERVATIONS = 5_000_000
"""Rows in one data set, over all its paths."""

MAX_ARRAY_GB = 4.0
"""The largest single array that a call may build. `FRACJAX_MAX_ARRAY_GB` overrides it."""


def check_observations(count: int) -> None:
    """Refuse a data set of more than `MAX_OBSERVATIONS` rows."""
    if count > MAX_OBSERVATIONS:
        raise InputError(
            f"The data have {count:,} rows, past the limit of {MAX_OBSERVATIONS:,} observations. "
            "Thin the series or fit it in parts."
        )


def check_array(numbers: float, request: str, remedy: str) -> None:
    """Refuse a `request` whose largest array would hold too many 8-byte `numbers`."""
    setting = os.environ.get("FRACJAX_MAX_ARRAY_GB", MAX_ARRAY_GB)
    try:
        limit = float(setting)
    except ValueError:
        raise InputError(f"FRACJAX_MAX_ARRAY_GB must be a number, not {setting!r}.") from None
    size = 8 * numbers / 1e9
    if size > limit:
        shown = f"{size:,.1f}" if size >= 1 else f"{size:.2g}"
        raise InputError(
            f"{request} needs an array of {shown} GB, past the limit of {limit:g} GB. "
            f"{remedy}, or raise the limit with the environment variable FRACJAX_MAX_ARRAY_GB."
        )

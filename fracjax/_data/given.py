"""The types of what users pass as data and as times, before it is checked."""

import datetime
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from jax import Array

Rows: TypeAlias = (
    "np.ndarray | Array | pd.Series | pd.DataFrame | Sequence[float] | Sequence[np.ndarray]"
)
"""Anything with rows: an array, a pandas object, or a list of numbers or of any of these."""

Values: TypeAlias = "Rows | float"
"""What accompanies the data, such as errors: one number, or values for the rows."""

Covariates: TypeAlias = "Mapping[str, Values] | pd.DataFrame | Sequence[Covariates] | None"
"""The covariates by name, or a list of these with one for each path."""

Times: TypeAlias = "Rows | pd.Index"
"""Numbers, dates or durations, or a list of these with one for each path."""

Duration: TypeAlias = "float | datetime.timedelta | np.timedelta64 | pd.Timedelta"
"""A length of time. One that has a unit of its own counts in years."""

Tell = Callable[[str], None]
"""Receives a sentence about data that are used, but perhaps not as their owner meant."""

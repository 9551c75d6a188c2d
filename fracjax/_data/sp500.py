"""The S&P 500 study of Chronopoulou and Tindel: its data and its published figures.

The 151 daily closes from 2010-05-28 to 2010-12-31 are taken from the data set `sp500` of the
Python package `arch` by Kevin Sheppard (NCSA licence).
"""

from importlib.resources import files
from typing import NamedTuple

import pandas as pd

DT = 1 / 252


class Published(NamedTuple):
    """The paper's figures for one group."""

    hurst: float
    mu: float
    mu_stderr: float
    sigma: float
    sigma_stderr: float


PUBLISHED = (
    Published(0.59, 0.015, 0.0123, 0.352, 0.058),
    Published(0.63, 0.019, 0.0144, 0.339, 0.046),
    Published(0.61, 0.011, 0.0214, 0.341, 0.024),
)


def groups() -> list[pd.Series]:
    """Three groups of 51 closes, indexed by date, that share their end points."""
    with (files("fracjax") / "data" / "sp500_2010.csv").open() as file:
        closes = pd.read_csv(file, index_col="Date", parse_dates=True)["Close"]
    return [closes.iloc[start : start + 51] for start in (0, 50, 100)]

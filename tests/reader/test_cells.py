"""Spellings of numbers and dates."""

import io

import numpy as np
import pandas as pd
import pytest

import fracjax as fj

pytestmark = pytest.mark.filterwarnings("error")


def values(*cells, **options):
    rows = "".join(f"{row}\t{cell}\n" for row, cell in enumerate(cells))
    return fj.read_series(io.StringIO("t\ty\n" + rows), **options).tolist()


def times(*cells, **options):
    rows = "".join(f"{cell}\t1.5\n" for cell in cells)
    return list(fj.read_series(io.StringIO("when\ty\n" + rows), time=0, **options).index)


@pytest.mark.parametrize(
    "cell",
    [
        "-1,234.5",
        "-1.234,5",
        "−1\u202f234,5",
        "-1'234.5",
        "($1,234.50)",
        "-$1234.5",
        "-1.234,50 €",
        "USD -1234.5",
        "1234.5-",
        "-1.2345D+03",
        "-1,2345E3",
        "-1234.5%",
    ],
)
def test_number_spellings(cell):
    assert values(cell, "7") == [-1234.5, 7]


def test_the_column_decides_the_decimal_mark():
    assert values("1,234", "0,567") == [1.234, 0.567]
    assert values("1,234", "5.5") == [1234, 5.5]
    assert values("1.234", "5,5") == [1234, 5.5]
    assert values("1,234", "12,34,567") == [1234, 1234567]
    assert values("1,234", "2,345", decimal=",") == [1.234, 2.345]
    assert values("1,234", "2,345", decimal=".") == [1234, 2345]


def test_missing_markers():
    found = values("1.5", "", ".", "#N/A", "null", "closed", "-999.0", missing=["Closed", -999])
    np.testing.assert_array_equal(found, [1.5] + [np.nan] * 6)


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("2024/1/31", "2024-01-31"),
        ("1/31/24", "2024-01-31"),
        ("1/31/54", "1954-01-31"),
        ("01.02.2024", "2024-02-01"),
        ("31-Jan-24", "2024-01-31"),
        ("Wednesday, January 31st, 2024", "2024-01-31"),
        ("31. März 2024", "2024-03-31"),
        ("2024年1月31日", "2024-01-31"),
        ("Mar 2024", "2024-03-01"),
        ("2024-03", "2024-03-01"),
        ("202403", "2024-03-01"),
        ("2024Q2", "2024-04-01"),
        ("1/31/2024 12:05 AM", "2024-01-31 00:05"),
        ("31/01/2024 1:05:06.5 pm", "2024-01-31 13:05:06.5"),
        ("2024-01-31T22:00:00-05:00", "2024-02-01 03:00Z"),
    ],
)
def test_date_spellings(cell, expected):
    assert times(cell) == [pd.Timestamp(expected)]


def test_one_late_row_settles_the_date_order():
    cells = [f"01/02/{year}" for year in range(1700, 2200)]
    cells += [f"{day}/03/{year}" for day in (1, 2) for year in range(1700, 2200)]
    assert times(*cells, "13/01/2200")[0] == pd.Timestamp("1700-02-01")
    assert times(*cells, "01/13/2200")[0] == pd.Timestamp("1700-01-02")


@pytest.mark.parametrize(
    ("order", "expected"), [("dmy", "2003-02-01"), ("mdy", "2003-01-02"), ("ymd", "2001-02-03")]
)
def test_date_order_option(order, expected):
    assert times("01/02/03", date_order=order) == [pd.Timestamp(expected)]


def test_numbers_that_are_no_dates():
    assert times("622", "1284") == [622, 1284]
    assert times("10:00:01", "10:00:02.5") == [36001, 36002.5]
    frames = fj.read_series(io.StringIO("frame,y\n200001,1.5\n200002,2.5\n"))
    assert frames.index.tolist() == [200001, 200002]


@pytest.mark.parametrize(
    "text",
    [
        "Date,Time,y\n2024.01.31,10:00,2.5\n2024.01.31,09:00,1.5\n",
        "time y\n2024-01-31 10:00 2.5\n2024-01-31 09:00 1.5\n",
    ],
)
def test_date_and_time_of_day_in_two_columns(text):
    assert fj.read_series(io.StringIO(text)).to_dict() == {
        pd.Timestamp("2024-01-31 09:00"): 1.5,
        pd.Timestamp("2024-01-31 10:00"): 2.5,
    }


def test_missing_applies_to_values_and_not_to_times():
    series = fj.read_series(io.StringIO("t,y\n0,0\n1,2.5\n"), missing=0)
    assert series.index.tolist() == [0, 1]
    np.testing.assert_array_equal(series, [np.nan, 2.5])

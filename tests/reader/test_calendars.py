"""Dates that are spread over columns or rows, several tables in a file, and prose above one."""

import io

import numpy as np
import pandas as pd
import pytest

import fracjax as fj

pytestmark = pytest.mark.filterwarnings("error")

NAMES = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
MONTHS = pd.date_range("2001-01-01", periods=24, freq="MS")
YEARS = [[2001, *range(1, 13)], [2002, *range(13, 25)]]


def read(text, **options):
    return fj.read_series(io.StringIO(text), **options)


def table(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def check(series, dates, values):
    assert list(series.index) == list(pd.DatetimeIndex(dates))
    np.testing.assert_array_equal(series, values)


@pytest.mark.parametrize(
    "prose",
    ["# Measured over time", "Measured Over Time", "# Sample holding time", "% The second time"],
)
def test_prose_is_no_header(prose):
    series = read(prose + "\n1 5.5 0.3\n2 5.1 0.9\n3 5.9 0.4\n", value=1)
    assert series.to_dict() == {1: 5.5, 2: 5.1, 3: 5.9}


@pytest.mark.parametrize(
    "notes",
    [
        "# Made up numbers here\n# date level",
        "# yr mo dec y\n# date level",
        "# Global sea level rise",
    ],
)
def test_words_that_do_not_stand_above_the_columns_name_none(notes):
    text = notes + "\n2001 1 2001.04 10.5\n2001 2 2001.12 11.5\n2001 3 2001.21 12.5\n"
    with pytest.raises(fj.InputError, match="column 'level'"):
        read(text, value="level")
    check(read(text), MONTHS[:3], [10.5, 11.5, 12.5])


def test_titles_that_could_be_headers():
    rows = "\n1 5.5 0.3\n2 5.1 0.9\n3 5.9 0.4\n"
    clauses = read("Measured in volts, at noon, time" + rows.replace(" ", ","), value=1)
    assert clauses.tolist() == [5.5, 5.1, 5.9]
    with pytest.raises(fj.InputError, match="may be a title"):
        read("Sample Holding Time" + rows, value=1)
    with pytest.warns(fj.DataWarning, match="If it is a title"):
        read("# Global Sea Level" + rows, value="level")


def test_the_last_row_of_a_tall_header_can_be_the_whole_one():
    text = ",Comp.,Date\nDate,P,Fraction\n1871.09,4.5,1871.71\n1871.1,4.7,1871.79\n"
    check(read(text, value="P"), ["1871-09-01", "1871-10-01"], [4.5, 4.7])


@pytest.mark.parametrize("header", ["# t in out", "# Time position velocity", "# Mass x y"])
def test_short_words_can_be_names(header):
    assert read(header + "\n1 5.5 0.3\n2 5.1 0.9\n", value=header.split()[-1]).tolist() == [
        0.3,
        0.9,
    ]


@pytest.mark.parametrize(
    ("cells", "dates"),
    [
        ("2001.10 2001.11 2001.12 2002.01", MONTHS[9:13]),
        ("2001.1 2001.11 2001.12 2002.01", MONTHS[9:13]),
        ("2001,09 2001,1 2001,11", MONTHS[8:11]),
        ("2001.9 2001.10 2001.11 2001.12 2002.1", MONTHS[8:13]),
        ("2001.3 2001.4 2002.1 2002.2", MONTHS[6:18:3]),
    ],
)
def test_months_and_quarters_after_a_decimal_mark(cells, dates):
    rows = [(cell, row) for row, cell in enumerate(cells.split())]
    check(read("Date;P\n" + table(rows, ";")), dates, range(len(rows)))


@pytest.mark.parametrize(
    "times", [[2001.04, 2001.12, 2001.21], [2001.01, 2001.02, 2001.03], [2001.1, 2002.1, 2003.1]]
)
def test_decimal_years_and_seconds_stay_numbers(times):
    assert read("t,y\n" + table(zip(times, "567", strict=True))).index.tolist() == times


@pytest.mark.parametrize(
    "text",
    [
        table([["Year", *NAMES], *YEARS]),
        table([["Title"], ["Year", *NAMES, "J-D", "DJF"], *([*y, 6.5, "***"] for y in YEARS)]),
        table([["Jahr", *range(1, 13)], *YEARS[::-1]], ";"),
        table([NAMES, *YEARS], "  "),
        table(row[::-1] for row in [["Year", *NAMES], ["-"] * 13, *YEARS]),
        table([["YEAR", *NAMES], YEARS[0], [], ["YEAR", *NAMES], YEARS[1]], " ").replace(
            "2001", "2000" + " NA" * 12 + "\n2001"
        ),
    ],
)
def test_a_row_a_year_gives_months(text):
    check(read(text).dropna(), MONTHS, range(1, 25))


def test_other_tables_with_a_row_a_year():
    text = table([["Year", *NAMES], YEARS[0], YEARS[1][:4]], " ")
    check(read(text).dropna(), MONTHS[:15], range(1, 16))
    assert read(table([["Year", *NAMES], *YEARS]), value="Feb").to_dict() == {2001: 2, 2002: 14}
    check(read("Year,Q1,Q2,Q3,Q4\n2001,1,2,3,4\n2002,5,6,7,8\n"), MONTHS[::3], range(1, 9))
    with pytest.raises(fj.InputError, match="calendar years are unclear"):
        read(table([["Year", *NAMES[9:], *NAMES[:9]], *YEARS]))
    stations = table([["site", "year", *NAMES], ["a", *YEARS[0]], ["b", *YEARS[0]]])
    check(read(stations, id="site")["b"], MONTHS[:12], range(1, 13))
    with pytest.warns(fj.DataWarning, match="twelve months"):
        check(read(table([*y, sum(y[1:])] for y in YEARS)), MONTHS, range(1, 25))


def test_columns_of_fixed_width_may_run_together():
    rows = [["Year", *NAMES], YEARS[0], [2002, 13, 14, "-99.9", "-99.9", *["*****"] * 8]]
    text = "".join("".join(f"{cell:>5}" for cell in row) + "\n" for row in rows)
    check(read(text, missing=-99.9).dropna(), MONTHS[:14], range(1, 15))


def test_climate_index():
    rows = table([[2001, 2002], YEARS[0], [*YEARS[1][:-1], "-99.990"], [-99.99]], "  ")
    series = read(rows + " Index 3.4, 5N-5S, version 5\n 1981 to 2010, base\n see page 2, 3\n")
    check(series, MONTHS, [*range(1, 24), np.nan])
    assert series.attrs["skipped_lines"] == [1, 4, 5, 6, 7]


@pytest.mark.parametrize(
    "below",
    [
        "\n Yearly figures\n,A,B\n2001,9.5,2.5\n",
        "\n Equal weights\n,A,B\n200101,7.5,0.3\n200102,8.5,0.4\n",
        ",A,B\n200101,7.5,0.3\n200102,8.5,0.4\n",
        "\nyear,C,D,E\n" + "".join(f"{year},1,2,3\n" for year in range(1900, 2000)),
    ],
)
def test_the_first_of_several_tables(below):
    text = "Returns\n\n,A,B\n200101,1.5,0.1\n200102,-0.5,0.2\n" + below
    with pytest.warns(fj.DataWarning, match="Only the first table"):
        check(read(text, value="A"), MONTHS[:2], [1.5, -0.5])


def test_a_few_rows_of_places_are_not_the_first_table():
    text = "lat,lon\n52.5,13.4\n48.1,11.6\n\ndate,y\n2001-01-01,1\n2001-02-01,2\n2001-03-01,3\n"
    check(read(text), MONTHS[:3], [1, 2, 3])


DAYS = pd.date_range("2001-12-30", periods=4)
HOURS = pd.date_range("2001-12-31 22:00", periods=4, freq="h")


@pytest.mark.parametrize(
    ("header", "spelling", "dates"),
    [
        ("year,month,y", "%Y,%m", MONTHS),
        ("Month,Year,y", "%b,%Y", MONTHS),
        ("", "%Y %m", MONTHS),
        ("Year,Month,Day,y", "%Y,%m,%d", DAYS),
        ("V1,V2,V3,V4", "%Y,%m,%d", DAYS),
        ("", "%d %m %Y", pd.date_range("2001-01-11", periods=4)),
        ("Year,Period,y", "%Y,M%m", MONTHS),
        ("year,week,y", "%G,%V", pd.date_range("2004-12-20", periods=110, freq="7D")),
        ("YEAR,DOY,y", "%Y,%j", DAYS),
        ("#YY MM DD hh mm y", "%Y %m %d %H %M", HOURS + pd.Timedelta(minutes=50)),
        ("", "%Y %m %d %H", HOURS),
        ("year,month,day,time,y", "%Y,%m,%d,%H:%M", HOURS),
        ("Date,Hour,y", "%Y-%m-%d,%H", HOURS),
    ],
)
def test_parts_of_a_date_in_columns_of_their_own(header, spelling, dates):
    # Small whole values could pass for one more part.
    rows = [(date.strftime(spelling), row + 1) for row, date in enumerate(dates)]
    text = header + "\n" + table(rows, " " if " " in spelling else ",")
    check(read(text), dates, range(1, len(dates) + 1))


def test_parts_can_be_listed_and_are_checked():
    text = "y,c,b,a\n5.5,30,12,2001\n6.5,31,12,2001\n"
    check(read(text, time=["a", "b", "c"]), DAYS[:2], [5.5, 6.5])
    with pytest.raises(fj.InputError, match=r"Line 3 has '2001 11 31'.*no valid date"):
        read(text.replace(",12,", ",11,"), time=["a", "b", "c"])
    check(read("2001 3 1.5\n2001 4 2.5\n2002 1 3.5\n"), MONTHS[6:15:3], [1.5, 2.5, 3.5])
    assert read("year,q\n2001,3\n2002,1\n").to_dict() == {2001: 3, 2002: 1}
    yearly = read("year,month,y\n2001,1,1\n2001,2,2\n", time="year", repeated="mean")
    assert yearly.to_dict() == {2001: 1.5}

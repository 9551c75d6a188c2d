"""Exports of instruments and data providers give their answer, however they are saved again."""

import csv
import io
import re
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

import fracjax as fj


def dated(values, *dates):
    return dict(zip(map(pd.Timestamp, dates), values, strict=True))


SIDE_BY_SIDE = (
    "Date,Gold,,Date,Oil\n2022-05-16,7.5,,2022-05-18,3.5\n2022-05-17,7.25,,2022-05-23,3.75\n"
    "2022-05-18,7.75,,,\n"
)
OIL = dated([3.5, 3.75], "2022-05-18", "2022-05-23")
MONTHS = dated([4.5, 4.25, 4.75], "2019-12", "2020-01", "2020-02")
TRACKS = {("a 1", 0): 0.5, ("a 1", 1): 0.75, ("b 1", 0): 8.5, ("b 1", 2): 8.25}
NUMBERED = {(1, 3): 0.5, (1, 5): 0.75, (2, 4): 8.5, (2, 5): 8.25}
NUMBERED_ROWS = "1,3,0.5\n1,5,0.75\n2,4,8.5\n2,5,8.25\n"
POSE = (
    "scorer,net,net,net,net\nbodyparts,head,head,paw,paw\ncoords,x,y,x,y\n"
    "0,1.5,2.5,3.5,4.5\n1,1.75,2.75,3.75,4.75\n"
)

# The text, the options, the answer, and the warning that must come with it.
EXPORTS = {
    "an id in initials": (
        "Nr,TID,PID,t [s],x\n1,1,1,0,0.5\n2,1,2,1,0.75\n3,2,1,2,8.5\n4,2,2,3,8.25\n",
        {"value": "x"},
        {0: 0.5, 1: 0.75, 2: 8.5, 3: 8.25},
        "id='TID'",
    ),
    "a header that is quoted whole": (
        '"id,""frame"",""x [nm]"""\n1.0,4.0,0.5\n2.0,7.0,0.75\n',
        {"value": "x [nm]"},
        {4: 0.5, 7: 0.75},
        None,
    ),
    "a header with a separator of its own": (
        "When Low High\n2022-05-18,1.5,3.5\n2022-05-23,1.25,3.75\n",
        {"value": "high"},
        OIL,
        None,
    ),
    "ids that only look alike": (
        "track,frame,x\na\xa01,0,0.5\na 1\u200b,1,0.75\nb 1,0,8.5\nb  1,2,8.25\n",
        {"id": "track"},
        TRACKS,
        None,
    ),
    "totals": (
        "track,frame,x\na 1,0,0.5\na 1,1,0.75\na 1 Total,1,1.25\nb 1,0,8.5\nb 1,2,8.25\n"
        "Grand Total,3,18\n",
        {"id": "track"},
        TRACKS,
        "2 row.*totals",
    ),
    "ids written once": (
        "track,frame,x\na 1,0,0.5\n,1,0.75\nb 1,0,8.5\n,2,8.25\n",
        {"id": "track"},
        TRACKS,
        "written above",
    ),
    "the shorter of two tables": (SIDE_BY_SIDE, {"value": "Oil"}, OIL, None),
    "the longer of two tables": (
        SIDE_BY_SIDE,
        {"value": "Gold", "time": "Date"},
        dated([7.5, 7.25, 7.75], "2022-05-16", "2022-05-17", "2022-05-18"),
        None,
    ),
    "tables that touch": (
        SIDE_BY_SIDE.replace(",,Date", ",Date.1").replace("5,,", "5,"),
        {"value": "Oil"},
        OIL,
        None,
    ),
    "tables under their titles": (
        "Gold,,,Oil,\n" + re.sub("Gold|Oil", "Last", SIDE_BY_SIDE),
        {"value": "Oil"},
        OIL,
        None,
    ),
    "tables with numbers as times": (
        "t1,x1,t2,x2\n0,1.5,0,3.5\n1,1.25,4,3.75\n",
        {"value": "x2"},
        {0: 3.5, 4: 3.75},
        None,
    ),
    "a time index": (
        "ID of track,time index,x\n" + NUMBERED_ROWS,
        {"id": "ID of track"},
        NUMBERED,
        None,
    ),
    "slices": ("Track n°,Slice n°,X\n" + NUMBERED_ROWS, {"id": "Track n°"}, NUMBERED, None),
    "indented blocks": (
        "track #,0,,\n,,t,x\n,,0,0.5\n,,1,0.75\n,,,\ntrack #,1,,\n,,t,x\n,,0,8.5\n,,1,8.25\n",
        {"value": "x"},
        {0: 0.5, 1: 0.75},
        "Another starts on line",
    ),
    "years written once": (
        "Jahr,Monat,Index\n2019,Dezember,4.5\n2020,Januar,4.25\n,Februar,4.75\n",
        {},
        MONTHS,
        None,
    ),
    "days written once": (
        "Date,Time,y\n2022-05-18,09:30,1.5\n,09:35,2.5\n2022-05-19,09:30,3.5\n",
        {},
        dated([1.5, 2.5, 3.5], "2022-05-18 09:30", "2022-05-18 09:35", "2022-05-19 09:30"),
        None,
    ),
    "times of day in digits": (
        "<DATE>,<TIME>,<LAST>\n20220518,155930,1.5\n20220519,093000,2.5\n",
        {},
        dated([1.5, 2.5], "2022-05-18 15:59:30", "2022-05-19 09:30"),
        None,
    ),
    "a header in three rows": (POSE, {"value": "paw x", "time": "scorer"}, {0: 3.5, 1: 3.75}, None),
    "coded months": (
        "TIME_PERIOD,y\n2019-M12,4.5\n2020-M01,4.25\n2020-M02,4.75\n",
        {},
        MONTHS,
        None,
    ),
    "ISO weeks": (
        "TIME_PERIOD,y\n2020-W53,4.5\n2021-W01,4.25\n",
        {},
        dated([4.5, 4.25], "2020-12-28", "2021-01-04"),
        None,
    ),
}


def written(rows, encoding="utf-8", **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue().encode(encoding)


def in_german(rows):
    """Semicolons, decimal commas and no leading zeros."""
    number = re.compile(r"0*(\d+(?:\.\d+)?)")
    respelt = [
        [m[1].replace(".", ",") if (m := number.fullmatch(c)) else c for c in r] for r in rows
    ]
    return written(respelt, "utf-8-sig", delimiter=";")


def as_workbook(rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append([float(c) if re.fullmatch(r"[\d.]+", c) else c or None for c in row])
    book.save(file)
    return file.getvalue()


SAVINGS = {
    "as it is": written,
    "German": in_german,
    "Unicode text": lambda rows: written(rows, "utf-16", delimiter="\t"),
    "quoted": lambda rows: written(rows, quoting=csv.QUOTE_ALL),
    "with a title and a margin": lambda rows: written([["Export"], [], *([*r, ""] for r in rows)]),
    "each line in one cell": lambda rows: written(
        [[line] for line in written(rows).decode().splitlines()]
    ),
    "workbook": as_workbook,
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("export", EXPORTS)
def test_exports(export, saving):
    text, options, answer, warning = EXPORTS[export]
    content = SAVINGS[saving](list(csv.reader(io.StringIO(text))))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        series = fj.read_series(io.BytesIO(content), **options)
    assert list(series.items()) == list(answer.items())
    messages = [str(one.message) for one in caught]
    assert len(messages) == (warning is not None), messages
    assert warning is None or re.search(warning, messages[0])


def read(text, **options):
    return fj.read_series(io.StringIO(text), **options)


def test_a_nul_ends_the_table_above_its_footer():
    series = read("Frame\tx\r\n1\t0.5\r\n2\t0.75\r\n\0\r\r\nPixel : 0.1 um\r\r\n")
    assert series.to_dict() == {1: 0.5, 2: 0.75}


def test_a_tall_header_lists_names_that_can_be_passed():
    with pytest.raises(fj.InputError, match="'head x', 'head y', 'paw x', 'paw y'"):
        read(POSE)


def test_tables_side_by_side_do_not_lend_their_times():
    with pytest.raises(fj.InputError, match="side by side"):
        read(SIDE_BY_SIDE, value=["Gold", "Oil"])
    with pytest.warns(fj.DataWarning, match="side by side"):
        read(SIDE_BY_SIDE, value="Oil", time=0)
    shared = read("t,x,t.1,y\n0,1.5,0,3.5\n1,1.25,1,3.75\n", value=["x", "y"])
    assert shared.to_dict("index") == {0: {"x": 1.5, "y": 3.5}, 1: {"x": 1.25, "y": 3.75}}


def test_years_written_once_in_a_long_table_without_names():
    months = pd.date_range("2001-01-01", periods=40, freq="MS")
    rows = [f"{m.year if m.month == 1 else ''};{m:%B};{row},5\n" for row, m in enumerate(months)]
    series = read(";;Index\n" + "".join(rows))
    assert series.to_dict() == dated(np.arange(40) + 0.5, *months)


def test_a_year_that_is_lost_is_not_filled_in():
    with pytest.raises(fj.InputError, match="Line 3 has no time in column 'Year'"):
        read("Year,Month,y\n2019,12,4.5\n,1,4.25\n2020,2,4.75\n")


def test_a_series_called_total_is_kept():
    with pytest.warns(fj.DataWarning, match="'Total'.*read as a track"):
        sales = read("shop,t,y\nA,0,1.5\nA,1,2.5\nTotal,0,3.5\nTotal,1,4.5\n", id="shop")
    assert sales["Total"].tolist() == [3.5, 4.5]


def test_a_date_and_its_time_of_day_can_be_listed():
    for clock in ("930", "09:30"):
        series = read(f"time,y,d\n{clock},1.5,2022-05-18\n", time=["d", "time"])
        assert series.to_dict() == dated([1.5], "2022-05-18 09:30")

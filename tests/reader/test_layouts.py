"""Files in the shapes that data providers and programs write."""

import datetime
import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

import fracjax as fj
from fracjax._data.paths import split_paths

pytestmark = pytest.mark.filterwarnings("error")

DAYS = ["2024-01-11", "2024-01-12", "2024-01-15"]
VALUES = [998.5, 1002.25, 1010.0]
ROWS = "2024-01-11,998.5\n2024-01-12,1002.25\n2024-01-15,1010\n"


def read(text, **options):
    return fj.read_series(io.StringIO(text), **options)


def check(series):
    assert isinstance(series.index, pd.DatetimeIndex)
    assert list(series.index) == [pd.Timestamp(day) for day in DAYS]
    assert series.dtype == np.float64
    assert series.tolist() == VALUES


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (ROWS, None),
        ("Prices, daily, in USD\n\nDate,Close\n" + ROWS + "\nSource: the exchange\n", None),
        ("Source,Exchange\nRows,3\nDate,Close\n" + ROWS, "close"),
        ("Title,\n,\nDate,Close\n,(USD)\n" + ROWS + ",\n", "Close"),
        ("Date,Close\n,-\n" + ROWS, 1),
        ("# made today\n#Date,Close\n" + ROWS.replace("\n", "\n# note\n", 1), "Close"),
        ("Date,7203\n" + ROWS, "7203"),
        ("Price,Close\nTicker,^X\nDate,\n" + ROWS, "Close"),
        ("DateID,rv\n" + ROWS.replace("-", ""), None),
        ("sep=;\nDate;Close\n" + ROWS.replace(",", ";"), "1"),
        ("Date        Adj Close\n" + ROWS.replace(",", "   "), "adj close"),
        ('Date,Close,Note\n2024-01-11,998.5,"a\nb"\n2024-01-12,1002.25,\n2024-01-15,1010,', None),
        (
            '"";KURS;KURS_FLAGS\n"";Kurs / 1 EUR;\nDezimalstellen;4;\nStand;14.04.2024 16:01 Uhr;\n'
            "2024-01-11;998,5;\n2024-01-12;1002,25;vorläufig\n2024-01-15;1010;\n",
            None,
        ),
        (
            '"Date","Price","Vol.","Change %"\n"15/01/2024","1,010.00","","0.77%"\n'
            '"12/01/2024","1,002.25","","0.38%"\n"11/01/2024","998.50","","-1.10%"\n',
            "price",
        ),
        (
            "Date, Close/Last, Volume\n01/15/2024, $1010, 5\n01/12/2024, $1002.25, 7\n"
            "01/11/2024, $998.5, 6\n",
            "Close/Last",
        ),
    ],
)
def test_shapes_give_the_same_series(text, value):
    check(read(text, value=value))


def test_attrs_say_what_was_read():
    series = read("Title\nDate,Close\n,USD\n2024-01-10,.\n" + ROWS + "Source: us\n")
    assert series.attrs == {
        "value": ["Close"],
        "time": "Date",
        "id": None,
        "sheet": None,
        "rows": 4,
        "missing": 1,
        "merged": 0,
        "untracked": 0,
        "header_line": 2,
        "skipped_lines": [1, 3, 8],
    }


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(encoding, tmp_path):
    path = tmp_path / "prices.csv"
    path.write_bytes(("Datum,Größe\n" + ROWS).replace("\n", "\r\n").encode(encoding))
    check(fj.read_series(path, value="GRÖSSE"))


def test_gzip():
    check(fj.read_series(io.BytesIO(gzip.compress(ROWS.encode()))))


@pytest.mark.parametrize("header", ["time,y", "frame,y", "# t,y", "k,y", ""])
def test_whole_numbers_stay_a_time_axis(header):
    series = read(header + "\n0,1.5\n1,2.5\n2,0.5\n")
    (path,) = split_paths(series)
    assert path.index.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "text",
    [
        "1.5\nNA\n0.5\n",
        'y\n1.5\n""\n0.5\n',
        "y\n1,5\n.\n0,5\n",
        ",0\n0,1.5\n1,\n2,0.5\n",
        '"","x"\n"1",1.5\n"2",NA\n"3",0.5\n',
        '"x"\n"1" 1.5\n"2" NA\n"3" 0.5\n',
        "label,x\n#1,1.5\n#2,\n#3,0.5\n",
    ],
)
def test_row_numbers_are_no_time_axis(text):
    series = read(text)
    assert isinstance(series.index, pd.RangeIndex)
    np.testing.assert_array_equal(series, [1.5, np.nan, 0.5])


def test_a_second_value_column_is_not_taken_for_time():
    series = read("x,y\n5,1\n2,2\n3,3\n", value="x")
    assert isinstance(series.index, pd.RangeIndex)


def test_time_false_keeps_the_file_order():
    assert read("t,y\n2,5\n1,6\n1,7\n", time=False).tolist() == [5, 6, 7]


def test_simulated_tables_need_no_options():
    frame = read("time,y1,y2\n0.0,1,2\n0.5,3,4\n")
    assert frame.to_dict("index") == {0.0: {"y1": 1, "y2": 2}, 0.5: {"y1": 3, "y2": 4}}
    paths = split_paths(read("path,time,y\n0,0.0,1\n0,0.5,2\n1,0.0,1\n1,0.5,3\n"))
    assert [path.values[:, 0].tolist() for path in paths] == [[1, 2], [1, 3]]


def test_tracking_export():
    text = (
        "LABEL,ID,TRACK_ID,POSITION_X,POSITION_Y,POSITION_T,FRAME\n"
        "Label,Spot ID,Track ID,X,Y,T,Frame\n,,,(micron),(micron),(sec),\n"
        "ID7,7,10,1.5,2.5,6.0,2\nID8,8,2,3.5,4.5,3.0,1\nID9,9,10,5.5,6.5,0.0,0\n"
        "ID3,3,,7.5,8.5,0.0,0\n"
    )
    with pytest.warns(fj.DataWarning, match="line 7, have no track"):
        frame = read(text, value=["position_x", "Y"], id="track id")
    assert frame.index.tolist() == [(2, 3.0), (10, 0.0), (10, 6.0)]
    assert frame.to_numpy().tolist() == [[3.5, 4.5], [5.5, 6.5], [1.5, 2.5]]
    assert frame.attrs["untracked"] == 1


def test_ids_that_differ_only_as_text_stay_apart():
    series = read("id,t,x\n01,0,1.5\n1,0,2.5\n", id="id")
    assert series.index.tolist() == [("01", 0), ("1", 0)]


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(file)
    return io.BytesIO(file.getvalue())


def test_workbook_sheets():
    table = [["Title"], [], ["Date", "Close"]]
    table += [[datetime.date.fromisoformat(d), v] for d, v in zip(DAYS, VALUES, strict=True)]
    check(fj.read_series(workbook(About=[["Prices"]], Data=table)))
    sheets = {"Other": [[0, 1.5], [1, 2.5]], "Data": table}
    check(fj.read_series(workbook(**sheets), sheet="data"))
    check(fj.read_series(workbook(**sheets), sheet=2))
    with pytest.raises(fj.InputError, match=r"'Other', 'Data'.*sheet="):
        fj.read_series(workbook(**sheets))


def test_stored_numbers_ignore_the_decimal_mark():
    file = workbook(Data=[["t", "y"], [0, 1.234], [1, "2,5"]])
    assert fj.read_series(file, decimal=",").tolist() == [1.234, 2.5]


def test_named_tracks_below_many_numbered_ones_are_data(tmp_path):
    labels = [*map(str, range(600)), "fast", "slow"]
    rows = [f"{label},{frame},{frame + 0.5}" for label in labels for frame in (0, 1)]
    (file := tmp_path / "tracks.csv").write_text("\n".join(["path,time,x", *rows]))
    tracks = fj.read_series(file, value="x", id="path")
    assert len(tracks) == len(rows)
    assert list(tracks.loc["fast"]) == [0.5, 1.5]

"""Ambiguous and damaged files end in an error or a warning that names the cause."""

import gzip
import io

import pytest

import fracjax as fj
from fracjax._core import limits
from fracjax._reader import source as _source

pytestmark = pytest.mark.filterwarnings("error")

DATED = "2024-01-02,2\n2024-01-03,3\n"


def read(text, **options):
    return fj.read_series(io.StringIO(text), **options)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "empty"),
        ("t,y\n", {}, "No data rows"),
        ("<!DOCTYPE html><p>404</p>", {}, "HTML"),
        ("t,y\n0,\n1,\n", {}, "'y' holds no numbers"),
        ("t,Open,Close\n0,1,2\n1,2,3\n", {}, "'Open', 'Close'.*value='Close'"),
        ("t,late,y\n" + "".join(f"{t},,1\n" for t in range(1200)), {}, "'late', 'y'.*value="),
        ("t,Close\n0,1\n", {"value": "clsoe"}, "Did you mean 'Close'"),
        ("t,y\n0,1\n", {"value": 2}, "no column at position 2"),
        ("t,y,y\n0,1,2\n", {"value": "y"}, "positions 1, 2"),
        ("t,y\n0,1\n", {"value": "t", "time": "t"}, "named twice"),
        ("t,y\n0,1\n", {"repeated": "frist"}, "Did you mean 'first'"),
        ("t,y\n0,1\n", {"sheet": 0}, "no sheets"),
        ("a,b,y\n2024-01-01,2024-02-01,1\n2024-01-02,2024-02-02,2\n", {}, "'a', 'b'.*time="),
        ("d,y\n01/02/2024,1\n01/03/2024,2\n", {}, "date_order='dmy'.*date_order='mdy'"),
        ("d,y\n24/01/13,1\n24/01/14,2\n", {}, "date_order='ymd'"),
        ("d,y\n13/02/2024,1\n02/14/2024,2\n", {}, "Line 3.*no valid date"),
        ("d,y\n2024-13-01,1\n" + DATED, {}, "Line 2.*no valid date"),
        ("date,y\n20240101,1\n20240102,1\n20240103,1\n20240132,1\n", {}, "Line 5.*no date"),
        ("d,y\n2024-01-01T00:00Z,1\n" + DATED, {}, "Line 3.*time zone"),
        ("t,y\n23:59:00,1\n00:01:00,2\n", {}, "midnight"),
        ("t,y\n0,1\n,2\n2,3\n", {}, "Line 3 has no time"),
        ("t,y\n0,1\n1,2\n0,3\n", {}, "Line 4.*line 2.*id=.*repeated="),
        ("track,t,y\n1,0,1\n1,1,2\n2,2,3\n", {}, "2 tracks.*id='track'"),
        ("track,t,y\n1,0,1\n1,1,2\n2,0,3\n", {"repeated": "mean"}, "id='track'"),
        ("d,y\n2024-01-01,abc\n" + DATED, {}, "Line 2 has 'abc'.*missing="),
        ("t,y\n0,1\n1,1_0\n2,3\n", {}, "Line 3 has '1_0'"),
        ("t,y\n0,1\n1,-inf\n", {}, "Line 3.*infinite"),
        ("t;y\n0;1,234\n1;2,345\n", {}, "decimal="),
        ("t;y\n0;1.234\n1;2.345\n", {}, "decimal="),
        ("t;y\n0;1,5\n1;2.5\n", {}, "one decimal mark"),
        ("t,y\n0,1.5\n1,2.5\n", {"decimal": ","}, "does not fit"),
        ("t,y\n0,$1\n1,€2\n", {}, "mixes the units"),
        ("t,y\n0,1,234.5\n1,1,235.5\n", {}, "Line 2.*3 cells"),
        ("t x y\n0 1 2\n1 3\n2 4 5\n", {"value": "x"}, "Line 3.*2 of 3 cells"),
        ("t,y\n0,1\nTrack B\n1,2\n", {}, "Line 3.*interrupts"),
        ('t,y,note\n0,1,"a\n1,2,b\n2,3,"c"\n', {}, "Line 2.*quotation mark"),
    ],
    ids=lambda argument: str(argument)[:30],
)
def test_errors(text, options, message):
    with pytest.raises(fj.InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "options", "message", "rows"),
    [
        ("d,y\nfoo,1\n" + DATED, {}, "Line 2.*above the data", 2),
        ("foo,1\n" + DATED, {}, "Line 1.*taken for the header", 2),
        ("d,y\n" + DATED + "Total,5\n", {}, "Line 4.*below the data", 2),
        ("d,y\n" + DATED + "2024-01-04", {}, "line 4, have fewer cells", 3),
        ("y\n1\n\n3\n", {}, "blank line", 3),
        ("t,y\n0,1\n1,-999\n2,3\n", {}, "missing=-999", 3),
        ("Date,y\n45300,1\n45301,2\n", {}, "not in years", 2),
        ("w,y\n2024-P02,1\n2024-P01,2\n", {}, "file order", 2),
        ("0 1.5\n1 2.5\n0 3.5\n1 4.5\n", {"value": 1, "id": False}, "time=0", 4),
        ("bead,t,y\na,0,1\na,1,2\nb,2,3\nb,3,4\n", {}, "id='bead'", 4),
        ("track,y\n1,1.5\n1,2.5\n2,3.5\n", {"id": "track"}, "dt=", 3),
    ],
)
def test_warnings(text, options, message, rows):
    with pytest.warns(fj.DataWarning, match=message):
        assert len(read(text, **options)) == rows


@pytest.mark.parametrize(("repeated", "expected"), [("first", 1), ("last", 4), ("mean", 2.5)])
def test_repeated_times(repeated, expected):
    series = read("t,y\n1,1\n0,7\n1,4\n", repeated=repeated)
    assert series.to_dict() == {0: 7, 1: expected}
    assert series.attrs["merged"] == 1


def test_id_false_reads_one_series():
    assert read("track,t,y\n1,0,1\n1,1,2\n2,2,3\n", id=False).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04broken", "no readable .xlsx"),
        (b"\xd0\xcf\x11\xe0", "Save it as plain .xlsx"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        (gzip.compress(b"1\n2\n", mtime=0)[:-6], "damaged"),
    ],
)
def test_other_formats(content, message):
    with pytest.raises(fj.InputError, match=message):
        fj.read_series(io.BytesIO(content))


def test_absent_file(tmp_path):
    with pytest.raises(fj.InputError, match="Cannot open"):
        fj.read_series(tmp_path / "absent.csv")


def test_size_limits(monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "MAX_OBSERVATIONS", 10)
    assert len(read("y\n" + "1\n" * 10)) == 10
    # The longer text is no table: its lines are counted before any is parsed.
    for text in ("1\n" * 11, "x\n" * 2000):
        with pytest.raises(fj.InputError, match="limit of 10 observations"):
            read(text)
    monkeypatch.setattr(_source, "MAX_FILE_BYTES", 1000)
    content = b"1\n" * 600
    (tmp_path / "big.csv").write_bytes(content)
    for source in (tmp_path / "big.csv", io.BytesIO(content), io.BytesIO(gzip.compress(content))):
        with pytest.raises(fj.InputError, match=r"limit of 0\.001 MB"):
            fj.read_series(source)

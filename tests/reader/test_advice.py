"""The advice in a refusal or a warning works when it is followed."""

import io
import warnings

import numpy as np
import pytest

import fracjax as fj
from fracjax._core.faults import Fault, Option

PRICES = "2024-01-02,1.25,1.5,100\n2024-01-03,1.75,2.5,200\n"
TWO_TABLES = "Date,a,Date,b\n2024-01-02,1,2024-01-09,3\n2024-01-03,2,2024-01-08,4\n"
FACTORS = ",A,B\n200101,1.5,0.1\n200102,2.5,0.2\n\n Yearly figures\n,A,B\n2001,9.5,2.5\n"


def advice(fault):
    """The options with a value that a message names, in its order."""
    for name in sorted(fault.fields, key=lambda name: fault.template.find(f"{{{name}}}")):
        field = fault.fields[name]
        if isinstance(field, Fault):
            yield from advice(field)
        elif isinstance(field, Option) and field.value is not None:
            yield field


def complaint(text, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises((fj.InputError, fj.DataWarning)) as caught:
            fj.read_series(io.StringIO(text), **options)
    return list(advice(caught.value.args[0]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "options", "choice", "expected"),
    [
        ("Date,Open,Close,Volume\n" + PRICES, {}, 0, [1.5, 2.5]),
        ("Date,X.Open,X.Close,X.Volume\n" + PRICES, {}, 0, [1.5, 2.5]),
        ("Datum,Erster,Schlusskurs,Stücke\n" + PRICES, {}, 0, [1.5, 2.5]),
        ("Date,Close,Close,Volume\n" + PRICES, {}, 0, [1.25, 1.75]),
        ("Date,Close,Close,Volume\n" + PRICES, {"value": "Close"}, 0, [1.25, 1.75]),
        ("t,count,flux,flux_err\n0,3,1.5,0.1\n1,4,2.5,0.2\n", {}, 0, [1.5, 2.5]),
        (PRICES, {}, 0, [1.25, 1.75]),
        ("a,b,y\n2024-01-01,2024-02-01,1\n2024-01-02,2024-02-02,2\n", {}, 0, [1, 2]),
        ("a,b,y\n2024-01-01,2024-02-01,1\n2024-01-02,2024-02-02,2\n", {}, 1, [1, 2]),
        ("d,y\n01/02/2024,1\n02/01/2024,2\n", {}, 0, [2, 1]),
        ("d,y\n01/02/2024,1\n02/01/2024,2\n", {}, 1, [1, 2]),
        ("t;y\n0;1,234\n1;2,345\n", {}, 0, [1.234, 2.345]),
        ("t,y\n0,1\n1,shut\n2,{x}\n3,inf\n4,2\n5,3\n", {}, 0, [1, np.nan, np.nan, np.nan, 2, 3]),
        ("t,y\n0,1\n1,-99.9\n2,3\n", {}, 0, [1, np.nan, 3]),
        ("t,y\n0,1\n,2\n2,3\n", {}, 0, [1, 2, 3]),
        ("t,y\n0,1\n1,2\n0,3\n", {}, 0, [1, 2]),
        ("track,t,y\n1,0,1\n1,1,2\n2,0,3\n", {}, 0, [1, 2, 3]),
        ("t,y\n0,1\n1,2\nTrack B\n0,3\n", {}, 0, [1, 2]),
        ("t x\n0 1\n1 2\n7\n3 4\n", {}, 0, [1, 2]),
        ("# Run Hold Time\n1 5.5 0.3\n2 5.1 0.9\n3 5.9 0.4\n", {"value": 1}, 0, [5.5, 5.1, 5.9]),
        ("Nr,TID,t,y\n1,1,0,1\n2,1,2,2\n3,2,1,3\n4,2,3,4\n", {"value": "y"}, 0, [1, 2, 3, 4]),
        ("Nr,TID,t,y\n1,1,0,1\n2,1,2,2\n3,2,1,3\n4,2,3,4\n", {"value": "y"}, 1, [1, 3, 2, 4]),
        ("id,t,y\na,0,1\na,1,2\nid,t,y\nb,0,3\n", {"id": "id"}, 0, [1, 2]),
        ("bird,a,a\naxis,x,y\n0,1.5,2.5\n1,3.5,4.5\n", {}, 0, [1.5, 3.5]),
        ("1,5\n7,25\n3,5\n", {"time": False}, 1, [1.5, 7.25, 3.5]),
        (TWO_TABLES, {}, 0, [1, 2]),
        (TWO_TABLES, {"value": ["a", "b"]}, 0, [4, 3]),
        (TWO_TABLES, {"value": "b", "time": 0}, 1, [4, 3]),
        (TWO_TABLES.replace("Date,a,Date", "Start,a,End"), {"value": "b"}, 0, [4, 3]),
        (FACTORS, {"value": "A"}, 0, [9.5]),
        (FACTORS, {"value": "A"}, 1, [1.5, 2.5]),
    ],
)
def test_following_the_advice(text, options, choice, expected):
    name, value = complaint(text, **options)[choice]
    found = fj.read_series(io.StringIO(text), **{**options, name: value})
    np.testing.assert_array_equal(found, expected)


def test_a_range_of_lines_hides_all_others():
    text = '{"made": "today"}\n' + "1;2;3\n" * 1500 + "t,y\n0,1.5\n1,x\n2,2.5\n" + '"open\n'
    series = fj.read_series(io.StringIO(text), lines=(1502, 1505), missing="x")
    assert series.dropna().to_dict() == {0: 1.5, 2: 2.5}
    assert series.attrs["header_line"] == 1502


@pytest.mark.parametrize("lines", [5, (0, 3), (3, 2), "12", (1, 2, 3), (1.5, 2), (99, None)])
def test_a_wrong_range_of_lines(lines):
    with pytest.raises(fj.InputError, match="lines="):
        fj.read_series(io.StringIO("t,y\n0,1\n"), lines=lines)

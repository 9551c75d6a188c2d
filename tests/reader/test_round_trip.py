"""Whatever way a series is saved, it reads back the same."""

import contextlib
import csv
import datetime
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fracjax as fj

DATE_FORMATS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%b %d, %Y", "%d-%b-%Y"]
NUMBER_FORMATS = ["{:.2f}", "{:,.2f}", "${:,.2f}", "{:,.2f} €", "{:.10e}"]
SWAP_MARKS = str.maketrans(".,", ",.")


@st.composite
def saved(draw, header, rows):
    """The bytes of a table in any row order, dialect and encoding."""
    text = io.StringIO()
    writer = csv.writer(
        text,
        delimiter=draw(st.sampled_from(",;\t| ")),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    )
    writer.writerows(draw(st.sampled_from([[], [["Export"], []], [["# saved in 2024"]]])))
    writer.writerow(map(draw(st.sampled_from([str.lower, str.upper])), header))
    writer.writerows(draw(st.permutations(rows)))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return io.BytesIO(text.getvalue().encode(encoding))


@pytest.mark.filterwarnings("error::fracjax.DataWarning")
@settings(max_examples=150)
@given(st.data())
def test_prices(data):
    dates = st.dates(datetime.date(1900, 1, 1), datetime.date(2100, 1, 1))
    cents = st.integers(-(10**9), 10**9).map(lambda cents: cents / 100)
    prices = data.draw(st.dictionaries(dates, cents | st.none(), max_size=10))
    prices[datetime.date(2001, 2, 23)] = 12.5  # The 23rd settles the order of day and month.
    date_format = data.draw(st.sampled_from(DATE_FORMATS))
    number_format = data.draw(st.sampled_from(NUMBER_FORMATS))
    marks = data.draw(st.sampled_from([{}, SWAP_MARKS]))
    marker = data.draw(st.sampled_from(["NA", ".", "#N/A", "null"]))
    rows = [
        [
            day.strftime(date_format),
            marker if v is None else number_format.format(v).translate(marks),
        ]
        for day, v in prices.items()
    ]
    series = fj.read_series(data.draw(saved(["Date", "Close"], rows)))
    assert list(series.index.date) == sorted(prices)
    np.testing.assert_array_equal(series, np.array([prices[d] for d in sorted(prices)], float))


@pytest.mark.filterwarnings("error::fracjax.DataWarning")
@settings(max_examples=100)
@given(st.data())
def test_tracks_keep_every_bit(data):
    floats = st.floats(-1e30, 1e30)
    keys = st.tuples(st.integers(0, 12), st.floats(0, 1e5))
    spots = data.draw(st.dictionaries(keys, st.tuples(floats, floats), max_size=10))
    spots[3, 0.5] = (0.25, 0.75)
    rows = [[*key, *position] for key, position in spots.items()]
    file = data.draw(saved(["track", "t", "x", "y"], rows))
    frame = fj.read_series(file, value=["x", "y"], id="track")
    assert frame.index.tolist() == sorted(spots)
    assert frame.to_numpy().tolist() == [list(spots[key]) for key in sorted(spots)]


PIECES = [*',,;\t \n\n\n"#-.:', "t", "y", "id", "1", "2.5", "NA", "2024-01-31", "1/2/03", "10:00"]


@pytest.mark.filterwarnings("ignore::fracjax.DataWarning")
@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join))
def test_any_text_gives_a_sorted_series_or_an_input_error(text):
    with contextlib.suppress(fj.InputError):
        series = fj.read_series(io.StringIO(text))
        assert series.index.is_monotonic_increasing
        assert series.index.is_unique
        assert series.notna().any()

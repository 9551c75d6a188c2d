"""A recording keeps the names of the paths, columns and rows, and can continue the rows."""

import io

import numpy as np
import pandas as pd
import pytest

import fracjax as fj
from fracjax._data.measurement import Measurement
from fracjax._data.recording import record
from fracjax._data.rows import read_rows
from fracjax._model.model import equation_of

EQUATION = equation_of(fj.models.fbm())
PLAIN = Measurement.of(EQUATION, None, None, None, None, False)
CELLS = "cell,track,frame,x\nb,1,0,1\nb,1,1,2\na,1,4,5\na,2,0,7\na,1,3,4\na,2,1,8\n"


def recorded(data, dt=None, times=None):
    return record(EQUATION, data, dt, times, PLAIN)


def test_tracks_are_told_apart_by_several_columns():
    tracks = fj.read_series(io.StringIO(CELLS), id=["cell", "track"])
    assert tracks.index.names == ["cell", "track", "frame"]
    assert tracks.tolist() == [4, 5, 7, 8, 1, 2]
    recording = recorded(tracks.iloc[[4, 0, 5, 2, 1, 3]])
    assert recording.path_labels().tolist() == [("b", 1), ("a", 1), ("a", 2)]
    assert recording.path_labels().names == ["cell", "track"]
    assert recording.values.ravel().tolist() == [1, 2, 4, 5, 7, 8]
    assert recording.column_names().tolist() == ["x"]
    pd.testing.assert_index_equal(recording.row_index(1), pd.Index([3, 4], name="frame"))
    batch = read_rows(EQUATION, tracks, None, None, PLAIN)
    pd.testing.assert_index_equal(batch.index, tracks.index.droplevel(-1).unique())
    assert batch.groups[0][1].take([1]).row_index(0).tolist() == [0, 1]


def test_listed_data_are_labelled_by_position():
    arrays = recorded([np.ones(3), np.ones(2)], dt=0.5)
    assert arrays.path_labels().tolist() == [0, 1]
    assert arrays.row_index(1).tolist() == [0, 0.5]
    assert [list(part) for part in arrays.next_rows(1, 2)] == [[1, 1.5], [1, 1.5]]
    table = fj.read_series(io.StringIO(CELLS), id=["cell", "track"]).loc["a"]
    labels = recorded([table, table]).path_labels()
    assert labels.names == ["table", "track"]
    assert labels.tolist() == [(0, 1), (0, 2), (1, 1), (1, 2)]


HOURS = pd.date_range("2024-03-04", "2024-03-16", freq="30min", tz="America/New_York")
SESSIONS = HOURS[(HOURS.day_of_week < 5) & (HOURS.hour >= 10) & (HOURS.hour < 12)]


@pytest.mark.parametrize(
    "index",
    [
        pd.bdate_range("2024-01-02", periods=30),
        pd.date_range("2024-01-02", periods=30),
        pd.date_range("2024-03-01", periods=15, tz="America/New_York"),
        pd.date_range("2024-01-05", periods=30, freq="W-FRI"),
        pd.date_range("2020-01-01", periods=30, freq="MS"),
        pd.date_range("2020-01-01", periods=30, freq="BME"),
        pd.date_range("2020-01-01", periods=30, freq="QE"),
        pd.date_range("2020-01-01", periods=30, freq="250ms"),
        pd.period_range("2020-01", periods=30, freq="M"),
        pd.timedelta_range(0, periods=30, freq="2s"),
        SESSIONS,
        pd.Index(np.arange(1950, 2010, 2), name="year"),
    ],
)
@pytest.mark.filterwarnings("ignore:dt= counts the rows")
@pytest.mark.parametrize("holiday", [[], [3]])
def test_the_next_rows_are_those_that_were_cut_off(index, holiday):
    whole = pd.Series(1.0, index.delete(holiday))
    for dt in (None, 0.25):
        elapsed, labels = recorded(whole.iloc[:-7], dt).next_rows(0, 7)
        assert labels.tolist() == index[-7:].tolist()
        assert elapsed == pytest.approx(recorded(whole, dt).elapsed[0, -7:], rel=1e-12)


def test_the_columns_of_a_wide_batch_label_its_rows():
    dates = pd.bdate_range("2024-01-01", periods=12)
    ((_, group),) = read_rows(EQUATION, pd.DataFrame(1.0, [7, 8], dates), 0.5, None, PLAIN).groups
    assert group.take([1]).row_index(0).tolist() == dates.tolist()


def test_dates_given_as_times_label_the_rows_of_an_array():
    dates = pd.bdate_range("2024-01-01", periods=12)
    recording = recorded(np.ones(10), times=dates[:10])
    assert recording.row_index(0).tolist() == dates[:10].tolist()
    assert recording.next_rows(0, 2)[1].tolist() == dates[10:].tolist()

"""With `dt=`, skipped frames are gaps, and an index is read as its owner means it or questioned."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fracjax as fj
from fracjax._data.measurement import Measurement
from fracjax._data.recording import for_rows, record
from fracjax._data.rows import read_rows
from fracjax._model.model import equation_of

pytestmark = pytest.mark.filterwarnings("error::fracjax.DataWarning")

FBM = fj.models.fbm()
EQUATION = equation_of(FBM)
PLAIN = Measurement.of(EQUATION, None, None, None, None, False)
DT = 0.25


@cache
def spots():
    """Six Brownian tracks that start at different frames, with a fifth of the spots lost."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"particle": np.repeat(np.arange(6), 30)})
    table["frame"] = np.tile(np.arange(30), 6) + table["particle"]
    table["x"] = (20 * rng.normal(size=(6, 1)) + rng.normal(size=(6, 30)).cumsum(axis=1)).ravel()
    table["t"] = 3.0017 * table["frame"] + rng.uniform(-0.01, 0.01, len(table))
    return table[rng.random(len(table)) > 0.2]


def recorded(data, dt=DT, times=None):
    return record(EQUATION, data, dt, times, PLAIN)


def assert_true_steps(recording, table=None):
    table = spots() if table is None else table
    paths = pd.DataFrame({"t": recording.elapsed[0], "x": recording.values[0, :, 0]})
    found = paths.groupby(recording.path[0]).diff().dropna()
    expected = table.groupby("particle")[["frame", "x"]].diff().dropna() * [DT, 1]
    assert sorted(map(tuple, found.to_numpy())) == sorted(map(tuple, expected.to_numpy()))


def test_the_likelihood_of_tracks_has_gaps_where_frames_are_skipped():
    steps = spots().groupby("particle")[["frame", "x"]].diff().dropna()
    expected = stats.norm.logpdf(steps["x"], scale=2 * np.sqrt(DT * steps["frame"])).sum()
    params = {"hurst": 0.5, "sigma": 2.0, "velocity": 0.0}
    tracks = spots().set_index(["frame", "particle"])["x"]
    assert fj.loglik(FBM, params, tracks, dt=DT) == pytest.approx(expected, rel=1e-4)


FORMS = {
    "frames": lambda s: s.set_index(["particle", "frame"])["x"],
    "unnamed levels": lambda s: s.set_index(["particle", "frame"])["x"].rename_axis([None, None]),
    "float frames": lambda s: s.astype(float).set_index(["particle", "frame"])["x"],
    "seconds": lambda s: s.set_index(["particle", "t"])["x"],
    "milliseconds": lambda s: s.assign(t=50 * s["frame"]).set_index(["particle", "t"])["x"],
    "durations": lambda s: s.set_index(["particle", pd.to_timedelta(s["t"], "s")])["x"],
    "frame first": lambda s: s.set_index(["frame", "particle"])["x"].sort_index(),
    "id named alone": lambda s: FORMS["frame first"](s).rename_axis([None, "particle"]),
    "frame named alone": lambda s: FORMS["frame first"](s).rename_axis(["FRAME", None]),
    "three levels": lambda s: s.assign(cell="a").set_index(["cell", "frame", "particle"])["x"],
    "list": lambda s: [track.set_index("frame")["x"] for _, track in s.groupby("particle")],
    "file": lambda s: fj.read_series(io.StringIO(s.to_csv()), value="x", id="particle"),
}


@pytest.mark.parametrize("form", FORMS)
def test_tracks_in_any_form_keep_their_gaps(form):
    tracks = FORMS[form](spots())
    assert_true_steps(recorded(tracks))
    batch = read_rows(EQUATION, tracks, DT, None, PLAIN)
    assert (batch.faults, batch.remarks) == ({}, [])
    spans = [np.nanmax(t) - t[0] for _, group in batch.groups for t in group.elapsed]
    assert sorted(spans) == sorted(DT * spots().groupby("particle")["frame"].agg(np.ptp))


def test_time_is_frame_times_dt_and_shuffled_spots_are_sorted():
    tracks = FORMS["frames"](spots())
    assert recorded(tracks).elapsed[0].tolist() == (DT * spots()["frame"]).tolist()
    with pytest.warns(fj.DataWarning, match="have been sorted") as caught:
        assert_true_steps(recorded(tracks.sample(frac=1, random_state=0)))
    assert len(caught) == 1


def test_a_track_of_a_batch_takes_its_frame_from_the_others():
    index = pd.MultiIndex.from_arrays([[0, 0, 0, 1, 1, 1], [0, 0.1, 0.2, 0, 0.2, 0.4]])
    ((_, group),) = read_rows(EQUATION, pd.Series(1.0, index), 1.0, None, PLAIN).groups
    assert group.elapsed.tolist() == [[0, 1, 2], [0, 2, 4]]


def test_evenly_spaced_frames_that_pandas_stores_as_a_range_count_too():
    frames = [pd.RangeIndex(3, name="frame"), pd.RangeIndex(4, 9, 2, name="frame")]
    tracks = [pd.Series(1.0, index) for index in frames]
    assert recorded(tracks, dt=1.0).elapsed[0].tolist() == [0, 1, 2, 4, 6, 8]


def test_thinned_and_uneven_tracks_draw_a_warning():
    thinned = spots()[spots()["frame"] % 2 == 0]
    with pytest.warns(fj.DataWarning, match="2 frames apart"):
        assert_true_steps(recorded(FORMS["frames"](thinned)), thinned)
    with pytest.warns(fj.DataWarning, match="uneven steps"):
        recorded(FORMS["seconds"](spots().assign(t=spots()["t"] ** 2)))


@pytest.mark.parametrize("name", ["frame", None])
def test_holes_in_one_series_draw_a_warning_whose_advice_works(name):
    one = spots().query("particle == 0")
    data = one.set_index("frame")["x"].rename_axis(name)
    with pytest.warns(fj.DataWarning, match=r"times=data.index \* dt"):
        assert recorded(data).elapsed[0].tolist() == (DT * np.arange(len(data))).tolist()
    assert_true_steps(recorded(data, None, data.index * DT), one)


DAYS = pd.bdate_range("2023-12-01", periods=60)


@pytest.mark.parametrize(
    "days", [DAYS, DAYS.strftime("%Y%m%d").astype(int), DAYS.as_unit("s").asi8, DAYS.astype(str)]
)
def test_dates_stay_trading_days(days):
    single = pd.Series(np.arange(60.0), days)
    panel = pd.concat({"A": single, "B": single})
    for data in (single, panel, panel.swaplevel().rename_axis([None, "ticker"])):
        assert recorded(data).elapsed[0, :60].tolist() == (DT * np.arange(60)).tolist()


def test_unnamed_levels_in_the_wrong_order_draw_a_warning():
    tracks = FORMS["frame first"](spots()).rename_axis([None, None])
    with pytest.warns(fj.DataWarning, match="swaplevel"):
        recorded(tracks)
    assert "swaplevel" in read_rows(EQUATION, tracks, DT, None, PLAIN).remarks[0]
    assert_true_steps(recorded(tracks.swaplevel()))


def test_repeated_frames_are_not_one_path():
    table = spots().sort_values("frame")
    for name in ("frame", "particle"):
        with pytest.raises(fj.InputError, match=r"more than once.*\(id, time\)"):
            recorded(table.set_index(name).sort_index()["x"])
    with pytest.raises(fj.InputError, match="more than once in one track"):
        recorded(table.assign(particle=0).set_index(["particle", "frame"])["x"])
    with pytest.warns(fj.DataWarning, match="more than once"):
        recorded(pd.Series(1.0, DAYS.repeat(2)))


@pytest.mark.parametrize(
    "spelling", ["%m/%d/%Y", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%b %d, %Y", "%d-%b-%y", "%Y%m%d"]
)
def test_text_dates_with_the_newest_first_are_turned_round(spelling):
    series = pd.Series(np.arange(60.0), DAYS.strftime(spelling))
    assert recorded(series).next_rows(0, 1)[1][0] == DAYS[-1] + pd.offsets.BDay()
    with pytest.warns(fj.DataWarning, match="have been sorted"):
        assert recorded(series.iloc[::-1]).values.ravel().tolist() == list(range(60))
    ((_, group),) = read_rows(EQUATION, series.iloc[::-1].to_frame().T, DT, None, PLAIN).groups
    assert group.values.ravel().tolist() == list(range(60))


def test_text_dates_whose_order_is_unclear_are_refused():
    with pytest.raises(fj.InputError, match="day or the month"):
        recorded(pd.Series([1.0, 2.0], ["01/02/2024", "02/01/2024"]))
    with pytest.raises(fj.InputError, match="'Total' cannot be read"):
        recorded(pd.Series([1.0, 2.0, 3.0], ["01/31/2024", "01/30/2024", "Total"]))


def test_values_beside_the_rows_are_matched_by_label():
    known = pd.Series(np.arange(60.0), DAYS)
    assert for_rows("x", known.iloc[::-1], DAYS[-2:]).tolist() == [58, 59]
    assert for_rows("x", pd.Series([5.0, 6.0]), DAYS[-2:]).tolist() == [5, 6]
    assert for_rows("x", pd.Series(np.arange(9.0)), pd.RangeIndex(7, 9)).tolist() == [7, 8]
    with pytest.raises(fj.InputError, match="different indexes"):
        for_rows("x", known.iloc[:2], DAYS[-2:])

"""What estimate_hurst accepts, refuses and warns about."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import fracjax as fj
from fracjax._data.hints import steps_grow_with_level, weekend_gaps
from fracjax._hurst import METHODS, mixup, rolling

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def path(noise):
    return noise(400, 0.6).cumsum()


@pytest.mark.parametrize("method", METHODS)
def test_result_holds_plain_floats(method, path):
    estimate = fj.estimate_hurst(list(path), method=method)
    assert type(estimate.value) is type(estimate.stderr) is float
    assert f"value={estimate.value:.4f}" in repr(estimate)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.full(50, 3.0), {}, "constant"),
        (np.zeros(50), {"kind": "increments"}, "constant"),
        (1e6 + 0.1 * np.arange(50), {}, "straight line"),
        (np.c_[np.sin(np.arange(50)), np.ones(50)], {}, "Column 1 .* constant"),
        ([1.0, 2.0], {}, "too few points"),
        (np.full(50, np.nan), {}, "too few points"),
        ([1.0, np.inf] * 20, {}, "infinite"),
        (np.sin(np.arange(15)), {"method": "rs"}, "at least 24"),
        ([0, 1, np.nan, 3, 1, np.nan] * 9, {"method": "variations"}, "without a gap"),
        (np.ones(50), {"method": "whitle"}, "Did you mean 'whittle'"),
        (np.ones(50), {"kind": "increment"}, "Did you mean 'increments'"),
        (pd.Series(np.ones(3), index=[0.0, 1.0, 1.0]), {}, "must increase"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(fj.InputError, match=message):
        fj.estimate_hurst(data, **options)


def test_one_point_tracks_are_skipped_and_counted(path):
    with pytest.warns(fj.DataWarning, match="Skipped 2 of 3 paths"):
        estimate = fj.estimate_hurst([[1.0], path, [np.nan, 2.0]])
    assert estimate == fj.estimate_hurst(path)


def test_skipped_frames_are_gaps(path):
    path[[10, 11, 200]] = np.nan
    frames = pd.Series(path, index=np.round(5 + np.arange(400) / 30, 3)).dropna()
    assert fj.estimate_hurst(frames) == fj.estimate_hurst(path)
    tracks = pd.concat({"a": frames, "b": frames.iloc[:100]})
    assert fj.estimate_hurst(tracks) == fj.estimate_hurst([path, path[:102]])


@pytest.mark.parametrize("frequency", ["B", "MS", "h"])
def test_calendar_rows_are_equally_spaced(frequency, path):
    dated = pd.Series(
        path, index=pd.date_range("1659-01-01", periods=400, freq=frequency, unit="s")
    )
    assert fj.estimate_hurst(dated) == fj.estimate_hurst(path)


@pytest.mark.parametrize(("day", "epoch"), [(86_400, 0), (86_400_000, 0), (1, 25_569)])
def test_weekdays_as_numbers_count_as_their_dates_do(day, epoch, path):
    closes = pd.bdate_range("2001-01-01 16:00", periods=410, normalize=False).delete(
        range(5, 410, 41)
    )
    zone = "America/New_York" if day > 1 else "UTC"
    stamps = closes.tz_localize(zone).as_unit("s").asi8 / 86_400 * day + epoch
    assert fj.estimate_hurst(pd.Series(path, stamps)) == fj.estimate_hurst(pd.Series(path, closes))
    assert "weekends count as gaps" in weekend_gaps(stamps)
    assert weekend_gaps(stamps[0] + day * np.delete(np.arange(400.0), [10, 11, 200])) is None


def test_steps_that_grow_with_the_level_call_for_logarithms(noise):
    paths = noise(400, 0.6, 100).cumsum(axis=1)[..., None]
    paths /= paths.std(axis=1, keepdims=True)
    with pytest.warns(fj.DataWarning, match=r"numpy\.log"):
        fj.estimate_hurst(np.exp(paths[0] / 2))
    paths[:, 300:] = np.nan
    assert steps_grow_with_level(np.exp(paths / 2)).mean() > 0.9
    assert steps_grow_with_level(paths - np.nanmin(paths, axis=1, keepdims=True) + 1).mean() < 0.03


@pytest.mark.parametrize("dated", [False, True])
def test_uneven_times_point_to_fit(dated, path):
    times = np.random.default_rng(0).exponential(size=400).cumsum()
    index = pd.to_datetime(times, unit="D") if dated else times
    with pytest.warns(fj.DataWarning, match="uneven.*fracjax.fit"):
        fj.estimate_hurst(pd.Series(path, index=index))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("hurst", [0.25, 0.5, 0.8])
def test_the_wrong_kind_is_named(method, hurst, noise):
    steps = noise(2000, hurst)
    with pytest.warns(fj.DataWarning, match="look like increments"):
        fj.estimate_hurst(steps, method=method)
    with pytest.warns(fj.DataWarning, match="look like a path"):
        fj.estimate_hurst(steps.cumsum(), method=method, kind="increments")


def test_a_change_with_the_lag_points_to_fit(noise):
    steps = noise(2000, 0.8)
    with pytest.warns(fj.DataWarning, match="changes with the lag.*mean reversion.*fracjax.fit"):
        fj.estimate_hurst(lfilter([1], [1, -0.8], steps))
    with pytest.warns(fj.DataWarning, match="changes with the lag.*measurement_noise"):
        fj.estimate_hurst(steps.cumsum() + noise(2000, 0.5, seed=1))


def test_an_estimate_on_the_boundary_is_flagged():
    with pytest.warns(fj.DataWarning, match="boundary"):
        fj.estimate_hurst([[0.0, 1.0, 0.1, 1.1, 0.0, 0.9]] * 4)


def test_paths_of_unequal_scale_are_flagged(noise):
    paths = noise(400, 0.6, 10).cumsum(axis=1)
    fj.estimate_hurst(list(paths), method="whittle")
    paths[0] *= 5
    with pytest.warns(fj.DataWarning, match="differ in scale"):
        fj.estimate_hurst(list(paths), method="whittle")


def test_paths_laid_along_rows_are_flagged(noise):
    with pytest.warns(fj.DataWarning, match=r"list\(data\)"):
        fj.estimate_hurst(noise(120, 0.6, 40), kind="increments", method="variations")


def test_true_fbm_rarely_draws_a_warning(noise):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed, hurst in enumerate([0.1, 0.3, 0.5, 0.7, 0.9]):
            for steps in noise(400, hurst, 20, seed):
                fj.estimate_hurst(steps.cumsum(), method="whittle")
                fj.estimate_hurst(steps, method="whittle", kind="increments")
    assert len(caught) <= 10


@pytest.mark.parametrize("hurst", [0.25, 0.5, 0.8])
def test_mixup_tells_paths_from_their_differences_and_sums(hurst, noise):
    steps = noise(2000, hurst)[:, None]
    path, clock = steps.cumsum(axis=0), np.linspace(0, 10, 2000)[:, None]
    assert "increments (such as returns)" in mixup([steps])
    assert "summed once too often" in mixup([path.cumsum(axis=0)])
    reverting = lfilter([1], [1, -0.9], steps, axis=0)
    gappy = np.where(np.arange(2000)[:, None] % 7 == 0, np.nan, path)
    for genuine in (path, gappy, reverting, path + 1e4 * np.exp(-clock), np.c_[path, steps]):
        assert mixup([genuine]) is None


@pytest.mark.parametrize("values", [np.ones((50, 1)), np.full((50, 2), np.nan), np.ones((1, 1))])
def test_mixup_is_silent_when_it_cannot_tell(values):
    assert mixup([values]) is None


def test_rolling_equals_the_estimate_of_each_window(path):
    series = pd.Series(path, index=np.arange(400.0)).drop([150.0, 390.0])
    frame = rolling(series, 200, method="whittle", step=66)
    assert list(frame.index) == list(series.index[199::66])
    for time, row in frame.iterrows():
        estimate = fj.estimate_hurst(series.loc[:time].iloc[-200:], method="whittle")
        assert (row["hurst"], row["stderr"]) == (estimate.value, estimate.stderr)


def test_rolling_counts_the_windows_without_an_estimate(path):
    path[100:160] = np.nan
    with pytest.warns(fj.DataWarning, match="windows give no estimate"):
        frame = rolling(path, 50, method="variations", step=10)
    assert np.isnan(frame.loc[159, "hurst"])
    assert frame.loc[209:].notna().all(axis=None)
    with pytest.raises(fj.InputError, match="longer than the data"):
        rolling(path, 401)

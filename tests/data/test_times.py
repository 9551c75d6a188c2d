"""Times and labels are read as their owner means them."""

import datetime
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import fracjax as fj

FBM = fj.models.fbm()
Y = (np.random.default_rng(0).standard_normal(60) + 0.7).cumsum()
DAY = 1 / 365.25


@cache
def plain(dt=1.0):
    return fj.fit(FBM, Y, dt=dt)


def assert_same(fit, dt=1.0):
    assert fit.params == pytest.approx(plain(dt).params, rel=1e-5)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-01", periods=60),
        pd.date_range("2020-01-01", periods=60).strftime("%Y-%m-%d"),
        pd.period_range("2020-01", periods=60, freq="M"),
    ],
    ids=["dates", "text", "months"],
)
@pytest.mark.parametrize("order", [slice(None, None, -1), np.random.default_rng(0).permutation(60)])
def test_dated_rows_are_put_in_order(index, order):
    with pytest.warns(fj.DataWarning, match="have been sorted"):
        assert_same(fj.fit(FBM, pd.Series(Y, index).iloc[order], dt=1.0))


def test_dated_columns_of_a_batch_are_put_in_order():
    frame = pd.DataFrame([Y], columns=pd.date_range("2020-01-01", periods=60)).iloc[:, ::-1]
    with pytest.warns(fj.DataWarning, match="have been sorted"):
        assert_same(fj.fit_batch(FBM, frame, dt=1.0)[0])


def test_a_forecast_takes_dates_in_the_zone_of_the_data():
    fit = fj.fit(FBM, pd.Series(Y, pd.date_range("2025-01-01", periods=60, tz="Asia/Tokyo")))
    expected = plain(DAY).forecast([60 * DAY]).upper
    naive = pd.Timestamp("2025-03-02")
    for time in (
        naive,
        "2025-03-02",
        naive.date(),
        naive.tz_localize("Asia/Tokyo").tz_convert("UTC"),
    ):
        assert fit.forecast([time]).upper == pytest.approx(expected, rel=1e-5)
    for year in (2026, 2026.5, 20260101):
        with pytest.raises(fj.InputError, match="calendar year"):
            fit.forecast([year])


@pytest.mark.parametrize("kind", [np.array, list, pd.Index])
def test_large_whole_numbers_are_differenced_before_they_are_rounded(kind):
    stamps = 1_700_000_000_000_000_000 + 1000 * np.arange(60)
    fit = fj.fit(FBM, Y, times=kind(stamps.tolist()))
    assert_same(fit, 1000.0)
    assert fit.forecast(stamps[-1:] + 100).upper == pytest.approx(
        plain(1000.0).forecast([59100]).upper
    )


def test_row_numbers_as_times_draw_a_warning():
    gapped = pd.Series(np.where(np.isin(range(60), [3, 20, 21]), np.nan, Y)).dropna()
    with pytest.warns(fj.DataWarning, match="row numbers"):
        fj.fit(FBM, gapped)
    with warnings.catch_warnings(action="error"):
        fj.fit(FBM, gapped.rename_axis("frame"))
        fj.fit(FBM, gapped.set_axis(gapped.index + 1950))


ZONES = [datetime.timezone(datetime.timedelta(hours=hours)) for hours in (1, -5)]
UTC = pd.date_range("2020-01-01", periods=60, tz="UTC")


@pytest.mark.parametrize(
    ("keywords", "dt"),
    [
        ({"times": pd.date_range("1500-01-01", periods=60, unit="s")}, DAY),
        ({"times": [datetime.date(900, 1, 1) + datetime.timedelta(day) for day in range(60)]}, DAY),
        ({"times": pd.period_range("1200-01-01", periods=60, freq="D")}, DAY),
        ({"times": [stamp.tz_convert(ZONES[day % 2]) for day, stamp in enumerate(UTC)]}, DAY),
        ({"dt": np.timedelta64(1, "M")}, 1 / 12),
        ({"dt": np.timedelta64(1, "Y")}, 1.0),
        ({"times": np.arange(60).astype("timedelta64[M]")}, 1 / 12),
        ({"dt": datetime.timedelta(1)}, DAY),
    ],
)
def test_unusual_dates_and_durations(keywords, dt):
    assert_same(fj.fit(FBM, Y, **keywords), dt)


def test_dates_with_and_without_a_zone_are_refused():
    with pytest.raises(fj.InputError, match="time zone and others none"):
        fj.fit(FBM, Y, times=[UTC[0].tz_localize(None), *UTC[1:]])


def test_weekdays_stamped_as_numbers_and_raw_prices_draw_hints():
    seconds = pd.bdate_range("2020-01-01", periods=60).as_unit("s").asi8
    with pytest.warns(fj.DataWarning, match="weekends count as gaps"):
        fj.fit(FBM, Y, times=seconds)
    with pytest.warns(fj.DataWarning, match="numpy.log"):
        fj.fit(FBM, np.exp(Y / 10), dt=1.0, fixed={"hurst": 0.5})

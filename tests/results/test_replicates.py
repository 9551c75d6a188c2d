"""`simulate` and `msd` reproduce the times, the gaps and the measurement of the data."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import fracjax as fj

FBM, DT = fj.models.fbm(dim=2), 0.1
HOW = {"dt": DT, "exposure": DT, "measurement_noise": True, "fixed": {"hurst": 0.5, "velocity": 0}}


@cache
def tracks():
    """Sixty blurred and noisy tracks of 6 to 12 frames, far apart, with a few values missing."""
    random, tables = np.random.default_rng(0), {}
    for track in range(60):
        frames = 6 + track % 7
        fine = random.normal(0, np.sqrt(DT / 50), (frames * 50, 2)).cumsum(axis=0)
        seen = 100 * track + fine.reshape(frames, 50, 2).mean(axis=1)
        seen += random.normal(0, 0.2, seen.shape)
        seen[3] = np.nan if track % 5 == 0 else seen[3]
        tables[f"t{track}"] = pd.DataFrame(seen, track + np.arange(frames), ["x", "y"])
    return pd.concat(tables, names=["track", "frame"])


@cache
def fitted():
    return fj.fit(FBM, tracks(), **HOW)


def blurred_msd(params, lags):
    return 2 * (params["sigma"] ** 2 * DT * (np.asarray(lags) - 1 / 3) + 2 * params["noise"] ** 2)


@pytest.mark.slow
def test_simulated_tracks_have_the_datas_form_and_the_models_law():
    new = fitted().simulate(0)
    pd.testing.assert_frame_equal(new.isna(), tracks().isna())
    assert (new - tracks()).abs().max(axis=None) < 10
    again = fj.fit(FBM, new, **HOW)
    for name in again.free:
        assert abs(again.params[name] - fitted().params[name]) < 3.5 * again.stderr[name]


@pytest.mark.slow
def test_the_msd_of_tracks_allows_for_blur_and_noise():
    table = fitted().msd([1, 2, 4])
    np.testing.assert_allclose(table["model"], blurred_msd(fitted().params, table.index), rtol=5e-3)
    squares = (tracks().groupby("track").diff(2) ** 2).sum(axis=1, min_count=2).dropna()
    assert table.loc[2, "data"] == pytest.approx(squares.mean())
    totals = squares.groupby("track").agg(["sum", "count"]).to_numpy()
    resampled = totals[np.random.default_rng(0).integers(0, 60, (4000, 60))].sum(axis=1)
    assert table.loc[2, "stderr"] == pytest.approx(np.std(np.divide(*resampled.T)), rel=0.06)
    np.testing.assert_allclose(fitted().msd([2 * DT]), table.loc[[2]])
    assert fitted().msd([50]).isna().all(axis=None)


def test_one_path_gives_arrays_and_the_error_of_a_chi_squared_mean():
    walk = np.random.default_rng(0).standard_normal(60).cumsum()
    fit = fj.fit(fj.models.fbm(), walk, dt=0.5, fixed={"hurst": 0.5, "velocity": 0.0})
    sets = fit.simulate(1, n_paths=2048)
    assert sets.shape == (2048, 60) and (sets[:, 0] == walk[0]).all()
    assert np.diff(sets).var() == pytest.approx(np.mean(np.diff(walk) ** 2), rel=0.015)
    first = fit.msd().loc[1]
    assert first["stderr"] / first["data"] == pytest.approx(np.sqrt(2 / 59), rel=0.06)
    pooled = fit.apply([walk[:9], walk[9:20]]).simulate(0)
    assert [len(path) for path in pooled] == [9, 11] and pooled[1][0] == walk[9]

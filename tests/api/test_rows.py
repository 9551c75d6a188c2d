"""Each row of a batch is the fit of that row alone, whatever the others hold."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fracjax as fj

FBM = fj.models.fbm()
WALKS = np.random.default_rng(1).standard_normal((12, 40)).cumsum(axis=1)
TIMES = 0.5 * np.arange(40)
PADDING = [np.nan] * 9
ROWS = {
    "plain": (WALKS[0], TIMES),
    "shorter": (WALKS[1, :25], TIMES[:25] + 7),
    "gapped": (np.where(np.arange(40) == 9, np.nan, WALKS[2]), TIMES),
    "padded lists": ([*WALKS[3, :31], *PADDING], [*TIMES[:31], *PADDING]),
    "pd.NA": ([*WALKS[4, :39], pd.NA], TIMES),
    "paths": ([WALKS[5, :20], WALKS[6, :30]], [TIMES[:20], TIMES[:30]]),
    "dated": (WALKS[7], pd.date_range("2020-01-01", periods=40)),
    "empty": ([], []),
    "constant": (np.ones(40), TIMES),
    "text": (["a", "b"], [0, 1]),
    "backwards": (WALKS[8], TIMES[::-1]),
    "too wide": (WALKS[:2].T, TIMES),
}


def assert_alone(batch, row, data, **keywords):
    try:
        alone = fj.fit(FBM, data, **keywords)
    except fj.InputError as error:
        assert batch.message[row] == str(error) and np.isnan(batch.params["sigma"][row])
    else:
        assert batch[row].params == pytest.approx(alone.params, rel=1e-6)
        assert batch.stderr["hurst"][row] == pytest.approx(alone.stderr["hurst"], rel=1e-4)
        assert (batch.message[row], batch[row].bic) == (alone.message, pytest.approx(alone.bic))


@pytest.fixture(autouse=True)
def quietly():
    with warnings.catch_warnings(action="ignore"):
        yield


@settings(max_examples=20)
@given(st.lists(st.sampled_from(list(ROWS)), max_size=7))
def test_any_mixture_of_rows(names):
    values, times = zip(*(ROWS[name] for name in [*names, "plain"]), strict=True)
    batch = fj.fit_batch(FBM, list(values), times=list(times))
    for row, (data, own) in enumerate(zip(values, times, strict=True)):
        assert_alone(batch, row, data, times=own)


def test_a_wide_array_with_times_for_each_row():
    values, times = WALKS.copy(), np.outer(1 + np.arange(12), TIMES)
    values[1, 30:] = times[1, 30:] = values[2, 5] = times[3, 4] = values[4] = np.nan
    values[5, 2], times[6, 9] = np.inf, 0.0
    batch = fj.fit_batch(FBM, values, times=times)
    assert batch.converged.tolist() == [True] * 3 + [False] * 4 + [True] * 5
    for row in range(8):
        assert_alone(batch, row, values[row], times=times[row])


def test_values_for_each_row_follow_their_labels():
    ids = pd.Categorical(np.repeat(["b", "a", None, "c"], 40), categories=[*"abcz"])
    tracks = pd.Series(WALKS[:4].ravel(), pd.MultiIndex.from_arrays([ids, np.tile(TIMES, 4)]))
    hurst = pd.Series({"a": 0.3, "c": np.nan, "b": 0.6})
    batch = fj.fit_batch(FBM, tracks, fixed={"hurst": hurst})
    assert batch.to_frame().index.fillna("z").tolist() == [*"bazc"]
    assert_alone(batch, 0, WALKS[0], times=TIMES, fixed={"hurst": 0.6})
    assert_alone(batch, 1, WALKS[1], times=TIMES, fixed={"hurst": 0.3})
    assert "no path id" in batch.message[2] and "'hurst' must be" in batch.message[3]
    with pytest.raises(fj.InputError, match="labels of init"):
        fj.fit_batch(FBM, WALKS[:3], dt=1.0, init={"hurst": hurst})


def test_a_row_past_the_array_limit_is_flagged_alone(monkeypatch):
    monkeypatch.setenv("FRACJAX_MAX_ARRAY_GB", "0.0001")
    batch = fj.fit_batch(FBM, [WALKS[0], np.tile(WALKS[1], 100)], dt=1.0)
    assert batch.converged.tolist() == [True, False] and "0.00051 GB" in batch.message[1]


def test_times_for_each_row_follow_their_labels():
    times = pd.Series({"a": 100 * TIMES, "b": TIMES})
    batch = fj.fit_batch(FBM, pd.DataFrame(WALKS[:2], ["b", "a"]), times=times, memory_gb=np.inf)
    assert_alone(batch, 0, WALKS[0], times=TIMES)
    assert_alone(batch, 1, WALKS[1], times=100 * TIMES)
    with pytest.raises(TypeError, match="position"):
        batch["a"]

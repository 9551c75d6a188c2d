"""`fracjax hurst`."""

import io

import numpy as np
import pandas as pd
import pytest

import fracjax as fj

NOISE = np.random.default_rng(0).standard_normal(2000)
PATH = NOISE.cumsum()


def table(values, index=None):
    frame = pd.DataFrame({"y": values}, index=index).rename_axis("time")
    return frame.to_csv(na_rep="NA", index=index is not None)


@pytest.mark.parametrize("method", ["whittle", "variations", "rs"])
def test_a_path_its_increments_and_its_exponential_agree(run, method):
    expected = fj.estimate_hurst(PATH, method=method)
    assert abs(expected.value - 0.5) < 3 * expected.stderr
    for values, flag in ((PATH, ""), (NOISE[1:], "--increments"), (np.exp(PATH / 50), "--log")):
        found = run(f"hurst - --method {method} --json {flag}", table(values)).json()
        assert found["format"] == 1
        assert (found["hurst"], found["stderr"]) == pytest.approx(
            (expected.value, expected.stderr), abs=1e-4
        )


def test_one_missing_value_is_counted_and_hardly_moves_the_estimate(run):
    holed = np.where(np.arange(2000) == 700, np.nan, PATH)
    whole, gap = (run("hurst - --json", table(values)) for values in (PATH, holed))
    assert "1 with a missing value" in gap.err
    assert 0 < abs(whole.json()["hurst"] - gap.json()["hurst"]) < 0.005


def test_a_window_gives_a_table_dated_by_its_last_row(run):
    days = pd.bdate_range("2020-01-01", periods=120)
    line = "hurst - --window 100 --step 10 --method whittle"
    frame = pd.read_csv(io.StringIO(run(line, table(PATH[:120], days)).out))
    assert frame["time"].tolist() == days[[99, 109, 119]].astype(str).tolist()
    expected = [
        fj.estimate_hurst(PATH[at : at + 100], method="whittle").value for at in (0, 10, 20)
    ]
    np.testing.assert_allclose(frame["hurst"], expected, atol=1e-5)
    found = run(line + " --json", table(PATH[:120], days)).json()
    assert found["hurst"] == pytest.approx(expected)


def test_empty_weekends_draw_a_warning_and_can_be_left_out(run):
    filled = pd.Series(PATH[:100], pd.bdate_range("2020-01-06", periods=100)).asfreq("D")
    text = table(filled, filled.index)
    assert "pass --skip-weekends" in run("hurst - --method whittle", text).err
    done = run("hurst - --method whittle --skip-weekends --json", text)
    assert "warning" not in done.err
    assert "38 more left out as empty weekends" in done.err
    assert done.json()["hurst"] == pytest.approx(
        fj.estimate_hurst(PATH[:100], method="whittle").value
    )


def reverting():
    values = np.zeros(2000)
    for step in range(1, 2000):
        values[step] = 0.9 * values[step - 1] + NOISE[step]
    return values


@pytest.mark.parametrize(
    ("values", "flag", "words"),
    [
        (NOISE, "", ["look like increments", "pass --increments"]),
        (PATH, "--increments", ["look like a path", "leave out --increments"]),
        (reverting(), "", ["H changes with the lag", "fracjax fit"]),
    ],
)
def test_a_misleading_estimate_comes_with_one_warning(run, values, flag, words):
    status, out, err = run(f"hurst - --method whittle {flag}", table(values))
    [line] = err.splitlines()
    assert status == 0
    assert "H = 0." in out
    assert line.startswith("fracjax: warning: ")
    assert all(word in line for word in words)


def test_a_track_of_one_point_is_skipped_and_counted(run):
    tracks = pd.DataFrame({"track": [0] * 60 + [1], "t": range(61), "y": PATH[:61]})
    status, _, err = run("hurst - --id track", tracks.to_csv(index=False))
    assert status == 0
    assert "Skipped 1 of 2 paths" in err

"""`fracjax fit`, and `fracjax simulate` piped into it."""

import io
import warnings
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from PIL import Image

import fracjax as fj
from fracjax._cli.simulate import as_csv

FIT = "fit prices.csv --model geometric --dt 1/252"
SIMULATE = "simulate --model geometric --set mu=0.1 sigma=0.3 hurst=0.7 --y0 100 --dt 1/252 -n 50"

FORCED = """\
import jax.numpy as jnp
import fracjax as fj

print("loading")
forced = fj.Model(lambda t, y, p: p["push"] * jnp.cos(t), lambda t, y, p: 0.2, {"push": 1})
"""


def test_the_report_says_what_was_read_and_found(run, prices):
    status, out, err = run(FIT)
    assert (status, err) == (0, "")
    for fact in ("column 'Close'", "Rows       51", "2010-05-28 to 2010-08-10", "with 1/252"):
        assert fact in out
    [row] = (line.split() for line in out.splitlines() if line.startswith("hurst"))
    assert (float(row[1]), float(row[2])) == pytest.approx((0.475, 0.101), abs=0.002)
    assert "Residual test of normality" in out


def test_json_is_the_librarys_result_and_alone_on_standard_output(run, prices):
    done = run(FIT + " --json")
    found, expected = done.json(), fj.fit(fj.models.geometric(), prices, dt=1 / 252)
    assert (done.status, found["format"], found["converged"]) == (0, 1, True)
    assert found["params"] == pytest.approx(expected.params)
    assert found["conf_int"]["hurst"] == pytest.approx(expected.conf_int()["hurst"])
    assert (found["input"]["rows"], found["input"]["span"][1]) == (51, "2010-08-10")
    assert "column 'Close'" in done.err


def test_plot_writes_a_picture_and_changes_no_global_state(run, prices):
    def state():
        settings = dict(jax.config.values), dict(matplotlib.rcParams), np.geterr()
        return settings, pyplot.get_fignums(), list(warnings.filters), warnings.showwarning

    before = state()
    assert run(FIT + " --plot fit.png").status == 0
    assert state() == before
    with Image.open("fit.png") as picture:
        assert np.ptp(np.asarray(picture.convert("L"))) > 200
    assert sorted(path.name for path in Path().iterdir()) == ["fit.png", "prices.csv"]


def test_simulate_pipes_into_fit(run):
    table = run(SIMULATE).out
    truth = {"mu": 0.1, "sigma": 0.3, "hurst": 0.7}
    times, values = np.loadtxt(io.StringIO(table), delimiter=",", skiprows=1).T
    assert (times.tolist(), values[0]) == ([step / 252 for step in range(51)], 100)
    assert run(SIMULATE + " --output y.csv") == (0, "", "")
    assert Path("y.csv").read_text() == table != run(SIMULATE + " --seed 1").out

    found = run("fit - --model geometric --json", stdin=table).json()
    for name, (low, high) in found["conf_int"].items():
        estimate = found["params"][name]
        # The interval, widened to about three standard errors.
        assert 1.5 * (low - estimate) < truth[name] - estimate < 1.5 * (high - estimate)


def test_a_table_of_several_paths_reads_back_without_options():
    times, paths = np.arange(5) / 3, np.random.default_rng(0).standard_normal((3, 5, 2))
    found = fj.read_series(io.StringIO("".join(as_csv(times, paths, numbered=True))))
    assert found.index.tolist() == [(path, time) for path in range(3) for time in times]
    np.testing.assert_array_equal(found, paths.reshape(15, 2))


def test_a_fit_that_did_not_converge_has_status_1_and_keeps_its_output(run):
    smooth = np.random.default_rng(0).standard_normal(51).cumsum().cumsum().cumsum()
    pd.Series(np.exp(smooth / 1e4), name="y").to_csv("prices.csv", index=False)
    done = run(FIT + " --json")
    assert (done.status, done.json()["converged"]) == (1, False)
    assert "fracjax: warning: The estimate is on a boundary" in done.err


def test_increments_passed_as_a_path_draw_a_warning(run):
    """Those of a rough path: 51 Brownian increments are too few to be sure of."""
    ratios = np.exp(0.01 * np.diff(np.random.default_rng(0).standard_normal(52)))
    pd.Series(ratios, name="y").to_csv("prices.csv", index=False)
    assert "warning: The data look like increments" in run(FIT).err


def test_a_model_file_with_a_late_clock_and_a_track_of_one_point(run):
    """At H = 1/2 the estimate is least squares of the steps on those of sin t."""
    times = 1002 + 0.25 * np.arange(24)
    noise = 0.2 * np.sqrt(0.25) * np.random.default_rng(0).standard_normal((2, 24))
    tracks = 2 * np.sin(times) + noise.cumsum(axis=1)
    parts = [{"track": name, "t": times, "x": x} for name, x in zip("ab", tracks, strict=True)]
    parts.append({"track": "c", "t": [1002], "x": [0.0]})
    pd.concat(map(pd.DataFrame, parts)).to_csv("tracks.csv", index=False)
    Path("mine.py").write_text(FORCED)

    done = run("fit tracks.csv --id track --model mine.py:forced --fix hurst=1/2 --json")
    found, forcing = done.json(), np.diff(np.sin(times))
    expected = np.diff(tracks).mean(axis=0) @ forcing / (forcing @ forcing)
    assert abs(found["params"]["push"] - expected) < 0.1 * found["stderr"]["push"]
    assert found["data"] == {"observations": 46, "paths": 2, "skipped_paths": 1}
    assert "Skipped 1 path(s)" in done.err
    assert "loading" in done.err

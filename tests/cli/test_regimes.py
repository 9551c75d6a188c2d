"""`fracjax fit` for paths that differ, paths that switch, and paths in clusters."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import fracjax as fj

FIT = "fit tracks.csv --value x --id track --dt 1 --model fbm --fix velocity=0 --fix hurst=1/2"
TWO = "--regimes 2 --by-regime sigma"


def write_tracks(sigmas, cells=None, noise=0.0):
    """Brownian tracks, with a row of `sigmas` for each. Tracks are numbered anew in each cell."""
    random = np.random.default_rng(0)
    steps = sigmas * random.standard_normal(sigmas.shape)
    positions = np.pad(steps.cumsum(axis=1), [(0, 0), (1, 0)])
    positions += noise * random.standard_normal(positions.shape)
    count, rows = positions.shape
    cells = cells or ["a"]
    levels = cells, range(100, 100 + count // len(cells)), range(rows)
    index = pd.MultiIndex.from_product(levels, names=["cell", "track", "frame"])
    table = pd.DataFrame({"x": positions.ravel()}, index)
    (table if len(cells) > 1 else table.droplevel("cell")).to_csv("tracks.csv")
    return steps


def slow_and_fast():
    """Of 40 tracks, every fourth is a hundred times slower than the others."""
    return np.tile([0.01, 1, 1, 1], 10)[:, None] * np.ones(19)


def is_drawn(name):
    with Image.open(name) as picture:
        return np.ptp(np.asarray(picture.convert("L"))) > 200


def test_a_mixture_prints_its_regimes_and_writes_its_paths(run):
    """The regimes are so far apart that each sigma is the root mean square of its own steps."""
    steps = write_tracks(slow_and_fast())
    slow = np.arange(40) % 4 == 0
    sigmas = [np.sqrt(np.mean(steps[kind] ** 2)) for kind in (slow, ~slow)]

    status, out, err = run(f"{FIT} {TWO} --table paths.csv --save fit.json")
    assert (status, err) == (0, "")
    shown = {
        name: [float(value) for value in re.findall(r"(\S+) \(", cells)]
        for name, cells in re.findall(r"^(sigma|paths|steps) +(\d.*\))$", out, re.M)
    }
    assert shown["sigma"] == pytest.approx(sigmas, rel=2e-3)
    assert shown["paths"] == shown["steps"] == pytest.approx([0.25, 0.75], abs=1e-3)
    table = pd.read_csv("paths.csv", index_col="track")
    assert table.index.tolist() == list(range(100, 140))
    assert table["regime"].tolist() == (~slow).astype(int).tolist()
    pd.testing.assert_frame_equal(table, fj.load("fit.json").by_path(), check_index_type=False)

    done = run(f"{FIT} {TWO} --json")
    assert done.json()["by_regime"]["sigma"] == pytest.approx(sigmas, rel=2e-3)
    Path("printed.json").write_text(done.out)
    assert fj.load("printed.json").params["fraction"] == pytest.approx([0.25, 0.75], abs=1e-3)


@pytest.mark.slow
def test_an_immobile_regime_in_clusters_with_a_picture(run):
    write_tracks(slow_and_fast().round(), cells=list("abcde"), noise=0.02)
    flags = "--fix 'sigma[0]=0' --measurement-noise --clusters cell --table paths.csv --plot a.png"
    status, out, _ = run(f"{FIT} {TWO} {flags}")
    assert status == 0
    assert re.search(r"^sigma +0 \(fixed\)", out, re.M)
    assert "clusters=5" in out
    table = pd.read_csv("paths.csv", index_col=["cell", "track"])
    assert table["regime"].tolist() == [0, 1, 1, 1] * 10
    assert is_drawn("a.png")


@pytest.mark.slow
def test_switching_writes_the_segments_of_each_track(run):
    write_tracks(np.tile(np.repeat([0.001, 1.0, 0.001], [10, 15, 14]), (6, 1)), cells=["a", "b"])
    by_cell = FIT.replace("--id track", "--id cell --id track")
    status, out, _ = run(f"{by_cell} --switching --by-regime sigma --table s.csv --plot a.png")
    assert status == 0
    assert re.search(r"^dwell +\d", out, re.M)
    table = pd.read_csv("s.csv")
    assert table[["cell", "track"]].iloc[[0, -1]].to_numpy().tolist() == [["a", 100], ["b", 102]]
    expected = [[0, 10, 0], [10, 25, 1], [25, 39, 0]] * 6
    assert table[["first", "last", "regime"]].to_numpy().tolist() == expected
    assert is_drawn("a.png")


@pytest.mark.parametrize(
    ("flags", "shown"),
    [
        ("--by-path sigma hurst", "population.*regimes=1.*by_path=.'sigma', 'hurst'"),
        (f"{TWO} --by-regime hurst", "population.*regimes=2, by_regime=.'sigma', 'hurst'"),
        ("--switching --by-regime sigma --by-path hurst", "switching.*=2.*by_segment=.'hurst'"),
        ("--switching --regimes 3 --by-regime sigma", "switching.*regimes=3"),
    ],
)
def test_the_flags_build_the_model_that_they_describe(run, monkeypatch, flags, shown):
    def show(model, *data, **keywords):
        raise fj.InputError(repr(model))

    monkeypatch.setattr("fracjax._cli.fit.fit", show)
    write_tracks(slow_and_fast())
    assert re.search(shown, run(f"{FIT} {flags}").refusal())


@pytest.mark.parametrize("ids", ["--id track", "--id track --id CELL"])
def test_clusters_count_cells_even_if_their_tracks_share_numbers(run, ids):
    write_tracks(np.ones((40, 19)), cells=list("abcde"))
    done = run(f"{FIT.replace('--id track', ids)} --clusters cell --json")
    tracks = fj.read_series("tracks.csv", value="x", id=["cell", "track"])
    fixed = {"velocity": 0, "hurst": 0.5}
    expected = fj.fit(fj.models.fbm(), tracks, dt=1, fixed=fixed, clusters="cell")
    found = done.json()
    assert found["stderr"]["sigma"] == pytest.approx(expected.stderr["sigma"])
    assert (found["input"]["paths"], found["input"]["clusters"]) == (40, "cell")
    assert "Clusters   5, by column 'cell'" in done.err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--regimes 2", "--regimes needs .* --by-regime sigma"),
        ("--regimes 0", "--regimes: '0' is not a whole number"),
        ("--switching", "--switching needs .* --by-regime sigma"),
        ("--by-regime sigma", "--by-regime needs .* --regimes 2"),
        ("--switching --regimes 1 --by-regime sigma", "--switching needs at least two"),
        ("--regimes 2 --by-regime sigm", "in --by-regime: 'sigm'. Did you mean 'sigma'"),
        ("--switching --by-regime sigma --by-path husrt", "in --by-path: 'husrt'"),
        ("--by-path noise --measurement-noise", "cannot be in --by-path.*--errors"),
        ("--by-path sigma tracks.csv", "Put FILE before"),
        ("--by-path sigma --method pairwise", "--by-path needs --method full"),
        ("--clusters track --method pairwise", "--clusters needs --method full"),
        ("--switching --by-regime sigma --stationary", "--stationary cannot be combined"),
        (f"{TWO} --fix 'sigma[2]=0'", r"in --fix: 'sigma\[2\]'"),
        ("--table paths.csv", "--table lists .* Add --regimes"),
        (f"{TWO} --table paths.xlsx", "--table writes a CSV file"),
        (f"{TWO} --table absent/paths.csv", "folder does not exist"),
        (f"{TWO} --table ./tracks.csv", "--table would replace the data"),
        (f"{TWO} --table out --save out", "--table would replace the output of --save"),
        (f"{TWO} --model mine.py --table mine.py", "--table would replace the model"),
        (f"{TWO} --model mine.py", "already vary. Leave out --regimes"),
    ],
)
def test_a_combination_that_cannot_be_honoured_is_refused_by_name(run, flags, cause):
    write_tracks(slow_and_fast())
    source = "import fracjax as fj\nmodel = fj.population(fj.models.fbm(), by_path=['sigma'])\n"
    Path("mine.py").write_text(source)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert re.search(cause, run(f"{FIT} {flags}").refusal())
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("flags", ["--clusters track", TWO, "--by-path sigma"])
def test_one_path_is_neither_a_population_nor_clusters(run, flags):
    write_tracks(np.ones((1, 19)))
    assert "--id" in run(f"{FIT.replace('--id track', '')} {flags}").refusal()


def test_a_faulty_row_is_named_by_its_time_and_all_its_ids(run):
    text = "cell,track,t,y\n" + "".join(
        f"{cell},1,{t},{-1 if (cell, t) == ('b', 7) else 2 + np.sin(t)}\n"
        for cell in "ab"
        for t in range(5, 15)
    )
    line = run("fit - --model cir --id cell --id track", text).refusal()
    assert "at time 7 of track 1 of cell b" in line


def test_skipped_frames_are_gaps_under_dt(run):
    """At H = 1/2, sigma² is the mean of each squared step over its length in time."""
    write_tracks(np.ones((40, 19)))
    table = pd.read_csv("tracks.csv").query("frame not in (4, 5, 11)")
    table.to_csv("tracks.csv", index=False)
    steps = table.groupby("track").diff().dropna()
    done = run(f"{FIT} --json")
    expected = np.sqrt(np.mean(steps["x"] ** 2 / steps["frame"]))
    assert done.json()["params"]["sigma"] == pytest.approx(expected, rel=1e-3)
    assert "between frames" in done.err
    assert "warning" not in done.err

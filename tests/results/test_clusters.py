"""Errors by cluster, against the t test of the clusters' means."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fracjax as fj
from fracjax._api.contrast import contrast

pytestmark = pytest.mark.filterwarnings("ignore:The paths are not alike")

FBM, KNOWN = fj.models.fbm(), {"hurst": 0.5, "sigma": 1.0}


def cells(seed, count):
    """Four tracks of four steps in each cell, which has a velocity of its own."""
    random = np.random.default_rng(seed)
    steps = random.normal(0, 2, (count, 1, 1)) + random.standard_normal((count, 4, 4))
    levels = [range(count), [*"abcd"], range(5)]
    index = pd.MultiIndex.from_product(levels, names=["cell", "track", "frame"])
    positions = np.pad(steps, [(0, 0), (0, 0), (1, 0)]).cumsum(axis=2)
    return pd.Series(positions.ravel(), index), steps.mean(axis=(1, 2))


def fitted(tracks, clusters="cell"):
    return fj.fit(FBM, tracks, dt=1.0, fixed=KNOWN, clusters=clusters)


@cache
def by_cell(seed):
    return fitted(cells(seed, 3)[0])


def test_equal_clusters_give_students_interval_of_their_means(tmp_path):
    means = cells(0, 3)[1]
    by_cell(0).save(tmp_path / "fit.json")
    for fit in (by_cell(0), fj.load(tmp_path / "fit.json")):
        assert fit.stderr["velocity"] == pytest.approx(stats.sem(means), rel=1e-3)
        expected = stats.ttest_1samp(means, 0.0).confidence_interval()
        assert fit.conf_int()["velocity"] == pytest.approx(tuple(expected), rel=2e-3)
        assert "clusters=3" in fit.summary()


def test_labels_may_be_given_by_position_by_path_or_by_row():
    tracks = cells(0, 3)[0]
    paths = tracks.index.droplevel("frame").unique()
    by_path = pd.Series(paths.get_level_values("cell"), paths)
    by_row = tracks.index.get_level_values("cell")
    for labels in (by_path.tolist(), by_path.sample(frac=1, random_state=0), dict(by_path), by_row):
        assert fitted(tracks, labels).stderr == pytest.approx(by_cell(0).stderr)


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        ("cel", "Did you mean 'cell'"),
        ([0, 1], "12 paths, but clusters has 2"),
        ([0] * 12, "one cluster"),
        ([0, 1] * 5 + [0, None], "no label for the path"),
        (np.arange(60), "several clusters"),
    ],
)
def test_labels_that_cannot_be_used_are_refused(labels, cause):
    with pytest.raises(fj.InputError, match=cause):
        fitted(cells(0, 3)[0], labels)


def test_a_contrast_of_clusters_is_welchs_test_of_their_means():
    welch = stats.ttest_ind(cells(1, 3)[1], cells(0, 3)[1], equal_var=False)
    [row] = contrast(by_cell(0), by_cell(1)).itertuples()
    assert row.Index == "velocity" and row.value / row.stderr == pytest.approx(
        welch.statistic, 1e-3
    )
    assert (row.lower, row.upper) == pytest.approx(tuple(welch.confidence_interval()), rel=2e-3)
    assert row.p_value == pytest.approx(welch.pvalue, abs=2e-3)
    doubled = contrast(by_cell(0), by_cell(1), of=lambda p: 2 * p["velocity"])
    assert doubled.loc["value", "upper"] == pytest.approx(2 * row.upper)
    with pytest.raises(fj.InputError, match="same data"):
        contrast(by_cell(0), by_cell(0))


def test_the_p_value_by_cluster_is_students():
    expected = stats.ttest_1samp(cells(0, 3)[1], 3.0).pvalue
    assert by_cell(0).p_value({"velocity": 3.0}) == pytest.approx(expected, rel=2e-3)

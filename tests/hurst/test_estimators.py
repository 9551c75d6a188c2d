"""The four estimators against dense computations and against simulation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import fracjax as fj
from fracjax._hurst import METHODS, likelihood
from fracjax._hurst.rescaled_range import expected_range
from fracjax._hurst.toeplitz import Covariance, autocovariance, log_variances

pytestmark = pytest.mark.filterwarnings("ignore::fracjax.DataWarning")
every_method = pytest.mark.parametrize("method", METHODS)
both_kinds = pytest.mark.parametrize("kind", ["path", "increments"])


def as_kind(steps, kind):
    return steps.cumsum(axis=-1) if kind == "path" else steps.copy()


@pytest.mark.parametrize("n", [1, 50, 400, 1009])
@pytest.mark.parametrize("hurst", [0.05, 0.5, 0.97])
def test_determinant_and_inverse_equal_the_dense_ones(n, hurst, covariance):
    row, dense = autocovariance(n, hurst), covariance(n, hurst)
    fast = Covariance(row, log_variances(row))
    values = np.random.default_rng(0).standard_normal((2, n))
    assert fast.logdet == pytest.approx(np.linalg.slogdet(dense).logabsdet, abs=1e-4)
    np.testing.assert_allclose(fast.solve(values) @ dense, values, atol=1e-6)


@both_kinds
def test_ml_equals_the_dense_likelihood_with_gaps_paths_and_columns(kind, noise, covariance):
    paths = [
        as_kind(noise(n, 0.7, 2, seed) + 0.5, kind).T * [1, 50]
        for seed, n in enumerate([90, 30, 30, 2])
    ]
    paths[0][[0, 7, 8, 9, 40, 88], 0] = paths[1][5] = paths[2][20] = np.nan

    def observed(track, hurst):
        seen = ~np.isnan(track)
        to_values = np.tri(len(track)) if kind == "path" else np.eye(len(track))
        order = int(kind == "path")
        rows = np.diff(to_values[seen], order, axis=0)
        matrix = rows @ covariance(len(track), hurst) @ rows.T
        factor = np.linalg.cholesky(matrix)
        white = np.linalg.solve(factor, np.c_[np.diff(track[seen], order), rows.sum(axis=1)])
        return np.c_[white, np.log(np.diag(factor))]

    def objective(hurst):
        total = 0
        for column in range(2):
            data, ones, logs = np.vstack([observed(path[:, column], hurst) for path in paths]).T
            residual = data - ones * (ones @ data) / (ones @ ones)
            total += logs.sum() + len(data) / 2 * np.log(residual @ residual)
        return total

    best = optimize.minimize_scalar(objective, bounds=(0.01, 0.99), options={"xatol": 1e-8})
    curvature = (objective(best.x + 1e-3) - 2 * best.fun + objective(best.x - 1e-3)) / 1e-6
    estimate = fj.estimate_hurst(paths, kind=kind)
    assert estimate.value == pytest.approx(best.x, abs=2e-5)
    assert estimate.stderr == pytest.approx(curvature**-0.5, rel=1e-3)


@both_kinds
def test_whittle_follows_ml_through_many_gaps(kind, noise):
    data = as_kind(noise(2000, 0.25), kind)
    data[np.random.default_rng(1).random(2000) < 0.1] = np.nan
    exact, whittle = (fj.estimate_hurst(data, method=m, kind=kind) for m in ("ml", "whittle"))
    assert abs(whittle.value - exact.value) < 0.3 * exact.stderr
    assert whittle.stderr == pytest.approx(exact.stderr, rel=0.05)


def test_cutting_a_track_with_many_gaps_loses_little(noise, monkeypatch):
    path = noise(2000, 0.8).cumsum()
    path[5::20] = path[990:1010] = np.nan
    whole = fj.estimate_hurst(path)
    monkeypatch.setattr(likelihood, "_GAP_WORK", 0)
    cut = fj.estimate_hurst(path)
    assert 0 < abs(cut.value - whole.value) < 0.5 * whole.stderr


def test_variations_are_the_ratio_of_second_differences(noise):
    y = noise(300, 0.6).cumsum()
    ratio = np.mean((y[4:] - 2 * y[2:-2] + y[:-4]) ** 2) / np.mean(np.diff(y, 2) ** 2)
    assert fj.estimate_hurst(y, method="variations").value == pytest.approx(np.log2(ratio) / 2)


def test_anis_lloyd_is_the_mean_range_of_white_noise():
    blocks = np.random.default_rng(0).standard_normal((20_000, 12))
    ranges = np.ptp((blocks - blocks.mean(axis=1, keepdims=True)).cumsum(axis=1), axis=1)
    ratios = ranges / blocks.std(axis=1)
    assert abs(ratios.mean() - expected_range(12)) < 4 * ratios.std() / np.sqrt(len(ratios))


@every_method
@pytest.mark.parametrize("hurst", [0.25, 0.5, 0.75])
def test_stderr_matches_the_error(method, hurst, noise):
    count = 60
    estimates = [fj.estimate_hurst(y, method=method) for y in noise(400, hurst, count).cumsum(1)]
    scores = np.array([(estimate.value - hurst) / estimate.stderr for estimate in estimates])
    assert abs(np.sqrt(np.mean(scores**2)) - 1) < 3.5 / np.sqrt(2 * count)
    if method != "rs" or hurst == 0.5:
        assert abs(scores.mean()) < 4 / np.sqrt(count)


@every_method
@both_kinds
@pytest.mark.parametrize("hurst", [0.25, 0.8])
def test_one_gap_in_2000_points_hardly_matters(method, kind, hurst, noise):
    data = as_kind(noise(2000, hurst) + 0.1, kind)
    before = fj.estimate_hurst(data, method=method, kind=kind)
    data[777] = np.nan
    assert abs(fj.estimate_hurst(data, method=method, kind=kind).value - before.value) < 0.005


@every_method
def test_gaps_are_not_closed_up(method, noise):
    path = noise(2000, 0.8).cumsum()
    whole = fj.estimate_hurst(path, method=method)
    path[np.random.default_rng(1).random(2000) < 0.25] = np.nan
    gappy = fj.estimate_hurst(path, method=method)
    assert abs(gappy.value - whole.value) < 2 * gappy.stderr
    assert gappy.value != fj.estimate_hurst(path[~np.isnan(path)], method=method).value


@settings(max_examples=40)
@given(
    method=st.sampled_from(list(METHODS)),
    kind=st.sampled_from(["path", "increments"]),
    exponent=st.floats(-200, 200),
    sign=st.sampled_from([-1, 1]),
    shift=st.sampled_from([0, 1e6, -1e6]),
    seed=st.integers(0, 5),
)
def test_units_and_origin_do_not_matter(noise, method, kind, exponent, sign, shift, seed):
    data = as_kind(noise(120, 0.6, seed=seed), kind)
    data[50] = np.nan
    plain = fj.estimate_hurst(data, method=method, kind=kind)
    moved = fj.estimate_hurst(sign * 10**exponent * (data + shift), method=method, kind=kind)
    assert moved.value == pytest.approx(plain.value, abs=2e-5)
    assert moved.stderr == pytest.approx(plain.stderr, rel=1e-3)

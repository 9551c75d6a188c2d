"""Data as people have them: gaps, short tracks, measurement noise, and the wrong model."""

import re

import numpy as np
import pytest

import fracjax as fj
from fracjax._hurst import mixup

PATH = np.append(0.0, np.cumsum(np.asarray(fj.fgn(0, 1999, 0.7))))


def pvalues(result):
    return [float(p) for p in re.findall(r"p [=<] (\S+)\.\n", result.summary())]


@pytest.mark.slow
def test_one_missing_value_hardly_moves_hurst_and_a_gap_is_not_closed_up():
    whole = fj.fit(fj.models.fbm(), PATH, dt=1.0)
    holed = PATH.copy()
    holed[700] = np.nan
    result = fj.fit(fj.models.fbm(), holed, dt=1.0)
    assert abs(result.params["hurst"] - whole.params["hurst"]) < 0.005
    holed[1000:1150] = np.nan
    result = fj.fit(fj.models.fbm(), holed, dt=1.0)
    assert abs(result.params["hurst"] - whole.params["hurst"]) < whole.stderr["hurst"]
    assert abs(result.residuals).max() < 4.5


def test_the_residual_tests_reject_a_brownian_fit_and_pass_the_right_one():
    assert min(pvalues(fj.fit(fj.models.fbm(), PATH, dt=1.0))) > 1e-3
    brownian = fj.fit(fj.models.fbm(), PATH, dt=1.0, fixed={"hurst": 0.5})
    assert pvalues(brownian)[1] < 1e-10 and "reject" in brownian.summary()


def test_short_noisy_tracks_are_pooled_and_a_single_point_is_skipped():
    rng = np.random.default_rng(1)
    steps = np.asarray(fj.fgn(1, 30, 0.35, n_paths=400)).reshape(200, 2, 30)
    positions = np.cumsum(steps, axis=2).swapaxes(1, 2) + 0.5 * rng.standard_normal((200, 30, 2))
    tracks = [track[:size] for track, size in zip(positions, rng.integers(2, 31, 200), strict=True)]
    with pytest.warns(fj.DataWarning, match="Skipped 1 path"):
        result = fj.fit(fj.models.fbm(2), [*tracks, positions[0, :1]], dt=1, measurement_noise=True)
    assert result.to_dict()["data"]["skipped_paths"] == 1
    for name, truth in {"velocity": 0.0, "sigma": 1.0, "hurst": 0.35, "noise": 0.5}.items():
        assert np.all(abs(result.params[name] - truth) < 3.5 * result.stderr[name])
    with pytest.raises(fj.InputError, match="path="):
        result.forecast([40.0])


@pytest.mark.filterwarnings("ignore::fracjax.ConvergenceWarning")
def test_increments_and_double_sums_are_named():
    with pytest.warns(fj.DataWarning, match="increments"):
        fj.fit(fj.models.fbm(), np.diff(PATH), dt=1.0)
    with pytest.warns(fj.DataWarning, match="sum"):
        fj.fit(fj.models.fbm(), np.cumsum(PATH), dt=1.0)


@pytest.mark.filterwarnings("ignore::fracjax.ConvergenceWarning")
def test_short_increments_never_give_a_tiny_hurst_in_silence():
    for noise in np.random.default_rng(2).standard_normal((12, 41)):
        with pytest.warns(fj.DataWarning, match="increments"):
            fj.fit(fj.models.fbm(), noise, dt=1.0)


@pytest.mark.filterwarnings("error::fracjax.DataWarning")
def test_growth_that_the_drift_explains_is_no_double_sum():
    truth = {"mu": 0.004, "sigma": 0.5, "hurst": 0.7}
    y = np.asarray(fj.simulate(0, fj.models.linear_growth(), truth, 100.0, np.arange(401)))
    assert "summed" in mixup([y[:, None]])
    result = fj.fit(fj.models.linear_growth(), y, dt=1.0)
    assert abs(result.params["hurst"] - 0.7) < 3.5 * result.stderr["hurst"]

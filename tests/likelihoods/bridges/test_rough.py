"""Scalar noise at H = 0.1, against the coordinates in which it is additive."""

import jax
import numpy as np
import pytest
from likelihoods.bridges import references as ref
from scipy.stats import multivariate_normal

import fracjax as fj

CIR = {"rate": 1.0, "mean": 1.0, "sigma": 0.4, "hurst": 0.1}
DT, ROWS, COUNT = 0.1, 2001, 60


@pytest.fixture(scope="module")
def variances():
    """Twice the square root of `cir()` has additive noise."""
    return ref.knotted_paths(0, lambda x: 2 / x - x / 2, 2.0, 0.4, 0.1, DT, ROWS, COUNT, 8) ** 2 / 4


def test_geometric_is_exact():
    times, params = np.arange(40.0), {"sigma": 0.8, "hurst": 0.1}
    y = fj.simulate(0, fj.models.geometric(), {**params, "mu": 0.1}, 1.0, times)
    x = fj.simulate(0, fj.models.fbm(), {**params, "velocity": 0.1}, 0.0, times, scheme="rk4")
    np.testing.assert_allclose(np.log(y), x, atol=1e-4)
    law = multivariate_normal(np.full(39, 0.1), 0.64 * ref.increment_covariance(times, 0.1))
    expected = law.logpdf(np.diff(np.log(y))) - np.log(y[1:]).sum()
    found = fj.loglik(fj.models.geometric(), {**params, "mu": 0.1}, y, dt=1.0)
    assert found == pytest.approx(expected, abs=1e-3)


def test_simulated_cir_has_the_right_level(variances):
    paths = np.asarray(fj.simulate(0, fj.models.cir(), CIR, 1.0, DT * np.arange(ROWS), COUNT, 2))
    # A rough path's first value shifts all its later ones, until the drift has undone that.
    ours, expected = (each[:, 100:].mean(axis=1) for each in (paths, variances))
    error = np.sqrt((ours.var() + expected.var()) / COUNT)
    assert abs(ours.mean() - expected.mean()) < 4 * error
    # Linear noise would be off by 0.004.
    assert error < 0.001


@pytest.mark.slow
def test_the_one_step_form_of_cir_has_the_right_level(variances):
    scores = [fj.score(fj.models.cir(), CIR, y, dt=DT, substeps=1).value["mean"] for y in variances]
    assert abs(np.mean(scores)) < 3.5 * np.std(scores) / COUNT**0.5


@pytest.mark.slow
def test_lognormal_variances_do_not_drive_cir_to_a_rate_that_forgets_them():
    rough = {"rate": 2.0, "mean": -2.2, "sigma": 0.6, "hurst": 0.1}
    y = np.exp(2 * np.asarray(fj.simulate(0, fj.models.ou(), rough, -2.2, np.arange(1000) / 252)))
    with pytest.warns(fj.DataWarning, match="forgets its state"):
        fit = fj.fit(fj.models.cir(), y, dt=1 / 252)
    assert fit.converged and fit.params["hurst"] == pytest.approx(0.1, abs=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fracjax.DataWarning")
def test_a_badly_wrong_model_is_given_up_before_any_bridge():
    model = fj.Model(
        lambda t, y, p: p["k"] * (p["m"] - y),
        lambda t, y, p: p["s"] * y ** p["g"],
        {"k": fj.positive(1.0), "m": fj.positive(0.1), "s": fj.positive(1.0), "g": 1.0},
    )
    truth = {"k": 0.5, "m": 0.06, "s": 1.2, "g": 1.5, "hurst": 0.6}
    with jax.enable_x64(False):
        y = np.asarray(fj.simulate(3, model, truth, 0.06, 0.1 * np.arange(401)))
    with pytest.warns(fj.ConvergenceWarning, match="not refined beyond the one-step likelihood"):
        assert not fj.fit(model, y, dt=0.1, fixed={"g": 0.5}).converged

"""Second maxima, a measurement noise of zero, single fixed entries, and options without effect."""

import warnings
from functools import cache

import dense
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import optimize, stats

import fracjax as fj

OU, FBM = fj.models.ou(), fj.models.fbm()
TIMES = 0.25 * np.arange(121)
TRUTH = {"rate": 1.0, "mean": 0.0, "sigma": 0.5, "hurst": 0.3}


def path(seed):
    return np.append(0.0, dense.draw(seed, *moments()))


@cache
def moments():
    return dense.ou_moments(TIMES, 0.0, TRUTH)


def profile(y, hurst, rate):
    def loss(x):
        params = {"rate": np.exp(x[0]), "mean": x[1], "sigma": np.exp(x[2]), "hurst": hurst}
        return -float(fj.loglik(OU, params, y, dt=0.25))

    return -optimize.minimize(loss, [np.log(rate), 0.0, 0.0], method="Nelder-Mead").fun


@cache
def batch():
    with warnings.catch_warnings(action="ignore"):
        return fj.fit_batch(OU, np.array([path(seed) for seed in range(32)]), dt=0.25)


def rows_with_rivals():
    rows = np.flatnonzero((batch().to_frame()["rivals"] > 0) & batch().converged)
    assert 0 < len(rows) < 16
    return rows


def test_a_rival_is_a_maximum_of_the_dense_likelihood_and_every_interval_spans_it():
    for row in rows_with_rivals():
        [rival], fit = batch().rivals[row], batch()[row]
        assert 0 <= fit.loglik - rival["loglik"] < stats.chi2.ppf(0.95, 1) / 2
        for level in (0.5, 0.95):
            for name, (low, high) in batch().conf_int(level).items():
                assert low[row] <= min(rival["params"][name], fit.params[name])
                assert high[row] >= max(rival["params"][name], fit.params[name])
    y, at = path(row), rival["params"]
    assert dense.logpdf(y[1:], *dense.ou_moments(TIMES, 0.0, at)) == pytest.approx(
        rival["loglik"], abs=1e-3
    )
    for hurst in np.clip(at["hurst"] + np.array([-0.03, 0.03]), 0.01, 0.99):
        assert profile(y, hurst, at["rate"]) < rival["loglik"] + 1e-3


def test_a_single_fit_says_so_and_a_start_in_hurst_chooses_the_maximum():
    row = rows_with_rivals()[0]
    with pytest.warns(fj.DataWarning, match="second maximum"):
        fit = fj.fit(OU, path(row), dt=0.25)
    assert "second maximum" in fit.summary() and fit.to_dict()["rivals"]
    assert fit.conf_int()["hurst"] == pytest.approx(batch()[row].conf_int()["hurst"], abs=1e-3)
    with pytest.warns(fj.DataWarning, match="higher by only"):
        other = fj.fit(OU, path(row), dt=0.25, init=fit.rivals[0]["params"])
    assert other.rivals[0]["loglik"] == pytest.approx(fit.loglik, abs=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.filterwarnings("ignore::fracjax.ConvergenceWarning")
def test_a_nonlinear_fit_has_the_rivals_of_its_logarithm():
    model = fj.Model(
        lambda t, y, p: p["rate"] * (p["mean"] - jnp.log(y)) * y,
        lambda t, y, p: p["sigma"] * y,
        {"rate": fj.positive(1.0), "mean": 0.0, "sigma": fj.positive(0.5)},
    )
    row = rows_with_rivals()[0]
    with pytest.warns(fj.DataWarning, match="second maximum"):
        ours = fj.fit(model, np.exp(path(row)), dt=0.25, substeps=4)
    found, exact = (
        sorted([fit.params["hurst"], fit.rivals[0]["params"]["hurst"]])
        for fit in (ours, batch()[row])
    )
    assert found == pytest.approx(exact, abs=0.05)
    low, high = ours.conf_int()["hurst"]
    assert low < found[0] < found[1] < high


def test_zero_noise_is_an_answer_whose_intervals_allow_for_more():
    covariance = dense.fbm_covariance(TIMES[1:], 0.6)
    walks = [np.append(0.0, dense.draw(seed, np.zeros(120), covariance)) for seed in range(8)]
    fits = fj.fit_batch(FBM, walks, dt=0.25, measurement_noise=True)
    assert fits.converged.all()
    row = np.flatnonzero(fits.params["noise"] == 0)[0]
    fit, exact = fits[row], fj.fit(FBM, walks[row], dt=0.25)
    assert fit.loglik == pytest.approx(exact.loglik, abs=1e-3) and "noise is 0" in fit.summary()
    (low, high), hurst = fit.conf_int()["noise"], fit.conf_int()["hurst"]
    assert low == 0 < fit.stderr["noise"] < np.inf
    assert hurst[1] > exact.conf_int()["hurst"][1] and fit.stderr["hurst"] > exact.stderr["hurst"]
    at_end = fj.fit(FBM, walks[row], dt=0.25, measurement_noise=True, fixed={"noise": high})
    assert np.sqrt(2 * (fit.loglik - at_end.loglik)) == pytest.approx(1.96, abs=0.03)


def test_one_entry_can_be_fixed():
    steps = np.random.default_rng(0).standard_normal((60, 2)) + 0.5
    fixed = {"velocity[0]": 0.2, "hurst": 0.5}
    fit = fj.fit(
        fj.models.fbm(2), steps.cumsum(axis=0), dt=1.0, fixed=fixed, init={"velocity[1]": 9}
    )
    velocity = np.array([0.2, steps[1:, 1].mean()])
    sigma = np.sqrt(np.mean((steps[1:] - velocity) ** 2))
    assert fit.free == ["velocity[1]", "sigma"] and fit.history["velocity"][0].tolist() == [0.2, 9]
    np.testing.assert_allclose(
        [*fit.params["velocity"], fit.params["sigma"]], [*velocity, sigma], 1e-3
    )
    np.testing.assert_allclose(fit.stderr["velocity"], [0, sigma / 59**0.5], rtol=1e-2)
    assert [end[0] for end in fit.conf_int()["velocity"]] == [0.2, 0.2]
    with pytest.raises(fj.InputError, match=r"Did you mean 'velocity\["):
        fj.fit(fj.models.fbm(2), steps, dt=1.0, fixed={"velocity[2]": 0.0})


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"n_paths": 3, "scheme": "euler"}, "n_paths and scheme had no"), ({"bogus": None}, "bogus")],
)
def test_an_option_without_effect_draws_a_warning(options, cause):
    with pytest.warns(fj.DataWarning, match=cause):
        fj.fit(FBM, path(0), dt=0.25, **options)


def test_a_misspelt_option_is_refused_before_the_data_are_read():
    with pytest.raises(fj.InputError, match="Did you mean 'window'"):
        fj.fit(OU, None, method="conditional", windw=3)


def test_an_optimizer_works_or_is_refused_by_name():
    with pytest.raises(fj.InputError, match="'lookahead' cannot step"):
        fj.fit(FBM, path(0), dt=0.25, optimizer=optax.lookahead(optax.adam(0.05), 5, 0.5))
    fit, scored = (
        fj.fit(FBM, path(0), dt=0.25, optimizer=o) for o in (optax.contrib.sophia(0.02), None)
    )
    assert abs(fit.params["hurst"] - scored.params["hurst"]) < 0.02 * scored.stderr["hurst"]


def test_a_measurement_in_the_wrong_terms_is_not_taken_in_silence():
    y, shutter = path(0).cumsum(), pd.Timedelta("10ms")
    with pytest.raises(fj.InputError, match="times are plain numbers"):
        fj.fit(FBM, y, dt=0.01, exposure=shutter)
    tracks = pd.Series(y[:120], pd.MultiIndex.from_product([[0, 1], TIMES[:60]]))
    with pytest.raises(fj.InputError, match="different indexes"):
        fj.fit(FBM, tracks, errors=pd.Series(np.full(120, 0.1)))
    params = {"velocity": 0.0, "sigma": 1.0, "hurst": 0.5}
    with (
        pytest.warns(fj.DataWarning, match="known one as errors="),
        pytest.raises(fj.InputError, match="one number as 'noise'"),
    ):
        fj.loglik(FBM, params, y, dt=1.0, measurement_noise=0.5)
    dated = fj.loglik(FBM, params, y[:3] * 1e-5, dt=shutter, exposure=shutter)
    step = 0.01 / 86_400 / 365.25
    assert dated == pytest.approx(float(fj.loglik(FBM, params, y[:3] * 1e-5, step, exposure=step)))

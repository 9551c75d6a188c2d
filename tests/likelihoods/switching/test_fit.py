"""Fitting a switching model, and what the fit then says."""

import pickle

import numpy as np
import pandas as pd
import pytest
import switching_reference as ref
from scipy import linalg, stats

import fracjax as fj
from fracjax._likelihoods.switching import fitting

RATES = np.array([[0.0, 0.03], [0.05, 0.0]])
TRUTH = {"sigma": np.array([0.3, 1.2]), "hurst": np.array([0.3, 0.7]), "switch_rate": RATES}
MODEL = fj.switching(fj.models.fbm(), by_regime=["sigma", "hurst"])
GIVEN = {"dt": 1.0, "fixed": {"velocity": 0.0}}


@pytest.fixture(scope="module")
def drawn():
    random = np.random.default_rng(0)
    each = [ref.draw_fbm(random, 150, RATES, TRUTH["sigma"], TRUTH["hurst"]) for _ in range(8)]
    return [path[:, 0] for path, _ in each], [regimes for _, regimes in each]


@pytest.fixture(scope="module")
def fit(drawn):
    return fj.fit(MODEL, drawn[0], **GIVEN)


def test_the_truth_is_within_the_errors(fit):
    assert fit.converged
    for name, value in TRUTH.items():
        assert np.all(abs(fit.params[name] - value) <= 3 * fit.stderr[name]), name
    assert "switch_rate[0,0]" not in fit.free


def test_dwell_times_are_the_inverse_rates(fit):
    table, rates = fit.by_regime(), fit.params["switch_rate"].sum(axis=1)
    assert table["dwell"].to_numpy() == pytest.approx(1 / rates)
    errors = fit.stderr["switch_rate"].sum(axis=1) / rates**2
    assert table["dwell_stderr"].to_numpy() == pytest.approx(errors, rel=1e-3)
    assert table["steps"].to_numpy() == pytest.approx(rates[::-1] / rates.sum())


def test_segments_tile_the_paths_and_find_the_regimes(fit, drawn):
    chances, table = fit.regime_probabilities(), fit.segments()
    assert chances.sum(axis=1) == pytest.approx(np.ones(8 * 149))
    wrong = np.sum(chances.argmax(axis=1) != np.concatenate(drawn[1]))
    # Errors come in runs, of about two steps.
    expected = np.sum(1 - chances.max(axis=1))
    assert wrong < expected + 4 * np.sqrt(2 * expected)
    for path, own in table.groupby("path"):
        assert [0, *own["last"]] == [*own["first"], 149]
        regimes = np.repeat(own["regime"], own["last"] - own["first"])
        own_chances = fit.regime_probabilities(path)
        lost = own_chances.max(axis=1) - own_chances[np.arange(149), regimes]
        spared = np.count_nonzero(np.diff(own_chances.argmax(axis=1))) - (len(own) - 1)
        assert lost.sum() <= 0.1 * spared + 1e-12
    assert table["sigma"].to_numpy() == pytest.approx(fit.params["sigma"][table["regime"]])


@pytest.mark.slow
def test_regime_probabilities_are_those_of_all_sequences_across_a_gap(fit, drawn):
    values = drawn[0][0][:10].copy()
    values[[0, 4]] = np.nan
    times, params = np.flatnonzero(~np.isnan(values)).astype(float), fit.params

    def segment(a, b, k):
        covariance = ref.fbm_steps(times[a : b + 1], params["sigma"][k], params["hurst"][k])
        return ref.steps_loglik(values[times[a : b + 1].astype(int)], covariance)

    loglik, chances = ref.summed(times, params["switch_rate"], segment)
    applied = fit.apply(values)
    wanted = np.vstack([[np.nan] * 2, np.repeat(chances, np.diff(times).astype(int), axis=0)])
    assert applied.regime_probabilities() == pytest.approx(wanted, abs=1e-5, nan_ok=True)
    assert applied.loglik == pytest.approx(loglik, abs=1e-4)
    assert (applied.segments()["first"].min(), applied.segments()["last"].max()) == (1, 9)


@pytest.mark.slow
def test_predictions_make_up_the_likelihood(fit):
    predicted = fit.predict()
    assert np.nansum(predicted.logpdf) == pytest.approx(fit.loglik, abs=1e-3)
    pit = predicted.pit[~np.isnan(predicted.pit)]
    assert stats.norm.ppf(pit) == pytest.approx(fit.residuals, abs=1e-6)
    assert stats.kstest(pit, "uniform").pvalue > 0.001


@pytest.mark.slow
def test_a_forecast_of_one_step_is_the_prediction_of_that_row(fit, drawn):
    whole, past = fit.apply(drawn[0][0]), fit.apply(drawn[0][0][:-1])
    law, paths = whole.predict(), past.forecast(steps=3, n_paths=4000).paths[:, 0]
    assert abs(paths.mean() - law.mean[-1]) < 4 * law.std[-1] / np.sqrt(4000)
    for q in (0.05, 0.3, 0.9):
        assert abs(np.mean(paths < law.quantile(q)[-1]) - q) < 4 * np.sqrt(q * (1 - q) / 4000)


@pytest.mark.slow
def test_simulated_steps_have_the_moments_of_the_sum_over_sequences():
    rates, times = 10 * RATES, np.array([0.0, 1.0, 3.0, 3.5, 5.0])
    wanted = 0.0
    for regimes, prior in ref.sequences(times, rates):
        blocks = [
            ref.fbm_steps(times[a : b + 1], TRUTH["sigma"][k], TRUTH["hurst"][k])
            for a, b, k in ref.runs(regimes)
        ]
        wanted += np.exp(prior) * linalg.block_diag(*blocks)
    params = TRUTH | {"velocity": 0.0, "switch_rate": rates}
    paths = np.asarray(fj.simulate(0, MODEL, params, 2.0, times, n_paths=8000))
    products = np.diff(paths)[:, :, None] * np.diff(paths)[:, None, :]
    assert np.all(paths[:, 0] == 2.0)
    assert np.all(abs(products.mean(axis=0) - wanted) < 4 * products.std(axis=0) / np.sqrt(8000))


def test_it_is_saved_pickled_compared_and_drawn(fit, drawn, tmp_path):
    fit.save(tmp_path / "fit.json")
    for copy in (fj.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.segments(), fit.segments())
    plain = fj.fit(fj.models.fbm(), drawn[0], **GIVEN)
    assert fj.compare({"plain": plain, "switching": fit})["bic"].idxmin() == "switching"
    assert [ax.get_ylabel() for ax in fit.plot().axes[::3]] == ["y", "probability"]
    with pytest.raises(fj.InputError, match=r"fracjax\.switching"):
        plain.segments()


@pytest.mark.slow
def test_an_immobile_regime_under_noise_and_blur(optimised):
    model = fj.switching(fj.models.fbm(dim=2), by_regime=["sigma"])
    truth = {"sigma": np.array([0.0, 1.0]), "hurst": 0.5, "switch_rate": RATES, "noise": 0.1}
    # Brownian positions on a fine grid, averaged over each whole frame.
    random, fine = np.random.default_rng(0), 50
    regimes = ref.draw_fbm(random, 4001, RATES, [1, 1], [0.5, 0.5])[1]
    moves = random.normal(size=(4000, fine, 2)) * regimes[:, None, None] / np.sqrt(fine)
    blurred = moves.reshape(-1, 2).cumsum(axis=0).reshape(4000, fine, 2).mean(axis=1)
    fit = fj.fit(
        model,
        blurred + 0.1 * random.normal(size=blurred.shape),
        dt=1.0,
        exposure=1.0,
        measurement_noise=True,
        fixed={"velocity": 0.0, "sigma[0]": 0.0},
    )
    assert fit.converged
    for name, value in truth.items():
        assert np.all(abs(fit.params[name] - value) <= 3 * fit.stderr[name]), name


@pytest.fixture(scope="module")
def unlike_segments():
    """A model, a path whose segments each have their own sigma, and the sigma of each step."""
    model = fj.switching(fj.models.fbm(), by_regime=["sigma"], by_segment=["sigma"])
    random = np.random.default_rng(0)
    regimes = ref.draw_fbm(random, 4001, RATES, [1, 1], [0.5, 0.5])[1]
    own = [(b - a, [0.2, 2.0][k] * np.exp(0.3 * random.normal())) for a, b, k in ref.runs(regimes)]
    sigmas = np.repeat([sigma for _, sigma in own], [length for length, _ in own])
    path = np.append(0.0, np.cumsum(sigmas * random.normal(size=4000)))
    return model, path, sigmas


@pytest.mark.slow
def test_each_segment_has_its_own_sigma(optimised, unlike_segments):
    model, path, sigmas = unlike_segments
    fit = fj.fit(model, path, dt=1.0, fixed={"velocity": 0.0, "hurst": 0.5})
    assert fit.converged
    for name, value in {"sigma": [0.2, 2.0], "sigma_spread": 0.3, "switch_rate": RATES}.items():
        assert np.all(abs(fit.params[name] - value) <= 3 * fit.stderr[name]), name
    table = fit.segments()
    long = table[table["last"] - table["first"] >= 50]
    errors = np.log(long["sigma"] / sigmas[(long["first"] + long["last"]) // 2])
    assert np.sqrt(np.mean(errors**2)) < 1.5 / np.sqrt(2 * 50)


@pytest.mark.slow
def test_a_last_search_that_outgrows_its_quadrature_is_repeated(
    optimised, unlike_segments, monkeypatch
):
    model, path, _ = unlike_segments
    how = {"dt": 1.0, "fixed": {"velocity": 0.0, "hurst": 0.5}}
    usual = fj.fit(model, path, **how)
    monkeypatch.setattr(fitting, "ROUNDS", 1)
    hurried = fj.fit(model, path, **how)
    assert hurried.converged
    for name in ("sigma", "sigma_spread"):
        assert np.all(abs(hurried.params[name] - usual.params[name]) < 0.25 * usual.stderr[name])


@pytest.mark.slow
def test_the_spread_of_an_immobile_regime_has_no_effect_however_wide():
    """At a spread of 17, the outer nodes would round to H = 0 and H = 1."""
    model = fj.switching(fj.models.fbm(), by_regime=["sigma", "hurst"], by_segment=["hurst"])
    steps, errors = np.random.default_rng(0).normal(size=(2, 20))
    path = np.cumsum(np.repeat([0.0, 1.0], 10) * steps) + 0.1 * errors
    params = TRUTH | {"velocity": 0.0, "sigma": [1e-8, 1.0], "noise": 0.1}
    narrow, wide = (
        fj.loglik(model, params | {"hurst_spread": [spread, 0.3]}, path, dt=1.0)
        for spread in (0.1, 17.0)
    )
    assert abs(wide - narrow) < 1e-6

"""Posteriors and evidences against quadrature and closed forms."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from fitting import test_maxima as maxima
from posterior.tracks import FBM, HOW, PRIOR, TIMES, fitted, from_the_prior, quadrature, quietly
from scipy import special, stats

import fracjax as fj

OU = fj.models.ou()


def assert_exact(posterior, tracks, row=()):
    def own(value):
        return np.asarray(value)[row]

    evidence, moments = quadrature(tracks)
    error = own(posterior.log_evidence_stderr)
    assert own(posterior.converged) and 0 < error < 0.04
    assert own(posterior.log_evidence) == pytest.approx(evidence, abs=4 * error)
    for name, (mean, std) in moments.items():
        error = std / np.sqrt(own(posterior.ess))
        assert own(posterior.mean[name]) == pytest.approx(mean, abs=4 * error)
        assert own(posterior.std[name]) == pytest.approx(std, abs=6 * error)


def test_short_tracks_also_where_the_maximum_is_on_a_boundary():
    for seed in range(8):
        assert_exact(fitted(seed).posterior(PRIOR), [from_the_prior(seed)[0]])
    assert any(fitted(seed).params["noise"] == 0 for seed in range(8))


def test_paths_that_share_their_parameters():
    tracks = [from_the_prior(0)[0], from_the_prior(1)[0]]
    assert_exact(quietly(fj.fit, FBM, tracks, **HOW).posterior(PRIOR), tracks)


def test_a_batch_is_calibrated_and_flags_a_bad_row_alone():
    tracks, truth = map(np.array, zip(*map(from_the_prior, range(128)), strict=True))
    tracks[5] = 1.0
    batch = quietly(fj.fit_batch, FBM, tracks, **HOW)
    with pytest.warns(fj.ConvergenceWarning, match="1 of 128 posteriors .* Row 5"):
        posterior = batch.posterior(PRIOR, draws=2000)
    frame, good = posterior.to_frame(), np.arange(128) != 5
    assert list(frame["converged"]) == list(good) and not batch.converged[good].all()
    assert "constant" in frame["message"][5] and np.isnan(frame["hurst"][5])
    assert frame["noise_high"][good].tolist() == posterior.interval()["noise"][1][good].tolist()
    assert_exact(posterior, tracks[[100]], 100)
    for name, values in zip(PRIOR, truth.T, strict=True):
        ranks = np.mean(posterior.draws[name] < values[:, None], axis=1)[good]
        assert stats.kstest(ranks, "uniform").pvalue > 0.001
    assert posterior.plot(row=3).axes
    with pytest.raises(fj.InputError, match="Choose a row"):
        posterior.plot()


@pytest.mark.parametrize("own", [False, True], ids=["built in", "the user's"])
def test_default_priors_leave_h_the_same_in_any_units(own):
    params = {"v": 0.0, "D": fj.positive(1.0)}
    diffusing = fj.Model(lambda t, y, p: p["v"], lambda t, y, p: jnp.sqrt(2 * p["D"]), params)
    track, found = from_the_prior(2)[0], []
    for scale, dt in [(1.0, 1.0), (1e3, 1e-3), (1e-3, 100.0)]:
        data, how = scale * (track + 50), {"dt": dt, "measurement_noise": True}
        posterior = quietly(fj.fit, diffusing if own else FBM, data, **how).posterior()
        assert posterior.log_evidence is None is posterior.log_evidence_stderr
        found.append([posterior.draws["hurst"], posterior.draws["noise"] / scale])
    for draws in np.swapaxes(found, 0, 1):
        assert np.ptp(draws.mean(axis=1)) < 4 * draws.std() * np.sqrt(2 / 4000)


@pytest.mark.slow
def test_the_mass_at_each_of_two_maxima():
    middles = (np.arange(60) + 0.5) / 60
    hurst, rate, sigma = middles, 1000**middles / 20, 400**middles / 10
    prior = {"rate": dist.LogUniform(0.05, 50), "sigma": dist.LogUniform(0.1, 40)}

    @jax.jit
    def logliks(sigma):
        def at(point):
            params = {"hurst": point[0], "rate": point[1], "mean": 0.0, "sigma": sigma}
            return fj.loglik(OU, params, y, dt=0.25)

        return jax.lax.map(at, np.array([[h, r] for h in hurst for r in rate])).reshape(60, 60)

    fits = (
        (y, quietly(fj.fit, OU, y, dt=0.25, fixed={"mean": 0.0}))
        for y in map(maxima.path, range(32))
    )
    y, fit = next(pair for pair in fits if pair[1].rivals)
    # The log-likelihood is a - squares / (2 sigma²) - 120 log(sigma), so two values give all.
    one, two = np.asarray(logliks(1.0)), np.asarray(logliks(2.0))
    squares = (two - one + 120 * np.log(2))[..., None] * 8 / 3
    logs = one[..., None] + squares * (1 - sigma**-2) / 2 - 120 * np.log(sigma)
    smooth = np.exp(special.logsumexp(logs[30:]) - special.logsumexp(logs))
    posterior = fit.posterior(prior | {"hurst": dist.Uniform(0, 1)})
    assert 0.05 < smooth < 0.95
    assert np.mean(posterior.draws["hurst"] > 0.5) == pytest.approx(smooth, abs=0.03)
    assert posterior.log_evidence == pytest.approx(
        special.logsumexp(logs) - np.log(60**3), abs=0.05
    )


@pytest.mark.slow
def test_a_stationary_start_with_known_errors_and_a_gap():
    """With a normal prior on the mean alone, the data are jointly normal."""
    errors, known = np.linspace(0.1, 0.4, 20), {"rate": 1.0, "sigma": 1.0, "hurst": 0.3}
    own = np.array([dense.stationary(lag, 0.3) for lag in TIMES])
    covariance = own[abs(np.subtract.outer(range(20), range(20)))] + np.diag(errors**2)
    y = dense.draw(0, np.ones(20), covariance)
    y[7] = np.nan
    fit = fj.fit(OU, y, dt=0.5, start="stationary", errors=errors, fixed=known)
    posterior = fit.posterior({"mean": dist.Normal(0.0, 2.0)})
    evidence = dense.logpdf(y, np.zeros(20), covariance + 4)
    assert posterior.log_evidence == pytest.approx(evidence, abs=4 * posterior.log_evidence_stderr)
    with pytest.raises(fj.InputError, match="another start"):
        fj.compare({"settled": fit, "from rest": fj.fit(OU, y[:7], dt=0.5, fixed=known)})


@pytest.mark.slow
def test_a_simulated_likelihood_says_so_and_agrees_with_the_linear_model_of_the_logarithms():
    growth = fj.Model(
        lambda t, y, p: -p["rate"] * y * jnp.log(y),
        lambda t, y, p: 0.5 * y,
        {"rate": fj.positive(1.0)},
    )
    known, prior = {"mean": 0.0, "sigma": 0.5, "hurst": 0.7}, {"rate": dist.Uniform(0.2, 3.0)}
    x = np.append(0.0, dense.draw(0, *dense.ou_moments(TIMES, 0.0, known | {"rate": 1.0})))
    rates = np.linspace(0.25, 2.95, 28)
    logs = [dense.logpdf(x[1:], *dense.ou_moments(TIMES, 0.0, known | {"rate": r})) for r in rates]
    fit = fj.fit(growth, np.exp(x), dt=0.5, fixed={"hurst": 0.7})
    posterior = fit.posterior(prior, draws=1000)
    assert "simulated" in posterior.message and "simulated" in posterior.summary()
    error = posterior.std["rate"] / np.sqrt(posterior.ess)
    assert posterior.mean["rate"] == pytest.approx(special.softmax(logs) @ rates, abs=4 * error)
    evidence = special.logsumexp(logs) - np.log(len(rates)) - x.sum()
    assert posterior.log_evidence == pytest.approx(evidence, abs=4 * posterior.log_evidence_stderr)

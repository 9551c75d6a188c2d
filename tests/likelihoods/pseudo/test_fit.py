"""Fits against the exact maximum and the exact sandwich of the same objective."""

import dense
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import fracjax as fj

TIMES = np.arange(51.0)
FIXED = {"mean": 0.0, "sigma": 1.0, "hurst": 0.6}
PLAN = {"substeps": 4, "window": 8}
"""The defaults at the maximum, for fits that should share its compiled program."""


def draw(seed, rate=0.7):
    return np.append(0.0, dense.draw(seed, *dense.ou_moments(TIMES, 0.0, {"rate": rate, **FIXED})))


def maximum(y, hurst=0.6):
    def loss(rate):
        spreads = np.diag(dense.ou_covariance(TIMES[1:], rate, hurst)) ** 0.5
        return -np.nansum(stats.norm.logpdf(y[1:], scale=spreads))

    return optimize.minimize_scalar(loss, bounds=(0.1, 3), options={"xatol": 1e-3}).x


def fit(y, fixed=FIXED, **options):
    return fj.fit(fj.models.ou(), y, dt=1.0, method="malliavin", fixed=fixed, **options)


@pytest.mark.parametrize(("seed", "factor", "options"), [(0, 10.0, PLAN), (1, 0.1, {})])
def test_a_start_ten_times_off(seed, factor, options):
    y = draw(seed)
    found = fit(y, init={"rate": 0.7 * factor}, **options)
    assert found.history["rate"][0] == pytest.approx(0.7 * factor)
    assert abs(found.params["rate"] - maximum(y)) < 0.05 * found.stderr["rate"]
    assert 0 < found.mc_stderr["rate"] < 0.05 * found.stderr["rate"]
    assert found.loglik is None
    for needs_a_density in (found.posterior, lambda: fj.compare({"paper": found})):
        with pytest.raises(fj.InputError, match="pseudo-likelihood"):
            needs_a_density()


def test_the_errors_are_the_exact_sandwich_and_the_spread_over_keys():
    fits = [fit(draw(0), key=key, **PLAN) for key in range(20)]
    rates = np.array([found.params["rate"] for found in fits])
    down, cov, up = (
        dense.ou_covariance(TIMES[1:], rates.mean() + e, 0.6) for e in (-1e-4, 0, 1e-4)
    )
    # Each term's score is weight × (y² - its variance).
    weights = np.diag(up - down) / 2e-4 / np.diag(cov) ** 2 / 2
    products = 2 * np.outer(weights, weights) * cov**2
    exact = np.sqrt(products.sum()) / np.trace(products)
    errors = [found.stderr["rate"] for found in fits]
    assert abs(np.mean(errors) - exact) < 4 * stats.sem(errors) + 0.01 * exact
    claimed = np.mean([found.mc_stderr["rate"] ** 2 for found in fits]) ** 0.5
    assert abs(np.log(rates.std(ddof=1) / claimed)) < 4 / np.sqrt(2 * 20)


def test_hurst_comes_from_the_likelihood():
    y, fixed = draw(0), {"mean": 0.0, "sigma": 1.0}
    found, full = fit(y, fixed, **PLAN), fj.fit(fj.models.ou(), y, dt=1.0, fixed=fixed)
    hurst = found.params["hurst"]
    assert hurst == pytest.approx(full.params["hurst"])
    assert abs(found.params["rate"] - maximum(y, hurst)) < 0.05 * found.stderr["rate"]
    assert found.stderr["rate"] > fit(y, {**fixed, "hurst": hurst}, **PLAN).stderr["rate"]
    assert "hurst comes from the model's exact likelihood" in repr(found)


def test_an_optimizer_takes_the_steps():
    found = fit(draw(0), init={"rate": 1.0}, optimizer=optax.adam(0.1), **PLAN)
    assert abs(found.params["rate"] - maximum(draw(0))) < 0.2 * found.stderr["rate"]
    # Adam's first step has its own length, a tenth of one observation's standard error.
    assert 0.05 < abs(np.diff(np.log(found.history["rate"]))[0]) < 0.2


@pytest.mark.filterwarnings("ignore:.*The data look like increments")
@pytest.mark.slow
def test_a_batch_with_a_short_row_an_unidentified_one_and_a_bad_one():
    # The decay from a distant start shows the rate. A stationary process has only its variance.
    decaying = draw(1) + 20 * np.exp(-0.7 * TIMES)
    decaying[45:] = np.nan
    rows = np.stack([decaying, draw(0, rate=4.0), np.ones(51)])
    given = {"fixed": {"mean": 0.0, "hurst": 0.6}, "init": {"rate": [1.0, 4.0, 1.0]}}
    with pytest.warns(fj.ConvergenceWarning, match="2 of 3"):
        batch = fj.fit_batch(
            fj.models.ou(), rows, dt=1.0, method="conditional", substeps=8, window=4, **given
        )
    assert batch.converged.tolist() == [True, False, False]
    assert "do not identify rate and sigma together" in batch.message[1]
    assert batch.stderr["rate"][1] == batch.stderr["sigma"][1] == np.inf
    assert "constant" in batch.message[2]

    def loss(rate):
        variances = np.diag(dense.ou_covariance(TIMES[1:45], rate, 0.6))
        squares = (decaying - 20 * np.exp(-rate * TIMES))[1:45] ** 2 / variances
        return np.mean(np.log(variances)) + np.log(squares.mean())

    best = optimize.minimize_scalar(loss, bounds=(0.4, 1.2), options={"xatol": 1e-3}).x
    assert abs(batch.params["rate"][0] - best) < 0.2 * batch.stderr["rate"][0]

"""Fits against the exact maximum and the exact sandwich of the same objective."""

import dense
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import fracjax as fj
from fracjax import _sp500

TIMES = np.arange(51.0)
FIXED = {"mean": 0.0, "sigma": 1.0, "hurst": 0.6}


def draw(seed, rate=0.7):
    return np.append(0.0, dense.draw(seed, *dense.ou_moments(TIMES, 0.0, {"rate": rate, **FIXED})))


def maximum(y, hurst=0.6):
    def loss(rate):
        spreads = np.diag(dense.ou_covariance(TIMES[1:], rate, hurst)) ** 0.5
        return -np.nansum(stats.norm.logpdf(y[1:], scale=spreads))

    return optimize.minimize_scalar(loss, bounds=(0.1, 3), options={"xatol": 1e-3}).x


def fit(y, fixed=FIXED, **options):
    return fj.fit(fj.models.ou(), y, dt=1.0, method="malliavin", fixed=fixed, **options)


@pytest.mark.parametrize(("seed", "factor"), [(0, 10.0), (1, 0.1)])
def test_a_start_ten_times_off(seed, factor):
    y = draw(seed)
    found = fit(y, init={"rate": 0.7 * factor})
    assert found.history["rate"][0] == pytest.approx(0.7 * factor)
    assert abs(found.params["rate"] - maximum(y)) < 0.05 * found.stderr["rate"]
    assert 0 < found.mc_stderr["rate"] < 0.05 * found.stderr["rate"]
    assert found.loglik is None


def test_the_errors_are_the_exact_sandwich_and_the_spread_over_keys():
    fits = [fit(draw(0), key=key) for key in range(20)]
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
    found, full = fit(y, fixed), fj.fit(fj.models.ou(), y, dt=1.0, fixed=fixed)
    hurst = found.params["hurst"]
    assert hurst == pytest.approx(full.params["hurst"])
    assert abs(found.params["rate"] - maximum(y, hurst)) < 0.05 * found.stderr["rate"]
    assert found.stderr["rate"] > fit(y, {**fixed, "hurst": hurst}).stderr["rate"]
    assert "hurst comes from the model's exact likelihood" in repr(found)


def test_a_batch_with_an_optimizer_a_short_row_and_a_bad_one():
    rows = np.stack([draw(0), draw(1), np.ones(51)])
    rows[1, 45:] = np.nan
    given = {"fixed": FIXED, "init": {"rate": 1.0}, "optimizer": optax.adam(0.1)}
    with pytest.warns(fj.ConvergenceWarning, match="1 of 3.*constant"):
        batch = fj.fit_batch(fj.models.ou(), rows, dt=1.0, method="conditional", **given)
    assert batch.converged.tolist() == [True, True, False]
    gaps = batch.params["rate"][:2] - [maximum(y) for y in rows[:2]]
    assert np.all(abs(gaps) < 0.2 * batch.stderr["rate"][:2])
    # Adam's first step has its own length, a tenth of one observation's standard error.
    steps = np.diff(np.log(batch.history[0]["rate"]))
    assert 0.05 < abs(steps[0]) < 0.2


@pytest.mark.filterwarnings("ignore:The data look like increments")
def test_rate_and_sigma_of_a_stationary_process_are_not_identified():
    options = {"substeps": 16, "window": 1, "init": {"rate": 4.0, "sigma": 1.0}}
    with pytest.warns(fj.ConvergenceWarning, match="do not identify rate and sigma together"):
        found = fit(draw(0, rate=4.0), {"mean": 0.0, "hurst": 0.6}, **options)
    assert not found.converged
    assert found.stderr["rate"] == found.stderr["sigma"] == np.inf


@pytest.mark.parametrize("group", range(3))
def test_the_index_groups(group):
    closes, hurst = _sp500.groups()[group].to_numpy(), _sp500.PUBLISHED[group].hurst
    times = _sp500.DT * TIMES[1:]
    growth, trend = np.log(closes[1:] / closes[0]) / times**hurst, times ** (1 - hurst)
    mu = growth @ trend / (trend @ trend)
    given = {"dt": _sp500.DT, "method": "malliavin", "fixed": {"hurst": hurst}}
    found = fj.fit(fj.models.geometric(), closes, **given)
    assert found.params["sigma"] == pytest.approx(np.mean((growth - mu * trend) ** 2) ** 0.5, 0.01)
    assert abs(found.params["mu"] - mu) < 0.05 * found.stderr["mu"]
    assert "independent ones" in repr(found)

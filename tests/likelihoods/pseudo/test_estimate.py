"""The paper's fit as one pure program, against the exact maximum and sandwich of its objective."""

import dense
import jax
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import fracjax as fj

TIMES = np.arange(41.0)
FIXED = {"mean": 0.0, "sigma": 1.0, "hurst": 0.6}


def draw(seed, rate=0.7):
    return np.append(0.0, dense.draw(seed, *dense.ou_moments(TIMES, 0.0, {"rate": rate, **FIXED})))


def exact(y, hurst=0.6):
    """The rate that maximises the sum of marginal log-densities, and its standard error."""
    seen = ~np.isnan(y[1:])

    def covariance(rate):
        return dense.ou_covariance(TIMES[1:][seen], rate, hurst)

    def loss(rate):
        return -stats.norm.logpdf(y[1:][seen], scale=np.diag(covariance(rate)) ** 0.5).sum()

    rate = optimize.minimize_scalar(loss, bounds=(0.1, 3), options={"xatol": 1e-3}).x
    slopes = np.diag(covariance(rate + 1e-4) - covariance(rate - 1e-4)) / 2e-4
    weights = slopes / np.diag(covariance(rate)) ** 2 / 2
    products = 2 * np.outer(weights, weights) * covariance(rate) ** 2
    return rate, np.sqrt(products.sum()) / np.trace(products)


def fit(y, fixed=FIXED, **options):
    return fj.estimate(fj.models.ou(), y, dt=1.0, method="malliavin", fixed=fixed, **options)


@pytest.mark.slow
def test_an_optax_loop_under_vmap_with_a_gap_a_bad_row_and_steps_that_are_too_long():
    gappy = np.where(np.isin(TIMES, [5, 6, 20]), np.nan, draw(1))
    rows = np.stack([draw(0), gappy, np.ones(41), draw(2) / 8])
    options = {"optimizer": optax.adam(0.1), "window": 4, "n_paths": 32, "iterations": 80}
    found = jax.jit(jax.vmap(lambda y: fit(y, **options)))(rows)
    assert found.converged.tolist() == [True, True, False, False]
    assert np.isnan(found.params["rate"][2])
    for row in (0, 1):
        rate, stderr = exact(rows[row])
        assert found.params["rate"][row] == pytest.approx(rate, abs=0.1 * stderr)
        assert found.stderr["rate"][row] == pytest.approx(stderr, rel=0.2)


@pytest.mark.slow
def test_a_free_hurst_comes_from_the_likelihood_with_its_error():
    y, fixed = draw(0), {"mean": 0.0, "sigma": 1.0}
    found, full = (
        fit(y, fixed, window=4, n_paths=32),
        fj.fit(fj.models.ou(), y, dt=1.0, fixed=fixed),
    )
    hurst, hurst_stderr = full.params["hurst"], full.stderr["hurst"]
    assert found.converged
    assert found.params["hurst"] == pytest.approx(hurst, abs=0.02 * hurst_stderr)
    rate, stderr = exact(y, hurst)
    slope = (exact(y, hurst + 0.05)[0] - exact(y, hurst - 0.05)[0]) / 0.1
    assert found.params["rate"] == pytest.approx(rate, abs=0.1 * stderr)
    assert found.stderr["rate"] == pytest.approx(np.hypot(stderr, slope * hurst_stderr), rel=0.2)
    assert found.cov[0, 1] == pytest.approx(
        slope * hurst_stderr**2, abs=0.1 * stderr * hurst_stderr
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("platform", "kind", "model", "options"),
    [
        ("cuda", "gpu", fj.models.ou(), {"variance_reduction": False}),
        ("tpu", "tpu", fj.models.double_well(), {}),
    ],
)
def test_it_exports_whole_with_no_callback(platform, kind, model, options, monkeypatch):
    def whole(y):
        chosen = {"fixed": {"hurst": 0.6}, "optimizer": optax.adam(0.1), **options}
        return tuple(fj.estimate(model, y, dt=0.1, method="malliavin", **chosen).params.values())

    monkeypatch.setenv("FRACJAX_DEVICE_KIND", kind)
    with jax.enable_x64(False):
        shape = jax.ShapeDtypeStruct((41,), np.float32)
        text = jax.export.export(jax.jit(whole), platforms=[platform])(shape).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert "f64" not in text


def test_what_it_cannot_do_is_refused():
    with pytest.raises(fj.InputError, match="nothing is left to estimate"):
        fit(draw(0), {"rate": 1.0, "mean": 0.0, "sigma": 1.0})

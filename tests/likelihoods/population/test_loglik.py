"""The log-likelihood of a population, against dense sums and fine quadrature."""

import jax
import numpy as np
import pytest
from dense import logpdf
from populations import over_normal, track_loglik, tracks, trap_covariance
from scipy import special

import fracjax as fj

MIXTURE = fj.population(fj.models.fbm(dim=2), regimes=2, by_regime=["sigma", "hurst"])
REGIMES = {"sigma": [0.0, 1.5], "hurst": [0.3, 0.6], "fraction": [0.3, 0.7]}
PARAMS = {"velocity": [0.1, -0.2], "noise": 0.2, **REGIMES}


def mixture_logliks(paths, times):
    return [
        special.logsumexp(
            [
                track_loglik(y, t, sigma, hurst, 0.2, 0.5, PARAMS["velocity"])
                for sigma, hurst in zip(REGIMES["sigma"], REGIMES["hurst"], strict=True)
            ],
            b=REGIMES["fraction"],
        )
        for y, t in zip(paths, times, strict=True)
    ]


def ragged():
    """Blurred, noisy tracks of their own lengths and times, with a gap and a missing coordinate."""
    paths = tracks(0, [4, 9, 6, 12], [0.0, 1.5, 0.1, 1.0], noise=0.2)
    paths[1][3], paths[3][5, 0] = np.nan, np.nan
    random = np.random.default_rng(1)
    return paths, [np.cumsum(random.choice([0.5, 1.0, 2.0], len(y))) for y in paths]


def test_a_mixture_is_the_dense_sum_over_regimes():
    paths, times = ragged()
    found = fj.loglik(MIXTURE, PARAMS, paths, times=times, exposure=0.5)
    assert found == pytest.approx(sum(mixture_logliks(paths, times)), abs=1e-3)


@pytest.mark.slow
def test_traced_data_have_a_value_for_each_path():
    model = fj.population(fj.models.fbm(), by_path=["sigma"])
    params = {"velocity": 0.0, "sigma": 1.0, "sigma_spread": 0.5, "hurst": 0.7}
    paths = tracks(8, [4, 8], [0.5, 2.0], dim=1)

    def dense(y):
        times = np.arange(len(y), dtype=float)
        return over_normal(lambda z: track_loglik(y, times, np.exp(0.5 * z), 0.7))

    each = jax.jit(lambda values: fj.loglik(model, params, values, dt=1.0, per_path=True))
    np.testing.assert_allclose(each(paths), list(map(dense, paths)), atol=1e-3)


def test_one_regime_needs_no_fraction_and_accepts_one():
    model, y = fj.population(fj.models.fbm(), by_regime=["sigma"]), tracks(9, 5, 1.0, dim=1)
    params = {"velocity": 0.0, "sigma": [1.2], "hurst": 0.7, "fraction": [1.0]}
    expected = track_loglik(y[0], np.arange(5.0), 1.2, 0.7)
    assert fj.loglik(model, params, y, dt=1.0) == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_centres_that_lie_thousands_of_errors_apart_are_integrated_exactly():
    model = fj.population(fj.models.ou(), by_path=["mean"])
    params = {"rate": 2.0, "mean": 10.0, "sigma": 0.1, "hurst": 0.4, "mean_spread": 200.0}
    covariance = trap_covariance(0.5 * np.arange(10), 2.0, 0.1, 0.4) + 200.0**2
    paths = np.random.default_rng(2).multivariate_normal(np.full(10, 10.0), covariance, 5)
    expected = sum(logpdf(y, np.full(10, 10.0), covariance) for y in paths)
    found = fj.loglik(model, params, list(paths), dt=0.5, start="stationary")
    assert found == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_regimes_with_effects_of_both_kinds_match_fine_quadrature():
    model = fj.population(
        fj.models.fbm(), regimes=2, by_regime=["sigma"], by_path=["velocity", "sigma"]
    )
    params = {"velocity": 0.2, "sigma": [0.3, 2.0], "fraction": [0.4, 0.6], "hurst": 0.35}
    params |= {"velocity_spread": 0.5, "sigma_spread": [0.3, 0.6], "noise": 0.1}
    paths = tracks(3, [3, 5, 30, 40], [0.2, 3.0, 0.4, 1.0], noise=0.1, dim=1)

    def dense(y, median, spread):
        times = np.arange(len(y), dtype=float)
        return over_normal(
            lambda z: track_loglik(y, times, median * np.exp(spread * z), 0.35, 0.1, 0, 0.2, 0.5)
        )

    each = [[dense(y, 0.3, 0.3), dense(y, 2.0, 0.6)] for y in paths]
    expected = special.logsumexp(each, axis=1, b=[0.4, 0.6]).sum()
    assert fj.loglik(model, params, paths, dt=1.0) == pytest.approx(expected, abs=5e-3)


@pytest.mark.slow
def test_sigma_and_hurst_by_path_match_fine_quadrature():
    model = fj.population(fj.models.fbm(), by_path=["sigma", "hurst"])
    params = {"velocity": 0, "sigma": 1.0, "hurst": 0.4, "sigma_spread": 0.5, "hurst_spread": 0.8}
    paths = tracks(4, [6, 25], [0.7, 1.6], [0.25, 0.7], dt=0.1, dim=1)

    def dense(y):
        times, logit = 0.1 * np.arange(len(y)), special.logit(0.4)

        def given(hurst):
            return over_normal(lambda z: track_loglik(y, times, np.exp(0.5 * z), hurst), 61)

        return over_normal(lambda z: given(special.expit(logit + 0.8 * z)), 61)

    assert fj.loglik(model, params, paths, dt=0.1) == pytest.approx(
        sum(map(dense, paths)), abs=0.01
    )


@pytest.mark.slow
def test_a_nonlinear_population_is_the_linear_one_of_its_logarithms():
    logs = [0.1 * y[:, 0] for y in tracks(5, [8, 14, 11], [1.0, 2.0, 0.5], dim=1)]
    model = fj.population(fj.models.geometric(), by_path=["mu"])
    params = {"mu": 0.02, "sigma": 0.1, "hurst": 0.6, "mu_spread": 0.05}
    expected = sum(
        track_loglik(y, np.arange(len(y), dtype=float), 0.1, 0.6, 0, 0, 0.02, 0.05) - y[1:].sum()
        for y in logs
    )
    found = fj.loglik(model, params, list(map(np.exp, logs)), dt=1.0)
    assert found == pytest.approx(expected, abs=1e-3)


def test_any_model_has_a_value_for_each_path_given():
    paths = [y[:, 0] for y in tracks(6, [5, 2, 8], 1.0, dim=1)]
    paths[1] = paths[1][:1]
    params = {"velocity": 0.0, "sigma": 1.2, "hurst": 0.7}
    expected = [
        track_loglik(y, np.arange(len(y), dtype=float), 1.2, 0.7) if len(y) > 1 else 0
        for y in paths
    ]
    with pytest.warns(UserWarning, match="[Ss]kipp"):
        found = fj.loglik(fj.models.fbm(), params, paths, dt=1.0, per_path=True)
    np.testing.assert_allclose(found, expected, atol=1e-4)


class TestFloat32:
    params = {"velocity": 0.0, "sigma": 0.01, "hurst": 0.5}  # noqa: RUF012
    values = 1e6 + 0.01 * np.random.default_rng(7).normal(size=60).cumsum()

    def loglik(self, values, **changes):
        return fj.loglik(fj.models.fbm(), self.params | changes, values, dt=1.0)

    def test_small_steps_at_a_high_level_are_right(self):
        with jax.enable_x64(False):
            found = self.loglik(self.values)
        assert found.dtype == np.float32
        assert found == pytest.approx(
            track_loglik(self.values, np.arange(60.0), 0.01, 0.5), abs=1e-3
        )

    def test_a_traced_call_warns(self):
        with jax.enable_x64(False), pytest.warns(UserWarning, match="too small against"):
            jax.eval_shape(lambda sigma: self.loglik(self.values, sigma=sigma), 0.01)

    def test_data_that_are_already_rounded_warn(self):
        with pytest.warns(UserWarning, match="rounded values"):
            self.loglik(self.values.astype(np.float32))


@pytest.mark.parametrize(
    ("model", "keywords", "cause"),
    [
        (fj.models.rough_volatility, {}, "affine in the state"),
        (fj.models.geometric, {"substeps": 4}, "one-step likelihood only"),
        (fj.models.geometric, {"errors": 0.1}, "needs a linear model"),
    ],
)
def test_what_has_no_likelihood_is_refused(model, keywords, cause):
    population = fj.population(model(), by_path=["sigma"])
    with pytest.raises(fj.InputError, match=cause):
        fj.fit(population, [[1.0, 2.0, 1.5], [2.0, 1.0, 3.0]], dt=1.0, **keywords)

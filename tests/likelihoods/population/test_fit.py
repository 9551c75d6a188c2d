"""Fits of populations: their maxima and errors, their tables, and what they report."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dense import logpdf
from populations import track_covariance, track_loglik, tracks, trap_covariance
from scipy import optimize, special, stats

import fracjax as fj

MIXTURE = fj.population(fj.models.fbm(dim=2), regimes=2, by_regime=["sigma"])
HOW = {"dt": 1.0, "measurement_noise": True, "fixed": {"velocity": 0.0, "hurst": 0.5}}
LENGTHS = np.tile([3, 5, 6, 8], 15)
SLOW = np.arange(60) % 3 == 0


def table_of(paths):
    frames = {f"t{n}": pd.DataFrame(y, columns=["x (µm)", "y (µm)"]) for n, y in enumerate(paths)}
    return pd.concat(frames, names=["track", "frame"])


@pytest.fixture(scope="module")
def paths():
    return tracks(0, LENGTHS, np.where(SLOW, 0.3, 1.0), noise=0.1)


@pytest.fixture(scope="module")
def fit(paths):
    return fj.fit(MIXTURE, table_of(paths), **HOW)


def joint(paths, slow, fast, fraction, noise):
    """The logarithm of each regime's chance times each path's density in it."""
    each = [
        [track_loglik(y, np.arange(len(y), dtype=float), s, 0.5, noise) for s in (slow, fast)]
        for y in paths
    ]
    return each + np.log([fraction, 1 - fraction])


def estimates(fit):
    return np.array([*fit.params["sigma"], fit.params["fraction"][0], fit.params["noise"]])


def test_a_mixture_reaches_the_dense_maximum_with_its_curvature(fit, paths):
    def loglik(point):
        return special.logsumexp(joint(paths, *point), axis=1).sum()

    best = estimates(fit)
    assert fit.converged and best[0] < best[1]
    assert fit.loglik == pytest.approx(loglik(best), abs=1e-3)
    # Along each column of the covariance, one standard error lowers a parabola by a half.
    for column in fit.cov / np.sqrt(np.diag(fit.cov))[:, None]:
        up, down = (loglik(best + side * 0.05 * column) - loglik(best) for side in (1, -1))
        assert abs(up - down) / 0.1 < 0.02
        assert -(up + down) / 0.05**2 == pytest.approx(1, abs=0.03)


def test_the_tables_hold_the_dense_posterior_under_the_paths_labels(fit, paths):
    chances = special.softmax(joint(paths, *estimates(fit)), axis=1)
    by_path, by_regime = fit.by_path(), fit.by_regime(focal_depth=1.5)
    assert by_path.index.name == "track" and by_path.index[1] == "t1"
    np.testing.assert_allclose(by_path[["p0", "p1"]], chances, atol=1e-4)
    np.testing.assert_array_equal(by_path["regime"], chances.argmax(axis=1))
    steps = np.average(chances, axis=0, weights=LENGTHS - 1)
    np.testing.assert_allclose(by_regime["steps"], steps, atol=1e-4)
    np.testing.assert_allclose(by_regime["paths_stderr"], fit.stderr["fraction"], rtol=1e-3)
    assert 0.9 < by_regime["steps_stderr"][0] / by_regime["paths_stderr"][0] < 1.25
    depths = np.linspace(0, 1.5, 2001)[:, None]
    sigma = fit.params["sigma"]
    stays = np.mean(special.ndtr((1.5 - depths) / sigma) - special.ndtr(-depths / sigma), axis=0)
    expected = steps / stays / np.sum(steps / stays)
    np.testing.assert_allclose(by_regime["molecules"], expected, atol=1e-3)


def test_a_saved_or_pickled_population_gives_the_same_tables(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    for copy in (fj.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.by_path(), fit.by_path())


def test_one_kind_of_path_gives_duplicate_regimes():
    with pytest.warns(fj.ConvergenceWarning, match="duplicates.*without regimes"):
        found = fj.fit(MIXTURE, tracks(1, LENGTHS, 1.0, noise=0.3), **HOW)
    assert not found.converged


@pytest.mark.slow
def test_a_regime_far_from_every_path_is_empty(paths):
    with pytest.warns(fj.ConvergenceWarning, match="Regime 1 is empty"):
        fj.fit(MIXTURE, paths, **HOW | {"fixed": HOW["fixed"] | {"sigma[1]": 100.0}})


@pytest.mark.slow
def test_a_fixed_value_keeps_its_regime_in_place():
    paths = tracks(2, LENGTHS, np.where(SLOW, 0.0, 1.0), noise=0.1)
    found = fj.fit(MIXTURE, paths, **HOW | {"fixed": HOW["fixed"] | {"sigma[1]": 0.0}})
    assert found.params["sigma"][1] == 0
    assert found.params["fraction"][1] == pytest.approx(1 / 3, abs=0.02)


def test_a_regime_whose_best_sigma_is_zero_is_immobile():
    paths = tracks(2, LENGTHS, np.where(SLOW, 0.0, 1.0), noise=0.1)
    # Ending where they began, the slow paths move even less than their noise suggests.
    paths = [np.vstack([y[:-1], y[:1]]) if slow else y for y, slow in zip(paths, SLOW, strict=True)]
    found = fj.fit(MIXTURE, paths, **HOW)
    assert found.converged and "Regime 0 is immobile" in repr(found)
    assert found.stderr["fraction"][0] == pytest.approx(np.sqrt(2 / 9 / 60), rel=0.1)


def test_the_time_limit_holds(paths):
    with pytest.warns(fj.ConvergenceWarning, match="time ran out"):
        fj.fit(MIXTURE, paths, max_seconds=1e-9, **HOW)


def test_what_has_no_meaning_is_refused(fit, paths):
    with pytest.raises(fj.InputError, match="at least 2 paths"):
        fj.fit(MIXTURE, paths[3], **HOW)
    with pytest.raises(fj.InputError, match="one step ahead only"):
        fit.predict(steps=2)
    with pytest.raises(fj.InputError, match="focal_depth must be"):
        fit.by_regime(focal_depth=-1)


@pytest.mark.slow
def test_a_mixture_predicts_with_the_weights_of_the_past(fit, paths):
    y, (slow, fast, _, noise) = paths[2], estimates(fit)
    before = special.softmax(joint([y[:-1]], *estimates(fit))[0])

    def last_x(sigma):
        def density(values):
            return track_loglik(values, np.arange(len(values), dtype=float), sigma, 0.5, noise)

        return np.exp(density(y[:, 0]) - density(y[:-1, 0]))

    expected = np.log(before @ [last_x(slow), last_x(fast)])
    assert fit.predict(path=2).logpdf[-1, 0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_residuals_are_normal_and_the_picture_has_the_datas_names(fit):
    assert stats.kstest(fit.residuals.ravel(), "norm").pvalue > 0.01
    assert "paths alike" not in fit.tests
    panels = fit.plot().axes
    assert (panels[0].get_xlabel(), panels[0].get_ylabel()) == ("x (µm)", "y (µm)")
    assert [ax.get_xlabel() for ax in panels[2:]] == ["sigma"]


@pytest.mark.slow
def test_simulated_paths_have_the_populations_law():
    model = fj.population(fj.models.fbm(), regimes=2, by_regime=["sigma"], by_path=["velocity"])
    params = {"velocity": 1.0, "velocity_spread": 2.0, "hurst": 0.5}
    params |= {"sigma": [0.0, 1.0], "fraction": [0.3, 0.7]}
    y = np.asarray(fj.simulate(0, model, params, 0.0, [0.0, 1.0, 2.0], n_paths=2000))
    straight = abs(y[:, 2] - 2 * y[:, 1]) < 1e-9
    assert straight.mean() == pytest.approx(0.3, abs=3 * np.sqrt(0.21 / 2000))
    assert stats.kstest(y[straight, 1], "norm", (1.0, 2.0)).pvalue > 0.01


@pytest.mark.slow
def test_a_pooled_fit_of_traps_with_their_own_centres_warns():
    random = np.random.default_rng(5)
    covariance = trap_covariance(np.arange(10.0), 0.5, 0.05, 0.5) + 20.0**2
    paths = list(random.multivariate_normal(np.zeros(10), covariance, 60))
    with pytest.warns(UserWarning, match=r"level of its own.*by_path=\['mean'\]"):
        fj.fit(fj.models.ou(), paths, dt=1.0, start="stationary")


@pytest.mark.slow
def test_short_tracks_with_their_own_sigma_match_fine_quadrature():
    sigmas = np.exp(np.random.default_rng(7).normal(0, 0.6, 200))
    paths = tracks(7, np.full(200, 6), sigmas, dim=1)
    found = fj.fit(
        fj.population(fj.models.fbm(), by_path=["sigma"]), paths, dt=1.0, fixed=HOW["fixed"]
    )
    nodes = np.linspace(-6, 6, 2001)
    values = found.params["sigma"] * np.exp(found.params["sigma_spread"] * nodes)
    steps = np.diff(np.array(paths), axis=1)
    joint = stats.norm.logpdf(steps, 0, values).sum(axis=1) + special.log_softmax(-(nodes**2) / 2)
    assert found.loglik == pytest.approx(special.logsumexp(joint, axis=1).sum(), abs=0.05)
    expected = np.interp([0.5, 0.025, 0.975], special.softmax(joint[3]).cumsum(), values)
    row = found.by_path().loc[3, ["sigma", "sigma_lower", "sigma_upper"]]
    np.testing.assert_allclose(row, expected, rtol=0.04)


class TestVelocityByPath:
    model = fj.population(fj.models.fbm(), by_path=["velocity"])
    times = np.arange(16.0)

    @classmethod
    def paths(cls, seed, spread):
        velocities = np.random.default_rng(seed + 100).normal(0.2, spread, 30)
        own = tracks(seed, np.full(30, 16), 1.0, dim=1)
        return [y[:, 0] + v * cls.times for y, v in zip(own, velocities, strict=True)]

    @pytest.fixture(scope="class")
    @classmethod
    def fit(cls):
        return fj.fit(cls.model, cls.paths(3, 1.0), dt=1.0)

    def moments(self, params, times):
        """Of the changes since the first row, and of the velocity last."""
        loadings = np.append(times[1:], 1.0)
        covariance = params["velocity_spread"] ** 2 * np.outer(loadings, loadings)
        covariance[:-1, :-1] += params["sigma"] ** 2 * track_covariance(times, params["hurst"])
        return params["velocity"] * loadings, covariance

    def given(self, y, params, times, entry):
        mean, covariance = self.moments(params, times)
        weights = np.linalg.solve(covariance[:15, :15], covariance[:15, entry])
        variance = covariance[entry, entry] - weights @ covariance[:15, entry]
        return stats.norm(mean[entry] + weights @ (y[1:] - y[0] - mean[:15]), np.sqrt(variance))

    def test_the_maximum_is_the_dense_one(self, fit):
        names, paths = list(fit.params), self.paths(3, 1.0)

        def loss(point):
            mean, covariance = self.moments(dict(zip(names, point, strict=True)), self.times)
            return -sum(logpdf(y[1:] - y[0], mean[:-1], covariance[:-1, :-1]) for y in paths)

        start = np.array(list(fit.params.values()))
        best = optimize.minimize(
            loss, start, method="SLSQP", bounds=np.add.outer(start, [-0.1, 0.1])
        )
        assert fit.loglik == pytest.approx(-best.fun, abs=1e-3)

    def test_each_path_has_its_normal_posterior(self, fit):
        law = self.given(self.paths(3, 1.0)[4], fit.params, self.times, -1)
        row = fit.by_path(level=0.9).loc[4, ["velocity", "velocity_lower", "velocity_upper"]]
        np.testing.assert_allclose(row, law.ppf([0.5, 0.05, 0.95]), atol=1e-4)

    @pytest.mark.slow
    def test_a_forecast_carries_the_doubt_about_the_velocity(self, fit):
        y = self.paths(3, 1.0)[4]
        law = self.given(y, fit.params, np.append(self.times, 30.0), 15)
        forecast = fit.forecast([30.0], path=4)
        assert forecast.mean[0] == pytest.approx(y[0] + law.mean(), abs=1e-3)
        assert forecast.std[0] == pytest.approx(law.std(), abs=1e-3)
        assert np.std(forecast.paths) == pytest.approx(law.std(), rel=0.06)

    @pytest.mark.slow
    def test_a_gap_is_smoothed_with_the_paths_own_velocity(self, fit):
        y = self.paths(3, 1.0)[4]
        law = self.given(y, fit.params, np.append(self.times, 17.0), 15)
        smoothed = fit.apply([np.append(y, [np.nan, np.nan]), y]).smooth(path=0)
        assert smoothed.mean[-1] == pytest.approx(y[0] + law.mean(), abs=1e-3)
        assert smoothed.std[-1] == pytest.approx(law.std(), abs=1e-3)

    def test_a_spread_of_zero_is_said_to_be_one(self):
        # With every path's own trend taken out, the paths differ by less than chance.
        paths = [y - 0.5 * (y[-1] - y[0]) * self.times / 15 for y in self.paths(4, 0.0)]
        with pytest.warns(UserWarning, match="best velocity_spread is 0"):
            found = fj.fit(self.model, paths, dt=1.0)
        low, high = found.conf_int()["velocity_spread"]
        assert found.converged and low == 0 and 0.01 < high < 0.3

    def test_the_pooled_fit_warns_and_gives_the_call(self):
        with pytest.warns(UserWarning, match=r"population\(model, by_path=\['velocity'\]\)"):
            pooled = fj.fit(fj.models.fbm(), self.paths(3, 1.0), dt=1.0)
        assert pooled.tests["paths alike"][1] < 1e-3
        with pytest.raises(fj.InputError, match="takes all paths to be alike"):
            pooled.by_path()

    def test_paths_that_differ_in_sigma_are_not_said_to_differ_in_hurst(self):
        paths = tracks(6, np.full(30, 16), np.tile([0.2, 1.0], 15), dt=0.01, dim=1)
        with pytest.warns(UserWarning, match="differ most in sigma"):
            fj.fit(fj.models.fbm(), paths, dt=0.01)

    @pytest.mark.slow
    def test_alike_paths_give_uniform_p_values(self):
        fits = [fj.fit(fj.models.fbm(), self.paths(seed, 0.0), dt=1.0) for seed in range(30)]
        assert stats.kstest([fit.tests["paths alike"][1] for fit in fits], "uniform").pvalue > 0.01

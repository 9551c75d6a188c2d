import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fracjax as fj

OU = {"rate": 2.0, "mean": 1.0, "sigma": 0.5, "hurst": 0.7}
TIMES = np.array([3.0, 3.1, 3.5, 4.5, 6.0])
PATHS = 5000


def largest_z(paths, mean, covariance):
    """The largest error of a sample mean or covariance, in standard errors."""
    variance, centred = np.diag(covariance), np.asarray(paths) - mean
    of_mean = centred.mean(axis=0) / np.sqrt(variance / len(paths))
    spread = np.sqrt((np.outer(variance, variance) + covariance**2) / len(paths))
    return max(
        abs(of_mean).max(), abs((centred.T @ centred / len(paths) - covariance) / spread).max()
    )


@pytest.mark.parametrize("scheme", [None, "rk4"])
@pytest.mark.parametrize("hurst", [0.15, 0.8])
def test_ou_paths_have_the_exact_law(hurst, scheme):
    params = {**OU, "hurst": hurst}
    paths = fj.simulate(0, fj.models.ou(), params, 0.3, TIMES, PATHS, scheme=scheme)
    assert (paths[:, 0] == 0.3).all()
    assert largest_z(paths[:, 1:], *dense.ou_moments(TIMES, 0.3, params)) < 4
    assert largest_z(paths[:, 1:], *dense.ou_moments(TIMES, 0.3, {**OU, "hurst": 0.6})) > 8


@pytest.mark.slow
def test_geometric_paths_are_lognormal_and_only_euler_is_biased():
    params, t = {"mu": 0.2, "sigma": 0.8, "hurst": 0.6}, TIMES[1:] - TIMES[0]
    law = 0.2 * t, 0.64 * dense.fbm_covariance(t, 0.6)
    for scheme, right in ((None, True), ("euler", False)):
        paths = fj.simulate(1, fj.models.geometric(), params, 1.0, TIMES, PATHS, scheme=scheme)
        assert (largest_z(np.log(paths[:, 1:]), *law) < 4) == right


def test_time_is_the_observation_clock_and_noise_may_be_narrower_than_the_state():
    model = fj.Model(
        lambda t, y, p: jnp.array([y[1], -t * y[0] / 4 + jnp.cos(t)]),
        lambda t, y, p: jnp.array([[0.0], [p["sigma"]]]),
        {"sigma": 1.0},
        dim=2,
    )
    law = dense.linear_moments(
        *(TIMES, [1.0, 0.0], lambda t: np.array([[0, 1], [-t / 4, 0]])),
        *(lambda t: np.array([0, np.cos(t)]), lambda t: np.array([[0], [0.5]]), 0.7, 100),
    )
    paths = fj.simulate(2, model, {"sigma": 0.5, "hurst": 0.7}, [1.0, 0.0], TIMES, PATHS)
    assert paths.shape == (PATHS, 5, 2)
    assert largest_z(paths[:, 1:].reshape(PATHS, -1), *law) < 4


def test_measurement_noise_is_added_to_every_row():
    paths = fj.simulate(3, fj.models.ou(), {**OU, "noise": 0.2}, 0.3, TIMES, PATHS)
    mean, covariance = dense.ou_moments(TIMES, 0.3, OU)
    assert largest_z(paths, np.append(0.3, mean), np.pad(covariance, (1, 0)) + 0.04 * np.eye(5)) < 4


@pytest.mark.slow
def test_simulate_composes_with_jit_and_grad():
    def end(params, times):
        return fj.simulate(jax.random.key(4), fj.models.cir(), params, 1.0, times)[-1]

    value, gradient = jax.jit(jax.value_and_grad(end))(OU, TIMES)
    assert value == pytest.approx(float(end(OU, TIMES)), rel=1e-5)
    for name in OU:
        up, down = (end({**OU, name: OU[name] + step}, TIMES) for step in (1e-5, -1e-5))
        assert gradient[name] == pytest.approx(float(up - down) / 2e-5, rel=1e-3, abs=1e-6)


def test_overflow_is_an_error():
    model = fj.Model(lambda t, y, p: y**3, lambda t, y, p: p["sigma"], {"sigma": 1.0})
    with pytest.raises(fj.InputError, match="overflow"):
        fj.simulate(0, model, {"sigma": 1.0, "hurst": 0.7}, 2.0, TIMES)


def test_a_scheme_that_would_not_converge_is_refused():
    params = {"mu": 0.0, "sigma": 1.0, "hurst": 0.4}
    with pytest.raises(fj.InputError, match=r"only for hurst > 0\.5"):
        fj.simulate(0, fj.models.geometric(), params, 1.0, TIMES, scheme="euler")
    twisted = fj.Model(lambda t, y, p: -y, lambda t, y, p: jnp.array([1.0, y[0]]), {}, dim=2)
    with pytest.raises(fj.InputError, match=r"only for hurst > 0\.25"):
        fj.simulate(0, twisted, {"hurst": 0.22}, [0.0, 0.0], TIMES)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"params": {**OU, "sigam": 1.0}}, "Did you mean 'sigma'"),
        ({"params": {"rate": 1.0, "mean": 0.0, "sigma": 1.0}}, "lacks 'hurst'"),
        ({"params": {**OU, "hurst": 1.0}}, "between 0 and 1"),
        ({"params": {**OU, "rate": [1.0, 2.0]}}, "shape"),
        ({"y0": np.inf}, "finite"),
        ({"times": [0.0, 1.0, 1.0]}, "repeats"),
        ({"n_paths": 10**12}, "limit"),
        ({"substeps": 10**12}, "limit"),
        ({"scheme": "euller"}, "Did you mean 'euler'"),
        ({"model": fj.models.ou}, r"Call it: ou\(\)"),
    ],
)
def test_mistakes_are_named(change, cause):
    arguments = {"key": 0, "model": fj.models.ou(), "params": OU, "y0": 0.0, "times": TIMES}
    with pytest.raises(fj.InputError, match=cause):
        fj.simulate(**arguments | change)


def test_paths_that_overflow_do_not_take_the_others_with_them():
    explosive = fj.Model(lambda t, y, p: y**2, lambda t, y, p: 1.0, {})
    with pytest.warns(fj.ConvergenceWarning, match=r"of 50 path\(s\) overflow"):
        paths = np.asarray(fj.simulate(0, explosive, {"hurst": 0.5}, -1.0, np.arange(4.0), 50))
    assert np.isnan(paths[:, -1]).any()
    assert np.isfinite(paths).all(axis=1).any()
    assert not np.isinf(paths).any()


def test_the_roughest_regime_decides_whether_a_scheme_converges():
    model = fj.population(fj.models.geometric(), regimes=2, by_regime=["hurst"])
    params = {"mu": 0.1, "sigma": 0.2, "fraction": [0.5, 0.5], "hurst": [0.7, 0.4]}
    with pytest.raises(fj.InputError, match=r"only for hurst > 0\.5, not 0\.4"):
        fj.simulate(0, model, params, 1.0, np.arange(4.0), scheme="euler")

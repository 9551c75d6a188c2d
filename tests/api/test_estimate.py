"""`estimate` finds what `fit` does, as a function that composes with JAX."""

import jax
import numpy as np
import optax
import pytest

import fracjax as fj

FBM, OU = fj.models.fbm(), fj.models.ou()
RNG = np.random.default_rng(0)
WALKS = np.cumsum(RNG.normal(0.3, 2.0, size=(5, 40)), axis=1)
TRUTH = {"rate": 1.0, "mean": 1.0, "sigma": 0.5, "hurst": 0.7}

pytestmark = pytest.mark.filterwarnings("ignore::fracjax.DataWarning")


def assert_same_as_batch(model, paths, **how):
    found = jax.jit(jax.vmap(lambda y: fj.estimate(model, y, **how)))(paths)
    batch = fj.fit_batch(model, paths, **how)
    assert batch.converged.all() and found.converged.all()
    for name, stderr in batch.stderr.items():
        assert (abs(found.params[name] - batch.params[name]) <= 0.02 * stderr).all()
        np.testing.assert_allclose(found.stderr[name], stderr, rtol=0.01)
    np.testing.assert_allclose(found.loglik, batch.loglik, atol=1e-3)


def test_brownian_paths_match_the_closed_form_and_bad_data_spoil_no_other():
    paths = WALKS.copy()
    paths[1], paths[2, 7], paths[3, [0, 1, 20, 39]] = 1.0, np.inf, np.nan
    hursts = np.array([0.5, 0.5, 0.5, 0.5, 1.5])
    found = jax.jit(jax.vmap(lambda y, h: fj.estimate(FBM, y, dt=1.0, fixed={"hurst": h})))(
        paths, hursts
    )
    assert isinstance(found, fj.Estimate)
    assert found.converged.tolist() == [True, False, False, True, False]
    assert np.isnan(found.params["sigma"][~found.converged]).all()
    for row in (0, 3):
        times = np.flatnonzero(~np.isnan(paths[row]))
        changes, steps = np.diff(paths[row, times]), np.diff(times)
        velocity = changes.sum() / steps.sum()
        sigma = np.sqrt(np.mean((changes - velocity * steps) ** 2 / steps))
        assert found.params["velocity"][row] == pytest.approx(velocity, abs=1e-3)
        assert found.params["sigma"][row] == pytest.approx(sigma, rel=1e-3)
        assert found.stderr["velocity"][row] == pytest.approx(sigma / steps.sum() ** 0.5, rel=0.01)
        assert found.cov[row, 1, 1] == pytest.approx(sigma**2 / (2 * len(steps)), rel=0.01)
        assert found.stderr["hurst"][row] == 0


def test_a_likelihood_that_cannot_be_traced_is_refused_by_name():
    with pytest.raises(fj.InputError, match="cannot run the importance-sampling likelihood"):
        fj.estimate(fj.models.double_well(), WALKS[0], dt=1.0, measurement_noise=True)
    with pytest.raises(fj.InputError, match="one path"):
        fj.estimate(FBM, [WALKS[0], WALKS[1]], dt=1.0)
    with pytest.raises(fj.InputError, match="Unknown parameter"):
        jax.jit(lambda h: fj.estimate(FBM, WALKS[0], dt=1.0, fixed={"hirst": h}))(0.5)


@pytest.mark.slow
def test_it_reaches_the_maximum_of_fit_batch_on_fou():
    paths = fj.simulate(1, OU, TRUTH, 1.0, 0.2 * np.arange(120), 6)
    assert_same_as_batch(OU, np.asarray(paths), dt=0.2)


@pytest.mark.slow
def test_it_reaches_the_maximum_of_fit_batch_on_noisy_tracks_with_gaps():
    rng = np.random.default_rng(1)
    paths = np.cumsum(fj.fgn(1, 120, 0.7, n_paths=4), axis=1) + rng.normal(0, 0.5, (4, 120))
    paths = np.where(rng.random(paths.shape) < 0.1, np.nan, paths)
    assert_same_as_batch(FBM, paths, dt=1.0, measurement_noise=True)


@pytest.mark.slow
def test_it_reaches_the_maximum_of_fit_batch_on_a_nonlinear_model():
    paths = fj.simulate(1, fj.models.cir(), TRUTH, 1.0, 0.05 * np.arange(200), 3)
    assert_same_as_batch(fj.models.cir(), np.asarray(paths), dt=0.05)


@pytest.mark.slow
def test_its_derivatives_are_those_of_refits():
    """In the values, the errors, a covariate and a fixed parameter, each along one direction."""
    model = fj.Model(
        lambda t, y, p: p["velocity"] + p["effect"] * p["push"],
        lambda t, y, p: p["sigma"],
        {"velocity": 0.0, "effect": 0.0, "sigma": fj.positive(1.0)},
        covariates=["push"],
    )
    rng = np.random.default_rng(2)
    values = np.where(np.arange(40) == 9, np.nan, WALKS[0])
    given = values, np.full(40, 0.3), rng.normal(size=40), np.array(0.2)

    def hurst(fit, values, errors, push, velocity):
        how = {"errors": errors, "covariates": {"push": push}, "fixed": {"velocity": velocity}}
        return fit(model, values, dt=1.0, **how).params["hurst"]

    slopes = jax.grad(hurst, (1, 2, 3, 4))(fj.estimate, *given)
    assert slopes[0][9] == 0
    for place, slope in enumerate(slopes):
        move = 0.02 * slope / np.linalg.norm(slope)
        ends = [
            hurst(fj.fit, *given[:place], given[place] + sign * move, *given[place + 1 :])
            for sign in (1, -1)
        ]
        assert np.sum(slope * move) == pytest.approx((ends[0] - ends[1]) / 2, rel=0.01)


@pytest.mark.slow
def test_a_users_optimizer_takes_the_steps():
    how = {"dt": 1.0, "fixed": {"hurst": 0.5}, "init": {"velocity": 3.0}}
    found = fj.estimate(FBM, WALKS[0], optimizer=optax.sgd(0.1), **how)
    assert found.converged and found.iterations > 30
    assert found.params["velocity"] == pytest.approx(np.diff(WALKS[0]).mean(), abs=1e-3)

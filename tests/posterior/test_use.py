"""What a `Posterior` holds and refuses, and how it checks itself."""

import pickle

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from matplotlib.figure import Figure
from posterior.tracks import FBM, HOW, PRIOR, fitted, from_the_prior, quietly

import fracjax as fj


@pytest.fixture(scope="module")
def posterior():
    return fitted(0).posterior(PRIOR)


def test_the_fields_describe_the_draws_and_the_key_decides_them(posterior, tmp_path):
    draws = posterior.draws["hurst"]
    assert list(posterior.draws) == fitted(0).free and draws.shape == (4000,)
    assert np.mean(draws < posterior.median["hurst"]) == pytest.approx(0.5, abs=0.002)
    low, high = posterior.interval(0.8)["hurst"]
    assert [np.mean(draws < low), np.mean(draws > high)] == pytest.approx([0.1, 0.1], abs=0.002)
    assert f"{posterior.log_evidence:.3f}" in posterior.summary()
    assert pickle.loads(pickle.dumps(posterior)).summary() == posterior.summary()
    fitted(0).save(tmp_path / "fit.json")
    loaded = fj.load(tmp_path / "fit.json")
    assert loaded.posterior(PRIOR).draws["hurst"] == pytest.approx(draws)
    assert not np.allclose(loaded.posterior(PRIOR, key=1).draws["hurst"], draws)


def test_the_picture_has_each_pair_and_the_density_of_the_prior(posterior):
    axes = posterior.plot(Figure()).axes
    assert len(axes) == 6
    [marginal] = [ax for ax in axes if ax.get_xlabel() == "hurst" and not ax.get_ylabel()]
    after, before = (patch.get_data() for patch in marginal.patches)
    assert after.values @ np.diff(after.edges) == pytest.approx(1, abs=0.01)
    assert before.values == pytest.approx(1, abs=0.1)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_gets_one_chain(posterior):
    pytest.importorskip("arviz")
    assert posterior.to_arviz().posterior["noise"].values[0] == pytest.approx(
        posterior.draws["noise"]
    )


def test_too_few_useful_draws_are_no_convergence(monkeypatch):
    with pytest.warns(fj.ConvergenceWarning, match="Only 20 draws are useful"):
        assert not fitted(0).posterior(PRIOR, draws=20).converged
    # A likelihood of noise alone defeats any proposal.
    random = np.random.default_rng(0)
    monkeypatch.setattr(
        "fracjax._likelihoods.linear.estimator.KalmanEstimator.logliks",
        lambda self, problem, settings, theta: random.normal(0, 8, theta.shape[:2]),
    )
    with pytest.warns(fj.ConvergenceWarning, match="draws are useful, and 100 are needed"):
        posterior = fitted(0).posterior(PRIOR, draws=500)
    assert posterior.ess < 100 and "NOT CONVERGED" in posterior.summary()


def test_a_prior_far_from_the_data_is_followed():
    posterior = fitted(0).posterior(PRIOR | {"sigma": dist.Uniform(500.0, 501.0)})
    assert 500 < posterior.draws["sigma"].min() < posterior.draws["sigma"].max() < 501


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"velocity": dist.Normal()}, "'velocity' is fixed"),
        ({"hurts": dist.Uniform()}, "hurts.*hurst"),
        ({"hurst": dist.Uniform(0, 2)}, "from 0 to 2, outside its range"),
        ({"sigma": dist.Normal(1, 1)}, "outside its range"),
        ({"sigma": 1.0}, "must be a numpyro distribution"),
        ({"sigma": dist.Poisson(1.0)}, "density on an interval"),
        ({"sigma": dist.HalfNormal(np.ones(2))}, r"has shape \(2,\)"),
        ({"sigma": dist.ImproperUniform(dist.constraints.positive, (), ())}, "improper"),
        (dist.Uniform(), "must be a dict"),
    ],
)
def test_bad_priors_are_named(prior, message):
    with pytest.raises(fj.InputError, match=message):
        fitted(0).posterior(prior)


def test_compare_ranks_by_akaike():
    y = from_the_prior(0)[0]
    brownian = fj.fit(FBM, y, dt=0.5, fixed={"hurst": 0.5, "velocity": 0.0})
    table = quietly(fj.compare, {"noisy": fitted(0), "Brownian": brownian})
    assert list(table) == ["loglik", "free", "aic", "bic", "weight"]
    assert table["aic"].is_monotonic_increasing and table["weight"].sum() == pytest.approx(1)
    loglik = -19 / 2 * (np.log(2 * np.pi * np.mean(np.diff(y) ** 2)) + 1)
    expected = [loglik, 1, 2 - 2 * loglik, np.log(19) - 2 * loglik]
    assert list(table.loc["Brownian"])[:4] == pytest.approx(expected, abs=1e-3)
    odds = table["weight"]["noisy"] / table["weight"]["Brownian"]
    assert np.log(odds) == pytest.approx(fitted(0).loglik - loglik - 2, abs=1e-3)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda y: fitted(1), "other data"),
        (lambda y: quietly(fj.fit, FBM, [y[:10], y[10:]], dt=0.5), "other paths"),
        (lambda y: y, "must be a Fit"),
    ],
)
def test_compare_refuses_densities_of_other_numbers(other, message):
    with pytest.raises(fj.InputError, match=message):
        fj.compare({"a": fitted(0), "b": other(from_the_prior(0)[0])})


def test_an_approximate_likelihood_says_so_and_passes_on_the_doubts_of_its_fit():
    fit = quietly(fj.fit, FBM, from_the_prior(2)[0], **HOW)
    estimate = fit._source.estimate
    estimate.settings["likelihood"] = "a quadrature"
    assert "boundary" in fit.message
    assert (
        fit.posterior(PRIOR).message == "Converged. The likelihood is approximate (a quadrature)."
    )
    estimate.faults.append("The quadrature is too coarse.")
    with pytest.warns(fj.ConvergenceWarning, match="too coarse"):
        assert not fit.posterior(PRIOR).converged


def test_a_transformed_prior_holds_only_where_its_base_does():
    """exp(U) for a uniform U is the log-uniform law, which declares its support correctly."""
    base = dist.Uniform(np.log(5.0), np.log(6.0))
    transformed = dist.TransformedDistribution(base, dist.transforms.ExpTransform())
    found = fitted(0).posterior(PRIOR | {"sigma": transformed})
    expected = fitted(0).posterior(PRIOR | {"sigma": dist.LogUniform(5.0, 6.0)})
    assert found.converged and 5 < found.draws["sigma"].min() < found.draws["sigma"].max() < 6
    assert found.log_evidence == pytest.approx(expected.log_evidence, abs=0.05)


def test_a_prior_with_a_hole_has_no_draws_in_it():
    parts, weights = [dist.Uniform(0.1, 0.4), dist.Uniform(0.6, 0.9)], np.array([0.5, 0.5])
    mixture = dist.MixtureGeneral(dist.Categorical(weights), parts, support=dist.constraints.real)
    draws = quietly(fitted(0).posterior, PRIOR | {"hurst": mixture}).draws["hurst"]
    assert (abs(abs(draws - 0.5) - 0.25) <= 0.15).all()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_gets_the_rows_of_a_batch_whose_index_has_a_name():
    pytest.importorskip("arviz")
    table = pd.DataFrame([from_the_prior(0)[0]], pd.Index(["a"], name="track"))
    posterior = quietly(fj.fit_batch, FBM, table, **HOW).posterior(PRIOR)
    assert posterior.to_arviz().posterior["hurst"].sel(row="a").shape == (1, 4000)
